package hub

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/mapper/internal/policy"
	"github.com/weftnet/weft/schema"
)

// A fakeStore notes the writes that events cause.
type fakeStore struct {
	lock    sync.Mutex // a write that is retried is woken by the clock, which orders nothing
	calls   []string
	fails   error
	refuses bool
	blocked chan struct{} // if set, a write waits for it
}

func (s *fakeStore) SetHealth(_ context.Context, network int64, balancer string, port int64, healthy bool) error {
	if s.blocked != nil {
		<-s.blocked
	}
	return s.note(network, balancer, port, healthy)
}

func (s *fakeStore) note(call ...any) error {
	s.lock.Lock()
	defer s.lock.Unlock()
	s.calls = append(s.calls, fmt.Sprintln(call...))
	return s.fails
}

func (s *fakeStore) fail(err error) {
	s.lock.Lock()
	defer s.lock.Unlock()
	s.fails = err
}

func (s *fakeStore) GrantNATPorts(_ context.Context, network, port int64, has int) (bool, error) {
	return !s.refuses, s.note(network, port, has)
}

// served has e1 on host 1 and e2 on host 2. Both are checked backends with 100 source ports, and have two layers with a table t.
func served() *schema.Network {
	n, address := spec(1, 1, 2), netip.MustParseAddr("10.0.0.100")
	n.SourceNATs = []schema.SourceNAT{{Name: "out", Addresses: []netip.Addr{address.Next()}}}
	n.LoadBalancers = []schema.LoadBalancer{{Name: "web", Addresses: []netip.Addr{address}, Protocol: schema.TCP, Port: 80, Health: &schema.HealthCheck{From: address}}}
	var ports []schema.PortRef
	for i := range n.Endpoints {
		e := &n.Endpoints[i]
		e.IPs = []netip.Addr{netip.AddrFrom4([4]byte{10, 0, 0, byte(e.Port)})}
		e.Services = &schema.PortServices{SourceNAT: "out", NATPorts: []schema.PortRange{{First: uint16(1000 * e.Port), Last: uint16(1000*e.Port + 99)}}}
		ports = append(ports, schema.PortRef{Endpoint: e.Name, Number: 1})
		n.LoadBalancers[0].Backends = append(n.LoadBalancers[0].Backends, schema.Backend{PortRef: ports[i]})
	}
	for _, name := range []string{"a", "b"} {
		n.Layers = append(n.Layers, schema.Layer{Name: name, Owner: "team-" + name, Position: 500, Ports: ports, Tables: []schema.MappingTable{{Name: "t"}}})
	}
	return n
}

// An eventRig runs that network.
type eventRig struct {
	*rig
	fakeStore
	logRead uint64
}

func withEvents(t *testing.T, test func(*eventRig)) {
	bubble(t, func(r *rig) {
		e := &eventRig{rig: r}
		r.eventStore = &e.fakeStore
		go r.repeat(r.Context(), "recording events", r.meetNeed)
		r.ready(served())
		e.news()
		test(e)
	})
}

// send has host 1 send some events.
func (r *eventRig) send(events ...*hostproto.Event) {
	for _, e := range events {
		r.hosts[1].Receive(&hostproto.HostMessage{Body: &hostproto.HostMessage_Event{Event: e}})
		synctest.Wait()
	}
}

// news returns the writes and then the log's lines since the last call.
func (r *eventRig) news() string {
	r.lock.Lock()
	defer r.lock.Unlock()
	all := r.calls
	ended, cancel := context.WithCancel(r.Context())
	cancel()
	for _, l := range r.networks[1].log.Read(ended, r.logRead) {
		all, r.logRead = append(all, l.Text+"\n"), l.Seq
	}
	r.calls = nil
	return strings.TrimSpace(strings.Join(all, ""))
}

func health(port int64, check string, healthy bool) *hostproto.Event {
	return &hostproto.Event{Network: 1, Port: port, Body: &hostproto.Event_Health_{Health: &hostproto.Event_Health{Check: check, Healthy: healthy, Problem: "no\nanswer"}}}
}

func scarce(port int64, layer string, ports uint32, refused uint64) *hostproto.Event {
	return &hostproto.Event{Network: 1, Port: port, Body: &hostproto.Event_Scarce_{Scarce: &hostproto.Event_Scarce{Layer: layer, Ports: ports, Refused: refused}}}
}

func miss(port int64, table string, address ...byte) *hostproto.Event {
	return &hostproto.Event{Network: 1, Port: port, Body: &hostproto.Event_Miss_{Miss: &hostproto.Event_Miss{Table: table, Address: address}}}
}

func TestEventsAreChecked(t *testing.T) {
	withEvents(t, func(r *eventRig) {
		r.send(
			health(12, "web", false), health(13, "web", false), health(11, "other", false), health(11, "web", true),
			scarce(12, policy.SourceNATLayer, 100, 1), scarce(11, "a", 100, 1), scarce(11, policy.SourceNATLayer, 50, 0),
			miss(12, "a/t", 10, 0, 0, 1), miss(11, "a/u", 10, 0, 0, 1), miss(11, "a/t", 10),
			&hostproto.Event{Network: 1, Port: 11}, &hostproto.Event{Network: 2, Port: 11},
		)
		r.equal(r.news(), "")
		r.equal(r.networks[1].misses == nil, true)
	})
}

