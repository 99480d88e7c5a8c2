package vswitch

import (
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/sample"
)

// newNamespace moves the test's thread to another network of its own, in which the
// interface "e0" leads to one of the given name in the parent.
func newNamespace(t *testing.T, parent netns.NsHandle, name, address string, mtu int) netns.NsHandle {
	ns := must(netns.New())
	t.Cleanup(func() { _ = ns.Close() })
	_ = os.WriteFile("/proc/sys/net/ipv6/conf/default/disable_ipv6", []byte("1"), 0)
	addVeth(ns, "e0", parent, name, mtu)
	check(netlink.AddrAdd(linkNamed("e0"), must(netlink.ParseAddr(address+"/24"))))
	return ns
}

// addVeth leaves the thread in a.
func addVeth(a netns.NsHandle, aName string, b netns.NsHandle, bName string, mtu int) {
	check(netns.Set(b))
	check(netlink.LinkAdd(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: bName, MTU: mtu, TxQLen: -1}, PeerName: aName, PeerNamespace: netlink.NsFd(a)}))
	check(netlink.LinkSetUp(linkNamed(bName)))
	check(netns.Set(a))
	check(netlink.LinkSetUp(linkNamed(aName)))
}

// A triangle is three running hosts on a bridge, with a cable between 2 and 3, and a
// guest each on 1 and 3.
type triangle struct {
	hosts, guests map[int64]netns.NsHandle
	switches      map[int64]*Switch
}

func newTriangle(t *testing.T, offload [3]bool) *triangle {
	enterNamespace(t)
	underlay, bridge := must(netns.Get()), &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br0"}}
	t.Cleanup(func() { _ = underlay.Close() })
	check(netlink.LinkAdd(bridge))
	check(netlink.LinkSetUp(bridge))
	r := &triangle{map[int64]netns.NsHandle{}, map[int64]netns.NsHandle{}, map[int64]*Switch{}}
	for i, offloads := range offload {
		node := int64(i + 1)
		r.hosts[node] = newNamespace(t, underlay, fmt.Sprint("h", node), sample.Address(node).String(), 1500)
		s := must(New(Config{Name: "h", TunnelIP: sample.Address(node), Offload: offloads, Log: slog.New(slog.DiscardHandler)}))
		var workers sync.WaitGroup
		t.Cleanup(func() { workers.Wait(); s.Close() })
		if r.switches[node] = s; offloads && s.kernel == nil && os.Getenv("CI") == "" {
			t.Skip(s.noOffload)
		}
		for _, w := range s.workers { // and not Run, whose watcher would be in another namespace
			workers.Go(func() { check(w.run(t.Context())) })
		}
		r.guests[node] = newNamespace(t, r.hosts[node], "p1", fmt.Sprint("10.0.0.", node), 1450)
		check(netns.Set(underlay))
		check(netlink.LinkSetMaster(linkNamed(fmt.Sprint("h", node)), bridge))
	}
	addVeth(r.hosts[2], "t0", r.hosts[3], "t0", 1500)
	return r
}

// place runs a switch on host 3, and gives these paths to guest 1.
func (r *triangle) place(paths ...*hostproto.Path) {
	for node, s := range r.switches {
		u := snapshot(1, "p1", "p1")
		u.Node, u.Switches[0].Nodes = node, []int64{3}
		u.Ports[0].Paths, u.Ports[1].Paths = paths, []*hostproto.Path{{Stops: []*hostproto.Path_Stop{{Node: 3}}}}
		for _, p := range u.Ports {
			if p.Paths[0].Stops[0].Node != node {
				p.Attachment = nil
			}
		}
		check(netns.Set(r.hosts[node]))
		check(s.Apply(u))
	}
}

func throughHost2(hops ...*hostproto.Path_Hop) *hostproto.Path {
	p := &hostproto.Path{Hops: hops}
	for node := int64(1); node <= 3; node++ {
		p.Stops = append(p.Stops, &hostproto.Path_Stop{Node: node, TunnelIp: sample.Address(node).String()})
	}
	return p
}

// Guests' own stacks hand over large frames with unfinished checksums, and check what
// they get.
func TestAStreamCrossesATransitHostWhileItsPathMoves(t *testing.T) {
	for _, offload := range [][3]bool{{true, true, true}, {false, true, true}, {true, false, false}} {
		t.Run(fmt.Sprint(offload), func(t *testing.T) {
			r := newTriangle(t, offload)
			old, moved := throughHost2(tunnel(500), tunnel(501)), throughHost2(tunnel(502), cable("t0", 7))
			r.place(old)
			check(netns.Set(r.guests[3]))
			server := must(net.Listen("tcp", "10.0.0.3:7"))
			defer server.Close()
			check(netns.Set(r.guests[1]))
			client := must(net.DialTimeout("tcp", "10.0.0.3:7", 30*time.Second))
			defer client.Close()
			echo := must(server.Accept())
			defer echo.Close()
			go func() { _, _ = io.Copy(echo, echo) }()

			check(client.SetDeadline(time.Now().Add(60 * time.Second)))
			sent, got := sample.New(1).Bytes(512<<10), make([]byte, 512<<10)
			for _, paths := range [][]*hostproto.Path{{old}, {old}, {old, moved}, {moved, old}, {moved, old}, {moved}} {
				go func() { _, _ = client.Write(sent) }()
				r.place(paths...)
				if _, err := io.ReadFull(client, got); err != nil || !bytes.Equal(got, sent) {
					t.Fatalf("with %v: %v; the transit host has %v", paths, err, r.switches[2].Status())
				}
			}
			for node, s := range r.switches {
				s.networks[1].cache.Collect()
				status := s.Status()
				delete(status.Drops, flow.DropQueueFull.String())
				if len(status.Drops) > 0 || offload[node-1] != (status.OffloadedPackets > 0) {
					t.Errorf("host %d has %v", node, status)
				}
			}
		})
	}
}
