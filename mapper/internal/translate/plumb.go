package translate

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	of "github.com/weftnet/weft/datapath/openflow"
	"github.com/weftnet/weft/schema"
)

const maxPort = schema.MaxPinnedPort

var errTunnel = errors.New("an OpenFlow switch cannot end a tunnel")

// The priorities in the first table. An endpoint's LLDP is thus never a probe.
const (
	priorityProbe = 1
	priorityPort  = 2
)

// A layout is where a network's topology lies on the switch.
type layout struct {
	running  map[int64]*virtualSwitch
	scopes   []uint64
	attached map[int64]flow.Port // the endpoints' ports
	usage    []usage
	mentions []string // the ports that it asked for
	blocked  bool     // another has a port or a label that it wants
	reparses bool     // see reparse
	problems map[int64]string
}

// A virtualSwitch is one that runs here.
type virtualSwitch struct {
	id     int64
	scope  uint64
	ports  []*virtualPort // in order
	tables [4]uint64      // a bit for each that is open
}

type virtualPort struct {
	number   flow.Port
	endpoint bool
	live     bool // for a bucket that watches it
	out      way
	in       []labelled
}

// A way is where frames go: out of a port, perhaps under a label, or into a port of
// another virtual switch here, or if it is zero nowhere.
type way struct {
	labelled
	peer  uint64 // as metadata
	meter uint32
}

func (w way) exists() bool { return w.port != 0 || w.peer != 0 }

func (sw *virtualSwitch) scopeOrZero() uint64 {
	if sw == nil {
		return 0
	}
	return sw.scope
}

func (sw *virtualSwitch) port(number flow.Port) *virtualPort {
	if i, ok := slices.BinarySearchFunc(sw.ports, number, func(p *virtualPort, n flow.Port) int { return cmp.Compare(p.number, n) }); ok {
		return sw.ports[i]
	}
	return nil
}

// flooded returns the ports that a flood reaches, the in-port among them.
func (sw *virtualSwitch) flooded(flood flow.Port) (ports []flow.Port) {
	for _, p := range sw.ports {
		if p.out.exists() && (p.endpoint || flood != flow.PortEndpoints) {
			ports = append(ports, p.number)
		}
	}
	return ports
}

func (l *layout) byScope(metadata uint64) *virtualSwitch {
	for _, sw := range l.running {
		if sw.scope == metadata&scopeMask {
			return sw
		}
	}
	return nil
}

// plumb compiles the topology: all that leads to and from the tenant's tables.
func (b *build) plumb() {
	n := b.n
	b.layout = layout{}
	for id, msg := range n.switches {
		if slices.Contains(msg.Nodes, n.node) {
			put(&b.running, id, &virtualSwitch{id: id, scope: b.scope(id)})
		}
	}
	b.reparses = b.seesTags()
	// Endpoints that have their ports come first, and so keep them.
	ports := inOrder(n.ports)
	slices.SortStableFunc(ports, func(p, q *hostproto.Port) int { return cmp.Compare(min(n.attached[q.Id], 1), min(n.attached[p.Id], 1)) })
	for _, p := range ports {
		before := b.err
		b.endpoint(p)
		b.about(before, func() string { return fmt.Sprintf("endpoint %q", p.Endpoint) })
	}
	for _, l := range inOrder(n.links) {
		before := b.err
		b.link(l)
		b.about(before, func() string {
			return fmt.Sprintf("the link from switch %q to switch %q", n.switches[l.ASwitch].Name, n.switches[l.BSwitch].Name)
		})
	}
	for _, sw := range inOrder(b.running) {
		before := b.err
		slices.SortFunc(sw.ports, func(p, q *virtualPort) int { return cmp.Compare(p.number, q.number) })
		b.open(sw, 0)
		b.s.egress(b, sw)
		b.about(before, func() string { return fmt.Sprintf("switch %q", n.switches[sw.id].Name) })
	}
	if len(b.running) == 0 || !b.s.keepsNotes() {
		return
	}
	remember := func(key uint64, note *hostproto.Update) {
		b.pipe(recordTable, 0, b.recorded(0, note), tally{}, exactly(of.Metadata, key))
	}
	if n.app != "" {
		remember(kindApp.with(uint64(n.id)), &hostproto.Update{App: n.app})
	}
	for k, s := range n.settings {
		if sw := b.running[k.sw]; sw != nil && s.Config != 0 {
			remember(kindSetting.with(sw.scope>>scopeShift<<32|uint64(k.id)), &hostproto.Update{Settings: []*hostproto.Setting{{Switch: k.sw, Number: k.id, Config: s.Config}}})
		}
	}
}

// scope claims a virtual switch's metadata.
func (b *build) scope(sw int64) uint64 {
	msg := b.n.switches[sw]
	scope := scopeOf(msg.FloodLabel)
	if owner := b.s.scopes[scope]; owner != nil && owner != b.n {
		b.fail(fmt.Errorf("switch %q: its label is still another network's on the OpenFlow switch", msg.Name))
	}
	if !slices.Contains(b.scopes, scope) {
		b.scopes = append(b.scopes, scope)
	}
	return scope
}

// A line is a virtual link that is being compiled.
type line struct {
	hostproto.Part
	id       int64
	endpoint bool // id is a port's, and not a link's
	down     bool
	counted  []flow.Port // the trunks on which its reservation has been counted
}

func (b *build) config(sw int64, number uint32) flow.PortConfig {
	return flow.PortConfig(b.n.settings[keyed{sw, number}].GetConfig())
}

