package vswitch

import (
	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/netio"
	"github.com/weftnet/weft/datapath/internal/packet"
	"github.com/weftnet/weft/datapath/internal/pipeline"
)

// A sender carries out verdicts. Its user holds the switch's state for reading
// until it has called finish.
type sender struct {
	*Switch
	out    *netio.Outbox
	runner pipeline.Runner
	sent   uint64 // since finish

	// The packet in hand.
	packet  packet.Packet
	from    *network
	entropy uint8
	reply   packet.Packet // to it, for an endpoint at the far end of a path
}

func newSender(s *Switch) *sender {
	sender := &sender{Switch: s, out: netio.NewOutbox(s.tunnel, s.Drop)}
	sender.runner.Stages = sender
	return sender
}

func (s *sender) forward(n *network, verdict *pipeline.Verdict) {
	s.from, s.entropy = n, s.packet.Entropy()
	if reason := s.runner.Run(verdict, &s.packet, s); reason != 0 {
		s.Drop(reason, 1)
		return
	}
	if s.sent++; verdict.Looped {
		s.Drop(flow.DropHopLimit, 1)
	}
}

// Send implements pipeline.Sink.
func (s *sender) Send(to *pipeline.Target, p *packet.Packet, only bool) flow.Reason {
	switch {
	case to.ToApp():
		return s.packetIn(s.from, to, p)
	case to.Check:
		s.checker.Receive(to.Port, p)
		return 0
	case to.Port == 0 && to.Answer != flow.MAC{}:
		return s.answerFar(to, p)
	case to.Port == 0:
		return s.toNode(to, p)
	}
	switch port := s.ports[to.Port]; {
	case port == nil || port.device == nil || port.network != s.from:
		return flow.DropPortDown
	case to.Answer != flow.MAC{}:
		s.out.Answer(port.device.Port, p, to.Answer)
	case p.WireLen()-packet.EthLen > port.device.facts.MTU+packet.VLANLen:
		return flow.DropTooBig
	default:
		port.device.observe(p)
		s.out.ToPort(port.device.Port, p, only)
	}
	return 0
}

func (s *sender) answerFar(to *pipeline.Target, request *packet.Packet) flow.Reason {
	s.Flush() // it may still refer to the last reply
	if reason := s.reply.Parse(request.Answer(s.reply.Data[:0], to.Answer), packet.Offload{}); reason != 0 {
		return reason
	}
	return s.toNode(to, &s.reply)
}

func (s *sender) toNode(to *pipeline.Target, p *packet.Packet) flow.Reason {
	if to.Host.IsValid() {
		return s.toHost(to, p)
	}
	switch d := s.trunks[to.Trunk].device; {
	case d == nil || !d.up:
		return flow.DropPathDown
	case p.WireLen()-packet.EthLen > d.mtu: // which leaves room for one tag: the label
		return flow.DropTooBig
	default:
		s.out.ToTrunk(d.Trunk, to.Label, p)
		return 0
	}
}

func (s *sender) toHost(to *pipeline.Target, p *packet.Packet) flow.Reason {
	switch mtu := s.hosts[to.Host].route.MTU; {
	case mtu == 0:
		return flow.DropSendFailed
	case p.WireLen()-packet.EthLen > mtu-packet.VXLANOverhead:
		return flow.DropTooBig
	}
	s.out.ToHost(to.Host, to.Label, s.entropy, p)
	return 0
}

// Flush implements pipeline.Sink.
func (s *sender) Flush() { s.out.Flush() }

func (s *sender) finish() {
	s.Flush()
	s.forwarded.Add(s.sent)
	s.sent, s.from = 0, nil
}
