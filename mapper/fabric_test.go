package mapper_test

import (
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper"
	"github.com/weftnet/weft/mapper/api"
)

// triangle has a short way from h1 to h2, over a cable, and a long one through h3.
const triangle = `fabric:
  nodes: [{name: h1, kind: host, underlay: false}, {name: h2, kind: host, underlay: false}, {name: h3, kind: host, underlay: false}]
  links: [{ends: ["h1:eth1", h2]}, {ends: [h1, h3]}, {ends: [h3, h2]}]
`

func across(name string) string {
	return fmt.Sprintf("---\n{tenant: t, network: %s, switches: [{name: s1, node: h1}, {name: s2, node: h2}], links: [{ends: [s1, s2]}]}\n", name)
}

func (h *simHost) reportTrunks(problem string, names ...string) {
	trunks := &hostproto.Trunks{}
	for _, name := range names {
		trunks.Trunks = append(trunks.Trunks, &hostproto.Trunks_Trunk{Name: name, Problem: problem})
	}
	h.send(&hostproto.HostMessage{Body: &hostproto.HostMessage_Trunks{Trunks: trunks}})
}

// A cable passes probes unless it is cut, and counts those from each end.
type cable struct {
	cut    atomic.Bool
	passed [2]atomic.Int64
}

// newTriangle has h2 at another controller than the rest, and its eth2 cabled to h1's
// eth1. Each controller owns one of the networks a and b.
func newTriangle(t *testing.T) (c *cluster, hosts []*simHost, wire *cable) {
	c, wire = newCluster(t), &cable{}
	hosts = []*simHost{c.newHost(1), c.addController().newHost(2), c.newHost(3)}
	for i, h := range hosts {
		h.loose = true
		h.onTrunks = func(m *hostproto.ControllerMessage) {
			if cabling := m.GetCabling(); cabling != nil {
				h.reportTrunks("", cabling.Trunks...)
			} else if !wire.cut.Load() {
				probe := &hostproto.Probe{Port: fmt.Sprint("eth", 2-i), Frame: m.GetProbe().Frame}
				hosts[1-i].send(&hostproto.HostMessage{Body: &hostproto.HostMessage_Probe{Probe: probe}})
				wire.passed[i].Add(1)
			}
		}
		check(t, h.enrol(c.token(mapper.HostTokenFile)))
		check(t, h.connect())
	}
	c.apply(triangle)
	c.awaitCable("up ")
	c.enforce(c.apply(across("a") + across("b")))
	c.awaitWay("h1 h2")
	return c, hosts, wire
}

// awaitCable waits until the link that LLDP completes has a state and a problem that begin so.
func (c *cluster) awaitCable(want string) {
	c.t.Helper()
	eventually(c.t, "the cable is "+want, func() bool {
		links, err := c.admin.Links(c.t.Context())
		check(c.t, err)
		return links[0].Ends[1].String() == "h2:eth2" && strings.HasPrefix(fmt.Sprint(links[0].State, " ", links[0].Problem), want)
	})
}

func (c *cluster) awaitWay(want string) {
	c.t.Helper()
	eventually(c.t, "the paths are over "+want, func() bool {
		paths, err := c.admin.Paths(c.t.Context())
		check(c.t, err)
		return len(paths) == 2 && !slices.ContainsFunc(paths, func(p api.Path) bool { return strings.Join(p.Stops, " ") != want || p.Broken != "" })
	})
}

func TestAFailedTrunkMovesItsPaths(t *testing.T) {
	c, hosts, _ := newTriangle(t)
	hosts[1].reportTrunks("no carrier", "eth2")
	c.awaitCable("down h2:eth2: no carrier")
	c.awaitWay("h1 h3 h2")
	hosts[1].reportTrunks("", "eth2")
	c.awaitCable("up ")
}

func TestSilenceAndAbsenceAreSeenAcrossControllers(t *testing.T) {
	t.Parallel() // it mostly waits
	c, hosts, wire := newTriangle(t)
	// An end misses probes only once it has had some, and the one that found the link came before there was an end.
	for i := range wire.passed {
		enough := wire.passed[i].Load() + 3
		eventually(t, "probes pass", func() bool { return wire.passed[i].Load() >= enough })
	}
	wire.cut.Store(true)
	c.awaitCable("down h1:eth1: no probes arrive; h2:eth2: no probes arrive")
	c.awaitWay("h1 h3 h2")
	wire.cut.Store(false)
	c.awaitCable("up ")

	hosts[2].disconnect()
	c.awaitWay("h1 h2")
	nodes, err := c.admin.Nodes(t.Context())
	check(t, err)
	if h2, h3 := nodes[1], nodes[2]; h3.State != api.StateDown || h3.Problem != "it is not connected" || h3.Connected ||
		h2.State != api.StateUp || h2.Controller != hosts[1].c.address {
		t.Errorf("the nodes are %+v", nodes)
	}
	eventually(t, "the networks are ready without h3", func() bool {
		return !slices.ContainsFunc(c.networks(), func(n api.Network) bool { return n.State != api.StateReady })
	})
}

func TestADrainIsWaitedForEvenIfRepeated(t *testing.T) {
	c, hosts, _ := newTriangle(t)
	frozen, thaw := hosts[2].freeze()
	request := api.DrainRequest{Link: []api.End{{Node: "h2", Port: "eth2"}}, Drained: true}
	first, err := c.admin.Drain(t.Context(), request)
	check(t, err)
	<-frozen
	again, err := c.admin.Drain(t.Context(), request)
	check(t, err)
	if len(first.Moved) != 2 || len(again.Moved) != 0 {
		t.Fatalf("the drains gave %+v and %+v", first, again)
	}
	for _, drain := range []api.DrainResult{first, again} {
		if state, err := c.admin.Wait(t.Context(), drain.Result(), 50*time.Millisecond); err != nil || len(state.Pending) == 0 {
			t.Errorf("while the new way is not built, the wait gives %+v, %v", state, err)
		}
	}
	thaw()
	c.enforce(again.Result())
	for _, h := range hosts {
		h.with(func() {
			for _, n := range h.networks {
				for _, l := range n.links {
					if len(l.Paths) != 1 || len(l.Paths[0].Stops) != 3 {
						t.Errorf("after the wait, %s has the paths %v", h.name, l.Paths)
					}
				}
			}
		})
	}
}
