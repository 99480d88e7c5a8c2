package e2e

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weftnet/weft/bench/internal/lab"
	"github.com/weftnet/weft/mapper/api"
)

// A fabric is a cluster with switches or wires.
type fabric struct {
	*cluster
	nodes []*lab.Host // the switches, and then the hosts
}

// newFabric returns switches and hosts with no wires, on which Weft does not run yet.
func newFabric(t *testing.T, switches, hosts int) *fabric {
	t.Helper()
	f := &fabric{cluster: clusterOf(t, hosts)}
	f.addSwitches(t, switches)
	return f
}

func (f *fabric) addSwitches(t *testing.T, n int) {
	t.Helper()
	for range n {
		requirePrograms(t, lab.OpenVSwitchPrograms...)
		s, err := f.AddSwitch(t.Context())
		check(t, err)
		f.nodes = append(f.nodes, s.Host)
	}
	f.nodes = append(f.nodes, f.Hosts...)
	t.Cleanup(func() {
		if t.Failed() {
			f.logFabric(t)
		}
	})
}

func (f *fabric) wire(t *testing.T, a, b *lab.Host) *lab.Wire {
	t.Helper()
	w, err := f.AddWire(a, b)
	check(t, err)
	return w
}

// start runs Weft with an agent for each path, and returns once every node and link is up.
func (f *fabric) start(t *testing.T, paths ...datapath) {
	t.Helper()
	f.ControllerFlags = []string{"--openflow", "tcp:" + f.OpenFlowAddr()}
	check(t, f.StartController(t.Context()))
	f.startAgents(t, paths...)
	check(t, f.Apply(t.Context(), f.Fabric()))
	for _, s := range f.Switches {
		check(t, s.Dial(t.Context(), "tcp:"+f.OpenFlowAddr()))
	}
	check(t, f.AwaitFabric(t.Context()))
}

// onEveryRing runs a test on a ring of four switches, of four hosts that offload and
// of four that do not. Wire i leads from node i to the next.
func onEveryRing(t *testing.T, test func(*testing.T, *fabric)) {
	t.Parallel()
	for name, paths := range map[string][]datapath{
		"switches": nil, "ebpf": {inKernel, inKernel, inKernel, inKernel}, "go": {inGo, inGo, inGo, inGo},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFabric(t, 4-len(paths), len(paths))
			for _, h := range f.Hosts {
				h.NoUnderlay = true
			}
			check(t, f.AddRing(f.nodes...))
			f.start(t, paths...)
			test(t, f)
		})
	}
}

// step runs one of the subtests that share a fabric, and leaves the fabric whole and empty for the next.
func (f *fabric) step(t *testing.T, name string, test func(*testing.T)) {
	ran := false
	t.Run(name, func(t *testing.T) {
		ran = true
		t.Cleanup(func() {
			if t.Failed() {
				f.logFabric(t)
			}
		})
		test(t)
	})
	if !ran {
		return
	}
	for _, n := range list[api.Network](t, f.cluster, "get", "networks") {
		f.weft(t, "delete", "network", n.Tenant+"/"+n.Name, "--wait")
	}
	for _, n := range list[api.Node](t, f.cluster, "get", "nodes") {
		if n.Drained {
			f.weft(t, "undrain", "node", n.Name)
		}
	}
	for _, w := range f.Wires {
		check(t, w.Mend())
	}
	check(t, f.AwaitFabric(t.Context()))
}

// logFabric prints the short things first, since the middle of a long output may be cut.
func (f *fabric) logFabric(t *testing.T) {
	f.logCounters(t)
	for _, kind := range []string{"nodes", "links", "paths", "networks"} {
		out, err := f.Weft(context.Background(), "get", kind)
		t.Logf("weft get %s: %v\n%s", kind, err, out)
	}
	for _, command := range []string{"dump-ports", "dump-flows"} {
		for _, s := range f.Switches {
			out, err := s.Ofctl(context.Background(), command, "--names")
			t.Logf("%s on %s: %v\n%s", command, s.Name, err, out)
		}
	}
}

// line returns a network between new guests on two nodes, which is yet to be applied.
func line(t *testing.T, tenant string, from, to *lab.Host, nodes ...string) lab.Line {
	t.Helper()
	return lab.Line{Tenant: tenant, A: guest(t, from, "a", 11), B: guest(t, to, "b", 12), Nodes: nodes}
}

func (f *fabric) applyLines(t *testing.T, lines ...lab.Line) {
	t.Helper()
	var documents []string
	for _, l := range lines {
		documents = append(documents, l.Spec())
	}
	check(t, f.Apply(t.Context(), documents...))
}

