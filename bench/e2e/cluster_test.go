package e2e

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"testing"

	_ "github.com/mattn/go-sqlite3"

	"github.com/weftnet/weft/bench/internal/lab"
)

// A datapath is named as "weft get hosts" names it.
type datapath string

const (
	inKernel datapath = "ebpf"
	inGo     datapath = "go"
)

func (d datapath) flag() lab.Offload {
	if d == inKernel {
		return lab.OffloadAuto
	}
	return lab.OffloadOff
}

// A cluster is a lab of three hosts that runs Weft.
type cluster struct {
	*lab.Lab
	h1, h2, h3 *lab.Host
	paths      map[*lab.Host]datapath
	malformed  map[*lab.Host]int // frames that freshStatus has sent
}

// onBothPaths runs a test on a cluster that offloads and on one that does not.
func onBothPaths(t *testing.T, test func(*testing.T, *cluster)) {
	t.Parallel()
	runOn(t, "ebpf", test, inKernel, inKernel, inKernel)
	runOn(t, "go", test, inGo, inGo, inGo)
}

// onEveryMix adds a cluster in which only h2 does not offload.
func onEveryMix(t *testing.T, test func(*testing.T, *cluster)) {
	onBothPaths(t, test)
	runOn(t, "mixed", test, inKernel, inGo, inKernel)
}

func runOn(t *testing.T, name string, test func(*testing.T, *cluster), paths ...datapath) {
	t.Run(name, func(t *testing.T) {
		t.Parallel()
		c := start(t, paths...)
		test(t, c)
		for h := range c.paths {
			c.checkPath(t, h)
		}
	})
}

// start returns a cluster with an agent on as many hosts as there are paths.
func start(t *testing.T, paths ...datapath) *cluster {
	t.Helper()
	c := newCluster(t)
	check(t, c.StartController(t.Context()))
	c.startAgents(t, paths...)
	return c
}

// newCluster returns a cluster on which nothing runs yet.
func newCluster(t *testing.T) *cluster {
	t.Helper()
	c := clusterOf(t, 3)
	c.h1, c.h2, c.h3 = c.Hosts[0], c.Hosts[1], c.Hosts[2]
	return c
}

// clusterOf is newCluster for any number of hosts, which are only in Hosts.
func clusterOf(t *testing.T, hosts int) *cluster {
	t.Helper()
	requireRoot(t)
	l, err := lab.New(lab.Config{Binary: weftBinary, Hosts: hosts})
	check(t, err)
	c := &cluster{Lab: l, paths: map[*lab.Host]datapath{}, malformed: map[*lab.Host]int{}}
	t.Cleanup(func() {
		if t.Failed() {
			c.logState(t)
		}
		check(t, l.Close())
	})
	return c
}

func (c *cluster) startAgents(t *testing.T, paths ...datapath) {
	t.Helper()
	for i, path := range paths {
		c.paths[c.Hosts[i]] = path
		c.startAgent(t, c.Hosts[i])
	}
}

func requireRoot(t *testing.T) {
	t.Helper()
	if os.Geteuid() != 0 {
		lab.Require(t, "root", errors.New("run it with make test"))
	}
	lab.Require(t, "network namespaces", lab.Permitted())
}

func (c *cluster) startAgent(t *testing.T, h *lab.Host) {
	t.Helper()
	check(t, h.StartAgent(t.Context(), c.paths[h].flag()))
	c.checkPath(t, h)
}

func (c *cluster) checkPath(t *testing.T, h *lab.Host) {
	t.Helper()
	check(t, h.Agent.Running())
	now := status(t, h)
	if datapath(now.Datapath) != c.paths[h] {
		t.Fatalf("%s runs the %q datapath, want %q: %s", h.Name, now.Datapath, c.paths[h], now.DatapathReason)
	}
	if c.paths[h] == inGo && now.OffloadedPackets+now.OffloadedFlows != 0 {
		t.Errorf("%s offloads with offload off: %+v", h.Name, now)
	}
}

