package ofswitch

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"time"

	"github.com/weftnet/weft/mapper/internal/wake"
)

const (
	greetingTime = 10 * time.Second
	// Only this many callers may be unknown at once. If more call, the oldest is
	// dropped once it has had leastGreetingTime.
	maxGreetings      = 256
	leastGreetingTime = time.Second
)

// A Listener takes switches' connections. It outlasts a controller's memberships.
type Listener struct {
	*net.TCPListener
	Plain bool // without TLS
}

// Listen listens on IP:PORT or tls:IP:PORT for TLS, or on tcp:IP:PORT without.
func Listen(address string) (*Listener, error) {
	l, rest := &Listener{}, address
	if scheme, after, _ := strings.Cut(address, ":"); scheme == "tcp" || scheme == "tls" || scheme == "ssl" {
		l.Plain, rest = scheme == "tcp", after
	}
	if _, port, err := net.SplitHostPort(rest); err != nil || port == "" {
		return nil, fmt.Errorf("--openflow %.80q is not IP:PORT for TLS, or tcp:IP:PORT for plain TCP", address)
	}
	listener, err := net.Listen("tcp", rest)
	if err != nil {
		return nil, fmt.Errorf("%w: give --openflow a free IP:PORT of this machine", err)
	}
	l.TCPListener = listener.(*net.TCPListener)
	return l, nil
}

// A greeting is the time until a caller is admitted or refused.
type greeting struct {
	over  chan struct{}
	began time.Time
	end   func(cause error)
}

// Serve drives the switches that call, and returns when ctx and their sessions have ended.
func (s *Server) Serve(ctx context.Context, l *Listener) {
	var wg sync.WaitGroup
	defer wg.Wait()
	_ = l.SetDeadline(time.Time{})
	wg.Go(func() {
		<-ctx.Done()
		_ = l.SetDeadline(time.Now())
	})
	var greetings [maxGreetings]greeting
	for i := 0; ctx.Err() == nil; i = (i + 1) % maxGreetings {
		raw, err := l.Accept()
		if err != nil { // such as too many open files
			if wake.After(ctx, leastGreetingTime) {
				s.complaints.warn(s.Log, "cannot accept a switch's connection", l.Addr(), err)
			}
			continue
		}
		greetings[i].cutShort()
		ctx, end := context.WithCancelCause(ctx)
		g := greeting{make(chan struct{}), time.Now(), end}
		greetings[i] = g
		wg.Go(func() {
			timeout := time.AfterFunc(greetingTime, func() { end(errSlowGreeting) })
			greeted := sync.OnceFunc(func() {
				timeout.Stop()
				close(g.over)
			})
			defer greeted()
			s.serve(ctx, end, raw, l.Plain, greeted)
		})
	}
}

var errSlowGreeting = errors.New("it has not finished its handshake in time")

func (g *greeting) cutShort() {
	if g.over == nil {
		return
	}
	select {
	case <-g.over:
	case <-time.After(time.Until(g.began.Add(leastGreetingTime))):
	}
	select {
	case <-g.over:
	default:
		g.end(errSlowGreeting)
	}
}
