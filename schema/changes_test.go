package schema

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"time"
)

// eventually waits for a query to give a result.
func (f *fixture) eventually(query string, want any) {
	f.t.Helper()
	for f.column(query) != fmt.Sprint(want) {
		time.Sleep(time.Millisecond) // column fails when the fixture's time is up
	}
}

// unannounced writes as if past the triggers, as TRUNCATE or a bad disk does.
func (f *fixture) unannounced(query string) {
	f.t.Helper()
	_, err := f.publish(f.ctx, func(w *publication) {
		w.announce()
		w.exec(query)
	})
	f.check(err)
}

func TestChanges(t *testing.T) {
	f := newFixture(t)
	empty := f.sync()
	f.equal("a new database", f.since(Position{}).All, true)
	x := f.deploy(doc("x"))
	y := f.deploy(doc("y", on("a", "h1", "")))
	both := []Version{{x.ID, x.Position, false}, {y.ID, y.Position, false}}
	all := Changes{Head: f.since(empty).Head, All: true, Networks: both, Fabric: true}
	f.equal("head", all.Position, y.Position)
	f.equal("since the start", f.since(empty), Changes{Head: all.Head, Networks: both, Hosts: []int64{1}, Fabric: true})
	f.equal("since x", f.since(x.Position).Networks, both[1:])
	f.equal("since the head", f.since(y.Position), Changes{Head: all.Head})
	for _, since := range []Position{{}, {x.Revision, x.Stamp + 1}, {y.Revision, y.Stamp + 1}, {y.Revision + 1, y.Stamp}} {
		f.equal(fmt.Sprint("since ", since), f.since(since), all)
	}

	f.sql(`DELETE FROM changes`)
	f.equal("without the rows of changes", f.since(x.Position).Networks, both[1:])
	f.sql(`DELETE FROM revisions WHERE revision = ?`, x.Revision)
	f.equal("across a gap", f.since(empty), all)

	f.delete("x")
	head := f.sync()
	f.equal("a deleted network", f.since(y.Position).Networks, []Version{{x.ID, head, true}})
	networks, err := f.Published(f.ctx, append(both, Version{99, head, true}))
	f.check(err)
	f.equal("published", []any{*networks[0], *networks[1], networks[2].Deleted}, []any{Network{ID: x.ID, Position: head, Deleted: true}, *y, true})
}

func TestAChangeWithoutANetworkGetsARevision(t *testing.T) {
	f := newFixture(t)
	since := f.sync()
	f.sql(`INSERT INTO tenants (name) VALUES ('u')`)
	f.equal("pending", f.column(`SELECT reason FROM unconverged`), "not yet published: changes to tenants")
	f.equal("revision", f.sync().Revision, since.Revision+1)
	f.equal("logged", f.column(`SELECT revision FROM changes`), since.Revision+1)
}

func TestTheLogIsTrimmed(t *testing.T) {
	f := newFixture(t)
	f.keepChanges, f.trimAfter = 2, 0
	start := f.sync()
	var positions []Position
	for i := range 3 {
		positions = append(positions, f.deploy(doc(fmt.Sprint("n", i))).Position)
	}
	f.sql(`UPDATE networks SET app = 'learning' WHERE id = 1`)
	f.apply(doc("n2", on("a", "", "")))
	_, err := f.trim(f.ctx)
	f.check(err)
	f.equal("pending, and all", f.column(`SELECT COUNT(*) - COUNT(revision) FROM changes UNION ALL SELECT COUNT(*) FROM changes`), "1 3")
	f.equal("resynchronised", []bool{f.since(start).All, f.since(positions[1]).All, f.since(positions[2]).All}, "[true true false]")
	f.equal("app", f.network(1).App, LearningApp)

	// The publisher goes on, step by step, until it has caught up.
	d := doc("large")
	for i := range trimAtOnce / 3 {
		d.Endpoints = append(d.Endpoints, EndpointSpec{Name: fmt.Sprint("e", i), Switch: "s"})
	}
	f.apply(d)
	f.runPublisher(t)
	f.eventually(`SELECT COUNT(*) <= 2 FROM changes`, 1)
}

