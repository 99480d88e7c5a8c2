package pipeline

import (
	"net/netip"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/conntrack"
	"github.com/weftnet/weft/datapath/internal/packet"
)

// An Ingress is where a packet entered the host: from a local port, or under a
// label from another host or a trunk. Or it is a stage of a port, from which a packet goes on.
type Ingress struct {
	Port  int64
	Host  netip.Addr
	Trunk Trunk
	Label uint32
	// At a stage, what the packet's connection says. Replies is only for one that is Related.
	Choice  conntrack.Choice
	State   conntrack.State
	Replies bool
	Stage
}

// A Verdict is what happens to a packet, and to all that agree with it on Mask.
type Verdict struct {
	Outputs []Output
	Mirrors []Output    // copies that do not count for its fate
	Drop    flow.Reason // why there are no outputs
	Looped  bool        // some copy was cut off by the hop limit
	Mask    flow.Key
	// Uncacheable says that the walk looked at headers which a pop or a change
	// of type brought to light, and which Mask cannot describe.
	Uncacheable bool
	// Counters are those of the rules, tables, groups and ports that every such
	// packet passes. Whoever holds the verdict credits them.
	Counters []*Counter
	// Passes says that the stage from which the walk began lets the packet through, in a connection.
	Passes bool
	// Bind, if it is needed, comes first, and another verdict follows.
	Bind   Binding
	Logs   []Log
	Misses []Miss
	// Steps measures the work that the walk took.
	Steps int

	gates []gate
}

// A gate is a meter on the way, which only some packets pass.
type gate struct {
	meter    *meter
	after    int // the gate before it, counting from 1
	counters []*Counter
}

// An Output is one copy of a packet.
type Output struct {
	Target
	Edits []packet.Edit
	gate  int // the last on its way, counting from 1
}

// A Target is where a copy goes: to a local port, under a label to a host or a
// trunk, to the app, or to a stage of a local port.
type Target struct {
	Port  int64
	Host  netip.Addr
	Trunk Trunk
	Label uint32
	// Answer, if set, sends a reply for this MAC in place of the copy.
	Answer flow.MAC
	// Check gives the copy to the port's health checks.
	Check bool
	Stage
	Step Step
	// Reject, if set, is why the copy is dropped. A refusal takes its place at the stage.
	Reject flow.Reason
	app    packetIn
}

type packetIn struct {
	from                       place
	table                      uint8
	tableMiss                  bool
	cookie, metadata, tunnelID uint64
}

// ToApp reports whether the copy is a packet-in.
func (t *Target) ToApp() bool { return t.app.from.sw != 0 }

// PacketIn returns the message that takes a frame to the app.
func (t *Target) PacketIn(network int64, frame []byte) *hostproto.PacketIn {
	a := &t.app
	return &hostproto.PacketIn{
		Network: network, Switch: a.from.sw, InPort: uint32(a.from.number), Table: uint32(a.table), TableMiss: a.tableMiss,
		Cookie: a.cookie, Metadata: a.metadata, TunnelId: a.tunnelID, Frame: frame,
	}
}

// Metered reports whether each packet's fate depends on a meter.
func (v *Verdict) Metered() bool { return len(v.gates) > 0 }

// Policers returns the ids of the meters, if they are all ports' and all on the way of the one output.
func (v *Verdict) Policers() (ids []uint32, ok bool) {
	for i, g := range v.gates {
		if g.meter.policer == nil || g.after != i {
			return nil, false
		}
		ids = append(ids, g.meter.policer.ID)
	}
	return ids, len(ids) == 0 || len(v.Outputs) == 1 && v.Outputs[0].gate == len(ids)
}

// Metered returns how many meters are on the copy's way, in a verdict that has Policers.
func (o *Output) Metered() int { return o.gate }

func sameOutput(a, b Output) bool {
	return a.Target == b.Target && a.gate == b.gate && slices.Equal(a.Edits, b.Edits)
}

// SameEffect reports whether two verdicts do the same to a packet.
func (v *Verdict) SameEffect(o *Verdict) bool {
	return v.Drop == o.Drop && v.Looped == o.Looped && v.Passes == o.Passes && v.Bind == o.Bind &&
		slices.Equal(v.Logs, o.Logs) && slices.Equal(v.Misses, o.Misses) &&
		slices.EqualFunc(v.Outputs, o.Outputs, sameOutput) && slices.EqualFunc(v.Mirrors, o.Mirrors, sameOutput) &&
		slices.EqualFunc(v.gates, o.gates, func(a, b gate) bool {
			return a.meter == b.meter && a.after == b.after && slices.Equal(a.counters, b.counters)
		})
}

// CreditGates counts packets that have passed all its meters without a Runner.
func (v *Verdict) CreditGates(packets flow.Counters) {
	for _, g := range v.gates {
		for _, c := range g.counters {
			c.Add(packets)
		}
	}
}

// Credit counts packets that got this verdict.
func (v *Verdict) Credit(packets flow.Counters) {
	for _, c := range v.Counters {
		c.Add(packets)
	}
}
