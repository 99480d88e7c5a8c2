package schema

import (
	"cmp"
	"net/netip"
	"slices"
)

// A network's policy is its firewalls, its groups and sets, and the rest of its ports'
// policies. This file gives a document's policy the one form that a version has.

// directions names the lists of a firewall.
var directions = [2]string{"in", "out"}

var verdicts = []Verdict{Allow, Deny, Reject}

func (f Firewall) lists() [2][]FirewallRule { return [2][]FirewallRule{f.In, f.Out} }

func (f Firewall) listed() bool { return f.In != nil || f.Out != nil }

func (f Firewall) orNil() *Firewall {
	if !f.listed() {
		return nil
	}
	return new(f)
}

func (p PortPolicy) orNil() *PortPolicy {
	if !p.Firewall.listed() && len(p.SecurityGroups)+len(p.AllowedAddresses) == 0 && p.MaxConnections == 0 {
		return nil
	}
	return new(p)
}

func orZero[T any](p *T) (zero T) {
	if p == nil {
		return zero
	}
	return *p
}

// copyOf is nil for an empty list.
func copyOf[T any](values []T) []T { return append([]T(nil), values...) }

func (f Firewall) published() Firewall { return Firewall{publishedRules(f.In), publishedRules(f.Out)} }

func publishedRules(rules []FirewallRule) []FirewallRule {
	rules = slices.Clone(rules)
	for i := range rules {
		rules[i] = rules[i].published()
	}
	return rules
}

func (r FirewallRule) published() FirewallRule {
	r.Source, r.From, r.To, r.Ports, r.SrcPorts = Source{}, copyOf(r.From), copyOf(r.To), copyOf(r.Ports), copyOf(r.SrcPorts)
	return r
}

func (p PortPolicy) published() *PortPolicy {
	return PortPolicy{p.Firewall.published(), copyOf(p.SecurityGroups), sortedPrefixes(copyOf(p.AllowedAddresses)), p.MaxConnections}.orNil()
}

// sortedPrefixes sorts in place, and drops those that repeat.
func sortedPrefixes(prefixes []netip.Prefix) []netip.Prefix {
	slices.SortFunc(prefixes, netip.Prefix.Compare)
	return slices.Compact(prefixes)
}

func (d *Document) publishedNames() (groups []SecurityGroup, sets []AddressSet) {
	for _, g := range d.SecurityGroups {
		groups = append(groups, SecurityGroup{Name: g.Name, Firewall: g.published()})
	}
	for _, s := range d.AddressSets {
		sets = append(sets, AddressSet{Name: s.Name, Addresses: sortedPrefixes(copyOf(s.Addresses))})
	}
	slices.SortFunc(groups, func(a, b SecurityGroup) int { return cmp.Compare(a.Name, b.Name) })
	slices.SortFunc(sets, func(a, b AddressSet) int { return cmp.Compare(a.Name, b.Name) })
	return groups, sets
}

// pairItems returns for each rule its index in old, or -1 if it is new or has moved.
// The indexes rise, and there are about as many as there can be.
func pairItems[T any](old, rules []T, equal func(a, b T) bool, textOf func(T) string) []int {
	pairs := slices.Repeat([]int{-1}, len(rules))
	start, oldEnd, end := 0, len(old), len(rules)
	for ; start < oldEnd && start < end && equal(old[start], rules[start]); start++ {
		pairs[start] = start
	}
	for ; start < oldEnd && start < end && equal(old[oldEnd-1], rules[end-1]); oldEnd, end = oldEnd-1, end-1 {
		pairs[end-1] = oldEnd - 1
	}
	if start == oldEnd || start == end {
		return pairs
	}

	// Between those, equal rules pair in order, and the longest rising run of the pairs stays.
	unpaired := make(map[string][]int, oldEnd-start)
	for i := start; i < oldEnd; i++ {
		text := textOf(old[i])
		unpaired[text] = append(unpaired[text], i)
	}
	type step struct {
		oldIndex, index int
		previous        *step
	}
	var runs []*step // the end of the best run of each length
	for i := start; i < end; i++ {
		text := textOf(rules[i])
		alike := unpaired[text]
		if len(alike) == 0 {
			continue
		}
		s := &step{oldIndex: alike[0], index: i}
		unpaired[text] = alike[1:]
		length, _ := slices.BinarySearchFunc(runs, s, func(a, b *step) int { return cmp.Compare(a.oldIndex, b.oldIndex) })
		if length > 0 {
			s.previous = runs[length-1]
		}
		if length == len(runs) {
			runs = append(runs, s)
		}
		runs[length] = s
	}
	if len(runs) > 0 {
		for s := runs[len(runs)-1]; s != nil; s = s.previous {
			pairs[s.index] = s.oldIndex
		}
	}
	return pairs
}

// missingPrefixes returns those of a sorted list that another lacks.
func missingPrefixes(prefixes, from []netip.Prefix) (missing []netip.Prefix) {
	for _, p := range prefixes {
		if _, found := slices.BinarySearchFunc(from, p, netip.Prefix.Compare); !found {
			missing = append(missing, p)
		}
	}
	return missing
}
