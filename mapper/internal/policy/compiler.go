package policy

import (
	"fmt"
	"maps"
	"net/netip"
	"reflect"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/internal/firewall"
	"github.com/weftnet/weft/schema"
)

// A compiler builds the services of one policy.
type compiler struct {
	*services
	network *schema.Network
	last    *services
	sets    firewall.PeerSets

	endpoints  map[schema.PortRef]*schema.Endpoint
	openFlow   map[int64]bool // the holders that are switches
	sourceNATs map[string]*schema.SourceNAT
	qosGroups  map[string]schema.QoSGroup

	common plan            // what every port on a host has
	plans  map[int64]*plan // of the ports that have more
	recent *port           // the last port's, which is often like the next
}

// compileServices also returns the address sets that their rules name.
func compileServices(n *schema.Network, last *services) (*services, firewall.PeerSets) {
	c := newCompiler(n, last)
	c.common.balancer, c.common.routes = c.shareBalancers(), c.shareRoutes()
	for i := range n.Endpoints {
		if e := &n.Endpoints[i]; e.Services != nil && c.admits(e, "its NAT, QoS, billing or mirror") {
			c.planServices(e)
		}
	}
	for i := range n.LoadBalancers {
		c.planBackends(&n.LoadBalancers[i])
	}
	for i := range n.Layers {
		c.addOwned(&n.Layers[i])
	}
	c.plain = c.build(new(c.common), last.plain)
	for i := range n.Endpoints {
		c.addPort(&n.Endpoints[i])
	}
	return c.services, c.sets
}

func newCompiler(n *schema.Network, last *services) *compiler {
	c := &compiler{
		services: &services{ports: make(map[int64]placedPort, len(last.ports)), groups: parts[*hostproto.RuleGroup]{}, tables: parts[*hostproto.MappingTable]{}},
		network:  n, last: last, sets: firewall.PeerSets{}, plans: make(map[int64]*plan, len(last.ports)),
		endpoints: make(map[schema.PortRef]*schema.Endpoint, len(n.Endpoints)), openFlow: map[int64]bool{},
		sourceNATs: map[string]*schema.SourceNAT{}, qosGroups: map[string]schema.QoSGroup{},
	}
	for i := range n.Endpoints {
		e := &n.Endpoints[i]
		c.endpoints[schema.PortRef{Endpoint: e.Name, Number: max(e.Number, 1)}] = e
	}
	for _, h := range n.Holders {
		if h.DPID != 0 {
			c.openFlow[h.ID] = true
		}
	}
	for i := range n.SourceNATs {
		c.sourceNATs[n.SourceNATs[i].Name] = &n.SourceNATs[i]
	}
	for _, g := range n.QoSGroups {
		c.qosGroups[g.Name] = g
	}
	return c
}

// endpoint returns nil for a port that the network lacks.
func (c *compiler) endpoint(ref schema.PortRef) *schema.Endpoint {
	ref.Number = max(ref.Number, 1)
	return c.endpoints[ref]
}

// portID returns zero for one.
func (c *compiler) portID(ref schema.PortRef) int64 {
	if e := c.endpoint(ref); e != nil {
		return e.PortID
	}
	return 0
}

// admits reports whether a port can have something that only hosts run, and otherwise notes the problem.
func (c *compiler) admits(e *schema.Endpoint, what string) bool {
	if c.openFlow[e.HostID] {
		c.problems = append(c.problems, fmt.Sprintf("endpoint %q is on OpenFlow switch %q, which cannot run %s: attach it to a host", e.PortName(), e.Host, what))
	}
	return !c.openFlow[e.HostID]
}

// planOf returns a port's own plan, to add to.
func (c *compiler) planOf(e *schema.Endpoint) *plan {
	p := c.plans[e.PortID]
	if p == nil {
		if p = new(plan); !c.openFlow[e.HostID] {
			*p = c.common
		}
		c.plans[e.PortID] = p
	}
	return p
}

func (c *compiler) planServices(e *schema.Endpoint) {
	p, s := c.planOf(e), e.Services
	p.services, p.pool, p.sourceNAT = s, c.qosGroups[s.QoS.Group], c.sourceNATs[s.SourceNAT]
	if s.Mirror != nil {
		if p.mirror = c.portID(s.Mirror.To); p.mirror != 0 {
			p.collector = c.endpoint(s.Mirror.To).PortName()
		}
	}
	if p.sourceNAT != nil {
		p.mac, p.ips = flow.MAC(e.MAC), e.IPs
	}
}

func (c *compiler) addPort(e *schema.Endpoint) {
	if c.openFlow[e.HostID] {
		c.planOf(e)
	} else if e.Policy != nil && e.Policy.MaxConnections != 0 {
		c.planOf(e).maxConnections = e.Policy.MaxConnections
	}
	if p := c.plans[e.PortID]; p != nil {
		c.recent = c.build(p, c.last.port(e.PortID), c.recent)
		c.ports[e.PortID] = placedPort{c.recent, e.PortName(), e.HostID}
	}
}

// build returns the port for a plan, which is one of those given if it can be.
func (c *compiler) build(p *plan, candidates ...*port) (built *port) {
	for _, other := range candidates {
		if built == nil && other != nil && reflect.DeepEqual(other.plan, p) {
			built = other
		}
	}
	if built == nil {
		built = newPort(p)
	}
	if built != c.recent {
		maps.Copy(c.sets, built.sets)
		for _, g := range built.fixed {
			c.groups[g.Name] = part[*hostproto.RuleGroup]{msg: g}
		}
	}
	return built
}

// A groupPlan is all that a shared group is made from.
type groupPlan interface {
	rules(*firewall.PeerSets) (out, in []flow.LayerRule)
}

// share adds a group to those that hosts get.
func (c *compiler) share(name string, plan groupPlan) {
	g := c.last.groups[name]
	if !reflect.DeepEqual(g.plan, plan) {
		g.sets = nil
		out, in := plan.rules(&g.sets)
		g.msg = hostproto.EncodeRuleGroup(flow.RuleGroup{Name: name, Out: out, In: in})
	}
	g.plan = plan // the old one would keep its version alive
	c.groups[name] = g
	maps.Copy(c.sets, g.sets)
}

// first returns the first of some addresses that has the family of another. It is not valid if none does.
func first(addresses []netip.Addr, like netip.Addr) netip.Addr {
	for _, a := range addresses {
		if a.Is4() == like.Is4() {
			return a
		}
	}
	return netip.Addr{}
}
