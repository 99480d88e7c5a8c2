package schema

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
)

// A KeyMismatchError refuses a key because the host's name is bound to another.
type KeyMismatchError struct {
	Host string
}

func (e *KeyMismatchError) Error() string {
	return fmt.Sprintf("host %q is enrolled with another key: choose another name or, if the host was rebuilt, run \"weft delete host %s\"", e.Host, e.Host)
}

// A TunnelIPError refuses a tunnel IP because another host has it.
type TunnelIPError struct {
	IP   netip.Addr
	Host string // that has the address
}

func (e *TunnelIPError) Error() string {
	return fmt.Sprintf("tunnel IP %s belongs to host %q: choose another or, if that host is gone, run \"weft delete host %s\"", e.IP, e.Host, e.Host)
}

const hostQuery = `SELECT id, name, COALESCE(key_fingerprint, ''), COALESCE(tunnel_ip, ''), kind = 'host', COALESCE(dpid, ''), state <> 'unseen',
	EXISTS (SELECT 1 FROM phys_links WHERE a_node_id = phys_nodes.id) OR EXISTS (SELECT 1 FROM phys_links WHERE b_node_id = phys_nodes.id)
	FROM phys_nodes `

// hostRow receives hostQuery.
type hostRow struct {
	Host
	tunnelIP, dpid string
	isHost, seen   bool
	linked         bool            // it has a physical link
	trunks         map[string]bool // the ports of those, once they have been read
}

// mayHold says that the node is an enrolled host, or a switch that has connected.
func (r *hostRow) mayHold() bool {
	return r != nil && (r.isHost && r.KeyFingerprint != "" || r.DPID != 0 && r.seen)
}

func (r *hostRow) columns() into {
	return into{&r.ID, &r.Name, &r.KeyFingerprint, &r.tunnelIP, &r.isHost, &r.dpid, &r.seen, &r.linked}
}

// host counts a tunnel IP as none unless it is in its one spelling, in which the
// table keeps it unique. The host's agent sets it again when it next connects.
func (r *hostRow) host() Host {
	r.TunnelIP, r.DPID = netip.Addr{}, 0
	if r.dpid != "" {
		r.DPID, _ = strconv.ParseUint(r.dpid, 16, 64) // a constraint keeps it readable
	}
	if ip, ok := parseIP(r.tunnelIP); ok && isTunnelIP(ip) {
		r.TunnelIP = ip
	}
	return r.Host
}

func isTunnelIP(ip netip.Addr) bool {
	return ip.IsValid() && !ip.IsUnspecified() && !ip.IsMulticast() && !ip.Is4In6() && ip.Zone() == ""
}

func (t *tx) host(name string) (r hostRow, found bool) {
	found = t.get(r.columns(), hostQuery+`WHERE name = ?`, name)
	r.host()
	return r, found
}

// readHosts adds the hosts with these ids to those that w knows.
func (w *publication) readHosts(ids []int64) {
	ids = slices.DeleteFunc(ids, func(id int64) bool { return id == 0 || w.hosts[id] != nil })
	var r hostRow
	eachOf(w.tx, distinct(ids), r.columns(), func() { w.noteHost(r) }, hostQuery+`WHERE id IN (?)`)
}

func (w *publication) readHostsNamed(names []string) {
	var r hostRow
	eachOf(w.tx, without(distinct(names), []string{""}), r.columns(), func() { w.noteHost(r) }, hostQuery+`WHERE name IN (?)`)
}

func (w *publication) noteHost(r hostRow) {
	r.host()
	w.hosts[r.ID], w.hostsByName[r.Name] = &r, &r
}

// addHost returns a host that readHostsNamed has looked for, and makes its row if it had none.
func (w *publication) addHost(name string) Host {
	if w.hostsByName[name] == nil {
		id := w.insert(`INSERT INTO phys_nodes (name) VALUES (?)`, name)
		w.noteHost(hostRow{Host: Host{ID: id, Name: name}, isHost: true})
		w.changedHosts = append(w.changedHosts, id)
	}
	return w.hostsByName[name].Host
}

// dropUnusedHosts deletes and returns those of the hosts that are neither enrolled nor
// declared, and that nothing refers to.
func (t *tx) dropUnusedHosts(ids []int64) (dropped []int64) {
	dropped = idsOf(t, ids, `SELECT id FROM phys_nodes h WHERE id IN (?) AND key_fingerprint IS NULL AND kind = 'host'
		AND declared = 0 AND COALESCE(max_rules, cores, bandwidth, latency_ns) IS NULL AND underlay = 1
		AND NOT EXISTS (SELECT 1 FROM phys_links WHERE a_node_id = h.id) AND NOT EXISTS (SELECT 1 FROM phys_links WHERE b_node_id = h.id)
		AND NOT EXISTS (SELECT 1 FROM nodes WHERE pinned_to = h.id)
		AND NOT EXISTS (SELECT 1 FROM node_reservations WHERE phys_node_id = h.id)
		AND NOT EXISTS (SELECT 1 FROM ports WHERE host_id = h.id)
		AND NOT EXISTS (SELECT 1 FROM frozen_ports WHERE host_id = h.id)
		AND NOT EXISTS (SELECT 1 FROM phys_ports WHERE phys_node_id = h.id)`)
	for _, id := range dropped {
		t.exec(`DELETE FROM phys_nodes WHERE id = ?`, id)
	}
	return dropped
}

