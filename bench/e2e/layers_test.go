package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"testing"

	"github.com/google/gopacket/layers"

	"github.com/weftnet/weft/bench/internal/lab"
	"github.com/weftnet/weft/mapper/api"
)

// A stack is three guests that serve port 80, for owners to put layers on.
type stack struct {
	*cluster
	a, near, far *lab.Guest
}

func TestOwnersLayers(t *testing.T) {
	onBothPaths(t, func(t *testing.T, c *cluster) {
		s := &stack{c, guest(t, c.h1, "a", 11), guest(t, c.h1, "near", 12), guest(t, c.h2, "far", 13)}
		for _, g := range []*lab.Guest{s.a, s.near, s.far} {
			g.Keys = "allowed_addresses: " + inSpec(overlay(g)...)
			serve(t, g, 80, g.IPs()...)
			sink(t, 90, g)
		}
		c.apply(t, "acme", s.a, s.near, s.far)
		c.verifyChecksums(t, s.near)
		t.Run("two owners", s.testOwners)
		t.Run("replaced under traffic", s.testReplacing)
		t.Run("rewrite, pick and hairpin, in the kernel", s.testRewriting)
		t.Run("a table by source, and reject", s.testSourceLookup)
		t.Run("meter and mirror", s.testMeterAndMirror)
		t.Run("a table's tunnels, in the kernel", s.testMappedTunnels)
		t.Run("a stateful tunnel's return path, in the kernel", s.testStatefulTunnels)
	})
}

func layerSpec(name, owner, keys string) string {
	return fmt.Sprintf("tenant: acme\nnetwork: net\nlayer: %s\nowner: %s\n%s\n", name, owner, keys)
}

// put applies a layer, which goes when the test ends.
func (s *stack) put(t *testing.T, name, owner, keys string) {
	t.Helper()
	check(t, s.Apply(t.Context(), layerSpec(name, owner, keys)))
	t.Cleanup(func() { // it may have gone already
		_, _ = s.Weft(context.Background(), "delete", "layer", "acme/net/"+name, "--owner", owner, "--wait")
	})
}

// expectMarked sees with which DSCP and time to live datagrams to port 90 arrive.
func expectMarked(t *testing.T, from, to *lab.Guest, dscp, ttl uint8) {
	t.Helper()
	for _, of := range []func(*lab.Guest) station{v4, v6} {
		for _, frame := range relay(t, from, to, func(mark []byte) []byte { return udpFrameTo(of(from), of(to), 90, mark) }) {
			if class, left := trafficClass(frame); class>>2 != dscp || left != ttl && ttl != 0 {
				t.Fatalf("a datagram from %s has DSCP %d and TTL %d, want %d and %d", of(from).ip, class>>2, left, dscp, ttl)
			}
		}
	}
}

func (s *stack) testOwners(t *testing.T) {
	a, far := s.a, s.far
	// Each direction meets the layers in its own order, and the second sees what the first has done.
	inner := func(dscp int) string {
		return fmt.Sprintf(`position: 500
endpoints: [a]
groups:
  - name: g
    out: [{allow: udp, port: 90, set: {ip_dscp: %d}}]
    in: [{allow: udp, match: {ip_dscp: 30}, set: {ip_ttl: 7}}]`, dscp)
	}
	s.put(t, "inner", "team-a", inner(10))
	s.put(t, "outer", "team-b", `position: 600
endpoints: [a]
groups:
  - name: g
    out: [{allow: udp, match: {ip_dscp: 10}, set: {ip_ttl: 9}}, {allow: udp, match: {ip_dscp: 11}, set: {ip_ttl: 8}}, {deny: udp, port: 91}]
    in: [{allow: udp, port: 90, set: {ip_dscp: 30}}]`)
	expectMarked(t, a, far, 10, 9)
	expectMarked(t, far, a, 30, 7)
	drops(t, s.h1, "layer", a, far, func(mark []byte) []byte { return udpFrameTo(v6(a), v6(far), 91, mark) })
	s.explains(t, a, "--to far udp dst_port=90", `layer inner of a, group \S+ +\[team-a`, "set ip_dscp=10", `layer outer of a, group \S+ +\[team-b`, "set ip_ttl=9", "verdict: delivered")
	s.explains(t, a, "--to far udp dst_port=91", "layer outer of a", "deny udp port 91", "verdict: dropped on h1")

	path, err := s.WriteSpec(layerSpec("inner", "team-b", inner(12)))
	check(t, err)
	expectWords(t, s.refused(t, "apply", "-f", path), "inner", "team-a")
	expectWords(t, s.refused(t, "delete", "layer", "acme/net/inner", "--owner", "team-b"), "inner", "team-a")
	s.apply(t, "acme", a, s.near, far)
	expectMarked(t, a, far, 10, 9)

	s.put(t, "inner", "team-a", inner(11))
	expectMarked(t, a, far, 11, 8)
	awaitRow(t, s.cluster, "layers", "the other layer's counters kept", func(l api.Layer) bool {
		var packets []uint64
		for _, r := range l.Rules {
			if r.Counters != nil {
				packets = append(packets, r.Counters.Packets)
			}
		}
		return l.Name == "outer" && l.Owner == "team-b" && slices.Equal(packets, []uint64{2 * repeats, 4 * repeats, 2 * repeats, repeats})
	})
	s.weft(t, "delete", "layer", "acme/net/inner", "--owner", "team-a", "--wait")
	expectMarked(t, a, far, 0, 0)
	expectMarked(t, far, a, 30, 0)
}

