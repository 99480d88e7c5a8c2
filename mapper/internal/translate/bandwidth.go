package translate

import (
	"maps"
	"math"
	"slices"
	"time"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	of "github.com/weftnet/weft/datapath/openflow"
)

const (
	// minBurst, in kilobits, lets a few full frames pass the slowest meter together.
	minBurst = 128
	// A meter has no queue, so it can drop a whole window of TCP, which then waits for 200 ms.
	// A reservation's burst makes up for that. A share's is short, since it is taken from them.
	reservedBurst = 250 * time.Millisecond
	sharedBurst   = 100 * time.Millisecond
)

// policer returns a meter for so many bits a second.
func policer(bandwidth uint64, burst time.Duration) *of.MeterMod {
	rate := uint32(min(max(bandwidth/1000, 1), math.MaxUint32))
	return &of.MeterMod{Meter: of.Meter{
		Flags: of.MeterKilobits | of.MeterBurst | of.MeterCounts,
		Bands: []of.Band{{Type: of.BandDrop, Rate: rate, Burst: max(uint32(float64(rate)*burst.Seconds()), minBurst)}},
	}}
}

// limit returns the meter for what one end of a link sends, on all its paths, or zero.
func (b *build) limit(l *line, from int, bandwidth uint64) uint32 {
	if bandwidth == 0 {
		return 0
	}
	if l.endpoint {
		from += 2
	}
	return b.thing(kindLimit.name(uint64(l.id), uint64(from)), policer(bandwidth, reservedBurst), tally{}, nil)
}

// A usage is what a network has on a trunk.
type usage struct {
	port               flow.Port
	unreserved         bool // it sends through the share's meter
	reserved, capacity uint64
}

// A share is what a trunk has left for unreserved traffic.
type share struct {
	reserved, capacity uint64
	networks, senders  int
}

func shareName(port flow.Port) name { return name(kindShare.with(uint64(port))) }

func (b *build) usageOf(port flow.Port) *usage {
	i := slices.IndexFunc(b.usage, func(u usage) bool { return u.port == port })
	if i < 0 {
		i, b.usage = len(b.usage), append(b.usage, usage{port: port})
	}
	return &b.usage[i]
}

// count adds a link's reservation to a trunk's, once however many paths it has there.
func (b *build) count(l *line, port flow.Port, leg *hostproto.Leg) {
	u := b.usageOf(port)
	if u.capacity = max(u.capacity, leg.Capacity); !slices.Contains(l.counted, port) {
		l.counted = append(l.counted, port)
		u.reserved += leg.Bandwidth
	}
}

// share returns the meter of a trunk's unreserved traffic, or zero.
func (b *build) share(port flow.Port, capacity uint64) uint32 {
	if capacity == 0 || b.s.meterIDs.most == 0 {
		return 0
	}
	b.usageOf(port).unreserved = true
	return b.reserve(b.s.own, shareName(port)).id
}

// reshare takes a network's new usage, and sets the trunks' meters.
func (p *plan) reshare(old, next []usage) {
	s := p.s
	for _, u := range next {
		sh := s.shares[u.port]
		if sh == nil {
			sh = &share{}
			put(&s.shares, u.port, sh)
		}
		// A network that says what it said before may not have heard the news.
		if u.capacity != 0 && !slices.ContainsFunc(old, func(o usage) bool { return o.port == u.port && o.capacity == u.capacity }) {
			sh.capacity = u.capacity
		}
		sh.add(u, 1)
	}
	for _, u := range old {
		s.shares[u.port].add(u, -1)
	}
	for _, u := range slices.Concat(old, next) {
		p.setShare(u.port)
	}
}

func (sh *share) add(u usage, sign int) {
	sh.reserved += uint64(sign) * u.reserved
	if sh.networks += sign; u.unreserved {
		sh.senders += sign
	}
}

func (p *plan) setShare(port flow.Port) {
	s, sh := p.s, p.s.shares[port]
	t := s.own.things[shareName(port)]
	if t == nil || sh == nil || sh.capacity == 0 || sh.senders == 0 && t.wire == "" {
		return
	}
	mod := policer(sh.capacity-min(sh.reserved, sh.capacity), sharedBurst)
	// Until every adopted network has told its reservations, the sum is too low.
	if _, held, _ := of.Decode([]byte(t.wire)); held != nil && s.awaiting > 0 {
		if bands := held.(*of.MeterMod).Bands; len(bands) == 1 && bands[0].Rate <= mod.Bands[0].Rate {
			return
		}
	}
	b := s.begin(s.own)
	b.thing(t.name, mod, tally{}, nil)
	p.commit(&b)
}

// unshare removes the meters that nobody sends through any more.
func (p *plan) unshare(old []usage) {
	s := p.s
	for _, u := range old {
		if s.shares[u.port].networks == 0 {
			delete(s.shares, u.port)
		}
	}
	if s.awaiting > 0 {
		return
	}
	ports := make([]flow.Port, 0, len(old))
	for _, u := range old {
		ports = append(ports, u.port)
	}
	if s.adoptedShares { // the last adopted network has had its say
		s.adoptedShares = false
		for _, name := range slices.Sorted(maps.Keys(s.own.things)) {
			ports = append(ports, flow.Port(name))
			p.setShare(flow.Port(name))
		}
	}
	for _, port := range ports {
		if t, sh := s.own.things[shareName(port)], s.shares[port]; t != nil && (sh == nil || sh.senders == 0) {
			delete(s.own.things, t.name)
			if p.deleteThings([]*thing{t}); t.record != nil {
				p.delete(s.own, t.record)
			}
		}
	}
}
