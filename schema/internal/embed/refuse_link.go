package embed

import (
	"fmt"
	"math"
	"slices"
	"time"
)

func (s *solver) linkRefusal(l int32, key, format string, args ...any) *Refusal {
	return &Refusal{Node: -1, Link: int(l), Key: key, Reason: fmt.Sprintf(format, args...)}
}

func (s *solver) linkName(l *link) string {
	a, b := &s.guests[l.Ends[0]], &s.guests[l.Ends[1]]
	if a.Kind == Endpoint {
		return fmt.Sprintf("the link from endpoint %q to switch %q", a.Name, b.Name)
	}
	return fmt.Sprintf("link [%s, %s]", a.Name, b.Name)
}

// refuseHopelessLinks looks for a link of a failed job that would find no path even
// alone, wherever its ends went.
func (s *solver) refuseHopelessLinks(j job, f *failure) *Refusal {
	links := []int32{f.link}
	if f.link == nowhere {
		links = s.guests[f.guest].links
	}
	limit := s.steps + searchSteps/4
	for n, i := range slices.Concat(links, j.links) {
		l := &s.links[i]
		if n > 0 && (s.steps > limit || !s.mayTry() && s.spare == 0) || s.exhausted() {
			break
		}
		if s.queryFor(l).avoid != down|drained || l.was != nil && l.path == l.was && s.trouble(l) == "" {
			continue
		}
		from, to := s.places(int32(l.Ends[0]), true), s.places(int32(l.Ends[1]), true)
		if r := s.refuseLink(i, from, to, true); r != nil {
			return r
		}
	}
	return nil
}

// places returns the nodes at which a guest's links could end.
func (s *solver) places(i int32, alone bool) (nodes []int32) {
	v := &s.guests[i]
	switch {
	case v.Kind == Distributed:
		return s.anchors
	case v.at != nowhere && (!alone || v.Kind == Endpoint || v.Fixed != 0 && v.at == v.fixed):
		return []int32{v.at}
	}
	s.steps += len(s.nodes)
	for on := range int32(len(s.nodes)) {
		if alone && (on == v.at || s.eligible(v, on) && s.nodes[on].room(v, true) >= v.need()) || !alone && s.admits(i, on) {
			nodes = append(nodes, on)
		}
	}
	return nodes
}

// explain says why an attempt failed.
func (s *solver) explain(f *failure) *Refusal {
	defer s.undo(len(s.journal))
	s.apply(f.changes...)
	between := func(i int32) *Refusal {
		l := &s.links[i]
		return s.refuseLink(i, s.places(int32(l.Ends[0]), false), s.places(int32(l.Ends[1]), false), false)
	}
	const gaveUp = "the search gave up at %s, at its limit of work: split the network, or give some switches a node"
	if f.link != nowhere {
		if r := between(f.link); r != nil {
			return r
		}
		return s.linkRefusal(f.link, "", gaveUp, s.linkName(&s.links[f.link]))
	}

	v := f.guest
	if r := s.refuseGuest(v, false); r != nil {
		return r
	}
	// One link may reach no node that is left. Else they do not fit together on the best.
	guides := s.guides(v)
	for _, g := range guides {
		if r := between(g.link); r != nil {
			return r
		}
	}
	t, mark := &turn{guest: v, peer: nowhere}, len(s.journal)
	for candidates := s.candidates(t, guides, math.Inf(1), true); len(candidates) > 0 && !s.exhausted(); s.undo(mark) {
		if _, failed := s.settle(v, candidates.pop(), guides, false); failed != nowhere {
			if r := between(failed); r != nil {
				return r
			}
		}
	}
	return s.refusal(v, "", gaveUp, s.guestName(v))
}

// refuseLink says why a link finds no path from any of some nodes to any of some others,
// or returns nil if it does. It adds one constraint at a time, to see which is too much.
func (s *solver) refuseLink(i int32, from, to []int32, alone bool) *Refusal {
	l := &s.links[i]
	name := s.linkName(l)
	if s.exhausted() || s.mayShare(l, from, to, alone) {
		return nil
	}
	if len(from) == 0 || len(to) == 0 {
		if len(s.anchors) > 0 || s.guests[l.Ends[0]].Kind != Distributed && s.guests[l.Ends[1]].Kind != Distributed {
			return nil
		}
		return s.linkRefusal(i, "", "%s needs a host for its distributed end, and the fabric has none in service: pin both switches, or add a host", name)
	}
	if len(from) == 1 && slices.Equal(from, to) {
		return nil // it is for the guests to say why they cannot share that node
	}
	where, limit := "", int64(l.MaxLatency)
	if !alone && len(from) == 1 {
		where = " from " + s.nodes[from[0]].Name
	}
	if !alone && len(to) == 1 {
		where += " to " + s.nodes[to[0]].Name
	}
	q := s.queryFor(l)
	q.alone, q.fastest = alone, true
	if s.probe(q, from, to, false) != nil {
		return nil
	}

	q.bandwidth, q.maxLatency, q.anyLabels = 0, 0, true
	fastest := s.probe(q, from, to, true)
	if fastest == nil || s.tooSlow(l, fastest) {
		sick := q
		sick.avoid, sick.maxLatency = 0, limit
		aside := ""
		if p := s.probe(sick, from, to, false); p != nil {
			aside = s.trouble(&link{Link: &Link{Ends: l.Ends}, path: p})
		}
		return s.refuseDistance(i, fastest, from, to, aside)
	}
	within := ""
	if q.maxLatency, q.anyLabels = limit, false; limit > 0 {
		within = fmt.Sprintf(" within its max_latency of %v", l.MaxLatency)
	}
	if s.probe(q, from, to, false) == nil {
		full := slices.IndexFunc(fastest.pipes, func(p int32) bool { return s.pipes[p].allLabels <= 0 || !alone && s.pipes[p].labels <= 0 })
		return s.linkRefusal(i, "", "%s needs a label on each hop, and every path%s%s has a hop with none free, such as %s, which has all %d in use: 1 short",
			name, where, within, s.pipeName(fastest.pipes[max(full, 0)]), MaxLabels)
	}
	free := s.widest(q, from, to, l.Bandwidth)
	q.bandwidth, q.alone = free+1, true
	return s.linkRefusal(i, "bandwidth", "%s needs %s, and the best path%s%s has %s free%s: %s short of bandwidth",
		name, bits(l.Bandwidth), where, within, bits(free), besides(!alone && s.probe(q, from, to, false) != nil), bits(l.Bandwidth-free))
}

