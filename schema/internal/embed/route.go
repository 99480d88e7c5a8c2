package embed

import (
	"cmp"
	"math/rand/v2"
	"slices"
)

// queryFor returns what a link asks of a path, without its ends.
func (s *solver) queryFor(l *link) query {
	q := query{to: nowhere, bandwidth: l.Bandwidth, maxLatency: int64(l.MaxLatency), weight: l.weight, avoid: down | drained}
	// A link that carries nothing anyway must not keep its switch from moving, so it may
	// cross what is down.
	if s.deadEnd(l) != nowhere {
		q.avoid = 0
	} else if l.excused && (l.was == nil || s.ailment(l, l.was)&down != 0) {
		q.avoid = drained
	}
	return q
}

// deadEnd returns the node of one of a link's ends, if it is down.
func (s *solver) deadEnd(l *link) int32 {
	for _, v := range l.Ends {
		if at := s.guests[v].at; at != nowhere && s.nodes[at].ailment&down != 0 {
			return at
		}
	}
	return nowhere
}

// ailment returns what is wrong with the things on a link's path.
func (s *solver) ailment(l *link, p *path) (a ailment) {
	for i := range p.nodes {
		a |= s.stopAilment(l, p, i)
	}
	for _, pipe := range p.pipes {
		a |= s.pipes[pipe].ailment
	}
	return a
}

// stopAilment leaves out that the node of an end is drained, which is the end's concern.
func (s *solver) stopAilment(l *link, p *path, i int) ailment {
	a := s.nodes[p.nodes[i]].ailment
	if i == 0 && s.guests[l.Ends[0]].Kind != Distributed || i == len(p.nodes)-1 && s.guests[l.Ends[1]].Kind != Distributed {
		a &^= drained
	}
	return a
}

// joins says whether a path runs between the link's ends, where they are now.
func (s *solver) joins(l *link, p *path) bool {
	if p == nil {
		return false
	}
	from, to := s.ends(l)
	first, last := p.nodes[0], p.nodes[len(p.nodes)-1]
	if from == anyHost || to == anyHost {
		if !s.nodes[first].Host && from == anyHost || !s.nodes[last].Host && to == anyHost {
			return false
		}
		pinned := max(from, to)
		if pinned == nowhere || s.nodes[pinned].Host && first != last {
			return false
		}
	}
	return (first == from || from == anyHost) && (last == to || to == anyHost)
}

// fits says whether a link that has no path can have this one.
func (s *solver) fits(l *link, p *path) bool {
	return s.shortPipe(l, p) == nowhere && !s.tooSlow(l, p)
}

func (s *solver) tooSlow(l *link, p *path) bool {
	return l.MaxLatency > 0 && s.latency(p) > int64(l.MaxLatency)
}

// shortPipe returns a pipe of the path that lacks bandwidth or a label for the link.
func (s *solver) shortPipe(l *link, p *path) int32 {
	for i, pipe := range p.pipes {
		if l.Bandwidth > 0 && s.pipes[pipe].free < p.crossings(i)*l.Bandwidth || !p.kept && s.pipes[pipe].labels <= 0 {
			return pipe
		}
	}
	return nowhere
}

// mayStay says whether a link that has no path can have its old one back.
func (s *solver) mayStay(l *link) bool {
	return s.joins(l, l.was) && s.fits(l, l.was) && (l.excused || s.deadEnd(l) != nowhere || s.ailment(l, l.was) == 0)
}

// find returns the best path between a link's ends, or nil.
func (s *solver) find(l *link, q query) *path {
	from, to := s.ends(l)
	backwards := from == anyHost
	if backwards {
		from, to = to, from
	}
	if from == to || to == anyHost && s.nodes[from].Host {
		return &path{nodes: []int32{from}}
	}
	if to != anyHost && s.tunnels(from, to) {
		if p := (&path{nodes: []int32{from, to}, pipes: []int32{s.uplink(from), s.uplink(to)}}); s.fits(l, p) {
			return p
		}
	}
	if s.exhausted() {
		return nil
	}
	q.from, q.to = []int32{from}, to
	if end := s.search(&s.scratch.tree, &q); end != nowhere {
		return s.pathTo(&s.scratch.tree, end, backwards)
	}
	return nil
}

