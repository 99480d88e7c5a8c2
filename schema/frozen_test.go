package schema

import "testing"

const wrongRow = `INSERT INTO nodes (network_id, kind, name) VALUES (1, 'router', 'r')`

func TestANetworkThatNeverWasGoodIsEmpty(t *testing.T) {
	f := newFixture(t)
	f.enrol("h1")
	f.check(shell(t, f)(`INSERT INTO tenants (name) VALUES ('t'); INSERT INTO networks (tenant_id, name, app) VALUES (1, 'n', 'learning');
		INSERT INTO nodes (network_id, kind, name) VALUES (1, 'switch', 's'), (1, 'endpoint', 'a');
		INSERT INTO ports (node_id, connect_to, host_id) VALUES (2, 1, 1);` + wrongRow))
	n := f.network(1)
	f.equal("version", []any{n.Frozen, content(n)}, []any{true, content(&Network{ID: 1, Tenant: "t", Name: "n", App: DefaultApp})})
	f.equal("tables in use", f.tablesInUse(), "[networks nodes phys_nodes ports tenants versions]")
	f.equal("allocated", f.column(`SELECT COUNT(mac) + COUNT(number) FROM ports`), 0)

	f.sql(`DELETE FROM nodes WHERE kind = 'router'`)
	n = f.network(1)
	f.equal("mended", []any{n.Frozen, n.App, len(n.Endpoints), len(n.Holders)}, "[false learning 1 1]")
}

func TestAFrozenVersionKeepsItsLabelsAndHolders(t *testing.T) {
	f := newFixture(t)
	h1, h2 := f.enrol("h1"), f.enrol("h2")
	good := f.deploy(doc("n", on("a", "h1", "p0"), on("b", "h2", "p0")))
	f.sql(wrongRow)
	f.sql(`DELETE FROM nodes WHERE name = 'b'`)
	for range 2 {
		f.ack(f.network(1), h1)
		f.ack(f.network(1), h2)
	}
	f.equal("version", content(f.network(1)), content(good))
	f.equal("labels", f.column(`SELECT label FROM labels WHERE freed_revision IS NULL ORDER BY label`), "1 2 3")

	// What the hosts acknowledged until now still had the label.
	frozen := f.network(1)
	f.sql(`DELETE FROM nodes WHERE kind = 'router'`)
	mended := f.network(1)
	f.ack(frozen, h2)
	f.ack(mended, h1)
	f.equal("freed", f.column(freedLabels), "3")
	f.ack(mended, h2)
	f.equal("freed", f.column(freedLabels), "")
	f.equal("frozen ports", f.column(`SELECT COUNT(*) FROM frozen_ports`), 0)
}

func TestHostsAndPluginsStillReachAFrozenVersion(t *testing.T) {
	f := newFixture(t)
	d := doc("n", on("a", "h1", "p0"))
	d.App = "wasm:hub"
	f.deploy(d)
	f.sql(`DELETE FROM nodes WHERE name = 'a'`)
	f.sql(`UPDATE networks SET app = 'typo', name = 'renamed'`)
	f.equal("name", f.network(1).Name, "renamed")

	// Only the version names the host, and that keeps its row.
	f.deploy(doc("other", on("a", "h1", "p1")))
	f.delete("other")
	h1 := f.enrol("h1")
	h1.TunnelIP = ips("192.0.2.1")[0]
	f.equal("holders", len(f.network(1).Holders), 1)
	f.check(f.SetTunnelIP(f.ctx, h1.ID, h1.TunnelIP))
	f.equal("holders", f.network(1).Holders, []Holder{{Host: h1}})
	f.equal("plugin", f.push("t", "hub", "module").Digest, f.network(1).PluginDigest)

	f.sql(`DELETE FROM phys_nodes`)
	n := f.network(1)
	f.equal("without the host", []any{n.Frozen, n.Holders, n.Endpoints[0].HostID}, "[true [] 0]")
}

func TestAFrozenVersionLosesAnInterfaceThatAnotherNetworkTakes(t *testing.T) {
	for name, take := range map[string]func(*fixture){
		"by an apply": func(f *fixture) {
			f.sync()
			f.apply(doc("other", on("a", "h1", "p0")))
		},
		"by SQL": func(f *fixture) {
			f.sync()
			f.sql(`UPDATE ports SET host_id = 1, interface = 'p0' WHERE interface = 'p5'`)
		},
		"before it freezes": func(f *fixture) { f.apply(doc("other", on("a", "h1", "p0"))) },
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			_, want := f.twoEndpoints()
			f.deploy(doc("other", on("a", "h2", "p5")))
			f.sql(wrongRow)
			f.sql(`UPDATE ports SET interface = 'p9' WHERE id = 1`)
			take(f)
			want.Endpoints[0].Interface = ""
			f.equal("frozen version", content(f.network(1)), content(want))
			f.equal("the other's interface", f.network(2).Endpoints[0].at(), hostInterface{1, "p0"})
		})
	}
}
