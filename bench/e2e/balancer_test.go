package e2e

import (
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/weftnet/weft/bench/internal/lab"
	"github.com/weftnet/weft/mapper/api"
)

// A farm is a client, and a backend on each host that serves port 8080.
type farm struct {
	*cluster
	client   *lab.Guest
	backends []*lab.Guest
	virtual  []netip.Addr
}

func TestLoadBalancer(t *testing.T) {
	onEveryMix(t, func(t *testing.T, c *cluster) {
		f := &farm{cluster: c, client: guest(t, c.h1, "client", 10), virtual: spare(100)}
		for i, h := range c.Hosts {
			g := guest(t, h, fmt.Sprint("web", i+1), byte(11+i))
			serve(t, g, 8080, g.IPs()...)
			f.backends = append(f.backends, g)
		}
		// The client and one backend have firewalls, which see the connection from different sides of its translation.
		f.client.Keys, f.backends[1].Keys = "firewall: {in: []}", "firewall: {in: [{allow: any, from: "+inSpec(slices.Concat(f.client.IPs(), f.virtual)...)+"}]}"
		c.verifyChecksums(t, f.backends[2])
		t.Run("each backend sees the client, in the kernel", f.testEachBackend)
		t.Run("spread and weights", f.testSpread)
		t.Run("draining and removal", f.testDraining)
		t.Run("a backend reaches itself", f.testHairpin)
		t.Run("direct return", f.testDirect)
		t.Run("behind NAT", f.testNAT)
		t.Run("health checks", f.testHealth)
		t.Run("every host picks alike", f.testConsistency)
	})
}

// balance applies one balancer for TCP and one for UDP, on port 80.
func (f *farm) balance(t *testing.T, keys string) {
	t.Helper()
	f.applyBalancers(t, balancers("web", f.virtual, keys))
}

func balancers(name string, addrs []netip.Addr, keys string) (text string) {
	for _, protocol := range transports {
		text += fmt.Sprintf("  - {name: %s-%s, protocol: %[2]s, addresses: %s, port: 80, %s}\n", name, protocol, inSpec(addrs...), keys)
	}
	return text
}

func (f *farm) applyBalancers(t *testing.T, items string) {
	t.Helper()
	f.guard(t, "load_balancers:\n"+items, append([]*lab.Guest{f.client}, f.backends...)...)
}

// open makes n connections to each virtual address, and returns the backend of each.
func (f *farm) open(t *testing.T, n int, networks ...string) map[net.Conn]string {
	t.Helper()
	picks := map[net.Conn]string{}
	for _, network := range networks {
		for _, addr := range f.virtual {
			for range n {
				conn := dial(t, f.client, network, addr, 80)
				picks[conn] = ask(t, conn).server
			}
		}
	}
	return picks
}

func shares(picks map[net.Conn]string) map[string]int {
	counts := map[string]int{}
	for _, backend := range picks {
		counts[backend]++
	}
	return counts
}

// expectKept sees that connections have the backends that they had, unless that is the one that has gone.
func expectKept(t *testing.T, picks map[net.Conn]string, gone string) {
	t.Helper()
	for conn, was := range picks {
		if was == gone && conn.LocalAddr().Network() == "tcp" {
			continue
		}
		if now := ask(t, conn).server; now == gone || now != was && was != gone {
			t.Fatalf("%s from %s had %s, and has %s", conn.LocalAddr().Network(), conn.LocalAddr(), was, now)
		}
	}
}

func (f *farm) awaitState(t *testing.T, balancer, backend, state string) {
	t.Helper()
	awaitRow(t, f.cluster, "balancers", fmt.Sprint(backend, " of ", balancer, " as ", state), func(b api.Backend) bool {
		return b.Balancer == balancer && b.Backend == backend && b.State == state
	})
}

