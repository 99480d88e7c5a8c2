package embed

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
)

func (s *solver) refusal(v int32, key, format string, args ...any) *Refusal {
	return &Refusal{Node: int(v), Link: -1, Key: key, Reason: fmt.Sprintf(format, args...)}
}

func (s *solver) guestName(v int32) string {
	if s.guests[v].Kind == Endpoint {
		return fmt.Sprintf("endpoint %q", s.guests[v].Name)
	}
	return fmt.Sprintf("switch %q", s.guests[v].Name)
}

// keys returns the spec keys of what a guest needs and of the node that it names.
func (v *guest) keys() (need, node string) {
	if v.Kind == Endpoint {
		return "cores", "host"
	}
	return "rules", "node"
}

// count writes a number of things whose name is in the plural.
func count(n int, things string) string {
	if n == 1 {
		things = things[:len(things)-1]
	}
	return fmt.Sprintf("%d %s", n, things)
}

// bits writes a bandwidth as a spec file does.
func bits(b int64) string {
	unit, name := int64(1), "bit"
	for _, larger := range []string{"Kbit", "Mbit", "Gbit", "Tbit"} {
		if b >= 1000*unit {
			unit, name = 1000*unit, larger
		}
	}
	return strconv.FormatFloat(float64(b)/float64(unit), 'f', -1, 64) + name
}

// refuseOn says why a guest cannot be on the one node that it may be on, or returns nil.
func (s *solver) refuseOn(i, on int32, alone bool) *Refusal {
	v, name := &s.guests[i], s.guestName(i)
	needs, key := v.keys()
	if on == nowhere {
		return s.refusal(i, key, "%s names a %s that the fabric lacks", name, key)
	}
	n := &s.nodes[on]
	if v.Kind == Pinned && n.ailment != 0 {
		return s.refusal(i, key, "%s must be on node %s, which is %s", name, n.Name, n.ailment)
	}
	if room := n.room(v, alone); room < v.need() {
		return s.refusal(i, needs, "%s needs %s, and its %s %s has %d free%s: %d short",
			name, count(v.need(), needs), key, n.Name, room, besides(room < n.room(v, true)), v.need()-room)
	}
	if alone {
		return nil
	}
	if s.crowds(i, on) {
		other := slices.IndexFunc(s.guests, func(w guest) bool { return w.Kind == Pinned && w.at == on })
		return s.refusal(i, key, "%s must be on node %s, and spread keeps it from joining %s there", name, n.Name, s.guestName(int32(other)))
	}
	return s.refuseLoop(i, on)
}

func besides(own bool) string {
	if own {
		return " beside the rest of the network"
	}
	return ""
}

func (s *solver) refuseLoop(v, on int32) *Refusal {
	l := s.loops(v, on)
	if l == nowhere {
		return nil
	}
	return s.linkRefusal(l, "", "%s would have both ends on %s, which cannot join two switches without Open vSwitch's extensions",
		s.linkName(&s.links[l]), s.nodes[on].Name)
}

// refuseGuest says why no node admits a guest, alone or beside the rest of the request
// as it is placed now. It returns nil if one does.
func (s *solver) refuseGuest(i int32, alone bool) *Refusal {
	v := &s.guests[i]
	if v.Fixed != 0 {
		return s.refuseOn(i, v.fixed, alone)
	}
	// The roomiest node that is open to it, and some that would do but for one thing.
	best, crowded, looped, ailing := int32(nowhere), int32(nowhere), int32(nowhere), int32(nowhere)
	for on := range int32(len(s.nodes)) {
		s.steps++
		n := &s.nodes[on]
		fits := n.room(v, alone) >= v.need()
		switch {
		case !s.eligible(v, on):
			if fits && n.ailment != 0 && on != v.was && (v.Kind == Pinned || n.Cores > 0) {
				ailing = on
			}
		case !alone && s.crowds(i, on):
			if fits {
				crowded = on
			}
		case !fits:
			if best == nowhere || n.room(v, alone) > s.nodes[best].room(v, alone) {
				best = on
			}
		case !alone && s.loops(i, on) != nowhere:
			looped = on
		default:
			return nil
		}
	}
	name, aside := s.guestName(i), ""
	needs, kind := v.keys()
	if ailing != nowhere {
		aside = fmt.Sprintf(" (%s has room, but is %s)", s.nodes[ailing].Name, s.nodes[ailing].ailment)
	}
	switch {
	case looped != nowhere:
		return s.refuseLoop(i, looped)
	case best != nowhere:
		n := &s.nodes[best]
		room := n.room(v, alone)
		if crowded != nowhere {
			kind += " that spread leaves it"
		}
		return s.refusal(i, needs, "%s needs %s, and the best %s, %s, has %d free%s: %d short%s",
			name, count(v.need(), needs), kind, n.Name, room, besides(room < n.room(v, true)), v.need()-room, aside)
	case crowded != nowhere || !alone && s.spread && v.Kind == Pinned:
		return s.refusal(i, "", "spread needs a node for %s alone, and each has another of the network's switches: 1 short%s", name, aside)
	case v.Kind == Endpoint:
		return s.refusal(i, needs, "%s needs %s, and no host in service declares any: %d short%s", name, count(v.Cores, needs), v.Cores, aside)
	}
	return s.refusal(i, "pinned", "%s is pinned, and the fabric has no node in service for it%s", name, aside)
}

