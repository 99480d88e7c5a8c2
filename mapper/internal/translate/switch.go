package translate

import (
	"fmt"
	"maps"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	of "github.com/weftnet/weft/datapath/openflow"
)

// Features are what the driver has found out about a switch.
type Features struct {
	Plain  bool   // it refused ExtensionProbe
	Tables uint8  // from its FeaturesReply
	Meters uint32 // MeterFeatures.MaxMeters, or zero if it refused that request
}

// A Switch is one connection's view of a physical switch. Its methods may not run
// together, and the messages that they return must be sent in the order of the calls.
// Those include barriers, whose replies need not be waited for.
type Switch struct {
	dialect
	tenantTables int
	networks     map[int64]*network
	own          *network            // has the entries that all share
	scopes       map[uint64]*network // whose metadata each is
	awaiting     int                 // adopted networks that have had no snapshot
	entries      int
	builds       uint32

	ports
	shares             map[flow.Port]*share
	adoptedShares      bool // their meters are as the dump had them
	groupIDs, meterIDs ids
	leaving            map[uint64]departure // by cookie

	// What Start is to check and remove.
	marker  map[uint64]uint64
	foreign []of.Message

	scratch []byte
}

// A network is one tenant network on the switch.
type network struct {
	id int64
	model
	rules   map[ruleKey]*rule
	hazards hazards

	// What the last build of its topology found.
	layout
	// What the switch holds.
	flows    map[string]*entry // by key
	serials  map[uint32]*entry
	things   map[name]*thing
	plumbing []*entry // those that are no rule's and no record

	// awaiting says that it came from a dump, and has had no snapshot.
	awaiting  bool
	inherited *hostproto.Update // the program that the dump's notes showed
	orphans   []*entry          // from the dump, and not yet accounted for
	// keeping says that orphans stand in for rules that cannot be read back.
	keeping bool
	carried map[tally]flow.Counters // of entries that are gone
}

// Networks lists the networks that the switch holds, for Hello.
func (s *Switch) Networks() []int64 { return slices.Sorted(maps.Keys(s.networks)) }

// Entries returns how many flow entries the switch holds, for Status.Flows.
func (s *Switch) Entries() int { return s.entries }

// A Change is an update that has been applied.
type Change struct {
	Messages []of.Message // often none

	network *network
	edit
	effects []effect // of each message
	first   bool     // the network was new
	adopted bool     // or had come from a dump
}

// Apply takes an update, wholly or not at all. Versions and fences are the caller's to
// check. The update must not be changed afterwards.
func (s *Switch) Apply(u *hostproto.Update) (*Change, error) {
	n := s.networks[u.Network]
	c := &Change{network: n, first: n == nil, adopted: n != nil && n.awaiting}
	switch {
	case u.Network <= 0 || u.Network > maxNetwork:
		return nil, fmt.Errorf("an OpenFlow switch cannot carry a network with the id %d", u.Network)
	case u.Kind == hostproto.Update_KIND_DELTA && (c.first || c.adopted):
		return nil, fmt.Errorf("network %d needs a snapshot before a delta", u.Network)
	case c.first:
		n = &network{id: u.Network}
		c.network = n
	}
	err := n.change(u, &c.edit)
	b := s.begin(n)
	if err == nil {
		b.keep = n.keeping
		if u.Kind != hostproto.Update_KIND_DELTA {
			b.keep = u.KeepRules && u.Kind == hostproto.Update_KIND_SNAPSHOT && (n.keeping || n.awaiting && !s.keepsNotes())
		}
		err = b.build(&c.edit)
	}
	if err != nil {
		b.abandon()
		n.revert(&c.edit)
		return nil, err
	}
	if u.Kind == hostproto.Update_KIND_DELETE {
		delete(s.networks, n.id)
	} else if c.first {
		s.networks[n.id] = n
	}
	s.setAwaiting(n, false)
	p := plan{s: s}
	p.commit(&b)
	s.unblock(&p)
	c.Messages, c.effects = p.messages, p.effects
	return c, nil
}

func (s *Switch) setAwaiting(n *network, awaiting bool) {
	if n.awaiting == awaiting {
		return
	}
	if n.awaiting = awaiting; awaiting {
		s.awaiting++
	} else {
		s.awaiting--
	}
}

