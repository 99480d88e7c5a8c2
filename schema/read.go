package schema

import (
	"net/netip"
	"strconv"
)

// stored is what the tables hold of one network.
type stored struct {
	// Network is what the rows amount to. Whatever has yet to be allocated is zero,
	// as are labels and default quotas. Publishing replaces it with the next version.
	*Network
	// settled says that the network has a good version and no pending change.
	settled bool
	pending bool
	// edited says that more is pending than a change to the fabric.
	edited bool
	// optional says that it needs no new version if it comes out as it was.
	optional bool
	placement
	// lostSubnets says that an apply may have taken away one of its subnets.
	lostSubnets bool

	nodes     []*nodeRow // in order of id
	ports     map[int64]*portRow
	links     []linkRow
	subnets   []subnetRow
	addresses []addressRow
	policy    policyRows
	roots     int64 // as rootsInUse has it
	services  serviceRows
	layerRows layerRows
	written   written
	faults    []fault

	labels  []labelRow
	holders []holderRow
	placed  map[int64]int64         // node_map
	bound   map[int64]hostInterface // port_map
}

// In these rows, NULL is zero.

type nodeRow struct {
	id         int64
	kind, name string
	dpid       uint64
	maxRules   int
	cores      int
	pinned     bool
	pinnedTo   int64
	ports      []*portRow
	subnets    []subnetRow
}

type portRow struct {
	id, nodeID, connectTo     int64
	number                    uint32
	enabled, security, autoIP bool
	maxConnections            int
	mac                       string
	at                        hostInterface

	node       *nodeRow
	peer       *portRow // at the other end of its link
	link       linkRow
	addresses  []addressRow
	unnumbered bool // an endpoint's port whose number has been chosen but not written
}

type linkRow struct {
	id, a, b int64
	Guarantee
}

type subnetRow struct {
	id, nodeID int64
	text       string
	prefix     netip.Prefix
}

type addressRow struct {
	id, portID int64
	text       string
	allocated  bool
	ip         netip.Addr
}

type labelRow struct {
	scope string
	label int64
	labelTarget
	freed Revision
}

type holderRow struct {
	hostID      int64
	acked, left Revision
}

const networksWithPlugins = `networks w LEFT JOIN tenants t ON t.id = w.tenant_id
	LEFT JOIN plugins g ON g.tenant_id = w.tenant_id AND g.name = SUBSTR(w.app, 6) AND SUBSTR(w.app, 1, 5) = 'wasm:'`

