package fabric

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/weftnet/weft/schema"
)

// A link that has carried probes is down after silenceTime without one. Through the last
// second of that, its nodes are asked for one at each tick, and must answer pings.
// After one has failed to, they must do so for the whole silenceTime: a node that has just
// returned answers before its controller knows its ports.
const (
	silenceTime = 3 * second
	lateTime    = silenceTime - second
	pingTimeout = 5 * time.Second
)

// Problems that a controller knows again when it takes a node over.
const (
	silence   = "no probes arrive"
	miscabled = "miscabled: "
)

// A watchKey is the same for as long as an end belongs to one link.
type watchKey struct {
	subject
	link, peer int64
}

func keyOf(e *end) watchKey { return watchKey{subject{e.NodeID, e.Port}, e.link.ID, e.peer.NodeID} }

// A watch judges one end of a link. Monitor.mu guards it.
type watch struct {
	node *Node
	end  *end
	port *port  // or nil, and then
	lack string // why

	heard   bool      // the link has carried probes
	newest  time.Time // in one of them
	quiet   ticks     // since the last, or since the port came up
	owed    ticks     // rounds of pings that both nodes have yet to answer
	pinging bool
	silent  bool

	stray      string // says where probes come from that should not
	strayQuiet ticks  // since the last of those
	unproven   bool   // the cable may have been changed since

	damper damper
}

func (w *watch) subject() subject { return subject{w.end.NodeID, w.end.Port} }

func (w *watch) stored() finding {
	return w.node.m.ledger.known(w.subject(), finding{w.end.State, w.end.Problem})
}

// adopt goes on from what the store says, whichever controller wrote that.
func (w *watch) adopt(n *Node) {
	w.node, w.quiet, w.owed, w.stray = n, 0, silenceTime-lateTime, ""
	cause := w.damper.adopt(w.stored())
	w.silent = cause == silence
	w.heard = w.heard || w.silent || !w.end.link.Declared
	if strings.HasPrefix(cause, miscabled) {
		w.stray, w.strayQuiet, w.unproven = cause, 0, true
	}
}

func (w *watch) hasCarrier() bool { return w.port != nil && w.port.problem == "" }

// late reports whether a probe is overdue, from a node that should have sent one.
func (w *watch) late() bool {
	return w.heard && !w.silent && w.quiet >= lateTime && w.port != nil && w.node.m.config.Hub.Connected(w.end.peer.NodeID)
}

// hear takes a probe from the other end, and reports whether it is a new one. That
// does not need the two controllers' clocks to agree.
func (w *watch) hear(sent time.Time, fresh bool) bool {
	// A probe that is fresh but earlier comes from a node that has changed controllers.
	if sent.Equal(w.newest) || sent.Before(w.newest) && !fresh {
		return false
	}
	w.heard, w.newest, w.quiet, w.owed, w.silent = true, sent, 0, silenceTime-lateTime, false
	if w.unproven || w.strayQuiet >= silenceTime {
		w.stray = ""
	}
	w.judge()
	return true
}

// contradict takes a probe from anywhere else.
func (w *watch) contradict(problem string) {
	if w.stray == "" || w.unproven || w.strayQuiet >= silenceTime { // of several senders, the first is named
		w.stray = shorten(problem)
	}
	w.strayQuiet, w.unproven = 0, false
	w.judge()
}

func (w *watch) tick(ctx context.Context) {
	if w.hasCarrier() {
		w.quiet++
		if w.strayQuiet++; w.unproven && w.strayQuiet >= silenceTime {
			w.stray = ""
		}
	}
	if w.quiet > second && !w.node.m.config.Hub.Connected(w.end.peer.NodeID) {
		w.owed = silenceTime
	} else if w.late() && !w.pinging {
		w.ping(ctx)
	}
	w.judge()
}

// ping has both nodes show that they, and their controllers, could have passed a probe on.
func (w *watch) ping(ctx context.Context) {
	n, peer, newest := w.node, w.end.peer.NodeID, w.newest
	m := n.m
	w.pinging = true
	m.pings.Go(func() {
		ctx, cancel := context.WithTimeout(ctx, pingTimeout)
		defer cancel()
		answered := m.config.Hub.Ping(ctx, peer) && m.config.Hub.Ping(ctx, n.id)
		m.mu.Lock()
		defer m.mu.Unlock()
		switch w.pinging = false; {
		case w.node != n || w.quiet < lateTime || !w.newest.Equal(newest):
		case !answered:
			w.owed = silenceTime
		default:
			w.owed--
			w.silent = w.owed <= 0 // the next tick tells, unless the last probe asked for arrives
		}
	})
}

// judge has the store told how the end stands, if that is news.
func (w *watch) judge() {
	var cause string
	switch {
	case w.port == nil:
		cause = w.lack
	case w.silent:
		cause = cmp.Or(w.port.problem, w.stray, silence)
	default:
		cause = cmp.Or(w.port.problem, w.stray)
	}
	if !w.hasCarrier() {
		w.quiet, w.owed, w.strayQuiet, w.unproven = 0, silenceTime-lateTime, 0, true
	}
	if now := findingOf(w.damper.judge(cause)); now != w.stored() {
		w.node.m.ledger.note(w.subject(), "port", w.end.String(), w.stored(), now)
	}
}

func findingOf(problem string) finding {
	if problem == "" {
		return finding{state: schema.Up}
	}
	return finding{schema.Down, problem}
}
