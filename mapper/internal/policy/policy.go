// Package policy compiles all that the provider puts on a network's ports into what hosts run.
//
// Only the last rule that a packet meets in a layer runs, so each job has its own. A port
// gets those that it needs, from the guest outwards:
//
//	mirror
//	port-security  two layers, from package portsec
//	cap-out
//	billing        between the caps, so that each way it counts what the cap has let through
//	cap-in
//	firewall       from package firewall; position 100
//	qos            200: DSCP and MSS
//	balancer       300: on every port, since the client's host picks the backend
//	hairpin        turns back what a backend has picked itself for
//	nat            400: one-to-one
//	source-nat
//	nat-routes     on every port: finds the one that has an outside address, or a block of its ports
//
// Owners' layers lie among those, by their positions.
//
// What is the same for all ports is in shared groups, which layers only name. So a backend that
// fails costs hosts one group, however many clients it has. Each port, group and table is first
// reduced to a plan, which is plain data, and is compiled only if the last version's differs.
package policy

import (
	"maps"
	"slices"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/internal/firewall"
	"github.com/weftnet/weft/schema"
)

// A Policy is that of one version of a network. It never changes, and shares with the last
// version's all that is the same. Nil is that of a network that has only port security.
type Policy struct {
	firewall *firewall.Policy
	*services
}

// services is all of a policy but its firewalls.
type services struct {
	plain    *port                // what a port has that is not listed
	ports    map[int64]placedPort // by id
	groups   parts[*hostproto.RuleGroup]
	tables   parts[*hostproto.MappingTable]
	problems []string
}

// A placedPort is where a port is, and what it has there. Ports whose plans are the same may share that.
type placedPort struct {
	*port
	name string
	host int64
}

var (
	noServices services
	empty      = Policy{services: &noServices}
)

func (p *Policy) orEmpty() *Policy {
	if p == nil {
		return &empty
	}
	return p
}

// Compile returns a network's policy. It compiles only what differs from last, which may be nil.
func Compile(n *schema.Network, last *Policy) *Policy {
	last = last.orEmpty()
	s, sets := &noServices, firewall.PeerSets(nil)
	if mayHaveServices(n) {
		s, sets = compileServices(n, last.services)
	}
	if f := firewall.Compile(n, last.firewall, sets); f != nil || s != &noServices {
		return &Policy{f, s}
	}
	return nil
}

func mayHaveServices(n *schema.Network) bool {
	for i := range n.Endpoints {
		if n.Endpoints[i].Services != nil {
			return true
		}
	}
	return len(n.LoadBalancers)+len(n.Layers) > 0
}

// Attachment returns what a port's host needs.
func (p *Policy) Attachment(id int64) Attachment {
	p = p.orEmpty()
	return Attachment{p.firewall.Attachment(id), p.port(id)}
}

func (s *services) port(id int64) *port {
	if placed, listed := s.ports[id]; listed {
		return placed.port
	}
	return s.plain
}

// AddShared adds to u what takes a host's groups, sets and tables from those of another policy to p's.
func (p *Policy) AddShared(u *hostproto.Update, from *Policy) {
	p, from = p.orEmpty(), from.orEmpty()
	if p.firewall.AddShared(u, from.firewall); p.services == from.services {
		return
	}
	u.RuleGroups = append(u.RuleGroups, p.groups.changedSince(from.groups)...)
	u.RemovedRuleGroups = append(u.RemovedRuleGroups, firewall.Missing(from.groups, p.groups)...)
	u.MappingTables, u.RemovedMappingTables = p.tables.changedSince(from.tables), firewall.Missing(from.tables, p.tables)
}

// Problems says what the network asks for that no node can do.
func (p *Policy) Problems() []string { return p.orEmpty().problems }

// A part is something that a network's layers share, compiled.
type part[M comparable] struct {
	plan any
	msg  M
	sets firewall.PeerSets // that its rules name
}

// parts are those of one kind, by name.
type parts[M comparable] map[string]part[M]

func (p parts[M]) changedSince(from parts[M]) (msgs []M) {
	for _, name := range slices.Sorted(maps.Keys(p)) {
		if p[name].msg != from[name].msg {
			msgs = append(msgs, p[name].msg)
		}
	}
	return msgs
}
