package hub

import (
	"context"
	"math"

	"github.com/weftnet/weft/datapath/hostproto"
)

// A ping is a query of no network that a session has yet to answer. Hub.mu guards it.
type ping struct {
	id       uint64
	sent     bool
	answered chan struct{}
}

// Ping reports whether a node answers before ctx ends. If it does, then both it and the
// controller that it is connected to are at work.
func (h *Hub) Ping(ctx context.Context, nodeID int64) bool {
	h.mu.Lock()
	s := h.session(nodeID)
	if s == nil {
		h.mu.Unlock()
		return false
	}
	if s.ping == nil {
		s.serial++
		s.ping = &ping{id: s.serial, answered: make(chan struct{})}
		s.route.Wake()
	}
	answered := s.ping.answered
	h.mu.Unlock()
	select {
	case <-answered:
		return true
	case <-ctx.Done():
		return false
	}
}

// appendPing adds the session's ping to some frames, if one is due. No lease fences it.
func (s *Session) appendPing(frames []byte) (_ []byte, about About, ok bool) {
	s.hub.mu.Lock()
	defer s.hub.mu.Unlock()
	if s.ping == nil || s.ping.sent {
		return frames, About{}, false
	}
	s.ping.sent = true
	m := &hostproto.ControllerMessage{Body: &hostproto.ControllerMessage_Query{Query: &hostproto.Query{Id: s.ping.id}}}
	return must(hostproto.AppendFrame(frames, m)), About{Fence: math.MaxUint64, Query: s.ping.id}, true
}
