package fabric

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/internal/wake"
	"github.com/weftnet/weft/schema"
)

// Limits on what a node reports. Ports beyond them are left out.
const (
	maxPorts     = 1 << 16
	maxPortBytes = 63
)

// A Node is the session of a host or a switch with this controller.
type Node struct {
	m    *Monitor
	id   int64
	send func(*hostproto.ControllerMessage)

	// These are guarded by Monitor.mu.
	site    *site              // nil until the cabling has the node
	told    *hostproto.Cabling // what it was last sent
	ports   map[string]*port   // by name; nil until the node has listed them
	numbers schema.PortNumbers // what the store was last told of those
	watches []*watch
}

// A port is one of a host's trunks, or any port of a switch.
type port struct {
	portID
	problem  string
	edge     bool
	watch    *watch // nil unless it is a link's
	greeted  bool   // it has sent a probe since it came up
	answered ticks  // before this, it answers no other probe
}

// Attach starts on a node that has been welcomed, in place of any earlier session of it.
// send must neither block nor call the monitor. It may drop a probe, but nothing else.
func (m *Monitor) Attach(node schema.Host, send func(*hostproto.ControllerMessage)) *Node {
	n := &Node{m: m, id: node.ID, send: send}
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.wired, m.nodes[n.id])
	m.nodes[n.id] = n
	if n.bind(); n.site == nil {
		wake.Nudge(m.reread)
	}
	return n
}

// Receive takes the node's Trunks and Probes, and skips other messages.
func (n *Node) Receive(message *hostproto.HostMessage) {
	var heard probe
	if p := message.GetProbe(); p != nil {
		var authentic bool
		if heard, authentic = parseProbe(p.Frame, n.m.config.Secret); !authentic {
			return
		}
	}
	n.m.mu.Lock()
	defer n.m.mu.Unlock()
	if n.m.nodes[n.id] != n {
		return
	}
	switch body := message.Body.(type) {
	case *hostproto.HostMessage_Trunks:
		n.takeTrunks(body.Trunks.GetTrunks())
	case *hostproto.HostMessage_Probe:
		n.hear(body.Probe.GetPort(), heard)
	}
}

// Close ends the session. Nothing is sent after it has returned.
func (n *Node) Close() {
	n.m.mu.Lock()
	defer n.m.mu.Unlock()
	if delete(n.m.wired, n); n.m.nodes[n.id] == n {
		delete(n.m.nodes, n.id)
	}
}

func validPortName(name string) bool { return name != "" && len(name) <= maxPortBytes }

func (n *Node) takeTrunks(trunks []*hostproto.Trunks_Trunk) {
	ports := map[string]*port{}
	for _, t := range trunks[:min(len(trunks), maxPorts)] {
		id := portID{t.GetName(), t.GetNumber()}
		if !validPortName(id.name) {
			continue
		}
		p := n.ports[id.name]
		if p == nil || p.portID != id {
			p = &port{portID: id}
		}
		p.problem, ports[id.name] = shorten(t.GetProblem()), p
	}
	n.ports = ports
	n.noteNumbers()
	n.bind()
	for _, w := range n.watches {
		w.judge()
	}
}

// noteNumbers has the store told of a switch's ports, so that it knows both their spellings.
func (n *Node) noteNumbers() {
	numbers := schema.PortNumbers{}
	for _, p := range n.ports {
		if _, ambiguous := portNumber(p.name); p.number != 0 && !ambiguous {
			numbers[p.name] = p.number
		}
	}
	if !maps.Equal(numbers, n.numbers) {
		n.numbers, n.m.ledger.numbers[n.id] = numbers, numbers
		wake.Nudge(n.m.ledger.ready)
	}
}

// bind matches the node's ports with its links, after either has changed.
func (n *Node) bind() {
	m := n.m
	n.watches = nil
	if n.site = m.cabling[n.id]; n.site == nil {
		delete(m.wired, n)
		return
	}
	n.sendCabling()
	if n.ports == nil {
		return
	}

	numbered := map[uint32]*port{}
	for _, p := range n.ports {
		if p.watch, p.edge = nil, false; p.number != 0 {
			numbered[p.number] = p
		}
	}
	find := func(spelling string) *port {
		if number, ok := portNumber(spelling); ok && len(numbered) > 0 {
			return numbered[number]
		}
		return n.ports[spelling]
	}
	for _, spelling := range n.site.EdgePorts {
		if p := find(spelling); p != nil {
			p.edge = true
		}
	}
	for _, e := range n.site.ends {
		// A host lists an interface that is missing, once it has heard of it.
		if p := find(e.Port); e.Port != "" && (p != nil || n.site.Kind == schema.SwitchNode) {
			n.bindEnd(e, p)
		}
	}

	for _, p := range n.ports {
		if p.greeted = p.greeted && p.probes(); !p.greeted {
			p.greeted = n.probe(p, true)
		}
	}
	if m.wired[n] = true; len(n.ports)+len(n.watches) == 0 {
		delete(m.wired, n)
	}
}

func (n *Node) bindEnd(e *end, p *port) {
	w := n.m.watches[keyOf(e)]
	if w == nil {
		w = &watch{}
		n.m.watches[keyOf(e)] = w
	}
	w.end, w.port, w.lack = e, nil, ""
	switch {
	case p == nil:
		w.lack = "the switch has no such port"
	case p.watch != nil:
		w.lack = fmt.Sprintf("it is the same port as %s, which has another link", p.watch.end.PhysEnd)
	default:
		w.port, p.watch, p.edge = p, w, false // see site.isEdge
	}
	n.watches = append(n.watches, w)
	// Other differences from the store wait for a tick. So two controllers that
	// disagree, as one takes a node from the other, cannot write in a tight loop.
	if w.node != n {
		w.adopt(n)
		w.judge()
	}
}

// sendCabling tells a host, or a switch's driver, which ports are trunks, if that is news to it.
func (n *Node) sendCabling() {
	var trunks []string
	listen := false
	for _, e := range n.site.ends {
		if e.Port == "" {
			listen = n.site.Kind == schema.HostNode // a switch always does
		} else {
			trunks = append(trunks, e.Port)
		}
	}
	if slices.Sort(trunks); n.told == nil || n.told.Listen != listen || !slices.Equal(n.told.Trunks, trunks) {
		n.told = &hostproto.Cabling{Trunks: trunks, Listen: listen}
		n.send(&hostproto.ControllerMessage{Body: &hostproto.ControllerMessage_Cabling{Cabling: n.told}})
	}
}

func (n *Node) tick(ctx context.Context) {
	for _, w := range n.watches {
		w.tick(ctx)
	}
	due := (int64(n.m.now)+n.id)%int64(second) == 0 // nodes take turns
	for _, p := range n.ports {
		// A probe that congestion has dropped is soon made up for.
		if late := p.watch != nil && p.watch.late(); late || due {
			n.probe(p, late)
		}
	}
}

func (p *port) probes() bool { return p.problem == "" && !p.edge }

// probe sends a probe out of a port, unless that takes none.
func (n *Node) probe(p *port, ask bool) (sent bool) {
	if !p.probes() || n.site.Kind == schema.HostNode && p.watch == nil {
		return false
	}
	frame := probe{node: n.id, port: p.portID, sent: time.Now(), ask: ask}.frame(n.site.Name, n.m.config.Secret)
	n.send(&hostproto.ControllerMessage{Body: &hostproto.ControllerMessage_Probe{Probe: &hostproto.Probe{Port: p.name, Frame: frame}}})
	return true
}
