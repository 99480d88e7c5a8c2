package schema

import (
	"context"
	"fmt"
	"strconv"
)

// A physNodeRow is a row of phys_nodes, as the fabric has it.
type physNodeRow struct {
	PhysNode
	declared, enrolled bool
}

// awaited says that the node is a host which is there only because something names it.
func (n *physNodeRow) awaited() bool { return n.Kind == HostNode && !n.isDeclared() && !n.enrolled }

// A physLinkRow is a row of phys_links, with its ports.
type physLinkRow struct {
	PhysLink
	portIDs   [2]int64
	found     [2]bool // LLDP chose the port
	unplugged bool
}

// nodeState is the state of the row of phys_nodes that a query calls name.
func nodeState(name string) string {
	return fmt.Sprintf(`CASE WHEN %[1]s.kind = 'switch' OR %[1]s.state = 'down' THEN %[1]s.state
		WHEN %[1]s.key_fingerprint IS NULL OR %[1]s.tunnel_ip IS NULL THEN 'unseen' ELSE 'up' END`, name)
}

var physNodeQuery = `SELECT id, name, kind, COALESCE(dpid, '0'), COALESCE(max_rules, 0), COALESCE(cores, 0), COALESCE(bandwidth, 0),
	COALESCE(latency_ns, 0), NOT underlay, ` + nodeState("n") + `, COALESCE(problem, ''), drained, plain, declared, key_fingerprint IS NOT NULL
	FROM phys_nodes n `

// physNodes reads the nodes that the rest of a query selects.
func (t *tx) physNodes(rest string, args ...any) (nodes []*physNodeRow) {
	var n physNodeRow
	var dpid string
	t.each(into{&n.ID, &n.Name, (*string)(&n.Kind), &dpid, &n.Rules, &n.Cores, (*int64)(&n.Bandwidth), (*int64)(&n.Latency), &n.NoUnderlay,
		(*string)(&n.State), &n.Problem, &n.Drained, &n.Plain, &n.declared, &n.enrolled}, func() {
		n.DPID, _ = strconv.ParseUint(dpid, 16, 64) // a constraint keeps it readable
		nodes = append(nodes, new(n))
	}, physNodeQuery+rest, args...)
	return nodes
}

var physLinkQuery = func() string {
	query := `SELECT l.id, l.declared, l.drained, l.unplugged, COALESCE(l.bandwidth, 0), COALESCE(l.latency_ns, 0),
		an.kind = 'host' AND bn.kind = 'host' AND l.a_port_id IS NULL AND l.b_port_id IS NULL`
	for _, end := range []string{"a", "b"} {
		query += fmt.Sprintf(`, %[1]sn.id, %[1]sn.name, %[2]s, COALESCE(%[1]s.id, 0), COALESCE(%[1]s.name, ''), l.%[1]s_found,
			COALESCE(%[1]s.state, 'unseen'), COALESCE(%[1]s.problem, '')`, end, nodeState(end+"n"))
	}
	return query + ` FROM phys_links l
		JOIN phys_nodes an ON an.id = l.a_node_id LEFT JOIN phys_ports a ON a.id = l.a_port_id
		JOIN phys_nodes bn ON bn.id = l.b_node_id LEFT JOIN phys_ports b ON b.id = l.b_port_id `
}()

// physLinks reads the links that a WHERE clause on l selects, in order of id.
func (t *tx) physLinks(where string, args ...any) (links []*physLinkRow) {
	var l physLinkRow
	var nodeStates [2]State
	dest := into{&l.ID, &l.Declared, &l.Drained, &l.unplugged, (*int64)(&l.Bandwidth), (*int64)(&l.Latency), &l.Tunnel}
	for i := range l.Ends {
		e := &l.Ends[i]
		dest = append(dest, &e.NodeID, &e.Node, (*string)(&nodeStates[i]), &l.portIDs[i], &e.Port, &l.found[i], (*string)(&e.State), &e.Problem)
	}
	t.each(dest, func() {
		for i := range l.Ends {
			if e := &l.Ends[i]; l.Tunnel {
				e.State = nodeStates[i]
			} else if l.unplugged && e.Port == "" {
				e.State, e.Problem = Down, "its cable has been moved"
			}
		}
		links = append(links, new(l))
	}, physLinkQuery+where+` ORDER BY l.id`, args...)
	return links
}

