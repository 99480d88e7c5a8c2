package pipeline

import (
	"fmt"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/conntrack"
)

// This file takes a walk through a port's layers. judge.go finds each layer's rule, and effects.go runs it.
//
// What a layer that tracks does depends on the packet's connection, which no flow can know. So
// the walk ends there, with the layer as its target. Whoever runs the verdict looks the
// connection up, and another walk goes on from that stage. Each is cached under its own bits.
// A walk also ends where the key cannot tell what follows: at a frame that comes out of a tunnel,
// and at a source port that is the connection's own.

// A Stage is a place in a port's layers: at one of them, which has groups.
type Stage struct {
	Zone    *conntrack.Zone // the layer's; nil in the zero Stage
	Inbound bool
	// Tunnel, unless it is zero, is the one that the packet has come out of at this layer.
	Tunnel conntrack.Choice
}

func (s Stage) direction() direction {
	if s.Inbound {
		return inbound
	}
	return outbound
}

// A Step is what a packet has done to it at a stage.
type Step uint8

// The steps. The kernel program has the same numbers.
const (
	Track   Step = iota // its connection is looked up
	Onward              // nothing: it goes on past the layer
	OwnPort             // it gets its connection's source port, and goes on
)

// A crossing is a packet's way through one layer.
type crossing struct {
	port *Port
	*layer
	index int
	direction
}

func (c crossing) stage() Stage { return Stage{Zone: c.zone, Inbound: c.direction == inbound} }

func (c crossing) turned() crossing {
	c.direction = 1 - c.direction
	return c
}

// fromGuest takes the packet out through a port's layers, from the i'th on, and into the network.
func (w *walk) fromGuest(p *Port, i int) {
	for w.origin = p; i < len(p.layers); i++ {
		if !w.layer(crossing{p, p.layers[i], i, outbound}) {
			return
		}
	}
	if p.hasPaths() {
		w.cross(w.wiring.endpoints[p.ID])
	} else {
		w.enter(p.place())
	}
}

// toGuest takes the copy in through the first n of a port's layers, and delivers it.
func (w *walk) toGuest(p *Port, n int) {
	for i, l := range slices.Backward(p.layers[:n]) {
		if !w.layer(crossing{p, l, i, inbound}) {
			return
		}
	}
	w.emit(Target{Port: p.ID})
}

// past goes on beyond a layer.
func (w *walk) past(c crossing) {
	if c.direction == inbound {
		w.toGuest(c.port, c.index)
	} else {
		w.fromGuest(c.port, c.index+1)
	}
}

// layer reports whether this walk goes on past a layer.
func (w *walk) layer(c crossing) bool {
	w.setContext(0)
	switch {
	case c.zone == nil:
		return w.table(c)
	case c.direction == inbound && w.leavesTunnel(c):
		return false
	case c.tracks() && w.has(flow.IPProto):
		w.emit(Target{Port: c.port.ID, Stage: c.stage()})
		return false
	}
	return w.judge(c, nil)
}

func (w *walk) table(c crossing) bool {
	if c.tables[c.direction] == nil {
		return true
	}
	r := w.lookup(c.tables[c.direction])
	if w.notes != nil {
		w.noteRule(fmt.Sprintf("layer %s of %s", c.name, c.port.msg.Endpoint), c.owner, r)
	}
	if r == nil {
		w.Drop = flow.DropNoRule
	}
	return r != nil && w.run(r.Actions)
}

// fromStage goes on with a packet that has had its step.
func (w *walk) fromStage(p *Port, in *Ingress) {
	i := slices.IndexFunc(p.layers, func(l *layer) bool { return l.zone == in.Zone })
	if i < 0 {
		w.drop(flow.DropPortDown)
		return
	}
	c := crossing{p, p.layers[i], i, in.direction()}
	if w.setContext(0); !in.Inbound {
		w.origin = p
	}
	if text := c.explain(in); w.notes != nil && text != "" {
		w.noteLayer(c, "", text, nil)
	}
	var on bool
	switch {
	case in.State == conntrack.Onward:
		on = true
	case in.State == conntrack.Related:
		on = w.related(c, in)
	case in.State == conntrack.Reply:
		on = w.reply(c, in)
	case in.Tunnel != 0:
		on = w.fromTunnelled(c, in)
	case in.State == conntrack.Invalid && c.stateful:
		w.Drop = flow.DropNoConnection
	default:
		on = w.judge(c, in)
	}
	if on {
		w.past(c)
	}
}

var explanations = [...]string{
	conntrack.New:       "opens a connection",
	conntrack.Original:  "belongs to a connection that its sender opened",
	conntrack.Reply:     "is a reply, so the rules judge the side that opened the connection",
	conntrack.Resumed:   "seems a reply in a connection that is not known, so the rules judge both sides",
	conntrack.Related:   "is related to a connection, and passes",
	conntrack.Invalid:   "fits no connection, and cannot open one -> drop no-connection",
	conntrack.Untracked: "belongs to no connection",
	conntrack.Onward:    "",
}

// explain says nothing where the rules that follow say all.
func (l *layer) explain(in *Ingress) string {
	switch known := in.State == conntrack.Original || in.State == conntrack.Reply || in.State == conntrack.Related; {
	case !l.tracks() || l.selective && !known:
		return ""
	case in.State == conntrack.Reply && in.Choice != 0:
		return "is a reply, and gets the reverse of what the opening side's rule does"
	}
	return explanations[in.State]
}
