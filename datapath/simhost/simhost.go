// Package simhost is one network on a host that exists only in memory. It runs
// the agent's own pipeline, without devices, caches or privileges. Apps are
// tested on it through container/apptest.
package simhost

import (
	"time"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/packet"
	"github.com/weftnet/weft/datapath/internal/pipeline"
)

// A Host holds one network. Every port that has an attachment is up, and there
// are no other nodes, though a trace says to which one a frame would go. Its methods
// may not run together.
type Host struct {
	// Now, if set, is the meters' clock.
	Now     func() time.Time
	network *pipeline.Network
}

// New returns a host whose network is empty.
func New() *Host { return &Host{network: pipeline.NewNetwork()} }

// A Result is what became of a frame.
type Result struct {
	Deliveries []Delivery
	PacketIns  []*hostproto.PacketIn
	Drop       flow.Reason // why there are neither
	Looped     bool        // some copy was cut off by the hop limit
}

// A Delivery is a frame that reached an endpoint's port.
type Delivery struct {
	Port  int64
	Frame []byte
}

// Apply changes the network, wholly or not at all. It ignores versions.
func (h *Host) Apply(u *hostproto.Update) error {
	change, err := h.network.Prepare(u)
	if err == nil {
		err = h.network.Commit(change)
	}
	return err
}

// Receive takes a frame from an endpoint's port. It may change the frame.
func (h *Host) Receive(port int64, frame []byte) Result {
	var p packet.Packet
	if reason := p.Parse(frame, packet.Offload{}); reason != 0 {
		return Result{Drop: reason}
	}
	return h.run(h.network.Walk(pipeline.Ingress{Port: port}, &p), &p)
}

// PacketOut takes a frame from the app. It may change the frame.
func (h *Host) PacketOut(msg *hostproto.PacketOut) Result {
	var p packet.Packet
	return h.run(h.network.WalkPacketOut(msg, &p), &p)
}

// Stats returns the counters that a query asks for.
func (h *Host) Stats(query *hostproto.Query_Stats) []*hostproto.Counter {
	return h.network.Stats(query)
}

// Program returns all that the app has installed.
func (h *Host) Program() *hostproto.Update { return h.network.Program() }

// Trace walks a frame without counting it.
func (h *Host) Trace(query *hostproto.Query_Trace) *hostproto.Trace { return h.network.Trace(query) }

func (h *Host) run(v pipeline.Verdict, p *packet.Packet) Result {
	v.Credit(flow.Counters{Packets: 1, Bytes: uint64(len(p.Data))})
	s := sink{Result{Looped: v.Looped}}
	s.Drop = (&pipeline.Runner{Stages: stages{h.network}, Now: h.Now}).Run(&v, p, &s)
	return s.Result
}

type stages struct{ network *pipeline.Network }

func (s stages) Resume(in pipeline.Ingress, p *packet.Packet) *pipeline.Verdict {
	v := s.network.Walk(in, p)
	v.Credit(flow.Counters{Packets: 1, Bytes: uint64(len(p.Data))})
	return &v
}

func (stages) Log(pipeline.Log, *packet.Packet) {}
func (stages) Miss(pipeline.Miss)               {}
func (stages) Scarce(pipeline.Scarce)           {}
func (stages) MayReject() bool                  { return true }

type sink struct{ Result }

func (*sink) Flush() {}

func (s *sink) Send(to *pipeline.Target, p *packet.Packet, _ bool) flow.Reason {
	switch {
	case to.ToApp():
		s.PacketIns = append(s.PacketIns, to.PacketIn(0, p.Frames()[0]))
	case to.Check: // no probe has been sent
	case to.Port == 0:
		return flow.DropSendFailed
	case to.Answer != flow.MAC{}:
		s.Deliveries = append(s.Deliveries, Delivery{to.Port, p.Answer(nil, to.Answer)})
	default:
		s.Deliveries = append(s.Deliveries, Delivery{to.Port, p.Frames()[0]})
	}
	return 0
}
