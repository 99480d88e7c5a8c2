package cache

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/weftnet/weft/schema"
)

type (
	lookup  = schema.Lookup
	mapping = schema.Mapping
)

func TestEveryLookupFromEveryTier(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, d *database) {
		n, other := d.apply("n", on("a", "h1", "p0")), d.apply("other", on("b", "h1", "p1"))
		a, b, s := n.Endpoints[0], other.Endpoints[0], n.Switches[0]
		d.wire()
		d.exec(`UPDATE phys_links SET drained = 1 WHERE id = 3`)
		long, short := d.pin("long", "n1", "n3"), d.pin("short", "n1", "n2")
		hop, pinned := hopOf(long, 1), long.Switches[1]
		memcached := newMemcached(t)
		first, second := d.controller(Config{}, memcached), d.controller(Config{}, memcached)

		node := mapping{NetworkID: n.ID, NodeID: a.ID, PhysNodeID: a.HostID}
		port := mapping{NetworkID: n.ID, PortID: a.PortID, PhysNodeID: a.HostID, Interface: "p0"}
		label := mapping{NetworkID: n.ID, PortID: a.PortID, Scope: "tunnel", Label: a.Label}
		flood := mapping{NetworkID: n.ID, NodeID: s.ID, Scope: "tunnel", Label: s.Label}
		hopLabel := mapping{NetworkID: long.ID, LinkID: hop.LinkID, Hop: 1, Scope: schema.LinkScope(2), Label: hop.Label}
		for q, want := range map[lookup][]mapping{
			{Kind: schema.PlaceOfNode, NetworkID: n.ID, ID: a.ID}:                     {node},
			{Kind: schema.NodesOnPhysNode, ID: a.HostID}:                              {node, {NetworkID: other.ID, NodeID: b.ID, PhysNodeID: a.HostID}},
			{Kind: schema.PlaceOfNode, NetworkID: long.ID, ID: pinned.ID}:             {{NetworkID: long.ID, NodeID: pinned.ID, PhysNodeID: pinned.Node.ID}},
			{Kind: schema.PathOfLink, NetworkID: long.ID, ID: hop.LinkID}:             {hopOf(long, 0), hop},
			{Kind: schema.LinksOnPhysLink, ID: 1}:                                     {hopOf(long, 0), hopOf(short, 0)},
			{Kind: schema.OwnerOfLabel, ID: int64(hop.Label), Name: hopLabel.Scope}:   {hopLabel},
			{Kind: schema.InterfaceOfPort, NetworkID: n.ID, ID: a.PortID}:             {port},
			{Kind: schema.PortOnInterface, ID: a.HostID, Name: "p0"}:                  {port},
			{Kind: schema.LabelOfPort, NetworkID: n.ID, ID: a.PortID, Name: "tunnel"}: {label},
			{Kind: schema.LabelOfFloodSet, NetworkID: n.ID, ID: s.ID, Name: "tunnel"}: {flood},
			{Kind: schema.OwnerOfLabel, ID: int64(a.Label), Name: "tunnel"}:           {label},
			{Kind: schema.OwnerOfLabel, ID: int64(s.Label), Name: "tunnel"}:           {flood},

			{Kind: schema.PlaceOfNode, NetworkID: n.ID, ID: s.ID}:                               nil,
			{Kind: schema.PlaceOfNode, NetworkID: 99, ID: a.ID}:                                 nil,
			{Kind: schema.InterfaceOfPort, NetworkID: other.ID, ID: a.PortID}:                   nil,
			{Kind: schema.LinksOnPhysLink, ID: 3}:                                               nil,
			{Kind: schema.OwnerOfLabel, ID: int64(a.Label), Name: "another"}:                    nil,
			{Kind: schema.PortOnInterface, ID: a.HostID, Name: "P0"}:                            nil,
			{Kind: schema.PortOnInterface, ID: a.HostID, Name: "p0 "}:                           nil,
			{Kind: schema.PortOnInterface, ID: a.HostID, Name: "p0\xff"}:                        nil,
			{Kind: schema.PortOnInterface, ID: a.HostID, Name: "' OR ''='\r\n"}:                 nil,
			{Kind: schema.PortOnInterface, ID: a.HostID, Name: strings.Repeat("long name", 99)}: nil,
		} {
			first.expect("sql", q, want...)
			first.expect("process", q, want...)
			second.expect("memcached", q, want...)
			second.expect("process", q, want...)
		}
		got := first.Stats()
		equal(t, "the first's tiers", []Tier{got.Process, got.Memcached, got.SQL}, []Tier{{22, 22}, {0, 22}, {12, 10}})
		got = second.Stats()
		equal(t, "the second's tiers", []Tier{got.Process, got.Memcached, got.SQL}, []Tier{{22, 22}, {22, 0}, {0, 0}})
	})
}