// Hosts returns all hosts in order of name, with those that have yet to enrol.
func (s *Store) Hosts(ctx context.Context) (hosts []Host, err error) {
	err = s.read(ctx, func(t *tx) {
		var r hostRow
		hosts = nil
		t.each(r.columns(), func() { hosts = append(hosts, r.host()) }, hostQuery+`WHERE kind = 'host' ORDER BY name`)
	})
	return hosts, err
}

// Host returns the host or the OpenFlow switch of that name, or [ErrNotFound].
func (s *Store) Host(ctx context.Context, name string) (h Host, err error) {
	err = s.look(ctx, func(t *tx) {
		r, found := t.host(name)
		if h = r.Host; !found {
			t.fail(fmt.Errorf("host %q %w", name, ErrNotFound))
		}
	})
	return h, err
}

// Thousands of hosts may enrol at once. So what the next calls write stays pending,
// and their networks are published in batches.

// EnrolHost binds a name to a key the first time, and from then on refuses any
// other key under that name with a [KeyMismatchError].
func (s *Store) EnrolHost(ctx context.Context, name, keyFingerprint string) (Host, error) {
	if err := CheckHostName(name); err != nil {
		return Host{}, err
	}
	if keyFingerprint == "" {
		return Host{}, fmt.Errorf("host %q: the key's fingerprint is empty", name)
	}
	var h Host
	err := s.writePending(ctx, func(t *tx) {
		r, found := t.host(name)
		switch h = r.Host; {
		case !found:
			h = Host{Name: name, KeyFingerprint: keyFingerprint}
			h.ID = t.insert(`INSERT INTO phys_nodes (name, key_fingerprint) VALUES (?, ?)`, name, keyFingerprint)
		case !r.isHost:
			t.fail(fmt.Errorf("%q is the name of a physical switch: choose another for the host", name))
		case h.KeyFingerprint == keyFingerprint:
		case h.KeyFingerprint == "":
			h.KeyFingerprint = keyFingerprint
			t.exec(`UPDATE phys_nodes SET key_fingerprint = ?, state = 'unseen', problem = NULL WHERE id = ?`, keyFingerprint, h.ID)
		default:
			t.fail(&KeyMismatchError{Host: name})
		}
	})
	if err != nil {
		return Host{}, err
	}
	return h, nil
}

// SetTunnelIP records where an enrolled host ends its tunnels. It returns a
// [TunnelIPError] if another host has the address.
func (s *Store) SetTunnelIP(ctx context.Context, hostID int64, ip netip.Addr) error {
	if ip = ip.Unmap(); !isTunnelIP(ip) {
		return fmt.Errorf("tunnel IP %q is not a unicast address", ip)
	}
	return s.writePending(ctx, func(t *tx) {
		var id int64
		var name string
		switch {
		case !t.get(into{&id}, `SELECT id FROM phys_nodes WHERE id = ? AND key_fingerprint IS NOT NULL`, hostID):
			t.fail(fmt.Errorf("enrolled host %d %w", hostID, ErrNotFound))
		case !t.get(into{&id, &name}, `SELECT id, name FROM phys_nodes WHERE tunnel_ip = ?`, ip.String()):
			t.exec(`UPDATE phys_nodes SET tunnel_ip = ? WHERE id = ?`, ip.String(), hostID)
		case id != hostID:
			t.fail(&TunnelIPError{IP: ip, Host: name})
		}
	})
}

// DeleteHost forgets a host's key and tunnel IP, and stops waiting for it to drop
// any label. Endpoints that name the host stay, and wait for it to enrol again.
// Pinned switches and paths move off it.
func (s *Store) DeleteHost(ctx context.Context, name string) (Revision, error) {
	return s.publish(ctx, func(w *publication) {
		h, found := w.host(name)
		if !found || !h.isHost {
			w.fail(fmt.Errorf("host %q %w", name, ErrNotFound))
			return
		}
		networks := w.ids(`SELECT network_id FROM ports WHERE host_id = ? UNION SELECT network_id FROM holders WHERE host_id = ?
			UNION SELECT network_id FROM frozen_ports WHERE host_id = ?
			UNION SELECT network_id FROM node_reservations WHERE phys_node_id = ?`, h.ID, h.ID, h.ID, h.ID)
		w.begin()
		if w.anyReserved && h.KeyFingerprint != "" {
			w.exec(`UPDATE phys_nodes SET state = 'down', problem = 'it has been deleted' WHERE id = ?`, h.ID)
		}
		w.forgetHost(h.ID)
		w.changedHosts = append(w.changedHosts, h.ID)
		w.remap(networks)
		w.dropUnusedHosts([]int64{h.ID})
	})
}

// ForgetUnusedHost undoes the enrolment of a host that has no tunnel IP, as when
// its first session was refused. It leaves any other host as it is.
func (s *Store) ForgetUnusedHost(ctx context.Context, id int64) error {
	return s.writePending(ctx, func(t *tx) {
		if t.get(into{&id}, `SELECT id FROM phys_nodes WHERE id = ? AND kind = 'host' AND tunnel_ip IS NULL`, id) {
			t.forgetHost(id)
		}
	})
}

func (t *tx) forgetHost(id int64) {
	t.exec(`UPDATE phys_nodes SET key_fingerprint = NULL, tunnel_ip = NULL
		WHERE id = ? AND (key_fingerprint IS NOT NULL OR tunnel_ip IS NOT NULL)`, id)
	t.dropUnusedHosts([]int64{id})
}
