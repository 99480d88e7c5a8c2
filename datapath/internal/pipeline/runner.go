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

// Stages serve a Runner whose verdicts lead into ports' layers of groups.
type Stages interface {
	// Resume returns the verdict for a packet at a stage, and counts the packet.
	Resume(in Ingress, p *packet.Packet) *Verdict
	Log(l Log, p *packet.Packet)
	// MayReject limits the rate of resets and ICMP errors.
	MayReject() bool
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
	next    *Runner // for the verdicts of later stages
}

// Run meters and edits a packet, and gives each copy to the sink. It returns
// zero, or why no copy was sent. It may change p.
func (r *Runner) Run(v *Verdict, p *packet.Packet, sink Sink) flow.Reason {
	return r.run(v, p, true, sink)
}

func (r *Runner) run(v *Verdict, p *packet.Packet, only bool, sink Sink) flow.Reason {
	for _, l := range v.Logs {
		r.Stages.Log(l, p)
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
	reason, sent, only := v.Drop, false, only && len(v.Outputs) == 1
	for i := range v.Outputs {
		out := &v.Outputs[i]
		var way passage
		if out.gate != 0 && metered {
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
	switch {
	case out.Reject != 0:
		r.reject(&out.Target, p, sink)
		return out.Reject
	case out.Zone != nil:
		return r.track(&out.Target, p, only, sink)
	}
	return sink.Send(&out.Target, p, only)
}

// track looks the packet's connection up, and goes on from the stage.
func (r *Runner) track(at *Target, p *packet.Packet, only bool, sink Sink) flow.Reason {
	state := at.Zone.Look(p, at.Inbound, &r.tracked)
	v := r.Stages.Resume(Ingress{Port: at.Port, Stage: at.Stage, State: state}, p)
	var reason flow.Reason
	if v.Passes && r.dry {
		reason = at.Zone.WouldPass(&r.tracked, state)
	} else if v.Passes {
		reason = at.Zone.Pass(p, &r.tracked, state)
	}
	if reason != 0 {
		return reason
	}
	return r.inner().run(v, p, only, sink)
}

// reject sends the refusal back from the layer that made it, which lets it pass.
func (r *Runner) reject(at *Target, p *packet.Packet, sink Sink) {
	if r.dry || !r.Stages.MayReject() {
		return
	}
	sink.Flush() // it may still refer to the last reply
	if r.reply.Parse(p.Reject(r.reply.Data[:0]), packet.Offload{}) == 0 {
		r.inner().run(r.Stages.Resume(Ingress{Port: at.Port, Stage: at.Stage, State: conntrack.Related}, &r.reply), &r.reply, false, sink)
	}
}

func (r *Runner) inner() *Runner {
	if r.next == nil {
		r.next = new(Runner)
	}
	r.next.Stages, r.next.Now, r.next.dry = r.Stages, r.Now, r.dry
	return r.next
}
