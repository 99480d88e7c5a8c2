package schema

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
)

// An itemText stands for an item in an excerpt.
type itemText string

func (t itemText) String() string { return string(t) }

// portNames has the endpoints whose ports go by their numbers, since they have several.
type portNames map[string]bool

func (p *plan) portNames() portNames {
	names := portNames{}
	for _, e := range p.endpoints {
		if e.Ports > 1 {
			names[e.Name] = true
		}
	}
	for i := range p.goneEndpoints {
		if e := &p.goneEndpoints[i]; e.Ports > 1 {
			names[e.Name] = true
		}
	}
	return names
}

// short leaves out the number of an endpoint's only port.
func (names portNames) short(ref PortRef) PortRef {
	if ref.Number == 1 && !names[ref.Endpoint] {
		ref.Number = 0
	}
	return ref
}

func (names portNames) text(ref PortRef) string { return names.short(ref).String() }

func deeplyEqual[T any](a, b T) bool { return reflect.DeepEqual(a, b) }

// signAfter returns what marks a new item. A list that is all new needs nothing.
func signAfter[T any](old []T) string {
	if len(old) == 0 {
		return ""
	}
	return "+ "
}

// sequenceChanges describes how a list has changed whose order matters.
func sequenceChanges[T fmt.Stringer](key string, old, now []T) []string {
	var x excerpt
	noteItems(&x, old, now, deeplyEqual, signAfter(old))
	return x.under(key)
}

// itemChanges describes how a sorted list has changed.
func itemChanges[T any](key string, old, now []T, order func(a, b T) int, text func(T) string) []string {
	var x excerpt
	added := signAfter(old)
	for len(old)+len(now) > 0 {
		switch {
		case len(now) == 0 || len(old) > 0 && order(old[0], now[0]) < 0:
			x.add("- ", itemText(text(old[0])))
			old = old[1:]
		case len(old) == 0 || order(old[0], now[0]) > 0:
			x.add(added, itemText(text(now[0])))
			now = now[1:]
		default:
			if !deeplyEqual(old[0], now[0]) && text(old[0]) != text(now[0]) {
				x.add("~ ", itemText(text(now[0])))
			}
			old, now = old[1:], now[1:]
		}
	}
	return x.under(key)
}

// changesOf describes how a thing's fields have changed.
func changesOf[T any](old, now T, isNew bool, fields func(T) []field) []string {
	if isNew {
		return fieldChanges(nil, fields(now))
	}
	return fieldChanges(fields(old), fields(now))
}

// noteServices adds the lines for balancers, source NATs and QoS groups.
func (d *NetworkDiff) noteServices(p *plan, names portNames) {
	old := publishedServices(p.old.written.Services)
	noteNamed(d, balancerKind, old.LoadBalancers, p.services.LoadBalancers, func(b LoadBalancer) string { return b.Name },
		func(old, b LoadBalancer, isNew bool) []string {
			return append(changesOf(old, b, isNew, balancerFields),
				itemChanges("backends", old.Backends, b.Backends, func(a, b Backend) int { return a.compare(b.PortRef) }, names.backendText)...)
		})
	noteNamed(d, sourceNATKind, old.SourceNATs, p.services.SourceNATs, func(s SourceNAT) string { return s.Name },
		func(old, s SourceNAT, isNew bool) []string {
			return append(changesOf(old, s, isNew, sourceNATFields), sequenceChanges("to", old.To, s.To)...)
		})
	noteNamed(d, qosGroupKind, old.QoSGroups, p.services.QoSGroups, func(g QoSGroup) string { return g.Name },
		func(old, g QoSGroup, isNew bool) []string {
			return changesOf(old, g, isNew, func(g QoSGroup) []field { return []field{rateField("in", g.In), rateField("out", g.Out)} })
		})
}

func rateField(key string, rate uint64) field { return optional(key, Bandwidth(rate)) }

func balancerFields(b LoadBalancer) []field {
	health := ""
	if h := b.Health; h != nil {
		health = fmt.Sprintf("{port %d from %s interval %s rise %d fall %d}", h.Port, h.From, h.Interval, h.Rise, h.Fall)
	}
	return []field{{"addresses", fmt.Sprint(b.Addresses), ""}, {"protocol", b.Protocol.String(), ""}, {"port", fmt.Sprint(b.Port), ""},
		{"backend_port", fmt.Sprint(b.BackendPort), fmt.Sprint(b.Port)}, {"direct", fmt.Sprint(b.Direct), "false"}, {"health", health, ""}}
}

func (names portNames) backendText(b Backend) string {
	text := names.text(b.PortRef)
	if b.Weight != 1 {
		text += fmt.Sprint(" weight ", b.Weight)
	}
	if b.Drain {
		text += " drain"
	}
	return text
}

func sourceNATFields(s SourceNAT) []field {
	return []field{{"addresses", fmt.Sprint(s.Addresses), ""}, {"ports", s.Ports.String(), usualNATPorts.String()},
		{"block", fmt.Sprint(s.Block), fmt.Sprint(usualBlock)}, optional("max_blocks", s.MaxBlocks)}
}

func (names portNames) serviceFields(s PortServices) []field {
	q, dscp, mirror := s.QoS, "", ""
	if q.DSCP != nil {
		dscp = fmt.Sprint(*q.DSCP)
	}
	if s.Mirror != nil {
		mirror = s.Mirror.direction() + " to " + names.text(s.Mirror.To)
	}
	return []field{{"source_nat", s.SourceNAT, ""}, {"qos group", q.Group, ""}, optional("qos weight", int(q.Weight)),
		rateField("qos in", q.In.Cap), rateField("qos in reserve", q.In.Reserve), rateField("qos out", q.Out.Cap), rateField("qos out reserve", q.Out.Reserve),
		{"qos dscp", dscp, ""}, optional("qos mss", int(q.MSS)), {"mirror", mirror, ""}}
}

func (e *endpointPlan) serviceChanges(n *stored, names portNames) []string {
	had := n.written.ports[e.PortID].published()
	if had == nil && e.Services == nil {
		return nil
	}
	old, now := orZero(had), orZero(e.Services)
	classes := func(s PortServices) []itemText {
		return rowsOf(s.Billing, func(c BillingClass) itemText { return itemText(strings.TrimSpace(c.Name + " " + commas(c.Peers))) })
	}
	return slices.Concat(
		itemChanges("nat", old.NAT, now.NAT, func(a, b StaticNAT) int { return a.Outside.Compare(b.Outside) }, func(nat StaticNAT) string {
			return strings.TrimPrefix(addressColumn(nat.Inside)+" as "+nat.Outside.String(), " as ")
		}),
		changesOf(old, now, had == nil, names.serviceFields),
		sequenceChanges("billing", classes(old), classes(now)),
		e.lostBlocks)
}
