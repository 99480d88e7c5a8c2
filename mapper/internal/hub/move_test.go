package hub

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/weftnet/weft/container"
	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/schema"
)

// pinned returns network 1, with an endpoint on host 1 and its switch at the end of a path
// from there. Hosts 1 to 4 hold it, and those that the path does not visit are leaving.
func pinned(label schema.Label, stops ...int64) *schema.Network {
	n := spec(1, 1)
	path := &schema.Path{Stops: []schema.Stop{{ID: 1, Name: "h1"}}}
	for _, id := range stops {
		path.Stops, path.Hops = append(path.Stops, schema.Stop{ID: id, Name: fmt.Sprint("h", id)}), append(path.Hops, schema.Hop{Tunnel: true, Label: label})
	}
	n.Endpoints[0].Path, n.Switches[0].Node, n.FreedLabels = path, &path.Stops[len(stops)], 1
	for id := range int64(3) {
		n.Holders = append(n.Holders, schema.Holder{Host: testHost(id + 2), Leaving: !slices.Contains(stops, id+2)})
	}
	return n
}

// placement reads what waits for a host, and says where that puts the switch and the path.
func (p *peer) placement() string {
	read := len(p.unanswered)
	p.read()
	var all []string
	for _, msg := range p.unanswered[read:] {
		u := msg.GetUpdate()
		if u.GetKind() == hostproto.Update_KIND_DELETE {
			all = append(all, "delete")
		}
		for _, s := range u.GetSwitches() {
			all = append(all, fmt.Sprint("nodes", s.Nodes))
		}
		for _, port := range u.GetPorts() {
			var labels []uint32
			for _, path := range port.Paths {
				labels = append(labels, path.Hops[0].Label)
			}
			all = append(all, fmt.Sprint("labels", labels))
		}
	}
	return strings.Join(all, " ")
}

func (p *peer) expectPlacement(want string) {
	p.r.Helper()
	p.r.equal(p.placement(), want)
	p.answer()
}

func fabric(t *testing.T, test func(r *rig, h1, h2, h3, h4 *peer)) {
	bubble(t, func(r *rig) {
		r.connect(3)
		r.connect(4)
		r.ready(pinned(10, 2))
		test(r, r.hosts[1], r.hosts[2], r.hosts[3], r.hosts[4])
	})
}

func (r *rig) acked(host int64) schema.Revision {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.acks[holding{1, host}].Revision
}

// finish lets a move's last steps pass.
func (r *rig) finish() {
	for range 4 {
		pass(lingerTime)
		for _, p := range r.hosts {
			p.read()
			p.answer()
		}
	}
}

func TestAMoveBuildsThenTurnsThenClears(t *testing.T) {
	fabric(t, func(r *rig, h1, h2, h3, _ *peer) {
		events := len(r.apps[1].events)
		r.load(pinned(20, 3))
		h1.expectPlacement("nodes[2 3] labels[10 20]")
		h2.expectPlacement("nodes[2 3] labels[10 20]")
		r.equal(h3.placement(), "nodes[2 3] labels[10 20]")
		h1.expectPlacement("")
		r.equal(r.state(1), `pending: host "h3" has not acknowledged yet`)
		r.do(1, func(net container.Network) error { return net.PacketOut(packetOut(1, 0, 1)) })
		h2.expect("out1")

		h3.answer()
		for _, p := range []*peer{h1, h2, h3} {
			p.expectPlacement("nodes[3 2] labels[20 10]")
		}
		r.do(1, func(net container.Network) error { return net.PacketOut(packetOut(1, 0, 1)) })
		h3.expect("out1")
		r.equal(r.state(1), "pending: it has moved, and its old paths are being cleared")

		pass(lingerTime)
		h2.packets = 7
		r.equal([]schema.Revision{r.acked(1), r.acked(2)}, []int{1, 1}) // so label 10 is not free yet
		for _, p := range []*peer{h1, h2, h3} {
			p.expect("query")
		}
		h1.expectPlacement("nodes[3] labels[20]")
		h2.expectPlacement("delete")
		h3.expectPlacement("nodes[3] labels[20]")
		r.equal(r.state(1), "done")
		r.equal([]schema.Revision{r.acked(1), r.acked(2)}, []int{2, 2})
		r.equal(r.apps[1].events[events:], []container.Event{})

		var stats container.Stats
		done := r.do(1, func(net container.Network) (err error) { stats, err = net.Stats(1); return err })
		h3.packets = 2
		h1.expect("query")
		h3.expect("query")
		r.equal(<-done, nil)
		r.equal(stats.Rules[flow.RuleID{Priority: 1}].Packets, 9)
	})
}

