package schema

import (
	"database/sql"
	"fmt"
	"slices"
)

// childrenOf returns the rows whose parents are among some.
func childrenOf[P any, R comparable](parents []part[P], table partTable[R], rows []part[R]) []part[R] {
	ids := make(map[int64]bool, len(parents))
	for _, p := range parents {
		ids[p.id] = true
	}
	return slices.DeleteFunc(slices.Clone(rows), func(r part[R]) bool { return !ids[table.key(r.is).ownerID] })
}

// writeLayers writes the layers that have documents, and touches no row of any other.
func (t *tx) writeLayers(p *plan) {
	old := &p.old.layerRows
	if len(old.replaced) == 0 {
		return
	}
	w := &partWriter{tx: t, networkID: p.old.ID}
	layers := slices.DeleteFunc(slices.Clone(p.layers), func(l Layer) bool { return !old.replaced[l.Name] })
	had := slices.DeleteFunc(slices.Clone(old.layers), func(l part[layerRow]) bool { return !old.replaced[l.is.name] })
	ids := layerTable.write(w, had, rowsOf(layers, func(l Layer) layerRow { return layerRow{l.Name, l.Owner, l.Position} }))

	var ports []layerPortRow
	var meters []meterRow
	var tables []mappingTableRow
	var groups []layerGroupRow
	for _, l := range layers {
		id := ids[partKey{text: l.Name}]
		for _, ref := range l.Ports {
			ports = append(ports, layerPortRow{id, p.portAt(ref).PortID})
		}
		for _, m := range l.Meters {
			meters = append(meters, meterRow{id, m.Name, m.Rate})
		}
		for _, t := range l.Tables {
			tables = append(tables, mappingTableRow{id, t.Name})
		}
		for i, g := range l.Groups {
			groups = append(groups, layerGroupRow{id, int64(i + 1), g.Name})
		}
	}
	hadTables, hadGroups := childrenOf(had, mappingTableTable, old.tables), childrenOf(had, layerGroupTable, old.groups)
	layerPortTable.write(w, childrenOf(had, layerPortTable, old.ports), ports)
	meterTable.write(w, childrenOf(had, meterTable, old.meters), meters)
	tableIDs, groupIDs := mappingTableTable.write(w, hadTables, tables), layerGroupTable.write(w, hadGroups, groups)

	var entries []entryRow
	var rules ruleRows
	for _, l := range layers {
		id, before := ids[partKey{text: l.Name}], Layer{Groups: p.old.layerNamed(l.Name).Groups}.published()
		for _, t := range l.Tables {
			for _, e := range t.Entries {
				entries = append(entries, entryRow{tableIDs[partKey{ownerID: id, text: t.Name}], e.Address.String(), newEffectRow(e.Effect)})
			}
		}
		for _, g := range l.Groups {
			for i, direction := range directions {
				list := partKey{ownerID: groupIDs[partKey{ownerID: id, text: g.Name}], text: direction}
				rules.add(list, old.positions[list], before.listsOf(g.Name)[i], g.ruleLists()[i])
			}
		}
	}
	entryTable.write(w, childrenOf(hadTables, entryTable, old.entries), entries)
	rules.write(w, childrenOf(hadGroups, layerRuleTable, old.rules), old.choices)
	w.finish()
}

// ruleRows are the rows that some lists of rules should have.
type ruleRows struct {
	rows  []layerRuleRow
	picks [][]Choice // of each
}

// add leaves the rules of a list that stay at the positions that they had.
func (r *ruleRows) add(list partKey, had []int64, old, rules []LayerRule) {
	pairs := pairItems(old, rules, deeplyEqual, LayerRule.String)
	if len(slices.Compact(slices.Clone(had))) < len(had) { // only their ids order them
		pairs = slices.Repeat([]int{-1}, len(rules))
	}
	positions, _ := arrange(had, pairs)
	for i, rule := range rules {
		if positions[i] == 0 {
			positions[i] = had[pairs[i]]
		}
		r.rows, r.picks = append(r.rows, newLayerRuleRow(list, positions[i], rule)), append(r.picks, rule.Pick)
	}
}

func (r *ruleRows) write(w *partWriter, had []part[layerRuleRow], allChoices []part[choiceRow]) {
	ids := layerRuleTable.write(w, had, r.rows)
	var choices []choiceRow
	for i, pick := range r.picks {
		for j, c := range pick {
			choices = append(choices, choiceRow{ids[layerRuleTable.key(r.rows[i])], int64(j + 1), c.Weight, newEffectRow(c.Effect)})
		}
	}
	choiceTable.write(w, childrenOf(had, choiceTable, allChoices), choices)
}

func newLayerRuleRow(list partKey, position int64, r LayerRule) layerRuleRow {
	row := layerRuleRow{groupID: list.ownerID, direction: list.text, position: position, verdict: string(r.Verdict), protocol: r.Protocol.String(),
		from: commas(r.From), srcPorts: commas(r.SrcPorts), to: commas(r.To), ports: commas(r.Ports), log: r.Log, match: commas(r.Headers),
		meter: r.Meter, mirror: orZero(r.Mirror).String(), lookup: r.Lookup, bySource: r.BySource, mss: r.MSS,
		hairpin: r.Hairpin, stateful: r.Stateful, final: r.Final, effectRow: newEffectRow(r.Effect)}
	if r.Decap != nil && r.Decap.AnyVNI {
		row.decap = "any"
	} else if r.Decap != nil {
		row.decap = fmt.Sprint(r.Decap.VNI)
	}
	return row
}

func newEffectRow(e Effect) effectRow {
	row := effectRow{set: commas(e.Set)}
	if t := e.Encap; t != nil {
		none := MAC{}.String()
		row.src, row.dst, row.vni = t.Src.String(), t.Dst.String(), sql.Null[uint32]{V: t.VNI, Valid: true}
		row.srcMAC, row.dstMAC = unless(t.SrcMAC.String(), none), unless(t.DstMAC.String(), none)
	}
	return row
}
