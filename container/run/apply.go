package run

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/weftnet/weft/container"
	"github.com/weftnet/weft/datapath/flow"
)

// An entry's size is an upper bound on its bytes in an update, and close to
// those in memory.
const (
	entryBytes  = 256
	partBytes   = 64 // an action, a bucket or a band
	maxOrigin   = 256
	bytesARule  = 1 << 10  // a switch may hold this much for each rule of its quota,
	switchBytes = 1 << 20  // or this much if that is more
	totalBytes  = 64 << 20 // for all of a network's switches
)

const knownPortConfig = flow.PortDown | flow.PortNoReceive | flow.PortNoForward | flow.PortNoPacketIn

// apply makes all of the changes or none.
func (d *draft) apply(changes []container.Change, now time.Time) error {
	removals := len(d.removals)
	d.undo = make([]step, 0, len(changes))
	for i := range changes {
		err := d.change(&changes[i])
		if err == nil {
			continue
		}
		undo := d.undo
		d.undo = nil
		for _, s := range slices.Backward(undo) {
			d.put(s.sw, s.key, s.was)
		}
		for _, r := range d.removals[removals:] {
			d.bytes -= r.entry.size
		}
		d.removals = slices.Delete(d.removals, removals, len(d.removals))
		if len(changes) > 1 {
			return fmt.Errorf("change %d of %d: %w", i+1, len(changes), err)
		}
		return err
	}
	d.undo = nil

	// Lives are shared with what is committed, so they wait until nothing can fail.
	for i := range changes {
		if c := &changes[i]; c.Op == container.OpAddRule {
			if e := d.switches[c.Switch].timed[ruleKey(c.Rule.ID())]; e != nil {
				e.life.restartClock(now)
			}
		}
	}
	return nil
}

func (d *draft) find(id container.SwitchID) (*switchDraft, error) {
	if s := d.switches[id]; s != nil && s.up {
		return s, nil
	}
	return nil, fmt.Errorf("switch %d: %w", id, container.ErrNoSwitch)
}

func (d *draft) change(c *container.Change) error {
	s, err := d.find(c.Switch)
	if err != nil {
		return err
	}
	switch c.Op {
	case container.OpAddRule, container.OpChangeRule:
		if err = d.setRule(s, c.Rule, c.Op); err != nil {
			err = fmt.Errorf("rule (table %d priority %d: %v): %w", c.Rule.Table, c.Rule.Priority, c.Rule.Match, err)
		}
	case container.OpDeleteRule:
		if err = c.Rule.Match.Validate(); err == nil {
			d.put(s, ruleKey(c.Rule.ID()), nil)
		}
	case container.OpSetGroup:
		if err = d.setGroup(s, c.Group); err != nil {
			err = fmt.Errorf("group %d: %w", c.Group.ID, err)
		}
	case container.OpDeleteGroup:
		err = d.deleteWithRules(s, groupKey(c.Group.ID), container.GroupDeleted)
	case container.OpSetMeter:
		if err = d.setMeter(s, c.Meter); err != nil {
			err = fmt.Errorf("meter %d: %w", c.Meter.ID, err)
		}
	case container.OpDeleteMeter:
		err = d.deleteWithRules(s, meterKey(c.Meter.ID), container.MeterDeleted)
	case container.OpConfigurePort:
		err = d.configurePort(s, c.Port, c.Config)
	default:
		err = fmt.Errorf("unknown operation %d: make changes with package container's functions", c.Op)
	}
	if err != nil {
		return fmt.Errorf("switch %q: %w", s.Name, err)
	}
	return nil
}

func (d *draft) setRule(s *switchDraft, r flow.Rule, op container.Op) error {
	if err := r.Validate(); err != nil {
		return err
	}
	k := ruleKey(r.ID())
	if op == container.OpChangeRule {
		e := s.get(k)
		if e == nil {
			return nil
		}
		old := e.rule()
		r.Cookie, r.Origin, r.IdleTimeout, r.HardTimeout = old.Cookie, old.Origin, old.IdleTimeout, old.HardTimeout
	}
	r.Actions, r.Deferred, r.Origin = clone(r.Actions), clone(r.Deferred), cut(r.Origin, maxOrigin)
	match, err := r.Match.MarshalBinary()
	if err != nil {
		return err
	}
	return d.admit(s, k, &r, len(match)+len(r.Origin)+len(r.Note)+partBytes*(len(r.Actions)+len(r.Deferred)))
}

