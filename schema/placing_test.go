package schema

import (
	"strings"
	"sync"
	"testing"
	"time"
)

func TestAPinnedNetworkIsPublishedWithPathsLabelsAndHolders(t *testing.T) {
	f := newFixture(t)
	fabric := ring(5)
	fabric.Fabric.Nodes = append(fabric.Fabric.Nodes, PhysNodeSpec{Name: "h1", Kind: HostNode})
	fabric.Fabric.Links = append(fabric.Fabric.Links, cable("h1:eth1", "n3:9", 10*Gbit))
	f.build(fabric)
	f.startHost("h1")
	d := pair("n", "n1", "n3", 100*Mbit)
	d.Endpoints = []EndpointSpec{{Name: "x", Switch: "a", Host: "n1", Interface: "7"}, {Name: "y", Switch: "b", Host: "h1", Interface: "p0"}}
	result := f.administer(d)
	f.contains("difference", result, `
  = switch "a" on n1
  = switch "b" on n3
  = link [a:2, b:2] over n1, n2, n3
  = endpoint "y" over h1, n3
`)
	n := f.network(result.Networks[0].ID)
	p := n.Links[0].Path
	f.equal("switch", []any{*n.Switches[0].Node, n.Switches[0].MaxRules}, []any{Stop{f.nodeID("n1"), "n1", SwitchNode}, MinPinnedRules})
	f.equal("hop", p.Hops[0], Hop{LinkID: 1, Label: p.Hops[0].Label, Ports: [2]string{"2", "1"}, Capacity: [2]Bandwidth{Gbit, Gbit}})
	f.equal("labels differ", p.Hops[0].Label != p.Hops[1].Label, true)
	f.equal("path at the switch", n.Endpoints[0].Path.stopNames(), "n1")
	f.equal("holders", holderNames(n), "[n1 n2 n3 h1]")
	f.equal("holder's dpid", n.Holders[1].DPID, 2)
	f.equal("paths", f.column(`SELECT from_port FROM paths WHERE a_node = 'y' UNION ALL SELECT to_node FROM paths WHERE a_node = 'a' AND hop = 0`), "eth1 n2")
	f.equal("placements", f.column(`SELECT phys_node FROM placements ORDER BY name`), "n1 n3 n1 h1")
	f.equal("tenants", f.column(`SELECT tenant FROM link_tenants WHERE a_node = 'n2'`), "t")
	f.equal("link usage", f.column(`SELECT reserved + labels FROM link_usage ORDER BY phys_link_id`), "100000001 100000001 0 0 0 1")
	f.equal("node usage", f.column(`SELECT used_rules FROM node_usage WHERE state = 'up' ORDER BY node`), "0 256 0 256 0 0")
	usage := f.physical()
	f.equal("usage", []any{usage.Nodes[1].Switches, usage.Nodes[1].EdgePorts, usage.Links[0].Paths, usage.Links[0].Reserved}, "[1 [7] 1 100Mbit]")

	answer, err := f.Lookup(f.ctx, n.Position, Lookup{Kind: OwnerOfLabel, ID: int64(p.Hops[1].Label), Name: LinkScope(2)})
	f.check(err)
	f.equal("label's owner", answer.Mappings, []Mapping{{NetworkID: n.ID, LinkID: p.ID, Hop: 1, Scope: "link:2", Label: p.Hops[1].Label}})

	f.writesNothing("the same again", func() { f.equal("again", f.administer(fabric, d), "fabric unchanged\nnetwork t/n unchanged\n") })
	d.Links[0].Bandwidth = 200 * Mbit
	after := f.pin(d).Links[0].Path
	f.equal("hops after a change that fits", []any{after.Hops, after.Bandwidth}, []any{p.Hops, 200 * Mbit})

	f.delete("n")
	f.equal("reserved after a delete", f.physical().Links[0].Reserved, "0bit")
	f.ackAll(n.ID)
	f.equal("tables in use", f.tablesInUse(), "[phys_links phys_nodes phys_ports tenants]")
	f.equal("edge ports", f.physical().Nodes[1].EdgePorts, "[7]")
}

