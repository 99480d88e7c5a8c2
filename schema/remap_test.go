package schema

import (
	"errors"
	"fmt"
	"path/filepath"
	"testing"
)

func TestACutLinkMovesOnlyTheNetworksOnIt(t *testing.T) {
	f := newFixture(t)
	f.build(ring(4))
	n, other := f.pin(pair("n", "n1", "n2", Mbit)), f.pin(pair("other", "n3", "n4", Mbit))
	since := f.sync()
	f.setPort("n2:1", "no carrier")
	changes := f.since(since)
	f.equal("published by Observe itself", []any{len(changes.Networks), changes.Networks[0].NetworkID, changes.Fabric}, []any{1, n.ID, true})
	moved := f.network(n.ID)
	f.equal("moved", []any{f.way(n), moved.FreedLabels, holderNames(moved)}, "[n1, n4, n3, n2 1 [n1 n2 n3 n4]]")
	f.equal("the other's version", f.network(other.ID).Position, other.Position)
	f.setPort("n2:1", "")
	f.equal("version once the link is back", f.network(n.ID).Position, moved.Position)

	f.ack(moved, moved.Holders[0].Host)
	f.equal("freed while a holder may have it", f.column(`SELECT scope FROM labels WHERE freed_revision IS NOT NULL`), "link:1")
	f.ackAll(n.ID)
	after := f.network(n.ID)
	f.equal("after the acks", []any{after.FreedLabels, *after.Links[0].Path}, []any{0, *moved.Links[0].Path})
}

func TestAnUnchangedNetworkIsPublishedWithoutReadingTheFabric(t *testing.T) {
	f := newFixture(t)
	f.build(ring(3))
	n := f.pin(pair("n", "n1", "n2", Mbit))
	_, err := f.publish(f.ctx, func(w *publication) {
		w.publishRows([]int64{n.ID})
		f.equal("has read the fabric", w.fabric != nil, false)
	})
	f.check(err)
	again := f.network(n.ID)
	f.equal("is a new version", again.Revision, n.Revision+1)
	again.Position = n.Position
	f.equal("version", again.encode(), n.encode())
}

func TestABrokenPathStaysUntilThereIsAWay(t *testing.T) {
	f := newFixture(t)
	f.build(ring(3))
	n, hog := f.pin(pair("n", "n1", "n2", 600*Mbit)), f.pin(pair("hog", "n1", "n3", 600*Mbit))
	f.setPort("n1:2", "no carrier")
	f.equal("path", []any{f.way(n), f.network(n.ID).Links[0].Path.Hops}, []any{"broken n1, n2", n.Links[0].Path.Hops})
	f.equal("broken_links", f.column(`SELECT network FROM broken_links WHERE a_node = 'a' AND reason <> ''`), "n")
	f.setPort("n1:2", "")
	f.equal("mended", *f.network(n.ID).Links[0].Path, *n.Links[0].Path)

	f.setPort("n1:2", "no carrier")
	d := pair("n", "n1", "n2", 600*Mbit)
	d.Endpoints = []EndpointSpec{{Name: "x", Switch: "a", Host: "n1", Interface: "7"}}
	f.equal("an unrelated change", len(f.pin(d).Endpoints), 1)
	f.delete("hog")
	f.equal("once there is room", []any{f.way(n), f.network(hog.ID).Deleted}, "[n1, n3, n2 true]")
	f.equal("stranded", f.column(`SELECT COUNT(*) FROM stranded`), 0)
}

func TestAFailedOrDeletedHostLosesItsSwitches(t *testing.T) {
	f := newFixture(t)
	for _, name := range []string{"h1", "h2", "h3"} {
		f.startHost(name)
	}
	n := f.deploy(Document{Tenant: "t", Network: "n", Switches: []SwitchSpec{{Name: "s", Pinned: true}}})
	first := *n.Switches[0].Node
	f.check(f.Observe(f.ctx, Observation{Nodes: []NodeSeen{{ID: first.ID}}}))
	second := *f.network(n.ID).Switches[0].Node
	_, err := f.DeleteHost(f.ctx, second.Name)
	f.check(err)
	f.equal("the third host", f.network(n.ID).Switches[0].Node.ID, 1+2+3-first.ID-second.ID)
	f.equal("hosts", len(f.physical().Nodes), 2)
}

