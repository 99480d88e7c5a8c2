package schema

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// policyTables are read only for the networks that have rows in them.
var policyTables = [...]string{"address_sets", "set_addresses", "security_groups", "group_members", "allowed_addresses", "firewalls", "firewall_rules"}

// policyInUse is an expression with a bit for each of those that has a row of network w.
var policyInUse = tablesInUse(policyTables[:])

// policyRows are one network's rows of those tables.
type policyRows struct {
	inUse int64 // as policyInUse has it

	sets, groups      []namedRow
	contents, allowed []prefixRow
	members           []memberRow
	firewalls         []firewallRow
	rules             []ruleRow

	// Assembling leaves out the rows that are stray, and indexes the others.
	setIDs, groupIDs      map[string]int64
	contentsOf, allowedOf map[int64][]prefixRow // by set, and by port
	membersOf             map[int64][]memberRow // by port, in order
	lists                 map[listKey]*firewallRow
}

type namedRow struct {
	id   int64
	name string
}

type prefixRow struct {
	id, ownerID int64
	text        string
	prefix      netip.Prefix
}

type memberRow struct{ id, portID, groupID, position int64 }

// guarded says what has a firewall. One of its ids is set.
type guarded struct{ portID, nodeID, groupID int64 }

type listKey struct {
	guarded
	direction int // in directions
}

type firewallRow struct {
	id int64
	listKey
	rows  []ruleRow // in order
	rules []FirewallRule
}

type ruleRow struct {
	id, firewallID, position int64
	*parsedRule
}

type parsedRule struct {
	FirewallRule
	err error
}

// ruleColumns is a rule as one text, which is cheaper to fetch than seven, and which
// rules that are equal have in common. Constraints keep the bar out of the columns.
const ruleColumns = `verdict || '|' || protocol || '|' || COALESCE(from_peers, '') || '|' || COALESCE(src_ports, '')
	|| '|' || COALESCE(to_peers, '') || '|' || COALESCE(dst_ports, '') || '|' || log`

func parseRule(text string) (FirewallRule, error) {
	c := strings.Split(text, "|")
	if len(c) != 7 || !slices.Contains(verdicts, Verdict(c[0])) {
		return FirewallRule{}, errors.New("it breaks the table's constraints")
	}
	return parseRuleColumns(c[0], c[1], c[2], c[3], c[4], c[5], c[6] != "0")
}

func parseRuleColumns(verdict, protocol, from, srcPorts, to, ports string, log bool) (r FirewallRule, err error) {
	r.Verdict, r.Log = Verdict(verdict), log
	if r.Protocol, err = ParseProtocol(protocol); err != nil {
		return r, fmt.Errorf("protocol: %.64q %w", protocol, err)
	}
	var errs [4]error
	r.From, errs[0] = parseCommas("from_peers", from, ParsePeer)
	r.SrcPorts, errs[1] = parseCommas("src_ports", srcPorts, ParsePortRange)
	r.To, errs[2] = parseCommas("to_peers", to, ParsePeer)
	r.Ports, errs[3] = parseCommas("dst_ports", ports, ParsePortRange)
	return r, cmp.Or(errs[:]...)
}

func (t *tx) readPolicies(networks []*stored, byID map[int64]*stored) {
	var id int64
	each := func(table, columns string, dest into, f func(*policyRows)) {
		var ids []int64
		bit := int64(1) << slices.Index(policyTables[:], table)
		for _, n := range networks {
			if n.policy.inUse&bit != 0 {
				ids = append(ids, n.ID)
			}
		}
		if len(ids) > 0 {
			eachOf(t, ids, append(into{&id}, dest...), func() { f(&byID[id].policy) }, `SELECT network_id, id, `+columns+` FROM `+table+` WHERE network_id IN (?)`)
		}
	}
	var named namedRow
	each("address_sets", `name`, into{&named.id, &named.name}, func(p *policyRows) { p.sets = append(p.sets, named) })
	each("security_groups", `name`, into{&named.id, &named.name}, func(p *policyRows) { p.groups = append(p.groups, named) })
	var a prefixRow
	each("set_addresses", `set_id, prefix`, into{&a.id, &a.ownerID, &a.text}, func(p *policyRows) { p.contents = append(p.contents, a) })
	each("allowed_addresses", `port_id, prefix`, into{&a.id, &a.ownerID, &a.text}, func(p *policyRows) { p.allowed = append(p.allowed, a) })
	var m memberRow
	each("group_members", `port_id, group_id, position`, into{&m.id, &m.portID, &m.groupID, &m.position}, func(p *policyRows) { p.members = append(p.members, m) })
	var f firewallRow
	each("firewalls", listColumns, f.columns(), func(p *policyRows) { p.firewalls = append(p.firewalls, f) })

	var r ruleRow
	var text string
	parsed := map[string]*parsedRule{}
	each("firewall_rules", `firewall_id, position, `+ruleColumns, into{&r.id, &r.firewallID, &r.position, &text}, func(p *policyRows) {
		if r.parsedRule = parsed[text]; r.parsedRule == nil {
			r.parsedRule = new(parsedRule)
			r.FirewallRule, r.err = parseRule(text)
			parsed[text] = r.parsedRule
		}
		p.rules = append(p.rules, r)
	})
}

