package netio

import (
	"errors"
	"fmt"
	"slices"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// A host that cannot keep up with a flood fills the socket that it comes in on. So what
// has a reservation waits in a socket of its own, the express one. The kernel picks the
// socket with one program, which changes atomically, so no packet is lost or doubled.

// Labels is a set of labels, which knows each by its low 12 bits.
type Labels [4096 / 32]uint32

// Add adds one.
func (l *Labels) Add(label uint32) { l[label/32%uint32(len(l))] |= 1 << (label % 32) }

// test returns a program that loads a label, and leaves 1 in A if it is in the set, or else 0.
func (l *Labels) test(load ...bpf.Instruction) []bpf.Instruction {
	program := slices.Concat(
		load, []bpf.Instruction{bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: 31}, bpf.TAX{}},
		load, []bpf.Instruction{bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: 0xfff}, bpf.ALUOpConstant{Op: bpf.ALUOpShiftRight, Val: 5}})
	var words []bpf.Instruction // each loads its bits, and jumps past the others
	for i, word := range l {
		if word != 0 {
			words = slices.Insert(words, 0, []bpf.Instruction{
				bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(i), SkipFalse: 2}, bpf.LoadConstant{Val: word}, bpf.Jump{Skip: uint32(len(words) + 1)},
			}...)
		}
	}
	return slices.Concat(program, words, []bpf.Instruction{
		bpf.LoadConstant{}, bpf.ALUOpX{Op: bpf.ALUOpShiftRight}, bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: 1},
	})
}

// SetExpress has the packets with those labels read from t.Express.
func (t *Tunnel) SetExpress(labels Labels) error {
	if labels == t.express {
		return nil
	}
	return t.steer(labels)
}

// steer numbers the sockets in the order in which they were bound: the receivers, then
// the express ones. The source port picks one of either kind.
func (t *Tunnel) steer(labels Labels) error {
	const sourcePort = 1<<32 - 0x100000 + 20 // past an IP header without options; see SKF_NET_OFF
	n := uint32(len(t.Receivers))
	program := append(labels.test(bpf.LoadAbsolute{Off: 5, Size: 2}),
		bpf.ALUOpConstant{Op: bpf.ALUOpMul, Val: n}, bpf.TAX{},
		bpf.LoadAbsolute{Off: sourcePort, Size: 2}, bpf.ALUOpConstant{Op: bpf.ALUOpMod, Val: n}, bpf.ALUOpX{Op: bpf.ALUOpAdd}, bpf.RetA{})
	if err := setProgram(t.Receivers[0], unix.SOL_SOCKET, unix.SO_ATTACH_REUSEPORT_CBPF, program); err != nil {
		return fmt.Errorf("giving reserved labels a queue of their own in the tunnel: %w", err)
	}
	t.express = labels
	return nil
}

var nothing = []bpf.Instruction{bpf.RetConstant{}}

// SetExpress has the frames with those labels read from t.Express.
func (t *Trunk) SetExpress(labels Labels) (err error) {
	if labels == t.express {
		return nil
	}
	if !t.paired { // not before, since some kernels refuse while the interface is down
		err = t.pair()
	}
	if t.paired = err == nil; t.paired {
		err = setProgram(t.socket, unix.SOL_PACKET, unix.PACKET_FANOUT_DATA, append(labels.test(bpf.LoadExtension{Num: bpf.ExtVLANTag}), bpf.RetA{}))
	}
	if err != nil {
		return fmt.Errorf("giving reserved labels a queue of their own on interface %s: %w", t.link.Attrs().Name, err)
	}
	t.express = labels
	return nil
}

// pair puts the trunk's two sockets in one fanout group.
func (t *Trunk) pair() error {
	join := func(fd, group int) error {
		err := unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_FANOUT, group)
		if errors.Is(err, unix.EALREADY) {
			return nil
		}
		return err
	}
	// A kernel that does not know the last flag leaves outgoing frames to the filter.
	if err := join(t.socket, (unix.PACKET_FANOUT_CBPF|unix.PACKET_FANOUT_FLAG_UNIQUEID|unix.PACKET_FANOUT_FLAG_IGNORE_OUTGOING)<<16); err != nil {
		return err
	}
	group, err := unix.GetsockoptInt(t.socket, unix.SOL_PACKET, unix.PACKET_FANOUT)
	if err != nil {
		return err
	}
	if err := join(t.Express.socket, group); err != nil {
		return err
	}
	return attachFilter(t.Express.socket, onlyTagged)
}