func TestHealthIsWrittenOnce(t *testing.T) {
	withEvents(t, func(r *eventRig) {
		r.fails = errors.New("the database is away")
		r.send(health(11, "web", false))
		r.equal(r.news(), "1 web 11 false")
		r.fails = nil
		pass(time.Second)
		r.send(health(11, "web", false), health(11, "web", false))
		r.equal(r.news(), "1 web 11 false\nbalancer web: backend e1 is unhealthy: no?answer")

		n := served()
		n.LoadBalancers[0].Backends[0].Unhealthy = true
		r.ready(n)
		r.send(health(11, "web", false), health(11, "web", true))
		r.equal(r.news(), "1 web 11 true\nbalancer web: backend e1 is healthy")
	})
}

func TestASlowStoreHoldsUpNoSession(t *testing.T) {
	withEvents(t, func(r *eventRig) {
		r.blocked = make(chan struct{})
		for range maxWrites + 10 {
			r.mu.Lock()
			clear(r.networks[1].currentNeeds().asked) // as a new version would
			r.mu.Unlock()
			r.send(health(11, "web", false))
		}
		r.equal(len(r.writes), maxWrites)
		close(r.blocked)
		synctest.Wait()
		r.equal(len(r.calls), maxWrites+1)
	})
}

func TestAShortageOfSourcePortsIsMetOrReported(t *testing.T) {
	withEvents(t, func(r *eventRig) {
		state := func() string {
			d := r.DescribeNetwork(served())
			return strings.TrimSpace(fmt.Sprint(d.State, " ", d.Problem))
		}
		short := scarce(11, policy.SourceNATLayer, 100, 0)
		r.send(short, short)
		r.equal(r.news(), "1 11 100")
		r.equal(state(), "ready")

		const noMore = "; it can get no more: widen the NAT's ports, or raise its max_blocks"
		r.refuses = true
		r.ready(served())
		r.send(short, short, scarce(11, policy.SourceNATLayer, 100, 3))
		r.equal(r.news(), "1 11 100\n"+`source NAT "out": endpoint "e1" is short of source ports, of which it has 100`+noMore+
			"\n"+`source NAT "out": endpoint "e1" has exhausted its 100 source ports, and 3 of its packets got none`+noMore)
		pass(shortageEvery)
		r.send(scarce(11, policy.SourceNATLayer, 100, 4))
		const exhausted = `source NAT "out": endpoint "e1" has exhausted its 100 source ports, and 7 of its packets got none` + noMore
		r.equal(r.news(), exhausted)
		r.equal(state(), "degraded "+exhausted)
		pass(shortageLasts)
		r.equal(state(), "ready")

		r.send(short)
		r.equal(strings.HasPrefix(state(), "degraded"), true)
		r.ready(spec(1, 1, 2))
		r.equal(state(), "ready")
	})
}

func TestMissesAreListedByLayer(t *testing.T) {
	withEvents(t, func(r *eventRig) {
		read := func(layer string, after uint64) []api.LayerEvent {
			ctx, cancel := context.WithTimeout(r.Context(), time.Minute)
			defer cancel()
			return r.readMisses(ctx, r.networks[1], layer, after)
		}
		got := make(chan []api.LayerEvent)
		go func() { got <- read("b", 0) }()
		r.send(miss(11, "a/t", 10, 1, 0, 1), miss(11, "b/t", 10, 1, 0, 2))
		r.equal(<-got, []api.LayerEvent{{Number: 2, Time: time.Now(), Layer: "b", Owner: "team-b", Table: "t", Address: "10.1.0.2", Endpoint: "e1"}})
		r.equal([]int{len(read("", 0)), len(read("b", 2)), len(read("a", 99))}, []int{2, 0, 1})

		r.send(slices.Repeat([]*hostproto.Event{miss(11, "a/t", 10, 1, 0, 3)}, maxMisses)...)
		all := read("", 0)
		r.equal([]any{len(all), all[0].Number}, []any{maxMisses, 3})
	})
}

func TestVitalsAndMetersOfAReplysPartsAreJoined(t *testing.T) {
	bubble(t, func(r *rig) {
		r.ready(spec(1, 1))
		got, h1 := make(chan []Answer), r.hosts[1]
		go func() {
			got <- r.ask(r.Context(), r.networks[1], question{Query: &hostproto.Query{}, patience: time.Minute})
		}()
		r.equal(h1.read(), "query")
		for _, more := range []bool{true, false} {
			h1.Reply(&hostproto.Reply{Id: h1.unanswered[0].GetQuery().Id, More: more, Vitals: []*hostproto.Vitals{{}}, MeterCounters: []*hostproto.MeterCounter{{}}})
		}
		reply := (<-got)[0].Reply
		r.equal([]int{len(reply.Vitals), len(reply.MeterCounters)}, []int{2, 2})
	})
}
