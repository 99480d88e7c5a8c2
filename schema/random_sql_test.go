package schema

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// agreesWithTheRows holds a good version to the tables. It reads them with plain
// queries of its own, and also with the store's reader, from scratch.
func (f *fixture) agreesWithTheRows(n *Network) {
	f.t.Helper()
	same := func(what string, want []string, query string) {
		f.t.Helper()
		got := strings.Fields(f.column(query, n.ID))
		slices.Sort(got)
		slices.Sort(want)
		f.equal(what, got, want)
	}
	join := func(values ...any) string {
		return strings.ReplaceAll(strings.TrimSpace(fmt.Sprintln(values...)), " ", ",")
	}
	var switches, subnets, links, endpoints, addresses, labels, placed, bound []string
	for _, s := range n.Switches {
		switches, labels = append(switches, join(s.ID, s.Name, dpidColumn(s.DPID))), append(labels, join(s.Label, 0, s.ID))
		for _, subnet := range s.Subnets {
			subnets = append(subnets, join(s.ID, subnet))
		}
	}
	bit := map[bool]int{true: 1}
	for _, l := range n.Links {
		for _, end := range l.Ends {
			links = append(links, join(l.ID, end.PortID, end.Switch, end.Port, bit[l.Enabled]))
		}
	}
	for _, e := range n.Endpoints {
		endpoints = append(endpoints, join(e.PortID, e.Name, e.Number, e.Host, e.Interface, e.MAC, e.Switch, e.Port, bit[e.Enabled]))
		labels = append(labels, join(e.Label, e.PortID, 0))
		for _, ip := range e.IPs {
			addresses = append(addresses, join(e.PortID, ip))
		}
		if e.Host != "" {
			placed = append(placed, join(e.ID, e.HostID))
		}
		if e.Host != "" && e.Interface != "" {
			bound = append(bound, join(e.PortID, e.HostID, e.Interface))
		}
	}
	const c = ` || ',' || `
	same("switches", switches, `SELECT id`+c+`name`+c+`dpid FROM nodes WHERE kind = 'switch' AND network_id = ?`)
	same("subnets", subnets, `SELECT node_id`+c+`prefix FROM subnets WHERE network_id = ?`)
	same("subnet counts", subnets, `SELECT COALESCE(s.node_id, 0)`+c+`c.prefix FROM subnet_counts c
		LEFT JOIN subnets s ON s.network_id = c.network_id AND s.prefix = c.prefix WHERE c.network_id = ?`)
	same("links", links, `SELECT l.link_id`+c+`p.id`+c+`n.name`+c+`p.number`+c+`l.enabled FROM switch_links l
		JOIN ports p ON p.id IN (l.a_port_id, l.b_port_id) JOIN nodes n ON n.id = p.node_id WHERE p.network_id = ?`)
	same("endpoints", endpoints, `SELECT e.port_id`+c+`e.name`+c+`e.number`+c+`COALESCE(e.host, '')`+c+`COALESCE(e.interface, '')`+c+
		`e.mac`+c+`s.name`+c+`p.number`+c+`(e.enabled AND p.enabled) FROM endpoints e JOIN links l ON e.port_id IN (l.a_port_id, l.b_port_id)
		JOIN ports p ON p.id = l.a_port_id + l.b_port_id - e.port_id JOIN nodes s ON s.id = p.node_id WHERE e.network_id = ?`)
	same("addresses", addresses, `SELECT port_id`+c+`ip FROM addresses WHERE network_id = ?`)
	same("labels", labels, `SELECT label`+c+`COALESCE(port_id, 0)`+c+`COALESCE(node_id, 0) FROM labels WHERE freed_revision IS NULL AND network_id = ?`)
	same("node_map", slices.Compact(placed), `SELECT n.id`+c+`m.phys_node_id FROM node_map m JOIN nodes n ON n.id = m.node_id WHERE n.network_id = ?`)
	same("port_map", bound, `SELECT p.id`+c+`i.phys_node_id`+c+`i.name FROM port_map m
		JOIN ports p ON p.id = m.port_id JOIN phys_ports i ON i.id = m.phys_port_id WHERE p.network_id = ?`)

	var blocks, backends, layered []string
	for _, e := range n.Endpoints {
		for _, b := range orZero(e.Services).NATPorts {
			blocks = append(blocks, join(e.PortID, e.Services.SourceNAT, b.First, b.Last))
		}
	}
	for _, b := range n.LoadBalancers {
		for _, e := range b.Backends {
			backends = append(backends, join(b.Name, e.Endpoint, e.Number, bit[!e.Unhealthy]))
		}
	}
	for _, l := range n.Layers {
		for _, p := range l.Ports {
			layered = append(layered, join(l.Name, p.Endpoint, p.Number))
		}
	}
	same("blocks", blocks, `SELECT port_id`+c+`source_nat`+c+`first_port`+c+`last_port FROM nat_ports WHERE network_id = ?`)
	same("backends", backends, `SELECT balancer`+c+`endpoint`+c+`number`+c+`healthy FROM balancer_backends WHERE network_id = ?`)
	same("layers", layered, `SELECT layer`+c+`endpoint`+c+`number FROM port_layers WHERE network_id = ?`)
	f.equal("from scratch", content(f.fromScratch(n.ID)), content(n))
}

