package shape

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/weftnet/weft/datapath/internal/tc"
)

// major is the root qdisc's handle, by which it is known as Weft's. A class's queue
// has the class's minor number as its handle, so those stay below.
const major = 0x7765

const (
	// burstTime's worth may leave at once, which makes up for a timer that is late.
	burstTime = 10 * time.Millisecond
	// A class queues queueTime's worth, and room for a few frames that are yet to be segmented.
	queueTime          = 20 * time.Millisecond
	minQueue, maxQueue = 256 << 10, 2 << 20
	quantum            = 16 << 10
)

// A device is an interface, what the networks want of it, and what it has.
type device struct {
	index  int
	wanted map[int64][]Class

	classes map[queue]class // nil while it has no qdisc
	filters [][]bpf.Instruction
	last    uint16 // minor number that was given out
}

type class struct {
	minor uint16
	rates
}

func classID(minor uint16) uint32 { return netlink.MakeHandle(major, minor) }

func isOurs(q netlink.Qdisc) bool {
	return q.Attrs().Parent == netlink.HANDLE_ROOT && q.Attrs().Handle == classID(0) && q.Type() == "htb"
}

func root(index int) *netlink.Htb {
	return netlink.NewHtb(netlink.QdiscAttrs{LinkIndex: index, Parent: netlink.HANDLE_ROOT, Handle: classID(0)})
}

func removeRoot(index int) error { return netlink.QdiscDel(root(index)) }

// update gives the interface a layout. If a step fails, someone may have removed the
// qdisc, so it starts again from nothing, once.
func (d *device) update(l layout) (err error) {
	for range 2 {
		if len(l.queues) > 0 {
			if err = d.change(l); err == nil {
				return nil
			}
		}
		if d.classes == nil {
			break
		}
		d.classes, d.filters = nil, nil
		_ = removeRoot(d.index) // it may have gone with its interface
	}
	return err
}

// change adds classes, points the filters at them, and only then deletes the others.
func (d *device) change(l layout) error {
	if d.classes == nil {
		if err := d.addRoot(); err != nil {
			return err
		}
		d.classes = map[queue]class{}
	}
	byRole := func(a, b queue) int { return cmp.Compare(a.role, b.role) }
	for _, q := range slices.SortedFunc(maps.Keys(l.queues), byRole) {
		if err := d.setClass(q, l.queues[q]); err != nil {
			return fmt.Errorf("setting an HTB class: %w", err)
		}
	}
	if err := d.setFilters(sorters(l, func(q queue) uint32 { return classID(d.classes[q].minor) })); err != nil {
		return err
	}
	for _, q := range slices.Backward(slices.SortedFunc(maps.Keys(d.classes), byRole)) {
		if _, stays := l.queues[q]; stays {
			continue
		}
		if err := netlink.ClassDel(d.describe(q, d.classes[q])); err != nil {
			return fmt.Errorf("deleting an HTB class: %w", err)
		}
		delete(d.classes, q)
	}
	return nil
}

// addRoot takes the place of the kernel's default qdisc, and of no other.
func (d *device) addRoot() error {
	err := netlink.QdiscAdd(root(d.index))
	if errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("it has a root qdisc of its own: remove that with `tc qdisc del dev %s root`", nameOf(d.index))
	} else if err != nil {
		return fmt.Errorf("adding the HTB qdisc: %w", err)
	}
	return nil
}

func (d *device) setClass(q queue, r rates) (err error) {
	c, known := d.classes[q]
	if known && c.rates == r {
		return nil
	}
	if !known {
		if c.minor, err = d.freeMinor(); err != nil {
			return err
		}
	}
	c.rates, d.classes[q] = r, class{c.minor, r}
	if err := netlink.ClassReplace(d.describe(q, c)); err != nil || q.role == pipe {
		return err
	}
	return d.setQueue(c)
}

func (d *device) freeMinor() (uint16, error) {
	used := make(map[uint16]bool, len(d.classes))
	for _, c := range d.classes {
		used[c.minor] = true
	}
	for range major - 1 {
		if d.last = d.last%(major-1) + 1; !used[d.last] {
			return d.last, nil
		}
	}
	return 0, fmt.Errorf("an interface can have %d", major-1)
}

// bytesIn returns what a rate in bits a second sends in some time.
func bytesIn(t time.Duration, rate uint64) uint32 {
	return uint32(min(float64(rate)/8*t.Seconds(), math.MaxInt32))
}

func (d *device) describe(q queue, c class) *netlink.HtbClass {
	attrs := netlink.ClassAttrs{LinkIndex: d.index, Handle: classID(c.minor), Parent: classID(0)}
	if q.role != pipe {
		attrs.Parent = classID(d.classes[queue{role: pipe, pipe: q.pipe}].minor)
	}
	const frame = 1600
	return netlink.NewHtbClass(attrs, netlink.HtbClassAttrs{
		Rate: max(c.rate, leastRest), Ceil: max(c.ceil, leastRest), Quantum: quantum, Prio: uint32(q.role),
		Buffer: frame + bytesIn(burstTime, c.rate), Cbuffer: frame + bytesIn(burstTime, c.ceil),
	})
}

// setQueue bounds a class's queue in bytes. Package netlink does not know bfifo.
func (d *device) setQueue(c class) error {
	req := nl.NewNetlinkRequest(unix.RTM_NEWQDISC, unix.NLM_F_CREATE|unix.NLM_F_REPLACE|unix.NLM_F_ACK)
	req.AddData(&nl.TcMsg{Ifindex: int32(d.index), Handle: netlink.MakeHandle(c.minor, 0), Parent: classID(c.minor)})
	req.AddData(nl.NewRtAttr(nl.TCA_KIND, nl.ZeroTerminated("bfifo")))
	req.AddData(nl.NewRtAttr(nl.TCA_OPTIONS, nl.Uint32Attr(min(max(bytesIn(queueTime, c.ceil), minQueue), maxQueue))))
	_, err := req.Execute(unix.NETLINK_ROUTE, 0)
	return err
}

// setFilters gives each program a priority of its own, in order.
func (d *device) setFilters(programs [][]bpf.Instruction) error {
	for i := range max(len(programs), len(d.filters)) {
		var err error
		switch priority := uint16(i + 1); {
		case i >= len(programs):
			err = tc.RemoveSorter(d.index, classID(0), priority)
		case i >= len(d.filters) || !slices.Equal(programs[i], d.filters[i]):
			err = tc.SetSorter(d.index, classID(0), priority, programs[i])
		}
		if err != nil {
			return err
		}
	}
	d.filters = programs
	return nil
}
