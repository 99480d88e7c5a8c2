package translate

import (
	"errors"
	"fmt"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	of "github.com/weftnet/weft/datapath/openflow"
	"github.com/weftnet/weft/datapath/simhost"
)

// An Arrival is what a packet-in comes to. Any of its parts may be missing.
type Arrival struct {
	Network  int64               // whose limit it counts against; zero for a probe
	PacketIn *hostproto.PacketIn // for the app
	Probe    *hostproto.Probe    // with the port's name
	// Answer works out what to send back for flow.Answer, so that a flood past its limit
	// costs little. It must be called before any other method of the Switch, or not at all.
	Answer func() []of.Message
}

// PacketIn maps a packet-in back.
func (s *Switch) PacketIn(m *of.PacketIn) (a Arrival) {
	if m.Reason != of.ReasonAction && m.Reason != of.ReasonNoMatch || len(m.Frame) < int(m.TotalLength) {
		return a
	}
	meta := valueOf(m.Match, of.Metadata)
	if meta == 0 {
		return Arrival{Probe: s.probe(m)}
	}
	n := s.scopes[meta&scopeMask]
	if n == nil || n.awaiting || m.Table < tenantTable && m.Reason == of.ReasonNoMatch {
		return a
	}
	sw, in := n.byScope(meta), flow.Port(meta&portMask>>tenantBits)
	if a.Network = n.id; sw == nil {
		return a
	}
	e, forApp, forAnswer := s.packetIn(n, m)
	var r *rule
	if e != nil {
		r = e.rule
	}
	if forApp && flow.PortConfig(n.settings[keyed{sw.id, uint32(in)}].GetConfig())&flow.PortNoPacketIn == 0 {
		a.PacketIn = &hostproto.PacketIn{
			Network: n.id, Switch: sw.id, InPort: uint32(in), Cookie: ^uint64(0), Metadata: meta & tenantMask, Frame: m.Frame,
		}
		if s.keepsNotes() {
			a.PacketIn.TunnelId = valueOf(m.Match, of.TunnelID)
		}
		if r != nil {
			a.PacketIn.Table, a.PacketIn.Cookie, a.PacketIn.TableMiss = uint32(r.Table), r.Cookie, r.Priority == 0 && r.Match == flow.Match{}
		}
	}
	if p := sw.port(in); forAnswer && r != nil && p != nil && p.endpoint {
		a.Answer = func() (messages []of.Message) {
			if reply := answer(m.Frame, answerOf(r)); reply != nil {
				messages, _ = s.send(n, sw, 0, list{output(in)}, reply) // if it cannot be sent, the owner still answers
			}
			return messages
		}
	}
	return a
}

func (s *Switch) probe(m *of.PacketIn) *hostproto.Probe {
	port, known := s.byNumber[flow.Port(valueOf(m.Match, of.InPort))]
	if !known || s.edges[port.Number] != nil || m.Table != classifyTable || len(m.Frame) < 14 || string(m.Frame[12:14]) != "\x88\xcc" {
		return nil
	}
	return &hostproto.Probe{Port: port.Name, Frame: m.Frame}
}

// Probe returns the message that sends a probe, or nil if its port is missing or an endpoint's.
func (s *Switch) Probe(p *hostproto.Probe) of.Message {
	port := s.find(p.Port)
	if port == 0 || s.edges[port] != nil {
		return nil
	}
	return &of.PacketOut{Buffer: of.NoBuffer, InPort: flow.PortController, Actions: of.Actions{output(port)}, Frame: p.Frame}
}

func answerOf(r *rule) flow.MAC {
	if i := slices.IndexFunc(r.Actions, func(a flow.Action) bool { return a.Kind == flow.ActionAnswer }); i >= 0 {
		return r.Actions[i].Value.MAC()
	}
	return flow.MAC{}
}

// answer returns what a host would reply to a request, or nil.
func answer(request []byte, owner flow.MAC) []byte {
	host := simhost.New()
	err := host.Apply(&hostproto.Update{
		Kind:     hostproto.Update_KIND_SNAPSHOT,
		Switches: []*hostproto.Switch{{Id: 1, FloodLabel: 1}},
		Ports:    []*hostproto.Port{{Id: 1, Switch: 1, Number: 1, Label: 2, Attachment: &hostproto.Attachment{Mac: owner[:]}}},
		Rules:    []*hostproto.Rule{hostproto.EncodeRule(1, flow.Rule{Actions: []flow.Action{flow.Answer(owner)}})},
	})
	if result := host.Receive(1, slices.Clone(request)); err == nil && len(result.Deliveries) > 0 {
		return result.Deliveries[0].Frame
	}
	return nil
}

// PacketOut maps a packet-out forward. The switch's errors for these messages can be ignored.
func (s *Switch) PacketOut(m *hostproto.PacketOut) ([]of.Message, error) {
	const minFrame = 14
	n, actions := s.networks[m.Network], hostproto.DecodeActions(m.Actions)
	switch {
	case n == nil || n.awaiting || n.running[m.Switch] == nil:
		return nil, fmt.Errorf("switch %d of network %d does not run here", m.Switch, m.Network)
	case m.InPort > maxPort:
		return nil, fmt.Errorf("a pinned switch has no port %d", m.InPort)
	case len(m.Frame) < minFrame:
		return nil, errors.New("the frame is shorter than an Ethernet header")
	}
	if err := flow.ValidatePacketOut(actions); err != nil {
		return nil, err
	}
	converted, err := draftPacketOut(actions, m.Frame)
	if err != nil {
		return nil, err
	}
	return s.send(n, n.running[m.Switch], flow.Port(m.InPort), converted, m.Frame)
}

// send returns a packet-out, after any groups that it needs.
func (s *Switch) send(n *network, sw *virtualSwitch, in flow.Port, actions list, frame []byte) ([]of.Message, error) {
	b := s.begin(n)
	messages := s.packetOut(&compiler{build: &b, sw: sw, class: class{in: in}}, actions, frame)
	for _, m := range messages {
		if out := m.(*of.PacketOut); len(frame)+len(out.Actions)*2*maxActionBytes > of.MaxEntry {
			if _, err := of.Append(nil, 0, m); err != nil {
				b.fail(errTooLarge)
			}
		}
	}
	if b.err != nil {
		b.abandon()
		return nil, b.err
	}
	if len(b.things) == 0 {
		return messages, nil
	}
	p := plan{s: s}
	p.commit(&b)
	for _, m := range messages {
		p.send(stageUse, m, effect{})
	}
	return p.messages, nil
}
