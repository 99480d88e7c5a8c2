package hub

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/internal/wake"
	"github.com/weftnet/weft/schema"
)

// The database has only a network's newest placement. Nodes are taken there in three
// steps, so that no packet meets a path that is not whole:
//
//	build   the new paths and switches are added, and nothing enters them
//	turn    once their nodes have them, every end sends on its new path
//	clear   once the old ones are empty and their counters are read, they go
//
// A failure takes the same steps, which cost it one round trip. Until the last, nodes
// count as holding the old version, so its labels are not given out again.

const (
	// stepTime is how long a step waits for a node that is silent or away.
	stepTime = 3 * time.Second
	// askAgainAfter is the pause before such a node, or one that has refused, is asked again.
	askAgainAfter = 50 * time.Millisecond
	// lingerTime lets queues empty. It also outlasts Open vSwitch, whose cached flows and
	// counters follow its tables up to half a second late.
	lingerTime = 750 * time.Millisecond
	// maxEarlier bounds the placements that pile up under a network that keeps moving.
	maxEarlier = 4
)

// A move is a version's way from earlier placements. It is never changed in place.
type move struct {
	earlier  []*schema.Network // the one in use first, while building
	building bool
	since    schema.Revision // of the oldest
	// Those of the paths and switches that are new, and of those that are being left.
	arrivals, departures map[int64]bool
}

// differences returns the nodes of what has moved from one version to another: where it
// is, and where it was.
func differences(from, to *schema.Network) (arrivals, departures map[int64]bool) {
	if from == nil || !hasPinned(to) {
		return nil, nil
	}
	arrivals, departures = map[int64]bool{}, map[int64]bool{}
	for _, s := range to.Switches {
		if was := placeOf(from, s.ID); was != nil && s.Node != nil && was.ID != s.Node.ID {
			arrivals[s.Node.ID], departures[was.ID] = true, true
		}
	}
	eachPath(to, func(now *schema.Path, in func(*schema.Network) *schema.Path) {
		if was := in(from); was != nil && !sameWay(was, now) {
			for _, s := range now.Stops {
				arrivals[s.ID] = true
			}
			for _, s := range was.Stops {
				departures[s.ID] = true
			}
		}
	})
	// Every host of the distributed switches must admit a new anchor, and then send to it.
	if slices.ContainsFunc(to.Links, func(l schema.Link) bool {
		was := pathOfLink(from, to, &l)
		return l.Label != 0 && was != nil && !sameWay(was, l.Path)
	}) {
		for _, host := range findSenders(to).all {
			arrivals[host] = true
		}
	}
	return arrivals, departures
}

func hasMoved(from, to *schema.Network) bool {
	arrivals, _ := differences(from, to)
	return len(arrivals) > 0
}

// moveTo returns the move with which a newer view follows the version, if any.
func (v *version) moveTo(view *schema.Network) *move {
	if v.view == nil || !hasPinned(view) {
		return nil
	}
	if !hasMoved(v.view, view) {
		return v.move
	}
	m := &move{building: true, since: v.mark().oldest(), arrivals: map[int64]bool{}, departures: map[int64]bool{}}
	if m.earlier = v.placements(); v.move != nil && v.move.building {
		m.earlier = v.move.earlier // nothing has entered the last view's paths
	}
	m.earlier = m.earlier[:min(len(m.earlier), maxEarlier)]
	for _, n := range m.earlier {
		arrivals, departures := differences(n, view)
		maps.Copy(m.arrivals, arrivals)
		maps.Copy(m.departures, departures)
	}
	return m
}

// keeps reports whether a node that is leaving the network must stay for now.
func (m *move) keeps(node int64) bool { return m != nil && m.departures[node] }

// carryOut takes a move through its steps, unless another takes its place.
func (h *Hub) carryOut(ctx context.Context, n *network, m *move) {
	if !h.awaitNodes(ctx, n, m, m.arrivals) {
		return
	}
	turned := *m
	turned.building = false
	if !h.takeStep(n, m, &turned) {
		return
	}
	// A node that is only being left may be what has failed.
	if !h.awaitNodes(ctx, n, &turned, m.arrivals) || !wake.After(ctx, lingerTime) {
		return
	}
	h.mu.Lock()
	program := n.program
	h.mu.Unlock()
	program.Count(ctx)
	if h.takeStep(n, &turned, nil) {
		program.Count(ctx) // forgets the nodes that were left, which start from zero if they return
	}
}

// takeStep publishes a move's next step, if it is still the network's.
func (h *Hub) takeStep(n *network, from, to *move) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.move != from {
		return false
	}
	next := n.version
	next.move = to
	d := newDelta(&n.version, &next, nil)
	h.mu.Lock()
	defer h.mu.Unlock()
	h.publish(n, next, d)
	return true
}

// awaitNodes returns once some nodes enforce all that has been published, and reports
// whether m is still the network's move. A node that refuses holds it up for good, since
// the old paths may well work and the new ones will not.
func (h *Hub) awaitNodes(ctx context.Context, n *network, m *move, nodes map[int64]bool) bool {
	for end := time.Now().Add(stepTime); ; {
		patience, refused, away := time.Until(end), false, false
		for _, a := range h.ask(ctx, n, question{Query: &hostproto.Query{}, among: nodes, patience: max(patience, askAgainAfter)}) {
			away = away || !a.unused && errors.Is(a.Err, errNotConnected)
		}
		h.mu.Lock()
		current := n.move == m
		for id := range nodes {
			refused = refused || n.replicas[id] != nil && n.replicas[id].rejection != ""
		}
		h.mu.Unlock()
		if !current || !refused && (!away || patience <= 0) {
			return current && ctx.Err() == nil
		}
		pause := askAgainAfter
		if patience <= 0 {
			pause = time.Second
		}
		if !wake.After(ctx, pause) {
			return false
		}
	}
}
