package rest

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/danielgtaylor/huma/v2"

	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/schema"
)

func (s *Server) registerFabric(a huma.API) {
	huma.Get(a, "/v1/nodes", s.nodes)
	huma.Get(a, "/v1/links", s.links)
	huma.Get(a, "/v1/paths", s.paths)
	huma.Get(a, "/v1/networks/{tenant}/{name}/paths", synced(s, s.networkPaths))
	huma.Post(a, "/v1/drain", s.drain)
}

func (s *Server) nodes(ctx context.Context, _ *struct{}) (*body[[]api.Node], error) {
	fabric, err := s.Store.Fabric(ctx)
	if err != nil {
		return nil, s.refuse(ctx, err)
	}
	hosts := make([]schema.Host, len(fabric.Nodes))
	for i, n := range fabric.Nodes {
		hosts[i] = schema.Host{ID: n.ID, Name: n.Name}
	}
	all := make([]api.Node, len(hosts))
	for i, session := range s.Hub.DescribeHosts(hosts, nil) {
		n := fabric.Nodes[i]
		all[i] = api.Node{
			Name: n.Name, Kind: string(n.Kind), DPID: n.DPID, State: api.State(n.State), Problem: n.Problem, Drained: n.Drained,
			Connected: session.Connected, Controller: session.Controller, Plain: n.Plain,
			Switches: n.Switches, Rules: n.Rules, ReservedRules: n.UsedRules, Cores: n.Cores, ReservedCores: n.UsedCores,
			Underlay:  n.Kind == schema.HostNode && !n.NoUnderlay,
			Bandwidth: int64(n.Bandwidth), ReservedBandwidth: int64(n.Reserved), LatencyNS: int64(n.Latency),
		}
	}
	return &body[[]api.Node]{all}, nil
}

func (s *Server) links(ctx context.Context, _ *struct{}) (*body[[]api.Link], error) {
	fabric, err := s.Store.Fabric(ctx)
	if err != nil {
		return nil, s.refuse(ctx, err)
	}
	nodes := make(map[int64]schema.State, len(fabric.Nodes))
	for _, n := range fabric.Nodes {
		nodes[n.ID] = n.State
	}
	all := make([]api.Link, len(fabric.Links))
	for i, l := range fabric.Links {
		all[i] = api.Link{
			ID: l.ID, Ends: endsOf(l), Drained: l.Drained, Declared: l.Declared, Tunnel: l.Tunnel, Paths: l.Paths,
			Bandwidth: int64(l.Bandwidth), ReservedBandwidth: int64(l.Reserved), LatencyNS: int64(l.Latency),
		}
		all[i].State, all[i].Problem = linkState(l, nodes)
	}
	slices.SortStableFunc(all, func(a, b api.Link) int {
		return cmp.Or(cmp.Compare(a.Ends[0].Node, b.Ends[0].Node), cmp.Compare(a.Ends[1].Node, b.Ends[1].Node))
	})
	return &body[[]api.Link]{all}, nil
}

func endsOf(l schema.PhysLink) [2]api.End {
	return [2]api.End{api.End(l.Ends[0].PhysEnd), api.End(l.Ends[1].PhysEnd)}
}

// linkState sums up the states of a link's ports and nodes.
func linkState(l schema.PhysLink, nodes map[int64]schema.State) (api.State, string) {
	var down, unseen []string
	for _, end := range l.Ends {
		switch node := nodes[end.NodeID]; {
		case node == schema.Down:
			down = append(down, end.Node+" is down")
		case end.State == schema.Down:
			down = append(down, fmt.Sprintf("%s: %s", end.PhysEnd, cmp.Or(end.Problem, "it is down")))
		case node == schema.Unseen:
			unseen = append(unseen, end.Node+" has not connected")
		case l.Tunnel:
		case end.Port == "":
			unseen = append(unseen, "LLDP has yet to find the port of "+end.Node)
		case end.State == schema.Unseen:
			unseen = append(unseen, fmt.Sprintf("%s has yet to report on port %s", end.Node, end.Port))
		}
	}
	switch {
	case down != nil:
		return api.StateDown, strings.Join(down, "; ")
	case unseen != nil:
		return api.StateUnseen, strings.Join(unseen, "; ")
	}
	return api.StateUp, ""
}
