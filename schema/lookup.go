package schema

import (
	"context"
	"fmt"
)

// TunnelScope is the scope of the labels that travel between hosts. See also [LinkScope].
const TunnelScope = "tunnel"

// A Lookup is a question to the mapping tables. Its kind says what ID and Name are.
type Lookup struct {
	Kind      LookupKind
	NetworkID int64 // for a lookup from the virtual side
	ID        int64
	Name      string
}

// A LookupKind is one direction of one mapping table.
type LookupKind uint8

// The kinds of lookup.
const (
	// From the virtual side.
	PlaceOfNode     LookupKind = iota + 1 // ID is in nodes
	PathOfLink                            // ID is in links; in order of Hop
	InterfaceOfPort                       // ID is in ports
	LabelOfPort                           // ID is in ports, and Name is the scope
	LabelOfFloodSet                       // ID is a switch in nodes, and Name is the scope

	// From the physical side.
	NodesOnPhysNode // ID is in phys_nodes; in order of NodeID
	LinksOnPhysLink // ID is in phys_links; in order of LinkID and Hop
	PortOnInterface // ID is in phys_nodes, and Name is the interface
	OwnerOfLabel    // ID is the label, and Name is the scope; a freed label names nothing
)

// A Mapping is a row of a mapping table, whichever side it was found from. It has
// NetworkID and
//
//	for a node:  NodeID, PhysNodeID
//	for a link:  LinkID, Hop, Label, and PhysLinkID unless it crosses the underlay
//	for a port:  PortID, PhysNodeID, Interface
//	for a label: Scope, Label, and PortID, or NodeID for a flood set, or LinkID and Hop
type Mapping struct {
	NetworkID              int64
	NodeID, PortID, LinkID int64
	PhysNodeID, PhysLinkID int64
	Hop                    int
	Interface, Scope       string
	Label                  Label
}

// A Basis says how long an answer holds: in this database and epoch, for as long
// as the version of NetworkID is at Position. If NetworkID is zero, that is the head.
type Basis struct {
	Identity
	NetworkID int64
	Position
}

// An Answer is what a lookup found.
type Answer struct {
	Mappings []Mapping
	// Basis is zero if the rows may have changes that are not published yet. A
	// failover could lose those without moving any position.
	Basis Basis
}

// A mappingTable reads one kind of Mapping.
type mappingTable struct {
	query   string
	columns func(*Mapping) into
}

var (
	nodeMappings = mappingTable{
		`SELECT n.network_id, m.node_id, m.phys_node_id FROM node_map m JOIN nodes n ON n.id = m.node_id WHERE `,
		func(m *Mapping) into { return into{&m.NetworkID, &m.NodeID, &m.PhysNodeID} },
	}
	pathMappings = mappingTable{
		`SELECT l.network_id, m.link_id, m.hop, COALESCE(m.phys_link_id, 0), m.label FROM path_map m JOIN links l ON l.id = m.link_id WHERE `,
		func(m *Mapping) into { return into{&m.NetworkID, &m.LinkID, &m.Hop, &m.PhysLinkID, &m.Label} },
	}
	portMappings = mappingTable{
		`SELECT p.network_id, m.port_id, i.phys_node_id, i.name FROM port_map m
		 JOIN ports p ON p.id = m.port_id JOIN phys_ports i ON i.id = m.phys_port_id WHERE `,
		func(m *Mapping) into { return into{&m.NetworkID, &m.PortID, &m.PhysNodeID, &m.Interface} },
	}
	// A port that is moved or deleted leaves port_map at once. If its network has a
	// problem, the hosts keep it where the last good version has it.
	frozenMappings = mappingTable{
		`SELECT network_id, port_id, host_id, interface FROM frozen_ports WHERE interface IS NOT NULL AND `,
		portMappings.columns,
	}
	labelMappings = mappingTable{
		`SELECT network_id, COALESCE(port_id, 0), COALESCE(node_id, 0), COALESCE(link_id, 0), COALESCE(hop, 0), scope, label FROM labels WHERE `,
		func(m *Mapping) into {
			return into{&m.NetworkID, &m.PortID, &m.NodeID, &m.LinkID, &m.Hop, &m.Scope, &m.Label}
		},
	}
)

