package trace

import (
	"net/netip"
	"strings"
	"testing"
	"unicode"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/schema"
)

// shop has a, b and bare on hosts h1, h2 and h2, and both ports of gw on h1. The
// last number of each MAC and address is the port's id.
func shop() *schema.Network {
	n := &schema.Network{App: "default"}
	for i, e := range []schema.Endpoint{
		{Name: "a", HostID: 1, Number: 1, Ports: 1}, {Name: "b", HostID: 2, Number: 1, Ports: 1}, {Name: "bare", HostID: 2, Number: 1, Ports: 1},
		{Name: "gw", HostID: 1, Number: 1, Ports: 2}, {Name: "gw", HostID: 1, Number: 2, Ports: 2},
	} {
		id := byte(i + 1)
		e.PortID, e.Port, e.Label, e.MAC = int64(id), uint32(id), schema.Label(10+id), schema.MAC{2, 5: id}
		if e.Name != "bare" {
			e.IPs = []netip.Addr{netip.AddrFrom4([4]byte{10, 0, 0, id}), netip.AddrFrom16([16]byte{0xfd, 15: id})}
		}
		n.Endpoints = append(n.Endpoints, e)
	}
	for i, name := range []string{"h1", "h2"} {
		ip := netip.AddrFrom4([4]byte{192, 0, 2, byte(i + 1)})
		n.Holders = append(n.Holders, schema.Holder{Host: schema.Host{ID: int64(i + 1), Name: name, TunnelIP: ip}})
	}
	return n
}

// fromA builds a frame from a, to an endpoint unless that is empty.
func fromA(to, words string) ([]byte, error) {
	n := shop()
	receiver, _ := FindEndpoint(n, to)
	return buildFrame(n, &n.Endpoints[0], receiver, []string{words})
}

func TestDescriptions(t *testing.T) {
	for _, c := range []struct{ to, words, fields, layers string }{
		{"b", "", "eth_dst=02:00:00:00:00:02 eth_src=02:00:00:00:00:01 ip_ttl=64 ipv4_src=10.0.0.1 ipv4_dst=10.0.0.2 icmp_type=8", "IPv4 ICMPv4"},
		{"gw:2", "ipv6", "ipv6_src=fd00::1 ipv6_dst=fd00::5 icmp_type=128", "IPv6 ICMPv6 ICMPv6Echo"},
		{"bare", "icmp", "ipv6_dst=fe80::ff:fe00:3 ip_proto=58", "IPv6 ICMPv6 ICMPv6Echo"},
		{"b", "TCP,dst_port=010", "ip_proto=6 dst_port=10 tcp_flags=0x2", "IPv4 TCP"},
		{"b", "tcp_flags=0x10 vlan_id=7", "ip_proto=6 tcp_flags=0x10 vlan_id=0x1007", "Dot1Q IPv4 TCP"},
		{"", "udp ipv4_dst=10.0.0.2", "eth_dst=02:00:00:00:00:02 ip_proto=17", "IPv4 UDP"},
		{"", "sctp eth_dst=02:00:00:00:00:02", "ipv4_dst=10.0.0.2 ip_proto=132", "IPv4 SCTP"},
		{"b", "ipv4_dst=192.0.2.9", "eth_dst=02:00:00:00:00:02 ipv4_dst=192.0.2.9", "IPv4 ICMPv4"},
		{"", "", "eth_dst=ff:ff:ff:ff:ff:ff ipv4_dst=255.255.255.255", "IPv4 ICMPv4"},
		{"", "udp ipv4_dst=239.129.2.3", "eth_dst=01:00:5e:01:02:03", "IPv4 UDP"},
		{"b", "arp", "eth_dst=ff:ff:ff:ff:ff:ff arp_op=1 arp_sender_ip=10.0.0.1 arp_target_ip=10.0.0.2", "ARP Payload"},
		{"b", "arp_op=2", "eth_dst=02:00:00:00:00:02 arp_target_mac=02:00:00:00:00:02", "ARP Payload"},
		{"b", "nd", "eth_dst=33:33:ff:00:00:02 ip_ttl=255 ipv6_dst=ff02::1:ff00:2 nd_target=fd00::2", "IPv6 ICMPv6 ICMPv6NeighborSolicitation"},
		{"b", "nd icmp_type=136", "nd_target=fd00::1 nd_target_mac=02:00:00:00:00:01", "IPv6 ICMPv6 ICMPv6NeighborAdvertisement"},
		{"b", "ipv6 udp ip_frag=3", "ip_frag=3", "IPv6 IPv6Fragment Fragment"},
	} {
		frame, err := fromA(c.to, c.words)
		if err != nil {
			t.Errorf("%q: %v", c.words, err)
			continue
		}
		for field := range strings.FieldsSeq(c.fields) {
			if got := describe(frame, nil); !strings.Contains(" "+got+" ", " "+field+" ") {
				t.Errorf("%q: got %s, want %s", c.words, got, field)
			}
		}
		// A second parser must agree that the frame is well formed.
		var names []string
		for _, l := range gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default).Layers()[1:] {
			names = append(names, l.LayerType().String())
		}
		if got := strings.Join(names, " "); got != c.layers {
			t.Errorf("%q: got the layers %s, want %s", c.words, got, c.layers)
		}
	}
}

