package pipeline

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/conntrack"
	"github.com/weftnet/weft/datapath/internal/packet"
)

// What one trace may hold, so that it fits a message.
const (
	maxNotes     = 1000
	maxNoteBytes = 400
	maxExitBytes = 256 << 10
)

// Stats returns the counters, other than zero, of one switch or of all.
func (n *Network) Stats(query *hostproto.Query_Stats) (all []*hostproto.Counter) {
	for _, sw := range n.switches {
		if query.Switch != 0 && query.Switch != sw.id {
			continue
		}
		add := func(kind hostproto.Counter_Kind, id uint32, index int, c *Counter) *hostproto.Counter {
			count := c.Load()
			if count.Packets == 0 {
				return nil
			}
			all = append(all, &hostproto.Counter{Kind: kind, Switch: sw.id, Id: id, Index: uint32(index), Packets: count.Packets, Bytes: count.Bytes})
			return all[len(all)-1]
		}
		for _, r := range sw.rules {
			if msg := add(hostproto.Counter_KIND_RULE, uint32(r.Table), int(r.Priority), r.counter); msg != nil {
				msg.Match, _ = r.Match.MarshalBinary() // it was validated
			}
		}
		for number, t := range sw.tables {
			add(hostproto.Counter_KIND_TABLE_LOOKUP, uint32(number), 0, &t.lookups)
			add(hostproto.Counter_KIND_TABLE_MATCH, uint32(number), 0, &t.matches)
		}
		for number, p := range sw.ports {
			add(hostproto.Counter_KIND_PORT_RECEIVE, uint32(number), 0, &p.received)
			add(hostproto.Counter_KIND_PORT_SEND, uint32(number), 0, &p.sent)
		}
		for id, g := range sw.groups {
			add(hostproto.Counter_KIND_GROUP, uint32(id), 0, g.counter)
			for i := range g.buckets {
				add(hostproto.Counter_KIND_BUCKET, uint32(id), i, &g.buckets[i])
			}
		}
		for id, m := range sw.meters {
			add(hostproto.Counter_KIND_METER, uint32(id), 0, m.counter)
			for i := range m.bands {
				add(hostproto.Counter_KIND_BAND, uint32(id), i, &m.bands[i])
			}
		}
	}
	return all
}

// Layers returns the counters, other than zero, of layers' rules, and the connections of stateful layers.
func (n *Network) Layers() (counters []*hostproto.LayerCounter, connections []*hostproto.Connections) {
	add := func(port int64, g *ruleGroup) {
		for id, c := range g.counters {
			if count := c.Load(); count.Packets > 0 {
				counters = append(counters, &hostproto.LayerCounter{
					Port: port, Group: g.msg.Name, Inbound: id.direction == inbound, Cookie: id.cookie, Packets: count.Packets, Bytes: count.Bytes,
				})
			}
		}
	}
	for _, g := range n.groups {
		add(0, g)
	}
	for _, p := range n.ports {
		for _, l := range p.layers {
			for _, g := range l.groups {
				add(p.ID, g)
			}
			if !l.tracks() {
				continue
			}
			s := l.zone.Table.Stats(l.zone.ID)
			connections = append(connections, &hostproto.Connections{
				Port: p.ID, Layer: l.name, Limit: uint32(s.Limit), Open: uint64(max(s.Open(), 0)), HalfOpen: uint64(max(s.HalfOpen(), 0)),
				OpenedLately: l.zone.Lately(), Opened: s.Opened, Refused: s.Refused, Resets: s.Resets, Congested: s.Congested,
				Exhausted: l.zone.Exhausted(), Handshakes: s.Handshakes, HandshakeNanoseconds: s.HandshakeNanoseconds,
			})
		}
	}
	return counters, connections
}

