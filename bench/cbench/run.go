package main

import (
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/weftnet/weft/datapath/flow"
	of "github.com/weftnet/weft/datapath/openflow"
	"github.com/weftnet/weft/mapper/api"
)

// A side gets a block of packet-ins in its turn. A turn lasts long enough that a lone
// network stays within its 1,000 a second.
const (
	block = 50
	turn  = 30 * time.Millisecond
)

// A sender is a port that has an app behind it.
type sender struct {
	*emulated
	in *of.PacketIn
}

// A side is a controller under test.
type side struct {
	senders []sender
	sent    int
	times   []time.Duration
}

// send has the next senders each send one packet-in.
func (s *side) send(ctx context.Context, n int, pause time.Duration) error {
	end := time.Now().Add(turn / time.Duration(len(s.senders)))
	for range n {
		next := s.senders[s.sent%len(s.senders)]
		s.sent++
		took, err := next.time(ctx, *next.in, flow.MAC{2, 0xcb, 0, byte(s.sent >> 16), byte(s.sent >> 8), byte(s.sent)})
		if err != nil {
			return err
		}
		s.times = append(s.times, took)
		time.Sleep(pause)
	}
	time.Sleep(time.Until(end))
	return nil
}

// warmUp passes every sender, which fills the caches, and forgets the times.
func (s *side) warmUp(ctx context.Context) error {
	err := s.send(ctx, max(len(s.senders), block), 0)
	s.times = nil
	return err
}

func (s *side) percentile(p int) float64 {
	slices.Sort(s.times)
	return float64(s.times[(len(s.times)-1)*p/100]) / float64(time.Microsecond)
}

func run(ctx context.Context, o options, out io.Writer) error {
	fmt.Fprintf(out, "Packet-in to flow-mod on %s, in µs; %d packet-ins on each side.\n\n", o.database, o.samples)
	fmt.Fprintln(out, "| networks | caches | baseline median (p99) | Weft median (p99) | added | target | memcached hits, SQL queries |\n|---|---|---|---|---|---|---|")
	for _, size := range o.sizes {
		if err := runSize(ctx, o, size, out); err != nil {
			return fmt.Errorf("%d networks: %w", size, err)
		}
	}
	return nil
}

func runSize(ctx context.Context, o options, size int, out io.Writer) error {
	d, err := deploy(ctx, o, size)
	if err != nil {
		return err
	}
	defer d.close()
	for _, t := range o.tiers {
		row, err := d.measure(ctx, t)
		if err != nil {
			return fmt.Errorf("caches %s: %w", t.name, err)
		}
		fmt.Fprintf(out, "| %d | %s | %s |\n", size, t.name, row)
	}
	return nil
}

// measure starts a controller and a baseline, and compares them.
func (d *deployment) measure(ctx context.Context, t tier) (row string, err error) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	c, err := d.startController(ctx, t)
	if err != nil {
		return "", err
	}
	defer func() { err = c.stop(err) }()
	var weft, baseline side
	if weft.senders, err = d.connectNetworks(ctx, c); err != nil {
		return "", err
	}
	if baseline.senders, err = d.connectBaseline(ctx); err != nil {
		return "", err
	}
	sides := []*side{&baseline, &weft}
	for _, s := range sides {
		if err := s.warmUp(ctx); err != nil {
			return "", err
		}
	}

	before, err := c.Caches(ctx)
	for left := d.samples; left > 0 && err == nil; left -= block {
		for _, s := range sides {
			if err = s.send(ctx, min(left, block), d.pause); err != nil {
				break
			}
		}
	}
	if err != nil {
		return "", err
	}
	after, err := c.Caches(ctx)
	if err != nil {
		return "", err
	}
	hits, queries := reads(after)
	oldHits, oldQueries := reads(before)
	return fmt.Sprintf("%.0f (%.0f) | %.0f (%.0f) | %.1f | %d | %d, %d", baseline.percentile(50), baseline.percentile(99), weft.percentile(50), weft.percentile(99),
		weft.percentile(50)-baseline.percentile(50), t.target.Microseconds(), hits-oldHits, queries-oldQueries), nil
}

// reads says how often the tiers below the process have answered.
func reads(tiers []api.Tier) (memcached, sql uint64) {
	for _, t := range tiers {
		if t.Tier == "memcached" && t.Address == "" {
			memcached = t.Hits
		} else if t.Tier == "sql" {
			sql = t.Counts["queries"]
		}
	}
	return memcached, sql
}

// connectBaseline gives the baseline as many switches as Weft has.
func (d *deployment) connectBaseline(ctx context.Context) (senders []sender, err error) {
	address, err := startBaseline(ctx)
	for i := 0; i < d.switches && err == nil; i++ {
		var s *emulated
		s, err = connect(ctx, address, uint64(i+1), 2)
		senders = append(senders, sender{s, &of.PacketIn{Match: of.Match{of.Basic(of.InPort, flow.Uint(1))}}})
	}
	return senders, err
}
