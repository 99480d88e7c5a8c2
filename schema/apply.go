package schema

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
)

// ApplyOptions say who applies, and how.
type ApplyOptions struct {
	// DryRun returns the difference and writes nothing.
	DryRun bool
	// Admin says that the caller is an administrator. Nobody else may apply the fabric,
	// choose a switch's node, or choose the address of an OpenFlow controller, which
	// Weft's controller dials.
	Admin bool
}

// errDryRun rolls a transaction back.
var errDryRun = errors.New("dry run")

// Apply makes each document the whole state of its network or its layer, and the fabric's
// documents together the whole declared fabric. It does so in one transaction, writes only what
// differs, and publishes it. If the documents are invalid, conflict with what is stored,
// do not fit the fabric, or ask for what the caller may not have, the error is [Problems].
func (s *Store) Apply(ctx context.Context, docs []Document, options ApplyOptions) (Result, error) {
	if err := Validate(docs).Err(); err != nil {
		return Result{}, err
	}
	var fabric []Document
	if isFabric := func(d Document) bool { return d.Fabric != nil }; slices.ContainsFunc(docs, isFabric) {
		fabric = slices.DeleteFunc(slices.Clone(docs), func(d Document) bool { return !isFabric(d) })
		docs = slices.DeleteFunc(slices.Clone(docs), isFabric)
	}
	var result Result
	prepare := func(w *publication) []*plan {
		plans := w.plan(docs, options.Admin)
		result = Result{Revision: w.head.Revision, Warnings: w.warnings(plans)}
		for _, p := range plans {
			result.Networks = append(result.Networks, p.diff())
		}
		return plans
	}
	if options.DryRun && fabric == nil {
		var placed bool
		if err := s.read(ctx, func(t *tx) { placed = slices.ContainsFunc(prepare(newPublication(t)), (*plan).needsFabric) }); err != nil {
			return Result{}, err
		} else if !placed {
			return result, nil
		}
	}
	// Placing follows the writes, so a dry run that places makes them and takes them back.
	revision, err := s.publish(ctx, func(w *publication) {
		declared := w.declare(fabric, options.Admin)
		plans := prepare(w)
		if w.err != nil {
			return
		}
		if declared == nil {
			w.carryOut(plans, result.Networks, nil)
		} else {
			result.Warnings = append(declared.warnings, result.Warnings...)
			result.Fabric = declared.finish(w.carryOut(plans, result.Networks, w.concerned(declared.change)))
		}
		if options.DryRun {
			w.fail(errDryRun)
		}
	})
	switch {
	case errors.Is(err, errDryRun):
		for i := range result.Networks {
			if n := &result.Networks[i]; n.Action == Created {
				n.ID = 0
			}
		}
	case err != nil:
		return Result{}, err
	default:
		result.Revision = revision
	}
	return result, nil
}

func (p *plan) needsFabric() bool {
	if p.layersOnly {
		return false
	}
	return slices.ContainsFunc(p.switches, func(s *switchPlan) bool { return s.Node != nil }) ||
		slices.ContainsFunc(p.endpoints, func(e *endpointPlan) bool { return e.Cores > 0 })
}

// plan reads and does not write. It fails the transaction if there are problems. The plans of
// the networks that have documents come first, and then those of which only layers have.
func (w *publication) plan(all []Document, admin bool) []*plan {
	docs, layers := byNetwork(all)
	ids := make([]int64, len(docs))
	var hosts []string
	for i, d := range docs {
		ids[i], _ = w.networkID(d.Tenant, d.Network)
		for _, e := range d.Endpoints {
			hosts = append(hosts, e.Host)
		}
		for _, s := range d.Switches {
			hosts = append(hosts, s.Node)
		}
	}
	w.readHostsNamed(hosts)
	existing := map[int64]*stored{}
	for _, n := range w.readNetworks(without(ids, []int64{0})) {
		existing[n.ID] = n
	}
	var problems Problems
	var plans, ofLayers []*plan
	for i, d := range docs {
		own := layers[[2]string{d.Tenant, d.Network}]
		if d.Layer != nil {
			ofLayers = append(ofLayers, w.planLayers(existing[ids[i]], own, &problems))
			continue
		}
		p := newPlan(d, cmp.Or(existing[ids[i]], &stored{Network: &Network{}}), &problems)
		p.checkApp(admin, &problems)
		w.checkFixed(p, admin, &problems)
		p.mended, p.digest = p.old.replaceLayers(own), w.pluginDigest(p.doc.Tenant, p.app)
		w.applyLayers(p, own, d, &problems)
		plans = append(plans, p)
	}
	w.askForHosts(plans)
	w.checkHosts(plans, &problems)
	if w.fail(problems.Err()); w.err != nil {
		return nil
	}
	return append(plans, ofLayers...)
}

