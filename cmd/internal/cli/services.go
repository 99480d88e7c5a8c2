package cli

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/schema"
)

// maxInCell is how many items of a list a table shows.
const maxInCell = 4

// printListing warns of the hosts that did not answer, and prints as printList does.
func printListing[T any](c *Client, all api.Listing[T], err error, asJSON bool, header string, row func(T) []any) error {
	if err != nil {
		return err
	}
	c.warn(all.Warnings...)
	return printList(c.out, all.Items, asJSON, header, row)
}

// counted returns the cells of some counters, each "?" if no host has told them.
func counted[T any](counters *T, cells func(T) []any) []any {
	if counters != nil {
		return cells(*counters)
	}
	return slices.Repeat([]any{"?"}, len(cells(*new(T))))
}

func rateCell(bitsPerSecond uint64) string { return unlessZero(schema.Bandwidth(bitsPerSecond)) }

func listCell(items []string) string {
	if len(items) > maxInCell {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:maxInCell], ","), len(items)-maxInCell)
	}
	return strings.Join(items, ",")
}

// Balancers prints the backends of a network's load balancers as a table, or as JSON.
func (c *Client) Balancers(ctx context.Context, tenant, network string, asJSON bool) error {
	all, err := c.api.Balancers(ctx, tenant, network)
	return printListing(c, all, err, asJSON, "BALANCER PROTOCOL ADDRESS BACKEND WEIGHT STATE PROBLEM", func(b api.Backend) []any {
		addresses := make([]string, len(b.Addresses))
		for i, a := range b.Addresses {
			addresses[i] = net.JoinHostPort(a, fmt.Sprint(b.Port))
		}
		return []any{b.Balancer, b.Protocol, listCell(addresses), b.Backend, unlessZero(b.Weight), b.State, b.Problem}
	})
}

// NAT prints how a network's ports are translated as a table, or as JSON.
func (c *Client) NAT(ctx context.Context, tenant, network string, asJSON bool) error {
	all, err := c.api.NAT(ctx, tenant, network)
	return printListing(c, all, err, asJSON, "ENDPOINT KIND INSIDE OUTSIDE BLOCKS CONNECTIONS EXHAUSTED", func(n api.NAT) []any {
		cells := []any{n.Endpoint, n.Kind, listCell(n.Inside), listCell(n.Outside), listCell(n.Blocks)}
		if n.Kind == api.NATStatic {
			return append(cells, "", "")
		}
		return append(cells, counted(n.Counters, func(c api.NATCounters) []any { return []any{c.Connections, c.Exhausted} })...)
	})
}

// QoS prints the limits and marks of a network's ports as a table, or as JSON.
func (c *Client) QoS(ctx context.Context, tenant, network string, asJSON bool) error {
	all, err := c.api.QoS(ctx, tenant, network)
	return printListing(c, all, err, asJSON, "ENDPOINT DIRECTION GROUP CAP RESERVE WEIGHT DSCP MSS RATE PASSED DROPPED", func(q api.QoS) []any {
		var dscp any = ""
		if q.DSCP != nil {
			dscp = *q.DSCP
		}
		cells := []any{q.Endpoint, q.Direction, q.Group, rateCell(q.Cap), rateCell(q.Reserve), unlessZero(q.Weight), dscp, unlessZero(q.MSS)}
		if q.Cap == 0 && q.GroupCap == 0 {
			return append(cells, "", "", "")
		}
		return append(cells, counted(q.Counters, func(c api.MeterCounters) []any { return []any{roundRate(c.Rate), c.PassedBytes, c.DroppedBytes} })...)
	})
}

// roundRate keeps the first three digits of a share, which may have twelve.
func roundRate(rate uint64) schema.Bandwidth {
	unit := uint64(1)
	for rate/unit >= 1000 {
		unit *= 10
	}
	return schema.Bandwidth((rate + unit/2) / unit * unit)
}

// Billing prints what a network's ports have exchanged in each billing class as a table, or as JSON.
func (c *Client) Billing(ctx context.Context, tenant, network string, asJSON bool) error {
	all, err := c.api.Billing(ctx, tenant, network)
	return printListing(c, all, err, asJSON, "ENDPOINT CLASS IN-BYTES IN-PACKETS OUT-BYTES OUT-PACKETS", func(b api.BillingClass) []any {
		return append([]any{b.Endpoint, b.Class}, counted(b.Counters, func(c api.BillingCounters) []any {
			return []any{c.InBytes, c.InPackets, c.OutBytes, c.OutPackets}
		})...)
	})
}
