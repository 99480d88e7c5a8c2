package main

import (
	"github.com/spf13/cobra"

	"github.com/weftnet/weft/cmd/internal/cli"
)

func newFirewall() *cobra.Command {
	return listing(&cobra.Command{Use: "firewall", Short: "List the rules of a network's firewalls, with their counters"}, (*cli.Client).Firewall)
}

func newConnections() *cobra.Command {
	return listing(&cobra.Command{
		Use: "connections", Short: "Count each port's connections, with their rate, handshake time, resets and ECN marks",
	}, (*cli.Client).Connections)
}
