package schema

import (
	"context"
	"fmt"
	"slices"
	"strings"
)

// The sizes of columns.
const (
	maxProblemBytes  = 255
	maxPhysPortBytes = 63
)

// ConnectSwitch records that a switch has connected, and whether it is [PhysNode.Plain].
// The first time, that makes it up, and a holder from then on. One that is down stays so
// until [Store.Observe] says otherwise.
func (s *Store) ConnectSwitch(ctx context.Context, id int64, plain bool) error {
	return s.record(ctx, func(w *publication) fabricChange {
		found := w.physNodes(`WHERE id = ? AND dpid IS NOT NULL`, id)
		if len(found) == 0 {
			w.fail(fmt.Errorf("switch %d %w", id, ErrNotFound))
			return fabricChange{}
		}
		n := found[0]
		if n.State != Unseen && n.Plain == plain {
			return fabricChange{}
		}
		if n.State == Unseen {
			n.State = Up
		}
		w.changeFabric()
		w.exec(`UPDATE phys_nodes SET state = ?, plain = ? WHERE id = ?`, string(n.State), plain, id)
		return fabricChange{nodes: []int64{id}, better: true}
	})
}

// Observe records what a controller has seen, and publishes the networks that have to
// move or that can recover. It writes nothing if nothing is news. It ignores nodes and
// ports that are not the fabric's, and cables that contradict what is declared.
func (s *Store) Observe(ctx context.Context, o Observation) error {
	return s.record(ctx, func(w *publication) (c fabricChange) {
		w.observeNodes(o.Nodes, &c)
		for _, p := range o.Ports {
			w.observePort(p, &c)
		}
		for _, ends := range o.Links {
			w.observeCable(ends, &c)
		}
		return c
	})
}

func (w *publication) observeNodes(seen []NodeSeen, c *fabricChange) {
	ids := make([]int64, len(seen))
	for i, s := range seen {
		ids[i] = s.ID
	}
	nodes := map[int64]*physNodeRow{}
	inChunks(ids, `WHERE id IN (?)`, nil, func(where string, args ...any) {
		for _, n := range w.physNodes(where, args...) {
			nodes[n.ID] = n
		}
	})
	for _, s := range seen {
		n, state, problem := nodes[s.ID], Up, ""
		if !s.Up {
			state, problem = Down, shortProblem(s.Problem)
		}
		// Only enrolling or connecting makes a node known.
		if n == nil || n.State == Unseen || n.Kind == HostNode && !n.enrolled || n.State == state && n.Problem == problem {
			continue
		}
		w.changeFabric()
		w.exec(`UPDATE phys_nodes SET state = ?, problem = ? WHERE id = ?`, string(state), orNull(problem), n.ID)
		if c.better = c.better || s.Up; n.State != Down && !s.Up {
			c.nodes = append(c.nodes, n.ID)
		}
		n.State, n.Problem = state, problem
	}
}

func shortProblem(text string) string {
	return strings.ToValidUTF8(text[:min(len(text), maxProblemBytes)], "")
}

// isPortName says whether a name fits the tables. Switches choose their ports' names.
func isPortName(name string) bool {
	return name != "" && len(name) <= maxPhysPortBytes && !strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' })
}

// linkAt returns the link on a port, and which of its ends that is.
func (t *tx) linkAt(nodeID int64, port string) (l *physLinkRow, end int) {
	var id int64
	if !isPortName(port) || !t.get(into{&id}, `SELECT id FROM phys_ports WHERE phys_node_id = ? AND name = ?`, nodeID, port) {
		return nil, 0
	}
	if links := t.physLinks(`WHERE l.a_port_id = ? OR l.b_port_id = ?`, id, id); len(links) > 0 {
		return links[0], slices.Index(links[0].portIDs[:], id)
	}
	return nil, 0
}

