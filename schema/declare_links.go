package schema

import (
	"fmt"
	"slices"
)

// A declaredLink is a link of a fabric document, and the row that it continues.
type declaredLink struct {
	PhysLinkSpec
	doc    *Document
	ends   [2]hostInterface // in the row's order, once it has one
	tunnel bool
	old    *physLinkRow
	robbed bool // another link names a port that LLDP had found for it
}

func physLinkName(a, b PhysEnd) string { return fmt.Sprintf("link [%s, %s]", a, b) }

func (l *declaredLink) reporter(problems *Problems) reporter {
	return problems.about(l.doc, l.Source, physLinkName(l.Ends[0], l.Ends[1]), "")
}

func (l *physLinkRow) at(end int) hostInterface {
	return hostInterface{l.Ends[end].NodeID, l.Ends[end].Port}
}

// asDeclared returns one end without a port that LLDP found.
func (l *physLinkRow) asDeclared(end int) PhysEnd {
	if !l.names(end) {
		return PhysEnd{Node: l.Ends[end].Node}
	}
	return l.Ends[end].PhysEnd
}

func (d *declaration) declareLinks(docs []Document) {
	var links []*declaredLink
	for i := range docs {
		for _, spec := range docs[i].Fabric.Links {
			l := &declaredLink{PhysLinkSpec: spec, doc: &docs[i], tunnel: true}
			for end, e := range spec.Ends {
				if node := d.nodes[e.Node]; node == nil || d.retired[node.ID] {
					l.reporter(&d.problems).add("ends", "the fabric has no node %q: declare it", e.Node)
				} else {
					l.ends[end], l.tunnel = hostInterface{node.ID, e.Port}, l.tunnel && e.Port == "" && node.Kind == HostNode
				}
			}
			links = append(links, l)
		}
	}
	if len(d.problems) > 0 {
		return
	}
	existing := d.physLinks(``)
	continued := pairPhysLinks(links, existing)
	namedBy := map[hostInterface]*declaredLink{}
	for _, l := range links {
		for _, at := range l.ends {
			if !at.isSet() {
				continue
			}
			key := d.portKey(at)
			if first := namedBy[key]; first != nil {
				l.reporter(&d.problems).add("ends", "duplicate port: %q is already used by %s, under its other spelling",
					at.name, physLinkName(first.Ends[0], first.Ends[1]))
			}
			namedBy[key] = l
		}
	}
	if len(d.problems) > 0 {
		return
	}
	// A port is unique, so every link first gives up what it loses.
	for _, old := range existing {
		l := continued[old.ID]
		loses := func(end int) bool {
			taker := namedBy[d.portKey(old.at(end))]
			return taker != nil && taker != l
		}
		switch {
		case l == nil && (old.Declared || loses(0) || loses(1) || d.retired[old.Ends[0].NodeID] || d.retired[old.Ends[1].NodeID]):
			d.remove(physLinkName(old.Ends[0].PhysEnd, old.Ends[1].PhysEnd))
			d.deleteLink(old)
			d.removed.links = append(d.removed.links, old.ID)
		case loses(0) || loses(1):
			d.changeFabric()
			old.Declared, old.found = true, [2]bool{!l.ends[0].isSet(), !l.ends[1].isSet()}
			d.unplug(old)
			l.robbed = true
		default:
			continue
		}
		d.change.links = append(d.change.links, old.ID)
	}
	for _, l := range links {
		d.writeLink(l)
	}
}

// pairPhysLinks finds the row that each link continues: one between the same nodes, with no
// other port than the link names. Rows that have more in common with their link go first.
func pairPhysLinks(links []*declaredLink, existing []*physLinkRow) (continued map[int64]*declaredLink) {
	between := func(a, b int64) [2]int64 { return [2]int64{min(a, b), max(a, b)} }
	parallel := map[[2]int64][]*physLinkRow{}
	for _, old := range existing {
		key := between(old.Ends[0].NodeID, old.Ends[1].NodeID)
		parallel[key] = append(parallel[key], old)
	}
	continued = map[int64]*declaredLink{}
	for _, likely := range []func(l *declaredLink, ends [2]hostInterface, old *physLinkRow) bool{
		func(_ *declaredLink, ends [2]hostInterface, old *physLinkRow) bool {
			return ends[0].isSet() && ends[0] == old.at(0) || ends[1].isSet() && ends[1] == old.at(1)
		},
		func(l *declaredLink, _ [2]hostInterface, old *physLinkRow) bool {
			return old.Declared && old.Bandwidth == l.Bandwidth && old.Latency == l.Latency
		},
		func(_ *declaredLink, _ [2]hostInterface, old *physLinkRow) bool { return old.Declared },
		func(*declaredLink, [2]hostInterface, *physLinkRow) bool { return true },
	} {
		for _, l := range links {
			key := between(l.ends[0].hostID, l.ends[1].hostID)
			for i := 0; l.old == nil && i < len(parallel[key]); i++ {
				old, ends := parallel[key][i], l.ends
				if ends[0].hostID != old.Ends[0].NodeID {
					ends[0], ends[1] = ends[1], ends[0]
				}
				agrees := func(end int) bool { return !ends[end].isSet() || !old.at(end).isSet() || ends[end] == old.at(end) }
				if old.Tunnel == l.tunnel && agrees(0) && agrees(1) && likely(l, ends, old) {
					l.old, l.ends, continued[old.ID], parallel[key] = old, ends, l, slices.Delete(parallel[key], i, i+1)
				}
			}
		}
	}
	return continued
}

func (d *declaration) writeLink(l *declaredLink) {
	old := l.old
	if old == nil {
		old = &physLinkRow{}
	}
	fields := func(ends [2]PhysEnd, bandwidth, latency field) []field {
		text := fmt.Sprintf("[%s, %s]", ends[0], ends[1])
		return []field{{"ends", text, text}, bandwidth, latency}
	}
	var before []field
	if old.Declared {
		ends := [2]PhysEnd{old.asDeclared(0), old.asDeclared(1)}
		if ends[0].Node != l.Ends[0].Node {
			ends[0], ends[1] = ends[1], ends[0]
		}
		before = fields(ends, optional("bandwidth", old.Bandwidth), optional("latency", old.Latency))
	}
	after := fields(l.Ends, optional("bandwidth", l.Bandwidth), optional("latency", l.Latency))
	if !d.note(physLinkName(l.Ends[0], l.Ends[1]), before, after) && !l.robbed {
		return
	}
	ports := old.portIDs
	var found [2]bool
	for i, at := range l.ends {
		if found[i] = !at.isSet() && ports[i] != 0; at.isSet() && ports[i] == 0 {
			ports[i], d.newPorts = d.trunkPort(at.hostID, at.name), append(d.newPorts, declaredPort{at, l})
		}
	}
	values := []any{orNull(ports[0]), orNull(ports[1]), found[0], found[1], orNull(int64(l.Bandwidth)), orNull(int64(l.Latency))}
	if l.old == nil {
		d.exec(`INSERT INTO phys_links (a_port_id, b_port_id, a_found, b_found, bandwidth, latency_ns, a_node_id, b_node_id)
			VALUES (?, ?, ?, ?, ?, ?, ?, ?)`, append(values, l.ends[0].hostID, l.ends[1].hostID)...)
		return
	}
	d.exec(`UPDATE phys_links SET a_port_id = ?, b_port_id = ?, a_found = ?, b_found = ?, bandwidth = ?, latency_ns = ?, declared = 1
		WHERE id = ?`, append(values, old.ID)...)
	d.change.links = append(d.change.links, old.ID)
}
