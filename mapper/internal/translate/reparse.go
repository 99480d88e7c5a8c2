package translate

import (
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	of "github.com/weftnet/weft/datapath/openflow"
)

// Open vSwitch's userspace datapath caches what it did with a frame that had only a
// label, and does the same with one that has a tenant's tag under the label. That is
// right unless the tenant's program looks at tags. If it does, a frame whose label has
// been popped passes a select group that does nothing. To choose the bucket, Open
// vSwitch starts over with the frame as it now is. That costs a second lookup, which
// other networks are spared.

var reparseName = kindGroup.name(3)

func (b *build) reparse() of.Action {
	only := bucket()
	only.Weight = 1
	return toGroup(b.thing(reparseName, &of.GroupMod{Group: of.Group{Type: flow.GroupSelect, Buckets: []of.Bucket{only}}}, tally{}, nil))
}

// seesTags reports whether any of the program depends on whether a frame has a tag.
func (b *build) seesTags() bool {
	for _, r := range b.n.rules {
		if r.seesTags() && b.running[r.sw] != nil {
			return true
		}
	}
	return b.groupsHave(seesTag) || b.keep && b.n.things[reparseName] != nil
}

// comesToSeeTags reports whether an edit brings the first such part.
func (b *build) comesToSeeTags(e *edit) bool {
	return !b.reparses && (e.shared && b.groupsHave(seesTag) ||
		slices.ContainsFunc(e.swaps, func(s swap) bool { return s.next != nil && s.next.seesTags() && b.running[s.next.sw] != nil }))
}

func (r *rule) seesTags() bool {
	return hasTerm(r.Match, flow.VLANID) || slices.ContainsFunc(r.Actions, seesTag) || slices.ContainsFunc(r.Deferred, seesTag)
}

func (b *build) groupsHave(is func(flow.Action) bool) bool {
	for k, g := range b.n.groups {
		if b.running[k.sw] != nil && slices.ContainsFunc(g.Buckets, func(b flow.Bucket) bool { return slices.ContainsFunc(b.Actions, is) }) {
			return true
		}
	}
	return false
}

func seesTag(a flow.Action) bool {
	return a.Kind == flow.ActionPopVLAN || a.Kind == flow.ActionPushVLAN || a.Field == flow.VLANID || a.Field == flow.VLANPCP
}
