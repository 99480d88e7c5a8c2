package policy

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/internal/firewall"
	"github.com/weftnet/weft/schema"
)

func TestANetworkWithoutServicesCostsNothing(t *testing.T) {
	n, u := bare(10), &hostproto.Update{}
	if allocations := testing.AllocsPerRun(10, func() { Compile(n, nil).AddShared(u, nil) }); allocations > 0 {
		t.Errorf("got %v allocations", allocations)
	}
}

func TestLayersAreInOrder(t *testing.T) {
	h := newHistory(t, web(1), oneToOne(1), masquerade(1), owned("a", 100, 1), owned("b", 200, 1), owned("c", 399, 1), owned("nat", 400, 1), func(n *schema.Network) {
		n.Endpoints[0].Policy = &schema.PortPolicy{Firewall: schema.Firewall{In: []schema.FirewallRule{}}}
		n.Endpoints[2].Policy = &schema.PortPolicy{MaxConnections: 7}
		s := servicesOf(n, 1)
		s.QoS = schema.QoS{In: schema.Limit{Cap: 1}, Out: schema.Limit{Cap: 2}, MSS: 1000}
		s.Billing, s.Mirror = []schema.BillingClass{{Name: "all"}}, &schema.Mirror{To: ref(2), In: true}
	})
	h.equal(h.layers("e1"), "mirror port-security port-security-nd cap-out billing cap-in firewall a qos b balancer hairpin c nat source-nat nat-routes nat (owned)")
	h.equal(h.layers("e2"), "port-security port-security-nd balancer nat-routes")
	h.equal(h.attachment("e3").MaxConnections, 7)
	for _, l := range h.attachment("e1").Layers {
		h.equal(slices.Contains(builtInLayers, l.Name), l.Owner == "")
	}
}

func TestWorkFollowsTheChange(t *testing.T) {
	h := newHistory(t)
	expect := func(want string, e edit) {
		t.Helper()
		_, touched := h.change(e)
		h.equal(touched, want)
	}
	expect("balancers, e1, e2, e3, e4", web(1, 2))
	expect("", func(*schema.Network) {})
	expect("balancers", func(n *schema.Network) { n.LoadBalancers[0].Backends[0].Drain = true })
	expect("balancers, e2", func(n *schema.Network) { n.LoadBalancers[0].Backends[1].Unhealthy = true })
	expect("e1, e2, e3, e4, nat routes, not translated", masquerade(3))
	expect("e4, nat routes", masquerade(4))
	expect("e3, nat routes", func(n *schema.Network) { servicesOf(n, 3).NATPorts[0].First = 900 })
	expect("e3, e4, office", func(n *schema.Network) {
		n.AddressSets, n.SourceNATs[0].To = []schema.AddressSet{{Name: "office"}}, []schema.Peer{{Name: "office"}}
	})
	expect("office", func(n *schema.Network) { n.AddressSets[0].Addresses = []netip.Prefix{single(ip("10.0.0.1"))} })
	expect("always, e1", func(n *schema.Network) {
		n.Endpoints[0].Policy = &schema.PortPolicy{Firewall: schema.Firewall{In: []schema.FirewallRule{{Verdict: schema.Allow, From: n.SourceNATs[0].To}}}}
	})
	expect("-always, e1", func(n *schema.Network) { n.Endpoints[0].Policy = nil }) // the NAT still names the set
	expect("e2, l/g", owned("l", 500, 2, schema.LayerRule{FirewallRule: allow(schema.TCP)}))
	expect("l/t", func(n *schema.Network) { n.Layers[0].Tables = []schema.MappingTable{{Name: "t"}} })
	expect("l/t", func(n *schema.Network) {
		n.Layers[0].Tables[0].Entries = []schema.MappingEntry{{Address: ip("10.1.0.1")}}
	})
	expect("l/g", func(n *schema.Network) {
		n.Layers[0].Groups[0].Out = []schema.LayerRule{{FirewallRule: allow(schema.UDP), Lookup: "t"}}
	})
	expect("-l/g, -l/t, e2", func(n *schema.Network) { n.Layers[0].Ports = nil })
	expect("-balancers, -nat routes, -not translated, -office, e1, e2, e3, e4", func(n *schema.Network) { *n = *bare(4) })
	h.equal(h.policy == nil, true)
}

func TestUnchangedPortsAreKept(t *testing.T) {
	h := newHistory(t, web(1), masquerade(2), owned("l", 500, 3), func(n *schema.Network) { n.Layers[0].Ports = []schema.PortRef{ref(3), ref(4)} })
	last := h.policy
	h.change(func(n *schema.Network) { n.LoadBalancers[0].Backends[0].Weight = 5 })
	for port := range int64(5) {
		h.equal(h.policy.port(port) == last.port(port), true)
	}
	h.equal(last.port(3) == last.port(4), true)
}

