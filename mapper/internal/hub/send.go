package hub

import (
	"time"

	"github.com/weftnet/weft/datapath/hostproto"
)

// keepWhole is how long a snapshot is kept for a network's other hosts, if some have yet to call.
const keepWhole = 10 * time.Second

// About says what a message is for, to a controller that passes it on.
type About struct {
	Network int64
	Fence   uint64
	Query   uint64 // the id under which the host will reply, if it will
}

func (s *Session) enqueue(r *replica) {
	if !r.queued {
		if r.queued, s.queue = true, append(s.queue, r); len(s.queue) == 1 {
			s.route.Wake()
		}
	}
}

// AppendNext adds the session's next message to some frames, if it has one. Once
// it has none, the route is woken for the next.
func (s *Session) AppendNext(frames []byte) (_ []byte, about About, ok bool) {
	if frames, about, ok = s.appendPing(frames); ok {
		return frames, about, true
	}
	for {
		r, it, u := s.take()
		if r == nil {
			return frames, About{}, false
		}
		about = About{Network: r.network.id, Fence: r.network.fence}
		if it == (item{}) {
			if it.delta, u = s.takeWhole(r); u == nil {
				continue
			}
		}
		m := &hostproto.ControllerMessage{}
		switch {
		case u != nil:
			return it.delta.appendUpdate(frames, u, s.host.id), about, true
		case it.packetOut != nil:
			m.Body = &hostproto.ControllerMessage_PacketOut{PacketOut: it.packetOut}
		default:
			m.Body, about.Query = &hostproto.ControllerMessage_Query{Query: it.query.msg}, it.query.msg.Id
		}
		return must(hostproto.AppendFrame(frames, m)), about, true
	}
}

// take returns the next replica that is due, with the next item of its lane, or
// with none if the whole must go first. If it has more, it goes to the back of the queue.
func (s *Session) take() (r *replica, it item, u *hostproto.Update) {
	s.hub.mu.Lock()
	defer s.hub.mu.Unlock()
	for len(s.queue) > 0 && s.host.session == s {
		if r, s.queue[0], s.queue = s.queue[0], nil, s.queue[1:]; len(s.queue) == 0 {
			s.queue = nil
		}
		if r.queued = false; s.host.replicas[r.network.id] != r || !r.due() {
			continue
		}
		if r.needsWhole() {
			return r, item{}, nil
		}
		if it = r.lane.pop(); it.delta != nil {
			s.serial++
			u = r.startUpdate(s.serial, it.delta)
		}
		if r.due() {
			s.enqueue(r)
		}
		return r, it, u
	}
	return nil, item{}, nil
}

// takeWhole returns the replica's snapshot or deletion, unless none is due any more.
func (s *Session) takeWhole(r *replica) (whole *delta, u *hostproto.Update) {
	h, n := s.hub, r.network
	n.mu.RLock()
	defer n.mu.RUnlock()
	h.mu.Lock()
	if s.host.session == s && s.host.replicas[n.id] == r && r.due() && r.needsWhole() {
		s.serial++
		u, whole = r.startUpdate(s.serial, nil), n.whole
		h.advance(r)
	}
	h.mu.Unlock()
	if u.GetKind() != hostproto.Update_KIND_SNAPSHOT {
		return &delta{}, u
	}
	if whole == nil {
		whole = newSnapshot(&n.version)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.keep(n, whole)
	return whole, u
}

// keep holds on to a snapshot that has just been used, until as many hosts have
// had it as the network has.
func (h *Hub) keep(n *network, whole *delta) {
	switch whole.uses++; {
	case whole.uses >= len(n.replicas):
		n.whole = nil
	case n.whole == nil:
		n.whole = whole
		time.AfterFunc(keepWhole, func() {
			h.mu.Lock()
			defer h.mu.Unlock()
			n.whole = nil
		})
	}
}
