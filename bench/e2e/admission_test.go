package e2e

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weftnet/weft/bench/internal/lab"
	"github.com/weftnet/weft/mapper/api"
)

// certify gives a switch the certificate of a node.
func (f *fabric) certify(t *testing.T, s *lab.Switch, node string) {
	t.Helper()
	dir := t.TempDir()
	f.weft(t, "certificate", node, "--out", dir)
	check(t, s.UseCertificate(t.Context(), filepath.Join(dir, "key.pem"), filepath.Join(dir, "cert.pem"), filepath.Join(dir, "ca.pem")))
}

func (f *fabric) node(t *testing.T, name string) api.Node {
	t.Helper()
	all := list[api.Node](t, f.cluster, "get", "nodes")
	i := slices.IndexFunc(all, func(n api.Node) bool { return n.Name == name })
	if i < 0 {
		t.Fatalf("%s is not among %+v", name, all)
	}
	return all[i]
}

func TestOnlyDeclaredSwitchesAreAdmitted(t *testing.T) {
	t.Parallel()
	f := newFabric(t, 2, 0)
	n1, n2 := f.Switches[0], f.Switches[1]
	f.wire(t, n1.Host, n2.Host)
	f.ControllerFlags = []string{"--openflow", f.OpenFlowAddr()}
	check(t, f.StartController(t.Context()))
	target := "ssl:" + f.OpenFlowAddr()

	// turnedAway waits for the controller to log why, and checks that n2 got nothing.
	logged := 0
	turnedAway := func(reason string) {
		t.Helper()
		check(t, f.Controller.Await(t.Context(), func() error {
			if !strings.Contains(f.Controller.Output()[logged:], reason) {
				return fmt.Errorf("it has not logged %q", reason)
			}
			return nil
		}))
		logged = len(f.Controller.Output())
		if f.node(t, "n2").Connected || slices.ContainsFunc(f.entries(t), func(entry string) bool { return strings.HasPrefix(entry, "n2") }) {
			t.Errorf("n2 was admitted, in spite of %q", reason)
		}
	}

	check(t, f.Apply(t.Context(), strings.Replace(f.Fabric(), fmt.Sprint("dpid: ", n2.DPID), "dpid: 7", 1)))
	f.certify(t, n1, "n1")
	check(t, n1.Dial(t.Context(), target))
	check(t, n2.Dial(t.Context(), "tcp:"+f.OpenFlowAddr()))
	turnedAway("TLS")
	f.certify(t, n2, "n2")
	check(t, n2.Dial(t.Context(), target))
	turnedAway("declared")
	f.certify(t, n2, "n1")
	check(t, n2.Redial(t.Context()))
	check(t, f.Apply(t.Context(), f.Fabric()))
	turnedAway("certificate")

	f.certify(t, n2, "n2")
	check(t, f.AwaitFabric(t.Context()))
	l := line(t, "acme", n1.Host, n2.Host, lab.Anywhere)
	f.applyLines(t, l)
	ping(t, l.A, l.B)
}

// The switches are split between two controllers, so every path has nodes at both.
func TestFabricUnderTwoControllers(t *testing.T) {
	t.Parallel()
	d := &deployment{cluster: clusterOf(t, 1), flags: []string{"--openflow", fmt.Sprint("0.0.0.0:", lab.OpenFlowPort)}}
	f := &fabric{cluster: d.cluster}
	f.addSwitches(t, 3)
	check(t, f.AddRing(f.nodes...))
	f.Wires[0].Undeclared = true
	withMariaDB(d, t)
	var targets []string
	for range 2 {
		c, err := d.AddController()
		check(t, err)
		d.startController(t, c)
		targets = append(targets, "ssl:"+c.OpenFlowAddr())
	}
	d.awaitControllers(t, d.Controllers...)
	d.startAgents(t, inKernel)
	check(t, f.Apply(t.Context(), f.Fabric()))
	for i, s := range f.Switches {
		f.certify(t, s, s.Name)
		check(t, s.Dial(t.Context(), targets[i%2]))
	}
	check(t, f.AwaitFabric(t.Context()))
	for _, s := range f.Switches {
		check(t, s.Dial(t.Context(), targets...))
	}

	var lines []lab.Line
	var traffic pulses
	for i, app := range []string{"default", "learning", "default", "learning"} {
		l := line(t, fmt.Sprint("t", i), f.nodes[0], f.nodes[2], "n1", lab.Anywhere, "n3")
		l.App, l.Spread = app, true
		lines = append(lines, l)
	}
	f.applyLines(t, lines...)
	for _, l := range lines {
		ping(t, l.A, l.B)
		traffic = append(traffic, paced(t, l.A, l.B, lab.Pace{Interval: 4 * time.Millisecond, Window: 8})...)
	}
	for _, node := range []string{"n2", "h1"} {
		f.weft(t, "drain", "node", node)
		traffic.advance(t)
		f.weft(t, "undrain", "node", node)
	}
	f.awaitRoute(t, "t0", 0, 1, 2)

	// The switches of a controller that dies turn to the other, and no path moves.
	paths, entries := f.weft(t, "get", "paths"), f.entries(t)
	victim := d.controller(f.node(t, "n2").Controller)
	victim.Process.Kill()
	d.awaitControllers(t, d.allBut(victim)...)
	check(t, f.AwaitFabric(t.Context()))
	f.applyLines(t, lines...)
	traffic.finish(t)
	if now := f.weft(t, "get", "paths"); now != paths {
		t.Errorf("the paths were\n%s\nand are\n%s", paths, now)
	}
	check(t, difference("the switches' entries", entries, f.entries(t)))

	traffic = steady(t, lines[1])
	check(t, f.Wires[0].Cut())
	traffic.advance(t)
}
