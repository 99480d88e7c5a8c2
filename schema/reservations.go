package schema

import (
	"maps"
	"slices"
)

// A nodeShare is a row of node_reservations, and a linkShare one of link_reservations.
type (
	nodeShare struct {
		switches, rules, cores int
		bandwidth              int64
	}
	linkShare struct {
		paths     int
		bandwidth int64
	}
)

func (s *nodeShare) columns() into { return into{&s.switches, &s.rules, &s.cores, &s.bandwidth} }
func (s *linkShare) columns() into { return into{&s.paths, &s.bandwidth} }

// The states of a row of stranded.
const (
	broken  = "broken"  // the link carries nothing
	stuck   = "stuck"   // it works, but should move and cannot
	refused = "refused" // the network's rows do not fit, so it is frozen
)

type strandedKey struct {
	linkID int64
	state  string
}

// A reservation is what one version takes of the fabric, by id, and what it waits for.
type reservation struct {
	nodes    map[int64]nodeShare
	links    map[int64]linkShare
	stranded map[strandedKey]string
}

func newReservation() *reservation {
	return &reservation{map[int64]nodeShare{}, map[int64]linkShare{}, map[strandedKey]string{}}
}

// count adds what a placed network takes.
func (r *reservation) count(n *Network) {
	add := func(id int64, s nodeShare) {
		sum := r.nodes[id]
		r.nodes[id] = nodeShare{sum.switches + s.switches, sum.rules + s.rules, sum.cores + s.cores, sum.bandwidth + s.bandwidth}
	}
	n.eachStop(func(id int64) { add(id, nodeShare{}) })
	for _, s := range n.Switches {
		if s.Node != nil {
			add(s.Node.ID, nodeShare{switches: 1, rules: s.MaxRules})
		}
	}
	for i := 0; i < len(n.Endpoints); i += n.Endpoints[i].Ports {
		if e := &n.Endpoints[i]; e.Cores > 0 && e.HostID != 0 {
			add(e.HostID, nodeShare{cores: e.Cores})
		}
	}
	n.eachPath(func(p *Path) {
		for i, h := range p.Hops {
			if sum := r.links[h.LinkID]; h.LinkID != 0 {
				r.links[h.LinkID] = linkShare{sum.paths + 1, sum.bandwidth + int64(p.Bandwidth)}
			} else {
				add(p.Stops[i].ID, nodeShare{bandwidth: int64(p.Bandwidth)})
				add(p.Stops[i+1].ID, nodeShare{bandwidth: int64(p.Bandwidth)})
			}
		}
	})
}

// frees says that next leaves some of r to other networks.
func (r *reservation) frees(next *reservation) bool {
	for id, was := range r.nodes {
		if now := next.nodes[id]; now.rules < was.rules || now.cores < was.cores || now.bandwidth < was.bandwidth {
			return true
		}
	}
	for id, was := range r.links {
		if next.links[id].bandwidth < was.bandwidth {
			return true
		}
	}
	return false
}

// reason returns why the network is stranded: the first way in which it is worse off than before.
func (r *reservation) reason(before *reservation) (reason string) {
	var first strandedKey
	for key, why := range r.stranded {
		if before != nil && (before.stranded[key] != "" || before.stranded[strandedKey{key.linkID, broken}] != "") {
			continue
		}
		if reason == "" || key.linkID < first.linkID || key.linkID == first.linkID && key.state < first.state {
			first, reason = key, why
		}
	}
	return reason
}

// readReservations sets each network's reserved.
func (t *tx) readReservations(networks []*stored) {
	byID := make(map[int64]*reservation, len(networks))
	var ids []int64
	for _, n := range networks {
		if n.reserved = newReservation(); n.onFabric {
			byID[n.ID], ids = n.reserved, append(ids, n.ID)
		}
	}
	var network, id int64
	var node nodeShare
	eachOf(t, ids, append(into{&network, &id}, node.columns()...), func() { byID[network].nodes[id] = node },
		`SELECT network_id, phys_node_id, switches, rules, cores, bandwidth FROM node_reservations WHERE network_id IN (?)`)
	var link linkShare
	eachOf(t, ids, append(into{&network, &id}, link.columns()...), func() { byID[network].links[id] = link },
		`SELECT network_id, phys_link_id, paths, bandwidth FROM link_reservations WHERE network_id IN (?)`)
	var state, reason string
	eachOf(t, ids, into{&network, &id, &state, &reason}, func() { byID[network].stranded[strandedKey{id, state}] = reason },
		`SELECT network_id, link_id, state, reason FROM stranded WHERE network_id IN (?)`)
}

// writeReservations replaces each network's reserved by its reserves.
func (w *publication) writeReservations(networks []*stored) {
	for _, n := range networks {
		w.freedCapacity = w.freedCapacity || n.reserved.frees(n.reserves)
		w.anyStranded = w.anyStranded || len(n.reserves.stranded) > 0
		w.anyReserved = w.anyReserved || len(n.reserves.nodes) > 0
	}
	rewrite(w.tx, networks, "node_reservations", "phys_node_id, switches, rules, cores, bandwidth",
		func(r *reservation) map[int64]nodeShare { return r.nodes },
		func(id int64, s nodeShare) []any { return []any{id, s.switches, s.rules, s.cores, s.bandwidth} })
	rewrite(w.tx, networks, "link_reservations", "phys_link_id, paths, bandwidth",
		func(r *reservation) map[int64]linkShare { return r.links },
		func(id int64, s linkShare) []any { return []any{id, s.paths, s.bandwidth} })
	rewrite(w.tx, networks, "stranded", "link_id, state, reason",
		func(r *reservation) map[strandedKey]string { return r.stranded },
		func(key strandedKey, reason string) []any { return []any{key.linkID, key.state, reason} })
}

// rewrite replaces the rows of one table for the networks in which any of them differ.
func rewrite[K, V comparable](t *tx, networks []*stored, table, columns string, part func(*reservation) map[K]V, values func(K, V) []any) {
	changed := slices.DeleteFunc(slices.Clone(networks), func(n *stored) bool { return maps.Equal(part(n.reserved), part(n.reserves)) })
	var stale []int64
	for _, n := range changed {
		if len(part(n.reserved)) > 0 {
			stale = append(stale, n.ID)
		}
	}
	t.execOf(stale, `DELETE FROM `+table+` WHERE network_id IN (?)`)
	rows := t.bulk(`INSERT INTO ` + table + ` (` + columns + `, network_id)`)
	for _, n := range changed {
		for key, value := range part(n.reserves) {
			rows.add(append(values(key, value), n.ID)...)
		}
	}
	rows.flush()
}
