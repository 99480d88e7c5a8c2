package schema

import (
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"strings"

	"github.com/weftnet/weft/schema/spelling"
)

// Limits on one network's firewalls.
const (
	MaxFirewallRules    = 65536 // in one list
	MaxRuleItems        = 65536 // in each of a rule's own lists
	MaxSecurityGroups   = 16384
	MaxAddressSets      = 16384
	MaxSetAddresses     = 65536
	MaxAllSetAddresses  = 1 << 20 // in all sets together
	MaxPortGroups       = 64
	MaxAllowedAddresses = 64
	// MaxCombinations bounds from × to × port × src_port, for a rule and summed over a
	// network's rules. A name counts as one, and so does a list that is left out.
	MaxCombinations = 1 << 18

	// MaxConnections bounds a port's limit on connections, which is otherwise DefaultConnections.
	MaxConnections     = 1 << 21
	DefaultConnections = 1 << 19
)

// The kinds of thing that a peer can name.
const (
	groupKind = "security group"
	setKind   = "address set"
)

// maxHints is how many unknown names of a document get a search for the one that was meant.
const maxHints = 20

const hintReach = 2000

// policyCheck is what a validator knows of the current document's firewalls.
type policyCheck struct {
	names        claims[string] // of sets and groups
	namesUnknown bool           // in a layer without its network
	combinations int
	hints        int
	singles      []allowedSingle
}

type allowedSingle struct {
	ip netip.Addr
	claim
}

// item returns the key of a list's item, or of the list if the item has no line of its own.
func (s Source) item(key string, index int) string {
	if len(s.Keys) > 0 {
		if item := fmt.Sprintf("%s[%d]", key, index); s.has(item) {
			return item
		}
	}
	return key
}

// firewalls checks the sets, the groups and the switches' firewalls.
func (v *validator) firewalls(r reporter) {
	d := v.doc
	if v.policy = (policyCheck{}); len(d.AddressSets)+len(d.SecurityGroups) > 0 {
		v.policy.names = claims[string]{}
	}
	r.atMost("address_sets", len(d.AddressSets), MaxAddressSets, "address sets", "a network")
	r.atMost("security_groups", len(d.SecurityGroups), MaxSecurityGroups, "security groups", "a network")
	addresses := 0
	for _, s := range d.AddressSets {
		r := v.problems.about(d, s.Source, setKind, s.Name)
		v.peerName(r)
		r.atMost("addresses", len(s.Addresses), MaxSetAddresses, "addresses", "a set")
		r.checkPrefixes("addresses", s.Addresses)
		addresses += len(s.Addresses)
	}
	r.atMost("address_sets", addresses, MaxAllSetAddresses, "addresses in sets", "a network")
	for _, g := range d.SecurityGroups {
		v.peerName(v.problems.about(d, g.Source, groupKind, g.Name))
	}
	for _, g := range d.SecurityGroups {
		v.firewall(v.problems.about(d, g.Source, groupKind, g.Name), g.Firewall)
	}
	for _, s := range d.Switches {
		v.firewall(v.problems.about(d, s.Source, "switch", s.Name), s.Firewall)
	}
}

// atMost says whether count is within its limit.
func (r reporter) atMost(key string, count, limit int, things, owner string) bool {
	if count > limit {
		r.add(key, "%d %s are more than the %d that %s may have", count, things, limit, owner)
	}
	return count <= limit
}

func (r reporter) checkPrefixes(key string, prefixes []netip.Prefix) {
	for i, p := range prefixes {
		if err := checkPrefix(p); err != nil {
			r.add(r.source.item(key, i), "%s: %s %v", key, p, err)
		}
	}
}

// peerName claims the name of the set or the group that r is about.
func (v *validator) peerName(r reporter) {
	if r.checkName("name", r.name); r.name == "" {
		return
	}
	if readsAsAddress(r.name) && checkName(r.name, maxNameLength) == nil {
		r.add("name", "a rule would read that name as an address: put a letter in it")
	}
	if first, taken := v.policy.names.take(r.name, claim{by: r, key: "name"}); taken {
		r.add("name", "duplicate name: it is already used by %s, and a rule's name must mean one set or group", first)
	}
}

func (v *validator) firewall(r reporter, f Firewall) {
	for i, rules := range f.lists() {
		if len(rules) > MaxFirewallRules {
			r.forRule(&rules[MaxFirewallRules]).add("", "%d rules for %q are more than the %d that a list may have", len(rules), directions[i], MaxFirewallRules)
			continue
		}
		for j := range rules {
			report := r.forRule(&rules[j]).ofRule(j, directions[i])
			if v.policy.spend(v.rule(&rules[j], report)) {
				report("", "the rules so far have more than the %d combinations of from, to, port and src_port that a network may have: "+
					"put addresses into a set, or shared rules into a security group", MaxCombinations)
			}
		}
	}
}

