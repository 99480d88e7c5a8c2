package schema

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"
)

// This file gives a document's services the one form that a version has.

var (
	usualHealth   = HealthCheck{Interval: time.Second, Rise: 2, Fall: 3}
	usualNATPorts = PortRange{1024, 65535}
)

const usualBlock = 256

// publishedList copies a list with each item in its published form. It is nil if that is empty.
func publishedList[T any](values []T, published func(T) T, order func(a, b T) int) []T {
	values = copyOf(values)
	for i := range values {
		values[i] = published(values[i])
	}
	if order != nil {
		slices.SortFunc(values, order)
	}
	return values
}

func (r PortRef) compare(o PortRef) int {
	return cmp.Or(cmp.Compare(r.Endpoint, o.Endpoint), cmp.Compare(r.Number, o.Number))
}

func sortedAddresses(ips []netip.Addr) []netip.Addr {
	return slices.SortedFunc(slices.Values(ips), netip.Addr.Compare)
}

func publishedServices(s Services) Services {
	return Services{
		publishedList(s.LoadBalancers, LoadBalancer.published, func(a, b LoadBalancer) int { return cmp.Compare(a.Name, b.Name) }),
		publishedList(s.SourceNATs, SourceNAT.published, func(a, b SourceNAT) int { return cmp.Compare(a.Name, b.Name) }),
		publishedList(s.QoSGroups, func(g QoSGroup) QoSGroup { return QoSGroup{Name: g.Name, In: g.In, Out: g.Out} },
			func(a, b QoSGroup) int { return cmp.Compare(a.Name, b.Name) }),
	}
}

func (b LoadBalancer) published() LoadBalancer {
	b.Source, b.Addresses = Source{}, sortedAddresses(b.Addresses)
	b.Protocol, b.BackendPort = cmp.Or(b.Protocol, TCP), cmp.Or(b.BackendPort, b.Port)
	if h := b.Health; h != nil {
		b.Health = &HealthCheck{cmp.Or(h.Port, b.BackendPort), cmp.Or(h.From, b.firstAddress()),
			cmp.Or(h.Interval, usualHealth.Interval), cmp.Or(h.Rise, usualHealth.Rise), cmp.Or(h.Fall, usualHealth.Fall)}
	}
	b.Backends = publishedList(b.Backends, func(e Backend) Backend {
		return Backend{PortRef: e.numbered(), Weight: max(e.Weight, 1), Drain: e.Drain}
	}, func(a, b Backend) int { return a.compare(b.PortRef) })
	return b
}

func (b LoadBalancer) firstAddress() netip.Addr { return cmp.Or(b.Addresses...) }

func (s SourceNAT) published() SourceNAT {
	return SourceNAT{Source{}, s.Name, sortedAddresses(s.Addresses), copyOf(s.To), cmp.Or(s.Ports, usualNATPorts), cmp.Or(s.Block, usualBlock), s.MaxBlocks}
}

// published leaves a static NAT's Inside as it is, since addresses are allocated later.
func (s *PortServices) published() *PortServices {
	if s == nil || !s.isUsed() {
		return nil
	}
	p := &PortServices{SourceNAT: s.SourceNAT, QoS: s.QoS,
		NAT: publishedList(s.NAT, func(n StaticNAT) StaticNAT { return StaticNAT{Inside: n.Inside, Outside: n.Outside} },
			func(a, b StaticNAT) int { return a.Outside.Compare(b.Outside) }),
		Billing: publishedList(s.Billing, func(c BillingClass) BillingClass { return BillingClass{Name: c.Name, Peers: copyOf(c.Peers)} }, nil),
	}
	if s.QoS.DSCP != nil {
		p.QoS.DSCP = new(*s.QoS.DSCP)
	}
	if m := s.Mirror; m != nil {
		p.Mirror = &Mirror{m.To.numbered(), m.In, m.Out}
	}
	return p
}

// A serviceOwner owns an address that is no endpoint's own.
type serviceOwner struct{ kind, name string }

func (o serviceOwner) String() string { return fmt.Sprintf("%s %q", o.kind, o.name) }

// claimServices keeps the addresses of balancers, health checks and NATs from endpoints.
func (a *allocator) claimServices(p *plan) {
	for _, b := range p.doc.LoadBalancers {
		for _, ip := range append(slices.Clip(b.Addresses), orZero(b.Health).From) {
			a.ips[ip] = serviceOwner{balancerKind, b.Name}
		}
	}
	for _, s := range p.doc.SourceNATs {
		for _, ip := range s.Addresses {
			a.ips[ip] = serviceOwner{sourceNATKind, s.Name}
		}
	}
	for _, e := range p.endpoints {
		for _, nat := range e.spec.Services.NAT {
			a.ips[nat.Outside] = serviceOwner{"the NAT of endpoint", e.PortName()}
		}
	}
}

