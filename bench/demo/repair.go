package demo

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/weftnet/weft/bench/internal/lab"
)

// A trial is acme's traffic, and the link in the middle of its path.
type trial struct {
	traffic *lab.Pulse
	wire    *lab.Wire
	link    string
}

const someDatagrams = 50

func (f *fabricDemo) startTrial(ctx context.Context, window int) (*trial, error) {
	path, err := f.acmePath(ctx)
	if err != nil {
		return nil, err
	}
	web, db := f.acme.web, f.acme.db
	if err := web.Learn(db); err != nil { // so that no outage makes it forget db
		return nil, err
	}
	traffic, err := lab.StartPulse(web.Namespace, db.Namespace, db.IPv4, lab.Pace{Interval: 2 * time.Millisecond, Window: window})
	if err != nil {
		return nil, err
	}
	if err := traffic.Advance(ctx, someDatagrams); err != nil {
		traffic.Close()
		return nil, err
	}
	hop := path.Hops[len(path.Hops)/2]
	f.suggestions = []string{"weft get links", "weft get paths", "weft drain link " + hop.Ends[0].String()}
	return &trial{traffic, f.lab.WireOf(hop), fmt.Sprintf("the link from %s to %s", hop.Ends[0].Node, hop.Ends[1].Node)}, nil
}

// showMoved prints acme's path, which must have left the trial's link.
func (f *fabricDemo) showMoved(ctx context.Context, t *trial) error {
	path, err := f.acmePath(ctx)
	for _, hop := range path.Hops {
		if t.wire.Joins(hop.Ends) {
			return fmt.Errorf("acme's path still crosses %s", t.link)
		}
	}
	return errors.Join(err, f.printPaths(ctx, f.acme))
}

func (f *fabricDemo) showDrain(ctx context.Context) error {
	t, err := f.startTrial(ctx, 32)
	if err != nil {
		return err
	}
	defer t.traffic.Close()
	end := t.wire.Ends[0].String()
	f.printf("      weft drain link %s\n", end)
	if _, err := f.lab.Weft(ctx, "drain", "link", end); err != nil {
		return err
	}
	if err := errors.Join(f.showMoved(ctx, t), t.traffic.Advance(ctx, someDatagrams)); err != nil {
		return err
	}
	tally, err := t.traffic.Finish(ctx)
	if err != nil {
		return fmt.Errorf("during the drain: %w", err)
	}
	f.passed("acme left %s, and all %d numbered datagrams arrived", t.link, tally.Sent)
	_, err = f.lab.Weft(ctx, "undrain", "link", end)
	return err
}

func (f *fabricDemo) showRepair(ctx context.Context) error {
	t, err := f.startTrial(ctx, 0)
	if err != nil {
		return err
	}
	defer t.traffic.Close()
	if err := t.wire.Cut(); err != nil {
		return err
	}
	if err := t.traffic.Advance(ctx, someDatagrams); err != nil {
		return fmt.Errorf("after %s was cut: %w", t.link, err)
	}
	if err := f.showMoved(ctx, t); err != nil {
		return err
	}
	f.passed("%s was cut, and acme's traffic paused for %s", t.link, t.traffic.Tally().Gap.Round(time.Millisecond))
	return errors.Join(t.wire.Mend(), f.lab.AwaitFabric(ctx))
}

func (f *fabricDemo) showOutage(ctx context.Context) error {
	t, err := f.startTrial(ctx, 0)
	if err != nil {
		return err
	}
	defer t.traffic.Close()
	if err := t.wire.Cut(); err != nil {
		return err
	}
	err = lab.Until(ctx, func() error {
		path, err := f.acmePath(ctx)
		if path.Broken == "" {
			return errors.Join(err, errors.New("acme's path is not marked as broken"))
		}
		f.printf("      %s\n", path.Broken)
		return nil
	})
	if err != nil {
		return err
	}
	f.passed("%s was cut, and acme's path is marked as broken", t.link)
	if err := errors.Join(t.wire.Mend(), t.traffic.Advance(ctx, someDatagrams)); err != nil {
		return err
	}
	f.passed("it was mended, and acme's traffic came back")
	return nil
}
