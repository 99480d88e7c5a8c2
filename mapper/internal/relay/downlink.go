package relay

import (
	"context"
	"errors"
	"net"
	"strings"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/internal/hub"
	"github.com/weftnet/weft/mapper/internal/relay/peerproto"
	"github.com/weftnet/weft/mapper/internal/wake"
	"github.com/weftnet/weft/schema"
)

// A downlink is a connection that another controller has made to this one.
type downlink struct {
	relay    *Relay
	conn     *hostproto.Conn
	from     *peerproto.Greeting
	sessions map[uint64]*relayed // only the reader uses it
	wake     chan struct{}

	mu      sync.Mutex
	due     []*relayed // each at most once
	closing []*peerproto.Down
}

// A relayed is the session of a host that is connected to the other controller.
type relayed struct {
	*hub.Session
	id   uint64
	node int64
	// These are guarded by downlink.mu.
	credit int
	queued bool
}

// ServePeer serves a controller that has been verified, until ctx or the connection ends.
func (r *Relay) ServePeer(ctx context.Context, raw net.Conn) error {
	conn := hostproto.NewConn(raw, linkLimits)
	ctx, end := context.WithCancelCause(ctx)
	defer end(nil)
	context.AfterFunc(ctx, conn.Close)
	first := &peerproto.Up{}
	if err := conn.Receive(first); err != nil {
		return err
	}
	l := &downlink{relay: r, conn: conn, from: first.GetGreeting(), sessions: map[uint64]*relayed{}, wake: make(chan struct{}, 1)}
	if l.from.GetTo() != r.cluster.View().Self {
		const cause = "another controller has that address"
		return errors.Join(errors.New(cause), conn.Send(&peerproto.Down{Body: &peerproto.Down_Close{Close: cause}}))
	}

	r.mu.Lock()
	r.downlinks[l] = true
	r.mu.Unlock()
	var wg sync.WaitGroup
	wg.Go(func() { end(l.write(ctx)) })
	end(l.read())
	wg.Wait()
	r.mu.Lock()
	delete(r.downlinks, l)
	r.mu.Unlock()
	for _, s := range l.sessions {
		s.Lose()
		r.countElsewhere(s.node, -1)
	}
	return context.Cause(ctx)
}

func (l *downlink) read() error {
	for {
		m := &peerproto.Up{}
		err := l.conn.Receive(m)
		s := l.sessions[m.Session]
		switch body := m.Body.(type) {
		case *peerproto.Up_Leases:
			err = l.relay.takeLeases(body.Leases)
		case *peerproto.Up_Open:
			err = l.open(m.Session, body.Open)
		case *peerproto.Up_AllOpen:
			defer l.relay.cluster.Link(l.from.From)()
		case *peerproto.Up_FromHost:
			message := &hostproto.HostMessage{}
			if err = proto.Unmarshal(body.FromHost, message); err == nil && s != nil {
				s.Receive(message)
			}
		case *peerproto.Up_Credit:
			if s != nil {
				l.schedule(s, int(body.Credit))
			}
		case *peerproto.Up_Closed:
			if delete(l.sessions, m.Session); s != nil {
				s.Close()
				l.relay.countElsewhere(s.node, -1)
			}
		}
		if err != nil {
			return err
		}
	}
}

func (l *downlink) open(id uint64, m *peerproto.Open) error {
	hello := &hostproto.Hello{}
	if err := proto.Unmarshal(m.Hello, hello); err != nil {
		return err
	}
	s := &relayed{id: id, node: m.Host}
	l.relay.countElsewhere(s.node, +1)
	session := l.relay.hub.Connect(schema.Host{ID: m.Host, Name: m.Name}, hello, hub.Route{
		Controller: l.from.Name, Relayed: true,
		Wake: func() { l.schedule(s, 0) },
		End: func(cause error) {
			l.mu.Lock()
			defer l.mu.Unlock()
			l.closing = append(l.closing, &peerproto.Down{Session: id, Body: &peerproto.Down_Close{Close: strings.ToValidUTF8(cause.Error(), "?")}})
			wake.Nudge(l.wake)
		},
	})
	s.Session, l.sessions[id] = session, s
	l.schedule(s, creditBytes) // without credit, the writer has left it alone
	return nil
}

// schedule adds to a session's credit, and gives it a turn if it has any.
func (l *downlink) schedule(s *relayed, credit int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if s.credit += credit; s.credit > 0 && !s.queued {
		s.queued, l.due = true, append(l.due, s)
		wake.Nudge(l.wake)
	}
}

func (l *downlink) nextDue() (s *relayed, credit int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.due) == 0 {
		return nil, 0
	}
	s, l.due[0], l.due = l.due[0], nil, l.due[1:]
	s.queued = false
	return s, s.credit
}

// gather adds about one write's worth of messages to some frames.
func (l *downlink) gather(frames []byte) []byte {
	l.mu.Lock()
	for _, m := range l.closing {
		frames, _ = hostproto.AppendFrame(frames, m)
	}
	l.closing = nil
	l.mu.Unlock()

	scratch := buffers.Get().(*[]byte)
	defer putBuffer(scratch)
	to := &peerproto.ToHost{}
	m := &peerproto.Down{Body: &peerproto.Down_ToHost{ToHost: to}}
	for len(frames) < batchBytes {
		s, credit := l.nextDue()
		if s == nil {
			return frames
		}
		spent := 0
		for spent < credit {
			frame, about, ok := s.AppendNext((*scratch)[:0])
			if !ok {
				break
			}
			*scratch, spent = frame, spent+len(frame)
			m.Session, to.Network, to.Fence, to.Query, to.Frame = s.id, about.Network, about.Fence, about.Query, frame
			frames, _ = hostproto.AppendFrame(frames, m) // it has no string that could be invalid
		}
		l.mu.Lock()
		s.credit -= spent
		l.mu.Unlock()
		if spent >= credit {
			l.schedule(s, 0) // more credit may have come meanwhile
		}
	}
	wake.Nudge(l.wake)
	return frames
}

func (l *downlink) write(ctx context.Context) error {
	r := l.relay
	for term, settled := uint64(0), uint64(0); ; {
		// The view is read after the messages are made, so it is no older than their fences.
		frames := buffers.Get().(*[]byte)
		*frames = l.gather(*frames)
		view := r.cluster.View()
		var news []proto.Message
		if view.Term > term {
			term = view.Term
			news = append(news, &peerproto.Down{Body: &peerproto.Down_Leases{Leases: peerproto.EncodeLeases(view.Leases)}})
		}
		r.mu.Lock()
		if r.settled > settled {
			settled = r.settled
			news = append(news, &peerproto.Down{Body: &peerproto.Down_Settled{Settled: settled}})
		}
		r.mu.Unlock()
		err := errors.Join(l.conn.Send(news...), l.conn.SendFrames(*frames))
		if putBuffer(frames); err != nil {
			return err
		}
		if _, runs := view.Controller(l.from.From); !runs && view.Term >= l.from.Term {
			return errors.New("the controller has left")
		}
		select {
		case <-l.wake:
		case <-view.Outdated:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}
