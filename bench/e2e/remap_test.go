package e2e

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weftnet/weft/bench/internal/lab"
	"github.com/weftnet/weft/mapper/api"
)

func TestRemapping(t *testing.T) {
	onEveryRing(t, func(t *testing.T, f *fabric) {
		f.step(t, "drain", f.testDrain)
		f.step(t, "bandwidth", f.testBandwidth)
		f.step(t, "cut", f.testCut)
		f.step(t, "silent link", f.testSilentLink)
		f.step(t, "dead node", f.testDeadNode)
		f.step(t, "flapping", f.testFlapping)
	})
}

// across applies a line from the first node to the third, under the test's own app. Its
// middle switch is on the second node, and free to move.
func (f *fabric) across(t *testing.T) (lab.Line, []*tenantController) {
	t.Helper()
	l := line(t, "acme", f.nodes[0], f.nodes[2], f.nodes[0].Name, lab.Anywhere, f.nodes[2].Name)
	l.Spread = true
	f.weft(t, "drain", "node", f.nodes[3].Name)
	switches := f.controlLine(t, l)
	f.weft(t, "undrain", "node", f.nodes[3].Name)
	f.awaitRoute(t, "acme", 0, 1, 2)
	return l, switches
}

// A drain loses no datagram, counts none twice, and is no news to an app.
func (f *fabric) testDrain(t *testing.T) {
	l, switches := f.across(t)
	learning := line(t, "globex", f.nodes[0], f.nodes[2], l.Nodes...)
	learning.App, learning.Spread = "learning", true
	f.applyLines(t, learning)
	ping(t, learning.A, learning.B)
	traffic := slices.Concat(pulse(t, l.A, l.B), pulse(t, learning.A, learning.B))

	drain := func(target []string, route ...int) {
		t.Helper()
		f.weft(t, append([]string{"drain"}, target...)...)
		f.awaitRoute(t, "acme", route...)
		f.awaitRoute(t, "globex", route...)
		traffic.advance(t)
	}
	undrain := func(target []string) { f.weft(t, append([]string{"undrain"}, target...)...) }
	for range 2 {
		node := []string{"node", f.nodes[1].Name}
		drain(node, 0, 3, 2)
		f.expectIdle(t, traffic, f.Wires[0], f.Wires[1])
		undrain(node)
		node = []string{"node", f.nodes[3].Name}
		drain(node, 0, 1, 2)
		undrain(node)
	}

	// Without its first link, the second node is still reached the long way.
	link := []string{"link", f.Wires[0].Ends[0].String()}
	f.weft(t, append([]string{"drain"}, link...)...)
	f.expectIdle(t, traffic, f.Wires[0])
	undrain(link)

	// A drain in SQL takes the same way.
	db := f.database(t)
	set := func(drained int) {
		_, err := db.Exec(`UPDATE phys_nodes SET drained = ? WHERE name = ?`, drained, f.nodes[3].Name)
		check(t, err)
	}
	set(1)
	f.awaitRoute(t, "acme", 0, 1, 2)
	f.applyLines(t, learning)
	set(0)

	sent := traffic.finish(t)
	for _, s := range switches {
		s.awaitCount(1, sent)
	}
	expectNoNews(switches...)
}

// expectIdle checks that wires carry no labelled frame while traffic flows.
func (f *fabric) expectIdle(t *testing.T, traffic pulses, wires ...*lab.Wire) {
	t.Helper()
	for _, w := range wires {
		wire := tap(t, w)
		traffic.advance(t)
		frames, err := wire.Frames()
		check(t, err)
		if i := slices.IndexFunc(frames, func(frame lab.Frame) bool { return frame.Data[12] == 0x81 }); i >= 0 {
			t.Errorf("the drained wire from %s carries %x", w.Ends[0], frames[i].Data)
		}
	}
}

// steady starts datagrams that go on whether or not they arrive.
func steady(t *testing.T, l lab.Line) pulses {
	t.Helper()
	return paced(t, l.A, l.B, lab.Pace{Interval: 2 * time.Millisecond})
}

