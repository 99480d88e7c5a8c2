package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/weftnet/weft/cmd/internal/cli"
	"github.com/weftnet/weft/mapper/api"
)

func newApp() *cobra.Command {
	var app qualified
	push := &cobra.Command{
		Use: "push TENANT/NAME FILE", Short: "Upload a plugin", Args: app.takes("TENANT/NAME", "FILE"),
		Long: "Upload a WebAssembly module, which the tenant's networks can then run as wasm:NAME.\n" +
			"Networks that run it already restart on the new module.",
		Example: "  GOOS=wasip1 GOARCH=wasm go build -buildmode=c-shared -o hub.wasm .\n  weft app push acme/hub hub.wasm",
	}
	return group("app", "Upload a plugin", client(push, func(ctx context.Context, c *cli.Client, args []string) error {
		return c.PushApp(ctx, app.tenant, app.name, args[1])
	}))
}

func newLogs() *cobra.Command {
	var network qualified
	cmd := &cobra.Command{Use: "logs TENANT/NETWORK", Short: "Print the log of a network's app and firewalls", Args: network.takes("TENANT/NETWORK")}
	follow := cmd.Flags().BoolP("follow", "f", false, "keep printing new lines, until Ctrl-C")
	return client(cmd, func(ctx context.Context, c *cli.Client, _ []string) error {
		return c.Logs(ctx, network.tenant, network.name, *follow)
	})
}

func newRules() *cobra.Command {
	var network qualified
	cmd := &cobra.Command{
		Use: "rules TENANT/NETWORK", Short: "List an app's rules, groups and meters, with their counters",
		Args: network.takes("TENANT/NETWORK"),
	}
	only, asJSON := cmd.Flags().String("switch", "", "list only the switch of this `NAME`"), outputFlag(cmd, "table")
	return client(cmd, func(ctx context.Context, c *cli.Client, _ []string) error {
		return c.Rules(ctx, network.tenant, network.name, *only, *asJSON)
	})
}

func newFlows() *cobra.Command {
	var network qualified
	cmd := &cobra.Command{Use: "flows TENANT/NETWORK", Short: "List the flows that hosts have cached", Args: network.takes("TENANT/NETWORK")}
	only, asJSON := cmd.Flags().String("host", "", "list only the host of this `NAME`"), outputFlag(cmd, "table")
	return client(cmd, func(ctx context.Context, c *cli.Client, _ []string) error {
		return c.Flows(ctx, network.tenant, network.name, *only, *asJSON)
	})
}

func newTrace() *cobra.Command {
	var network qualified
	var request api.TraceRequest
	cmd := &cobra.Command{
		Use: "trace TENANT/NETWORK --from ENDPOINT [--to ENDPOINT] [PACKET...]", Short: "Show the way of a packet, without sending it",
		Long: "Walk a packet through the hosts' own pipelines, and print each layer, table and rule that it meets.\n" +
			"Nothing is sent, cached or counted.\n\n" +
			"The packet is a ping from one endpoint to the other, or to everyone. For a load balancer, it has that one's\n" +
			"protocol and port. PACKET changes it with the words tcp, udp, sctp, icmp, arp, nd, ipv4 and ipv6,\n" +
			"and with FIELD=VALUE, named as \"weft rules\" prints them.",
		Example: "  weft trace acme/shop --from web --to db tcp dst_port=5432\n  weft trace acme/shop --from gateway:2 arp arp_target_ip=10.9.0.7",
		Args: func(cmd *cobra.Command, args []string) error {
			if err := network.takes("TENANT/NETWORK")(cmd, args[:min(len(args), 1)]); err != nil || request.From != "" {
				return err
			}
			return misuse(cmd, "--from ENDPOINT is missing")
		},
	}
	cmd.Flags().StringVar(&request.From, "from", "", "the `ENDPOINT` that sends; NAME:N for port N of one with several")
	cmd.Flags().StringVar(&request.To, "to", "", "the `ENDPOINT`, load balancer or address that the packet is for")
	asJSON := outputFlag(cmd, "text")
	return client(cmd, func(ctx context.Context, c *cli.Client, args []string) error {
		request.Packet = args[1:]
		return c.Trace(ctx, network.tenant, network.name, request, *asJSON)
	})
}
