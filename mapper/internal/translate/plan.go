package translate

import (
	"cmp"
	"slices"

	of "github.com/weftnet/weft/datapath/openflow"
)

// A plan is a list of messages, in an order in which no packet goes astray. What
// packets are sent to is there before what sends them, and goes after it. A switch
// may reorder messages between barriers, so there is one wherever the stage changes.
type plan struct {
	s        *Switch
	messages []of.Message
	effects  []effect
	stage    int
}

// An effect is what a message does to what the switch holds, so that it can be
// cancelled if the switch refuses.
type effect struct {
	network *network
	entry   *entry
	thing   *thing
	before  string // the encoding of either, if there was one
}

// The stages besides those of adding to and deleting from tables.
const (
	stageThings   = -1
	stageUse      = -2
	stageUnthings = -3
	stageDelete   = maxTables // plus the table's stage
)

var barrier = &of.BarrierRequest{}

func (p *plan) send(stage int, m of.Message, e effect) {
	if stage != p.stage && len(p.messages) > 0 {
		p.messages, p.effects = append(p.messages, barrier), append(p.effects, effect{})
	}
	p.stage, p.messages, p.effects = stage, append(p.messages, m), append(p.effects, e)
}

// stageOf counts tenants' tables as one, since no order makes a batch of rules atomic.
func (p *plan) stageOf(e *entry) int {
	if t := int(e.table()); t < tenantTable || t >= tenantTable+p.s.tenantTables {
		return t
	}
	return tenantTable
}

// downstream orders entries against the flow of packets, and those that win before
// those that they shadow. Records come before the groups and meters that they are for.
func downstream(a, b *entry) int {
	return cmp.Or(cmp.Compare(rank(b), rank(a)), cmp.Compare(b.priority(), a.priority()))
}

func rank(e *entry) int {
	if e.table() == recordTable {
		return maxTables
	}
	return int(e.table())
}

// commit makes what a build wants what the switch holds.
func (p *plan) commit(b *build) {
	s, n := p.s, b.n
	p.messages, p.effects = slices.Grow(p.messages, len(b.wants)+1), slices.Grow(p.effects, len(b.wants)+1)
	for _, c := range b.rules {
		c.entries, c.rule.dependent = make([]*entry, 0, c.to-c.from), c.dependent
		for _, w := range b.wants[c.from:c.to] {
			if w.rule == c.rule {
				c.entries = append(c.entries, w.entry)
			}
		}
	}
	unused := b.sweep()
	gone := slices.DeleteFunc(b.stale, func(e *entry) bool {
		held := n.flows[e.key()]
		return held != e || held.wanted == b.number
	})
	slices.SortStableFunc(gone, func(a, b *entry) int { return downstream(b, a) })
	slices.SortStableFunc(b.wants, func(a, b want) int { return downstream(a.entry, b.entry) })

	// A port or label that is given up is shut first: what lay behind it may change hands.
	for ; len(gone) > 0 && gone[0].table() == classifyTable; gone = gone[1:] {
		p.delete(n, gone[0])
	}
	wants := b.wants
	for ; len(wants) > 0 && wants[0].table() == recordTable; wants = wants[1:] {
		p.add(n, wants[0])
	}
	for _, w := range b.things {
		p.addThing(n, w)
	}
	if b.topology {
		p.reshare(n.usage, b.usage)
	}
	for _, w := range wants {
		p.add(n, w)
	}
	for ; len(gone) > 0 && gone[0].table() != recordTable; gone = gone[1:] {
		p.delete(n, gone[0])
	}
	p.deleteThings(unused)
	for _, e := range gone {
		p.delete(n, e)
	}
	for _, c := range b.rules {
		c.afresh = false
	}
	if !b.topology {
		n.plumbing = append(n.plumbing, b.plumbing...)
		return
	}
	p.unshare(n.usage)
	n.plumbing, n.keeping, n.inherited = slices.Clone(b.plumbing), b.keep, nil
	s.settle(n, b.layout)
}

