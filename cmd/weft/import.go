package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/weftnet/weft/cmd/internal/cli"
	"github.com/weftnet/weft/schema"
	"github.com/weftnet/weft/schema/spec"
	"github.com/weftnet/weft/schema/topology"
)

func newImport() *cobra.Command {
	var opts topology.Options
	cmd := &cobra.Command{
		Use: "import FILE", Short: "Print a GML or GraphML topology as a fabric spec", Args: takes("FILE"),
		Long: "Print the topology in a GML or GraphML file, or in standard input for -, as a fabric spec. It needs no controller.\n" +
			"Every node is kept, and every link between two nodes. Notices on standard error say what was assumed.",
		Example: "  weft import Geant2012.gml > fabric.yaml\n  weft import lab.graphml --kind host --cores 16 --bandwidth 10Gbit -o json",
	}
	asJSON := outputFlag(cmd, "yaml")
	f := cmd.Flags()
	f.StringVar((*string)(&opts.Kind), "kind", string(schema.SwitchNode), "the `KIND` of every node: switch or host")
	f.IntVar(&opts.Rules, "rules", 0, "the flow-table size `N` of every node (default no limit)")
	f.IntVar(&opts.Cores, "cores", 0, "the `N` cores of every host")
	f.Func("bandwidth", fmt.Sprintf("the `SPEED` of a link for which the file gives none (default %s)", topology.DefaultBandwidth),
		positive(&opts.Bandwidth, spec.ParseBandwidth))
	f.Func("latency", fmt.Sprintf("the `TIME` of a link without coordinates (default the others' median, or %s)", topology.DefaultLatency),
		positive(&opts.Latency, spec.ParseLatency))
	f.Func("bandwidth-unit", "the `UNIT` of the file's bare numbers for bandwidth or capacity, such as Mbit", unit(&opts.BandwidthUnit, spec.ParseBandwidth))
	f.Func("latency-unit", "the `UNIT` of the file's bare numbers for latency or delay, such as ms", unit(&opts.LatencyUnit, spec.ParseLatency))
	f.BoolVar(&opts.MergeOpposite, "merge-opposite", false, "make one link of two directed edges that run against each other")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		switch {
		case opts.Kind != schema.SwitchNode && opts.Kind != schema.HostNode:
			return misuse(cmd, "--kind must be switch or host, not %q", opts.Kind)
		case opts.Rules < 0 || opts.Rules > schema.MaxRules:
			return misuse(cmd, "--rules must be from 1 to %d", schema.MaxRules)
		case opts.Cores < 0 || opts.Cores > schema.MaxCores:
			return misuse(cmd, "--cores must be from 0 to %d", schema.MaxCores)
		case opts.Cores != 0 && opts.Kind != schema.HostNode:
			return misuse(cmd, "--cores needs --kind host")
		}
		return cli.Import(cmd.Context(), args[0], opts, *asJSON, cmd.InOrStdin(), cmd.OutOrStdout(), cmd.ErrOrStderr())
	}
	return cmd
}

// positive returns the setter of a flag that takes a quantity.
func positive[T ~int64](value *T, parse func(string) (T, error)) func(string) error {
	return func(text string) (err error) {
		if *value, err = parse(text); err == nil && *value == 0 {
			return errors.New("it must be more than zero")
		}
		return err
	}
}

// unit is positive for a flag whose number may be left out.
func unit[T ~int64](value *T, parse func(string) (T, error)) func(string) error {
	return positive(value, func(text string) (T, error) {
		if strings.IndexAny(text, ".0123456789") != 0 {
			text = "1" + text
		}
		return parse(text)
	})
}
