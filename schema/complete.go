package schema

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// Rows that were written by hand go the way of a document: they are made into
// one, which the validator checks and the allocator completes.

// check returns the plan that completes the rows, or says what is wrong with them.
func (w *publication) check(n *stored) (*plan, string) {
	if len(n.faults) > 0 {
		f := n.faults[0]
		return nil, describe(f.row, strings.TrimSuffix(f.cause+": "+f.wayOut, ": "), len(n.faults))
	}
	if p, problems := w.planRows(n, false); len(problems) == 0 {
		return p, ""
	}
	p, problems := w.planRows(n, true)
	return nil, describe(p.doc.rows[problems[0].Line-1], problems[0].Message, len(problems))
}

func describe(r row, text string, problems int) string {
	if problems > 1 {
		text += fmt.Sprintf(" (and %d more)", problems-1)
	}
	return fmt.Sprintf("%s: %s. The network stays as it was until its rows are mended or it is applied again", r, text)
}

// A transcript turns rows into a document, and pairs each part with its row.
type transcript struct {
	*plan
	names map[int64]string // of the switches
	// traced says to note which row each value is from, as only a problem needs.
	traced  bool
	written written
}

func (w *publication) planRows(n *stored, traced bool) (*plan, Problems) {
	d := &Document{Tenant: n.Tenant, Network: n.Name, App: n.App, Spread: n.Spread}
	p := transcript{plan: &plan{doc: d, app: n.App, digest: n.PluginDigest, old: n}, names: map[int64]string{}, traced: traced, written: n.written}
	d.Source = p.source("networks", n.ID)
	if traced {
		p.written = n.describe(p.source)
	}
	d.Services = p.written.Services
	p.addNames()
	p.addSwitches()
	p.addLinks()
	p.addEndpoints()
	problems := Validate([]Document{*d})
	if len(problems) == 0 {
		w.addLayers(p, &problems)
	}
	if len(problems) > 0 {
		return p.plan, problems
	}
	if w.checkAttachments(p.plan, &problems); len(problems) > 0 {
		n.unfit = problems[0].Message
	}
	allocate(p.plan, &problems)
	p.planServices(&problems)
	return p.plan, problems
}

func (p transcript) source(table string, id int64) Source {
	if !p.traced {
		return Source{}
	}
	p.doc.rows = append(p.doc.rows, row{table, id})
	return Source{Line: len(p.doc.rows), Keys: map[string]int{}}
}

// item notes the row that an item of a list is from.
func (p transcript) item(s Source, key string, index int, table string, id int64) {
	if p.traced {
		s.Keys[fmt.Sprintf("%s[%d]", key, index)] = p.source(table, id).Line
	}
}

func (p transcript) addSwitches() {
	for _, node := range p.old.nodes {
		if node.kind != switchKind {
			continue
		}
		spec := SwitchSpec{Source: p.source("nodes", node.id), Name: node.name, DPID: node.dpid, Rules: node.maxRules}
		for i, s := range node.subnets {
			spec.Subnets = append(spec.Subnets, s.prefix)
			p.item(spec.Source, "subnets", i, "subnets", s.id)
		}
		old := &p.old.Switches[len(p.switches)]
		spec.Pinned, spec.Node, spec.Firewall = old.Node != nil, old.fixedNode(), p.firewall(guarded{nodeID: node.id})
		p.doc.Switches, p.switches = append(p.doc.Switches, spec), append(p.switches, &switchPlan{Switch: *old, old: old})
		p.names[node.id] = node.name
	}
}

func (p transcript) addLinks() {
	add := func(l Link, source Source) {
		spec := LinkSpec{Source: source, Ends: [2]EndSpec{{l.Ends[0].Switch, l.Ends[0].Port}, {l.Ends[1].Switch, l.Ends[1].Port}},
			Guarantee: p.old.guaranteeAt(l.Ends[0].PortID)}
		p.doc.Links, p.links = append(p.doc.Links, spec), append(p.links, &linkPlan{Link: l, spec: &spec})
	}
	for _, l := range p.old.Links {
		add(l, p.source("links", l.ID))
	}
	for _, node := range p.old.nodes {
		for _, port := range node.ports {
			switch {
			case node.kind != switchKind || port.peer != nil:
			case port.connectTo != 0:
				far := LinkEnd{SwitchID: port.connectTo, Switch: p.names[port.connectTo]}
				add(Link{Ends: [2]LinkEnd{port.end(), far}, Enabled: port.enabled}, p.source("ports", port.id))
			default:
				p.spare = append(p.spare, port)
			}
		}
	}
}

