package pipeline

import (
	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/conntrack"
	"github.com/weftnet/weft/datapath/internal/packet"
)

// A Binding is what a packet's connection has yet to be opened with.
type Binding struct {
	Layer  string // its name, if Needed
	rule   *layerRule
	chosen *effect // unless the rule picks
	tunnel conntrack.Choice
	needed bool
	logged bool // the walk that follows it logs, if it is the first
}

// Needed reports whether this is more than the zero Binding.
func (b *Binding) Needed() bool { return b.needed }

// ephemeral are the source ports that a connection is given if its own clashes.
var ephemeral = []flow.PortRange{{First: 32768, Last: 65535}}

// choose returns the choice for a packet, the ends that it leads to, and the source ports that it may be given.
func (b *Binding) choose(key *flow.Key, ends packet.Ends) (conntrack.Choice, packet.Ends, []flow.PortRange) {
	r, chosen, ports := b.rule, b.chosen, b.ports()
	if r != nil && r.Pick != nil {
		chosen = r.pick(key)
	}
	if r != nil && ports == nil && !r.Hairpin && r.encap(chosen) == nil {
		ports = ephemeral
	}
	choice, ends := b.with(chosen, key, ends)
	return choice, ends, ports
}

func (b *Binding) with(chosen *effect, key *flow.Key, ends packet.Ends) (conntrack.Choice, packet.Ends) {
	if b.rule == nil {
		return b.tunnel, ends
	}
	if setEnds(&ends, key, b.rule.Actions); chosen != nil {
		setEnds(&ends, key, chosen.Actions)
	}
	return b.rule.choice(chosen), ends
}

func (b *Binding) ports() []flow.PortRange {
	if b.rule == nil {
		return nil
	}
	return b.rule.SourcePorts
}

// An Option is one thing that a binding can come to.
type Option struct {
	Hash   uint64 // from which its lots are drawn
	Weight uint32
	Choice conntrack.Choice
	// What becomes of ends that have none of their bits set, and all.
	Zeros, Ones packet.Ends
}

// Options returns those for TCP and UDP in a version of IP, and any source ports. There are none if the Go path must see the packet.
func (b *Binding) Options(ethType uint16) (options []Option, ports []flow.PortRange) {
	if b.logged {
		return nil, nil
	}
	var key flow.Key
	key.SetUint(flow.EthType, uint64(ethType))
	key.SetUint(flow.IPProto, flow.ProtoTCP)
	ones := packet.Ends{Src: flow.IPv6Src.Mask(), Dst: flow.IPv6Dst.Mask(), SrcPort: 0xffff, DstPort: 0xffff}
	add := func(chosen *effect, o Option) {
		o.Choice, o.Zeros = b.with(chosen, &key, packet.Ends{})
		_, o.Ones = b.with(chosen, &key, ones)
		options = append(options, o)
	}
	if b.rule == nil || b.rule.Pick == nil {
		add(b.chosen, Option{})
		return options, b.ports()
	}
	for _, e := range b.rule.picks {
		add(e, Option{Hash: e.hash, Weight: e.weight})
	}
	return options, b.ports()
}

func setEnds(e *packet.Ends, key *flow.Key, actions []flow.Action) {
	for _, a := range actions {
		if a.Kind != flow.ActionSet || !key.Has(a.Field, new(flow.Key)) {
			continue
		}
		set := func(v flow.Value) flow.Value {
			return flow.Value{Hi: v.Hi&^a.Mask.Hi | a.Value.Hi&a.Mask.Hi, Lo: v.Lo&^a.Mask.Lo | a.Value.Lo&a.Mask.Lo}
		}
		switch a.Field {
		case flow.IPv4Src, flow.IPv6Src:
			e.Src = set(e.Src)
		case flow.IPv4Dst, flow.IPv6Dst:
			e.Dst = set(e.Dst)
		case flow.SrcPort:
			e.SrcPort = uint16(set(flow.Uint(uint64(e.SrcPort))).Lo)
		case flow.DstPort:
			e.DstPort = uint16(set(flow.Uint(uint64(e.DstPort))).Lo)
		}
	}
}
