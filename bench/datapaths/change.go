package main

import (
	"context"
	"errors"
	"time"

	"github.com/weftnet/weft/bench/internal/lab"
)

// measureChanging sends 10,000 datagrams a second while one rule is changed again and again, and then
// while the same file is applied unchanged. Both keep the processors from the sender and the receiver.
func measureChanging(ctx context.Context, w *wire, seconds int, found readings) error {
	if w.change == nil {
		return nil
	}
	// The pulse's receiver takes any port, and the rules allow only these.
	if err := w.server.Sysctl("ipv4/ip_local_port_range=5500 5999"); err != nil {
		return err
	}
	port := firstDenied
	applying := func(step int) func() error {
		return func() (err error) {
			const leastApplies = 3
			for i, began := 0, time.Now(); err == nil && (i < leastApplies || time.Since(began) < time.Duration(seconds)*time.Second); i++ {
				port += step
				err = w.change(ctx, port)
			}
			return err
		}
	}
	if err := w.pulse(ctx, found, changingGap, changingLoss, applying(1)); err != nil {
		return err
	}
	return w.pulse(ctx, found, sameGap, sameLoss, applying(0))
}

// pulse records the longest gap and the loss of a steady flow while something is done.
func (w *wire) pulse(ctx context.Context, found readings, gap, loss quantity, during func() error) error {
	p, err := lab.StartPulse(w.client.Namespace, w.server.Namespace, w.server.IPv4, lab.Pace{Interval: 100 * time.Microsecond, Size: datagramSize})
	if err != nil {
		return err
	}
	defer p.Close()
	if err := errors.Join(p.Advance(ctx, 1), during(), p.Advance(ctx, 1)); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	tally, err := p.Finish(ctx)
	found[gap], found[loss] = tally.Gap.Seconds()*1e3, float64(tally.Lost())
	if tally.Lost() > 0 && tally.Doubled == 0 { // which is a result, and no failure
		return nil
	}
	return err
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(d):
		return nil
	}
}