// cabling reads all nodes and links, but not the switches' ports or what is reserved.
func (t *tx) cabling() (f *Fabric, nodes []*physNodeRow) {
	nodes, links := t.physNodes(`ORDER BY name`), t.physLinks(``)
	f = &Fabric{make([]PhysNode, len(nodes)), make([]PhysLink, len(links))}
	for i, n := range nodes {
		f.Nodes[i] = n.PhysNode
	}
	for i, l := range links {
		f.Links[i] = l.PhysLink
	}
	return f, nodes
}

func (t *tx) readSwitchPorts(f *Fabric) {
	var ids []int64
	switches := map[int64]*PhysNode{}
	for i := range f.Nodes {
		if n := &f.Nodes[i]; n.Kind == SwitchNode {
			ids, switches[n.ID] = append(ids, n.ID), n
		}
	}
	var id int64
	var name string
	eachOf(t, ids, into{&id, &name}, func() { switches[id].EdgePorts = append(switches[id].EdgePorts, name) },
		`SELECT phys_node_id, name FROM phys_ports WHERE phys_node_id IN (?) AND edge = 1 ORDER BY phys_node_id, name`)
	var column string
	eachOf(t, ids, into{&id, &column}, func() { switches[id].PortNumbers = parsePortNumbers(column) },
		`SELECT id, port_numbers FROM phys_nodes WHERE id IN (?) AND port_numbers IS NOT NULL`)
}

// readUsage adds up what is reserved.
func (t *tx) readUsage(f *Fabric) {
	nodes, links := map[int64]nodeShare{}, map[int64]linkShare{}
	var id int64
	var n nodeShare
	t.each(append(into{&id}, n.columns()...), func() { nodes[id] = n },
		`SELECT phys_node_id, SUM(switches), SUM(rules), SUM(cores), SUM(bandwidth) FROM node_reservations GROUP BY phys_node_id`)
	var l linkShare
	t.each(append(into{&id}, l.columns()...), func() { links[id] = l },
		`SELECT phys_link_id, SUM(paths), SUM(bandwidth) FROM link_reservations GROUP BY phys_link_id`)
	for i := range f.Nodes {
		node, used := &f.Nodes[i], nodes[f.Nodes[i].ID]
		node.Switches, node.UsedRules, node.UsedCores, node.Reserved = used.switches, used.rules, used.cores, Bandwidth(used.bandwidth)
	}
	for i := range f.Links {
		link, used := &f.Links[i], links[f.Links[i].ID]
		link.Paths, link.Reserved = used.paths, Bandwidth(used.bandwidth)
	}
}

// Fabric returns the physical side, with what is reserved on it.
func (s *Store) Fabric(ctx context.Context) (f *Fabric, err error) {
	err = s.read(ctx, func(t *tx) {
		f, _ = t.cabling()
		t.readSwitchPorts(f)
		t.readUsage(f)
	})
	if err != nil {
		return nil, err
	}
	return f, nil
}

// Cabling is [Store.Fabric] without what is reserved, so its cost does not grow with
// the networks. [Changes.Fabric] says when to read it again.
func (s *Store) Cabling(ctx context.Context) (f *Fabric, err error) {
	err = s.read(ctx, func(t *tx) {
		f, _ = t.cabling()
		t.readSwitchPorts(f)
	})
	if err != nil {
		return nil, err
	}
	return f, nil
}

// Switch returns the OpenFlow switch that is declared with a datapath id, or [ErrNotFound].
func (s *Store) Switch(ctx context.Context, dpid uint64) (h Host, err error) {
	err = s.look(ctx, func(t *tx) {
		var r hostRow
		if !t.get(r.columns(), hostQuery+`WHERE dpid = ?`, dpidColumn(dpid)) {
			t.fail(fmt.Errorf("a switch with dpid %s %w", formatDPID(dpid), ErrNotFound))
		}
		h = r.host()
	})
	return h, err
}