// spend counts a rule's combinations, and says whether it is the first to pass the limit.
func (c *policyCheck) spend(combinations int) bool {
	before := c.combinations
	c.combinations += combinations
	return before <= MaxCombinations && c.combinations > MaxCombinations
}

func (r reporter) forRule(rule *FirewallRule) reporter { return r.at(rule.Source) }

// at returns a reporter for a part of r's object, which may have lines of its own.
func (r reporter) at(part Source) reporter {
	if part.Line != 0 {
		r.source = part
	}
	return r
}

// A reportFunc adds a problem on the line of key.
type reportFunc func(key, format string, args ...any)

func (r reporter) ofRule(index int, direction string) reportFunc {
	return func(key, format string, args ...any) {
		r.add(key, "rule %d of %q: %s", index+1, direction, fmt.Sprintf(format, args...))
	}
}

// rule returns how many combinations the rule has, or zero if they are too many.
func (v *validator) rule(rule *FirewallRule, report reportFunc) int {
	// A file's reader leaves out what it cannot read, and has said why.
	read := rule.Source.Line != 0
	if !slices.Contains(verdicts, rule.Verdict) && (rule.Verdict != "" || !read) {
		report("", "the verdict is %.64q, and not allow, deny or reject", rule.Verdict)
	}
	if rule.Protocol > ICMP || rule.Protocol == 0 && !read {
		report("", "%d is no protocol", rule.Protocol)
	}
	combinations := 1
	count := func(key string, items int) {
		if items > MaxRuleItems {
			report(key, "%d items in %q are more than the %d that a rule may have", items, key, MaxRuleItems)
		}
		combinations = min(combinations*max(items, 1), MaxCombinations+1)
	}
	ports := func(key string, ranges []PortRange) {
		if count(key, len(ranges)); len(ranges) > 0 && rule.Protocol != 0 && !rule.Protocol.hasPorts() {
			report(key, "%q needs tcp, udp or sctp, not %s: write a rule for each protocol that is meant", key, rule.Protocol)
		}
		for i, ports := range ranges {
			if err := ports.check(); err != nil {
				report(rule.Source.item(key, i), "%s: %s %v", key, ports, err)
			}
		}
	}
	peers := func(key string, peers []Peer) {
		count(key, len(peers))
		v.peers(key, peers, rule.Source, report)
	}
	peers("from", rule.From)
	peers("to", rule.To)
	ports("port", rule.Ports)
	ports("src_port", rule.SrcPorts)

	switch from, to := familiesOf(rule.From), familiesOf(rule.To); {
	case from&to == 0:
		report("to", `"from" is %s and "to" is %s, so no packet can match: give both the same family`, from, to)
	case rule.Protocol == icmpv6 && from&to == onlyIPv4, rule.Protocol == icmpv4 && from&to == onlyIPv6:
		report("", `protocol %s does not run over %s: write "icmp", which is for both families`, rule.Protocol, from&to)
	}

	if combinations > MaxCombinations {
		report("", "from × to × port × src_port is more than the %d combinations that a rule may have: put addresses into a set, or ports into ranges", MaxCombinations)
		return 0
	}
	return combinations
}

func (v *validator) peers(key string, peers []Peer, source Source, report reportFunc) {
	for i, p := range peers {
		if p.Name == "" {
			if err := checkPrefix(p.Prefix); err != nil {
				report(source.item(key, i), "%s: %s %v", key, p.Prefix, err)
			}
		} else if _, known := v.policy.names[p.Name]; !known && !v.policy.namesUnknown {
			report(source.item(key, i), "%s: unknown address set or security group %.64q: %s", key, p.Name, v.peerHint(key, p.Name))
		}
	}
}

type families uint8

const (
	onlyIPv4 families = 1 << iota
	onlyIPv6
	bothFamilies = onlyIPv4 | onlyIPv6
)

func (f families) String() string {
	return [...]string{onlyIPv4: "IPv4", onlyIPv6: "IPv6", bothFamilies: "IP"}[f]
}

// familiesOf takes a name for both, so that a change to a set or a group never makes a rule wrong.
func familiesOf(peers []Peer) (f families) {
	for _, p := range peers {
		switch {
		case p.Name != "":
			return bothFamilies
		case p.Prefix.Addr().Is4():
			f |= onlyIPv4
		default:
			f |= onlyIPv6
		}
	}
	if f == 0 {
		return bothFamilies
	}
	return f
}

