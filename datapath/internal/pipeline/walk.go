package pipeline

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/classifier"
	"github.com/weftnet/weft/datapath/internal/packet"
)

const (
	// maxHops is how many links and groups one copy of a packet may pass on one node.
	maxHops = 128
	// maxMeters is how many of the app's meters all copies may pass.
	maxMeters = 32
)

// A journey is what all copies of a packet share.
type journey struct {
	*Network
	Verdict
	packet *packet.Packet
	origin *Port            // that the packet came from, if it or its link ends on this node
	notes  *hostproto.Trace // nil unless it is traced
	// A flood in a loop multiplies, so the hop limit alone bounds nothing.
	maxSteps, maxOutputs int
	meters               int     // of the app's, among the gates
	path                 []visit // of the copy being walked
}

// A walk is one copy of a packet on its way. Copying it forks the packet.
type walk struct {
	*journey
	headers
	sw       *virtualSwitch
	inPort   flow.Port
	rule     *rule // that is running, if any
	gate     int
	hops     int
	mirrored bool // it is a mirror's copy
}

// A visit is a copy entering a switch.
type visit struct {
	at             place
	edits          int
	value, written flow.Key
}

func (n *Network) begin(p *packet.Packet, notes *hostproto.Trace) walk {
	size := len(n.ports) + len(n.links) + 16*len(n.switches)
	j := &journey{Network: n, packet: p, notes: notes, maxSteps: 4096 + 4*size + 8*n.layers, maxOutputs: 256 + 3*len(n.ports) + len(n.switches)}
	return walk{journey: j, headers: headers{key: p.Key, base: p.Key, written: contextMask}}
}

func (j *journey) exhausted() bool {
	return j.Steps > j.maxSteps || len(j.Outputs)+len(j.Mirrors) > j.maxOutputs
}

func (j *journey) finish() Verdict {
	if j.exhausted() {
		j.Verdict = Verdict{Drop: flow.DropHopLimit, Looped: j.Looped, Mask: j.Mask, Uncacheable: j.Uncacheable, Steps: j.Steps}
	}
	switch {
	case len(j.Outputs) > 0 || j.Bind.Needed():
		j.Drop = 0
	case j.Looped:
		j.Drop = flow.DropHopLimit
	case j.Drop == 0:
		j.Drop = flow.DropByRule
	}
	return j.Verdict
}

// Walk decides what happens to a packet. Given only its key, a walk that needs
// its bytes ends as Uncacheable.
func (n *Network) Walk(in Ingress, p *packet.Packet) Verdict { return n.walk(in, p, nil) }

func (n *Network) walk(in Ingress, p *packet.Packet, notes *hostproto.Trace) Verdict {
	w := n.begin(p, notes)
	if in.Port != 0 {
		w.fromPort(in)
	} else if leg := n.wiring.inlets[in]; leg != nil {
		w.fromLeg(leg)
	} else {
		w.fromTunnel(in)
	}
	return w.finish()
}

// WalkPacketOut parses a packet-out's frame into p, and decides what happens to
// it. Only the layers of the ports that it reaches run.
func (n *Network) WalkPacketOut(msg *hostproto.PacketOut, p *packet.Packet) Verdict {
	if reason := p.Parse(msg.Frame, packet.Offload{}); reason != 0 {
		return Verdict{Drop: reason}
	}
	w, actions := n.begin(p, nil), hostproto.DecodeActions(msg.Actions)
	if w.sw = n.switches[msg.Switch]; w.sw == nil || !n.runs(w.sw) || flow.ValidatePacketOut(actions) != nil {
		return Verdict{Drop: flow.DropNoPort}
	}
	w.inPort = flow.Port(msg.InPort)
	if w.inPort == 0 {
		w.setContext(flow.PortController)
	} else {
		w.setContext(w.inPort)
	}
	w.run(actions)
	return w.finish()
}

