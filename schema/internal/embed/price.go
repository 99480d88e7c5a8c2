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

var T = map[string]*float64{"load": &priceOfLoad, "rules": &priceOfRules, "hop": &leastWeight, "stuck": &priceOfDeadEnd, "detour": &priceOfDetour, "out": &outW, "width": &maxWidth, "kids": &kids, "rk": &rk, "lk": &lk, "str": &strand, "bal": &bal, "x": &xx, "reg": &reg, "core": &core, "frag": &frag, "f0": &f0, "minf": &minF, "tri": &tri, "abs": &absl}
var reg, core, frag, f0, minF, tri, absl = 0.0, 0.0, 0.0, 0.3, 1.0, 0.0, 0.0
var usual float64
var (
	priceOfLoad    = 1.0
	priceOfRules   = 2.0
	leastWeight    = 0.02
	priceOfDeadEnd = 10.0
	priceOfDetour  = 1.0
	outW           = 1.0
	maxWidth       = 32.0
	kids           = 5.0
	rk             = 2.0
	lk             = 1.0
	strand         = 0.0
	bal            = 0.0
	xx             = 0.0
)

func pw(x, k float64) float64 {
	r := x
	for ; k > 1; k-- {
		r *= x
	}
	return r
}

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
		weight += priceOfRules
	}
	return weight
}

// price rises with the load that the pipe would have, so that the last of it is kept
// for links that have no other way.
func (p *pipe) price(bandwidth int64, weight float64) float64 {
	if p.scale == 0 {
		return weight + p.penalty
	}
	load := min(1, 1-float64(p.free-bandwidth)*p.scale)
	m := (float64(p.free) - float64(bandwidth)/2) / usual
	return weight*(1+p.factor+priceOfLoad*pw(load, lk)+absl*max(0, 1.4-m)+frag*min(1, m/f0)) + p.penalty
}

func (s *solver) pathPrice(l *link, p *path) (price float64) {
	for _, pipe := range p.pipes {
		price += s.pipes[pipe].price(l.Bandwidth, l.weight)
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
	price += priceOfRules * share * pw(load, rk)
	if strand != 0 || bal != 0 {
		var free, demand float64
		for _, a := range n.arcs {
			free += float64(s.pipes[a.pipe].allFree)
		}
		for _, l := range v.links {
			demand += float64(s.links[l].Bandwidth)
		}
		free /= s.usualPipe
		demand /= s.usualPipe
		room := 1 - load + share
		f := func(free, room float64) float64 { return room * room / (max(free, 0) + xx + room) }
		price += strand * (f(free-demand, room-share) - f(free, room))
		price += bal * share * free
	}
	return price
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
			extra := p.price(dealt[j]+l.Bandwidth, l.weight) - l.weight - p.penalty
			if dealt[j] > 0 || s.spread && next.switches > 0 || next.room(w, false) < w.Rules {
				extra += l.weight * priceOfDetour * (1 + priceOfLoad/2)
			}
			if tri > 0 {
				for _, k := range w.links {
					o := &s.links[k]
					if u := o.other(l.other(v)); u != v && s.guests[u].at != nowhere && s.tunnelsX(a.to, s.guests[u].at, o.Bandwidth) {
						extra += tri * o.weight
					}
				}
			}
			if extra < least {
				best, least = j, extra
			}
		}
		if price += least; best != nowhere {
			dealt[best] += l.Bandwidth
		}
	}
	return price * outW
}

var adj [128][128]int32
func (s *solver) tunnelsX(a, b int32, bw int64) bool {
	p := adj[a][b]
	return p == 0 || s.pipes[p-1].free < bw
}
