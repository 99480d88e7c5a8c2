package schema

import (
	"cmp"
	"net/netip"
	"slices"
)

const (
	// positionStep leaves room between rules, so that adding one moves no other.
	positionStep = 1000
	// maxPosition is the highest that an apply builds on.
	maxPosition = 1 << 50
	// maxRuleBytes is about how much text of rules goes into one statement.
	maxRuleBytes = 1 << 20
)

// A policyWriter makes a network's policy rows those of a plan, with few statements.
type policyWriter struct {
	*tx
	networkID int64
	old       *policyRows
	unwanted  map[string][]int64 // ids, by table
	lists     []wantedList
}

type wantedList struct {
	listKey
	rules []FirewallRule
}

// writePolicy needs the ids of the plan's switches and ports. Those that are gone
// have taken their rows along.
func (t *tx) writePolicy(p *plan) {
	w := policyWriter{tx: t, networkID: p.old.ID, old: &p.old.policy, unwanted: map[string][]int64{}}
	sets := w.names("address_sets", w.old.sets, len(p.sets), func(i int) string { return p.sets[i].Name })
	groups := w.names("security_groups", w.old.groups, len(p.groups), func(i int) string { return p.groups[i].Name })

	contents := t.bulk(`INSERT INTO set_addresses (network_id, set_id, prefix)`)
	for _, s := range p.sets {
		w.prefixes("set_addresses", contents, sets[s.Name], w.old.contentsOf[sets[s.Name]], s.Addresses)
	}
	contents.flush()
	for _, g := range p.groups {
		w.firewall(guarded{groupID: groups[g.Name]}, g.Firewall)
	}
	for _, s := range p.switches {
		w.firewall(guarded{nodeID: s.ID}, orZero(s.Firewall))
	}
	allowed := t.bulk(`INSERT INTO allowed_addresses (network_id, port_id, prefix)`)
	var joining []memberRow
	for _, e := range p.endpoints {
		policy := orZero(e.Policy)
		w.firewall(guarded{portID: e.PortID}, policy.Firewall)
		w.prefixes("allowed_addresses", allowed, e.PortID, w.old.allowedOf[e.PortID], policy.AllowedAddresses)
		had := w.old.membersOf[e.PortID]
		if slices.EqualFunc(had, policy.SecurityGroups, func(m memberRow, name string) bool { return m.groupID == groups[name] }) {
			continue
		}
		for _, m := range had {
			w.drop("group_members", m.id)
		}
		for i, name := range policy.SecurityGroups {
			joining = append(joining, memberRow{portID: e.PortID, groupID: groups[name], position: int64(i + 1)})
		}
	}
	allowed.flush()
	w.writeLists()

	for _, table := range slices.Backward(policyTables[:]) {
		t.deleteRows(table, "id", w.unwanted[table])
	}
	members := t.bulk(`INSERT INTO group_members (network_id, port_id, group_id, position)`)
	for _, m := range joining {
		members.add(w.networkID, m.portID, m.groupID, m.position)
	}
	members.flush()
}

func (w *policyWriter) drop(table string, id int64) {
	w.unwanted[table] = append(w.unwanted[table], id)
}

// names adds and drops sets or groups, and returns the ids of those that are wanted.
func (w *policyWriter) names(table string, old []namedRow, count int, name func(int) string) map[string]int64 {
	ids := make(map[string]int64, count)
	for i := range count {
		ids[name(i)] = 0
	}
	for _, r := range old {
		if _, wanted := ids[r.name]; wanted {
			ids[r.name] = r.id
		} else {
			w.drop(table, r.id)
		}
	}
	rows, added := w.bulk(`INSERT INTO `+table+` (network_id, name)`), false
	for i := range count {
		if ids[name(i)] == 0 {
			rows.add(w.networkID, name(i))
			added = true
		}
	}
	if rows.flush(); added {
		var r namedRow
		w.each(into{&r.id, &r.name}, func() { ids[r.name] = r.id }, `SELECT id, name FROM `+table+` WHERE network_id = ?`, w.networkID)
	}
	return ids
}

