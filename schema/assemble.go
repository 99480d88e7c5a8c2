package schema

import (
	"cmp"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
)

// The kinds of node.
const (
	switchKind   = "switch"
	endpointKind = "endpoint"
)

// A row names a row of a table.
type row struct {
	table string
	id    int64
}

func (r row) String() string { return fmt.Sprintf("%s row %d", r.table, r.id) }

// A fault is what is wrong with a row that was written by hand.
type fault struct {
	row
	cause, wayOut string // wayOut is empty if cause has it
	// stray says that the model has no place for the row. An apply deletes it.
	stray bool
	// layer names the one whose apply mends the row, if the network's does not.
	layer string
}

func (n *stored) fault(table string, id int64, wayOut, format string, args ...any) {
	n.faults = append(n.faults, fault{row: row{table, id}, cause: fmt.Sprintf(format, args...), wayOut: wayOut})
}

func (n *stored) stray(table string, id int64, wayOut, format string, args ...any) {
	n.fault(table, id, wayOut, format, args...)
	n.faults[len(n.faults)-1].stray = true
}

// assemble puts the rows together as a network, and finds the faults that no
// document could have. The others are for [Validate] to find.
func (n *stored) assemble(hosts map[int64]*hostRow) {
	if n.Tenant == "" {
		n.fault("networks", n.ID, "set tenant_id", "its tenant is gone")
	}
	slices.SortFunc(n.nodes, func(a, b *nodeRow) int { return cmp.Compare(a.id, b.id) })
	nodes := make(map[int64]*nodeRow, len(n.nodes))
	for _, node := range n.nodes {
		if node.kind == switchKind || node.kind == endpointKind {
			nodes[node.id] = node
		} else {
			n.stray("nodes", node.id, "delete it", "%s %q: this version has only switches and endpoints", node.kind, node.name)
		}
	}
	n.attachPorts(nodes)
	n.attachLinks()
	n.attachSubnets(nodes)
	n.attachAddresses()
	for _, node := range n.nodes {
		for _, p := range node.ports {
			n.checkConnection(p, nodes[p.connectTo])
		}
		switch node.kind {
		case switchKind:
			s := Switch{ID: node.id, Name: node.name, DPID: node.dpid, MaxRules: node.maxRules}
			if h := hosts[node.pinnedTo]; h != nil {
				s.Node, s.Fixed = &Stop{ID: h.ID, Name: h.Name}, true
			} else if node.pinnedTo != 0 {
				n.fault("nodes", node.id, "correct it", "switch %q: pinned_to is %d, which is no physical node", node.name, node.pinnedTo)
			} else if node.pinned {
				s.Node = &Stop{}
			}
			for _, subnet := range node.subnets {
				s.Subnets = append(s.Subnets, subnet.prefix)
			}
			slices.SortFunc(s.Subnets, netip.Prefix.Compare)
			n.Switches = append(n.Switches, s)
		case endpointKind:
			n.addEndpoint(node, hosts)
		}
	}
	n.assemblePolicy(nodes)
	n.written = n.describe(func(string, int64) Source { return Source{} })
}

func (n *stored) attachPorts(nodes map[int64]*nodeRow) {
	for _, id := range slices.Sorted(maps.Keys(n.ports)) {
		p := n.ports[id]
		switch p.node = nodes[p.nodeID]; {
		case p.node == nil:
			n.stray("ports", id, "delete it", "node %d is no switch or endpoint of this network", p.nodeID)
		case p.node.kind == switchKind && (p.mac != "" || p.at != hostInterface{}):
			n.stray("ports", id, "set them on the endpoint's own port instead", "a port of switch %q has a mac, host_id or interface", p.node.name)
		case p.node.kind == switchKind && p.maxConnections != 0:
			n.stray("ports", id, "set it on the endpoint's own port instead", "a port of switch %q has max_connections", p.node.name)
		default:
			p.node.ports = append(p.node.ports, p)
			continue
		}
		delete(n.ports, id)
	}
}

func (n *stored) attachLinks() {
	slices.SortFunc(n.links, func(a, b linkRow) int { return cmp.Compare(a.id, b.id) })
	for _, l := range n.links {
		switch a, b := n.ports[l.a], n.ports[l.b]; {
		case a == nil || b == nil:
			n.stray("links", l.id, "delete it", "ports %d and %d are not both ports of this network", l.a, l.b)
		case a.peer != nil || b.peer != nil:
			n.stray("links", l.id, "delete one of the two", "port %d or %d already has a link", l.a, l.b)
		case a.node.kind == endpointKind && b.node.kind == endpointKind:
			n.stray("links", l.id, "link each to a switch instead", "it joins endpoints %q and %q", a.node.name, b.node.name)
		default:
			a.link, b.link = l, l
			if a.peer, b.peer = b, a; a.node.kind == b.node.kind {
				n.Links = append(n.Links, Link{ID: l.id, Ends: [2]LinkEnd{a.end(), b.end()}, Enabled: a.enabled && b.enabled}.inOrder())
			}
		}
	}
}

func (p *portRow) end() LinkEnd {
	return LinkEnd{SwitchID: p.nodeID, Switch: p.node.name, Port: p.number, PortID: p.id}
}

