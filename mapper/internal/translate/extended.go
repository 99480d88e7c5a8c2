package translate

import (
	"encoding/binary"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	of "github.com/weftnet/weft/datapath/openflow"
)

// extended is the dialect of Open vSwitch. An output puts the virtual port in a
// register and calls the dispatch table, so a rule is one entry that no change of
// topology touches. Each copy then goes on in a clone, with no in-port to keep it from
// a trunk, and with its own meter.
type extended struct{ dispatch uint8 }

// The tables after dispatch.
const (
	callOffset     = 1 + iota // see call
	prepareOffset             // empties the clone's action set, which would run at its end
	sendOffset                // meters, counts and labels
	guardOffset               // stops a frame that has two tags
	extendedTables = guardOffset + 1
)

// The registers.
const (
	regPort   = 0 // the virtual port to send to
	regSerial = 1 // the last rule's entry, for a packet-in
	regPopped = 2 // the guard has popped a tag
)

// A network's packet-ins a second, and at once: as from a host.
const packetInRate, packetInBurst = 1000, 100

// ExtensionProbe returns a message that changes and sends nothing, and that only a
// switch with Open vSwitch's extensions takes without an error.
func ExtensionProbe() of.Message {
	return &of.PacketOut{
		Buffer: of.NoBuffer, InPort: flow.PortController, Frame: make([]byte, 60),
		Actions: of.Actions{isolate(noteAction(nil), load(regPort, 0), resubmit(recordTable))},
	}
}

func (x extended) common(b *build) {
	guard, tagged := x.dispatch+guardOffset, masked(of.VLANID, flow.VLANPresent, flow.VLANPresent)
	b.pipe(x.dispatch+prepareOffset, 0, steps{clear: true, next: x.dispatch + sendOffset}, tally{})
	b.pipe(x.dispatch+callOffset, 0, steps{apply: of.Actions{isolate(resubmit(x.dispatch + prepareOffset))}}, tally{})
	b.pipe(x.dispatch+sendOffset, 0, steps{apply: of.Actions{resubmit(tenantTable)}}, tally{}, register(regPort, uint32(flow.PortTable)))
	// Open vSwitch keeps track of two tags. Given a third, it loses the innermost.
	b.pipe(guard, 1, steps{apply: of.Actions{popTag, load(regPopped, 1), resubmit(guard)}}, tally{}, tagged, register(regPopped, 0))
	b.pipe(guard, 1, steps{apply: of.Actions{exit}}, tally{}, tagged, register(regPopped, 1))
}

var callName = kindGroup.name(4)

// call returns the action that sends a copy which goes on in a tenant's tables. If
// Open vSwitch starts over with it there, as after an MPLS pop, it skips what follows
// the clone up to the end of the nearest bucket. So the clone has a bucket to itself.
func (x extended) call(b *build) of.Action {
	if id := b.have(callName); id != 0 {
		return toGroup(id)
	}
	g := of.Group{Type: flow.GroupIndirect, Buckets: []of.Bucket{bucket(resubmit(x.dispatch + callOffset))}}
	return toGroup(b.thing(callName, &of.GroupMod{Group: g}, tally{}, nil))
}

func (x extended) label(label uint32) of.Actions {
	return of.Actions{clone(resubmit(x.dispatch + guardOffset)), pushTag, setLabel(label)}
}

func (extended) entering() of.Actions { return of.Actions{set(of.TunnelID, 0)} }

func (extended) keepsNotes() bool { return true }

