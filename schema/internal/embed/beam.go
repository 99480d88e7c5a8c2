package embed

import (
	"cmp"
	"math"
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
	// What a successor would score if the guest and its links cost nothing.
	floor, ceiling := b.now.price, math.Inf(1)
	if len(b.next) == b.width {
		b.pruned = true
		floor += b.outlooks(b.now.depth, t.guest)
		ceiling = b.next[b.width-1].score - floor
	}
	guides := b.guides(t.guest)
	candidates := b.candidates(t, guides, ceiling, false)
	wanted := min(b.width, maxSuccessors)
	if len(guides) == 0 || b.hard {
		wanted = max(wanted, b.width/max(1, min(b.now.depth, 4)))
	}
	for failures := 0; len(candidates) > 0; {
		if wanted == 0 || failures >= maxFailures && (!b.hard || !b.mayTry()) || b.beaten(floor+candidates[0].key) {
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

// candidates returns the nodes that admit a guest, by what it would cost there, up to a
// ceiling. With all, those that some link cannot reach are there too, at the end.
func (s *solver) candidates(t *turn, guides []guide, ceiling float64, all bool) queue {
	var rest float64 // the least that the guides still to come will add
	apart := func(g guide) float64 {
		if l := &s.links[g.link]; s.spread && s.guests[l.Ends[0]].Kind == Pinned && s.guests[l.Ends[1]].Kind == Pinned {
			return g.count * l.weight
		}
		return 0
	}
	for _, g := range guides {
		rest += apart(g)
	}
	found, cheapest := s.ranking[:0], 0.0
	for i, g := range guides {
		if i == len(s.trees) {
			s.trees = append(s.trees, &tree{})
		}
		if cheapest+rest >= ceiling {
			return nil
		}
		rest -= apart(g)
		q, tree := s.queryFor(&s.links[g.link]), s.trees[i]
		if q.from, q.ceiling = []int32{g.from}, (ceiling-cheapest-rest)/g.count; g.from == anyHost {
			q.from = s.anchors
		}
		s.search(tree, &q)
		if i == 0 {
			found = s.admitting(t, found, func(n int32) bool { return all || tree.to(n) != nil })
		}
		s.steps += len(found)
		left := found[:0]
		cheapest = math.Inf(1)
		for _, c := range found {
			if trail := tree.to(c.item); trail != nil {
				c.key += g.count * trail.cost
			} else if c.key += priceOfBreaking; !all {
				continue
			}
			if c.key+rest < ceiling {
				left, cheapest = append(left, c), min(cheapest, c.key)
			}
		}
		found = left
	}
	if len(guides) == 0 {
		found = s.admitting(t, found, func(int32) bool { return true })
		for i := range found {
			found[i].key += s.outlook(t.guest, found[i].item, nowhere)
		}
	}
	s.ranking = found[:0]
	for _, c := range found {
		s.ranking.push(c.key, c.item)
	}
	return s.ranking
}

// admitting appends the nodes within reach that admit a guest, with their own prices.
func (s *solver) admitting(t *turn, found []entry, reached func(node int32) bool) []entry {
	s.steps += len(s.nodes)
	for n := range int32(len(s.nodes)) {
		if reached(n) && s.admits(t.guest, n) {
			found = append(found, entry{s.nodePrice(t, n), n})
		}
	}
	return found
}

// outlooks sums the outlooks of the latest of the first guests, leaving out links to one.
func (b *beam) outlooks(guests int, but int32) (sum float64) {
	if b.width > 1 {
		for _, t := range b.turns[max(0, guests-largeNetwork):guests] {
			sum += b.outlook(t.guest, b.guests[t.guest].at, but)
		}
	}
	return sum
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
	if !b.beaten(score) {
		score += b.outlooks(b.now.depth+1, nowhere)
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
