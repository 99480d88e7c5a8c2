// Package embed places a virtual network on the physical fabric. It is pure: the same
// fabric and request give the same answer, and neither is changed.
//
// The problem is NP-hard, so the search is a heuristic, and its work is bounded by a
// count of steps. It has four layers:
//
//   - A path search (search.go) finds the cheapest paths that have the bandwidth, the
//     labels and the latency. The underlay is not a mesh of links, but one entry in its queue.
//   - A beam search (beam.go) places one guest, a switch or an endpoint, at a time. One
//     path search from each placed neighbour prices every node at once, and the best few
//     drafts go on. Links are routed as it goes, so that a draft always fits.
//   - A job (job.go) is what must be placed while the rest stays. If it fails, links push
//     each other aside, and then ever more switches are set free to move.
//   - Mending (mend.go) keeps what still fits, makes one job of the rest, and if that
//     fails, a job of each piece.
//
// Prices (price.go) are what leaves room for later requests: bandwidth times hops, and
// the more the scarcer what a hop or a quota takes. They never refuse anything.
//
// A refusal (refuse.go, refuse_link.go) is worked out apart from the search. It first
// looks for a part of the request that would not fit even alone, which is a proof. Only
// otherwise does it describe where the best draft came to a stop.
package embed

import "slices"

// Bounds on the work. A step is about one look at a physical link.
const (
	searchSteps    = 1_200_000   // for a better placement, or for any after the first has failed
	maxSteps       = 400_000_000 // for everything
	stepsPerVisit  = 4
	stepsPerChange = 2

	fullWidth     = 32  // of a beam
	narrowWidth   = 8   // of one that is one of many
	maxSuccessors = 5   // of one draft
	maxTries      = 6   // of the beam search, for one job
	maxFailures   = 8   // nodes on which a guest's links do not fit, before a draft is dropped
	largeNetwork  = 32  // guests, above which shortcuts are taken
	fewRounds     = 6   // of negotiation inside a beam
	manyRounds    = 256 // and outside
)

// Embed places all that is new or changed in the request, or returns a [*Refusal].
// What is in place on something down or drained, and cannot move, does not refuse the
// request: it stays, with a Problem.
func Embed(f *Fabric, r *Request) (*Placement, error) {
	s := newSolver(f, r)
	if refusal := s.embed(); refusal != nil {
		return nil, refusal
	}
	return s.result(), nil
}

func (s *solver) embed() *Refusal {
	homeless, ailing := s.keep(true)
	if r := s.refuseTotals(homeless); r != nil {
		return r
	}
	if ailing.empty() || s.solveAll(both(homeless, ailing)) != nil {
		s.budget, s.spare = s.steps+searchSteps, 2*searchSteps
		s.excuse(ailing.links, true)
		if r := s.solve(homeless); r != nil {
			return r
		}
		s.mendEach(ailing)
	}
	s.moveBack()
	return nil
}

// Mend moves what must move and can. The rest stays where it was, with its
// reservation and a Problem.
func Mend(f *Fabric, r *Request) *Placement {
	s := newSolver(f, r)
	s.mend()
	return s.result()
}

func (s *solver) mend() {
	if all := both(s.keep(false)); s.solveAll(all) != nil {
		s.mendEach(all)
	}
	s.moveBack()
}

func both(a, b job) job {
	return job{slices.Concat(a.guests, b.guests), slices.Concat(a.links, b.links)}
}
