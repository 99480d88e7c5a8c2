package embed

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// keep puts everything that still fits where it was. It returns what has no place, and
// what ails: it is where it was, but should move. Strictly, that is only for things
// that are down or drained, and what no longer fits has no place.
func (s *solver) keep(strict bool) (homeless, ailing job) {
	var guests []int32
	for i := range s.guests {
		if s.guests[i].placeable() {
			guests = append(guests, int32(i))
		}
	}
	// What is fixed has first claim. Then the smallest, so that the most stay.
	slices.SortStableFunc(guests, func(i, j int32) int {
		a, b := &s.guests[i], &s.guests[j]
		return cmp.Or(compareBools(a.Fixed == 0, b.Fixed == 0), compareBools(a.was != a.fixed && a.Fixed != 0, b.was != b.fixed && b.Fixed != 0),
			cmp.Compare(a.need(), b.need()))
	})
	var misfits []int32
	for _, i := range guests {
		v := &s.guests[i]
		on := v.was
		if v.Fixed != 0 {
			on = v.fixed
		}
		if on == nowhere || !s.holds(i, on) || on != v.was && !s.eligible(v, on) {
			misfits = append(misfits, i)
		} else if s.put(i, on); v.Kind == Pinned && s.nodes[on].ailment != 0 {
			ailing.guests = append(ailing.guests, i)
		}
	}
	for _, i := range misfits {
		v := &s.guests[i]
		switch on := v.was; {
		case strict || on == nowhere && v.Kind == Pinned:
			homeless.guests = append(homeless.guests, i)
		case v.Kind == Pinned:
			s.put(i, on)
			ailing.guests = append(ailing.guests, i)
		case on == nowhere && v.Fixed == 0:
			homeless.guests = append(homeless.guests, i)
		default: // a server is not ours to move
			if v.Fixed != 0 {
				on = v.fixed
			}
			v.problem = s.refuseOn(i, on, false).Reason
			s.put(i, on)
		}
	}
	homeless.links, ailing.links = s.keepLinks(strict)
	return homeless, ailing
}

func (s *solver) keepLinks(strict bool) (homeless, ailing []int32) {
	var links, misfits []int32
	for i := range s.links {
		if s.links[i].needsPath {
			links = append(links, int32(i))
		}
	}
	slices.SortStableFunc(links, func(i, j int32) int { return cmp.Compare(s.links[i].Bandwidth, s.links[j].Bandwidth) })
	for _, i := range links {
		switch l := &s.links[i]; {
		case !s.joins(l, l.was):
			homeless = append(homeless, i)
		case !s.fits(l, l.was):
			misfits = append(misfits, i)
		default:
			if s.lay(i, l.was); s.ailment(l, l.was) != 0 {
				ailing = append(ailing, i)
			}
		}
	}
	if strict {
		return append(homeless, misfits...), ailing
	}
	for _, i := range misfits {
		s.lay(i, s.links[i].was)
	}
	return homeless, append(ailing, misfits...)
}

// solveAll does a job unless it leaves a switch that was on a node that is down without
// a link that works. Such a switch is better off waiting for its node.
func (s *solver) solveAll(j job) *Refusal {
	mark := len(s.journal)
	if r := s.solve(j); r != nil {
		return r
	}
	works := func(i int32) bool {
		l := &s.links[i]
		return l.path != nil && s.ailment(l, l.path)&down == 0
	}
	for _, i := range j.guests {
		v := &s.guests[i]
		if v.Kind == Pinned && v.Fixed == 0 && v.was != nowhere && s.nodes[v.was].ailment&down != 0 &&
			len(v.links) > 0 && !slices.ContainsFunc(v.links, works) {
			s.undo(mark)
			return s.refusal(i, "", "%s would have no working link on any other node", s.guestName(i))
		}
	}
	return nil
}

// excuse says of some links whether they may go on ailing.
func (s *solver) excuse(links []int32, excused bool) {
	for _, l := range links {
		s.links[l].excused = excused
	}
}

