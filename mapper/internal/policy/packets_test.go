package policy

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/weftnet/weft/container/apptest"
	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/header"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/simhost"
	"github.com/weftnet/weft/schema"
	"github.com/weftnet/weft/tenants"
)

// A lab runs a history on a real pipeline, with the default app's rules. Its tests name an
// address by its last number, so that they read the same in both families.
type lab struct {
	*history
	host   *simhost.Host
	prefix string // of the family's addresses
}

func newLab(t *testing.T, prefix string) *lab {
	l, app := &lab{newHistory(t), simhost.New(), prefix}, apptest.New(t)
	app.AddSwitches("s")
	for _, e := range l.network.Endpoints {
		app.AddEndpoint(e.Name, "s", apptest.WithIPs(e.IPs...))
	}
	app.Start(tenants.NewDefault())
	u := l.update(nil, nil, true)
	u.Kind, u.Switches = hostproto.Update_KIND_SNAPSHOT, []*hostproto.Switch{{Id: 1, Name: "s", FloodLabel: 1}}
	for _, r := range app.Rules("s") {
		u.Rules = append(u.Rules, hostproto.EncodeRule(1, r))
	}
	l.equal(l.host.Apply(u), nil)
	return l
}

func inBothFamilies(t *testing.T, test func(*lab)) {
	for name, prefix := range map[string]string{"IPv4": "10.0.0.", "IPv6": "fd00::"} {
		t.Run(name, func(t *testing.T) { test(newLab(t, prefix)) })
	}
}

func (l *lab) apply(edits ...edit) {
	l.Helper()
	u, _ := l.change(edits...)
	l.equal(l.host.Apply(u), nil)
}

func (l *lab) ip(number int) netip.Addr { return ip(fmt.Sprint(l.prefix, number)) }

func (l *lab) own(port int) apptest.Address {
	return apptest.Address{MAC: flow.MAC(l.network.Endpoints[port-1].MAC), IP: l.ip(port)}
}

// resolve has a port ask for an address, as its guest would.
func (l *lab) resolve(port, number int) apptest.Address {
	l.Helper()
	got := l.host.Receive(int64(port), apptest.ARP(l.own(port), l.ip(number))).Deliveries
	if len(got) != 1 || got[0].Port != int64(port) {
		l.Fatalf("nobody tells e%d where %v is", port, l.ip(number))
	}
	return apptest.Address{MAC: flow.MAC(got[0].Frame[6:]), IP: l.ip(number)}
}

// send describes what arrives: "e2 1:5000>2:80". Some fields may be asked for too.
func (l *lab) send(port int, frame []byte, also ...flow.Field) string {
	result := l.host.Receive(int64(port), frame)
	if len(result.Deliveries) == 0 {
		return result.Drop.String()
	}
	var all []string
	for _, d := range result.Deliveries {
		key, _ := header.Parse(d.Frame)
		ends := gopacket.NewPacket(d.Frame, layers.LayerTypeEthernet, gopacket.Default).NetworkLayer().NetworkFlow()
		text := fmt.Sprintf("e%d %v>%v", d.Port, ends.Src(), ends.Dst())
		if key.Has(flow.SrcPort, new(flow.Key)) {
			text = fmt.Sprintf("e%d %v:%d>%v:%d", d.Port, ends.Src(), key.Uint(flow.SrcPort), ends.Dst(), key.Uint(flow.DstPort))
		}
		if key.Get(flow.EthDst).MAC() != l.own(int(d.Port)).MAC {
			text += " for another"
		}
		for _, f := range also {
			text += " " + flow.Match{}.Equal(f, key.Get(f)).String()
		}
		all = append(all, strings.ReplaceAll(text, l.prefix, ""))
	}
	slices.Sort(all)
	return strings.Join(all, ", ")
}

func (l *lab) udp(port int, srcPort uint16, number int, dstPort uint16, also ...flow.Field) string {
	l.Helper()
	return l.send(port, apptest.UDP(l.own(port), l.resolve(port, number), srcPort, dstPort, nil), also...)
}

