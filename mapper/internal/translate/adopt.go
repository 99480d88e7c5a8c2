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

// A Dump is all that a switch holds, from its multipart replies.
type Dump struct {
	Ports  []of.Port
	Flows  []of.FlowStats
	Groups []of.Group
	Meters []of.Meter
}

// The records that say whose the switch is.
var markDatabase, markEpoch = kindMarker.with(0), kindMarker.with(1)

// Adopt returns a switch that holds what the dump shows. It fails if the switch has
// too few tables.
func Adopt(f Features, d Dump) (*Switch, error) {
	s := &Switch{
		networks: map[int64]*network{}, own: &network{}, scopes: map[uint64]*network{}, marker: map[uint64]uint64{},
		groupIDs: ids{most: uint32(flow.MaxGroup)}, meterIDs: ids{most: min(f.Meters, uint32(flow.MaxMeter))}, adoptedShares: true,
	}
	tables, last := min(int(f.Tables), maxTables), extendedTables
	if s.dialect = (extended{uint8(tables - last)}); f.Plain {
		last = plainTables
		s.dialect = plain{uint8(tables - last)}
	}
	if s.tenantTables = min(tables-last-tenantTable, maxTenantTable+1); s.tenantTables < 1 {
		return nil, fmt.Errorf("the switch has %d flow tables, and Weft needs at least %d", f.Tables, tenantTable+1+last)
	}
	s.list(d.Ports)
	things := map[uint64]*thing{} // by their records' keys
	for _, records := range []bool{true, false} {
		for i := range d.Flows {
			if fs := &d.Flows[i]; (fs.Table == recordTable) == records && !s.adoptEntry(fs, things) {
				s.foreign = append(s.foreign, &of.FlowMod{
					Command: of.FlowDeleteStrict, Table: fs.Table, Priority: fs.Priority, Match: fs.Match,
					Cookie: fs.Cookie, CookieMask: ^uint64(0), Buffer: of.NoBuffer, OutPort: of.AnyPort, OutGroup: of.AnyGroup,
				})
			}
		}
	}
	adoptThing := func(key uint64, mod of.Message) bool {
		raw, err := of.Append(nil, 0, mod)
		if things[key] != nil && err == nil {
			things[key].wire = string(raw)
		}
		return things[key] != nil
	}
	s.foreign = append(s.foreign, deleteGroups(slices.DeleteFunc(slices.Clone(d.Groups), func(g of.Group) bool {
		return adoptThing(kindGroup.with(uint64(g.ID)), &of.GroupMod{Group: g})
	}))...)
	for _, m := range d.Meters {
		if !adoptThing(kindMeter.with(uint64(m.ID)), &of.MeterMod{Meter: m}) && m.ID <= flow.MaxMeter {
			s.foreign = append(s.foreign, &of.MeterMod{Command: of.Delete, Meter: of.Meter{ID: m.ID}})
		}
	}
	return s, nil
}

// adoptEntry reports whether an entry is one that Weft made.
func (s *Switch) adoptEntry(fs *of.FlowStats, things map[uint64]*thing) bool {
	id, serial, ours := splitCookie(fs.Cookie)
	if !ours || serial == 0 || fs.IdleTimeout != 0 || fs.HardTimeout != 0 || usesForeign(fs.Instructions, things) {
		return false
	}
	n := s.networks[id]
	if id == 0 {
		n = s.own
	}
	e, err := s.encode(&of.FlowMod{Table: fs.Table, Priority: fs.Priority, Match: slices.Clone(fs.Match), Instructions: fs.Instructions})
	if err != nil || n != nil && (n.serials[serial] != nil || n.flows[e.key()] != nil) {
		return false
	}
	if n == nil {
		n = &network{id: id}
		s.networks[id] = n
		s.setAwaiting(n, true)
	}
	e.serial = serial
	s.hold(n, e)
	n.inherit(noteOf(fs.Instructions))

	key, value := valueOf(fs.Match, of.Metadata), uint64(0)
	for _, in := range fs.Instructions {
		if in.Type == of.WriteMetadata {
			value = in.Metadata
		}
	}
	switch k, called := name(key).kind(), name(value); {
	case fs.Table != recordTable:
		if scope := key & scopeMask; scope != 0 && id != 0 && s.scopes[scope] == nil {
			s.scopes[scope], n.scopes = n, append(n.scopes, scope)
		}
	case k == kindMarker && id == 0:
		s.marker[key] = value
	case (k == kindGroup || k == kindMeter) && called.isMeter() == (k == kindMeter) && (called.kind() == kindShare) == (id == 0) &&
		n.things[called] == nil && things[key] == nil:
		things[key] = &thing{name: called, id: uint32(key), record: e}
		put(&n.things, called, things[key])
		put(&s.idsFor(called).used, uint32(key), struct{}{})
		return true
	}
	n.orphans = append(n.orphans, e)
	return true
}