func TestDraining(t *testing.T) {
	f := newFixture(t)
	f.build(ring(4))
	free := f.pin(pair("free", "n1", "", 0))
	node := free.Switches[1].Node.Name
	fixed := f.pin(pair("fixed", "n1", node, 0))
	result, err := f.DrainNode(f.ctx, node, true)
	f.check(err)
	f.equal("moved", result.Moved, []Remap{{free.ID, "t", "free", ""}})
	f.equal("stuck", []any{len(result.Stuck), result.Stuck[0].Name, result.Stuck[0].Reason != ""}, "[1 fixed true]")
	f.equal("the stuck network's version", f.network(fixed.ID).Position, fixed.Position)
	f.equal("switches left", f.column(`SELECT network FROM placements WHERE phys_node = ?`, node), "fixed")
	result, err = f.DrainNode(f.ctx, node, false)
	f.check(err)
	f.equal("undrained", []any{result.Moved, result.Stuck, f.column(`SELECT COUNT(*) FROM stranded`)}, "[[] [] 0]")

	link := fixed.Links[0].Path.Hops[0].LinkID
	result, err = f.DrainLink(f.ctx, link, true)
	f.check(err)
	f.equal("after draining a link", []any{result.Stuck, f.column(`SELECT tenant FROM link_tenants WHERE phys_link_id = ?`, link)}, "[[] ]")
	_, err = f.DrainLink(f.ctx, 99, true)
	f.equal("an unknown link", errors.Is(err, ErrNotFound), true)
	_, err = f.DrainNode(f.ctx, "n9", true)
	f.equal("an unknown node", errors.Is(err, ErrNotFound), true)
}

func TestTheFabricEditedByHand(t *testing.T) {
	for sql, want := range map[string]string{
		`UPDATE phys_links SET drained = 1 WHERE id = 1`:                              "n1, n3, n2",
		`UPDATE phys_links SET bandwidth = 1000 WHERE id = 1`:                         "n1, n3, n2",
		`UPDATE phys_ports SET state = 'down' WHERE id = 1`:                           "n1, n3, n2",
		`DELETE FROM phys_links WHERE id = 1`:                                         "n1, n3, n2",
		`DELETE FROM phys_links WHERE id = 1; DELETE FROM phys_nodes WHERE id = 3`:    "broken n1, n2",
		`UPDATE nodes SET pinned_to = 3 WHERE name = 'b'`:                             "n1, n3",
		`DELETE FROM path_map; UPDATE node_map SET phys_node_id = 3`:                  "n1, n2",
		`UPDATE path_map SET label = 4000; UPDATE phys_nodes SET max_rules = 1000000`: "n1, n2",
		`DELETE FROM versions`:                                                        "n1, n2",
	} {
		t.Run(sql, func(t *testing.T) {
			f := newFixture(t)
			f.build(ring(3))
			n := f.pin(pair("n", "n1", "n2", Mbit))
			out, err := f.shellCommand(t, f.ctx, sql+";").CombinedOutput()
			f.equal("the shell", fmt.Sprint(string(out), err), "<nil>")
			f.equal("path", f.way(n), want)
			f.checkPlacements()
		})
	}
}

func TestTheFabricsTablesRefuseMistakes(t *testing.T) {
	f := newFixture(t)
	f.build(ring(3))
	d := pair("n", "n1", "n2", Mbit)
	d.Endpoints = []EndpointSpec{{Name: "x", Switch: "a", Host: "n1", Interface: "7"}}
	f.pin(d)
	for sql, want := range map[string]string{
		`DELETE FROM phys_nodes WHERE id = 2`:                                      "still pinned",
		`DELETE FROM link_reservations`:                                            "kept by the controller",
		`UPDATE node_reservations SET rules = 0`:                                   "kept by the controller",
		`UPDATE phys_nodes SET dpid = '17' WHERE id = 1`:                           "dpid_is_16_hex_digits",
		`UPDATE phys_nodes SET cores = 4 WHERE id = 1`:                             "only_a_host_has_cores",
		`UPDATE nodes SET pinned = 1 WHERE name = 'x'`:                             "only_a_switch_is_pinned",
		`UPDATE links SET bandwidth = 0`:                                           "bandwidth",
		`INSERT INTO phys_links (a_node_id, b_node_id) VALUES (1, 1)`:              "phys_link_joins_two_nodes",
		`INSERT INTO phys_links (a_node_id, b_node_id, b_port_id) VALUES (3,1, 1)`: "a port has one link or one endpoint",
		`UPDATE phys_links SET a_port_id = 7 WHERE id = 1`:                         "a port has one link or one endpoint",
	} {
		f.contains(sql, f.trySQL(sql), want)
	}
}

