package pipeline

import (
	"fmt"

	"github.com/weftnet/weft/datapath/flow"
)

// This file is the part of a walk that follows paths.

// fromLeg takes a packet that has come one hop along a path.
func (w *walk) fromLeg(l *Leg) {
	if l.onwards == nil {
		w.arrive(l.end)
		return
	}
	if w.notes != nil {
		w.addNote(transitStep(l))
	}
	w.along(l.onwards)
}

// toAnchor takes a packet that another host's copy of a switch has sent out of a link.
// It goes on from here even if this node's own packets go to another anchor by now.
func (w *walk) toAnchor(link int64) {
	for _, at := range ends(w.links[link]) {
		if e := w.wiring.ends[at]; e.distributed && e.here {
			w.sw = w.switches[at.sw]
			if to := w.sw.ports[at.number]; w.open(to) {
				w.count(&to.sent)
				w.cross(e)
			}
			return
		}
	}
	w.drop(flow.DropUnknownLabel)
}

// leave sends the copy out of a switch's port whose link has paths.
func (w *walk) leave(to *switchPort, e *end) {
	switch {
	case !e.elsewhere:
		w.count(&to.sent)
		w.cross(e)
	case e.anchor.Host.IsValid(): // which counts the copy
		w.emit(e.anchor)
	default:
		w.drop(flow.DropPathDown)
	}
}

// cross takes the copy from one end of a link towards the other.
func (w *walk) cross(from *end) {
	switch {
	case !from.here:
		w.drop(flow.DropPathDown)
	case from.out != nil:
		w.along(from.out)
	default:
		if from.limit != nil {
			w.addGate(from.limit)
		}
		if from.endpoint == nil && from.other.endpoint == nil {
			w.hops++
		}
		w.arrive(from.other)
	}
}

func (w *walk) along(l *Leg) {
	if l.known() {
		w.emit(l.target())
	} else {
		w.drop(flow.DropPathDown)
	}
}

func (l *Leg) target() Target {
	return Target{Host: l.Ingress.Host, Trunk: l.Ingress.Trunk, Label: l.Label}
}

// arrive hands the copy to the endpoint or the switch at an end.
func (w *walk) arrive(e *end) {
	switch p := e.endpoint; {
	case p == nil && !w.switches[e.at.sw].ports[e.at.number].down:
		if e.other.endpoint != nil {
			w.origin = e.other.endpoint
		}
		w.enter(e.at)
	case p == nil || !p.Local || p.msg.Down:
		w.drop(flow.DropPortDown)
	default:
		w.toGuest(p, len(p.layers))
	}
}

// wayBack returns where a reply to the packet's endpoint goes, if there is a way.
func (w *walk) wayBack() (Target, bool) {
	if w.origin.Local {
		return Target{Port: w.origin.ID}, true
	}
	if out := w.wiring.ends[w.origin.place()].out; out != nil && out.known() {
		return out.target(), true
	}
	return Target{}, false
}

func describeHop(in Ingress) string {
	if in.Trunk != (Trunk{}) {
		return fmt.Sprintf("trunk %v label %d", in.Trunk, in.Label)
	}
	return fmt.Sprintf("host %v label %d", in.Host, in.Label)
}