// ping returns an echo request or a reply, with an id.
func (l *lab) ping(port, number int, id uint16, reply bool) []byte {
	frame, at, replyType := apptest.Ping(l.own(port), l.resolve(port, number)), 54, byte(129)
	if l.ip(port).Is4() {
		at, replyType = 34, 0
	}
	if frame[at+4], frame[at+5] = byte(id>>8), byte(id); reply {
		frame[at] = replyType
	}
	return frame
}

func overUDP(n *schema.Network) { n.LoadBalancers[0].Protocol = schema.UDP }

func TestBalancer(t *testing.T) {
	inBothFamilies(t, func(l *lab) {
		l.apply(web(2))
		l.equal(l.send(1, apptest.TCP(l.own(1), l.resolve(1, 100), 5000, 80, apptest.SYN)), "e2 1:5000>2:8080")
		l.equal(l.udp(1, 5000, 100, 80), "unknown-destination")
		l.apply(overUDP)
		l.equal(l.udp(1, 5000, 100, 80), "e2 1:5000>2:8080")
		l.equal(l.udp(2, 8080, 1, 5000), "e1 100:80>1:5000")

		l.apply(web(2, 3), overUDP, func(n *schema.Network) { n.LoadBalancers[0].Backends[0].Drain = true })
		l.equal(l.udp(1, 5000, 100, 80), "e2 1:5000>2:8080")
		l.equal(l.udp(1, 5001, 100, 80), "e3 1:5001>3:8080")
		l.apply(func(n *schema.Network) { n.LoadBalancers[0].Backends[0].Unhealthy = true })
		l.equal(l.udp(1, 5000, 100, 80), "e3 1:5000>3:8080")
		l.apply(web(), overUDP)
		l.equal(l.udp(1, 5000, 100, 80), "no-choice")
	})
}

func TestDirectBalancer(t *testing.T) {
	inBothFamilies(t, func(l *lab) {
		l.apply(web(2), overUDP, func(n *schema.Network) { n.LoadBalancers[0].Direct, n.LoadBalancers[0].BackendPort = true, 80 })
		l.equal(l.udp(1, 5000, 100, 80), "e2 1:5000>100:80")
		for port, want := range map[int]string{2: "e1 100:80>1:5000", 3: "port-security"} {
			l.equal(l.send(port, apptest.UDP(apptest.Address{MAC: l.own(port).MAC, IP: l.ip(100)}, l.own(1), 80, 5000, nil)), want)
		}
	})
}

func TestABackendWorksWithAnyNAT(t *testing.T) {
	for name, nat := range map[string]edit{"none": func(*schema.Network) {}, "one-to-one": oneToOne(2), "source": masquerade(2)} {
		t.Run(name, func(t *testing.T) {
			inBothFamilies(t, func(l *lab) {
				l.apply(web(2), overUDP, nat)
				l.equal(l.udp(1, 5000, 100, 80), "e2 1:5000>2:8080")
				l.equal(l.udp(2, 8080, 1, 5000), "e1 100:80>1:5000")
				// It reaches itself too.
				l.equal(l.udp(2, 5000, 100, 80), "e2 100:5000>2:8080")
				l.equal(l.udp(2, 8080, 100, 5000), "e2 100:80>2:5000")
			})
		})
	}
}

func TestOneToOneNAT(t *testing.T) {
	inBothFamilies(t, func(l *lab) {
		l.apply(oneToOne(1), masquerade(1))
		l.equal(l.udp(1, 5000, 2, 53), "e2 201:5000>2:53")
		l.equal(l.udp(2, 53, 201, 5000), "e1 2:53>1:5000")
		l.equal(l.udp(2, 53, 1, 5000), "layer")
		everyone := apptest.Address{MAC: broadcastMAC, IP: l.ip(255)}
		l.equal(l.send(1, apptest.UDP(l.own(1), everyone, 5000, 53, nil)), "e2 1:5000>255:53 for another, e3 1:5000>255:53 for another, e4 1:5000>255:53 for another")
	})
}

