// Datapaths measures Weft beside the data planes that one might use instead.
// docs/performance.md describes the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/weftnet/weft/bench/internal/lab"
)

type options struct {
	weft            string
	rounds, seconds int
	paths           []path
	measures        []measure
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	o, err := parseFlags()
	if err == nil {
		err = run(ctx, o)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "datapaths:", err)
		os.Exit(1)
	}
}

func parseFlags() (o options, err error) {
	flag.StringVar(&o.weft, "weft", "bin/weft", "the weft `binary`")
	flag.IntVar(&o.rounds, "rounds", 13, "how often to run each path")
	flag.IntVar(&o.seconds, "seconds", 1, "the length of each measurement")
	chosenPaths := flag.String("paths", names(paths[:5]), "the paths to run, of "+names(paths))
	chosenMeasures := flag.String("measures", "tcp,udp,latency,idle", "what to measure, of "+names(measures))
	flag.Parse()
	if flag.NArg() > 0 {
		return o, fmt.Errorf("unexpected argument %q: see -help", flag.Arg(0))
	}
	if o.rounds < 1 || o.seconds < 1 {
		return o, errors.New("-rounds and -seconds must be at least 1")
	}
	if o.paths, err = choose(paths, *chosenPaths); err != nil {
		return o, fmt.Errorf("-paths: %w", err)
	}
	if o.measures, err = choose(measures, *chosenMeasures); err != nil {
		return o, fmt.Errorf("-measures: %w", err)
	}
	o.weft, err = filepath.Abs(o.weft)
	return o, err
}

func names[T fmt.Stringer](all []T) string {
	var list []string
	for _, item := range all {
		list = append(list, item.String())
	}
	return strings.Join(list, ",")
}

// choose returns the items that a comma-separated list names, in their own order.
func choose[T fmt.Stringer](all []T, list string) ([]T, error) {
	wanted := strings.Split(list, ",")
	for _, name := range wanted {
		if !slices.ContainsFunc(all, func(item T) bool { return item.String() == name }) {
			return nil, fmt.Errorf("%q is not one of %s", name, names(all))
		}
	}
	return slices.DeleteFunc(slices.Clone(all), func(item T) bool { return !slices.Contains(wanted, item.String()) }), nil
}

func run(ctx context.Context, o options) error {
	if err := lab.Permitted(); err != nil {
		return fmt.Errorf("%w: run this as root", err)
	}
	all := results{}
	for round := range o.rounds {
		// Each round starts one path later, so that none always runs first.
		for i := range o.paths {
			p := o.paths[(round+i)%len(o.paths)]
			found, err := runPath(ctx, o, p)
			if err != nil {
				return fmt.Errorf("%s: %w", p, err)
			}
			all.add(p.name, found)
			fmt.Fprintf(os.Stderr, "round %d/%d  %-13s  %s\n", round+1, o.rounds, p, found)
		}
	}
	fmt.Printf("\nMedian (least-most) of %d rounds of %d s\n\n%s", o.rounds, o.seconds, all.report(o.paths))
	return nil
}

// runPath builds a new wire, and takes each measure on it once.
func runPath(ctx context.Context, o options, p path) (found readings, err error) {
	l, err := lab.New(lab.Config{Binary: o.weft, Hosts: 2, Direct: true})
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, l.Close()) }()
	w, err := newWire(ctx, l, p)
	if err != nil {
		return nil, err
	}
	found = readings{}
	for _, m := range o.measures {
		if err := m.take(ctx, w, o.seconds, found); err != nil {
			return nil, fmt.Errorf("%s: %w", m, err)
		}
	}
	return found, nil
}
