package schema

import "testing"

// numberedRing is ring(3), whose switches call port N "eN".
func numberedRing(t *testing.T) *fixture {
	f := newFixture(t)
	f.build(ring(3))
	numbers := PortNumbers{"e1": 1, "e2": 2, "e3": 3, "e4": 4}
	for _, name := range []string{"n1", "n2", "n3"} {
		f.check(f.SetPortNumbers(f.ctx, f.nodeID(name), numbers))
	}
	f.writesNothing("the same ports", func() { f.check(f.SetPortNumbers(f.ctx, f.nodeID("n1"), numbers)) })
	f.equal("numbers", f.physical().Nodes[0].PortNumbers, numbers)
	return f
}

func pluggedIn(network string, ports ...string) Document {
	d := pair(network, "n1", "n2", 0)
	for _, port := range ports {
		d.Endpoints = append(d.Endpoints, EndpointSpec{Name: "x" + port, Switch: "a", Host: "n1", Interface: port})
	}
	return d
}

func ringWith(links ...PhysLinkSpec) Document {
	d := ring(3)
	d.Fabric.Links = append(d.Fabric.Links, links...)
	return d
}

func TestAPortHasOneUserInEitherSpelling(t *testing.T) {
	f := numberedRing(t)
	f.findCable("n1:e3", "n2:e3")
	f.pin(pluggedIn("first", "e4"))
	for _, c := range []struct {
		want string
		doc  Document
	}{
		{"belongs to a physical link", pluggedIn("n", "e1")},
		{"belongs to a physical link", pluggedIn("n", "3")},
		{`already used by endpoint "xe4"`, pluggedIn("n", "4")},
		{"is the same port as", pluggedIn("first", "e4", "4")},
		{"under its other spelling", ringWith(cable("n2:e2", "n3:4", 0))},
		{`is used by endpoint "xe4"`, ringWith(cable("n1:4", "n3:4", 0))},
	} {
		f.refuses(c.want, c.doc)
		_, err := f.Apply(f.ctx, []Document{c.doc}, ApplyOptions{Admin: true, DryRun: true})
		f.equal("a dry run fails with "+c.want, err != nil, true)
	}
	f.pin(pluggedIn("first", "4"))
	f.administer(ringWith(cable("n1:3", "n2:3", 0)))
	f.equal("a found link that is declared by number", f.cables(), "n1:2-n2:1 n2:2-n3:1 n3:2-n1:1 n1:3-n2:3")
}

func TestAnEdgeMarkCoversEitherSpelling(t *testing.T) {
	f := numberedRing(t)
	f.pin(pluggedIn("n", "4"))
	f.delete("n")
	f.writesNothing("a cable at an edge port", func() { f.findCable("n1:e4", "n2:e4") })
	f.administer(ringWith(cable("n1:e4", "n2:e4", 0)))
	f.equal("edge ports", f.physical().Nodes[0].EdgePorts, "[]")
}

func TestALostDPIDIsWarnedOf(t *testing.T) {
	f := numberedRing(t)
	f.pin(pair("n", "n1", "n2", 0))
	d := ring(3)
	d.Fabric.Nodes[0].DPID, d.Fabric.Nodes[2].DPID = 0, 0
	for _, dryRun := range []bool{true, false} {
		result, err := f.Apply(f.ctx, []Document{d}, ApplyOptions{Admin: true, DryRun: dryRun})
		f.check(err)
		f.equal("warnings", result.Warnings, []string{`fabric: switch "n1" carries 1 network, and loses its dpid ` + formatDPID(1) +
			`: no change reaches it until its dpid is declared again`})
	}
	f.equal("another machine's ports", len(f.physical().Nodes[0].PortNumbers), 0)
}

func TestASwitchIsSuggestedForAnUnknownHost(t *testing.T) {
	f := numberedRing(t)
	f.equal("warnings", f.administer(doc("n", on("a", "n33", ""))).Warnings,
		[]string{`t/n: endpoint "a": host "n33" has not enrolled: did you mean "n3"?`})
}

func TestABrokenPathGivesItsCauseOnce(t *testing.T) {
	f := newFixture(t)
	d := ring(2)
	d.Fabric.Links = d.Fabric.Links[:1]
	f.build(d)
	n := f.pin(pair("n", "n1", "n2", 0))
	f.setPort("n1:2", "no carrier")
	f.equal("reason", f.network(n.ID).Links[0].Path.Broken, "link [a, b] has no path in service from n1 to n2: the link between n1 and n2 is down")
}