// readNetworks reads the rows of some networks with a fixed number of queries.
func (w *publication) readNetworks(ids []int64) []*stored {
	networks, byID := make([]*stored, len(ids)), make(map[int64]*stored, len(ids))
	for i, id := range ids {
		networks[i] = &stored{Network: &Network{ID: id, Deleted: true}, pending: true, edited: true,
			placement: placement{onFabric: w.anyReserved || w.anyStranded},
			ports:     map[int64]*portRow{}, placed: map[int64]int64{}, bound: map[int64]hostInterface{}}
		byID[id] = networks[i]
	}
	// The first column of each query is the network's id.
	var id int64
	each := func(dest into, f func(*stored), query string) {
		eachOf(w.tx, ids, append(into{&id}, dest...), func() { f(byID[id]) }, query)
	}

	var head Network
	var good, pending, edited, onFabric bool
	var policy, roots int64
	each(into{&head.Tenant, &head.Name, &head.App, &head.PluginDigest, &head.Spread, &good, &pending, &edited, &onFabric, &policy, &roots}, func(n *stored) {
		head.ID = id
		*n.Network, n.pending, n.settled = head, pending, good && !pending
		n.edited, n.onFabric, n.policy.inUse, n.roots = edited, onFabric, policy, roots
	}, `SELECT w.id, COALESCE(t.name, ''), w.name, w.app, COALESCE(g.digest, ''), w.spread,
			EXISTS (SELECT 1 FROM versions v WHERE v.network_id = w.id AND v.problem IS NULL),
			EXISTS (SELECT 1 FROM changes c WHERE c.network_id = w.id AND c.revision IS NULL),
			EXISTS (SELECT 1 FROM changes c WHERE c.network_id = w.id AND c.revision IS NULL AND c.table_name <> 'fabric'),
			EXISTS (SELECT 1 FROM node_reservations r WHERE r.network_id = w.id) OR EXISTS (SELECT 1 FROM stranded s WHERE s.network_id = w.id)
			OR EXISTS (SELECT 1 FROM changes c WHERE c.network_id = w.id AND c.revision IS NULL AND c.table_name = 'path_map'),
			`+policyInUse+`, `+rootsInUse+`
		FROM `+networksWithPlugins+` WHERE w.id IN (?)`)

	var hosts []int64
	var node nodeRow
	var dpid string
	var number, placed, wish int64
	each(into{&node.id, &node.kind, &node.name, &dpid, &number, &placed, &wish, &node.pinnedTo}, func(n *stored) {
		node.dpid, _ = strconv.ParseUint(dpid, 16, 64) // a constraint keeps it readable
		node.maxRules, node.cores, node.pinned = int(number), int(wish/2), wish%2 != 0
		if node.pinnedTo != 0 {
			hosts = append(hosts, node.pinnedTo)
		}
		if n.nodes = append(n.nodes, new(node)); placed != 0 {
			n.placed[node.id] = placed
		}
	}, `SELECT n.network_id, n.id, n.kind, n.name, COALESCE(n.dpid, '0'), COALESCE(n.max_rules, 0), COALESCE(m.phys_node_id, 0),
			2 * COALESCE(n.cores, 0) + n.pinned, COALESCE(n.pinned_to, 0)
		FROM nodes n LEFT JOIN node_map m ON m.node_id = n.id WHERE n.network_id IN (?)`)

	var port portRow
	var flags int64
	each(into{&port.id, &port.nodeID, &number, &port.connectTo, &port.mac, &port.at.hostID, &port.at.name, &flags}, func(n *stored) {
		port.number, port.enabled, port.security, port.autoIP = uint32(number), flags&1 != 0, flags&2 != 0, flags&4 != 0
		port.maxConnections = int(flags / 32)
		n.ports[port.id], hosts = new(port), append(hosts, port.at.hostID)
		if flags&16 != 0 {
			n.bound[port.id] = port.at
		} else if flags&8 != 0 {
			n.bound[port.id] = hostInterface{}
		}
	}, `SELECT p.network_id, p.id, p.node_id, COALESCE(p.number, 0), COALESCE(p.connect_to, 0), COALESCE(p.mac, ''),
			COALESCE(p.host_id, 0), COALESCE(p.interface, ''),
			p.enabled + 2 * p.port_security + 4 * p.auto_ip + 8 * (m.port_id IS NOT NULL)
				+ 16 * COALESCE(i.phys_node_id = p.host_id AND i.name = p.interface, 0) + 32 * COALESCE(p.max_connections, 0)
		FROM ports p LEFT JOIN port_map m ON m.port_id = p.id LEFT JOIN phys_ports i ON i.id = m.phys_port_id
		WHERE p.network_id IN (?)`)

	var link linkRow
	each(into{&link.id, &link.a, &link.b, (*int64)(&link.Bandwidth), (*int64)(&link.MaxLatency)}, func(n *stored) { n.links = append(n.links, link) },
		`SELECT network_id, id, a_port_id, b_port_id, COALESCE(bandwidth, 0), COALESCE(max_latency_ns, 0) FROM links WHERE network_id IN (?)`)
	var subnet subnetRow
	each(into{&subnet.id, &subnet.nodeID, &subnet.text}, func(n *stored) { n.subnets = append(n.subnets, subnet) },
		`SELECT network_id, id, node_id, prefix FROM subnets WHERE network_id IN (?)`)
	var a addressRow
	each(into{&a.id, &a.portID, &a.text, &a.allocated}, func(n *stored) { n.addresses = append(n.addresses, a) },
		`SELECT network_id, id, port_id, ip, allocated FROM addresses WHERE network_id IN (?)`)
	var l labelRow
	each(into{&l.scope, &l.label, &l.portID, &l.nodeID, &l.linkID, (*int64)(&l.freed)}, func(n *stored) { n.labels = append(n.labels, l) },
		`SELECT network_id, scope, label, COALESCE(port_id, 0), COALESCE(node_id, 0), COALESCE(link_id, 0), COALESCE(freed_revision, 0)
		FROM labels WHERE network_id IN (?)`)
	var h holderRow
	each(into{&h.hostID, (*int64)(&h.acked), (*int64)(&h.left)}, func(n *stored) {
		n.holders, hosts = append(n.holders, h), append(hosts, h.hostID)
	}, `SELECT network_id, host_id, acked_revision, COALESCE(left_revision, 0) FROM holders WHERE network_id IN (?)`)

	w.readPolicies(networks, byID)
	w.readServices(networks)
	w.readLayers(networks)
	w.readHosts(hosts)
	for _, n := range networks {
		if !n.Deleted {
			n.assemble(w.hosts)
		}
	}
	return networks
}
