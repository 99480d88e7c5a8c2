package trace

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/mapper/internal/policy"
	"github.com/weftnet/weft/schema"
)

// findTarget finds an endpoint by its name, or else what has an address.
func findTarget(n *schema.Network, text string) (*schema.Endpoint, error) {
	e, err := FindEndpoint(n, text)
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

// standIn returns a balancer's address or an outside one as guests see it, or nil for any other.
func standIn(n *schema.Network, a netip.Addr) *schema.Endpoint {
	if mac, found := policy.Resolve(n, a); found {
		return &schema.Endpoint{Name: a.String(), MAC: schema.MAC(mac), IPs: []netip.Addr{a}}
	}
	return nil
}

// aimAtBalancer gives a packet for a balancer's address the protocol and port of the first that
// the words allow, since a ping would get nowhere.
func (d *description) aimAtBalancer(n *schema.Network, to *schema.Endpoint) {
	if to == nil || len(to.IPs) != 1 || d.icmp != "" {
		return
	}
	allows := func(f flow.Field, v uint64) bool { return !d.has(f) || d.uint(f) == v }
	for _, l := range n.LoadBalancers {
		if slices.Contains(l.Addresses, to.IPs[0]) && allows(flow.IPProto, uint64(l.Protocol)) && allows(flow.DstPort, uint64(l.Port)) {
			d.fallback(flow.IPProto, flow.Uint(uint64(l.Protocol)))
			d.fallback(flow.DstPort, flow.Uint(uint64(l.Port)))
			return
		}
	}
}
