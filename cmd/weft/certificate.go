package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/weftnet/weft/cmd/internal/cli"
)

func newCertificate() *cobra.Command {
	var dir string
	cmd := &cobra.Command{
		Use: "certificate NODE... --out DIR", Short: "Make the key and certificate with which an OpenFlow switch connects",
		Long: "Make a key here, and have it signed for a declared switch. It is good for nothing else.\n" +
			"Open vSwitch has one key for all of a machine's bridges, so name them together.",
		Example: "  weft certificate n1 --out /etc/weft/n1\n  ovs-vsctl set-ssl /etc/weft/n1/{key,cert,ca}.pem",
		Args: func(cmd *cobra.Command, args []string) error {
			if err := takes("NODE")(cmd, args[:min(len(args), 1)]); err != nil || dir != "" {
				return err
			}
			return misuse(cmd, "--out DIR is missing")
		},
	}
	cmd.Flags().StringVar(&dir, "out", "", "the `DIR` for key.pem, cert.pem and ca.pem")
	return client(cmd, func(ctx context.Context, c *cli.Client, args []string) error { return c.Certificate(ctx, args, dir) })
}
