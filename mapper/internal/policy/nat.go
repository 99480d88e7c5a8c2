package policy

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/internal/firewall"
	"github.com/weftnet/weft/schema"
)

const echoRequest, echoRequestV6 = 8, 128

// untranslated comes first in both kinds of NAT. These packets never leave their link.
var untranslated = func() *hostproto.RuleGroup {
	group := flow.MAC{1}.Value()
	local := []flow.Match{flow.Match{}.Masked(flow.EthDst, group, group)}
	for _, prefix := range []string{"169.254.0.0/16", "224.0.0.0/4", "255.255.255.255/32", "fe80::/10", "ff00::/8"} {
		local = append(local, flow.Match{}.IPDst(netip.MustParsePrefix(prefix)))
	}
	neighbourly := spare("nat: ARP and neighbour discovery are left alone", firewall.Neighbourly()...)
	return hostproto.EncodeRuleGroup(flow.RuleGroup{
		Name: "not translated", In: neighbourly, Out: slices.Concat(neighbourly, spare("nat: link-local, multicast and broadcast are left alone", local...)),
	})
}()

// shownAs returns the address that the network sees in place of one of a port's.
func (c *compiler) shownAs(e *schema.Endpoint, own netip.Addr) netip.Addr {
	if e.Services != nil && !c.openFlow[e.HostID] {
		if i := findInside(e.Services.NAT, own); i >= 0 {
			return e.Services.NAT[i].Outside
		}
	}
	return own
}

func findInside(nats []schema.StaticNAT, own netip.Addr) int {
	return slices.IndexFunc(nats, func(s schema.StaticNAT) bool { return s.Inside == own })
}

func natOrigin(s schema.StaticNAT) string { return fmt.Sprintf("nat %v as %v", s.Inside, s.Outside) }

func (b *builder) addNAT(nats []schema.StaticNAT) {
	if len(nats) == 0 {
		return
	}
	g := flow.RuleGroup{Name: NATLayer}
	for _, s := range nats {
		g.Out = append(g.Out, flow.LayerRule{Match: from(s.Inside), Effect: does(setSource(s.Outside)), Origin: natOrigin(s)})
		g.In = append(g.In, flow.LayerRule{Match: to(s.Outside), Effect: does(setDestination(s.Inside)), Origin: natOrigin(s)})
		// The answer would come from the other address, and the sender would wait for it in vain.
		g.In = append(g.In, flow.LayerRule{Match: to(s.Inside), Effect: does(flow.Drop(flow.DropLayer)), Origin: natOrigin(s) + ": only the outside address can be reached"})
	}
	b.addGroups(NATLayer, b.use(untranslated), g)
}

func sourceNATOrigin(name string) string { return firewall.Text("source nat " + name) }

func (b *builder) addSourceNAT(s *schema.PortServices) {
	if b.sourceNAT == nil {
		return
	}
	g, origin, peers := flow.RuleGroup{Name: SourceNATLayer}, sourceNATOrigin(b.sourceNAT.Name), b.sourceNAT.To
	blocks := joined(s.NATPorts)
	for _, own := range b.ips {
		outside := first(b.sourceNAT.Addresses, own)
		if !outside.IsValid() || own.IsLinkLocalUnicast() || findInside(s.NAT, own) >= 0 {
			continue
		}
		self := []schema.Peer{{Prefix: single(own)}}
		out, in := schema.FirewallRule{Protocol: schema.AnyProtocol, From: self, To: peers}, schema.FirewallRule{From: peers, To: self}
		refuse := flow.LayerRule{Effect: does(flow.Drop(flow.DropLayer)), Origin: origin + ": only TCP, UDP and pings can be translated"}
		rest := b.sets.Expand(nil, refuse, &out)
		for _, r := range rest { // a later fragment has no ports to give, so only its connection can translate it
			r.Match, r.Origin = r.Match.Masked(flow.IPFrag, flow.Uint(flow.FragLater), flow.Uint(flow.FragLater)), origin+": a fragment of no connection"
			g.Out = append(g.Out, r)
		}
		translate := flow.LayerRule{Effect: does(setSource(outside)), SourcePorts: blocks, Stateful: true, Origin: fmt.Sprintf("%s: %v as %v", origin, own, outside)}
		g.Out = append(b.opening(g.Out, translate, out, own), rest...)
		// Were these not tracked, the guest's replies in them would be taken for connections to translate.
		g.In = b.opening(g.In, flow.LayerRule{Stateful: true, Origin: origin + ": a connection to the port's own address is not translated"}, in, own)
	}
	for _, a := range b.sourceNAT.Addresses {
		g.In = append(g.In, flow.LayerRule{Match: to(a), Effect: does(flow.Drop(flow.DropNoConnection)), Origin: origin + ": not a reply"})
	}
	b.add(flow.Layer{Name: SourceNATLayer, Selective: true, Groups: []flow.RuleGroup{b.use(untranslated), g}})
}

// opening adds a copy of base for each kind of packet between a rule's peers that can open a connection with ports.
func (b *builder) opening(all []flow.LayerRule, base flow.LayerRule, r schema.FirewallRule, family netip.Addr) []flow.LayerRule {
	for _, r.Protocol = range []schema.Protocol{schema.TCP, schema.UDP} {
		all = b.sets.Expand(all, base, &r)
	}
	echo := uint64(echoRequestV6)
	if r.Protocol = schema.ICMP; family.Is4() {
		echo = echoRequest
	}
	for _, ping := range b.sets.Expand(nil, base, &r) {
		ping.Match = ping.Match.Is(flow.ICMPType, echo)
		all = append(all, ping)
	}
	return all
}

// joined returns some blocks, with neighbours as one. It is never nil.
func joined(blocks []schema.PortRange) []flow.PortRange {
	all := []flow.PortRange{}
	for _, b := range blocks {
		if last := len(all) - 1; last >= 0 && int(all[last].Last)+1 == int(b.First) {
			all[last].Last = b.Last
		} else {
			all = append(all, flow.PortRange(b))
		}
	}
	return all
}
