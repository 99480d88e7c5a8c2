package translate

import (
	"errors"
	"fmt"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	of "github.com/weftnet/weft/datapath/openflow"
)

// A dialect is how a kind of switch gets a frame from a tenant's output to a port.
// Standard OpenFlow cannot do that in one rule: two virtual ports may share a trunk, so
// a frame may have to leave where it came in, and yet not by its own virtual port; and
// each copy of a flood needs its own link's meter.
type dialect interface {
	// common wants the entries that all networks share.
	common(b *build)
	// egress wants the entries that lead out of a virtual switch.
	egress(b *build, sw *virtualSwitch)
	// rule wants a rule's entries, by calling place.
	rule(c *compiler, r *rule, d *draft, s steps)
	// output adds the actions that send to a virtual port, in a list or in an action set.
	output(c *compiler, actions of.Actions, port flow.Port, inSet bool) of.Actions
	// packetOut returns the messages for a list, in which PortTable may occur.
	packetOut(c *compiler, actions list, frame []byte) []of.Message
	// packetIn returns the entry that made a packet-in, if any, and whom it is for.
	packetIn(n *network, m *of.PacketIn) (e *entry, forApp, forAnswer bool)

	// entering returns what is done to a frame that enters a virtual switch.
	entering() of.Actions
	// label returns what puts a label on a tenant's frame.
	label(label uint32) of.Actions
	// stamp puts an entry's serial in the first of the actions that rule gave it, if that is for it.
	stamp(actions of.Actions, serial uint32) bool
	// keepsNotes reports whether entries can carry the program that they came from.
	keepsNotes() bool
}

// A class is where a frame came in: its virtual port, and the physical one. The zero
// class stands for frames of which that is not known, or does not matter.
type class struct{ in, port flow.Port }

// A compiler translates the actions of one virtual switch, for one class of frames.
type compiler struct {
	*build
	sw        *virtualSwitch
	class     class
	dependent bool // the result follows the switch's ports, groups or meters
}

// actions adds a list to out, with its outputs and groups made physical.
func (c *compiler) actions(out of.Actions, actions list, inSet bool) of.Actions {
	for i := range actions {
		switch a := &actions[i]; {
		case a.Type == of.Output:
			out = c.s.output(c, out, a.Port, inSet)
		case a.Type == of.ToGroup:
			out = append(out, toGroup(c.group(a.Group)))
		case a.Type == of.SetField && a.Field.Field == of.TunnelID && !c.s.keepsNotes():
			c.fail(errTunnelID)
		default:
			out = append(out, *a)
		}
	}
	return out
}

func (b *build) rule(r *rule) {
	if r.built == b.number || b.err != nil {
		return
	}
	r.built = b.number
	b.stale = append(b.stale, r.entries...)
	from, c := len(b.wants), compiler{build: b, sw: b.running[r.sw]}
	if c.sw != nil {
		c.rule(r)
		b.about(nil, func() string { return b.n.describe(r) })
	}
	b.rules = append(b.rules, compiled{r, from, len(b.wants), c.dependent})
}

func (c *compiler) rule(r *rule) {
	d, err := draftRule(&r.Rule)
	if err == nil && int(max(r.Table, r.Goto)) >= c.s.tenantTables {
		err = fmt.Errorf("the OpenFlow switch that it is placed on has only the tables 0 to %d", c.s.tenantTables-1)
	}
	if err != nil {
		c.fail(err)
		return
	}
	c.open(c.sw, r.Table, r.Goto)
	s := steps{clear: r.ClearDeferred, metadata: d.set, mask: d.setMask}
	if r.Goto != 0 {
		s.next = tenantTable + r.Goto
	}
	if r.Meter != 0 {
		c.dependent = true
		if s.meter = c.meter(keyed{r.sw, uint32(r.Meter)}); s.meter == 0 {
			d.apply, d.drops = nil, true
		}
	}
	if d.drops {
		d.write, s = nil, steps{meter: s.meter, clear: true}
	}
	c.s.rule(c, r, &d, s)
}

// place wants one entry of a rule, for the compiler's class of frames.
func (c *compiler) place(r *rule, d *draft, s steps) {
	m := make(of.Match, 0, len(d.match)+2)
	value, mask := c.sw.scope|d.metadata, scopeMask|d.mask
	if c.class.in != 0 {
		m = append(m, exactly(of.InPort, uint64(c.class.port)))
		value, mask = at(value, c.class.in), mask|portMask
	}
	m = append(append(m, metadata(value, mask)), d.match...)
	if e := c.entry(tenantTable+r.Table, raised(r.Priority), m, s, r); e != nil {
		e.tally = tally{r.sw, uint32(r.Table), hostproto.Counter_KIND_TABLE_MATCH}
	} else {
		c.fail(errors.New("on an OpenFlow switch it selects the same packets as another rule of that priority; remove one"))
	}
}

func hasType(actions list, t of.ActionType) bool {
	return slices.ContainsFunc(actions, func(a of.Action) bool { return a.Type == t })
}

func outputsTo(actions list, port flow.Port) bool {
	return slices.ContainsFunc(actions, func(a of.Action) bool { return a.Type == of.Output && a.Port == port })
}