// route gives a link a path, if one is free, and returns its price. A hint is a path
// that was the best a moment ago.
func (s *solver) route(i int32, hint *path) (price float64, ok bool) {
	l := &s.links[i]
	p := hint
	if s.mayStay(l) {
		p = l.was
	} else if p == nil || !s.fits(l, p) {
		if p = s.findAgain(l); p == nil {
			return 0, false
		}
	}
	price = s.pathPrice(l, p)
	s.lay(i, p)
	return price, true
}

// findAgain is find, but saves the search for the many plain links of a large network
// that have the same ends.
func (s *solver) findAgain(l *link) *path {
	q := s.queryFor(l)
	if l.Bandwidth > 0 || l.MaxLatency > 0 || q.avoid != down|drained {
		return s.find(l, q)
	}
	from, to := s.ends(l)
	p := s.lastWay[[2]int32{from, to}]
	if p == nil || !s.fits(l, p) {
		p = s.find(l, q)
		s.lastWay[[2]int32{from, to}] = p
	}
	return p
}

// negotiate routes a link that finds no free path, by pushing the request's other links
// aside and routing those in turn. A pipe gets dearer each time that it is fought over,
// and links take turns to give way, at last by lot, so as not to go round in circles. If
// that does not settle, nothing is changed.
func (s *solver) negotiate(i int32, rounds int) (price float64, ok bool) {
	mark := len(s.journal)
	clear(s.strife)
	evictions := map[int32]int{}
	var lots rand.PCG // the same ones every time
	turn := func(round int) int {
		if round <= fewRounds {
			return 1
		}
		return int(lots.Uint64() % uint64(round))
	}
	round := 0
	for waiting := []int32{i}; len(waiting) > 0; waiting = waiting[1:] {
		next := waiting[0]
		if cost, ok := s.route(next, nil); ok {
			price += cost
			continue
		}
		l := &s.links[next]
		q := s.queryFor(l)
		q.evicting = true
		var p *path
		if round++; round <= rounds && s.mayTry() {
			p = s.find(l, q)
		}
		if p == nil {
			s.undo(mark)
			return 0, false
		}
		evictions[next] += turn(round)
		for pipe := s.shortPipe(l, p); pipe != nowhere; pipe = s.shortPipe(l, p) {
			s.strife[pipe] += float64(turn(round))
			victim := s.victim(pipe, l, evictions)
			if victim == nowhere {
				break
			}
			old := s.links[victim].path
			s.lay(victim, nil)
			price -= s.pathPrice(&s.links[victim], old)
			evictions[victim] += turn(round)
			waiting = append(waiting, victim)
		}
		if s.fits(l, p) {
			price += s.pathPrice(l, p)
			s.lay(next, p)
		} else {
			waiting = append(waiting, next)
		}
	}
	return price, true
}

// victim returns the link that should leave a pipe to make room for l, if any can.
func (s *solver) victim(pipe int32, l *link, evictions map[int32]int) int32 {
	s.steps += len(s.links)
	missing := l.Bandwidth - s.pipes[pipe].free
	forLabel := s.pipes[pipe].labels <= 0
	// The smallest that is enough is best, and then the largest.
	misfit := func(i int32) int64 {
		if b := s.links[i].Bandwidth; b >= missing {
			return b
		}
		return unlimited - s.links[i].Bandwidth
	}
	best := int32(nowhere)
	for j := range s.links {
		i, other := int32(j), &s.links[j]
		if other.path == nil || other.excused || forLabel && other.path.kept || !forLabel && other.Bandwidth == 0 ||
			!slices.Contains(other.path.pipes, pipe) {
			continue
		}
		if best == nowhere || cmp.Or(cmp.Compare(evictions[i], evictions[best]),
			compareBools(other.path.kept, s.links[best].path.kept), cmp.Compare(misfit(i), misfit(best))) < 0 {
			best = i
		}
	}
	return best
}

func compareBools(a, b bool) int {
	switch {
	case a == b:
		return 0
	case b:
		return -1
	}
	return 1
}
