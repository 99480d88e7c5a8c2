package lab

import (
	"errors"
	"fmt"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/weftnet/weft/schema"
)

// A Wire is a cable between two switches or hosts. It is two veth pairs and a bridge
// in a namespace of neither end, so that it can fail or be slow without either being touched:
//
//	[ n1 ]t0 ---- w0a[ w0 ]w0b ---- t1[ h2 ]
type Wire struct {
	Ends [2]Trunk

	// The rest is what the lab's Fabric says of it.
	Bandwidth  schema.Bandwidth
	Latency    time.Duration
	Unnamed    bool // it names the nodes, and leaves the ports to LLDP
	Undeclared bool // it leaves the link out

	duct *Namespace
	name string
}

// A Trunk is one end of a wire.
type Trunk struct {
	*Host
	Port string // t0, t1 and so on
}

// String returns the end as a spec file writes it.
func (t Trunk) String() string { return t.Name + ":" + t.Port }

// AddWire joins two switches or hosts. Two may be joined more than once.
func (l *Lab) AddWire(a, b *Host) (w *Wire, err error) {
	if l.duct == nil {
		if l.duct, err = l.addNamespace(); err != nil {
			return nil, err
		}
		if err := l.duct.Sysctl("ipv6/conf/default/disable_ipv6=1"); err != nil {
			return nil, err
		}
	}
	w = &Wire{duct: l.duct, name: fmt.Sprint("w", len(l.Wires))}
	const lldp = 1 << 0xe // of the addresses that a bridge keeps to itself
	bridge := &netlink.Bridge{LinkAttrs: linkAttrs(w.name), MulticastSnooping: new(false), GroupFwdMask: new(uint16(lldp))}
	if err := l.duct.Netlink.LinkAdd(bridge); err != nil {
		return nil, fmt.Errorf("add bridge %s: %w", w.name, err)
	}
	for i, h := range []*Host{a, b} {
		w.Ends[i] = Trunk{h, fmt.Sprint("t", h.trunks)}
		h.trunks++
		// The kernel may sit on news of a veth's carrier for a second if its ends have the same index.
		if err := w.join(i, 10000+4*len(l.Wires)+i, bridge); err != nil {
			return nil, fmt.Errorf("wire to %s: %w", w.Ends[i], err)
		}
	}
	l.Wires = append(l.Wires, w)
	return w, w.Mend()
}

func (w *Wire) middle(end int) string { return w.name + "ab"[end:end+1] }

func (w *Wire) join(end, index int, bridge *netlink.Bridge) error {
	trunk, veth := w.Ends[end], netlink.NewVeth(linkAttrs(w.middle(end)))
	veth.Index, veth.PeerName, veth.PeerNamespace = index, trunk.Port, netlink.NsFd(trunk.fd)
	return steps(
		func() error { return w.duct.Netlink.LinkAdd(veth) },
		func() error { return w.duct.Netlink.LinkSetMaster(veth, bridge) },
		// Tenants have the same MACs, on both sides.
		func() error { return w.duct.Netlink.LinkSetLearning(veth, false) },
		func() error { return trunk.SetUp(trunk.Port) },
		func() error { return trunk.connect(trunk.Port, w.duct, veth.Name) },
	)
}

// AddRing joins each switch or host to the next, and the last to the first.
func (l *Lab) AddRing(nodes ...*Host) error {
	for i, node := range nodes {
		if _, err := l.AddWire(node, nodes[(i+1)%len(nodes)]); err != nil {
			return err
		}
	}
	return nil
}

// Cut takes the carrier from both ends.
func (w *Wire) Cut() error {
	return errors.Join(w.duct.SetDown(w.middle(0)), w.duct.SetDown(w.middle(1)))
}

// Silence loses every frame, and tells neither end.
func (w *Wire) Silence() error { return w.duct.SetDown(w.name) }

// Mend undoes Cut and Silence.
func (w *Wire) Mend() error {
	err := errors.Join(w.duct.SetUp(w.name), w.duct.SetUp(w.middle(0)), w.duct.SetUp(w.middle(1)))
	if err != nil {
		return err
	}
	for i, end := range w.Ends {
		if err := errors.Join(w.duct.awaitCarrier(w.middle(i)), end.awaitCarrier(end.Port)); err != nil {
			return err
		}
	}
	return nil
}

// Limit makes the wire as slow as that in each direction, and declares it so. Zero undoes it.
func (w *Wire) Limit(speed schema.Bandwidth) error {
	w.Bandwidth = speed
	return errors.Join(w.duct.Limit(w.middle(0), speed), w.duct.Limit(w.middle(1), speed))
}

// Overflow returns how many frames a limited wire's queues have dropped.
func (w *Wire) Overflow() (frames int, err error) {
	for end := range w.Ends {
		err = errors.Join(err, w.duct.configure(w.middle(end), func(link netlink.Link) error {
			qdiscs, err := w.duct.Netlink.QdiscList(link)
			for _, q := range qdiscs {
				if stats := q.Attrs().Statistics; stats != nil && stats.Queue != nil {
					frames += int(stats.Queue.Drops)
				}
			}
			return err
		}))
	}
	return frames, err
}

// Capture records the wire. What comes from its first end is received, and what goes there is sent.
func (w *Wire) Capture() (*Capture, error) { return w.duct.Capture(w.middle(0)) }