func (f *farm) testEachBackend(t *testing.T) {
	var items string
	for i, g := range f.backends {
		items += balancers(g.Name, spare(101+i), "backend_port: 8080, backends: "+g.Name)
	}
	f.applyBalancers(t, items+balancers("closed", f.virtual, "backend_port: 8081, backends: web3"))
	var conns []net.Conn
	for i, g := range f.backends {
		conns = append(conns, visits(t, f.client, spare(101+i), 80, g, f.client.IPs())...)
	}
	f.expectOffloaded(t, conns, f.client, f.backends[1], f.backends[2])
	f.expectOpenedInKernel(t, f.client, spare(102), 80)
	expectClosed(t, f.client, f.virtual, 80)
	f.explains(t, f.client, "--to web1 tcp ipv4_dst=10.9.0.102 dst_port=80",
		"layer balancer of client", "web2-tcp", "ipv4_dst=10.9.0.12", "firewall of web2", "verdict: delivered to endpoint web2")
}

// The bounds are more than five standard deviations away.
func (f *farm) testSpread(t *testing.T) {
	f.balance(t, "backend_port: 8080, backends: [web1, web2, web3]")
	for _, network := range transports {
		if got := shares(f.open(t, 75, network)); min(got["web1"], got["web2"], got["web3"]) < 20 {
			t.Errorf("%s is spread as %v", network, got)
		}
	}
	f.balance(t, "backend_port: 8080, backends: [web1, {endpoint: web2, weight: 4}]")
	if got := shares(f.open(t, 100, "tcp")); got["web1"] < 10 || got["web1"] > 72 || got["web3"] > 0 {
		t.Errorf("with weights 1 and 4, TCP is spread as %v", got)
	}
}

func (f *farm) testDraining(t *testing.T) {
	f.balance(t, "backend_port: 8080, backends: [web2]")
	older := f.open(t, 3, transports...)
	f.balance(t, "backend_port: 8080, backends: [web1, web2, web3]")
	maps.Copy(older, f.open(t, 10, transports...))
	expectKept(t, older, "")

	f.balance(t, "backend_port: 8080, backends: [web1, {endpoint: web2, drain: true}, web3]")
	f.awaitState(t, "web-tcp", "web2", api.BackendDraining)
	expectKept(t, older, "")
	if got := shares(f.open(t, 10, transports...)); got["web2"] > 0 {
		t.Errorf("new connections are spread as %v", got)
	}

	f.balance(t, "backend_port: 8080, backends: [web1, web3]")
	expectKept(t, older, "web2")
}

func (f *farm) testHairpin(t *testing.T) {
	for _, g := range f.backends[1:] {
		f.balance(t, "backend_port: 8080, backends: "+g.Name)
		f.expectOffloaded(t, visits(t, g, f.virtual, 80, g, f.virtual), g)
	}
	f.explains(t, f.backends[2], "--to web1 tcp ipv4_dst=10.9.0.100 dst_port=80", "layer balancer of web3", "hairpin", "verdict: delivered to endpoint web3")
}

func (f *farm) testDirect(t *testing.T) {
	virtual := spare(110)
	for _, g := range f.backends {
		check(t, g.Sysctl("ipv4/conf/all/arp_ignore=1", "ipv4/conf/all/arp_announce=2"))
		for _, addr := range virtual {
			check(t, g.AddAddress("lo", netip.PrefixFrom(addr, addr.BitLen())))
		}
		serve(t, g, 80, virtual...) // and on no address of its own
	}
	var conns []net.Conn
	for _, g := range f.backends[:2] {
		f.applyBalancers(t, balancers("direct", virtual, "direct: true, backends: "+g.Name))
		conns = visits(t, f.client, virtual, 80, g, f.client.IPs())
	}
	f.expectOffloaded(t, conns, f.client, f.backends[1])
	f.explains(t, f.client, "--to web1 udp ipv4_dst=10.9.0.110 dst_port=80", "layer balancer of client", "direct-udp", "verdict: delivered to endpoint web2")

	// The guests have the virtual address themselves, so probes need another.
	const checked = "direct: true, backends: [web1, web2], health: {port: 8091, from: 10.9.0.250, interval: 100ms, fall: 15}"
	serve(t, f.backends[1], 8091, virtual[0])
	f.applyBalancers(t, balancers("direct", virtual, checked))
	for _, name := range []string{"direct-tcp", "direct-udp"} {
		f.awaitState(t, name, "web1", api.BackendUnhealthy)
		f.awaitState(t, name, "web2", api.BackendHealthy)
	}
}