func (f *fabric) testCut(t *testing.T) {
	l := line(t, "acme", f.nodes[0], f.nodes[1], f.names(0, 1)...)
	switches, traffic := f.controlLine(t, l), steady(t, l)
	f.awaitRoute(t, "acme", 0, 1)
	f.expectCrossing(t, f.Wires[0], "acme")

	check(t, f.Wires[0].Cut())
	traffic.advance(t)
	t.Logf("measured: the cut stopped traffic for %s", traffic[0].Tally().Gap.Round(time.Millisecond))
	f.awaitRoute(t, "acme", 0, 3, 2, 1)
	f.expectCrossing(t, f.Wires[0])
	expectNoNews(switches...)

	// With no way left the ports go down, and they come up with the first that returns.
	check(t, f.Wires[2].Cut())
	switches[0].awaitPort(2, false)
	switches[1].awaitPort(1, false)
	expectWords(t, f.weft(t, "get", "paths"), "link [s1, s2]")
	check(t, f.Wires[0].Mend())
	switches[0].awaitPort(2, true)
	switches[1].awaitPort(1, true)
	traffic.advance(t)
	f.awaitRoute(t, "acme", 0, 1)
	expectNoNews(switches...)
}

// expectCrossing checks which tenants the database's view shows on a wire.
func (f *fabric) expectCrossing(t *testing.T, w *lab.Wire, tenants ...string) {
	t.Helper()
	link, err := f.Link(t.Context(), w)
	check(t, err)
	d := &deployment{db: f.database(t)}
	d.awaitRows(t, fmt.Sprint(`SELECT DISTINCT tenant FROM link_tenants WHERE phys_link_id = `, link.ID), tenants...)
}

func (f *fabric) testSilentLink(t *testing.T) {
	l := line(t, "acme", f.nodes[0], f.nodes[3], f.names(0, 3)...)
	switches, traffic := f.controlLine(t, l), steady(t, l)
	f.awaitRoute(t, "acme", 0, 3)
	check(t, f.Wires[3].Silence())
	traffic.advance(t)
	t.Logf("measured: the silence stopped traffic for %s", traffic[0].Tally().Gap.Round(time.Millisecond))
	f.awaitRoute(t, "acme", 0, 1, 2, 3)
	expectNoNews(switches...)
}

// The node's process is killed, and its ports keep their carrier. The app is not
// asked for the switch's rules again.
func (f *fabric) testDeadNode(t *testing.T) {
	l, switches := f.across(t)
	traffic := steady(t, l)
	victim := f.nodes[1]
	if len(f.Switches) > 0 {
		f.Switches[1].OVS.Daemon.Kill()
	} else {
		victim.Agent.Kill()
	}
	check(t, lab.Until(t.Context(), func() error {
		expectNoNews(switches...) // which also answers their echo requests
		if route := f.route(t, "acme"); slices.Contains(route, victim.Name) {
			return fmt.Errorf("the paths still visit %v", route)
		}
		return nil
	}))
	traffic.advance(t)
	t.Logf("measured: the death stopped traffic for %s", traffic[0].Tally().Gap.Round(time.Millisecond))
	expectNoNews(switches...)

	if len(f.Switches) > 0 {
		check(t, f.Switches[1].OVS.StartDaemon())
	} else {
		f.startAgent(t, victim)
	}
	check(t, f.AwaitFabric(t.Context()))
	f.weft(t, "drain", "node", f.nodes[3].Name)
	f.awaitRoute(t, "acme", 0, 1, 2)
	traffic.advance(t)
}

// A link that keeps failing is held down while it works, and comes back by itself.
func (f *fabric) testFlapping(t *testing.T) {
	w := f.Wires[1]
	l := line(t, "acme", f.nodes[1], f.nodes[2], f.names(1, 2)...)
	f.applyLines(t, l)
	check(t, lab.Until(t.Context(), func() error {
		check(t, w.Cut())
		f.awaitLink(t, w, "down")
		check(t, w.Mend())
		var link api.Link
		check(t, lab.Until(t.Context(), func() (err error) {
			if link, err = f.Link(t.Context(), w); err == nil && link.State != "up" && !strings.Contains(link.Problem, "flap") {
				err = fmt.Errorf("the mended link is %+v", link)
			}
			return err
		}))
		if link.State == "up" {
			return errors.New("the link is not damped")
		}
		return nil
	}))
	f.awaitRoute(t, "acme", 1, 0, 3, 2)
	ping(t, l.A, l.B)
}