func (w *walk) fromPort(in Ingress) {
	switch p := w.ports[in.Port]; {
	case p == nil || !p.Local || p.msg.Down:
		w.drop(flow.DropPortDown)
	case in.Zone != nil:
		w.fromStage(p, &in)
	default:
		w.fromGuest(p, 0)
	}
}

func (w *walk) fromTunnel(in Ingress) {
	switch r := w.labels[in.Label]; {
	case in.Trunk != Trunk{} || !w.ReceivesHere(in.Label):
		w.drop(flow.DropUnknownLabel)
	case !w.Admits(in.Host):
		w.drop(flow.DropForeignLabel)
	case r.link != 0:
		w.toAnchor(r.link)
	case r.port != 0:
		at := w.ports[r.port].place()
		w.sw = w.switches[at.sw]
		w.send(w.sw.ports[at.number])
	default:
		w.sw, w.Drop = w.switches[r.flood], flow.DropNoPort
		w.sendAll(w.sw.local)
	}
}

// enter takes the packet into a switch.
func (w *walk) enter(at place) {
	w.sw, w.inPort = w.switches[at.sw], at.number
	w.setContext(at.number)
	if !w.runs(w.sw) || w.sw.settings[at.number].config&(flow.PortDown|flow.PortNoReceive) != 0 {
		w.drop(flow.DropPortDown)
		return
	}
	// Back at the same port with the same headers, it would go round for ever.
	here := visit{at, len(w.edits), w.key.And(&w.written), w.written}
	if slices.Contains(w.path, here) {
		w.cut()
		return
	}
	w.path = append(w.path, here)
	w.count(&w.sw.ports[at.number].received)
	w.tables()
	w.path = w.path[:len(w.path)-1]
}

func (w *walk) cut() {
	w.Looped = true
	w.drop(flow.DropHopLimit)
}

// tables runs a switch's pipeline (OpenFlow 1.3, section 5.1).
func (w *walk) tables() {
	var deferred []flow.Action
	for number := uint8(0); ; number = w.rule.Goto {
		t := w.sw.tables[number]
		w.count(&t.lookups)
		r := w.lookup(&t.rules)
		if w.notes != nil {
			w.noteRule(fmt.Sprintf("switch %s port %v table %d", w.sw.name, w.inPort, number), "app", r)
		}
		if w.rule = r; r == nil {
			w.Drop = flow.DropNoRule
			return
		}
		w.count(&t.matches)
		w.count(r.counter)
		if r.Meter != 0 && !w.meter(r.Meter) || !w.run(r.Actions) {
			return
		}
		if r.ClearDeferred {
			deferred = nil
		}
		w.Steps += len(r.Deferred)
		if deferred = addToSet(deferred, r.Deferred); r.Goto == 0 {
			w.run(inSetOrder(deferred))
			return
		}
	}
}

func (w *walk) lookup(t *classifier.Table[*rule]) *rule {
	var consulted flow.Key
	r, _ := t.Lookup(&w.key, &consulted)
	w.consult(consulted)
	w.Steps += 1 + t.Masks()/4
	return r
}

func (w *walk) meter(id flow.MeterID) bool {
	switch m := w.sw.meters[id]; {
	case m == nil:
		w.drop(flow.DropMeter)
	case w.meters == maxMeters:
		w.cut()
	default:
		w.meters++
		w.addGate(m)
		return true
	}
	return false
}

func (w *walk) addGate(m *meter) {
	w.gates = append(w.gates, gate{meter: m, after: w.gate})
	w.gate = len(w.gates)
}

func (w *walk) count(c *Counter) {
	if w.gate == 0 {
		w.Counters = append(w.Counters, c)
	} else {
		w.gates[w.gate-1].counters = append(w.gates[w.gate-1].counters, c)
	}
}

// drop notes why this copy ended. It counts only if no other copy gets out.
func (w *walk) drop(reason flow.Reason) {
	if w.Drop = reason; w.notes != nil {
		w.note("drop " + reason.String())
	}
}

