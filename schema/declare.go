package schema

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"
)

// A declaration makes the physical side what the fabric documents say. It writes before
// the networks of the same apply are planned, so that they may use what it adds, and
// finishes after they are published, so that they may leave what it takes away.
type declaration struct {
	*publication
	first    *Document
	problems Problems
	lines    []string
	warnings []string
	moved    []Remap

	change, removed fabricChange
	nodes           map[string]*physNodeRow
	undeclared      []*physNodeRow
	newPorts        []declaredPort
}

type declaredPort struct {
	hostInterface
	link *declaredLink
}

// declare returns nil if no document describes the fabric.
func (w *publication) declare(docs []Document, admin bool) *declaration {
	if len(docs) == 0 {
		return nil
	}
	d := &declaration{publication: w, first: &docs[0], nodes: map[string]*physNodeRow{}}
	if !admin {
		d.refuse("only an administrator may apply the fabric")
	} else if d.declareNodes(docs); len(d.problems) == 0 {
		d.declareLinks(docs)
	}
	w.fail(d.problems.Err())
	d.change.better = len(d.lines) > 0
	return d
}

func (d *declaration) refuse(format string, args ...any) {
	d.problems.about(d.first, d.first.Source, "", "").add("fabric", "fabric: "+format, args...)
}

// note adds a line for a thing that is new or differs, and says whether it is or does.
func (d *declaration) note(thing string, before, after []field) bool {
	var diff NetworkDiff
	if diff.note(thing, before, after, nil); len(diff.Lines) > 0 {
		d.changeFabric()
	}
	d.lines = append(d.lines, diff.Lines...)
	return len(diff.Lines) > 0
}

func (d *declaration) remove(thing string) {
	d.changeFabric()
	d.lines = append(d.lines, "- "+thing)
}

// optional returns a field that a spec file leaves out when it is zero.
func optional[T int | Bandwidth | time.Duration](key string, value T) field {
	if value == 0 {
		return field{key: key}
	}
	return field{key: key, value: fmt.Sprint(value)}
}

func physNodeFields(n *PhysNodeSpec) []field {
	dpid := field{key: "dpid"}
	if n.DPID != 0 {
		dpid.value = formatDPID(n.DPID)
	}
	return []field{{"kind", string(n.Kind), ""}, dpid, optional("rules", n.Rules), optional("cores", n.Cores),
		optional("bandwidth", n.Bandwidth), optional("latency", n.Latency), {"underlay", fmt.Sprint(!n.NoUnderlay), "true"}}
}

// isDeclared is also true of a host that was given a capacity by hand.
func (n *physNodeRow) isDeclared() bool {
	return n.declared || n.Kind == SwitchNode || n.Rules != 0 || n.Cores != 0 || n.Bandwidth != 0 || n.Latency != 0 || n.NoUnderlay
}

func (d *declaration) declareNodes(docs []Document) {
	existing := d.physNodes(`ORDER BY name`)
	for _, n := range existing {
		d.nodes[n.Name] = n
	}
	specs := map[string]*PhysNodeSpec{}
	var inOrder []*PhysNodeSpec
	for i := range docs {
		for _, spec := range docs[i].Fabric.Nodes {
			spec.Kind = cmp.Or(spec.Kind, HostNode)
			specs[spec.Name], inOrder = &spec, append(inOrder, &spec)
			if old := d.nodes[spec.Name]; old != nil && old.enrolled && spec.Kind == SwitchNode {
				d.problems.about(&docs[i], spec.Source, "node", spec.Name).add("kind",
					`a host has enrolled under that name: choose another, or run "weft delete host %s"`, spec.Name)
			}
		}
	}
	if len(d.problems) > 0 {
		return
	}
	for _, old := range existing { // first let go, so that two switches can swap their dpids
		switch spec := specs[old.Name]; {
		case spec == nil && old.isDeclared():
			d.remove(fmt.Sprintf("node %q", old.Name))
			d.undeclared = append(d.undeclared, old)
			if d.writeNode(old, &PhysNodeSpec{Kind: old.Kind}, false); old.Kind == SwitchNode {
				d.retired[old.ID], d.removed.nodes = true, append(d.removed.nodes, old.ID)
			}
		case spec != nil && old.DPID != 0 && old.DPID != spec.DPID:
			d.warnOfLostDPID(old, spec)
			d.changeFabric()
			d.exec(`UPDATE phys_nodes SET dpid = NULL WHERE id = ?`, old.ID)
		}
	}
	for _, spec := range inOrder {
		old := d.nodes[spec.Name]
		var before []field
		if old != nil && old.isDeclared() {
			before = physNodeFields(&old.PhysNodeSpec)
		}
		if d.note(fmt.Sprintf("node %q", spec.Name), before, physNodeFields(spec)) || !old.declared {
			d.writeNode(old, spec, true)
		}
	}
}

