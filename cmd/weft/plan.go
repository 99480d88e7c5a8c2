package main

import (
	"github.com/spf13/cobra"

	"github.com/weftnet/weft/cmd/internal/cli"
)

func newPlan() *cobra.Command {
	var fabric, requests string
	cmd := &cobra.Command{
		Use: "plan --fabric FILE --requests FILE", Short: "Run the embedder offline, and print where each network would go", Args: takes(),
		Long: "Place networks on an empty fabric as a controller would, without one.\n" +
			`Each line of the requests is a network document in JSON, or {"delete": "TENANT/NETWORK"}.` + "\n" +
			"Each network is answered with one line of JSON before the next line is read.",
		Example: "  weft plan --fabric fabric.yaml --requests requests.jsonl",
		RunE: func(cmd *cobra.Command, _ []string) error {
			switch {
			case fabric == "":
				return misuse(cmd, "--fabric FILE is missing")
			case requests == "":
				return misuse(cmd, "--requests FILE is missing")
			case fabric == "-" && requests == "-":
				return misuse(cmd, "only one of --fabric and --requests can be standard input")
			}
			return cli.Plan(cmd.Context(), fabric, requests, cmd.InOrStdin(), cmd.OutOrStdout(), cmd.ErrOrStderr())
		},
	}
	cmd.Flags().StringVar(&fabric, "fabric", "", "a spec `FILE` with the fabric, or - for standard input")
	cmd.Flags().StringVar(&requests, "requests", "", "a `FILE` with one request a line, or - for standard input")
	return cmd
}
