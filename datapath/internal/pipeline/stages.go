package pipeline

import (
	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/conntrack"
	"github.com/weftnet/weft/datapath/internal/packet"
)

// This file is what a Runner does at a stage.

// Stages serve a Runner whose verdicts lead into ports' layers of groups.
type Stages interface {
	// Resume returns the verdict for a packet at a stage, and counts the packet.
	Resume(in Ingress, p *packet.Packet) *Verdict
	Log(l Log, p *packet.Packet)
	Miss(Miss)
	Scarce(Scarce)
	// MayReject limits the rate of resets and ICMP errors.
	MayReject() bool
}

// Scarce says that a rule could do with more source ports.
type Scarce struct {
	Port    int64
	Layer   string
	Zone    *conntrack.Zone
	Rule    *flow.LayerRule
	Refused bool // the packet got none
}

// Hairpins can lead a packet round for ever, and floods multiply it.
const (
	maxStageDepth = 64
	maxStages     = 1 << 14 // of all its copies
)

// stage has a packet take its step, and goes on from there. The packet is this copy's own if private.
func (r *Runner) stage(at *Target, p *packet.Packet, private, only bool, sink Sink) flow.Reason {
	if r.root.stages++; r.depth == maxStageDepth || r.root.stages > maxStages {
		return flow.DropHopLimit
	}
	own := func() {
		if !private {
			p, private = r.forked(p, sink), true
		}
	}
	in := Ingress{Port: at.Port, Stage: at.Stage, State: conntrack.Onward}
	if at.Step == OwnPort {
		own()
		p.SetSourcePort(r.outer.tracked.Translated().SrcPort)
	}
	if at.Step != Track {
		return r.inner().run(r.Stages.Resume(in, p), p, only, sink)
	}

	c, arrived := &r.tracked, p
	if in.State = at.Zone.Look(p, at.Inbound, c); in.State == conntrack.Related {
		in.Replies = c.Replies
	}
	if in.Choice = c.Choice; c.Turned && in.Choice != 0 {
		own()
		r.arrived, arrived = *p, &r.arrived
		p.Translate(c.Ends())
	} else if in.State == conntrack.Related && in.Choice != 0 && !c.Replies {
		own()
		p.Requote(c.Translated())
	}
	v := r.Stages.Resume(in, p)
	if v.Bind.Needed() {
		if reason := r.bind(at, &v.Bind, p); reason != 0 {
			return reason
		}
		in.State, in.Choice = conntrack.New, c.Choice
		if v = r.Stages.Resume(in, p); v.Bind.Needed() { // no walk asks twice, but it must not pass for a delivery
			return flow.DropNoConnection
		}
	}
	var reason flow.Reason
	if v.Passes && r.dry {
		reason = at.Zone.WouldPass(c, in.State)
	} else if v.Passes {
		reason = at.Zone.Pass(arrived, at.Inbound, c, in.State)
	}
	if reason != 0 {
		return reason
	}
	return r.inner().run(v, p, only, sink)
}

func (r *Runner) bind(at *Target, b *Binding, p *packet.Packet) flow.Reason {
	choice, ends, ports := b.choose(&p.Key, r.tracked.Ends())
	reason, scarce := at.Zone.Bind(&r.tracked, choice, ends, ports, r.dry)
	if scarce {
		r.Stages.Scarce(Scarce{at.Port, b.Layer, at.Zone, &b.rule.LayerRule, reason != 0})
	}
	return reason
}

// reject sends the refusal back from the layer that made it, which lets it pass.
func (r *Runner) reject(at *Target, p *packet.Packet, sink Sink) {
	if r.dry || r.depth == maxStageDepth || !r.Stages.MayReject() {
		return
	}
	sink.Flush() // it may still refer to the last reply
	if r.reply.Parse(p.Reject(r.reply.Data[:0]), packet.Offload{}) == 0 {
		r.inner().run(r.Stages.Resume(Ingress{Port: at.Port, Stage: at.Stage, State: conntrack.Onward}, &r.reply), &r.reply, false, sink)
	}
}

// inner returns the runner for the verdicts of later stages.
func (r *Runner) inner() *Runner {
	if r.next == nil {
		r.next = &Runner{outer: r, depth: r.depth + 1}
	}
	r.next.Stages, r.next.Now, r.next.dry, r.next.root = r.Stages, r.Now, r.dry, r.root
	return r.next
}