func TestHostsCarryPinnedSwitchesUndeclared(t *testing.T) {
	f := newFixture(t)
	f.startHost("h1")
	f.startHost("h2")
	d := pair("n", "", "", 0)
	d.Switches = append(d.Switches, SwitchSpec{Name: "c"})
	d.Links = append(d.Links, LinkSpec{Ends: [2]EndSpec{{Switch: "b"}, {Switch: "c"}}})
	n := f.deploy(d)
	hop := n.Links[0].Path.Hops[0]
	f.equal("hop", hop, Hop{Tunnel: true, Label: hop.Label})
	f.equal("meanings", f.column(`SELECT kind FROM label_meanings WHERE label IN (?, ?) ORDER BY kind`, hop.Label, n.Links[1].Label), "hop port")
	f.equal("label between pinned switches", n.Links[0].Label, 0)
	f.equal("underlay hops", f.column(`SELECT COUNT(*) FROM path_map WHERE link_id = ? AND phys_link_id IS NULL`, n.Links[0].ID), 1)

	d.Switches[0].Pinned, d.Switches[1].Pinned, d.Spread = false, false, false
	n = f.deploy(d)
	f.equal("unpinned", []any{n.Switches[0].Node, n.Links[0].Path, n.Links[1].Label, holderNames(n)}, "[<nil> <nil> 0 [h1- h2-]]")
	f.equal("mappings", f.column(`SELECT 1 FROM path_map UNION SELECT 2 FROM node_map UNION SELECT 3 FROM node_reservations`), "")
}

func TestAHostThatOnlyAnotherNetworkNamesGetsNoSwitch(t *testing.T) {
	f := newFixture(t)
	f.startHost("h1")
	f.deploy(doc("other", on("a", "typo", "p0")))
	f.refuses("switch", pair("n", "", "", 0))
}

func TestEndpointsAreGivenHostsAndKeepThem(t *testing.T) {
	f := newFixture(t)
	d := doc("n", on("a", "", ""))
	f.equal("host without cores", f.deploy(d).Endpoints[0].Host, "")
	fabric := Document{Fabric: &FabricSpec{Nodes: []PhysNodeSpec{{Name: "h1", Kind: HostNode, Cores: 2}}}}
	f.administer(fabric)
	f.contains("difference", f.apply(d), `= endpoint "a" on h1`)
	fabric.Fabric.Nodes = append(fabric.Fabric.Nodes, PhysNodeSpec{Name: "h0", Kind: HostNode, Cores: 4})
	f.administer(fabric)
	f.equal("again", f.apply(d).Networks[0].Action, Unchanged)

	d = doc("n", on("a", "", ""), EndpointSpec{Name: "b", Cores: 4, Interface: "p0"})
	f.deploy(d)
	f.equal("hosts", f.column(`SELECT host FROM endpoints ORDER BY name`), "h1 h0")
	f.equal("bound", f.column(`SELECT COUNT(*) FROM port_map`), 1)
	f.refuses("cores", doc("m", EndpointSpec{Name: "c", Cores: 2}))

	_, err := f.DeleteHost(f.ctx, "h1")
	f.check(err)
	f.delete("n")
	hosts, err := f.Hosts(f.ctx)
	f.check(err)
	f.equal("declared hosts that are left", len(hosts), 2)
}

func TestWhatTheFabricRefuses(t *testing.T) {
	f := newFixture(t)
	f.build(ring(3))
	wide := pair("n", "n1", "n2", 2*Gbit)
	wide.File, wide.Links[0].Source = "n.yaml", Source{Line: 7, Keys: map[string]int{"bandwidth": 9}}
	f.refuses("n.yaml:9: ", wide)
	f.refuses(`the fabric has no node "n9"`, pair("n", "n1", "n9", 0))
	f.refuses(`pin switch "s"`, doc("n", on("x", "n1", "7")))
	d := pair("n", "n1", "n2", 0)
	d.Endpoints = []EndpointSpec{{Name: "x", Switch: "a", Host: "n1", Interface: "2"}}
	f.refuses(`port "2" of "n1" belongs to a physical link`, d)
	f.equal("networks", f.column(`SELECT name FROM networks`), "")

	d.Endpoints = nil
	for _, doc := range []Document{d, ring(3)} {
		_, err := f.Apply(f.ctx, []Document{doc}, ApplyOptions{})
		f.contains("as a tenant", err, "only an administrator")
	}
	f.administer(d)
	d.Links[0].MaxLatency = time.Second
	f.equal("as a tenant, with the same nodes", f.apply(d).Networks[0].Lines, "[~ link [a:1, b:1]: max_latency (none) -> 1s]")
	_, err := f.EnrolHost(f.ctx, "n1", "key")
	f.contains("a switch's name", err, "is the name of a physical switch")
}

