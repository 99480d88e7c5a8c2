package vswitch

import (
	"context"
	"time"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/packet"
	"github.com/weftnet/weft/datapath/internal/pipeline"
)

const (
	// Of each network on this host, a second and at once.
	logRate, logBurst       = 20, 50
	rejectRate, rejectBurst = 1000, 200
	// maxLogged is how many logs of all networks may wait for the controller.
	maxLogged = 256
)

// Logged receives the packets that layers' rules ask to have logged.
func (s *Switch) Logged() <-chan *hostproto.Logged { return s.logged }

// Resume implements pipeline.Stages.
func (s *sender) Resume(in pipeline.Ingress, p *packet.Packet) *pipeline.Verdict {
	return s.from.cache.Lookup(in, p)
}

// MayReject implements pipeline.Stages.
func (s *sender) MayReject() bool { return s.from.rejections.Take(time.Now(), 1) }

// Log implements pipeline.Stages.
func (s *sender) Log(l pipeline.Log, p *packet.Packet) {
	n, skipped := s.from, uint64(0)
	if n.logs.Take(time.Now(), 1) {
		skipped = n.unlogged.Swap(0)
		select {
		case s.logged <- &hostproto.Logged{
			Network: n.id, Port: l.Port, Layer: l.Layer, Inbound: l.Inbound, Origin: l.Origin, Packet: p.Summary(), Dropped: l.Dropped, Skipped: skipped,
		}:
			return
		default:
		}
	}
	n.unlogged.Add(skipped + 1)
}

// sweep ends connections each second, or up to 15 s apart if that would take more than 0.5% of a core.
// The kernel's table takes milliseconds to visit even when it is all but empty.
func (s *Switch) sweep(ctx context.Context) {
	for pause := time.Second; ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
			began := time.Now()
			s.connections.Sweep()
			pause = min(max(time.Second, 200*time.Since(began)), 15*time.Second)
		}
	}
}