func TestSourceNAT(t *testing.T) {
	inBothFamilies(t, func(l *lab) {
		l.apply(masquerade(1, 2))
		l.equal(l.udp(1, 5000, 3, 53), "e3 200:1001>3:53")
		l.equal(l.udp(2, 5000, 3, 53), "e3 200:1002>3:53")
		l.equal(l.udp(3, 53, 200, 1001), "e1 3:53>1:5000")
		l.equal(l.udp(3, 53, 200, 1002), "e2 3:53>2:5000")
		l.equal(l.udp(4, 53, 200, 1001), "no-connection")
		l.equal(l.udp(3, 53, 200, 9999), "no-connection")
		l.equal(l.udp(1, 5001, 3, 53), "nat-exhausted")

		// The reply to a ping is flooded, and neither e2 nor e4, which uses no NAT, sees it.
		l.equal(l.send(1, l.ping(1, 3, 7, false)), "e3 200>3")
		l.equal(l.send(3, l.ping(3, 200, 1001, true)), "e1 3>1")
		l.equal(l.send(1, l.ping(1, 4, 7, true)), "layer")

		// Its own address still takes connections.
		l.equal(l.udp(4, 6000, 1, 53), "e1 4:6000>1:53")
		l.equal(l.udp(1, 53, 4, 6000), "e4 1:53>4:6000")
		l.equal(l.send(4, l.ping(4, 1, 8, false)), "e1 4>1")
		l.equal(l.send(1, l.ping(1, 4, 8, true)), "e4 1>4")

		l.apply(func(n *schema.Network) { n.SourceNATs[0].To = []schema.Peer{{Prefix: single(l.ip(3))}} })
		l.equal(l.udp(1, 5002, 4, 53), "e4 1:5002>4:53")
		l.equal(l.udp(1, 5000, 3, 53), "e3 200:1001>3:53")
	})
}

func TestAClientBehindSourceNATReachesABalancer(t *testing.T) {
	inBothFamilies(t, func(l *lab) {
		l.apply(web(2), overUDP, masquerade(1))
		l.equal(l.udp(1, 5000, 100, 80), "e2 200:1001>2:8080")
		l.equal(l.udp(2, 8080, 200, 1001), "e1 100:80>1:5000")
	})
}

func TestMarkingAndMirroring(t *testing.T) {
	inBothFamilies(t, func(l *lab) {
		l.apply(func(n *schema.Network) { servicesOf(n, 1).QoS = schema.QoS{DSCP: new(uint8(46)), MSS: 1000} })
		l.equal(l.udp(1, 5000, 2, 53, flow.IPDSCP), "e2 1:5000>2:53 ip_dscp=46")
		l.equal(l.send(1, apptest.TCP(l.own(1), l.own(2), 5000, 80, apptest.SYN), flow.IPDSCP), "e2 1:5000>2:80 ip_dscp=46")
		l.equal(l.udp(2, 53, 1, 5000, flow.IPDSCP), "e1 2:53>1:5000 ip_dscp=0")

		l.apply(oneToOne(1), func(n *schema.Network) { servicesOf(n, 1).Mirror = &schema.Mirror{To: ref(4), In: true} })
		l.equal(l.udp(2, 53, 201, 5000), "e1 2:53>1:5000, e4 2:53>1:5000 for another")
		l.equal(l.send(1, apptest.UDP(l.own(1), l.own(2), 5000, 53, nil)), "e2 201:5000>2:53")
	})
}

func TestACapSparesNeighbourDiscovery(t *testing.T) {
	inBothFamilies(t, func(l *lab) {
		l.apply(func(n *schema.Network) { servicesOf(n, 1).QoS.Out.Cap = 8 })
		got := ""
		for i := 0; i < 1000 && got != "rate-limit"; i++ {
			got = l.send(1, apptest.UDP(l.own(1), l.own(2), 1, 2, make([]byte, 1400)))
		}
		l.equal(got, "rate-limit")
		for range 100 {
			l.resolve(1, 2)
		}
		l.equal(l.udp(2, 2, 1, 1), "e1 2:2>1:1")
	})
}

