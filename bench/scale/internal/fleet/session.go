package fleet

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/datapath/hostproto"
)

// statusEvery is how often an agent reports counters that have changed.
const statusEvery = time.Second

var errSlow = errors.New("the controller has not answered in time")

// limits let a connection keep a buffer that any snapshot of the workload fits in.
func limits(pingAfter time.Duration) hostproto.Limits {
	return hostproto.Limits{MaxReceive: hostproto.MaxUpdateBytes, KeepBuffer: 64 << 10, PingAfter: pingAfter, PingTimeout: pingAfter}
}

// follow keeps a session with one of the controllers, as an agent does.
func (h *host) follow(ctx context.Context, controllers []string) {
	rota := hostproto.NewRota(h.name, controllers)
	for {
		began := time.Now()
		s, err := h.open(ctx, rota.Address(), rota.Patience())
		if err == nil {
			h.trouble.Store(nil)
			err = s.run(rota.PingAfter)
			s.close()
			h.fleet.broken.Add(1)
			rota.Served(time.Since(began))
		}
		h.trouble.Store(&err)
		if goodbye, ok := errors.AsType[*hostproto.Goodbye](err); ok && goodbye.Advice != hostproto.Goodbye_ADVICE_RETRY {
			h.fleet.fail(fmt.Errorf("host %s was turned away: %w", h.name, err))
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(rota.Fail(errors.Is(err, errSlow))):
		}
	}
}

// A session is one connection to a controller.
type session struct {
	*host
	conn   *hostproto.Conn
	cancel context.CancelFunc

	answers  []byte // frames that are yet to be written
	finished int    // how many replicas reach the goal with them

	reporter  *time.Timer
	reportDue atomic.Bool
}

// open returns a session that has been welcomed.
func (h *host) open(ctx context.Context, address string, patience time.Duration) (_ *session, err error) {
	s := &session{host: h}
	ctx, s.cancel = context.WithCancel(ctx)
	timeout := time.AfterFunc(patience, s.cancel)
	defer func() {
		if !timeout.Stop() {
			err = errSlow
		}
		if err != nil {
			s.cancel()
		}
	}()
	plain, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = plain.Close() })
	raw, err := plain.(*net.TCPConn).SyscallConn()
	if err != nil {
		return nil, err
	}
	config := h.fleet.tlsConfig()
	config.Certificates, config.NextProtos = []tls.Certificate{h.certificate}, []string{hostproto.SessionProtocol}
	secure := tls.Client(&socket{plain, raw, s}, config)
	if err := secure.Handshake(); err != nil {
		return nil, err
	}
	s.conn = hostproto.NewConn(secure, limits(0))
	if err := s.greet(); err != nil {
		return nil, err
	}
	h.sessions.Add(1)
	h.controller.Store(&address)
	return s, nil
}

// tlsConfig verifies a controller's certificate once for all hosts. Each of them
// still checks that the other end has its key.
func (f *Fleet) tlsConfig() *tls.Config {
	config := f.token.TLSConfig()
	verify := config.VerifyConnection
	config.VerifyConnection = func(state tls.ConnectionState) error {
		certificate := string(state.PeerCertificates[0].Raw)
		if _, known := f.verified.Load(certificate); known {
			return nil
		}
		err := verify(state)
		if err == nil {
			f.verified.Store(certificate, true)
		}
		return err
	}
	return config
}

func (s *session) close() {
	if s.cancel(); s.reporter != nil {
		s.reporter.Stop()
	}
	s.fleet.settle(s.finished)
}

func (s *session) status() *hostproto.Status {
	return &hostproto.Status{Datapath: "go", DatapathReason: "simulated", Changes: s.changes.Load()}
}

func (s *session) greet() error {
	hello := &hostproto.Hello{TunnelIp: s.tunnelIP, Networks: slices.Collect(maps.Keys(s.held)), Status: s.status()}
	_ = s.conn.Send(&hostproto.HostMessage{Body: &hostproto.HostMessage_Hello{Hello: hello}}) // the read learns the cause
	var first hostproto.ControllerMessage
	if err := s.conn.Receive(&first); err != nil {
		return err
	}
	switch welcome := first.GetWelcome(); {
	case first.GetGoodbye() != nil:
		return first.GetGoodbye()
	case welcome.GetDatabase() == "":
		return s.violation(fmt.Errorf("host %s: the controller did not begin with a welcome", s.name))
	case s.welcome == nil:
		s.welcome = welcome
	case welcome.Database != s.welcome.Database || welcome.Epoch != s.welcome.Epoch:
		return s.violation(fmt.Errorf("host %s was welcomed with (%v), and before with (%v)", s.name, welcome, s.welcome))
	}
	return nil
}

