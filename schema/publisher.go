package schema

import (
	"context"
	"database/sql"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// These bound one transaction, and so the time that other writers wait.
const (
	networksAtOnce = 256
	changesAtOnce  = 50_000
)

// publisherState is what a store's calls that publish have in common.
type publisherState struct {
	mu        sync.Mutex
	handovers map[chan struct{}]Revision
	// One pass over the pending changes runs at a time, and serves every caller
	// that was waiting when it started.
	running           chan struct{} // closed when the pass ends
	started, finished uint64        // counts of passes; finished is the last that succeeded
	// delayed belongs to the running pass.
	delayed map[owner]delay
	// queued says that a publication has made changes pending, as one to the fabric does.
	queued atomic.Bool
}

// An owner is the network of a change. It is not valid for one that has none.
type owner = sql.NullInt64

// A delay keeps a network that could not be published out of the way.
type delay struct {
	until  time.Time
	length time.Duration
}

// Sync publishes what is pending at the call, and returns the head. It passes over
// a network that cannot be published now, as when someone has its rows locked.
func (s *Store) Sync(ctx context.Context) (Head, error) {
	head, _, err := s.sync(ctx)
	return head, err
}

// sync also says whether anything was pending.
func (s *Store) sync(ctx context.Context) (head Head, pending bool, err error) {
	err = s.look(ctx, func(t *tx) {
		if !t.get(append(head.columns(), &pending),
			`SELECT `+headColumns+`, EXISTS (SELECT 1 FROM changes c WHERE c.revision IS NULL) FROM meta WHERE id = 1`) {
			t.fail(errNoMeta)
		}
	})
	if err != nil || !pending {
		return head, false, err
	}
	if err := s.publisher.share(ctx, s.publishPending); err != nil {
		return Head{}, true, err
	}
	head, err = s.Head(ctx)
	return head, true, err
}

// share returns once a pass that started after the call has succeeded, or its own has failed.
func (p *publisherState) share(ctx context.Context, pass func(context.Context) error) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	for before := p.started; p.finished <= before; {
		if running := p.running; running != nil {
			p.mu.Unlock()
			select {
			case <-running:
			case <-ctx.Done():
			}
			if p.mu.Lock(); ctx.Err() != nil {
				return ctx.Err()
			}
			continue
		}
		p.running = make(chan struct{})
		p.started++
		p.mu.Unlock()
		err := pass(ctx)
		p.mu.Lock()
		close(p.running)
		if p.running = nil; err != nil {
			return err
		}
		p.finished = p.started
	}
	return nil
}

// publishPending is one pass. It goes on to the networks that a change to the fabric
// concerns, and then to those that have waited for the room which these leave.
func (s *Store) publishPending(ctx context.Context) error {
	const rounds = 4
	for range rounds {
		s.publisher.queued.Store(false)
		if err := s.publishRound(ctx); err != nil || !s.publisher.queued.Load() {
			return err
		}
	}
	return nil
}

func (s *Store) publishRound(ctx context.Context) error {
	var batches [][]owner
	var delayed map[owner]delay // without the networks that have since been published
	err := s.look(ctx, func(t *tx) {
		var o owner
		var changes, total int
		batches, delayed = nil, map[owner]delay{}
		t.each(into{&o, &changes}, func() {
			if d, found := s.publisher.delayed[o]; found {
				if delayed[o] = d; time.Now().Before(d.until) {
					return
				}
				batches, total = append(batches, []owner{o}), changesAtOnce
				return
			}
			if last := len(batches) - 1; last < 0 || len(batches[last]) == networksAtOnce || total+changes > changesAtOnce {
				batches, total = append(batches, nil), 0
			}
			batches[len(batches)-1], total = append(batches[len(batches)-1], o), total+changes
		}, `SELECT network_id, COUNT(*) FROM changes WHERE revision IS NULL GROUP BY network_id ORDER BY network_id`)
	})
	if err != nil {
		return err
	}
	s.publisher.delayed = delayed
	for _, batch := range batches {
		if err := s.publishBatch(ctx, batch); err != nil {
			return err
		}
	}
	return nil
}

