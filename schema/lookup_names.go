package schema

import (
	"context"
	"fmt"
	"strings"
)

// Lookups take and give the physical side by id. These translate for people.

// PhysNodeID returns the id of a host or a physical switch, or [ErrNotFound].
func (s *Store) PhysNodeID(ctx context.Context, name string) (id int64, err error) {
	err = s.read(ctx, func(t *tx) {
		if !t.get(into{&id}, `SELECT id FROM phys_nodes WHERE name = ?`, name) {
			t.fail(fmt.Errorf("host %.253q %w", name, ErrNotFound))
		}
	})
	return id, err
}

// PhysLinkID returns the id of the link on a physical node's port, or [ErrNotFound].
func (s *Store) PhysLinkID(ctx context.Context, node, port string) (id int64, err error) {
	err = s.read(ctx, func(t *tx) {
		if !t.get(into{&id}, `SELECT l.id FROM phys_nodes n JOIN phys_ports p ON p.phys_node_id = n.id
			JOIN phys_links l ON l.a_port_id = p.id OR l.b_port_id = p.id WHERE n.name = ? AND p.name = ?`, node, port) {
			t.fail(fmt.Errorf("a physical link at %.320q %w", node+"/"+port, ErrNotFound))
		}
	})
	return id, err
}

// PhysNames returns, by id, the names of the physical nodes in these mappings, and
// the ends of their physical links as NODE/PORT. One that has gone has empty names.
func (s *Store) PhysNames(ctx context.Context, mappings []Mapping) (nodes map[int64]string, links map[int64][2]string, err error) {
	err = s.read(ctx, func(t *tx) {
		nodes, links = map[int64]string{}, map[int64][2]string{}
		for _, m := range mappings {
			if name, known := nodes[m.PhysNodeID]; !known && m.PhysNodeID != 0 {
				t.get(into{&name}, `SELECT name FROM phys_nodes WHERE id = ?`, m.PhysNodeID)
				nodes[m.PhysNodeID] = name
			}
			if _, known := links[m.PhysLinkID]; known || m.PhysLinkID == 0 {
				continue
			}
			var a, aPort, b, bPort string
			if t.get(into{&a, &aPort, &b, &bPort}, `SELECT a_node, COALESCE(a_port, ''), b_node, COALESCE(b_port, '')
				FROM phys_link_names WHERE phys_link_id = ?`, m.PhysLinkID) {
				links[m.PhysLinkID] = [2]string{strings.TrimSuffix(a+"/"+aPort, "/"), strings.TrimSuffix(b+"/"+bPort, "/")}
			}
		}
	})
	return nodes, links, err
}
