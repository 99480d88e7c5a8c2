package rest

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/danielgtaylor/huma/v2"

	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/schema"
)

func (s *Server) registerLookups(a huma.API) {
	huma.Get(a, "/v1/lookup/labels/{label}", synced(s, s.lookupLabel))
	huma.Get(a, "/v1/lookup/interfaces/{node}/{port}", synced(s, s.lookupInterface))
	huma.Get(a, "/v1/lookup/hosts/{name}", synced(s, s.lookupHost))
	huma.Get(a, "/v1/lookup/endpoints/{tenant}/{network}/{name}", synced(s, s.lookupEndpoint))
	huma.Get(a, "/v1/lookup/switches/{tenant}/{network}/{name}", synced(s, s.lookupSwitch))
	huma.Get(a, "/v1/lookup/links/{tenant}/{network}/{name}", synced(s, s.lookupLink))
	huma.Get(a, "/v1/lookup/phys-links", synced(s, s.lookupPhysLink))
	huma.Get(a, "/v1/caches", s.caches)
}

// synced runs a lookup once the cache has reached every earlier commit.
func synced[In, Out any](s *Server, find func(context.Context, *In) ([]Out, error)) func(context.Context, *In) (*body[[]Out], error) {
	return func(ctx context.Context, in *In) (*body[[]Out], error) {
		if err := s.Hub.Sync(ctx); err != nil {
			return nil, s.refuse(ctx, err)
		}
		found, err := find(ctx, in)
		if err != nil {
			return nil, s.refuse(ctx, err)
		}
		return &body[[]Out]{append([]Out{}, found...)}, nil
	}
}

type labelPath struct {
	Label int64  `path:"label"`
	Scope string `query:"scope" default:"tunnel"`
	// Ends name a physical link, whose scope it then is.
	Ends []string `query:"end,explode" maxItems:"2"`
}

type hostPath struct {
	Name string `path:"name"`
}

type physPortPath struct {
	Node string `path:"node"`
	Port string `path:"port"`
}

// A partPath names a part of a network.
type partPath struct {
	Tenant  string `path:"tenant"`
	Network string `path:"network"`
	Name    string `path:"name"`
}

func (p *partPath) missing(what string) error {
	return fmt.Errorf("%s %.128q %w in network %q", what, p.Name, schema.ErrNotFound, p.Tenant+"/"+p.Network)
}

func (s *Server) lookupLabel(ctx context.Context, in *labelPath) ([]api.Mapping, error) {
	place := fmt.Sprintf("in scope %.64q", in.Scope)
	if len(in.Ends) > 0 {
		link, err := s.findLink(ctx, parseEnds(in.Ends))
		if err != nil {
			return nil, err
		}
		if in.Scope, place = schema.LinkScope(link.ID), "on link "+nameOf(link); link.Tunnel {
			in.Scope = schema.TunnelScope
		}
	}
	found, err := s.Cache.Lookup(ctx, schema.Lookup{Kind: schema.OwnerOfLabel, ID: in.Label, Name: in.Scope})
	if err != nil || len(found) == 0 {
		return nil, cmp.Or(err, fmt.Errorf("label %d %w %s: it is unused, or has been freed", in.Label, schema.ErrNotFound, place))
	}
	if found[0].LinkID != 0 {
		return s.nameMappings(ctx, found[:1])
	}
	return s.complete(ctx, found[0])
}

func (s *Server) lookupInterface(ctx context.Context, in *physPortPath) ([]api.Mapping, error) {
	host, err := s.Store.PhysNodeID(ctx, in.Node)
	if err != nil {
		return nil, err
	}
	found, err := s.Cache.Lookup(ctx, schema.Lookup{Kind: schema.PortOnInterface, ID: host, Name: in.Port})
	if err != nil || len(found) == 0 {
		return nil, cmp.Or(err, fmt.Errorf("an endpoint on interface %.64q of host %q %w", in.Port, in.Node, schema.ErrNotFound))
	}
	return s.complete(ctx, found[0])
}

func (s *Server) lookupHost(ctx context.Context, in *hostPath) ([]api.Mapping, error) {
	host, err := s.Store.PhysNodeID(ctx, in.Name)
	if err != nil {
		return nil, err
	}
	found, err := s.Cache.Lookup(ctx, schema.Lookup{Kind: schema.NodesOnPhysNode, ID: host})
	if err != nil {
		return nil, err
	}
	return s.nameMappings(ctx, found)
}

