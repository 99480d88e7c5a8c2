package schema

import (
	"fmt"
	"net/netip"
	"slices"
)

// Limits on layers. One also has at most [MaxCombinations] in its rules.
const (
	MaxLayers      = 64 // of one network
	MaxPortLayers  = 16
	MaxLayerGroups = 64
	MaxLayerMeters = 1024
	MaxLayerTables = 256
	MaxLayerRules  = 1 << 17 // in all of a layer's groups together
	MaxMappings    = 1 << 18 // in all of a layer's tables together
	MaxChoices     = 4096    // of one rule
	// MaxLayerChoices bounds those of all a layer's rules, each counted for every combination of its rule.
	MaxLayerChoices = 1 << 18
	// MaxLayerItems bounds the combinations, choices and entries of all a network's layers, which travel as one.
	MaxLayerItems = 1 << 19
	MaxVNI        = 1<<24 - 1
)

// layerDocuments checks each layer on its own or, if its network is among the documents, against that.
func (v *validator) layerDocuments(docs []Document) {
	if !slices.ContainsFunc(docs, func(d Document) bool { return d.Layer != nil }) {
		return
	}
	names, byNetwork := claims[[3]string]{}, map[[2]string][]*Layer{}
	var distinct []*Document
	for i := range docs {
		d := &docs[i]
		if d.Layer == nil {
			continue
		}
		r := v.problems.about(d, d.Source, "", "")
		r.checkName("tenant", d.Tenant)
		r.checkName("network", d.Network)
		if d.Fabric != nil || d.Spread || d.App != "" || len(d.Switches)+len(d.Links)+len(d.Endpoints)+len(d.SecurityGroups)+len(d.AddressSets)+
			len(d.LoadBalancers)+len(d.SourceNATs)+len(d.QoSGroups) > 0 {
			r.add("layer", "a layer's document has only the layer: put the rest into a document of its own")
		}
		if first, taken := names.take([3]string{d.Tenant, d.Network, d.Layer.Name}, claim{by: r}); taken && d.Layer.Name != "" {
			r.add("layer", "duplicate layer %.192q%s: a document is the whole layer, so merge the two",
				d.Tenant+"/"+d.Network+"/"+d.Layer.Name, first.by.where("layer"))
			continue
		}
		network := [2]string{d.Tenant, d.Network}
		distinct, byNetwork[network] = append(distinct, d), append(byNetwork[network], d.Layer)
	}
	checks := map[[2]string]*layerCheck{}
	for _, d := range distinct {
		network := [2]string{d.Tenant, d.Network}
		if checks[network] == nil {
			checks[network] = newLayerCheck(v.networks[network].network, byNetwork[network], nil)
		}
		v.problems = append(v.problems, checks[network].check(d)...)
	}
}

// A layerCheck checks the layers of one network, against it and against each other.
//
// Whenever a network or one of its layers changes, by an apply or in the tables, make one with
// [newLayerCheck], and call check for each layer. A change to the network can make a layer wrong
// that has not changed, so check those too, less the ports that have left the network.
type layerCheck struct {
	v        validator // whose document is the network's
	ports    portIndex // empty without that
	isSwitch func(host string) bool

	place     map[*Layer]int
	overfull  *Layer             // the first that passes MaxLayerItems
	crowded   map[PortRef]*Layer // the first that is one too many for the port
	mirrored  map[PortRef]*Layer // one whose rules mirror the port
	collector map[PortRef]string // what sends the port copies
}

