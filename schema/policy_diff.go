package schema

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// A difference shows this many items of a list, and this much of each.
const (
	itemsShown     = 3
	itemBytesShown = 100
)

// An excerpt is the start of a list, and its length.
type excerpt struct {
	items []string
	count int
}

func (x *excerpt) add(sign string, item fmt.Stringer) {
	if x.count++; x.count > itemsShown {
		return
	}
	text := item.String()
	if len(text) > itemBytesShown {
		text = text[:itemBytesShown] + "..."
	}
	x.items = append(x.items, sign+text)
}

func (x *excerpt) String() string {
	text := strings.Join(x.items, "; ")
	if more := x.count - len(x.items); more > 0 {
		text += fmt.Sprintf("; and %d more", more)
	}
	return "[" + text + "]"
}

// under returns the excerpt as a part of a line, unless it is empty.
func (x *excerpt) under(key string) []string {
	if x.count == 0 {
		return nil
	}
	return []string{key + " " + x.String()}
}

// noteNames adds the lines for sets and groups.
func (d *NetworkDiff) noteNames(p *plan) {
	noteNamed(d, setKind, p.old.AddressSets, p.sets, func(s AddressSet) string { return s.Name },
		func(old, s AddressSet, isNew bool) []string {
			return prefixChanges("addresses", old.Addresses, s.Addresses, isNew)
		})
	noteNamed(d, groupKind, p.old.SecurityGroups, p.groups, func(g SecurityGroup) string { return g.Name },
		func(old, g SecurityGroup, _ bool) []string { return firewallChanges("", old.Firewall, g.Firewall) })
}

// noteNamed takes lists that are in order of name.
func noteNamed[T any](d *NetworkDiff, kind string, before, after []T, name func(T) string, changes func(old, now T, isNew bool) []string) {
	byName := func(a, b T) int { return cmp.Compare(name(a), name(b)) }
	for _, old := range before {
		if _, stays := slices.BinarySearchFunc(after, old, byName); !stays {
			d.Lines = append(d.Lines, fmt.Sprintf("- %s %q", kind, name(old)))
		}
	}
	for _, now := range after {
		var old T
		var fields []field
		i, existed := slices.BinarySearchFunc(before, now, byName)
		if existed {
			old, fields = before[i], []field{}
		}
		d.note(fmt.Sprintf("%s %q", kind, name(now)), fields, nil, nil, changes(old, now, !existed)...)
	}
}

func prefixChanges(key string, old, now []netip.Prefix, isNew bool) []string {
	var x excerpt
	for _, p := range missingPrefixes(old, now) {
		x.add("- ", Peer{Prefix: p})
	}
	sign := "+ "
	if isNew {
		sign = ""
	}
	for _, p := range missingPrefixes(now, old) {
		x.add(sign, Peer{Prefix: p})
	}
	return x.under(key)
}

func firewallChanges(prefix string, old, now Firewall) (parts []string) {
	for i, rules := range now.lists() {
		var x excerpt
		switch had := old.lists()[i]; {
		case had == nil && rules == nil:
		case rules == nil:
			parts = append(parts, prefix+directions[i]+" no longer listed")
		case had == nil:
			for j := range rules {
				x.add("", &rules[j])
			}
			parts = append(parts, prefix+directions[i]+" "+x.String())
		default:
			noteItems(&x, had, rules, FirewallRule.Equal, "+ ")
			parts = append(parts, x.under(prefix+directions[i])...)
		}
	}
	return parts
}

// noteItems adds what a list whose order matters has lost and gained.
func noteItems[T fmt.Stringer](x *excerpt, had, items []T, equal func(a, b T) bool, added string) {
	next := 0 // in had
	skipTo := func(end int) {
		for ; next < end; next++ {
			x.add("- ", had[next])
		}
	}
	for i, pair := range pairItems(had, items, equal, T.String) {
		if pair < 0 {
			x.add(added, items[i])
		} else {
			skipTo(pair)
			next++
		}
	}
	skipTo(len(had))
}

func (s *switchPlan) policyChanges() []string {
	return firewallChanges("firewall ", orZero(orZero(s.old).Firewall), orZero(s.Firewall))
}

func (e *endpointPlan) policyChanges() []string {
	old, now := orZero(orZero(e.old).Policy), orZero(e.Policy)
	parts := firewallChanges("firewall ", old.Firewall, now.Firewall)
	if same := slices.Equal(old.SecurityGroups, now.SecurityGroups); !same && e.old == nil {
		parts = append(parts, fmt.Sprint("security_groups ", now.SecurityGroups))
	} else if !same {
		parts = append(parts, fmt.Sprintf("security_groups %v -> %v", old.SecurityGroups, now.SecurityGroups))
	}
	return append(parts, prefixChanges("allowed_addresses", old.AllowedAddresses, now.AllowedAddresses, e.old == nil)...)
}

func (e *Endpoint) maxConnections() int { return orZero(e.Policy).MaxConnections }
