package translate

import (
	"errors"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	of "github.com/weftnet/weft/datapath/openflow"
)

// Open vSwitch starts over with a frame at a select group, and after its last MPLS
// label is popped. If the frame has an action set then, version 3.1 can fail an assertion
// (in recirc_alloc_id__), which ends every tenant's switch. So a network that carries an
// action set from table to table is kept from both.

var errPopsAndDefers = errors.New("on Open vSwitch, a network cannot both pop its last MPLS label and have a rule that defers actions " +
	"and has a goto; apply those actions at once")

// hazards counts a network's rules of each sort.
type hazards struct{ deferring, popping int }

func (h *hazards) add(r *rule, sign int) {
	if r.defers() {
		h.deferring += sign
	}
	if r != nil && slices.ContainsFunc(r.Actions, popsLastLabel) {
		h.popping += sign
	}
}

func (r *rule) defers() bool { return r != nil && r.Goto != 0 && len(r.Deferred) > 0 }

func popsLastLabel(a flow.Action) bool {
	return a.Kind == flow.ActionPopMPLS && a.Value.Lo != flow.EthMPLS && a.Value.Lo != flow.EthMPLSMulticast
}

// carriesSets reports whether a frame may have an action set in a later table. A rule
// that the edit removes counts, since it goes only after the groups have changed.
func (b *build) carriesSets(e *edit) bool {
	return b.s.keepsNotes() && (b.n.deferring > 0 || slices.ContainsFunc(e.swaps, func(s swap) bool { return s.old.defers() }))
}

func (b *build) checkPops() {
	if b.carrying && len(b.running) > 0 && b.n.deferring > 0 && (b.n.popping > 0 || b.groupsHave(popsLastLabel)) {
		b.fail(errPopsAndDefers)
	}
}

// hashInPlace has Open vSwitch choose among a select group's buckets without starting
// over. It does so for weights that are too uneven for a table of 256 slots, so there
// is one more bucket, light and never live. The cost is a cached flow for each
// connection, and shares that only roughly follow unequal weights.
func (b *build) hashInPlace(buckets []of.Bucket) []of.Bucket {
	const slots = 256
	never, total := bucket(), 0
	never.Weight, never.WatchGroup = 1, flow.GroupID(b.idle(false))
	for i := range buckets {
		if total += int(buckets[i].Weight); buckets[i].Weight == 0 { // which could now be chosen
			buckets[i].WatchPort, buckets[i].WatchGroup = never.WatchPort, never.WatchGroup
		}
	}
	for i := range buckets {
		buckets[i].Weight *= uint16(slots/total + 1)
	}
	return append(buckets, never)
}