func TestARepairWaitsNeitherForTheFailedNodeNorForTheApp(t *testing.T) {
	fabric(t, func(r *rig, h1, _, h3, _ *peer) {
		r.do(1, func(container.Network) error { <-r.Context().Done(); return nil })
		r.load(pinned(20, 3))
		h1.expectPlacement("nodes[2 3] labels[10 20]")
		h3.expectPlacement("nodes[2 3] labels[10 20]")
		h1.expectPlacement("nodes[3 2] labels[20 10]")
	})
}

func TestARefusedMoveLeavesTheOldPathInUse(t *testing.T) {
	fabric(t, func(r *rig, h1, h2, h3, h4 *peer) {
		r.load(pinned(20, 3))
		h1.expectPlacement("nodes[2 3] labels[10 20]")
		h2.expectPlacement("nodes[2 3] labels[10 20]")
		h3.read()
		h3.Acknowledge(&hostproto.Ack{Network: 1, Version: h3.unanswered[0].GetUpdate().Version, Error: "no room"})
		h3.unanswered = nil
		pass(10 * stepTime)
		h1.expectPlacement("")
		r.equal(r.state(1), `failed: host "h3" rejected the update: no room`)

		r.load(pinned(30, 4)) // the path that nothing entered goes at once
		h1.expectPlacement("nodes[2 4] labels[10 30]")
		h4.expectPlacement("nodes[2 4] labels[10 30]")
		h1.expectPlacement("nodes[4 2] labels[30 10]")
		r.finish()
		r.equal(r.state(1), "done")
	})
}

func TestAMoveDuringAMoveKeepsBothEarlierPaths(t *testing.T) {
	fabric(t, func(r *rig, h1, _, h3, h4 *peer) {
		r.load(pinned(20, 3))
		h1.expectPlacement("nodes[2 3] labels[10 20]")
		h3.expectPlacement("nodes[2 3] labels[10 20]")
		h1.expectPlacement("nodes[3 2] labels[20 10]")
		r.load(pinned(30, 4))
		h1.expectPlacement("nodes[3 2 4] labels[20 10 30]")
		h4.expectPlacement("nodes[3 2 4] labels[20 10 30]")
		h1.expectPlacement("nodes[4 3 2] labels[30 20 10]")
		r.equal(r.acked(1), 1)
		r.finish()
		r.equal(r.state(1), "done")
		r.equal([]schema.Revision{r.acked(1), r.acked(2), r.acked(3)}, []int{3, 3, 3})
	})
}

func TestAMoveWaitsAWhileForANodeThatIsAway(t *testing.T) {
	fabric(t, func(r *rig, h1, _, h3, _ *peer) {
		h3.Close()
		r.load(pinned(20, 3))
		for waited := askAgainAfter; waited < stepTime; waited += askAgainAfter {
			if got := h1.placement(); strings.Contains(got, "[20 10]") {
				t.Fatalf("it turned after %v", waited)
			}
			h1.answer()
			pass(askAgainAfter)
		}
		var got string
		for range 3 {
			got += h1.placement()
			h1.answer()
			pass(askAgainAfter)
		}
		r.equal(got, "nodes[3 2] labels[20 10]")
	})
}