// A field that is added to package flow fails here until a trace can set it.
func TestEveryFieldCanBeGivenOrSaysWhyNot(t *testing.T) {
	for _, f := range flow.Fields() {
		value := flow.Uint(1)
		if f == flow.EthType || f == flow.VLANID {
			value = flow.Uint(0x1234)
		}
		word := flow.Match{}.Equal(f, value).String()
		protocol := ""
		if f == flow.SrcPort || f == flow.DstPort {
			protocol = " udp"
		}
		frame, err := fromA("b", word+protocol)
		if why := notInFrames[f]; why != "" {
			if err == nil || !strings.Contains(err.Error(), why) {
				t.Errorf("%s: got %v, want a refusal", word, err)
			}
		} else if err != nil || !strings.Contains(describe(frame, nil), word) {
			t.Errorf("%s: got %s, %v", word, describe(frame, nil), err)
		}
	}
}

func TestBadDescriptions(t *testing.T) {
	for _, c := range []struct{ to, words, want string }{
		{"b", "tpc", `unknown word "tpc": did you mean "tcp"?`},
		{"b", "banana", "use arp, icmp, ipv4"},
		{"b", "dstport=1", `did you mean "dst_port"?`},
		{"b", "colour=1", "the fields are eth_dst"},
		{"b", "ip_ttl", "needs a value"},
		{"b", "ip_ttl=256", "from 0 to 255"},
		{"b", "ipv4_dst=10.0.0.0/24", "one IPv4 address"},
		{"b", "eth_src=2", "is a MAC"},
		{"b", "tcp udp", `"udp" contradicts "tcp"`},
		{"b", "tcp icmp", `"icmp" contradicts "tcp"`},
		{"b", "ipv6 ipv4_src=10.0.0.1", `contradicts "ipv6"`},
		{"b", "dst_port=80", "add tcp, udp or sctp"},
		{"b", "arp tcp", `"tcp" does not fit`},
		{"b", "arp icmp", `"icmp" does not fit`},
		{"b", "udp ip_frag=3 dst_port=53", `"dst_port=53" does not fit`},
		{"b", "nd ip_frag=1", "malformed-nd"},
		{"bare", "ipv4", `endpoint "bare" has no IPv4 address: give ipv4_dst=ADDRESS`},
		{"", "arp", "give --to ENDPOINT or arp_target_ip=ADDRESS"},
		{"", "ipv4_dst=10.0.0.99", "no endpoint has the address 10.0.0.99"},
		{"b", strings.Repeat("tcp ", 65), "the limit is 64"},
	} {
		if _, err := fromA(c.to, c.words); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.40q: got %v, want %q", c.words, err, c.want)
		}
	}
}

func FuzzDescription(f *testing.F) {
	for _, seed := range []string{"tcp dst_port=1", "nd icmp_type=137 vlan_pcp=3", "eth_type=0x8847 mpls_tc=1", "\x1b=\x1b", "ip_ttl=\a"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, words string) {
		frame, err := fromA("", words)
		if err != nil && strings.ContainsFunc(err.Error(), unicode.IsControl) || err == nil && len(frame) < minFrame {
			t.Errorf("got %d bytes and %q", len(frame), err)
		}
	})
}
