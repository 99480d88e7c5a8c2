package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"slices"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/weftnet/weft/bench/internal/lab"
	"github.com/weftnet/weft/mapper/api"
)

func TestRingOfSwitches(t *testing.T) {
	t.Parallel()
	f := newFabric(t, 5, 0)
	check(t, f.AddRing(f.nodes...))
	f.Wires[1].Unnamed, f.Wires[2].Undeclared = true, true
	f.start(t)
	empty := f.entries(t)

	f.step(t, "links are declared or found", func(t *testing.T) {
		for _, w := range f.Wires {
			if link := f.awaitLink(t, w, "up"); link.Declared == w.Undeclared {
				t.Errorf("the wire from %s is listed as %+v", w.Ends[0], link)
			}
		}
	})
	f.step(t, "two tenants", f.testTwoTenants)
	f.step(t, "switches that share a bridge", f.testSharing)
	f.step(t, "port security", f.testPortSecurity)
	f.step(t, "a tenant's controller", f.testTenantController)
	f.step(t, "reconnecting", f.testReconnecting)

	t.Run("deleted networks leave nothing", func(t *testing.T) {
		check(t, lab.Until(t.Context(), func() error { return difference("the switches' entries", empty, f.entries(t)) }))
	})
	f.step(t, "a guest's LLDP", f.testForgedLLDP)
}

// The tenants have the same addresses. One has a line across the ring, and the other a triangle.
func (f *fabric) testTwoTenants(t *testing.T) {
	acme := line(t, "acme", f.nodes[0], f.nodes[3], "n1", "n3", "n4")
	x, y, z := guest(t, f.nodes[0], "x", 11), guest(t, f.nodes[3], "y", 12), guest(t, f.nodes[1], "z", 13)
	check(t, f.Apply(t.Context(), acme.Spec(), fmt.Sprintf(`{tenant: globex, network: net, app: learning, spread: true,
  switches: [{name: p, pinned: true}, {name: q, pinned: true}, {name: r, pinned: true}],
  links: [{ends: [p, q]}, {ends: [q, r]}, {ends: [r, p]}],
  endpoints: [{%s}, {%s}, {%s}]}`, x.Endpoint("p"), y.Endpoint("q"), z.Endpoint("r"))))
	converse(t, acme.A, acme.B)
	converse(t, x, y)
	converse(t, x, z)
	testSizes(t, acme.A, acme.B)
	testVLAN(t, acme.A, acme.B)
	testVLAN(t, y, x)
	expectApart(t, []*lab.Guest{acme.A, acme.B}, []*lab.Guest{x, y, z})
	expectWords(t, f.weft(t, "trace", "acme/net", "--from", "a", "--to", "b"), "n1", "n2", "n3", "n4", "switch s2", "endpoint b")

	// On each wire a frame has that hop's label, with the tenant's own tag behind it.
	f.awaitRoute(t, "acme", 0, 1, 2, 3)
	var wires []*lab.Capture
	for _, w := range f.Wires[:3] {
		wires = append(wires, tap(t, w))
	}
	atB, mark := watch(t, acme.B), newMark()
	frame := tagged(udpFrame(v4(acme.A), v4(acme.B), mark), layers.EthernetTypeDot1Q, 42)
	send(t, acme.A, frame)
	awaitFrames(t, atB, mark, repeats)
	var labels []uint16
	for i, wire := range wires {
		label := f.label(t, "acme", f.Wires[i])
		for _, got := range awaitFrames(t, wire, mark, repeats) {
			if !bytes.Equal(got, tagged(frame, layers.EthernetTypeDot1Q, label)) {
				t.Errorf("from %s came %x, want the label %d", f.Wires[i].Ends[0], got, label)
			}
		}
		labels = append(labels, label)
	}
	if labels[0] == labels[1] || labels[1] == labels[2] {
		t.Errorf("the label does not change from hop to hop: %v", labels)
	}

	// A guest gains nothing by tagging a frame with another tenant's label.
	mark = newMark()
	for _, label := range labels {
		send(t, x, tagged(udpFrame(v4(x), v4(y), mark), layers.EthernetTypeDot1Q, label))
	}
	flush(t, x, y)
	flush(t, acme.A, acme.B)
	expectNone(t, atB, mark, "under acme's labels")
}

