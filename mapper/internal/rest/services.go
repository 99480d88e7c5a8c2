package rest

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/mapper/internal/firewall"
	"github.com/weftnet/weft/mapper/internal/policy"
	"github.com/weftnet/weft/schema"
)

func texts[T fmt.Stringer](values []T) []string { return each(values, T.String) }

func (s *Server) describeBalancers(t *tally) api.Listing[api.Backend] {
	endpoints := s.Hub.DescribeEndpoints(t.Network)
	for i := range endpoints {
		if e := &endpoints[i]; e.State != api.StateDown {
			e.Problem = cmp.Or(s.Hub.HostDown(&t.Endpoints[i]), e.Problem)
		}
	}
	return listBackends(t, endpoints)
}

func listBackends(t *tally, endpoints []api.Endpoint) api.Listing[api.Backend] {
	ports := make(map[schema.PortRef]api.Endpoint, len(endpoints))
	for _, e := range endpoints {
		ports[schema.PortRef{Endpoint: e.Name, Number: e.Number}] = e
	}
	all := api.Listing[api.Backend]{Items: []api.Backend{}, Warnings: t.warnings(shareLeftOut)}
	for _, lb := range t.LoadBalancers {
		row := api.Backend{Balancer: lb.Name, Addresses: texts(lb.Addresses), Protocol: lb.Protocol.String(), Port: lb.Port, BackendPort: lb.BackendPort}
		if len(t.answered) > 0 {
			row.BalancerCounters = new(t.rules[ruleID{group: policy.BalancerGroup, cookie: policy.BalancerCookie(lb.Name)}])
		}
		if len(lb.Backends) == 0 {
			row.State, row.Problem = api.BackendDown, "the balancer has no backends"
			all.Items = append(all.Items, row)
		}
		for _, b := range lb.Backends {
			port := ports[b.PortRef]
			row.Backend, row.Host, row.Weight = t.portName(b.PortRef), port.Host, b.Weight
			row.State, row.Problem = backendState(b, port)
			all.Items = append(all.Items, row)
		}
	}
	return all
}

func backendState(b schema.Backend, port api.Endpoint) (state, problem string) {
	switch {
	case port.State == api.StateDisabled:
		return api.BackendDown, "its port is turned off"
	case port.State == api.StateDown:
		return api.BackendDown, port.Problem
	case b.Drain:
		return api.BackendDraining, port.Problem
	case b.Unhealthy:
		return api.BackendUnhealthy, port.Problem
	}
	return api.BackendHealthy, port.Problem
}

// listPorts describes one service of each port that has any.
func listPorts[T any](t *tally, describe func(*schema.Endpoint) []T) api.Listing[T] {
	items := []T{}
	var listed []*schema.Endpoint
	for _, e := range t.ports() {
		if e.Services == nil {
			continue
		}
		if rows := describe(e); len(rows) > 0 {
			items, listed = append(items, rows...), append(listed, e)
		}
	}
	return api.Listing[T]{Items: items, Warnings: t.warnings(portsUncounted, listed...)}
}

func describeNAT(t *tally) api.Listing[api.NAT] {
	shared := map[string][]netip.Addr{}
	for _, nat := range t.SourceNATs {
		shared[nat.Name] = nat.Addresses
	}
	return listPorts(t, func(e *schema.Endpoint) (rows []api.NAT) {
		for _, nat := range e.Services.NAT {
			rows = append(rows, api.NAT{
				Endpoint: e.PortName(), Host: e.Host, Kind: api.NATStatic,
				Inside: []string{nat.Inside.String()}, Outside: []string{nat.Outside.String()}, Blocks: []string{},
			})
		}
		if name := e.Services.SourceNAT; name != "" {
			rows = append(rows, t.sourceNAT(e, shared[name]))
		}
		return rows
	})
}

func (t *tally) sourceNAT(e *schema.Endpoint, outside []netip.Addr) api.NAT {
	inside := slices.DeleteFunc(slices.Clone(e.IPs), func(ip netip.Addr) bool {
		return ip.IsLinkLocalUnicast() || !slices.ContainsFunc(outside, func(o netip.Addr) bool { return o.Is4() == ip.Is4() }) ||
			slices.ContainsFunc(e.Services.NAT, func(static schema.StaticNAT) bool { return static.Inside == ip })
	})
	row := api.NAT{
		Endpoint: e.PortName(), Host: e.Host, Kind: api.NATSource, Name: e.Services.SourceNAT,
		Inside: texts(inside), Outside: texts(outside), Blocks: texts(e.Services.NATPorts),
	}
	for _, block := range e.Services.NATPorts {
		row.Ports += int(block.Last-block.First) + 1
	}
	if c := t.connections[portPart{e.PortID, policy.SourceNATLayer}]; c != nil {
		row.Counters = &api.NATCounters{Connections: c.Open + c.HalfOpen, Exhausted: c.Exhausted}
	}
	return row
}

func describeQoS(t *tally) api.Listing[api.QoS] {
	groups := map[string]schema.QoSGroup{}
	for _, g := range t.QoSGroups {
		groups[g.Name] = g
	}
	return listPorts(t, func(e *schema.Endpoint) (rows []api.QoS) {
		q := e.Services.QoS
		add := func(inbound bool, limit schema.Limit, groupCap uint64, dscp *uint8) {
			if q.Group == "" && limit == (schema.Limit{}) && dscp == nil && q.MSS == 0 {
				return
			}
			row := api.QoS{
				Endpoint: e.PortName(), Host: e.Host, Direction: firewall.Direction(inbound),
				Group: q.Group, GroupCap: groupCap, Cap: limit.Cap, Reserve: limit.Reserve, DSCP: dscp, MSS: q.MSS,
			}
			if q.Group != "" {
				row.Weight = max(q.Weight, 1)
			}
			if m := t.meters[portPart{e.PortID, policy.CapMeter(inbound)}]; m != nil {
				row.Counters = &api.MeterCounters{Rate: m.Rate, PassedBytes: m.PassedBytes, DroppedBytes: m.DroppedBytes}
			}
			rows = append(rows, row)
		}
		add(true, q.In, groups[q.Group].In, nil)
		add(false, q.Out, groups[q.Group].Out, q.DSCP)
		return rows
	})
}

func describeBilling(t *tally) api.Listing[api.BillingClass] {
	return listPorts(t, func(e *schema.Endpoint) (rows []api.BillingClass) {
		for _, class := range e.Services.Billing {
			row := api.BillingClass{Endpoint: e.PortName(), Host: e.Host, Class: class.Name}
			if t.answered[e.HostID] { // a host leaves out the counters that are zero
				cookie := policy.BillingCookie(class.Name)
				in, out := t.rules[ruleID{e.PortID, policy.BillingGroup, true, cookie}], t.rules[ruleID{e.PortID, policy.BillingGroup, false, cookie}]
				row.Counters = &api.BillingCounters{InBytes: in.Bytes, InPackets: in.Packets, OutBytes: out.Bytes, OutPackets: out.Packets}
			}
			rows = append(rows, row)
		}
		return rows
	})
}
