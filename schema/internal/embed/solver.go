package embed

import (
	"cmp"
	"slices"
)

// A solver holds a placement that is being made. Every change goes through its
// journal, so that a search can take it back.
type solver struct {
	*graph
	spread  bool
	guests  []guest
	links   []link
	journal []change

	steps  int // the work done so far
	budget int // the steps after which only what is necessary is done
	spare  int // what is added to the budget, once, if switches must make room

	trees   []*tree // for the links of the guest that is being placed
	ranking queue   // of its candidates
	scratch searchScratch
	lastWay map[[2]int32]*path // the latest path without guarantees between two nodes
	strife  map[int32]float64  // how often each pipe has been fought over
}

// A guest is a virtual node.
type guest struct {
	*Node
	at, was, fixed int32
	links          []int32 // those that need a path, the most demanding first
	home           int32   // an endpoint's first switch
	problem        string  // why it could not move
}

// placeable says that the guest is to be on a physical node.
func (v *guest) placeable() bool {
	return v.Kind == Pinned || v.Kind == Endpoint && (v.Fixed != 0 || v.Cores > 0)
}

// A link is a virtual link.
type link struct {
	*Link
	path, was *path
	needsPath bool
	weight    float64 // what a hop on an empty pipe costs
	// excused says that it ails, and that mending it is not the present job.
	excused bool
	problem string
}

// other returns the end that is not v, unless both are.
func (l *link) other(v int32) int32 { return int32(l.Ends[0]+l.Ends[1]) - v }

// A change moves a guest or gives a link another path.
type change struct {
	guest, link int32 // one is nowhere
	from, to    int32
	old, new    *path
}

func newSolver(f *Fabric, r *Request) *solver {
	s := &solver{graph: newGraph(f), spread: r.Spread, guests: make([]guest, len(r.Nodes)), links: make([]link, len(r.Links)),
		budget: searchSteps, spare: 2 * searchSteps, lastWay: map[[2]int32]*path{}, strife: map[int32]float64{}}
	for i := range r.Nodes {
		n := &r.Nodes[i]
		s.guests[i] = guest{Node: n, at: nowhere, was: s.node(n.Was), fixed: s.node(n.Fixed), home: nowhere}
	}
	var routed []int32
	for i := range r.Links {
		l := &s.links[i]
		l.Link = &r.Links[i]
		a, b := &s.guests[l.Ends[0]], &s.guests[l.Ends[1]]
		if a.Kind == Endpoint && a.home == nowhere {
			a.home = int32(l.Ends[1])
		}
		if l.needsPath = (a.Kind == Pinned || b.Kind == Pinned) && (a.Kind != Endpoint || a.placeable()); l.needsPath {
			l.was, l.weight = s.importPath(l.Was), s.weigh(l)
			routed = append(routed, int32(i))
		}
	}
	slices.SortFunc(routed, s.byDemand)
	for _, l := range routed {
		a, b := &s.guests[s.links[l].Ends[0]], &s.guests[s.links[l].Ends[1]]
		if a.links = append(a.links, l); a != b {
			b.links = append(b.links, l)
		}
	}
	return s
}

// byDemand orders links by how hard they are to route.
func (s *solver) byDemand(i, j int32) int {
	a, b := &s.links[i], &s.links[j]
	return cmp.Or(cmp.Compare(b.Bandwidth, a.Bandwidth),
		cmp.Compare(cmp.Or(a.MaxLatency, unlimited), cmp.Or(b.MaxLatency, unlimited)), cmp.Compare(i, j))
}

func (s *solver) mayTry() bool    { return s.steps < min(s.budget, maxSteps) }
func (s *solver) exhausted() bool { return s.steps >= maxSteps }

// where returns the node at which a guest's links end.
func (s *solver) where(v int32) int32 {
	if s.guests[v].Kind == Distributed {
		return anyHost
	}
	return s.guests[v].at
}

func (s *solver) ends(l *link) (from, to int32) {
	return s.where(int32(l.Ends[0])), s.where(int32(l.Ends[1]))
}

