package rest

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/mapper/internal/firewall"
	"github.com/weftnet/weft/mapper/internal/hub"
	"github.com/weftnet/weft/schema"
)

// askLayers returns a network, and what each of its hosts says of its ports' layers.
func (s *Server) askLayers(ctx context.Context, id int64) (*schema.Network, []hub.Answer, error) {
	n, err := s.network(ctx, id)
	if err != nil {
		return nil, nil, err
	}
	answers, err := s.Hub.Query(ctx, id, 0, &hostproto.Query{Body: &hostproto.Query_Layers_{Layers: &hostproto.Query_Layers{}}})
	return n, answers, err
}

func portsByID(n *schema.Network) map[int64]*schema.Endpoint {
	ports := make(map[int64]*schema.Endpoint, len(n.Endpoints))
	for i := range n.Endpoints {
		ports[n.Endpoints[i].PortID] = &n.Endpoints[i]
	}
	return ports
}

func (s *Server) firewall(ctx context.Context, in *Named) (*body[api.Firewall], error) {
	return askOwner(ctx, s, *in, sameRequest(ctx, nil), func(ctx context.Context, id int64) (api.Firewall, error) {
		n, answers, err := s.askLayers(ctx, id)
		if err != nil {
			return api.Firewall{}, err
		}
		return describeFirewall(n, answers), nil
	})
}

func describeFirewall(n *schema.Network, answers []hub.Answer) (all api.Firewall) {
	ports := portsByID(n)
	var counters []*hostproto.LayerCounter
	for _, a := range answers {
		if a.Err != nil {
			all.Warnings = append(all.Warnings, fmt.Sprintf("%v: its share of the counters is left out", a.Err))
		}
		for _, c := range a.Reply.GetLayerCounters() {
			if e := ports[c.Port]; c.Port == 0 || e != nil && e.HostID == a.HostID {
				counters = append(counters, c)
			}
		}
	}
	all.Rules = firewall.List(n, counters)
	return all
}

func (s *Server) connections(ctx context.Context, in *Named) (*body[api.Connections], error) {
	return askOwner(ctx, s, *in, sameRequest(ctx, nil), func(ctx context.Context, id int64) (api.Connections, error) {
		n, answers, err := s.askLayers(ctx, id)
		if err != nil {
			return api.Connections{}, err
		}
		return describeConnections(n, answers), nil
	})
}

func describeConnections(n *schema.Network, answers []hub.Answer) api.Connections {
	all, ports := api.Connections{Ports: []api.PortConnections{}}, portsByID(n)
	for _, a := range answers {
		if a.Err != nil {
			all.Warnings = append(all.Warnings, fmt.Sprintf("%v: its ports are left out", a.Err))
		}
		for _, c := range a.Reply.GetConnections() {
			e := ports[c.Port]
			if e == nil || e.HostID != a.HostID || c.Layer != firewall.LayerName {
				continue
			}
			all.Ports = append(all.Ports, api.PortConnections{
				Endpoint: e.PortName(), Host: a.Host, Open: c.Open, HalfOpen: c.HalfOpen, Limit: c.Limit, NewPerSecond: c.OpenedLately,
				Opened: c.Opened, Refused: c.Refused, HandshakeNS: c.HandshakeNanoseconds / max(c.Handshakes, 1), Resets: c.Resets, ECNMarks: c.Congested,
			})
		}
	}
	slices.SortFunc(all.Ports, func(a, b api.PortConnections) int { return cmp.Compare(a.Endpoint, b.Endpoint) })
	return all
}
