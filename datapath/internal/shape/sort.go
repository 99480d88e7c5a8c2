package shape

import (
	"encoding/binary"
	"maps"
	"net/netip"
	"slices"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/weftnet/weft/datapath/internal/packet"
)

// The filters are classic BPF, which needs no privilege beyond the namespace's. Each
// returns a class, or zero to leave the packet to the next.

// choicesAtOnce keeps a program within the kernel's 4,096 instructions.
const choicesAtOnce = 2000

// network is what to add to an offset for it to count from the IP header (SKF_NET_OFF).
const network = 1<<32 - 0x100000

var (
	pass = bpf.RetConstant{}

	labelled = expect(bpf.LoadAbsolute{Off: 12, Size: 2}, unix.ETH_P_8021Q)
	vlanID   = []bpf.Instruction{bpf.LoadAbsolute{Off: 14, Size: 2}, bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: 0xfff}}

	tunnelled = slices.Concat(
		expect(bpf.LoadAbsolute{Off: network, Size: 1}, 0x45), // IPv4 without options, as both datapaths send it
		expect(bpf.LoadAbsolute{Off: network + 9, Size: 1}, unix.IPPROTO_UDP),
		expect(bpf.LoadAbsolute{Off: network + 22, Size: 2}, packet.VXLANPort))
	vni         = []bpf.Instruction{bpf.LoadAbsolute{Off: network + 32, Size: 4}, bpf.ALUOpConstant{Op: bpf.ALUOpShiftRight, Val: 8}}
	destination = []bpf.Instruction{bpf.LoadAbsolute{Off: network + 16, Size: 4}}
)

func expect(load bpf.Instruction, value uint32) []bpf.Instruction {
	return []bpf.Instruction{load, bpf.JumpIf{Cond: bpf.JumpEqual, Val: value, SkipTrue: 1}, pass}
}

// sorters returns the programs that find a packet's class: by its label, else by its
// peer, else as any tenant's.
func sorters(l layout, classOf func(queue) uint32) [][]bpf.Instruction {
	tenants, label := labelled, vlanID
	if l.tunnel {
		tenants, label = tunnelled, vni
	}
	labels, peers := map[uint32]uint32{}, map[uint32]uint32{}
	for label, q := range l.labels {
		labels[label] = classOf(q)
	}
	for q := range l.queues {
		if q.role == rest && q.pipe.Is4() {
			peers[binary.BigEndian.Uint32(q.pipe.AsSlice())] = classOf(q)
		}
	}
	return slices.Concat(
		choose(slices.Concat(tenants, label), labels),
		choose(slices.Concat(tenants, destination), peers),
		[][]bpf.Instruction{append(slices.Clip(tenants), bpf.RetConstant{Val: classOf(queue{role: rest, pipe: netip.Addr{}})})})
}

// choose returns programs that load a value and return its class.
func choose(load []bpf.Instruction, classes map[uint32]uint32) (programs [][]bpf.Instruction) {
	for values := range slices.Chunk(slices.Sorted(maps.Keys(classes)), choicesAtOnce) {
		program := slices.Clone(load)
		for _, v := range values {
			program = append(program, bpf.JumpIf{Cond: bpf.JumpEqual, Val: v, SkipFalse: 1}, bpf.RetConstant{Val: classes[v]})
		}
		programs = append(programs, append(program, pass))
	}
	return programs
}
