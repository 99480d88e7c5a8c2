package run

import (
	"iter"
	"maps"
	"slices"

	"github.com/weftnet/weft/container"
	"github.com/weftnet/weft/datapath/flow"
)

// A draft is a Program as its app sees it: what is committed, overlaid with what
// is not yet. Only the app's goroutine uses it, so however long a batch takes to
// check, it holds no lock, and an app that fails leaves no trace.
type draft struct {
	program  *Program
	vet      func(container.SwitchID, any) error
	switches map[container.SwitchID]*switchDraft
	touched  map[container.SwitchID]*switchDraft // since the last commit
	bytes    int                                 // of all entries, and of removals
	removals []removal                           // that the app has yet to hear of
	undo     []step                              // of the batch under way; nil outside one
}

type switchDraft struct {
	container.Switch
	up      bool
	base    *committed
	pending map[key]*entry // nil for one that is deleted
	usage

	users map[key]map[key]struct{} // of each group and meter
	timed map[key]*entry           // the rules that have a timeout
}

// A step is what an entry was before a change.
type step struct {
	sw  *switchDraft
	key key
	was *entry
}

// A removal is a rule that went without the app deleting it.
type removal struct {
	sw    container.SwitchID
	entry *entry
	cause container.Cause
}

func (s *switchDraft) get(k key) *entry {
	if e, ok := s.pending[k]; ok {
		return e
	}
	return s.base.entries[k]
}

func (s *switchDraft) all() iter.Seq2[key, *entry] {
	return func(yield func(key, *entry) bool) {
		for k, e := range s.base.entries {
			if _, overlaid := s.pending[k]; !overlaid && !yield(k, e) {
				return
			}
		}
		for k, e := range s.pending {
			if e != nil && !yield(k, e) {
				return
			}
		}
	}
}

// put sets an entry, or with nil deletes it. Every change goes through here.
func (d *draft) put(s *switchDraft, k key, e *entry) {
	old := s.get(k)
	if old == e {
		return
	}
	if d.undo != nil {
		d.undo = append(d.undo, step{s, k, old})
	}
	d.bytes -= s.bytes
	if old != nil {
		s.unindex(k, old)
	}
	if e != nil {
		s.index(k, e)
	}
	d.bytes += s.bytes
	if e == s.base.entries[k] {
		delete(s.pending, k)
	} else {
		set(&s.pending, k, e)
	}
	set(&d.touched, s.ID, s)
}

// set adds to a map that is made when it is first needed.
func set[K comparable, V any](m *map[K]V, k K, v V) {
	if *m == nil {
		*m = map[K]V{}
	}
	(*m)[k] = v
}

func (s *switchDraft) index(k key, e *entry) {
	s.add(k, e, +1)
	for used := range references(e.value) {
		users := s.users[used]
		set(&users, k, struct{}{})
		set(&s.users, used, users)
	}
	if r, ok := e.value.(*flow.Rule); ok && (r.IdleTimeout > 0 || r.HardTimeout > 0) {
		set(&s.timed, k, e)
	}
}

func (s *switchDraft) unindex(k key, e *entry) {
	s.add(k, e, -1)
	for used := range references(e.value) {
		if delete(s.users[used], k); len(s.users[used]) == 0 {
			delete(s.users, used)
		}
	}
	delete(s.timed, k)
}

// references yields the groups and the meter that a rule, a group or a list of
// actions names.
func references(value any) iter.Seq[key] {
	return func(yield func(key) bool) {
		groups := func(actions []flow.Action) bool {
			for _, a := range actions {
				if a.Kind == flow.ActionGroup && !yield(groupKey(a.Group())) {
					return false
				}
			}
			return true
		}
		switch v := value.(type) {
		case []flow.Action:
			groups(v)
		case *flow.Rule:
			if groups(v.Actions) && groups(v.Deferred) && v.Meter != 0 {
				yield(meterKey(v.Meter))
			}
		case *flow.Group:
			for _, b := range v.Buckets {
				if !groups(b.Actions) || b.WatchGroup != nil && !yield(groupKey(*b.WatchGroup)) {
					return
				}
			}
		}
	}
}

func (d *draft) newLife() *life { return &life{born: d.program.commits + 1} }

func (d *draft) switchUp(sw container.Switch) {
	s := d.switches[sw.ID]
	if s == nil {
		s = &switchDraft{base: &committed{}}
		set(&d.switches, sw.ID, s)
	}
	s.Switch, s.up = sw, true
	set(&d.touched, sw.ID, s)
}

func (d *draft) switchDown(id container.SwitchID) {
	s := d.switches[id]
	for k := range maps.Collect(s.all()) {
		d.put(s, k, nil)
	}
	s.up = false
	set(&d.touched, id, s)
}

func (d *draft) portAdded(id container.PortID) {
	d.put(d.switches[id.Switch], portKey(id.Number), &entry{value: flow.PortConfig(0), life: d.newLife()})
}

// remove deletes rules that the app did not ask to delete.
func (d *draft) remove(s *switchDraft, rules []*entry, cause container.Cause) {
	slices.SortFunc(rules, func(a, b *entry) int { return compareRules(a.rule(), b.rule()) })
	for _, e := range rules {
		d.put(s, ruleKey(e.rule().ID()), nil)
		d.removals = append(d.removals, removal{s.ID, e, cause})
		d.bytes += e.size
	}
}