// Explain words the switch's refusal of Messages[i] for the tenant, naming the virtual rule.
func (c *Change) Explain(i int, code of.Code) error {
	what := "the network's ports and links"
	if i >= 0 && i < len(c.effects) {
		switch e := c.effects[i]; {
		case e.entry != nil && e.entry.rule != nil:
			what = c.network.describe(e.entry.rule)
		case e.thing != nil && e.thing.tally.kind == hostproto.Counter_KIND_GROUP:
			what = fmt.Sprintf("group %d of switch %q", e.thing.tally.id, c.network.switches[e.thing.tally.sw].GetName())
		case e.thing != nil && e.thing.tally.kind == hostproto.Counter_KIND_METER:
			what = fmt.Sprintf("meter %d of switch %q", e.thing.tally.id, c.network.switches[e.thing.tally.sw].GetName())
		}
	}
	return fmt.Errorf("%s: the OpenFlow switch that it is placed on refuses it: %w", what, code)
}

func (n *network) describe(r *rule) string {
	return fmt.Sprintf("rule (%v) of switch %q", r.Rule, n.switches[r.sw].GetName())
}

// Undo takes a change back, given the indexes of all the messages that the switch
// refused. Later changes of the same network must be undone first, newest first.
//
// The first snapshot of an adopted network has no earlier model to go back to. What
// the switch took of it stays, and the network waits for another.
func (s *Switch) Undo(c *Change, refused []int) []of.Message {
	n := c.network
	for _, i := range refused {
		if i >= 0 && i < len(c.effects) {
			s.cancel(c.effects[i])
		}
	}
	if c.adopted {
		s.networks[n.id] = n
		s.setAwaiting(n, true)
		n.inherited = n.program()
		return nil
	}
	n.revert(&c.edit)
	c.topology = true
	if s.networks[n.id] = n; c.first {
		delete(s.networks, n.id)
	}
	p := plan{s: s}
	s.rebuild(n, &c.edit, &p)
	s.unblock(&p)
	return p.messages
}

// rebuild brings the switch to a model that it has had before. That can fail for want
// of room. The network then stays as it is, and is tried again with those that are blocked.
func (s *Switch) rebuild(n *network, e *edit, p *plan) {
	b := s.begin(n)
	b.keep = n.keeping
	if b.build(e) == nil {
		p.commit(&b)
		return
	}
	b.abandon()
	// Its ports may no longer be the ones that it sends to, so it must not send.
	b = s.begin(n)
	b.keep, b.isolated = n.keeping, true
	if b.build(e) == nil {
		p.commit(&b)
	} else {
		b.abandon()
	}
}

// Program answers Query.Program, as an Update to encode. It is nil for an unknown network.
// Before its first snapshot, a network has only the program of the virtual switches
// that run here, and on a plain switch none.
func (s *Switch) Program(network int64) *hostproto.Update {
	switch n := s.networks[network]; {
	case n == nil:
		return nil
	case n.awaiting:
		u := n.inherited
		return &hostproto.Update{App: u.GetApp(), Rules: u.GetRules(), Groups: u.GetGroups(), Meters: u.GetMeters(), Settings: u.GetSettings()}
	default:
		return n.program()
	}
}

// Snapshot returns a network's whole state, for simhost to trace on, or nil.
func (s *Switch) Snapshot(network int64) *hostproto.Update {
	n := s.networks[network]
	if n == nil || n.awaiting {
		return nil
	}
	u := n.program()
	u.Network, u.Kind, u.Version, u.Name, u.Node = n.id, hostproto.Update_KIND_SNAPSHOT, n.version, n.name, n.node
	u.Switches, u.Ports, u.Links, u.Settings = inOrder(n.switches), inOrder(n.ports), inOrder(n.links), slices.Collect(maps.Values(n.settings))
	return u
}

func inOrder[T any](m map[int64]T) []T {
	list := make([]T, 0, len(m))
	for _, id := range slices.Sorted(maps.Keys(m)) {
		list = append(list, m[id])
	}
	return list
}

// put is m[key] = value, for a map that is made only when it is needed.
func put[K comparable, V any](m *map[K]V, key K, value V) {
	if *m == nil {
		*m = map[K]V{}
	}
	(*m)[key] = value
}
