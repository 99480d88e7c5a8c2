// Package ofswitch drives physical OpenFlow 1.3 switches. Each is a host to the hub:
// its session takes the host protocol from the relay, has package translate work out what
// that means for the switch, and answers as an agent would.
//
//	listen.go   accepts callers, and bounds those that are not yet known
//	admit.go    checks the certificate, the version and the datapath id
//	role.go     chooses one among the switch's controllers
//	adopt.go    reads what the switch holds, so that only the difference is sent
//	update.go   sends updates, and takes back one that the switch refuses
//	query.go    answers queries
//	events.go   maps packet-ins, probes and ports back
//
// A session has a reader and a writer, and a packet-in and its flow-mod pass through
// no other goroutine of this package or the relay. The writer takes from the hub only
// when its last write is done, so a slow switch holds up nothing else. It never waits for
// an answer: what needs one is followed by a barrier and noted as a request, which the
// reader completes. The reader alone acknowledges and replies, which keeps those in order.
package ofswitch

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/weftnet/weft/mapper/internal/cache"
	"github.com/weftnet/weft/mapper/internal/cluster"
	"github.com/weftnet/weft/mapper/internal/identity"
	"github.com/weftnet/weft/mapper/internal/relay"
	"github.com/weftnet/weft/schema"
)

const (
	// maxConnections is how many one switch may have to one controller. It has several if
	// it knows several addresses, or has come back before the old one is found dead.
	maxConnections = 4
	// farewell is how long a switch that is refused has to take what it is still owed.
	farewell = time.Second
)

// A Server serves the switches of one controller.
type Server struct {
	Store     *schema.Store
	Database  schema.Identity
	Authority *identity.Authority
	TLS       *tls.Config
	Cluster   *cluster.Cluster
	Relay     *relay.Relay
	// Mappings, if set, is asked for the virtual switch of every packet-in.
	Mappings *cache.Cache
	Log      *slog.Logger

	complaints complaints

	mu    sync.Mutex
	nodes map[int64]*presence
}

// A presence counts a switch's connections.
type presence struct {
	connections int
	driven      bool
}

// serve runs a connection until it or ctx ends. end ends ctx.
func (s *Server) serve(ctx context.Context, end func(error), raw net.Conn, plain bool, greeted func()) {
	d := &session{Server: s, ctx: ctx, end: end}
	context.AfterFunc(ctx, func() { _ = raw.Close() })
	err := d.run(raw, plain, greeted)
	if errors.Is(err, io.EOF) {
		err = errors.New("the switch closed the connection")
	}
	end(err)
	d.workers.Wait()
	switch cause := context.Cause(ctx); {
	case d.link.Load() != nil:
		s.Log.Info("switch disconnected", "switch", d.node.Name, "from", raw.RemoteAddr().String(), "cause", cause)
	case errors.Is(cause, context.Canceled), errors.Is(cause, errHungUp):
	case d.node.Name == "":
		s.complaints.warn(s.Log, "refused a switch", raw.RemoteAddr(), cause)
	default:
		s.complaints.warn(s.Log, "not driving a switch", raw.RemoteAddr(), cause, "switch", d.node.Name)
	}
}

// enter counts a connection in, unless the switch has too many.
func (s *Server) enter(node int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.nodes == nil {
		s.nodes = map[int64]*presence{}
	}
	if s.nodes[node] == nil {
		s.nodes[node] = &presence{}
	}
	if s.nodes[node].connections == maxConnections {
		return false
	}
	s.nodes[node].connections++
	return true
}

func (s *Server) leave(node int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.nodes[node].connections--; s.nodes[node].connections == 0 {
		delete(s.nodes, node)
	}
}

// take reports whether no other connection to this controller drives a switch. None
// then can, until release.
func (s *Server) take(node int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	was := s.nodes[node].driven
	s.nodes[node].driven = true
	return !was
}

func (s *Server) release(node int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.nodes[node].driven = false
}