// awaitForwarded waits until a host's own path has forwarded n more packets than before.
func (c *cluster) awaitForwarded(t *testing.T, h *lab.Host, before lab.HostStatus, n int) {
	t.Helper()
	await(t, h, fmt.Sprintf("%d more packets on the %s path than in %+v", n, c.paths[h], before), func(now lab.HostStatus) bool {
		if c.paths[h] == inKernel {
			return now.OffloadedPackets >= before.OffloadedPackets+n
		}
		return now.Packets >= before.Packets+n
	})
}

// freshStatus returns the status of the guests' hosts as of this call or later.
// It has each guest send a frame that is counted, and waits for the count.
func (c *cluster) freshStatus(t *testing.T, guests ...*lab.Guest) map[*lab.Host]lab.HostStatus {
	t.Helper()
	for _, g := range guests {
		frame := udpFrame(v4(g), broadcast, nil)
		frame[ethernetSize] = 0
		check(t, g.Send(lab.NIC, frame))
		c.malformed[g.Host]++
	}
	fresh := map[*lab.Host]lab.HostStatus{}
	for _, g := range guests {
		fresh[g.Host] = await(t, g.Host, "the last malformed frame counted", func(now lab.HostStatus) bool {
			return now.Drops["malformed-ipv4"] == c.malformed[g.Host]
		})
	}
	return fresh
}

func (c *cluster) logState(t *testing.T) {
	c.logCounters(t)
	for _, p := range c.Processes() {
		t.Logf("%s printed:\n%s", p.Name, p.Output())
	}
}

func (c *cluster) logCounters(t *testing.T) {
	hosts, err := lab.Get[lab.HostStatus](context.Background(), c.Lab, "hosts")
	if err != nil {
		t.Log(err)
	}
	for _, h := range hosts {
		t.Logf("%+v", h)
	}
}

// apply makes the guests the whole of a tenant's one network.
func (c *cluster) apply(t *testing.T, tenant string, guests ...*lab.Guest) {
	t.Helper()
	check(t, c.Apply(t.Context(), lab.Spec(tenant, "net", guests...)))
}

func (c *cluster) weft(t *testing.T, args ...string) string {
	t.Helper()
	out, err := c.Weft(t.Context(), args...)
	check(t, err)
	return out
}

type endpoint struct {
	Tenant, Name, Host, MAC string
	IPs                     []string
	PortID                  int `json:"port_id"`
	Label                   uint32
}

func (c *cluster) endpoints(t *testing.T) []endpoint {
	t.Helper()
	endpoints, err := lab.Get[endpoint](t.Context(), c.Lab, "endpoints")
	check(t, err)
	return endpoints
}

func (c *cluster) endpoint(t *testing.T, tenant, name string) endpoint {
	t.Helper()
	all := c.endpoints(t)
	for _, e := range all {
		if e.Tenant == tenant && e.Name == name {
			return e
		}
	}
	t.Fatalf("%s has no endpoint %q among %+v", tenant, name, all)
	return endpoint{}
}

// database opens the controller's database as an administrator's tool would.
func (c *cluster) database(t *testing.T) *sql.DB {
	t.Helper()
	db, err := sql.Open("sqlite3", c.ControllerFile("weft.db")+"?_busy_timeout=30000")
	check(t, err)
	t.Cleanup(func() { db.Close() })
	return db
}

func guest(t *testing.T, h *lab.Host, name string, number byte) *lab.Guest {
	t.Helper()
	g, err := h.AddGuest(name, number)
	check(t, err)
	return g
}

func status(t *testing.T, h *lab.Host) lab.HostStatus {
	t.Helper()
	now, err := h.Status(t.Context())
	check(t, err)
	return now
}

func await(t *testing.T, h *lab.Host, want string, condition func(lab.HostStatus) bool) lab.HostStatus {
	t.Helper()
	now, err := h.AwaitStatus(t.Context(), want, condition)
	check(t, err)
	return now
}

// awaitDrops waits until a host has counted exactly so many drops under each reason.
func awaitDrops(t *testing.T, h *lab.Host, want map[string]int) {
	t.Helper()
	await(t, h, fmt.Sprint("the drops ", want), func(now lab.HostStatus) bool {
		for reason, n := range want {
			if now.Drops[reason] != n {
				return false
			}
		}
		return true
	})
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