func (b *build) link(msg *hostproto.Link) {
	l := &line{Part: hostproto.PartOf(msg.Paths, b.n.node), id: msg.Id, down: msg.Down}
	b.transits(l)
	ends := [2]keyed{{msg.ASwitch, msg.ANumber}, {msg.BSwitch, msg.BNumber}}
	for i, end := range ends {
		peer, direct := ends[1-i], way{}
		if other := b.running[peer.sw]; other != nil {
			direct.peer = at(other.scope, flow.Port(peer.id))
		}
		if p := b.plug(l, i, end, direct); p != nil && b.config(peer.sw, peer.id)&flow.PortDown != 0 {
			p.live = false
		}
	}
}

func (b *build) endpoint(msg *hostproto.Port) {
	l := &line{Part: hostproto.PartOf(msg.Paths, b.n.node), id: msg.Id, endpoint: true, down: msg.Down}
	var edge flow.Port
	if l.Ends[0].Here {
		edge = b.edge(msg)
	} else if msg.Attachment != nil {
		put(&b.problems, msg.Id, "it has no path to its switch, which must be pinned")
	}
	b.transits(l)
	p := b.plug(l, 1, keyed{msg.Switch, msg.Number}, way{labelled: labelled{port: edge}})
	if !l.Ends[0].Here {
		return
	}
	deliver := steps{}
	if edge != 0 {
		deliver.apply = of.Actions{output(edge)}
	}
	b.arrivals(l, 0, deliver)
	out := b.way(l, 0, way{peer: 1})
	if edge == 0 {
		return
	}
	if l.down {
		b.pipe(classifyTable, priorityPort, steps{}, tally{}, exactly(of.InPort, uint64(edge)))
		return
	}
	place := at(b.scope(msg.Switch), flow.Port(msg.Number))
	b.pipe(classifyTable, priorityPort, goOn(place, b.layers(place, msg.Attachment.Layers)), tally{}, exactly(of.InPort, uint64(edge)))
	s := steps{meter: out.meter}
	if out.port != 0 {
		s.apply = append(b.s.label(out.label), output(out.port))
	} else if out.exists() && p != nil {
		s.next, p.in = enterTable, append(p.in, labelled{port: edge})
	}
	b.pipe(linkTable, 1, s, tally{}, metadata(place, scopeMask|portMask))
}

// plug compiles the end of a line that is a virtual switch's port, if that is here.
// Direct is the way to the other end, should that be here too.
func (b *build) plug(l *line, end int, place keyed, direct way) *virtualPort {
	sw := b.running[place.sw]
	if sw == nil || !l.Ends[end].Here {
		b.arrivals(l, end, steps{})
		return nil
	}
	config := b.config(place.sw, place.id)
	p := &virtualPort{number: flow.Port(place.id), endpoint: l.endpoint, out: b.way(l, end, direct)}
	p.live = p.out.exists() && config&flow.PortDown == 0 && !b.n.settings[place].GetNoCarrier()
	if config&(flow.PortDown|flow.PortNoForward) != 0 {
		p.out = way{}
	}
	p.in = b.arrivals(l, end, goOn(at(sw.scope, p.number), enterTable))
	if !l.down && config&(flow.PortDown|flow.PortNoReceive) == 0 {
		b.pipe(enterTable, 1, steps{apply: b.s.entering(), next: tenantTable}, tally{sw.id, place.id, hostproto.Counter_KIND_PORT_RECEIVE},
			metadata(at(sw.scope, p.number), scopeMask|portMask))
	}
	sw.ports = append(sw.ports, p)
	return p
}

// way returns where an end sends.
func (b *build) way(l *line, end int, direct way) way {
	e := &l.Ends[end]
	if e.Out != nil {
		return b.along(l, end, e.Out)
	}
	if l.down || !direct.exists() {
		return way{}
	}
	direct.meter = b.limit(l, end, e.Bandwidth)
	return direct
}

// along returns the way down a leg, for what the end of that index sent.
func (b *build) along(l *line, from int, leg *hostproto.Leg) way {
	w := way{labelled: b.trunk(leg)}
	if w.port == 0 {
		return way{}
	}
	if b.count(l, w.port, leg); l.down {
		return way{}
	}
	if w.meter = b.limit(l, from, leg.Bandwidth); leg.Bandwidth == 0 {
		w.meter = b.share(w.port, leg.Capacity)
	}
	return w
}

func (b *build) arrive(at labelled, s steps) {
	b.pipe(classifyTable, priorityPort, s, tally{}, exactly(of.InPort, uint64(at.port)), exactly(of.VLANID, flow.VLANPresent|uint64(at.label)))
}

// arrivals wants the entries that pop the labels of an end, and then take the steps.
// They hold the link to its bandwidth too, which a plain sender cannot always do.
func (b *build) arrivals(l *line, end int, then steps) (all []labelled) {
	for i := range l.Ends[end].In {
		leg := &l.Ends[end].In[i]
		at, s := b.trunk(leg), steps{}
		if at.port == 0 {
			continue
		}
		if b.count(l, at.port, leg); !l.down && (then.next != 0 || then.apply != nil) {
			s = then
			s.meter, s.apply = b.limit(l, 1-end, leg.Bandwidth), append(of.Actions{popTag}, then.apply...)
			if s.next != 0 && b.reparses {
				s.apply = append(s.apply, b.reparse())
			}
		}
		b.arrive(at, s)
		all = append(all, at)
	}
	return all
}

func (b *build) transits(l *line) {
	for _, legs := range l.Transits {
		for from := range legs {
			in, out, s := b.trunk(&legs[from]), b.along(l, from, &legs[1-from]), steps{}
			if in.port == 0 {
				continue
			}
			if out.port == in.port {
				out.port = flow.PortInPort
			}
			if out.exists() {
				s = steps{meter: out.meter, apply: of.Actions{setLabel(out.label), output(out.port)}}
			}
			b.arrive(in, s)
		}
	}
}
