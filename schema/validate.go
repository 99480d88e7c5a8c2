package schema

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// Validate returns everything that is wrong with the documents, alone or taken
// together, short of what only the database can tell. [Store.Apply] calls it.
func Validate(docs []Document) Problems {
	v := validator{networks: claims[[2]string]{}, interfaces: claims[attachment]{}}
	for i := range docs {
		if docs[i].Fabric == nil && docs[i].Layer == nil {
			v.document(&docs[i])
		}
	}
	v.layerDocuments(docs)
	v.fabric(docs)
	return v.problems
}

// An attachment is an interface on a host.
type attachment struct{ host, name string }

// A switchPort is a port number on a switch.
type switchPort struct {
	switchName string
	number     uint32
}

// claims remembers who was first to use each value that must be unique.
type claims[K comparable] map[K]claim

type claim struct {
	by      reporter
	key     string
	network *Document
}

func (c claim) String() string { return c.by.subject() + c.by.where(c.key) }

// take gives value to c, unless there is an earlier claim to return.
func (cs claims[K]) take(value K, c claim) (earlier claim, taken bool) {
	if earlier, taken = cs[value]; !taken {
		cs[value] = c
	}
	return earlier, taken
}

type validator struct {
	problems   Problems
	networks   claims[[2]string]
	interfaces claims[attachment]

	// The rest is about the current document.
	doc       *Document
	subnets   map[string][]netip.Prefix // by switch
	segments  segments
	pools     pools           // by segment
	unsure    map[string]bool // the segments in which a mistake elsewhere may be why an address does not fit
	pinned    map[string]int  // how many ports each pinned switch has so far
	endpoints claims[string]
	ports     claims[switchPort]
	macs      claims[MAC]
	ips       claims[netip.Addr]
	policy    policyCheck
	services  serviceCheck
}

func (v *validator) document(d *Document) {
	r := v.problems.about(d, d.Source, "", "")
	r.checkName("tenant", d.Tenant)
	r.checkName("network", d.Network)
	if d.Tenant != "" && d.Network != "" {
		if first, taken := v.networks.take([2]string{d.Tenant, d.Network}, claim{by: r, network: d}); taken {
			r.add("network", "duplicate network %.128q%s: a document is the network's whole state, so merge the two",
				d.Tenant+"/"+d.Network, first.by.where("network"))
		}
	}
	if _, err := ParseApp(d.App); err != nil && d.App != "" {
		r.add("app", "%v", err)
	}
	if len(d.Switches) > MaxSwitches {
		r.add("switches", "%d switches are more than the %d that a network may have", len(d.Switches), MaxSwitches)
		return
	}
	if len(d.Links) > MaxLinks {
		r.add("links", "%d links are more than the %d that a network may have", len(d.Links), MaxLinks)
		return
	}
	ports := 0
	for i := range d.Endpoints {
		ports += max(1, len(d.Endpoints[i].Ports))
	}
	if ports > MaxEndpoints {
		r.add("endpoints", "%d endpoints, counting each port, are more than the %d that a network may have", ports, MaxEndpoints)
		return
	}
	v.segments, v.pools, v.unsure = d.segments(), pools{}, map[string]bool{}
	v.doc, v.subnets = d, map[string][]netip.Prefix{}
	v.endpoints, v.ports, v.macs, v.ips = claims[string]{}, claims[switchPort]{}, claims[MAC]{}, claims[netip.Addr]{}
	v.switches()
	v.placements()
	v.firewalls(r)
	v.services = serviceCheck{}
	for i := range d.Links {
		v.link(&d.Links[i])
	}
	for i := range d.Endpoints {
		v.endpoint(&d.Endpoints[i])
	}
	v.allowedSingles()
	v.networkServices(r)
}

// checkName checks a name that must be there.
func (r reporter) checkName(key, name string) {
	if name == "" {
		r.missing(key)
	} else if err := checkName(name, maxNameLength); err != nil {
		r.add(key, "%s %.64q %v", key, name, err)
	}
}

// missing reports that key has no value, unless the file's reader has said why.
func (r reporter) missing(key string) {
	if !r.source.has(key) {
		r.add(key, "%q is missing", key)
	}
}

type claimedSubnet struct {
	netip.Prefix
	claim claim
	order int
}