func (s *stack) testReplacing(t *testing.T) {
	// Half of one version and half of the other would drop the datagrams, and no layer at all would leave them unmarked.
	versions := []string{
		"endpoints: [a]\ngroups: [{name: one, out: [{deny: udp}]}, {name: two, out: [{allow: udp, set: {ip_dscp: 1}}]}]",
		"endpoints: [a]\ngroups: [{name: one, out: [{allow: udp, set: {ip_dscp: 2}, final: true}]}, {name: two, out: [{deny: udp}]}]",
	}
	s.put(t, "changing", "team-a", versions[0])
	arrived, traffic := watch(t, s.far), pulse(t, s.a, s.far)
	const changes = 10
	for i := range changes {
		check(t, s.Apply(t.Context(), layerSpec("changing", "team-a", versions[(i+1)%2])))
		traffic.advance(t)
	}
	traffic.finish(t)
	counts := map[uint8]int{}
	for _, frame := range received(t, arrived, nil) {
		if decode(frame).Layer(layers.LayerTypeUDP) != nil {
			class, _ := trafficClass(frame)
			counts[class>>2]++
		}
	}
	if len(counts) != 2 || min(counts[1], counts[2]) < changes/2 {
		t.Errorf("by DSCP, the datagrams were %v", counts)
	}
}

