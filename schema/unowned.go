package schema

import "slices"

// publishUnowned publishes the pending changes that belong to no network.
//
// Triggers log such a change once more for each network that it concerns. On MySQL
// they know only the networks in the writer's snapshot, which may be old. So it
// returns any others: those that are not pending and whose versions are outdated.
func (w *publication) publishUnowned() (outdated []int64) {
	var ids []int64
	var id int64
	var r row
	changed := map[string][]int64{}
	w.each(into{&id, &r.table, &r.id}, func() { ids, changed[r.table] = append(ids, id), append(changed[r.table], r.id) },
		`SELECT id, table_name, row_id FROM changes WHERE revision IS NULL AND network_id IS NULL`)
	if len(ids) == 0 {
		return nil
	}
	w.begin()
	w.stampChanges(ids)
	w.changedHosts = distinct(changed["phys_nodes"])
	c := fabricChange{nodes: w.changedHosts, links: changed["phys_links"], better: true}
	ports := distinct(changed["phys_ports"])
	if w.fabricChanged = len(c.nodes)+len(c.links)+len(ports) > 0; w.fabricChanged && (w.anyReserved || w.anyStranded) {
		c.links = distinct(slices.Concat(c.links,
			idsOf(w.tx, ports, `SELECT id FROM phys_links WHERE a_port_id IN (?)`),
			idsOf(w.tx, ports, `SELECT id FROM phys_links WHERE b_port_id IN (?)`)))
		w.queueRemap(w.concerned(c))
	}
	if !w.mysql {
		return nil
	}
	return w.outdated(w.changedHosts, distinct(changed["tenants"]), distinct(changed["plugins"]))
}

// outdated returns the networks that are not pending, though their versions do not
// show these rows as they are.
func (w *publication) outdated(hosts, tenants, plugins []int64) (ids []int64) {
	pending := distinct(w.ids(`SELECT DISTINCT network_id FROM changes WHERE revision IS NULL AND network_id IS NOT NULL`))
	concerned := slices.DeleteFunc(distinct(slices.Concat(
		idsOf(w.tx, hosts, `SELECT DISTINCT network_id FROM ports WHERE host_id IN (?)`),
		idsOf(w.tx, hosts, `SELECT DISTINCT network_id FROM holders WHERE host_id IN (?)`),
		idsOf(w.tx, hosts, `SELECT DISTINCT network_id FROM frozen_ports WHERE host_id IN (?)`),
		idsOf(w.tx, tenants, `SELECT id FROM networks WHERE tenant_id IN (?)`),
		idsOf(w.tx, plugins, `SELECT n.id FROM plugins p JOIN networks n ON n.tenant_id = p.tenant_id WHERE p.id IN (?)`),
	)), among(pending))
	if len(concerned) == 0 {
		return nil
	}
	w.readHosts(slices.Clone(hosts))
	versions := w.readVersions(concerned)
	var id int64
	var tenant, digest string
	heads := map[int64][2]string{}
	eachOf(w.tx, concerned, into{&id, &tenant, &digest}, func() { heads[id] = [2]string{tenant, digest} },
		`SELECT w.id, COALESCE(t.name, ''), COALESCE(g.digest, '') FROM `+networksWithPlugins+` WHERE w.id IN (?)`)
	return slices.DeleteFunc(concerned, func(id int64) bool {
		n := versions[id]
		return n != nil && heads[id] == [2]string{n.Tenant, n.PluginDigest} && w.showsHosts(n, hosts)
	})
}

func among(sorted []int64) func(int64) bool {
	return func(id int64) bool {
		_, found := slices.BinarySearch(sorted, id)
		return found
	}
}

// showsHosts says whether a version has some hosts, which are sorted, as they are.
func (w *publication) showsHosts(n *Network, hosts []int64) bool {
	changed := among(hosts)
	holds := map[int64]bool{}
	for _, h := range n.Holders {
		if holds[h.ID] = true; changed(h.ID) && (w.hosts[h.ID] == nil || w.hosts[h.ID].Host != h.Host) {
			return false
		}
	}
	return !slices.ContainsFunc(n.Endpoints, func(e Endpoint) bool {
		h := w.hosts[e.HostID]
		return changed(e.HostID) && (h == nil || !h.isHost && e.Path == nil || h.Name != e.Host || holds[h.ID] != h.mayHold())
	})
}
