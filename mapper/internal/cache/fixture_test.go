package cache

import (
	"context"
	"database/sql"
	"fmt"
	"log/slog"
	"net/netip"
	"path/filepath"
	"testing"
	"time"

	"github.com/weftnet/weft/schema"
	"github.com/weftnet/weft/schema/servertest"
)

// patience is a timeout that a healthy server does not reach on a loaded machine.
const patience = time.Minute

var quiet = slog.New(slog.DiscardHandler)

// A database is a store, and a SQL prompt beside it.
type database struct {
	*schema.Store
	t     testing.TB
	ctx   context.Context
	url   string
	shell *sql.DB
}

func open(t testing.TB, config schema.Config, shell *sql.DB) *database {
	d := &database{t: t, ctx: t.Context(), url: config.URL, shell: shell}
	t.Cleanup(func() { d.shell.Close() })
	config.Log = quiet
	var err error
	d.Store, err = schema.Open(d.ctx, config)
	check(t, err)
	t.Cleanup(func() { d.Close() })
	return d
}

func openSQLite(t testing.TB) *database {
	path := filepath.Join(t.TempDir(), "weft.db")
	shell, err := sql.Open("sqlite3", path+"?_busy_timeout=60000")
	check(t, err)
	return open(t, schema.Config{URL: "sqlite:" + path}, shell)
}

func openMariaDB(t testing.TB) *database {
	server := servertest.SharedMariaDB(t)
	name := server.Database(t)
	shell, err := server.Open(name)
	check(t, err)
	return open(t, schema.Config{URL: server.URL(name)}, shell)
}

var databases = []struct {
	name string
	open func(testing.TB) *database
}{{"sqlite", openSQLite}, {"mariadb", openMariaDB}}

