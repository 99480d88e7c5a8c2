package schema

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"
)

// maxVersionBytes is about how many bytes of versions go into one statement.
const maxVersionBytes = 1 << 20

// Published returns networks in the order given, each at that version or a later
// one. One that is gone has Deleted set. It may read from a replica.
func (s *Store) Published(ctx context.Context, versions []Version) ([]*Network, error) {
	var newest Position
	oldest := make(map[int64]Revision, len(versions))
	var ids []int64
	for _, v := range versions {
		if v.Gone {
			continue
		}
		ids, oldest[v.NetworkID] = append(ids, v.NetworkID), max(oldest[v.NetworkID], v.Revision)
		if v.Revision > newest.Revision {
			newest = v.Position
		}
	}
	var found map[int64]*Network
	if ids = distinct(ids); len(ids) > 0 {
		if err := s.readAt(ctx, newest, func(t *tx) { found = t.findVersions(ids) }); err != nil {
			return nil, err
		}
	}
	for id, n := range found {
		if n.Revision < oldest[id] {
			delete(found, id)
		}
	}
	if err := s.rebuild(ctx, ids, found); err != nil {
		return nil, err
	}
	networks := make([]*Network, len(versions))
	for i, v := range versions {
		if networks[i] = found[v.NetworkID]; v.Gone {
			networks[i] = &Network{ID: v.NetworkID, Position: v.Position, Deleted: true}
		}
	}
	return networks, nil
}

// Network returns the newest version of a network, with Deleted set if it is gone.
func (s *Store) Network(ctx context.Context, id int64) (*Network, error) {
	ids := []int64{id}
	var found map[int64]*Network
	err := s.read(ctx, func(t *tx) { found = t.findVersions(ids) })
	if err == nil {
		err = s.rebuild(ctx, ids, found)
	}
	return found[id], err
}

// Networks returns the newest version of every network, by tenant and then name.
func (s *Store) Networks(ctx context.Context) (networks []*Network, err error) {
	var ids []int64
	var found map[int64]*Network
	err = s.read(ctx, func(t *tx) {
		ids = t.ids(`SELECT network_id FROM versions`)
		found = t.readVersions(ids)
	})
	if err == nil {
		err = s.rebuild(ctx, ids, found)
	}
	if err != nil {
		return nil, err
	}
	for _, n := range found {
		if !n.Deleted {
			networks = append(networks, n)
		}
	}
	slices.SortFunc(networks, func(a, b *Network) int {
		return cmp.Or(cmp.Compare(a.Tenant, b.Tenant), cmp.Compare(a.Name, b.Name), cmp.Compare(a.ID, b.ID))
	})
	return networks, nil
}

// NetworkID returns the id of a tenant's network, or [ErrNotFound].
func (s *Store) NetworkID(ctx context.Context, tenant, name string) (id int64, err error) {
	err = s.read(ctx, func(t *tx) {
		var found bool
		if id, found = t.networkID(tenant, name); !found {
			t.fail(fmt.Errorf("network %.128q %w", tenant+"/"+name, ErrNotFound))
		}
	})
	return id, err
}

// readVersions leaves out the versions that are missing or damaged.
func (t *tx) readVersions(ids []int64) map[int64]*Network {
	found := make(map[int64]*Network, len(ids))
	var id int64
	var at Position
	var body []byte
	eachOf(t, ids, into{&id, (*int64)(&at.Revision), &at.Stamp, &body}, func() {
		if n := new(Network); n.UnmarshalBinary(body) == nil && n.ID == id && n.Position == at {
			found[id] = n
		}
	}, `SELECT network_id, revision, stamp, body FROM versions WHERE network_id IN (?)`)
	return found
}

// findVersions is readVersions, with a deleted network for each id of which the
// tables have no trace.
func (t *tx) findVersions(ids []int64) map[int64]*Network {
	found := t.readVersions(ids)
	if len(found) == len(ids) {
		return found
	}
	missing := missingFrom(found, ids)
	traces := map[int64]bool{}
	for _, query := range []string{
		`SELECT id FROM networks WHERE id IN (?)`,
		`SELECT network_id FROM versions WHERE network_id IN (?)`,
		`SELECT DISTINCT network_id FROM holders WHERE network_id IN (?)`,
	} {
		for _, id := range idsOf(t, missing, query) {
			traces[id] = true
		}
	}
	head := t.head()
	for _, id := range missing {
		if !traces[id] {
			found[id] = &Network{ID: id, Position: head.Position, Deleted: true}
		}
	}
	return found
}

func missingFrom(found map[int64]*Network, ids []int64) []int64 {
	return slices.DeleteFunc(slices.Clone(ids), func(id int64) bool { return found[id] != nil })
}

// rebuild publishes the networks that found lacks from their rows, and adds them.
func (s *Store) rebuild(ctx context.Context, ids []int64, found map[int64]*Network) error {
	for missing := range slices.Chunk(missingFrom(found, ids), networksAtOnce) {
		var published []*Network
		if _, err := s.publish(ctx, func(w *publication) {
			w.publishRows(missing)
			published = w.published
		}); err != nil {
			return fmt.Errorf("making the version of network %d again from its rows: %w", missing[0], err)
		}
		for _, n := range published[:len(missing)] {
			found[n.ID] = n
		}
	}
	return nil
}

// storeVersions stores the networks under the next position. A deleted one keeps
// a version only while it has holders or freed labels.
func (w *publication) storeVersions(networks []*stored) {
	var gone []int64
	rows, size := w.bulk(`REPLACE INTO versions (network_id, revision, stamp, problem, body)`), 0
	for _, n := range networks {
		if n.optional && n.asBefore() {
			continue
		}
		n.Position = w.next
		w.published = append(w.published, n.Network)
		if n.released() {
			gone = append(gone, n.ID)
			continue
		}
		body := n.encode()
		if size += len(body); size > maxVersionBytes {
			rows.flush()
			size = len(body)
		}
		rows.add(n.ID, int64(n.Revision), n.Stamp, orNull(n.Problem), body)
	}
	rows.flush()
	w.deleteRows("versions", "network_id", gone)
	w.deleteRows("progress", "network_id", gone)
}

// released reports whether nothing is left of a network, so that it needs no version.
func (n *Network) released() bool { return n.Deleted && len(n.Holders) == 0 && n.FreedLabels == 0 }

// asBefore says that the network is known to have come out as its last version.
func (n *stored) asBefore() bool {
	if n.last == nil {
		return false
	}
	n.Position = n.last.Position
	return bytes.Equal(n.encode(), n.last.encode())
}