func (d *draft) setGroup(s *switchDraft, g flow.Group) error {
	if err := g.Validate(); err != nil {
		return err
	}
	g.Buckets = clone(g.Buckets)
	parts := len(g.Buckets)
	for i := range g.Buckets {
		b := &g.Buckets[i]
		if b.Actions = clone(b.Actions); b.WatchGroup != nil {
			b.WatchGroup = new(*b.WatchGroup)
		}
		parts += len(b.Actions)
	}
	if s.loops(&g) {
		return container.ErrLoop
	}
	return d.admit(s, groupKey(g.ID), &g, len(g.Note)+partBytes*parts)
}

// loops reports whether a group would lead back to itself.
func (s *switchDraft) loops(g *flow.Group) bool {
	self, seen := groupKey(g.ID), map[key]bool{}
	for next := []any{g}; len(next) > 0; next = next[1:] {
		for k := range references(next[0]) {
			if k == self {
				return true
			}
			// Nothing can lead to a group that nothing names.
			if e := s.get(k); e != nil && !seen[k] && len(s.users[self]) > 0 {
				seen[k], next = true, append(next, e.value)
			}
		}
	}
	return false
}

func (d *draft) setMeter(s *switchDraft, m flow.Meter) error {
	if err := m.Validate(); err != nil {
		return err
	}
	m.Bands = clone(m.Bands)
	return d.admit(s, meterKey(m.ID), &m, len(m.Note)+partBytes*len(m.Bands))
}

// admit sets a rule, group or meter if what it names exists and there is room. A
// switch whose quota was lowered may still replace and delete.
func (d *draft) admit(s *switchDraft, k key, value any, size int) error {
	if err := cmp.Or(s.checkReferences(value), d.vet(s.ID, value)); err != nil {
		return err
	}
	e := &entry{value: value, size: entryBytes + size}
	growth := e.size
	if old := s.get(k); old != nil {
		e.life, growth = old.life, growth-old.size
	} else if s.count[k.kind] < s.MaxRules {
		e.life = d.newLife()
	} else {
		return fmt.Errorf("%w of %d %vs: delete some, or raise the switch's \"rules\"", container.ErrQuota, s.MaxRules, k.kind)
	}
	switch room := max(switchBytes, min(s.MaxRules, totalBytes/bytesARule)*bytesARule); {
	case growth <= 0:
	case d.bytes+growth > totalBytes:
		return fmt.Errorf("%w of %d MiB for a network's rules, groups and meters: use fewer or shorter ones", container.ErrQuota, totalBytes>>20)
	case s.bytes+growth > room:
		return fmt.Errorf("%w of %d KiB: use fewer actions, or raise the switch's \"rules\"", container.ErrQuota, room>>10)
	}
	d.put(s, k, e)
	return nil
}

func (s *switchDraft) checkReferences(value any) error {
	for k := range references(value) {
		switch {
		case s.get(k) != nil:
		case k.kind == kindMeter:
			return fmt.Errorf("it names meter %d: %w", k.id, container.ErrNoMeter)
		default:
			return fmt.Errorf("it names group %d: %w", k.id, container.ErrNoGroup)
		}
	}
	return nil
}

func (d *draft) deleteWithRules(s *switchDraft, k key, cause container.Cause) error {
	var rules []*entry
	for user := range s.users[k] {
		if user.kind == kindGroup {
			return fmt.Errorf("group %d: %w: delete group %d first", k.id, container.ErrInUse, user.id)
		}
		rules = append(rules, s.get(user))
	}
	d.remove(s, rules, cause)
	d.put(s, k, nil)
	return nil
}

func (d *draft) configurePort(s *switchDraft, port flow.Port, config flow.PortConfig) error {
	old := s.get(portKey(port))
	switch {
	case old == nil:
		return fmt.Errorf("there is no port %v", port)
	case config&^knownPortConfig != 0:
		return errors.New("a port's configuration has bits that this version does not know")
	}
	d.put(s, portKey(port), &entry{value: config, life: old.life})
	return nil
}

// clone copies a slice that the app may reuse. An empty one becomes nil.
func clone[T any](s []T) []T { return append([]T(nil), s...) }

// cut returns valid UTF-8 of at most n bytes, which shares no memory with a
// longer string.
func cut(s string, n int) string {
	s = strings.ToValidUTF8(s[:min(len(s), n+3)], "\ufffd")
	return strings.Clone(strings.ToValidUTF8(s[:min(len(s), n)], ""))
}