// refuseDistance refuses a link whose fastest path in service is too slow, or is nil.
// trouble says what is wrong with a path that would do, if there is one.
func (s *solver) refuseDistance(i int32, fastest *path, from, to []int32, trouble string) *Refusal {
	l := &s.links[i]
	where := " between the nodes that are open to its ends"
	if len(from) == 1 && len(to) == 1 {
		where = fmt.Sprintf(" from %s to %s", s.nodes[from[0]].Name, s.nodes[to[0]].Name)
	}
	switch {
	case fastest == nil && trouble == "":
		return s.linkRefusal(i, "", "%s has no path%s: nothing in the fabric joins them", s.linkName(l), where)
	case fastest == nil:
		return s.linkRefusal(i, "", "%s has no path in service%s: %s", s.linkName(l), where, trouble)
	case trouble != "":
		trouble = " (on a faster one, " + trouble + ")"
	}
	latency := time.Duration(s.latency(fastest))
	return s.linkRefusal(i, "max_latency", "%s has a max_latency of %v, and the fastest path%s takes %v: %v too slow%s",
		s.linkName(l), l.MaxLatency, where, latency, latency-l.MaxLatency, trouble)
}

// mayShare says whether both ends of a link could be on one node.
func (s *solver) mayShare(l *link, from, to []int32, alone bool) bool {
	a, b := &s.guests[l.Ends[0]], &s.guests[l.Ends[1]]
	s.steps += len(from)
	for _, on := range from {
		n := &s.nodes[on]
		if _, shared := slices.BinarySearch(to, on); shared &&
			(!alone || a == b || a.Kind != Pinned || b.Kind != Pinned || !s.spread && !n.Plain && n.room(a, true) >= a.Rules+b.Rules) {
			return true
		}
	}
	return false
}

// probe returns a path from one of some nodes to a different one of some others, or nil.
// With best, it is the fastest.
func (s *solver) probe(q query, from, to []int32, best bool) (found *path) {
	t, least := &s.scratch.tree, int64(unlimited)
	between := func(from, to []int32) {
		if len(from) == 0 || len(to) == 0 || found != nil && !best {
			return
		}
		// A node that is out of service can only be a source, or the one target.
		backwards := len(to) > 1 && slices.ContainsFunc(to, func(n int32) bool { return s.nodes[n].ailment != 0 })
		if backwards {
			from, to = to, from
		}
		if q.from, q.to = from, nowhere; len(to) == 1 {
			q.to = to[0]
		}
		s.search(t, &q)
		for _, n := range to {
			if trail := t.to(n); trail != nil && trail.latency < least {
				found, least = s.pathTo(t, n, backwards), trail.latency
			}
		}
	}
	if !slices.ContainsFunc(from, func(n int32) bool { _, ok := slices.BinarySearch(to, n); return ok }) {
		between(from, to)
		return found
	}
	// Any two nodes differ in some bit of their index.
	for bit := int32(1); int(bit) < len(s.nodes); bit <<= 1 {
		without := func(nodes []int32, value int32) []int32 {
			return slices.DeleteFunc(slices.Clone(nodes), func(n int32) bool { return n&bit == value })
		}
		between(without(from, 0), without(to, bit))
		between(without(from, bit), without(to, 0))
	}
	return found
}

// widest returns the most bandwidth that some path has, given that it is below a limit.
func (s *solver) widest(q query, from, to []int32, below int64) int64 {
	s.steps += len(s.pipes)
	var levels []int64
	for i, p := range s.pipes {
		if q.alone {
			p.free = p.allFree
		}
		if levels = append(levels, p.free); s.isUplink(int32(i)) {
			levels = append(levels, p.free/2)
		}
	}
	levels = slices.DeleteFunc(levels, func(free int64) bool { return free <= 0 || free >= below })
	slices.Sort(levels)
	levels = slices.Compact(levels)
	tooMuch, _ := slices.BinarySearchFunc(levels, 0, func(level int64, _ int) int {
		if q.bandwidth = level; s.probe(q, from, to, false) == nil {
			return 1
		}
		return -1
	})
	if tooMuch == 0 {
		return 0
	}
	return levels[tooMuch-1]
}
