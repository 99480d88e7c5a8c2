package cache

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/weftnet/weft/schema"
	"github.com/weftnet/weft/schema/servertest"
)

// A world is a database and two memcached servers that random things happen to.
type world struct {
	*database
	random      *rand.Rand
	servers     []*servertest.Memcached
	dead        []bool
	controllers []*controller
	pasts       []func() // each goes back to an earlier state
	asked       []lookup
	known       map[lookup]bool
}

func pick[T any](w *world, items ...T) T { return items[w.random.IntN(len(items))] }

func (w *world) applySome() {
	var endpoints []schema.EndpointSpec
	for _, name := range []string{"a", "b", "c"} {
		if w.random.IntN(4) > 0 {
			endpoints = append(endpoints, on(name, pick(w, "h1", "h2", "h3"), pick(w, "", "p0", "p1", "p2", "p3")))
		}
	}
	if w.random.IntN(3) == 0 {
		doc := document(pick(w, "x", "y", "z"))
		doc.Switches[0].Node, doc.Switches[1].Node = "n1", pick(w, "n2", "n3")
		_, _ = w.Apply(w.ctx, []schema.Document{doc}, schema.ApplyOptions{Admin: true}) // it is refused if too much is drained
		return
	}
	// It is refused if an interface is taken.
	_, _ = w.Apply(w.ctx, []schema.Document{document(pick(w, "x", "y", "z"), endpoints...)}, schema.ApplyOptions{})
}

// anyID returns a row's id, or zero.
func (w *world) anyID(query string) (id int64) {
	if n := w.id(`SELECT COUNT(*) FROM (` + query + `) q`); n > 0 {
		id = w.id(query+` ORDER BY 1 LIMIT 1 OFFSET ?`, w.random.Int64N(n))
	}
	return id
}

func (w *world) writeByHand() {
	const hosts, ports = `SELECT id FROM phys_nodes WHERE kind = 'host'`, `SELECT port_id FROM endpoints`
	const nodes, links = `SELECT node_id FROM endpoints`, `SELECT link_id FROM switch_links`
	write := pick(w, [][]string{
		{`UPDATE ports SET host_id = ? WHERE id = ?`, hosts, ports},
		{`UPDATE ports SET interface = 'p` + pick(w, "0", "1", "2", "3") + `' WHERE id = ?`, ports},
		{`DELETE FROM nodes WHERE id = ?`, nodes},
		{`INSERT INTO nodes (network_id, kind, name) VALUES (?, 'router', 'wrong')`, `SELECT id FROM networks`},
		{`DELETE FROM nodes WHERE kind = 'router'`},
		{`UPDATE phys_links SET drained = 1 - drained WHERE id = ?`, `SELECT id FROM phys_links`},
		{`UPDATE path_map SET phys_link_id = ? WHERE link_id = ?`, `SELECT id FROM phys_links`, links},
		{`DELETE FROM path_map WHERE link_id = ?`, links},
		{`UPDATE node_map SET phys_node_id = ? WHERE node_id = ?`, hosts, nodes},
		{`DELETE FROM port_map WHERE port_id = ?`, ports},
		{`UPDATE phys_ports SET name = 'p` + pick(w, "0", "1", "2", "3") + `' WHERE id = ?`, `SELECT phys_port_id FROM port_map`},
	}...)
	var args []any
	for _, query := range write[1:] {
		args = append(args, w.anyID(query))
	}
	_, _ = w.shell.Exec(write[0], args...) // the constraints refuse some
}

func (w *world) save() {
	w.pasts = []func(){w.backUp()}
	if strings.HasPrefix(w.url, "sqlite:") {
		w.pasts = append(w.pasts, w.mark())
	}
}

func (w *world) disturbMemcached() {
	i := w.random.IntN(len(w.servers))
	switch s := w.servers[i]; {
	case w.dead[i]:
		if s.Resume(); w.random.IntN(3) == 0 || !alive(s) {
			check(w.t, s.Restart(w.ctx))
		}
		for _, c := range w.controllers {
			c.awaitServer(i, true)
		}
	case w.random.IntN(3) == 0:
		s.Kill()
	default:
		s.Pause()
	}
	w.dead[i] = !w.dead[i]
}

func alive(s *servertest.Memcached) bool {
	_, err := os.Stat("/proc/" + strconv.Itoa(s.PID()))
	return err == nil
}

