package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/schema"
)

// Nodes prints the physical nodes as a table, or as JSON.
func (c *Client) Nodes(ctx context.Context, asJSON bool) error {
	nodes, err := c.api.Nodes(ctx)
	if err != nil {
		return err
	}
	header := "NAME KIND DPID CONNECTED SWITCHES RULES CORES BANDWIDTH STATE PROBLEM"
	row := func(n api.Node) []any {
		connected := "no"
		if n.Connected {
			connected = "yes"
		}
		return []any{
			n.Name, n.Kind, unlessZero(n.DPID), connected, n.Switches, share(n.ReservedRules, n.Rules), share(n.ReservedCores, n.Cores),
			share(schema.Bandwidth(n.ReservedBandwidth), schema.Bandwidth(n.Bandwidth)), formatState(n.State, n.Drained), n.Problem,
		}
	}
	if !asJSON && c.severalControllers(ctx) {
		header, row = withController(header, row, func(n api.Node) string { return n.Controller })
	}
	return printList(c.out, nodes, asJSON, header, row)
}

// Links prints the physical links as a table, or as JSON.
func (c *Client) Links(ctx context.Context, asJSON bool) error {
	links, err := c.api.Links(ctx)
	if err != nil {
		return err
	}
	return printList(c.out, links, asJSON, "FROM TO KIND PATHS BANDWIDTH LATENCY STATE PROBLEM", func(l api.Link) []any {
		kind := "found"
		if l.Tunnel {
			kind = "tunnel"
		} else if l.Declared {
			kind = "declared"
		}
		return []any{
			l.Ends[0], l.Ends[1], kind, l.Paths, share(schema.Bandwidth(l.ReservedBandwidth), schema.Bandwidth(l.Bandwidth)),
			formatLatency(l.LatencyNS), formatState(l.State, l.Drained), l.Problem,
		}
	})
}

// Paths prints the paths of one network or, without a name, of all, as a table or as JSON.
func (c *Client) Paths(ctx context.Context, tenant, name string, asJSON bool) (err error) {
	var paths []api.Path
	if name == "" {
		paths, err = c.api.Paths(ctx)
	} else {
		paths, err = c.api.NetworkPaths(ctx, tenant, name)
	}
	if err != nil {
		return err
	}
	return printList(c.out, paths, asJSON, "NETWORK LINK BANDWIDTH MAX-LATENCY PATH PROBLEM", func(p api.Path) []any {
		way := p.Stops[0]
		for _, h := range p.Hops {
			way += fmt.Sprintf(" -[%s]- %s", formatLabel(h.Label, h.Tunnel), h.Ends[1].Node)
		}
		return []any{
			p.Tenant + "/" + p.Network, strings.Join(p.Ends[:], ","),
			unlessZero(schema.Bandwidth(p.Bandwidth)), formatLatency(p.MaxLatencyNS), way, p.Broken,
		}
	})
}

// Drain drains or undrains a node or a link, and waits for the moves for at most wait.
// A drain fails if it leaves anything behind.
func (c *Client) Drain(ctx context.Context, request api.DrainRequest, wait time.Duration) error {
	drain, err := c.api.Drain(ctx, request)
	if err != nil {
		return err
	}
	var p page
	switch {
	case !request.Drained:
		p.line("%s undrained", drain.Subject)
	case len(drain.Stuck) > 0:
		p.line("%s partly drained", drain.Subject)
	default:
		p.line("%s drained", drain.Subject)
	}
	for _, n := range drain.Moved {
		p.line("  network %s/%s moved", n.Tenant, n.Name)
	}
	if err := p.writeTo(c.out); err != nil {
		return err
	}
	if result := drain.Result(); len(result.Moved) > 0 {
		err = c.await(ctx, result, wait)
	}
	if request.Drained && request.Node != "" {
		err = errors.Join(err, c.printRemaining(ctx, request.Node))
	}

	var stuck []string
	for _, n := range drain.Stuck {
		stuck = append(stuck, printable(fmt.Sprintf("%s/%s: %s", n.Tenant, n.Name, n.Reason)))
	}
	if !request.Drained || stuck == nil {
		c.warn(stuck...)
		return err
	}
	return errors.Join(err, fmt.Errorf("%s takes nothing new, but these networks cannot leave it:\n  %s\n%s", drain.Subject,
		strings.Join(stuck, "\n  "), `change them or the fabric and drain it again, or run "weft undrain"`))
}

// maxRemaining bounds the endpoints that a drain names.
const maxRemaining = 10

// printRemaining names the endpoints that are still on a drained node.
func (c *Client) printRemaining(ctx context.Context, node string) error {
	endpoints, err := c.api.Endpoints(ctx)
	if err != nil {
		c.warn(fmt.Sprintf("endpoints may remain on %s, but they cannot be listed: %v", node, err))
		return nil
	}
	var names []string
	for _, e := range endpoints {
		if e.Host == node {
			names = append(names, e.Tenant+"/"+e.Network+"/"+e.Name)
		}
	}
	slices.Sort(names)
	names = slices.Compact(names) // each port has an entry
	var p page
	for _, name := range names[:min(len(names), maxRemaining)] {
		p.line("  endpoint %s remains on it", name)
	}
	if more := len(names) - maxRemaining; more > 0 {
		p.line(`  and %d more: see "weft get endpoints"`, more)
	}
	return p.writeTo(c.out)
}

// share shows what is reserved of a capacity, which may not be declared.
func share[T comparable](reserved, capacity T) string {
	var zero T
	switch {
	case capacity == zero:
		return unlessZero(reserved)
	case reserved == zero:
		return fmt.Sprint("0/", capacity)
	}
	return fmt.Sprintf("%v/%v", reserved, capacity)
}

func unlessZero[T comparable](value T) string {
	var zero T
	if value == zero {
		return ""
	}
	return fmt.Sprint(value)
}

// formatLatency writes it as a spec file does.
func formatLatency(ns int64) string {
	return strings.Replace(unlessZero(time.Duration(ns)), "µ", "u", 1)
}

func formatLabel(label uint32, tunnel bool) string {
	if tunnel {
		return fmt.Sprint("vni ", label)
	}
	return fmt.Sprint("vlan ", label)
}

func formatState(state api.State, drained bool) string {
	if drained {
		return string(state) + ",drained"
	}
	return string(state)
}
