package main

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/weftnet/weft/cmd/internal/cli"
	"github.com/weftnet/weft/mapper/api"
)

const layerArgument = "TENANT/NETWORK/LAYER"

func newLayers() *cobra.Command {
	cmd := &cobra.Command{
		Use: "layers", Short: "List the layers that owners have put on a network's ports, with their counters",
		Long: "List a network's layers from the guest outwards, and then their rules, meters and mapping tables.\n" +
			"With --layer, JSON is one object, whose \"document\" is the layer as \"weft apply\" takes it.",
		Example: "  weft layers acme/shop\n  weft layers acme/shop --layer vnet -o json | jq .document > vnet.json",
	}
	only := cmd.Flags().String("layer", "", "list only the layer of this `NAME`")
	return listing(cmd, func(c *cli.Client, ctx context.Context, tenant, network string, asJSON bool) error {
		if *only == "" {
			return c.Layers(ctx, tenant, network, asJSON)
		}
		return c.Layer(ctx, api.LayerName{Tenant: tenant, Network: network, Layer: *only}, asJSON)
	})
}

func newEvents() *cobra.Command {
	var network qualified
	cmd := &cobra.Command{
		Use: "events TENANT/NETWORK", Short: "Print the addresses that layers' mapping tables have lacked", Args: network.takes("TENANT/NETWORK"),
		Long: "Print the latest addresses that a rule has looked up in a mapping table and not found. \"weft map\" adds them.\n" +
			"JSON is one array or, with -f, one object a line.",
		Example: "  weft events acme/shop --layer vnet\n  weft events acme/shop --layer vnet -f -o json",
	}
	only := cmd.Flags().String("layer", "", "print only those of the layer of this `NAME`")
	follow, asJSON := cmd.Flags().BoolP("follow", "f", false, "keep printing new events, until Ctrl-C"), outputFlag(cmd, "text")
	return client(cmd, func(ctx context.Context, c *cli.Client, _ []string) error {
		name := api.LayerName{Tenant: network.tenant, Network: network.name, Layer: *only}
		if *follow {
			return c.FollowEvents(ctx, name, *asJSON)
		}
		return c.Events(ctx, name, *asJSON)
	})
}

// A layerChange is what every command that changes a layer is told.
type layerChange struct {
	name  api.LayerName
	owner string
	wait  time.Duration
}

// changesLayer gives cmd a layer as its argument, --owner and --wait. The result has them once cmd runs.
func changesLayer(cmd *cobra.Command) *layerChange {
	var change layerChange
	cmd.Flags().StringVar(&change.owner, "owner", "", "the layer's `OWNER`")
	checkWait := waitFlags(cmd, &change.wait)
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if err := takes(layerArgument)(cmd, args); err != nil {
			return err
		}
		parts := strings.Split(args[0], "/")
		switch {
		case len(parts) != 3 || slices.Contains(parts, ""):
			return misuse(cmd, "%q is not of the form %s", args[0], layerArgument)
		case change.owner == "":
			return misuse(cmd, "--owner OWNER is missing")
		}
		change.name = api.LayerName{Tenant: parts[0], Network: parts[1], Layer: parts[2]}
		return checkWait()
	}
	return &change
}

func newDeleteLayer() *cobra.Command {
	cmd := &cobra.Command{
		Use: "layer " + layerArgument + " --owner OWNER", Short: "Delete an owner's layer",
		Example: "  weft delete layer acme/shop/vnet --owner team-a --wait",
	}
	change := changesLayer(cmd)
	return client(cmd, func(ctx context.Context, c *cli.Client, _ []string) error {
		return c.DeleteLayer(ctx, change.name, change.owner, change.wait)
	})
}

func newMap() *cobra.Command {
	cmd := &cobra.Command{
		Use: "map " + layerArgument + " --owner OWNER --table TABLE [-f FILE] [--remove ADDR]", Short: "Change entries of a layer's mapping table",
		Long: "Remove some addresses from a layer's mapping table, and add or replace the entries in a file, in one transaction.\n" +
			"The table's other entries stay. The file is a list of entries, as a layer's document has them.",
		Example: "  echo '{address: 172.16.0.2, encap: {src: 10.9.0.11, dst: 10.9.0.12, vni: 7}}' |\n" +
			"    weft map acme/shop/vnet --owner team-a --table hosts -f - --wait\n" +
			"  weft map acme/shop/vnet --owner team-a --table hosts --remove 172.16.0.2",
	}
	change := changesLayer(cmd)
	table := cmd.Flags().String("table", "", "the mapping `TABLE`")
	files := cmd.Flags().StringArrayP("file", "f", nil, "a `FILE` of entries in YAML or JSON, or - for standard input")
	remove := cmd.Flags().StringSlice("remove", nil, "remove the entries of `ADDR[,ADDR...]`; may be repeated")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		switch {
		case *table == "":
			return misuse(cmd, "--table TABLE is missing")
		case len(*files) > 1:
			return misuse(cmd, "-f takes one file")
		case len(*files)+len(*remove) == 0 || slices.Contains(*files, ""):
			return misuse(cmd, "-f FILE or --remove ADDR is missing")
		}
		return nil
	}
	return client(cmd, func(ctx context.Context, c *cli.Client, _ []string) error {
		return c.Map(ctx, change.name, *table, api.MapRequest{Owner: change.owner, Remove: *remove}, strings.Join(*files, ""), change.wait)
	})
}
