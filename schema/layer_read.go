package schema

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// A place is where a row's part is in the layers that are being described.
type place struct{ layer, index int }

// belongs says whether a row has its parent. No layer's apply would find one that has not, so it is stray.
func (d *describer) belongs(table string, id int64, errs ...error) bool {
	err := cmp.Or(errs...)
	if err != nil {
		d.stray(table, id, "", "%v", err)
	}
	return err == nil
}

// soundIn is sound for a row that only its layer's owner may mend.
func (d *describer) soundIn(layer int, table string, id int64, errs ...error) bool {
	ok := d.sound(table, id, errs...)
	if !ok {
		d.faults[len(d.faults)-1].layer = d.written.layers[layer].Name
	}
	return ok
}

func (d *describer) describeLayers() {
	rows, places := &d.layerRows, map[int64]int{}
	for i, row := range rows.layers {
		places[row.id] = i
		d.written.layers = append(d.written.layers, Layer{Source: d.source("layers", row.id), Name: row.is.name, Owner: row.is.owner, Position: row.is.position})
	}
	layers := d.written.layers
	for _, row := range rows.ports {
		if r := row.is; d.belongs("layer_ports", row.id, checkParent("layer", places, r.layerID), d.checkPort("port_id", r.portID)) {
			l := &layers[places[r.layerID]]
			l.Ports = append(l.Ports, d.refs[r.portID])
		}
	}
	for _, row := range rows.meters {
		if r := row.is; d.belongs("layer_meters", row.id, checkParent("layer", places, r.layerID)) {
			l := &layers[places[r.layerID]]
			l.Meters = append(l.Meters, LayerMeter{d.source("layer_meters", row.id), r.name, r.rate})
		}
	}
	d.mappingTables(places)
	groups := map[int64]place{}
	for _, row := range inPosition(rows.groups, func(r layerGroupRow) int64 { return r.position }) {
		if r := row.is; d.belongs("layer_groups", row.id, checkParent("layer", places, r.layerID)) {
			l := &layers[places[r.layerID]]
			groups[row.id] = place{places[r.layerID], len(l.Groups)}
			l.Groups = append(l.Groups, LayerGroup{Source: d.source("layer_groups", row.id), Name: r.name})
		}
	}
	d.layerRules(groups)
}

func (d *describer) mappingTables(layers map[int64]int) {
	tables := map[int64]place{}
	for _, row := range d.layerRows.tables {
		if r := row.is; d.belongs("mapping_tables", row.id, checkParent("layer", layers, r.layerID)) {
			l := &d.written.layers[layers[r.layerID]]
			tables[row.id] = place{layers[r.layerID], len(l.Tables)}
			l.Tables = append(l.Tables, MappingTable{Source: d.source("mapping_tables", row.id), Name: r.name})
		}
	}
	for _, row := range d.layerRows.entries {
		address, addressErr := parseAddressColumn("address", row.is.address)
		effect, effectErr := row.is.effect()
		if at := tables[row.is.tableID]; d.belongs("mapping_entries", row.id, checkParent("mapping table", tables, row.is.tableID)) &&
			d.soundIn(at.layer, "mapping_entries", row.id, addressErr, effectErr) {
			t := &d.written.layers[at.layer].Tables[at.index]
			t.Entries = append(t.Entries, MappingEntry{d.source("mapping_entries", row.id), address, effect})
		}
	}
}