// sweep returns the groups and meters that nothing uses any more. It adds their
// records to what is stale, and the orphans that are not kept.
func (b *build) sweep() []*thing {
	n, unused := b.n, b.retired
	if b.topology {
		n.orphans = slices.DeleteFunc(n.orphans, func(e *entry) bool {
			if b.keep && n.flows[e.key()] == e && b.inRunningSwitch(e) {
				return false
			}
			b.stale = append(b.stale, e)
			return true
		})
		if len(n.orphans) == 0 {
			n.orphans = nil
		}
	}
	if b.shared {
		for name, t := range n.things {
			plumbing := name.kind() == kindLimit || name == reparseName || name == callName
			if t.wanted != b.number && name.kind() != kindShare && (b.topology && plumbing || !b.keep && !plumbing) {
				unused = append(unused, t)
				delete(n.things, name)
			}
		}
	}
	for _, t := range unused {
		if t.record != nil {
			b.stale = append(b.stale, t.record)
		}
	}
	return unused
}

func (b *build) inRunningSwitch(e *entry) bool {
	if t := int(e.table()); t < tenantTable || t >= tenantTable+b.s.tenantTables {
		return false
	}
	return b.byScope(valueOf(e.message(0, of.FlowDeleteStrict).Match, of.Metadata)) != nil
}

func (p *plan) add(n *network, w want) {
	old, did := n.flows[w.key()], effect{network: n, entry: w.entry}
	p.s.hold(n, w.entry)
	if old != nil {
		// Modifying keeps the entry's age, as well as its counters.
		did.before, w.mod.Command, w.mod.CookieMask, w.mod.Flags = old.wire, of.FlowModifyStrict, ^uint64(0), 0
		if w.rule != nil && w.rule.afresh && old.rule != nil {
			w.mod.Flags = of.ResetCounts
		} else if old.wire == w.wire {
			return
		}
	}
	p.send(p.stageOf(w.entry), w.mod, did)
}

func (p *plan) delete(n *network, e *entry) {
	if n.flows[e.key()] == e { // it may have been listed twice
		p.s.release(n, e)
		p.s.depart(n, e)
		p.send(stageDelete+p.stageOf(e), e.message(n.id, of.FlowDeleteStrict), effect{})
	}
}

func (p *plan) addThing(n *network, w wantedThing) {
	t := w.thing
	did := effect{network: n, thing: t, before: t.wire}
	if t.wire, t.record, t.tally = w.wire, w.record, w.tally; did.before == w.wire {
		return
	}
	command := uint16(of.Modify)
	if did.before == "" {
		command = of.Add
	}
	switch m := w.mod.(type) {
	case *of.MeterMod:
		m.Command = command
	case *of.GroupMod:
		if m.Command = command; len(uses(&m.Group)) > 0 {
			p.stage = stageUse // which puts a barrier before it
		}
	}
	p.send(stageThings, w.mod, did)
}

func (p *plan) deleteThings(things []*thing) {
	slices.SortFunc(things, func(a, b *thing) int { return cmp.Compare(a.id, b.id) })
	var groups []of.Group
	for _, t := range things {
		delete(p.s.idsFor(t.name).used, t.id)
		switch _, m, _ := of.Decode([]byte(t.wire)); m := m.(type) {
		case *of.GroupMod:
			groups = append(groups, m.Group)
		case *of.MeterMod:
			p.send(stageUnthings, &of.MeterMod{Command: of.Delete, Meter: of.Meter{ID: m.ID}}, effect{})
		}
	}
	for _, m := range deleteGroups(groups) {
		p.send(stageUnthings, m, effect{})
	}
}

// cancel notes that the switch refused a message.
func (s *Switch) cancel(did effect) {
	if did.thing != nil {
		did.thing.wire = did.before
	}
	if did.entry == nil {
		return
	}
	if e := did.network.flows[did.entry.key()]; e != nil && did.before != "" {
		e.wire = did.before
	} else if e != nil {
		s.release(did.network, e)
	}
}