// usesForeign reports whether an entry uses a group or meter that has no record. That
// is about to be deleted, and would take the entry with it.
func usesForeign(instructions []of.Instruction, things map[uint64]*thing) bool {
	return slices.ContainsFunc(instructions, func(in of.Instruction) bool {
		return in.Type == of.UseMeter && things[kindMeter.with(uint64(in.Meter))] == nil ||
			slices.ContainsFunc(in.Actions, func(a of.Action) bool { return a.Type == of.ToGroup && things[kindGroup.with(uint64(a.Group))] == nil })
	})
}

// inherit adds a note to the program that the network had, unless it is damaged.
func (n *network) inherit(note []byte) {
	u := &hostproto.Update{}
	if len(note) == 0 || proto.Unmarshal(note, u) != nil ||
		!all(u.Rules, (*hostproto.Rule).Decode) || !all(u.Groups, (*hostproto.Group).Decode) || !all(u.Meters, (*hostproto.Meter).Decode) {
		return
	}
	if n.inherited == nil {
		n.inherited = u
	} else {
		proto.Merge(n.inherited, u)
	}
}

func all[M any, T flow.Rule | flow.Group | flow.Meter](msgs []M, decode func(M) (T, error)) bool {
	return !slices.ContainsFunc(msgs, func(msg M) bool {
		t, err := decode(msg)
		return err != nil || Check(t) != nil
	})
}

// Start comes before any update. It returns the messages that configure the switch
// (SetConfig included), mark it as this database's, let probes in and remove foreign
// entries. It fails if the switch holds networks of another database or a later epoch.
func (s *Switch) Start(w *hostproto.Welcome) ([]of.Message, error) {
	const way = "; connect it to its own controller, or delete its flows to start afresh"
	database, marked := s.marker[markDatabase]
	switch {
	case !marked || len(s.networks) == 0:
	case database != hash(w.Database):
		return nil, errors.New("the switch holds networks of another database" + way)
	case s.marker[markEpoch] > w.Epoch:
		return nil, errors.New("the switch holds networks of a later restore of this database" + way)
	}
	s.marker = map[uint64]uint64{markDatabase: hash(w.Database), markEpoch: w.Epoch}

	p, config := plan{s: s}, &of.SetConfig{MissSendLength: of.WholeFrame}
	if s.keepsNotes() {
		// Or else Open vSwitch hides the ports and ICMP type of a first fragment too.
		const fragmentsNXMatch = 3
		config.Flags = fragmentsNXMatch
	}
	p.send(stageUnthings, config, effect{})
	for _, m := range s.foreign {
		p.send(stageUnthings, m, effect{})
	}
	s.foreign = nil

	const ethLLDP = 0x88cc
	b := s.begin(s.own)
	b.topology, b.stale = true, slices.Clone(s.own.plumbing)
	for _, key := range []uint64{markDatabase, markEpoch} {
		b.pipe(recordTable, 0, b.recorded(s.marker[key], nil), tally{}, exactly(of.Metadata, key))
	}
	b.pipe(classifyTable, priorityProbe, steps{apply: of.Actions{output(flow.PortController)}}, tally{}, exactly(of.EthType, ethLLDP), exactly(of.VLANID, 0))
	// Some switches' tables pass a miss on, or send it to the controller.
	for _, table := range []uint8{classifyTable, linkTable, enterTable} {
		b.pipe(table, 0, steps{}, tally{})
	}
	s.common(&b)
	p.commit(&b)
	return p.messages, b.err
}
