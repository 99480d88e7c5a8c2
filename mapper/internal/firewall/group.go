package firewall

import (
	"hash/fnv"
	"slices"
	"strings"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/schema"
)

// The names of groups. The others start with their owner's kind, so no two kinds clash.
const (
	alwaysGroup  = "always"
	ownGroup     = "own rules"
	defaultGroup = "default"
)

// restText describes the rule that closes a listed direction.
const restText = "deny the rest"

// maxOrigin keeps a rule with long lists from repeating them in all that it expands to.
const maxOrigin = 200

var drop = []flow.Action{flow.Drop(flow.DropFirewall)}

// An owner is a switch, a security group or a port, with its rules.
type owner struct {
	group    string
	isSwitch bool
	schema.Firewall
}

func switchOwner(s *schema.Switch) *owner {
	return &owner{group: Text("switch " + s.Name), isSwitch: true, Firewall: *s.Firewall}
}

func securityGroupOwner(g *schema.SecurityGroup) *owner {
	return &owner{group: Text("security group " + g.Name), Firewall: g.Firewall}
}

// Text makes a string fit for protobuf.
func Text(s string) string { return strings.ToValidUTF8(s, "\ufffd") }

// A group is an owner's rules, compiled.
type group struct {
	from schema.Firewall
	msg  *hostproto.RuleGroup
	sets PeerSets
}

func (o *owner) compile() *group {
	g := &group{from: o.Firewall}
	compile := func(rules []schema.FirewallRule) (all []flow.LayerRule) {
		for i := range rules {
			r := &rules[i]
			words := r.String()
			base := flow.LayerRule{
				Final: !o.isSwitch || r.Verdict != schema.Allow, Reject: r.Verdict == schema.Reject, Log: r.Log,
				Cookie: Cookie(words), Origin: Origin(o.group, words),
			}
			if r.Verdict != schema.Allow {
				base.Actions = drop
			}
			all = g.sets.Expand(all, base, r)
		}
		return all
	}
	rules := flow.RuleGroup{Name: o.group, In: compile(o.In), Out: compile(o.Out)}
	if o.isSwitch {
		listedBy(o.Firewall).close(&rules)
	}
	g.msg = hostproto.EncodeRuleGroup(rules)
	return g
}

// close ends the listed directions of a group with a rule that drops every frame, IP or not.
func (l listed) close(g *flow.RuleGroup) {
	rest := flow.LayerRule{Effect: flow.Effect{Actions: drop}, Final: true, Cookie: Cookie(restText), Origin: Origin(g.Name, restText)}
	if l.in {
		g.In = append(g.In, rest)
	}
	if l.out {
		g.Out = append(g.Out, rest)
	}
}

// Cookie depends on a rule's text and not on its place, so its counter outlives changes to other rules.
func Cookie(words string) uint64 {
	h := fnv.New64a()
	_, _ = h.Write([]byte(words)) // it cannot fail
	return h.Sum64()
}

// Origin tells people why a rule exists.
func Origin(group, words string) string {
	if len(words) > maxOrigin {
		words = words[:maxOrigin] + "..."
	}
	return Text(group + ": " + words)
}

// Expand adds a copy of base for each combination of a rule's choices, and notes the sets that those name.
func (s *PeerSets) Expand(all []flow.LayerRule, base flow.LayerRule, r *schema.FirewallRule) []flow.LayerRule {
	from, to := s.choices(r.From), s.choices(r.To)
	for _, v4 := range [...]bool{true, false} {
		for _, src := range from {
			for _, dst := range to {
				m, possible := matchIP(v4, r.Protocol, src, dst)
				if !possible {
					continue
				}
				base.SrcSet, base.DstSet = src.Name, dst.Name
				for _, srcPorts := range orAllPorts(r.SrcPorts) {
					for _, ports := range orAllPorts(r.Ports) {
						base.Match = m.Range(flow.SrcPort, srcPorts.First, srcPorts.Last).Range(flow.DstPort, ports.First, ports.Last)
						all = append(all, base)
					}
				}
			}
		}
	}
	return all
}

// matchIP fails if a peer is a prefix of the other family.
func matchIP(v4 bool, protocol schema.Protocol, src, dst schema.Peer) (_ flow.Match, possible bool) {
	m, icmp := ipv6, uint64(flow.ProtoICMPv6)
	if v4 {
		m, icmp = ipv4, flow.ProtoICMP
	}
	if src.Prefix.IsValid() && src.Prefix.Addr().Is4() != v4 || dst.Prefix.IsValid() && dst.Prefix.Addr().Is4() != v4 {
		return m, false
	}
	if src.Prefix.IsValid() {
		m = m.IPSrc(src.Prefix)
	}
	if dst.Prefix.IsValid() {
		m = m.IPDst(dst.Prefix)
	}
	switch protocol {
	case schema.AnyProtocol:
		return m, true
	case schema.ICMP:
		return m.Is(flow.IPProto, icmp), true
	}
	return m.Is(flow.IPProto, uint64(protocol)), true
}

var allPorts = []schema.PortRange{{Last: 0xffff}}

func orAllPorts(ranges []schema.PortRange) []schema.PortRange {
	if len(ranges) == 0 {
		return allPorts
	}
	return ranges
}

func sameFirewall(a, b schema.Firewall) bool {
	return listedBy(a) == listedBy(b) &&
		slices.EqualFunc(a.In, b.In, schema.FirewallRule.Equal) && slices.EqualFunc(a.Out, b.Out, schema.FirewallRule.Equal)
}
