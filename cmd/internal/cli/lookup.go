package cli

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/weftnet/weft/mapper/api"
)

// Mappings prints what find returns, as a table or as JSON.
func (c *Client) Mappings(asJSON bool, find func(*api.Client) ([]api.Mapping, error)) error {
	mappings, err := find(c.api)
	if err != nil {
		return err
	}
	header := []string{"NETWORK", "KIND", "NAME", "HOST", "INTERFACE", "LABEL"}
	if !slices.ContainsFunc(mappings, func(m api.Mapping) bool { return m.PortID != 0 || m.Label != 0 }) {
		header = header[:4] // they are nodes
	}
	return printList(c.out, mappings, asJSON, strings.Join(header, " "), func(m api.Mapping) []any {
		row, label := fmt.Sprintf("(nodes.id %d)", m.NodeID), ""
		if m.PortID != 0 {
			row = fmt.Sprintf("(ports.id %d)", m.PortID)
		}
		if m.Hop != nil {
			row, m.Name = fmt.Sprintf("%s hop %d", cmp.Or(m.Name, fmt.Sprintf("(links.id %d)", m.LinkID)), *m.Hop), ""
		}
		if m.Label != 0 {
			label = fmt.Sprint(m.Label)
		}
		return []any{m.Tenant + "/" + m.Network, m.Kind, cmp.Or(m.Name, row), m.Host, m.Interface, label}[:len(header)]
	})
}

// Hops prints what find returns, as a table or as JSON.
func (c *Client) Hops(asJSON bool, find func(*api.Client) ([]api.PathHop, error)) error {
	hops, err := find(c.api)
	if err != nil {
		return err
	}
	return printList(c.out, hops, asJSON, "NETWORK LINK HOP PHYS-LINK LABEL", func(h api.PathHop) []any {
		return []any{h.Tenant + "/" + h.Network, strings.Join(h.Ends[:], ","), h.Hop, strings.Join(h.PhysEnds[:], ","), formatLabel(h.Label, h.Tunnel)}
	})
}

// Caches prints a controller's tiers as a table, or as JSON.
func (c *Client) Caches(ctx context.Context, asJSON bool) error {
	tiers, err := c.api.Caches(ctx)
	if err != nil {
		return err
	}
	return printList(c.out, tiers, asJSON, "TIER ADDRESS STATE HITS MISSES COUNTS PROBLEM", func(t api.Tier) []any {
		var counts []string
		for _, name := range slices.Sorted(maps.Keys(t.Counts)) {
			counts = append(counts, fmt.Sprintf("%s=%d", name, t.Counts[name]))
		}
		return []any{t.Tier, t.Address, t.State, t.Hits, t.Misses, strings.Join(counts, ","), t.Problem}
	})
}