// fromScratch returns the version that the rows would get, and writes nothing.
func (f *fixture) fromScratch(id int64) (n *Network) {
	rollBack := errors.New("roll back")
	_, err := f.publish(f.ctx, func(w *publication) {
		if w.publishRows([]int64{id}); w.err == nil {
			n, w.err = w.published[0], rollBack
		}
	})
	f.equal("error", errors.Is(err, rollBack), true)
	return n
}

// statements are what a careless person might type. A word in braces is a random
// id of that table, or one of the listed choices.
var statements = []string{
	`INSERT INTO networks (tenant_id, name) VALUES ({tenants}, '{x|y|z}')`,
	`INSERT INTO nodes (network_id, kind, name) VALUES ({networks}, '{switch|switch|router|endpoint}', '{s0|s1|s2}')`,
	`INSERT INTO nodes (network_id, name) SELECT network_id, '{e0|e1|e5|e6}' FROM node_names WHERE node_id = {switches};
	 INSERT INTO ports (node_id, connect_to, host_id, interface, auto_ip)
	 SELECT n.id, (SELECT MIN(s.id) FROM nodes s WHERE s.network_id = n.network_id AND s.kind = 'switch'), {phys_nodes}, '{p0|p1|p5|p6}', {1|1|0}
	 FROM nodes n ORDER BY n.id DESC LIMIT 1`,
	`INSERT INTO ports (node_id, connect_to) VALUES ({nodes}, {switches})`,
	`INSERT INTO ports (node_id, number) VALUES ({switches}, {NULL|1|5})`,
	`INSERT INTO links (a_port_id, b_port_id) VALUES ({ports}, {ports})`,
	`INSERT INTO subnets (node_id, prefix) VALUES ({switches}, '{10.0.2.0/30|10.0.3.0/24|10.0.0.0/16|fd05::/64|fd05:0::/64}')`,
	`INSERT INTO addresses (port_id, ip) VALUES ({ports}, '{10.0.0.5|10.0.1.5|fd00::5|fd00::1:0:0:0:5}')`,
	`UPDATE networks SET app = '{learning|default|typo}' WHERE id = {networks}`,
	`UPDATE nodes SET {dpid = NULL|name = 'e7'|kind = 'endpoint'|max_rules = 9} WHERE id = {nodes}`,
	`UPDATE ports SET {enabled = 0|enabled = 1|mac = NULL|number = NULL|number = 7|auto_ip = 0|auto_ip = 1} WHERE id = {ports}`,
	`UPDATE ports SET connect_to = {switches} WHERE id = {ports}`,
	`UPDATE ports SET host_id = {phys_nodes}, interface = '{p0|p1|p2}' WHERE id = {ports} AND mac IS NOT NULL`,
	`UPDATE addresses SET ip = '{10.0.0.4|10.0.1.4|10.9.9.9}' WHERE id = {addresses}`,
	`UPDATE subnets SET prefix = '{10.0.4.0/24|10.0.0.0/30}' WHERE id = {subnets}`,
	`UPDATE phys_nodes SET {tunnel_ip = '192.0.2.1'|tunnel_ip = NULL|key_fingerprint = 'k'} WHERE id = {phys_nodes}`,
	`UPDATE node_map SET phys_node_id = {phys_nodes} WHERE node_id = {nodes}`,
	`DELETE FROM port_map WHERE port_id = {ports}`,
	`DELETE FROM networks WHERE id = {networks}`,
	`DELETE FROM nodes WHERE id = {nodes}`,
	`DELETE FROM ports WHERE id = {ports}`,
	`DELETE FROM links WHERE id = {links}`,
	`DELETE FROM subnets WHERE id = {subnets}`,
	`DELETE FROM addresses WHERE id = {addresses}`,
	`DELETE FROM changes WHERE revision IS NOT NULL`,
	`INSERT INTO load_balancers (network_id, name, ipv4, port, health) VALUES ({networks}, '{p|q}', '{10.0.0.2|10.9.0.1|10.9.0}', {80|81}, {0|1});
	 INSERT INTO backends (balancer_id, port_id, healthy) SELECT l.id, p.id, {0|1} FROM ports p, (SELECT MAX(id) AS id FROM load_balancers) l WHERE p.id = {ports}`,
	`INSERT INTO source_nats (network_id, name, ipv4, block_size) VALUES ({networks}, '{p|q}', '{10.0.1.2|10.9.0.2}', {256|30000});
	 INSERT INTO nat_members (nat_id, port_id) SELECT s.id, p.id FROM source_nats s JOIN ports p ON p.network_id = s.network_id
	 WHERE p.mac IS NOT NULL AND s.id = (SELECT MAX(id) FROM source_nats)`,
	`UPDATE source_nats SET {block_size = 100|first_port = 1100|last_port = 1300} WHERE id = {source_nats}`,
	`DELETE FROM nat_blocks WHERE id = {nat_blocks}`,
	`INSERT INTO static_nats (port_id, outside) VALUES ({ports}, '{10.0.0.3|10.9.0.3|fd09::3}')`,
	`INSERT INTO port_qos (port_id, dscp) VALUES ({ports}, {0|NULL})`,
	`INSERT INTO mirrors (port_id, to_port_id) VALUES ({ports}, {ports})`,
	`INSERT INTO layers (network_id, name, owner) VALUES ({networks}, '{p|q}', 'o');
	 INSERT INTO layer_ports (layer_id, port_id) SELECT l.id, p.id FROM ports p, (SELECT MAX(id) AS id FROM layers) l WHERE p.id = {ports}`,
	`DELETE FROM layers WHERE id = {layers}`,
}

