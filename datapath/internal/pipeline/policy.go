package pipeline

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/classifier"
	"github.com/weftnet/weft/datapath/internal/conntrack"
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
	name   string
	tables [2]*classifier.Table[*rule] // by direction; nil passes all

	groups   []*ruleGroup
	stateful bool
	zone     *conntrack.Zone // names a layer of groups, and is opened if that is stateful
}

type ruleGroup struct {
	msg      *hostproto.RuleGroup
	rules    [2][]layerRule
	lists    [2]*classifier.List
	counters map[counterID]*Counter
}

type counterID struct {
	direction
	cookie uint64
}

type layerRule struct {
	flow.LayerRule
	counter *Counter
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
			matches[i], g.rules[d][i] = r.Match, layerRule{r, g.counters[id]}
		}
		g.lists[d] = classifier.NewList(matches)
	}
	return g
}

// addLayer compiles a layer of a port. old is the port that this replaces, or nil.
func (n *Network) addLayer(p, old *Port, msg *hostproto.Layer) error {
	decoded, err := msg.Decode()
	if err != nil {
		return err
	}
	if len(msg.Out)+len(msg.In) > 0 {
		p.layers = append(p.layers, &layer{name: msg.Name, tables: [2]*classifier.Table[*rule]{newTable(decoded.Out), newTable(decoded.In)}})
	}
	if len(msg.Groups) == 0 && !msg.Stateful {
		return nil
	}
	if p.layerNamed(msg.Name) != nil {
		return fmt.Errorf("it has two layers named %q", msg.Name)
	}
	l, was := &layer{name: msg.Name, stateful: msg.Stateful}, cmp.Or(old.layerNamed(msg.Name), &layer{})
	if l.zone = was.zone; l.zone == nil || was.stateful != l.stateful {
		l.zone = conntrack.NewZone(n.Connections)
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
		if l := p.layers[i]; l.zone != nil && l.name == name {
			return l
		}
	}
	return nil
}

// Zones returns those of the port's stateful layers.
func (p *Port) Zones() (zones []*conntrack.Zone) {
	for _, l := range p.layers {
		if l.stateful {
			zones = append(zones, l.zone)
		}
	}
	return zones
}

// An addressSet is ranges of addresses in order, which do not overlap.
type addressSet struct {
	msg    *hostproto.AddressSet
	ranges []addressRange
}

type addressRange struct{ first, last address }

type address struct {
	ipv6 bool
	flow.Value
}

func (a address) compare(b address) int {
	if a.ipv6 != b.ipv6 {
		if a.ipv6 {
			return 1
		}
		return -1
	}
	return cmp.Or(cmp.Compare(a.Hi, b.Hi), cmp.Compare(a.Lo, b.Lo))
}

func rangeOf(p netip.Prefix) addressRange {
	first, free := address{p.Addr().Is6(), flow.IP(p.Masked().Addr())}, p.Addr().BitLen()-p.Bits()
	last := first
	last.Hi, last.Lo = last.Hi|(1<<max(free-64, 0)-1), last.Lo|(1<<free-1)
	return addressRange{first, last}
}

func newSet(msg *hostproto.AddressSet) (*addressSet, error) {
	prefixes, err := msg.Decode()
	all := make([]addressRange, len(prefixes))
	for i, p := range prefixes {
		all[i] = rangeOf(p)
	}
	// Two prefixes overlap only if one holds the other, which then comes first.
	slices.SortFunc(all, func(a, b addressRange) int { return cmp.Or(a.first.compare(b.first), b.last.compare(a.last)) })
	s := &addressSet{msg: msg, ranges: all[:0]}
	for _, r := range all {
		if n := len(s.ranges); n == 0 || r.first.compare(s.ranges[n-1].last) > 0 {
			s.ranges = append(s.ranges, r)
		}
	}
	return s, err
}

func (s *addressSet) has(a address) bool {
	i, _ := slices.BinarySearchFunc(s.ranges, a, func(r addressRange, a address) int { return r.last.compare(a) })
	return i < len(s.ranges) && s.ranges[i].first.compare(a) <= 0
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
	var errs [2]error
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

// OpenZones readies the table for the change's stateful layers. It comes before the commit,
// which must not follow if it fails.
func (c *Change) OpenZones() error {
	for _, p := range c.NewPorts {
		for _, l := range p.layers {
			if !l.stateful {
				continue
			}
			limit := cmp.Or(p.msg.Attachment.MaxConnections, conntrack.DefaultLimit)
			if err := l.zone.Table.Open(l.zone.ID, int(limit)); err != nil {
				closeZones(c.NewPorts, c.OldPorts)
				return fmt.Errorf("endpoint %q: layer %q: %w", p.msg.Endpoint, l.name, err)
			}
		}
	}
	return nil
}

// CloseZones forgets the connections of the layers that a committed change has removed.
func (c *Change) CloseZones() { closeZones(c.OldPorts, c.NewPorts) }

func closeZones(of, but map[int64]*Port) {
	for id, p := range of {
		for _, l := range p.layers {
			if other := but[id].layerNamed(l.name); l.stateful && (other == nil || other.zone != l.zone) {
				l.zone.Table.Close(l.zone.ID)
			}
		}
	}
}