func TestABrokenPathIsAPortThatIsDown(t *testing.T) {
	fabric(t, func(r *rig, h1, _, _, _ *peer) {
		up := func() bool {
			events := r.apps[1].events
			return events[len(events)-2].(container.PortChanged).Port.Up
		}
		n := pinned(10, 2)
		n.Endpoints[0].Path.Broken = "no way"
		r.load(n)
		r.equal(up(), false)
		r.equal(r.DescribeNetwork(n).Problem, `endpoint "e1": no way`)
		h1.expectPlacement("")
		r.load(pinned(10, 2))
		r.equal(up(), true)
	})
}

func TestAnAppIsToldWhatAnOpenFlowSwitchCannotExpress(t *testing.T) {
	fabric(t, func(r *rig, _, _, _, _ *peer) {
		add := func(net container.Network) error {
			return net.Apply(container.AddRule(1, flow.Rule{Table: flow.MaxTable}))
		}
		r.equal(<-r.do(1, add), nil)
		n := pinned(10, 2)
		n.Switches[0].Node.Kind = schema.SwitchNode
		r.load(n)
		if err := <-r.do(1, add); !errors.Is(err, container.ErrUnsupported) {
			t.Fatalf("got %v", err)
		}
	})
}

func TestBandwidthThatIsNotEnforcedDegradesTheNetwork(t *testing.T) {
	fabric(t, func(r *rig, _, h2, _, _ *peer) {
		n := pinned(10, 2)
		n.Holders = n.Holders[:2]
		r.ready(n)
		h2.SetStatus(&hostproto.Status{NetworkProblems: map[int64]string{1: "no qdisc"}})
		d := r.DescribeNetwork(n)
		r.equal([]any{d.State, d.Problem}, `[degraded host "h2": no qdisc]`)
	})
}

func TestEachOpenFlowSwitchBequeathsOnlyWhatItRuns(t *testing.T) {
	source := &schema.Network{Switches: []schema.Switch{{ID: 1, Node: &schema.Stop{ID: 11}}, {ID: 2, Node: &schema.Stop{ID: 12}}, {ID: 3}}}
	missing := map[int64]bool{1: true, 2: true, 3: true}
	var found *hostproto.Update
	for _, node := range []schema.Host{{ID: 13, DPID: 3}, {ID: 12, DPID: 2}, {ID: 20}} {
		u := &hostproto.Update{}
		for sw := range int64(3) {
			u.Rules = append(u.Rules, &hostproto.Rule{Switch: sw + 1, Cookie: uint64(node.ID)})
		}
		found = adopt(found, u, node, source, missing)
	}
	var got string
	for _, rule := range found.Rules {
		got += fmt.Sprintf("%d from %d; ", rule.Switch, rule.Cookie)
	}
	if got != "2 from 12; 1 from 20; 3 from 20; " || len(missing) > 0 {
		t.Fatalf("got %s and misses %v", got, missing)
	}
}

func TestAnAnchorsMoveWaitsForTheHostsOfTheDistributedSwitch(t *testing.T) {
	anchoredAt := func(host int64) *schema.Network {
		n := spec(1, 1)
		n.Switches = append(n.Switches, schema.Switch{ID: 2, Node: &schema.Stop{ID: 9}})
		n.Links = []schema.Link{{
			Ends: [2]schema.LinkEnd{{SwitchID: 1, Port: 5}, {SwitchID: 2, Port: 5}}, Label: 7,
			Path: &schema.Path{Stops: []schema.Stop{{ID: host}, {ID: 9}}, Hops: []schema.Hop{{LinkID: host}}},
		}}
		return n
	}
	if got := fmt.Sprint(differences(anchoredAt(2), anchoredAt(3))); got != "map[1:true 3:true 9:true] map[2:true 9:true]" {
		t.Fatal(got)
	}
}
