package hub

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/internal/firewall"
	"github.com/weftnet/weft/schema"
)

// Why the hub ends a session.
var (
	ErrReplaced    = errors.New("a newer session of this host has replaced this one: if that keeps happening, two agents share a name and a key")
	ErrHostChanged = errors.New("the host's key or tunnel IP has changed in the database: connect again")
)

// returnTime is how long a host whose controller has gone is waited for, as if it
// were still connected. An agent takes about 3 s to give up on a silent one.
const returnTime = 5 * time.Second

// A Route is the way to a host. Its functions must not block or call the hub.
type Route struct {
	Controller string // the name of the one that the host is connected to
	// Relayed says that that is another, which answers for the host's identity. The
	// host may have been sent networks since its hello.
	Relayed bool
	Wake    func()            // AppendNext has something
	End     func(cause error) // the host's connection is to be closed
}

// A Session is one connection of a host.
type Session struct {
	hub      *Hub
	host     *host
	identity schema.Host
	route    Route
	claims   []int64 // the networks in its hello

	// These are guarded by Hub.mu.
	queue []*replica // each at most once
	// serial is that of the last update or query. It starts at random, so that an
	// answer to another controller is not taken for one to this.
	serial uint64
	status *hostproto.Status // never changed in place
	ping   *ping
}

// Connect starts the session of a host whose identity has been checked, in place
// of any earlier one.
func (h *Hub) Connect(identity schema.Host, hello *hostproto.Hello, route Route) *Session {
	s := &Session{hub: h, identity: identity, route: route, claims: hello.Networks, serial: rand.Uint64() >> 2}
	h.mu.Lock()
	defer h.mu.Unlock()
	s.host = h.host(identity.ID, identity.Name)
	if older := s.host.session; older != nil {
		older.route.End(ErrReplaced)
	}
	s.host.session, s.host.expected = s, nil
	for _, r := range s.host.replicas {
		r.reset()
		r.held = route.Relayed && r.listed
	}
	for _, id := range s.claims {
		if h.fence(id) != 0 {
			h.claim(s.host, id)
		}
	}
	s.takeStatus(hello.Status)
	for _, r := range s.host.replicas {
		h.advance(r)
	}
	return s
}

// Check returns ErrHostChanged if the database no longer vouches for the host.
func (s *Session) Check(ctx context.Context) error {
	stored, err := s.hub.store.Host(ctx, s.identity.Name)
	if err != nil && !errors.Is(err, schema.ErrNotFound) {
		return err
	}
	if stored != s.identity {
		return ErrHostChanged
	}
	return nil
}

// checkSession ends a host's session if it fails its check.
func (h *Hub) checkSession(ctx context.Context, hostID int64) error {
	h.mu.Lock()
	s := h.session(hostID)
	h.mu.Unlock()
	if s == nil || s.route.Relayed {
		return nil
	}
	err := s.Check(ctx)
	if errors.Is(err, ErrHostChanged) {
		s.route.End(err)
		s.Close()
		return nil
	}
	return err
}

// session returns a host's session, or nil.
func (h *Hub) session(hostID int64) *Session {
	if host := h.hosts[hostID]; host != nil {
		return host.session
	}
	return nil
}

// Connected reports whether a node has a session with any controller, or has just lost
// its controller and is expected at another.
func (h *Hub) Connected(nodeID int64) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	host := h.hosts[nodeID]
	return host != nil && (host.session != nil || host.expected != nil)
}

// Close ends the session.
func (s *Session) Close() { s.close(false) }

// Lose ends a session whose controller is gone. The host will try another.
func (s *Session) Lose() { s.close(true) }

func (s *Session) close(expected bool) {
	h, host := s.hub, s.host
	h.mu.Lock()
	defer h.mu.Unlock()
	if host.session != s {
		return
	}
	if host.session = nil; expected {
		h.expect(host)
	}
	for _, r := range host.replicas {
		r.reset()
		h.advance(r)
	}
	h.forgetIfIdle(host)
}

func (h *Hub) expect(host *host) {
	var timer *time.Timer
	timer = time.AfterFunc(returnTime, func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		if host.expected == timer {
			host.expected = nil // waits look again by themselves
			h.forgetIfIdle(host)
		}
	})
	host.expected = timer
}

// Receive takes a message of the host. It skips those of a newer agent that it does not know.
func (s *Session) Receive(m *hostproto.HostMessage) {
	switch body := m.Body.(type) {
	case *hostproto.HostMessage_Ack:
		s.Acknowledge(body.Ack)
	case *hostproto.HostMessage_Status:
		s.SetStatus(body.Status)
	case *hostproto.HostMessage_PacketIn:
		s.PacketIn(body.PacketIn)
	case *hostproto.HostMessage_Logged:
		s.Logged(body.Logged)
	case *hostproto.HostMessage_Event:
		s.Event(body.Event)
	case *hostproto.HostMessage_Reply:
		s.Reply(body.Reply)
	}
}

// Acknowledge takes the host's answer to an update. It ignores any other.
func (s *Session) Acknowledge(ack *hostproto.Ack) {
	h := s.hub
	h.mu.Lock()
	r := s.host.replicas[ack.Network]
	if s.host.session != s || r == nil || len(r.sent) == 0 || ack.Version != r.sent[0].version {
		h.mu.Unlock()
		return
	}
	source, rejection := r.network.source, shorten(ack.Error)
	if a := r.network.app; a != nil && ack.Refused != nil && rejection != "" && s.identity.DPID != 0 {
		a.Refuse(ack.Refused, rejection)
		r.pause = 0 // the next try will be without them
	}
	h.answer(r, rejection)
	h.mu.Unlock()
	if rejection != "" {
		h.log.Error("a host rejected an update", "host", s.identity.Name, "network", displayName(source), "error", rejection)
	}
}

// SetStatus takes what the host says of itself.
func (s *Session) SetStatus(status *hostproto.Status) {
	s.hub.mu.Lock()
	defer s.hub.mu.Unlock()
	if s.host.session == s {
		s.takeStatus(status)
	}
}

// shorten bounds a host's words, which end up in logs and tables.
func shorten(s string) string {
	const most = 1000
	if len(s) > most {
		return firewall.Text(s[:most]) + "..."
	}
	return s
}
