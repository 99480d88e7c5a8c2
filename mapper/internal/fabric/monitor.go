// Package fabric watches the physical nodes and links, and writes what it sees to the
// store, which moves the networks. Each controller looks after the ports of the nodes
// that are connected to it, and one of them after the nodes themselves.
//
//	cabling.go   the fabric as the store last gave it
//	node.go      a node's session: its ports, and which links they are the ends of
//	lldp.go      the probes, which any controller can verify
//	discover.go  what a probe says about the cables
//	watch.go     whether one end of a link works
//	roll.go      whether a node does
//	damper.go    holds down what flaps
//	ledger.go    writes whatever differs from the store
//
// The monitor compares states, and passes on no events. So nothing is written unless
// it is news, a write that fails needs no queue, and what another controller left is
// put right. A new controller takes over a hold or a silence from the problem's words.
//
// A false alarm moves tenants, so absence is believed only from those who were there
// to see it. Time is counted in ticks, of which a stalled controller gets none. A link
// is silent only if its two nodes answer pings meanwhile, through whichever controllers
// have them. No node is missed while it may be looking for another controller.
//
// One lock guards it all, and is never held across I/O.
package fabric

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/weftnet/weft/mapper/internal/cluster"
	"github.com/weftnet/weft/mapper/internal/wake"
	"github.com/weftnet/weft/schema"
)

const tickInterval = 250 * time.Millisecond

// ticks is a time during which the monitor was running.
type ticks int

const second = ticks(time.Second / tickInterval)

// A Store is a [schema.Store].
type Store interface {
	Cabling(context.Context) (*schema.Fabric, error)
	Observe(context.Context, schema.Observation) error
	SetPortNumbers(ctx context.Context, nodeID int64, numbers schema.PortNumbers) error
}

// A Hub knows of the nodes of all controllers.
type Hub interface {
	Connected(nodeID int64) bool
	Ping(ctx context.Context, nodeID int64) bool
	FabricChanged() <-chan struct{}
	SetDown(problems map[int64]string)
}

// A Cluster is a [cluster.Cluster].
type Cluster interface {
	View() *cluster.View
	Linked(controllerID int64) bool
}

// Config is what a monitor works with.
type Config struct {
	Store   Store
	Hub     Hub
	Cluster Cluster
	Secret  []byte // signs probes; all controllers share it
	Log     *slog.Logger
}

// A Monitor looks after the nodes that are connected to one controller.
type Monitor struct {
	config Config
	reread chan struct{}
	pings  sync.WaitGroup

	mu      sync.Mutex
	now     ticks
	cabling cabling
	nodes   map[int64]*Node
	wired   map[*Node]bool      // those with ports or links; the others take no time
	watches map[watchKey]*watch // they outlast sessions
	roll    roll
	ledger  ledger
	skewed  time.Time // when clocks that differ were last logged
}

// New returns a monitor, which does nothing until it is run.
func New(c Config) *Monitor {
	return &Monitor{
		config: c, reread: make(chan struct{}, 1), ledger: newLedger(c.Log), roll: roll{peers: map[int64]bool{}},
		nodes: map[int64]*Node{}, wired: map[*Node]bool{}, watches: map[watchKey]*watch{},
	}
}

// Run returns when ctx has ended, and outlasts the database's errors.
func (m *Monitor) Run(ctx context.Context) {
	var wg sync.WaitGroup
	defer wg.Wait()
	defer m.pings.Wait()
	wg.Go(func() { m.repeat(ctx, "reading the fabric", m.read) })
	wg.Go(func() { m.repeat(ctx, "recording the fabric's state", m.write) })
	// A ticker would make up for a stall with two ticks in a row.
	for last := time.Now(); wake.After(ctx, tickInterval); last = time.Now() {
		m.tick(ctx, last)
	}
}

func (m *Monitor) tick(ctx context.Context, last time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.now++; time.Since(last) > stallTime {
		m.roll.excuseAll(m.now)
	}
	for n := range m.wired {
		n.tick(ctx)
	}
	m.callRoll()
}

// repeat runs step until ctx ends. After a failure it pauses, and logs it if it is news.
func (m *Monitor) repeat(ctx context.Context, doing string, step func(context.Context) error) {
	var pause time.Duration
	for said := ""; ctx.Err() == nil; {
		err := step(ctx)
		if err == nil || ctx.Err() != nil {
			pause, said = 0, ""
			continue
		}
		if pause = min(max(2*pause, 20*time.Millisecond), time.Second); err.Error() != said {
			said = err.Error()
			m.config.Log.Error(doing+" failed; trying again", "error", err)
		}
		wake.After(ctx, pause)
	}
}
