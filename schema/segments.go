package schema

import (
	"net/netip"
	"slices"
)

// A segments divides switches, by name, into sets that links join, directly or
// not. Links that are down count too, so that taking one down renumbers nothing.
// It is a union-find forest, in which a root has no entry.
type segments map[string]string

// of returns the name that stands for a switch's segment.
func (s segments) of(name string) string {
	for {
		parent, ok := s[name]
		if !ok {
			return name
		}
		if grandparent, ok := s[parent]; ok {
			s[name] = grandparent
		}
		name = parent
	}
}

func (s segments) join(a, b string) {
	if a, b = s.of(a), s.of(b); a != b {
		s[b] = a
	}
}

func (d *Document) segments() segments {
	s := segments{}
	for _, l := range d.Links {
		s.join(l.Ends[0].Switch, l.Ends[1].Switch)
	}
	return s
}

// A pool is the subnets of a switch or of a segment.
type pool struct {
	listed []netip.Prefix // in the document's order
	sorted []netip.Prefix // made by the first find
}

// find returns the subnet that holds ip. It relies on there being no overlap.
func (p *pool) find(ip netip.Addr) (netip.Prefix, bool) {
	if p.sorted == nil {
		p.sorted = slices.SortedFunc(slices.Values(p.listed), func(a, b netip.Prefix) int { return a.Addr().Compare(b.Addr()) })
	}
	i, found := slices.BinarySearchFunc(p.sorted, ip, func(s netip.Prefix, ip netip.Addr) int { return s.Addr().Compare(ip) })
	if !found {
		i--
	}
	if i < 0 || !p.sorted[i].Contains(ip) {
		return netip.Prefix{}, false
	}
	return p.sorted[i], true
}

// pools holds a pool for each segment.
type pools map[string]*pool

func (ps pools) add(segment string, subnets []netip.Prefix) {
	if ps[segment] == nil {
		ps[segment] = &pool{}
	}
	ps[segment].listed = append(ps[segment].listed, subnets...)
}

// setDefaultQuotas gives a quota to each switch whose MaxRules is zero.
func (n *Network) setDefaultQuotas() {
	s := segments{}
	for _, l := range n.Links {
		s.join(l.Ends[0].Switch, l.Ends[1].Switch)
	}
	needed := map[string]int{}
	for _, l := range n.Links {
		needed[s.of(l.Ends[0].Switch)] += 2
	}
	for _, e := range n.Endpoints {
		needed[s.of(e.Switch)] += 2 + len(e.IPs)
	}
	for i := range n.Switches {
		if sw := &n.Switches[i]; sw.MaxRules == 0 {
			if sw.MaxRules = MinDefaultRules; sw.Node != nil {
				sw.MaxRules = MinPinnedRules
			}
			for sw.MaxRules < min(2*needed[s.of(sw.Name)], MaxRules) {
				sw.MaxRules *= 2
			}
		}
	}
}