func TestAChangeCostsOtherNetworksNothing(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, d *database) {
		n, other := d.apply("n", on("a", "h1", "p0")), d.apply("other", on("b", "h2", "p0"))
		c := d.controller(Config{}, newMemcached(t))
		a, b := n.Endpoints[0], other.Endpoints[0]
		kept, keptPlace := placeOf(n)
		moved, movedPlace := placeOf(other)
		set, free := lookup{Kind: schema.NodesOnPhysNode, ID: a.HostID}, lookup{Kind: schema.PortOnInterface, ID: a.HostID, Name: "p1"}
		node := mapping{NetworkID: n.ID, NodeID: a.ID, PhysNodeID: a.HostID}
		c.expectNetwork("sql", n)
		c.expect("sql", kept, keptPlace)
		c.expect("sql", moved, movedPlace)
		c.expect("sql", set, node)
		c.expect("sql", free)

		d.exec(`UPDATE ports SET host_id = ?, interface = 'p1' WHERE id = ?`, a.HostID, b.PortID)
		c.sync()
		movedPlace.PhysNodeID, movedPlace.Interface = a.HostID, "p1"
		c.expectNetwork("process", n)
		c.expect("process", kept, keptPlace)
		c.expect("sql", moved, movedPlace)
		c.expect("sql", set, node, mapping{NetworkID: other.ID, NodeID: b.ID, PhysNodeID: a.HostID})
		c.expect("sql", free, movedPlace)
	})
}

func TestWhatIsNotPublishedIsNotKept(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, d *database) {
		d.wire()
		n := d.pin("n", "n1", "n2")
		c := d.controller(Config{}, newMemcached(t))
		hop := hopOf(n, 0)
		hop.Label = 4000
		d.exec(`UPDATE path_map SET label = ?`, hop.Label)
		for _, q := range []lookup{{Kind: schema.PathOfLink, NetworkID: n.ID, ID: hop.LinkID}, {Kind: schema.LinksOnPhysLink, ID: 1}} {
			c.expect("sql", q, hop)
			c.expect("sql", q, hop)
		}
	})
}

func TestPortsAndLabelsFollowTheLastGoodVersion(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, d *database) {
		n := d.apply("n", on("a", "h1", "p0"), on("b", "h1", "p1"))
		a := n.Endpoints[0]
		d.exec(`INSERT INTO nodes (network_id, kind, name) VALUES (?, 'router', 'unsupported')`, n.ID)
		d.exec(`DELETE FROM nodes WHERE id = ?`, a.ID)
		c := d.controller(Config{})
		if got := c.networks(n.ID)[0]; got.Problem == "" || len(got.Endpoints) != 2 {
			t.Fatalf("the network has not kept its version: %+v", got)
		}
		q, place := placeOf(n)
		label := mapping{NetworkID: n.ID, PortID: a.PortID, Scope: "tunnel", Label: a.Label}
		all := map[lookup]mapping{
			q: place,
			{Kind: schema.PortOnInterface, ID: a.HostID, Name: "p0"}:                  place,
			{Kind: schema.LabelOfPort, NetworkID: n.ID, ID: a.PortID, Name: "tunnel"}: label,
			{Kind: schema.OwnerOfLabel, ID: int64(a.Label), Name: "tunnel"}:           label,
		}
		for q, want := range all {
			c.expect("sql", q, want)
		}
		d.exec(`DELETE FROM nodes WHERE kind = 'router'`)
		c.sync()
		for q := range all {
			c.expect("sql", q)
		}
	})
}

