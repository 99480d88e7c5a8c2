package schema

import (
	"errors"
	"fmt"
	"path/filepath"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/weftnet/weft/schema/servertest"
)

func (x *site) fixture() *fixture {
	return fixtureOn(x.t, database{x.server.URL(x.name), x.name, x.server})
}

func disable(n *Network) string {
	return fmt.Sprint(`UPDATE ports SET enabled = 0 WHERE id = `, n.Endpoints[0].PortID)
}

func TestMySQL_CommitsOutOfOrderAreAllPublished(t *testing.T) {
	t.Parallel()
	x := newSite(t)
	f, early, late := x.fixture(), x.person(), x.person()
	a, b := f.deploy(doc("a", on("a", "h", "p0"))), f.deploy(doc("b", on("a", "h", "p1")))
	f.runPublisher(t)
	enabled := func(n *Network) bool {
		n, err := f.Network(f.ctx, n.ID)
		f.check(err)
		return n.Endpoints[0].Enabled
	}

	early(`BEGIN; ` + disable(a)) // whose change has the lower id
	late(disable(b))
	x.eventually("the later change is published", func() bool { return !enabled(b) })
	f.equal("the uncommitted one is not", enabled(a), true)
	at := f.sync()
	early(`COMMIT`)
	f.check(f.Wait(f.ctx, at))
	f.equal("what changed", f.since(at).Networks, []Version{{a.ID, f.sync(), false}})
	f.equal("enabled", enabled(a), false)
}

func TestMySQL_AnOpenTransactionStopsNothingElse(t *testing.T) {
	t.Parallel()
	x := newSite(t)
	f, person := x.fixture(), x.person()
	h := f.enrol("h")
	f.deploy(doc("before", on("a", "h", "p0")))
	held := f.deploy(doc("held", on("a", "h", "p1"), on("b", "h", "p2")))
	f.deploy(doc("after", on("a", "h", "p3")))
	person(fmt.Sprintf(`SET TRANSACTION ISOLATION LEVEL READ COMMITTED; BEGIN; %s; DELETE FROM nodes WHERE id = %d;
		INSERT INTO nodes (network_id, name) VALUES (%d, 'c'); INSERT INTO ports (node_id) VALUES (LAST_INSERT_ID())`,
		disable(held), held.Endpoints[1].ID, held.ID))

	for _, name := range []string{"before", "after", "new"} {
		n := f.deploy(doc(name, on("b", "h", name), on("c", "h2", name)))
		f.sql(disable(n))
		f.equal("enabled", f.network(n.ID).Endpoints[0].Enabled, false)
		f.delete(name)
		f.ack(f.network(n.ID), h)
	}
	f.check(Backup(f.ctx, f.url, filepath.Join(t.TempDir(), "backup")))
	_, err := f.DeleteNetwork(f.ctx, "t", "held")
	x.fails(err, ErrLocked, "")
	person(`ROLLBACK`)
	f.delete("held")
}

func TestMySQL_ALockedCounterIsReported(t *testing.T) {
	t.Parallel()
	x := siteOn(t, servertest.NewMariaDB(t, servertest.Options{Args: []string{"--innodb-autoinc-lock-mode=1"}})) // MariaDB's default
	s, first := x.open(), x.person()
	second, err := x.server.Open(x.name)
	x.check(err)
	defer second.Close()
	const insert = `INSERT INTO tokens (hash, role) SELECT 'a', 'host' FROM meta`
	first(`BEGIN; ` + insert)
	wait := meanwhile(func() error { _, err := second.ExecContext(x.ctx, insert); return err })
	x.eventually("the second waits", func() bool {
		return x.value(`SELECT variable_value FROM information_schema.global_status WHERE variable_name = 'INNODB_ROW_LOCK_CURRENT_WAITS'`) != "0"
	})
	x.fails(s.AddToken(x.ctx, "b", RoleHost), ErrLocked, "innodb_autoinc_lock_mode")
	first(`ROLLBACK`)
	x.check(errors.Join(wait(), s.AddToken(x.ctx, "b", RoleHost)))
}

