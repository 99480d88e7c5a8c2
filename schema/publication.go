package schema

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
)

var errNoMeta = errors.New("table meta has lost its row: restore the database from a backup")

// A publication is a transaction that makes at most one revision.
type publication struct {
	*tx
	database   Identity
	head, next Position
	nextLabel  Label
	anyFrozen  bool // some frozen version has an endpoint on a host
	// Some version has a reservation on the fabric, and some network waits for it.
	anyReserved, anyStranded bool

	fabric  *ledger        // once it has been read
	retired map[int64]bool // the switches that are about to be deleted
	// What a stranded network may now be able to use.
	freedCapacity, freedLinkLabels bool
	linkLabels                     linkLabels

	// The rows of phys_nodes that have been read.
	hosts       map[int64]*hostRow
	hostsByName map[string]*hostRow

	announced, begun bool
	published        []*Network
	changedHosts     []int64
	fabricChanged    bool
	queued           bool // it has left networks to the publisher

	portNumbers map[int64]PortNumbers // by node, once they have been read
}

func newPublication(t *tx) *publication {
	w := &publication{tx: t, hosts: map[int64]*hostRow{}, hostsByName: map[string]*hostRow{}, retired: map[int64]bool{}}
	if !t.get(into{&w.database.DatabaseID, &w.database.RestoreEpoch, &w.head.Revision, &w.head.Stamp, &w.nextLabel, &w.anyFrozen, &w.anyReserved, &w.anyStranded},
		`SELECT `+headColumns+`, next_label, EXISTS (SELECT 1 FROM frozen_ports),
			EXISTS (SELECT 1 FROM node_reservations), EXISTS (SELECT 1 FROM stranded) FROM meta WHERE id = 1`) {
		t.fail(errNoMeta)
	}
	w.next = Position{w.head.Revision + 1, rand.Int64()}
	return w
}

// publish runs f in a publication, and returns the revision of the database afterwards.
func (s *Store) publish(ctx context.Context, f func(*publication)) (Revision, error) {
	var w *publication
	handover := s.publisher.newHandover()
	defer handover.end()
	err := s.exclusive(ctx, func(t *tx) {
		w = newPublication(t)
		f(w)
		if w.finish(); w.begun {
			handover.start(w.next.Revision)
		}
	})
	if err != nil {
		return 0, err
	}
	if !w.begun {
		return w.head.Revision, nil
	}
	if s.config.Published != nil && len(w.published) > 0 {
		s.config.Published(w.published)
	}
	if w.queued {
		s.publisher.queued.Store(true)
	}
	s.lastCommit.Store(w.commit())
	s.wake()
	return w.next.Revision, nil
}

// commit returns what [Store.Changes] would say of the publication.
func (w *publication) commit() *commit {
	c := &commit{w.head, Changes{Head: Head{w.database, w.next}, Hosts: distinct(w.changedHosts)}}
	c.Fabric = w.fabricChanged || len(c.Hosts) > 0
	for _, n := range w.published {
		c.Networks = append(c.Networks, Version{n.ID, w.next, n.released()})
	}
	slices.SortFunc(c.Networks, func(a, b Version) int { return cmp.Compare(a.NetworkID, b.NetworkID) })
	return c
}

// announce tells the triggers that the writes to come are no person's.
func (w *publication) announce() {
	switch {
	case w.announced:
	case w.mysql:
		w.exec(`SET @weft_revision = ?`, w.next.Revision)
	default:
		w.exec(`UPDATE meta SET writing_revision = ?`, w.next.Revision)
	}
	w.announced = true
}

// begin comes before the first write that needs a revision. The caller must then
// publish every network that its writes concern, since they will not be pending.
func (w *publication) begin() {
	w.announce()
	w.begun = true
}

func (w *publication) finish() {
	if !w.begun {
		if w.announced && !w.mysql {
			w.exec(`UPDATE meta SET writing_revision = NULL`)
		}
		return
	}
	w.retryStranded()
	networks := make([]int64, len(w.published))
	for i, n := range w.published {
		networks[i] = n.ID
	}
	w.exec(`REPLACE INTO revisions (revision, stamp, networks, hosts, fabric) VALUES (?, ?, ?, ?, ?)`,
		w.next.Revision, w.next.Stamp, formatIDs(networks), formatIDs(w.changedHosts), w.fabricChanged)
	set := `revision = ?, stamp = ?, next_label = ?`
	if !w.mysql {
		set += `, writing_revision = NULL`
	}
	w.exec(`UPDATE meta SET `+set+` WHERE id = 1`, w.next.Revision, w.next.Stamp, w.nextLabel)
}

// publishRows publishes networks from what their rows say.
func (w *publication) publishRows(ids []int64) { w.publishNetworks(w.settle(ids)) }

// settle reads networks, and either completes or freezes each.
func (w *publication) settle(ids []int64) []*stored {
	if len(ids) == 0 {
		return nil
	}
	w.begin()
	networks := w.readNetworks(ids)
	var plans []*plan
	for _, n := range networks {
		if w.err != nil {
			return nil
		}
		if n.Deleted {
			w.deleteOrphans(n)
		} else if p, problem := w.check(n); p != nil {
			plans = append(plans, p)
		} else {
			w.freeze(n, problem)
		}
	}
	w.complete(plans)
	for _, p := range plans {
		p.old.Network = p.outcome()
	}
	return networks
}

// deleteOrphans deletes the parts of a network that went without its trigger, as
// one does that SQLite's REPLACE removes.
func (t *tx) deleteOrphans(n *stored) {
	for _, node := range n.nodes {
		t.exec(`DELETE FROM nodes WHERE id = ?`, node.id)
	}
	if !t.mysql {
		t.deleteOrphanPolicy(n.ID)
		t.deleteOrphanParts(n.ID)
	}
}

// publishNetworks gives settled networks their places, holders, labels and mappings,
// and stores each as its version.
func (w *publication) publishNetworks(networks []*stored) {
	if len(networks) == 0 {
		return
	}
	w.place(networks)
	robbed := w.settle(w.robbedBy(networks))
	if w.place(robbed); w.err != nil {
		return
	}
	networks = append(slices.Clip(networks), robbed...)
	w.updateHolders(networks)
	w.updateLabels(networks)
	w.updateFrozenPorts(networks)
	good := slices.DeleteFunc(slices.Clone(networks), func(n *stored) bool { return n.Deleted || n.Frozen })
	w.placeNodes(networks)
	w.bindPorts(good)
	w.mapPaths(networks)
	w.countAddresses(networks)
	w.storeVersions(networks)

	var pending []int64
	for _, n := range networks {
		if n.pending {
			pending = append(pending, n.ID)
		}
	}
	if w.mysql {
		// A person may have committed more since the snapshot, and those stay pending.
		w.stampChanges(idsOf(w.tx, pending, `SELECT id FROM changes WHERE revision IS NULL AND network_id IN (?)`))
	} else {
		w.execOf(pending, `UPDATE changes SET revision = ? WHERE revision IS NULL AND network_id IN (?)`, w.next.Revision)
	}
}

func (w *publication) stampChanges(ids []int64) {
	w.execOf(ids, `UPDATE `+w.byKey("changes")+` SET revision = ? WHERE id IN (?)`, w.next.Revision)
}

func idsOfNetworks(networks []*stored) []int64 {
	ids := make([]int64, len(networks))
	for i, n := range networks {
		ids[i] = n.ID
	}
	return ids
}