// refuseTotals refuses a request that no arrangement can fit, going by sums alone.
func (s *solver) refuseTotals(homeless job) *Refusal {
	var switches, endpoints []int32
	for _, v := range homeless.guests {
		if r := s.refuseGuest(v, s.guests[v].Fixed == 0); r != nil {
			return r
		}
		if s.guests[v].Kind == Pinned {
			switches = append(switches, v)
		} else {
			endpoints = append(endpoints, v)
		}
	}
	if len(switches) > 0 && s.spread {
		if r := cmp.Or(s.refuseSpread(switches[len(switches)-1]), s.refuseBusySwitch(switches)); r != nil {
			return r
		}
	}
	return cmp.Or(s.refuseSum(switches, "switches"), s.refuseSum(endpoints, "endpoints"))
}

// open says whether a node can take guests like v, or has some of them already.
func (s *solver) open(v *guest, on int32) bool {
	n := &s.nodes[on]
	return s.eligible(v, on) || v.Kind == Pinned && n.switches > 0
}

// refuseSum compares what some guests of one kind need with all that is free.
func (s *solver) refuseSum(guests []int32, kind string) *Refusal {
	if len(guests) == 0 {
		return nil
	}
	need, free, last := 0, 0, guests[len(guests)-1]
	for _, v := range guests {
		need += s.guests[v].need()
	}
	v := &s.guests[last]
	for on := range int32(len(s.nodes)) {
		if s.open(v, on) {
			if free += s.nodes[on].room(v, false); free >= need {
				return nil
			}
		}
	}
	needs, _ := v.keys()
	return s.refusal(last, needs, "%s does not fit: the %s to place need %s in all, and the fabric has %d free: %d short",
		s.guestName(last), kind, count(need, needs), free, need-free)
}

// refuseSpread counts the nodes that switches could have one each.
func (s *solver) refuseSpread(blame int32) *Refusal {
	switches, nodes := 0, 0
	for i := range s.guests {
		if s.guests[i].Kind == Pinned {
			switches++
		}
	}
	for on := range int32(len(s.nodes)) {
		if s.open(&s.guests[blame], on) {
			nodes++
		}
	}
	if nodes >= switches {
		return nil
	}
	return s.refusal(blame, "", "%s does not fit: spread needs %s, one for each pinned switch, and the fabric has %d in service: %d short",
		s.guestName(blame), count(switches, "nodes"), nodes, switches-nodes)
}

// refuseBusySwitch finds a switch whose links to others, under spread, need more than
// any node can send. It leaves a link that is too much by itself to be named later.
func (s *solver) refuseBusySwitch(switches []int32) *Refusal {
	var most, widest int64
	for on := range int32(len(s.nodes)) {
		n := &s.nodes[on]
		sum := max(0, s.pipes[s.uplink(on)].allFree)
		widest = max(widest, sum)
		for _, a := range n.arcs {
			free := max(0, s.pipes[a.pipe].allFree)
			sum, widest = min(sum+free, unlimited), max(widest, free)
		}
		most = max(most, sum)
	}
	for _, v := range switches {
		var need, largest int64
		for _, i := range s.guests[v].links {
			if l := &s.links[i]; l.other(v) != v && s.guests[l.other(v)].Kind == Pinned {
				need, largest = min(need+l.Bandwidth, unlimited), max(largest, l.Bandwidth)
			}
		}
		if need > most && largest <= widest {
			return s.refusal(v, "", "the links of %s need %s in all, and those of the best node have %s free: %s short of bandwidth",
				s.guestName(v), bits(need), bits(most), bits(need-most))
		}
	}
	return nil
}
