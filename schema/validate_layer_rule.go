package schema

import (
	"fmt"
	"maps"
	"math/bits"
	"net/netip"
	"slices"
)

// A layerRuleCheck checks the rules of one layer.
type layerRuleCheck struct {
	*layerCheck
	own            map[PortRef]bool
	meters, tables map[string]bool
	choices        int
}

func (c *layerRuleCheck) rule(r reporter, rule *LayerRule, index int, direction string) {
	report := r.ofRule(index, direction)
	combinations := c.v.rule(&rule.FirewallRule, report)
	if c.v.policy.spend(combinations) {
		report("", "the rules so far have more than the %d combinations of from, to, port and src_port that a layer may have: "+
			"put addresses into a set, or into a table", MaxCombinations)
	}
	checkMatch(rule, report)
	checkRuleParts(rule, direction == "in", report)
	checkEffect(&rule.Effect, r.source, report)
	checkMSS("mss", rule.MSS, report)
	if rule.Meter != "" && !c.meters[rule.Meter] {
		report("meter", "unknown meter %.64q: %s", rule.Meter, c.v.hint(rule.Meter, `add it under the layer's "meters"`, maps.Keys(c.meters)))
	}
	if rule.Lookup != "" && !c.tables[rule.Lookup] {
		report(rule.lookupKey(), "unknown table %.64q: %s", rule.Lookup, c.v.hint(rule.Lookup, `add it under the layer's "tables"`, maps.Keys(c.tables)))
	}
	if rule.Mirror != nil {
		if err := c.mirrorTarget(*rule.Mirror); err != nil {
			report("mirror", "mirror: %v", err)
		}
	}
	if len(rule.Pick) > MaxChoices {
		report("pick", "%d choices are more than the %d that a rule may have", len(rule.Pick), MaxChoices)
		return
	}
	before := c.choices
	if c.choices += len(rule.Pick) * combinations; before <= MaxLayerChoices && c.choices > MaxLayerChoices {
		report("pick", "the rules so far have more than the %d choices that a layer may have, counting each for every combination of from, to, port and src_port", MaxLayerChoices)
	}
	for i := range rule.Pick {
		choice := &rule.Pick[i]
		at := r.at(choice.Source)
		report := func(key, format string, args ...any) {
			at.ofRule(index, direction)(key, "choice %d: %s", i+1, fmt.Sprintf(format, args...))
		}
		checkWeight("weight", choice.Weight, report)
		checkEffect(&choice.Effect, at.source, report)
	}
}

func (c *layerRuleCheck) mirrorTarget(ref PortRef) error {
	to, err := c.find(ref)
	switch other := c.mirrored[ref.numbered()]; {
	case err != nil:
		return err
	case c.own[ref.numbered()]:
		return fmt.Errorf(`%q has this layer itself, and copies must not be copied again: take it out of "endpoints"`, ref)
	case other != nil:
		return fmt.Errorf("%q is mirrored by layer %.64q, and copies must not be copied again: name another port", ref, other.Name)
	case to.endpoint == nil:
		return nil
	case to.Services.Mirror != nil:
		return fmt.Errorf("%q has a mirror itself, and copies must not be copied again: remove one of the two", to)
	}
	return c.ports.checkDistributed(to)
}

func (r *LayerRule) lookupKey() string {
	if r.BySource {
		return "lookup_source"
	}
	return "lookup"
}

