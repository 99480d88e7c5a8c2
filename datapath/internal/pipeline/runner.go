package pipeline

import (
	"slices"
	"time"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/conntrack"
	"github.com/weftnet/weft/datapath/internal/packet"
)

// A Sink takes the copies of a packet.
type Sink interface {
	// Send returns zero, or why the copy was dropped. only says that there are no
	// other copies. The sink may refer to p's bytes until Flush.
	Send(to *Target, p *packet.Packet, only bool) flow.Reason
	Flush()
}

// A Runner carries out verdicts, without allocating.
type Runner struct {
	Stages Stages
	// Now, if set, is the meters' clock.
	Now func() time.Time
	dry bool // it meters nothing, and leaves connections as they are

	fork    packet.Packet
	passed  []passage // by gate
	tracked conntrack.Packet
	reply   packet.Packet
	arrived packet.Packet // before it was translated

	// A runner has another for the verdicts of later stages.
	root, outer, next *Runner
	depth, stages     int
}

// Run meters and edits a packet, and gives each copy to the sink. It returns
// zero, or why no copy was sent. It may change p.
func (r *Runner) Run(v *Verdict, p *packet.Packet, sink Sink) flow.Reason {
	r.root, r.stages = r, 0
	return r.run(v, p, true, sink)
}

func (r *Runner) run(v *Verdict, p *packet.Packet, only bool, sink Sink) flow.Reason {
	for _, l := range v.Logs {
		r.Stages.Log(l, p)
	}
	for _, m := range v.Misses {
		r.Stages.Miss(m)
	}
	metered := v.Metered() && !r.dry
	if metered {
		now := time.Now
		if r.Now != nil {
			now = r.Now
		}
		r.passed = slices.Grow(r.passed[:0], len(v.gates)+1)[:len(v.gates)+1]
		v.meter(now(), p, r.passed)
	}
	way := func(out *Output) passage {
		if out.gate == 0 || !metered {
			return passage{}
		}
		return r.passed[out.gate]
	}
	for i := range v.Mirrors {
		r.send(&v.Mirrors[i], way(&v.Mirrors[i]), p, false, sink)
	}
	reason, sent, only := v.Drop, false, only && len(v.Outputs) == 1 && len(v.Mirrors) == 0
	for i := range v.Outputs {
		if failed := r.send(&v.Outputs[i], way(&v.Outputs[i]), p, only, sink); failed != 0 {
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
		p = r.forked(p, sink)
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
	switch {
	case out.Reject != 0:
		r.reject(&out.Target, p, sink)
		return out.Reject
	case out.Zone != nil:
		return r.stage(&out.Target, p, only || p == &r.fork, only, sink)
	}
	return sink.Send(&out.Target, p, only)
}

func (r *Runner) forked(p *packet.Packet, sink Sink) *packet.Packet {
	sink.Flush() // it may still refer to the last fork
	r.fork.CopyFrom(p)
	return &r.fork
}
