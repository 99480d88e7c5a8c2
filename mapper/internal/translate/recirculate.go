package translate

import (
	"cmp"
	"errors"
	"math"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	of "github.com/weftnet/weft/datapath/openflow"
)

// Open vSwitch starts over with a frame at a select group, and after its last MPLS
// label is popped. If the frame has an action set then, version 3.1 can fail an assertion
// (in recirc_alloc_id__), which ends every tenant's switch. At select groups it can also
// lose or double a copy. So a tenant's select group never starts over, and a network
// that carries an action set from table to table pops no last label.

var errPopsAndDefers = errors.New("on Open vSwitch, a network cannot both pop its last MPLS label and have a rule that defers actions " +
	"and has a goto; apply those actions at once")

// hazards counts a network's rules of each sort.
type hazards struct{ deferring, popping int }

func (h *hazards) add(r *rule, sign int) {
	if r == nil {
		return
	}
	if r.Goto != 0 && len(r.Deferred) > 0 {
		h.deferring += sign
	}
	if slices.ContainsFunc(r.Actions, popsLastLabel) {
		h.popping += sign
	}
}

func popsLastLabel(a flow.Action) bool {
	return a.Kind == flow.ActionPopMPLS && a.Value.Lo != flow.EthMPLS && a.Value.Lo != flow.EthMPLSMulticast
}

func (b *build) checkPops() {
	if n := b.n; n.hazards.deferring > 0 && b.s.keepsNotes() && len(b.running) > 0 && (n.hazards.popping > 0 || b.groupsHave(popsLastLabel)) {
		b.fail(errPopsAndDefers)
	}
}

// hashInPlace has Open vSwitch choose among a select group's buckets without starting
// over, at the cost of a cached flow for each connection. It does so for weights that are
// too uneven for a table of 256 slots, so there is one more bucket, light and never live.
//
// It then takes the bucket with the highest product of weight and hash, which favours
// the heavy ones. So each weight becomes the factor that gives the bucket its share, as
// in the Cache Array Routing Protocol.
func (b *build) hashInPlace(buckets []of.Bucket) []of.Bucket {
	never, total := bucket(), 0.0
	never.Weight, never.WatchGroup = 1, flow.GroupID(b.idle(false))
	var weighted []*of.Bucket
	for i := range buckets {
		if total += float64(buckets[i].Weight); buckets[i].Weight > 0 {
			weighted = append(weighted, &buckets[i])
		} else { // or a hash of zero could choose it
			buckets[i].WatchPort, buckets[i].WatchGroup = never.WatchPort, never.WatchGroup
		}
	}
	slices.SortFunc(weighted, func(a, b *of.Bucket) int { return cmp.Compare(a.Weight, b.Weight) })
	factors, factor, product, share := make([]float64, len(weighted)), 0.0, 1.0, 0.0
	for i, w := range weighted {
		left, next := float64(len(weighted)-i), float64(w.Weight)/total
		factor = math.Pow(left*(next-share)/product+math.Pow(factor, left), 1/left)
		factors[i], product, share = factor, product*factor, next
	}
	for i, w := range weighted {
		w.Weight = uint16(max(1, math.Round(factors[i]/factor*math.MaxUint16)))
	}
	return append(buckets, never)
}