// publishBatch returns only the errors that are no one network's.
func (s *Store) publishBatch(ctx context.Context, batch []owner) error {
	theirs, err := s.tryPublish(ctx, func(w *publication) {
		var ids, outdated []int64
		for _, o := range batch {
			if o.Valid {
				ids = append(ids, o.Int64)
			} else {
				outdated = w.publishUnowned()
			}
		}
		// Another controller may have been quicker.
		ids = idsOf(w.tx, ids, `SELECT DISTINCT network_id FROM changes WHERE revision IS NULL AND network_id IN (?)`)
		w.remap(distinct(append(ids, outdated...)))
	})
	switch {
	case err == nil:
		for _, o := range batch {
			delete(s.publisher.delayed, o)
		}
	case !theirs:
		return err
	case len(batch) > 1:
		s.config.Log.Debug("publishing networks one by one", "error", err)
		for one := range slices.Chunk(batch, 1) {
			if err := s.publishBatch(ctx, one); err != nil {
				return err
			}
		}
	default:
		s.delay(batch[0], err)
	}
	return nil
}

// tryPublish is publish, and also says whether an error may be due to the networks
// that f deals with, so that others could still be published.
func (s *Store) tryPublish(ctx context.Context, f func(*publication)) (theirs bool, err error) {
	_, err = s.publish(ctx, func(w *publication) {
		theirs = w.err == nil
		f(w)
		theirs = theirs && w.err != nil
	})
	return theirs && ctx.Err() == nil && !errors.Is(err, ErrUnavailable), err
}

// delay passes over a network for a while. Any error but a lock is most likely a
// clash with what a person has just committed, which the next snapshot will have.
func (s *Store) delay(o owner, err error) {
	shortest := 10 * time.Millisecond
	if errors.Is(err, ErrLocked) {
		shortest = 250 * time.Millisecond
	}
	length := min(max(2*s.publisher.delayed[o].length, shortest), 4*time.Second)
	s.publisher.delayed[o] = delay{time.Now().Add(length), length}
	if length >= 250*time.Millisecond {
		s.config.Log.Warn("a network's changes cannot be published yet", "network_id", o.Int64, "error", err, "retry_in", length)
	}
}

// RunPublisher publishes what is pending and trims the log, until ctx ends. It
// logs errors and carries on.
func (s *Store) RunPublisher(ctx context.Context) {
	var pause time.Duration
	trimAt := time.Now().Add(s.trimAfter)
	checked := false
	for ctx.Err() == nil {
		written := s.nextWrite()
		_, pending, err := s.sync(ctx)
		if err == nil && !checked {
			err = s.queueUnpublished(ctx)
			checked = err == nil
		}
		if err == nil && !time.Now().Before(trimAt) {
			var more bool
			more, err = s.trim(ctx)
			if trimAt = time.Now().Add(time.Second); more {
				trimAt = time.Now().Add(trimPause)
			}
		}
		wait := time.Until(trimAt)
		switch {
		case ctx.Err() != nil:
		case err != nil:
			pause = min(max(2*pause, 50*time.Millisecond), time.Second)
			s.config.Log.Error("publishing failed", "error", err, "retry_in", pause)
			wait, written = pause, nil
		case pending: // some may have been passed over
			wait, pause = min(wait, 20*time.Millisecond), 0
		default:
			pause = 0
		}
		select {
		case <-written:
		case <-time.After(wait):
		case <-ctx.Done():
		}
	}
}

// queueUnpublished adds a pending change for each network that has neither that nor
// a version, as after a TRUNCATE, which fires no trigger.
func (s *Store) queueUnpublished(ctx context.Context) error {
	var ids []int64
	err := s.look(ctx, func(t *tx) {
		ids = t.ids(`SELECT id FROM networks w WHERE NOT EXISTS (SELECT 1 FROM versions v WHERE v.network_id = w.id)
			AND NOT EXISTS (SELECT 1 FROM changes c WHERE c.network_id = w.id AND c.revision IS NULL)`)
	})
	if err != nil || len(ids) == 0 {
		return err
	}
	return s.writePending(ctx, func(t *tx) {
		rows := t.bulk(`INSERT INTO changes (network_id, table_name, row_id)`)
		for _, id := range ids {
			rows.add(id, "versions", id)
		}
		rows.flush()
	})
}

// writePending runs f in a transaction whose changes stay pending.
func (s *Store) writePending(ctx context.Context, f func(*tx)) error {
	err := s.exclusive(ctx, f)
	if err == nil {
		s.wake()
	}
	return err
}