func TestIncrementalAgreesWithScratch(t *testing.T) {
	for seed := range uint64(20) {
		h, dice := newHistory(t), rand.New(rand.NewPCG(seed, 0))
		for range 25 {
			a, b, number := 1+dice.IntN(2), 3+dice.IntN(2), uint64(dice.IntN(3))
			peers := [][]schema.Peer{nil, peer("10.0.0.0/30"), slices.Repeat(peer("fd00::/64"), 5)}[number]
			edits := []edit{
				web(a, b), web(), oneToOne(a), oneToOne(b), masquerade(a), masquerade(a, b),
				func(n *schema.Network) { n.LoadBalancers, n.Layers = nil, nil },
				func(n *schema.Network) { n.Endpoints[a].Services = nil },
				func(n *schema.Network) { n.Endpoints[a].Enabled = number > 0 },
				func(n *schema.Network) { n.QoSGroups = []schema.QoSGroup{{Name: "gold", In: number, Out: 9}} },
				func(n *schema.Network) {
					servicesOf(n, b).QoS = schema.QoS{Group: "gold", In: schema.Limit{Cap: number}, DSCP: new(uint8(a))}
				},
				func(n *schema.Network) { servicesOf(n, a).Billing = []schema.BillingClass{{Name: "c", Peers: peers}} },
				func(n *schema.Network) { servicesOf(n, a).Mirror = &schema.Mirror{To: ref(b), Out: true} },
				func(n *schema.Network) {
					n.Layers = nil
					owned("l", 150*b, a, schema.LayerRule{FirewallRule: schema.FirewallRule{Verdict: schema.Deny, To: peers}, Mirror: new(ref(b))})(n)
				},
			}
			h.change(edits[dice.IntN(len(edits))])
		}
	}
}

func TestMetersAndChecks(t *testing.T) {
	h := newHistory(t, web(1), oneToOne(1), owned("l", 500, 1), func(n *schema.Network) {
		n.QoSGroups, n.Layers[0].Meters = []schema.QoSGroup{{Name: "gold", In: 900}}, []schema.LayerMeter{{Name: "slow", Rate: 5}}
		servicesOf(n, 1).QoS = schema.QoS{Group: "gold", Weight: 2, In: schema.Limit{Reserve: 100}, Out: schema.Limit{Cap: 50}}
	})
	var meters []flow.LayerMeter
	for _, msg := range h.attachment("e1").Meters {
		m, _ := msg.Decode()
		meters = append(meters, m)
	}
	h.equal(meters, []flow.LayerMeter{{Name: "cap out", Cap: 50}, {Name: "cap in", Pool: "gold in", PoolCap: 900, Reserved: 100, Weight: 2}, {Name: "l/slow", Cap: 5}})
	mac := virtualMAC(ip("10.0.0.100"))
	h.equal(h.attachment("e1").Checks, []*hostproto.Check{{ // past the NAT, so to the inside address
		Name: "web", SourceMac: mac[:], Source: []byte{10, 0, 0, 100}, Target: []byte{10, 0, 0, 1}, Protocol: 6, Port: 81, Interval: 1e9, Rise: 2, Fall: 3, Healthy: true,
	}})
}

func TestWhichBackendsAreChoices(t *testing.T) {
	h := newHistory(t, web(1, 2, 3, 4), func(n *schema.Network) {
		backends := n.LoadBalancers[0].Backends
		backends[0].Weight, backends[1].Drain, n.Endpoints[2].Enabled, n.Endpoints[3].HostID = 3, true, false, 0
		n.Endpoints[0].IPs = n.Endpoints[0].IPs[:1]
	})
	weights := func(rule int) (all []uint32) {
		for _, c := range h.group(BalancerGroup).Out[rule].Pick {
			all = append(all, c.Weight)
		}
		return all
	}
	h.equal([][]uint32{weights(0), weights(1)}, "[[3 0 0 0] [0 0 0]]")
	h.change(func(n *schema.Network) { n.LoadBalancers[0].Backends[0].Unhealthy = true })
	h.equal(weights(0), "[0 0 0]")
	h.change(web())
	h.equal(h.group(BalancerGroup).Out[0].String(), "eth_type=0x800 ip_proto=6 ipv4_dst=10.0.0.100 dst_port=80 -> pick from 0, stateful")
}

func TestAnOpenFlowSwitchGetsOnlyPortSecurity(t *testing.T) {
	h := newHistory(t, func(n *schema.Network) {
		n.Holders = append(n.Holders, schema.Holder{Host: schema.Host{ID: 2, DPID: 9}})
		n.Endpoints[0].HostID, n.Endpoints[1].HostID, n.Endpoints[0].Host = 2, 2, "of"
	}, web(1), masquerade(3), func(n *schema.Network) { n.LoadBalancers[0].Health = nil })
	h.equal(h.policy.Problems(), "[]")
	h.change(web(1), oneToOne(1), owned("l", 500, 1))
	for _, port := range []string{"e1", "e2"} {
		h.equal(h.layers(port), "port-security port-security-nd")
		h.equal(h.attachment(port).Checks, "[]")
	}
	h.equal(len(h.policy.Problems()), 3)
	h.equal(h.policy.Problems()[2], `endpoint "e1" is on OpenFlow switch "of", which cannot run layer "l": attach it to a host`)
}

