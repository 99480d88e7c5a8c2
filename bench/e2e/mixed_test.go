package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/weftnet/weft/bench/internal/lab"
)

// Two switches lie between two hosts. The third host has only the underlay.
//
//	h1 -- n1 -- n2 -- h2    h3
func TestMixedFabric(t *testing.T) {
	t.Parallel()
	for _, path := range []datapath{inKernel, inGo} {
		t.Run(string(path), func(t *testing.T) {
			t.Parallel()
			f := newFabric(t, 2, 3)
			f.h1, f.h2, f.h3 = f.Hosts[0], f.Hosts[1], f.Hosts[2]
			f.wire(t, f.h1, f.nodes[0])
			f.wire(t, f.nodes[0], f.nodes[1])
			f.wire(t, f.nodes[1], f.h2).Unnamed = true
			f.start(t, path, path, path)
			f.step(t, "every kind of end", f.testMixedEnds)
			f.step(t, "pinned and distributed", f.testPinnedAndDistributed)
			f.step(t, "from a bridge to a host and back", f.testMixedDrain)
			f.step(t, "bandwidth in tunnels", f.testTunnelBandwidth)
			f.step(t, "an endpoint is given a host", f.testCores)
			for h := range f.paths {
				f.checkPath(t, h)
			}
		})
	}
}

func (f *fabric) testMixedEnds(t *testing.T) {
	n1, n2 := f.nodes[0], f.nodes[1]
	lines := []lab.Line{
		line(t, "on-a-host", f.h1, f.h2, "h3"),
		line(t, "on-a-bridge", n1, f.h3, "n1"),
		line(t, "bridge-to-host", n2, f.h1, "h1"),
		line(t, "on-both", f.h1, f.h2, "n1", "h3", "h3", "n2"),
	}
	lines[3].App = "learning"
	f.applyLines(t, lines...)
	before := status(t, f.h1)
	var networks [][]*lab.Guest
	for _, l := range lines {
		converse(t, l.A, l.B)
		testSizes(t, l.B, l.A)
		testVLAN(t, l.A, l.B)
		testVLAN(t, l.B, l.A)
		networks = append(networks, []*lab.Guest{l.A, l.B})
	}
	expectApart(t, networks...)
	f.awaitForwarded(t, f.h1, before, 1000)
	expectWords(t, f.weft(t, "trace", "on-a-bridge/net", "--from", "a", "--to", "b"), "n1", "h1", "h3", "endpoint b")

	// Port security runs where the endpoint is, and not where its switch is.
	l := lines[1]
	atA, mark := watch(t, l.A), newMark()
	send(t, l.B, udpFrame(station{l.B.MAC, l.B.IPv4.Next()}, v4(l.A), mark))
	flush(t, l.B, l.A)
	expectNone(t, atA, mark, "a forged source")
	awaitDrops(t, f.h3, map[string]int{"port-security": repeats})
}

func (f *fabric) testPinnedAndDistributed(t *testing.T) {
	a, b, c, d := guest(t, f.nodes[1], "a", 11), guest(t, f.h1, "b", 12), guest(t, f.h2, "c", 13), guest(t, f.h3, "d", 14)
	for _, app := range []string{"default", "learning"} {
		check(t, f.Apply(t.Context(), fmt.Sprintf(`{tenant: acme, network: net, app: %s,
  switches: [{name: pinned, node: n2}, {name: everywhere}], links: [{ends: [pinned, everywhere]}],
  endpoints: [{%s}, {%s}, {%s}, {%s}]}`, app, a.Endpoint("pinned"), b.Endpoint("everywhere"), c.Endpoint("everywhere"), d.Endpoint("everywhere"))))
		for _, g := range []*lab.Guest{b, c, d} {
			converse(t, a, g)
		}
		ping(t, b, d)
		expectApart(t, []*lab.Guest{a, b, c, d})
		expectApart(t, []*lab.Guest{d, a, b, c})
	}
}

// The switch has to leave one kind of node for the other, and then to return.
func (f *fabric) testMixedDrain(t *testing.T) {
	l := line(t, "acme", f.h1, f.h2, "h1", lab.Anywhere, "h2")
	l.Spread = true
	f.weft(t, "drain", "node", "h3")
	switches := f.controlLine(t, l)
	traffic := pulse(t, l.A, l.B)
	for _, step := range []struct{ undrain, drain, onto string }{{"h3", "n1 n2", "h3"}, {"n1", "h3", "n1"}} {
		f.weft(t, "undrain", "node", step.undrain)
		for node := range strings.FieldsSeq(step.drain) {
			f.weft(t, "drain", "node", node)
		}
		if route := f.route(t, "acme"); !slices.Equal(route, []string{"h1", "h2", step.onto}) {
			t.Errorf("without %s the paths visit %v", step.drain, route)
		}
		traffic.advance(t)
	}
	switches[1].awaitCount(1, traffic.finish(t))
	expectNoNews(switches...)

	// A node that the network cannot leave says so, and goes on working.
	expectWords(t, f.refused(t, "drain", "node", "h1"), "acme/net")
	_, err := l.A.Ping(t.Context(), l.B.IPv4, 56)
	check(t, err)
}

func (f *fabric) testTunnelBandwidth(t *testing.T) {
	tunnel, both := line(t, "acme", f.h1, f.h3, "h1", "h3"), line(t, "globex", f.h3, f.nodes[0], "h3", "n1")
	tunnel.Bandwidth, both.Bandwidth = reservation, reservation
	f.applyLines(t, tunnel, both)
	expectCapped(t, tunnel, reservation)
	expectCapped(t, both, reservation)
}

func (f *fabric) testCores(t *testing.T) {
	check(t, f.Apply(t.Context(), strings.Replace(f.Fabric(), `"h3", kind: host`, `"h3", kind: host, cores: 4`, 1)))
	l := line(t, "acme", f.nodes[0], f.h3, lab.Anywhere)
	document := strings.Replace(l.Spec(), `host: "h3"`, "cores: 3", 1)
	check(t, f.Apply(t.Context(), document))
	ping(t, l.A, l.B)

	path, err := f.WriteSpec("{tenant: globex, network: net, switches: [{name: s}], endpoints: [{name: big, switch: s, cores: 2}]}")
	check(t, err)
	expectWords(t, f.refused(t, "apply", "-f", path), "big", "cores")
}