// checkRuleParts reports those that do not go together, or with the rule's verdict or direction.
func checkRuleParts(r *LayerRule, inbound bool, report reportFunc) {
	for _, part := range [...]struct {
		key           string
		has, rewrites bool
	}{
		{"set", len(r.Set) > 0, true}, {"encap", r.Encap != nil, true}, {"pick", len(r.Pick) > 0, true}, {r.lookupKey(), r.Lookup != "", true},
		{"mss", r.MSS != 0, true}, {"hairpin", r.Hairpin, true}, {"decap", r.Decap != nil, false}, {"stateful", r.Stateful, false},
	} {
		switch {
		case !part.has:
		case r.Verdict == Deny || r.Verdict == Reject:
			report(part.key, `%q needs "allow": a rule with %q can only meter and mirror`, part.key, r.Verdict)
		case r.Decap != nil && part.rewrites:
			report(part.key, `a rule with "decap" cannot have %q too: put that into a layer nearer the guest`, part.key)
		}
	}
	if len(r.Pick) > 0 && r.Lookup != "" {
		report(r.lookupKey(), `a rule cannot have both "pick" and %q: put one into another layer`, r.lookupKey())
	}
	const entered = `a tunnel is entered on the way out: move the rule to "out"`
	if inbound && r.Encap != nil && r.Decap == nil {
		report("encap", entered)
	} else if inbound && slices.ContainsFunc(r.Pick, func(c Choice) bool { return c.Encap != nil }) {
		report("pick", entered)
	}
	switch {
	case r.Decap == nil:
	case !inbound:
		report("decap", `a tunnel is left on the way in: move the rule to "in"`)
	case r.Decap.VNI > MaxVNI:
		report("decap", "decap: VNI %d is above the highest, %d", r.Decap.VNI, MaxVNI)
	case r.Protocol != 0 && r.Protocol != UDP && r.Protocol != AnyProtocol:
		report("decap", `"decap" takes VXLAN, which is udp and not %s: write {allow: udp}`, r.Protocol)
	}
}

func checkEffect(e *Effect, source Source, report reportFunc) {
	checkHeaders("set", e.Set, report)
	t := e.Encap
	if t == nil {
		return
	}
	for i, ip := range [2]netip.Addr{t.Src, t.Dst} {
		if key := [2]string{"src", "dst"}[i]; !ip.IsValid() && !source.has("encap."+key) {
			report("encap", "encap: %q is missing", key)
		} else if ip.IsValid() && (!isPacketAddress(ip) || ip.IsUnspecified()) {
			report("encap."+key, "encap: %.64q cannot be a tunnel's end: give an address without a zone, and IPv4 as IPv4", ip)
		}
	}
	if t.Src.IsValid() && t.Dst.IsValid() && t.Src.Is4() != t.Dst.Is4() {
		report("encap.dst", `encap: "src" is %s and "dst" is %s: give both the same family`, familyOf(t.Src), familyOf(t.Dst))
	}
	if t.VNI > MaxVNI {
		report("encap.vni", "encap: VNI %d is above the highest, %d", t.VNI, MaxVNI)
	}
}

// checkHeaders checks the fields of "match" or "set", and says whether all are sound.
func checkHeaders(key string, headers []Header, report reportFunc) bool {
	for i, h := range headers {
		switch f, known := headerFields[h.Name]; {
		case !known:
			report(key, "%s: %v", key, unknownHeader(h.Name))
		case slices.ContainsFunc(headers[:i], func(o Header) bool { return o.Name == h.Name }):
			report(key, "%s: %s is there twice: give it once", key, h.Name)
		case f.bits < 128 && (h.Hi != 0 || bits.Len64(h.Lo) > f.bits):
			report(key, "%s: the value does not fit the %d bits of %s", key, f.bits, h.Name)
		case h.Name == "vlan_id" && h.Lo != 0 && h.Lo < vlanPresent:
			report(key, "%s: %s lacks the bit that marks a tag: write %#x", key, h, h.Lo|vlanPresent)
		case key == "set" && f.matchOnly:
			report(key, `set: %s can only be matched: remove it, or move it to "match"`, h.Name)
		default:
			continue
		}
		return false
	}
	return true
}

// Frames are told apart by their eth_type. The two lowest bits are the IP families.
type frames uint8

const (
	arpFrames frames = frames(bothFamilies+1) << iota
	mplsFrames
	pbbFrames
	otherFrames
	ipFrames  = frames(bothFamilies)
	allFrames = otherFrames<<1 - 1
)

var framesByType = map[uint64]frames{
	ethIPv4: frames(onlyIPv4), ethIPv6: frames(onlyIPv6), ethARP: arpFrames, ethMPLS: mplsFrames, ethMPLSMulticast: mplsFrames, ethPBB: pbbFrames,
}