func (v *validator) peerHint(key, name string) string {
	if slices.Contains([]string{"any", "all", "anywhere"}, strings.ToLower(name)) {
		return fmt.Sprintf("leave %q out to match all", key)
	}
	if first, _, isRange := strings.Cut(name, "-"); isRange && readsAsAddress(strings.TrimSpace(first)) {
		return "write a range of addresses as prefixes"
	}
	if slices.ContainsFunc(v.doc.Endpoints[:min(len(v.doc.Endpoints), 1000)], func(e EndpointSpec) bool { return e.Name == name }) {
		return "that is an endpoint: put it in a security group, and name that"
	}
	return v.nameHint(name, "", `add it under "address_sets" or "security_groups"`)
}

// nameHint suggests a name of that kind, or of any.
func (v *validator) nameHint(name, kind, otherwise string) string {
	return v.hint(name, otherwise, func(yield func(string) bool) {
		for name, c := range v.policy.names {
			if (kind == "" || c.by.kind == kind) && !yield(name) {
				return
			}
		}
	})
}

// hint suggests the one of names that was meant.
func (v *validator) hint(name, otherwise string, names iter.Seq[string]) string {
	if v.policy.hints++; v.policy.hints > maxHints {
		return otherwise
	}
	// Of very many names, only those that sort near it are tried.
	sorted := slices.Sorted(names)
	i, _ := slices.BinarySearch(sorted, name)
	if meant, found := spelling.Nearest(name, sorted[max(i-hintReach, 0):min(i+hintReach, len(sorted))]); found {
		return fmt.Sprintf("did you mean %q?", meant)
	}
	return otherwise
}

func (v *validator) portPolicy(r reporter, p *PortPolicy) {
	v.firewall(r, p.Firewall)
	if p.MaxConnections < 0 || p.MaxConnections > MaxConnections {
		r.add("max_connections", "a limit of %d connections is outside 1 to %d", p.MaxConnections, MaxConnections)
	}
	if r.atMost("security_groups", len(p.SecurityGroups), MaxPortGroups, "security groups", "a port") {
		for i, name := range p.SecurityGroups {
			switch named, known := v.policy.names[name]; {
			case !known:
				r.add(r.source.item("security_groups", i), "unknown security group %.64q: %s", name,
					v.nameHint(name, groupKind, `add it under the network's "security_groups"`))
			case named.by.kind != groupKind && !slices.ContainsFunc(v.doc.SecurityGroups, func(g SecurityGroup) bool { return g.Name == name }):
				r.add(r.source.item("security_groups", i), "%q is an address set, which a port cannot join: name a security group", name)
			case slices.Contains(p.SecurityGroups[:i], name):
				r.add(r.source.item("security_groups", i), "duplicate security group %q: list it once", name)
			}
		}
	}
	if r.atMost("allowed_addresses", len(p.AllowedAddresses), MaxAllowedAddresses, "allowed addresses", "a port") {
		r.checkPrefixes("allowed_addresses", p.AllowedAddresses)
		for i, allowed := range p.AllowedAddresses {
			if allowed.IsSingleIP() {
				v.policy.singles = append(v.policy.singles, allowedSingle{allowed.Addr(), claim{by: r, key: r.source.item("allowed_addresses", i)}})
			}
		}
	}
}

// allowedSingles runs once every endpoint has claimed its own addresses.
func (v *validator) allowedSingles() {
	for _, s := range v.policy.singles {
		if owner, taken := v.ips[s.ip]; taken {
			s.by.add(s.key, "allowed address %s is the own address of %s: to share it, make it an allowed address of both", s.ip, owner)
		} else if !isPlainUnicast(s.ip) {
			s.by.add(s.key, "allowed address %s is not one that an endpoint can have: use a unicast address", s.ip)
		}
	}
}

// untrackable says why an endpoint cannot be on an OpenFlow switch, if it needs its
// connections tracked or has a service, and which of its keys is to blame.
func (p *plan) untrackable(e *endpointPlan) (key, reason string) {
	const format = "%q is an OpenFlow switch, which cannot track connections: remove %s, or name a host"
	switch policy := &e.spec.Policy; {
	case policy.Firewall.listed():
		key = "firewall"
	case len(policy.SecurityGroups) > 0:
		key = "security_groups"
	case policy.MaxConnections != 0:
		key = "max_connections"
	case slices.ContainsFunc(p.switches, func(s *switchPlan) bool { return s.Firewall != nil && s.Name == e.Switch }):
		return "host", fmt.Sprintf(format, e.Host, fmt.Sprintf("the firewall of switch %q", e.Switch))
	default:
		return p.doc.unservable(e)
	}
	return key, fmt.Sprintf(format, e.Host, fmt.Sprintf("%q", key))
}
