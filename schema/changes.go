package schema

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// A Head is the newest position of a database.
type Head struct {
	Identity
	Position
}

// A Version names one version of a network, which never changes.
type Version struct {
	NetworkID int64
	Position
	// Gone says that the network has no version: it was deleted, and its hosts
	// have dropped it. Position is then the head's.
	Gone bool
}

// Changes says what has been published since some position.
type Changes struct {
	Head // that these lead up to
	// All says that Networks lists every network that has a version, and that any
	// host may have changed. The reader must forget what else it knew.
	All      bool
	Networks []Version // the current version of each network that changed, in order of id
	Hosts    []int64   // the rows of phys_nodes that changed
	Fabric   bool      // [Store.Cabling] may answer differently
}

const headColumns = `database_id, restore_epoch, revision, stamp`

func (h *Head) columns() into { return into{&h.DatabaseID, &h.RestoreEpoch, &h.Revision, &h.Stamp} }

func (t *tx) head() (h Head) {
	if !t.get(h.columns(), `SELECT `+headColumns+` FROM meta WHERE id = 1`) {
		t.fail(errNoMeta)
	}
	return h
}

// Head returns the head of the primary.
func (s *Store) Head(ctx context.Context) (h Head, err error) {
	err = s.look(ctx, func(t *tx) { h = t.head() })
	return h, err
}

// Changes returns what the primary has published after since. All is set for the
// zero position, and for one that was trimmed or is not in this history.
func (s *Store) Changes(ctx context.Context, since Position) (c Changes, err error) {
	err = s.read(ctx, func(t *tx) {
		if c = (Changes{Head: t.head()}); c.Position == since {
			return
		}
		networks, hosts, fabric, whole := t.revisionsBetween(since, c.Position)
		c.Fabric = fabric || len(hosts) > 0 || !whole
		at := map[int64]Position{}
		var v Version
		dest, note := into{&v.NetworkID, (*int64)(&v.Revision), &v.Stamp}, func() { at[v.NetworkID] = v.Position }
		// Hosts must not be told to drop a network because its version was lost.
		// Reading it at the head makes it again.
		const lost = `SELECT network_id FROM holders o WHERE NOT EXISTS (SELECT 1 FROM versions v WHERE v.network_id = o.network_id)`
		var held []int64
		if whole {
			c.Hosts = hosts
			eachOf(t, networks, dest, note, `SELECT network_id, revision, stamp FROM versions WHERE network_id IN (?)`)
			if len(at) < len(networks) {
				held = idsOf(t, networks, lost+` AND network_id IN (?)`)
			}
		} else {
			c.All = true
			t.each(dest, note, `SELECT network_id, revision, stamp FROM versions`)
			held = t.ids(lost)
			networks = distinct(slices.AppendSeq(slices.Clone(held), maps.Keys(at)))
		}
		for _, id := range held {
			at[id] = c.Position
		}
		for _, id := range networks {
			position, found := at[id]
			c.Networks = append(c.Networks, Version{id, cmp.Or(position, c.Position), !found})
		}
	})
	if err != nil {
		return Changes{}, err
	}
	return c, nil
}

// revisionsBetween returns what changed after since, if the log has all of it.
func (t *tx) revisionsBetween(since, head Position) (networks, hosts []int64, fabric, whole bool) {
	if since == (Position{}) {
		return nil, nil, false, false
	}
	var at Position
	var networkList, hostList string
	var rows Revision
	var changed bool
	t.each(into{&at.Revision, &at.Stamp, &networkList, &hostList, &changed}, func() {
		if rows++; rows == 1 {
			whole = at == since
			return
		}
		networks, whole = appendIDs(networks, networkList, whole)
		hosts, whole = appendIDs(hosts, hostList, whole)
		fabric = fabric || changed
	}, `SELECT revision, stamp, networks, hosts, fabric FROM revisions WHERE revision >= ? ORDER BY revision`, since.Revision)
	return distinct(networks), distinct(hosts), fabric, whole && at == head && rows == head.Revision-since.Revision+1
}

func formatIDs(ids []int64) string {
	var text []byte
	for _, id := range distinct(ids) {
		text = append(strconv.AppendInt(text, id, 10), ' ')
	}
	return strings.TrimSpace(string(text))
}

// appendIDs reads what formatIDs wrote. It clears ok if it cannot.
func appendIDs(ids []int64, text string, ok bool) ([]int64, bool) {
	for word := range strings.FieldsSeq(text) {
		id, err := strconv.ParseInt(word, 10, 64)
		ids, ok = append(ids, id), ok && err == nil
	}
	return ids, ok
}

// A commit is one revision that this store has made.
type commit struct {
	since Position
	Changes
}

// OwnChanges is [Store.Changes] without a query, if this store has just made the
// revision after since. Others may have made later ones.
func (s *Store) OwnChanges(since Position) (c Changes, known bool) {
	if last := s.lastCommit.Load(); last != nil && last.since == since {
		return last.Changes, true
	}
	return Changes{}, false
}

// Wait returns once the head differs from after. It sees this store's commits at
// once, and those of other processes within about 10 ms.
func (s *Store) Wait(ctx context.Context, after Position) error {
	for {
		written := s.nextWrite()
		if _, known := s.OwnChanges(after); known {
			return nil
		}
		head, err := s.Head(ctx)
		if err != nil {
			return err
		}
		if head.Position != after {
			return s.publisher.awaitHandovers(ctx, head.Revision)
		}
		select {
		case <-written:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// nextWrite returns a channel that is closed when someone may have written.
func (s *Store) nextWrite() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.written
}

func (s *Store) wake() {
	s.mu.Lock()
	defer s.mu.Unlock()
	close(s.written)
	s.written = make(chan struct{})
}
