package translate

import (
	"fmt"
	"math"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	of "github.com/weftnet/weft/datapath/openflow"
)

// layers compiles what an endpoint's frames must pass, and returns their first table.
func (b *build) layers(place uint64, msgs []*hostproto.Layer) uint8 {
	var layers []flow.Layer
	for _, msg := range msgs {
		l, err := msg.Decode()
		switch {
		case err != nil:
			b.fail(err)
		case l.Stateful || len(l.Groups) > 0:
			b.fail(fmt.Errorf("layer %q tracks connections or has groups of rules, which an OpenFlow switch cannot; attach the endpoint to a host", l.Name))
		case len(l.In) > 0:
			b.fail(fmt.Errorf("layer %q checks frames to the guest, which an OpenFlow switch cannot; attach the endpoint to a host", l.Name))
		case len(l.Out) > 0:
			layers = append(layers, l)
		}
	}
	if len(layers) > maxLayers {
		b.fail(fmt.Errorf("an OpenFlow switch has room for %d layers, not %d; attach the endpoint to a host", maxLayers, len(layers)))
	}
	if b.err != nil {
		return linkTable
	}
	next := uint8(linkTable)
	for i, l := range slices.Backward(layers) {
		table := uint8(layerTable + i)
		if err := b.layer(place, table, next, l.Out); err != nil {
			b.fail(fmt.Errorf("layer %q: %w", l.Name, err))
		}
		next = table
	}
	return next
}

func drops(r flow.Rule) bool {
	return slices.ContainsFunc(r.Actions, func(a flow.Action) bool { return a.Kind == flow.ActionDrop })
}

// layer fails closed. A rule that passes frames is left out unless the switch can check
// all of it, and one that drops does so on as much as the switch can check.
func (b *build) layer(place uint64, table, next uint8, rules []flow.Rule) error {
	here := metadata(place, scopeMask|portMask)
	if slices.ContainsFunc(rules, func(r flow.Rule) bool { return hasTerm(r.Match, flow.NDSourceMAC) }) {
		// Open vSwitch reports a solicitation with a repeated or broken option as having
		// no options, and no target. No honest one asks for that address.
		b.pipe(table, math.MaxUint16, steps{}, tally{}, here, exactly(of.EthType, flow.EthIPv6), exactly(of.IPProto, flow.ProtoICMPv6),
			exactly(of.ICMPv6Type, flow.NDNeighbourSolicit), exactly(of.NDTarget, 0))
	}
	// What no rule matches passes, as on a host.
	if !slices.ContainsFunc(rules, func(r flow.Rule) bool { return r.Match == flow.Match{} }) {
		b.pipe(table, 0, steps{next: next}, tally{}, here)
	}
	for _, dropping := range []bool{true, false} { // of two that come to the same match, the first counts
		for _, r := range rules {
			if drops(r) != dropping {
				continue
			}
			m, whole := checkable(r.Match)
			if !dropping && !whole {
				continue
			}
			var s steps
			if !dropping {
				s.next = next
				shape := shapeOf(r.Match)
				for _, a := range r.Actions {
					if isOutput(a) || a.Field == flow.Metadata || a.Field == flow.TunnelID {
						return fmt.Errorf("rule (%v): a layer only rewrites and drops", r)
					}
					edit, err := shape.edit(a)
					if err != nil {
						return fmt.Errorf("rule (%v): %w", r, err)
					}
					s.apply = append(s.apply, edit)
				}
			}
			b.pipe(table, raised(r.Priority), s, tally{}, append(m, here)...)
		}
	}
	return nil
}

// checkable returns the terms of a match that OpenFlow has, and whether those are all
// that matter. It has a solicitation's source option and an advertisement's target
// option. A receiver ignores the other of the two (RFC 4861, section 4.6.1), so its
// absence need not be checked.
func checkable(m flow.Match) (out of.Match, whole bool) {
	kept, icmpType := flow.Match{}, uint64(0)
	whole = true
	for t := range m.Terms() {
		if t.Field == flow.ICMPType {
			icmpType = t.Value.Lo
		}
		if t.Value == (flow.Value{}) &&
			(t.Field == flow.NDTargetMAC && icmpType == flow.NDNeighbourSolicit || t.Field == flow.NDSourceMAC && icmpType == flow.NDNeighbourAdvert) {
			continue
		}
		more := kept.Masked(t.Field, t.Value, t.Mask)
		converted, err := of.MatchFrom(more)
		if err != nil || t.IsRange() || isContext(t.Field) {
			whole = false
			continue
		}
		kept, out = more, converted
	}
	return out, whole
}

func isContext(f flow.Field) bool {
	return f == flow.InPort || f == flow.Metadata || f == flow.TunnelID
}

func hasTerm(m flow.Match, f flow.Field) bool {
	for t := range m.Terms() {
		if t.Field == f {
			return true
		}
	}
	return false
}