func TestADryRunShowsThePlacementAndKeepsNothing(t *testing.T) {
	f := newFixture(t)
	docs, head := []Document{ring(4), pair("n", "", "", Mbit)}, f.sync()
	dry, err := f.Apply(f.ctx, docs, ApplyOptions{DryRun: true, Admin: true})
	f.check(err)
	f.equal("kept", []any{f.tablesInUse(), f.sync(), dry.Revision, dry.Networks[0].ID}, []any{"[]", head, head.Revision, 0})
	f.contains("dry run", dry, `= switch "b" on n`)
	f.equal("the real one", f.administer(docs...), dry)
}

func TestOneApplyMayHandCapacityFromOneNetworkToAnother(t *testing.T) {
	f := newFixture(t)
	line := ring(2)
	line.Fabric.Links = line.Fabric.Links[:1]
	f.administer(line, pair("x", "n1", "n2", 100*Mbit), pair("y", "n1", "n2", 900*Mbit))
	f.administer(pair("x", "n1", "n2", 900*Mbit), pair("y", "n1", "n2", 100*Mbit))
	f.equal("reserved", f.column(`SELECT reserved FROM link_tenants ORDER BY network`), "900000000 100000000")
}

func TestTwoControllersCannotOversell(t *testing.T) {
	f := newFixture(t)
	f.build(ring(3)) // n1 reaches n2 by two ways, each with room for three
	var wg sync.WaitGroup
	errs := make([]error, 12)
	stores := []*fixture{f, fixtureOn(t, f.database), fixtureOn(t, f.database)}
	for i := range errs {
		wg.Go(func() { _, errs[i] = stores[i%3].tryAsAdmin(pair(strings.Repeat("n", i+1), "n1", "n2", 300*Mbit)) })
	}
	wg.Wait()
	for _, err := range errs {
		if err != nil {
			f.contains("refusal", err, "link [a, b]")
		}
	}
	f.equal("accepted", f.column(`SELECT COUNT(*) FROM networks`), 6)
	f.equal("reserved", f.column(`SELECT reserved FROM link_usage`), "900000000 900000000 900000000")
}

func TestALinkRunsOutOfLabelsUntilItsHoldersDropSome(t *testing.T) {
	f := newFixture(t)
	line := ring(2)
	line.Fabric.Links = line.Fabric.Links[:1]
	f.build(line)
	old := f.pin(pair("old", "n1", "n2", 0))
	_, err := f.publish(f.ctx, func(w *publication) { // stands in for thousands of paths
		w.announce()
		rows := w.bulk(`INSERT INTO labels (scope, label, network_id, link_id, hop)`)
		for label := Label(1); label < MaxLinkLabel; label++ {
			if label != old.Links[0].Path.Hops[0].Label {
				rows.add(LinkScope(1), int64(label), 999, 999, 0)
			}
		}
		rows.flush()
	})
	f.check(err)
	f.delete("old")
	f.refuses("label", pair("new", "n1", "n2", 0))
	waiting := f.pin(Document{Tenant: "t", Network: "new", Switches: []SwitchSpec{{Name: "a", Node: "n1"}, {Name: "b", Node: "n2"}}})
	f.sql(`INSERT INTO ports (node_id, connect_to) VALUES (?, ?)`, waiting.Switches[0].ID, waiting.Switches[1].ID)
	f.contains("problem", f.network(waiting.ID).Problem, "label")
	f.ackAll(old.ID)
	f.equal("once the label is dropped", f.way(waiting), "n1, n2")
}
