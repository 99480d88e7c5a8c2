package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/weftnet/weft/bench/internal/lab"
	"github.com/weftnet/weft/schema"
)

const (
	capRate   = 100 * schema.Mbit
	fullFrame = 14 + lab.GuestMTU
)

// A capped is one protocol's traffic under caps. Its quantities are ratios to what is due: a port's cap
// each way, a group's, and the shares of that group's two ports, whose weights are 1 and 3.
type capped struct {
	out, in, group, light, heavy quantity
	// start sends more than the cap. arrived counts bytes as a cable would carry them, from the Ethernet header on.
	start func(ctx context.Context, from, to *lab.Guest) (arrived func() float64, stop func(), err error)
}

var cappedTCP, cappedUDP = newCapped("TCP", startStream), newCapped("UDP", startFlood)

func newCapped(protocol string, start func(context.Context, *lab.Guest, *lab.Guest) (func() float64, func(), error)) capped {
	ratio := func(to string) quantity { return quantity{protocol + " " + to, 3} }
	return capped{ratio("out/cap"), ratio("in/cap"), ratio("group/cap"), ratio("light/share"), ratio("heavy/share"), start}
}

func (c capped) all() []quantity { return []quantity{c.out, c.in, c.group, c.light, c.heavy} }

func capTargets() (all []target) {
	for _, path := range []string{"weft-ebpf", "weft-go"} {
		for _, c := range []capped{cappedTCP, cappedUDP} {
			for _, q := range []quantity{c.out, c.in, c.group} {
				all = append(all, target{path, "", q, "1 ±", 0.05})
			}
		}
	}
	return all
}

func startStream(ctx context.Context, from, to *lab.Guest) (func() float64, func(), error) {
	const payload = lab.GuestMTU - 20 - 32 // Linux sends timestamps
	s, err := lab.StartStream(ctx, from.Namespace, to.Namespace, to.IPv4, 0)
	if err != nil {
		return nil, nil, err
	}
	return func() float64 { return float64(s.Received()) * fullFrame / payload }, s.Abort, nil
}

func startFlood(_ context.Context, from, to *lab.Guest) (func() float64, func(), error) {
	p, err := lab.StartPulse(from.Namespace, to.Namespace, to.IPv4, lab.AtRate(capRate/2*3, lab.GuestMTU-20-8))
	if err != nil {
		return nil, nil, err
	}
	return func() float64 { return float64(p.Tally().Received) * fullFrame }, p.Close, nil
}

func measureCaps(ctx context.Context, w *wire, seconds int, found readings) error {
	if !w.bare() {
		return nil
	}
	heavy, err := w.client.Host.AddGuest("heavy", 13)
	if err != nil {
		return err
	}
	if err := errors.Join(w.client.Learn(w.server), w.server.Learn(w.client), heavy.Learn(w.server), w.server.Learn(heavy)); err != nil {
		return err
	}
	w.keys, heavy.Keys = fmt.Sprintf("qos_groups: [{name: g, out: %s}]\n", capRate), "qos: {group: g, weight: 3}"
	for _, c := range []capped{cappedTCP, cappedUDP} {
		run := func(qos string, to *lab.Guest, from ...*lab.Guest) (ratios [2]float64) {
			if w.client.Keys = "qos: {" + qos + "}"; err == nil {
				err = w.apply(ctx, heavy)
			}
			if err == nil {
				err = c.measure(ctx, seconds, to, from, ratios[:])
			}
			return ratios
		}
		found[c.out] = run(fmt.Sprint("out: ", capRate), w.server, w.client)[0]
		found[c.in] = run(fmt.Sprint("in: ", capRate), w.client, w.server)[0]
		both := run("group: g", w.server, w.client, heavy)
		found[c.group], found[c.light], found[c.heavy] = both[0]+both[1], both[0]*4, both[1]*4/3
	}
	return err
}

// measure finds what arrives from each sender as a ratio to the cap. The first second has the burst, and is left out.
func (c capped) measure(ctx context.Context, seconds int, to *lab.Guest, from []*lab.Guest, ratios []float64) error {
	var counters []func() float64
	for _, g := range from {
		arrived, stop, err := c.start(ctx, g, to)
		if err != nil {
			return err
		}
		defer stop()
		counters = append(counters, arrived)
	}
	if err := pause(ctx, time.Second); err != nil {
		return err
	}
	began, before := time.Now(), make([]float64, len(from))
	for i, arrived := range counters {
		before[i] = arrived()
	}
	err := pause(ctx, time.Duration(seconds)*time.Second)
	for i, arrived := range counters {
		ratios[i] = (arrived() - before[i]) * 8 / time.Since(began).Seconds() / float64(capRate)
	}
	return err
}
