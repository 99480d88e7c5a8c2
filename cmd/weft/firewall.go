package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/weftnet/weft/cmd/internal/cli"
)

func newFirewall() *cobra.Command {
	var network qualified
	cmd := &cobra.Command{
		Use: "firewall TENANT/NETWORK", Short: "List the rules of a network's firewalls, with their counters",
		Args: network.takes("TENANT/NETWORK"),
	}
	asJSON := outputFlag(cmd, "table")
	return client(cmd, func(ctx context.Context, c *cli.Client, _ []string) error {
		return c.Firewall(ctx, network.tenant, network.name, *asJSON)
	})
}

func newConnections() *cobra.Command {
	var network qualified
	cmd := &cobra.Command{
		Use: "connections TENANT/NETWORK", Short: "Count the connections of each port that has a firewall",
		Args: network.takes("TENANT/NETWORK"),
	}
	asJSON := outputFlag(cmd, "table")
	return client(cmd, func(ctx context.Context, c *cli.Client, _ []string) error {
		return c.Connections(ctx, network.tenant, network.name, *asJSON)
	})
}
