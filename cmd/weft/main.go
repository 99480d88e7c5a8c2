// Command weft is Weft's controller, host agent and client.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/weftnet/weft/cmd/internal/cli"
	"github.com/weftnet/weft/schema/spelling"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	if err := newRoot().ExecuteContext(ctx); err != nil {
		cli.PrintError(os.Stderr, err)
		os.Exit(1)
	}
}

func newRoot() *cobra.Command {
	root := group("weft", "Give each tenant of shared machines its own network",
		newController(), newAgent(), newApply(), newGet(), newDelete(), newDrain(), newUndrain(),
		newApp(), newLogs(), newRules(), newFlows(), newFirewall(), newConnections(), newTrace(), newCapture(),
		newLayers(), newEvents(), newMap(), newBalancers(), newNAT(), newQoS(), newBilling(),
		newLookup(), newImport(), newCertificate(), newPlan(), newDB(), newDemo())
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetFlagErrorFunc(flagError)
	return root
}

// flagError offers the flag that an unknown one is nearest to.
func flagError(cmd *cobra.Command, err error) error {
	if unknown, ok := errors.AsType[*pflag.NotExistError](err); ok {
		var names []string
		cmd.Flags().VisitAll(func(f *pflag.Flag) { names = append(names, f.Name) })
		// With one dash, as in -wait, the word was taken for a run of letters.
		typed, _, _ := strings.Cut(cmp.Or(unknown.GetSpecifiedShortnames(), unknown.GetSpecifiedName()), "=")
		if nearest, found := spelling.Nearest(typed, names); found {
			return fmt.Errorf("%w: did you mean --%s?", err, nearest)
		}
	}
	return misuse(cmd, "%v", err)
}

// group returns a command that only holds others.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use: name, Short: short, DisableFlagsInUseLine: true, Args: cobra.ArbitraryArgs, SuggestionsMinimumDistance: 2,
		FParseErrWhitelist: cobra.FParseErrWhitelist{UnknownFlags: true}, // a wrong word is the better clue
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				cmd.PrintErrln(cmd.UsageString())
				return fmt.Errorf("%q needs one of these commands", cmd.CommandPath())
			}
			if meant := listingFor(cmd, args); meant != "" {
				return fmt.Errorf("unknown command %q: did you mean %q?", args[0], meant)
			}
			if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
				return fmt.Errorf("unknown command %q: did you mean \"%s %s\"?", args[0], cmd.CommandPath(), near[0])
			}
			return misuse(cmd, "unknown command %q", args[0])
		},
	}
	cmd.AddCommand(commands...)
	return cmd
}

// listings are the commands that list something of one network, each with other words for that, in the singular.
var listings = map[string][]string{
	"balancers": {"lb", "load-balancer", "loadbalancer", "backend", "vip", "service"},
	"nat":       {"snat", "source-nat"},
	"qos":       {"qos-group"},
	"layers":    {"mapping"},
	"firewall":  {"security-group", "address-set"},
	"billing":   nil, "connections": nil, "rules": nil, "flows": nil, "logs": nil, "events": nil,
}

// listingFor returns the command line that lists what was asked of "weft" or "weft get", if there is one.
func listingFor(cmd *cobra.Command, args []string) string {
	if cmd.HasParent() && cmd.Name() != "get" {
		return ""
	}
	word, network := strings.TrimSuffix(strings.ReplaceAll(strings.ToLower(args[0]), "_", "-"), "s"), "TENANT/NETWORK"
	if len(args) > 1 && strings.Contains(args[1], "/") {
		network = args[1]
	}
	for name, others := range listings {
		if word == strings.TrimSuffix(name, "s") || slices.Contains(others, word) {
			return "weft " + name + " " + network
		}
	}
	return ""
}

// takes checks that a command has the one argument named, or none.
func takes(names ...string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < len(names):
			return misuse(cmd, "%s is missing", names[len(args)])
		case len(args) > len(names):
			return misuse(cmd, "unexpected argument %q", args[len(names)])
		}
		return nil
	}
}

func misuse(cmd *cobra.Command, format string, args ...any) error {
	return fmt.Errorf("%s: see \"%s --help\"", fmt.Sprintf(format, args...), cmd.CommandPath())
}

func newLog(cmd *cobra.Command) *slog.Logger {
	return slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
}
