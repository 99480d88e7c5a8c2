// Package portsec builds the layers that hold an endpoint to its own addresses.
//
// There are two. The first checks who a frame says it is from, and the second
// what its neighbour discovery claims. In one table, an advertisement would need
// a rule for each pair of source and target.
//
// A host caches a verdict under the fields that its lookups consulted, and
// cannot offload a flow that consulted ARP or ND fields. So ordinary traffic
// meets the highest priority and looks no further, and each rule on those
// fields pins every protocol on the way to them.
package portsec

import (
	"net/netip"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
)

// The names of the two layers.
const (
	SourceLayer = "port-security"
	NDLayer     = "port-security-nd"
)

const (
	priorityOwn       = 400 // from, or about, the endpoint's own addresses
	priorityNoAddress = 300 // what a guest sends before it has an address
	priorityChecked   = 200 // the rest of each protocol that is checked
	priorityOther     = 100
)

// Listener reports (RFC 2710, RFC 3810) may come from "::" (RFC 3590, section 4).
const mldReport, mldDone, mldReportV2 = 131, 132, 143

var (
	ipv4   = flow.Match{}.Is(flow.EthType, flow.EthIPv4)
	ipv6   = flow.Match{}.Is(flow.EthType, flow.EthIPv6)
	arp    = flow.Match{}.Is(flow.EthType, flow.EthARP)
	icmpv6 = ipv6.Is(flow.IPProto, flow.ProtoICMPv6)

	dhcpRequest = ipv4.Is(flow.IPv4Src, 0).Is(flow.IPProto, flow.ProtoUDP).Is(flow.SrcPort, 68).Is(flow.DstPort, 67)
	unspecified = icmpv6.Is(flow.IPv6Src, 0).IPDst(netip.MustParsePrefix("ff00::/8"))

	drop = []flow.Action{flow.Drop(flow.DropPortSecurity)}
)

// lastSourceRules and lastNDRules end the two layers, alike for every endpoint.
var (
	lastSourceRules = slices.Concat(
		refuse("not the endpoint's address", flow.Match{}, flow.EthType, flow.EthIPv4, flow.EthIPv6, flow.EthARP),
		refuse("could hide an IP packet", flow.Match{}, flow.EthType,
			flow.EthVLAN, flow.EthQinQ, 0x9100, // a second tag
			flow.EthLLC, 0x8870, // LLC and SNAP, also in a jumbo frame
			0x8847, 0x8848), // MPLS
		[]flow.Rule{{Actions: drop, Origin: "not the endpoint's MAC"}})

	lastNDRules = slices.Concat(
		refuse("the endpoint is not a router", icmpv6, flow.ICMPType, flow.NDRouterAdvert, flow.NDRedirect),
		refuse("not the endpoint's target or MAC", icmpv6, flow.ICMPType,
			flow.NDRouterSolicit, flow.NDNeighbourSolicit, flow.NDNeighbourAdvert),
		[]flow.Rule{{Origin: "not neighbour discovery"}})
)

func refuse(why string, base flow.Match, field flow.Field, values ...uint64) (rules []flow.Rule) {
	for _, v := range values {
		rules = append(rules, flow.Rule{Priority: priorityChecked, Match: base.Is(field, v), Actions: drop, Origin: why})
	}
	return rules
}

// Layers returns port security for an endpoint. Besides ips, the endpoint may
// use the link-local address that derives from its MAC, and any in allowed.
func Layers(mac flow.MAC, ips []netip.Addr, allowed ...netip.Prefix) []flow.Layer {
	var sources []source
	add := func(kind string, p netip.Prefix) {
		if !slices.ContainsFunc(sources, func(s source) bool { return s.Prefix == p }) {
			sources = append(sources, source{p, kind})
		}
	}
	for _, ip := range append(slices.Clip(ips), mac.LinkLocal()) {
		add("own", netip.PrefixFrom(ip, ip.BitLen()))
	}
	for _, p := range allowed {
		add("allowed", p.Masked())
	}
	return []flow.Layer{
		{Name: SourceLayer, Out: sourceRules(mac, sources)},
		{Name: NDLayer, Out: ndRules(mac, sources)},
	}
}

// A source is some addresses that the endpoint may use.
type source struct {
	netip.Prefix
	kind string // "own" or "allowed", for origins
}

// in requires a field to hold one of the addresses.
func (s source) in(m flow.Match, f flow.Field) flow.Match {
	const ones = ^uint64(0)
	free := s.Addr().BitLen() - s.Bits()
	return m.Masked(f, flow.IP(s.Addr()), flow.Value{Hi: ones << max(free-64, 0), Lo: ones << free})
}

func sourceRules(mac flow.MAC, sources []source) []flow.Rule {
	rules := make([]flow.Rule, 0, 3*len(sources)+7+len(lastSourceRules))
	allow := func(priority uint16, why string, m flow.Match) {
		rules = append(rules, flow.Rule{Priority: priority, Match: m.Equal(flow.EthSrc, mac.Value()), Origin: why})
	}
	ownARP := arp.Equal(flow.ARPSenderMAC, mac.Value())
	request, reply := ownARP.Is(flow.ARPOp, flow.ARPRequest), ownARP.Is(flow.ARPOp, flow.ARPReply)
	for _, s := range sources {
		if s.Addr().Is4() {
			allow(priorityOwn, s.kind+" address", s.in(ipv4, flow.IPv4Src))
			allow(priorityOwn, s.kind+" ARP", s.in(request, flow.ARPSenderIP))
			allow(priorityOwn, s.kind+" ARP", s.in(reply, flow.ARPSenderIP))
		} else {
			allow(priorityOwn, s.kind+" address", s.in(ipv6, flow.IPv6Src))
		}
	}
	allow(priorityNoAddress, "ARP probe", request.Is(flow.ARPSenderIP, 0))
	allow(priorityNoAddress, "DHCP", dhcpRequest)
	allow(priorityNoAddress, "duplicate address detection", unspecified.Is(flow.ICMPType, flow.NDNeighbourSolicit))
	for _, kind := range []uint64{mldReport, mldDone, mldReportV2} {
		allow(priorityNoAddress, "MLD", unspecified.Is(flow.ICMPType, kind))
	}
	allow(priorityOther, "own MAC", flow.Match{})
	return append(rules, lastSourceRules...)
}

// ndRules lets a solicitation carry a source option and an advertisement a
// target option (RFC 4861, section 4), with the endpoint's MAC.
func ndRules(mac flow.MAC, sources []source) []flow.Rule {
	rules := make([]flow.Rule, 0, 2*len(sources)+4+len(lastNDRules))
	allow := func(why string, m flow.Match, option flow.Field) {
		rules = append(rules,
			flow.Rule{Priority: priorityOwn, Match: m, Origin: why},
			flow.Rule{Priority: priorityOwn, Match: m.Equal(option, mac.Value()), Origin: why})
	}
	bare := icmpv6.Is(flow.NDSourceMAC, 0).Is(flow.NDTargetMAC, 0)
	allow("own solicitation", bare.Is(flow.ICMPType, flow.NDRouterSolicit), flow.NDSourceMAC)
	allow("own solicitation", bare.Is(flow.ICMPType, flow.NDNeighbourSolicit), flow.NDSourceMAC)
	advert := bare.Is(flow.ICMPType, flow.NDNeighbourAdvert)
	for _, s := range sources {
		if s.Addr().Is6() {
			allow(s.kind+" advertisement", s.in(advert, flow.NDTarget), flow.NDTargetMAC)
		}
	}
	return append(rules, lastNDRules...)
}