// newLayerCheck takes the network's document, from a file or from its rows, and all the layers that the
// network is to have. Those that come last are blamed for passing a limit, so put the stored ones first.
// isSwitch says whether a host that the document names is an OpenFlow switch. The document and isSwitch
// may be nil, which leaves out the checks that need them. The work follows the network's size.
func newLayerCheck(network *Document, layers []*Layer, isSwitch func(host string) bool) *layerCheck {
	c := &layerCheck{isSwitch: isSwitch, place: map[*Layer]int{}, crowded: map[PortRef]*Layer{}, mirrored: map[PortRef]*Layer{}, collector: map[PortRef]string{}}
	c.v.doc, c.v.policy = network, policyCheck{names: claims[string]{}, namesUnknown: network == nil}
	if network != nil {
		c.ports = newPortIndex(network)
		for _, s := range network.AddressSets {
			c.v.policy.names[s.Name] = claim{}
		}
		for _, g := range network.SecurityGroups {
			c.v.policy.names[g.Name] = claim{}
		}
		for p := range network.eachPort {
			if m := p.Services.Mirror; m != nil {
				c.collector[m.To.numbered()] = fmt.Sprintf("endpoint %q", p)
			}
		}
	}
	count, items := map[PortRef]int{}, 0
	for i, l := range layers {
		c.place[l] = i
		if items += l.items(); items > MaxLayerItems && c.overfull == nil {
			c.overfull = l
		}
		targets := l.mirrorTargets()
		for _, p := range l.Ports {
			p = p.numbered()
			if count[p]++; count[p] == MaxPortLayers+1 {
				c.crowded[p] = l
			}
			if len(targets) > 0 {
				c.mirrored[p] = l
			}
		}
		for to := range targets {
			if c.mirrored[to] != l { // which is reported at the rule
				c.collector[to] = fmt.Sprintf("layer %.64q", l.Name)
			}
		}
	}
	return c
}

func (l *Layer) items() (n int) {
	for i := range l.Tables {
		n += len(l.Tables[i].Entries)
	}
	for i := range l.Groups {
		for _, rules := range l.Groups[i].ruleLists() {
			for j := range rules {
				r, items := &rules[j], 1
				for _, factor := range [...]int{len(r.From), len(r.To), len(r.Ports), len(r.SrcPorts), 1 + len(r.Pick)} {
					items = min(items*max(factor, 1), MaxLayerItems+1)
				}
				n += items
			}
		}
	}
	return n
}

func (l *Layer) mirrorTargets() map[PortRef]bool {
	targets := map[PortRef]bool{}
	for i := range l.Groups {
		for _, rules := range l.Groups[i].ruleLists() {
			for j := range rules {
				if to := rules[j].Mirror; to != nil {
					targets[to.numbered()] = true
				}
			}
		}
	}
	return targets
}

func (g *LayerGroup) ruleLists() [2][]LayerRule { return [2][]LayerRule{g.In, g.Out} }

// check returns all that is wrong with d.Layer, which is one of those that c was made with. It takes from d
// only what messages need: File, or the rows that the layer's Sources count. Each message names the layer.
func (c *layerCheck) check(d *Document) (problems Problems) {
	l := d.Layer
	r := problems.about(d, d.Source, "layer", l.Name).at(l.Source)
	r.checkName("layer", l.Name)
	r.checkName("owner", l.Owner)
	if l.Position != 0 && (l.Position < FirewallPosition || l.Position > MaxLayerPosition) {
		r.add("position", "position %d is outside %d to %d: a layer lies beyond the firewall, which is at %[2]d", l.Position, FirewallPosition, MaxLayerPosition)
	}
	if c.place[l] >= MaxLayers {
		r.add("layer", "the network already has the %d layers that it may have: merge some, or delete one", MaxLayers)
	}
	rules, entries := 0, 0
	for i := range l.Groups {
		rules += len(l.Groups[i].In) + len(l.Groups[i].Out)
	}
	for i := range l.Tables {
		entries += len(l.Tables[i].Entries)
	}
	if !r.atMost("endpoints", len(l.Ports), MaxEndpoints, "ports", "a layer") ||
		!r.atMost("meters", len(l.Meters), MaxLayerMeters, "meters", "a layer") ||
		!r.atMost("tables", len(l.Tables), MaxLayerTables, "tables", "a layer") ||
		!r.atMost("tables", entries, MaxMappings, "entries in tables", "a layer") ||
		!r.atMost("groups", len(l.Groups), MaxLayerGroups, "groups", "a layer") ||
		!r.atMost("groups", rules, MaxLayerRules, "rules", "a layer") {
		return problems
	}

	names, rc := claims[[2]string]{}, layerRuleCheck{layerCheck: c, meters: map[string]bool{}, tables: map[string]bool{}}
	rc.own = c.layerPorts(r, l)
	for _, m := range l.Meters {
		at := r.part(m.Source, "meter", m.Name).claimName(names)
		if at.checkRate("rate", "rate", m.Rate); m.Rate == 0 {
			at.missing("rate")
		}
		rc.meters[m.Name] = true
	}
	for _, t := range l.Tables {
		r.part(t.Source, "table", t.Name).claimName(names).checkEntries(t.Entries)
		rc.tables[t.Name] = true
	}
	c.v.policy.combinations = 0
	for i := range l.Groups {
		g := &l.Groups[i]
		at := r.part(g.Source, "group", g.Name).claimName(names)
		for j, rules := range g.ruleLists() {
			for k := range rules {
				if len(problems) > MaxProblems {
					return problems
				}
				rc.rule(at.forRule(&rules[k].FirewallRule), &rules[k], k, directions[j])
			}
		}
	}
	if c.overfull == l && len(problems) == 0 {
		r.add("layer", "with it, the network's layers have more than the %d rules, choices and entries that they may have together, "+
			"counting every combination of a rule's from, to, port and src_port: make it or another smaller", MaxLayerItems)
	}
	return problems
}