func TestHeadersAreFlowsFields(t *testing.T) {
	var want []string
	for _, f := range flow.Fields() {
		if f != flow.InPort && f != flow.Metadata && f != flow.TunnelID {
			want = append(want, f.String())
		}
	}
	if slices.Sort(want); !slices.Equal(schema.HeaderNames(), want) {
		t.Fatalf("got %v, want %v", schema.HeaderNames(), want)
	}
	for _, name := range want {
		f := fields[name]
		full := schema.Header{Name: name, Hi: f.Mask().Hi, Lo: f.Mask().Lo}
		words := flow.Match{}.Equal(f, f.Mask()).String()
		if parsed := headers(words); full.String() != words || parsed[0] != full {
			t.Errorf("%s is written %v and read %v", words, full, parsed)
		}
		if _, err := schema.ParseHeader(name, fmt.Sprintf("%#x", full.Lo+1)); err == nil && full.Lo < 1<<32-1 {
			t.Errorf("%s takes more bits than the field has", name)
		}
		if expand(nil, flow.LayerRule{}, &schema.LayerRule{FirewallRule: allow(schema.AnyProtocol), Headers: []schema.Header{full}}, new(firewall.PeerSets)) == nil {
			t.Errorf("a rule with %s matches nothing", words)
		}
	}
}

func TestHeadersNarrowARule(t *testing.T) {
	anyIP, tcp := allow(schema.AnyProtocol), allow(schema.TCP)
	tcp.To, tcp.Ports = peer("10.0.0.0/24"), []schema.PortRange{{First: 80, Last: 89}}
	for _, c := range []struct {
		rule        schema.FirewallRule
		words, want string
	}{
		{anyIP, "ip_dscp=10", "eth_type=0x800 ip_dscp=10; eth_type=0x86dd ip_dscp=10"},
		{anyIP, "ipv6_label=1 tcp_flags=2", "eth_type=0x86dd ip_proto=6 ipv6_label=0x1 tcp_flags=0x2"},
		{anyIP, "eth_type=ipv4 icmp_code=1", "eth_type=0x800 ip_proto=1 icmp_code=1"},
		{anyIP, "eth_type=0x88b5 vlan_pcp=3", "eth_type=0x88b5 vlan_id=0x1000/0x1000 vlan_pcp=3"},
		{anyIP, "arp_op=1", "eth_type=0x806 arp_op=1"},
		{anyIP, "mpls_tc=1", "eth_type=0x8847 mpls_tc=1; eth_type=0x8848 mpls_tc=1"},
		{anyIP, "icmp_type=135 nd_target=fd00::1", "eth_type=0x86dd ip_proto=58 icmp_type=135 nd_target=fd00::1"},
		{tcp, "dst_port=81 ipv4_dst=10.0.0.7", "eth_type=0x800 ip_proto=6 ipv4_dst=10.0.0.7 dst_port=81"},
		{tcp, "dst_port=90", ""}, {tcp, "ipv4_dst=10.0.1.7", ""}, {tcp, "arp_op=1", ""}, {tcp, "ip_proto=17", ""},
	} {
		var got []string
		for _, r := range expand(nil, flow.LayerRule{}, &schema.LayerRule{FirewallRule: c.rule, Headers: headers(c.words)}, new(firewall.PeerSets)) {
			got = append(got, r.Match.String())
		}
		if strings.Join(got, "; ") != c.want {
			t.Errorf("%v with %s: got %q", c.rule, c.words, got)
		}
	}
}

// BenchmarkCompile has 1,000 ports, of which 100 are backends and 100 share an address.
func BenchmarkCompile(b *testing.B) {
	build := func(drain bool) *schema.Network {
		n, ports := bare(1000), make([]int, 200)
		for i := range ports {
			ports[i] = i + 1
		}
		web(ports[:100]...)(n)
		masquerade(ports[100:]...)(n)
		n.LoadBalancers[0].Backends[0].Drain = drain
		return n
	}
	n := build(true)
	for name, last := range map[string]*Policy{"scratch": nil, "drain": Compile(build(false), nil)} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				Compile(n, last)
			}
		})
	}
}

func TestADirectBalancersCheckAsksAtTheVirtualAddress(t *testing.T) {
	h := newHistory(t, web(1), func(n *schema.Network) {
		n.LoadBalancers[0].Direct, n.LoadBalancers[0].Health = true, &schema.HealthCheck{From: ip("10.0.0.250")}
	})
	if checks := h.attachment("e1").Checks; len(checks) != 1 || !slices.Equal(checks[0].Target, []byte{10, 0, 0, 100}) {
		t.Errorf("%v", checks)
	}
}