// checkConnection checks a port's connect_to, which names target.
func (n *stored) checkConnection(p *portRow, target *nodeRow) {
	switch {
	case p.connectTo == 0:
		if p.peer == nil && p.node.kind == endpointKind {
			n.fault("ports", p.id, "set connect_to to a switch's id", "endpoint %q is not linked to a switch", p.node.name)
		}
	case target == nil || target.kind != switchKind:
		n.fault("ports", p.id, "correct it", "connect_to is %d, which is no switch of this network", p.connectTo)
	case p.peer != nil && p.node.kind == switchKind:
		n.fault("ports", p.id, "delete the link, or set connect_to to NULL", "a port of switch %q has both a link and connect_to", p.node.name)
	}
}

// Only one spelling of a subnet or an address is accepted, or the unique
// constraints would mean nothing.

func (n *stored) attachSubnets(nodes map[int64]*nodeRow) {
	slices.SortFunc(n.subnets, func(a, b subnetRow) int { return cmp.Compare(a.id, b.id) })
	for _, s := range n.subnets {
		s.prefix, _ = netip.ParsePrefix(s.text)
		switch node := nodes[s.nodeID]; {
		case node == nil || node.kind != switchKind:
			n.stray("subnets", s.id, "set node_id to a switch's id", "node %d is no switch of this network", s.nodeID)
		case !s.prefix.IsValid():
			n.stray("subnets", s.id, "write one such as 10.0.0.0/24", "%.64q is not a subnet", s.text)
		case s.prefix.Masked().String() != s.text:
			n.stray("subnets", s.id, "write "+s.prefix.Masked().String(), "%s has host bits set, or is not in its shortest form", s.text)
		default:
			node.subnets = append(node.subnets, s)
		}
	}
}

func (n *stored) attachAddresses() {
	slices.SortFunc(n.addresses, func(a, b addressRow) int { return cmp.Compare(a.id, b.id) })
	for _, a := range n.addresses {
		var ok bool
		a.ip, ok = parseIP(a.text)
		switch p := n.ports[a.portID]; {
		case p == nil || p.node.kind != endpointKind:
			n.stray("addresses", a.id, "set port_id to the id of an endpoint's port", "port %d is no endpoint's in this network", a.portID)
		case !a.ip.IsValid():
			n.stray("addresses", a.id, "correct it", "%.64q is not an IP address", a.text)
		case !ok:
			n.stray("addresses", a.id, "write "+a.ip.String(), "%s is not in its shortest form", a.text)
		default:
			p.addresses = append(p.addresses, a)
		}
	}
}

// parseIP also says whether text is the address's one spelling.
func parseIP(text string) (ip netip.Addr, ok bool) {
	ip, err := netip.ParseAddr(text)
	return ip, err == nil && (ip.Is4() || ip.String() == text)
}

func (n *stored) addEndpoint(node *nodeRow, hosts map[int64]*hostRow) {
	if len(node.ports) == 0 {
		n.stray("nodes", node.id, "insert one into ports", "endpoint %q has no port", node.name)
		return
	}
	numberPorts(node.ports)
	for _, p := range node.ports {
		e := Endpoint{ID: node.id, PortID: p.id, Name: node.name, Number: p.number, Ports: len(node.ports),
			HostID: p.at.hostID, Interface: p.at.name, Cores: node.cores, PortSecurity: p.security, Enabled: p.enabled}
		if p.peer != nil {
			e.SwitchID, e.Switch, e.Port, e.Enabled = p.peer.nodeID, p.peer.node.name, p.peer.number, p.enabled && p.peer.enabled
		}
		if mac, _ := net.ParseMAC(p.mac); len(mac) == len(e.MAC) { // a constraint keeps it readable, or NULL
			e.MAC = MAC(mac)
		}
		for _, a := range p.addresses {
			e.IPs = append(e.IPs, a.ip)
		}
		slices.SortFunc(e.IPs, netip.Addr.Compare)
		if h := hosts[e.HostID]; h != nil {
			e.Host = h.Name
		} else if e.HostID != 0 {
			n.fault("ports", p.id, "correct it", "endpoint %q: host_id is %d, which is no host", node.name, e.HostID)
		}
		if first := node.ports[0]; e.HostID != first.at.hostID {
			n.fault("ports", p.id, "give all its ports the same host_id", "endpoint %q has port %d on another host than port %d",
				node.name, p.number, first.number)
		}
		n.Endpoints = append(n.Endpoints, e)
	}
}

// numberPorts gives an endpoint's ports the lowest numbers that are free, where
// they have none, and sorts them.
func numberPorts(ports []*portRow) {
	if len(ports) == 1 && ports[0].number != 0 {
		return
	}
	taken := map[uint32]bool{}
	for _, p := range ports {
		taken[p.number] = true
	}
	var last uint32
	for _, p := range ports {
		for p.number == 0 {
			if last++; !taken[last] {
				p.number, p.unnumbered = last, true
			}
		}
	}
	slices.SortFunc(ports, func(a, b *portRow) int { return cmp.Compare(a.number, b.number) })
}
