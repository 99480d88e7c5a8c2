package embed

import (
	"cmp"
	"slices"
)

// A turn is a guest's place in the order of placing.
type turn struct {
	guest int32
	// Of an endpoint: one of the same switch that is placed before it, and the cores of
	// this one and those of that switch that come after it.
	peer  int32
	cores int
}

// order returns the guests so that each is tied as strongly as can be to what is placed
// before it. Those that have blocked a search come sooner.
func (s *solver) order(guests []int32, blocked map[int32]int) []turn {
	pull := make(map[int32]float64, len(guests)) // of the guests that wait
	var next queue
	tie := func(l *link) float64 {
		if l.MaxLatency > 0 {
			return 4 * l.weight
		}
		return l.weight
	}
	raise := func(v int32, by float64) {
		s.steps += stepsPerVisit
		pull[v] += by
		// With one link, an endpoint is best placed when its switch is, the largest first.
		key := pull[v]
		if g := &s.guests[v]; g.Kind == Endpoint {
			key = 1e-9 * float64(g.Cores)
		}
		next.push(-key-1e6*float64(blocked[v]), v)
	}
	tied := false
	for _, v := range guests {
		var sum float64
		for _, i := range s.guests[v].links {
			l := &s.links[i]
			if sum += tie(l) * 1e-3; s.where(l.other(v)) != nowhere {
				sum, tied = sum+tie(l), true
			}
		}
		raise(v, sum+1e-8*float64(s.guests[v].Rules)+1e-3)
	}
	// If nothing else says where the network goes, the hosts with free cores do.
	if i := slices.IndexFunc(guests, func(v int32) bool { return s.guests[v].Kind == Endpoint && len(s.guests[v].links) > 0 }); i >= 0 && !tied {
		next.push(-1e5, guests[i])
	}

	turns := make([]turn, 0, len(guests))
	for len(next) > 0 {
		v := next.pop()
		if _, waits := pull[v]; !waits {
			continue
		}
		delete(pull, v)
		turns = append(turns, turn{guest: v, peer: nowhere})
		for _, i := range s.guests[v].links {
			if w := s.links[i].other(v); pull[w] > 0 {
				raise(w, tie(&s.links[i]))
			}
		}
	}
	s.findPeers(turns, len(blocked) > 0)
	return turns
}

// findPeers fills in the turns of endpoints. When space is tight, each is packed by itself.
func (s *solver) findPeers(turns []turn, tight bool) {
	if !slices.ContainsFunc(turns, func(t turn) bool { return s.guests[t.guest].Kind == Endpoint }) {
		return
	}
	s.steps += len(s.guests)
	last, cores := map[int32]int32{}, map[int32]int{} // by switch; last is plus one
	for i := range s.guests {
		if v := &s.guests[i]; v.Kind == Endpoint && v.at != nowhere {
			last[v.home] = int32(i) + 1
		}
	}
	for _, t := range turns {
		cores[s.guests[t.guest].home] += s.guests[t.guest].Cores
	}
	for i := range turns {
		t, v := &turns[i], &s.guests[turns[i].guest]
		if t.cores = v.Cores; v.Kind == Endpoint && !tight {
			t.peer, t.cores = last[v.home]-1, cores[v.home]
			last[v.home], cores[v.home] = t.guest+1, cores[v.home]-v.Cores
		}
	}
}

// A guide is some links of the guest that is being placed, which ask the same of paths
// from the same node. One search prices them for every place at once.
type guide struct {
	link  int32 // the first
	from  int32
	count float64
}

// maxGuides bounds the searches for one guest. Its other links only have to fit.
const maxGuides = 24

// guides returns those of a guest whose other ends are placed.
func (s *solver) guides(v int32) []guide {
	type key struct {
		from               int32
		bandwidth, latency int64
	}
	links := s.guests[v].links
	s.steps += len(links)
	var guides []guide
	known := map[key]int{}
	for _, i := range links {
		l := &s.links[i]
		from := s.where(l.other(v))
		if from == nowhere {
			continue
		}
		k := key{from, l.Bandwidth, int64(l.MaxLatency)}
		if j, ok := known[k]; ok {
			guides[j].count++
		} else {
			known[k], guides = len(guides), append(guides, guide{i, from, 1})
		}
	}
	if len(guides) > maxGuides {
		slices.SortStableFunc(guides, func(a, b guide) int {
			la, lb := &s.links[a.link], &s.links[b.link]
			return cmp.Or(cmp.Compare(cmp.Or(la.MaxLatency, unlimited), cmp.Or(lb.MaxLatency, unlimited)),
				cmp.Compare(b.count*lb.weight, a.count*la.weight))
		})
	}
	return guides[:min(len(guides), maxGuides)]
}
