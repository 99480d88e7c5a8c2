package schema

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"
)

// A Result says what an apply or a delete did, or what a dry run would do.
type Result struct {
	Revision Revision      // of the database afterwards
	Fabric   *FabricDiff   // nil unless a document describes the fabric
	Networks []NetworkDiff // in the order of the network documents
	// Warnings name the hosts and plugins that the documents need and that are not there.
	Warnings []string
}

// A FabricDiff is the difference made to the fabric.
type FabricDiff struct {
	Action Action // Changed or Unchanged
	// Lines has one line for each node or link that is added (+), changed (~) or
	// removed (-), and one for each other network that moves as a result.
	Lines []string
}

// A NetworkDiff is the difference made to one network.
type NetworkDiff struct {
	ID           int64 // zero when a dry run would create the network
	Tenant, Name string
	Action       Action
	// Lines has one line for each switch, link or endpoint's port that is added
	// (+), changed (~) or removed (-). Placements and paths are among their values.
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
	add := func(format string, args ...any) { d.Lines = append(d.Lines, fmt.Sprintf(format, args...)) }
	if p.old.ID != 0 && p.old.App != p.app {
		add("~ app %q -> %q", p.old.App, p.app)
	}
	for _, f := range p.old.faults {
		add("~ mended %s: %s", f.row, f.cause)
	}
	for _, s := range p.goneSwitches {
		add("- switch %q", s.Name)
	}
	for _, s := range p.switches {
		var before []field
		if s.old != nil {
			before = switchFields(s.old.Subnets, s.old.DPID, s.old.MaxRules)
		}
		d.note(s.String(), before, switchFields(s.Subnets, s.DPID, s.MaxRules), s.lost)
	}
	for _, l := range p.goneLinks {
		add("- link %s", l)
	}
	for _, l := range p.links {
		if l.old == nil {
			d.note("link "+l.Link.String(), nil, linkFields(l.Link)[1:], nil)
		} else {
			d.note("link "+l.old.String(), linkFields(*l.old), linkFields(l.Link), l.lost)
		}
	}
	for _, e := range p.goneEndpoints {
		add("- endpoint %q", e.PortName())
	}
	for _, e := range p.endpoints {
		var before []field
		if e.old != nil {
			before = endpointFields(e.old)
		}
		d.note(e.String(), before, endpointFields(&e.Endpoint), e.lost)
	}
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

// note adds a line for a thing that differs from before, which is nil if it is new.
func (d *NetworkDiff) note(thing string, before, after []field, lost []string) {
	var parts []string
	for i, f := range after {
		switch {
		case before == nil && f.value != f.usual:
			parts = append(parts, f.key+" "+f.value)
		case before != nil && f.value != before[i].value:
			parts = append(parts, f.key+" "+cmp.Or(before[i].value, "(none)")+" -> "+cmp.Or(f.value, "(none)"))
		}
	}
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

// A field is a value under the key that a spec file uses. A new thing's line
// leaves out those that have their usual value.
type field struct{ key, value, usual string }

func switchFields(subnets []netip.Prefix, dpid uint64, rules int) []field {
	quota := "default"
	if rules != 0 {
		quota = fmt.Sprint(rules)
	}
	return []field{{"dpid", formatDPID(dpid), ""}, {"rules", quota, "default"}, {"subnets", list(subnets), "none"}}
}

// formatDPID writes a small datapath id in decimal, and one made from a MAC in hex.
func formatDPID(dpid uint64) string {
	if dpid < 1<<16 {
		return fmt.Sprint(dpid)
	}
	return fmt.Sprintf("%#x", dpid)
}

func linkFields(l Link) []field {
	return []field{{"ends", l.String(), ""}, {"enabled", fmt.Sprint(l.Enabled), "true"}}
}

func endpointFields(e *Endpoint) []field {
	return []field{
		{"switch", e.Switch, ""},
		{"port", fmt.Sprint(e.Port), ""},
		{"host", e.Host, ""},
		{"interface", e.Interface, ""},
		{"mac", e.MAC.String(), ""},
		{"ips", fmt.Sprint(e.IPs), "[]"},
		{"port_security", fmt.Sprint(e.PortSecurity), "true"},
		{"enabled", fmt.Sprint(e.Enabled), "true"},
	}
}