// layerPorts checks the layer's ports, and returns them with their numbers.
func (c *layerCheck) layerPorts(r reporter, l *Layer) map[PortRef]bool {
	own, mirrors := make(map[PortRef]bool, len(l.Ports)), len(l.mirrorTargets()) > 0
	for i, ref := range l.Ports {
		p, err := c.find(ref)
		switch {
		case err != nil:
		case own[ref.numbered()]:
			err = fmt.Errorf("%q is there twice: list it once", ref)
		case c.crowded[ref.numbered()] == l:
			err = fmt.Errorf("%q already has the %d layers that a port may have: merge some, or take it out of one", ref, MaxPortLayers)
		case mirrors && c.collector[ref.numbered()] != "":
			err = fmt.Errorf("%q gets copies from %s, and this layer's rules would copy them again: take it out of the layer, or mirror elsewhere", ref, c.collector[ref.numbered()])
		case p.endpoint == nil:
		case c.isSwitch != nil && p.endpoint.Host != "" && c.isSwitch(p.endpoint.Host):
			err = fmt.Errorf("%q is on %q, an OpenFlow switch, which runs no layers: take it out of the layer, or give it a host", p, p.endpoint.Host)
		case mirrors:
			err = c.ports.checkDistributed(p)
		}
		if own[ref.numbered()] = true; err != nil {
			r.add(r.source.item("endpoints", i), "endpoints: %v", err)
		}
	}
	return own
}

// find returns the zero port if there is no network to look in.
func (c *layerCheck) find(ref PortRef) (specPort, error) {
	if err := checkName(ref.Endpoint, maxNameLength); err != nil {
		return specPort{}, fmt.Errorf("endpoint %.64q %w", ref.Endpoint, err)
	} else if c.v.doc == nil {
		return specPort{}, nil
	}
	return c.v.findPort(c.ports, ref)
}

// ValidateMappings returns all that is wrong with entries for one table. The file's name is only for messages.
func ValidateMappings(file string, entries []MappingEntry) (problems Problems) {
	r := problems.about(&Document{File: file}, Source{}, "", "")
	if r.atMost("", len(entries), MaxMappings, "entries", "a layer") {
		r.checkEntries(entries)
	}
	return problems
}

func (r reporter) checkEntries(entries []MappingEntry) {
	seen := make(map[netip.Addr]int, len(entries))
	for i := range entries {
		e := &entries[i]
		at := r.at(e.Source)
		report := func(key, format string, args ...any) {
			at.add(key, "entry %.64s: %s", e.Address, fmt.Sprintf(format, args...))
		}
		if !e.Address.IsValid() {
			at.missing("address")
			continue
		}
		if first, taken := seen[e.Address]; taken {
			report("address", "duplicate address%s: an address has one entry, so merge the two", r.at(entries[first].Source).where("address"))
		} else if seen[e.Address] = i; !isPacketAddress(e.Address) {
			report("address", "no packet has that address: write it without a zone, and IPv4 as IPv4")
		}
		checkEffect(&e.Effect, at.source, report)
	}
}

func isPacketAddress(ip netip.Addr) bool { return ip.Zone() == "" && !ip.Is4In6() }
