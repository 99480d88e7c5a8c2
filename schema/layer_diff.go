package schema

import (
	"cmp"
	"fmt"
	"slices"
)

// noteLayers adds a line for each layer that changes, by its document or by losing a port.
func (d *NetworkDiff) noteLayers(p *plan, names portNames) {
	for _, l := range p.layers {
		before := p.old.layerNamed(l.Name)
		if !p.old.layerRows.replaced[l.Name] { // the rest stays, and may be large
			before, l = Layer{Name: l.Name, Ports: before.Ports}, Layer{Name: l.Name, Position: DefaultLayerPosition, Ports: l.Ports}
		}
		var fields []field
		if before.Name != "" {
			fields = []field{}
		}
		d.note(fmt.Sprintf("layer %q", l.Name), fields, nil, nil, layerChanges(before.published(), l, names)...)
	}
}

func layerChanges(old, l Layer, names portNames) []string {
	parts := slices.Concat(
		changesOf(old, l, old.Name == "", func(l Layer) []field {
			return []field{{"owner", l.Owner, ""}, {"position", fmt.Sprint(l.Position), ""}}
		}),
		itemChanges("endpoints", old.Ports, l.Ports, PortRef.compare, names.text),
		itemChanges("meters", old.Meters, l.Meters, func(a, b LayerMeter) int { return cmp.Compare(a.Name, b.Name) },
			func(m LayerMeter) string { return fmt.Sprint(m.Name, " ", Bandwidth(m.Rate)) }),
		itemChanges("tables", old.Tables, l.Tables, compareTables, func(t MappingTable) string { return t.Name }),
		sequenceChanges("groups", rowsOf(old.Groups, groupName), rowsOf(l.Groups, groupName)))
	for _, t := range l.Tables {
		var had []MappingEntry
		if i, found := slices.BinarySearchFunc(old.Tables, t, compareTables); found {
			had = old.Tables[i].Entries
		}
		parts = append(parts, itemChanges("table "+t.Name, had, t.Entries, compareEntries, MappingEntry.String)...)
	}
	for _, g := range l.Groups {
		for i, had := range old.listsOf(g.Name) {
			parts = append(parts, sequenceChanges("group "+g.Name+" "+directions[i], names.inRules(had), names.inRules(g.ruleLists()[i]))...)
		}
	}
	return parts
}

// inRules returns the rules with their mirrors' short names.
func (names portNames) inRules(rules []LayerRule) []LayerRule {
	if !slices.ContainsFunc(rules, func(r LayerRule) bool { return r.Mirror != nil }) {
		return rules
	}
	return rowsOf(rules, func(r LayerRule) LayerRule {
		if r.Mirror != nil {
			r.Mirror = new(names.short(*r.Mirror))
		}
		return r
	})
}

func groupName(g LayerGroup) itemText { return itemText(g.Name) }
