package firewall

import (
	"cmp"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/schema"
)

type counterID struct {
	port    int64 // zero in a shared group
	group   string
	inbound bool
	cookie  uint64
}

// A listing is rules so far, and the counters that none of them has taken.
type listing struct {
	rules    []api.FirewallRule
	counters map[counterID]flow.Counters
}

// List returns a network's rules with the sums of hosts' counters: those that every firewall
// has, and then those of switches, security groups and endpoints, each by name.
func List(n *schema.Network, counters []*hostproto.LayerCounter) []api.FirewallRule {
	l := listing{rules: []api.FirewallRule{}, counters: map[counterID]flow.Counters{}}
	for _, c := range counters {
		id := counterID{c.Port, c.Group, c.Inbound, c.Cookie}
		l.counters[id] = flow.Counters{Packets: l.counters[id].Packets + c.Packets, Bytes: l.counters[id].Bytes + c.Bytes}
	}
	owners, guarded := findOwners(n), false
	for _, s := range n.Switches {
		if o := owners.switches[s.ID]; o != nil {
			l.addOwner(api.OwnerSwitch, s.Name, 0, o, o.group, listedBy(o.Firewall))
		}
	}
	for _, g := range n.SecurityGroups {
		l.addOwner(api.OwnerSecurityGroup, g.Name, 0, owners.securityGroups[g.Name], "", listed{})
	}
	for i := range n.Endpoints {
		e := &n.Endpoints[i]
		if p, ok := owners.plan(e, func(*owner) {}); ok {
			guarded = true
			l.addOwner(api.OwnerEndpoint, e.PortName(), e.PortID, &owner{group: ownGroup, Firewall: p.own}, defaultGroup, p.denies)
		}
	}
	for _, inbound := range []bool{true, false} {
		for i := 0; guarded && i < len(essentials); i++ {
			l.add(api.FirewallRule{Kind: api.OwnerNetwork, Owner: n.Name, Rule: essentials[i].text, Implicit: true}, 0, alwaysGroup, inbound)
		}
	}
	kinds := []string{api.OwnerNetwork, api.OwnerSwitch, api.OwnerSecurityGroup, api.OwnerEndpoint}
	slices.SortStableFunc(l.rules, func(a, b api.FirewallRule) int {
		return cmp.Or(slices.Index(kinds, a.Kind)-slices.Index(kinds, b.Kind), cmp.Compare(a.Owner, b.Owner))
	})
	return l.rules
}

// addOwner adds an owner's rules, and the default denies that the group closer has for it.
func (l *listing) addOwner(kind, name string, port int64, o *owner, closer string, denies listed) {
	direction := func(inbound bool, rules []schema.FirewallRule, closed bool) {
		for _, r := range rules {
			l.add(api.FirewallRule{Kind: kind, Owner: name, Rule: r.String()}, port, o.group, inbound)
		}
		if closed {
			l.add(api.FirewallRule{Kind: kind, Owner: name, Rule: restText, Implicit: true}, port, closer, inbound)
		}
	}
	direction(true, o.In, denies.in)
	direction(false, o.Out, denies.out)
}

func (l *listing) add(r api.FirewallRule, port int64, group string, inbound bool) {
	id := counterID{port, group, inbound, Cookie(r.Rule)}
	r.Direction, r.Packets, r.Bytes = Direction(inbound), l.counters[id].Packets, l.counters[id].Bytes
	delete(l.counters, id) // a second rule with the same text matches nothing
	l.rules = append(l.rules, r)
}

// Direction returns a spec's word for one.
func Direction(inbound bool) string {
	if inbound {
		return "in"
	}
	return "out"
}
