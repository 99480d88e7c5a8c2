package schema

import "database/sql"

// layerRows are one network's rows of the tables of layers.
type layerRows struct {
	layers  []part[layerRow]
	ports   []part[layerPortRow]
	meters  []part[meterRow]
	tables  []part[mappingTableRow]
	entries []part[entryRow]
	groups  []part[layerGroupRow]
	rules   []part[layerRuleRow]
	choices []part[choiceRow]

	// positions has those of the rules that could be read, in order, by group and direction.
	positions map[partKey][]int64
	// replaced names the layers that a document is being applied to.
	replaced map[string]bool
}

func (t *tx) readLayers(networks []*stored) {
	layerTable.read(t, networks, "layers", func(n *stored) *[]part[layerRow] { return &n.layerRows.layers })
	layerPortTable.read(t, networks, "layers", func(n *stored) *[]part[layerPortRow] { return &n.layerRows.ports })
	meterTable.read(t, networks, "layers", func(n *stored) *[]part[meterRow] { return &n.layerRows.meters })
	mappingTableTable.read(t, networks, "layers", func(n *stored) *[]part[mappingTableRow] { return &n.layerRows.tables })
	entryTable.read(t, networks, "layers", func(n *stored) *[]part[entryRow] { return &n.layerRows.entries })
	layerGroupTable.read(t, networks, "layers", func(n *stored) *[]part[layerGroupRow] { return &n.layerRows.groups })
	layerRuleTable.read(t, networks, "layers", func(n *stored) *[]part[layerRuleRow] { return &n.layerRows.rules })
	choiceTable.read(t, networks, "layers", func(n *stored) *[]part[choiceRow] { return &n.layerRows.choices })
}

type layerRow struct {
	name, owner string
	position    int
}

var layerTable = partTable[layerRow]{
	name:    "layers",
	columns: "name, owner, position",
	fields:  func(r *layerRow) into { return into{&r.name, &r.owner, &r.position} },
	key:     func(r layerRow) partKey { return partKey{text: r.name} },
	parent:  true,
}

type layerPortRow struct{ layerID, portID int64 }

var layerPortTable = partTable[layerPortRow]{
	name:    "layer_ports",
	columns: "layer_id, port_id",
	fields:  func(r *layerPortRow) into { return into{&r.layerID, &r.portID} },
	key:     func(r layerPortRow) partKey { return partKey{ownerID: r.layerID, number: r.portID} },
}

type meterRow struct {
	layerID int64
	name    string
	rate    uint64
}

var meterTable = partTable[meterRow]{
	name:    "layer_meters",
	columns: "layer_id, name, rate",
	fields:  func(r *meterRow) into { return into{&r.layerID, &r.name, &r.rate} },
	key:     func(r meterRow) partKey { return partKey{ownerID: r.layerID, text: r.name} },
}

type mappingTableRow struct {
	layerID int64
	name    string
}

var mappingTableTable = partTable[mappingTableRow]{
	name:    "mapping_tables",
	columns: "layer_id, name",
	fields:  func(r *mappingTableRow) into { return into{&r.layerID, &r.name} },
	key:     func(r mappingTableRow) partKey { return partKey{ownerID: r.layerID, text: r.name} },
	parent:  true,
}

// effectRow has the columns that entries, rules and choices have in common.
type effectRow struct {
	set, src, dst, srcMAC, dstMAC string
	vni                           sql.Null[uint32]
}

const effectColumns = "set_fields, encap_src, encap_dst, encap_src_mac, encap_dst_mac, encap_vni"

// after puts the effect's fields after others.
func (r *effectRow) after(others ...any) into {
	return append(others, null(&r.set), null(&r.src), null(&r.dst), null(&r.srcMAC), null(&r.dstMAC), &r.vni)
}

type entryRow struct {
	tableID int64
	address string
	effectRow
}

var entryTable = partTable[entryRow]{
	name:    "mapping_entries",
	columns: "table_id, address, " + effectColumns,
	fields:  func(r *entryRow) into { return r.after(&r.tableID, &r.address) },
	key:     func(r entryRow) partKey { return partKey{ownerID: r.tableID, text: r.address} },
}

type layerGroupRow struct {
	layerID, position int64
	name              string
}

var layerGroupTable = partTable[layerGroupRow]{
	name:    "layer_groups",
	columns: "layer_id, position, name",
	fields:  func(r *layerGroupRow) into { return into{&r.layerID, &r.position, &r.name} },
	key:     func(r layerGroupRow) partKey { return partKey{ownerID: r.layerID, text: r.name} },
	parent:  true,
}

type layerRuleRow struct {
	groupID, position                       int64
	direction, verdict, protocol            string
	from, srcPorts, to, ports, match        string
	meter, mirror, lookup, decap            string
	mss                                     uint16
	log, bySource, hairpin, stateful, final bool
	effectRow
}

var layerRuleTable = partTable[layerRuleRow]{
	name: "layer_rules",
	columns: "group_id, direction, position, verdict, protocol, from_peers, src_ports, to_peers, dst_ports, log, match_fields, " +
		"meter, mirror, lookup, by_source, mss, decap, hairpin, stateful, final, " + effectColumns,
	fields: func(r *layerRuleRow) into {
		return r.after(&r.groupID, &r.direction, &r.position, &r.verdict, &r.protocol, null(&r.from), null(&r.srcPorts), null(&r.to), null(&r.ports),
			&r.log, null(&r.match), null(&r.meter), null(&r.mirror), null(&r.lookup), &r.bySource, null(&r.mss), null(&r.decap), &r.hairpin, &r.stateful, &r.final)
	},
	key:    func(r layerRuleRow) partKey { return partKey{r.groupID, r.position, r.direction} },
	parent: true,
}

type choiceRow struct {
	ruleID, position int64
	weight           uint32
	effectRow
}

var choiceTable = partTable[choiceRow]{
	name:    "rule_choices",
	columns: "rule_id, position, weight, " + effectColumns,
	fields:  func(r *choiceRow) into { return r.after(&r.ruleID, &r.position, &r.weight) },
	key:     func(r choiceRow) partKey { return partKey{ownerID: r.ruleID, number: r.position} },
}
