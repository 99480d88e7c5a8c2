package schema

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
)

// Limits on one port's services.
const (
	MaxStaticNATs     = MaxEndpointIPs
	MaxBillingClasses = 64
	MaxDSCP           = 63
)

// specKeys returns the keys of the services that a port has.
func (s *PortServices) specKeys() (keys []string) {
	for i, used := range s.used() {
		if used {
			keys = append(keys, [...]string{"nat", "source_nat", "qos", "billing", "mirror"}[i])
		}
	}
	return keys
}

func (s *PortServices) used() [5]bool {
	return [...]bool{len(s.NAT) > 0, s.SourceNAT != "", s.QoS != QoS{}, len(s.Billing) > 0, s.Mirror != nil}
}

func (s *PortServices) isUsed() bool { return s.used() != [5]bool{} }

func (e EndpointSpec) isServed() bool {
	return e.Services.isUsed() || slices.ContainsFunc(e.Ports, EndpointSpec.isServed)
}

// A specPort is a port of a document's endpoint.
type specPort struct {
	*EndpointSpec
	PortRef  // with its number
	endpoint *EndpointSpec
}

func (e *EndpointSpec) specPort(number uint32) specPort {
	p := specPort{e, PortRef{e.Name, number}, e}
	if len(e.Ports) > 0 {
		p.EndpointSpec = &e.Ports[number-1]
	}
	return p
}

func (p specPort) String() string {
	if len(p.endpoint.Ports) < 2 {
		return fmt.Sprintf("%.64s", p.Endpoint)
	}
	return fmt.Sprintf("%.64s:%d", p.Endpoint, p.Number)
}

func (d *Document) eachPort(yield func(specPort) bool) {
	for i := range d.Endpoints {
		for n := range max(len(d.Endpoints[i].Ports), 1) {
			if !yield(d.Endpoints[i].specPort(uint32(n + 1))) {
				return
			}
		}
	}
}

// numbered returns the one name that a port has, however it was written.
func (p PortRef) numbered() PortRef { return PortRef{p.Endpoint, max(p.Number, 1)} }

// A portIndex finds the ports of a network's document.
type portIndex struct {
	endpoints map[string]*EndpointSpec
	pinned    map[string]bool // by switch
}

func newPortIndex(d *Document) portIndex {
	x := portIndex{make(map[string]*EndpointSpec, len(d.Endpoints)), map[string]bool{}}
	for i := range d.Endpoints {
		x.endpoints[d.Endpoints[i].Name] = &d.Endpoints[i]
	}
	for _, s := range d.Switches {
		x.pinned[s.Name] = s.Pinned || s.Node != ""
	}
	return x
}

func (v *validator) findPort(x portIndex, ref PortRef) (specPort, error) {
	e := x.endpoints[ref.Endpoint]
	if e == nil {
		if ip, err := netip.ParseAddr(ref.Endpoint); err == nil {
			return specPort{}, fmt.Errorf("%.64s is an address: %s", ip, v.nameFor(ip))
		}
		return specPort{}, fmt.Errorf("unknown endpoint %.64q: %s", ref.Endpoint, v.hint(ref.Endpoint, `add it under the network's "endpoints"`, maps.Keys(x.endpoints)))
	}
	switch ports := max(len(e.Ports), 1); {
	case ref.Number == 0 && ports > 1:
		return specPort{}, fmt.Errorf(`endpoint %.64q has %d ports: name one, as in "%.64[1]s:1"`, e.Name, ports)
	case int64(ref.Number) > int64(ports):
		return specPort{}, fmt.Errorf("endpoint %.64q has no port %d: its last is %d", e.Name, ref.Number, ports)
	}
	return e.specPort(ref.numbered().Number), nil
}

// nameFor says what to write in place of an address.
func (v *validator) nameFor(ip netip.Addr) string {
	if v.policy.hints++; v.policy.hints <= maxHints {
		for p := range v.doc.eachPort {
			if slices.Contains(p.IPs, ip) {
				return fmt.Sprintf("write its endpoint's name, %q", p)
			}
		}
	}
	return "write its endpoint's name"
}

// checkDistributed says why a port can be at neither end of a mirror.
func (x portIndex) checkDistributed(p specPort) error {
	if x.pinned[p.Switch] {
		return fmt.Errorf("%q is on pinned switch %.64q, and a mirror needs both its ports on distributed switches: unpin it, or remove the mirror", p, p.Switch)
	}
	return nil
}

