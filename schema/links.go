package schema

import (
	"cmp"
	"fmt"
)

// A linkPlan is a link as it will be. Its ends are in the document's order.
type linkPlan struct {
	Link
	spec *LinkSpec
	old  *Link    // nil for a new one; turned so that its ends pair with the new ones
	lost []string // says which of its port numbers went elsewhere
}

// renumbered says that one end needs a new port.
func (l *linkPlan) renumbered(end int) bool {
	return l.old == nil || l.Ends[end].Port != l.old.Ends[end].Port
}

func (l Link) turned() Link {
	l.Ends[0], l.Ends[1] = l.Ends[1], l.Ends[0]
	return l
}

// pairLinks finds the stored link that each of the document's links continues.
// Links have no names, so one is known by its two switches and by a port number
// that the document gives. The rest of a set of parallel links pair up in order.
// That is stable because a link keeps its id, and new ones are written in order.
func (p *plan) pairLinks() {
	byPort := map[switchPort]Link{} // turned so that the port is its first end
	for _, old := range p.old.Links {
		for _, l := range []Link{old, old.turned()} {
			byPort[switchPort{l.Ends[0].Switch, l.Ends[0].Port}] = l
		}
	}
	paired := map[int64]bool{}
	pair := func(l *linkPlan, old Link) { l.ID, l.old, paired[old.ID] = old.ID, &old, true }

	for i := range p.doc.Links {
		spec := &p.doc.Links[i]
		l := &linkPlan{spec: spec, Link: Link{Enabled: !spec.Disabled}}
		p.links = append(p.links, l)
		for end, e := range spec.Ends {
			l.Ends[end].Switch = e.Switch
			old, found := byPort[switchPort{e.Switch, e.Port}]
			if found && e.Port != 0 && l.old == nil && !paired[old.ID] && old.Ends[1].Switch == spec.Ends[1-end].Switch {
				if end == 1 {
					old = old.turned()
				}
				pair(l, old)
			}
		}
	}

	between := func(l Link) [2]string {
		a, b := l.Ends[0].Switch, l.Ends[1].Switch
		return [2]string{min(a, b), max(a, b)}
	}
	parallel := map[[2]string][]Link{}
	for _, old := range p.old.Links {
		if !paired[old.ID] {
			parallel[between(old)] = append(parallel[between(old)], old)
		}
	}
	// A link without numbers goes first: one with a new number may well be new.
	for _, numbered := range []bool{false, true} {
		for _, l := range p.links {
			left := parallel[between(l.Link)]
			if l.old != nil || len(left) == 0 || numbered != (l.spec.Ends[0].Port != 0 || l.spec.Ends[1].Port != 0) {
				continue
			}
			old := left[0]
			if old.Ends[0].Switch != l.Ends[0].Switch {
				old = old.turned()
			}
			pair(l, old)
			parallel[between(l.Link)] = left[1:]
		}
	}
	for _, old := range p.old.Links {
		if !paired[old.ID] {
			p.goneLinks = append(p.goneLinks, old)
		}
	}
}

// writeLink writes what is new about l, and fills in its ids. A renumbered end's
// old port is gone by now, and has taken the link's row with it.
func (t *tx) writeLink(old *stored, l *linkPlan, switchIDs map[string]int64) {
	networkID := old.ID
	for i := range l.Ends {
		end := &l.Ends[i]
		if end.SwitchID = switchIDs[end.Switch]; l.renumbered(i) {
			end.PortID = t.insert(`INSERT INTO ports (network_id, node_id, number, enabled) VALUES (?, ?, ?, ?)`,
				networkID, end.SwitchID, end.Port, l.Enabled)
		} else if end.PortID = l.old.Ends[i].PortID; l.Enabled != l.old.Enabled || l.renumbered(1-i) {
			t.exec(`UPDATE ports SET enabled = ? WHERE id = ? AND enabled <> ?`, l.Enabled, end.PortID, l.Enabled)
		}
	}
	if l.renumbered(0) || l.renumbered(1) {
		l.ID = t.insert(`INSERT INTO links (id, network_id, a_port_id, b_port_id, bandwidth, max_latency_ns) VALUES (?, ?, ?, ?, ?, ?)`,
			orNull(l.ID), networkID, l.Ends[0].PortID, l.Ends[1].PortID, orNull(int64(l.spec.Bandwidth)), orNull(int64(l.spec.MaxLatency)))
	} else {
		t.writeGuarantee(l.ID, old.guaranteeAt(l.Ends[0].PortID), l.spec.Guarantee)
	}
}

func (t *tx) writeGuarantee(linkID int64, had, g Guarantee) {
	if g != had {
		t.exec(`UPDATE links SET bandwidth = ?, max_latency_ns = ? WHERE id = ?`, orNull(int64(g.Bandwidth)), orNull(int64(g.MaxLatency)), linkID)
	}
}

// guaranteeAt returns what the row of a port's link asks for.
func (n *stored) guaranteeAt(portID int64) Guarantee { return n.ports[portID].link.Guarantee }

// inOrder puts the end with the lower port id first, as versions have it.
func (l Link) inOrder() Link {
	if l.Ends[0].PortID > l.Ends[1].PortID {
		return l.turned()
	}
	return l
}

func (l Link) String() string { return fmt.Sprintf("[%s, %s]", l.Ends[0], l.Ends[1]) }

// String returns the link's ends as the document writes them.
func (l *LinkSpec) String() string { return fmt.Sprintf("[%s, %s]", l.Ends[0], l.Ends[1]) }

// String returns the end as a spec file writes it. It is safe to print even if
// the switch's name is invalid.
func (e EndSpec) String() string {
	name := cmp.Or(e.Switch, "?")
	if e.Switch != "" && checkName(name, maxNameLength) != nil {
		name = fmt.Sprintf("%.64q", name)
	}
	if e.Port == 0 {
		return name
	}
	return fmt.Sprintf("%s:%d", name, e.Port)
}