// ready says that both ends of a link have their place.
func (s *solver) ready(l *link) bool {
	from, to := s.ends(l)
	return from != nowhere && to != nowhere
}

func (s *solver) put(v, on int32) {
	s.apply(change{guest: v, link: nowhere, from: s.guests[v].at, to: on})
}

func (s *solver) lay(l int32, p *path) {
	s.apply(change{guest: nowhere, link: l, old: s.links[l].path, new: p})
}

// lift takes a guest and its links off the fabric.
func (s *solver) lift(v int32) {
	s.put(v, nowhere)
	for _, l := range s.guests[v].links {
		s.lay(l, nil)
	}
}

func (s *solver) apply(changes ...change) {
	for _, c := range changes {
		s.set(c, c.to, c.new)
	}
	s.journal = append(s.journal, changes...)
}

// undo takes back all but the first changes of the journal.
func (s *solver) undo(keep int) {
	for _, c := range slices.Backward(s.journal[keep:]) {
		s.set(c, c.from, c.old)
	}
	s.journal = s.journal[:keep]
}

func (s *solver) set(c change, on int32, p *path) {
	s.steps += stepsPerChange
	if c.link == nowhere {
		v := &s.guests[c.guest]
		s.chargeNode(v, -1)
		v.at = on
		s.chargeNode(v, 1)
	} else {
		l := &s.links[c.link]
		s.chargePipes(l, -1)
		l.path = p
		s.chargePipes(l, 1)
	}
}

func (s *solver) chargeNode(v *guest, sign int) {
	if v.at == nowhere {
		return
	}
	if n := &s.nodes[v.at]; v.Kind == Pinned {
		n.rules += sign * v.Rules
		n.switches += sign
	} else {
		n.cores += sign * v.Cores
	}
}

func (s *solver) chargePipes(l *link, sign int32) {
	if l.path == nil {
		return
	}
	s.steps += len(l.path.pipes)
	for _, i := range l.path.pipes {
		p := &s.pipes[i]
		if p.scale > 0 {
			p.free -= int64(sign) * l.Bandwidth
		}
		if !l.path.kept {
			p.labels -= sign
		}
	}
}

// need returns a switch's rules or an endpoint's cores.
func (v *guest) need() int {
	if v.Kind == Pinned {
		return v.Rules
	}
	return v.Cores
}

// room returns how much of what a guest needs is free on a node, either beside the
// rest of the request or alone.
func (n *node) room(v *guest, alone bool) int {
	all, others, own := n.Rules, n.UsedRules, n.rules
	if v.Kind != Pinned {
		all, others, own = n.Cores, n.UsedCores, n.cores
	}
	switch {
	case all == 0:
		return unlimited
	case alone:
		return max(0, all-others)
	}
	return max(0, all-others-own)
}

// eligible says whether a guest may be put on a node, if there is room.
func (s *solver) eligible(v *guest, on int32) bool {
	n := &s.nodes[on]
	if v.Fixed != 0 {
		return on == v.fixed && (v.Kind == Endpoint || n.ailment == 0)
	}
	return n.ailment == 0 && (v.Kind == Pinned || n.Host && n.Cores > 0)
}

// holds says whether a guest that is not placed fits on a node, in service or not.
func (s *solver) holds(v, on int32) bool {
	guest, n := &s.guests[v], &s.nodes[on]
	return n.room(guest, false) >= guest.need() && !s.crowds(v, on) && s.loops(v, on) == nowhere
}

func (s *solver) admits(v, on int32) bool { return s.eligible(&s.guests[v], on) && s.holds(v, on) }

func (s *solver) crowds(v, on int32) bool {
	return s.spread && s.guests[v].Kind == Pinned && s.nodes[on].switches > 0
}

// loops returns a link that would join two switches on a plain node, if there is one.
func (s *solver) loops(v, on int32) int32 {
	if !s.nodes[on].Plain || s.guests[v].Kind != Pinned {
		return nowhere
	}
	s.steps += len(s.guests[v].links)
	for _, l := range s.guests[v].links {
		if w := s.links[l].other(v); w == v || s.guests[w].Kind == Pinned && s.guests[w].at == on {
			return l
		}
	}
	return nowhere
}
