// Fabric measures what tests may not assert of a physical fabric: the packets that a
// drain loses, how long a repair takes, and what a reserved link delivers.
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
	"time"

	"github.com/weftnet/weft/bench/internal/lab"
	"github.com/weftnet/weft/schema"
)

type options struct {
	weft, congestion string
	cable, rounds    int
	length           time.Duration
	rings, measures  []string
}

var (
	ringNames    = []string{"switches", "ebpf", "go"}
	measureNames = []string{"drain", "cut", "bandwidth"}
	measures     = map[string]func(*ring, context.Context) error{
		"drain": (*ring).measureDrain, "cut": (*ring).measureCut, "bandwidth": (*ring).measureBandwidth,
	}
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	o, err := parseFlags()
	if err == nil {
		err = run(ctx, o)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "fabric:", err)
		os.Exit(1)
	}
}

func parseFlags() (o options, err error) {
	flag.StringVar(&o.weft, "weft", "bin/weft", "the weft `binary`")
	flag.IntVar(&o.rounds, "rounds", 5, "how often to build each ring and measure it")
	flag.DurationVar(&o.length, "length", 2*time.Second, "of each measurement of bandwidth")
	flag.StringVar(&o.congestion, "congestion", "cubic", "TCP's congestion control")
	flag.IntVar(&o.cable, "cable", 120, "the wires' speed in `Mbit/s`, of which 100 are reserved; the flood is half as fast again")
	rings := flag.String("rings", strings.Join(ringNames, ","), "what the ring's nodes are")
	chosen := flag.String("measures", strings.Join(measureNames, ","), "what to measure")
	flag.Parse()
	if flag.NArg() > 0 {
		return o, fmt.Errorf("unexpected argument %q: see -help", flag.Arg(0))
	}
	if o.rounds < 1 || o.length <= 0 {
		return o, errors.New("-rounds and -length must be above zero")
	}
	if o.cable <= 100 || o.cable > 10_000 {
		return o, errors.New("-cable must be from 101 to 10000")
	}
	o.rings, o.measures = strings.Split(*rings, ","), strings.Split(*chosen, ",")
	if err := errors.Join(within(o.rings, ringNames), within(o.measures, measureNames)); err != nil {
		return o, err
	}
	o.weft, err = filepath.Abs(o.weft)
	return o, err
}

func within(chosen, all []string) error {
	for _, name := range chosen {
		if !slices.Contains(all, name) {
			return fmt.Errorf("%q is not one of %s", name, strings.Join(all, ","))
		}
	}
	return nil
}

func run(ctx context.Context, o options) error {
	if err := lab.Permitted(); err != nil {
		return fmt.Errorf("%w: run this as root", err)
	}
	var all results
	for round := range o.rounds {
		for _, name := range o.rings {
			record := func(q quantity, value float64) {
				all.add(name, q, value)
				fmt.Fprintf(os.Stderr, "round %d/%d  %-8s  %s: %s\n", round+1, o.rounds, name, q.name, q.format(value))
			}
			if err := runRing(ctx, o, name, record); err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
		}
	}
	fmt.Printf("\nMedian (least-most) of %d rounds. A target is met if every round meets it.\n\n", o.rounds)
	return all.report(os.Stdout)
}

// runRing builds a new ring, on which no link has failed before, and takes each measure once.
func runRing(ctx context.Context, o options, name string, record func(quantity, float64)) (err error) {
	r := &ring{length: o.length, congestion: o.congestion, cable: schema.Bandwidth(o.cable) * schema.Mbit, record: record}
	config := lab.Config{Binary: o.weft, Hosts: ringSize}
	if name == "switches" {
		config.Hosts = 0
	}
	if r.Lab, err = lab.New(config); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	if err := r.start(ctx, name); err != nil {
		return err
	}
	for _, m := range o.measures {
		if err := measures[m](r, ctx); err != nil {
			return fmt.Errorf("%s: %w\n%s", m, err, r.Controller.Output())
		}
	}
	return nil
}
