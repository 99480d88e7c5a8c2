package embed

// The price of a placement is in hops of a link that fills a usual pipe. The large
// prices rank what is to be avoided: each outweighs any sum of the ones below it that
// a network of ordinary size can run up.
const (
	priceOfBreaking     = 1e13 // crossing something that is down
	priceOfMoving       = 1e11 // a switch that had a place
	priceOfUnseenNode   = 1e9  // as a guest's place
	priceOfUnseenHop    = 1e6
	priceOfAnotherKind  = 1e4 // moving from a host to an OpenFlow switch, or back
	priceOfRerouting    = 1e2 // a link whose ends stay
	priceOfEviction     = 20  // times the link's weight
	priceOfLeavingPeers = 1e-2
	priceOfLatency      = 1e-3 // of the fabric's slowest pipe
	priceOfLeftovers    = 1e-3 // at most, for cores and for rules that have no limit
)

// The small prices leave room for later requests. They were tuned on random networks that
// come and go on Waxman graphs, and are in the same unit.
const (
	leastWeight     = 0.006 // of a link, so that a short path is always preferred
	weightOfTraffic = 2.0   // of a link that has no reservation, or leads to an endpoint

	// What a hop costs more, times the link's weight:
	priceOfLoad     = 0.25 // on a pipe that is full
	priceOfScarcity = 0.29 // for each usual pipe by which what is free falls short of ample
	priceOfCutting  = 0.55 // unless it uses up a remnant, which few other links could use
	priceOfHub      = 1.1  // between nodes with the mean free bandwidth: large networks need those with more
	priceOfCrowding = 0.45 // between nodes whose pipes are all full
	priceOfDetour   = 3.9  // in an outlook, if it will take a second hop
	priceOfDeadEnd  = 4.0  // in an outlook, if no pipe has room

	ample   = 1.4  // free bandwidth, in usual pipes
	remnant = 0.62 // the same

	priceOfRules = 1.1 // for all of a table that is full
)

func (g *graph) penaltyOf(state State) float64 {
	switch {
	case state == Down:
		return priceOfBreaking
	case state == Unseen && g.anyUp:
		return priceOfUnseenHop
	}
	return 0
}

// weigh returns what each hop of a link costs on an empty fabric.
func (s *solver) weigh(l *link) float64 {
	weight := leastWeight
	if s.usualPipe > 0 {
		weight += min(float64(l.Bandwidth)/s.usualPipe, 10)
	}
	// Traffic that is not reserved is traffic all the same, and endpoints send it all.
	if l.Bandwidth == 0 || s.guests[l.Ends[0]].Kind == Endpoint {
		weight += weightOfTraffic
	}
	return weight
}

// price is what a hop on a pipe costs a link.
func (g *graph) price(p *pipe, bandwidth int64, weight float64) float64 {
	if p.scale == 0 {
		return weight + p.penalty
	}
	load := min(1, 1-float64(p.free-bandwidth)*p.scale)
	free := float64(p.free-bandwidth/2) * g.usualScale
	surcharge := p.surcharge + priceOfLoad*load + priceOfScarcity*max(0, ample-free) + priceOfCutting*max(0, min(1, free/remnant))
	return weight*(1+surcharge) + p.penalty
}

// surcharge prices each link of the fabric by the state of the nodes at its ends.
func (g *graph) surcharge() {
	free, all := make([]float64, len(g.nodes)), make([]float64, len(g.nodes))
	var mean float64
	for i := range g.nodes {
		for _, a := range g.nodes[i].arcs {
			if p := &g.pipes[a.pipe]; p.scale > 0 {
				free[i], all[i] = free[i]+float64(max(0, p.free)), all[i]+1/p.scale
			}
		}
		mean += free[i] / float64(len(g.nodes))
	}
	for i := range g.nodes {
		for _, a := range g.nodes[i].arcs {
			g.pipes[a.pipe].surcharge += (priceOfHub*free[i]/max(mean, 1) + priceOfCrowding*(1-free[i]/max(all[i], 1))) / 2
		}
	}
}

func (s *solver) pathPrice(l *link, p *path) (price float64) {
	for _, pipe := range p.pipes {
		price += s.price(&s.pipes[pipe], l.Bandwidth, l.weight)
	}
	for _, n := range p.nodes {
		price += s.nodes[n].penalty
	}
	if !p.kept && l.was != nil {
		price += priceOfRerouting
	}
	return price
}

// nodePrice returns the price of putting a guest on a node, without its links.
func (s *solver) nodePrice(t *turn, on int32) (price float64) {
	v, n := &s.guests[t.guest], &s.nodes[on]
	if n.penalty > 0 {
		price += priceOfUnseenNode
	}
	if v.was != nowhere && v.was != on {
		if price += priceOfMoving; s.nodes[v.was].Host != n.Host {
			price += priceOfAnotherKind
		}
	}
	if v.Kind == Endpoint {
		return price + s.hostPrice(t, on)
	}
	used := float64(n.UsedRules + n.rules + v.Rules)
	if n.Rules == 0 {
		return price + priceOfLeftovers*used/(used+1e4)
	}
	load := used / float64(n.Rules)
	share := float64(v.Rules) / float64(n.Rules)
	return price + priceOfRules*share*load*load*load
}

// hostPrice keeps the endpoints of a switch together: on the fullest host that has room
// for all that are still to come, or else on the emptiest.
func (s *solver) hostPrice(t *turn, on int32) (price float64) {
	if t.peer != nowhere && s.guests[t.peer].at != on {
		price += priceOfLeavingPeers
	}
	spare := float64(s.nodes[on].room(&s.guests[t.guest], false) - t.cores)
	if spare < 0 {
		return price + priceOfLeftovers*(1-spare/(100-spare))/2
	}
	return price + priceOfLeftovers*spare/(100+spare)/2
}

// outlook guesses what the links from a switch on a node to switches that have no place
// yet will cost, beyond one hop each on an empty pipe. It deals them out to the node's
// pipes. One that shares a pipe, or leads to a node without room, needs a second hop.
func (s *solver) outlook(v, on, but int32) (price float64) {
	n := &s.nodes[on]
	if n.Underlay || s.guests[v].Kind != Pinned {
		return 0
	}
	var room [32]int64
	arcs := n.arcs[:min(len(n.arcs), len(room))]
	dealt := room[:len(arcs)]
	for _, i := range s.guests[v].links {
		l := &s.links[i]
		w := &s.guests[l.other(v)]
		if s.steps++; w.at != nowhere || w.Kind != Pinned || l.other(v) == v || l.other(v) == but || !s.spread && !n.Plain && n.room(w, false) >= w.Rules {
			continue
		}
		s.steps += len(arcs)
		best, least := nowhere, priceOfDeadEnd*(1+l.weight)
		for j, a := range arcs {
			p, next := &s.pipes[a.pipe], &s.nodes[a.to]
			if p.free-dealt[j] < l.Bandwidth || p.ailment|next.ailment != 0 {
				continue
			}
			extra := s.price(p, dealt[j]+l.Bandwidth, l.weight) - l.weight - p.penalty
			if dealt[j] > 0 || s.spread && next.switches > 0 || next.room(w, false) < w.Rules {
				extra += l.weight * priceOfDetour
			}
			if extra < least {
				best, least = j, extra
			}
		}
		if price += least; best != nowhere {
			dealt[best] += l.Bandwidth
		}
	}
	return price
}