func (s *stack) testRewriting(t *testing.T) {
	a, near, far, ghost := s.a, s.near, s.far, spare(99)
	to := func(g *lab.Guest) string {
		return fmt.Sprintf("eth_dst: %q, ipv4_dst: %s, ipv6_dst: %q, dst_port: 80", g.MAC, g.IPv4, g.IPv6)
	}
	back := func(from []netip.Addr, g *lab.Guest) string {
		return fmt.Sprintf("set: {ipv4_src: %s, ipv6_src: %q, ipv4_dst: %s, ipv6_dst: %q, dst_port: 80}, hairpin: true", from[0], from[1], g.IPv4, g.IPv6)
	}
	both := func(port int, keys string) string {
		return fmt.Sprintf("{allow: tcp, port: %d, stateful: true, %s}, {allow: udp, port: %[1]d, stateful: true, %s}", port, keys)
	}
	s.put(t, "rewrite", "team-a", fmt.Sprintf("endpoints: [a]\ngroups: [{name: g, out: [%s, %s, %s, %s], in: [%s]}]",
		`{allow: udp, port: 89, set: {eth_src: "02:00:00:00:00:63", ipv4_src: 10.9.0.99, ipv6_src: "fd00:9::99", src_port: 9, dst_port: 90}}`,
		both(81, "mss: 1100, set: {"+to(far)+"}"),
		both(82, fmt.Sprintf("pick: [{set: {%s}}, {set: {%s}}, {weight: 0, set: {dst_port: 1}}]", to(near), to(far))),
		both(83, back(ghost, a)), both(84, back(a.IPs(), far))))

	for i, of := range []func(*lab.Guest) station{v4, v6} {
		var want []byte
		got := relay(t, a, far, func(mark []byte) []byte {
			want = udpBetween(station{net.HardwareAddr{2, 0, 0, 0, 0, 99}, ghost[i]}, of(far), 9, 90, mark)
			return udpFrameTo(of(a), of(far), 89, mark)
		})
		if !slices.EqualFunc(got, slices.Repeat([][]byte{want}, repeats), bytes.Equal) {
			t.Errorf("got\n%x, want\n%x", got, want)
		}
	}
	arrived := watch(t, far)
	conns := visits(t, a, near.IPs(), 81, far, a.IPs())
	expectMSS(t, arrived, 1100)

	for _, network := range transports {
		for _, addr := range far.IPs() {
			picks := map[net.Conn]string{}
			for range 30 {
				conn := dial(t, a, network, addr, 82)
				picks[conn] = ask(t, conn).server
			}
			if got := shares(picks); got["near"] == 0 || got["far"] == 0 {
				t.Errorf("%s to %s is spread as %v", network, addr, got)
			}
			expectKept(t, picks, "")
			conns = append(conns, dial(t, a, network, addr, 82))
		}
	}
	for _, addr := range ghost { // which nobody answers for
		check(t, a.AddNeighbour(lab.NIC, addr, far.MAC))
	}
	conns = slices.Concat(conns, visits(t, a, far.IPs(), 83, a, ghost), visits(t, far, a.IPs(), 84, far, a.IPs()))
	s.expectOffloaded(t, conns, a, far)
	s.explains(t, a, "--to near tcp dst_port=81", "layer rewrite of a", "mss 1100, stateful", "verdict: delivered to endpoint far")
	s.explains(t, a, "--to far udp dst_port=82", "layer rewrite of a", "pick", "verdict: delivered")
	s.explains(t, a, "--to far tcp dst_port=83", "layer rewrite of a", "hairpin", "verdict: delivered to endpoint a ")
}

func (s *stack) testSourceLookup(t *testing.T) {
	s.put(t, "senders", "team-a", fmt.Sprintf(`endpoints: [a]
tables: [{name: known, entries: [{address: %s, set: {ip_dscp: 5}}, {address: %q, set: {ip_dscp: 5}}]}]
groups: [{name: g, in: [{allow: udp, lookup_source: known}, {reject: tcp, port: 80}]}]`, s.far.IPv4, s.far.IPv6))
	expectMarked(t, s.far, s.a, 5, 0)
	drops(t, s.h1, "no-mapping", s.near, s.a, func(mark []byte) []byte { return udpFrame(v6(s.near), v6(s.a), mark) })
	s.awaitOutput(t, "known.*"+s.near.IPv6.String(), "events", "acme/net", "--layer", "senders")
	for _, addr := range s.a.IPs() {
		if _, err := dialFrom(t.Context(), s.far, "tcp", addr, 80); !errors.Is(err, syscall.ECONNREFUSED) {
			t.Errorf("TCP to %s, which is rejected: %v", addr, err)
		}
	}
}

func (s *stack) testMeterAndMirror(t *testing.T) {
	s.put(t, "watch", "team-a", fmt.Sprintf(`endpoints: [a]
meters: [{name: slow, rate: %s}]
groups: [{name: g, out: [{allow: udp, port: 90, mirror: near}, {allow: udp, meter: slow}]}]`, portCap))
	expectCopies(t, s.a, s.far, s.near, true)
	expectCopies(t, s.far, s.a, s.near, false)
	expectPoliced(t, s.a, s.far)
	awaitRow(t, s.cluster, "layers", "the meter's drops", func(l api.Layer) bool {
		return len(l.Meters) == 1 && l.Meters[0].Counters != nil && l.Meters[0].Counters.DroppedBytes > 0
	})
	s.explains(t, s.a, "--to far udp dst_port=90", "layer watch of a", "mirror", "verdict: 2 copies delivered to endpoints [^\n]*near")
	s.explains(t, s.a, "--to far udp dst_port=91", "layer watch of a", "meter[^\n]*slow", "verdict: delivered to endpoint far")
}