func TestALostVersionIsMadeAgain(t *testing.T) {
	for _, damage := range []string{`DELETE FROM versions`, `UPDATE versions SET body = SUBSTR(body, 2)`} {
		for name, read := range map[string]func(*fixture) *Network{
			"Network": func(f *fixture) *Network { return f.network(1) },
			"Published": func(f *fixture) *Network {
				networks, err := f.Published(f.ctx, f.since(Position{}).Networks)
				f.check(err)
				return networks[0]
			},
		} {
			t.Run(damage+"/"+name, func(t *testing.T) {
				f := newFixture(t)
				_, before := f.twoEndpoints()
				f.unannounced(damage)
				n := read(f)
				f.equal("version", []any{n.Revision, content(n)}, []any{before.Revision + 1, content(before)})
				f.equal("stored", f.network(1), n)
			})
		}
	}
	f := newFixture(t)
	f.deploy(doc("n"))
	f.unannounced(`DELETE FROM versions`)
	f.runPublisher(t)
	f.eventually(`SELECT COUNT(*) FROM versions`, 1)
}

func TestPublishedComesBeforeWaitReturns(t *testing.T) {
	f := newFixture(t)
	var got atomic.Pointer[Network]
	called, release := make(chan struct{}), make(chan struct{})
	f.config.Published = func(networks []*Network) {
		close(called)
		<-release
		got.Store(networks[0])
	}
	since := f.sync()
	applied := make(chan error)
	go func() {
		_, err := f.Apply(f.ctx, []Document{doc("n", on("a", "h1", "p0"))}, ApplyOptions{})
		applied <- err
	}()
	<-called
	ctx, cancel := context.WithTimeout(f.ctx, 50*time.Millisecond)
	defer cancel()
	f.equal("Wait returned meanwhile", f.Wait(ctx, since) == nil, false)
	close(release)
	f.check(f.Wait(f.ctx, since))
	f.equal("network", got.Load(), f.network(1))
	f.check(<-applied)
}

func TestHostsArePublishedInBatches(t *testing.T) {
	f := newFixture(t)
	var docs []Document
	for i := range networksAtOnce + 1 {
		docs = append(docs, doc(fmt.Sprint("n", i), on("a", fmt.Sprint("h", i%20), "")))
	}
	before := f.apply(docs...).Revision
	for i := range 20 {
		f.enrol(fmt.Sprint("h", i))
	}
	f.equal("revisions", f.sync().Revision-before, 2)
	f.equal("holders", f.column(`SELECT COUNT(*) FROM holders`), len(docs))
}

func TestANetworkThatCannotBePublishedStopsNoOther(t *testing.T) {
	f := newFixture(t)
	f.apply(doc("x", on("a", "", "")), doc("y"))
	f.sql(`UPDATE networks SET app = 'learning'`)
	f.sql(`DELETE FROM addresses`)
	obstacle := `CREATE TRIGGER obstacle BEFORE INSERT ON addresses BEGIN SELECT RAISE(ABORT, 'no'); END`
	if f.dialect.mysql {
		obstacle = `CREATE TRIGGER obstacle BEFORE INSERT ON addresses FOR EACH ROW SIGNAL SQLSTATE '45000'`
	}
	f.sql(obstacle)
	f.equal("apps", []string{f.network(1).App, f.network(2).App}, "[default learning]")
	f.equal("pending", f.column(`SELECT network FROM unconverged WHERE state = 'pending'`), "x")

	f.runPublisher(t)
	f.sql(`DROP TRIGGER obstacle`)
	f.eventually(`SELECT COUNT(*) FROM changes WHERE revision IS NULL`, 0)
	f.equal("address", f.network(1).Endpoints[0].IPs, "[10.0.0.2]")
}