// frames returns those that can have the field, with that value.
func (h Header) frames() frames {
	switch needs := headerFields[h.Name].needs; {
	case h.Name == "eth_type" && framesByType[h.Lo] == 0:
		return otherFrames
	case h.Name == "eth_type":
		return framesByType[h.Lo]
	case needs == inARP:
		return arpFrames
	case needs == inMPLS:
		return mplsFrames
	case needs == inPBB:
		return pbbFrames
	case needs == inIPv4:
		return frames(onlyIPv4)
	case needs == inIPv6 || needs == inND:
		return frames(onlyIPv6)
	case needs >= inIP:
		return ipFrames
	}
	return allFrames
}

// checkMatch reports a field that the rule's packets need not have, or that contradicts the rest of the rule.
func checkMatch(r *LayerRule, report reportFunc) {
	if len(r.Headers) == 0 || !checkHeaders("match", r.Headers, report) || r.Protocol == 0 {
		return
	}
	type condition struct {
		text   string
		frames frames
	}
	var earlier []condition
	add := func(has bool, text string, f families) {
		if has {
			earlier = append(earlier, condition{text, frames(f)})
		}
	}
	add(r.Protocol == icmpv4, "protocol 1", onlyIPv4)
	add(r.Protocol == icmpv6, "protocol icmpv6", onlyIPv6)
	add(r.Protocol != AnyProtocol, "protocol "+r.Protocol.String(), bothFamilies)
	add(len(r.From) > 0, `"from"`, familiesOf(r.From))
	add(len(r.To) > 0, `"to"`, familiesOf(r.To))
	add(r.Decap != nil, `"decap"`, bothFamilies)
	for _, h := range r.Headers {
		if i := slices.IndexFunc(earlier, func(c condition) bool { return c.frames&h.frames() == 0 }); i >= 0 {
			report("match", "match: no packet fits both %s and %s: make a rule for each", h, earlier[i].text)
			return
		}
		if lack := r.lacksFor(h); lack != "" {
			report("match", "match: %s %s", h.Name, lack)
			return
		}
		earlier = append(earlier, condition{h.String(), h.frames()})
	}
}

// lacksFor says what keeps the rule from matching on a field, in words that follow the field's name.
func (r *LayerRule) lacksFor(h Header) string {
	repeats := func(key string) string { return fmt.Sprintf("says again what %q does: keep one of the two", key) }
	protocol := func(names, example string) string {
		return fmt.Sprintf("needs %s, not %s: write {%s: %s}", names, r.Protocol, r.Verdict, example)
	}
	isPrefix := func(p Peer) bool { return p.Name == "" }
	isND := func(h Header) bool { return h.Name == "icmp_type" && h.Lo >= 133 && h.Lo <= 137 } // RFC 4861, section 4
	switch needs := headerFields[h.Name].needs; {
	case needs == inVLAN && slices.Contains(r.Headers, Header{Name: "vlan_id"}):
		return "needs a tag, and vlan_id 0 means none: remove one of the two"
	case needs == inPorts && !r.Protocol.hasPorts():
		return protocol("tcp, udp or sctp", "tcp")
	case needs == inTCP && r.Protocol != TCP:
		return protocol("tcp", "tcp")
	case needs == inICMP && r.Protocol != ICMP && r.Protocol != icmpv4 && r.Protocol != icmpv6:
		return protocol("icmp", "icmp")
	case needs == inND && !slices.ContainsFunc(r.Headers, isND):
		return "needs neighbour discovery: write {allow: icmpv6}, and match an icmp_type from 133 to 137 too"
	case h.Name == "ip_proto" && r.Protocol != AnyProtocol:
		return repeats(string(r.Verdict))
	case h.Name == "src_port" && len(r.SrcPorts) > 0:
		return repeats("src_port")
	case h.Name == "dst_port" && len(r.Ports) > 0:
		return repeats("port")
	case (h.Name == "ipv4_src" || h.Name == "ipv6_src") && slices.ContainsFunc(r.From, isPrefix):
		return repeats("from")
	case (h.Name == "ipv4_dst" || h.Name == "ipv6_dst") && slices.ContainsFunc(r.To, isPrefix):
		return repeats("to")
	}
	return ""
}
