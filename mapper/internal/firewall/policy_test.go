package firewall

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/schema"
)

// The tests of package hub hold what is compiled here to the model, on real pipelines.

func allowTCP(port uint16, from ...schema.Peer) schema.FirewallRule {
	return schema.FirewallRule{Verdict: schema.Allow, Protocol: schema.TCP, From: from, Ports: []schema.PortRange{{First: port, Last: port}}}
}

// guarded returns a network in which each port has two rules of its own.
func guarded(ports int, alike bool) *schema.Network {
	n := &schema.Network{Name: "n", Switches: []schema.Switch{{ID: 1, Name: "s"}}}
	for i := range ports {
		rules := []schema.FirewallRule{allowTCP(80, schema.Peer{Prefix: netip.MustParsePrefix("10.0.0.0/24")}), {Verdict: schema.Allow, Protocol: schema.ICMP}}
		if !alike {
			rules[0].Ports[0].Last += uint16(i)
		}
		n.Endpoints = append(n.Endpoints, schema.Endpoint{
			PortID: int64(i + 1), Name: fmt.Sprint("e", i+1), SwitchID: 1, Policy: &schema.PortPolicy{Firewall: schema.Firewall{In: rules}},
		})
	}
	return n
}

func TestANetworkWithoutFirewallsCostsNothing(t *testing.T) {
	n, u := &schema.Network{Endpoints: make([]schema.Endpoint, 10)}, &hostproto.Update{}
	if allocations := testing.AllocsPerRun(10, func() { Compile(n, nil, nil).AddShared(u, nil) }); allocations > 0 {
		t.Errorf("got %v allocations", allocations)
	}
}

func TestAnUnchangedLayerIsKept(t *testing.T) {
	last := Compile(guarded(2, false), nil, nil)
	if next := Compile(guarded(3, false), last, nil); &next.Attachment(1)[0] != &last.Attachment(1)[0] {
		t.Error("it was compiled again")
	}
}

func TestAnUnknownNameIsLeftForHostsToDrop(t *testing.T) {
	n, u := guarded(1, true), &hostproto.Update{}
	n.Endpoints[0].Policy = &schema.PortPolicy{Firewall: schema.Firewall{In: []schema.FirewallRule{allowTCP(1, schema.Peer{Name: "x"})}}, SecurityGroups: []string{"y"}}
	p := Compile(n, nil, nil)
	if p.AddShared(u, nil); len(u.AddressSets) > 0 || len(u.RuleGroups) != 1 || !strings.Contains(string(p.Attachment(1)), "security group y") {
		t.Errorf("got %v and %q", u, p.Attachment(1))
	}
}

func TestListFindsEachRulesCounter(t *testing.T) {
	n := guarded(1, true)
	n.Switches[0].Firewall = &schema.Firewall{Out: []schema.FirewallRule{}}
	n.SecurityGroups = []schema.SecurityGroup{{Name: "web", Firewall: schema.Firewall{Out: []schema.FirewallRule{allowTCP(1), allowTCP(1)}}}}
	n.Endpoints[0].Policy.SecurityGroups = []string{"web"}
	count := func(port int64, group string, inbound bool, words string, packets uint64) *hostproto.LayerCounter {
		return &hostproto.LayerCounter{Port: port, Group: group, Inbound: inbound, Cookie: Cookie(words), Packets: packets}
	}
	var got []string
	for _, r := range List(n, []*hostproto.LayerCounter{
		count(0, "switch s", false, restText, 1), count(0, "switch s", false, restText, 2), count(0, "security group web", false, "allow tcp port 1", 4),
		count(1, ownGroup, true, "allow icmp", 5), count(1, defaultGroup, false, restText, 6),
	})[2*len(essentials):] {
		got = append(got, fmt.Sprintf("%s %s %s %d %s", r.Kind, r.Owner, r.Direction, r.Packets, r.Rule))
	}
	const want = `switch s out 3 deny the rest
group web out 4 allow tcp port 1
group web out 0 allow tcp port 1
endpoint e1 in 0 allow tcp from 10.0.0.0/24 port 80
endpoint e1 in 5 allow icmp
endpoint e1 in 0 deny the rest
endpoint e1 out 6 deny the rest`
	if strings.Join(got, "\n") != want {
		t.Errorf("got\n%s", strings.Join(got, "\n"))
	}
}

func BenchmarkCompile(b *testing.B) {
	const ports = 64
	distinct := guarded(ports, false)
	for name, c := range map[string]struct {
		network *schema.Network
		last    *Policy
	}{"distinct": {distinct, nil}, "alike": {guarded(ports, true), nil}, "unchanged": {distinct, Compile(distinct, nil, nil)}} {
		b.Run(name, func(b *testing.B) {
			var p *Policy
			for b.Loop() {
				p = Compile(c.network, c.last, nil)
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*ports), "ns/port")
			b.ReportMetric(float64(len(p.Attachment(1))), "B/port")
		})
	}
}
