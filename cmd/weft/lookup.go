package main

import (
	"context"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/weftnet/weft/cmd/internal/cli"
	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/schema"
)

func newLookup() *cobra.Command {
	var scope string
	var number uint64
	var ends []string
	var link []api.End
	label := lookup("label LABEL", "Show the port, the flood set or the hop that a label names", (*cli.Client).Mappings,
		func(ctx context.Context, c *api.Client, _ []string) ([]api.Mapping, error) {
			if link != nil {
				return c.LookupLinkLabel(ctx, link, uint32(number))
			}
			return c.LookupLabel(ctx, scope, uint32(number))
		})
	label.Flags().StringVar(&scope, "scope", schema.TunnelScope, "the `SCOPE` that the label is unique in")
	label.Flags().StringSliceVar(&ends, "link", nil, "the physical `LINK` that the label is on, as NODE:PORT or NODE,NODE")
	label.MarkFlagsMutuallyExclusive("scope", "link")
	label.Args = cobra.MatchAll(takes("LABEL"), func(cmd *cobra.Command, args []string) (err error) {
		digits, base := args[0], 10
		if hex, ok := strings.CutPrefix(digits, "0x"); ok {
			digits, base = hex, 16
		}
		if number, err = strconv.ParseUint(digits, base, 24); err != nil || number == 0 {
			return misuse(cmd, "label %q is not a number from 1 to %d", args[0], schema.MaxLabel)
		}
		if len(ends) > 0 {
			link, err = linkEnds(cmd, ends)
		}
		return err
	})

	physLink := lookup("phys-link "+linkForms, "List the virtual links that cross a physical link", (*cli.Client).Hops,
		func(ctx context.Context, c *api.Client, _ []string) ([]api.PathHop, error) {
			return c.LookupPhysLink(ctx, link)
		})
	physLink.Args = func(cmd *cobra.Command, args []string) (err error) {
		link, err = linkEnds(cmd, args)
		return err
	}

	cmd := group("lookup", "Map between the virtual and the physical, either way", label,
		lookup("interface HOST/INTERFACE", "Show the endpoint on a host's interface", (*cli.Client).Mappings,
			func(ctx context.Context, c *api.Client, p []string) ([]api.Mapping, error) {
				return c.LookupInterface(ctx, p[0], p[1])
			}),
		lookup("host NAME", "List the nodes that are placed on a host or an OpenFlow switch", (*cli.Client).Mappings,
			func(ctx context.Context, c *api.Client, p []string) ([]api.Mapping, error) {
				return c.LookupHost(ctx, p[0])
			}),
		lookup("endpoint TENANT/NETWORK/NAME", "Show the host, interface and label of an endpoint's ports", (*cli.Client).Mappings,
			func(ctx context.Context, c *api.Client, p []string) ([]api.Mapping, error) {
				return c.LookupEndpoint(ctx, p[0], p[1], p[2])
			}),
		lookup("switch TENANT/NETWORK/NAME", "Show a switch's place and the label of its flood set", (*cli.Client).Mappings,
			func(ctx context.Context, c *api.Client, p []string) ([]api.Mapping, error) {
				return c.LookupSwitch(ctx, p[0], p[1], p[2])
			}),
		lookup("link TENANT/NETWORK/SWITCH:PORT", "List the hops of the link on a switch's port", (*cli.Client).Hops,
			func(ctx context.Context, c *api.Client, p []string) ([]api.PathHop, error) {
				return c.LookupLink(ctx, p[0], p[1], p[2])
			}),
		physLink)
	cmd.Example = "  weft lookup label 7\n  weft lookup label 2 --link n1:3\n  weft lookup interface h1/p0\n  weft lookup endpoint acme/shop/web -o json"
	return cmd
}

// lookup returns a command with one argument. Find gets its parts, as many as use shows.
func lookup[T any](use, short string, print func(*cli.Client, bool, func(*api.Client) ([]T, error)) error,
	find func(ctx context.Context, c *api.Client, parts []string) ([]T, error),
) *cobra.Command {
	_, form, _ := strings.Cut(use, " ")
	want := strings.Count(form, "/") + 1
	var parts []string
	cmd := &cobra.Command{Use: use, Short: short, Args: cobra.MatchAll(takes(form), func(cmd *cobra.Command, args []string) error {
		if parts = strings.SplitN(args[0], "/", want); len(parts) != want || slices.Contains(parts, "") {
			return misuse(cmd, "%q is not of the form %s", args[0], form)
		}
		return nil
	})}
	asJSON := outputFlag(cmd, "table")
	return client(cmd, func(ctx context.Context, c *cli.Client, _ []string) error {
		return print(c, *asJSON, func(c *api.Client) ([]T, error) { return find(ctx, c, parts) })
	})
}
