package schema

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"
)

// Limits on one network's services.
const (
	MaxLoadBalancers = 4096
	MaxBackends      = 4096    // of one balancer
	MaxAllBackends   = 1 << 18 // of all balancers together
	MaxSourceNATs    = 1024
	MaxQoSGroups     = 4096
	MaxServicePeers  = 4096 // of a source NAT or a billing class

	MaxWeight = 65535 // of a backend, a choice, or a port in a QoS group
	MaxRate   = Tbit
	MinMSS    = 536

	MinHealthInterval = 100 * time.Millisecond
	MaxHealthInterval = time.Hour
	MaxHealthProbes   = 100 // for "rise" and "fall"
)

const (
	balancerKind  = "load balancer"
	sourceNATKind = "source NAT"
	qosGroupKind  = "QoS group"
)

// serviceCheck is what a validator knows of the current document's services. It stays empty if there are none.
type serviceCheck struct {
	ports     portIndex
	addresses map[netip.Addr]serviceClaim
	allowed   map[netip.Addr]claim
	edges     map[netip.Addr]netip.Prefix // the subnets, by their network and broadcast addresses
	listeners claims[listener]
	natRoom   map[string]int // how many more ports each source NAT has blocks for
	qosGroups map[string]*QoSGroup
	reserved  map[hostShare]uint64
	families  map[string]families // by segment
}

// A listener is where a balancer takes connections.
type listener struct {
	address  netip.Addr
	protocol Protocol
	port     uint16
}

// An addressUse is what a service has an address for.
type addressUse uint8

const (
	forNAT addressUse = iota
	forBalancer
	forDirectBalancer
	forProbes
)

type serviceClaim struct {
	claim
	uses [forProbes + 1]bool
}

// networkServices runs once every endpoint has claimed its own addresses.
func (v *validator) networkServices(r reporter) {
	d := v.doc
	backends := 0
	for i := range d.LoadBalancers {
		backends += len(d.LoadBalancers[i].Backends)
	}
	if !r.atMost("load_balancers", len(d.LoadBalancers), MaxLoadBalancers, "load balancers", "a network") ||
		!r.atMost("load_balancers", backends, MaxAllBackends, "backends", "a network") ||
		!r.atMost("source_nats", len(d.SourceNATs), MaxSourceNATs, "source NATs", "a network") ||
		!r.atMost("qos_groups", len(d.QoSGroups), MaxQoSGroups, "QoS groups", "a network") {
		return
	}
	if len(d.LoadBalancers)+len(d.SourceNATs)+len(d.QoSGroups) == 0 && !slices.ContainsFunc(d.Endpoints, EndpointSpec.isServed) {
		return
	}
	v.services = serviceCheck{ports: newPortIndex(d), addresses: map[netip.Addr]serviceClaim{}, allowed: map[netip.Addr]claim{},
		listeners: claims[listener]{}, natRoom: map[string]int{}, qosGroups: map[string]*QoSGroup{}, reserved: map[hostShare]uint64{},
		families: map[string]families{}, edges: v.subnetEdges()}
	for _, s := range v.policy.singles {
		v.services.allowed[s.ip] = s.claim
	}
	names := claims[[2]string]{}
	for i := range d.LoadBalancers {
		b := &d.LoadBalancers[i]
		v.balancer(v.problems.about(d, b.Source, balancerKind, b.Name).claimName(names), b)
	}
	for i := range d.SourceNATs {
		n := &d.SourceNATs[i]
		v.sourceNAT(v.problems.about(d, n.Source, sourceNATKind, n.Name).claimName(names), n)
	}
	for i := range d.QoSGroups {
		g := &d.QoSGroups[i]
		r := v.problems.about(d, g.Source, qosGroupKind, g.Name).claimName(names)
		r.checkRate("in", "in", g.In)
		r.checkRate("out", "out", g.Out)
		v.services.qosGroups[g.Name] = g
	}
	for p := range d.eachPort {
		if p.Services.isUsed() {
			v.portServices(v.problems.about(d, p.Source, "endpoint", p.String()).at(p.Services.Source), p)
		}
	}
}

// claimName checks the name of what r is about, which no other of its kind may have.
func (r reporter) claimName(names claims[[2]string]) reporter {
	r.checkName("name", r.name)
	if first, taken := names.take([2]string{r.kind, r.name}, claim{by: r}); taken && r.name != "" {
		r.add("name", "duplicate name: there is already one of that name%s", first.by.where("name"))
	}
	return r
}

func (r reporter) checkRate(key, what string, rate uint64) {
	if rate > uint64(MaxRate) {
		r.add(key, "%s: the rate is above the %s that a host can enforce", what, MaxRate)
	}
}

func checkWeight(key string, weight uint32, report reportFunc) {
	if weight > MaxWeight {
		report(key, "a weight of %d is above the highest, %d: scale all the weights down", weight, MaxWeight)
	}
}

func checkMSS(key string, mss uint16, report reportFunc) {
	if mss != 0 && mss < MinMSS {
		report(key, "an MSS of %d is outside %d to 65535", mss, MinMSS)
	}
}

