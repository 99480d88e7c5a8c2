package policy

import (
	"cmp"
	"fmt"
	"net/netip"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/internal/firewall"
	"github.com/weftnet/weft/schema"
)

// A frontend is one address of a balancer.
type frontend struct {
	name              string
	address           netip.Addr
	protocol          schema.Protocol
	port, backendPort uint16
	direct            bool
}

func frontendOf(l *schema.LoadBalancer, a netip.Addr) frontend {
	return frontend{l.Name, a, l.Protocol, l.Port, cmp.Or(l.BackendPort, l.Port), l.Direct}
}

func (f frontend) origin() string { return firewall.Text("balancer " + f.name) }

// A target is a backend that may be picked.
type target struct {
	mac     flow.MAC
	address netip.Addr
	weight  uint32
}

// balancers is the plan of their shared group.
type balancers []balanced

type balanced struct {
	frontend
	targets []target
}

// shareBalancers reports whether the network has any.
func (c *compiler) shareBalancers() bool {
	var plan balancers
	for i := range c.network.LoadBalancers {
		l := &c.network.LoadBalancers[i]
		for _, a := range l.Addresses {
			plan = append(plan, balanced{frontendOf(l, a), c.targets(l, a)})
		}
	}
	if plan != nil {
		c.share(BalancerGroup, plan)
	}
	return plan != nil
}

// targets leaves out the backends whose connections are to move, and gives no weight to those whose connections stay.
func (c *compiler) targets(l *schema.LoadBalancer, family netip.Addr) (all []target) {
	for _, b := range l.Backends {
		e := c.endpoint(b.PortRef)
		if e == nil || b.Unhealthy && l.Health != nil {
			continue
		}
		if own := first(e.IPs, family); own.IsValid() {
			t := target{flow.MAC(e.MAC), c.shownAs(e, own), max(b.Weight, 1)}
			if b.Drain || !e.Enabled || e.HostID == 0 {
				t.weight = 0
			}
			all = append(all, t)
		}
	}
	return all
}

func (plan balancers) rules(*firewall.PeerSets) (out, _ []flow.LayerRule) {
	var answers []flow.LayerRule
	answered := map[netip.Addr]bool{}
	for _, b := range plan {
		r := flow.LayerRule{
			Match: toPorts(b.address, b.protocol, b.port, b.port), Pick: make([]flow.Choice, len(b.targets)), Stateful: true,
			Cookie: BalancerCookie(b.name), Origin: b.origin(),
		}
		for i, t := range b.targets {
			if r.Pick[i] = (flow.Choice{Weight: t.weight, Effect: does(sendTo(t.mac))}); !b.direct {
				r.Pick[i].Actions = append(r.Pick[i].Actions, setDestination(t.address), flow.Set(flow.DstPort, flow.Uint(uint64(b.backendPort))))
			}
		}
		if out = append(out, r); !answered[b.address] {
			answers, answered[b.address] = append(answers, answer(b.address, virtualMAC(b.address), b.origin())), true
		}
	}
	return append(out, answers...), nil
}

// A hairpin takes a backend's connection to itself back to it. It then seems to come from the
// virtual address, since a guest does not take a packet from its own.
type hairpin struct {
	frontend
	own, shown netip.Addr // the backend's address, and what the balancer has made the destination
}

// A check is a balancer's health check of one backend.
type check struct {
	schema.HealthCheck
	balancer string
	protocol schema.Protocol
	target   netip.Addr
	healthy  bool
}

func (c *compiler) planBackends(l *schema.LoadBalancer) {
	for _, b := range l.Backends {
		e := c.endpoint(b.PortRef)
		if e == nil {
			continue
		}
		p := c.planOf(e)
		for _, a := range l.Addresses {
			if own := first(e.IPs, a); l.Direct {
				p.sources = append(p.sources, single(a))
			} else if own.IsValid() && p.balancer {
				p.mac, p.hairpins = flow.MAC(e.MAC), append(p.hairpins, hairpin{frontendOf(l, a), own, c.shownAs(e, own)})
			}
		}
		if l.Health == nil || !c.admits(e, fmt.Sprintf("the health check of balancer %q", l.Name)) {
			continue
		}
		served := e.IPs
		if l.Direct { // which also finds a backend that lacks the address
			served = l.Addresses
		}
		if at := first(served, l.Health.From); at.IsValid() {
			p.checks = append(p.checks, check{*l.Health, l.Name, l.Protocol, at, !b.Unhealthy})
		}
	}
}

// addBalancer adds what the port has as a client, and as a backend.
func (b *builder) addBalancer() {
	if b.balancer {
		b.add(flow.Layer{Name: BalancerLayer, Selective: true, Groups: []flow.RuleGroup{shared(BalancerGroup)}})
	}
	g := flow.RuleGroup{Name: HairpinLayer}
	for _, h := range b.hairpins {
		r := flow.LayerRule{
			Match:   toPorts(h.shown, h.protocol, h.backendPort, h.backendPort),
			Effect:  does(setSource(h.address), flow.Set(flow.EthSrc, b.mac.Value()), sendTo(virtualMAC(h.address))),
			Hairpin: true, Stateful: true, Origin: h.origin() + ": the backend has picked itself",
		}
		if h.shown != h.own { // the packet turns back before the NAT that would do this
			r.Actions = append(r.Actions, setDestination(h.own))
		}
		g.Out = append(g.Out, r)
	}
	if g.Out != nil {
		b.add(flow.Layer{Name: HairpinLayer, Selective: true, Groups: []flow.RuleGroup{g}})
	}
	for _, c := range b.checks {
		mac := virtualMAC(c.From)
		b.msg.Checks = append(b.msg.Checks, &hostproto.Check{
			Name: firewall.Text(c.balancer), SourceMac: mac[:], Source: c.From.AsSlice(), Target: c.target.AsSlice(), Protocol: uint32(c.protocol),
			Port: uint32(c.Port), Interval: int64(c.Interval), Rise: uint32(c.Rise), Fall: uint32(c.Fall), Healthy: c.healthy,
		})
	}
}