// Trace walks a frame and says what it met. It counts nothing, opens no connection, and
// takes every meter to let the frame pass.
func (n *Network) Trace(query *hostproto.Query_Trace) *hostproto.Trace {
	trace := new(hostproto.Trace)
	var p packet.Packet
	if reason := p.Parse(query.Frame, packet.Offload{}); reason != 0 {
		trace.Drop = reason.String()
		return trace
	}
	host, _ := netip.ParseAddr(query.FromHost) // any other is not admitted
	v := n.walk(Ingress{Port: query.Port, Host: host, Trunk: TrunkNamed(query.FromTrunk), Label: query.Label}, &p, trace)
	sink := &exits{Trace: trace, network: n}
	if reason := (&Runner{Stages: sink, dry: true}).Run(&v, &p, sink); reason != 0 {
		trace.Drop = reason.String()
	}
	return trace
}

// exits is the Sink and the Stages of a trace.
type exits struct {
	*hostproto.Trace
	network *Network
	bytes   int
	// The zone of the last walk, if that needs a binding, and how many steps came before it.
	binding *conntrack.Zone
	before  int
}

func (e *exits) Flush()                  {}
func (e *exits) Log(Log, *packet.Packet) {}
func (e *exits) Miss(Miss)               {}
func (e *exits) Scarce(Scarce)           {}
func (e *exits) MayReject() bool         { return false }

func (e *exits) Resume(in Ingress, p *packet.Packet) *Verdict {
	if e.binding == in.Zone { // this walk says it all again
		e.Steps = e.Steps[:e.before]
	}
	e.before = len(e.Steps)
	v := e.network.walk(in, p, e.Trace)
	if e.binding = nil; v.Bind.Needed() {
		e.binding = in.Zone
	}
	return &v
}

func (e *exits) Send(to *Target, p *packet.Packet, _ bool) flow.Reason {
	if to.Check {
		e.Steps = append(e.Steps, &hostproto.Trace_Step{Event: "the host takes it for the answer to a health check"})
		return 0
	}
	exit := &hostproto.Trace_Exit{Port: to.Port, Label: to.Label, PacketIn: to.ToApp(), Answer: to.Answer != flow.MAC{}}
	if exit.Frame = slices.Clone(p.Data); exit.Answer {
		exit.Frame = p.Answer(nil, to.Answer)
	}
	if to.Host.IsValid() {
		exit.Host = to.Host.String()
	}
	if leg := e.network.wiring.inlets[to.back()]; leg != nil {
		exit.Node, exit.Trunk = leg.Peer.Node, leg.PeerPort
	}
	before := e.bytes
	if e.bytes += len(exit.Frame) + 32; e.bytes <= maxExitBytes {
		e.Exits = append(e.Exits, exit)
	} else if before <= maxExitBytes {
		e.Steps = append(e.Steps, &hostproto.Trace_Step{Event: "further copies are left out"})
	}
	return 0
}

// back returns how packets come in from where a copy goes.
func (t *Target) back() Ingress {
	return Ingress{Port: t.Port, Host: t.Host, Trunk: t.Trunk, Label: t.Label}
}

func transitStep(l *Leg) *hostproto.Trace_Step {
	return &hostproto.Trace_Step{Place: "in transit", Event: fmt.Sprintf("swap label %d for %d", l.Label, l.onwards.Label)}
}

func (w *walk) noteRule(place, owner string, r *rule) {
	step := &hostproto.Trace_Step{Place: place, Event: "no rule matches"}
	if r != nil {
		step.Event = fmt.Sprintf("priority %d: %v -> %s", r.Priority, r.Match, r.Instructions())
		step.Origin, step.Owner = r.Origin, cmp.Or(owner, "provider")
	}
	w.addNote(step)
}

func (w *walk) noteLayer(c crossing, group, event string, r *layerRule) {
	step := &hostproto.Trace_Step{Place: fmt.Sprintf("layer %s of %s", c.name, c.port.msg.Endpoint), Event: event}
	if group != "" {
		step.Place += ", group " + group
	}
	if r != nil {
		step.Origin, step.Owner = r.Origin, cmp.Or(c.owner, "provider")
	}
	w.addNote(step)
}

func (w *walk) note(event string) {
	step := &hostproto.Trace_Step{Event: event}
	if w.sw != nil {
		step.Place = "switch " + w.sw.name
	}
	w.addNote(step)
}

