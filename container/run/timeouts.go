package run

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/weftnet/weft/container"
	"github.com/weftnet/weft/datapath/flow"
)

const (
	maxTimers    = 1024
	maxTimerName = 256
	// Hosts are asked whether a rule is idle pollsATimeout times in its timeout, but
	// at most once in pollEvery.
	pollEvery     = time.Second
	pollsATimeout = 32
	// expireEvery is the least time between two rounds of hard timeouts, since
	// each asks the hosts for the rules' last counters.
	expireEvery = 100 * time.Millisecond
)

// A deadline is a time, or none. It may be earlier than the work that it is for.
type deadline struct {
	at  time.Time
	set bool
}

func (d *deadline) noLaterThan(t time.Time) {
	if !d.set || t.Before(d.at) {
		*d = deadline{t, true}
	}
}

func (d *deadline) due(now time.Time) bool { return d.set && !d.at.After(now) }

type timer struct {
	at     time.Time
	serial uint64 // orders those that are due together
}

func (n network) After(delay time.Duration, name string) error {
	d := n.d
	_, replaces := d.timers[name]
	switch {
	case delay < 0:
		delete(d.timers, name)
		return nil
	case len(name) > maxTimerName:
		return fmt.Errorf("a timer's name can have %d bytes, not %d", maxTimerName, len(name))
	case !replaces && len(d.timers) >= maxTimers:
		return fmt.Errorf("timer %q: %w of %d timers: let one timer serve many purposes", name, container.ErrQuota, maxTimers)
	}
	d.timersSet++
	t := timer{d.now().Add(delay), d.timersSet}
	set(&d.timers, name, t)
	d.nextTimer.noLaterThan(t.at)
	return nil
}

// fireTimers delivers the timers that are due. One that is set meanwhile waits
// for the next round, so an app cannot keep itself from other events.
func (d *Driver) fireTimers(now time.Time) error {
	if !d.nextTimer.due(now) {
		return nil
	}
	d.nextTimer = deadline{}
	var due []string
	for name, t := range d.timers {
		if t.at.After(now) {
			d.nextTimer.noLaterThan(t.at)
		} else {
			due = append(due, name)
		}
	}
	slices.SortFunc(due, func(a, b string) int {
		return cmp.Or(d.timers[a].at.Compare(d.timers[b].at), cmp.Compare(d.timers[a].serial, d.timers[b].serial))
	})
	last := d.timersSet
	for _, name := range due {
		if err := d.catchUp(); err != nil {
			return err
		}
		if t, ok := d.timers[name]; ok && t.serial <= last {
			delete(d.timers, name)
			if err := d.answer(container.Timer{Name: name}); err != nil {
				return err
			}
		}
	}
	return nil
}

func (l *life) restartClock(now time.Time) {
	l.clock = cmp.Or(l.clock, &clock{})
	l.clock.added, l.clock.used = now, now
}

// watch makes sure that a rule is looked at when it may have timed out.
func (d *Driver) watch(r *flow.Rule, added, now time.Time) {
	if r.IdleTimeout > 0 {
		d.nextPoll.noLaterThan(now.Add(max(pollEvery, r.IdleTimeout/pollsATimeout)))
	}
	if r.HardTimeout > 0 {
		d.nextExpiry.noLaterThan(now.Add(max(r.HardTimeout-now.Sub(added), expireEvery)))
	}
}

// expire removes the rules that have timed out. A rule counts as used at the
// moment when a reading shows it, so it goes late but never early.
func (d *Driver) expire(now time.Time) error {
	polling := d.nextPoll.due(now)
	if !polling && !d.nextExpiry.due(now) {
		return nil
	}
	tooOld := func(e *entry) bool {
		return e.rule().HardTimeout > 0 && now.Sub(e.life.clock.added) >= e.rule().HardTimeout
	}
	var concerned []container.SwitchID
	for _, id := range slices.Sorted(maps.Keys(d.draft.switches)) {
		for _, e := range d.draft.switches[id].timed {
			if tooOld(e) || polling && e.rule().IdleTimeout > 0 {
				concerned = append(concerned, id)
				break
			}
		}
	}

	p := d.draft.program
	p.counting.Lock()
	complete := len(concerned) > 0 && len(p.count(d.ctx, d.backend, oneOrAll(concerned))) == 0
	read := d.now()
	for _, id := range concerned {
		s := d.draft.switches[id]
		var old, idle []*entry
		for _, e := range s.timed {
			switch c, packets := e.life.clock, e.life.total(0).Packets; {
			case tooOld(e):
				old = append(old, e)
			case packets != c.packets:
				c.packets, c.used = packets, read
			case complete && e.rule().IdleTimeout > 0 && now.Sub(c.used) >= e.rule().IdleTimeout:
				idle = append(idle, e)
			}
		}
		d.draft.remove(s, old, container.HardTimeout)
		d.draft.remove(s, idle, container.IdleTimeout)
	}
	p.counting.Unlock()
	d.counted = len(d.draft.removals)

	if d.nextExpiry = (deadline{}); polling {
		d.nextPoll = deadline{}
	}
	for _, s := range d.draft.switches {
		for _, e := range s.timed {
			d.watch(e.rule(), e.life.clock.added, read)
		}
	}
	return d.flush()
}

// oneOrAll returns what to count so as to cover the switches.
func oneOrAll(switches []container.SwitchID) container.SwitchID {
	if slices.Min(switches) == slices.Max(switches) {
		return switches[0]
	}
	return 0
}
