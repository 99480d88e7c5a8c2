package main

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/weftnet/weft/cmd/internal/cli"
)

// client gives cmd the flags that find a controller, and has it run with a client.
func client(cmd *cobra.Command, run func(ctx context.Context, c *cli.Client, args []string) error) *cobra.Command {
	var target cli.Target
	f := cmd.Flags()
	f.StringVar(&target.Controller, "controller", "", "the controllers, as `ADDR[,ADDR...]` (default $WEFT_CONTROLLER, or this machine's)")
	f.StringVar(&target.TokenFile, "token-file", "", "the `FILE` with the admin token (default $WEFT_TOKEN_FILE, or this machine's)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		c, err := cli.NewClient(target, cmd.InOrStdin(), cmd.OutOrStdout(), cmd.ErrOrStderr())
		if err != nil {
			return err
		}
		defer c.Close()
		return run(cmd.Context(), c, args)
	}
	return cmd
}

// waitFlags adds --wait and --timeout. The function that it returns checks them,
// and leaves in wait how long to wait, or zero.
func waitFlags(cmd *cobra.Command, wait *time.Duration) func() error {
	wanted := cmd.Flags().Bool("wait", false, "return once every connected host concerned enforces the change")
	timeout := cmd.Flags().Duration("timeout", time.Minute, "how long --wait waits")
	return func() error {
		switch {
		case *timeout <= 0:
			return misuse(cmd, "--timeout must be more than zero")
		case *wanted:
			*wait = *timeout
		case cmd.Flags().Changed("timeout"):
			return misuse(cmd, "--timeout needs --wait")
		}
		return nil
	}
}

// outputFlag adds -o, which is plain or json. The result says which, once cmd runs.
func outputFlag(cmd *cobra.Command, plain string) (asJSON *bool) {
	asJSON = new(bool)
	output := cmd.Flags().StringP("output", "o", plain, "the `FORMAT`: "+plain+" or json")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if *asJSON = *output == "json"; !*asJSON && *output != plain {
			return misuse(cmd, "-o must be %s or json, not %q", plain, *output)
		}
		return nil
	}
	return asJSON
}

// A qualified is the name of a network or an app, with its tenant's.
type qualified struct{ tenant, name string }

// takes checks a command's arguments, and reads the first into q.
func (q *qualified) takes(names ...string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 {
			if q.tenant, q.name, _ = strings.Cut(args[0], "/"); q.tenant == "" || q.name == "" {
				return misuse(cmd, "%q is not of the form %s", args[0], names[0])
			}
		}
		return takes(names...)(cmd, args)
	}
}

func newApply() *cobra.Command {
	var files []string
	var dryRun bool
	var wait time.Duration
	cmd := &cobra.Command{
		Use: "apply -f FILE", Short: "Create or change networks, layers and the fabric, in one transaction",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 {
				return fmt.Errorf(`unexpected argument %q: each file needs -f, as in "weft apply -f %[1]s"`, args[0])
			}
			return nil
		},
		Long: "Make each document in the files the whole state of its network or layer, in one transaction, and print the difference.\n" +
			"The fabric documents among them are together all that is declared of the fabric.",
		Example: "  weft apply -f shop.yaml --dry-run\n  weft apply -f shop.yaml -f lab.yaml --wait",
	}
	cmd.Flags().StringArrayVarP(&files, "file", "f", nil, "a spec `FILE` in YAML or JSON, or - for standard input; may be repeated")
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "show the difference and change nothing")
	checkWait := waitFlags(cmd, &wait)
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if len(files) == 0 {
			return misuse(cmd, "-f FILE is missing")
		}
		return checkWait()
	}
	return client(cmd, func(ctx context.Context, c *cli.Client, _ []string) error { return c.Apply(ctx, files, dryRun, wait) })
}

func newGet() *cobra.Command {
	list := func(kind, short string, print func(*cli.Client, context.Context, bool) error) *cobra.Command {
		cmd := &cobra.Command{Use: kind + "s", Aliases: []string{kind}, Short: short, Args: takes()}
		asJSON := outputFlag(cmd, "table")
		return client(cmd, func(ctx context.Context, c *cli.Client, _ []string) error { return print(c, ctx, *asJSON) })
	}
	return group("get", "List networks, endpoints, hosts, nodes, links, paths, apps, controllers or caches",
		list("network", "List networks, with their state", (*cli.Client).Networks),
		list("endpoint", "List endpoints, with their addresses and places", (*cli.Client).Endpoints),
		list("host", "List hosts, with their datapath and drops", (*cli.Client).Hosts),
		list("node", "List hosts and OpenFlow switches, with their state and what is reserved on them", (*cli.Client).Nodes),
		list("link", "List physical links, with their state and what is reserved on them", (*cli.Client).Links),
		newGetPaths(),
		list("app", "List the plugins that have been pushed", (*cli.Client).Apps),
		list("cache", "List a controller's caches, with their hits", (*cli.Client).Caches),
		list("controller", "List the controllers, with their shares of networks and hosts", (*cli.Client).Controllers))
}

func newDelete() *cobra.Command {
	var target qualified
	var wait time.Duration
	network := &cobra.Command{Use: "network TENANT/NETWORK", Short: "Delete a network", Args: target.takes("TENANT/NETWORK")}
	checkWait := waitFlags(network, &wait)
	network.PreRunE = func(*cobra.Command, []string) error { return checkWait() }
	app := &cobra.Command{Use: "app TENANT/NAME", Short: "Delete a plugin that no network runs", Args: target.takes("TENANT/NAME")}
	host := &cobra.Command{
		Use: "host NAME", Short: "Forget a host's key and tunnel IP", Args: takes("NAME"),
		Long: "Forget a host's key and tunnel IP, so that a rebuilt host can enrol under its name. Its endpoints stay.",
	}
	return group("delete", "Delete a network, a layer, an app or a host", newDeleteLayer(),
		client(network, func(ctx context.Context, c *cli.Client, _ []string) error {
			return c.DeleteNetwork(ctx, target.tenant, target.name, wait)
		}),
		client(app, func(ctx context.Context, c *cli.Client, _ []string) error {
			return c.DeleteApp(ctx, target.tenant, target.name)
		}),
		client(host, func(ctx context.Context, c *cli.Client, args []string) error { return c.DeleteHost(ctx, args[0]) }))
}