func (w *policyWriter) prefixes(table string, rows *bulk, ownerID int64, had []prefixRow, wanted []netip.Prefix) {
	for _, r := range had {
		if _, found := slices.BinarySearchFunc(wanted, r.prefix, netip.Prefix.Compare); !found {
			w.drop(table, r.id)
		}
	}
	for _, p := range missingPrefixes(wanted, prefixesOf(had)) {
		rows.add(w.networkID, ownerID, prefixText(p))
	}
}

// firewall notes which lists are to be written or dropped.
func (w *policyWriter) firewall(o guarded, f Firewall) {
	for i, rules := range f.lists() {
		switch old := w.old.lists[listKey{o, i}]; {
		case rules == nil && old != nil:
			w.drop("firewalls", old.id)
		case rules != nil && (old == nil || !slices.EqualFunc(old.rules, rules, FirewallRule.Equal)):
			w.lists = append(w.lists, wantedList{listKey{o, i}, rules})
		}
	}
}

func (w *policyWriter) writeLists() {
	firewalls, added := w.bulk(`INSERT INTO firewalls (network_id, port_id, node_id, group_id, direction)`), map[listKey]int64{}
	for _, l := range w.lists {
		if w.old.lists[l.listKey] == nil {
			firewalls.add(w.networkID, orNull(l.portID), orNull(l.nodeID), orNull(l.groupID), directions[l.direction])
			added[l.listKey] = 0
		}
	}
	if firewalls.flush(); len(added) > 0 {
		var f firewallRow
		w.each(f.columns(), func() { added[f.listKey] = f.id }, `SELECT id, `+listColumns+` FROM firewalls WHERE network_id = ?`, w.networkID)
	}

	rows, size := w.bulk(`INSERT INTO firewall_rules (network_id, firewall_id, position, verdict, protocol, from_peers, src_ports, to_peers, dst_ports, log)`), 0
	for _, l := range w.lists {
		old := cmp.Or(w.old.lists[l.listKey], &firewallRow{id: added[l.listKey]})
		positions, kept := old.arrange(l.rules)
		for i, r := range old.rows {
			if !kept[i] {
				w.drop("firewall_rules", r.id)
			}
		}
		for i, r := range l.rules {
			if positions[i] == 0 {
				continue
			}
			from, srcPorts, to, ports := commas(r.From), commas(r.SrcPorts), commas(r.To), commas(r.Ports)
			rows.add(w.networkID, old.id, positions[i], string(r.Verdict), r.Protocol.String(), orNull(from), orNull(srcPorts), orNull(to), orNull(ports), r.Log)
			if size += len(from) + len(srcPorts) + len(to) + len(ports); size > maxRuleBytes {
				rows.flush()
				size = 0
			}
		}
	}
	rows.flush()
}

func (f *firewallRow) arrange(rules []FirewallRule) (positions []int64, kept []bool) {
	return arrange(rowsOf(f.rows, func(r ruleRow) int64 { return r.position }), pairItems(f.rules, rules, FirewallRule.Equal, FirewallRule.String))
}

// arrange takes the positions of a list's rows, and what pairItems says of its new rules.
// It says which rows stay, and gives a position to each rule that needs a new row. Where
// there is no room before a row, that one is replaced too.
func arrange(had []int64, pairs []int) (positions []int64, kept []bool) {
	positions, kept = make([]int64, len(pairs)), make([]bool, len(had))
	var last int64 // the position of the rule before start
	start := 0
	spread := func(end int, step int64) {
		for ; start < end; start++ {
			last += step
			positions[start] = last
		}
	}
	for i, pair := range pairs {
		if pair < 0 {
			continue
		}
		next := had[pair]
		if step := (next - last) / int64(i-start+1); next <= maxPosition && (i == start || step > 0) {
			spread(i, step)
			kept[pair], last, start = true, next, i+1
		}
	}
	spread(len(pairs), positionStep)
	return positions, kept
}

// deleteOrphanPolicy is for a network that went without its triggers.
func (t *tx) deleteOrphanPolicy(networkID int64) {
	for _, table := range slices.Backward(policyTables[:]) {
		t.exec(`DELETE FROM `+table+` WHERE network_id = ?`, networkID)
	}
}
