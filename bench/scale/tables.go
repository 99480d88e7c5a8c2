package main

import (
	"context"
	"database/sql"
	"fmt"
	"slices"
	"strings"

	"github.com/weftnet/weft/bench/scale/internal/workload"
)

const (
	networksPerCommit = 500
	rowsPerInsert     = 500
)

// networkID returns the id under which a network is written.
func networkID(index int) int64 { return int64(index) + 1 }

// A writer is a transaction that keeps its first error, and then does nothing.
type writer struct {
	ctx context.Context
	tx  *sql.Tx
	err error
}

func (d *deployment) transact(ctx context.Context, f func(*writer)) error {
	tx, err := d.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	w := &writer{ctx: ctx, tx: tx}
	if f(w); w.err != nil {
		_ = tx.Rollback()
		return w.err
	}
	return tx.Commit()
}

// exec returns the id of the row that the statement inserted, if it did.
func (w *writer) exec(statement string, args ...any) (id int64) {
	if w.err != nil {
		return 0
	}
	result, err := w.tx.ExecContext(w.ctx, statement, args...)
	if err == nil {
		id, err = result.LastInsertId()
	}
	if err != nil {
		w.err = fmt.Errorf("%.60s: %w", statement, err)
	}
	return id
}

func (w *writer) id(query string, args ...any) (id int64) {
	if w.err == nil {
		if err := w.tx.QueryRowContext(w.ctx, query, args...).Scan(&id); err != nil {
			w.err = fmt.Errorf("%.60s: %w", query, err)
		}
	}
	return id
}

// column returns the one column of a query.
func (d *deployment) column(ctx context.Context, query string, args ...any) (values []string, err error) {
	rows, err := d.db.QueryContext(ctx, query, args...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	for rows.Next() {
		values = append(values, "")
		if err := rows.Scan(&values[len(values)-1]); err != nil {
			return nil, err
		}
	}
	return values, rows.Err()
}

// A table collects rows for one that was empty, and numbers them.
type table struct {
	name, columns string
	last          int64
	rows          [][]any
}

func (t *table) add(values ...any) (id int64) {
	t.last++
	t.rows = append(t.rows, append([]any{t.last}, values...))
	return t.last
}

func (t *table) flush(w *writer) {
	for rows := range slices.Chunk(t.rows, rowsPerInsert) {
		row := ", (?" + strings.Repeat(", ?", len(rows[0])-1) + ")"
		w.exec(fmt.Sprintf("INSERT INTO %s (id, %s) VALUES%s", t.name, t.columns, strings.Repeat(row, len(rows))[1:]), slices.Concat(rows...)...)
	}
	t.rows = nil
}

// writeWorkload fills the virtual tables, and no mapping or label.
func (d *deployment) writeWorkload(ctx context.Context) error {
	hostIDs := make([]int64, d.workload.Hosts())
	err := d.transact(ctx, func(w *writer) {
		for i := range hostIDs {
			hostIDs[i] = w.hostID(i)
		}
	})
	if err != nil {
		return err
	}
	tenants := &table{name: "tenants", columns: "name"}
	networks := &table{name: "networks", columns: "tenant_id, name"}
	nodes := &table{name: "nodes", columns: "network_id, kind, name"}
	subnets := &table{name: "subnets", columns: "network_id, node_id, prefix"}
	ports := &table{name: "ports", columns: "network_id, node_id, number, mac, host_id, interface"}
	links := &table{name: "links", columns: "network_id, a_port_id, b_port_id"}
	addresses := &table{name: "addresses", columns: "network_id, port_id, ip"}
	firewalls := &table{name: "firewalls", columns: "network_id, port_id, node_id, direction"}
	rules := &table{name: "firewall_rules", columns: "network_id, firewall_id, position, verdict, protocol, dst_ports"}

	tenant := ""
	for batch := range slices.Chunk(d.workload.Networks, networksPerCommit) {
		for _, n := range batch {
			if n.Tenant != tenant {
				tenant = n.Tenant
				tenants.add(tenant)
			}
			network := networks.add(tenants.last, n.Name)
			lan := nodes.add(network, "switch", workload.SwitchName)
			subnets.add(network, lan, workload.Subnet)
			if n.Guarded {
				rules.add(network, firewalls.add(network, nil, lan, "in"), 0, "allow", "icmp", nil)
				rules.add(network, firewalls.last, 1, "allow", "tcp", "22")
			}
			for i, p := range n.Ports {
				endpoint := nodes.add(network, "endpoint", workload.EndpointName(i))
				port := ports.add(network, endpoint, 1, n.MAC(i).String(), hostIDs[p.Host], p.Interface)
				links.add(network, port, ports.add(network, lan, workload.Number(i), nil, nil, nil))
				addresses.add(network, port, workload.IP(i).String())
				if p.Guarded {
					rules.add(network, firewalls.add(network, port, nil, "in"), 0, "allow", "tcp", "22")
				}
			}
		}
		err := d.transact(ctx, func(w *writer) {
			for _, t := range []*table{tenants, networks, nodes, subnets, ports, links, addresses, firewalls, rules} {
				t.flush(w)
			}
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (w *writer) hostID(host int) int64 {
	return w.id(`SELECT id FROM phys_nodes WHERE name = ?`, workload.HostName(host))
}

func (w *writer) nodeID(n workload.Network, kind, name string) int64 {
	return w.id(`SELECT id FROM nodes WHERE network_id = ? AND kind = ? AND name = ?`, networkID(n.Index), kind, name)
}

func (w *writer) setEnabled(n workload.Network, port int, enabled bool) {
	id := w.id(`SELECT id FROM ports WHERE network_id = ? AND mac = ?`, networkID(n.Index), n.MAC(port).String())
	w.exec(`UPDATE ports SET enabled = ? WHERE id = ?`, enabled, id)
}

// insertEndpoint adds an endpoint after the network's own. Its number and address
// are left to be allocated, and the lowest that are free are those of the workload.
func (w *writer) insertEndpoint(n workload.Network, p workload.Port) {
	i := len(n.Ports)
	node := w.exec(`INSERT INTO nodes (network_id, name) VALUES (?, ?)`, networkID(n.Index), workload.EndpointName(i))
	w.exec(`INSERT INTO ports (node_id, connect_to, mac, host_id, interface) VALUES (?, ?, ?, ?, ?)`,
		node, w.nodeID(n, "switch", workload.SwitchName), n.MAC(i).String(), w.hostID(p.Host), p.Interface)
}

// deleteEndpoint undoes insertEndpoint.
func (w *writer) deleteEndpoint(n workload.Network) {
	w.exec(`DELETE FROM nodes WHERE id = ?`, w.nodeID(n, "endpoint", workload.EndpointName(len(n.Ports))))
}
