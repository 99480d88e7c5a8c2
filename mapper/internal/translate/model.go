package translate

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
)

// A model is what the updates have said of a network, but for its rules. Its maps are
// copied before they change, so that an earlier model stays whole.
type model struct {
	name, app string
	node      int64
	version   uint64
	switches  map[int64]*hostproto.Switch
	ports     map[int64]*hostproto.Port
	links     map[int64]*hostproto.Link
	settings  map[keyed]*hostproto.Setting
	groups    map[keyed]*flow.Group
	meters    map[keyed]*flow.Meter
}

// keyed is a virtual switch's port, group or meter.
type keyed struct {
	sw int64
	id uint32
}

type ruleKey struct {
	sw int64
	flow.RuleID
}

type rule struct {
	flow.Rule
	sw      int64
	entries []*entry      // none unless its switch runs here
	carried flow.Counters // of entries that it had before
	built   uint32        // in which build
	afresh  bool          // its counters are to start from zero
	// dependent says that its entries follow the switch's ports, groups or meters.
	dependent bool
}

func (r *rule) key() ruleKey { return ruleKey{r.sw, r.ID()} }

// An edit is what an update did to a network.
type edit struct {
	before   model
	swaps    []swap
	topology bool   // switches, ports, links or settings may have changed
	shared   bool   // groups or meters may have
	renewed  []name // of those, the ones that start from zero
}

// A swap puts one rule in another's place. Either may be nil.
type swap struct{ old, next *rule }

func (n *network) swap(s swap) {
	n.hazards.add(s.old, -1)
	n.hazards.add(s.next, 1)
	if s.next != nil {
		put(&n.rules, s.next.key(), s.next)
	} else {
		delete(n.rules, s.old.key())
	}
}

func (e *edit) swap(n *network, old, next *rule) {
	e.swaps = append(e.swaps, swap{old, next})
	n.swap(swap{old, next})
}

// revert takes an edit back, and turns it into the edit that did so.
func (n *network) revert(e *edit) {
	n.model, e.before, e.renewed = e.before, n.model, nil
	slices.Reverse(e.swaps)
	for i, s := range e.swaps {
		e.swaps[i] = swap{s.next, s.old}
		n.swap(e.swaps[i])
	}
}

// change edits the model. After an error, the edit is to be reverted.
func (n *network) change(u *hostproto.Update, e *edit) error {
	e.before, n.version = n.model, u.Version
	switch u.Kind {
	case hostproto.Update_KIND_DELETE:
		return n.replace(&hostproto.Update{}, e)
	case hostproto.Update_KIND_SNAPSHOT:
		return n.replace(u, e)
	case hostproto.Update_KIND_DELTA:
	default:
		return fmt.Errorf("this controller does not know updates of kind %d", u.Kind)
	}
	if len(u.Switches)+len(u.RemovedSwitches)+len(u.Ports)+len(u.RemovedPorts)+len(u.Links)+len(u.RemovedLinks)+len(u.Settings) > 0 {
		n.switches, n.ports, n.links = without(n.switches, u.RemovedSwitches), without(n.ports, u.RemovedPorts), without(n.links, u.RemovedLinks)
		n.prune(e, func(sw int64) bool { return slices.Contains(u.RemovedSwitches, sw) })
		if err := n.addTopology(u); err != nil {
			return err
		}
	} else if len(u.Groups)+len(u.RemovedGroups)+len(u.Meters)+len(u.RemovedMeters) > 0 {
		e.shared, n.groups, n.meters = true, maps.Clone(n.groups), maps.Clone(n.meters)
	}
	for _, msg := range u.RemovedRules {
		r, _ := msg.Decode() // only its identity need be valid
		if old := n.rules[ruleKey{msg.Switch, r.ID()}]; old != nil {
			e.swap(n, old, nil)
		}
	}
	for _, msg := range u.RemovedGroups {
		delete(n.groups, keyed{msg.Switch, msg.Id})
		e.renewed = append(e.renewed, groupName(keyed{msg.Switch, msg.Id}, class{}))
	}
	for _, msg := range u.RemovedMeters {
		delete(n.meters, keyed{msg.Switch, msg.Id})
		e.renewed = append(e.renewed, meterName(keyed{msg.Switch, msg.Id}))
	}
	return n.addProgram(u, e, nil)
}

func without[T any](m map[int64]T, ids []int64) map[int64]T {
	m = maps.Clone(m)
	for _, id := range ids {
		delete(m, id)
	}
	return m
}

// prune starts a change of topology, and removes the program of the switches that go.
func (n *network) prune(e *edit, goes func(sw int64) bool) {
	e.topology, e.shared = true, true
	n.settings, n.groups, n.meters = pruned(n.settings, goes), pruned(n.groups, goes), pruned(n.meters, goes)
	for _, r := range n.rules {
		if goes(r.sw) {
			e.swap(n, r, nil)
		}
	}
}

func pruned[T any](m map[keyed]T, goes func(sw int64) bool) map[keyed]T {
	m = maps.Clone(m)
	maps.DeleteFunc(m, func(k keyed, _ T) bool { return goes(k.sw) })
	return m
}

