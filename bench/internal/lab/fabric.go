package lab

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/weftnet/weft/mapper/api"
)

// Fabric returns the document that declares the lab's switches, hosts and wires.
func (l *Lab) Fabric() string {
	var doc strings.Builder
	doc.WriteString("fabric:\n  nodes:\n")
	for _, s := range l.Switches {
		fmt.Fprintf(&doc, "    - {name: %s, kind: switch, dpid: %d}\n", s.Name, s.DPID)
	}
	for _, h := range l.Hosts {
		fmt.Fprintf(&doc, "    - {name: %q, kind: host, underlay: %t}\n", h.Name, !h.NoUnderlay)
	}
	heading := "  links:\n"
	for _, w := range l.Wires {
		if w.Undeclared {
			continue
		}
		a, b := w.Ends[0].String(), w.Ends[1].String()
		if w.Unnamed {
			a, b = w.Ends[0].Name, w.Ends[1].Name
		}
		fmt.Fprintf(&doc, "%s    - {ends: [%q, %q]", heading, a, b)
		if w.Bandwidth > 0 {
			fmt.Fprintf(&doc, ", bandwidth: %s", w.Bandwidth)
		}
		if w.Latency > 0 {
			fmt.Fprintf(&doc, ", latency: %dus", (w.Latency.Nanoseconds()+999)/1000)
		}
		doc.WriteString("}\n")
		heading = ""
	}
	return doc.String()
}

// AwaitFabric returns once the controller sees every node and every wire up.
func (l *Lab) AwaitFabric(ctx context.Context) error {
	return Until(ctx, func() error {
		nodes, err := Get[api.Node](ctx, l, "nodes")
		if err != nil {
			return err
		}
		for _, n := range nodes {
			if !n.Connected || n.State != api.StateUp {
				return fmt.Errorf("node %s is %s, and connected: %t. %s", n.Name, n.State, n.Connected, n.Problem)
			}
		}
		links, err := Get[api.Link](ctx, l, "links")
		if err != nil {
			return err
		}
		for _, w := range l.Wires {
			if link, err := w.among(links); err != nil {
				return err
			} else if link.State != api.StateUp {
				return fmt.Errorf("the link from %s is %s. %s", w.Ends[0], link.State, link.Problem)
			}
		}
		return nil
	})
}

// Link returns what the controller says of a wire.
func (l *Lab) Link(ctx context.Context, w *Wire) (api.Link, error) {
	links, err := Get[api.Link](ctx, l, "links")
	if err != nil {
		return api.Link{}, err
	}
	return w.among(links)
}

func (w *Wire) among(links []api.Link) (api.Link, error) {
	i := slices.IndexFunc(links, func(link api.Link) bool { return w.Joins(link.Ends) })
	if i < 0 {
		return api.Link{}, fmt.Errorf("weft get links does not list the wire from %s to %s", w.Ends[0], w.Ends[1])
	}
	return links[i], nil
}

// Joins reports whether the wire has these ends, in either order.
func (w *Wire) Joins(ends [2]api.End) bool {
	a, b := api.End{Node: w.Ends[0].Name, Port: w.Ends[0].Port}, api.End{Node: w.Ends[1].Name, Port: w.Ends[1].Port}
	return ends == [2]api.End{a, b} || ends == [2]api.End{b, a}
}

// Paths returns a tenant's paths.
func (l *Lab) Paths(ctx context.Context, tenant string) ([]api.Path, error) {
	all, err := Get[api.Path](ctx, l, "paths")
	return slices.DeleteFunc(all, func(p api.Path) bool { return p.Tenant != tenant }), err
}

// WireOf returns the wire that a hop crosses, or nil for a tunnel.
func (l *Lab) WireOf(hop api.Leg) *Wire {
	for _, w := range l.Wires {
		if w.Joins(hop.Ends) {
			return w
		}
	}
	return nil
}
