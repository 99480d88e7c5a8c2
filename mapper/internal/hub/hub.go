// Package hub keeps the networks that one controller owns in step with the
// database, on every host that carries them.
//
// A change takes this way, and touches only its own network:
//
//	follow.go   reads the change log, and the network's new version
//	network.go  gives the topology to the app and, once that has answered or a
//	            grace has passed, publishes mappings and rules as one version
//	move.go     adds two more versions if a path or a pinned switch has moved
//	replica.go  notes, for each host of the network, what it has yet to be sent
//	session.go  sends that when the host can take it, and takes its answer
//
// A version's difference from the last is worked out once, and all hosts share
// it. The rules themselves stay in the app's run.Program, from which a snapshot
// is made only when a host's connection asks for it. Deltas, packet-outs and
// queries wait in one bounded lane for each network and host, which keeps them in
// order, and a session serves its lanes in turn, a message each. A host that
// falls too far behind gets a snapshot in place of its deltas.
//
// leases.go says which networks those are. Every message carries the fence of its
// network's lease. A network whose lease is lost is dropped without a word to its
// hosts, which go on as they are until the new owner's snapshot.
//
// There are two kinds of lock, and neither is held across I/O or while an app
// handles an event. Hub.mu guards the bookkeeping. A network's own lock keeps its
// version still and is taken first. Work that grows with a network's rules holds
// only that one.
package hub

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/weftnet/weft/mapper/internal/cache"
	"github.com/weftnet/weft/mapper/internal/cluster"
	"github.com/weftnet/weft/schema"
)

// Config is what a hub works with.
type Config struct {
	Store    *schema.Store
	Database schema.Identity // as it was when the controller joined
	Cache    *cache.Cache
	Cluster  *cluster.Cluster
	Apps     Apps
	// HoldPlugin keeps a plugin compiled until ctx ends. It does not block.
	HoldPlugin func(ctx context.Context, digest string)
	// Grace is how long new mappings wait for the app's rules, so that hosts get
	// both in one step. After that they go alone: no app can keep a port from
	// being removed.
	Grace time.Duration
	Log   *slog.Logger
}

// A Hub holds the networks, and what each host has of them.
type Hub struct {
	store      *schema.Store
	eventStore eventStore
	database   schema.Identity
	cache      *cache.Cache
	cluster    *cluster.Cluster
	apps       Apps
	holdPlugin func(context.Context, string)
	grace      time.Duration
	log        *slog.Logger

	mu       sync.Mutex
	networks map[int64]*network
	hosts    map[int64]*host // those with a session or a replica, or that are expected
	followed schema.Revision // the networks are loaded up to here
	term     uint64          // and under the leases of this term
	advanced signal          // when either does
	recabled signal          // when the fabric changes

	fences    [schema.Slots]uint64 // of the slots that it owns; zero for the others
	claimed   []int64              // networks that hosts hold, and that have yet to be loaded
	interrupt context.CancelFunc   // ends the follower's wait
	standby   standby

	acks      map[holding]schema.Ack // that the store has yet to hear of
	acksReady chan struct{}
	unsettled map[*network]bool // that the store has yet to hear are enforced

	writes      []write // that hosts' events have asked for
	writesReady chan struct{}
	stranded    stranded

	portOwners     map[int64]*network // by an endpoint's port
	carrierChanged map[*network]bool  // those whose apps have yet to be told
	carrierReady   chan struct{}
}

// A holding is one network on one host.
type holding struct{ network, host int64 }

// New returns a hub that holds nothing yet.
func New(c Config) *Hub {
	return &Hub{
		store: c.Store, database: c.Database, cache: c.Cache, cluster: c.Cluster, apps: c.Apps, holdPlugin: c.HoldPlugin, grace: c.Grace, log: c.Log,
		networks: map[int64]*network{}, hosts: map[int64]*host{}, followed: notLoaded, interrupt: func() {},
		acks: map[holding]schema.Ack{}, acksReady: make(chan struct{}, 1), unsettled: map[*network]bool{},
		eventStore: c.Store, writesReady: make(chan struct{}, 1), stranded: newStranded(),
		standby:    standby{networks: map[int64]warm{}, outdated: map[int64]bool{}, work: make(chan struct{}, 1)},
		portOwners: map[int64]*network{}, carrierChanged: map[*network]bool{}, carrierReady: make(chan struct{}, 1),
	}
}

// Run follows the database until ctx ends, and outlasts its errors. It returns
// sooner only with ErrRestored.
func (h *Hub) Run(ctx context.Context) (err error) {
	ctx, stop := context.WithCancel(ctx)
	var wg sync.WaitGroup
	defer wg.Wait()
	defer stop()
	wg.Go(func() { h.followLeases(ctx) })
	wg.Go(func() { h.repeat(ctx, "keeping networks warm", h.warmUp) })
	wg.Go(func() { h.repeat(ctx, "recording acknowledgements", h.recordAcks) })
	wg.Go(func() { h.repeat(ctx, "recording progress", h.recordProgress) })
	wg.Go(func() { h.repeat(ctx, "following interfaces", h.followCarriers) })
	wg.Go(func() { h.repeat(ctx, "recording hosts' events", h.meetNeed) })
	wg.Go(func() { h.repeat(ctx, "failing the backends of hosts that are down", h.failStranded) })
	f := &follower{Hub: h, unread: map[int64]bool{}, suspects: map[int64]bool{}}
	h.repeat(ctx, "following the change log", func(ctx context.Context) error {
		failure := f.step(ctx)
		if errors.Is(failure, ErrRestored) {
			err = failure
			stop()
		}
		return failure
	})
	return err
}

// A signal wakes all who wait for something to change. Hub.mu guards it.
type signal struct{ fired chan struct{} }

func (s *signal) next() <-chan struct{} {
	if s.fired == nil {
		s.fired = make(chan struct{})
	}
	return s.fired
}

func (s *signal) fire() {
	if s.fired != nil {
		close(s.fired)
		s.fired = nil
	}
}
