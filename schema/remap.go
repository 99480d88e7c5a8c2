package schema

import (
	"context"
	"fmt"
	"slices"
)

// A change to the fabric concerns two sets of networks, both found by query: those that
// have a reservation on what has changed and, if it is for the better, those that are
// stranded. They are published again in the same transaction, or given a pending change
// of table "fabric" for the publisher. Either way, one that comes out as it was keeps
// its version.

// A fabricChange gathers what a publication has done to the physical side.
type fabricChange struct {
	nodes, links []int64 // whose networks may have to move, or to show them differently
	holders      []int64 // nodes that have become holders, or stopped
	better       bool
}

// changeFabric comes before each write to the physical side.
func (w *publication) changeFabric() {
	w.begin()
	w.fabricChanged = true
}

// concerned returns the networks that a change may move or alter.
func (t *tx) concerned(c fabricChange) []int64 {
	ids := slices.Concat(
		idsOf(t, slices.Concat(c.nodes, c.holders), `SELECT network_id FROM node_reservations WHERE phys_node_id IN (?)`),
		idsOf(t, c.links, `SELECT network_id FROM link_reservations WHERE phys_link_id IN (?)`),
		idsOf(t, c.holders, `SELECT network_id FROM holders WHERE host_id IN (?)`),
		idsOf(t, c.holders, `SELECT DISTINCT network_id FROM ports WHERE host_id IN (?)`))
	if c.better {
		ids = append(ids, t.ids(`SELECT DISTINCT network_id FROM stranded`)...)
	}
	return distinct(ids)
}

// settleAgain is settle for networks under which the fabric has changed.
func (w *publication) settleAgain(ids []int64) []*stored {
	networks := w.settle(ids)
	for _, n := range networks {
		n.remap, n.optional = true, !n.edited
	}
	return networks
}

// remap publishes networks under which the fabric has changed.
func (w *publication) remap(ids []int64) []*stored {
	networks := w.settleAgain(ids)
	w.publishNetworks(networks)
	return networks
}

// queueRemap leaves that to the publisher.
func (w *publication) queueRemap(ids []int64) {
	queued := among(distinct(idsOf(w.tx, ids, `SELECT network_id FROM changes WHERE revision IS NULL AND table_name = 'fabric' AND network_id IN (?)`)))
	rows := w.bulk(`INSERT INTO changes (network_id, table_name, row_id)`)
	for _, id := range ids {
		if !queued(id) {
			rows.add(id, "fabric", id)
			w.queued = true
		}
	}
	rows.flush()
}

// retryStranded queues the networks that may do with what the publication has freed.
func (w *publication) retryStranded() {
	switch {
	case !w.anyStranded:
	case w.freedCapacity:
		w.queueRemap(w.ids(`SELECT DISTINCT network_id FROM stranded`))
	case w.freedLinkLabels: // which follows every move, and seldom helps
		w.queueRemap(w.ids(`SELECT DISTINCT network_id FROM stranded WHERE reason LIKE '%label%'`))
	}
}

// record writes what controllers have seen, and moves the networks concerned. It must be
// quick, and must not fail for one network's sake, so it may leave some to the publisher.
func (s *Store) record(ctx context.Context, write func(*publication) fabricChange) error {
	try := func(atOnce int) (theirs bool, err error) {
		return s.tryPublish(ctx, func(w *publication) {
			ids := w.concerned(write(w))
			now := min(len(ids), atOnce)
			w.remap(ids[:now])
			w.queueRemap(ids[now:])
		})
	}
	theirs, err := try(networksAtOnce)
	if theirs {
		_, err = try(0)
	}
	return err
}

// DrainNode moves all that can move off a node, and keeps new things off it. Undraining
// moves nothing back, but tries the stranded networks again. The error is [ErrNotFound]
// if there is no such node.
func (s *Store) DrainNode(ctx context.Context, name string, drained bool) (DrainResult, error) {
	return s.drain(ctx, "phys_nodes", drained, func(t *tx) (id int64) {
		if !t.get(into{&id}, `SELECT id FROM phys_nodes WHERE name = ?`, name) {
			t.fail(fmt.Errorf("node %.253q %w", name, ErrNotFound))
		}
		return id
	})
}

// DrainLink is [Store.DrainNode] for a physical link.
func (s *Store) DrainLink(ctx context.Context, id int64, drained bool) (DrainResult, error) {
	return s.drain(ctx, "phys_links", drained, func(t *tx) int64 {
		if !t.get(into{new(int64)}, `SELECT id FROM phys_links WHERE id = ?`, id) {
			t.fail(fmt.Errorf("physical link %d %w", id, ErrNotFound))
		}
		return id
	})
}

func (s *Store) drain(ctx context.Context, table string, drained bool, find func(*tx) int64) (DrainResult, error) {
	var result DrainResult
	revision, err := s.publish(ctx, func(w *publication) {
		result = DrainResult{}
		id := find(w.tx)
		if w.get(into{new(int64)}, `SELECT id FROM `+table+` WHERE id = ? AND drained <> ?`, id, drained) {
			w.changeFabric()
			w.exec(`UPDATE `+table+` SET drained = ? WHERE id = ?`, drained, id)
		}
		c := fabricChange{better: !drained}
		if drained && table == "phys_nodes" {
			c.nodes = []int64{id}
		} else if drained {
			c.links = []int64{id}
		}
		for _, n := range w.remap(w.concerned(c)) {
			if n.reserves == nil || n.Deleted {
				continue
			}
			r := Remap{NetworkID: n.ID, Tenant: n.Tenant, Name: n.Name, Reason: n.reserves.reason(n.reserved)}
			if r.Reason == "" {
				r.Reason = n.reserves.reason(nil)
			}
			if r.Reason != "" && n.reserves.uses(c) {
				result.Stuck = append(result.Stuck, r)
			} else if r.Reason = ""; len(n.moves) > 0 || n.last != nil && n.last.Frozen && !n.Frozen {
				result.Moved = append(result.Moved, r)
			}
		}
	})
	if err != nil {
		return DrainResult{}, err
	}
	result.Revision = revision
	return result, nil
}

// uses says whether the reservation is on any of a change's nodes or links.
func (r *reservation) uses(c fabricChange) bool {
	return slices.ContainsFunc(c.nodes, func(id int64) bool { _, found := r.nodes[id]; return found }) ||
		slices.ContainsFunc(c.links, func(id int64) bool { _, found := r.links[id]; return found })
}
