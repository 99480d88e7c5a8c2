package schema

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func (f *fixture) allNetworks() []*Network {
	f.sync()
	networks, err := f.Networks(f.ctx)
	f.check(err)
	return networks
}

// rows returns a query's rows, sorted.
func (f *fixture) rows(query string, columns int) (rows []string) {
	f.check(f.read(f.ctx, func(t *tx) {
		values, dest := make([]string, columns), make(into, columns)
		for i := range dest {
			dest[i] = &values[i]
		}
		t.each(dest, func() { rows = append(rows, strings.Join(values, " ")) }, query)
	}))
	slices.Sort(rows)
	return rows
}

// checkPlacements holds the tables to the versions, and the versions to the fabric.
func (f *fixture) checkPlacements() {
	f.t.Helper()
	networks, fabric := f.allNetworks(), f.physical()
	nodes, links := map[int64]*PhysNode{}, map[int64]*PhysLink{}
	for i := range fabric.Nodes {
		nodes[fabric.Nodes[i].ID] = &fabric.Nodes[i]
	}
	for i := range fabric.Links {
		links[fabric.Links[i].ID] = &fabric.Links[i]
	}
	var hops, labels, places, cut []string
	add := func(rows *[]string, values ...any) { *rows = append(*rows, strings.TrimSpace(fmt.Sprintln(values...))) }
	rules, cores, underlay, reserved := map[int64]int{}, map[int64]int{}, map[int64]Bandwidth{}, map[int64]Bandwidth{}
	for _, n := range networks {
		at, carriers := map[int64]int64{}, map[int64]bool{}
		for _, s := range n.Switches {
			if add(&labels, TunnelScope, s.Label, n.ID); s.Node != nil {
				at[s.ID], carriers[s.Node.ID] = s.Node.ID, true
				rules[s.Node.ID] += s.MaxRules
				add(&places, s.ID, s.Node.ID)
			}
		}
		path := func(p *Path, from, to int64) {
			f.equal("a path's ends", []bool{from == 0 || p.Stops[0].ID == from, to == 0 || p.Stops[len(p.Hops)].ID == to}, "[true true]")
			works := true
			for _, s := range p.Stops {
				carriers[s.ID], works = true, works && nodes[s.ID] != nil && nodes[s.ID].State != Down
			}
			for i, h := range p.Hops {
				f.equal("a label is the one before", i > 0 && h.Label == p.Hops[i-1].Label, false)
				add(&labels, h.scope(), h.Label, n.ID)
				l := links[h.LinkID]
				if h.LinkID == 0 {
					underlay[p.Stops[i].ID] += p.Bandwidth
					underlay[p.Stops[i+1].ID] += p.Bandwidth
				} else if works = works && l != nil && l.Ends[0].State != Down && l.Ends[1].State != Down; l == nil {
					continue
				}
				reserved[h.LinkID] += p.Bandwidth
				add(&hops, p.ID, i, h.LinkID, p.Stops[i].ID, p.Stops[i+1].ID, h.Label)
			}
			if f.equal("works, of "+p.stopNames()+" "+p.Broken, works, p.Broken == ""); !works {
				add(&cut, p.ID)
			}
		}
		for _, l := range n.Links {
			from, to := at[l.Ends[0].SwitchID], at[l.Ends[1].SwitchID]
			f.equal("has a path, has an anchor", []bool{l.Path != nil, l.Label != 0}, []bool{from+to != 0, (from == 0) != (to == 0)})
			if l.Path != nil {
				path(l.Path, from, to)
			}
			if l.Label != 0 {
				add(&labels, TunnelScope, l.Label, n.ID)
			}
		}
		for _, e := range n.Endpoints {
			if add(&labels, TunnelScope, e.Label, n.ID); e.HostID != 0 {
				add(&places, e.ID, e.HostID)
				cores[e.HostID] += e.Cores
				carriers[e.HostID] = true
			}
			if f.equal("has a path", e.Path != nil, e.HostID != 0 && at[e.SwitchID] != 0); e.Path != nil {
				path(e.Path, e.HostID, at[e.SwitchID])
			}
		}
		var holders []int64
		for _, h := range n.Holders {
			if !h.Leaving {
				holders = append(holders, h.ID)
			}
		}
		f.equal("holders", holders, slices.Sorted(maps.Keys(carriers)))
	}
	sorted := func(rows []string) []string { return slices.Sorted(slices.Values(rows)) }
	f.equal("labels", f.rows(`SELECT scope, label, network_id FROM labels WHERE freed_revision IS NULL`, 3), sorted(labels))
	f.equal("path_map", f.rows(`SELECT link_id, hop, COALESCE(phys_link_id, 0), from_node_id, to_node_id, label FROM path_map`, 6), sorted(hops))
	f.equal("node_map", f.rows(`SELECT node_id, phys_node_id FROM node_map`, 2), sorted(places))
	f.equal("broken_links", f.rows(`SELECT link_id FROM broken_links`, 1), sorted(cut))
	for id, n := range nodes {
		f.equal("usage of "+n.Name, []any{n.UsedRules, n.UsedCores, n.Reserved}, []any{rules[id], cores[id], underlay[id]})
		f.equal(n.Name+" is oversold", n.Rules != 0 && n.UsedRules > n.Rules || n.Cores != 0 && n.UsedCores > n.Cores ||
			n.Bandwidth != 0 && n.Reserved > n.Bandwidth, false)
	}
	for id, l := range links {
		f.equal(fmt.Sprint("usage of link ", id), []any{l.Reserved, l.Bandwidth != 0 && l.Reserved > l.Bandwidth}, []any{reserved[id], false})
	}
}

