package vswitch

import (
	"iter"
	"net/netip"

	"github.com/vishvananda/netlink"

	"github.com/weftnet/weft/datapath/internal/offload"
	"github.com/weftnet/weft/datapath/internal/pipeline"
)

// A host is another host with which this one shares a network.
type host struct {
	users int           // the ports, anchors and legs of all shared networks
	route offload.Route // zero while there is none
}

// hostsOf yields the host of each port that is reached by its label.
func hostsOf(ports map[int64]*pipeline.Port) iter.Seq[netip.Addr] {
	return func(yield func(netip.Addr) bool) {
		for _, p := range ports {
			if p.Host.IsValid() && !yield(p.Host) {
				return
			}
		}
	}
}

func (s *Switch) holdHosts(hosts iter.Seq[netip.Addr]) {
	links := map[int]netlink.Link{}
	for addr := range hosts {
		if s.hosts[addr] == nil {
			s.reroute(addr, links)
		}
		s.hosts[addr].users++
	}
}

func (s *Switch) releaseHosts(hosts iter.Seq[netip.Addr]) {
	for addr := range hosts {
		h := s.hosts[addr]
		if h.users--; h.users > 0 {
			continue
		}
		s.state.Lock()
		delete(s.hosts, addr)
		s.state.Unlock()
		if s.kernel != nil {
			s.kernel.SetRoute(addr, offload.Route{})
		}
	}
}

// reroute asks the kernel how a host is reached. links remembers interfaces
// from one call to the next.
func (s *Switch) reroute(addr netip.Addr, links map[int]netlink.Link) {
	var route offload.Route
	link, mtu := s.findRoute(addr, links)
	if link != nil {
		route = offload.Route{Ifindex: link.Attrs().Index, MTU: mtu}
		s.useUnderlay(link)
	}
	h, known := s.hosts[addr]
	if known && h.route == route {
		return
	}
	if link == nil {
		s.config.Log.Warn("no route to another host: check both hosts' --tunnel-ip", "from", s.config.TunnelIP, "to", addr)
	}
	if known {
		defer s.reshape(func(l *pipeline.Leg) bool { return l.Ingress.Host == addr })
	}
	s.state.Lock()
	defer s.state.Unlock()
	if !known {
		h = &host{}
		s.hosts[addr] = h
	}
	if h.route = route; s.kernel == nil {
		return
	}
	if link != nil && link.Attrs().EncapType != "ether" {
		route = offload.Route{}
	}
	if s.kernel.SetRoute(addr, route); known {
		for _, n := range s.networks {
			n.cache.Evict(func(t pipeline.Target) bool { return t.Host == addr })
		}
	}
}

func (s *Switch) findRoute(addr netip.Addr, links map[int]netlink.Link) (link netlink.Link, mtu int) {
	routes, err := netlink.RouteGetWithOptions(addr.AsSlice(), &netlink.RouteGetOptions{SrcAddr: s.config.TunnelIP.AsSlice()})
	if err != nil || len(routes) == 0 {
		return nil, 0
	}
	index := routes[0].LinkIndex
	if links[index] == nil {
		if links[index], err = netlink.LinkByIndex(index); err != nil {
			return nil, 0
		}
	}
	return links[index], min(links[index].Attrs().MTU, 0xffff)
}

// useUnderlay has the program take tunnel packets from an interface. Those
// that come in on any other still reach the Go path.
func (s *Switch) useUnderlay(link netlink.Link) {
	if s.underlay[link.Attrs().Index] {
		return
	}
	s.underlay[link.Attrs().Index] = true
	if s.kernel == nil || link.Attrs().EncapType != "ether" {
		return
	}
	if err := s.owner.AttachTunnel(link, s.kernel.TunnelProgram()); err != nil {
		s.config.Log.Warn("receiving tunnel packets in Go", "interface", link.Attrs().Name, "reason", err)
	}
}
