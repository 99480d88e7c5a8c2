package embed

import (
	"math"
	"slices"
)

// maxTrails is how many ways to one node a search follows under a latency limit, each
// dearer and faster than the last.
const maxTrails = 6

// A query asks for the cheapest paths from some nodes.
type query struct {
	from       []int32 // they may be out of service
	to         int32   // a node, which may be too; anyHost; or nowhere for all nodes
	bandwidth  int64
	maxLatency int64
	weight     float64
	avoid      ailment
	ceiling    float64 // the most that a path may cost; zero means no limit

	fastest   bool // latency is the only cost
	alone     bool // the request's other paths do not count
	evicting  bool // they count, but can be pushed aside at a price
	anyLabels bool // labels do not count
}

// A trail is a path from a source, as its last hop and the trail before it.
type trail struct {
	cost    float64
	latency int64
	node    int32
	pipe    int32 // the last one, or nowhere at the source
	before  int32
	// tight says that it came across the underlay, and has no room to leave that way.
	tight bool
}

// A tree is the answer to a query.
type tree struct {
	trails []trail
	best   []int32 // for each node, its trail plus one
}

func (t *tree) to(node int32) *trail {
	if t.best[node] == 0 {
		return nil
	}
	return &t.trails[t.best[node]-1]
}

// A visit is what a search knows about a node.
type visit struct {
	cost    float64 // of the cheapest trail that waits
	latency int64   // of the fastest that has been followed
	trails  int32
	search  int32 // the rest is stale unless this is the current one
}

type searchScratch struct {
	search  int32
	visits  []visit
	queue   queue
	tree    tree    // for a single path
	missed  []int32 // the hosts to which the underlay has yet to be offered
	fastest int64   // the least latency with which it has been offered to all
	sweeps  int
	cut     bool // a trail was dropped for maxTrails
}

// search fills a tree, and returns the node at which it met q.to, or nowhere. It finds
// a path within the latency limit if there is one.
func (s *solver) search(t *tree, q *query) int32 {
	if t.best == nil {
		t.best = make([]int32, len(s.nodes))
	}
	clear(t.best)
	s.steps += len(s.nodes) / 16
	t.trails = t.trails[:0]
	found := s.explore(t, q)
	if found == nowhere && q.maxLatency > 0 && !q.fastest && (s.scratch.cut || s.scratch.sweeps > 0) {
		again := *q
		again.fastest = true
		found = s.explore(t, &again)
	}
	return found
}

// explore is Dijkstra's algorithm. Under a latency limit it goes on from a node again
// whenever a dearer trail gets there sooner. The underlay is one entry in the queue for
// each host that enters it, which costs little after the first.
func (s *solver) explore(t *tree, q *query) int32 {
	x := &s.scratch
	if x.visits == nil {
		x.visits = make([]visit, len(s.nodes))
	}
	x.search++
	x.queue, x.missed, x.fastest, x.sweeps, x.cut = x.queue[:0], x.missed[:0], math.MaxInt64, 0, false
	for _, n := range q.from {
		s.offer(t, q, trail{cost: s.nodes[n].penalty, node: n, pipe: nowhere, before: nowhere})
	}
	for len(x.queue) > 0 {
		s.steps += stepsPerVisit
		i := x.queue.pop()
		if i < 0 {
			s.crossUnderlay(t, q, ^i)
			continue
		}
		at := t.trails[i]
		v, n := &x.visits[at.node], &s.nodes[at.node]
		if !x.promising(v, q, at.latency) {
			continue
		}
		if !at.tight {
			v.latency, v.trails = at.latency, v.trails+1
		}
		if t.best[at.node] == 0 {
			t.best[at.node] = i + 1
		} else if len(s.underlay) > 0 && t.passes(at.before, at.node) {
			v.trails, v.cost = 0, math.MaxFloat64 // it came round in a circle, to be rid of tight
			continue
		}
		if at.node == q.to || q.to == anyHost && n.Host {
			return at.node
		}
		if q.ceiling > 0 && at.cost+q.weight > q.ceiling {
			continue
		}
		s.steps += len(n.arcs)
		plain, least := q.maxLatency == 0 && !q.fastest, at.cost+q.weight
		for _, a := range n.arcs {
			if w := &x.visits[a.to]; plain && w.search == x.search && w.cost <= least {
				continue
			}
			if p := &s.pipes[a.pipe]; p.ailment&q.avoid == 0 {
				if toll, ok := s.toll(a.pipe, q, 1); ok {
					s.offer(t, q, trail{cost: at.cost + toll + s.nodes[a.to].penalty, latency: at.latency + p.latency, node: a.to, pipe: a.pipe, before: i})
				}
			}
		}
		if n.Underlay && !at.tight {
			s.enterUnderlay(q, &at, i)
		}
	}
	return nowhere
}