func TestMySQL_ControllersAndPeopleWriteAtOnce(t *testing.T) {
	t.Parallel()
	x := newSite(t)
	f := x.fixture()
	n := f.deploy(doc("by-hand"))
	db, err := x.server.Open(x.name)
	f.check(err)
	defer db.Close()
	const writers, rounds = 3, 12
	var g errgroup.Group
	for w := range writers {
		c := x.fixture()
		c.runPublisher(t)
		g.Go(func() (err error) {
			for i := 0; i < rounds && err == nil; i++ {
				name := fmt.Sprint("e", w, "-", i)
				_, err = c.Apply(f.ctx, []Document{doc(fmt.Sprint("n", w), on(name, "h", name))}, ApplyOptions{})
			}
			return err
		})
		g.Go(func() (err error) {
			for i := 0; i < rounds && err == nil; {
				_, err = db.ExecContext(f.ctx, `BEGIN; INSERT INTO nodes (network_id, name) VALUES (?, ?);
					INSERT INTO ports (node_id, connect_to) VALUES (LAST_INSERT_ID(), ?); COMMIT`, n.ID, fmt.Sprint("e", w, "-", i), n.Switches[0].ID)
				if errorNumber(err) == erDeadlock {
					err = nil
				} else {
					i++
				}
			}
			return err
		})
	}
	f.check(g.Wait())
	x.eventually("all is published", func() bool { return x.value(`SELECT COUNT(*) FROM changes WHERE revision IS NULL`) == "0" })
	networks, err := f.Networks(f.ctx)
	f.check(err)
	for _, n := range networks {
		f.agreesWithTheRows(n)
	}
	f.equal("endpoints made by hand", len(f.network(n.ID).Endpoints), writers*rounds)
	f.equal("endpoints with an address and a label", f.column(`SELECT COUNT(*) FROM endpoints WHERE ips IS NOT NULL AND label IS NOT NULL`), writers*(rounds+1))
}

func TestSQLite_ALongTransactionIsReported(t *testing.T) {
	t.Parallel()
	f := fixtureOn(t, newDatabase(t, false))
	f.engine.(*sqliteEngine).patience = 0
	f.check(fixtureOn(t, f.database).exclusive(f.ctx, func(*tx) {
		f.equal("is ErrLocked", errors.Is(f.AddToken(f.ctx, "a", RoleHost), ErrLocked), true)
		f.sync() // reads go on
	}))
	f.check(f.AddToken(f.ctx, "a", RoleHost))
}

func TestTextIsComparedExactly(t *testing.T) {
	f := newFixture(t)
	f.equal("networks", len(f.apply(doc("n"), doc("N")).Networks), 2)
	f.equal("hosts differ", f.enrol("h").ID != f.enrol("H").ID, true)
	for _, name := range []string{"h ", "h\x00", "h\xff", "ĥ", `h' OR ''='`, `h\`, "?"} {
		_, err := f.Host(f.ctx, name)
		f.equal(fmt.Sprintf("host %q: %v", name, err), errors.Is(err, ErrNotFound), true)
	}
}

func TestMySQL_ALookupIsPreparedOnceOrNotAtAll(t *testing.T) {
	t.Parallel()
	x := siteOn(t, servertest.NewMariaDB(t, servertest.Options{}))
	f := x.fixture()
	n := f.deploy(doc("n"))
	prepared := func() string {
		for range 3 {
			found, err := f.Mappings(f.ctx, n.Position, Lookup{Kind: OwnerOfLabel, ID: int64(n.Switches[0].Label), Name: TunnelScope})
			f.check(err)
			f.equal("owner", found, []Mapping{{NetworkID: n.ID, NodeID: n.Switches[0].ID, Scope: TunnelScope, Label: n.Switches[0].Label}})
		}
		return x.value(`SELECT variable_value FROM information_schema.global_status WHERE variable_name = 'PREPARED_STMT_COUNT'`)
	}
	x.person()(`SET GLOBAL max_prepared_stmt_count = 0`)
	f.equal("statements on a server without room", prepared(), "0")
	x.person()(`SET GLOBAL max_prepared_stmt_count = 100`)
	f.equal("statements", prepared(), "1")
}