// questions returns lookups about what is there now, and some that were asked before.
func (w *world) questions() (some []lookup) {
	networks, err := w.Networks(w.ctx)
	check(w.t, err)
	for _, n := range networks {
		for _, s := range n.Switches[:min(len(n.Switches), 1)] {
			some = append(some, lookup{Kind: schema.LabelOfFloodSet, NetworkID: n.ID, ID: s.ID, Name: "tunnel"})
		}
		for _, l := range n.Links {
			some = append(some, lookup{Kind: schema.PathOfLink, NetworkID: n.ID, ID: l.ID}, lookup{Kind: schema.LinksOnPhysLink, ID: 1 + n.ID%2})
			if l.Path != nil {
				h := l.Path.Hops[0]
				some = append(some, lookup{Kind: schema.OwnerOfLabel, ID: int64(h.Label), Name: schema.LinkScope(h.LinkID)},
					lookup{Kind: schema.PlaceOfNode, NetworkID: n.ID, ID: l.Ends[1].SwitchID})
			}
		}
		for _, e := range n.Endpoints {
			some = append(some,
				lookup{Kind: schema.PlaceOfNode, NetworkID: n.ID, ID: e.ID}, lookup{Kind: schema.NodesOnPhysNode, ID: e.HostID},
				lookup{Kind: schema.InterfaceOfPort, NetworkID: n.ID, ID: e.PortID}, lookup{Kind: schema.PortOnInterface, ID: e.HostID, Name: e.Interface},
				lookup{Kind: schema.LabelOfPort, NetworkID: n.ID, ID: e.PortID, Name: "tunnel"}, lookup{Kind: schema.OwnerOfLabel, ID: int64(e.Label), Name: "tunnel"})
		}
	}
	for _, q := range some {
		if !w.known[q] {
			w.known[q], w.asked = true, append(w.asked, q)
		}
	}
	for range min(len(w.asked), 20) {
		some = append(some, pick(w, w.asked[max(len(w.asked)-100, 0):]...))
	}
	return some
}

// compare holds a controller that has caught up to SQL.
func (w *world) compare(c *controller, when string) {
	c.sync()
	for _, q := range w.questions() {
		want, err := w.Lookup(w.ctx, c.followed.Position, q)
		check(w.t, err)
		equal(w.t, fmt.Sprintf("%s: %+v", when, q), c.lookup(q), want.Mappings)
	}
	ids := c.IDs()
	equal(w.t, when+": versions", len(ids), w.id(`SELECT COUNT(*) FROM versions`))
	for i, n := range c.networks(ids...) {
		want, err := w.Network(w.ctx, ids[i])
		check(w.t, err)
		got, _ := json.Marshal(n) // which follows the pointers
		wanted, _ := json.Marshal(want)
		equal(w.t, when+": network", string(got), string(wanted))
	}
}

// Set SEED to try another sequence.
func TestCachedLookupsEqualSQL(t *testing.T) {
	seed, _ := strconv.ParseUint(os.Getenv("SEED"), 10, 64)
	onEachDatabase(t, func(t *testing.T, d *database) {
		w := &world{
			database: d, random: rand.New(rand.NewPCG(seed, 1)), known: map[lookup]bool{},
			servers: []*servertest.Memcached{newMemcached(t), newMemcached(t)}, dead: make([]bool, 2),
		}
		d.wire()
		for _, maxBytes := range []int{0, -1, 16 << 10} {
			w.controllers = append(w.controllers, d.controller(Config{MaxBytes: maxBytes, Timeout: defaultTimeout}, w.servers...))
		}
		w.save()
		for step := range 200 {
			c := pick(w, w.controllers...)
			switch n := w.random.IntN(100); {
			case n < 15:
				w.applySome()
			case n < 17:
				_, _ = d.DeleteNetwork(d.ctx, "t", pick(w, "x", "y", "z")) // if it is there
			case n < 45:
				w.writeByHand()
			case n < 50:
				w.disturbMemcached()
			case n < 52:
				w.save()
			case n < 56:
				pick(w, w.pasts...)()
			case n < 70: // a controller that is behind leaves entries for the others
				for _, q := range w.questions() {
					c.lookup(q)
				}
				c.Put(c.networks(c.IDs()...))
			default:
				w.compare(c, fmt.Sprint("step ", step))
			}
		}
		process, memcached := w.controllers[0].Stats().Process, w.controllers[1].Stats().Memcached
		t.Logf("process %+v, memcached %+v", process, memcached)
		if process.Hits == 0 || memcached.Hits == 0 {
			t.Error("a tier was never used")
		}
	})
}
