package fabric

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"strings"

	"github.com/weftnet/weft/mapper/internal/wake"
	"github.com/weftnet/weft/schema"
)

const (
	// maxCauseBytes leaves room for the damper's words in a problem of 255 bytes.
	maxCauseBytes = 180
	// maxNewLinks is how many may be reported between two reads. The rest are found again.
	maxNewLinks = 4096
)

// A subject is a port as a link spells it or, without one, a node.
type subject struct {
	node int64
	port string
}

// A finding is how a subject stands.
type finding struct {
	state   schema.State
	problem string
}

// The ledger has what the store has been told, or is about to be, until the cabling
// shows it. There is at most one entry for a subject. Monitor.mu guards it.
type ledger struct {
	log   *slog.Logger
	ready chan struct{}
	reads uint64 // of the cabling, that have begun

	entries, unsent map[subject]*entry
	links           map[[2]subject]bool          // each with whether it has been sent
	numbers         map[int64]schema.PortNumbers // by switch, until they are written
}

type entry struct {
	finding
	written bool
	reads   uint64 // that had begun by then
}

func newLedger(log *slog.Logger) ledger {
	return ledger{
		log: log, ready: make(chan struct{}, 1),
		entries: map[subject]*entry{}, unsent: map[subject]*entry{}, links: map[[2]subject]bool{},
		numbers: map[int64]schema.PortNumbers{},
	}
}

// known returns what the store says or will say, given what the cabling says.
func (l *ledger) known(s subject, cabled finding) finding {
	if e := l.entries[s]; e != nil {
		return e.finding
	}
	return cabled
}

// note has a finding written at once, or with the next write if one is under way.
func (l *ledger) note(s subject, kind, name string, before, now finding) {
	e := &entry{finding: now}
	l.entries[s], l.unsent[s] = e, e
	wake.Nudge(l.ready)
	if now.state == schema.Down {
		l.log.Warn("a "+kind+" is down", kind, name, "problem", now.problem)
	} else if before.state == schema.Down {
		l.log.Info("a "+kind+" is up again", kind, name)
	}
}

// noteLink has the store told of a cable, unless it has been since the last read.
func (l *ledger) noteLink(a, b subject) {
	if a.node > b.node {
		a, b = b, a
	}
	if _, noted := l.links[[2]subject{a, b}]; !noted && len(l.links) < maxNewLinks {
		l.links[[2]subject{a, b}] = false
		wake.Nudge(l.ready)
	}
}

// settle forgets what the read that has just ended shows.
func (l *ledger) settle() {
	maps.DeleteFunc(l.entries, func(_ subject, e *entry) bool { return e.written && e.reads < l.reads })
	maps.DeleteFunc(l.links, func(_ [2]subject, sent bool) bool { return sent })
}

// write waits for news, and writes all that there is. What fails is forgotten, and
// so is noted again if it is still true.
func (m *Monitor) write(ctx context.Context) error {
	select {
	case <-m.ledger.ready:
	case <-ctx.Done():
		return nil
	}
	// Links go apart, so that one which the store refuses holds up no failure.
	if err := m.writeFindings(ctx); err != nil {
		wake.Nudge(m.ledger.ready)
		return err
	}
	return errors.Join(m.writeNumbers(ctx), m.writeLinks(ctx))
}

// writeNumbers writes one switch's, so that a failure need not wait for all the others'.
// A switch lists its ports only when they change, so what fails here is kept.
func (m *Monitor) writeNumbers(ctx context.Context) error {
	l := &m.ledger
	var id int64
	var numbers schema.PortNumbers
	m.mu.Lock()
	for id, numbers = range l.numbers {
		break
	}
	m.mu.Unlock()
	if numbers == nil {
		return nil
	}
	err := m.config.Store.SetPortNumbers(ctx, id, numbers)
	m.mu.Lock()
	defer m.mu.Unlock()
	if err == nil && maps.Equal(l.numbers[id], numbers) {
		delete(l.numbers, id)
	}
	if len(l.numbers) > 0 {
		wake.Nudge(l.ready)
	}
	return err
}

func (m *Monitor) writeFindings(ctx context.Context) error {
	l := &m.ledger
	m.mu.Lock()
	batch, reads := l.unsent, l.reads
	l.unsent = map[subject]*entry{}
	m.mu.Unlock()
	if len(batch) == 0 {
		return nil
	}
	var o schema.Observation
	for s, e := range batch {
		if s.port == "" {
			o.Nodes = append(o.Nodes, schema.NodeSeen{ID: s.node, Up: e.state == schema.Up, Problem: e.problem})
		} else {
			o.Ports = append(o.Ports, schema.PortSeen{NodeID: s.node, Port: s.port, Problem: e.problem})
		}
	}
	err := m.config.Store.Observe(ctx, o)

	m.mu.Lock()
	defer m.mu.Unlock()
	for s, e := range batch {
		if e.written, e.reads = true, l.reads; err != nil && l.entries[s] == e {
			delete(l.entries, s)
		}
	}
	if err != nil { // without the database no node is admitted, so it is not to blame
		m.roll.excuseAll(m.now)
	}
	if err != nil || l.reads != reads { // no read need come that begins after this
		wake.Nudge(m.reread)
	}
	return err
}

func (m *Monitor) writeLinks(ctx context.Context) error {
	l := &m.ledger
	var o schema.Observation
	m.mu.Lock()
	for ends, sent := range l.links {
		if !sent {
			l.links[ends] = true
			o.Links = append(o.Links, [2]schema.PortSeen{{NodeID: ends[0].node, Port: ends[0].port}, {NodeID: ends[1].node, Port: ends[1].port}})
		}
	}
	m.mu.Unlock()
	if len(o.Links) == 0 {
		return nil
	}
	err := m.config.Store.Observe(ctx, o)
	if err != nil {
		m.mu.Lock()
		defer m.mu.Unlock()
		clear(l.links)
	}
	return err
}

// shorten bounds a cause, which may be in a node's own words.
func shorten(cause string) string {
	if len(cause) > maxCauseBytes {
		return strings.ToValidUTF8(cause[:maxCauseBytes-3], "") + "..."
	}
	return cause
}
