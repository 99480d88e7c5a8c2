package translate

import (
	"errors"
	"maps"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	of "github.com/weftnet/weft/datapath/openflow"
)

// plain is the dialect of standard OpenFlow 1.3. A rule that ends with an output to one
// port goes to the send table, with that port in place of the tenant's metadata. There
// it has its link's meter. Any other output is a group that labels and sends a copy. It
// cannot have a meter, and which group it is depends on where the frame came in. So a
// rule or a group has a copy for each class of frames, if they do not all come to the same.
type plain struct{ send uint8 }

const plainTables = 1

const onPlain = "the OpenFlow switch that it is placed on has only standard OpenFlow 1.3, "

var (
	errTunnelID   = errors.New(onPlain + "so it has no tunnel_id to spare; use metadata")
	errLocalLink  = errors.New(onPlain + "so it cannot run two linked switches; use spread")
	errEarlyGroup = errors.New(onPlain + "so only a rule without a goto can defer a group")
	errTable      = errors.New(onPlain + "so a packet-out to the tables needs an in-port that is up, and can go there once")
)

func (x plain) common(b *build) { b.pipe(x.send, 0, steps{}, tally{}) } // the action set still runs

// label clears the priority, which a push copies from the tenant's tag.
func (plain) label(label uint32) of.Actions {
	return of.Actions{pushTag, setLabel(label), set(of.VLANPCP, 0)}
}

func (plain) entering() of.Actions          { return nil }
func (plain) stamp(of.Actions, uint32) bool { return false }
func (plain) keepsNotes() bool              { return false }

// leave returns the actions that send a frame on its way, or back where it came from.
func (x plain) leave(w way, back bool) (actions of.Actions) {
	if w.label != 0 {
		actions = x.label(w.label)
	}
	if back {
		return append(actions, output(flow.PortInPort))
	}
	return append(actions, output(w.port))
}

func (x plain) egress(b *build, sw *virtualSwitch) {
	const usual, turning, own = 1, 2, 3
	for _, p := range sw.ports {
		if p.out.peer != 0 {
			b.fail(errLocalLink)
		}
		if p.out.port == 0 {
			continue
		}
		count, here := tally{sw.id, uint32(p.number), hostproto.Counter_KIND_PORT_SEND}, exactly(of.InPort, uint64(p.out.port))
		sending := func(back bool) steps {
			s := steps{meter: p.out.meter, apply: x.leave(p.out, back)}
			if p.out.label != 0 {
				s.apply = append(s.apply, popTag) // for the action set
			}
			return s
		}
		to := metadata(sw.scope|uint64(p.number), scopeMask|tenantMask)
		back := exactly(of.Metadata, at(sw.scope, p.number)|uint64(flow.PortInPort)&tenantMask)
		b.pipe(x.send, usual, sending(false), count, to)
		b.pipe(x.send, turning, sending(true), count, back, here)
		b.pipe(x.send, own, steps{}, tally{}, exactly(of.Metadata, at(sw.scope, p.number)|uint64(p.number)))
		if p.out.label != 0 {
			b.pipe(x.send, turning, sending(true), count, to, here)
		}
		if slices.ContainsFunc(p.in, func(in labelled) bool { return in.port != p.out.port }) { // its link is moving
			b.pipe(x.send, usual, sending(false), count, back)
		}
	}
}

func portGroupName(sw *virtualSwitch, p *virtualPort, back bool) name {
	if back { // it is right for that trunk alone
		return kindPortGroup.name(uint64(sw.id), uint64(p.number), uint64(p.out.port))
	}
	return kindPortGroup.name(uint64(sw.id), uint64(p.number))
}

func (b *build) portGroup(sw *virtualSwitch, p *virtualPort, back bool) uint32 {
	name := portGroupName(sw, p, back)
	if id := b.have(name); id != 0 {
		return id
	}
	g := of.Group{Type: flow.GroupIndirect, Buckets: []of.Bucket{bucket(plain{}.leave(p.out, back)...)}}
	return b.thing(name, &of.GroupMod{Group: g}, tally{sw.id, uint32(p.number), hostproto.Counter_KIND_PORT_SEND}, nil)
}