const listColumns = `COALESCE(port_id, 0), COALESCE(node_id, 0), COALESCE(group_id, 0), direction = 'out'`

// columns takes the id and listColumns.
func (f *firewallRow) columns() into {
	return into{&f.id, &f.portID, &f.nodeID, &f.groupID, &f.direction}
}

// assemblePolicy adds the policy to a network whose switches and endpoints are assembled.
func (n *stored) assemblePolicy(nodes map[int64]*nodeRow) {
	p := &n.policy
	var groups map[int64]string
	if p.inUse != 0 {
		groups = n.indexPolicy(nodes)
	}
	for _, s := range p.sets {
		n.AddressSets = append(n.AddressSets, AddressSet{Name: s.name, Addresses: prefixesOf(p.contentsOf[s.id])})
	}
	for _, g := range p.groups {
		n.SecurityGroups = append(n.SecurityGroups, SecurityGroup{Name: g.name, Firewall: p.firewallOf(guarded{groupID: g.id})})
	}
	for i := range n.Switches {
		n.Switches[i].Firewall = p.firewallOf(guarded{nodeID: n.Switches[i].ID}).orNil()
	}
	for i := range n.Endpoints {
		id := n.Endpoints[i].PortID
		policy := PortPolicy{Firewall: p.firewallOf(guarded{portID: id}), AllowedAddresses: prefixesOf(p.allowedOf[id]), MaxConnections: n.ports[id].maxConnections}
		for _, m := range p.membersOf[id] {
			policy.SecurityGroups = append(policy.SecurityGroups, groups[m.groupID])
		}
		n.Endpoints[i].Policy = policy.orNil()
	}
}

func (p *policyRows) firewallOf(o guarded) Firewall {
	var lists [2][]FirewallRule
	for i := range lists {
		if f := p.lists[listKey{o, i}]; f != nil {
			lists[i] = f.rules
		}
	}
	return Firewall{lists[0], lists[1]}
}

func prefixesOf(rows []prefixRow) (prefixes []netip.Prefix) {
	for _, r := range rows {
		prefixes = append(prefixes, r.prefix)
	}
	return sortedPrefixes(prefixes)
}

// indexPolicy returns the names of the groups.
func (n *stored) indexPolicy(nodes map[int64]*nodeRow) (groups map[int64]string) {
	p := &n.policy
	var sets map[int64]string
	p.setIDs, sets = indexNames(p.sets)
	p.groupIDs, groups = indexNames(p.groups)
	isPort := func(table string, id, portID int64) bool {
		port := n.ports[portID]
		if port == nil || port.node.kind != endpointKind {
			n.stray(table, id, "set port_id to the id of an endpoint's port", "port %d is no endpoint's in this network", portID)
			return false
		}
		return true
	}
	exists := func(table string, id int64, kind string, names map[int64]string, namedID int64) bool {
		if names[namedID] == "" {
			n.stray(table, id, "delete it", "this network has no %s %d", kind, namedID)
		}
		return names[namedID] != ""
	}
	p.contentsOf = n.indexPrefixes("set_addresses", p.contents, func(r prefixRow) bool { return exists("set_addresses", r.id, setKind, sets, r.ownerID) })
	p.allowedOf = n.indexPrefixes("allowed_addresses", p.allowed, func(r prefixRow) bool { return isPort("allowed_addresses", r.id, r.ownerID) })

	p.membersOf = map[int64][]memberRow{}
	slices.SortFunc(p.members, func(a, b memberRow) int { return cmp.Or(cmp.Compare(a.position, b.position), cmp.Compare(a.id, b.id)) })
	for _, m := range p.members {
		if isPort("group_members", m.id, m.portID) && exists("group_members", m.id, groupKind, groups, m.groupID) {
			p.membersOf[m.portID] = append(p.membersOf[m.portID], m)
		}
	}

	p.lists = make(map[listKey]*firewallRow, len(p.firewalls))
	slices.SortFunc(p.firewalls, func(a, b firewallRow) int { return cmp.Compare(a.id, b.id) })
	for i := range p.firewalls {
		switch f := &p.firewalls[i]; {
		case f.portID != 0 && !isPort("firewalls", f.id, f.portID):
		case f.groupID != 0 && !exists("firewalls", f.id, groupKind, groups, f.groupID):
		case f.nodeID != 0 && (nodes[f.nodeID] == nil || nodes[f.nodeID].kind != switchKind):
			n.stray("firewalls", f.id, "set node_id to a switch's id, or port_id for an endpoint", "node %d is no switch of this network", f.nodeID)
		default:
			p.lists[f.listKey] = f
		}
	}
	n.attachRules()
	return groups
}

