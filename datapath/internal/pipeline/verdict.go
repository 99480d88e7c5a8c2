package pipeline

import (
	"net/netip"
	"slices"
	"time"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/packet"
)

// An Ingress is where a packet entered the host: from a local port, or under a
// label from another host or a trunk.
type Ingress struct {
	Port  int64
	Host  netip.Addr
	Trunk Trunk
	Label uint32
}

// A Verdict is what happens to a packet, and to all that agree with it on Mask.
type Verdict struct {
	Outputs []Output
	Drop    flow.Reason // why there are no outputs
	Looped  bool        // some copy was cut off by the hop limit
	Mask    flow.Key
	// Uncacheable says that the walk looked at headers which a pop or a change
	// of type brought to light, and which Mask cannot describe.
	Uncacheable bool
	// Counters are those of the rules, tables, groups and ports that every such
	// packet passes. Whoever holds the verdict credits them.
	Counters []*Counter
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
// trunk, or to the app.
type Target struct {
	Port  int64
	Host  netip.Addr
	Trunk Trunk
	Label uint32
	// Answer, if set, sends a reply for this MAC in place of the copy.
	Answer flow.MAC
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

// SameEffect reports whether two verdicts do the same to a packet.
func (v *Verdict) SameEffect(o *Verdict) bool {
	return v.Drop == o.Drop && v.Looped == o.Looped &&
		slices.EqualFunc(v.Outputs, o.Outputs, func(a, b Output) bool {
			return a.Target == b.Target && a.gate == b.gate && slices.Equal(a.Edits, b.Edits)
		}) &&
		slices.EqualFunc(v.gates, o.gates, func(a, b gate) bool {
			return a.meter == b.meter && a.after == b.after && slices.Equal(a.counters, b.counters)
		})
}

// Credit counts packets that got this verdict.
func (v *Verdict) Credit(packets flow.Counters) {
	for _, c := range v.Counters {
		c.Add(packets)
	}
}

// A Sink takes the copies of a packet.
type Sink interface {
	// Send returns zero, or why the copy was dropped. only says that there are no
	// other copies. The sink may refer to p's bytes until Flush.
	Send(to *Target, p *packet.Packet, only bool) flow.Reason
	Flush()
}

// A Runner carries out verdicts, without allocating.
type Runner struct {
	// Now, if set, is the meters' clock.
	Now    func() time.Time
	fork   packet.Packet
	passed []passage // by gate
}

// Run meters and edits a packet, and gives each copy to the sink. It returns
// zero, or why no copy was sent. It may change p.
func (r *Runner) Run(v *Verdict, p *packet.Packet, sink Sink) flow.Reason {
	if v.Metered() {
		now := time.Now
		if r.Now != nil {
			now = r.Now
		}
		r.passed = slices.Grow(r.passed[:0], len(v.gates)+1)[:len(v.gates)+1]
		v.meter(now(), p, r.passed)
	}
	reason, sent, only := v.Drop, false, len(v.Outputs) == 1
	for i := range v.Outputs {
		out := &v.Outputs[i]
		var way passage
		if out.gate != 0 {
			way = r.passed[out.gate]
		}
		if failed := r.send(out, way, p, only, sink); failed != 0 {
			reason = failed
		} else {
			sent = true
		}
	}
	if sent {
		return 0
	}
	return reason
}

// A passage is what the meters up to a gate did to a packet.
type passage struct {
	dropped flow.Reason
	remark  uint8
}

func (v *Verdict) meter(now time.Time, p *packet.Packet, passed []passage) {
	for i, g := range v.gates {
		here := &passed[i+1]
		if *here = passed[g.after]; here.dropped != 0 {
			continue
		}
		if band := g.meter.measure(now, p); band != nil {
			if here.remark += min(band.Remark, 2); band.Remark == 0 {
				here.dropped = g.meter.reason
			}
		}
		for _, c := range g.counters {
			if here.dropped == 0 {
				c.Add(flow.Counters{Packets: 1, Bytes: uint64(len(p.Data))})
			}
		}
	}
}

// minFrame is Ethernet's shortest frame, without its check sequence.
const minFrame = 60

func (r *Runner) send(out *Output, way passage, p *packet.Packet, only bool, sink Sink) flow.Reason {
	if way.dropped != 0 {
		return way.dropped
	}
	if changes := len(out.Edits) > 0 || way.remark > 0; changes && (!only || !packet.InPlace(out.Edits)) {
		sink.Flush() // it may still refer to the last fork
		r.fork.CopyFrom(p)
		p = &r.fork
	}
	size := len(p.Data)
	for i := range out.Edits {
		if reason := p.Edit(&out.Edits[i]); reason != 0 {
			return reason
		}
	}
	if size >= minFrame && len(p.Data) < minFrame { // a pop must not leave a runt
		p.Data = append(p.Data, make([]byte, minFrame-len(p.Data))...)
	}
	if way.remark > 0 {
		p.Remark(way.remark)
	}
	return sink.Send(&out.Target, p, only)
}
