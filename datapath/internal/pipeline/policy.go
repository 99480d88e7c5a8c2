package pipeline

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/classifier"
	"github.com/weftnet/weft/datapath/internal/conntrack"
	"github.com/weftnet/weft/datapath/internal/health"
)

// This file compiles ports' layers, and what they share. That is done as a change is
// prepared, so packets do not wait for it however many rules there are.

// A direction is one of the two ways through a port's layers.
type direction uint8

const (
	outbound direction = iota // from the guest
	inbound
)

// A layer has either tables or groups. A flow.Layer that has both makes two.
type layer struct {
	name, owner string
	tables      [2]*classifier.Table[*rule] // by direction; nil passes all

	groups              []*ruleGroup
	stateful, selective bool
	hidden              bool            // it is the health checks'
	zone                *conntrack.Zone // names a layer of groups, and is opened if that tracks
	tunnels             *tunnels
}

func (l *layer) tracks() bool { return l.stateful || l.selective }

type ruleGroup struct {
	msg      *hostproto.RuleGroup
	rules    [2][]layerRule
	lists    [2]*classifier.List
	counters map[counterID]*Counter

	binders [2][]*layerRule
	decaps  bool // any rule does
	// Of the outbound rules, whose replies may come in a tunnel: their VNIs and their tables.
	vnis    map[uint32]bool
	lookups []string
}

type counterID struct {
	direction
	cookie uint64
}

// newGroup takes over the counters of the group that it replaces, which may be nil.
func newGroup(msg *hostproto.RuleGroup, decoded *flow.RuleGroup, old *ruleGroup) *ruleGroup {
	if old != nil && proto.Equal(old.msg, msg) {
		return old
	}
	g, had := &ruleGroup{msg: msg, counters: map[counterID]*Counter{}}, cmp.Or(old, &ruleGroup{}).counters
	for d, rules := range [...][]flow.LayerRule{outbound: decoded.Out, inbound: decoded.In} {
		matches := make([]flow.Match, len(rules))
		g.rules[d] = make([]layerRule, len(rules))
		for i, r := range rules {
			id := counterID{direction(d), r.Cookie}
			g.counters[id] = cmp.Or(g.counters[id], had[id], new(Counter))
			matches[i], g.rules[d][i] = r.Match, layerRule{LayerRule: r, counter: g.counters[id]}
			g.index(direction(d), &g.rules[d][i])
		}
		g.lists[d] = classifier.NewList(matches)
	}
	return g
}

func (g *ruleGroup) index(d direction, r *layerRule) {
	if r.compile(); !r.binds() {
		return
	}
	g.binders[d], g.decaps = append(g.binders[d], r), g.decaps || r.Decap != nil
	if r.Lookup != "" && d == outbound && !slices.Contains(g.lookups, r.Lookup) {
		g.lookups = append(g.lookups, r.Lookup)
	}
	for _, e := range slices.AppendSeq([]*effect{nil}, maps.Values(r.byChoice)) {
		if t := r.encap(e); t != nil && g.vnis == nil {
			g.vnis = map[uint32]bool{t.VNI: true}
		} else if t != nil {
			g.vnis[t.VNI] = true
		}
	}
}

// addChecks puts the layer that serves a port's health checks next to its guest.
func (p *Port) addChecks() error {
	for _, c := range p.Checks() {
		if err := health.Validate(c); err != nil {
			return err
		}
	}
	if len(p.Checks()) > 0 {
		g := health.Group(p.Checks())
		p.layers = append(p.layers, &layer{
			name: "health checks", hidden: true, zone: conntrack.NewZone(nil), groups: []*ruleGroup{newGroup(&hostproto.RuleGroup{Name: g.Name}, &g, nil)},
		})
	}
	return nil
}

// addLayer compiles a layer of a port. old is the port that this replaces, or nil.
func (n *Network) addLayer(p, old *Port, msg *hostproto.Layer) error {
	decoded, err := msg.Decode()
	if err != nil {
		return err
	}
	if len(msg.Out)+len(msg.In) > 0 {
		p.layers = append(p.layers, &layer{name: msg.Name, owner: msg.Owner, tables: [2]*classifier.Table[*rule]{newTable(decoded.Out), newTable(decoded.In)}})
	}
	if len(msg.Groups) == 0 && !msg.Stateful && !msg.Selective {
		return nil
	}
	if p.layerNamed(msg.Name) != nil {
		return fmt.Errorf("it has two layers named %q", msg.Name)
	}
	l, was := &layer{name: msg.Name, owner: msg.Owner, stateful: msg.Stateful, selective: msg.Selective}, cmp.Or(old.layerNamed(msg.Name), &layer{})
	if l.zone, l.tunnels = was.zone, was.tunnels; l.zone == nil || was.tracks() != l.tracks() {
		l.zone, l.tunnels = conntrack.NewZone(n.Connections), new(tunnels)
	}
	for i, g := range msg.Groups {
		var replaced *ruleGroup
		if j := slices.IndexFunc(was.groups, func(o *ruleGroup) bool { return o.msg.Name == g.Name }); j >= 0 {
			replaced = was.groups[j]
		}
		l.groups = append(l.groups, newGroup(g, &decoded.Groups[i], replaced))
	}
	p.layers = append(p.layers, l)
	return nil
}

