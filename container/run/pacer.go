package run

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/time/rate"
	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/container"
	"github.com/weftnet/weft/datapath/hostproto"
)

const (
	// A commit, barrier or count is one request, and one more for each 4 KiB.
	requestRate     = 2000
	requestBurst    = 4000
	requestBytes    = 4 << 10
	countersAtATime = 64

	// A packet-out counts once, and once more for each 2 KiB.
	packetOutRate  = 5000
	packetOutBurst = 1000
	packetOutBytes = 2 << 10

	reportDropsEvery = 10 * time.Second
)

// A pacer is a container's backend as its apps have it. An app that asks too
// much of the hosts is made to wait, and packet-outs beyond their rate are
// dropped. No waiting here counts as a stall.
type pacer struct {
	ctx                  context.Context
	c                    *Container
	requests, packetOuts *rate.Limiter
	dropped              uint64
	reported             time.Time
}

func newPacer(ctx context.Context, c *Container) *pacer {
	return &pacer{
		ctx: ctx, c: c,
		requests: rate.NewLimiter(requestRate, requestBurst), packetOuts: rate.NewLimiter(packetOutRate, packetOutBurst),
	}
}

// pay follows the work, whose size is known only then, and which is thus never
// held up by its own cost.
func (p *pacer) pay(requests int) {
	var delay time.Duration
	for now := time.Now(); requests > 0; requests -= requestBurst {
		delay = p.requests.ReserveN(now, min(requests, requestBurst)).DelayFrom(now)
	}
	sleep(p.ctx, delay)
}

func (p *pacer) Commit(c *Commit) {
	defer p.c.excuse()()
	p.c.config.Backend.Commit(c)
	size := 0
	for _, u := range c.Edits {
		size += proto.Size(u)
	}
	p.pay(1 + size/requestBytes)
}

func (p *pacer) PacketOut(out *hostproto.PacketOut) {
	now := time.Now()
	if p.packetOuts.AllowN(now, 1+packetOutSize(out)/packetOutBytes) {
		p.c.config.Backend.PacketOut(out)
		return
	}
	if p.dropped++; now.Sub(p.reported) >= reportDropsEvery {
		p.reported = now
		p.c.config.Log.Note(fmt.Sprintf("packet-outs are being dropped (%d so far): an app can send %d a second", p.dropped, packetOutRate))
	}
}

func (p *pacer) Vet(tag any, sw container.SwitchID, value any) error {
	if v, ok := p.c.config.Backend.(Vetter); ok {
		return v.Vet(tag, sw, value)
	}
	return nil
}

func (p *pacer) Barrier(ctx context.Context) error {
	defer p.c.excuse()()
	defer p.pay(1)
	return p.c.config.Backend.Barrier(ctx)
}

func (p *pacer) Count(ctx context.Context, sw container.SwitchID) []Reading {
	defer p.c.excuse()()
	readings, most := p.c.config.Backend.Count(ctx, sw), 0
	for _, r := range readings {
		most = max(most, len(r.Counters))
	}
	p.pay(1 + most/countersAtATime)
	return readings
}
