package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/weftnet/weft/cmd/internal/cli"
)

// listing has cmd, whose Use is only its name, print something of one network as a table or as JSON.
func listing(cmd *cobra.Command, print func(c *cli.Client, ctx context.Context, tenant, network string, asJSON bool) error) *cobra.Command {
	var network qualified
	cmd.Use, cmd.Args = cmd.Use+" TENANT/NETWORK", network.takes("TENANT/NETWORK")
	asJSON := outputFlag(cmd, "table")
	return client(cmd, func(ctx context.Context, c *cli.Client, _ []string) error {
		return print(c, ctx, network.tenant, network.name, *asJSON)
	})
}

const unknownCounters = "\nA counter is \"?\" if the port's host has not told it."

func newBalancers() *cobra.Command {
	return listing(&cobra.Command{
		Use: "balancers", Short: "List the backends of a network's load balancers, with their state",
		Long:    "List each backend of a network's load balancers. It is healthy, unhealthy, draining or down.",
		Example: "  weft balancers acme/shop\n  weft balancers acme/shop -o json | jq -r '.[] | select(.state != \"healthy\").backend'",
	}, (*cli.Client).Balancers)
}

func newNAT() *cobra.Command {
	return listing(&cobra.Command{
		Use: "nat", Short: "List how a network's ports are translated, with their blocks of source ports",
		Long: "List each static NAT, and each port's share of a source NAT.\n" +
			"EXHAUSTED counts the packets that got no source port." + unknownCounters,
		Example: "  weft nat acme/shop\n  weft nat acme/shop -o json | jq -r '.[] | select(.counters.exhausted > 0).endpoint'",
	}, (*cli.Client).NAT)
}

func newQoS() *cobra.Command {
	return listing(&cobra.Command{
		Use: "qos", Short: "List the limits and marks of a network's ports, with their counters",
		Long: "List each direction of a port that is limited or marked, as its guest sees it.\n" +
			"RATE is what it is allowed now: its cap, or its share of its group's. PASSED and DROPPED are bytes." + unknownCounters,
		Example: "  weft qos acme/shop\n  weft qos acme/shop -o json",
	}, (*cli.Client).QoS)
}

func newBilling() *cobra.Command {
	return listing(&cobra.Command{
		Use: "billing", Short: "Count what each port has exchanged in its billing classes",
		Long: "Count what each port has received and sent in each of its billing classes.\n" +
			"Hosts hold the counters, which start again when an agent restarts or an endpoint moves." + unknownCounters,
		Example: "  weft billing acme/shop\n  weft billing acme/shop -o json | jq '[.[].counters.out_bytes] | add'",
	}, (*cli.Client).Billing)
}
