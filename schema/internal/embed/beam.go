package embed

import (
	"cmp"
	"slices"
)

// A draft is a placement of the first guests of an order, as the changes that lead to
// it from a draft with one guest fewer.
type draft struct {
	parent  *draft
	changes []change
	depth   int
	mark    int // the journal's length in this draft
	price   float64
	score   float64 // the price and the outlook
}

// A beam places guests one at a time, and keeps the best few drafts after each.
type beam struct {
	*solver
	turns []turn
	width int
	// hard says that an earlier search has failed. Links may then push others aside, and
	// a draft may have any number of successors.
	hard   bool
	now    *draft   // the one that the solver holds
	next   []*draft // the best so far with one more guest, in order
	pruned bool     // a wider beam would have seen more
}

// place finds places for guests that have none, and paths for their links. If it
// cannot, it returns the guest that found none, and leaves the best draft before it.
func (s *solver) place(guests []int32, widest int) (blocker int32) {
	effort := 1
	for _, v := range guests {
		effort += len(s.nodes) + min(len(s.guests[v].links), 2*maxGuides)*s.searchEffort
	}
	width := max(1, min(widest, (s.budget-s.steps)/effort))
	mark, blocked := len(s.journal), map[int32]int{}
	var best []change
	deepest := -1
	for try := range maxTries {
		start := s.steps
		b := beam{solver: s, turns: s.order(guests, blocked), width: width, hard: try > 0, now: &draft{mark: mark}}
		if b.run() {
			return nowhere
		}
		v := b.turns[b.now.depth].guest
		if blocked[v]++; b.now.depth > deepest {
			blocker, deepest, best = v, b.now.depth, slices.Clone(s.journal[mark:])
		}
		s.undo(mark)
		if try == 0 && width == 1 && len(guests) > largeNetwork {
			s.budget = max(s.budget, s.steps+3*(s.steps-start))
		}
		if !s.mayTry() || b.hard && !b.pruned {
			break
		}
		width = max(1, min(4*width, (s.budget-s.steps)/effort))
	}
	s.apply(best...)
	return blocker
}

func (b *beam) run() bool {
	drafts := []*draft{b.now}
	for i := range b.turns {
		b.next = nil
		for j, d := range drafts {
			if b.exhausted() || j > 0 && !b.mayTry() && (len(b.next) > 0 || j >= maxFailures) {
				break
			}
			b.visit(d)
			b.extend(&b.turns[i])
		}
		if len(b.next) == 0 {
			b.visit(drafts[0])
			return false
		}
		drafts = b.next
	}
	b.visit(drafts[0])
	return true
}

// visit makes the solver hold a draft.
func (b *beam) visit(d *draft) {
	var way []*draft
	from, to := b.now, d
	for from != to {
		if to.depth >= from.depth {
			way, to = append(way, to), to.parent
		} else {
			from = from.parent
		}
	}
	b.undo(from.mark)
	for _, step := range slices.Backward(way) {
		b.apply(step.changes...)
	}
	b.now = d
}

// extend tries the most promising nodes for a guest.
func (b *beam) extend(t *turn) {
	if on := b.obvious(t); on != nowhere && b.try(t, on, nil) {
		b.pruned = true
		return
	}
	guides := b.guides(t.guest)
	candidates := b.candidates(t, guides, false)
	wanted := min(b.width, int(kids))
	if len(guides) == 0 || b.hard {
		wanted = max(wanted, b.width/max(1, min(b.now.depth, 4)))
	}
	for failures := 0; len(candidates) > 0; {
		if wanted == 0 || failures >= maxFailures && (!b.hard || !b.mayTry()) || b.beaten(b.now.price+candidates[0].key) {
			b.pruned = true
			return
		}
		if b.try(t, candidates.pop(), guides) {
			wanted--
		} else {
			failures++
		}
	}
}

