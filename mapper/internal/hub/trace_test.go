package hub

import (
	"net/netip"
	"testing"

	"github.com/weftnet/weft/schema"
)

func TestTracesFollowServicesAcrossHosts(t *testing.T) {
	onSite(t, func(s *site) {
		ip, e3 := netip.MustParseAddr, schema.PortRef{Endpoint: "e3", Number: 1}
		s.change(func(n *schema.Network) {
			n.LoadBalancers = []schema.LoadBalancer{
				{Name: "dns", Addresses: []netip.Addr{ip("10.0.0.100"), ip("fd00::100")}, Protocol: schema.UDP, Port: 53, Backends: []schema.Backend{{PortRef: e3}}},
				{Name: "web", Addresses: []netip.Addr{ip("10.0.0.100")}, Protocol: schema.TCP, Port: 443},
			}
			n.SourceNATs = []schema.SourceNAT{{Name: "out", Addresses: []netip.Addr{ip("10.0.0.200")}}}
			n.Endpoints[1].Services = &schema.PortServices{SourceNAT: "out", NATPorts: []schema.PortRange{{First: 2000, Last: 2099}}}
			n.Endpoints[3].Services = &schema.PortServices{NAT: []schema.StaticNAT{{Inside: ip("10.0.0.4"), Outside: ip("10.0.0.204")}}}
			n.Layers = []schema.Layer{{Name: "guard", Owner: "team", Position: 500, Ports: []schema.PortRef{e3}, Groups: []schema.LayerGroup{{
				Name: "g", In: []schema.LayerRule{{FirewallRule: tcpRule(schema.Deny, 22)}, {FirewallRule: tcpRule(schema.Reject, 23)}},
			}}}}
		})
		for _, c := range [][4]string{
			{"e1", "10.0.0.100", "", "delivered to endpoint e3 on h2"},
			{"e1", "fd00::100", "", "delivered to endpoint e3 on h2"},
			{"e1", "", "ipv4_dst=10.0.0.100", "delivered to endpoint e3 on h2"},
			{"e1", "10.0.0.100", "arp", "answered by host h1"},
			{"e1", "10.0.0.100", "tcp", "dropped on h1: no-choice at balancer of e1, out (balancer web)"},
			{"e1", "10.0.0.204", "", "delivered to endpoint e4 on h2"},
			{"e1", "fd00::4", "", "delivered to endpoint e4 on h2"},
			{"e3", "10.0.0.200", "udp dst_port=2000", "dropped on h1: no-connection at source-nat of e2, in (source nat out: not a reply)"},
			{"e2", "e3", "udp", "delivered to endpoint e3 on h2"},
			{"e2", "e3", "ip_proto=47", "dropped on h1: layer at source-nat of e2, out (source nat out: only TCP, UDP and pings can be translated)"},
			{"e2", "e3", "udp ip_frag=3", "dropped on h1: layer at source-nat of e2, out (source nat out: a fragment of no connection)"},
			{"e1", "e3", "tcp dst_port=22", "dropped on h2: layer at guard of e3, in (layer guard: deny tcp port 22)"},
			{"e1", "e3", "tcp dst_port=23", "rejected on h2: guard of e3, in (layer guard: reject tcp port 23)"},
		} {
			if got := s.trace(c[0], c[1], c[2]); got != c[3] {
				s.Errorf("%q: got %q", c, got)
			}
		}
	})
}
