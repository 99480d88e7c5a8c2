package trace

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/mapper/internal/policy"
	"github.com/weftnet/weft/schema"
)

// findTarget finds an endpoint by its name, or else a balancer, or else what has an address.
// A balancer has its addresses, and no MAC until [description.aimAtBalancer] has chosen one.
func findTarget(n *schema.Network, text string) (*schema.Endpoint, error) {
	e, err := FindEndpoint(n, text)
	if l := balancerNamed(n, text); err != nil && l != nil {
		return &schema.Endpoint{Name: l.Name, IPs: l.Addresses}, nil
	}
	a, notAddress := netip.ParseAddr(text)
	if err == nil || notAddress != nil {
		return e, err
	}
	for i := range n.Endpoints {
		if e := &n.Endpoints[i]; slices.Contains(e.IPs, a) {
			return &schema.Endpoint{Name: text, MAC: e.MAC, IPs: []netip.Addr{a}}, nil
		}
	}
	if e := standIn(n, a); e != nil {
		return e, nil
	}
	return nil, fmt.Errorf("no endpoint, load balancer or NAT has the address %v: name the next hop, and give the address as ipv4_dst or ipv6_dst", a)
}

func balancerNamed(n *schema.Network, name string) *schema.LoadBalancer {
	if i := slices.IndexFunc(n.LoadBalancers, func(l schema.LoadBalancer) bool { return l.Name == name }); i >= 0 {
		return &n.LoadBalancers[i]
	}
	return nil
}

// standIn returns a balancer's address or an outside one as guests see it, or nil for any other.
func standIn(n *schema.Network, a netip.Addr) *schema.Endpoint {
	if mac, found := policy.Resolve(n, a); found {
		return &schema.Endpoint{Name: a.String(), MAC: schema.MAC(mac), IPs: []netip.Addr{a}}
	}
	return nil
}

// aimAtBalancer gives a packet for a balancer its protocol and port, since a ping would get nowhere.
// Of those that share an address, it takes the first that the words allow. It returns the target as guests see it.
func (d *description) aimAtBalancer(n *schema.Network, from, to *schema.Endpoint) (*schema.Endpoint, error) {
	if to == nil {
		return nil, nil
	}
	if l := balancerNamed(n, to.Name); l != nil && to.MAC == (schema.MAC{}) {
		a, err := d.addressOf(l, from)
		if err == nil && d.icmp == "" && (!d.has(flow.IPProto) || d.uint(flow.IPProto) == uint64(l.Protocol)) {
			d.aimAt(l)
		}
		return standIn(n, a), err
	}
	if len(to.IPs) != 1 || d.icmp != "" {
		return to, nil
	}
	allows := func(f flow.Field, v uint64) bool { return !d.has(f) || d.uint(f) == v }
	for i := range n.LoadBalancers {
		if l := &n.LoadBalancers[i]; slices.Contains(l.Addresses, to.IPs[0]) && allows(flow.IPProto, uint64(l.Protocol)) && allows(flow.DstPort, uint64(l.Port)) {
			d.aimAt(l)
			break
		}
	}
	return to, nil
}

func (d *description) aimAt(l *schema.LoadBalancer) {
	d.fallback(flow.IPProto, flow.Uint(uint64(l.Protocol)))
	d.fallback(flow.DstPort, flow.Uint(uint64(l.Port)))
}

// addressOf returns the balancer's address of the family that the words ask for, or else that the sender has.
func (d *description) addressOf(l *schema.LoadBalancer, from *schema.Endpoint) (netip.Addr, error) {
	v4, asked := address(from, true).IsValid(), true
	switch {
	case d.uint(flow.EthType) == flow.EthIPv6 || d.uint(flow.IPProto) == flow.ProtoICMPv6:
		v4 = false
	case d.has(flow.EthType):
		v4 = true
	default:
		asked = false
	}
	if i := slices.IndexFunc(l.Addresses, func(a netip.Addr) bool { return a.Is4() == v4 }); i >= 0 || !asked {
		return l.Addresses[max(i, 0)], nil
	}
	return netip.Addr{}, fmt.Errorf("load balancer %q has only the address %v, and the packet is of another IP version", l.Name, l.Addresses[0])
}
