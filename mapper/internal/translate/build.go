package translate

import (
	"errors"
	"fmt"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	of "github.com/weftnet/weft/datapath/openflow"
)

// maxEntries bounds a network's entries, of which a plain switch can need one for
// each pair of a rule and a port.
const maxEntries = 1 << 20

var (
	errTooLarge = errors.New("it is too large for one OpenFlow message; give it fewer ports, actions or buckets")
	errNoMeters = errors.New("the OpenFlow switch that it is placed on has no meter left; use fewer, or place it elsewhere")
)

// A build compiles what an edit touched. Until it is committed it has only reserved
// serials and ids, which abandon gives back.
type build struct {
	s      *Switch
	n      *network
	number uint32
	err    error // the first

	topology, shared bool // as in the edit
	keep             bool // the orphans in tenants' tables stay
	isolated         bool // no physical port is to be used
	layout

	wants    []want
	stale    []*entry // which go, unless they are wanted
	plumbing []*entry
	rules    []compiled
	things   []wantedThing // each after those that it uses
	created  []*thing
	retired  []*thing // whose names now stand for new ones
	opened   []opened
	groups   map[name]uint32 // those of the tenant's that it has compiled; zero while it is at one
	edges    map[flow.Port]bool
	trunks   map[flow.Port]bool
}

type want struct {
	*entry
	mod *of.FlowMod
}

type compiled struct {
	*rule
	from, to  int // in wants
	dependent bool
}

type wantedThing struct {
	*thing
	mod    of.Message
	wire   string
	record *entry
	tally  tally
}

type opened struct {
	sw    *virtualSwitch
	table uint8
}

func (s *Switch) begin(n *network) build {
	s.builds++
	return build{s: s, n: n, number: s.builds, layout: n.layout}
}

func (b *build) fail(err error) {
	if b.err == nil {
		b.err = err
	}
}

// about names what failed, if nothing had before.
func (b *build) about(before error, what func() string) {
	if before == nil && b.err != nil {
		b.err = fmt.Errorf("%s: %w", what(), b.err)
	}
}

func (b *build) build(e *edit) error {
	n := b.n
	b.topology = e.topology || b.comesToSeeTags(e)
	b.shared = b.topology || e.shared
	for _, name := range e.renewed {
		if t := n.things[name]; t != nil {
			b.retired = append(b.retired, t)
			delete(n.things, name)
		}
	}
	if b.topology {
		b.stale = append(b.stale, n.plumbing...)
		b.plumb()
	}
	if b.shared {
		b.groupsAndMeters()
	}
	b.checkPops()
	for _, s := range e.swaps {
		if s.old != nil {
			b.stale = append(b.stale, s.old.entries...)
		}
	}
	b.wants, b.rules = slices.Grow(b.wants, len(e.swaps)), make([]compiled, 0, len(e.swaps))
	for i, s := range e.swaps {
		if s.next != nil && (i == len(e.swaps)-1 || n.rules[s.next.key()] == s.next) {
			b.rule(s.next)
		}
	}
	if b.shared {
		for _, r := range n.rules {
			if sw := b.running[r.sw]; r.dependent || n.awaiting || sw.scopeOrZero() != n.running[r.sw].scopeOrZero() || sw != nil && len(r.entries) == 0 {
				b.rule(r)
			} else if sw != nil {
				b.open(sw, r.Table, r.Goto)
			}
		}
	}
	return b.err
}

func (b *build) abandon() {
	n := b.n
	for _, w := range b.wants {
		if n.serials[w.serial] == w.entry {
			delete(n.serials, w.serial)
		}
	}
	for _, t := range b.created {
		delete(b.s.idsFor(t.name).used, t.id)
		if t.name.kind() == kindShare {
			delete(b.s.own.things, t.name)
		} else {
			delete(n.things, t.name)
		}
	}
	for _, t := range b.retired {
		n.things[t.name] = t
	}
	for _, o := range b.opened {
		o.sw.tables[o.table/64] &^= 1 << (o.table % 64)
	}
}

// flowMod is a message with room for its instructions, so that the two are one allocation.
type flowMod struct {
	of.FlowMod
	room [2]of.Instruction
}