// indexNames also sorts the rows.
func indexNames(rows []namedRow) (ids map[string]int64, names map[int64]string) {
	slices.SortFunc(rows, func(a, b namedRow) int { return cmp.Compare(a.name, b.name) })
	ids, names = make(map[string]int64, len(rows)), make(map[int64]string, len(rows))
	for _, r := range rows {
		ids[r.name], names[r.id] = r.id, r.name
	}
	return ids, names
}

func (n *stored) indexPrefixes(table string, rows []prefixRow, owned func(prefixRow) bool) map[int64][]prefixRow {
	byOwner := map[int64][]prefixRow{}
	slices.SortFunc(rows, func(a, b prefixRow) int { return cmp.Compare(a.id, b.id) })
	for _, r := range rows {
		var err error
		if r.prefix, err = ParsePrefix(r.text); err != nil {
			n.stray(table, r.id, "", "%.64q %v", r.text, err)
		} else if owned(r) {
			byOwner[r.ownerID] = append(byOwner[r.ownerID], r)
		}
	}
	return byOwner
}

// attachRules needs the firewalls in order of id.
func (n *stored) attachRules() {
	p := &n.policy
	slices.SortFunc(p.rules, func(a, b ruleRow) int {
		return cmp.Or(cmp.Compare(a.firewallID, b.firewallID), cmp.Compare(a.position, b.position), cmp.Compare(a.id, b.id))
	})
	p.rules = slices.DeleteFunc(p.rules, func(r ruleRow) bool {
		_, found := slices.BinarySearchFunc(p.firewalls, r.firewallID, func(f firewallRow, id int64) int { return cmp.Compare(f.id, id) })
		if !found {
			n.stray("firewall_rules", r.id, "delete it", "this network has no firewall %d", r.firewallID)
		} else if r.err != nil {
			n.stray("firewall_rules", r.id, "", "%v", r.err)
		}
		return !found || r.err != nil
	})
	all, end := make([]FirewallRule, len(p.rules)), 0
	for i := range p.firewalls {
		f, start := &p.firewalls[i], end
		for ; end < len(p.rules) && p.rules[end].firewallID == f.id; end++ {
			all[end] = p.rules[end].FirewallRule
		}
		f.rows, f.rules = p.rules[start:end], all[start:end:end]
	}
}

// addNames gives the document the network's sets and groups.
func (p transcript) addNames() {
	rows := &p.old.policy
	p.sets, p.groups = p.old.AddressSets, p.old.SecurityGroups
	for _, s := range p.sets {
		s.Source = p.source("address_sets", rows.setIDs[s.Name])
		p.doc.AddressSets = append(p.doc.AddressSets, s)
	}
	for _, g := range p.groups {
		id := rows.groupIDs[g.Name]
		p.doc.SecurityGroups = append(p.doc.SecurityGroups, SecurityGroup{p.source("security_groups", id), g.Name, p.firewall(guarded{groupID: id})})
	}
}

func (p transcript) firewall(o guarded) Firewall {
	lists := p.old.policy.firewallOf(o).lists()
	for i := 0; p.traced && i < len(lists); i++ {
		lists[i] = slices.Clone(lists[i])
		for j := range lists[i] {
			lists[i][j].Source = p.source("firewall_rules", p.old.policy.lists[listKey{o, i}].rows[j].id)
		}
	}
	return Firewall{lists[0], lists[1]}
}

func (p transcript) addPolicy(spec *EndpointSpec, e *Endpoint) {
	if spec.Policy = orZero(e.Policy); !p.traced {
		return
	}
	spec.Policy.Firewall, spec.Policy.AllowedAddresses = p.firewall(guarded{portID: e.PortID}), nil
	for i, a := range p.old.policy.allowedOf[e.PortID] {
		p.item(spec.Source, "allowed_addresses", i, "allowed_addresses", a.id)
		spec.Policy.AllowedAddresses = append(spec.Policy.AllowedAddresses, a.prefix)
	}
}
