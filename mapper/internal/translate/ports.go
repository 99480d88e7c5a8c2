package translate

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	of "github.com/weftnet/weft/datapath/openflow"
)

// ports are the switch's ports, and who has them. A port has a name and a number, and
// a spec may use either, so only here can it be seen that two are the same. Whoever
// has an entry for a port or a label in the first table keeps it; others are blocked
// until it is released. Only a physical link takes a port from an endpoint.
type ports struct {
	byNumber map[flow.Port]of.Port
	byName   map[string]flow.Port
	cabled   []string

	edges    map[flow.Port]*network
	labels   map[labelled]*network
	trunks   map[flow.Port]int // how many labels each has
	blocked  map[*network]struct{}
	released bool

	problems        map[int64]string
	problemsVersion uint64
}

// labelled is a label on a trunk or, without one, an edge port.
type labelled struct {
	port  flow.Port
	label uint32
}

// find returns the port of that name or else that number, or zero.
func (p *ports) find(name string) flow.Port {
	if number, ok := p.byName[name]; ok {
		return number
	}
	number, err := strconv.ParseUint(name, 10, 32)
	if err != nil {
		return 0
	}
	return p.byNumber[flow.Port(number)].Number
}

func (p *ports) list(list []of.Port) {
	p.byNumber, p.byName = map[flow.Port]of.Port{}, map[string]flow.Port{}
	for _, port := range list {
		if port.Number == 0 || port.Number > flow.MaxPort { // such as the way to the switch's own stack
			continue
		}
		if p.byNumber[port.Number] = port; port.Name != "" {
			p.byName[port.Name] = port.Number
		}
	}
}

func isUp(p of.Port) bool { return p.Config&flow.PortDown == 0 && p.State&of.StateLinkDown == 0 }

func (p *ports) claim(n *network, e *entry) {
	switch {
	case e.port == 0:
	case e.label == 0:
		put(&p.edges, e.port, n)
	default:
		put(&p.labels, labelled{e.port, uint32(e.label)}, n)
		put(&p.trunks, e.port, p.trunks[e.port]+1)
	}
}

func (p *ports) unclaim(e *entry) {
	switch {
	case e.port == 0:
		return
	case e.label == 0:
		delete(p.edges, e.port)
	default:
		delete(p.labels, labelled{e.port, uint32(e.label)})
		if p.trunks[e.port]--; p.trunks[e.port] == 0 {
			delete(p.trunks, e.port)
		}
	}
	p.released = true
}

// SetPorts replaces the list of ports.
func (s *Switch) SetPorts(list []of.Port) []of.Message {
	old := s.ports
	s.list(list)
	same := maps.EqualFunc(old.byNumber, s.byNumber, func(a, b of.Port) bool { return a.Name == b.Name })
	affected := map[*network]struct{}{}
	for number, n := range s.edges {
		if isUp(old.byNumber[number]) != isUp(s.byNumber[number]) {
			affected[n] = struct{}{}
		}
	}
	if !same {
		for _, n := range s.networks {
			if slices.ContainsFunc(n.mentions, func(name string) bool { return old.find(name) != s.find(name) }) {
				affected[n] = struct{}{}
			}
		}
	}
	p := plan{s: s}
	s.replumb(affected, &p)
	s.unblock(&p)
	return p.messages
}

// SetTrunks names the ports that lead to other nodes (Cabling), which no endpoint can have.
// One that has such a port loses it, or its frames would cross the cable as if labelled.
func (s *Switch) SetTrunks(trunks []string) []of.Message {
	s.cabled, s.released = slices.Clone(trunks), true
	affected := map[*network]struct{}{}
	for _, name := range trunks {
		if n := s.edges[s.find(name)]; n != nil {
			affected[n] = struct{}{}
		}
	}
	p := plan{s: s}
	s.replumb(affected, &p)
	s.unblock(&p)
	return p.messages
}

func (s *Switch) replumb(networks map[*network]struct{}, p *plan) {
	for _, n := range slices.SortedFunc(maps.Keys(networks), func(a, b *network) int { return cmp.Compare(a.id, b.id) }) {
		if !n.awaiting {
			s.rebuild(n, &edit{topology: true}, p)
		}
	}
}

// unblock gives what has been released to those who wait for it.
func (s *Switch) unblock(p *plan) {
	for s.released {
		if s.released = false; len(s.blocked) > 0 {
			s.replumb(s.blocked, p)
		}
	}
}

// PortProblems is for Status. The number changes whenever the map does, which is the
// switch's own: copy it to keep it.
func (s *Switch) PortProblems() (problems map[int64]string, version uint64) {
	return s.problems, s.problemsVersion
}

// settle gives a network its new layout.
func (s *Switch) settle(n *network, l layout) {
	if !maps.Equal(n.problems, l.problems) {
		for id := range n.problems {
			delete(s.problems, id)
		}
		for id, problem := range l.problems {
			put(&s.problems, id, problem)
		}
		s.problemsVersion++
	}
	for _, scope := range n.scopes {
		delete(s.scopes, scope)
	}
	for _, scope := range l.scopes {
		s.scopes[scope] = n
	}
	if delete(s.blocked, n); l.blocked {
		put(&s.blocked, n, struct{}{})
	}
	n.layout = l
	maps.DeleteFunc(n.carried, func(t tally, _ flow.Counters) bool { return !n.hasCounter(t) })
}

func (b *build) find(name string) flow.Port {
	if !slices.Contains(b.mentions, name) {
		b.mentions = append(b.mentions, name)
	}
	if b.isolated {
		b.blocked = true
		return 0
	}
	return b.s.find(name)
}

// edge returns the physical port that an endpoint gets, or zero.
func (b *build) edge(p *hostproto.Port) flow.Port {
	s, name := b.s, p.GetAttachment().GetInterface()
	port, problem := b.find(name), ""
	owner := s.edges[port]
	switch {
	case name == "":
		problem = "it names no interface; give it the name or number of a port of its switch"
	case b.isolated:
		problem = "its switch has no room for the network"
	case port == 0:
		problem = fmt.Sprintf("its switch has no port %q", name)
	case b.edges[port] || owner != nil && owner != b.n:
		problem, b.blocked = fmt.Sprintf("port %q belongs to another endpoint", name), true
	case owner == nil && (b.trunks[port] || s.trunks[port] > 0) || slices.ContainsFunc(s.cabled, func(t string) bool { return s.find(t) == port }):
		problem, b.blocked = fmt.Sprintf("port %q leads to another node, so no endpoint can have it", name), true
	}
	if problem != "" {
		put(&b.problems, p.Id, problem)
		return 0
	}
	if !isUp(s.byNumber[port]) {
		put(&b.problems, p.Id, fmt.Sprintf("port %q is down", name))
	}
	put(&b.edges, port, true)
	put(&b.attached, p.Id, port)
	return port
}

// trunk returns the port and label of a leg, or zero if it cannot be used now.
func (b *build) trunk(leg *hostproto.Leg) labelled {
	if leg.Tunnel {
		b.fail(errTunnel)
		return labelled{}
	}
	l := labelled{b.find(leg.Port), leg.Label}
	if owner := b.s.labels[l]; b.edges[l.port] || b.s.edges[l.port] != nil || owner != nil && owner != b.n {
		b.blocked = true
		return labelled{}
	}
	if l.port == 0 {
		return labelled{}
	}
	put(&b.trunks, l.port, true)
	return l
}
