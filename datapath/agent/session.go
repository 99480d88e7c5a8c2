package agent

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
)

const dialTimeout = 3 * time.Second

// errSlow ends an enrolment or a greeting that has used up the rota's patience.
var errSlow = errors.New("the controller has not answered in time")

// connect enrols if need be, and runs one session to its end.
func (a *agent) connect(ctx context.Context, address string) (welcomed bool, err error) {
	if a.identity.certificate == nil {
		if err := a.enrol(ctx, address); err != nil {
			return false, err
		}
	}
	welcomed, err = a.runSession(ctx, address)
	if goodbye, ok := errors.AsType[*hostproto.Goodbye](err); ok && goodbye.Advice == hostproto.Goodbye_ADVICE_ENROL {
		a.identity.certificate = nil
	}
	return welcomed, err
}

func (a *agent) httpClient() *http.Client {
	var protocols http.Protocols
	protocols.SetHTTP2(true)
	return &http.Client{Transport: &http.Transport{
		DialContext:         (&net.Dialer{Timeout: dialTimeout}).DialContext,
		TLSClientConfig:     a.token.TLSConfig(),
		DisableKeepAlives:   true, // each client makes one call
		Protocols:           &protocols,
		TLSHandshakeTimeout: a.rota.Patience(),
	}}
}

func (a *agent) enrol(ctx context.Context, address string) error {
	ctx, cancel := context.WithTimeout(ctx, a.rota.Patience())
	defer cancel()
	csr, err := a.identity.request(a.Name)
	if err != nil {
		return err
	}
	req := connect.NewRequest(&hostproto.EnrolRequest{Name: a.Name, CertificateRequest: csr})
	req.Header().Set("Authorization", "Bearer "+a.token.Secret)
	client := connect.NewClient[hostproto.EnrolRequest, hostproto.EnrolResponse](a.httpClient(), "https://"+address+hostproto.EnrolProcedure)
	res, err := client.CallUnary(ctx, req)
	if deadline, _ := ctx.Deadline(); err != nil && !time.Now().Before(deadline) {
		return errSlow
	} else if err != nil {
		return err
	}
	a.identity.certificate = &tls.Certificate{Certificate: [][]byte{res.Msg.Certificate}, PrivateKey: a.identity.key}
	return nil
}

// A session is one connection to a controller.
type session struct {
	*agent
	conn *hostproto.Conn

	lanes lanes

	acking sync.Mutex
	acks   []proto.Message // that wait for a write to end; at most one for each lane

	reporting sync.Mutex
	reported  *hostproto.Status

	listing sync.Mutex
	listed  *hostproto.Trunks
}

func (a *agent) runSession(ctx context.Context, address string) (welcomed bool, err error) {
	ctx, cancel := context.WithCancel(ctx)
	s := &session{agent: a, listed: &hostproto.Trunks{}}
	var reporter sync.WaitGroup
	defer func() {
		cancel()
		reporter.Wait()
		s.lanes.wait()
	}()

	timeout := time.AfterFunc(a.rota.Patience(), cancel)
	err = s.open(ctx, address)
	if !timeout.Stop() {
		return false, errSlow
	} else if err != nil {
		return false, err
	}
	s.conn.SetLimits(limits(a.rota.PingAfter))
	a.Log.Info("connected", "controller", address, "datapath", s.reported.Datapath)
	for len(a.sw.PacketIns()) > 0 {
		<-a.sw.PacketIns() // from when there was no controller
	}
	reporter.Go(func() { s.reportCables(ctx) })
	reporter.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-a.sw.Changed():
				s.report(true)
			}
		}
	})
	reporter.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case in := <-a.sw.PacketIns():
				s.send(&hostproto.HostMessage{Body: &hostproto.HostMessage_PacketIn{PacketIn: in}})
			case event := <-a.sw.Events():
				s.send(&hostproto.HostMessage{Body: &hostproto.HostMessage_Event{Event: event}})
			case logged := <-a.sw.Logged():
				s.send(&hostproto.HostMessage{Body: &hostproto.HostMessage_Logged{Logged: logged}})
			}
		}
	})
	for {
		msg, err := s.receive()
		if err != nil {
			return true, err
		}
		s.dispatch(msg)
	}
}

func limits(pingAfter time.Duration) hostproto.Limits {
	return hostproto.Limits{MaxReceive: hostproto.MaxUpdateBytes, PingAfter: pingAfter, PingTimeout: pingAfter}
}

// open makes a connection that lasts until ctx ends, and waits for the welcome.
// It does not ping, since a busy controller may not be reading yet.
func (s *session) open(ctx context.Context, address string) (err error) {
	config := s.token.TLSConfig()
	config.Certificates = []tls.Certificate{*s.identity.certificate}
	if s.conn, err = hostproto.Dial(ctx, address, hostproto.SessionProtocol, config, limits(0)); err != nil {
		return err
	}
	context.AfterFunc(ctx, s.conn.Close)
	return s.greet()
}

