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

// allNetworks returns the networks as they are published, by tenant and name.
func (s *Server) allNetworks(ctx context.Context) ([]*schema.Network, error) {
	if err := s.catchUp(ctx); err != nil {
		return nil, err
	}
	networks, err := s.stored(ctx, s.Cache.IDs())
	slices.SortFunc(networks, func(a, b *schema.Network) int {
		return cmp.Or(cmp.Compare(a.Tenant, b.Tenant), cmp.Compare(a.Name, b.Name))
	})
	return networks, err
}

func (s *Server) paths(ctx context.Context, _ *struct{}) (*body[[]api.Path], error) {
	networks, err := s.allNetworks(ctx)
	if err != nil {
		return nil, s.refuse(ctx, err)
	}
	all := []api.Path{}
	for _, n := range networks {
		all = append(all, pathsOf(n)...)
	}
	return &body[[]api.Path]{all}, nil
}

func (s *Server) networkPaths(ctx context.Context, in *Named) ([]api.Path, error) {
	n, err := s.cachedNetwork(ctx, &partPath{Tenant: in.Tenant, Network: in.Name})
	if err != nil {
		return nil, err
	}
	return pathsOf(n), nil
}

// pathsOf returns the paths of a network's links, and then those of its endpoints.
func pathsOf(n *schema.Network) (all []api.Path) {
	add := func(p *schema.Path, a, b string) {
		path := api.Path{
			Tenant: n.Tenant, Network: n.Name, Ends: [2]string{a, b}, Hops: []api.Leg{},
			Bandwidth: int64(p.Bandwidth), MaxLatencyNS: int64(p.MaxLatency), Broken: p.Broken,
		}
		for _, stop := range p.Stops {
			path.Stops = append(path.Stops, stop.Name)
		}
		for i, h := range p.Hops {
			ends := [2]api.End{{Node: p.Stops[i].Name, Port: h.Ports[0]}, {Node: p.Stops[i+1].Name, Port: h.Ports[1]}}
			path.Hops = append(path.Hops, api.Leg{Ends: ends, Link: h.LinkID, Label: uint32(h.Label), Tunnel: h.Tunnel})
		}
		all = append(all, path)
	}
	for _, l := range n.Links {
		if l.Path != nil {
			add(l.Path, l.Ends[0].String(), l.Ends[1].String())
		}
	}
	for i := range n.Endpoints {
		if e := &n.Endpoints[i]; e.Path != nil {
			add(e.Path, e.PortName(), fmt.Sprint(e.Switch, ":", e.Port))
		}
	}
	return all
}