func familyOf(ip netip.Addr) families {
	if ip.Is4() {
		return onlyIPv4
	}
	return onlyIPv6
}

func (v *validator) subnetEdges() map[netip.Addr]netip.Prefix {
	edges := map[netip.Addr]netip.Prefix{}
	for _, s := range v.doc.Switches {
		for _, subnet := range v.subnets[s.Name] {
			if !subnet.IsValid() || subnet.Bits() >= subnet.Addr().BitLen()-1 {
				continue
			}
			if edges[subnet.Addr()] = subnet; subnet.Addr().Is4() {
				last := subnet.Addr().As4()
				binary.BigEndian.PutUint32(last[:], binary.BigEndian.Uint32(last[:])|math.MaxUint32>>subnet.Bits())
				edges[netip.AddrFrom4(last)] = subnet
			}
		}
	}
	return edges
}

// checkVirtualMAC refuses an address for which hosts would answer with an endpoint's MAC. It derives that as the controller does.
func (v *validator) checkVirtualMAC(r reporter, key string, ip netip.Addr) {
	sum := sha256.Sum256(ip.AsSlice())
	sum[0] = 0x0e
	if owner, taken := v.macs[MAC(sum[:6])]; taken {
		r.add(key, "hosts answer for %s with the MAC %s, which is that of %s: give the endpoint another", ip, MAC(sum[:6]), owner)
	}
}

// serviceAddress claims an address for a service, and says whether it is one at all.
func (v *validator) serviceAddress(r reporter, key string, ip netip.Addr, use addressUse) bool {
	if !isPlainUnicast(ip) {
		r.add(key, "%.64q is not an address that a service can have: use a unicast address without a zone", ip)
		return false
	}
	c, shared := v.services.addresses[ip]
	before := c.uses
	if !shared {
		c.claim = claim{by: r, key: key}
	}
	c.uses[use] = true
	v.services.addresses[ip] = c
	if owner, taken := v.ips[ip]; taken {
		r.add(key, "%s is the own address of %s: choose one that no endpoint has", ip, owner)
	} else if owner, taken := v.services.allowed[ip]; taken && use != forDirectBalancer {
		r.add(key, "%s is an allowed address of %s: choose one that no endpoint has", ip, owner)
	} else if subnet, isEdge := v.services.edges[ip]; isEdge {
		r.checkNotEdge(key, ip, subnet)
	} else if shared && c.uses[forNAT] {
		r.add(key, "duplicate address: %s is already used by %s", ip, c.claim)
	} else if c.uses[forProbes] && c.uses[forDirectBalancer] && before != c.uses {
		r.add(key, "%s is already used by %s, and probes cannot come from a direct balancer's address, which its backends have too: choose another", ip, c.claim)
	}
	return true
}

// serviceAddresses claims those of a balancer or a source NAT, and returns those that are sound.
func (v *validator) serviceAddresses(r reporter, ips []netip.Addr, use addressUse) (sound []netip.Addr, all families) {
	if len(ips) == 0 {
		r.missing("addresses")
	}
	for i, ip := range ips {
		switch key := r.source.item("addresses", i); {
		case !ip.IsValid():
			r.add(key, "address %d is empty", i+1)
		case all&familyOf(ip) != 0:
			r.add(key, "%.64s is a second %s address: give at most one of each family, and make another %s for the rest", ip, familyOf(ip), r.kind)
			return sound, all
		case v.serviceAddress(r, key, ip, use):
			v.checkVirtualMAC(r, key, ip)
			sound, all = append(sound, ip), all|familyOf(ip)
		}
	}
	return sound, all
}

func (v *validator) balancer(r reporter, b *LoadBalancer) {
	use, protocol := forBalancer, cmp.Or(b.Protocol, TCP)
	if b.Direct {
		use = forDirectBalancer
	}
	addresses, needed := v.serviceAddresses(r, b.Addresses, use)
	if protocol != TCP && protocol != UDP {
		r.add("protocol", "protocol %s cannot be balanced: write tcp or udp", protocol)
	}
	if b.Port == 0 {
		r.missing("port")
	} else if b.Direct && cmp.Or(b.BackendPort, b.Port) != b.Port {
		r.add("backend_port", `a direct balancer changes no port, so "backend_port" must be %d: remove it, or remove "direct"`, b.Port)
	}
	for _, ip := range addresses {
		if first, taken := v.services.listeners.take(listener{ip, protocol, b.Port}, claim{by: r, key: "port"}); taken && b.Port != 0 {
			r.add("port", "%s port %d of %s is already that of %s: choose another port or address", protocol, b.Port, ip, first)
			break
		}
	}
	if !r.atMost("backends", len(b.Backends), MaxBackends, "backends", "a balancer") {
		return
	}
	listed, segments := claims[PortRef]{}, map[string]bool{}
	for _, backend := range b.Backends {
		at := r.at(backend.Source)
		checkWeight("weight", backend.Weight, at.add)
		if backend.Endpoint == "" {
			at.missing("endpoint")
			continue
		}
		p, err := v.findPort(v.services.ports, backend.PortRef)
		if err != nil {
			if backend.Number > 1 && v.services.ports.endpoints[backend.Endpoint] != nil {
				err = fmt.Errorf(`%w, and a TCP or UDP port goes in the balancer's "backend_port"`, err)
			}
			at.add("endpoint", "backends: %v", err)
			continue
		}
		if first, taken := listed.take(p.PortRef, claim{by: at}); taken {
			at.add("endpoint", `duplicate backend %q%s: list it once, with a "weight"`, p, first.by.where("endpoint"))
		}
		if lacks := needed &^ v.portFamilies(p); lacks != 0 {
			at.add("endpoint", "backend %q has no %s address, and the balancer has one: give it one, or remove it from the backends", p, lacks)
		}
		segments[v.segments.of(p.Switch)] = true
	}
	if b.Health != nil {
		v.health(r, b, needed, segments)
	}
}