func TestVersionsThatATriggerMissedAreFound(t *testing.T) {
	for sql, want := range map[string]string{
		`UPDATE phys_nodes SET kind = 'host'`:                           "[]",
		`UPDATE phys_nodes SET tunnel_ip = '192.0.2.1' WHERE id = 1`:    "[1]",
		`UPDATE phys_nodes SET key_fingerprint = 'k' WHERE name = 'h3'`: "[2]",
		`UPDATE phys_nodes SET name = 'h4' WHERE name = 'h3'`:           "[2]",
		`UPDATE tenants SET name = 'u'`:                                 "[1 2]",
		`UPDATE plugins SET digest = '` + digestOf(nil) + `'`:           "[2]",
	} {
		f := newFixture(t)
		f.twoEndpoints()
		f.push("t", "hub", "module")
		d := doc("other", on("a", "h3", ""))
		d.App = "wasm:hub"
		f.apply(d)
		f.unannounced(sql)
		var got []int64
		f.check(f.read(f.ctx, func(t *tx) { got = newPublication(t).outdated([]int64{1, 2, 3}, []int64{1}, []int64{1}) }))
		f.equal(sql, got, want)
	}
}

func TestAcknowledgingIsFencedAndPublishes(t *testing.T) {
	f := newFixture(t)
	f.twoEndpoints()
	n := f.deploy(doc("n", on("a", "h1", "p0")))
	f.sql(`INSERT INTO leases (slot, fence) VALUES (1, 7)`)
	ack := func(fence uint64) { f.check(f.Acknowledge(f.ctx, []Ack{{1, 1, n.Revision, fence}})) }
	f.writesNothing("acks with other fences", func() { ack(0); ack(6); ack(8) })
	ack(7)
	after := f.network(1)
	f.equal("freed before and after", []any{n.FreedLabels, after.FreedLabels, after.Revision}, []any{1, 0, n.Revision + 1})
	f.writesNothing("the same ack", func() { ack(7) })
}

func TestProgress(t *testing.T) {
	f := newFixture(t)
	n := f.deploy(doc("n"))
	f.sql(`INSERT INTO leases (slot, fence) VALUES (1, 7)`)
	record := func(p Progress, want string) {
		t.Helper()
		f.check(f.RecordProgress(f.ctx, []Progress{p, {NetworkID: 99, Enforced: 1}}))
		f.equal("view", f.column(`SELECT COALESCE(enforced_revision, 0) || ': ' || reason FROM unconverged`), want)
	}
	record(Progress{1, 6, n.Revision, ""}, "0: no controller has reported on this revision")
	record(Progress{1, 7, 1, "h1 is away"}, "1: h1 is away")
	record(Progress{1, 7, 0, "h2 is away"}, "1: h2 is away")
	record(Progress{1, 7, n.Revision, ""}, "")
	f.equal("revision", f.now(), n.Revision)
	f.delete("n")
	f.equal("tables in use", f.tablesInUse(), "[leases tenants]")
}

func TestOwnChangesAreThoseOfTheLog(t *testing.T) {
	f := newFixture(t)
	at := f.sync()
	for i, step := range []func(){
		func() { f.apply(doc("b", on("x", "h1", "")), doc("a")) },
		func() { f.enrol("h1"); f.sync() },
		func() { f.sql(`UPDATE networks SET app = 'wrong' WHERE name = 'a'`); f.sync() },
		func() { f.delete("a") }, // which is gone at once
		func() { f.delete("b") }, // which waits for its host
	} {
		step()
		own, known := f.OwnChanges(at)
		f.equal(fmt.Sprint("step ", i), []any{own, known}, []any{f.since(at), true})
		if _, known := f.OwnChanges(Position{at.Revision, at.Stamp + 1}); known {
			t.Error("it knew the changes of another history")
		}
		at = own.Position
	}
}