func (w *publication) observePort(p PortSeen, c *fabricChange) {
	l, end := w.linkAt(p.NodeID, p.Port)
	state, problem := Up, shortProblem(p.Problem)
	if p.Problem != "" {
		state = Down
	}
	if l == nil || l.Ends[end].State == state && l.Ends[end].Problem == problem {
		return
	}
	w.changeFabric()
	w.exec(`UPDATE phys_ports SET state = ?, problem = ? WHERE id = ?`, string(state), orNull(problem), l.portIDs[end])
	if c.better = c.better || state == Up; state == Down && l.Ends[end].State != Down {
		c.links = append(c.links, l.ID)
	}
}

// observeCable makes two ports the ends of a link: a declared one that agrees with
// them if there is one, and else a new one between switches. What LLDP found earlier gives way.
func (w *publication) observeCable(ends [2]PortSeen, c *fabricChange) {
	var in [2]*physLinkRow
	var named [2]bool
	for i, e := range ends {
		var end int
		if in[i], end = w.linkAt(e.NodeID, e.Port); in[i] != nil {
			named[i] = in[i].Declared && !in[i].found[end]
		} else if !w.mayBeTrunk(e) {
			return
		}
	}
	if ends[0].NodeID == ends[1].NodeID || in[0] != nil && in[1] != nil && in[0].ID == in[1].ID {
		return
	}
	link := w.declaredFor(ends)
	for i, l := range in {
		if named[i] && (link == nil || link.ID != l.ID) {
			return
		}
	}
	if link == nil && !w.mayDiscover(ends) {
		return
	}

	w.changeFabric()
	c.better = true
	for _, l := range in {
		if l != nil && (link == nil || l.ID != link.ID) {
			w.unplug(l)
			c.links = append(c.links, l.ID)
		}
	}
	if link != nil && link.Ends[0].NodeID != ends[0].NodeID {
		ends[0], ends[1] = ends[1], ends[0]
	}
	var ports [2]int64
	for i, e := range ends {
		ports[i] = w.trunkPort(e.NodeID, e.Port)
		w.exec(`UPDATE phys_ports SET state = 'up', problem = NULL WHERE id = ?`, ports[i])
	}
	if link == nil {
		w.exec(`INSERT INTO phys_links (a_node_id, b_node_id, a_port_id, b_port_id, declared, a_found, b_found) VALUES (?, ?, ?, ?, 0, 1, 1)`,
			ends[0].NodeID, ends[1].NodeID, ports[0], ports[1])
		return
	}
	w.exec(`UPDATE phys_links SET a_port_id = ?, b_port_id = ?, a_found = ?, b_found = ?, unplugged = 0 WHERE id = ?`,
		ports[0], ports[1], !link.names(0), !link.names(1), link.ID)
	w.dropPorts(link.portIDs[:])
	c.links = append(c.links, link.ID)
}

// names says that the link is declared with the port at one end.
func (l *physLinkRow) names(end int) bool { return l.Declared && l.portIDs[end] != 0 && !l.found[end] }

// mayBeTrunk says that a port's node exists, and that the port is not for endpoints.
func (w *publication) mayBeTrunk(p PortSeen) bool {
	var id int64
	at := hostInterface{p.NodeID, p.Port}
	isEdge := func(at hostInterface) bool {
		return w.get(into{&id}, `SELECT id FROM phys_ports WHERE phys_node_id = ? AND name = ? AND edge = 1`, at.hostID, at.name)
	}
	return isPortName(p.Port) && w.get(into{&id}, `SELECT id FROM phys_nodes WHERE id = ?`, p.NodeID) &&
		!slices.ContainsFunc(w.spellings(at), isEdge) && w.endpointAt(at) == ""
}

// mayDiscover says that a link may be added that nobody has declared. A host may hear a
// switch on an interface that is not meant for tenants, so both nodes must be switches.
func (t *tx) mayDiscover(ends [2]PortSeen) (may bool) {
	t.get(into{&may}, `SELECT (SELECT COUNT(*) FROM phys_nodes WHERE id IN (?, ?) AND kind = 'switch') = 2
		AND (SELECT COUNT(*) FROM phys_links) < ?`, ends[0].NodeID, ends[1].NodeID, MaxFabricLinks)
	return may
}

