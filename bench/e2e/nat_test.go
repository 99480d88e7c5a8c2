package e2e

import (
	"fmt"
	"net"
	"slices"
	"testing"

	"github.com/weftnet/weft/bench/internal/lab"
	"github.com/weftnet/weft/mapper/api"
)

func TestOneToOneNAT(t *testing.T) {
	onBothPaths(t, func(t *testing.T, c *cluster) {
		a, near, far, other := guest(t, c.h1, "a", 11), guest(t, c.h1, "near", 12), guest(t, c.h2, "far", 13), guest(t, c.h2, "other", 14)
		outside, othersOutside := spare(211), spare(214)
		a.Keys, other.Keys = "nat: "+inSpec(outside...), "nat: "+inSpec(othersOutside...)+", firewall: {in: [{allow: any, from: "+inSpec(outside...)+"}]}"
		c.guard(t, "", a, near, far, other)
		c.verifyChecksums(t, other)
		for _, g := range []*lab.Guest{a, near, far, other} {
			serve(t, g, 80, g.IPs()...)
		}
		t.Run("TCP and UDP, in the kernel", func(t *testing.T) {
			conns := slices.Concat(visits(t, a, othersOutside, 80, other, outside), visits(t, other, outside, 80, a, othersOutside))
			for _, peer := range []*lab.Guest{near, far} {
				conns = slices.Concat(conns, visits(t, a, peer.IPs(), 80, peer, outside), visits(t, peer, outside, 80, a, peer.IPs()))
			}
			c.expectOffloaded(t, conns, a, far)
		})
		t.Run("pings and ICMP errors", func(t *testing.T) {
			for _, peer := range []*lab.Guest{near, far} {
				pings(t, a, peer.IPs())
				pings(t, peer, outside)
				expectClosed(t, a, peer.IPs(), 81)
				expectClosed(t, peer, outside, 81)
			}
			pings(t, other, outside)
			expectClosed(t, a, othersOutside, 81)
		})
		t.Run("the inside address is hidden", func(t *testing.T) {
			for _, of := range []func(*lab.Guest) station{v4, v6} {
				drops(t, c.h1, "layer", far, a, func(mark []byte) []byte { return udpFrame(of(far), of(a), mark) })
			}
		})
		t.Run("reports and traces", func(t *testing.T) {
			c.awaitOutput(t, `a .*static +10.9.0.11 +10.9.0.211`, "nat", "acme/net")
			c.explains(t, a, "--to far tcp dst_port=80", "layer nat of a", "set ipv4_src=10.9.0.211", "verdict: delivered to endpoint far")
			c.explains(t, far, "--to a tcp ipv4_dst=10.9.0.211", "layer nat of a", "set ipv4_dst=10.9.0.11", "verdict: delivered to endpoint a")
		})
		t.Run("an outside address moves to another endpoint", func(t *testing.T) {
			flow := reach(t, near, "udp", outside[0], 80)
			a.Keys, far.Keys = "", a.Keys
			c.guard(t, "", a, near, far, other)
			expectVisit(t, flow, far, near.IPv4)
			visits(t, near, outside, 80, far, near.IPs())
			visits(t, a, near.IPs(), 80, near, a.IPs())
		})
	})
}