func (w *walk) output(number flow.Port) {
	if number == w.inPort {
		w.drop(flow.DropNoPort)
		return
	}
	switch number {
	case flow.PortInPort:
		w.send(w.sw.ports[w.inPort])
	case flow.PortTable:
		fork := *w
		fork.tables()
	case flow.PortController:
		w.toApp()
	case flow.PortFlood, flow.PortAll, flow.PortEndpoints:
		w.Drop = flow.DropNoPort
		w.sendAll(w.sw.local)
		w.floodHosts()
		if number != flow.PortEndpoints {
			w.sendAll(w.sw.links)
		}
	default:
		w.send(w.sw.ports[number])
	}
}

func (w *walk) sendAll(ports map[flow.Port]*switchPort) {
	for _, number := range slices.Sorted(maps.Keys(ports)) {
		if number != w.inPort && !w.exhausted() {
			w.send(ports[number])
		}
	}
}

// floodHosts sends one copy to each other host that has endpoints on the switch.
func (w *walk) floodHosts() {
	// A packet-out may count as coming from a port elsewhere. The flood label
	// would reach that port too, so its neighbours get a copy each.
	var except netip.Addr
	if from := w.sw.ports[w.inPort]; from != nil && from.endpoint != nil && from.endpoint.Host.IsValid() {
		except = from.endpoint.Host
		neighbours := maps.Clone(w.sw.ports)
		maps.DeleteFunc(neighbours, func(_ flow.Port, p *switchPort) bool { return p.endpoint == nil || p.endpoint.Host != except })
		w.sendAll(neighbours)
	}
	for _, host := range slices.SortedFunc(maps.Keys(w.sw.remote), netip.Addr.Compare) {
		if host != except {
			w.emit(Target{Host: host, Label: w.sw.floodLabel})
		}
	}
}

// open reports whether a port of the switch takes a copy.
func (w *walk) open(to *switchPort) bool {
	switch {
	case to == nil:
		w.drop(flow.DropNoPort)
	case to.down || w.sw.settings[to.number].config&(flow.PortDown|flow.PortNoForward) != 0:
		w.drop(flow.DropPortDown)
	default:
		return true
	}
	return false
}

// send sends a copy out of one of the switch's ports.
func (w *walk) send(to *switchPort) {
	if w.Steps++; !w.open(to) {
		return
	}
	switch fork, e := *w, w.wiring.ends[place{w.sw.id, to.number}]; {
	case to.endpoint == nil && w.hops == maxHops:
		w.cut()
	case e != nil:
		fork.leave(to, e)
	case to.endpoint == nil:
		w.count(&to.sent)
		fork.hops++
		fork.enter(to.peer)
	case to.endpoint.Local:
		w.count(&to.sent)
		fork.toGuest(to.endpoint, len(to.endpoint.layers))
	case to.endpoint.Host.IsValid(): // which counts the copy
		w.emit(Target{Host: to.endpoint.Host, Label: to.endpoint.Label})
	default:
		w.drop(flow.DropPortDown)
	}
}

func (w *walk) toApp() {
	if w.sw.settings[w.inPort].config&flow.PortNoPacketIn != 0 {
		w.drop(flow.DropByRule)
		return
	}
	in := packetIn{from: place{w.sw.id, w.inPort}, cookie: ^uint64(0), metadata: w.key.Uint(flow.Metadata), tunnelID: w.key.Uint(flow.TunnelID)}
	if r := w.rule; r != nil {
		in.table, in.cookie, in.tableMiss = r.Table, r.Cookie, r.Priority == 0 && r.Match == flow.Match{}
	}
	w.emit(Target{app: in})
}

func (w *walk) emit(to Target) {
	w.Steps++
	if out := (Output{Target: to, Edits: w.allEdits(), gate: w.gate}); w.mirrored {
		w.Mirrors = append(w.Mirrors, out)
	} else {
		w.Outputs = append(w.Outputs, out)
	}
}