// warnOfLostDPID warns if the switch that will no longer be admitted carries networks.
func (d *declaration) warnOfLostDPID(old *physNodeRow, spec *PhysNodeSpec) {
	var networks int
	if d.get(into{&networks}, `SELECT COUNT(*) FROM holders WHERE host_id = ?`, old.ID); networks == 0 {
		return
	}
	carried, until := "1 network", "its dpid is declared again"
	if networks > 1 {
		carried = fmt.Sprint(networks, " networks")
	}
	if spec.DPID != 0 {
		until = "a switch connects with dpid " + formatDPID(spec.DPID)
	}
	d.warnings = append(d.warnings, fmt.Sprintf("fabric: switch %q carries %s, and loses its dpid %s: no change reaches it until %s",
		old.Name, carried, formatDPID(old.DPID), until))
}

// writeNode writes a node, whose row is old if it has one.
func (d *declaration) writeNode(old *physNodeRow, spec *PhysNodeSpec, declared bool) {
	d.changeFabric()
	values := []any{string(spec.Kind), declared, nil, orNull(spec.Rules), orNull(spec.Cores),
		orNull(int64(spec.Bandwidth)), orNull(int64(spec.Latency)), !spec.NoUnderlay}
	if spec.DPID != 0 {
		values[2] = dpidColumn(spec.DPID)
	}
	if old == nil {
		id := d.insert(`INSERT INTO phys_nodes (kind, declared, dpid, max_rules, cores, bandwidth, latency_ns, underlay, name)
			VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)`, append(values, spec.Name)...)
		d.nodes[spec.Name], d.changedHosts = &physNodeRow{PhysNode: PhysNode{ID: id, PhysNodeSpec: *spec}}, append(d.changedHosts, id)
		return
	}
	set := `kind = ?, declared = ?, dpid = ?, max_rules = ?, cores = ?, bandwidth = ?, latency_ns = ?, underlay = ?`
	if old.Kind != spec.Kind || old.DPID != spec.DPID { // it is another machine
		set += `, state = 'unseen', problem = NULL, plain = 0, port_numbers = NULL`
		d.change.holders = append(d.change.holders, old.ID)
	}
	if old.Kind != spec.Kind { // endpoints may have been waiting for it
		d.execOf(d.ids(`SELECT p.id FROM phys_ports p JOIN port_map m ON m.phys_port_id = p.id WHERE p.phys_node_id = ?`, old.ID),
			`UPDATE `+d.byKey("phys_ports")+` SET edge = ? WHERE id IN (?)`, spec.Kind == SwitchNode)
	}
	d.exec(`UPDATE phys_nodes SET `+set+` WHERE id = ?`, append(values, old.ID)...)
	old.Kind, d.change.nodes, d.changedHosts = spec.Kind, append(d.change.nodes, old.ID), append(d.changedHosts, old.ID)
}

// finish refuses the declaration if it leaves any network worse off, and otherwise
// deletes the nodes that are gone. networks are those that the apply has published.
func (d *declaration) finish(networks []*stored) *FabricDiff {
	for _, p := range d.newPorts {
		if user := d.endpointAt(p.hostInterface); user != "" {
			p.link.reporter(&d.problems).add("ends", "port %q is used by %s: choose another, or free it there", p.name, user)
		}
	}
	for _, n := range networks {
		d.checkNetwork(n)
	}
	var hosts []int64
	for _, node := range d.undeclared {
		var tenant, network, kind, name string
		if node.Kind == HostNode {
			hosts = append(hosts, node.ID)
		} else if d.get(into{&tenant, &network, &kind, &name}, `SELECT tenant, network, kind, name FROM node_names WHERE node_id = (
			SELECT node_id FROM ports WHERE host_id = ? UNION ALL SELECT id FROM nodes WHERE pinned_to = ? LIMIT 1)`, node.ID, node.ID) {
			d.refuse("node %q is left out, but %s %q of network %q names it: move that first", node.Name, kind, name, tenant+"/"+network)
		}
	}
	if d.fail(d.problems.Err()); len(d.lines) == 0 {
		return &FabricDiff{Action: Unchanged}
	}
	for _, id := range slices.Sorted(maps.Keys(d.retired)) {
		d.exec(`DELETE FROM phys_nodes WHERE id = ?`, id)
	}
	d.dropUnusedHosts(hosts)
	return &FabricDiff{Changed, d.lines, d.moved}
}

func (d *declaration) checkNetwork(n *stored) {
	name := n.Tenant + "/" + n.Name
	if n.reserves == nil || n.Deleted {
		return
	}
	if n.applied == nil && n.Position == d.next {
		d.moved = append(d.moved, Remap{NetworkID: n.ID, Tenant: n.Tenant, Name: n.Name})
	}
	reason := n.reserves.reason(n.reserved)
	if n.applied != nil && !n.remap || n.edited { // its own changes are the cause
		reason = ""
	}
	if reason == "" && n.reserves.uses(d.removed) {
		reason = cmp.Or(n.reserves.reason(nil), "it is on what is left out")
	}
	if reason != "" {
		d.refuse("network %q would no longer fit: %s", name, reason)
	} else if len(n.moves) > 0 && n.applied == nil {
		d.lines = append(d.lines, fmt.Sprintf("= network %q moves", name))
	}
}