// byNetwork returns a document for each network, which is its first layer's if it has none
// of its own, and the documents of each network's layers.
func byNetwork(all []Document) (docs []*Document, layers map[[2]string][]*Document) {
	layers, seen := map[[2]string][]*Document{}, map[[2]string]bool{}
	for i, d := range all {
		if d.Layer == nil {
			docs, seen[[2]string{d.Tenant, d.Network}] = append(docs, &all[i]), true
		}
	}
	for i, d := range all {
		if name := [2]string{d.Tenant, d.Network}; d.Layer != nil {
			if layers[name] = append(layers[name], &all[i]); !seen[name] {
				docs, seen[name] = append(docs, &all[i]), true
			}
		}
	}
	return docs, layers
}

// DeleteNetwork deletes a network, or returns [ErrNotFound]. Its labels stay,
// marked as freed, until its hosts have dropped them.
func (s *Store) DeleteNetwork(ctx context.Context, tenant, name string) (Result, error) {
	var id int64
	revision, err := s.publish(ctx, func(w *publication) {
		var found bool
		if id, found = w.networkID(tenant, name); !found {
			w.fail(fmt.Errorf("network %q %w", tenant+"/"+name, ErrNotFound))
			return
		}
		hosts := w.ids(`SELECT DISTINCT h.id FROM ports p JOIN phys_nodes h ON h.id = p.host_id
			WHERE p.network_id = ? AND h.key_fingerprint IS NULL`, id)
		w.begin()
		w.exec(`DELETE FROM networks WHERE id = ?`, id)
		w.publishRows([]int64{id})
		w.changedHosts = append(w.changedHosts, w.dropUnusedHosts(hosts)...)
	})
	if err != nil {
		return Result{}, err
	}
	return Result{Revision: revision, Networks: []NetworkDiff{{ID: id, Tenant: tenant, Name: name, Action: Deleted}}}, nil
}

// carryOut writes and publishes the plans, and puts the ids of new networks into
// diffs. SQL checks uniqueness row by row, so every network first gives up what it
// loses, and only then takes what it gains. That is what lets two endpoints swap.
// The networks in remap, which is sorted, are published too.
func (w *publication) carryOut(plans []*plan, diffs []NetworkDiff, remap []int64) []*stored {
	var due []int
	var applied []int64
	for i, p := range plans {
		changed := diffs[i].Action != Unchanged || !p.old.settled || !p.layersOnly && p.untidy()
		if p.old.remap = among(remap)(p.old.ID); changed || p.old.remap {
			due, applied = append(due, i), append(applied, p.old.ID)
			p.old.optional = !changed
			if w.begin(); !p.layersOnly {
				p.old.applied = p
				w.giveUp(p)
			}
		}
	}
	var networks []*stored
	formerHosts := map[int64]bool{}
	for _, i := range due {
		p := plans[i]
		for _, e := range p.old.Endpoints {
			if h := w.hosts[e.HostID]; h != nil && h.KeyFingerprint == "" {
				formerHosts[h.ID] = true
			}
		}
		if p.layersOnly {
			w.complete([]*plan{p})
			w.writeLayers(p)
		} else {
			w.take(p)
		}
		diffs[i].ID, p.old.Network = p.old.ID, p.outcome()
		networks = append(networks, p.old)
	}
	networks = append(networks, w.settleAgain(slices.DeleteFunc(slices.Clone(remap), among(distinct(applied))))...)
	w.publishNetworks(networks)
	for _, i := range due {
		d, moves := &diffs[i], plans[i].old.moves
		if d.Lines = append(d.Lines, moves...); len(moves) > 0 && d.Action == Unchanged {
			d.Action = Changed
		}
	}
	for _, n := range networks {
		for _, e := range n.Endpoints {
			delete(formerHosts, e.HostID)
		}
	}
	w.changedHosts = append(w.changedHosts, w.dropUnusedHosts(slices.Sorted(maps.Keys(formerHosts)))...)
	return networks
}

// untidy says that the rows differ from the plan in a way that no version shows.
func (p *plan) untidy() bool {
	return len(p.old.ports) != 2*(len(p.old.Links)+len(p.old.Endpoints)) ||
		slices.ContainsFunc(p.endpoints, func(e *endpointPlan) bool {
			port := p.old.ports[e.PortID]
			return port == nil || port.autoIP != e.autoIP() ||
				slices.ContainsFunc(port.addresses, func(a addressRow) bool { return a.allocated != (e.spec.IPs == nil) })
		})
}

// autoIP is false for an endpoint whose document says that it has no address.
func (e *endpointPlan) autoIP() bool { return e.spec.IPs == nil || len(e.spec.IPs) > 0 }

