package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/weftnet/weft/cmd/internal/cli"
	"github.com/weftnet/weft/mapper/api"
)

func newCapture() *cobra.Command {
	var network qualified
	var o cli.CaptureOptions
	cmd := &cobra.Command{
		Use: "capture TENANT/NETWORK ENDPOINT", Short: "Stream an endpoint's frames as pcap",
		Args:    network.takes("TENANT/NETWORK", "ENDPOINT"),
		Example: "  weft capture acme/shop db | tcpdump -nr -\n  weft capture acme/shop db -w db.pcap --duration 10s",
	}
	f := cmd.Flags()
	f.StringVarP(&o.File, "write", "w", "", "the `FILE` to write (default standard output)")
	f.IntVarP(&o.Count, "count", "c", 0, "stop after `N` frames")
	f.DurationVar(&o.Duration, "duration", 0, "stop after so long")
	f.IntVarP(&o.Snaplen, "snaplen", "s", api.MaxSnaplen, "keep the first `N` bytes of each frame")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		switch {
		case o.Count < 0 || o.Duration < 0:
			return misuse(cmd, "--count and --duration cannot be negative")
		case o.Snaplen < 0 || o.Snaplen > api.MaxSnaplen:
			return misuse(cmd, "--snaplen must be from 1 to %d", api.MaxSnaplen)
		case o.Snaplen == 0: // as for tcpdump
			o.Snaplen = api.MaxSnaplen
		}
		return nil
	}
	return client(cmd, func(ctx context.Context, c *cli.Client, args []string) error {
		o.Endpoint = args[1]
		return c.Capture(ctx, network.tenant, network.name, o)
	})
}