func TestOwnersLayers(t *testing.T) {
	inBothFamilies(t, func(l *lab) {
		to := func(port uint16, verdict schema.Verdict) schema.FirewallRule {
			return schema.FirewallRule{Verdict: verdict, Protocol: schema.UDP, Ports: []schema.PortRange{{First: port, Last: port}}}
		}
		l.apply(owned("l", 500, 1,
			schema.LayerRule{FirewallRule: to(1, schema.Deny)},
			schema.LayerRule{FirewallRule: to(2, schema.Allow), Effect: schema.Effect{Set: headers("dst_port=20")}, Stateful: true},
			schema.LayerRule{FirewallRule: to(3, schema.Allow), Lookup: "t"},
			schema.LayerRule{FirewallRule: to(4, schema.Allow), Mirror: new(ref(3)), Pick: []schema.Choice{
				{Effect: schema.Effect{Set: headers("ip_ttl=8")}}, {Weight: 1, Effect: schema.Effect{Set: headers("ip_ttl=9")}},
			}},
		), func(n *schema.Network) {
			n.Layers[0].Tables = []schema.MappingTable{{Name: "t", Entries: []schema.MappingEntry{{Address: l.ip(2), Effect: schema.Effect{Set: headers("ip_ttl=7")}}}}}
		})
		l.equal(l.udp(1, 5000, 2, 1), "layer")
		l.equal(l.udp(1, 5000, 2, 2), "e2 1:5000>2:20")
		l.equal(l.udp(2, 20, 1, 5000), "e1 2:2>1:5000")
		l.equal(l.udp(1, 5000, 2, 3, flow.IPTTL), "e2 1:5000>2:3 ip_ttl=7")
		l.equal(l.udp(1, 5000, 3, 3), "no-mapping")
		l.equal(l.udp(1, 5000, 2, 4, flow.IPTTL), "e2 1:5000>2:4 ip_ttl=9, e3 1:5000>2:4 for another ip_ttl=255")
		l.equal(l.udp(1, 5000, 2, 5), "e2 1:5000>2:5")
	})
}

func TestAnOwnersTunnel(t *testing.T) {
	inBothFamilies(t, func(l *lab) {
		tunnel := &schema.Tunnel{Src: l.ip(1), Dst: l.ip(3), DstMAC: schema.MAC(l.own(3).MAC), VNI: 7}
		l.apply(owned("a", 500, 1, schema.LayerRule{FirewallRule: allow(schema.UDP), Effect: schema.Effect{Encap: tunnel}}), owned("b", 500, 3), func(n *schema.Network) {
			n.Layers[1].Groups[0].In = []schema.LayerRule{{FirewallRule: allow(schema.UDP), Decap: &schema.Decap{VNI: 7}}}
		})
		l.equal(l.udp(1, 5000, 2, 53), "e3 1:5000>2:53 for another")
	})
}

func TestFragmentsFollowTheirConnectionThroughSourceNAT(t *testing.T) {
	l := newLab(t, "10.0.0.")
	l.apply(masquerade(1, 2))
	fragment := func(port, number int, srcPort, dstPort uint16, more, offset byte) string {
		frame := apptest.UDP(l.own(port), l.resolve(port, number), srcPort, dstPort, make([]byte, 24))
		frame[20], frame[21] = more<<5, offset
		return l.send(port, frame)
	}
	l.equal(fragment(1, 3, 5000, 53, 0, 4), "layer")
	l.equal(fragment(1, 3, 5000, 53, 1, 0), "e3 200:1001>3:53")
	l.equal(fragment(1, 3, 5000, 53, 0, 4), "e3 200:0>3:0")
	l.equal(fragment(3, 200, 53, 1001, 1, 0), "e1 3:53>1:5000")
	l.equal(fragment(3, 200, 53, 1001, 0, 4), "e1 3:0>1:0")
}
