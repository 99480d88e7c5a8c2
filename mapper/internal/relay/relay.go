// Package relay joins hosts to the owners of their networks.
//
// A host has one connection, to any controller. That controller opens a session for
// it in its own hub, and in the hub of every other. Each hub sends what its own
// networks need, so none knows or cares where a host is connected, and one that
// gains a network already has the sessions to run it with.
//
//	host.go      a host's connection: merges what the hubs send, and sorts what comes back
//	switch.go    the same for an OpenFlow switch, whose driver is in this process
//	uplink.go    carries this controller's hosts to another controller
//	downlink.go  is the other end of that, and stands in for the hosts at the hub
//
// A hub makes a message only when there is room for it. Across a link that is kept
// by credit for each host, so a slow host holds up neither the link nor memory.
package relay

import (
	"context"
	"log/slog"
	"runtime"
	"sync"
	"time"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/internal/cluster"
	"github.com/weftnet/weft/mapper/internal/fabric"
	"github.com/weftnet/weft/mapper/internal/hub"
	"github.com/weftnet/weft/mapper/internal/wake"
)

const (
	// batchBytes is how much is gathered for one write, if that much is waiting.
	batchBytes = 64 << 10
	// creditBytes may be on their way to one host from one controller, and one more message.
	creditBytes = 64 << 10
)

var linkLimits = hostproto.Limits{
	MaxReceive: hostproto.MaxUpdateBytes + 1<<10, KeepBuffer: batchBytes, PingAfter: time.Second, PingTimeout: 4 * time.Second,
}

// A Relay holds a controller's hosts, and its links with the other controllers.
type Relay struct {
	name    string
	hub     *hub.Hub
	cluster *cluster.Cluster
	monitor *fabric.Monitor
	log     *slog.Logger
	life    context.Context
	// encoders has a place for each goroutine that may be making messages. When
	// thousands of hosts are due at once, the rest wait here and not in the
	// scheduler's queue, where they would hold up the renewal of the leases.
	encoders chan struct{}

	mu        sync.Mutex
	serial    uint64
	hosts     map[uint64]*host  // by session
	uplinks   map[int64]*uplink // by controller
	downlinks map[*downlink]bool
	elsewhere map[int64]int // by node, its sessions on the downlinks
	settled   uint64        // the last term whose networks the hub runs
}

// New returns a relay for the controller of that name, which stops when ctx ends.
func New(ctx context.Context, name string, h *hub.Hub, c *cluster.Cluster, m *fabric.Monitor, log *slog.Logger) *Relay {
	return &Relay{
		name: name, hub: h, cluster: c, monitor: m, log: log, life: ctx, encoders: make(chan struct{}, runtime.GOMAXPROCS(0)),
		hosts: map[uint64]*host{}, uplinks: map[int64]*uplink{}, downlinks: map[*downlink]bool{}, elsewhere: map[int64]int{},
	}
}

// Run keeps a link to each other controller until the controller stops.
func (r *Relay) Run() {
	ctx := r.life
	var wg sync.WaitGroup
	defer wg.Wait()
	wg.Go(func() { r.reportSettled(ctx) })
	calls := map[int64]context.CancelFunc{}
	for ctx.Err() == nil {
		view := r.cluster.View()
		for _, other := range view.Controllers {
			if other.ID != view.Self && calls[other.ID] == nil {
				calling, stop := context.WithCancel(ctx)
				calls[other.ID] = stop
				wg.Go(func() { r.call(calling, other) })
			}
		}
		for id, stop := range calls {
			if _, runs := view.Controller(id); !runs {
				stop()
				delete(calls, id)
			}
		}
		select {
		case <-view.Outdated:
		case <-ctx.Done():
		}
	}
}

// reportSettled tells the others of each term once the hub has put it into effect.
func (r *Relay) reportSettled(ctx context.Context) {
	for ctx.Err() == nil {
		view := r.cluster.View()
		if r.hub.AwaitTerm(ctx, view.Term) == nil {
			r.mu.Lock()
			r.settled = view.Term
			for l := range r.downlinks {
				wake.Nudge(l.wake)
			}
			r.mu.Unlock()
		}
		select {
		case <-view.Outdated:
		case <-ctx.Done():
		}
	}
}

// AwaitOthers returns once every controller that this one is linked to runs the
// networks that the leases now give it, or ctx ends.
func (r *Relay) AwaitOthers(ctx context.Context) {
	term := r.cluster.View().Term
	behind := func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		for _, l := range r.uplinks {
			if l.settled.Load() < term {
				return true
			}
		}
		return false
	}
	for behind() && wake.After(ctx, 5*time.Millisecond) {
	}
}

// buffers holds the *[]byte in which writes are gathered.
var buffers = sync.Pool{New: func() any { return new([]byte) }}

func putBuffer(b *[]byte) {
	if *b = (*b)[:0]; cap(*b) <= 4*batchBytes {
		buffers.Put(b)
	}
}