func (t *tx) giveUp(p *plan) {
	id := p.old.ID
	p.old.lostSubnets = !p.old.settled && id != 0 // its version may have some that its rows lack
	for _, f := range p.old.faults {
		if f.stray {
			t.exec(`DELETE FROM `+f.table+` WHERE id = ?`, f.id)
		}
	}
	if len(p.old.faults) > 0 && !t.mysql { // SQLite's REPLACE leaves these, and they name no network
		t.exec(`DELETE FROM node_map WHERE node_id NOT IN (SELECT id FROM nodes)`)
		t.exec(`DELETE FROM port_map WHERE port_id NOT IN (SELECT id FROM ports)`)
	}
	for _, e := range p.goneEndpoints {
		if p.keptNodes[e.Name] == 0 {
			t.exec(`DELETE FROM nodes WHERE id = ?`, e.ID)
		}
	}
	kept := map[int64]bool{}
	for _, l := range p.links {
		for i := range l.Ends {
			if !l.renumbered(i) {
				kept[l.old.Ends[i].PortID] = true
			}
		}
	}
	for _, e := range p.endpoints {
		if e.old == nil {
			continue
		}
		port := p.old.ports[e.PortID]
		if kept[port.id] = true; !e.relinked() {
			kept[port.peer.id] = true
		}
		if e.MAC != e.old.MAC {
			t.exec(`UPDATE ports SET mac = NULL WHERE id = ?`, e.PortID)
		}
		if e.old.Interface != "" && e.at() != e.old.at() {
			t.exec(`UPDATE ports SET interface = NULL WHERE id = ?`, e.PortID)
		}
		for _, a := range port.addresses {
			if allocated := e.spec.IPs == nil; !slices.Contains(e.IPs, a.ip) {
				t.exec(`DELETE FROM addresses WHERE id = ?`, a.id)
			} else if a.allocated != allocated {
				t.exec(`UPDATE addresses SET allocated = ? WHERE id = ?`, allocated, a.id)
			}
		}
	}
	for _, portID := range slices.Sorted(maps.Keys(p.old.ports)) {
		if port := p.old.ports[portID]; !kept[portID] {
			t.exec(`DELETE FROM ports WHERE id = ?`, portID)
		} else if port.unnumbered || port.connectTo != 0 {
			t.exec(`UPDATE ports SET number = ?, connect_to = NULL WHERE id = ?`, port.number, portID)
		}
	}
	for _, s := range p.goneSwitches {
		t.exec(`DELETE FROM nodes WHERE id = ?`, s.ID)
		p.old.lostSubnets = true
	}
	for _, s := range p.switches {
		if s.old != nil {
			if s.old.DPID != 0 && s.DPID != s.old.DPID {
				t.exec(`UPDATE nodes SET dpid = NULL WHERE id = ?`, s.ID)
			}
			for _, prefix := range without(s.old.Subnets, s.Subnets) {
				t.exec(`DELETE FROM subnets WHERE network_id = ? AND prefix = ?`, id, prefix.String())
				p.old.lostSubnets = true
			}
		}
	}
}