// entry wants an entry, and returns it. Of two with one key it takes the first, and
// returns nil for the second.
func (b *build) entry(table uint8, priority uint16, m of.Match, s steps, r *rule) *entry {
	mod := &flowMod{FlowMod: of.FlowMod{
		Table: table, Priority: priority, Match: m, Buffer: of.NoBuffer, OutPort: of.AnyPort, OutGroup: of.AnyGroup, Flags: of.SendFlowRemoved,
	}}
	mod.Instructions = s.appendTo(mod.room[:0])
	e, err := b.s.encode(&mod.FlowMod)
	if err != nil {
		b.fail(err)
		return nil
	}
	if len(b.wants) >= maxEntries || len(b.n.serials) >= maxEntries && b.n.flows[e.key()] == nil {
		b.fail(fmt.Errorf("the network needs more than %d entries on an OpenFlow switch; use fewer rules or ports", maxEntries))
		return nil
	}
	if e.rule = r; !b.assign(e) {
		return nil
	}
	if r != nil && b.s.stamp(s.apply, e.serial) {
		b.s.restamp(e, s.meter != 0)
	}
	mod.Cookie = cookieOf(b.n.id, e.serial)
	b.wants = append(b.wants, want{e, &mod.FlowMod})
	return e
}

// assign gives an entry the serial that its key has, or else a free one.
func (b *build) assign(e *entry) bool {
	n := b.n
	if old := n.flows[e.key()]; old != nil {
		if other := old.rule; old.wanted == b.number || other != nil && other != e.rule && n.rules[other.key()] == other {
			return false
		}
		old.wanted, e.serial = b.number, old.serial
		return true
	}
	for h := hash(e.key()); ; h++ {
		e.serial = uint32(h & serialMask)
		switch other := n.serials[e.serial]; {
		case other == nil && e.serial != 0:
			put(&n.serials, e.serial, e)
			return true
		case other != nil && other.key() == e.key():
			return false
		}
	}
}

// pipe wants an entry that is no rule's.
func (b *build) pipe(table uint8, priority uint16, s steps, t tally, m ...of.OXM) {
	if e := b.entry(table, priority, m, s, nil); e != nil {
		e.tally = t
		b.plumbing = append(b.plumbing, e)
	}
}

// open wants the entries that take the misses of a virtual switch's tables.
func (b *build) open(sw *virtualSwitch, tables ...uint8) {
	for _, t := range tables {
		if bit := uint64(1) << (t % 64); sw.tables[t/64]&bit == 0 {
			sw.tables[t/64] |= bit
			b.opened = append(b.opened, opened{sw, t})
			b.pipe(tenantTable+t, 0, steps{clear: true}, tally{sw.id, uint32(t), hostproto.Counter_KIND_TABLE_LOOKUP}, metadata(sw.scope, scopeMask))
		}
	}
}

// recorded returns the steps of a record, which hold a number and perhaps a note.
func (b *build) recorded(number uint64, note *hostproto.Update) steps {
	s := steps{metadata: number, mask: ^uint64(0)}
	if note != nil && b.s.keepsNotes() {
		encoded, err := proto.MarshalOptions{Deterministic: true}.Marshal(note)
		if s.apply = (of.Actions{noteAction(encoded)}); err != nil {
			b.fail(err)
		}
	}
	return s
}

// reserve returns the group or meter of that name, which it gives an id if it is new.
func (b *build) reserve(owner *network, name name) *thing {
	t := owner.things[name]
	if t == nil {
		if t = (&thing{name: name, id: b.s.idsFor(name).take()}); t.id == 0 {
			b.fail(errNoMeters) // group ids do not run out
			return t
		}
		put(&owner.things, name, t)
		b.created = append(b.created, t)
	}
	return t
}

// have returns the id of a group or meter that needs no compiling, or zero.
func (b *build) have(name name) uint32 {
	if t := b.n.things[name]; t != nil && (t.wanted == b.number || !b.shared && t.wire != "") {
		return t.id
	}
	return 0
}

// thing wants a group or a meter, and returns its id.
func (b *build) thing(name name, mod of.Message, count tally, note *hostproto.Update) uint32 {
	t := b.reserve(b.n, name)
	if t.id == 0 || t.wanted == b.number {
		return t.id
	}
	t.wanted = b.number
	key := kindGroup.with(uint64(t.id))
	switch m := mod.(type) {
	case *of.GroupMod:
		m.ID = flow.GroupID(t.id)
	case *of.MeterMod:
		m.ID, key = flow.MeterID(t.id), kindMeter.with(uint64(t.id))
	}
	raw, err := of.Append(nil, 0, mod)
	if err != nil || len(raw) > of.MaxEntry {
		b.fail(errTooLarge)
	}
	record := b.entry(recordTable, 0, of.Match{exactly(of.Metadata, key)}, b.recorded(uint64(name), note), nil)
	b.things = append(b.things, wantedThing{t, mod, string(raw), record, count})
	return t.id
}
