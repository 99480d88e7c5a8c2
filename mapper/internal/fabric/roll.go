package fabric

import (
	"maps"
	"time"

	"github.com/weftnet/weft/mapper/internal/cluster"
	"github.com/weftnet/weft/schema"
)

const (
	// awayTime is how long a node may be without a session before it is down.
	awayTime = 3 * second
	// returnTime is how long nodes get to find a controller, after theirs has gone.
	// Open vSwitch pauses for up to 8 s between attempts.
	returnTime = 15 * second
	// stallTime is a pause of this controller's after which nodes may have given it up.
	stallTime = 2 * time.Second

	absence = "it is not connected"
)

// The roll says which nodes are there. Only the owner of slot 0 calls it.
type roll struct {
	peers   map[int64]bool      // the other controllers, each with whether it was ever linked
	present map[int64]*presence // nil at those others
	// Before these times no node is missed: at all, that was last at another controller,
	// or that this one has yet to see.
	allExcused, othersExcused, unseenExcused ticks
}

type presence struct {
	away   ticks
	seen   bool
	here   bool // its last session was with this controller
	damper damper
}

func (r *roll) excuseAll(now ticks) { r.allExcused = now + returnTime }

// followPeers excuses the nodes of a controller that has gone, or that cannot be heard.
func (m *Monitor) followPeers(view *cluster.View) {
	r := &m.roll
	for id := range r.peers {
		if _, runs := view.Controller(id); !runs {
			r.othersExcused = m.now + returnTime
			delete(r.peers, id)
		}
	}
	for _, c := range view.Controllers {
		switch {
		case c.ID == view.Self:
		case m.config.Cluster.Linked(c.ID):
			r.peers[c.ID] = true
		case r.peers[c.ID]:
			r.othersExcused = m.now + returnTime
		default: // it is joining, and may already have nodes
			r.peers[c.ID], r.othersExcused = false, max(r.othersExcused, m.now+second)
		}
	}
}

func (m *Monitor) callRoll() {
	r, view := &m.roll, m.config.Cluster.View()
	if m.followPeers(view); view.Slots[0].Owner != view.Self {
		r.present = nil
		return
	}
	if r.present == nil {
		r.present, r.unseenExcused = map[int64]*presence{}, m.now+returnTime
	}
	for id, s := range m.cabling {
		stored := m.ledger.known(subject{node: id}, finding{s.State, s.Problem})
		p := r.present[id]
		if p == nil {
			p = &presence{}
			p.damper.adopt(stored)
			r.present[id] = p
		}
		cause := absence
		if m.config.Hub.Connected(id) {
			cause, p.away, p.seen, p.here = "", 0, true, m.nodes[id] != nil
		}
		// Enrolling, or a switch's first connection, is what ends being unseen.
		if stored.state == schema.Unseen || cause != "" && !m.missed(p, stored) {
			continue
		}
		if now := findingOf(p.damper.judge(cause)); now != stored {
			m.ledger.note(subject{node: id}, "node", s.Name, stored, now)
		}
	}
	if len(r.present) > len(m.cabling) {
		maps.DeleteFunc(r.present, func(id int64, _ *presence) bool { return m.cabling[id] == nil })
	}
}

// missed counts a tick of a node's absence, and reports whether that makes it down.
func (m *Monitor) missed(p *presence, stored finding) bool {
	p.away++
	r := &m.roll
	excused := m.now < r.allExcused || m.now < r.othersExcused && !p.here || m.now < r.unseenExcused && !p.seen
	return p.damper.failing && stored.state == schema.Down || p.away > awayTime && !excused
}
