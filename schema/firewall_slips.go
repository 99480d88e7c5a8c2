package schema

import (
	"fmt"
	"slices"
)

// firewallSlips reports the rules that are valid, but hardly what was meant.
func (p *plan) firewallSlips(warn func(text string)) {
	for _, g := range p.groups {
		g.slips(groupKind, g.Name, false, warn)
	}
	guarded := map[string]bool{}
	for _, s := range p.doc.Switches {
		s.Firewall.slips("switch", s.Name, true, warn)
		guarded[s.Name] = s.Firewall.listed()
	}
	for _, e := range p.endpoints {
		policy := &e.spec.Policy
		alone := len(policy.SecurityGroups) == 0
		policy.Firewall.slips("endpoint", e.Name, alone, warn)
		if policy.MaxConnections != 0 && alone && !policy.Firewall.listed() && !guarded[e.Switch] {
			warn(fmt.Sprintf(`endpoint %q: "max_connections" does nothing without a firewall`, e.Name))
		}
	}
}

// slips takes whether the firewall's lists have none after them.
func (f Firewall) slips(kind, name string, last bool, warn func(text string)) {
	for i, rules := range f.lists() {
		switch all := slices.IndexFunc(rules, FirewallRule.matchesAll); {
		case all >= 0 && all < len(rules)-1:
			warn(fmt.Sprintf("%s %q: rule %d of %q matches all, so those after it never count", kind, name, all+1, directions[i]))
		case all < 0 && last && len(rules) > 0 && !slices.ContainsFunc(rules, func(r FirewallRule) bool { return r.Verdict == Allow }):
			warn(fmt.Sprintf(`%s %q: %q allows nothing, so it denies the rest too: end it with {allow: any}, or {deny: any} if that is meant`, kind, name, directions[i]))
		}
	}
}

func (r FirewallRule) matchesAll() bool {
	return r.Protocol == AnyProtocol && len(r.From)+len(r.To) == 0
}