func (x extended) egress(b *build, sw *virtualSwitch) {
	const usual, own = 1, 2
	send, prepare, scope := x.dispatch+sendOffset, resubmit(x.dispatch+prepareOffset), metadata(sw.scope, scopeMask)
	fork := func(w way) of.Action {
		switch {
		case w.peer != 0:
			return x.call(b)
		case w.meter != 0:
			return isolate(prepare)
		}
		return clone(clearInPort, prepare)
	}
	for _, p := range sw.ports {
		if !p.out.exists() {
			continue
		}
		s := steps{meter: p.out.meter, apply: of.Actions{set(of.TunnelID, 0)}}
		switch {
		case p.out.peer != 0:
			s.apply = of.Actions{set(of.Metadata, p.out.peer), resubmit(enterTable)}
		case p.out.label != 0:
			s.apply = append(append(s.apply, x.label(p.out.label)...), output(p.out.port))
		default:
			s.apply = append(s.apply, output(p.out.port))
		}
		to, from, copied := register(regPort, uint32(p.number)), metadata(at(sw.scope, p.number), scopeMask|portMask), fork(p.out)
		b.pipe(send, usual, s, tally{sw.id, uint32(p.number), hostproto.Counter_KIND_PORT_SEND}, scope, to)
		b.pipe(x.dispatch, usual, steps{apply: of.Actions{copied}}, tally{}, scope, to)
		b.pipe(x.dispatch, own, steps{}, tally{}, from, to)
		b.pipe(x.dispatch, usual, steps{apply: of.Actions{load(regPort, uint32(p.number)), copied}}, tally{}, from, register(regPort, uint32(flow.PortInPort)))
	}
	for _, flood := range []flow.Port{flow.PortFlood, flow.PortEndpoints} {
		var s steps
		for _, number := range sw.flooded(flood) {
			s.apply = append(s.apply, load(regPort, uint32(number)), resubmit(x.dispatch))
		}
		b.pipe(x.dispatch, usual, s, tally{}, scope, register(regPort, uint32(flood)))
	}

	s, name := steps{apply: of.Actions{output(flow.PortController)}}, kindLimit.name()
	// The driver limits packet-ins too, so this meter leaves half of them to better uses.
	if b.n.things[name] != nil || b.s.meterIDs.free() > int(b.s.meterIDs.most/2) {
		s.meter = b.thing(name, &of.MeterMod{Meter: of.Meter{
			Flags: of.MeterPackets | of.MeterBurst | of.MeterCounts, Bands: []of.Band{{Type: of.BandDrop, Rate: packetInRate, Burst: packetInBurst}},
		}}, tally{}, nil)
	}
	either := func() of.OXM { // the controller's port or portAnswer
		o := register(regPort, uint32(portAnswer))
		o.HasMask, o.Data = true, binary.BigEndian.AppendUint32(o.Data, ^uint32(portAnswer^flow.PortController))
		return o
	}
	b.pipe(send, usual, s, tally{}, scope, either())
	b.pipe(x.dispatch, usual, steps{apply: of.Actions{isolate(prepare)}}, tally{}, scope, either())
}

func (x extended) output(c *compiler, actions of.Actions, port flow.Port, _ bool) of.Actions {
	switch port {
	case flow.PortTable:
		return append(actions, load(regPort, uint32(port)), x.call(c.build))
	case flow.PortAll:
		port = flow.PortFlood
	}
	return append(actions, load(regPort, uint32(port)), resubmit(x.dispatch))
}

func (extended) rule(c *compiler, r *rule, d *draft, s steps) {
	c.s.scratch = hostproto.AppendRule(c.s.scratch[:0], r.sw, &r.Rule)
	s.apply = append(make(of.Actions, 0, 2+2*len(d.apply)), load(regSerial, 0), noteAction(c.s.scratch))
	s.apply, s.write = c.actions(s.apply, d.apply, false), c.actions(nil, d.write, true)
	c.place(r, d, s)
}

func (extended) stamp(actions of.Actions, serial uint32) bool {
	binary.BigEndian.PutUint32(actions[0].Field.Data, serial)
	return true
}

func (extended) packetOut(c *compiler, actions list, frame []byte) []of.Message {
	first := append(make(of.Actions, 0, 1+2*len(actions)), set(of.Metadata, at(c.sw.scope, c.class.in)))
	c.class = class{}
	return []of.Message{&of.PacketOut{Buffer: of.NoBuffer, InPort: flow.PortController, Actions: c.actions(first, actions, false), Frame: frame}}
}

func (extended) packetIn(n *network, m *of.PacketIn) (e *entry, forApp, forAnswer bool) {
	forAnswer = flow.Port(registerOf(m.Match, regPort)) == portAnswer
	return n.serials[registerOf(m.Match, regSerial)], !forAnswer, forAnswer
}
