package cli

import (
	"context"
	"time"

	"github.com/weftnet/weft/mapper/api"
)

// Firewall prints the rules of a network's firewalls as a table, or as JSON.
func (c *Client) Firewall(ctx context.Context, tenant, network string, asJSON bool) error {
	firewall, err := c.api.Firewall(ctx, tenant, network)
	if err != nil {
		return err
	}
	c.warn(firewall.Warnings...)
	return printList(c.out, firewall.Rules, asJSON, "KIND OWNER DIRECTION PACKETS BYTES RULE", func(r api.FirewallRule) []any {
		return []any{r.Kind, r.Owner, r.Direction, r.Packets, r.Bytes, r.Rule}
	})
}

// Connections prints each port's connections as a table, or as JSON.
func (c *Client) Connections(ctx context.Context, tenant, network string, asJSON bool) error {
	connections, err := c.api.Connections(ctx, tenant, network)
	if err != nil {
		return err
	}
	c.warn(connections.Warnings...)
	const header = "ENDPOINT HOST OPEN HALF-OPEN LIMIT NEW/S REFUSED HANDSHAKE RESETS ECN"
	return printList(c.out, connections.Ports, asJSON, header, func(p api.PortConnections) []any {
		handshake := ""
		if p.HandshakeNS != 0 {
			handshake = time.Duration(p.HandshakeNS).Round(time.Microsecond).String()
		}
		if p.Untracked {
			return []any{p.Endpoint, p.Host, "", "", "", p.NewPerSecond, "", handshake, p.Resets, p.ECNMarks}
		}
		return []any{p.Endpoint, p.Host, p.Open, p.HalfOpen, p.Limit, p.NewPerSecond, p.Refused, handshake, p.Resets, p.ECNMarks}
	})
}
