package schema

import (
	"strings"
	"testing"
)

func TestFirewallSlipsAreWarnedOf(t *testing.T) {
	f := newFixture(t)
	all, ssh := FirewallRule{Verdict: Allow, Protocol: AnyProtocol}, FirewallRule{Verdict: Deny, Protocol: TCP, Ports: []PortRange{{22, 22}}}
	for _, c := range []struct {
		policy PortPolicy
		want   string
	}{
		{PortPolicy{Firewall: Firewall{In: []FirewallRule{ssh}}}, `"in" allows nothing`},
		{PortPolicy{Firewall: Firewall{Out: []FirewallRule{all, ssh}}}, `rule 1 of "out" matches all`},
		{PortPolicy{MaxConnections: 5}, "does nothing without a firewall"},
		{PortPolicy{Firewall: Firewall{In: []FirewallRule{ssh, all}, Out: []FirewallRule{}}, MaxConnections: 5}, ""},
		{PortPolicy{Firewall: Firewall{In: []FirewallRule{ssh}}, SecurityGroups: []string{"g"}}, ""},
	} {
		d := doc("n", on("a", "", ""))
		d.SecurityGroups, d.Endpoints[0].Policy = []SecurityGroup{{Name: "g"}}, c.policy
		if got := strings.Join(f.apply(d).Warnings, "\n"); !strings.Contains(got, c.want) || (got == "") != (c.want == "") {
			t.Errorf("%+v gives %q, want %q", c.policy, got, c.want)
		}
	}
}
