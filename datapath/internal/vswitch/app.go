package vswitch

import (
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/packet"
	"github.com/weftnet/weft/datapath/internal/pipeline"
)

const (
	// Each network's packet-ins from this host: a second, and at once.
	packetInRate  = 1000
	packetInBurst = 100
	// maxPacketIns is how many of all networks may wait for the controller.
	maxPacketIns = 1024
)

// PacketIns receives the frames that rules send to their apps.
func (s *Switch) PacketIns() <-chan *hostproto.PacketIn { return s.packetIns }

func (s *Switch) packetIn(n *network, to *pipeline.Target, p *packet.Packet) flow.Reason {
	if !n.packetIns.Take(time.Now(), float64(p.Segments())) {
		return flow.DropPacketInLimit
	}
	for _, frame := range p.Frames() {
		select {
		case s.packetIns <- to.PacketIn(n.id, frame):
		default:
			return flow.DropQueueFull
		}
	}
	return 0
}

// PacketOut sends a frame for a network's app.
func (s *Switch) PacketOut(msg *hostproto.PacketOut) {
	injector := s.injectors.Get().(*sender)
	defer s.injectors.Put(injector)
	s.state.RLock()
	defer s.state.RUnlock()
	n := s.networks[msg.Network]
	if n == nil {
		s.Drop(flow.DropNoPort, 1)
		return
	}
	verdict := n.WalkPacketOut(msg, &injector.packet)
	verdict.Credit(flow.Counters{Packets: 1, Bytes: uint64(len(msg.Frame))})
	injector.forward(n, &verdict)
	injector.finish()
}

// Query answers a question about one network.
func (s *Switch) Query(q *hostproto.Query) *hostproto.Reply {
	reply := &hostproto.Reply{Id: q.Id}
	n := s.network(q.Network)
	if n == nil {
		reply.Error = "this host does not hold the network"
		return reply
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	switch body := q.Body.(type) {
	case *hostproto.Query_Stats_:
		n.cache.Collect()
		reply.Counters = n.Stats(body.Stats)
	case *hostproto.Query_Layers_:
		n.cache.Collect()
		reply.LayerCounters, reply.Connections = n.Layers()
		reply.MeterCounters, reply.Vitals = n.MeterCounters(), s.vitalsOf(n)
	case *hostproto.Query_Capture_:
		var err error
		if reply.Captured, reply.Uncaptured, err = s.capture(n, body.Capture); err != nil {
			reply.Error = err.Error()
		}
	case *hostproto.Query_Flows_:
		reply.Flows = n.cache.List()
	case *hostproto.Query_Trace_:
		reply.Trace = n.Trace(body.Trace)
	case *hostproto.Query_Program_:
		program := n.Program()
		program.App = n.app
		var err error
		if reply.Program, err = proto.Marshal(program); err != nil {
			reply.Error = err.Error()
		}
	}
	return reply
}
