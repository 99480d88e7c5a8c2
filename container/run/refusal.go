package run

import (
	"fmt"
	"maps"

	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/container"
	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
)

// A refusal is rules, groups and meters that a physical switch will never take.
type refusal struct {
	things *hostproto.Update
	reason string
}

// Refuse has the rules, groups and meters in u removed, so that they do not hold up all
// the network's other changes. Only the newest call counts: a switch that is offered the
// others again refuses them again.
func (c *Container) Refuse(u *hostproto.Update, reason string) {
	c.enqueue(func() { c.refused = &refusal{u, reason} })
}

// refuse spares what the app has changed since.
func (d *Driver) refuse(r *refusal) error {
	if err := d.catchUp(); err != nil {
		return err
	}
	removed := 0
	remove := func(sw int64, k key, same func(value any) bool) {
		if s := d.draft.switches[container.SwitchID(sw)]; s != nil && s.get(k) != nil && same(s.get(k).value) {
			d.draft.removeWithUsers(s, k)
			removed++
		}
	}
	for _, m := range r.things.Rules {
		if rule, err := m.Decode(); err == nil {
			remove(m.Switch, ruleKey(rule.ID()), func(v any) bool { return rule.Equal(*v.(*flow.Rule)) })
		}
	}
	for _, m := range r.things.Groups {
		remove(m.Switch, groupKey(flow.GroupID(m.Id)), func(v any) bool { return proto.Equal(m, hostproto.EncodeGroup(m.Switch, *v.(*flow.Group))) })
	}
	for _, m := range r.things.Meters {
		remove(m.Switch, meterKey(flow.MeterID(m.Id)), func(v any) bool { return proto.Equal(m, hostproto.EncodeMeter(m.Switch, *v.(*flow.Meter))) })
	}
	if removed > 0 {
		d.log(fmt.Sprintf("removed %d of the app's rules, groups and meters; the first is %s", removed, r.reason))
	}
	return d.flush()
}

// removeWithUsers deletes a refused entry, and all that leads to it.
func (d *draft) removeWithUsers(s *switchDraft, k key) {
	for user := range maps.Clone(s.users[k]) {
		d.removeWithUsers(s, user)
	}
	if e := s.get(k); e != nil && k.kind == kindRule {
		d.remove(s, []*entry{e}, container.Refused)
	} else {
		d.put(s, k, nil)
	}
}
