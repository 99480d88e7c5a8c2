package schema

import (
	"crypto/sha256"
	"fmt"
	"net/netip"
	"slices"
)

// An allocator settles a network's MACs, IPs, port numbers and datapath ids, in
// three rounds: what the document says, then what each thing had before, then
// what is still free. It is a pure function of the document and the stored
// network, which is why a dry run shows the values that a real one will write.
type allocator struct {
	doc   *Document
	pools pools // by switch: its own subnets or, if it has none, its segment's

	macs  owners[MAC]
	ips   owners[netip.Addr]
	ports owners[switchPort]
	dpids owners[uint64]

	// These mark where the search for a free value goes on, so that no value is
	// looked at twice and the work follows the endpoints, not the subnet's size.
	families map[*pool][]family
	nextIP   map[netip.Prefix]netip.Addr
	lastPort map[string]uint32
	lastDPID uint64
}

// owners says who has each value.
type owners[K comparable] map[K]fmt.Stringer

// retake gives an owner its old value, or notes that the document gave it to another.
func (o owners[K]) retake(value K, owner fmt.Stringer, lost *[]string, shown any) bool {
	if other, taken := o[value]; taken {
		*lost = append(*lost, fmt.Sprintf("%v is now given to %s", shown, other))
		return false
	}
	o[value] = owner
	return true
}

func (e *endpointPlan) String() string { return fmt.Sprintf("endpoint %q", e.PortName()) }
func (s *switchPlan) String() string   { return fmt.Sprintf("switch %q", s.Name) }
func (l *linkPlan) String() string     { return "link " + l.spec.String() }

// allocate completes p, and adds a problem for each endpoint that finds no address.
func allocate(p *plan, problems *Problems) {
	a := allocator{
		doc: p.doc, pools: pools{},
		macs: owners[MAC]{}, ips: owners[netip.Addr]{}, ports: owners[switchPort]{}, dpids: owners[uint64]{},
		families: map[*pool][]family{}, nextIP: map[netip.Prefix]netip.Addr{}, lastPort: map[string]uint32{},
	}
	segments, shared := p.doc.segments(), pools{}
	for _, s := range p.doc.Switches {
		shared.add(segments.of(s.Name), s.Subnets)
		if a.pools.add(s.Name, s.Subnets); len(s.Subnets) == 0 {
			a.pools[s.Name] = shared[segments.of(s.Name)]
		}
	}
	a.datapathIDs(p.switches)

	for _, port := range p.spare {
		a.ports[switchPort{port.node.name, port.number}] = row{"ports", port.id}
	}
	a.claimServices(p)
	for _, e := range p.endpoints {
		a.claim(e)
	}
	for _, l := range p.links {
		a.claimLink(l)
	}
	for _, e := range p.endpoints {
		if e.old != nil {
			a.keep(e)
		}
	}
	for _, l := range p.links {
		if l.old != nil {
			a.keepLink(l)
		}
	}
	for _, e := range p.endpoints {
		a.fill(e, problems.about(p.doc, e.spec.Source, "endpoint", e.PortName()))
		slices.SortFunc(e.IPs, netip.Addr.Compare)
	}
	for _, l := range p.links {
		for i := range l.Ends {
			if end := &l.Ends[i]; end.Port == 0 {
				end.Port = a.freePort(end.Switch, l)
			}
		}
	}
}

func (a *allocator) datapathIDs(switches []*switchPlan) {
	for _, s := range switches {
		if s.DPID != 0 {
			a.dpids[s.DPID] = s
		}
	}
	for _, s := range switches {
		if s.DPID == 0 && s.old != nil && s.old.DPID != 0 &&
			a.dpids.retake(s.old.DPID, s, &s.lost, fmt.Sprint("dpid ", formatDPID(s.old.DPID))) {
			s.DPID = s.old.DPID
		}
	}
	for _, s := range switches {
		for s.DPID == 0 {
			if a.lastDPID++; a.dpids[a.lastDPID] == nil {
				s.DPID = a.lastDPID
			}
		}
	}
}

// claim takes the values that the document gives, which are known to be distinct.
func (a *allocator) claim(e *endpointPlan) {
	if e.MAC = e.spec.MAC; e.MAC != (MAC{}) {
		a.macs[e.MAC] = e
	}
	if e.Port = e.spec.Port; e.Port != 0 {
		a.ports[switchPort{e.Switch, e.Port}] = e
	}
	e.IPs = slices.Clone(e.spec.IPs)
	for _, ip := range e.IPs {
		a.ips[ip] = e
	}
	for _, allowed := range e.spec.Policy.AllowedAddresses {
		if allowed.IsSingleIP() {
			a.ips[allowed.Addr()] = allowedOn{e}
		}
	}
}

// allowedOn owns an allowed address, on behalf of all the endpoints that have it.
type allowedOn struct{ e *endpointPlan }

func (o allowedOn) String() string { return o.e.String() + " as an allowed address" }