func tap(t *testing.T, w *lab.Wire) *lab.Capture {
	t.Helper()
	c, err := w.Capture()
	check(t, err)
	t.Cleanup(c.Close)
	return c
}

// expectApart checks that a broadcast of each network reaches its other guests once, and no others.
func expectApart(t *testing.T, networks ...[]*lab.Guest) {
	t.Helper()
	arrived := map[*lab.Guest]*lab.Capture{}
	for _, g := range slices.Concat(networks...) {
		arrived[g] = watch(t, g)
	}
	var marks [][]byte
	for i, own := range networks {
		marks = append(marks, newMark())
		for n := range repeats { // one at a time: a burst can be past before its flow is in the kernel
			check(t, own[0].Send(lab.NIC, udpFrame(v4(own[0]), broadcast, marks[i])))
			for _, g := range own[1:] {
				awaitBetween(t, fmt.Sprintf("broadcasts of network %d of %d", i+1, len(networks)), own[0], g, arrived[g], marks[i], n+1)
			}
		}
	}
	for _, own := range networks {
		flush(t, own[0], own[1:]...)
	}
	for i, own := range networks {
		for g := range arrived {
			want := 0
			if slices.Contains(own[1:], g) {
				want = repeats
			}
			if got := len(received(t, arrived[g], marks[i])); got != want {
				t.Errorf("%s got %d broadcasts of network %d, want %d", whereIs(g), got, i+1, want)
			}
		}
	}
}

func (f *fabric) testSharing(t *testing.T) {
	n1, n2 := f.nodes[0], f.nodes[1]
	lines := []lab.Line{
		line(t, "stacked", n1, n1, "n1", "n1", "n1"),
		line(t, "learning", n1, n2, "n1", "n1", "n2", "n1"),
		line(t, "remote", n2, n2, "n1"), // its frames leave n1 by the port on which they came
	}
	lines[1].App = "learning"
	f.applyLines(t, lines...)
	var networks [][]*lab.Guest
	for _, l := range lines {
		converse(t, l.A, l.B)
		testVLAN(t, l.A, l.B)
		networks = append(networks, []*lab.Guest{l.A, l.B})
	}
	expectApart(t, networks...)
	expectWords(t, f.weft(t, "rules", "learning/net", "--switch", "s3"), "eth_dst="+lines[1].B.MAC.String())
}

func (f *fabric) testPortSecurity(t *testing.T) {
	l := line(t, "acme", f.nodes[0], f.nodes[2], "n2")
	arrived := watch(t, l.B)
	readable := func(kind string) bool { return kind != "IPv4 behind two tags" } // with a label, that is one more than Open vSwitch reads
	try := func(frames func(mark []byte) map[string][]byte, passes bool) {
		t.Helper()
		for kind := range frames(nil) {
			mark := newMark()
			send(t, l.A, frames(mark)[kind])
			if !passes {
				flush(t, l.A, l.B)
				expectNone(t, arrived, mark, kind)
			} else if readable(kind) {
				if _, err := arrived.Await(t.Context(), mark, repeats); err != nil {
					t.Fatalf("%s: %v", kind, err)
				}
			}
		}
	}
	victim := &lab.Guest{MAC: net.HardwareAddr{2, 0, 0, 0, 0, 14}, IPv4: l.B.IPv4.Next(), IPv6: l.B.IPv6.Next()}
	forged := func(mark []byte) map[string][]byte { return forgedFrames(l.A, victim, l.B, mark) }
	f.applyLines(t, l)
	try(func(mark []byte) map[string][]byte { return honestFrames(l.A, l.B, mark) }, true)
	try(forged, false)
	l.A.Trusted = true
	f.applyLines(t, l)
	// Open vSwitch answers a barrier before it has revised its cached flows.
	for kind := range forged(nil) {
		mark := newMark()
		check(t, lab.Until(t.Context(), func() error {
			if send(t, l.A, forged(mark)[kind]); readable(kind) && len(received(t, arrived, mark)) == 0 {
				return fmt.Errorf("%s: nothing has arrived", kind)
			}
			return nil
		}))
	}
}