func TestAMappingTakenFromAFrozenNetwork(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, d *database) {
		n := d.apply("n", on("a", "h1", "p0"))
		d.exec(`INSERT INTO nodes (network_id, kind, name) VALUES (?, 'router', 'unsupported')`, n.ID)
		d.exec(`UPDATE phys_ports SET name = 'p1'`)
		c := d.controller(Config{})
		q := lookup{Kind: schema.PortOnInterface, ID: n.Endpoints[0].HostID, Name: "p1"}
		c.lookup(q)
		_, place := placeOf(d.apply("other", on("b", "h1", "p1")))
		c.sync()
		c.expect("sql", q, place)
	})
}

func TestNetworksComeInBatches(t *testing.T) {
	d := openSQLite(t)
	var documents []schema.Document
	for i := range 3 * keysAtOnce {
		documents = append(documents, document(fmt.Sprint("n", i)))
	}
	_, err := d.Apply(d.ctx, documents, schema.ApplyOptions{})
	check(t, err)
	one, two := newMemcached(t), newMemcached(t)
	first, second := d.controller(Config{}, one, two), d.controller(Config{}, two, one)
	ids := first.IDs()
	equal(t, "networks", len(ids), len(documents))

	first.networks(ids[:10]...)
	asked := append([]int64{ids[len(ids)-1], 9999}, ids...)
	for _, c := range []*controller{first, second} {
		for i, n := range c.networks(asked...) {
			equal(t, "id and deletion", []any{n.ID, n.Deleted}, []any{asked[i], asked[i] == 9999})
		}
		c.flush()
	}
	equal(t, "queries", []uint64{first.Stats().Queries, second.Stats().Queries}, []int{2, 0})
	for _, s := range second.Stats().Servers {
		if int(s.Hits) < len(ids)/4 {
			t.Errorf("%s has only %d of %d keys", s.Address, s.Hits, len(ids))
		}
	}

	_, err = d.DeleteNetwork(d.ctx, "t", "n0")
	check(t, err)
	first.sync()
	equal(t, "ids", first.IDs(), ids[1:])
	equal(t, "deleted", first.networks(ids[0])[0].Deleted, true)
}

func TestWhatIsPutIsServedOnceItIsReached(t *testing.T) {
	d, memcached := openSQLite(t), newMemcached(t)
	first, second := d.controller(Config{}, memcached), d.controller(Config{}, memcached)
	n := d.apply("n", on("a", "h1", "p0"))
	first.Put([]*schema.Network{n})
	first.flush()
	equal(t, "deleted before Advance", first.networks(n.ID)[0].Deleted, true)
	first.sync()
	second.sync()
	first.expectNetwork("process", n)
	second.expectNetwork("memcached", n)

	later := d.apply("n", on("a", "h2", "p0"))
	first.sync()
	first.Put([]*schema.Network{n}) // late
	first.flush()
	first.expectNetwork("sql", later)
}

func TestMisuse(t *testing.T) {
	d := openSQLite(t)
	c, err := New(d.Store, Config{})
	check(t, err)
	defer c.Close()
	if _, err := c.Networks(d.ctx, []int64{1}); !errors.Is(err, schema.ErrUnavailable) {
		t.Errorf("a cache that knows nothing yet says %v", err)
	}
	for _, q := range []lookup{{}, {Kind: 200}} {
		if _, err := d.controller(Config{}).Lookup(d.ctx, q); err == nil {
			t.Errorf("%+v was answered", q)
		}
	}
}

func TestTheProcessTier(t *testing.T) {
	d := openSQLite(t)
	q, place := placeOf(d.apply("n", on("a", "h1", "p0")))

	off := d.controller(Config{MaxBytes: -1})
	off.expect("sql", q, place)
	off.expect("sql", q, place)
	equal(t, "a tier that is off", off.Stats().Process, Tier{})

	c := d.controller(Config{MaxBytes: 4096})
	c.expect("sql", q, place)
	for label := range int64(100) {
		c.expect("sql", lookup{Kind: schema.OwnerOfLabel, ID: 1000 + label, Name: "tunnel"})
		c.expect("process", q, place)
		if bytes := c.Stats().Bytes; bytes > 4096 {
			t.Fatalf("the tier holds %d bytes", bytes)
		}
	}
	c.expect("sql", lookup{Kind: schema.OwnerOfLabel, ID: 1000, Name: "tunnel"})
	equal(t, "allocations of a hit", testing.AllocsPerRun(100, func() { _, _ = c.Lookup(d.ctx, q) }), 0)
}

