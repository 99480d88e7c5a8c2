// Cbench measures what virtualization adds to the time from a packet-in to its flow-mods.
//
// Emulated OpenFlow switches connect to a real controller, on which each network is one
// pinned switch under the learning app. They send one packet-in at a time, for each
// network in turn, with a source that is new. In alternating blocks they do the same to
// a process that runs that app straight on the switches, with no virtualization.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// A tier is a way to run the controller's caches.
type tier struct {
	name               string
	process, memcached bool
	target             time.Duration // for the median that is added
}

var tiers = []tier{
	{"all", true, true, 20 * time.Microsecond},
	{"memcached", false, true, 200 * time.Microsecond},
	{"sql", false, false, 300 * time.Microsecond},
}

// maxSamples, for each switch, keeps within what the learning app remembers.
const maxSamples = 7000

type options struct {
	weft, database, profile string
	sizes                   []int
	tiers                   []tier
	switches, samples       int
	pause, patience         time.Duration
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	var err error
	if isBaseline() {
		err = serveBaseline(ctx)
	} else if o, invalid := parseFlags(flag.CommandLine, os.Args[1:]); invalid != nil {
		err = invalid
	} else {
		err = run(ctx, o, os.Stdout)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "cbench:", err)
		os.Exit(1)
	}
}

func parseFlags(f *flag.FlagSet, args []string) (o options, err error) {
	f.StringVar(&o.weft, "weft", "bin/weft", "the weft `binary`")
	f.StringVar(&o.database, "database", "mariadb", "mariadb or sqlite")
	f.StringVar(&o.profile, "profile", "", "a loopback `address` at which the controller serves Go's profiles")
	sizes := f.String("networks", "1,100,10000", "the numbers of networks")
	names := f.String("tiers", "all,memcached,sql", "the caches: all of them, memcached alone, or SQL alone")
	f.IntVar(&o.switches, "switches", 16, "the most physical switches")
	f.IntVar(&o.samples, "samples", 5000, "how many packet-ins to time on each side")
	f.DurationVar(&o.pause, "pause", 0, "how long the processors idle after each packet-in")
	f.DurationVar(&o.patience, "patience", 5*time.Minute, "how long to wait for the controller to be ready")
	if err := f.Parse(args); err != nil {
		return o, err
	}
	for text := range strings.SplitSeq(*sizes, ",") {
		size, err := strconv.Atoi(text)
		if err != nil || size < 1 || size > 100_000 {
			return o, fmt.Errorf("-networks: %q is not a number from 1 to 100000", text)
		}
		o.sizes = append(o.sizes, size)
	}
	for name := range strings.SplitSeq(*names, ",") {
		i := slices.IndexFunc(tiers, func(t tier) bool { return t.name == name })
		if i < 0 {
			return o, fmt.Errorf("-tiers: %q is not one of all, memcached and sql", name)
		}
		o.tiers = append(o.tiers, tiers[i])
	}
	switch {
	case f.NArg() > 0:
		return o, fmt.Errorf("unexpected argument %q: see -help", f.Arg(0))
	case o.database != "mariadb" && o.database != "sqlite":
		return o, errors.New("-database must be mariadb or sqlite")
	case o.switches < 1 || o.samples < 1 || o.samples > maxSamples*min(o.switches, slices.Min(o.sizes)):
		return o, fmt.Errorf("-switches must be at least 1, and -samples from 1 to %d for each switch in use", maxSamples)
	}
	if _, err := exec.LookPath(o.weft); err != nil {
		return o, fmt.Errorf("-weft: %w: run make build", err)
	}
	return o, nil
}