// declaredFor returns the declared link that a cable most likely is, or nil.
func (t *tx) declaredFor(ends [2]PortSeen) (best *physLinkRow) {
	a, b, most := ends[0].NodeID, ends[1].NodeID, 0
	for _, l := range t.physLinks(`WHERE l.declared = 1 AND (l.a_node_id = ? AND l.b_node_id = ? OR l.a_node_id = ? AND l.b_node_id = ?)`, a, b, b, a) {
		score, agrees, shares := 1, !l.Tunnel, false
		for i, e := range l.Ends {
			switch same := e.Port == ends[0].Port && e.NodeID == a || e.Port == ends[1].Port && e.NodeID == b; {
			case l.names(i) && same:
				score, shares = score+8, true
			case l.names(i):
				agrees = false
			case same:
				score, shares = score+4, true
			case e.Port == "":
				score++
			}
		}
		// One with two other ports that work is another cable.
		idle := l.portIDs[0] == 0 || l.portIDs[1] == 0 || l.Ends[0].State == Down || l.Ends[1].State == Down
		if agrees && (shares || idle) && score > most {
			best, most = l, score
		}
	}
	return best
}

// unplug takes from a link the ports that LLDP found for it. If LLDP found the link, it goes.
func (t *tx) unplug(l *physLinkRow) {
	if !l.Declared {
		t.deleteLink(l)
		return
	}
	were := l.portIDs
	for i := range l.Ends {
		if l.found[i] {
			l.portIDs[i], l.Ends[i].Port, l.found[i] = 0, "", false
		}
	}
	l.unplugged = true
	t.exec(`UPDATE phys_links SET a_port_id = ?, b_port_id = ?, a_found = 0, b_found = 0, unplugged = 1 WHERE id = ?`,
		orNull(l.portIDs[0]), orNull(l.portIDs[1]), l.ID)
	t.dropPorts(were[:])
}

func (t *tx) deleteLink(l *physLinkRow) {
	t.exec(`DELETE FROM phys_links WHERE id = ?`, l.ID)
	t.dropPorts(l.portIDs[:])
}

// dropPorts deletes those of some ports that nothing has.
func (t *tx) dropPorts(ids []int64) {
	t.deleteRows("phys_ports", "id", idsOf(t, ids, `SELECT id FROM phys_ports p WHERE id IN (?) AND edge = 0
		AND NOT EXISTS (SELECT 1 FROM port_map WHERE phys_port_id = p.id)
		AND NOT EXISTS (SELECT 1 FROM phys_links WHERE a_port_id = p.id) AND NOT EXISTS (SELECT 1 FROM phys_links WHERE b_port_id = p.id)`))
}

// trunkPort returns the row of a port that a link is about to have, and clears its edge marks.
func (w *publication) trunkPort(nodeID int64, name string) (id int64) {
	for _, other := range w.spellings(hostInterface{nodeID, name})[1:] {
		if w.get(into{&id}, `SELECT id FROM phys_ports WHERE phys_node_id = ? AND name = ? AND edge = 1`, nodeID, other.name) {
			w.exec(`UPDATE phys_ports SET edge = 0 WHERE id = ?`, id)
			w.dropPorts([]int64{id})
		}
	}
	var edge bool
	if !w.get(into{&id, &edge}, `SELECT id, edge FROM phys_ports WHERE phys_node_id = ? AND name = ?`, nodeID, name) {
		return w.insert(`INSERT INTO phys_ports (phys_node_id, name) VALUES (?, ?)`, nodeID, name)
	}
	if edge {
		w.exec(`UPDATE phys_ports SET edge = 0 WHERE id = ?`, id)
	}
	return id
}