// portFamilies returns those of the addresses that a port has, or will be given. Where a mistake hides that, it is both.
func (v *validator) portFamilies(p specPort) (f families) {
	for _, ip := range p.IPs {
		if !ip.IsValid() {
			return bothFamilies
		}
		f |= familyOf(ip)
	}
	if p.IPs != nil {
		return f
	}
	segment := v.segments.of(p.Switch)
	subnets, known := v.subnets[p.Switch]
	if !known || v.unsure[segment] {
		return bothFamilies
	} else if len(subnets) == 0 {
		return v.segmentFamilies(segment)
	}
	return subnetFamilies(subnets)
}

func (v *validator) segmentFamilies(segment string) families {
	f, known := v.services.families[segment]
	if !known {
		f = subnetFamilies(v.pools[segment].listed)
		v.services.families[segment] = f
	}
	return f
}

func subnetFamilies(subnets []netip.Prefix) (f families) {
	for _, s := range subnets {
		f |= familyOf(s.Addr())
	}
	return f
}

func (v *validator) portServices(r reporter, p specPort) {
	s := &p.Services
	if r.atMost("nat", len(s.NAT), MaxStaticNATs, "static NATs", "a port") {
		v.staticNATs(r, p)
	}
	if s.SourceNAT != "" {
		room, known := v.services.natRoom[s.SourceNAT]
		if !known {
			r.add("source_nat", "unknown source NAT %.64q: %s", s.SourceNAT,
				v.hint(s.SourceNAT, `add it under the network's "source_nats"`, maps.Keys(v.services.natRoom)))
		} else if v.services.natRoom[s.SourceNAT]--; room == 0 {
			r.add("source_nat", `source NAT %.64q has no block of ports left for it: give that a smaller "block" or more "ports"`, s.SourceNAT)
		}
	}
	v.qos(r, p)
	if r.atMost("billing", len(s.Billing), MaxBillingClasses, "billing classes", "a port") {
		v.billing(r, s.Billing)
	}
	if s.Mirror != nil {
		v.mirror(r, p)
	}
}

func (v *validator) staticNATs(r reporter, p specPort) {
	type inside struct {
		family families
		ip     netip.Addr // zero for one that has yet to be allocated
	}
	seen := claims[inside]{}
	for _, n := range p.Services.NAT {
		at := r.at(n.Source)
		if !n.Outside.IsValid() {
			at.missing("outside")
			continue
		}
		if !v.serviceAddress(at, "outside", n.Outside, forNAT) {
			continue
		}
		in := inside{familyOf(n.Outside), n.Inside}
		for _, ip := range p.IPs {
			if !n.Inside.IsValid() && familyOf(ip) == in.family && (!in.ip.IsValid() || ip.Less(in.ip)) {
				in.ip = ip
			}
		}
		owner, taken := v.ips[n.Inside]
		switch given := n.Inside.IsValid(); {
		case given && familyOf(n.Inside) != in.family:
			at.add("inside", `nat: "inside" is %s and "outside" is %s: give both the same family`, familyOf(n.Inside), in.family)
		case given && p.IPs != nil && !slices.Contains(p.IPs, n.Inside):
			at.add("inside", `nat: %.64s is not one of the port's addresses (%s): choose one of those, or add it to "ips"`, n.Inside, list(p.IPs))
		case given && p.IPs == nil && taken:
			at.add("inside", `nat: %s is the address of %s: leave "inside" out for the port's own`, n.Inside, owner)
		case given && !isPlainUnicast(n.Inside):
			at.add("inside", `nat: %.64q is not an address that an endpoint can have: leave "inside" out for the port's own`, n.Inside)
		case v.portFamilies(p)&in.family == 0:
			at.add("outside", "nat: the port has no %s address to show as %s: give it one", in.family, n.Outside)
		default:
			// A port that is allocated its addresses has one of each family, however it is written.
			if p.IPs == nil {
				in.ip = netip.Addr{}
			}
			if first, taken := seen.take(in, claim{by: at}); taken {
				at.add("outside", `nat: the same inside address already has an outside one%s: give each entry its own "inside", from the port's "ips"`, first.by.where("outside"))
			}
		}
	}
}

// A hostShare is one direction of a QoS group on one host.
type hostShare struct{ group, host, direction string }