func drawFabric(t *rapid.T) Document {
	d := ring(4)
	for i := range 4 {
		d.Fabric.Nodes[i].Rules = rapid.SampledFrom([]int{0, 300, 1000}).Draw(t, "rules")
		d.Fabric.Links[i].Bandwidth = rapid.SampledFrom([]Bandwidth{Gbit, Gbit, 500 * Mbit}).Draw(t, "capacity")
	}
	d.Fabric.Nodes = append(d.Fabric.Nodes,
		PhysNodeSpec{Name: "h1", Kind: HostNode, Cores: 3, Bandwidth: 700 * Mbit}, PhysNodeSpec{Name: "h2", Kind: HostNode, Cores: 2, Rules: 600})
	for _, l := range []PhysLinkSpec{cable("h1:e1", "n1:3", Gbit), cable("h2:e1", "n3:3", Gbit), cable("n2:4", "n4:4", Gbit), cable("h1", "h2", Gbit)} {
		if rapid.IntRange(0, 3).Draw(t, "leave out") < 3 {
			d.Fabric.Links = append(d.Fabric.Links, l)
		}
	}
	return d
}

func drawPinned(t *rapid.T, name string) Document {
	d := Document{Tenant: "t", Network: name, Spread: rapid.Bool().Draw(t, "spread")}
	bandwidth := rapid.SampledFrom([]Bandwidth{0, 100 * Mbit, 400 * Mbit})
	for i := range rapid.IntRange(1, 3).Draw(t, "switches") {
		s := SwitchSpec{Name: fmt.Sprint("s", i), Pinned: rapid.IntRange(0, 4).Draw(t, "distributed") < 4}
		e := EndpointSpec{Name: fmt.Sprint("e", i), Switch: s.Name, Host: rapid.SampledFrom([]string{"h1", "h2", "n1", "n3", ""}).Draw(t, "host")}
		if s.Pinned {
			s.Node, e.Bandwidth = rapid.SampledFrom([]string{"", "", "", "n2", "n4"}).Draw(t, "node"), bandwidth.Draw(t, "bandwidth")
		}
		if d.Switches = append(d.Switches, s); rapid.Bool().Draw(t, "endpoint") {
			d.Endpoints = append(d.Endpoints, e)
		}
		if l := (LinkSpec{Ends: [2]EndSpec{{Switch: "s0"}, {s.Name, uint32(rapid.SampledFrom([]int{0, 0, 9}).Draw(t, "port"))}}}); i > 0 {
			if s.Pinned {
				l.Bandwidth = bandwidth.Draw(t, "bandwidth")
			}
			d.Links = append(d.Links, l)
		}
	}
	return d
}

