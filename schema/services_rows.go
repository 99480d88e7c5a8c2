package schema

import (
	"database/sql"
	"time"
)

// serviceRows are one network's rows of the tables of services.
type serviceRows struct {
	balancers  []part[balancerRow]
	backends   []part[backendRow]
	sourceNATs []part[sourceNATRow]
	natMembers []part[natMemberRow]
	blocks     []part[blockRow]
	staticNATs []part[staticNATRow]
	qosGroups  []part[qosGroupRow]
	qos        []part[qosRow]
	classes    []part[classRow]
	mirrors    []part[mirrorRow]
}

func (t *tx) readServices(networks []*stored) {
	balancerTable.read(t, networks, "load_balancers", func(n *stored) *[]part[balancerRow] { return &n.services.balancers })
	backendTable.read(t, networks, "load_balancers", func(n *stored) *[]part[backendRow] { return &n.services.backends })
	sourceNATTable.read(t, networks, "source_nats", func(n *stored) *[]part[sourceNATRow] { return &n.services.sourceNATs })
	natMemberTable.read(t, networks, "source_nats", func(n *stored) *[]part[natMemberRow] { return &n.services.natMembers })
	blockTable.read(t, networks, "source_nats", func(n *stored) *[]part[blockRow] { return &n.services.blocks })
	staticNATTable.read(t, networks, "static_nats", func(n *stored) *[]part[staticNATRow] { return &n.services.staticNATs })
	qosGroupTable.read(t, networks, "qos_groups", func(n *stored) *[]part[qosGroupRow] { return &n.services.qosGroups })
	qosTable.read(t, networks, "port_qos", func(n *stored) *[]part[qosRow] { return &n.services.qos })
	classTable.read(t, networks, "billing_classes", func(n *stored) *[]part[classRow] { return &n.services.classes })
	mirrorTable.read(t, networks, "mirrors", func(n *stored) *[]part[mirrorRow] { return &n.services.mirrors })
}

type balancerRow struct {
	name, ipv4, ipv6, protocol    string
	port, backendPort, healthPort uint16
	direct, health                bool
	healthFrom                    string
	interval                      time.Duration
	rise, fall                    int
}

var balancerTable = partTable[balancerRow]{
	name:    "load_balancers",
	columns: "name, ipv4, ipv6, protocol, port, backend_port, direct, health, health_port, health_from, health_interval_ns, health_rise, health_fall",
	fields: func(r *balancerRow) into {
		return into{&r.name, null(&r.ipv4), null(&r.ipv6), &r.protocol, &r.port, null(&r.backendPort), &r.direct,
			&r.health, null(&r.healthPort), null(&r.healthFrom), null(&r.interval), null(&r.rise), null(&r.fall)}
	},
	key:    func(r balancerRow) partKey { return partKey{text: r.name} },
	parent: true,
}

type backendRow struct {
	balancerID, portID int64
	weight             uint32
	drain, healthy     bool
}

var backendTable = partTable[backendRow]{
	name:    "backends",
	columns: "balancer_id, port_id, weight, drain, healthy",
	fields:  func(r *backendRow) into { return into{&r.balancerID, &r.portID, &r.weight, &r.drain, &r.healthy} },
	key:     func(r backendRow) partKey { return partKey{ownerID: r.balancerID, number: r.portID} },
}

type sourceNATRow struct {
	name, ipv4, ipv6, to string
	ports                PortRange
	block, maxBlocks     int
}

var sourceNATTable = partTable[sourceNATRow]{
	name:    "source_nats",
	columns: "name, ipv4, ipv6, to_peers, first_port, last_port, block_size, max_blocks",
	fields: func(r *sourceNATRow) into {
		return into{&r.name, null(&r.ipv4), null(&r.ipv6), null(&r.to), &r.ports.First, &r.ports.Last, &r.block, null(&r.maxBlocks)}
	},
	key:    func(r sourceNATRow) partKey { return partKey{text: r.name} },
	parent: true,
}

type natMemberRow struct{ portID, natID int64 }

var natMemberTable = partTable[natMemberRow]{
	name:    "nat_members",
	columns: "port_id, nat_id",
	fields:  func(r *natMemberRow) into { return into{&r.portID, &r.natID} },
	key:     func(r natMemberRow) partKey { return partKey{ownerID: r.portID} },
}

type blockRow struct {
	natID, portID int64
	PortRange
}

var blockTable = partTable[blockRow]{
	name:    "nat_blocks",
	columns: "nat_id, port_id, first_port, last_port",
	fields:  func(r *blockRow) into { return into{&r.natID, &r.portID, &r.First, &r.Last} },
	key:     func(r blockRow) partKey { return partKey{r.natID, r.portID, r.String()} },
}

type staticNATRow struct {
	portID          int64
	inside, outside string
}

var staticNATTable = partTable[staticNATRow]{
	name:    "static_nats",
	columns: "port_id, inside, outside",
	fields:  func(r *staticNATRow) into { return into{&r.portID, null(&r.inside), &r.outside} },
	key:     func(r staticNATRow) partKey { return partKey{ownerID: r.portID, text: r.outside} },
}

type qosGroupRow struct {
	name    string
	in, out uint64
}

var qosGroupTable = partTable[qosGroupRow]{
	name:    "qos_groups",
	columns: "name, in_cap, out_cap",
	fields:  func(r *qosGroupRow) into { return into{&r.name, null(&r.in), null(&r.out)} },
	key:     func(r qosGroupRow) partKey { return partKey{text: r.name} },
	parent:  true,
}

type qosRow struct {
	portID, groupID int64
	weight          uint32
	in, out         Limit
	dscp            sql.Null[uint8]
	mss             uint16
}

var qosTable = partTable[qosRow]{
	name:    "port_qos",
	columns: "port_id, group_id, weight, in_cap, in_reserve, out_cap, out_reserve, dscp, mss",
	fields: func(r *qosRow) into {
		return into{&r.portID, null(&r.groupID), null(&r.weight),
			null(&r.in.Cap), null(&r.in.Reserve), null(&r.out.Cap), null(&r.out.Reserve), &r.dscp, null(&r.mss)}
	},
	key: func(r qosRow) partKey { return partKey{ownerID: r.portID} },
}

type classRow struct {
	portID, position int64
	name, peers      string
}

var classTable = partTable[classRow]{
	name:    "billing_classes",
	columns: "port_id, position, name, peers",
	fields:  func(r *classRow) into { return into{&r.portID, &r.position, &r.name, null(&r.peers)} },
	key:     func(r classRow) partKey { return partKey{ownerID: r.portID, text: r.name} },
}

type mirrorRow struct {
	portID, toPortID int64
	direction        string
}

var mirrorTable = partTable[mirrorRow]{
	name:    "mirrors",
	columns: "port_id, to_port_id, direction",
	fields:  func(r *mirrorRow) into { return into{&r.portID, &r.toPortID, &r.direction} },
	// Either port takes the row along when it goes.
	key: func(r mirrorRow) partKey { return partKey{ownerID: r.portID, number: r.toPortID} },
}
