package schema

import (
	"cmp"
	"net/netip"
	"slices"
)

// byHost orders rows that are about to be inserted. Each statement then touches
// few pages of an index by host, and SQLite journals every page that one touches.
func byHost(a, b *Endpoint) int { return cmp.Compare(a.HostID, b.HostID) }

// placeNodes makes node_map say where the endpoints and pinned switches are, and nothing
// else. Of a frozen network it follows only the pinned switches that still have rows.
func (w *publication) placeNodes(networks []*stored) {
	type mapping struct{ node, physNode int64 }
	var stale []int64
	var missing []mapping
	for _, n := range networks {
		put := func(node, physNode int64) {
			if n.placed[node] != physNode && n.placed[node] != 0 {
				stale = append(stale, node)
			}
			if n.placed[node] != physNode && w.hosts[physNode] != nil {
				missing = append(missing, mapping{node, physNode})
			}
			delete(n.placed, node)
		}
		for _, s := range n.Switches {
			if s.Node != nil && (!n.Frozen || slices.ContainsFunc(n.nodes, func(r *nodeRow) bool { return r.id == s.ID })) {
				put(s.ID, s.Node.ID)
			}
		}
		if n.Deleted || n.Frozen {
			continue
		}
		for i := 0; i < len(n.Endpoints); i += n.Endpoints[i].Ports {
			put(n.Endpoints[i].ID, n.Endpoints[i].HostID)
		}
		for id := range n.placed {
			stale = append(stale, id)
		}
	}
	w.deleteRows("node_map", "node_id", stale)
	rows := w.bulk(`INSERT INTO node_map (node_id, phys_node_id)`)
	slices.SortFunc(missing, func(a, b mapping) int { return cmp.Compare(a.physNode, b.physNode) }) // as in byHost
	for _, m := range missing {
		rows.add(m.node, m.physNode)
	}
	rows.flush()
}

// bindPorts does the same for port_map, and adds the interfaces to phys_ports.
func (w *publication) bindPorts(networks []*stored) {
	t := w.tx
	var stale, ids []int64
	var missing []*Endpoint
	for _, n := range networks {
		for i := range n.Endpoints {
			switch e := &n.Endpoints[i]; {
			case !e.at().isSet():
			case n.bound[e.PortID] == e.at():
				delete(n.bound, e.PortID)
			default:
				missing, ids = append(missing, e), append(ids, e.PortID)
			}
		}
		for id := range n.bound {
			stale = append(stale, id)
		}
	}
	t.deleteRows("port_map", "port_id", stale)

	physPorts, squatters := t.physPortsOf(ids)
	if len(squatters) > 0 {
		t.deleteRows("port_map", "port_id", squatters)
		physPorts, _ = t.physPortsOf(ids) // a row may have gone with its mapping
	}
	const add = `INSERT INTO phys_ports (phys_node_id, name)`
	if len(missing) == 1 && len(physPorts) == 0 {
		physPorts[ids[0]] = t.insert(add+` VALUES (?, ?)`, missing[0].HostID, missing[0].Interface)
	} else if len(physPorts) < len(missing) {
		rows := t.bulk(add)
		slices.SortFunc(missing, byHost)
		for _, e := range missing {
			if physPorts[e.PortID] == 0 {
				rows.add(e.HostID, e.Interface)
			}
		}
		rows.flush()
		physPorts, _ = t.physPortsOf(ids)
	}
	rows := t.bulk(`INSERT INTO port_map (port_id, phys_port_id)`)
	for _, id := range ids {
		// A port that has none was moved by a person meanwhile, and is pending again.
		if physPort := physPorts[id]; physPort != 0 {
			rows.add(id, physPort)
		}
	}
	rows.flush()

	var edges []int64
	for _, e := range missing {
		if !w.hosts[e.HostID].isHost {
			edges, w.fabricChanged = append(edges, physPorts[e.PortID]), true
		}
	}
	t.execOf(edges, `UPDATE `+t.byKey("phys_ports")+` SET edge = 1 WHERE id IN (?)`)
}

// physPortsOf finds the rows of the interfaces that unmapped ports name, and any
// other ports that were mapped to those by hand.
func (t *tx) physPortsOf(ports []int64) (physPorts map[int64]int64, squatters []int64) {
	physPorts = map[int64]int64{}
	var port, physPort, mapped int64
	eachOf(t, ports, into{&port, &physPort, &mapped}, func() {
		if physPorts[port] = physPort; mapped != 0 {
			squatters = append(squatters, mapped)
		}
	}, `SELECT p.id, i.id, COALESCE(m.port_id, 0) FROM ports p
		JOIN phys_ports i ON i.phys_node_id = p.host_id AND i.name = p.interface
		LEFT JOIN port_map m ON m.phys_port_id = i.id WHERE p.id IN (?)`)
	return physPorts, squatters
}

// countAddresses fills subnet_counts.
func (t *tx) countAddresses(networks []*stored) {
	var stale []int64
	for _, n := range networks {
		if n.pending || n.lostSubnets {
			stale = append(stale, n.ID)
		}
	}
	t.execOf(stale, `DELETE FROM subnet_counts WHERE network_id IN (?)`)
	rows := t.bulk(`REPLACE INTO subnet_counts (network_id, prefix, used, free)`)
	for _, n := range networks {
		var all pool
		for _, s := range n.Switches {
			all.listed = append(all.listed, s.Subnets...)
		}
		used, taken := map[netip.Prefix]int64{}, map[netip.Prefix]int64{}
		for i := range n.Endpoints {
			for _, ip := range n.Endpoints[i].IPs {
				subnet, _ := all.find(ip)
				if used[subnet]++; allocatable(ip, subnet) {
					taken[subnet]++
				}
			}
		}
		for _, subnet := range all.listed {
			var free any
			if size, ok := countAllocatable(subnet); ok {
				free = size - taken[subnet]
			}
			rows.add(n.ID, subnet.String(), used[subnet], free)
		}
	}
	rows.flush()
}
