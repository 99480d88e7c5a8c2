package hub

import (
	"cmp"
	"slices"
	"sort"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/internal/firewall"
	"github.com/weftnet/weft/schema"
)

// find returns the item with that id, of a list that is in order of id, or nil.
func find[T any](items []T, id int64, idOf func(*T) int64) *T {
	i, found := sort.Find(len(items), func(i int) int { return cmp.Compare(id, idOf(&items[i])) })
	if !found {
		return nil
	}
	return &items[i]
}

// placeOf returns where a switch is pinned, or nil.
func placeOf(n *schema.Network, sw int64) *schema.Stop {
	if s := find(n.Switches, sw, func(s *schema.Switch) int64 { return s.ID }); s != nil {
		return s.Node
	}
	return nil
}

func hasPinned(n *schema.Network) bool {
	return slices.ContainsFunc(n.Switches, func(s schema.Switch) bool { return s.Node != nil })
}

// pathOfLink returns the path that a version has for a link of another, if it is
// still a way between that link's ends.
func pathOfLink(n, other *schema.Network, l *schema.Link) *schema.Path {
	same := find(n.Links, l.ID, func(l *schema.Link) int64 { return l.ID })
	if same == nil {
		return nil
	}
	for i, end := range l.Ends {
		if same.Ends[i].SwitchID != end.SwitchID || (placeOf(n, end.SwitchID) == nil) != (placeOf(other, end.SwitchID) == nil) {
			return nil
		}
	}
	return same.Path
}

// pathOfPort is the same for an endpoint's link.
func pathOfPort(n *schema.Network, e *schema.Endpoint) *schema.Path {
	i, found := slices.BinarySearchFunc(n.Endpoints, e, func(a schema.Endpoint, b *schema.Endpoint) int {
		return cmp.Or(cmp.Compare(a.ID, b.ID), cmp.Compare(a.Number, b.Number))
	})
	if !found {
		return nil
	}
	if same := &n.Endpoints[i]; same.PortID == e.PortID && same.SwitchID == e.SwitchID && same.HostID == e.HostID {
		return same.Path
	}
	return nil
}

// sameWay reports whether two paths differ at most in what can change in place.
func sameWay(a, b *schema.Path) bool {
	return slices.EqualFunc(a.Stops, b.Stops, func(a, b schema.Stop) bool { return a.ID == b.ID }) &&
		slices.EqualFunc(a.Hops, b.Hops, func(a, b schema.Hop) bool { return a.LinkID == b.LinkID && a.Label == b.Label })
}

// eachPath calls f with each path of a version, and a way to find the link's path in another.
func eachPath(n *schema.Network, f func(p *schema.Path, in func(*schema.Network) *schema.Path)) {
	for i := range n.Links {
		if l := &n.Links[i]; l.Path != nil {
			f(l.Path, func(other *schema.Network) *schema.Path { return pathOfLink(other, n, l) })
		}
	}
	for i := range n.Endpoints {
		if e := &n.Endpoints[i]; e.Path != nil {
			f(e.Path, func(other *schema.Network) *schema.Path { return pathOfPort(other, e) })
		}
	}
}

// placements returns the versions whose paths nodes are to have, that in use first.
func (v *version) placements() []*schema.Network {
	if v.move == nil {
		return []*schema.Network{v.view}
	}
	if v.move.building {
		return append(slices.Clip(v.move.earlier), v.view)
	}
	return append([]*schema.Network{v.view}, v.move.earlier...)
}

// nodesOf returns the nodes that run a pinned switch, that in use first.
func (v *version) nodesOf(sw int64) (nodes []int64) {
	if placeOf(v.view, sw) == nil {
		return nil
	}
	for _, n := range v.placements() {
		if at := placeOf(n, sw); at != nil && !slices.Contains(nodes, at.ID) {
			nodes = append(nodes, at.ID)
		}
	}
	return nodes
}

// paths describes a link's newest path and those that it is leaving.
func (v *version) paths(newest *schema.Path, in func(*schema.Network) *schema.Path) (all []*hostproto.Path) {
	var listed []*schema.Path
	for _, n := range v.placements() {
		p := in(n)
		if p == nil || slices.ContainsFunc(listed, func(other *schema.Path) bool { return sameWay(p, other) }) {
			continue
		}
		if sameWay(p, newest) {
			p = newest
		}
		listed, all = append(listed, p), append(all, v.pathMessage(p, newest.Bandwidth))
	}
	return all
}

func (v *version) pathMessage(p *schema.Path, bandwidth schema.Bandwidth) *hostproto.Path {
	m := &hostproto.Path{Bandwidth: uint64(bandwidth)}
	for _, s := range p.Stops {
		stop := &hostproto.Path_Stop{Node: s.ID}
		if ip := tunnelIP(v.view, s.ID); ip.IsValid() {
			stop.TunnelIp = ip.String()
		}
		m.Stops = append(m.Stops, stop)
	}
	for _, h := range p.Hops {
		m.Hops = append(m.Hops, &hostproto.Path_Hop{
			Tunnel: h.Tunnel, Underlay: h.LinkID == 0, Label: uint32(h.Label), FromPort: firewall.Text(h.Ports[0]), ToPort: firewall.Text(h.Ports[1]),
			FromCapacity: uint64(h.Capacity[0]), ToCapacity: uint64(h.Capacity[1]),
		})
	}
	return m
}

func (v *version) linkPaths(l *schema.Link) []*hostproto.Path {
	if l.Path == nil {
		return nil
	}
	return v.paths(l.Path, func(n *schema.Network) *schema.Path { return pathOfLink(n, v.view, l) })
}

func (v *version) portPaths(e *schema.Endpoint) []*hostproto.Path {
	if e.Path == nil {
		return nil
	}
	return v.paths(e.Path, func(n *schema.Network) *schema.Path { return pathOfPort(n, e) })
}

func broken(p *schema.Path) bool { return p != nil && p.Broken != "" }
