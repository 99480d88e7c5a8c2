package fabric

import (
	"fmt"
	"slices"
	"time"

	"github.com/weftnet/weft/schema"
)

// freshTime is how far a probe's time may be from this controller's, for it to be
// believed about where a cable leads.
const freshTime = 10 * time.Second

// hear takes an authentic probe that has arrived on a port.
func (n *Node) hear(name string, from probe) {
	sender, p := n.m.cabling[from.node], n.ports[name]
	if p == nil && n.told.GetListen() && validPortName(name) {
		p = &port{portID: portID{name: name}}
	}
	if n.site == nil || sender == nil || p == nil || !p.probes() || sender.isEdge(from.port) {
		return
	}
	fresh, theirs := time.Since(from.sent).Abs() <= freshTime, sender.endAt(from.port)
	w := p.watch
	expected := w != nil && w.end.leadsTo(from, theirs)
	if expected && !w.hear(from.sent, fresh) {
		return
	}
	if !fresh {
		n.m.warnOfSkew(n.site.Name, sender.Name, from.sent)
	}
	if (fresh || expected) && from.ask && n.m.now >= p.answered {
		p.answered = n.m.now + 1
		n.probe(p, false)
	}
	if !fresh {
		return
	}

	here, there := subject{n.id, p.spelling()}, subject{from.node, from.port.spelling()}
	if w != nil {
		here.port = w.end.Port
	}
	if theirs != nil {
		there.port = theirs.Port
	}
	if w != nil && !expected {
		w.contradict(fmt.Sprintf("%sit leads to %s:%s, and not to %s", miscabled, sender.Name, there.port, w.end.peer.PhysEnd))
	}
	if n.isNews(w, expected, sender, theirs) {
		n.m.ledger.noteLink(here, there)
	}
}

// leadsTo reports whether a probe has come from the link's other end. theirs is the end
// of a link that it has come from, if any.
func (e *end) leadsTo(from probe, theirs *end) bool {
	if theirs != nil {
		return theirs.link == e.link && theirs != e
	}
	return e.peer.NodeID == from.node && e.peer.Port == ""
}

// isNews reports whether the store is to hear of the cable that a probe has crossed. A host
// gets no link but those that are declared, since a link makes a trunk of its interface.
func (n *Node) isNews(w *watch, expected bool, sender *site, theirs *end) bool {
	switches := n.site.Kind == schema.SwitchNode && sender.Kind == schema.SwitchNode
	switch {
	case sender == n.site:
		return false
	case expected:
		return theirs == nil
	case w != nil: // the cable has been moved, unless the old peer is heard as well
		return w.quiet >= silenceTime && (switches || w.end.peer.NodeID == sender.ID)
	case theirs != nil: // any contradiction is the sender's to see
		return theirs.peer.NodeID == n.id && theirs.peer.Port == ""
	}
	return switches || slices.ContainsFunc(n.site.ends, func(e *end) bool {
		return e.Port == "" && e.peer.NodeID == sender.ID && e.peer.Port == ""
	})
}

func (m *Monitor) warnOfSkew(at, from string, sent time.Time) {
	if time.Since(m.skewed) > time.Minute {
		m.skewed = time.Now()
		m.config.Log.Warn("a probe is too old or too new to find a link by: check the controllers' clocks",
			"at", at, "from", from, "age", time.Since(sent).Round(time.Second))
	}
}
