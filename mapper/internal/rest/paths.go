package rest

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"slices"

	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/schema"
)

// A virtualLink joins two switches, or an endpoint and its switch.
type virtualLink struct {
	id    int64 // zero for an endpoint's that has no path
	ends  [2]string
	ports [2]int64     // of two switches
	path  *schema.Path // nil unless a switch is pinned
}

func virtualLinks(n *schema.Network) iter.Seq[virtualLink] {
	return func(yield func(virtualLink) bool) {
		for _, l := range n.Links {
			a, b := l.Ends[0], l.Ends[1]
			if !yield(virtualLink{l.ID, [2]string{a.String(), b.String()}, [2]int64{a.PortID, b.PortID}, l.Path}) {
				return
			}
		}
		for i := range n.Endpoints {
			e := &n.Endpoints[i]
			l := virtualLink{ends: [2]string{e.PortName(), fmt.Sprint(e.Switch, ":", e.Port)}, path: e.Path}
			if e.Path != nil {
				l.id = e.Path.ID
			}
			if !yield(l) {
				return
			}
		}
	}
}

func hasPinned(n *schema.Network) bool {
	return slices.ContainsFunc(n.Switches, func(s schema.Switch) bool { return s.Node != nil })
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
		if hasPinned(n) {
			all = append(all, pathsOf(n)...)
		}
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

func pathsOf(n *schema.Network) (all []api.Path) {
	for l := range virtualLinks(n) {
		p := l.path
		if p == nil {
			continue
		}
		path := api.Path{
			Tenant: n.Tenant, Network: n.Name, Ends: l.ends, Hops: []api.Leg{},
			Bandwidth: int64(p.Bandwidth), MaxLatencyNS: int64(p.MaxLatency), Broken: p.Broken,
		}
		for _, stop := range p.Stops {
			path.Stops = append(path.Stops, stop.Name)
		}
		for i := range p.Hops {
			path.Hops = append(path.Hops, legOf(p, i))
		}
		all = append(all, path)
	}
	return all
}

func legOf(p *schema.Path, hop int) api.Leg {
	h := p.Hops[hop]
	ends := [2]api.End{{Node: p.Stops[hop].Name, Port: h.Ports[0]}, {Node: p.Stops[hop+1].Name, Port: h.Ports[1]}}
	return api.Leg{Ends: ends, Link: h.LinkID, Label: uint32(h.Label), Tunnel: h.Tunnel}
}

func (s *Server) lookupLink(ctx context.Context, in *partPath) ([]api.PathHop, error) {
	n, err := s.cachedNetwork(ctx, in)
	if err != nil {
		return nil, err
	}
	for l := range virtualLinks(n) {
		if l.ends[1] == in.Name || l.ends[0] == in.Name {
			return s.hops(ctx, schema.Lookup{Kind: schema.PathOfLink, NetworkID: n.ID, ID: l.id})
		}
	}
	return nil, in.missing("a link at")
}

type physLinkQuery struct {
	Ends []string `query:"end,explode" required:"true" minItems:"1" maxItems:"2"`
}

func (s *Server) lookupPhysLink(ctx context.Context, in *physLinkQuery) ([]api.PathHop, error) {
	link, err := s.findLink(ctx, parseEnds(in.Ends))
	if err != nil {
		return nil, err
	}
	return s.hops(ctx, schema.Lookup{Kind: schema.LinksOnPhysLink, ID: link.ID})
}

func (s *Server) hops(ctx context.Context, q schema.Lookup) (hops []api.PathHop, err error) {
	mappings, err := s.Cache.Lookup(ctx, q)
	if err != nil {
		return nil, err
	}
	networks, err := s.networksOf(ctx, mappings)
	if err != nil {
		return nil, err
	}
	links, indexed := map[int64]virtualLink{}, map[int64]bool{}
	for i, m := range mappings {
		n := networks[i]
		if !indexed[n.ID] {
			indexed[n.ID] = true
			for l := range virtualLinks(n) {
				links[l.id] = l
			}
		}
		l := links[m.LinkID]
		// A path that has moved since the lookup has other labels.
		if l.path == nil || m.Hop >= len(l.path.Hops) || l.path.Hops[m.Hop].Label != m.Label {
			continue
		}
		leg := legOf(l.path, m.Hop)
		hops = append(hops, api.PathHop{
			Tenant: n.Tenant, Network: n.Name, LinkID: m.LinkID, Ends: l.ends, Hop: m.Hop,
			PhysEnds: [2]string{leg.Ends[0].String(), leg.Ends[1].String()}, Label: leg.Label, Tunnel: leg.Tunnel,
		})
	}
	return hops, nil
}