func (a *allocator) claimLink(l *linkPlan) {
	for i, end := range l.spec.Ends {
		if l.Ends[i].Port = end.Port; end.Port != 0 {
			a.ports[switchPort{end.Switch, end.Port}] = l
		}
	}
}

// keep takes the values that the endpoint had, and notes any that it has lost.
func (a *allocator) keep(e *endpointPlan) {
	if e.MAC == (MAC{}) && e.old.MAC != (MAC{}) && a.macs.retake(e.old.MAC, e, &e.lost, e.old.MAC) {
		e.MAC = e.old.MAC
	}
	if e.Port == 0 && e.old.Port != 0 && e.Switch == e.old.Switch &&
		a.ports.retake(switchPort{e.Switch, e.old.Port}, e, &e.lost, fmt.Sprint("port ", e.old.Port)) {
		e.Port = e.old.Port
	}
	if e.spec.IPs != nil {
		return
	}
	for _, ip := range e.old.IPs {
		subnet, found := a.pools[e.Switch].find(ip)
		if found && allocatable(ip, subnet) && !hasFamily(e.IPs, ip) && a.ips.retake(ip, e, &e.lost, ip) {
			e.IPs = append(e.IPs, ip)
		}
	}
}

func (a *allocator) keepLink(l *linkPlan) {
	for i, old := range l.old.Ends {
		if l.Ends[i].Port == 0 && old.Port != 0 && a.ports.retake(switchPort{old.Switch, old.Port}, l, &l.lost, old) {
			l.Ends[i].Port = old.Port
		}
	}
}

func hasFamily(ips []netip.Addr, like netip.Addr) bool {
	return slices.ContainsFunc(ips, func(ip netip.Addr) bool { return ip.Is4() == like.Is4() })
}

// fill takes free values for whatever the endpoint still lacks.
func (a *allocator) fill(e *endpointPlan, r reporter) {
	seed := e.Name
	if e.Number > 1 {
		seed = e.PortName()
	}
	for attempt := 0; e.MAC == (MAC{}); attempt++ {
		sum := sha256.Sum256(fmt.Appendf(nil, "%s/%s/%s/%d", a.doc.Tenant, a.doc.Network, seed, attempt))
		sum[0] = 0x02 // unicast, locally administered
		if mac := MAC(sum[:6]); a.macs[mac] == nil {
			e.MAC, a.macs[mac] = mac, e
		}
	}
	if e.Port == 0 {
		e.Port = a.freePort(e.Switch, e)
	}
	if e.spec.IPs != nil {
		return
	}
	families := a.familiesOf(a.pools[e.Switch])
	for i := range families {
		f := &families[i]
		for len(f.subnets) > 0 && !hasFamily(e.IPs, f.subnets[0].Addr()) {
			if f.full == len(f.subnets) {
				r.add("", "switch %q has no free address left in %s: widen the subnet or add another", e.Switch, list(f.subnets))
				break
			}
			if ip, ok := a.freeIP(f.subnets[f.full]); ok {
				e.IPs, a.ips[ip] = append(e.IPs, ip), e
			} else {
				f.full++
			}
		}
	}
}

// A family is a pool's IPv4 or IPv6 subnets, in the order in which they fill.
type family struct {
	subnets []netip.Prefix
	full    int // how many are known to be
}

func (a *allocator) familiesOf(p *pool) []family {
	if a.families[p] == nil {
		a.families[p] = make([]family, 2)
		for _, subnet := range p.listed {
			f := &a.families[p][0]
			if subnet.Addr().Is6() {
				f = &a.families[p][1]
			}
			f.subnets = append(f.subnets, subnet)
		}
	}
	return a.families[p]
}

// freePort takes the lowest free port number of a switch.
func (a *allocator) freePort(switchName string, owner fmt.Stringer) uint32 {
	for {
		a.lastPort[switchName]++
		if port := (switchPort{switchName, a.lastPort[switchName]}); a.ports[port] == nil {
			a.ports[port] = owner
			return port.number
		}
	}
}

// allocatable says whether ip is in p, and is not its network address, the one
// after that (which is kept for a router) or its broadcast address.
func allocatable(ip netip.Addr, p netip.Prefix) bool {
	return p.Contains(ip) && p.Addr().Next().Less(ip) && !isBroadcast(ip, p)
}

// freeIP returns the lowest address of p that is allocatable and free.
func (a *allocator) freeIP(p netip.Prefix) (netip.Addr, bool) {
	ip, started := a.nextIP[p]
	if !started {
		ip = p.Addr().Next().Next()
	}
	for p.Contains(ip) && a.ips[ip] != nil {
		ip = ip.Next()
	}
	a.nextIP[p] = ip
	return ip, allocatable(ip, p)
}

// countAllocatable returns how many addresses of p are allocatable, if that fits.
func countAllocatable(p netip.Prefix) (int64, bool) {
	bits, reserved := p.Addr().BitLen()-p.Bits(), int64(2)
	if p.Addr().Is4() {
		reserved++
	}
	return max(int64(1)<<bits-reserved, 0), bits < 63
}