// health takes the balancer's families, and the segments of its backends.
func (v *validator) health(r reporter, b *LoadBalancer, has families, segments map[string]bool) {
	h := b.Health
	if h.Interval != 0 && (h.Interval < MinHealthInterval || h.Interval > MaxHealthInterval) {
		r.add("health.interval", "health: an interval of %s is outside 100ms to 1h", h.Interval)
	}
	for i, probes := range [2]int{h.Rise, h.Fall} {
		if key := [2]string{"rise", "fall"}[i]; probes < 0 || probes > MaxHealthProbes {
			r.add("health."+key, "health: a %q of %d probes is outside 1 to %d", key, probes, MaxHealthProbes)
		}
	}
	if has == bothFamilies {
		has = onlyIPv4
	}
	if h.From.IsValid() && !slices.Contains(b.Addresses, h.From) {
		v.checkVirtualMAC(r, "health.from", h.From)
	}
	switch {
	case !h.From.IsValid():
		if b.Direct {
			r.add("health", `health: a direct balancer's backends have its address themselves, so its probes need "from": give an unused address in the backends' subnet`)
		}
	case has != 0 && familyOf(h.From) != has:
		r.add("health.from", `health: "from" is %s, and the probes are %s, as the balancer's first address is: give an %[2]s address`, familyOf(h.From), has)
	case v.serviceAddress(r, "health.from", h.From, forProbes) && b.Direct && len(segments) > 0:
		var subnets []netip.Prefix
		for _, segment := range slices.Sorted(maps.Keys(segments)) {
			pool := v.pools[segment]
			if pool == nil || len(pool.listed) == 0 || v.unsure[segment] {
				return
			}
			if _, found := pool.find(h.From); found {
				return
			}
			subnets = append(subnets, pool.listed...)
		}
		r.add("health.from", "health: %s is outside the backends' subnets (%s), so they could not answer it: choose an unused address there", h.From, list(subnets))
	}
}

func (v *validator) sourceNAT(r reporter, n *SourceNAT) {
	v.services.natRoom[n.Name] = MaxEndpoints
	_, has := v.serviceAddresses(r, n.Addresses, forNAT)
	if r.atMost("to", len(n.To), MaxServicePeers, "destinations", "a source NAT") {
		v.peers("to", n.To, r.source, r.add)
		for i, p := range n.To {
			if has != 0 && p.Prefix.IsValid() && familyOf(p.Prefix.Addr())&has == 0 {
				r.add(r.source.item("to", i), `to: %s is %s, and the NAT has no such address: add one to "addresses", or remove it`, p, familyOf(p.Prefix.Addr()))
			}
		}
	}
	if n.MaxBlocks < 0 || n.MaxBlocks > 65535 {
		r.add("max_blocks", "a limit of %d blocks is outside 1 to 65535", n.MaxBlocks)
	}
	ports, block := cmp.Or(n.Ports, usualNATPorts), cmp.Or(n.Block, usualBlock)
	switch size := int(ports.Last) - int(ports.First) + 1; {
	case ports.check() != nil:
		r.add("ports", "ports: %s %v", ports, ports.check())
	case ports.First == 0:
		r.add("ports", "ports: %s has port 0, which no connection can use: begin at 1", ports)
	case block < 0 || block > size:
		r.add("block", `a block of %d ports does not fit in ports %s: give a "block" from 1 to %d`, block, ports, size)
	default:
		v.services.natRoom[n.Name] = size / block
	}
}

// unservable says why an endpoint cannot be on an OpenFlow switch, if it needs a service there, and which of its keys is to blame.
func (d *Document) unservable(e *endpointPlan) (key, reason string) {
	if keys := e.spec.Services.specKeys(); len(keys) > 0 {
		return keys[0], fmt.Sprintf("%q is an OpenFlow switch, which runs no services: remove %q, or name a host", e.Host, keys[0])
	}
	for i := range d.LoadBalancers {
		b := &d.LoadBalancers[i]
		if b.Health != nil && slices.ContainsFunc(b.Backends, func(b Backend) bool { return b.Endpoint == e.Name && max(b.Number, 1) == e.Number }) {
			return "host", fmt.Sprintf(`%q is an OpenFlow switch, which cannot check a backend's health: remove "health" from load balancer %q, or name a host`, e.Host, b.Name)
		}
	}
	return "", ""
}