// replace takes a snapshot.
func (n *network) replace(u *hostproto.Update, e *edit) error {
	n.name, n.node, n.switches, n.ports, n.links = u.Name, u.Node, nil, nil, nil
	if err := n.addTopology(u); err != nil {
		return err
	}
	goes := func(sw int64) bool { return n.switches[sw] == nil }
	n.prune(e, goes)
	if !u.KeepRules {
		n.app, n.settings, n.groups, n.meters = u.App, nil, nil, nil
		listed := make(map[*rule]bool, len(u.Rules))
		err := n.addProgram(u, e, listed)
		for _, r := range n.rules {
			if !listed[r] {
				e.swap(n, r, nil)
			}
		}
		return err
	}
	if old := n.inherited; old != nil {
		n.app = old.App
		kept := &hostproto.Update{Rules: remaining(old.Rules, goes), Groups: remaining(old.Groups, goes), Meters: remaining(old.Meters, goes), Settings: remaining(old.Settings, goes)}
		if err := n.addProgram(kept, e, nil); err != nil {
			return err
		}
	}
	return n.addProgram(u, e, nil)
}

func remaining[T interface{ GetSwitch() int64 }](list []T, goes func(sw int64) bool) []T {
	return slices.DeleteFunc(slices.Clone(list), func(t T) bool { return goes(t.GetSwitch()) })
}

// addTopology adds to maps that are the model's own, and checks the whole.
func (n *network) addTopology(u *hostproto.Update) error {
	for _, msg := range u.Switches {
		put(&n.switches, msg.Id, msg)
	}
	for _, msg := range u.Ports {
		put(&n.ports, msg.Id, msg)
	}
	for _, msg := range u.Links {
		put(&n.links, msg.Id, msg)
	}
	labels, taken := map[uint32]bool{}, map[keyed]bool{}
	for _, sw := range n.switches {
		if labels[sw.FloodLabel] || sw.FloodLabel == 0 || sw.FloodLabel >= 1<<24 {
			return fmt.Errorf("switch %q: label %d is in use twice, or is out of range", sw.Name, sw.FloodLabel)
		}
		labels[sw.FloodLabel] = true
	}
	plug := func(place keyed, paths []*hostproto.Path) error {
		switch sw := n.switches[place.sw]; {
		case sw == nil:
			return fmt.Errorf("there is no switch %d", place.sw)
		case place.id == 0 || len(sw.Nodes) > 0 && place.id > maxPort:
			return fmt.Errorf("switch %q cannot have a port %d", sw.Name, place.id)
		case taken[place]:
			return fmt.Errorf("two links are both on port %d of switch %q", place.id, sw.Name)
		}
		taken[place] = true
		return hostproto.CheckPaths(paths)
	}
	for _, p := range n.ports {
		if err := plug(keyed{p.Switch, p.Number}, p.Paths); err != nil {
			return fmt.Errorf("endpoint %q: %w", p.Endpoint, err)
		}
	}
	for _, l := range n.links {
		if err := errors.Join(plug(keyed{l.ASwitch, l.ANumber}, l.Paths), plug(keyed{l.BSwitch, l.BNumber}, nil)); err != nil {
			return err
		}
	}
	return nil
}

// addProgram adds an update's rules, groups, meters and settings. It notes the rules in
// listed, unless that is nil.
func (n *network) addProgram(u *hostproto.Update, e *edit, listed map[*rule]bool) error {
	check := func(sw int64, err error) error {
		if err == nil && n.switches[sw] == nil {
			return fmt.Errorf("there is no switch %d", sw)
		}
		return err
	}
	for _, msg := range u.Rules {
		r, err := msg.Decode()
		if err = check(msg.Switch, err); err != nil {
			return err
		}
		next := n.rules[ruleKey{msg.Switch, r.ID()}]
		if old := next; old == nil || !old.Equal(r) {
			// A rule that is new here, and has an entry, was removed by this same delta.
			next = &rule{Rule: r, sw: msg.Switch, afresh: old == nil && u.Kind == hostproto.Update_KIND_DELTA}
			if old != nil {
				next.carried = old.carried
			}
			e.swap(n, old, next)
		}
		if listed != nil {
			listed[next] = true
		}
	}
	for _, msg := range u.Groups {
		g, err := msg.Decode()
		if err = check(msg.Switch, err); err != nil {
			return err
		}
		put(&n.groups, keyed{msg.Switch, msg.Id}, &g)
	}
	for _, msg := range u.Meters {
		m, err := msg.Decode()
		if err = check(msg.Switch, err); err != nil {
			return err
		}
		put(&n.meters, keyed{msg.Switch, msg.Id}, &m)
	}
	for _, msg := range u.Settings {
		if err := check(msg.Switch, nil); err != nil {
			return err
		}
		if delete(n.settings, keyed{msg.Switch, msg.Number}); msg.Config != 0 || msg.NoCarrier {
			put(&n.settings, keyed{msg.Switch, msg.Number}, msg)
		}
	}
	return nil
}

// program returns all that the app has installed, in no order.
func (n *network) program() *hostproto.Update {
	u := &hostproto.Update{App: n.app}
	for _, r := range n.rules {
		u.Rules = append(u.Rules, hostproto.EncodeRule(r.sw, r.Rule))
	}
	for k, g := range n.groups {
		u.Groups = append(u.Groups, hostproto.EncodeGroup(k.sw, *g))
	}
	for k, m := range n.meters {
		u.Meters = append(u.Meters, hostproto.EncodeMeter(k.sw, *m))
	}
	for k, s := range n.settings {
		if s.Config != 0 {
			u.Settings = append(u.Settings, &hostproto.Setting{Switch: k.sw, Number: k.id, Config: s.Config})
		}
	}
	return u
}