// obvious returns a node that is worth taking without a search when there is no time
// for a beam: that of the last endpoint of the same switch, or of all placed neighbours.
func (b *beam) obvious(t *turn) int32 {
	v, on := &b.guests[t.guest], int32(nowhere)
	switch {
	case b.width > 1 || b.hard || len(b.turns) <= largeNetwork:
	case v.was != nowhere:
		on = v.was
	case v.Kind == Endpoint && t.peer != nowhere:
		on = b.guests[t.peer].at
	default:
		for _, l := range v.links {
			if at := b.guests[b.links[l].other(t.guest)].at; on == nowhere {
				on = at
			} else if at != nowhere && at != on {
				return nowhere
			}
		}
	}
	if on == nowhere || b.nodes[on].penalty > 0 || !b.admits(t.guest, on) {
		return nowhere
	}
	return on
}

// candidates returns the nodes that admit a guest, by what it would cost there. With
// all, those that some link cannot reach are there too, at the end.
func (s *solver) candidates(t *turn, guides []guide, all bool) queue {
	for i, g := range guides {
		if i == len(s.trees) {
			s.trees = append(s.trees, &tree{})
		}
		q := s.queryFor(&s.links[g.link])
		if q.from = []int32{g.from}; g.from == anyHost {
			q.from = s.anchors
		}
		s.search(s.trees[i], &q)
	}
	s.steps += len(s.nodes) * (1 + len(guides))
	candidates := s.ranking[:0]
nodes:
	for n := range int32(len(s.nodes)) {
		var price float64
		for i, g := range guides {
			if trail := s.trees[i].to(n); trail != nil {
				price += g.count * trail.cost
			} else if price += priceOfBreaking; !all {
				continue nodes
			}
		}
		if !s.admits(t.guest, n) {
			continue
		}
		if len(guides) == 0 {
			price += s.outlook(t.guest, n)
		}
		candidates.push(price+s.nodePrice(t, n), n)
	}
	s.ranking = candidates
	return candidates
}

// beaten says that a draft with this score would not be kept.
func (b *beam) beaten(score float64) bool {
	return len(b.next) == b.width && score >= b.next[b.width-1].score
}

// try says whether a guest and its links fit on a node, and keeps that draft if it is good.
func (b *beam) try(t *turn, on int32, guides []guide) bool {
	defer b.undo(b.now.mark)
	price := b.now.price + b.nodePrice(t, on)
	cost, failed := b.settle(t.guest, on, guides, b.hard)
	if failed != nowhere {
		return false
	}
	price += cost
	score := price
	if b.width > 1 && !b.beaten(score) {
		for _, earlier := range b.turns[max(0, b.now.depth-largeNetwork) : b.now.depth+1] {
			score += b.outlook(earlier.guest, b.guests[earlier.guest].at)
		}
	}
	if b.pruned = b.pruned || len(b.next) == b.width; b.beaten(score) {
		return true
	}
	d := &draft{b.now, slices.Clone(b.journal[b.now.mark:]), b.now.depth + 1, len(b.journal), price, score}
	i, _ := slices.BinarySearchFunc(b.next, d, func(a, d *draft) int { return cmp.Or(cmp.Compare(a.score, d.score), -1) })
	b.next = slices.Insert(b.next[:min(len(b.next), b.width-1)], i, d)
	return true
}

// settle puts a guest on a node and routes its links to what is placed. It returns
// their price, or stops at a link that finds no path.
func (s *solver) settle(v, on int32, guides []guide, hard bool) (price float64, failed int32) {
	s.put(v, on)
	for _, i := range s.guests[v].links {
		l := &s.links[i]
		if !s.ready(l) {
			continue
		}
		var hint *path
		if g := slices.IndexFunc(guides, func(g guide) bool { return g.link == i }); g >= 0 && s.trees[g].to(on) != nil {
			if hint = s.pathTo(s.trees[g], on, int32(l.Ends[0]) == v); !s.joins(l, hint) {
				hint = nil
			}
		}
		cost, ok := s.route(i, hint)
		if !ok && hard {
			cost, ok = s.negotiate(i, fewRounds)
		}
		if !ok {
			return 0, i
		}
		price += cost
	}
	return price, nowhere
}
