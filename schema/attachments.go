package schema

import (
	"fmt"
	"sync"
)

// What a network's endpoints and fixed switches may name on the physical side.

// isTrunk says whether a port of a node that w has read is a physical link's, in any spelling.
func (w *publication) isTrunk(at hostInterface) bool {
	h := w.hosts[at.hostID]
	if h == nil || !h.linked {
		return false
	}
	if h.trunks == nil {
		var name string
		var names []string
		h.trunks = map[string]bool{}
		w.each(into{&name}, func() { names = append(names, name) },
			`SELECT p.name FROM phys_links l JOIN phys_ports p ON p.id = l.a_port_id WHERE l.a_node_id = ?
			UNION ALL SELECT p.name FROM phys_links l JOIN phys_ports p ON p.id = l.b_port_id WHERE l.b_node_id = ?`, h.ID, h.ID)
		for _, name := range names {
			h.trunks[w.numbersOf(h.ID).key(name)] = true
		}
	}
	return h.trunks[w.portKey(at).name]
}

// endpointAt names the endpoint that has a port, if one has.
func (w *publication) endpointAt(at hostInterface) string {
	for _, at := range w.spellings(at) {
		if user, used := w.usersOf([]hostInterface{at})[at]; used {
			return fmt.Sprintf("endpoint %q of network %q", user.endpoint, user.network)
		}
		if w.anyFrozen && w.get(into{new(int64)}, `SELECT port_id FROM frozen_ports WHERE host_id = ? AND interface = ?`, at.hostID, at.name) {
			return "an endpoint of a frozen network"
		}
	}
	return ""
}

// checkAttachments reports the endpoints that are where the fabric has no place for them.
func (w *publication) checkAttachments(p *plan, problems *Problems) {
	pinned := map[string]bool{}
	for _, s := range p.switches {
		if s.Node != nil {
			pinned[s.Name] = true
		}
	}
	for _, e := range p.endpoints {
		h := w.hosts[e.HostID]
		if h == nil || h.isHost && !h.linked {
			continue
		}
		r := problems.about(p.doc, e.spec.Source, "endpoint", e.PortName())
		if !h.isHost && !pinned[e.Switch] {
			r.add("host", "%q is an OpenFlow switch, which runs no distributed switch: pin switch %q, or name a host", h.Name, e.Switch)
		}
		if !h.isHost {
			if key, reason := p.untrackable(e); reason != "" {
				r.add(key, "%s", reason)
			}
		}
		if w.isTrunk(e.at()) {
			r.add("interface", "port %q of %q belongs to a physical link: choose another", e.Interface, h.Name)
		}
	}
}

// checkFixed finds the nodes that switches name. Those who are not administrators may
// go on applying a placement that stays.
func (w *publication) checkFixed(p *plan, admin bool, problems *Problems) {
	for i, s := range p.switches {
		if !s.Fixed {
			continue
		}
		r := problems.about(p.doc, p.doc.Switches[i].Source, "switch", s.Name)
		switch h := w.hostsByName[s.Node.Name]; {
		case !admin && (s.old == nil || s.old.fixedNode() != s.fixedNode()):
			r.add("node", "only an administrator may choose its node: leave that out, and set pinned")
		case h == nil || w.retired[h.ID]:
			r.add("node", "the fabric has no node %q: declare it, or enrol a host of that name", s.Node.Name)
		default:
			s.Node.ID = h.ID
		}
	}
}

// fixedNode returns the name of the node that the switch names, if it names one.
func (s *Switch) fixedNode() string {
	if !s.Fixed {
		return ""
	}
	return s.Node.Name
}

func (w *publication) askForHosts(plans []*plan) {
	coresDeclared := sync.OnceValue(func() bool {
		return w.get(into{new(int64)}, `SELECT id FROM phys_nodes WHERE cores IS NOT NULL LIMIT 1`)
	})
	for _, p := range plans {
		p.askForHosts(func(id int64) bool { return w.hosts[id].isHost }, coresDeclared)
	}
}

// askForHosts deals with the endpoints that name no host. One that was given a host
// keeps it, and any other asks for a core if some host declares cores.
func (p *plan) askForHosts(isHost func(id int64) bool, coresDeclared func() bool) {
	var first *endpointPlan
	for _, e := range p.endpoints {
		if e.Number == 1 {
			first = e
		}
		switch old := first.old; {
		case e.Host != "":
		case old != nil && old.Cores > 0 && old.Host != "" && isHost(old.HostID):
			e.Host, e.Cores = old.Host, max(e.Cores, 1)
		case e.Cores == 0 && coresDeclared():
			e.Cores = 1
		}
	}
}
