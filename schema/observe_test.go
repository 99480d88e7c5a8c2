package schema

import (
	"errors"
	"testing"
)

func TestASwitchHoldsNetworksFromItsFirstConnection(t *testing.T) {
	f := newFixture(t)
	f.administer(ring(3))
	n, n1 := f.pin(pair("n", "n1", "n2", 0)), f.nodeID("n1")
	f.equal("holders", holderNames(n), "[]")
	f.writesNothing("missing an unseen switch", func() { f.check(f.Observe(f.ctx, Observation{Nodes: []NodeSeen{{ID: n1}, {ID: 99}}})) })
	f.check(f.ConnectSwitch(f.ctx, n1, false))
	f.equal("holders", holderNames(f.network(n.ID)), "[n1]")

	f.check(f.Observe(f.ctx, Observation{Nodes: []NodeSeen{{ID: n1, Problem: "it flaps"}}}))
	f.writesNothing("a reconnection", func() { f.check(f.ConnectSwitch(f.ctx, n1, false)) })
	node := f.physical().Nodes[0]
	f.equal("while down", []any{node.State, node.Problem, f.way(n), holderNames(f.network(n.ID))}, "[down it flaps broken n1, n2 [n1]]")
	f.equal("an unknown switch", errors.Is(f.ConnectSwitch(f.ctx, 99, false), ErrNotFound), true)
}

func TestLLDPFindsPortsAndLinks(t *testing.T) {
	f := newFixture(t)
	d := ring(3)
	d.Fabric.Links = []PhysLinkSpec{cable("n1", "n2", Gbit), cable("n1:5", "n2", 10*Gbit)}
	f.build(d)
	n := f.pin(pair("n", "n1", "n2", 5*Gbit))
	f.findCable("n2:6", "n1:5")
	f.findCable("n1:1", "n2:1")
	f.findCable("n2:2", "n3:1")
	f.findCable("n1:3", "n2:3")
	const found = "n1:1-n2:1 n1:5-n2:6 n2:2-n3:1? n1:3-n2:3?"
	f.equal("cables", f.cables(), found)
	hop := n.Links[0].Path.Hops[0]
	hop.Ports[1] = "6"
	f.equal("hop", f.network(n.ID).Links[0].Path.Hops[0], hop)

	edge := pair("edge", "n3", "n2", 0)
	edge.Endpoints = []EndpointSpec{{Name: "x", Switch: "a", Host: "n3", Interface: "9"}}
	f.pin(edge)
	f.delete("edge")
	f.startHost("h1")
	f.sync()
	f.writesNothing("no news", func() {
		f.findCable("n3:1", "n2:2")
		f.findCable("n1:5", "n3:4")    // declared otherwise
		f.findCable("n3:9", "n1:9")    // an edge port
		f.findCable("n3:7", "n3:8")    // a loop
		f.findCable("n3:\xff", "n1:8") // no name
		f.findCable("h1:eth0", "n1:8") // a host's link must be declared
		f.setPort("n3:1", "")
		f.setPort("n3:44", "no carrier")
		f.equal("applied again", f.administer(d), "fabric unchanged\n")
	})

	d.Fabric.Links = append(d.Fabric.Links, cable("n3", "n2", Mbit))
	f.administer(d)
	f.equal("a found link that is declared", f.cables(), "n1:1-n2:1 n1:5-n2:6 n2:2-n3:1 n1:3-n2:3?")
	d.Fabric.Links = append(d.Fabric.Links, cable("n1:1", "n3:5", 0), cable("n1:3", "n3:6", 0))
	f.administer(d)
	f.equal("found ports that are declared otherwise", f.cables(), "n1-n2 n1:5-n2:6 n2:2-n3:1 n1:1-n3:5 n1:3-n3:6")
}

func TestLLDPFollowsAMovedCable(t *testing.T) {
	f := newFixture(t)
	d := ring(3)
	d.Fabric.Links = []PhysLinkSpec{cable("n1", "n2", 0)}
	f.build(d)
	f.findCable("n1:1", "n2:1")
	n := f.pin(pair("n", "n1", "n2", 0))
	f.findCable("n1:1", "n2:2")
	f.equal("to another port", []any{f.cables(), f.network(n.ID).Links[0].Path.Hops[0].Ports}, "[n1:1-n2:2 [1 2]]")
	f.findCable("n1:1", "n3:1")
	f.equal("to another node", []any{f.cables(), f.way(n)}, "[n1-n2 n1:1-n3:1? broken n1, n2]")
	f.equal("ports of the broken hop", f.network(n.ID).Links[0].Path.Hops[0].Ports, [2]string{})
	f.findCable("n3:2", "n2:2")
	f.equal("round about", f.way(n), "n1, n3, n2")
	f.findCable("n1:1", "n2:1")
	f.equal("back", []any{f.cables(), f.way(n)}, "[n1:1-n2:1 n3:2-n2:2? n1, n2]")
	f.equal("ports", f.column(`SELECT COUNT(*) FROM phys_ports`), 4)
}

// A node may still hold the old link's labels on the port that the new link has.
func TestANewLinkShunsTheLabelsOfOneThatHasGone(t *testing.T) {
	f := newFixture(t)
	f.build(ring(3))
	n := f.pin(pair("n", "n1", "n2", 0))
	_, err := f.publish(f.ctx, func(w *publication) {
		w.announce()
		rows := w.bulk(`INSERT INTO labels (scope, label, network_id, freed_revision)`)
		for label := Label(3); label <= MaxLinkLabel; label++ {
			rows.add(LinkScope(99), int64(label), 999, 1)
		}
		rows.flush()
	})
	f.check(err)
	f.setPort("n1:2", "no carrier")
	hops := f.network(n.ID).Links[0].Path.Hops
	f.equal("labels", []Label{hops[0].Label, hops[1].Label}, "[1 2]")
}