// receive returns a goodbye as an error.
func (s *session) receive() (*hostproto.ControllerMessage, error) {
	msg := &hostproto.ControllerMessage{}
	switch err := s.conn.Receive(msg); {
	case errors.Is(err, io.EOF):
		return nil, errors.New("the controller ended the session")
	case err != nil:
		return nil, err
	case msg.GetGoodbye() != nil:
		return nil, msg.GetGoodbye()
	}
	return msg, nil
}

// dispatch skips the messages of a newer controller that it does not know.
func (s *session) dispatch(msg *hostproto.ControllerMessage) {
	switch body := msg.Body.(type) {
	case *hostproto.ControllerMessage_Update:
		s.lanes.add(body.Update.Network, func() { s.apply(body.Update) })
	case *hostproto.ControllerMessage_PacketOut:
		if out := body.PacketOut; s.lanes.length(out.Network) < maxLane {
			s.lanes.add(out.Network, func() { s.sw.PacketOut(out) })
		} else {
			s.sw.Drop(flow.DropQueueFull, 1)
		}
	case *hostproto.ControllerMessage_Cabling:
		s.lanes.add(cablingLane, func() { s.cable(body.Cabling) })
	case *hostproto.ControllerMessage_Probe:
		if s.lanes.length(cablingLane) < maxLane {
			s.lanes.add(cablingLane, func() { s.sw.SendProbe(body.Probe) })
		}
	case *hostproto.ControllerMessage_Query:
		if q := body.Query; s.lanes.length(q.Network) < 2*maxLane {
			s.lanes.add(q.Network, func() { s.reply(s.sw.Query(q)) })
		} else {
			s.reply(&hostproto.Reply{Id: q.Id, Error: "the host is too far behind with this network"})
		}
	}
}

// reply sends a reply in as many parts as it takes.
func (s *session) reply(whole *hostproto.Reply) {
	for part := range whole.Parts() {
		s.send(&hostproto.HostMessage{Body: &hostproto.HostMessage_Reply{Reply: part}})
	}
}

// send leaves errors to receive, which learns their cause.
func (s *session) send(messages ...proto.Message) { _ = s.conn.Send(messages...) }

func (s *session) greet() error {
	held := s.sw.Networks()
	s.reported = s.sw.Status()
	hello := &hostproto.Hello{TunnelIp: s.TunnelIP.String(), Networks: held, Status: s.reported}
	s.send(&hostproto.HostMessage{Body: &hostproto.HostMessage_Hello{Hello: hello}})
	msg, err := s.receive()
	if err != nil {
		return err
	}
	welcome := msg.GetWelcome()
	switch {
	case welcome.GetDatabase() == "":
		return errors.New("the controller did not begin with a welcome")
	case s.database == "":
		// Until now, an earlier agent's flows were the best that the host had.
		if err := s.sw.DetachOrphans(); err != nil {
			return err
		}
	case len(held) > 0 && welcome.Database != s.database:
		return fmt.Errorf("the controller has database %s, and this host's networks are from %s", welcome.Database, s.database)
	case len(held) > 0 && welcome.Epoch < s.epoch:
		return fmt.Errorf("the controller's database is at restore epoch %d, and this host has seen %d", welcome.Epoch, s.epoch)
	case welcome.Database != s.database || welcome.Epoch != s.epoch:
		s.sw.ForgetFences()
	}
	s.database, s.epoch = welcome.Database, welcome.Epoch
	return nil
}

func (s *session) apply(u *hostproto.Update) {
	ack := &hostproto.Ack{Network: u.Network, Version: u.Version}
	if err := s.sw.Apply(u); err != nil {
		s.Log.Error("refused an update", "network", u.Network, "version", u.Version, "reason", err)
		ack.Error = err.Error()
	}
	s.acking.Lock()
	s.acks = append(s.acks, &hostproto.HostMessage{Body: &hostproto.HostMessage_Ack{Ack: ack}})
	s.acking.Unlock()
	s.report(false)
}

// report writes the status if it is news, and then all acknowledgements that are
// ready, in one go. When it returns they are written, by this call or another, so
// nothing in their lanes overtakes them. Counters are news only if it is asked to
// count: they are not worth holding an acknowledgement up for.
func (s *session) report(count bool) {
	s.reporting.Lock()
	defer s.reporting.Unlock()
	s.acking.Lock()
	messages := s.acks
	s.acks = nil
	s.acking.Unlock()
	if messages == nil && !count {
		return
	}
	status := s.sw.Status()
	sameProblems := maps.Equal(status.PortProblems, s.reported.PortProblems) && maps.Equal(status.NetworkProblems, s.reported.NetworkProblems)
	if !sameProblems || count && !proto.Equal(status, s.reported) {
		s.reported = status
		messages = slices.Insert(messages, 0, proto.Message(&hostproto.HostMessage{Body: &hostproto.HostMessage_Status{Status: status}}))
	}
	s.send(messages...)
}
