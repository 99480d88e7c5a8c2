package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/weftnet/weft/cmd/internal/cli"
	"github.com/weftnet/weft/mapper/api"
)

const linkForms = "{NODE:PORT | NODE NODE}"

func newGetPaths() *cobra.Command {
	var only qualified
	cmd := &cobra.Command{
		Use: "paths [TENANT/NETWORK]", Aliases: []string{"path"}, Short: "List the paths of pinned switches' links, with each hop's label",
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return nil
			}
			return only.takes("TENANT/NETWORK")(cmd, args)
		},
	}
	asJSON := outputFlag(cmd, "table")
	return client(cmd, func(ctx context.Context, c *cli.Client, _ []string) error {
		return c.Paths(ctx, only.tenant, only.name, *asJSON)
	})
}

func newDrain() *cobra.Command {
	cmd := drainGroup("drain", "Move the networks off a physical node or link, without losing a packet", true)
	cmd.Example = "  weft drain node n2\n  weft drain link n1:3\n  weft drain link n1 n2"
	return cmd
}

func newUndrain() *cobra.Command {
	return drainGroup("undrain", "Put a drained node or link back in use; nothing moves back by itself", false)
}

func drainGroup(name, short string, drained bool) *cobra.Command {
	request := api.DrainRequest{Drained: drained}
	node := &cobra.Command{
		Use: "node NAME", Short: "A host or an OpenFlow switch",
		Args: cobra.MatchAll(takes("NAME"), func(_ *cobra.Command, args []string) error {
			request.Node = args[0]
			return nil
		}),
	}
	link := &cobra.Command{
		Use: "link " + linkForms, Short: "The link on a port, or the only one between two nodes",
		Args: func(cmd *cobra.Command, args []string) (err error) {
			request.Link, err = linkEnds(cmd, args)
			return err
		},
	}
	for _, cmd := range []*cobra.Command{node, link} {
		timeout := cmd.Flags().Duration("timeout", time.Minute, "how long to wait for the moves to be enforced")
		cmd.PreRunE = func(*cobra.Command, []string) error {
			if *timeout <= 0 {
				return misuse(cmd, "--timeout must be more than zero")
			}
			return nil
		}
		client(cmd, func(ctx context.Context, c *cli.Client, _ []string) error { return c.Drain(ctx, request, *timeout) })
	}
	cmd := group(name, short, node, link)
	unknown := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if meant := drainTarget(cmd, args); meant != "" {
			return fmt.Errorf("unknown command %q: did you mean %q?", args[0], cmd.CommandPath()+" "+meant)
		}
		return unknown(cmd, args)
	}
	return cmd
}

// drainTarget guesses what was meant by arguments that start with neither "node" nor "link".
func drainTarget(cmd *cobra.Command, args []string) string {
	switch {
	case len(args) == 0:
		return ""
	case slices.Contains([]string{"host", "hosts", "switch", "switches"}, args[0]):
		return "node " + cmp.Or(strings.Join(args[1:], " "), "NAME")
	case len(cmd.SuggestionsFor(args[0])) > 0 && !strings.ContainsAny(args[0], "0123456789:"):
		return "" // a slip for one of the two
	case len(args) == 1 && !strings.Contains(args[0], ":"):
		return "node " + args[0]
	case len(args) <= 2:
		return "link " + strings.Join(args, " ")
	}
	return ""
}

// linkEnds reads NODE:PORT, or two ends whose ports may be left out.
func linkEnds(cmd *cobra.Command, args []string) (ends []api.End, err error) {
	for _, arg := range args {
		node, port, hasPort := strings.Cut(arg, ":")
		if node == "" || hasPort && port == "" {
			return nil, misuse(cmd, "%q is not of the form NODE or NODE:PORT", arg)
		}
		ends = append(ends, api.End{Node: node, Port: port})
	}
	if len(ends) != 2 && (len(ends) != 1 || ends[0].Port == "") {
		return nil, misuse(cmd, "name the link by a port, as NODE:PORT, or by its two nodes")
	}
	return ends, nil
}
