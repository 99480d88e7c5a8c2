package relay

import (
	"context"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/schema"
)

// A Switch is the session of an OpenFlow switch. Its driver's goroutines do all the
// work, so a message passes through no pipe and no other goroutine.
type Switch struct {
	host *host
	ctx  context.Context
}

// AddSwitch starts the session of a switch that has been admitted. due, which has room
// for one, is nudged when the driver is to call Flush. That gives take some frames of
// ControllerMessages, which it must not keep. end must end ctx.
func (r *Relay) AddSwitch(
	ctx context.Context, end func(cause error), identity schema.Host, hello *hostproto.Hello, due chan struct{}, take func(frames []byte) error,
) (*Switch, error) {
	h := &host{relay: r, identity: identity, send: take, nudge: due, end: end, hello: hello}
	if err := h.open(ctx); err != nil {
		return nil, err
	}
	return &Switch{h, ctx}, nil
}

// Flush hands over about one write's worth of what waits for the switch.
func (s *Switch) Flush() error { return s.host.flush() }

// Receive takes a message for the controllers, which the caller must not change afterwards.
// It may wait for a slow link to another controller, but not with a packet-in.
func (s *Switch) Receive(m *hostproto.HostMessage) { s.host.receive(s.ctx, m, nil) }

// Close ends the session.
func (s *Switch) Close() { s.host.close() }

// Elsewhere reports whether another controller relays a session of the node.
func (r *Relay) Elsewhere(nodeID int64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.elsewhere[nodeID] > 0
}

func (r *Relay) countElsewhere(nodeID int64, change int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.elsewhere[nodeID] += change; r.elsewhere[nodeID] == 0 {
		delete(r.elsewhere, nodeID)
	}
}
