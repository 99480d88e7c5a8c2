package schema

import (
	"cmp"
	"context"
	"maps"
	"slices"
)

// A freed label must not name anything else while some host may still use it in
// its old sense. Each host that may hold a network therefore has a row in
// holders, written before the host is sent anything, with the oldest revision
// that it may hold. A label freed at revision r is deleted once no holder of its
// network is older than r.

// Acknowledge records what hosts have applied, forgets the holders that have
// left, and deletes the freed labels that no host can hold any longer. It writes
// only if one of those was waiting, and publishes the networks whose holders or
// freed labels it changes. Acks may repeat, and may come late or out of order.
func (s *Store) Acknowledge(ctx context.Context, acks []Ack) error {
	var awaited []Ack
	if err := s.read(ctx, func(t *tx) { awaited = t.awaited(acks) }); err != nil || len(awaited) == 0 {
		return err
	}
	byNetwork := map[int64][]Ack{}
	for _, a := range awaited {
		byNetwork[a.NetworkID] = append(byNetwork[a.NetworkID], a)
	}
	// A change waits for the batch that is under way, so those are small unless many are due.
	atOnce := min(max(len(byNetwork)/16, 2), networksAtOnce)
	var failed error
	for batches := slices.Collect(slices.Chunk(slices.Sorted(maps.Keys(byNetwork)), atOnce)); len(batches) > 0; batches = batches[1:] {
		var some []Ack
		for _, id := range batches[0] {
			some = append(some, byNetwork[id]...)
		}
		switch theirs, err := s.tryPublish(ctx, func(w *publication) { w.acknowledge(w.awaited(some)) }); {
		case err == nil:
		case !theirs:
			return err
		case len(batches[0]) > 1: // one network that is locked must not hold up the others
			batches = slices.AppendSeq(batches, slices.Chunk(batches[0], 1))
		default:
			failed = err
		}
	}
	return failed
}

// awaited returns the acks that a leaving holder or a freed label waits for.
func (t *tx) awaited(acks []Ack) []Ack {
	type wait struct {
		left, freed, head Revision
		fence             uint64
	}
	var ids []int64
	for _, a := range acks {
		ids = append(ids, a.NetworkID)
	}
	waits := map[[2]int64]wait{}
	var key [2]int64
	var w wait
	const freedSince = `FROM labels f WHERE f.network_id = o.network_id AND f.port_id IS NULL AND f.node_id IS NULL
		AND f.freed_revision > o.acked_revision`
	eachOf(t, distinct(ids), into{&key[0], &key[1], &w.left, &w.freed, &w.head, &w.fence}, func() { waits[key] = w },
		`SELECT o.network_id, o.host_id, COALESCE(o.left_revision, 0), COALESCE((SELECT MIN(f.freed_revision) `+freedSince+`), 0),
			(SELECT revision FROM meta), COALESCE((SELECT fence FROM leases WHERE slot = o.network_id % 256), 0)
		FROM holders o WHERE o.network_id IN (?) AND (o.left_revision IS NOT NULL OR EXISTS (SELECT 1 `+freedSince+`))`)
	return slices.DeleteFunc(slices.Clone(acks), func(a Ack) bool {
		w := waits[[2]int64{a.NetworkID, a.HostID}]
		reaches := func(r Revision) bool { return r != 0 && r <= a.Revision }
		// A revision yet to come is from before a restore, and proves nothing.
		return a.Fence != w.fence || a.Revision > w.head || !reaches(w.left) && !reaches(w.freed)
	})
}

func (w *publication) acknowledge(acks []Ack) {
	type report struct {
		networkID int64
		revision  Revision
	}
	var ids []int64
	hosts := map[report][]int64{}
	for _, a := range acks {
		r := report{a.NetworkID, a.Revision}
		ids, hosts[r] = append(ids, a.NetworkID), append(hosts[r], a.HostID)
	}
	for r, hosts := range hosts {
		w.announce()
		w.execOf(hosts, `UPDATE holders SET acked_revision = ? WHERE network_id = ? AND acked_revision < ? AND host_id IN (?)`,
			r.revision, r.networkID, r.revision)
	}
	w.publishRows(idsOf(w.tx, distinct(ids), `SELECT o.network_id FROM holders o WHERE o.network_id IN (?) GROUP BY o.network_id
		HAVING COUNT(CASE WHEN o.left_revision <= o.acked_revision THEN 1 END) > 0
		OR MIN(o.acked_revision) >= (SELECT MIN(f.freed_revision) FROM labels f
			WHERE f.network_id = o.network_id AND f.port_id IS NULL AND f.node_id IS NULL)`))
}

// updateHolders makes holders of the nodes that have an endpoint, a pinned switch or a
// path in the next versions. It forgets those that have left, or can hold nothing any more.
func (w *publication) updateHolders(networks []*stored) {
	var stops []int64
	for _, n := range networks {
		n.eachStop(func(id int64) { stops = append(stops, id) })
	}
	w.readHosts(stops)
	enrolled := func(id int64) bool { return w.hosts[id].mayHold() }
	type change struct {
		networkID int64
		holderRow
	}
	var changes []change
	for _, n := range networks {
		carriers := map[int64]bool{}
		for i := range n.Endpoints {
			if id := n.Endpoints[i].HostID; enrolled(id) {
				carriers[id] = true
			}
		}
		n.eachStop(func(id int64) {
			if enrolled(id) {
				carriers[id] = true
			}
		})
		var kept []holderRow
		var gone []int64
		keep := func(h holderRow) {
			changes, kept = append(changes, change{n.ID, h}), append(kept, h)
		}
		for _, h := range n.holders {
			switch carries := carriers[h.hostID]; {
			case carries && h.left != 0: // it is back before it had left, and may hold what it held then
				keep(holderRow{h.hostID, h.acked, 0})
			case !enrolled(h.hostID) || h.left != 0 && h.left <= h.acked:
				gone = append(gone, h.hostID)
			case !carries && h.left == 0:
				keep(holderRow{h.hostID, h.acked, w.next.Revision})
			default:
				kept = append(kept, h)
			}
			delete(carriers, h.hostID)
		}
		for id := range carriers {
			keep(holderRow{hostID: id, acked: w.next.Revision})
		}
		w.execOf(gone, `DELETE FROM holders WHERE network_id = ? AND host_id IN (?)`, n.ID)

		slices.SortFunc(kept, func(a, b holderRow) int { return cmp.Compare(a.hostID, b.hostID) })
		n.holders, n.Holders = kept, slices.Grow([]Holder(nil), len(kept))
		for _, h := range kept {
			n.Holders = append(n.Holders, Holder{w.hosts[h.hostID].Host, h.left != 0})
		}
	}
	slices.SortFunc(changes, func(a, b change) int { return cmp.Compare(a.hostID, b.hostID) }) // as in byHost
	rows := w.bulk(`REPLACE INTO holders (network_id, host_id, acked_revision, left_revision)`)
	for _, c := range changes {
		rows.add(c.networkID, c.hostID, int64(c.acked), orNull(c.left))
	}
	rows.flush()
}
