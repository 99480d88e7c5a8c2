package embed

import (
	"cmp"
	"slices"
)

// A job is some guests to place and some links to route, beside those of the guests.
type job struct{ guests, links []int32 }

func (j job) empty() bool { return len(j.guests)+len(j.links) == 0 }

func (j job) with(guests ...int32) job { return job{slices.Concat(j.guests, guests), j.links} }

// A failure is where an attempt at a job came to a stop.
type failure struct {
	guest, link int32    // what found no place; one is nowhere
	changes     []change // that lead there
}

// solve does a job, and moves as few other switches as it can. If it returns a refusal,
// nothing has changed.
func (s *solver) solve(j job) *Refusal {
	for _, v := range j.guests {
		if r := s.refuseGuest(v, true); r != nil {
			return r
		}
	}
	first := s.attempt(j, fullWidth)
	if first == nil {
		return nil
	}
	if r := s.refuseHopelessLinks(j, first); r != nil {
		return r
	}
	if s.makeRoom(j, first) {
		return nil
	}
	return s.explain(first)
}

// attempt does a job and moves no other guest, or changes nothing.
func (s *solver) attempt(j job, width int) *failure {
	mark := len(s.journal)
	fail := func(guest, link int32) *failure {
		defer s.undo(mark)
		return &failure{guest, link, slices.Clone(s.journal[mark:])}
	}
	links := slices.Clone(j.links)
	for _, l := range links {
		s.lay(l, nil)
	}
	for _, v := range j.guests {
		s.lift(v)
	}
	var free []int32
	for _, v := range j.guests {
		if guest := &s.guests[v]; guest.Fixed == 0 {
			free = append(free, v)
		} else if s.admits(v, guest.fixed) {
			s.put(v, guest.fixed)
			links = append(links, guest.links...)
		} else {
			return fail(v, nowhere)
		}
	}
	slices.SortFunc(links, s.byDemand)
	for _, i := range links {
		if l := &s.links[i]; l.path == nil && s.ready(l) {
			if _, ok := s.negotiate(i, manyRounds); !ok {
				return fail(nowhere, i)
			}
		}
	}
	if len(free) > 0 {
		if v := s.place(free, width); v != nowhere {
			return fail(v, nowhere)
		}
	}
	return nil
}

// makeRoom tries a job again with other switches free to move: each by itself, then
// pairs and threes, then more and more around what fails, and at last all.
func (s *solver) makeRoom(j job, f *failure) bool {
	if s.budget += s.spare; s.spare == 0 && !s.mayTry() {
		return false
	}
	s.spare = 0
	movable := s.movable(j, f)
	if len(movable) == 0 {
		return false
	}
	// No one attempt may use up what the others need.
	attempt := func(extra []int32, steps int) *failure {
		defer func(budget int) { s.budget = budget }(s.budget)
		s.budget = min(s.budget, s.steps+steps)
		return s.attempt(j.with(extra...), narrowWidth)
	}
	limit := s.steps + (s.budget-s.steps)/2
	var choose func(chosen, rest []int32, more int) bool
	choose = func(chosen, rest []int32, more int) bool {
		if more == 0 {
			return attempt(chosen, searchSteps/16) == nil
		}
		for i := 0; i+more <= len(rest) && s.steps < limit; i++ {
			if choose(append(chosen, rest[i]), rest[i+1:], more-1) {
				return true
			}
		}
		return false
	}
	for size := 1; size <= 3; size++ {
		if choose(nil, movable, size) {
			return true
		}
	}

	var extra []int32
	for len(extra) < len(movable) && s.mayTry() {
		before := len(extra)
		for _, v := range s.suspects(f) {
			if slices.Contains(movable, v) && !slices.Contains(extra, v) {
				extra = append(extra, v)
			}
		}
		if len(extra) == before {
			break
		}
		if f = attempt(extra, searchSteps/16); f == nil {
			return true
		}
	}
	return s.attempt(j.with(movable...), fullWidth) == nil
}

// suspects returns the guests whose places most likely caused a failure.
func (s *solver) suspects(f *failure) (guests []int32) {
	if f.link != nowhere {
		return []int32{int32(s.links[f.link].Ends[0]), int32(s.links[f.link].Ends[1])}
	}
	for _, l := range s.guests[f.guest].links {
		guests = append(guests, s.links[l].other(f.guest))
	}
	return guests
}

// movable returns the switches outside a job that may move, the most useful first, and
// of those the ones with the fewest links.
func (s *solver) movable(j job, f *failure) (switches []int32) {
	s.steps += len(s.guests)
	use := make([]int, len(s.guests))
	for _, v := range s.suspects(f) {
		use[v] = len(s.links)
	}
	for _, l := range j.links {
		use[s.links[l].Ends[0]]++
		use[s.links[l].Ends[1]]++
	}
	wanted := map[int32]bool{} // nodes on which a guest of the job might stay
	for _, v := range j.guests {
		use[v], wanted[s.guests[v].was] = -1, true
	}
	for i := range s.guests {
		if v := &s.guests[i]; v.Kind == Pinned && v.Fixed == 0 && use[i] >= 0 && v.at != nowhere && s.nodes[v.at].ailment == 0 {
			if switches = append(switches, int32(i)); wanted[v.at] {
				use[i] += 2*len(s.links) + 1
			}
		}
	}
	slices.SortStableFunc(switches, func(a, b int32) int {
		return cmp.Or(cmp.Compare(use[b], use[a]), cmp.Compare(len(s.guests[a].links), len(s.guests[b].links)))
	})
	return switches
}

// moveBack takes back the moves that have turned out not to be needed.
func (s *solver) moveBack() {
	s.budget = s.steps + searchSteps
	for again := true; again; {
		again = false
		for i := range int32(len(s.guests)) {
			v := &s.guests[i]
			if v.at == v.was || v.at == nowhere || v.was == nowhere || !s.mayTry() {
				continue
			}
			mark := len(s.journal)
			if s.lift(i); s.admits(i, v.was) {
				if _, failed := s.settle(i, v.was, nil, true); failed == nowhere {
					again = true
					continue
				}
			}
			s.undo(mark)
		}
	}
	for again := true; again && !s.exhausted(); {
		again = false
		for i := range int32(len(s.links)) {
			l := &s.links[i]
			if s.steps++; l.path == nil || l.path.kept || l.was == nil {
				continue
			}
			mark := len(s.journal)
			if s.lay(i, nil); s.mayStay(l) {
				s.lay(i, l.was)
				again = true
			} else {
				s.undo(mark)
			}
		}
	}
}
