package firewall

import (
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
)

const protoIGMP = 2

var (
	ipv4 = flow.Match{}.Is(flow.EthType, flow.EthIPv4)
	ipv6 = flow.Match{}.Is(flow.EthType, flow.EthIPv6)
)

// essentials are what every firewall lets through, since a guest cannot get an address or find
// a neighbour without them. Port security, which is nearer to the guest, still checks them.
var essentials = []struct {
	text    string
	out, in []flow.Match
}{
	{"allow ARP", arp, arp},
	{"allow neighbour discovery", neighbourDiscovery, neighbourDiscovery},
	{"allow MLD", mld, mld},
	{"allow IGMP", igmp, igmp},
	{"allow a DHCP client", udp(ipv4, 68, 67), udp(ipv4, 67, 68)},
	{"allow a DHCPv6 client", udp(ipv6, 546, 547), udp(ipv6, 547, 546)},
}

var (
	arp                = []flow.Match{flow.Match{}.Is(flow.EthType, flow.EthARP)}
	neighbourDiscovery = icmpv6(flow.NDRouterSolicit, flow.NDRouterAdvert, flow.NDNeighbourSolicit, flow.NDNeighbourAdvert, flow.NDRedirect)
	mld                = icmpv6(130, 131, 132, 143) // RFC 2710, RFC 3810
	igmp               = []flow.Match{ipv4.Is(flow.IPProto, protoIGMP)}
)

// Neighbourly returns the matches for ARP and neighbour discovery.
func Neighbourly() []flow.Match { return slices.Concat(arp, neighbourDiscovery) }

func icmpv6(types ...uint64) (all []flow.Match) {
	for _, t := range types {
		all = append(all, ipv6.Is(flow.IPProto, flow.ProtoICMPv6).Is(flow.ICMPType, t))
	}
	return all
}

func udp(family flow.Match, src, dst uint64) []flow.Match {
	return []flow.Match{family.Is(flow.IPProto, flow.ProtoUDP).Is(flow.SrcPort, src).Is(flow.DstPort, dst)}
}

var always = compileEssentials()

func compileEssentials() *group {
	g := flow.RuleGroup{Name: alwaysGroup}
	for _, e := range essentials {
		allow := func(rules []flow.LayerRule, matches []flow.Match) []flow.LayerRule {
			for _, m := range matches {
				rules = append(rules, flow.LayerRule{Match: m, Final: true, Cookie: Cookie(e.text), Origin: Origin(alwaysGroup, e.text)})
			}
			return rules
		}
		g.Out, g.In = allow(g.Out, e.out), allow(g.In, e.in)
	}
	return &group{msg: hostproto.EncodeRuleGroup(g)}
}
