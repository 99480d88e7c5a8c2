package run

import (
	"reflect"

	"github.com/weftnet/weft/container"
	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
)

// A Commit is one step of a Program, which hosts are to take atomically.
type Commit struct {
	Program *Program
	// Edits holds a delta for each switch that changed and is still up. A
	// program's first commit has none: hosts take that as a snapshot.
	Edits map[container.SwitchID]*hostproto.Update
	// Tag is that of the newest topology that the app has heard of. Partial says
	// that it has yet to hear the rest.
	Tag     any
	Partial bool

	draft *draft // until it is published
}

// keptPending is the size up to which a draft's maps serve the next commit too.
const keptPending = 8

// Publish makes the commit visible in its Program. A backend calls it under its
// own lock, to keep snapshots and deltas in step. Otherwise it happens when
// Backend.Commit returns.
func (c *Commit) Publish() {
	d, p := c.draft, c.Program
	if c.draft = nil; d == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.commits++
	for id, s := range d.touched {
		if len(s.base.entries) == 0 { // so pending deletes nothing
			s.base.entries, s.pending = s.pending, nil
		}
		for k, e := range s.pending {
			if e == nil {
				delete(s.base.entries, k)
			} else {
				s.base.entries[k] = e
			}
		}
		if s.base.usage = s.usage; len(s.pending) > keptPending {
			s.pending = nil
		}
		clear(s.pending)
		if p.switches[id] = s.base; !s.up {
			delete(p.switches, id)
			delete(d.switches, id)
		}
	}
	if len(d.touched) > keptPending {
		d.touched = nil
	}
	clear(d.touched)
}

// commit returns what the draft changes.
func (d *draft) commit() *Commit {
	c := &Commit{Program: d.program, Edits: map[container.SwitchID]*hostproto.Update{}, draft: d}
	for id, s := range d.touched {
		if !s.up || d.program.commits == 0 {
			continue
		}
		u := &hostproto.Update{Kind: hostproto.Update_KIND_DELTA}
		for k, e := range s.pending {
			if encodeEdit(u, id, k, s.base.entries[k], e) {
				c.Edits[id] = u
			}
		}
	}
	return c
}

// encodeEdit adds to u what turns one entry into another, either of which may
// be nil. It reports whether that takes anything.
func encodeEdit(u *hostproto.Update, id container.SwitchID, k key, old, now *entry) bool {
	sw := int64(id)
	if k.kind == kindPort {
		if configOf(old) == configOf(now) {
			return false
		}
		u.Settings = append(u.Settings, &hostproto.Setting{Switch: sw, Number: k.id, Config: uint32(configOf(now))})
		return true
	}

	switch {
	case old == nil:
	case now != nil && now.life == old.life:
		if sameValue(old, now) {
			return false
		}
	case k.kind == kindRule:
		u.RemovedRules = append(u.RemovedRules, hostproto.EncodeRule(sw, flow.Rule{Table: k.table, Priority: k.priority, Match: k.match}))
	case k.kind == kindGroup:
		u.RemovedGroups = append(u.RemovedGroups, &hostproto.Group{Switch: sw, Id: k.id})
	case k.kind == kindMeter:
		u.RemovedMeters = append(u.RemovedMeters, &hostproto.Meter{Switch: sw, Id: k.id})
	}
	if now == nil {
		return old != nil
	}
	switch v := now.value.(type) {
	case *flow.Rule:
		u.Rules = append(u.Rules, hostproto.EncodeRule(sw, *v))
	case *flow.Group:
		u.Groups = append(u.Groups, hostproto.EncodeGroup(sw, *v))
	case *flow.Meter:
		u.Meters = append(u.Meters, hostproto.EncodeMeter(sw, *v))
	}
	return true
}

func sameValue(a, b *entry) bool {
	if r, ok := a.value.(*flow.Rule); ok {
		return r.Equal(*b.rule())
	}
	return reflect.DeepEqual(a.value, b.value)
}