func TestSourceNAT(t *testing.T) {
	const block, maxBlocks = 16, 3
	onBothPaths(t, func(t *testing.T, c *cluster) {
		a, b := guest(t, c.h1, "a", 11), guest(t, c.h2, "b", 12)
		near, far, exempt := guest(t, c.h1, "near", 13), guest(t, c.h3, "far", 14), guest(t, c.h3, "exempt", 15)
		shared := spare(200)
		a.Keys, b.Keys = "source_nat: out", "source_nat: out, firewall: {in: []}"
		c.guard(t, fmt.Sprintf("source_nats: [{name: out, addresses: %s, to: %s, ports: 2000-2999, block: %d, max_blocks: %d}]\n",
			inSpec(shared...), inSpec(append(near.IPs(), far.IPs()...)...), block, maxBlocks), a, b, near, far, exempt)
		c.verifyChecksums(t, b)
		for _, g := range []*lab.Guest{a, near, far, exempt} {
			serve(t, g, 80, g.IPs()...)
		}
		share := func(t *testing.T, g *lab.Guest, want string, condition func(api.NAT) bool) api.NAT {
			t.Helper()
			return awaitRow(t, c, "nat", want+" for "+g.Name, func(n api.NAT) bool { return n.Endpoint == g.Name && n.Counters != nil && condition(n) })
		}
		expectOwnPorts := func(t *testing.T, g *lab.Guest, conns []net.Conn) {
			t.Helper()
			n := share(t, g, "its connections", func(n api.NAT) bool { return n.Counters.Connections >= uint64(len(conns)) })
			for _, conn := range conns {
				port := ask(t, conn).client.Port()
				if !slices.ContainsFunc(n.Blocks, func(block string) bool {
					var first, last uint16
					_, err := fmt.Sscanf(block, "%d-%d", &first, &last)
					return err == nil && first <= port && port <= last
				}) {
					t.Errorf("%s has used port %d, and has the blocks %v", g.Name, port, n.Blocks)
				}
			}
		}

		t.Run("two hosts share an address, in the kernel", func(t *testing.T) {
			for _, g := range []*lab.Guest{a, b} {
				conns := append(visits(t, g, near.IPs(), 80, near, shared), visits(t, g, far.IPs(), 80, far, shared)...)
				expectOwnPorts(t, g, conns)
				c.expectOffloaded(t, conns, g, near, far)
			}
			c.expectOpenedInKernel(t, b, near.IPs(), 80)
		})
		t.Run("pings and ICMP errors", func(t *testing.T) {
			for _, g := range []*lab.Guest{a, b} {
				for _, server := range []*lab.Guest{near, far} {
					pings(t, g, server.IPs())
					expectClosed(t, g, server.IPs(), 81)
				}
			}
		})
		t.Run("other connections stay as they are", func(t *testing.T) {
			visits(t, a, exempt.IPs(), 80, exempt, a.IPs())
			visits(t, far, a.IPs(), 80, a, far.IPs())
		})
		t.Run("only replies come in", func(t *testing.T) {
			port := ask(t, reach(t, a, "udp", far.IPv4, 80)).client.Port()
			arrived, stray, reply := watch(t, a), newMark(), newMark()
			send(t, far, udpBetween(v4(far), station{a.MAC, shared[0]}, 79, port, stray))
			send(t, far, udpBetween(v4(far), station{a.MAC, shared[0]}, 80, port, reply))
			awaitFrames(t, arrived, reply, repeats)
			flush(t, far, a)
			expectNone(t, arrived, stray, "from a port that was not spoken to")
		})
		t.Run("trace", func(t *testing.T) {
			c.explains(t, a, "--to far tcp dst_port=80", "layer source-nat of a", "set ipv4_src=10.9.0.200", "verdict: delivered to endpoint far")
		})
		t.Run("blocks grow on demand, and exhaustion is reported", func(t *testing.T) {
			serve(t, far, 82, far.IPs()...)
			share(t, a, "one block", func(n api.NAT) bool { return len(n.Blocks) == 1 })
			var conns []net.Conn
			for range block * maxBlocks { // TCP sends a SYN again if it found no port
				conns = append(conns, dial(t, a, "tcp", far.IPv4, 82))
			}
			expectOwnPorts(t, a, conns)

			before := share(t, a, "all its blocks", func(n api.NAT) bool { return n.Ports == block*maxBlocks }).Counters.Exhausted
			dropped := c.freshStatus(t, a)[c.h1].Drops["nat-exhausted"]
			const excess = 10
			for i := range uint16(block*maxBlocks + excess) {
				check(t, a.Send(lab.NIC, udpBetween(v6(a), v6(far), 30000+i, 82, nil)))
			}
			awaitDrops(t, c.h1, map[string]int{"nat-exhausted": dropped + excess})
			share(t, a, "its exhaustion", func(n api.NAT) bool { return n.Counters.Exhausted == before+excess && len(n.Blocks) == maxBlocks })
			c.explains(t, a, "--to far tcp dst_port=82 src_port=30000", "layer source-nat of a", "verdict: dropped on h1: nat-exhausted")
			c.awaitOutput(t, `source NAT "out": endpoint "a" .*48.*it can get no more`, "logs", "acme/net")

			check(t, bounce(conns[0], 1000))
			visits(t, a, far.IPs(), 80, far, shared)
			visits(t, b, far.IPs(), 82, far, shared)
		})
	})
}