func (p transcript) addEndpoints() {
	all := p.old.Endpoints
	specs, plans := make([]EndpointSpec, len(all)), make([]endpointPlan, len(all))
	for i := range all {
		e, port := &plans[i], p.old.ports[all[i].PortID]
		*e = endpointPlan{Endpoint: all[i], spec: &specs[i], old: &all[i], linkID: port.link.id}
		if port.connectTo != 0 && port.connectTo != e.SwitchID {
			e.SwitchID, e.Switch, e.Port, e.Enabled = port.connectTo, p.names[port.connectTo], 0, port.enabled
		}
		specs[i] = EndpointSpec{Source: p.source("ports", port.id), Name: e.Name, Switch: e.Switch,
			Host: e.Host, Interface: e.Interface, Port: e.Port, MAC: e.MAC, Guarantee: port.link.Guarantee,
			Services: orZero(p.written.ports[port.id])}
		p.listAddresses(e.spec, port)
		p.addPolicy(e.spec, e.old)
		p.endpoints = append(p.endpoints, e)
	}
	p.doc.Endpoints = make([]EndpointSpec, 0, len(all))
	for i := 0; i < len(all); i += all[i].Ports {
		spec := specs[i]
		if e := all[i]; e.Ports > 1 {
			spec = EndpointSpec{Source: p.source("nodes", e.ID), Name: e.Name, Host: e.Host, Ports: specs[i : i+e.Ports]}
		}
		spec.Cores = all[i].Cores
		p.doc.Endpoints = append(p.doc.Endpoints, spec)
	}
}

// listAddresses leaves a port's addresses to the allocator, unless someone has
// chosen one of them or has asked for none to be allocated.
func (p transcript) listAddresses(spec *EndpointSpec, port *portRow) {
	if port.autoIP && !slices.ContainsFunc(port.addresses, func(a addressRow) bool { return !a.allocated }) {
		return
	}
	spec.IPs = []netip.Addr{}
	for _, a := range port.addresses {
		if port.autoIP || !a.allocated {
			p.item(spec.Source, "ips", len(spec.IPs), "addresses", a.id)
			spec.IPs = append(spec.IPs, a.ip)
		}
	}
}

// complete writes what has been allocated for rows that were written by hand.
func (t *tx) complete(plans []*plan) {
	var dpids, numbers, macs []cell
	for _, p := range plans {
		for _, s := range p.switches {
			if s.old.DPID == 0 {
				dpids = append(dpids, cell{s.ID, dpidColumn(s.DPID)})
			}
		}
		for _, l := range p.links {
			for i, end := range l.Ends {
				if l.spec.Ends[i].Port == 0 && end.PortID != 0 {
					numbers = append(numbers, cell{end.PortID, end.Port})
				}
			}
		}
		for _, e := range p.endpoints {
			port := p.old.ports[e.PortID]
			if e.old.MAC == (MAC{}) {
				macs = append(macs, cell{port.id, e.MAC.String()})
			}
			if port.unnumbered {
				numbers = append(numbers, cell{port.id, port.number})
			}
			if port.peer != nil && port.peer.nodeID != e.SwitchID {
				t.exec(`DELETE FROM ports WHERE id = ?`, port.peer.id)
			} else if port.peer != nil && port.peer.number == 0 {
				numbers = append(numbers, cell{port.peer.id, e.Port})
			}
			for _, a := range port.addresses {
				if !slices.Contains(e.IPs, a.ip) {
					t.exec(`DELETE FROM addresses WHERE id = ? AND allocated = 1`, a.id)
				}
			}
		}
	}
	t.fillColumn("nodes", "dpid", dpids)
	t.fillColumn("ports", "number", numbers)
	t.fillColumn("ports", "mac", macs)

	addresses := t.addressRows()
	for _, p := range plans {
		t.makeConnections(p)
		t.completeBlocks(p)
		for _, e := range p.endpoints {
			for _, ip := range e.IPs {
				if !slices.Contains(e.old.IPs, ip) {
					addresses.add(p.old.ID, e.PortID, ip.String(), true)
				}
			}
		}
	}
	addresses.flush()
}

// makeConnections does what the ports' connect_to asks for.
func (t *tx) makeConnections(p *plan) {
	done := func(port *portRow) {
		t.exec(`UPDATE ports SET connect_to = NULL WHERE id = ? AND connect_to = ?`, port.id, port.connectTo)
	}
	for _, l := range p.links {
		if near, far := l.Ends[0], &l.Ends[1]; far.PortID == 0 {
			l.ID, far.PortID = t.connect(p.old.ID, near.PortID, far.SwitchID, far.Port, Guarantee{})
			done(p.old.ports[near.PortID])
		}
	}
	for _, e := range p.endpoints {
		if e.SwitchID != e.old.SwitchID {
			e.linkID, _ = t.connect(p.old.ID, e.PortID, e.SwitchID, e.Port, e.spec.Guarantee)
		}
		if port := p.old.ports[e.PortID]; port.connectTo != 0 {
			done(port)
		}
	}
}
