package run

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/weftnet/weft/container"
	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
)

// offerBytes is roughly the most that one Inherited event brings, since a plugin
// has little time and memory for each.
const offerBytes = 256 << 10

// Inherit has the first topology's events offer the app what a host holds, which
// may be nil and is not trusted. Call it before SetTopology.
func (d *Driver) Inherit(program *hostproto.Update) { d.inheritance = program }

// offer tells the app what it may inherit. A switch's part comes whole or not at
// all: without one of its rules, the others may let through what it stopped.
func (d *Driver) offer(program *hostproto.Update) error {
	if program == nil {
		return nil
	}
	// What the app could install in an empty network is what it may be offered.
	trial := draft{vet: d.vet, program: &Program{}}
	for _, sw := range d.known.Switches {
		trial.switchUp(sw)
	}
	for _, port := range d.known.Ports {
		trial.portAdded(port.ID())
	}
	parts := bySwitch(program)
	var changes []container.Change
	size := 0
	for _, sw := range d.known.Switches {
		s := trial.switches[sw.ID]
		inherited, err := trial.install(s, parts[sw.ID])
		if err != nil {
			d.log(fmt.Sprintf("switch %q inherits no rules, because of what a host holds: %v", sw.Name, err))
		}
		for _, c := range inherited {
			if size >= offerBytes {
				if err := d.handle(container.Inherited{Changes: changes}); err != nil {
					return err
				}
				changes, size = nil, 0
			}
			changes, size = append(changes, c), size+max(s.get(keyOf(&c)).size, entryBytes)
		}
	}
	if changes == nil {
		return nil
	}
	return d.handle(container.Inherited{Changes: changes})
}

func bySwitch(program *hostproto.Update) map[container.SwitchID]*hostproto.Update {
	parts := map[container.SwitchID]*hostproto.Update{}
	of := func(sw int64) *hostproto.Update {
		id := container.SwitchID(sw)
		if parts[id] == nil {
			parts[id] = &hostproto.Update{}
		}
		return parts[id]
	}
	for _, m := range program.Meters {
		of(m.Switch).Meters = append(of(m.Switch).Meters, m)
	}
	for _, g := range program.Groups {
		of(g.Switch).Groups = append(of(g.Switch).Groups, g)
	}
	for _, s := range program.Settings {
		of(s.Switch).Settings = append(of(s.Switch).Settings, s)
	}
	for _, r := range program.Rules {
		of(r.Switch).Rules = append(of(r.Switch).Rules, r)
	}
	return parts
}

// install gives an empty switch its part of a program, and returns the changes
// that this took.
func (d *draft) install(s *switchDraft, part *hostproto.Update) ([]container.Change, error) {
	if max(len(part.GetRules()), len(part.GetGroups()), len(part.GetMeters())) > s.MaxRules {
		return nil, fmt.Errorf("%w of %d rules, groups or meters: raise the switch's \"rules\"", container.ErrQuota, s.MaxRules)
	}
	meters, errMeters := decodeAll(part.GetMeters(), (*hostproto.Meter).Decode)
	groups, errGroups := decodeAll(part.GetGroups(), (*hostproto.Group).Decode)
	rules, errRules := decodeAll(part.GetRules(), (*hostproto.Rule).Decode)
	if err := cmp.Or(errMeters, errGroups, errRules); err != nil {
		return nil, err
	}
	slices.SortFunc(meters, func(a, b flow.Meter) int { return cmp.Compare(a.ID, b.ID) })
	slices.SortFunc(groups, func(a, b flow.Group) int { return cmp.Compare(a.ID, b.ID) })
	slices.SortFunc(rules, func(a, b flow.Rule) int { return compareRules(&a, &b) })
	settings := slices.SortedFunc(slices.Values(part.GetSettings()), func(a, b *hostproto.Setting) int { return cmp.Compare(a.Number, b.Number) })

	var changes []container.Change
	for _, m := range meters {
		changes = append(changes, container.SetMeter(s.ID, m))
	}
	for _, g := range namedFirst(groups) {
		changes = append(changes, container.SetGroup(s.ID, g))
	}
	for _, setting := range settings {
		port := container.PortID{Switch: s.ID, Number: flow.Port(setting.Number)}
		if config := flow.PortConfig(setting.Config); config != 0 && s.get(portKey(port.Number)) != nil {
			changes = append(changes, container.ConfigurePort(port, config))
		}
	}
	for _, r := range rules {
		r.Origin = cut(r.Origin, maxOrigin)
		changes = append(changes, container.AddRule(s.ID, r))
	}
	for i := 1; i < len(changes); i++ {
		if keyOf(&changes[i]) == keyOf(&changes[i-1]) {
			return nil, errors.New("it lists something twice")
		}
	}
	if err := d.apply(changes, time.Time{}); err != nil {
		return nil, err
	}
	return changes, nil
}

func decodeAll[M, T any](messages []M, decode func(M) (T, error)) (all []T, err error) {
	all = make([]T, len(messages))
	for i, m := range messages {
		if all[i], err = decode(m); err != nil {
			return nil, err
		}
	}
	return all, nil
}

// namedFirst puts each group behind those that it names, unless they form a loop.
func namedFirst(groups []flow.Group) (ordered []flow.Group) {
	left := map[key]*flow.Group{}
	for i, g := range groups {
		left[groupKey(g.ID)] = &groups[i]
	}
	var visit func(k key)
	visit = func(k key) {
		if g := left[k]; g != nil {
			delete(left, k)
			for named := range references(g) {
				visit(named)
			}
			ordered = append(ordered, *g)
		}
	}
	for _, g := range groups {
		visit(groupKey(g.ID))
	}
	return ordered
}

// keyOf returns the entry that an inherited change sets.
func keyOf(c *container.Change) key {
	switch c.Op {
	case container.OpSetMeter:
		return meterKey(c.Meter.ID)
	case container.OpSetGroup:
		return groupKey(c.Group.ID)
	case container.OpConfigurePort:
		return portKey(c.Port)
	}
	return ruleKey(c.Rule.ID())
}