// violation fails the run.
func (s *session) violation(err error) error {
	s.fleet.fail(err)
	return err
}

// run takes messages until the session ends.
func (s *session) run(pingAfter time.Duration) error {
	s.conn.SetLimits(limits(pingAfter))
	var ack hostproto.Ack
	acknowledgement := &hostproto.HostMessage{Body: &hostproto.HostMessage_Ack{Ack: &ack}}
	for {
		message, err := s.conn.ReceiveEncoded()
		if err != nil {
			return err
		}
		answer := acknowledgement
		if encoded, ok := updateIn(message); ok {
			ack.Error, err = s.takeUpdate(encoded)
			ack.Network, ack.Version = s.update.network, s.update.version
		} else {
			answer, err = s.takeOther(message)
		}
		if err == nil && answer != nil {
			s.answers, err = hostproto.AppendFrame(s.answers, answer)
		}
		if err != nil {
			return err
		}
	}
}

// takeUpdate refuses an update from a former owner, as an agent does. That may not
// know yet that it is one, so it is a violation only for a controller that is alone.
func (s *session) takeUpdate(encoded []byte) (refusal string, err error) {
	s.fleet.updates.Add(1)
	s.fleet.bytes.Add(int64(len(encoded)))
	changed, finished, err := s.take(encoded)
	if errors.Is(err, errFenced) && s.fleet.replicated {
		s.fleet.fenced.Add(1)
		return err.Error(), nil
	} else if err != nil {
		return "", s.violation(err)
	}
	if finished {
		s.finished++
	}
	// An agent reports its counters when they have changed, and this is one of them.
	if changed {
		if s.changes.Add(1); !s.reportDue.Swap(true) {
			s.reporter = time.AfterFunc(statusEvery, s.report)
		}
	}
	return "", nil
}

func (s *session) report() {
	s.reportDue.Store(false)
	_ = s.conn.Send(&hostproto.HostMessage{Body: &hostproto.HostMessage_Status{Status: s.status()}})
}

// takeOther answers a query as a host that has seen no packet.
func (s *session) takeOther(encoded []byte) (*hostproto.HostMessage, error) {
	var message hostproto.ControllerMessage
	switch err := proto.Unmarshal(encoded, &message); {
	case err != nil:
		return nil, s.violation(fmt.Errorf("host %s: %w", s.name, err))
	case message.GetGoodbye() != nil:
		return nil, message.GetGoodbye()
	case message.GetCabling() != nil && proto.Size(message.GetCabling()) == 0: // it has no trunks
		return nil, nil
	case message.GetQuery() != nil:
		return &hostproto.HostMessage{Body: &hostproto.HostMessage_Reply{Reply: &hostproto.Reply{Id: message.GetQuery().Id}}}, nil
	}
	return nil, s.violation(fmt.Errorf("host %s got a message that the workload does not call for: %.200v", s.name, message.String()))
}

// flush settles first, so that the controller never knows of an acknowledgement
// before the fleet does.
func (s *session) flush() {
	s.fleet.settle(s.finished)
	_ = s.conn.SendFrames(s.answers) // the read learns the cause
	s.answers, s.finished = s.answers[:0], 0
}

// A socket lies under a session's TLS. It has the session write its answers in one
// go, once all that has arrived has been read.
type socket struct {
	net.Conn
	raw     syscall.RawConn
	session *session
}

func (c *socket) Read(b []byte) (int, error) {
	if len(c.session.answers) > 0 {
		n := 0
		// Whatever is wrong, the plain read meets it again.
		_ = c.raw.Read(func(fd uintptr) bool {
			n, _ = syscall.Read(int(fd), b)
			return true
		})
		if n > 0 {
			return n, nil
		}
		c.session.flush()
	}
	return c.Conn.Read(b)
}