func newTable(rules []flow.Rule) (t *classifier.Table[*rule]) {
	for _, r := range rules {
		t = cmp.Or(t, new(classifier.Table[*rule]))
		t.Insert(r.Priority, r.Match, &rule{Rule: r})
	}
	return t
}

// layerNamed returns a layer of groups, or nil. So may the port be.
func (p *Port) layerNamed(name string) *layer {
	for i := 0; p != nil && i < len(p.layers); i++ {
		if l := p.layers[i]; l.zone != nil && !l.hidden && l.name == name {
			return l
		}
	}
	return nil
}

// Zones returns those of the port's layers that track.
func (p *Port) Zones() (zones []*conntrack.Zone) {
	for _, l := range p.layers {
		if l.tracks() {
			zones = append(zones, l.zone)
		}
	}
	return zones
}

type named interface {
	proto.Message
	GetName() string
}

// diffNamed returns the new values of what layers share of one kind. Nil removes.
func diffNamed[T any, M named](
	u *hostproto.Update, held map[string]*T, removed []string, added []M, compile func(M, *T) (*T, error),
) (changes map[string]*T, failed error) {
	changes = map[string]*T{}
	if u.Kind != hostproto.Update_KIND_DELTA {
		for name := range held {
			changes[name] = nil
		}
	}
	for _, name := range removed {
		setOrDelete(changes, name, nil, held[name] != nil)
	}
	for _, msg := range added {
		old := held[msg.GetName()]
		next, err := compile(msg, old)
		setOrDelete(changes, msg.GetName(), next, next != old)
		failed = cmp.Or(failed, err)
	}
	return changes, failed
}

func (n *Network) prepareShared(c *Change, u *hostproto.Update) error {
	var errs [3]error
	c.groups, errs[0] = diffNamed(u, n.groups, u.RemovedRuleGroups, u.RuleGroups, func(msg *hostproto.RuleGroup, old *ruleGroup) (*ruleGroup, error) {
		decoded, err := msg.Decode()
		if err != nil {
			return nil, err
		}
		return newGroup(msg, &decoded, old), nil
	})
	c.sets, errs[1] = diffNamed(u, n.sets, u.RemovedAddressSets, u.AddressSets, func(msg *hostproto.AddressSet, old *addressSet) (*addressSet, error) {
		if old != nil && proto.Equal(old.msg, msg) {
			return old, nil
		}
		return newSet(msg)
	})
	c.mappings, errs[2] = diffNamed(u, n.mappings, u.RemovedMappingTables, u.MappingTables, newMappingTable)
	return errors.Join(errs[:]...)
}

func commitNamed[T any](held *map[string]*T, changes map[string]*T) {
	if *held == nil && len(changes) > 0 {
		*held = map[string]*T{}
	}
	for name, next := range changes {
		setOrDelete(*held, name, next, next != nil)
	}
}

// Open readies the tables for the change's connections and meters. It comes before the commit,
// which must not follow if it fails.
func (c *Change) Open() error {
	for _, p := range c.NewPorts {
		if err := cmp.Or(p.openZones(), p.openMeters()); err != nil {
			release(c.NewPorts, c.OldPorts)
			return fmt.Errorf("endpoint %q: %w", p.msg.Endpoint, err)
		}
	}
	return nil
}

func (p *Port) openZones() error {
	for _, l := range p.layers {
		if !l.tracks() {
			continue
		}
		limit := cmp.Or(p.msg.Attachment.MaxConnections, conntrack.DefaultLimit)
		if err := l.zone.Table.Open(l.zone.ID, int(limit)); err != nil {
			return fmt.Errorf("layer %q: %w", l.name, err)
		}
	}
	return nil
}

// Close forgets the connections and meters that a committed change has removed.
func (c *Change) Close() { release(c.OldPorts, c.NewPorts) }

func release(of, but map[int64]*Port) {
	for id, p := range of {
		p.closeMeters(but[id])
		for _, l := range p.layers {
			if other := but[id].layerNamed(l.name); l.tracks() && (other == nil || other.zone != l.zone) {
				l.zone.Table.Close(l.zone.ID)
			}
		}
	}
}