func (v *validator) qos(r reporter, p specPort) {
	q := &p.Services.QoS
	group := v.services.qosGroups[q.Group]
	if group == nil && q.Group != "" {
		r.add("qos.group", "qos: unknown group %.64q: %s", q.Group, v.hint(q.Group, `add it under the network's "qos_groups"`, maps.Keys(v.services.qosGroups)))
	} else if group == nil && q.Weight > 1 {
		r.add("qos.weight", `qos: "weight" is a share of a group's cap: add "group", or remove it`)
	}
	checkWeight("qos.weight", q.Weight, r.add)
	checkMSS("qos.mss", q.MSS, r.add)
	if q.DSCP != nil && *q.DSCP > MaxDSCP {
		r.add("qos.dscp", "qos: a DSCP of %d is outside 0 to %d", *q.DSCP, MaxDSCP)
	}
	for i, l := range [2]Limit{q.In, q.Out} {
		direction, key := directions[i], [2]string{"qos.in", "qos.out"}[i]
		shared := [2]uint64{orZero(group).In, orZero(group).Out}[i]
		switch {
		case max(l.Cap, l.Reserve) > uint64(MaxRate):
			r.checkRate(key, "qos: "+direction, max(l.Cap, l.Reserve))
		case l.Reserve == 0:
		case l.Cap != 0 && l.Reserve > l.Cap:
			r.add(key, "qos: %q reserves %s, which is above its cap of %s: reserve less, or raise the cap", direction, Bandwidth(l.Reserve), Bandwidth(l.Cap))
		case q.Group == "":
			r.add(key, `qos: %q reserves a part of a group's cap: add "group", or remove "reserve"`, direction)
		case group == nil:
		case shared == 0:
			r.add(key, `qos: group %.64q has no cap for %q to reserve from: give it one, or remove "reserve"`, q.Group, direction)
		case l.Reserve > shared:
			r.add(key, "qos: %q reserves %s, which is above the %s of group %.64q: reserve less, or raise that", direction, Bandwidth(l.Reserve), Bandwidth(shared), q.Group)
		case p.endpoint.Host != "":
			share := hostShare{q.Group, p.endpoint.Host, direction}
			before := v.services.reserved[share]
			if v.services.reserved[share] += l.Reserve; before <= shared && before+l.Reserve > shared {
				r.add(key, "qos: with it, the ports of group %.64q on host %.64q reserve %s for %q, above the group's %s: reserve less, raise that, or move an endpoint",
					q.Group, share.host, Bandwidth(before+l.Reserve), direction, Bandwidth(shared))
			}
		}
	}
}

func (v *validator) billing(r reporter, classes []BillingClass) {
	names := claims[[2]string]{}
	for i, c := range classes {
		at := r.part(c.Source, "billing class", c.Name).claimName(names)
		if at.atMost("peers", len(c.Peers), MaxServicePeers, "peers", "a class") {
			v.peers("peers", c.Peers, at.source, at.add)
		}
		if len(c.Peers) == 0 && !c.Source.has("peers") && i < len(classes)-1 {
			at.add("", `without "peers" it takes all packets, so the classes after it would count none: put it last`)
		}
	}
}

// part returns a reporter for a named part of r's object.
func (r reporter) part(source Source, kind, name string) reporter {
	part := r.at(source)
	part.kind, part.name = r.subject()+": "+kind, name
	return part
}

func (v *validator) mirror(r reporter, p specPort) {
	m := p.Services.Mirror
	if !m.In && !m.Out {
		r.add("mirror", "mirror: it has no direction: give in, out or both")
	}
	if m.To.Endpoint == "" {
		if !r.source.has("mirror.to") {
			r.add("mirror", `mirror: "to" is missing: name the endpoint that gets the copies`)
		}
		return
	}
	to, err := v.findPort(v.services.ports, m.To)
	switch {
	case err != nil:
	case to.PortRef == p.PortRef:
		err = fmt.Errorf("%q is the port itself: name another", to)
	case to.Services.Mirror != nil:
		err = fmt.Errorf("%q has a mirror itself, and copies must not be copied again: remove one of the two", to)
	default:
		if err = v.services.ports.checkDistributed(p); err == nil {
			err = v.services.ports.checkDistributed(to)
		}
	}
	if err != nil {
		r.add("mirror.to", "mirror: %v", err)
	}
}
