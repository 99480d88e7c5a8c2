package translate

import (
	"math/rand/v2"

	"github.com/weftnet/weft/datapath/flow"
)

// dice make programs and frames from so few values that they often meet.
type dice struct {
	*rand.Rand
	plain bool
}

const (
	somePorts  = 6 // of which the last is missing
	someGroups = 4
)

func pick[T any](d dice, from ...T) T { return from[d.IntN(len(from))] }

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

func (d dice) port() flow.Port { return flow.Port(1 + d.IntN(somePorts)) }

func (d dice) frame(from int) []byte {
	if d.oneIn(5) {
		from = 1 + d.IntN(3)
	}
	frame := udp(from, 1+d.IntN(3), pick[uint16](d, 53, 80))
	if d.oneIn(5) {
		frame = arp(from, 1+d.IntN(3))
	}
	// The tenant's tags have the numbers of labels. One has only a priority.
	return tagged(pick[uint32](d, 0, 0, 0, 11, 0x6000|12, 0xa000), frame)
}

// output sends to a port, or to a group from the given one up.
func (d dice) output(group int) flow.Action {
	if d.oneIn(4) && group <= someGroups {
		return flow.ToGroup(flow.GroupID(group + d.IntN(someGroups+1-group)))
	}
	return flow.Output(pick(d, d.port(), d.port(), d.port(), flow.PortInPort, flow.PortFlood, flow.PortAll, flow.PortEndpoints, flow.PortController))
}

func (d dice) push() []flow.Action {
	return []flow.Action{
		flow.PushVLAN(pick[uint16](d, flow.EthVLAN, flow.EthVLAN, flow.EthQinQ)),
		flow.Set(flow.VLANID, flow.Uint(flow.VLANPresent|pick[uint64](d, 11, 12, 21))),
	}
}

// set returns an action set, in its order.
func (d dice) set(mayPop bool, group int) (actions []flow.Action) {
	if mayPop && d.oneIn(3) {
		actions = append(actions, flow.PopVLAN())
	}
	if d.oneIn(5) {
		actions = append(actions, d.push()...)
	}
	if d.oneIn(3) {
		actions = append(actions, flow.Set(flow.EthSrc, mac(d.IntN(200)).Value()))
	}
	if !d.oneIn(6) {
		actions = append(actions, d.output(group))
	}
	return actions
}

func (d dice) group(id int) flow.Group {
	g := flow.Group{ID: flow.GroupID(id), Type: flow.GroupType(d.IntN(4))}
	for i := range 1 + d.IntN(3) {
		b := flow.Bucket{Actions: d.set(true, id+1)}
		switch {
		case g.Type == flow.GroupIndirect && i > 0:
			continue
		case g.Type == flow.GroupSelect && i == 0: // a switch has its own hash, so only one can be chosen
			b.Weight = 3
		case g.Type == flow.GroupFailover && d.oneIn(4):
			b.WatchGroup = new(flow.GroupID(id + 1))
		case g.Type == flow.GroupFailover && !d.oneIn(5):
			b.WatchPort = d.port()
		}
		g.Buckets = append(g.Buckets, b)
	}
	return g
}

func (d dice) rule(table uint8, priority uint16) flow.Rule {
	r := flow.Rule{Table: table, Priority: priority, Cookie: d.Uint64(), ClearDeferred: d.oneIn(8)}
	hasTag, isUDP := false, false
	if priority > 0 || d.oneIn(3) {
		if d.oneIn(3) {
			r.Match = r.Match.Is(flow.InPort, uint64(d.port()))
		}
		if d.oneIn(4) {
			r.Match = r.Match.Equal(flow.EthDst, mac(1+d.IntN(3)).Value())
		}
		if table > 0 && d.oneIn(3) {
			r.Match = r.Match.Masked(flow.Metadata, flow.Uint(d.Uint64N(2)), flow.Uint(pick(d, 1, ^uint64(0))))
		}
		switch d.IntN(6) {
		case 0:
			r.Match = r.Match.Is(flow.VLANID, 0)
		case 1:
			r.Match, hasTag = r.Match.Is(flow.VLANID, flow.VLANPresent|pick[uint64](d, 0, 11, 12)), true
		case 2:
			r.Match, hasTag = r.Match.Masked(flow.VLANID, flow.Uint(flow.VLANPresent), flow.Uint(flow.VLANPresent)), true
		}
		if isUDP = d.oneIn(3); isUDP {
			r.Match = r.Match.Is(flow.EthType, flow.EthIPv4).Is(flow.IPProto, flow.ProtoUDP).Masked(flow.DstPort, flow.Uint(53), flow.Uint(pick[uint64](d, 0, 0xffff)))
		}
	}
	for range d.IntN(5) {
		switch n := d.IntN(9); {
		case n == 0 && hasTag:
			r.Actions, hasTag = append(r.Actions, flow.PopVLAN()), false
		case n == 1 && hasTag:
			r.Actions = append(r.Actions, pick(d, flow.Set(flow.VLANPCP, flow.Uint(2)), flow.Set(flow.VLANID, flow.Uint(flow.VLANPresent|22))))
		case n == 2 && !hasTag:
			r.Actions, hasTag = append(r.Actions, d.push()...), true
		case n == 3 && isUDP:
			r.Actions = append(r.Actions,
				pick(d, flow.DecTTL(), flow.Set(flow.DstPort, flow.Uint(53)), flow.Set(flow.IPv4Dst, flow.IP(ip(9))), flow.Set(flow.IPDSCP, flow.Uint(10))))
		case n == 4:
			r.Actions = append(r.Actions, flow.Set(flow.EthDst, mac(1+d.IntN(3)).Value()))
		default:
			r.Actions = append(r.Actions, d.output(0))
		}
	}
	if d.oneIn(4) {
		r.Actions = append(r.Actions, flow.SetMasked(flow.Metadata, flow.Uint(d.Uint64N(4)), flow.Uint(3)))
	}
	if d.oneIn(12) {
		r.Actions = append(r.Actions, flow.Drop(flow.DropByRule))
	}
	if table < 2 && d.oneIn(2) {
		r.Goto = table + 1 + uint8(d.IntN(2-int(table)))
	}
	if d.oneIn(3) {
		group := 0
		if d.plain && r.Goto != 0 {
			group = someGroups + 1
		}
		r.Deferred = d.set(hasTag, group)
	}
	if d.oneIn(8) {
		r.Meter = flow.MeterID(1 + d.IntN(2))
	}
	return r
}
