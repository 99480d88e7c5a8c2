package fabric

import (
	"maps"
	"slices"
	"time"

	"github.com/weftnet/weft/schema"
)

const (
	// awayTime is how long a node may be without a session before it is down.
	awayTime = 3 * second
	// returnTime is how long nodes get to find a controller, after one has come or gone.
	// Open vSwitch pauses for up to 8 s between attempts.
	returnTime = 15 * second
	// stallTime is a pause of this controller's after which nodes may have given it up.
	stallTime = 2 * time.Second

	absence = "it is not connected"
)

// The roll says which nodes are there. Only the owner of slot 0 calls it.
type roll struct {
	term    uint64
	present map[int64]*presence // nil at the other controllers
	// Before these times no node is missed, or none that was last at another controller.
	allExcused, othersExcused ticks
}

type presence struct {
	away   ticks
	here   bool // its last session was with this controller
	damper damper
}

func (r *roll) excuseAll(now ticks) { r.allExcused = now + returnTime }

func (m *Monitor) callRoll() {
	r, view := &m.roll, m.config.Cluster.View()
	unheard := func(c schema.Controller) bool { return c.ID != view.Self && !m.config.Cluster.Linked(c.ID) }
	if view.Term != r.term || slices.ContainsFunc(view.Controllers, unheard) {
		r.term, r.othersExcused = view.Term, m.now+returnTime
	}
	if view.Slots[0].Owner != view.Self {
		r.present = nil
		return
	}
	if r.present == nil {
		r.present = map[int64]*presence{}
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
			cause, p.away, p.here = "", 0, m.nodes[id] != nil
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
	excused := m.now < m.roll.allExcused || m.now < m.roll.othersExcused && !p.here
	return p.damper.failing && stored.state == schema.Down || p.away > awayTime && !excused
}