func TestTheTiersSizeIsNearTheHeaps(t *testing.T) {
	heap := func() int {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return int(m.HeapAlloc)
	}
	encoded, err := openSQLite(t).apply("n", on("a", "h1", "p0"), on("b", "h2", "p0")).MarshalBinary()
	check(t, err)
	l, before := newLocal(16<<20), heap()
	for id := range int64(20_000) {
		n := new(schema.Network)
		check(t, n.UnmarshalBinary(encoded))
		n.ID = id
		l.put(networkEntry(schema.Identity{}, n))
	}
	if used := heap() - before; used > l.bytes*5/4 || used < l.bytes/2 {
		t.Errorf("the tier counts %d bytes, and takes %d", l.bytes, used)
	}
}

// A heldRead reads from SQL, and then waits to be told how to end.
type heldRead struct {
	reached chan struct{}
	end     chan error
	done    chan error
}

func hold(ctx context.Context, c *controller, q lookup) *heldRead {
	h := &heldRead{make(chan struct{}), make(chan error), make(chan error, 1)}
	go func() {
		_, err := c.resolve(ctx, []key{{lookup: q}}, func(ctx context.Context, flights []*flight) error {
			err := c.readMappings(ctx, flights)
			close(h.reached)
			if err = errors.Join(err, <-h.end); err != nil {
				flights[0].entry = nil
			}
			return err
		})
		h.done <- err
	}()
	<-h.reached
	return h
}

func TestConcurrentMissesMakeOneQuery(t *testing.T) {
	d := openSQLite(t)
	q, place := placeOf(d.apply("n", on("a", "h1", "p0")))
	broken := errors.New("broken")
	for _, first := range []struct {
		name      string
		end, want error
		queries   int
	}{{"succeeds", nil, nil, 1}, {"fails", broken, broken, 0}, {"gives up", context.Canceled, nil, 1}} {
		t.Run("the first "+first.name, func(t *testing.T) {
			c := d.controller(Config{})
			ctx, cancel := context.WithCancel(d.ctx)
			defer cancel()
			held := hold(ctx, c, q)
			var others sync.WaitGroup
			for range 20 {
				others.Go(func() {
					if got, err := c.Lookup(d.ctx, q); !errors.Is(err, first.want) || err == nil && got[0] != place {
						t.Errorf("got %+v, %v", got, err)
					}
				})
			}
			eventually(t, "all wait", func() bool { return c.Stats().Shared == 20 })

			impatient, giveUp := context.WithCancel(d.ctx)
			giveUp()
			_, err := c.Lookup(impatient, q)
			equal(t, "a waiter who gives up", err, context.Canceled)

			if first.end == context.Canceled {
				cancel()
			}
			held.end <- first.end
			others.Wait()
			equal(t, "the first's error", <-held.done, first.end)
			equal(t, "queries", c.Stats().Queries, first.queries)
		})
	}
}

func TestAReadFromBeforeAChangeIsNotShared(t *testing.T) {
	d := openSQLite(t)
	q, _ := placeOf(d.apply("n", on("a", "h1", "p0")))
	c := d.controller(Config{}, newMemcached(t))
	held := hold(d.ctx, c, q)
	_, place := placeOf(d.apply("n", on("a", "h2", "p1")))
	c.sync()
	c.expect("sql", q, place)
	held.end <- nil
	check(t, <-held.done)
	c.flush()
	equal(t, "after the old read has landed", c.lookup(q), []mapping{place})
}

// BenchmarkLookup asks what a label names, of each tier alone.
func BenchmarkLookup(b *testing.B) {
	run := func(name string, d *database, c func() *controller) {
		q := lookup{Kind: schema.OwnerOfLabel, ID: int64(d.apply("n", on("a", "h1", "p0")).Endpoints[0].Label), Name: "tunnel"}
		cache := c()
		cache.lookup(q)
		cache.flush()
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if found, err := cache.Lookup(d.ctx, q); len(found) != 1 {
					b.Fatal(found, err)
				}
			}
		})
	}
	d := openSQLite(b)
	run("process", d, func() *controller { return d.controller(Config{}) })
	run("memcached", d, func() *controller { return d.controller(Config{MaxBytes: -1, probe: defaultProbe}, newMemcached(b)) })
	for _, kind := range databases {
		d := kind.open(b)
		run(kind.name, d, func() *controller { return d.controller(Config{MaxBytes: -1}) })
	}
}
