package schema

import (
	"errors"
	"slices"
	"testing"
	"time"
)

func TestTheFabricsDifference(t *testing.T) {
	f := newFixture(t)
	d := ring(3)
	d.Fabric.Nodes = append(d.Fabric.Nodes, PhysNodeSpec{Name: "h1", Kind: HostNode, Cores: 8})
	since := f.sync()
	f.equal("created", f.administer(d), `fabric changed
  + node "n1": kind switch, dpid 1
  + node "n2": kind switch, dpid 2
  + node "n3": kind switch, dpid 3
  + node "h1": kind host, cores 8
  + link [n1:2, n2:1]: bandwidth 1Gbit
  + link [n2:2, n3:1]: bandwidth 1Gbit
  + link [n3:2, n1:1]: bandwidth 1Gbit
`)
	own, _ := f.OwnChanges(since)
	f.equal("Changes.Fabric", []bool{f.since(since).Fabric, own.Fabric}, "[true true]")
	since = f.sync()
	f.deploy(doc("n"))
	f.equal("Changes.Fabric after a network", f.since(since).Fabric, false)

	nodes, links := d.Fabric.Nodes, d.Fabric.Links
	nodes[0].DPID, nodes[1].DPID = 2, 1
	links[0].Ends[0], links[0].Ends[1], links[0].Latency = links[0].Ends[1], links[0].Ends[0], time.Millisecond
	f.equal("changed, in two documents", f.administer(Document{Fabric: &FabricSpec{Nodes: nodes[:2]}}, Document{Fabric: &FabricSpec{Links: links[:1]}}), `fabric changed
  - node "h1"
  - node "n3"
  ~ node "n1": dpid 1 -> 2
  ~ node "n2": dpid 2 -> 1
  - link [n2:2, n3:1]
  - link [n3:2, n1:1]
  ~ link [n2:1, n1:2]: latency (none) -> 1ms
`)
	h, err := f.Switch(f.ctx, 1)
	f.check(err)
	f.equal("switch", h, Host{ID: 2, Name: "n2", DPID: 1})
	_, err = f.Switch(f.ctx, 3)
	f.equal("a switch that is gone", errors.Is(err, ErrNotFound), true)
	_, err = f.DeleteHost(f.ctx, "n1")
	f.equal("deleting a switch as a host", errors.Is(err, ErrNotFound), true)
	f.equal("rows", f.column(`SELECT name FROM phys_nodes UNION ALL SELECT name FROM phys_ports ORDER BY 1`), "1 2 n1 n2")
}

func TestAnEnrolledHostStaysAndCannotBecomeASwitch(t *testing.T) {
	f := newFixture(t)
	f.startHost("h1")
	f.administer(Document{Fabric: &FabricSpec{Nodes: []PhysNodeSpec{{Name: "h1", Kind: HostNode, Cores: 4}}}})
	f.refuses("a host has enrolled under that name", Document{Fabric: &FabricSpec{Nodes: []PhysNodeSpec{{Name: "h1", Kind: SwitchNode}}}})
	f.administer(Document{Fabric: &FabricSpec{}})
	h1 := f.physical().Nodes[0]
	f.equal("h1", []any{h1.Name, h1.Cores, h1.State}, "[h1 0 up]")
}

func TestASwitchMayBeDeclaredAfterItsEndpoints(t *testing.T) {
	f := newFixture(t)
	d := doc("n", on("a", "n1", "7"))
	f.deploy(d)
	f.refuses(`pin switch "s"`, ring(3))
	d.Switches[0].Pinned = true
	n := f.deploy(d)
	f.build(ring(3))
	n = f.network(n.ID)
	f.equal("stop, holders and edge ports", []any{n.Switches[0].Node.Kind, holderNames(n), f.physical().Nodes[0].EdgePorts}, "[switch [n1] [7]]")
}

func TestTheFabricCannotBeTakenFromUnderANetwork(t *testing.T) {
	f := newFixture(t)
	f.build(ring(4))
	d := pair("n", "n1", "n2", 600*Mbit)
	d.Endpoints = []EndpointSpec{{Name: "x", Switch: "a", Host: "n1", Interface: "7"}}
	n := f.pin(d)

	fabric := ring(4)
	fabric.Fabric.Links[0].Bandwidth = 2 * Gbit
	f.equal("networks with a new version", len(f.administer(fabric).Fabric.Moved), 1)
	f.equal("capacity", f.network(n.ID).Links[0].Path.Hops[0].Capacity, "[2Gbit 2Gbit]")
	fabric.Fabric.Links[0].Bandwidth = 500 * Mbit
	f.contains("difference", f.administer(fabric), `= network "t/n" moves`)
	f.equal("path", f.way(n), "n1, n4, n3, n2")

	changed := func(change func(*FabricSpec)) Document {
		spec := &FabricSpec{slices.Clone(fabric.Fabric.Nodes), slices.Clone(fabric.Fabric.Links)}
		change(spec)
		return Document{Fabric: spec}
	}
	f.refuses(`network "t/n" would no longer fit`, changed(func(s *FabricSpec) { s.Links[2].Bandwidth = Mbit }))
	f.refuses(`network "t/n" would no longer fit`, changed(func(s *FabricSpec) { s.Links = s.Links[:3] }))
	f.refuses(`network "t/n" would no longer fit`, changed(func(s *FabricSpec) { s.Nodes[0].Rules = 10 }))
	onPort7 := changed(func(s *FabricSpec) { s.Links = append(s.Links, cable("n1:7", "n3:7", 0)) })
	f.refuses(`port "7" is used by endpoint "x" of network "t/n"`, onPort7)
	withoutN1 := changed(func(s *FabricSpec) { s.Nodes, s.Links = s.Nodes[1:], s.Links[1:3] })
	f.refuses(`node "n1" is left out, but endpoint "x" of network "t/n" names it`, withoutN1)

	f.administer(onPort7, pair("n", "n1", "n2", 600*Mbit))
	f.equal("edge ports", f.physical().Nodes[0].EdgePorts, "[]")
	f.administer(withoutN1, pair("n", "n3", "n2", 600*Mbit))
	f.equal("holders", holderNames(f.network(n.ID)), "[n2 n3 n4-]")
}
