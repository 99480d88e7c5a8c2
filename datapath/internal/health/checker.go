package health

import (
	"container/heap"
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/packet"
)

// The most checks that Run advances before it lets go of the lock.
const batch = 64

// A Checker runs the checks of all ports of a host.
type Checker struct {
	send   func(port int64, frame []byte)
	report func(*hostproto.Event)
	wake   chan struct{}

	mu       sync.Mutex
	guests   map[int64]*guest // by port; only those that have checks
	schedule schedule
}

type guest struct {
	network, port int64
	mac           flow.MAC
	checks        map[spec]*check
}

// New returns a checker that gives frames for guests to send, with their checksums finished, and its
// results to report. Only Run calls them, and they may call the checker.
func New(send func(port int64, frame []byte), report func(*hostproto.Event)) *Checker {
	return &Checker{send: send, report: report, wake: make(chan struct{}, 1), guests: map[int64]*guest{}}
}

// Set replaces a port's checks, leaving out those that are not valid. One that is the same as before,
// whatever its Healthy, keeps its state.
func (c *Checker) Set(network, port int64, mac flow.MAC, checks []*hostproto.Check) {
	c.mu.Lock()
	defer c.mu.Unlock()
	g := c.guests[port]
	if g == nil {
		if len(checks) == 0 {
			return
		}
		g = &guest{port: port}
		c.guests[port] = g
	}
	old := g.checks
	g.network, g.mac, g.checks = network, mac, make(map[spec]*check, len(checks))
	for _, given := range checks {
		s, err := specOf(given)
		if err != nil || g.checks[s] != nil {
			continue
		}
		k := old[s]
		if delete(old, s); k == nil {
			// Checks that arrive together do not probe together.
			k = &check{spec: s, guest: g, healthy: given.Healthy, nextProbe: time.Now().Add(rand.N(min(s.interval, time.Second)))}
			heap.Push(&c.schedule, k)
		}
		g.checks[s], k.believed = k, given.Healthy
		c.reschedule(k)
	}
	for _, k := range old {
		heap.Remove(&c.schedule, k.index)
	}
	if len(g.checks) == 0 {
		delete(c.guests, port)
	}
}

// Receive takes a packet that the rules of Group have output. Any goroutine may call it. It waits for
// no I/O, keeps no reference to the packet, and leaves sending and reporting to Run.
func (c *Checker) Receive(port int64, p *packet.Packet) {
	if !p.IsIP() || p.Key.Uint(flow.IPFrag)&flow.FragLater != 0 {
		return
	}
	now := time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	if g := c.guests[port]; g != nil {
		for _, k := range g.checks {
			if k.receive(now, p) {
				c.reschedule(k)
			}
		}
	}
}

// reschedule moves a check whose state has changed, and wakes Run if that is now the first.
func (c *Checker) reschedule(k *check) {
	was := k.due
	k.due = k.next()
	heap.Fix(&c.schedule, k.index)
	if k.index == 0 && !k.due.Equal(was) {
		select {
		case c.wake <- struct{}{}:
		default:
		}
	}
}

// Run probes and reports until the context ends.
func (c *Checker) Run(ctx context.Context) {
	for ctx.Err() == nil {
		w, next := c.advance()
		for _, f := range w.frames {
			c.send(f.port, f.data)
		}
		for _, e := range w.events {
			c.report(e)
		}
		select {
		case <-next:
		case <-c.wake:
		case <-ctx.Done():
		}
	}
}

// advance collects work that is due. The channel tells when there is more, and is nil without checks.
func (c *Checker) advance() (w work, next <-chan time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.schedule) == 0 {
		return w, nil
	}
	now := time.Now()
	for i := 0; i < batch && !c.schedule[0].due.After(now); i++ {
		k := c.schedule[0]
		k.advance(now, &w)
		k.due = k.next()
		heap.Fix(&c.schedule, 0)
	}
	return w, time.After(c.schedule[0].due.Sub(now))
}

// A schedule is a heap of checks, with the one that is due first on top.
type schedule []*check

func (s schedule) Len() int           { return len(s) }
func (s schedule) Less(i, j int) bool { return s[i].due.Before(s[j].due) }

func (s schedule) Swap(i, j int) {
	s[i], s[j] = s[j], s[i]
	s[i].index, s[j].index = i, j
}

func (s *schedule) Push(k any) {
	k.(*check).index = len(*s)
	*s = append(*s, k.(*check))
}

func (s *schedule) Pop() any {
	last := len(*s) - 1
	k := (*s)[last]
	(*s)[last], *s = nil, (*s)[:last]
	return k
}