// keepPortGroups has the groups that orphans use follow their ports, or else send nothing.
func (b *build) keepPortGroups() {
	for _, sw := range inOrder(b.running) {
		for _, p := range sw.ports {
			for _, back := range []bool{false, true} {
				if p.out.port != 0 && b.n.things[portGroupName(sw, p, back)] != nil {
					b.portGroup(sw, p, back)
				}
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(b.n.things)) {
		if name.kind() == kindPortGroup {
			b.thing(name, &of.GroupMod{Group: of.Group{Type: flow.GroupIndirect, Buckets: []of.Bucket{bucket()}}}, tally{}, nil)
		}
	}
}

func (x plain) output(c *compiler, actions of.Actions, port flow.Port, inSet bool) of.Actions {
	if port == flow.PortController || port == portAnswer {
		if inSet { // it must take the place of an earlier output, which is a group
			g := of.Group{Type: flow.GroupIndirect, Buckets: []of.Bucket{bucket(output(flow.PortController))}}
			c.dependent = true
			return append(actions, toGroup(c.thing(kindGroup.name(2), &of.GroupMod{Group: g}, tally{}, nil)))
		}
		return append(actions, output(flow.PortController))
	}
	c.dependent = true
	groups := c.portGroups(port)
	switch {
	case !inSet || len(groups) == 1:
		return append(actions, groups...)
	case len(groups) == 0:
		return append(actions, toGroup(c.idle(false)))
	}
	name := kindGroup.name(uint64(c.sw.id), uint64(port), uint64(c.class.in), uint64(c.class.port), 0)
	if usual := (compiler{build: c.build, sw: c.sw}); sameActions(groups, usual.portGroups(port)) {
		name = kindGroup.name(uint64(c.sw.id), uint64(port), 0, 0, 0)
	}
	flood := &of.GroupMod{}
	for _, g := range groups {
		flood.Buckets = append(flood.Buckets, bucket(g))
	}
	return append(actions, toGroup(c.thing(name, flood, tally{}, nil)))
}

// portGroups returns the groups to which an output comes.
func (c *compiler) portGroups(port flow.Port) (groups of.Actions) {
	numbers := []flow.Port{port}
	switch port {
	case flow.PortFlood, flow.PortAll, flow.PortEndpoints:
		numbers = c.sw.flooded(port)
	case flow.PortInPort:
		numbers[0] = c.class.in
	}
	for _, number := range numbers {
		p := c.sw.port(number)
		if p == nil || p.out.port == 0 {
			continue
		}
		// A switch sends nothing out of the in-port unless it is told to by that name.
		// So a port's own frames need no copy of the rule, as long as they came in there.
		back := p.out.port == c.class.port
		if allowed := number != c.class.in || port == flow.PortInPort; allowed || back {
			groups = append(groups, toGroup(c.portGroup(c.sw, p, allowed && back)))
		}
	}
	return groups
}

func (x plain) rule(c *compiler, r *rule, d *draft, s steps) {
	switch {
	case hasTerm(r.Match, flow.TunnelID):
		c.fail(errTunnelID)
	case s.next != 0 && hasType(d.write, of.ToGroup): // a later output would take its place
		c.fail(errEarlyGroup)
	}
	if outputsTo(d.apply, portAnswer) { // one packet-in does for the app and the answer
		first := slices.IndexFunc(d.apply, func(a of.Action) bool { return a.Port == portAnswer })
		rest := slices.DeleteFunc(slices.Clone(d.apply[first+1:]), func(a of.Action) bool { return a.Port == portAnswer })
		if outputsTo(d.apply, flow.PortController) {
			first--
		}
		d.apply = append(d.apply[:first+1], rest...)
	}
	if last := len(d.apply) - 1; last >= 0 && s.next == 0 && d.apply[last].Type == of.Output {
		if port := d.apply[last].Port; port <= maxPort || port == flow.PortInPort {
			d.apply, s.metadata, s.mask, s.next = d.apply[:last], uint64(port)&tenantMask, tenantMask, x.send
		}
	}
	compile := func() steps {
		s.apply, s.write = c.actions(nil, d.apply, false), c.actions(nil, d.write, true)
		return s
	}
	usual, alike := compile(), true
	var classes []class
	var copies []steps
	for _, p := range c.sw.ports {
		if !c.dependent || d.mask&portMask != 0 && d.metadata&portMask != at(0, p.number) {
			continue
		}
		for _, in := range p.in {
			if c.class = (class{p.number, in.port}); !slices.Contains(classes, c.class) {
				s := compile()
				classes, copies = append(classes, c.class), append(copies, s)
				alike = alike && sameActions(s.apply, usual.apply) && sameActions(s.write, usual.write)
			}
		}
	}
	if alike {
		classes, copies = []class{{}}, []steps{usual}
	}
	for i, s := range copies {
		c.class = classes[i]
		c.place(r, d, s)
	}
}

// packetOut sends a frame for the tables as if it had just arrived, since no standard
// action can say which virtual switch it is in.
func (x plain) packetOut(c *compiler, actions list, frame []byte) []of.Message {
	direct, again := &of.PacketOut{Buffer: of.NoBuffer, InPort: flow.PortController, Frame: frame}, (*of.PacketOut)(nil)
	var edits of.Actions
	for i, a := range actions {
		switch p := c.sw.port(c.class.in); {
		case a.Type == of.Output && a.Port == flow.PortTable:
			if p == nil || len(p.in) == 0 || again != nil {
				c.fail(errTable)
				return nil
			}
			again = &of.PacketOut{Buffer: of.NoBuffer, InPort: p.in[0].port, Frame: frame}
			again.Actions = slices.Concat(edits, x.leave(way{labelled: labelled{flow.PortTable, p.in[0].label}}, false))
			continue
		case a.Type != of.Output && a.Type != of.ToGroup:
			edits = append(edits, a)
		}
		direct.Actions = c.actions(direct.Actions, actions[i:i+1], false)
	}
	if again == nil {
		return []of.Message{direct}
	}
	return []of.Message{direct, again}
}

func (plain) packetIn(n *network, m *of.PacketIn) (e *entry, forApp, forAnswer bool) {
	if network, serial, ours := splitCookie(m.Cookie); ours && network == n.id {
		e = n.serials[serial]
	}
	if e == nil || e.rule == nil || answerOf(e.rule) == (flow.MAC{}) {
		return e, true, false
	}
	return e, slices.Contains(e.rule.Actions, flow.Output(flow.PortController)), true
}