func (v *validator) switches() {
	names, dpids := claims[string]{}, claims[uint64]{}
	var all []claimedSubnet
	for _, s := range v.doc.Switches {
		r := v.problems.about(v.doc, s.Source, "switch", s.Name)
		r.checkName("name", s.Name)
		first, duplicate := names.take(s.Name, claim{by: r})
		if duplicate && s.Name != "" {
			r.add("name", "duplicate name: there is already a switch of that name%s", first.by.where("name"))
		}
		if first, taken := dpids.take(s.DPID, claim{by: r, key: "dpid"}); taken && s.DPID != 0 {
			r.add("dpid", "duplicate dpid: %s is already used by %s", formatDPID(s.DPID), first)
		}
		if s.Rules < 0 || s.Rules > MaxRules {
			r.add("rules", "a quota of %d rules is outside 1 to %d", s.Rules, MaxRules)
		}
		segment := v.segments.of(s.Name)
		if len(s.Subnets) > MaxSwitchSubnets {
			r.add("subnets", "%d subnets are more than the %d that a switch may have", len(s.Subnets), MaxSwitchSubnets)
			v.subnets[s.Name], v.unsure[segment] = nil, true
			continue
		}
		var subnets []netip.Prefix
		for i, p := range s.Subnets {
			if key := fmt.Sprintf("subnets[%d]", i); r.checkSubnet(key, p) {
				subnets = append(subnets, p.Masked())
				all = append(all, claimedSubnet{p.Masked(), claim{by: r, key: key}, len(all)})
			}
		}
		if duplicate || len(subnets) < len(s.Subnets) {
			v.unsure[segment] = true
		}
		v.pools.add(segment, subnets)
		v.subnets[s.Name] = subnets
	}

	// Sorted, a subnet comes after any that contains it.
	slices.SortStableFunc(all, func(a, b claimedSubnet) int { return a.Compare(b.Prefix) })
	var outer claimedSubnet
	for _, s := range all {
		if !outer.Overlaps(s.Prefix) {
			outer = s
			continue
		}
		earlier, later := outer, s
		if later.order < earlier.order {
			earlier, later = later, earlier
		}
		if segment := v.segments.of(s.claim.by.name); segment == v.segments.of(outer.claim.by.name) {
			v.unsure[segment] = true
		}
		later.claim.by.add(later.claim.key, "subnet %s overlaps %s of %s", later.Prefix, earlier.Prefix, earlier.claim)
	}
}

// checkSubnet says whether addresses can be checked against p.
func (r reporter) checkSubnet(key string, p netip.Prefix) bool {
	switch {
	case !p.IsValid():
		r.missing(key)
		return false
	case p.Addr().Is4In6() || slices.ContainsFunc(notForEndpoints, p.Overlaps):
		r.add(key, "subnet %s takes in loopback, multicast or reserved addresses: choose a range of unicast addresses", p)
		return false
	case p != p.Masked():
		r.add(key, "subnet %s has host bits set: write %s", p, p.Masked())
	}
	return true
}

var notForEndpoints = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/32"),
	netip.MustParsePrefix("127.0.0.0/8"),
	netip.MustParsePrefix("224.0.0.0/4"),
	netip.MustParsePrefix("255.255.255.255/32"),
	netip.MustParsePrefix("::/127"),
	netip.MustParsePrefix("::ffff:0:0/96"),
	netip.MustParsePrefix("ff00::/8"),
}

func (v *validator) link(l *LinkSpec) {
	r := v.problems.about(v.doc, l.Source, "link "+l.String(), "")
	for i, end := range l.Ends {
		key := fmt.Sprintf("ends[%d]", i)
		if end.Switch == "" && !l.Source.has("ends") {
			r.missing("ends")
			break
		}
		if end.Switch != "" {
			v.switchPort(r, key, key, switchPort{end.Switch, end.Port})
		}
		if _, known := v.subnets[end.Switch]; !known {
			v.unsure[v.segments.of(end.Switch)] = true
		}
	}
	v.guarantee(r, l.Guarantee, l.Ends[0].Switch, l.Ends[1].Switch)
}

// switchPort checks that the switch exists, and claims the port if it has a number.
func (v *validator) switchPort(r reporter, switchKey, portKey string, p switchPort) {
	if _, known := v.subnets[p.switchName]; p.switchName == "" {
		r.missing(switchKey)
	} else if !known {
		r.add(switchKey, "unknown switch %.64q: %s", p.switchName, v.switchHint())
	}
	ports, pinned := v.pinned[p.switchName]
	if pinned {
		if v.pinned[p.switchName]++; ports == MaxPinnedPort {
			r.add(switchKey, "switch %.64q is pinned, and already has the %d ports that it may have", p.switchName, MaxPinnedPort)
		}
	}
	if pinned && p.number > MaxPinnedPort {
		r.add(portKey, "port %d is above the highest of a pinned switch, %d", p.number, MaxPinnedPort)
	} else if p.number > MaxPortNumber {
		r.add(portKey, "port %d is above the highest, %d", p.number, uint32(MaxPortNumber))
	} else if p.number != 0 {
		if first, taken := v.ports.take(p, claim{by: r, key: portKey}); taken {
			r.add(portKey, "duplicate port: port %d of switch %.64q is already used by %s", p.number, p.switchName, first)
		}
	}
}

func (v *validator) switchHint() string {
	var names []string
	for _, s := range v.doc.Switches[:min(len(v.doc.Switches), 8)] {
		if name := fmt.Sprintf("%.64q", s.Name); s.Name != "" && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	if len(names) == 0 || len(names) < len(v.subnets) {
		return `add it under "switches"`
	}
	return "the network has " + strings.Join(names, ", ")
}
