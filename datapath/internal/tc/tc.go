// Package tc puts Weft's filters on interfaces.
//
// Every port is sealed: one filter drops all that the guest sends, before the
// host's stack sees it, and another drops all that the host's stack sends to
// the guest. The Go switch reads with a packet socket, which gets its copy
// earlier. With offload, the eBPF program takes the place of the first filter.
//
// Seals are classic BPF, which needs no privilege beyond the namespace's. They
// stay when the agent stops or lets go of the port, so that a port fails closed.
package tc

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// Mark is the packet mark that passes a sealed port's egress filter.
const Mark = 0x77656674

const (
	portPriority   = 1 // first, so that no other filter lets a frame in
	portHandle     = 0x7765
	tunnelPriority = 4789
)

var (
	dropAll = []bpf.Instruction{bpf.RetConstant{Val: uint32(netlink.TC_ACT_SHOT)}}

	dropUnmarked = []bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtMark},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: Mark, SkipTrue: 1},
		bpf.RetConstant{Val: uint32(netlink.TC_ACT_SHOT)},
		bpf.RetConstant{Val: ^uint32(0)}, // TC_ACT_UNSPEC: on to the next filter
	}
)

// Seal cuts an interface off from the host's stack.
func Seal(link netlink.Link) error {
	if err := addQdisc(link); err != nil {
		return err
	}
	if err := setClassic(link, netlink.HANDLE_MIN_INGRESS, dropAll); err != nil {
		return err
	}
	return setClassic(link, netlink.HANDLE_MIN_EGRESS, dropUnmarked)
}

// Owner names the agent whose programs these are, so that it can find them
// again after a restart.
type Owner string

// AttachPort gives a sealed port's frames to a program. Seal undoes it.
func (o Owner) AttachPort(link netlink.Link, program int) error {
	return o.attach(link, portPriority, portHandle, program)
}

// AttachTunnel shows a program what comes in on an interface of the underlay.
func (o Owner) AttachTunnel(link netlink.Link, program int) error {
	if err := addQdisc(link); err != nil {
		return err
	}
	return o.attach(link, tunnelPriority, crc32.ChecksumIEEE([]byte(o))>>1|1, program)
}

func (o Owner) filterName() string { return "weft:" + string(o) }

func (o Owner) attach(link netlink.Link, priority uint16, handle uint32, program int) error {
	err := netlink.FilterReplace(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{
			LinkIndex: link.Attrs().Index, Parent: netlink.HANDLE_MIN_INGRESS,
			Priority: priority, Handle: handle, Protocol: unix.ETH_P_ALL,
		},
		Fd: program, Name: o.filterName(), DirectAction: true,
	})
	if err != nil {
		return fmt.Errorf("attaching the eBPF program: %w", err)
	}
	return nil
}

// Detach takes the owner's programs off every interface, leaving ports sealed.
func (o Owner) Detach() error {
	links, err := netlink.LinkList()
	for errors.Is(err, netlink.ErrDumpInterrupted) {
		links, err = netlink.LinkList()
	}
	if err != nil {
		return fmt.Errorf("listing interfaces: %w", err)
	}
	for _, link := range links {
		filters, _ := netlink.FilterList(link, netlink.HANDLE_MIN_INGRESS) // it may have no qdisc, or be gone
		for _, filter := range filters {
			if f, ok := filter.(*netlink.BpfFilter); !ok || f.Name != o.filterName() {
				continue
			}
			if filter.Attrs().Priority == portPriority {
				err = Seal(link)
			} else {
				err = netlink.FilterDel(filter)
			}
			if err != nil && !errors.Is(err, unix.ENODEV) {
				return fmt.Errorf("removing an earlier agent's program from %s: %w", link.Attrs().Name, err)
			}
		}
	}
	return nil
}

// addQdisc gives an interface the clsact qdisc, unless it has it.
func addQdisc(link netlink.Link) error {
	err := netlink.QdiscAdd(&netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: link.Attrs().Index, Parent: netlink.HANDLE_CLSACT, Handle: netlink.MakeHandle(0xffff, 0),
	}})
	if errors.Is(err, unix.EEXIST) {
		var qdiscs []netlink.Qdisc
		qdiscs, err = netlink.QdiscList(link)
		for _, q := range qdiscs {
			if q.Type() == "ingress" {
				return fmt.Errorf("it has an ingress qdisc where Weft needs clsact: remove that with `tc qdisc del dev %s ingress`", link.Attrs().Name)
			}
		}
	}
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return fmt.Errorf("adding the clsact qdisc: %w", err)
	}
	return nil
}

// setClassic adds or replaces a port's filter.
func setClassic(link netlink.Link, parent uint32, program []bpf.Instruction) error {
	return putClassic(link.Attrs().Index, parent, portPriority, nl.TCA_BPF_FLAG_ACT_DIRECT, program)
}

// SetSorter adds or replaces a filter whose program returns a class of the qdisc.
func SetSorter(ifindex int, qdisc uint32, priority uint16, program []bpf.Instruction) error {
	return putClassic(ifindex, qdisc, priority, 0, program)
}

// RemoveSorter undoes that.
func RemoveSorter(ifindex int, qdisc uint32, priority uint16) error {
	return netlink.FilterDel(&netlink.GenericFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: ifindex, Parent: qdisc, Priority: priority, Protocol: unix.ETH_P_ALL}, FilterType: "bpf",
	})
}

// putClassic does without package netlink, which knows only filters that are eBPF.
func putClassic(ifindex int, parent uint32, priority uint16, flags uint32, program []bpf.Instruction) error {
	raw, err := bpf.Assemble(program)
	if err != nil {
		return err
	}
	code, err := binary.Append(nil, binary.NativeEndian, raw)
	if err != nil {
		return err
	}
	options := nl.NewRtAttr(nl.TCA_OPTIONS, nil)
	options.AddRtAttr(nl.TCA_BPF_OPS_LEN, nl.Uint16Attr(uint16(len(raw))))
	options.AddRtAttr(nl.TCA_BPF_OPS, code)
	options.AddRtAttr(nl.TCA_BPF_FLAGS, nl.Uint32Attr(flags))

	req := nl.NewNetlinkRequest(unix.RTM_NEWTFILTER, unix.NLM_F_CREATE|unix.NLM_F_REPLACE|unix.NLM_F_ACK)
	req.AddData(&nl.TcMsg{
		Ifindex: int32(ifindex), Handle: portHandle, Parent: parent,
		Info: netlink.MakeHandle(priority, nl.Swap16(unix.ETH_P_ALL)),
	})
	req.AddData(nl.NewRtAttr(nl.TCA_KIND, nl.ZeroTerminated("bpf")))
	req.AddData(options)
	if _, err := req.Execute(unix.NETLINK_ROUTE, 0); err != nil {
		return fmt.Errorf("adding a tc filter at priority %d, which must be free: %w", priority, err)
	}
	return nil
}