// promising says whether to follow a trail that is no cheaper than those before it.
func (x *searchScratch) promising(v *visit, q *query, latency int64) bool {
	if v.trails == 0 {
		return true
	}
	if q.maxLatency == 0 || q.fastest || latency >= v.latency {
		return false
	}
	x.cut = x.cut || v.trails == maxTrails
	return v.trails < maxTrails
}

func (t *tree) passes(i, node int32) bool {
	for ; i != nowhere; i = t.trails[i].before {
		if t.trails[i].node == node {
			return true
		}
	}
	return false
}

// offer queues a trail, unless it breaks a limit or a better one is known.
func (s *solver) offer(t *tree, q *query, next trail) {
	x := &s.scratch
	v := &x.visits[next.node]
	if v.search != x.search {
		*v = visit{search: x.search, cost: math.MaxFloat64}
	}
	key := next.cost
	if q.ceiling > 0 && key > q.ceiling {
		return
	} else if q.fastest {
		key = float64(next.latency)
	}
	if q.maxLatency == 0 || q.fastest {
		if key >= v.cost {
			return
		}
	} else if !x.promising(v, q, next.latency) {
		return
	}
	if q.maxLatency > 0 && next.latency > q.maxLatency ||
		s.nodes[next.node].ailment&q.avoid != 0 && next.node != q.to && next.before != nowhere {
		return
	}
	if !next.tight {
		v.cost = key
	}
	x.queue.push(key, int32(len(t.trails)))
	t.trails = append(t.trails, next)
}

// enterUnderlay queues the hops from trail i to all other hosts, as one entry.
func (s *solver) enterUnderlay(q *query, at *trail, i int32) {
	up := s.uplink(at.node)
	toll, ok := s.toll(up, q, 1)
	if !ok {
		return
	}
	key := at.cost + toll
	if q.fastest {
		key = float64(at.latency + s.pipes[up].latency)
	}
	s.scratch.queue.push(key, ^i)
}

// crossUnderlay offers the hop from trail i to the hosts that have had no better offer.
func (s *solver) crossUnderlay(t *tree, q *query, i int32) {
	x, at := &s.scratch, t.trails[i]
	toll, _ := s.toll(s.uplink(at.node), q, 1)
	cost, latency := at.cost+toll, at.latency+s.pipes[s.uplink(at.node)].latency
	hosts := x.missed
	if x.sweeps == 0 || q.maxLatency > 0 && !q.fastest && latency < x.fastest && x.sweeps < maxTrails {
		hosts, x.fastest = s.underlay, latency
		x.sweeps++
	}
	s.steps += len(hosts) * (1 + len(s.nodes[at.node].arcs))
	x.missed = x.missed[:0]
	for _, host := range hosts {
		if !s.tunnels(at.node, host) {
			if host != at.node {
				x.missed = append(x.missed, host)
			}
			continue
		}
		up := s.uplink(host)
		if toll, ok := s.toll(up, q, 1); ok {
			_, roomy := s.toll(up, q, 2)
			s.offer(t, q, trail{cost + toll + s.nodes[host].penalty, latency + s.pipes[up].latency, host, up, i, !roomy})
		}
	}
}

// toll returns the price of a pipe, and whether it has room to be crossed so many times.
func (s *solver) toll(pipe int32, q *query, times int64) (float64, bool) {
	p := &s.pipes[pipe]
	need := times * q.bandwidth
	if p.free >= need && p.labels > 0 {
		return s.price(p, q.bandwidth, q.weight), true
	}
	if !q.alone && !q.evicting {
		return s.price(p, 0, q.weight), (need == 0 || p.free >= need) && (p.labels > 0 || q.anyLabels)
	}
	return q.weight * priceOfEviction * (1 + s.strife[pipe]), (need == 0 || p.allFree >= need) && (p.allLabels > 0 || q.anyLabels)
}

// pathTo returns the tree's path to a node, or from it if backwards.
func (s *solver) pathTo(t *tree, node int32, backwards bool) *path {
	hops := 0
	for at := t.to(node); at.before != nowhere; at = &t.trails[at.before] {
		hops++
	}
	room := make([]int32, 0, 3*hops+1)
	p := &path{nodes: append(room[:0:hops+1], node), pipes: room[hops+1 : hops+1]}
	for at := t.to(node); at.before != nowhere; at = &t.trails[at.before] {
		before := t.trails[at.before].node
		if p.nodes, p.pipes = append(p.nodes, before), append(p.pipes, at.pipe); s.isUplink(at.pipe) {
			p.pipes = append(p.pipes, s.uplink(before))
		}
	}
	if !backwards {
		slices.Reverse(p.nodes)
		slices.Reverse(p.pipes)
	}
	return p
}
