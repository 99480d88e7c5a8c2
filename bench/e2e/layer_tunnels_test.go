package e2e

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/weftnet/weft/bench/internal/lab"
)

// overlay returns a guest's addresses inside the tunnels that layers make.
func overlay(g *lab.Guest) []netip.Addr {
	return []netip.Addr{netip.AddrFrom4([4]byte{172, 16, 0, g.MAC[5]}), netip.AddrFrom16([16]byte{0xfd, 0, 0, 0x16, 15: g.MAC[5]})}
}

// joinOverlay puts those on an interface, with routes that leave room for a tunnel, and tells it the MAC for its peers' addresses.
func joinOverlay(t *testing.T, g *lab.Guest, name string, mac net.HardwareAddr, peers ...*lab.Guest) {
	t.Helper()
	link, err := g.Netlink.LinkByName(name)
	check(t, err)
	for i, addr := range overlay(g) {
		own := netip.PrefixFrom(addr, addr.BitLen())
		check(t, g.AddAddress(name, own))
		t.Cleanup(func() { _ = g.RemoveAddress(name, own) })
		for _, peer := range peers {
			far := overlay(peer)[i]
			route := &netlink.Route{LinkIndex: link.Attrs().Index, Dst: netlink.NewIPNet(far.AsSlice()), Src: addr.AsSlice(), MTU: lab.GuestMTU - 70}
			check(t, errors.Join(g.Netlink.RouteReplace(route), g.AddNeighbour(name, far, mac)))
		}
	}
	serve(t, g, 80, overlay(g)...)
}

func (s *stack) testMappedTunnels(t *testing.T) {
	a, near, far := s.a, s.near, s.far
	nobody := net.HardwareAddr{2, 0, 0, 0, 0, 0xfe} // only the table knows the MACs
	joinOverlay(t, a, lab.NIC, nobody, near, far)
	joinOverlay(t, near, lab.NIC, nobody, a)
	joinOverlay(t, far, lab.NIC, nobody, a)
	entries := func(from, to *lab.Guest) (text string) {
		for i, addr := range overlay(to) {
			text += fmt.Sprintf("{address: %q, set: {eth_dst: %q}, encap: {src: %q, dst: %q, vni: 7, dst_mac: %[2]q}}, ", addr, to.MAC, from.IPs()[i], to.IPs()[i])
		}
		return text
	}
	const layer = `endpoints: [%s]
tables: [{name: hosts, entries: [%s]}]
groups: [{name: g, out: [{allow: any, to: [172.16.0.0/16, "fd00:16::/64"], lookup: hosts}], in: [{allow: udp, decap: 7}]}]`
	s.put(t, "vnet", "team-a", fmt.Sprintf(layer, "a", ""))
	s.put(t, "vnet-near", "team-b", fmt.Sprintf(layer, "near", entries(near, a)))
	s.put(t, "vnet-far", "team-b", fmt.Sprintf(layer, "far", entries(far, a)))

	missed := status(t, s.h1).Drops["no-mapping"]
	for _, addr := range overlay(far) {
		conn := dial(t, a, "udp", addr, 80)
		stop := repeat(t, func() error { _, err := conn.Write(nil); return err })
		s.awaitOutput(t, `hosts.*`+addr.String(), "events", "acme/net", "--layer", "vnet")
		stop()
	}
	await(t, s.h1, "the misses counted", func(now lab.HostStatus) bool { return now.Drops["no-mapping"] >= missed+2 })
	const packet = "--to far tcp ipv4_src=172.16.0.11 ipv4_dst=172.16.0.13"
	s.explains(t, a, packet, "layer vnet of a", "hosts", "verdict: dropped on h1", "no-mapping")

	file := filepath.Join(t.TempDir(), "entries.yaml")
	check(t, os.WriteFile(file, []byte("["+entries(a, near)+entries(a, far)+"]"), 0o600))
	expectWords(t, s.refused(t, "map", "acme/net/vnet", "--owner", "team-b", "--table", "hosts", "-f", file), "team-a")
	s.weft(t, "map", "acme/net/vnet", "--owner", "team-a", "--table", "hosts", "-f", file, "--wait")
	var conns []net.Conn
	for _, g := range []*lab.Guest{near, far} {
		conns = slices.Concat(conns, visits(t, a, overlay(g), 80, g, overlay(a)), visits(t, g, overlay(a), 80, a, overlay(g)))
		pings(t, a, overlay(g))
	}
	s.expectOffloaded(t, conns, a, far)
	s.explains(t, a, packet, "layer vnet of a", "encap vni 7 10.9.0.11 > 10.9.0.13", "layer vnet-far of far", "decap", "verdict: delivered to endpoint far")

	// A cached flow must not outlive its entry.
	s.weft(t, "map", "acme/net/vnet", "--owner", "team-a", "--table", "hosts", "--remove", overlay(far)[0].String(), "--wait")
	drops(t, s.h1, "no-mapping", a, far, func(mark []byte) []byte {
		flow := conns[len(conns)/2+1].LocalAddr().(*net.UDPAddr)
		return udpBetween(station{a.MAC, overlay(a)[0]}, station{nobody, overlay(far)[0]}, uint16(flow.Port), 80, mark)
	})
	reach(t, a, "udp", overlay(far)[1], 80)
}

// The other end is the kernel's VXLAN in a guest, and the layer has a rule for one direction only.
func (s *stack) testStatefulTunnels(t *testing.T) {
	a := s.a
	for i, peer := range []*lab.Guest{s.far, s.near} {
		t.Run(fmt.Sprint("to ", peer.IPs()[i]), func(t *testing.T) {
			check(t, errors.Join(peer.AddVXLAN("vx0", lab.NIC, 8, a.IPs()[i]), peer.Learn(a)))
			link, err := peer.Netlink.LinkByName("vx0")
			check(t, err)
			t.Cleanup(func() { check(t, peer.Netlink.LinkDel(link)) })
			joinOverlay(t, a, lab.NIC, link.Attrs().HardwareAddr, peer)
			joinOverlay(t, peer, "vx0", a.MAC, a)

			s.put(t, "tunnel", "team-a", fmt.Sprintf(
				"endpoints: [a]\ngroups: [{name: g, out: [{allow: any, to: %s, stateful: true, encap: {src: %q, dst: %q, vni: 8, dst_mac: %q}}]}]",
				inSpec(overlay(peer)...), a.IPs()[i], peer.IPs()[i], peer.MAC))
			s.expectOffloaded(t, visits(t, a, overlay(peer), 80, peer, overlay(a)), a)
			pings(t, a, overlay(peer))

			s.put(t, "tunnel", "team-a", "endpoints: [a]\ngroups: [{name: g, in: [{allow: udp, decap: 8, stateful: true}]}]")
			s.expectOffloaded(t, visits(t, peer, overlay(a), 80, a, overlay(peer)), a)
			pings(t, peer, overlay(a))
		})
	}
}