// mendEach does as much of a job as it can: switches that are linked together, then
// each guest by itself, then each link.
func (s *solver) mendEach(j job) {
	s.budget, s.spare = s.steps+searchSteps, 2*searchSteps
	s.excuse(j.links, true)
	mended := map[int32]bool{}
	for _, group := range s.groups(j.guests) {
		if len(group) > 1 && s.solveAll(job{guests: group}) == nil {
			for _, v := range group {
				mended[v] = true
			}
		}
	}
	for _, v := range j.guests {
		if !mended[v] {
			if r := s.solveAll(job{guests: []int32{v}}); r != nil {
				s.guests[v].problem = r.Reason
			}
		}
	}
	for _, i := range slices.SortedFunc(slices.Values(j.links), s.byDemand) {
		l := &s.links[i]
		if !s.ready(l) || l.path != nil && (s.deadEnd(l) != nowhere || s.trouble(l) == "") {
			l.excused = l.path == nil || s.trouble(l) != ""
			continue
		}
		l.excused = false
		if r := s.solve(job{links: []int32{i}}); r != nil {
			l.excused, l.problem = true, r.Reason
		}
	}
}

// groups divides guests into the sets that links join.
func (s *solver) groups(guests []int32) (groups [][]int32) {
	waiting := make(map[int32]bool, len(guests))
	for _, v := range guests {
		waiting[v] = true
	}
	for _, first := range guests {
		if !waiting[first] {
			continue
		}
		group := []int32{first}
		delete(waiting, first)
		for i := 0; i < len(group); i++ {
			for _, l := range s.guests[group[i]].links {
				if w := s.links[l].other(group[i]); waiting[w] {
					group = append(group, w)
					delete(waiting, w)
				}
			}
		}
		groups = append(groups, group)
	}
	return groups
}

// trouble says what is wrong with the path that a link has, the worst first.
func (s *solver) trouble(l *link) string {
	p := l.path
	for _, a := range []ailment{down, drained} {
		for i, n := range p.nodes {
			if s.stopAilment(l, p, i)&a != 0 {
				return fmt.Sprintf("%s is %s", s.nodes[n].Name, a)
			}
		}
		for _, pipe := range p.pipes {
			if s.pipes[pipe].ailment&a != 0 {
				return fmt.Sprintf("%s is %s", s.pipeName(pipe), a)
			}
		}
	}
	for _, pipe := range p.pipes {
		if free := s.pipes[pipe].free; free < 0 && l.Bandwidth > 0 {
			return fmt.Sprintf("%s is overbooked by %s", s.pipeName(pipe), bits(-free))
		}
	}
	if s.tooSlow(l, p) {
		return "the path is too slow"
	}
	return ""
}

// withCause puts what has failed before why nothing else will do, unless that names it too.
func withCause(cause, refusal string) string {
	if strings.HasSuffix(refusal, ": "+cause) {
		return refusal
	}
	return cause + "; " + refusal
}

// result returns the placement that the solver holds.
func (s *solver) result() *Placement {
	out := &Placement{make([]Placed, len(s.guests)), make([]Routed, len(s.links))}
	for i := range s.guests {
		v, placed := &s.guests[i], &out.Nodes[i]
		switch {
		case v.at != nowhere:
			n := &s.nodes[v.at]
			if placed.On = n.ID; v.at == v.was || v.Kind == Endpoint {
				placed.Problem = v.problem
			}
			if placed.Problem != "" && v.Kind == Pinned && v.Fixed == 0 && n.ailment != 0 {
				placed.Problem = withCause(fmt.Sprintf("%s is %s", n.Name, n.ailment), v.problem)
			}
		case v.placeable():
			*placed = Placed{v.Was, v.problem}
		}
	}
	for i := range s.links {
		l, routed := &s.links[i], &out.Links[i]
		switch {
		case l.path != nil:
			*routed = Routed{Path: s.exportPath(l.path), Kept: l.path.kept, Broken: s.ailment(l, l.path)&down != 0}
			if trouble := s.trouble(l); trouble != "" && (l.excused || routed.Broken) {
				routed.Problem = withCause(trouble, cmp.Or(l.problem, s.linkName(l)+" waits for it"))
			}
		case l.needsPath:
			*routed = Routed{Path: l.Was, Kept: len(l.Was.Nodes) > 0, Broken: true,
				Problem: cmp.Or(l.problem, s.linkName(l)+" has an end without a place")}
		}
	}
	return out
}