// take writes what the network gains, and fills in the ids of the plan.
func (w *publication) take(p *plan) {
	t, id := w.tx, p.old.ID
	if id == 0 {
		tenant := t.ensureTenant(p.doc.Tenant)
		id = t.insert(`INSERT INTO networks (tenant_id, name, app, spread) VALUES (?, ?, ?, ?)`, tenant, p.doc.Network, p.app, p.doc.Spread)
		p.old.ID = id
	} else if p.app != p.old.App || p.doc.Spread != p.old.Spread {
		t.exec(`UPDATE networks SET app = ?, spread = ? WHERE id = ?`, p.app, p.doc.Spread, id)
	}

	switchIDs := map[string]int64{}
	for _, s := range p.switches {
		var had []netip.Prefix
		dpid, pinned, pinnedTo := dpidColumn(s.DPID), s.Node != nil, any(nil)
		if s.Fixed {
			pinnedTo = s.Node.ID
		}
		if s.old == nil {
			s.ID = t.insert(`INSERT INTO nodes (network_id, kind, name, dpid, max_rules, pinned, pinned_to) VALUES (?, 'switch', ?, ?, ?, ?, ?)`,
				id, s.Name, dpid, orNull(s.MaxRules), pinned, pinnedTo)
		} else if had = s.old.Subnets; s.DPID != s.old.DPID || s.MaxRules != s.old.MaxRules ||
			pinned != (s.old.Node != nil) || s.fixedNode() != s.old.fixedNode() || len(p.old.faults) > 0 {
			t.exec(`UPDATE nodes SET dpid = ?, max_rules = ?, pinned = ?, pinned_to = ? WHERE id = ?`, dpid, orNull(s.MaxRules), pinned, pinnedTo, s.ID)
		}
		for _, prefix := range without(s.Subnets, had) {
			t.exec(`INSERT INTO subnets (network_id, node_id, prefix) VALUES (?, ?, ?)`, id, s.ID, prefix.String())
		}
		switchIDs[s.Name] = s.ID
	}
	for _, l := range p.links {
		t.writeLink(p.old, l, switchIDs)
	}
	nodeIDs, addresses := maps.Clone(p.keptNodes), t.addressRows()
	for _, e := range p.endpoints {
		if nodeIDs[e.Name] == 0 {
			nodeIDs[e.Name] = t.insert(`INSERT INTO nodes (network_id, kind, name, cores) VALUES (?, 'endpoint', ?, ?)`, id, e.Name, orNull(e.Cores))
		} else if e.Number == 1 && (e.old == nil || e.Cores != e.old.Cores) {
			t.exec(`UPDATE nodes SET cores = ? WHERE id = ?`, orNull(e.Cores), nodeIDs[e.Name])
		}
		if e.Host != "" {
			e.HostID = w.addHost(e.Host).ID
		}
		e.ID, e.SwitchID = nodeIDs[e.Name], switchIDs[e.Switch]
		if e.old != nil && e.HostID != e.old.HostID {
			delete(p.old.placed, e.ID) // as the trigger does, for whichever of its ports moves
		}
		t.writeEndpoint(id, e, p.old.ports[e.PortID], addresses)
	}
	addresses.flush()
	t.writePolicy(p)
	t.writeServices(p)
	t.writeLayers(p)
}

func dpidColumn(dpid uint64) string { return fmt.Sprintf("%016x", dpid) }

func (t *tx) addressRows() *bulk {
	return t.bulk(`INSERT INTO addresses (network_id, port_id, ip, allocated)`)
}

// writeEndpoint writes what is new about e. port is its stored port, if it has one.
func (t *tx) writeEndpoint(networkID int64, e *endpointPlan, port *portRow, addresses *bulk) {
	var had []netip.Addr
	if old := e.old; old == nil {
		e.PortID = t.insert(`INSERT INTO ports (network_id, node_id, number, mac, host_id, interface, port_security, enabled, auto_ip, max_connections)
			VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)`,
			networkID, e.ID, e.Number, e.MAC.String(), orNull(e.HostID), orNull(e.Interface), e.PortSecurity, e.Enabled, e.autoIP(), orNull(e.maxConnections()))
	} else {
		had = old.IPs
		if e.MAC != old.MAC || e.at() != old.at() || e.PortSecurity != old.PortSecurity || e.Enabled != port.enabled || e.autoIP() != port.autoIP ||
			e.maxConnections() != port.maxConnections {
			t.exec(`UPDATE ports SET mac = ?, host_id = ?, interface = ?, port_security = ?, enabled = ?, auto_ip = ?, max_connections = ? WHERE id = ?`,
				e.MAC.String(), orNull(e.HostID), orNull(e.Interface), e.PortSecurity, e.Enabled, e.autoIP(), orNull(e.maxConnections()), e.PortID)
		}
	}
	if e.relinked() {
		e.linkID, _ = t.connect(networkID, e.PortID, e.SwitchID, e.Port, e.spec.Guarantee)
	} else {
		e.linkID = port.link.id
		if t.writeGuarantee(e.linkID, port.link.Guarantee, e.spec.Guarantee); e.Enabled && !port.peer.enabled {
			t.exec(`UPDATE ports SET enabled = 1 WHERE id = ?`, port.peer.id)
		}
	}
	for _, ip := range without(e.IPs, had) {
		addresses.add(networkID, e.PortID, ip.String(), e.spec.IPs == nil)
	}
}

// connect links a port to a new port of a switch.
func (t *tx) connect(networkID, portID, switchID int64, number uint32, g Guarantee) (linkID, peerID int64) {
	peerID = t.insert(`INSERT INTO ports (network_id, node_id, number) VALUES (?, ?, ?)`, networkID, switchID, number)
	return t.insert(`INSERT INTO links (network_id, a_port_id, b_port_id, bandwidth, max_latency_ns) VALUES (?, ?, ?, ?, ?)`,
		networkID, portID, peerID, orNull(int64(g.Bandwidth)), orNull(int64(g.MaxLatency))), peerID
}

// without returns the values of a short list that are not in another.
func without[T comparable](values, unwanted []T) []T {
	return slices.DeleteFunc(slices.Clone(values), func(v T) bool { return slices.Contains(unwanted, v) })
}
