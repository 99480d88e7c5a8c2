package mapper_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/api"
)

// balanced has a on h1, and b, c and d on h2. Only the balancer "web" checks its backends.
func balanced(name, backends string) string {
	return fmt.Sprintf(`{tenant: t, network: %s, switches: [{name: s, subnets: [10.9.0.0/24]}],
  load_balancers: [{name: plain, address: 10.9.0.101, port: 80, backends: [b]}, {name: web, address: 10.9.0.100, port: 80, health: true, backends: [%s]}],
  endpoints: [{name: a, switch: s, host: h1}, {name: b, switch: s, host: h2}, {name: c, switch: s, host: h2}, {name: d, switch: s, host: h2}]}`, name, backends)
}

// awaitBackends waits until the states of a network's backends are these, and returns them.
func (c *cluster) awaitBackends(name, want string) (backends []api.Backend) {
	c.t.Helper()
	eventually(c.t, "the backends are "+want, func() bool {
		all, err := c.admin.Balancers(c.t.Context(), "t", name)
		check(c.t, err)
		var states []string
		for _, b := range all.Items {
			states = append(states, b.Backend+":"+b.State)
		}
		backends = all.Items
		return strings.Join(states, " ") == want
	})
	return backends
}

// passChecks reports each check of the host's that is taken for unhealthy, and returns how many there are.
func (h *simHost) passChecks() int {
	var events []*hostproto.Event
	h.with(func() {
		for id, n := range h.networks {
			for _, p := range n.ports {
				for _, c := range p.GetAttachment().GetChecks() {
					if !c.Healthy {
						passed := &hostproto.Event_Health_{Health: &hostproto.Event_Health{Check: c.Name, Healthy: true}}
						events = append(events, &hostproto.Event{Network: id, Port: p.Id, Body: passed})
					}
				}
			}
		}
	})
	for _, e := range events {
		h.send(&hostproto.HostMessage{Body: &hostproto.HostMessage_Event{Event: e}})
	}
	return len(events)
}

func TestBackendsFailWithTheirHost(t *testing.T) {
	t.Parallel() // it mostly waits
	first, second, name := twoOwners(t)
	second.join(1)
	h2 := first.join(2)
	eventually(t, "the owner knows both hosts", func() bool { return second.hosts()[0].Connected && second.hosts()[1].Connected })
	second.enforce(second.apply(balanced(name, "a, b")))
	first.awaitBackends(name, "b:healthy a:healthy b:healthy")

	const why = `host "h2" is down: it is not connected`
	h2.disconnect()
	if b := first.awaitBackends(name, "b:healthy a:healthy b:unhealthy")[2]; b.Problem != why {
		t.Errorf("the backend is %+v", b)
	}
	eventually(t, "the log says why", func() bool {
		lines, err := first.admin.Logs(t.Context(), "t", name, 0, 0)
		check(t, err)
		return slices.ContainsFunc(lines, func(l api.LogLine) bool { return l.Text == "balancer web: backend b is unhealthy: "+why })
	})

	first.apply(balanced(name, "a, b, c"))
	first.awaitBackends(name, "b:healthy a:healthy b:unhealthy c:unhealthy")

	// A controller that starts finds a backend that no owner has seen.
	second.stop()
	first.stop()
	first.exec("INSERT INTO backends (network_id, balancer_id, port_id) SELECT l.network_id, l.id, p.id FROM load_balancers l, ports p " +
		"JOIN nodes n ON n.id = p.node_id WHERE l.name = 'web' AND n.name = 'd'")
	first.start()
	first.awaitBackends(name, "b:healthy a:healthy b:unhealthy c:unhealthy d:unhealthy")

	check(t, h2.connect())
	eventually(t, "h2 has its three checks", func() bool { return h2.passChecks() > 0 })
	eventually(t, "h2's checks have passed", func() bool { return h2.passChecks() == 0 })
	if n := first.count("backends b JOIN ports p ON p.id = b.port_id JOIN phys_nodes h ON h.id = p.host_id WHERE h.name = 'h2' AND b.healthy = 1"); n != 4 {
		t.Errorf("%d of h2's 4 backends are healthy", n)
	}
}
