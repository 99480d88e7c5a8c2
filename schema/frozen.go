package schema

import (
	"cmp"
	"slices"
)

// A hostInterface is an interface on a host.
type hostInterface struct {
	hostID int64
	name   string
}

func (e *Endpoint) at() hostInterface { return hostInterface{e.HostID, e.Interface} }

func (i hostInterface) isSet() bool { return i.hostID != 0 && i.name != "" }

// An interfaceUser is the endpoint whose row names an interface.
type interfaceUser struct {
	networkID         int64
	network, endpoint string
}

func (t *tx) usersOf(interfaces []hostInterface) map[hostInterface]interfaceUser {
	users := map[hostInterface]interfaceUser{}
	for chunk := range slices.Chunk(interfaces, 32) {
		var args []any
		for _, i := range chunk {
			args = append(args, i.hostID, i.name)
		}
		var i hostInterface
		var u interfaceUser
		var tenant, network string
		t.each(into{&i.hostID, &i.name, &u.networkID, &tenant, &network, &u.endpoint}, func() {
			u.network = tenant + "/" + network
			users[i] = u
		}, `SELECT p.host_id, p.interface, p.network_id, COALESCE(t.name, ''), COALESCE(w.name, ''), COALESCE(n.name, '')
			FROM ports p LEFT JOIN nodes n ON n.id = p.node_id
			LEFT JOIN networks w ON w.id = p.network_id LEFT JOIN tenants t ON t.id = w.tenant_id
			WHERE `+repeat(`p.host_id = ? AND p.interface = ?`, ` OR `, len(chunk)), args...)
	}
	return users
}

// freeze gives a network whose rows are wrong its last good version. Its name, its
// plugin, its hosts and its backends' health still follow the tables, and it keeps no
// interface that another network has taken.
func (w *publication) freeze(n *stored, problem string) {
	last := w.readVersions([]int64{n.ID})[n.ID]
	if last == nil || last.Deleted {
		last = &Network{ID: n.ID, App: DefaultApp}
	}
	last.Frozen, last.Problem = true, problem
	last.Tenant, last.Name = cmp.Or(n.Tenant, last.Tenant), n.Name
	last.PluginDigest = cmp.Or(w.pluginDigest(last.Tenant, last.App), last.PluginDigest)

	var hosts []int64
	var doubtful []hostInterface
	for _, e := range last.Endpoints {
		hosts = append(hosts, e.HostID)
		if port := n.ports[e.PortID]; e.at().isSet() && (port == nil || port.at != e.at()) {
			doubtful = append(doubtful, e.at())
		}
	}
	w.readHosts(hosts)
	users := w.usersOf(doubtful)
	for i := range last.Endpoints {
		e := &last.Endpoints[i]
		if user, used := users[e.at()]; used && user.networkID != n.ID {
			e.Interface = ""
		}
		if h := w.hosts[e.HostID]; h != nil {
			e.Host = h.Name
		} else {
			e.HostID, e.Host, e.Path, e.Cores = 0, "", nil, 0
		}
	}
	n.followHealth(last)
	n.Network = last
}

// robbedBy returns the other networks whose frozen versions have an interface that
// one of these has taken.
func (w *publication) robbedBy(networks []*stored) []int64 {
	if !w.anyFrozen {
		return nil
	}
	ids := idsOfNetworks(networks)
	return without(distinct(idsOf(w.tx, ids, `SELECT f.network_id FROM ports p
		JOIN frozen_ports f ON f.host_id = p.host_id AND f.interface = p.interface
		WHERE p.network_id IN (?) AND f.network_id <> p.network_id`)), ids)
}

func (w *publication) updateFrozenPorts(networks []*stored) {
	if w.anyFrozen {
		w.execOf(idsOfNetworks(networks), `DELETE FROM frozen_ports WHERE network_id IN (?)`)
	}
	rows := w.bulk(`INSERT INTO frozen_ports (network_id, port_id, host_id, interface)`)
	for _, n := range networks {
		for i := 0; n.Frozen && i < len(n.Endpoints); i++ {
			if e := &n.Endpoints[i]; e.HostID != 0 {
				rows.add(n.ID, e.PortID, e.HostID, orNull(e.Interface))
			}
		}
	}
	rows.flush()
}