func (d *describer) layerRules(groups map[int64]place) {
	rows, layerOf := &d.layerRows, make(map[int64]int, len(d.layerRows.rules))
	var rules []part[layerRuleRow]
	for _, row := range inPosition(rows.rules, func(r layerRuleRow) int64 { return r.position }) {
		if d.belongs("layer_rules", row.id, checkParent("layer's group", groups, row.is.groupID)) {
			rules, layerOf[row.id] = append(rules, row), groups[row.is.groupID].layer
		}
	}
	picks := map[int64][]Choice{}
	for _, row := range inPosition(rows.choices, func(r choiceRow) int64 { return r.position }) {
		effect, err := row.is.effect()
		if id := row.is.ruleID; d.belongs("rule_choices", row.id, checkParent("layer's rule", layerOf, id)) && d.soundIn(layerOf[id], "rule_choices", row.id, err) {
			picks[id] = append(picks[id], Choice{d.source("rule_choices", row.id), row.is.weight, effect})
		}
	}
	rows.positions = map[partKey][]int64{}
	for _, row := range rules {
		rule, err := row.is.rule()
		at := groups[row.is.groupID]
		if !d.soundIn(at.layer, "layer_rules", row.id, err) {
			continue
		}
		rule.Source, rule.Pick = d.source("layer_rules", row.id), picks[row.id]
		if g := &d.written.layers[at.layer].Groups[at.index]; row.is.direction == "in" {
			g.In = append(g.In, rule)
		} else {
			g.Out = append(g.Out, rule)
		}
		list := partKey{ownerID: row.is.groupID, text: row.is.direction}
		rows.positions[list] = append(rows.positions[list], row.is.position)
	}
}

func (r *layerRuleRow) rule() (LayerRule, error) {
	rule := LayerRule{Meter: r.meter, Lookup: r.lookup, BySource: r.bySource && r.lookup != "", MSS: r.mss, Hairpin: r.hairpin, Stateful: r.stateful, Final: r.final}
	var errs [5]error
	rule.FirewallRule, errs[0] = parseRuleColumns(r.verdict, r.protocol, r.from, r.srcPorts, r.to, r.ports, r.log)
	rule.Headers, errs[1] = parseHeaders("match_fields", r.match)
	rule.Effect, errs[2] = r.effect()
	if name, number, numbered := strings.Cut(r.mirror, ":"); r.mirror != "" {
		n, err := strconv.ParseUint(number, 10, 32)
		if rule.Mirror = (&PortRef{name, uint32(n)}); numbered && (err != nil || n == 0) {
			errs[3] = fmt.Errorf("mirror: %.64q is not an endpoint, or a port such as web:2", r.mirror)
		}
	}
	if r.decap != "" {
		vni, err := strconv.ParseUint(r.decap, 10, 32)
		if rule.Decap = (&Decap{uint32(vni), r.decap == "any"}); err != nil && !rule.Decap.AnyVNI {
			errs[4] = fmt.Errorf(`decap: %.64q is not a VNI, or "any"`, r.decap)
		}
	}
	return rule, cmp.Or(errs[:]...)
}

func (r *effectRow) effect() (e Effect, err error) {
	if e.Set, err = parseHeaders("set_fields", r.set); err != nil || r.src == "" {
		return e, err
	}
	e.Encap = &Tunnel{VNI: r.vni.V}
	var errs [4]error
	e.Encap.Src, errs[0] = parseAddressColumn("encap_src", r.src)
	e.Encap.Dst, errs[1] = parseAddressColumn("encap_dst", r.dst)
	e.Encap.SrcMAC, errs[2] = parseMACColumn("encap_src_mac", r.srcMAC)
	e.Encap.DstMAC, errs[3] = parseMACColumn("encap_dst_mac", r.dstMAC)
	return e, cmp.Or(errs[:]...)
}

func parseMACColumn(column, text string) (MAC, error) {
	if text == "" {
		return MAC{}, nil
	}
	mac, err := ParseMAC(text)
	if err != nil {
		return mac, fmt.Errorf("%s: %.64q %w", column, text, err)
	}
	return mac, nil
}

func parseHeaders(column, text string) (headers []Header, err error) {
	if text == "" {
		return nil, nil
	}
	for word := range strings.SplitSeq(text, ",") {
		name, value, _ := strings.Cut(word, "=")
		h, err := ParseHeader(strings.TrimSpace(name), strings.TrimSpace(value))
		if err != nil {
			return nil, fmt.Errorf("%s: %w", column, err)
		}
		headers = append(headers, h)
	}
	slices.SortStableFunc(headers, compareHeaders)
	return headers, nil
}
