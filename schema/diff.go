package schema

import (
	"cmp"
	"fmt"
	"strings"
)

// A Result says what an apply or a delete did, or what a dry run would do.
type Result struct {
	Revision Revision      // of the database afterwards
	Fabric   *FabricDiff   // nil unless a document describes the fabric
	Networks []NetworkDiff // in the order of the network documents, and then those of which only layers are applied
	// Warnings name the hosts and plugins that the documents need and that are not there.
	Warnings []string
}

// A FabricDiff is the difference made to the fabric.
type FabricDiff struct {
	Action Action // Changed or Unchanged
	// Lines has one line for each node or link that is added (+), changed (~) or
	// removed (-), and one (=) for each other network that moves as a result.
	Lines []string
	// Moved are those networks, and any other that gets a new version, as for a new capacity.
	Moved []Remap
}

// A NetworkDiff is the difference made to one network.
type NetworkDiff struct {
	ID           int64 // zero when a dry run would create the network
	Tenant, Name string
	Action       Action
	// Lines has one line for each set, group, switch, link, endpoint's port, service or layer that
	// is added (+), changed (~) or removed (-). Then it has one (=) for each that is placed or moves.
	Lines []string
}

// An Action is what happened to a network as a whole.
type Action string

// The actions.
const (
	Created   Action = "created"
	Changed   Action = "changed"
	Unchanged Action = "unchanged"
	Deleted   Action = "deleted"
)

// String returns the difference as text for a person.
func (r Result) String() string {
	var b strings.Builder
	if r.Fabric != nil {
		fmt.Fprintf(&b, "fabric %s\n", r.Fabric.Action)
		for _, line := range r.Fabric.Lines {
			fmt.Fprintf(&b, "  %s\n", line)
		}
	}
	for _, n := range r.Networks {
		fmt.Fprintf(&b, "network %s/%s %s\n", n.Tenant, n.Name, n.Action)
		for _, line := range n.Lines {
			fmt.Fprintf(&b, "  %s\n", line)
		}
	}
	return b.String()
}

func (p *plan) diff() NetworkDiff {
	d := NetworkDiff{ID: p.old.ID, Tenant: p.doc.Tenant, Name: p.doc.Network}
	names := p.portNames()
	if !p.layersOnly {
		d.noteNetwork(p, names)
	}
	for _, f := range p.mended {
		d.Lines = append(d.Lines, f.mendedLine())
	}
	d.noteLayers(p, names)
	switch {
	case p.old.ID == 0:
		d.Action = Created
	case len(d.Lines) > 0:
		d.Action = Changed
	default:
		d.Action = Unchanged
	}
	return d
}

func (f fault) mendedLine() string { return fmt.Sprintf("~ mended %s: %s", f.row, f.cause) }

func (d *NetworkDiff) noteNetwork(p *plan, names portNames) {
	add := func(format string, args ...any) { d.Lines = append(d.Lines, fmt.Sprintf(format, args...)) }
	if p.old.ID != 0 && p.old.App != p.app {
		add("~ app %q -> %q", p.old.App, p.app)
	}
	if p.old.ID != 0 && p.old.Spread != p.doc.Spread {
		add("~ spread %t -> %t", p.old.Spread, p.doc.Spread)
	}
	for _, f := range p.old.faults {
		d.Lines = append(d.Lines, f.mendedLine())
	}
	d.noteNames(p)
	for _, s := range p.goneSwitches {
		add("- switch %q", s.Name)
	}
	for _, s := range p.switches {
		var before []field
		if s.old != nil {
			before = switchFields(s.old)
		}
		d.note(s.String(), before, switchFields(&s.Switch), s.lost, s.policyChanges()...)
	}
	for _, l := range p.goneLinks {
		add("- link %s", l)
	}
	for _, l := range p.links {
		if l.old == nil {
			d.note("link "+l.Link.String(), nil, linkFields(l.Link, l.spec.Guarantee)[1:], nil)
		} else {
			d.note("link "+l.old.String(), linkFields(*l.old, p.old.guaranteeAt(l.old.Ends[0].PortID)), linkFields(l.Link, l.spec.Guarantee), l.lost)
		}
	}
	for _, e := range p.goneEndpoints {
		add("- endpoint %q", e.PortName())
	}
	for _, e := range p.endpoints {
		var before []field
		if e.old != nil {
			before = endpointFields(e.old, p.old.guaranteeAt(e.PortID))
		}
		d.note(e.String(), before, endpointFields(&e.Endpoint, e.spec.Guarantee), e.lost, append(e.policyChanges(), e.serviceChanges(p.old, names)...)...)
	}
	d.noteServices(p, names)
}

// note adds a line for a thing that differs from before, which is nil if it is new.
// changes are the differences that no field shows.
func (d *NetworkDiff) note(thing string, before, after []field, lost []string, changes ...string) {
	parts := append(fieldChanges(before, after), changes...)
	if len(parts) > 0 {
		thing += ": " + strings.Join(parts, ", ")
	}
	if len(lost) > 0 {
		thing += " (" + strings.Join(lost, "; ") + ")"
	}
	if before == nil {
		d.Lines = append(d.Lines, "+ "+thing)
	} else if len(parts) > 0 {
		d.Lines = append(d.Lines, "~ "+thing)
	}
}

func fieldChanges(before, after []field) (parts []string) {
	for i, f := range after {
		switch {
		case before == nil && f.value != f.usual:
			parts = append(parts, f.key+" "+f.value)
		case before != nil && f.value != before[i].value:
			parts = append(parts, f.key+" "+cmp.Or(before[i].value, "(none)")+" -> "+cmp.Or(f.value, "(none)"))
		}
	}
	return parts
}

// A field is a value under the key that a spec file uses. A new thing's line
// leaves out those that have their usual value.
type field struct{ key, value, usual string }

func switchFields(s *Switch) []field {
	quota := "default"
	if s.MaxRules != 0 {
		quota = fmt.Sprint(s.MaxRules)
	}
	return []field{{"dpid", formatDPID(s.DPID), ""}, {"rules", quota, "default"}, {"subnets", list(s.Subnets), "none"},
		{"pinned", fmt.Sprint(s.Node != nil), "false"}, {"node", s.fixedNode(), ""}}
}

// formatDPID writes a small datapath id in decimal, and one made from a MAC in hex.
func formatDPID(dpid uint64) string {
	if dpid < 1<<16 {
		return fmt.Sprint(dpid)
	}
	return fmt.Sprintf("%#x", dpid)
}

func linkFields(l Link, g Guarantee) []field {
	return []field{{"ends", l.String(), ""}, {"enabled", fmt.Sprint(l.Enabled), "true"},
		optional("bandwidth", g.Bandwidth), optional("max_latency", g.MaxLatency)}
}

func endpointFields(e *Endpoint, g Guarantee) []field {
	return []field{
		{"switch", e.Switch, ""},
		{"port", fmt.Sprint(e.Port), ""},
		{"host", e.Host, ""},
		{"interface", e.Interface, ""},
		{"mac", e.MAC.String(), ""},
		{"ips", fmt.Sprint(e.IPs), "[]"},
		{"port_security", fmt.Sprint(e.PortSecurity), "true"},
		{"enabled", fmt.Sprint(e.Enabled), "true"},
		optional("cores", e.Cores),
		optional("max_connections", e.maxConnections()),
		optional("bandwidth", g.Bandwidth),
		optional("max_latency", g.MaxLatency),
	}
}
