package schema

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// replicaPatience is how long a replica has to say whether it has a position.
	replicaPatience = 500 * time.Millisecond
	// lagMemory is how long a replica that was behind is not asked for what it lacked.
	lagMemory = 100 * time.Millisecond
)

var errNotReached = errors.New("the replica does not have the position")

// Reads counts, by where they were served, the reads that a replica may serve.
type Reads struct {
	Primary, Replicas uint64
}

// Reads returns the counts since the store was opened.
func (s *Store) Reads() Reads { return Reads{s.primaryReads.Load(), s.replicaReads.Load()} }

// readAt runs f on one snapshot that has reached a position, which may be a replica's.
func (s *Store) readAt(ctx context.Context, at Position, f func(*tx)) error {
	if m, ok := s.engine.(*mysqlEngine); ok && m.replicas.read(ctx, at, f) {
		s.replicaReads.Add(1)
		return nil
	}
	err := s.read(ctx, f)
	if err == nil {
		s.primaryReads.Add(1)
	}
	return err
}

func (s *Store) hasReplicas() bool {
	m, ok := s.engine.(*mysqlEngine)
	return ok && len(m.replicas.all) > 0
}

// replicas take turns.
type replicas struct {
	all  []*replica
	next atomic.Uint64
}

type replica struct {
	server *server
	pool   *sql.DB
	log    *slog.Logger

	mu      sync.Mutex
	down    bool
	reached Revision  // when it was last found behind,
	behind  time.Time // which was then
}

func newReplicas(url *mysqlURL, config Config) (*replicas, error) {
	rs := &replicas{}
	for i, text := range config.Replicas {
		addr, err := parseServerAddr(text)
		if err != nil {
			return nil, errors.Join(fmt.Errorf("replica %d %w: give only HOST:PORT, since the rest is as for the primary", i+1, err), rs.close())
		}
		srv := newServer(url, addr)
		rs.all = append(rs.all, &replica{server: srv, pool: newPool(maxMySQLReaders, srv.connect, readerSettings), log: config.Log})
	}
	return rs, nil
}

func (rs *replicas) close() (err error) {
	for _, r := range rs.all {
		err = errors.Join(err, r.pool.Close())
		r.server.drop(true)
	}
	return err
}

// read says whether f has succeeded on a replica. Only the primary's failures count.
func (rs *replicas) read(ctx context.Context, at Position, f func(*tx)) bool {
	if len(rs.all) == 0 || at == (Position{}) {
		return false
	}
	first := rs.next.Add(1)
	for i := range uint64(len(rs.all)) {
		if r := rs.all[(first+i)%uint64(len(rs.all))]; r.mayHave(at) && r.read(ctx, at, f) == nil {
			return true
		}
	}
	return false
}

func (r *replica) mayHave(at Position) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return !r.down && (at.Revision <= r.reached || time.Since(r.behind) > lagMemory)
}

// read runs f if the snapshot has the position. Any snapshot has the zero one.
func (r *replica) read(caller context.Context, at Position, f func(*tx)) error {
	ctx, cancel := context.WithCancel(caller)
	defer cancel()
	limit := time.AfterFunc(replicaPatience, cancel)
	defer limit.Stop()
	var reached Revision
	answered := false
	t, err := acquire(ctx, r.pool)
	if err == nil {
		err = t.perform(ctx, reading, func() {
			var has bool
			t.get(into{&reached, &has}, `START TRANSACTION READ ONLY;
				SELECT revision, EXISTS (SELECT 1 FROM revisions WHERE revision = ? AND stamp = ?) FROM meta`, at.Revision, at.Stamp)
			if answered = limit.Stop() && t.err == nil; !has && at != (Position{}) {
				t.fail(errNotReached)
			}
		}, f)
	}
	if caller.Err() != nil {
		return caller.Err()
	}
	if !answered && ctx.Err() != nil {
		err = errSilent
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	if answered && reached < at.Revision {
		r.reached, r.behind = reached, time.Now()
	}
	switch down := !answered || isLost(err); {
	case down && !r.down:
		r.down = true
		r.server.drop(true)
		r.log.Warn("skipping a replica until it answers", "address", r.server.addr, "error", cause(err))
	case !down && r.down:
		r.down = false
		r.log.Info("a replica is back", "address", r.server.addr)
	}
	return err
}

// follow finds out when the replica is back, so that no caller has to, until ctx ends.
func (r *replica) follow(ctx context.Context) {
	for sleep(ctx, surveyInterval) {
		r.mu.Lock()
		down := r.down
		r.mu.Unlock()
		// Connecting may take longer than a caller would wait.
		if down && r.pool.PingContext(ctx) == nil {
			_ = r.read(ctx, Position{}, func(*tx) {}) // which notes the result
		}
	}
}