// planServices follows the allocation of addresses. It adds to the document's services
// what only the rows know: the health of backends, and the blocks of source NATs.
func (p *plan) planServices(problems *Problems) {
	p.services = publishedServices(p.doc.Services)
	for _, e := range p.endpoints {
		if e.Services = e.spec.Services.published(); e.Services != nil {
			p.checkInsides(e, problems)
		}
	}
	unhealthy := p.old.unhealthyBackends()
	for _, b := range p.services.LoadBalancers {
		for i := 0; b.Health != nil && i < len(b.Backends); i++ {
			b.Backends[i].Unhealthy = unhealthy[partKey{number: p.portAt(b.Backends[i].PortRef).PortID, text: b.Name}]
		}
	}
	p.dealBlocks(problems)
}

// unhealthyBackends has an entry for each backend that is checked, under its port's id and its balancer's name.
func (n *stored) unhealthyBackends() map[partKey]bool {
	if len(n.services.backends) == 0 {
		return nil
	}
	balancers, unhealthy := map[int64]balancerRow{}, map[partKey]bool{}
	for _, b := range n.services.balancers {
		balancers[b.id] = b.is
	}
	for _, row := range n.services.backends {
		if b := balancers[row.is.balancerID]; b.health {
			unhealthy[partKey{number: row.is.portID, text: b.name}] = !row.is.healthy
		}
	}
	return unhealthy
}

// followHealth gives a frozen version the health that the rows have.
func (n *stored) followHealth(last *Network) {
	if len(last.LoadBalancers) == 0 {
		return
	}
	unhealthy, ports := n.unhealthyBackends(), map[PortRef]int64{}
	for _, e := range last.Endpoints {
		ports[PortRef{e.Name, e.Number}] = e.PortID
	}
	for _, b := range last.LoadBalancers {
		for i := 0; b.Health != nil && i < len(b.Backends); i++ {
			if is, checked := unhealthy[partKey{number: ports[b.Backends[i].PortRef], text: b.Name}]; checked {
				b.Backends[i].Unhealthy = is
			}
		}
	}
}

// portAt returns the port that a valid and published document means.
func (p *plan) portAt(ref PortRef) *endpointPlan {
	if p.firstPorts == nil {
		p.firstPorts = map[string]int{}
		for i := 0; i < len(p.endpoints); i += p.endpoints[i].Ports {
			p.firstPorts[p.endpoints[i].Name] = i
		}
	}
	return p.endpoints[p.firstPorts[ref.Endpoint]+int(ref.Number)-1]
}

// insideOf returns the address that a static NAT hides, which is not valid if the port has none for it.
func (e *Endpoint) insideOf(nat StaticNAT) netip.Addr {
	for _, ip := range e.IPs {
		if ip == nat.Inside || !nat.Inside.IsValid() && ip.Is4() == nat.Outside.Is4() {
			return ip
		}
	}
	return netip.Addr{}
}

// checkInsides finds what validation cannot, while a port's addresses have yet to be allocated.
func (p *plan) checkInsides(e *endpointPlan, problems *Problems) {
	var hidden []netip.Addr
	for _, nat := range e.spec.Services.NAT {
		r := problems.about(p.doc, e.spec.Source, "endpoint", e.PortName())
		if nat.Source.Line != 0 {
			r.source = nat.Source
		}
		switch inside := e.insideOf(nat); {
		case !inside.IsValid() && nat.Inside.IsValid():
			r.add("inside", `nat: %s is not among its addresses (%s): list it under "ips", or leave "inside" out`, nat.Inside, list(e.IPs))
		case !inside.IsValid():
			r.add("outside", "nat: it has no address of the family of %s: give it one", nat.Outside)
		case slices.Contains(hidden, inside):
			r.add("outside", `nat: %s already has an outside address: give %s another "inside"`, inside, nat.Outside)
		default:
			hidden = append(hidden, inside)
		}
	}
}

// addServices gives a plan's outcome its services and layers. It comes after they are
// written, since it changes them: each PortRef gets its port's number for its place.
func (p *plan) addServices(n *Network) {
	n.Services, n.Layers = p.services, p.layers
	number := func(ref *PortRef) {
		if ref != nil {
			ref.Number = p.portAt(*ref).Number
		}
	}
	for _, e := range p.endpoints {
		if s := e.Services; s != nil {
			for i, nat := range s.NAT {
				s.NAT[i].Inside = e.insideOf(nat)
			}
			if s.Mirror != nil {
				number(&s.Mirror.To)
			}
		}
	}
	for _, b := range n.LoadBalancers {
		for i := range b.Backends {
			number(&b.Backends[i].PortRef)
		}
	}
	for _, l := range n.Layers {
		for i := range l.Ports {
			number(&l.Ports[i])
		}
		for _, g := range l.Groups {
			for _, rules := range [][]LayerRule{g.In, g.Out} {
				for i := range rules {
					number(rules[i].Mirror)
				}
			}
		}
	}
}