// Lookup reads the mapping tables as of a position or later, perhaps on a replica.
// Finding nothing is no error.
func (s *Store) Lookup(ctx context.Context, at Position, q Lookup) (a Answer, err error) {
	err = s.readAt(ctx, at, func(t *tx) {
		var network int64
		a.Mappings, network = t.mappings(q)
		a.Basis = t.basis(network)
	})
	if err != nil {
		return Answer{}, err
	}
	return a, nil
}

// Mappings is Lookup for a caller that keeps no answer. Without replicas, most kinds
// take it one round trip.
func (s *Store) Mappings(ctx context.Context, at Position, q Lookup) (found []Mapping, err error) {
	read := func(t *tx) { found, _ = t.mappings(q) }
	if s.hasReplicas() || q.Kind == InterfaceOfPort || q.Kind == PortOnInterface { // which may take two statements
		err = s.readAt(ctx, at, read)
	} else if err = s.look(ctx, read); err == nil {
		s.primaryReads.Add(1)
	}
	return found, err
}

// mappings also returns the one network that can change the answer, or zero if any can.
func (t *tx) mappings(q Lookup) (found []Mapping, network int64) {
	find := func(table mappingTable, where string, args ...any) bool {
		var m Mapping
		t.eachIn(frequently, table.columns(&m), func() { found = append(found, m) }, table.query+where, args...)
		return len(found) > 0
	}
	switch q.Kind {
	case PlaceOfNode:
		find(nodeMappings, `n.network_id = ? AND m.node_id = ?`, q.NetworkID, q.ID)
	case PathOfLink:
		find(pathMappings, `l.network_id = ? AND m.link_id = ? ORDER BY m.hop`, q.NetworkID, q.ID)
	case InterfaceOfPort:
		if !find(portMappings, `p.network_id = ? AND m.port_id = ?`, q.NetworkID, q.ID) {
			find(frozenMappings, `network_id = ? AND port_id = ?`, q.NetworkID, q.ID)
		}
	case LabelOfPort:
		find(labelMappings, `network_id = ? AND port_id = ? AND scope = ?`, q.NetworkID, q.ID, q.Name)
	case LabelOfFloodSet:
		find(labelMappings, `network_id = ? AND port_id IS NULL AND node_id = ? AND scope = ?`, q.NetworkID, q.ID, q.Name)

	case NodesOnPhysNode:
		find(nodeMappings, `m.phys_node_id = ? ORDER BY m.node_id`, q.ID)
		return found, 0
	case LinksOnPhysLink:
		find(pathMappings, `m.phys_link_id = ? ORDER BY m.link_id, m.hop`, q.ID)
		return found, 0
	// In these two a unique key keeps other networks out until the row has changed.
	case PortOnInterface:
		if find(portMappings, `i.phys_node_id = ? AND i.name = ?`, q.ID, q.Name) ||
			find(frozenMappings, `host_id = ? AND interface = ?`, q.ID, q.Name) {
			return found, found[0].NetworkID
		}
		return nil, 0
	case OwnerOfLabel:
		if find(labelMappings, `label = ? AND scope = ? AND freed_revision IS NULL`, q.ID, q.Name) {
			return found, found[0].NetworkID
		}
		return nil, 0
	default:
		t.fail(fmt.Errorf("there is no lookup of kind %d", q.Kind))
	}
	return found, q.NetworkID
}

// basis returns that of a network's version or, if there is none, of the head. So
// it does for a network with a problem, whose mappings others may take away.
func (t *tx) basis(network int64) (b Basis) {
	var pending bool
	if network != 0 && t.get(into{&b.DatabaseID, &b.RestoreEpoch, &b.Revision, &b.Stamp, &pending},
		`SELECT m.database_id, m.restore_epoch, v.revision, v.stamp,
			EXISTS (SELECT 1 FROM changes WHERE revision IS NULL AND network_id = ?)
		 FROM meta m, versions v WHERE v.network_id = ? AND v.problem IS NULL`, network, network) {
		b.NetworkID = network
	} else {
		t.get(into{&b.DatabaseID, &b.RestoreEpoch, &b.Revision, &b.Stamp, &pending},
			`SELECT database_id, restore_epoch, revision, stamp, EXISTS (SELECT 1 FROM changes WHERE revision IS NULL) FROM meta`)
	}
	if pending {
		return Basis{}
	}
	return b
}