func (w *walk) addNote(step *hostproto.Trace_Step) {
	step.Depth, step.Event, step.Origin = uint32(w.hops), shorten(step.Event), shorten(step.Origin)
	switch n := len(w.notes.Steps); {
	case n < maxNotes:
		w.notes.Steps = append(w.notes.Steps, step)
	case n == maxNotes:
		w.notes.Steps = append(w.notes.Steps, &hostproto.Trace_Step{Event: "further steps are left out"})
	}
}

func shorten(text string) string {
	if len(text) > maxNoteBytes {
		return strings.ToValidUTF8(text[:maxNoteBytes], "") + "..."
	}
	return text
}

// Describe returns a cached verdict for people. key is its first packet's.
func (n *Network) Describe(in Ingress, key *flow.Key, v *Verdict) *hostproto.Flow {
	var steps []string
	for _, g := range v.gates {
		if g.meter.policer != nil {
			steps = append(steps, "meter "+g.meter.name)
		} else if g.meter.reason == flow.DropBandwidth {
			steps = append(steps, fmt.Sprintf("limit %d kbit/s", g.meter.Bands[0].Rate))
		} else {
			steps = append(steps, fmt.Sprint("meter ", g.meter.ID))
		}
	}
	for _, out := range v.Mirrors {
		steps = append(steps, "mirror: "+n.describeOutput(key, &out))
	}
	for _, out := range v.Outputs {
		steps = append(steps, n.describeOutput(key, &out))
	}
	if v.Bind.Needed() {
		steps = append(steps, "open a connection")
	} else if v.Drop != 0 {
		steps = append(steps, "drop "+v.Drop.String())
	}
	from := n.describeTarget(Target{Port: in.Port, Host: in.Host, Trunk: in.Trunk, Label: in.Label, Stage: in.Stage})
	if in.Zone != nil {
		from += ", " + in.State.String()
	}
	return &hostproto.Flow{
		From: from, Match: flow.MatchOf(key, &v.Mask).String(), Verdict: shorten(strings.Join(steps, ", ")),
	}
}

func (n *Network) describeOutput(key *flow.Key, out *Output) string {
	var words []string
	for _, e := range out.Edits {
		switch after := key.AndNot(&e.Mask).Or(&e.Value); {
		case e.Kind == packet.Encap:
			words = append(words, fmt.Sprint("encap ", flow.MatchOf(&e.Value, new(flow.MaskOf(flow.IPv6Src, flow.IPv6Dst)))))
		case e.Kind == packet.Decap:
			words = append(words, "decap")
		case e.Kind != flow.ActionSet:
			words = append(words, flow.Action{Kind: e.Kind, Value: flow.Uint(uint64(e.EthType))}.String())
		case e.Mask != flow.Key{}:
			words = append(words, fmt.Sprint("set ", flow.MatchOf(&after, &e.Mask)))
		}
		if e.MSS != 0 {
			words = append(words, fmt.Sprint("mss ", e.MSS))
		}
	}
	return strings.Join(append(words, "to "+n.describeTarget(out.Target)), " ")
}

func (n *Network) describeTarget(t Target) string {
	switch p := n.ports[t.Port]; {
	case t.ToApp():
		return "the app"
	case t.Answer != flow.MAC{}:
		owner := t.Answer
		t.Answer = flow.MAC{}
		return fmt.Sprintf("%s, answering for %v", n.describeTarget(t), owner)
	case t.Port == 0:
		return describeHop(t.back())
	case p == nil:
		return "a removed endpoint"
	case t.Check:
		return "the health checks"
	case t.Reject != 0:
		return "its sender, as a rejection"
	case t.Zone != nil:
		name := "a removed layer"
		if i := slices.IndexFunc(p.layers, func(l *layer) bool { return l.zone == t.Zone }); i >= 0 {
			name = p.layers[i].name
		}
		return fmt.Sprintf("%s of %s, %s", name, p.msg.Endpoint, directionNames[t.direction()])
	default:
		return p.msg.Endpoint
	}
}
