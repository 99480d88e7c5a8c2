// Package fabric watches the physical nodes and links, and writes what it sees to the store.
package fabric

import (
	"context"
	"log/slog"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/internal/cluster"
	"github.com/weftnet/weft/schema"
)

// A Store is a [schema.Store].
type Store interface {
	Cabling(context.Context) (*schema.Fabric, error)
	Observe(context.Context, schema.Observation) error
}

// A Hub knows of the nodes of all controllers.
type Hub interface {
	Connected(nodeID int64) bool
	FabricChanged() <-chan struct{}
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
type Monitor struct{ config Config }

// New returns a monitor, which does nothing until it is run.
func New(c Config) *Monitor { return &Monitor{config: c} }

// Run returns when ctx has ended, and outlasts the database's errors.
func (m *Monitor) Run(ctx context.Context) { <-ctx.Done() }

// A Node is the session of a host or a switch with this controller.
type Node struct{}

// Attach starts on a node that has been welcomed, in place of any earlier session of it.
// send must neither block nor call the monitor. It may drop a probe, but nothing else.
func (m *Monitor) Attach(node schema.Host, send func(*hostproto.ControllerMessage)) *Node {
	return &Node{}
}

// Receive takes the node's Trunks and Probes, and skips other messages.
func (n *Node) Receive(message *hostproto.HostMessage) {}

// Close ends the session. Nothing is sent after it has returned.
func (n *Node) Close() {}