func onEachDatabase(t *testing.T, test func(*testing.T, *database)) {
	for _, d := range databases {
		t.Run(d.name, func(t *testing.T) { test(t, d.open(t)) })
	}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal(t testing.TB, what string, got, want any) {
	t.Helper()
	if g, w := fmt.Sprintf("%+v", got), fmt.Sprintf("%+v", want); g != w {
		t.Fatalf("%s:\n got %.2000s\nwant %.2000s", what, g, w)
	}
}

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func (d *database) exec(query string, args ...any) {
	d.t.Helper()
	_, err := d.shell.Exec(query, args...)
	check(d.t, err)
}

func (d *database) id(query string, args ...any) (id int64) {
	d.t.Helper()
	check(d.t, d.shell.QueryRow(query, args...).Scan(&id))
	return id
}

// document returns a network of two linked switches, with the endpoints on the first.
func document(name string, endpoints ...schema.EndpointSpec) schema.Document {
	for i := range endpoints {
		endpoints[i].Switch = "s"
	}
	return schema.Document{
		Tenant: "t", Network: name, Endpoints: endpoints,
		Switches: []schema.SwitchSpec{{Name: "s", Subnets: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/16")}}, {Name: "far"}},
		Links:    []schema.LinkSpec{{Ends: [2]schema.EndSpec{{Switch: "s"}, {Switch: "far"}}}},
	}
}

func on(name, host, iface string) schema.EndpointSpec {
	return schema.EndpointSpec{Name: name, Host: host, Interface: iface}
}

func (d *database) apply(name string, endpoints ...schema.EndpointSpec) *schema.Network {
	d.t.Helper()
	result, err := d.Apply(d.ctx, []schema.Document{document(name, endpoints...)}, schema.ApplyOptions{})
	check(d.t, err)
	n, err := d.Network(d.ctx, result.Networks[0].ID)
	check(d.t, err)
	return n
}

// wire declares switches n1 to n4 in a ring. Physical link i leads from the i-th to the next.
func (d *database) wire() {
	var fabric schema.FabricSpec
	for i := 1; i <= 4; i++ {
		name, next := fmt.Sprint("n", i), fmt.Sprint("n", i%4+1)
		fabric.Nodes = append(fabric.Nodes, schema.PhysNodeSpec{Name: name, Kind: schema.SwitchNode})
		fabric.Links = append(fabric.Links, schema.PhysLinkSpec{Ends: [2]schema.PhysEnd{{Node: name, Port: "2"}, {Node: next, Port: "1"}}})
	}
	_, err := d.Apply(d.ctx, []schema.Document{{Fabric: &fabric}}, schema.ApplyOptions{Admin: true})
	check(d.t, err)
}

// pin applies a network whose two switches are on two nodes of the ring.
func (d *database) pin(name, near, far string) *schema.Network {
	d.t.Helper()
	doc := document(name)
	doc.Switches[0].Node, doc.Switches[1].Node = near, far
	result, err := d.Apply(d.ctx, []schema.Document{doc}, schema.ApplyOptions{Admin: true})
	check(d.t, err)
	n, err := d.Network(d.ctx, result.Networks[0].ID)
	check(d.t, err)
	return n
}

// hopOf returns the mapping of a hop of a network's first link.
func hopOf(n *schema.Network, hop int) schema.Mapping {
	h := n.Links[0].Path.Hops[hop]
	return schema.Mapping{NetworkID: n.ID, LinkID: n.Links[0].ID, Hop: hop, PhysLinkID: h.LinkID, Label: h.Label}
}

// A controller is a cache that follows a database when it is told to.
type controller struct {
	*Cache
	db       *database
	followed schema.Head
}

func (d *database) controller(config Config, servers ...*servertest.Memcached) *controller {
	d.t.Helper()
	for _, s := range servers {
		config.Memcached = append(config.Memcached, s.Addr)
	}
	if config.Secret == nil {
		config.Secret = []byte("secret")
	}
	if config.Timeout == 0 {
		config.Timeout = patience
	}
	if config.probe == 0 {
		config.probe = 20 * time.Millisecond
	}
	if config.Log == nil {
		config.Log = quiet
	}
	cache, err := New(d.Store, config)
	check(d.t, err)
	d.t.Cleanup(cache.Close)
	c := &controller{Cache: cache, db: d}
	c.sync()
	return c
}

// sync publishes what is pending, and follows it.
func (c *controller) sync() {
	d := c.db
	d.t.Helper()
	head, err := d.Sync(d.ctx)
	check(d.t, err)
	if head.Identity != c.followed.Identity {
		c.followed = schema.Head{}
	}
	changes, err := d.Changes(d.ctx, c.followed.Position)
	check(d.t, err)
	c.Advance(changes)
	c.followed = changes.Head
}

func (c *controller) lookup(q schema.Lookup) []schema.Mapping {
	c.db.t.Helper()
	found, err := c.Lookup(c.db.ctx, q)
	check(c.db.t, err)
	return found
}

func (c *controller) networks(ids ...int64) []*schema.Network {
	c.db.t.Helper()
	networks, err := c.Networks(c.db.ctx, ids)
	check(c.db.t, err)
	return networks
}

// flush waits until every queued write has been stored or dropped.
func (c *controller) flush() {
	c.db.t.Helper()
	for _, s := range c.remote.servers {
		eventually(c.db.t, "the writes are done", func() bool { return s.queued.Load() == 0 })
	}
}

// tierOf names the one tier that answers a read, and waits for its writes.
func (c *controller) tierOf(read func()) string {
	c.db.t.Helper()
	before := c.Stats()
	read()
	c.flush()
	after, tiers := c.Stats(), ""
	if after.Process.Hits > before.Process.Hits {
		tiers += "process"
	}
	if after.Memcached.Hits > before.Memcached.Hits {
		tiers += "memcached"
	}
	if after.Queries > before.Queries {
		tiers += "sql"
	}
	return tiers
}

// expect checks a lookup's answer, and the tier that it comes from.
func (c *controller) expect(tier string, q schema.Lookup, want ...schema.Mapping) {
	c.db.t.Helper()
	what := fmt.Sprintf("%+v", q)
	equal(c.db.t, "the tier of "+what, c.tierOf(func() { c.db.t.Helper(); equal(c.db.t, what, c.lookup(q), want) }), tier)
}

func (c *controller) expectNetwork(tier string, want *schema.Network) {
	c.db.t.Helper()
	equal(c.db.t, "the tier of "+want.Name, c.tierOf(func() { c.db.t.Helper(); equal(c.db.t, want.Name, *c.networks(want.ID)[0], *want) }), tier)
}

// placeOf returns the lookup of the first endpoint's interface, and its answer.
func placeOf(n *schema.Network) (schema.Lookup, schema.Mapping) {
	e := n.Endpoints[0]
	return schema.Lookup{Kind: schema.InterfaceOfPort, NetworkID: n.ID, ID: e.PortID},
		schema.Mapping{NetworkID: n.ID, PortID: e.PortID, PhysNodeID: e.HostID, Interface: e.Interface}
}

func newMemcached(t testing.TB, args ...string) *servertest.Memcached {
	return servertest.NewMemcached(t, servertest.Options{Args: args})
}
