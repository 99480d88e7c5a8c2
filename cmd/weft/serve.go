package main

import (
	"cmp"
	"net/netip"
	"os"
	"runtime/debug"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/weftnet/weft/bench/demo"
	"github.com/weftnet/weft/cmd/internal/cli"
	"github.com/weftnet/weft/container"
	"github.com/weftnet/weft/datapath/agent"
	"github.com/weftnet/weft/mapper"
	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/schema"
	"github.com/weftnet/weft/tenants"
)

// A controller's heap is mostly rules, which stay. Go's default would let garbage double it.
const controllerGCPercent = 40

func newController() *cobra.Command {
	config := mapper.Config{Apps: map[string]func() container.App{
		schema.DefaultApp: tenants.NewDefault, schema.LearningApp: tenants.NewLearning,
	}}
	var cacheSize string
	cmd := &cobra.Command{
		Use: "controller", Short: "Run the controller", Args: takesNoURL(),
		Long: "Run the controller. Once it is ready, it writes admin.token and host.token into its state folder.",
		RunE: func(cmd *cobra.Command, _ []string) error {
			var ok bool
			if config.CacheBytes, ok = parseCacheSize(cacheSize); !ok {
				return misuse(cmd, "--cache-size must be 0, or a whole number of KiB, MiB or GiB as in 64MiB, not %q", cacheSize)
			}
			config.Log = newLog(cmd)
			if err := cli.ServeProfiles(cmd.Context(), os.Getenv("WEFT_PPROF")); err != nil {
				return err
			}
			if os.Getenv("GOGC") == "" {
				debug.SetGCPercent(controllerGCPercent)
			}
			return mapper.Run(cmd.Context(), config)
		},
	}
	f := cmd.Flags()
	f.StringVar(&config.StateDir, "state", cli.StateDir("controller"), "the `DIR` for the tokens and the database")
	f.StringVar(&config.Listen, "listen", ":"+api.DefaultPort, "the `IP:PORT` to serve hosts and clients on")
	f.StringVar(&config.OpenFlow, "openflow", "", "the `IP:PORT` to serve OpenFlow switches on, with TLS; tcp:IP:PORT is without")
	f.StringVar(&config.Database, "db", "", "the database's `URL`: sqlite:PATH or mysql://USER:PASS@HOST:PORT[,HOST:PORT...]/NAME (default weft.db in the state folder)")
	f.StringSliceVar(&config.Replicas, "replica", nil, "MySQL replicas that reads may go to, as `ADDR[,ADDR...]`")
	f.StringSliceVar(&config.Memcached, "memcached", nil, "memcached servers, as `ADDR[,ADDR...]`")
	f.StringVar(&cacheSize, "cache-size", "32MiB", "the `SIZE` of the cache in this process; 0 turns it off")
	f.StringVar(&config.Advertise, "advertise", "", "the `ADDR` at which other controllers reach this one (default --listen, or the address that reaches the database)")
	f.StringVar(&config.Name, "name", "", "the `NAME` of this controller in lists and logs (default its advertised address)")
	return cmd
}

// parseCacheSize returns a value for mapper.Config.CacheBytes.
func parseCacheSize(text string) (bytes int, ok bool) {
	for i, unit := range []string{"KiB", "MiB", "GiB"} {
		if number, has := strings.CutSuffix(text, unit); has {
			n, err := strconv.ParseUint(number, 10, 30)
			return cmp.Or(int(n)<<(10*(i+1)), -1), err == nil
		}
	}
	return -1, text == "0"
}

func newAgent() *cobra.Command {
	var config agent.Config
	var target cli.Target
	var tunnelIP, offload string
	cmd := &cobra.Command{
		Use: "agent", Short: "Run a host's agent and switch", Args: takes(),
		Example: "  weft agent --name h1 --controller 192.0.2.1 --token-file host.token --tunnel-ip 192.0.2.11",
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if tunnelIP == "" {
				return misuse(cmd, "--tunnel-ip is missing")
			}
			if config.TunnelIP, err = netip.ParseAddr(tunnelIP); err != nil || !config.TunnelIP.Is4() {
				return misuse(cmd, "--tunnel-ip must be an IPv4 address, not %q", tunnelIP)
			}
			if config.Offload = offload == "auto"; !config.Offload && offload != "off" {
				return misuse(cmd, "--offload must be auto or off, not %q", offload)
			}
			if err := schema.CheckHostName(config.Name); err != nil {
				return misuse(cmd, "--name: %v", err)
			}
			if config.Controllers, config.TokenFile, err = target.Resolve(mapper.HostTokenFile); err != nil {
				return err
			}
			config.Log = newLog(cmd)
			return agent.Run(cmd.Context(), config)
		},
	}
	hostname, _ := os.Hostname() // without one, --name is needed
	f := cmd.Flags()
	f.StringVar(&config.StateDir, "state", cli.StateDir("agent"), "the `DIR` for the host's key and certificate")
	f.StringVar(&config.Name, "name", hostname, "the `NAME` by which spec files know this host")
	f.StringVar(&target.Controller, "controller", "", "the controllers, as `ADDR[,ADDR...]` (default $WEFT_CONTROLLER, or this machine's)")
	f.StringVar(&target.TokenFile, "token-file", "", "the `FILE` with the host token (default $WEFT_TOKEN_FILE, or this machine's)")
	f.StringVar(&tunnelIP, "tunnel-ip", "", "the `IP` at which other hosts reach this one")
	f.StringVar(&offload, "offload", "auto", "`MODE` auto forwards in the kernel where eBPF loads; off forwards only in Go")
	return cmd
}

func newDemo() *cobra.Command {
	var options demo.Options
	cmd := &cobra.Command{
		Use: "demo", Short: "Show two tenants on three hosts, all on this machine", Args: takes(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			options.Out = cmd.OutOrStdout()
			return demo.Run(cmd.Context(), options)
		},
	}
	cmd.Flags().BoolVar(&options.Keep, "keep", false, "keep it running to look around, until Ctrl-C")
	cmd.Flags().StringVar(&options.Fabric, "fabric", "", "run the topology in this GML, GraphML or spec `FILE`, and repair a path across it")
	return cmd
}
