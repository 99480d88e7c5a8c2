package schema

import "slices"

type warnFunc func(format string, args ...any)

func (p *plan) balancerSlips(warn warnFunc) {
	for _, b := range p.services.LoadBalancers {
		if len(b.Backends) == 0 {
			warn(`load balancer %q has no backends, so it takes no connections: list some under "backends"`, b.Name)
		}
	}
}

// layerSlips reports on the layers that are applied, and on those that lose their last port.
func (p *plan) layerSlips(warn warnFunc) {
	for i := range p.layers {
		l := &p.layers[i]
		applied := p.old.layerRows.replaced[l.Name]
		if len(l.Ports) == 0 && (applied || len(p.old.layerNamed(l.Name).Ports) > 0) {
			warn(`layer %q has no endpoints, so it does nothing: list some under its "endpoints"`, l.Name)
		}
		if applied {
			l.slips(warn)
		}
	}
}

func (l *Layer) slips(warn warnFunc) {
	for _, g := range l.Groups {
		for i, rules := range g.ruleLists() {
			if all, hidden := hiddenRule(rules); hidden > 0 {
				warn("layer %q: group %q: rule %d of %q matches all IP, so rule %d never counts: move it up, or into another group", l.Name, g.Name, all+1, directions[i], hidden+1)
			}
			for j := range rules {
				if field := rules[j].idleField(); field != "" {
					warn(`layer %q: group %q: rule %d of %q matches no packet that has %s, so setting that does nothing`, l.Name, g.Name, j+1, directions[i], field)
				}
			}
		}
	}
	for _, t := range l.Tables {
		for _, e := range t.Entries {
			if field := e.idleField(frames(familyOf(e.Address)), AnyProtocol); field != "" {
				warn(`layer %q: table %q: entry %s is for no packet that has %s, so setting that does nothing`, l.Name, t.Name, e.Address, field)
			}
		}
	}
}

// hiddenRule finds a rule that matches all IP, and the first after it that matches nothing else. That is zero if there is none.
func hiddenRule(rules []LayerRule) (all, hidden int) {
	all = slices.IndexFunc(rules, func(r LayerRule) bool { return r.matchesAll() && len(r.Headers) == 0 && r.Decap == nil })
	for i := all + 1; all >= 0 && i < len(rules); i++ {
		if rules[i].frames()&^ipFrames == 0 {
			return all, i
		}
	}
	return 0, 0
}

// frames returns those that a valid rule can match.
func (r *LayerRule) frames() frames {
	f := frames(familiesOf(r.From) & familiesOf(r.To))
	switch r.Protocol {
	case icmpv4:
		f &= frames(onlyIPv4)
	case icmpv6:
		f &= frames(onlyIPv6)
	}
	for _, h := range r.Headers {
		if h.frames()&ipFrames == 0 {
			return h.frames()
		}
		f &= h.frames()
	}
	return f
}

// idleField returns a field that the rule or one of its choices sets, and that none of its packets has.
func (r *LayerRule) idleField() string {
	if r.changesKind() {
		return ""
	}
	f := r.frames()
	field := r.Effect.idleField(f, r.Protocol)
	for i := 0; field == "" && i < len(r.Pick); i++ {
		field = r.Pick[i].idleField(f, r.Protocol)
	}
	return field
}

func (e Effect) idleField(f frames, p Protocol) string {
	if e.changesKind() {
		return ""
	}
	for _, h := range e.Set {
		needs := headerFields[h.Name].needs
		if h.frames()&f == 0 || needs == inPorts && p != AnyProtocol && !p.hasPorts() || needs >= inICMP && p.hasPorts() {
			return h.Name
		}
	}
	return ""
}

// changesKind says that a packet may have other fields afterwards.
func (e Effect) changesKind() bool {
	return slices.ContainsFunc(e.Set, func(h Header) bool { return h.Name == "eth_type" || h.Name == "ip_proto" })
}
