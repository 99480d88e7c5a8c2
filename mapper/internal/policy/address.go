package policy

import (
	"crypto/sha256"
	"net/netip"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/schema"
)

// This file has the pieces of rules about one address.

var broadcastMAC = flow.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

// virtualMAC returns what guests are told of an address that no one port has. It is unicast
// and locally administered, and starts otherwise than the MACs that are allocated.
func virtualMAC(a netip.Addr) flow.MAC {
	sum := sha256.Sum256(a.AsSlice())
	sum[0] = 0x0e
	return flow.MAC(sum[:6])
}

// Resolve returns the MAC with which hosts answer for a balancer's address or an outside one.
func Resolve(n *schema.Network, a netip.Addr) (_ flow.MAC, found bool) {
	for i := range n.Endpoints {
		if e := &n.Endpoints[i]; e.Services != nil && slices.ContainsFunc(e.Services.NAT, func(s schema.StaticNAT) bool { return s.Outside == a }) {
			return flow.MAC(e.MAC), true
		}
	}
	return virtualMAC(a), slices.ContainsFunc(n.LoadBalancers, func(l schema.LoadBalancer) bool { return slices.Contains(l.Addresses, a) }) ||
		slices.ContainsFunc(n.SourceNATs, func(s schema.SourceNAT) bool { return slices.Contains(s.Addresses, a) })
}

// answer returns the rule that says where an address is. A tagged request asks within a VLAN of
// the guests' own, so it is left to them.
func answer(a netip.Addr, mac flow.MAC, origin string) flow.LayerRule {
	m := flow.Match{}.Is(flow.VLANID, 0)
	if a.Is4() {
		m = m.Is(flow.EthType, flow.EthARP).Is(flow.ARPOp, flow.ARPRequest).Equal(flow.ARPTargetIP, flow.IP(a))
	} else {
		m = m.Is(flow.EthType, flow.EthIPv6).Is(flow.IPProto, flow.ProtoICMPv6).Is(flow.ICMPType, flow.NDNeighbourSolicit).Equal(flow.NDTarget, flow.IP(a))
	}
	return flow.LayerRule{Match: m, Effect: does(flow.Answer(mac)), Origin: origin}
}

// spare returns rules that keep packets from the rest of their layer.
func spare(origin string, matches ...flow.Match) (rules []flow.LayerRule) {
	for _, m := range matches {
		rules = append(rules, flow.LayerRule{Match: m, Final: true, Origin: origin})
	}
	return rules
}

func single(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }

func from(a netip.Addr) flow.Match { return flow.Match{}.IPSrc(single(a)) }
func to(a netip.Addr) flow.Match   { return flow.Match{}.IPDst(single(a)) }

func toPorts(a netip.Addr, protocol schema.Protocol, first, last uint16) flow.Match {
	return to(a).Is(flow.IPProto, uint64(protocol)).Range(flow.DstPort, first, last)
}

func does(actions ...flow.Action) flow.Effect { return flow.Effect{Actions: actions} }

func setSource(a netip.Addr) flow.Action {
	if a.Is4() {
		return flow.Set(flow.IPv4Src, flow.IP(a))
	}
	return flow.Set(flow.IPv6Src, flow.IP(a))
}

func setDestination(a netip.Addr) flow.Action {
	if a.Is4() {
		return flow.Set(flow.IPv4Dst, flow.IP(a))
	}
	return flow.Set(flow.IPv6Dst, flow.IP(a))
}

func sendTo(mac flow.MAC) flow.Action { return flow.Set(flow.EthDst, mac.Value()) }