func (f *farm) testNAT(t *testing.T) {
	web1, web3, shared := f.backends[0], f.backends[2], spare(200)
	defer func(keys string) { f.client.Keys, web1.Keys, web3.Keys = keys, "", "" }(f.client.Keys)
	f.client.Keys += ", source_nat: out"
	web1.Keys, web3.Keys = "source_nat: out", "nat: "+inSpec(spare(213)...)
	for _, g := range []*lab.Guest{web1, web3} {
		f.applyBalancers(t, balancers("web", f.virtual, "backend_port: 8080, backends: "+g.Name)+
			"source_nats: [{name: out, addresses: "+inSpec(shared...)+"}]\n")
		visits(t, f.client, f.virtual, 80, g, shared)
		visits(t, g, f.virtual, 80, g, f.virtual)
	}
}

func (f *farm) testHealth(t *testing.T) {
	// A check has its balancer's first family. Its probes pass no firewall, and a busy machine may miss many.
	const keys = "backend_port: 8090, backends: [web1, web2], health: {interval: 100ms, rise: 2, fall: 15}"
	web1, web2 := f.backends[0], f.backends[1]
	defer func(keys string) { web2.Keys = keys }(web2.Keys)
	web2.Keys = "firewall: {in: [{allow: any, from: " + inSpec(f.client.IPs()...) + "}], out: []}"
	stop1, stop2 := serve(t, web1, 8090, web1.IPs()...), serve(t, web2, 8090, web2.IPs()...)
	f.applyBalancers(t, balancers("four", f.virtual[:1], keys)+balancers("six", f.virtual[1:], keys))
	becomes := func(g *lab.Guest, state string) {
		t.Helper()
		for _, name := range []string{"four-tcp", "four-udp", "six-tcp", "six-udp"} {
			f.awaitState(t, name, g.Name, state)
		}
	}
	// The client's host learns of a state a little after the database.
	answered := func(from *lab.Guest, want ...string) {
		t.Helper()
		for _, addr := range f.virtual {
			for _, network := range transports {
				check(t, lab.Until(t.Context(), func() error {
					got := map[string]bool{}
					for range 20 {
						v, err := tryVisit(t.Context(), from, network, addr, 80)
						if got[v.server] = true; err != nil {
							return err
						}
					}
					if !slices.Equal(slices.Sorted(maps.Keys(got)), want) {
						return fmt.Errorf("%s to %s is answered by %v, want %v", network, addr, got, want)
					}
					return nil
				}))
			}
		}
	}
	answered(f.client, "web1", "web2")
	stop2()
	becomes(web2, api.BackendUnhealthy)
	answered(f.client, "web1")
	answered(web1, "web1") // though its probes come from the address that it calls

	stop1()
	becomes(web1, api.BackendUnhealthy)
	f.awaitOutput(t, "(?s)layer balancer of client.*verdict: dropped on h1.*no-choice",
		"trace", "acme/net", "--from", "client", "--to", "web1", "tcp", "ipv4_dst=10.9.0.100", "dst_port=80")
	serve(t, web2, 8090, web2.IPs()...)
	becomes(web2, api.BackendHealthy)
	answered(f.client, "web2")
}

// A host that the client has moved to knows none of its connections, so only the hash can keep them.
func (f *farm) testConsistency(t *testing.T) {
	f.balance(t, "backend_port: 8080, backends: [web1, web2, web3]")
	picks := f.open(t, 40, "udp")
	if len(shares(picks)) != 3 {
		t.Fatalf("the flows are spread as %v", shares(picks))
	}
	check(t, f.client.MoveTo(f.h2))
	f.balance(t, "backend_port: 8080, backends: [web3, web2, web1]")
	expectKept(t, picks, "")
	check(t, f.client.MoveTo(f.h3))
	f.balance(t, "backend_port: 8080, backends: [web1, web3]")
	expectKept(t, picks, "web2")
}