func (s *Server) lookupEndpoint(ctx context.Context, in *partPath) ([]api.Mapping, error) {
	n, err := s.cachedNetwork(ctx, in)
	if err != nil {
		return nil, err
	}
	var ports []schema.Mapping
	for _, e := range n.Endpoints {
		if e.Name == in.Name || fmt.Sprint(e.Name, ":", e.Number) == in.Name {
			ports = append(ports, schema.Mapping{NetworkID: n.ID, PortID: e.PortID})
		}
	}
	if ports == nil {
		return nil, in.missing("endpoint")
	}
	return s.complete(ctx, ports...)
}

func (s *Server) lookupSwitch(ctx context.Context, in *partPath) ([]api.Mapping, error) {
	n, err := s.cachedNetwork(ctx, in)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(n.Switches, func(s schema.Switch) bool { return s.Name == in.Name })
	if i < 0 {
		return nil, in.missing("switch")
	}
	return s.complete(ctx, schema.Mapping{NetworkID: n.ID, NodeID: n.Switches[i].ID})
}

func (s *Server) cachedNetwork(ctx context.Context, in *partPath) (*schema.Network, error) {
	id, err := s.Store.NetworkID(ctx, in.Tenant, in.Network)
	if err != nil {
		return nil, err
	}
	networks, err := s.Cache.Networks(ctx, []int64{id})
	if err != nil {
		return nil, err
	}
	return networks[0], nil
}

// complete looks up the place and the label that ports or switches lack, and names them.
func (s *Server) complete(ctx context.Context, mappings ...schema.Mapping) (_ []api.Mapping, err error) {
	first := func(kind schema.LookupKind, network, id int64, name string) (m schema.Mapping) {
		found, failure := s.Cache.Lookup(ctx, schema.Lookup{Kind: kind, NetworkID: network, ID: id, Name: name})
		if err = cmp.Or(err, failure); len(found) > 0 {
			m = found[0]
		}
		return m
	}
	for i := range mappings {
		m := &mappings[i]
		place, label, id := schema.InterfaceOfPort, schema.LabelOfPort, m.PortID
		if id == 0 {
			place, label, id = schema.PlaceOfNode, schema.LabelOfFloodSet, m.NodeID
		}
		if m.PhysNodeID == 0 {
			at := first(place, m.NetworkID, id, "")
			m.PhysNodeID, m.Interface = at.PhysNodeID, at.Interface
		}
		if m.Label == 0 {
			m.Label = first(label, m.NetworkID, id, schema.TunnelScope).Label
		}
	}
	if err != nil {
		return nil, err
	}
	return s.nameMappings(ctx, mappings)
}

// networksOf returns each mapping's network.
func (s *Server) networksOf(ctx context.Context, mappings []schema.Mapping) ([]*schema.Network, error) {
	ids := make([]int64, len(mappings))
	for i, m := range mappings {
		ids[i] = m.NetworkID
	}
	return s.Cache.Networks(ctx, ids)
}

func (s *Server) nameMappings(ctx context.Context, mappings []schema.Mapping) (named []api.Mapping, err error) {
	networks, err := s.networksOf(ctx, mappings)
	if err != nil {
		return nil, err
	}
	hosts, _, err := s.Store.PhysNames(ctx, mappings)
	if err != nil {
		return nil, err
	}
	for i, m := range mappings {
		n := networks[i]
		out := api.Mapping{
			Tenant: n.Tenant, Network: n.Name, NodeID: m.NodeID, PortID: m.PortID,
			Host: hosts[m.PhysNodeID], Interface: m.Interface, Label: uint32(m.Label),
		}
		for _, sw := range n.Switches {
			if sw.ID == m.NodeID {
				out.Kind, out.Name = "switch", sw.Name
			}
		}
		for j := range n.Endpoints {
			switch e := &n.Endpoints[j]; {
			case e.PortID == m.PortID:
				// A port that has a host but no interface is not in port_map.
				out.Kind, out.Name, out.NodeID, out.Host = "endpoint", e.PortName(), e.ID, cmp.Or(out.Host, e.Host)
			case e.ID == m.NodeID:
				out.Kind, out.Name = "endpoint", e.Name
			}
		}
		if m.LinkID != 0 {
			out.LinkID, out.Hop = m.LinkID, &m.Hop
		}
		if out.Kind == "" { // a hop's label, or that of a distributed switch's port at its anchor
			for l := range virtualLinks(n) {
				if m.LinkID != 0 && l.id == m.LinkID || m.PortID != 0 && slices.Contains(l.ports[:], m.PortID) {
					out.Kind, out.Name = "link", l.ends[0]+","+l.ends[1]
				}
			}
		}
		named = append(named, out)
	}
	slices.SortStableFunc(named, func(a, b api.Mapping) int {
		return cmp.Or(cmp.Compare(a.Tenant, b.Tenant), cmp.Compare(a.Network, b.Network), cmp.Compare(a.Name, b.Name))
	})
	return named, nil
}