var braces = regexp.MustCompile(`\{[^}]*\}`)

// A sqlWorld is a store that people and the API both write to, and a reader that
// follows it as a controller does.
type sqlWorld struct {
	*fixture
	followed Position
	versions map[int64]*Network
	holds    map[[2]int64]*Network // by network and host
	seen     map[string]int        // how often each kind of thing has happened
}

func (w *sqlWorld) typeSQL(t *rapid.T) {
	text := braces.ReplaceAllStringFunc(rapid.SampledFrom(statements).Draw(t, "statement"), func(word string) string {
		word = strings.Trim(word, "{}")
		choices := strings.Split(word, "|")
		if len(choices) == 1 {
			table := strings.Replace(word, "switches", "nodes WHERE kind = 'switch'", 1)
			choices = strings.Split(cmp.Or(w.column(`SELECT id FROM `+table+` ORDER BY id`), "1"), " ")
		}
		return rapid.SampledFrom(choices).Draw(t, word)
	})
	for statement := range strings.SplitSeq(text, ";") {
		if err := w.trySQL(statement); err != nil {
			w.seen["refused"]++
			return
		}
	}
}

func (w *sqlWorld) applyOne(t *rapid.T) {
	d := drawDocument(t, rapid.SampledFrom(networkNames).Draw(t, "network"))
	result, err := w.Apply(w.ctx, []Document{d}, ApplyOptions{})
	if errors.As(err, &Problems{}) {
		return
	}
	w.check(err)
	n, err := w.Network(w.ctx, result.Networks[0].ID)
	w.check(err)
	w.equal("problem after an apply", n.Problem, "")
	w.equal("endpoints", len(n.Endpoints), len(portsOf(d)))
	w.agreesWithTheRows(n)
	w.writesNothing("a second apply", func() { w.apply(d) })
	if before := w.versions[n.ID]; before != nil && before.Frozen {
		w.seen["mended"]++
	}
	w.follow()
}

