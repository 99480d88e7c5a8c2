package schema

import (
	"fmt"
	"strings"
	"testing"
)

func TestSlipsInServicesAndLayersAreWarnedOf(t *testing.T) {
	f := newFixture(t)
	rule := func(p Protocol, set string, match ...Header) LayerRule {
		r := LayerRule{FirewallRule: FirewallRule{Verdict: Allow, Protocol: p}, Headers: match}
		if set != "" {
			r.Set = []Header{{Name: set, Lo: 1}}
		}
		return r
	}
	check := func(want string, docs ...Document) {
		t.Helper()
		if got := f.apply(docs...).Warnings; !strings.Contains(fmt.Sprint(got), want) || len(got) != min(len(want), 1) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	network := doc("n", on("a", "", ""))
	network.LoadBalancers = []LoadBalancer{{Name: "web", Addresses: ips("10.0.0.100"), Port: 80}}
	check(`t/n: load balancer "web" has no backends`, network)

	layer := Document{Tenant: "t", Network: "n", Layer: &Layer{Name: "l", Owner: "o"}}
	check(`layer "l" has no endpoints`, layer)
	layer.Layer.Ports = []PortRef{{"a", 0}}
	all, arp, ipv4 := rule(AnyProtocol, ""), Header{Name: "arp_op", Lo: 1}, Header{Name: "eth_type", Lo: ethIPv4}
	toIPv6, picking, decap := rule(TCP, "ipv4_dst"), rule(icmpv6, ""), all
	toIPv6.To, picking.Pick, decap.Decap = []Peer{{Prefix: subnets("fd00::/64")[0]}}, []Choice{{Weight: 1, Effect: toIPv6.Effect}}, &Decap{VNI: 7}
	for _, c := range []struct {
		want  string
		rules []LayerRule
	}{
		{`rule 1 of "in" matches all IP, so rule 3 never counts`, []LayerRule{all, rule(AnyProtocol, "", arp), rule(TCP, "")}},
		{"", []LayerRule{decap, rule(AnyProtocol, "ipv4_dst", ipv4), rule(TCP, "ipv6_dst"), all, rule(AnyProtocol, "arp_op", arp)}},
		{`rule 1 of "in" matches no packet that has ipv4_dst`, []LayerRule{toIPv6}},
		{"has ipv4_dst", []LayerRule{picking}},
		{"has ipv6_src", []LayerRule{rule(UDP, "ipv6_src", ipv4)}},
		{"has arp_op", []LayerRule{rule(AnyProtocol, "arp_op")}},
		{"has dst_port", []LayerRule{rule(ICMP, "dst_port")}},
		{"has icmp_type", []LayerRule{rule(UDP, "icmp_type")}},
	} {
		layer.Layer.Groups = []LayerGroup{{Name: "g", In: c.rules}}
		check(c.want, layer)
	}
	layer.Layer.Groups = nil
	layer.Layer.Tables = []MappingTable{{Name: "hosts", Entries: []MappingEntry{{Address: ips("fd00::1")[0], Effect: toIPv6.Effect}}}}
	check("entry fd00::1 is for no packet that has ipv4_dst", layer)

	// The network's owner hears only of what its own change does to a layer.
	check("", doc("n", on("a", "", "")))
	check(`layer "l" has no endpoints`, doc("n"))
	check("", doc("n"))
}