// controlLine applies a line whose app is the test, and has each switch pass all
// between its two ports. It returns the switches in order.
func (f *fabric) controlLine(t *testing.T, l lab.Line) (switches []*tenantController) {
	t.Helper()
	for _, g := range []*lab.Guest{l.A, l.B} { // whose kernels would send reports, to be counted
		check(t, g.Sysctl("ipv6/conf/"+lab.NIC+"/disable_ipv6=1"))
	}
	all := f.control(t, len(l.Nodes), func(app string) string {
		l.App = app
		return l.Spec()
	})
	for dpid := range uint64(len(l.Nodes)) {
		switches = append(switches, all[dpid+1])
		all[dpid+1].awaitPorts(true, 1, 2)
		all[dpid+1].must(ruleFrom(1, outputTo(2)), ruleFrom(2, outputTo(1)))
		all[dpid+1].news()
	}
	return switches
}

// pathsOf returns a tenant's paths.
func (f *fabric) pathsOf(t *testing.T, tenant string) []api.Path {
	t.Helper()
	paths, err := f.Paths(t.Context(), tenant)
	check(t, err)
	return paths
}

// label returns the label of the one path that a tenant has on a wire.
func (f *fabric) label(t *testing.T, tenant string, w *lab.Wire) uint16 {
	t.Helper()
	paths := f.pathsOf(t, tenant)
	for _, p := range paths {
		if i := slices.IndexFunc(p.Hops, func(hop api.Leg) bool { return w.Joins(hop.Ends) }); i >= 0 {
			return uint16(p.Hops[i].Label)
		}
	}
	t.Fatalf("none of %+v crosses the wire from %s", paths, w.Ends[0])
	return 0
}

// route returns the nodes that a tenant's paths visit, in order of name.
func (f *fabric) route(t *testing.T, tenant string) (nodes []string) {
	t.Helper()
	for _, p := range f.pathsOf(t, tenant) {
		nodes = append(nodes, p.Stops...)
	}
	slices.Sort(nodes)
	return slices.Compact(nodes)
}

// awaitRoute waits until a tenant's paths visit just these of the fabric's nodes.
func (f *fabric) awaitRoute(t *testing.T, tenant string, indexes ...int) {
	t.Helper()
	want := f.names(indexes...)
	slices.Sort(want)
	check(t, lab.Until(t.Context(), func() error {
		if got := f.route(t, tenant); !slices.Equal(got, want) {
			return fmt.Errorf("%s's paths visit %v, want %v", tenant, got, want)
		}
		return nil
	}))
}

func (f *fabric) names(indexes ...int) (names []string) {
	for _, i := range indexes {
		names = append(names, f.nodes[i].Name)
	}
	return names
}

// awaitLink waits until a wire's link has a state.
func (f *fabric) awaitLink(t *testing.T, w *lab.Wire, state api.State) (link api.Link) {
	t.Helper()
	check(t, lab.Until(t.Context(), func() (err error) {
		if link, err = f.Link(t.Context(), w); err == nil && link.State != state {
			err = fmt.Errorf("want the link %s, have %+v", state, link)
		}
		return err
	}))
	return link
}

// entries returns the rules, groups and meters of every switch, without their counters.
func (f *fabric) entries(t *testing.T) (all []string) {
	t.Helper()
	for _, s := range f.Switches {
		for _, command := range [][]string{{"dump-flows", "--no-stats"}, {"dump-groups"}, {"dump-meters"}} {
			out, err := s.Ofctl(t.Context(), command[0], command[1:]...)
			check(t, err)
			for entry := range strings.Lines(out) {
				if entry = strings.TrimSpace(entry); entry != "" && !strings.HasPrefix(entry, "OFPST") {
					all = append(all, s.Name+": "+entry)
				}
			}
		}
	}
	slices.Sort(all)
	return all
}

// pulse starts numbered datagrams each way between two guests.
func pulse(t *testing.T, a, b *lab.Guest) (both pulses) {
	t.Helper()
	return paced(t, a, b, lab.Pace{Interval: time.Millisecond, Window: 32})
}

func paced(t *testing.T, a, b *lab.Guest, pace lab.Pace) (both pulses) {
	t.Helper()
	check(t, errors.Join(a.AddNeighbour(lab.NIC, b.IPv4, b.MAC), b.AddNeighbour(lab.NIC, a.IPv4, a.MAC)))
	for _, way := range [][2]*lab.Guest{{a, b}, {b, a}} {
		p, err := lab.StartPulse(way[0].Namespace, way[1].Namespace, way[1].IPv4, pace)
		check(t, err)
		t.Cleanup(p.Close)
		both = append(both, p)
	}
	both.advance(t)
	return both
}

type pulses []*lab.Pulse

// advance waits until datagrams that are yet to be sent have arrived.
func (all pulses) advance(t *testing.T) {
	t.Helper()
	for _, p := range all {
		check(t, p.Advance(t.Context(), 4*repeats))
	}
}

// finish fails the test unless every datagram has arrived once. It returns how many went the first way.
func (all pulses) finish(t *testing.T) int {
	t.Helper()
	all.advance(t)
	for _, p := range all {
		_, err := p.Finish(t.Context())
		check(t, err)
	}
	return all[0].Tally().Sent
}