// follow takes in what has been published. A frozen version must be the one before it.
func (w *sqlWorld) follow() {
	changes := w.since(w.followed)
	networks, err := w.Published(w.ctx, changes.Networks)
	w.check(err)
	for i, n := range networks {
		if before := w.versions[n.ID]; n.Frozen && before != nil {
			w.seen["frozen"]++
			w.equal("frozen", []any{n.App, n.Switches, n.Links, len(n.Endpoints)}, []any{before.App, before.Switches, before.Links, len(before.Endpoints)})
			for i, e := range before.Endpoints {
				e.Interface = e.Interface[:len(n.Endpoints[i].Interface)] // it may have lost that
				w.equal("frozen endpoint", content(&Network{Endpoints: n.Endpoints[i : i+1]}), content(&Network{Endpoints: []Endpoint{e}}))
			}
		}
		if w.versions[n.ID] = n; changes.Networks[i].Gone {
			delete(w.versions, n.ID)
		}
	}
	w.followed = changes.Position
}

func (w *sqlWorld) publishAndCheck(*rapid.T) {
	w.sync()
	w.follow()
	w.equal("pending", w.column(`SELECT COUNT(*) FROM changes WHERE revision IS NULL`), 0)
	all := w.since(Position{}).Networks
	w.equal("networks followed", len(w.versions), len(all))
	used := map[string]bool{}
	once := func(what ...any) {
		key := fmt.Sprintln(what...)
		w.equal(key+"is used twice", used[key], false)
		used[key] = true
	}
	for _, v := range all {
		n := w.versions[v.NetworkID]
		w.equal("position followed", n.Position, v.Position)
		if n.Frozen {
			scratch := w.fromScratch(n.ID)
			w.equal("from scratch", []any{content(scratch), scratch.Problem}, []any{content(n), n.Problem})
		} else {
			w.agreesWithTheRows(n)
		}
		for _, s := range n.Switches {
			once("label", s.Label)
			once("dpid", n.ID, s.DPID)
		}
		for _, e := range n.Endpoints {
			once("label", e.Label)
			once("mac", n.ID, e.MAC)
			once("port", e.SwitchID, e.Port)
			for _, ip := range e.IPs {
				once("ip", n.ID, ip)
			}
			if e.at().isSet() {
				once("interface", e.at())
			}
		}
	}
	for _, n := range w.holds {
		reserved := strings.Fields(w.column(`SELECT label FROM labels WHERE network_id = ?`, n.ID))
		for _, e := range n.Endpoints {
			w.equal("a label that a host holds is reserved", slices.Contains(reserved, strconv.Itoa(int(e.Label))), true)
		}
	}
}

// serve brings a host up to date.
func (w *sqlWorld) serve(host string) {
	var acks []Ack
	for _, n := range w.versions {
		for _, h := range n.Holders {
			if key := [2]int64{n.ID, h.ID}; h.Name == host {
				if w.holds[key] = n; h.Leaving {
					delete(w.holds, key)
				}
				acks = append(acks, Ack{NetworkID: n.ID, HostID: h.ID, Revision: n.Revision})
			}
		}
	}
	w.check(w.Acknowledge(w.ctx, acks))
	w.follow()
}

func TestRandomSQL(t *testing.T) {
	seen := map[string]int{}
	f := newFixture(t)
	f.enrol("h1")
	f.enrol("h2")
	rapid.Check(t, func(rt *rapid.T) {
		f.t = rt
		defer func() { f.t = t }()
		w := &sqlWorld{fixture: f, versions: map[int64]*Network{}, holds: map[[2]int64]*Network{}, seen: seen}
		defer func() {
			w.sql(`DELETE FROM networks`)
			w.sync()
			w.follow()
			for _, host := range hostNames {
				w.serve(host)
			}
			w.equal("tables in use", without(w.tablesInUse(), []string{"tenants"}), "[phys_nodes]")
			w.sql(`DELETE FROM phys_nodes WHERE name = 'never-enrols'`)
			w.sql(`UPDATE phys_nodes SET tunnel_ip = NULL`)
		}()
		w.applyOne(rt)
		rt.Repeat(map[string]func(*rapid.T){
			"sql":             w.typeSQL,
			"sql and publish": func(t *rapid.T) { w.typeSQL(t); w.publishAndCheck(t) },
			"more sql":        func(t *rapid.T) { w.typeSQL(t); w.typeSQL(t); w.publishAndCheck(t) },
			"apply":           w.applyOne,
			"serve":           func(t *rapid.T) { w.serve(rapid.SampledFrom(hostNames).Draw(t, "host")) },
		})
		w.publishAndCheck(rt)
	})
	for _, what := range []string{"refused", "frozen", "mended"} {
		f.equal("something was "+what, seen[what] > 0, true)
	}
}
