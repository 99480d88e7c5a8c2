package translate

import (
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	of "github.com/weftnet/weft/datapath/openflow"
)

// An entry is a flow entry that the switch holds, or is about to.
type entry struct {
	// Its table and priority, then its match and instructions as a flow-mod has them.
	// That takes a tenth of the room of the decoded message.
	wire      string
	keyLength uint16
	label     uint16    // in the first table: the label that it matches,
	port      flow.Port // and the port
	serial    uint32
	wanted    uint32 // by which build
	rule      *rule  // if it is a tenant's
	tally     tally
}

// A tally is the virtual counter to which an entry, group or meter adds.
type tally struct {
	sw   int64
	id   uint32
	kind hostproto.Counter_Kind
}

// Where a flow-mod has its parts (section 7.3.4.1).
const tableAt, priorityAt, matchAt = 24, 30, 48

// key is what tells an entry from all others on the switch.
func (e *entry) key() string { return e.wire[:e.keyLength] }

func (e *entry) table() uint8 { return e.wire[0] }

func (e *entry) priority() uint16 { return uint16(e.wire[1])<<8 | uint16(e.wire[2]) }

// encode puts a flow-mod's match in the one order that a key has, which has each
// prerequisite first, and returns its entry.
func (s *Switch) encode(m *of.FlowMod) (*entry, error) {
	slices.SortFunc(m.Match, func(a, b of.OXM) int { return cmp.Or(cmp.Compare(b.Class, a.Class), cmp.Compare(a.Field, b.Field)) })
	raw, err := of.Append(s.scratch[:0], 0, m)
	if s.scratch = raw; err != nil || len(raw) > of.MaxEntry {
		return nil, errTooLarge
	}
	raw = raw[matchAt-3:]
	raw[0], raw[1], raw[2] = m.Table, byte(m.Priority>>8), byte(m.Priority)
	e := &entry{wire: string(raw), keyLength: 3 + (binary.BigEndian.Uint16(raw[5:])+7)&^7}
	if m.Table == classifyTable {
		e.port, e.label = flow.Port(valueOf(m.Match, of.InPort)), uint16(valueOf(m.Match, of.VLANID)&^flow.VLANPresent)
	}
	return e, nil
}

// restamp puts the serial of the entry that was encoded last into its first action.
func (s *Switch) restamp(e *entry, metered bool) {
	const meterLength, valueAt = 8, 16 // the latter in an instruction that starts with a set-field
	raw, at := s.scratch[matchAt-3:], e.keyLength+valueAt
	if metered {
		at += meterLength
	}
	binary.BigEndian.PutUint32(raw[at:], e.serial)
	e.wire = string(raw)
}

var emptyFlowMod, _ = of.Append(nil, 0, &of.FlowMod{Buffer: of.NoBuffer, OutPort: of.AnyPort, OutGroup: of.AnyGroup})

// message returns the flow-mod that adds or deletes an entry.
func (e *entry) message(network int64, command uint8) *of.FlowMod {
	body := e.wire[3:]
	if command == of.FlowDeleteStrict {
		body = e.key()[3:]
	}
	raw := append(append(make([]byte, 0, matchAt+len(body)), emptyFlowMod[:matchAt]...), body...)
	raw[tableAt], raw[priorityAt], raw[priorityAt+1] = e.wire[0], e.wire[1], e.wire[2]
	binary.BigEndian.PutUint16(raw[2:], uint16(len(raw)))
	_, decoded, _ := of.Decode(raw) // we encoded it
	m := decoded.(*of.FlowMod)
	if m.Command, m.Cookie = command, cookieOf(network, e.serial); command == of.FlowAdd {
		m.Flags = of.SendFlowRemoved
	} else {
		m.CookieMask = ^uint64(0) // it spares whatever has taken the entry's place
	}
	return m
}

func (s *Switch) hold(n *network, e *entry) {
	old := n.flows[e.key()]
	if old == nil {
		s.entries++
		s.claim(n, e)
	} else if old.wire != e.wire {
		delete(n.flows, old.key()) // or the map's key would keep the old encoding alive
	} else {
		e.wire = old.wire
	}
	put(&n.flows, e.key(), e)
	put(&n.serials, e.serial, e)
}

func (s *Switch) release(n *network, e *entry) {
	s.entries--
	s.unclaim(e)
	delete(n.flows, e.key())
	delete(n.serials, e.serial)
}

// A thing is a group or a meter that has an id on the switch.
type thing struct {
	name   name
	id     uint32
	wire   string // the message that adds it; empty unless the switch holds it
	record *entry
	wanted uint32 // by which build
	tally  tally
}

func (s *Switch) idsFor(n name) *ids {
	if n.isMeter() {
		return &s.meterIDs
	}
	return &s.groupIDs
}

// uses returns the groups that a group outputs to or watches.
func uses(g *of.Group) (groups []flow.GroupID) {
	for _, b := range g.Buckets {
		if b.WatchGroup != of.AnyGroup {
			groups = append(groups, b.WatchGroup)
		}
		for _, a := range b.Actions {
			if a.Type == of.ToGroup {
				groups = append(groups, a.Group)
			}
		}
	}
	return groups
}

// deleteGroups returns the messages that delete groups, each before those that it uses.
func deleteGroups(groups []of.Group) (messages []of.Message) {
	left := map[flow.GroupID]*of.Group{}
	for i := range groups {
		left[groups[i].ID] = &groups[i]
	}
	var visit func(id flow.GroupID)
	visit = func(id flow.GroupID) {
		g := left[id]
		if g == nil {
			return
		}
		delete(left, id)
		used := uses(g)
		for _, id := range used {
			visit(id)
		}
		if len(used) > 0 {
			messages = append(messages, &of.BarrierRequest{})
		}
		messages = append(messages, &of.GroupMod{Command: of.Delete, Group: of.Group{ID: id}})
	}
	for _, g := range groups {
		visit(g.ID)
	}
	slices.Reverse(messages)
	return messages
}

// ids hands out the numbers from 1 to most in turn, so that none is soon used again.
type ids struct {
	most, last uint32
	used       map[uint32]struct{}
}

func (p *ids) free() int { return int(p.most) - len(p.used) }

// take returns zero if none is left.
func (p *ids) take() uint32 {
	for p.free() > 0 {
		p.last = p.last%p.most + 1
		if _, used := p.used[p.last]; !used {
			put(&p.used, p.last, struct{}{})
			return p.last
		}
	}
	return 0
}
