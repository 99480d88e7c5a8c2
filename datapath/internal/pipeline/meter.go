package pipeline

import (
	"time"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/bucket"
	"github.com/weftnet/weft/datapath/internal/packet"
	"github.com/weftnet/weft/datapath/internal/police"
)

type meter struct {
	flow.Meter
	reason  flow.Reason // for what it drops
	counter *Counter
	buckets []*bucket.Bucket
	bands   []Counter

	// One of a port's has these in place of all but the reason.
	name    string
	policer *police.Meter
}

func newMeter(m flow.Meter) *meter {
	live := &meter{Meter: m, reason: flow.DropMeter, counter: new(Counter), bands: make([]Counter, len(m.Bands))}
	for _, band := range m.Bands {
		burst := float64(band.Burst)
		if burst == 0 {
			burst = float64(band.Rate) / 10
		}
		live.buckets = append(live.buckets, bucket.New(float64(band.Rate), burst))
	}
	return live
}

var dropBand flow.Band

// measure returns the band that applies to a packet, or nil. It charges for the
// frames that the packet is on a wire.
func (m *meter) measure(now time.Time, p *packet.Packet) *flow.Band {
	onWire := len(p.Data) + (p.Segments()-1)*p.HeadLen()
	if m.policer != nil {
		if m.policer.Take(onWire) {
			return nil
		}
		return &dropBand
	}
	one := flow.Counters{Packets: 1, Bytes: uint64(len(p.Data))}
	m.counter.Add(one)
	cost := float64(p.Segments())
	if !m.PerPacket {
		cost = float64(onWire) * 8 / 1000
	}
	applies := -1
	for i, b := range m.buckets {
		if !b.Take(now, cost) && (applies < 0 || m.Bands[i].Rate > m.Bands[applies].Rate) {
			applies = i
		}
	}
	if applies < 0 {
		return nil
	}
	m.bands[applies].Add(one)
	return &m.Bands[applies]
}
