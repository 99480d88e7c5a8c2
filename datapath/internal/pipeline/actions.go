package pipeline

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/packet"
)

// run carries out a list of actions, and reports whether the walk goes on.
func (w *walk) run(actions []flow.Action) bool {
	for _, a := range actions {
		if w.Steps++; w.exhausted() || !w.do(a) {
			return false
		}
	}
	return !w.exhausted()
}

func (w *walk) do(a flow.Action) bool {
	switch edit := (packet.Edit{Kind: a.Kind, EthType: uint16(a.Value.Lo)}); a.Kind {
	case flow.ActionOutput:
		w.output(a.Port)
	case flow.ActionGroup:
		w.group(a.Group())
	case flow.ActionSet:
		return w.set(a)
	case flow.ActionDecTTL:
		return w.decrement(flow.IPTTL)
	case flow.ActionDecMPLSTTL:
		return w.decrement(flow.MPLSTTL)
	case flow.ActionPushVLAN:
		return w.pushVLAN(edit)
	case flow.ActionPopVLAN:
		return w.popVLAN(edit)
	case flow.ActionAnswer:
		return !w.answer(a.Value.MAC())
	case flow.ActionDrop:
		w.Drop = a.Reason
		return false
	default:
		return w.reshape(edit)
	}
	return true
}

func (w *walk) decrement(f flow.Field) bool {
	if !w.has(f) {
		return true
	}
	ttl := w.read(f)
	if ttl <= 1 {
		w.drop(flow.DropTTLExpired)
		return false
	}
	w.writeUint(f, ttl-1)
	return true
}

// answer reports whether the packet is a question for which the host can reply.
// The reply goes straight to the endpoint that asked, about what it asked.
func (w *walk) answer(owner flow.MAC) bool {
	if w.origin == nil || w.mirrored || len(w.edits) > 0 || owner == (flow.MAC{}) {
		return false
	}
	asked := w.has(flow.ARPOp) && w.written.Uint(flow.ARPOp) == 0 && w.read(flow.ARPOp) == flow.ARPRequest ||
		w.has(flow.NDTarget) && w.read(flow.ICMPType) == flow.NDNeighbourSolicit
	if !asked || w.read(flow.EthSrc) == owner.Value().Lo {
		return false
	}
	to, ok := w.wayBack()
	if to.Answer = owner; ok {
		w.Outputs = append(w.Outputs, Output{Target: to, gate: w.gate})
	}
	return ok
}

// addToSet writes actions into an action set, in place of those of their kind.
func addToSet(set, actions []flow.Action) []flow.Action {
	for _, a := range actions {
		set = append(slices.DeleteFunc(set, func(o flow.Action) bool { return o.Kind == a.Kind && o.Field == a.Field }), a)
	}
	return set
}

// setOrder is the order in which an action set runs (OpenFlow 1.3, section 5.10).
var setOrder = []flow.ActionKind{
	flow.ActionCopyTTLIn, flow.ActionPopVLAN, flow.ActionPopMPLS, flow.ActionPopPBB,
	flow.ActionPushMPLS, flow.ActionPushPBB, flow.ActionPushVLAN, flow.ActionCopyTTLOut,
	flow.ActionDecTTL, flow.ActionDecMPLSTTL, flow.ActionSet,
	flow.ActionAnswer, flow.ActionDrop, flow.ActionGroup, flow.ActionOutput,
}

func inSetOrder(set []flow.Action) []flow.Action {
	slices.SortStableFunc(set, func(a, b flow.Action) int {
		return cmp.Compare(slices.Index(setOrder, a.Kind), slices.Index(setOrder, b.Kind))
	})
	if i := slices.IndexFunc(set, func(a flow.Action) bool { return a.Kind == flow.ActionGroup }); i >= 0 {
		return set[:i+1] // a group takes the output's place
	}
	return set
}

// group gives a copy to each bucket that runs (OpenFlow 1.3, section 5.6.1).
func (w *walk) group(id flow.GroupID) {
	g := w.sw.groups[id]
	switch {
	case g == nil:
		w.drop(flow.DropNoPort)
		return
	case w.hops == maxHops:
		w.cut()
		return
	}
	w.count(g.counter)
	w.Steps += len(g.Buckets) / 8
	chosen := w.choose(g)
	if len(chosen) == 0 {
		w.drop(flow.DropNoPort)
	}
	for _, i := range chosen {
		fork := *w
		fork.hops++
		if fork.count(&g.buckets[i]); w.notes != nil {
			fork.note(fmt.Sprintf("group %d bucket %d: %s", id, i, flow.Rule{Actions: g.Buckets[i].Actions}.Instructions()))
		}
		fork.run(g.Buckets[i].Actions)
	}
}

// hashed is what a select group's choice depends on. It is what picks a
// tunnel's source port too, so a connection stays in one bucket.
var hashed = flow.MaskOf(flow.EthDst, flow.EthSrc, flow.IPProto, flow.IPFrag, flow.IPv6Src, flow.IPv6Dst, flow.SrcPort, flow.DstPort)

func (w *walk) choose(g *group) (buckets []int) {
	var weight uint64
	for i := range g.Buckets {
		if g.Type == flow.GroupAll || g.Type == flow.GroupIndirect || w.live(&g.Buckets[i], 0) {
			buckets = append(buckets, i)
			weight += uint64(g.Buckets[i].Weight)
		}
	}
	if g.Type == flow.GroupAll || len(buckets) <= 1 && g.Type != flow.GroupSelect || len(buckets) == 0 {
		return buckets
	}
	if g.Type == flow.GroupFailover {
		return buckets[:1]
	}
	w.consult(hashed)
	// Groups in a row must not all make the same choice.
	hash := (packet.Hash(&w.key) ^ uint64(w.sw.id)<<32 ^ uint64(g.ID)) * 0x9e3779b97f4a7c15 >> 32
	if weight == 0 {
		return buckets[hash*uint64(len(buckets))>>32:][:1]
	}
	for point := hash * weight >> 32; point >= uint64(g.Buckets[buckets[0]].Weight); buckets = buckets[1:] {
		point -= uint64(g.Buckets[buckets[0]].Weight)
	}
	return buckets[:1]
}

func (w *walk) live(b *flow.Bucket, depth int) bool {
	if b.WatchPort == 0 && b.WatchGroup == nil || w.portLive(b.WatchPort) {
		return true
	}
	if b.WatchGroup == nil || w.sw.groups[*b.WatchGroup] == nil || depth == maxHops {
		return false
	}
	return slices.ContainsFunc(w.sw.groups[*b.WatchGroup].Buckets, func(b flow.Bucket) bool {
		w.Steps++
		return !w.exhausted() && w.live(&b, depth+1)
	})
}

func (w *walk) portLive(number flow.Port) bool {
	p, s := w.sw.ports[number], w.sw.settings[number]
	if p == nil || p.down || s.noCarrier || s.config&flow.PortDown != 0 {
		return false
	}
	return p.endpoint != nil || w.switches[p.peer.sw].settings[p.peer.number].config&flow.PortDown == 0
}