// Two guests pose as a cable between their switches, with probes taken from the
// real wires and with LLDP of their own.
func (f *fabric) testForgedLLDP(t *testing.T) {
	l := line(t, "acme", f.nodes[0], f.nodes[2], lab.Anywhere)
	l.A.Trusted, l.B.Trusted = true, true
	f.applyLines(t, l)
	lldp := []byte{0x88, 0xcc}
	frames := [][]byte{serialize(
		&layers.Ethernet{SrcMAC: l.A.MAC, DstMAC: net.HardwareAddr{1, 0x80, 0xc2, 0, 0, 0xe}, EthernetType: layers.EthernetTypeLinkLayerDiscovery},
		gopacket.Payload("\x02\x03\x07n3\x04\x03\x05t0\x06\x02\x00\x78\x00\x00"))}
	for _, w := range []*lab.Wire{f.Wires[0], f.Wires[2]} {
		wire := tap(t, w)
		check(t, lab.Until(t.Context(), func() error {
			all, err := wire.Frames()
			ways := map[bool][]byte{}
			for _, frame := range all {
				if bytes.Equal(frame.Data[12:ethernetSize], lldp) {
					ways[frame.Sent] = frame.Data
				}
			}
			if len(ways) < 2 {
				return errors.Join(err, errors.New("no probes cross the wire"))
			}
			frames = append(frames, ways[true], ways[false])
			return nil
		}))
	}
	before := f.cables(t)
	for _, frame := range frames {
		send(t, l.A, frame)
		send(t, l.B, frame)
	}
	// Nor is a port that has lost its endpoint any more open.
	flush(t, l.A, l.B)
	f.weft(t, "delete", "network", "acme/net", "--wait")
	for _, frame := range frames {
		send(t, l.A, frame)
		send(t, l.B, frame)
	}

	// A real cable is found after those frames, so they have had their time.
	real := f.wire(t, f.nodes[0], f.nodes[2])
	real.Undeclared = true
	f.awaitLink(t, real, "up")
	if after := f.cables(t); len(after) != len(before)+1 {
		t.Errorf("one cable was added to %v, and the links are %v", before, after)
	}
}

func (f *fabric) cables(t *testing.T) (all []string) {
	for _, link := range list[api.Link](t, f.cluster, "get", "links") {
		all = append(all, fmt.Sprint(link.Ends))
	}
	return all
}

// A switch that dials again, and a controller that starts again, change just what is wrong in a table.
func (f *fabric) testReconnecting(t *testing.T) {
	lines := []lab.Line{line(t, "acme", f.nodes[0], f.nodes[2], "n1", "n3"), line(t, "globex", f.nodes[0], f.nodes[2], "n2")}
	lines[1].App = "learning"
	f.applyLines(t, lines...)
	ping(t, lines[1].A, lines[1].B)
	traffic := slices.Concat(pulse(t, lines[0].A, lines[0].B), pulse(t, lines[1].A, lines[1].B))
	f.applyLines(t, lines...) // the switches have what the app has learned
	before := f.entries(t)

	for _, outage := range []func(){
		func() {
			for _, s := range f.Switches {
				check(t, s.Redial(t.Context()))
			}
		},
		func() {
			f.Controller.Kill()
			check(t, f.StartController(t.Context()))
		},
	} {
		for _, s := range f.Switches {
			_, err := s.Ofctl(t.Context(), "add-flow", "priority=7,in_port=999,actions=drop")
			check(t, err)
		}
		outage()
		check(t, lab.Until(t.Context(), func() error { return difference("the switches' entries", before, f.entries(t)) }))
		check(t, f.AwaitFabric(t.Context()))
		f.applyLines(t, lines...)
		check(t, difference("the switches' entries", before, f.entries(t)))
		traffic.advance(t)
	}
	sent := traffic.finish(t)

	// A rule that had been wiped and put back would have lost its count.
	check(t, lab.Until(t.Context(), func() error {
		type rule struct {
			Match   string
			Packets uint64
		}
		rules := list[rule](t, f.cluster, "rules", "acme/net", "--switch", "s2")
		if !slices.ContainsFunc(rules, func(r rule) bool {
			return r.Match == "eth_dst="+lines[0].B.MAC.String() && r.Packets == uint64(sent)
		}) {
			return fmt.Errorf("no rule has counted the %d datagrams: %+v", sent, rules)
		}
		return nil
	}))
}