// A labelWatch follows the labels of hops from one version to the next.
type labelWatch struct {
	*fixture
	held map[string]heldLabel // by scope and label: what some holder may have
}

type heldLabel struct {
	networkID int64
	meaning   string
}

func (w *labelWatch) look() {
	for _, n := range w.allNetworks() {
		n.eachPath(func(p *Path) {
			for i, h := range p.Hops {
				key, now := fmt.Sprint(h.scope(), " ", h.Label), heldLabel{n.ID, fmt.Sprint(p.ID, p.route(), i)}
				if was, held := w.held[key]; held {
					w.equal("the meaning of label "+key, now, was)
				}
				w.held[key] = now
			}
		})
	}
	inTable := w.rows(`SELECT scope, label FROM labels`, 2)
	for key := range w.held {
		w.equal("label "+key+" is still taken", slices.Contains(inTable, key), true)
	}
}

func TestNothingIsOversoldOrLeaked(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		f := openFixture(t.Context(), rt, newDatabase(t, onMariaDB))
		defer f.Close()
		f.startHost("h1")
		f.startHost("h2")
		f.build(drawFabric(rt))
		w := &labelWatch{fixture: f, held: map[string]heldLabel{}}
		name := rapid.SampledFrom([]string{"x", "y", "z"})
		apply := func(docs ...Document) {
			if _, err := f.tryAsAdmin(docs...); err != nil {
				_, isRefusal := err.(Problems) //nolint:errorlint // callers rely on its not being wrapped
				f.equal("is a refusal: "+err.Error(), isRefusal, true)
			}
		}
		ackAll := func() {
			for id := range strings.FieldsSeq(f.column(`SELECT network_id FROM versions`)) {
				var network int64
				_, _ = fmt.Sscan(id, &network)
				f.ackAll(network)
			}
			clear(w.held)
		}
		for range 20 {
			fabric := f.physical()
			node, link := rapid.SampledFrom(fabric.Nodes).Draw(rt, "node"), rapid.SampledFrom(fabric.Links).Draw(rt, "link")
			var err error
			switch rapid.IntRange(0, 11).Draw(rt, "step") {
			case 0, 1, 2, 3:
				apply(drawPinned(rt, name.Draw(rt, "name")))
			case 4:
				f.sql(`DELETE FROM networks WHERE name = ?`, name.Draw(rt, "name"))
			case 5, 6:
				f.setPort(link.Ends[0].String(), map[bool]string{false: "no carrier"}[link.Ends[0].State == Down])
			case 7:
				err = f.Observe(f.ctx, Observation{Nodes: []NodeSeen{{ID: node.ID, Up: node.State == Down}}})
			case 8:
				_, err = f.DrainNode(f.ctx, node.Name, !node.Drained)
			case 9:
				f.sql(`UPDATE phys_links SET drained = 1 - drained WHERE id = ?`, link.ID)
			case 10:
				apply(drawFabric(rt))
			default:
				ackAll()
			}
			f.check(err)
			f.checkPlacements()
			w.look()
		}

		// No network waits for what is already there.
		const stranded = `SELECT network_id, link_id, state FROM stranded`
		before := f.rows(stranded, 3)
		f.sql(`UPDATE phys_nodes SET kind = kind`)
		f.sync()
		f.equal("stranded after trying again", f.rows(stranded, 3), before)

		f.sql(`DELETE FROM networks`)
		f.sync()
		ackAll()
		f.equal("tables in use", without(f.tablesInUse(), []string{"tenants"}), "[phys_links phys_nodes phys_ports]")
	})
}
