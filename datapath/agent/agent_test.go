package agent

import (
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
)

func TestTheAgentGoesRoundTheControllers(t *testing.T) {
	c := newCluster(t, 3)
	c.controllers[0].stop()
	c.start()
	var visited []int
	for range 4 {
		s := c.next().welcome("db", 1)
		if visited != nil && !slices.Equal(s.hello.Networks, []int64{7}) {
			t.Errorf("the host holds the networks %v, want 7", s.hello.Networks)
		}
		s.expect(true, snapshot(7, 1))
		visited = append(visited, s.controller)
		s.Close()
	}
	if want := []int{1, 2, 1, 2}; !slices.Equal(visited, want) {
		t.Errorf("it went to %v, want %v", visited, want)
	}
}

func TestAPausedControllerIsPassedOver(t *testing.T) {
	c := newCluster(t, 2)
	c.agent.rota.FirstPatience = 100 * time.Millisecond
	c.controllers[0].paused.Store(true)
	c.start()
	// The first is in the way of the enrolment, and then of a session's handshake.
	for range 2 {
		s := c.next()
		if s.Close(); s.controller != 1 {
			t.Fatalf("it has a session with controller %d", s.controller)
		}
	}
}

func TestASilentSessionIsGivenUp(t *testing.T) {
	c := newCluster(t, 2)
	c.agent.rota.PingAfter = 20 * time.Millisecond
	c.start()
	first := c.next().welcome("db", 1) // and it answers no ping
	if second := c.next(); second.controller == first.controller {
		t.Errorf("it went back to controller %d", first.controller)
	}
}

func TestSlowControllersGetThereInTheEnd(t *testing.T) {
	c := newCluster(t, 2)
	c.agent.rota.FirstPatience = 10 * time.Millisecond
	c.start()
	for range 30 {
		s := c.next()
		time.Sleep(100 * time.Millisecond) // the controller's slowness
		_ = s.welcome("db", 1).Send(&hostproto.ControllerMessage{Body: &hostproto.ControllerMessage_Query{Query: &hostproto.Query{}}})
		if s.Receive(&hostproto.HostMessage{}) == nil {
			return
		}
	}
	t.Error("the agent never waited for its welcome")
}

func TestFencesCountWithinADatabaseAndEpoch(t *testing.T) {
	for name, next := range map[string]struct {
		database string
		epoch    uint64
		forgets  bool
	}{
		"the same": {"db", 2, false}, "a later epoch": {"db", 3, true}, "an earlier epoch": {"db", 1, true}, "another database": {"other", 2, true},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, 2)
			c.start()
			s := c.next().welcome("db", 2)
			s.expect(true, snapshot(1, 5))
			s.expect(true, deletion(1, 6))
			s.expect(false, snapshot(1, 5))
			s.Close()
			c.next().welcome(next.database, next.epoch).expect(next.forgets, snapshot(1, 5))
		})
	}
}

func TestAHostWithNetworksKeepsToItsDatabase(t *testing.T) {
	c := newCluster(t, 2)
	c.start()
	s := c.next().welcome("db", 2)
	s.expect(true, snapshot(1, 5))
	s.Close()
	c.next().welcome("other", 2)
	c.next().welcome("db", 1)
	s = c.next().welcome("db", 2)
	s.expect(false, snapshot(1, 4))
	s.Close()
	c.next().welcome("db", 3).expect(true, snapshot(1, 1))
}

func TestAProgramComesBackInParts(t *testing.T) {
	c := newCluster(t, 1)
	c.start()
	s, u := c.next().welcome("db", 1), snapshot(1, 1)
	want := &hostproto.Update{
		App:    "learning",
		Rules:  []*hostproto.Rule{hostproto.EncodeRule(1, flow.Rule{IdleTimeout: time.Second, HardTimeout: time.Hour, Cookie: 7, Origin: "why", Note: "\xff"})},
		Groups: []*hostproto.Group{hostproto.EncodeGroup(1, flow.Group{Note: strings.Repeat("x", 2*hostproto.MaxHostMessageBytes)})},
	}
	proto.Merge(u, want)
	s.expect(true, u)
	s.query(&hostproto.Query{Id: 9, Network: 1, Body: &hostproto.Query_Program_{}})
	whole := &hostproto.Reply{More: true}
	for whole.More {
		part := s.answer().GetReply()
		whole.Program, whole.More = append(whole.Program, part.Program...), part.More
	}
	if got := must(whole.DecodeProgram()); !proto.Equal(got, want) {
		t.Errorf("got the app %q, the rules %v and %d groups", got.App, got.Rules, len(got.Groups))
	}
}

func TestAReplyFollowsItsNetworksAcknowledgement(t *testing.T) {
	const networks = 200
	c := newCluster(t, 1)
	c.start()
	s := c.next().welcome("db", 1)
	for n := range int64(networks) {
		s.update(snapshot(n+1, 1))
		s.query(&hostproto.Query{Id: uint64(n + 1), Network: n + 1})
	}
	acked := map[int64]bool{}
	for range 2 * networks {
		if msg := s.answer(); msg.GetAck() != nil {
			acked[msg.GetAck().Network] = true
		} else if !acked[int64(msg.GetReply().Id)] {
			t.Fatalf("%v overtook the acknowledgement", msg)
		}
	}
}

type countedConn struct {
	net.Conn
	writes atomic.Int32
}

func (c *countedConn) Write(b []byte) (int, error) {
	c.writes.Add(1)
	return c.Conn.Write(b)
}

func TestReadyAcknowledgementsShareAWrite(t *testing.T) {
	const networks = 20
	near, far := net.Pipe()
	conn, a := &countedConn{Conn: near}, newCluster(t, 1).agent
	s := &session{agent: a, conn: hostproto.NewConn(conn, limits(0)), reported: a.sw.Status()}
	var lanes sync.WaitGroup
	s.reporting.Lock() // as during a write
	for n := range int64(networks) {
		lanes.Go(func() { s.apply(snapshot(n+1, 1)) })
	}
	for ready := 0; ready < networks; time.Sleep(time.Millisecond) {
		s.acking.Lock()
		ready = len(s.acks)
		s.acking.Unlock()
	}
	s.reporting.Unlock()
	controller, acked := &fakeSession{Conn: hostproto.NewConn(far, limits(testPatience)), t: t}, map[int64]bool{}
	for range networks {
		acked[controller.answer().GetAck().Network] = true
	}
	if lanes.Wait(); len(acked) != networks || conn.writes.Load() != 1 {
		t.Errorf("%d networks were acknowledged in %d writes", len(acked), conn.writes.Load())
	}
}

func TestTrunksOutlastASession(t *testing.T) {
	c := newCluster(t, 1)
	c.start()
	expect := func(s *fakeSession, count int) {
		t.Helper()
		got := s.answer().GetTrunks()
		if got == nil || len(got.Trunks) != count || count > 0 && !strings.Contains(got.Trunks[0].Problem, "weft-absent does not exist") {
			t.Fatalf("got %v, want %d trunks that are missing", got, count)
		}
	}
	cable := func(s *fakeSession, trunks ...string) {
		must(0, s.Send(&hostproto.ControllerMessage{Body: &hostproto.ControllerMessage_Cabling{Cabling: &hostproto.Cabling{Trunks: trunks}}}))
	}
	first := c.next().welcome("db", 1)
	cable(first, "weft-absent")
	expect(first, 1)
	first.Close()

	second := c.next().welcome("db", 1)
	expect(second, 1) // unasked
	cable(second, "weft-absent")
	expect(second, 1)
	cable(second)
	expect(second, 0)
}
