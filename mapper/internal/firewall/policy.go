// Package firewall compiles a network's firewalls into what hosts run.
//
// A guarded port has one stateful layer, whose groups are, in order:
//
//	always               shared; what a guest needs to be on a link at all
//	switch NAME          shared; its allows are not final, so the port's rules must agree
//	own rules            the port's
//	security group NAME  shared; one for each that the port has joined
//	default              denies the rest of each direction that those last two kinds list
//
// Rules name address sets and hold none of their addresses, and layers name shared groups
// and hold none of their rules. So a change to one of those is sent alone.
package firewall

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/schema"
)

// A Policy is the compiled firewalls of one version of a network. It never changes, and
// shares with the last version's all that is the same. Nil is that of a network without any.
type Policy struct {
	layers map[int64]*layer          // by port
	groups map[string]*group         // the shared ones that some layer names
	sets   map[string][]netip.Prefix // those that some rule names
}

// Compile returns a network's policy. It compiles only what differs from last, which may be nil.
// The policy also has the address sets that other layers' rules name, since hosts keep one of each.
func Compile(n *schema.Network, last *Policy, others PeerSets) *Policy {
	if len(others) == 0 && !mayHaveFirewalls(n) {
		return nil
	}
	c := newCompiler(n, last.orEmpty())
	for i := range n.Endpoints {
		c.addPort(&n.Endpoints[i])
	}
	if len(c.layers) > 0 {
		c.groups[alwaysGroup] = always
	} else if len(others) == 0 {
		return nil
	}
	maps.Copy(c.wanted, others)
	c.sets = resolve(n, c.wanted)
	return new(c.Policy)
}

func mayHaveFirewalls(n *schema.Network) bool {
	for i := range n.Endpoints {
		if n.Endpoints[i].Policy != nil {
			return true
		}
	}
	return slices.ContainsFunc(n.Switches, func(s schema.Switch) bool { return s.Firewall != nil })
}

var empty Policy

func (p *Policy) orEmpty() *Policy {
	if p == nil {
		return &empty
	}
	return p
}

// Attachment returns an encoded hostproto.Attachment that has only the port's firewall and its
// limit of connections, or nil if the port is not guarded. The caller must not change it.
func (p *Policy) Attachment(port int64) []byte {
	if l := p.orEmpty().layers[port]; l != nil {
		return l.encoded
	}
	return nil
}

// AddShared adds to u what takes a host's groups and sets from those of another policy to p's.
func (p *Policy) AddShared(u *hostproto.Update, from *Policy) {
	if p == from {
		return
	}
	p, from = p.orEmpty(), from.orEmpty()
	for _, name := range slices.Sorted(maps.Keys(p.groups)) {
		if g := p.groups[name]; g != from.groups[name] {
			u.RuleGroups = append(u.RuleGroups, g.msg)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(p.sets)) {
		if old, had := from.sets[name]; !had || !slices.Equal(old, p.sets[name]) {
			u.AddressSets = append(u.AddressSets, hostproto.EncodeAddressSet(name, p.sets[name]))
		}
	}
	u.RemovedRuleGroups, u.RemovedAddressSets = Missing(from.groups, p.groups), Missing(from.sets, p.sets)
}

// Missing returns the names that only from has.
func Missing[T any](from, to map[string]T) (names []string) {
	for name := range from {
		if _, stays := to[name]; !stays {
			names = append(names, name)
		}
	}
	return names
}