func TestRowsThatDoNotFitFreezeTheirNetworkWhichStillMoves(t *testing.T) {
	f := newFixture(t)
	f.build(ring(3))
	n := f.pin(pair("n", "n1", "n2", Mbit))
	f.sql(`UPDATE links SET bandwidth = ?`, int64(2*Gbit))
	frozen := f.network(n.ID)
	f.contains("problem", frozen.Problem, "links row 1: ")
	f.equal("path", *frozen.Links[0].Path, *n.Links[0].Path)
	f.setPort("n1:2", "no carrier")
	f.equal("after a failure", []any{f.way(n), f.network(n.ID).Frozen}, "[n1, n3, n2 true]")
	f.checkPlacements()
	f.sql(`UPDATE phys_links SET bandwidth = NULL`)
	thawed := f.network(n.ID)
	f.equal("on a wider fabric", []any{thawed.Frozen, thawed.Links[0].Path.Bandwidth}, "[false 2Gbit]")

	f.sql(`INSERT INTO nodes (network_id, kind, name) VALUES (?, 'router', 'wrong')`, n.ID)
	f.sql(`DELETE FROM nodes WHERE name = 'b'`)
	f.setPort("n1:2", "")
	f.setPort("n1:1", "no carrier")
	f.equal("without its rows", []any{f.way(n), f.physical().Links[0].Reserved}, "[n1, n2 2Gbit]")
}

func TestMoreNetworksThanOneTransactionMovesAreLeftToThePublisher(t *testing.T) {
	f := newFixture(t)
	f.build(ring(3))
	var docs []Document
	for i := range networksAtOnce + 2 {
		docs = append(docs, pair(fmt.Sprint("n", i), "n1", "n2", 0))
	}
	f.administer(docs...)
	f.setPort("n1:2", "no carrier")
	const onTheLink = `SELECT COUNT(*) FROM link_reservations WHERE phys_link_id = 1`
	f.equal("left", f.column(onTheLink), 2)
	f.sync()
	f.equal("left after publishing", f.column(onTheLink), 0)
}

func TestMySQL_ALockedNetworkHoldsUpNoOtherRepair(t *testing.T) {
	f := newFixture(t)
	f.build(ring(3))
	locked, n := f.pin(pair("locked", "n1", "n2", 0)), f.pin(pair("n", "n1", "n2", 0))
	person, err := f.engine.(*mysqlEngine).coordinators.BeginTx(f.ctx, nil)
	f.check(err)
	defer person.Rollback() //nolint:errcheck // it has only locked
	_, err = person.Exec(`SELECT id FROM links WHERE id = ? FOR UPDATE`, locked.Links[0].ID)
	f.check(err)
	go func() { // the server ends a controller's session that is idle in a transaction
		for f.ctx.Err() == nil {
			if _, err := person.Exec(`DO SLEEP(0.05)`); err != nil {
				return
			}
		}
	}()
	f.setPort("n1:2", "no carrier")
	f.equal("paths", []string{f.way(n), f.way(locked)}, []string{"n1, n3, n2", "n1, n2"})
}

func TestARestoreKeepsPlacementsAndLabels(t *testing.T) {
	f := newFixture(t)
	f.build(ring(4))
	n := f.pin(pair("n", "n1", "", Mbit))
	f.pin(pair("cut", "n3", "n4", Gbit))
	f.setPort("n3:2", "no carrier")
	f.sync()
	fabric, backup := f.physical(), filepath.Join(t.TempDir(), "backup")
	f.check(Backup(f.ctx, f.url, backup))
	f.delete("n")
	f.delete("cut")
	f.administer(ring(2))
	f.check(Restore(f.ctx, f.url, backup, RestoreOptions{}))
	f.equal("path", *f.network(n.ID).Links[0].Path, *n.Links[0].Path)
	f.equal("fabric", f.physical(), fabric)
	f.checkPlacements()
}
