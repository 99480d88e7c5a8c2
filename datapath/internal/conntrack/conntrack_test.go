package conntrack

import (
	"testing"
	"time"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/packet"
	"github.com/weftnet/weft/datapath/internal/sample"
)

const syn, ack, fin, rst = packet.SYN, packet.ACK, packet.FIN, packet.RST

// A rig is a guest's zone, whose rules let all through.
type rig struct {
	*testing.T
	*Zone
	now           time.Duration
	guest, remote sample.Party
}

func onBothFamilies(t *testing.T, test func(r *rig)) {
	for name, v6 := range map[string]bool{"IPv4": false, "IPv6": true} {
		t.Run(name, func(t *testing.T) {
			r := &rig{T: t, guest: sample.Guest(1, v6, 40000), remote: sample.Guest(2, v6, 80)}
			r.Zone = NewZone(&Memory{Now: func() time.Duration { return r.now }})
			r.limit(DefaultLimit)
			test(r)
		})
	}
}

func (r *rig) limit(n int) {
	if err := r.Table.Open(r.ID, n); err != nil {
		r.Fatal(err)
	}
}

func (r *rig) send(frame []byte) (State, flow.Reason) {
	var p packet.Packet
	var c Packet
	if reason := p.Parse(frame, packet.Offload{}); reason != 0 {
		r.Fatal(reason)
	}
	state := r.Look(&p, flow.MAC(frame) == r.guest.MAC, &c)
	if state == Invalid {
		return state, 0
	}
	return state, r.Pass(&p, flow.MAC(frame) == r.guest.MAC, &c, state)
}

func (r *rig) is(want State, frame []byte) {
	r.Helper()
	if got, reason := r.send(frame); got != want || reason != 0 {
		r.Fatalf("the packet is %v (%v), not %v", got, reason, want)
	}
}

func (r *rig) out(flags uint8, seq, ack uint32) []byte {
	return r.guest.TCP(r.remote, flags, seq, ack, 0)
}
func (r *rig) in(flags uint8, seq, ack uint32) []byte {
	return r.remote.TCP(r.guest, flags, seq, ack, 0)
}

func (r *rig) connect() {
	r.Helper()
	r.is(New, r.out(syn, 100, 0))
	r.is(Reply, r.in(syn|ack, 500, 101))
	r.is(Original, r.out(ack, 101, 501))
}

func (r *rig) holds(open, halfOpen int64) Stats {
	r.Helper()
	s := r.Table.Stats(r.ID)
	if s.Open() != open || s.HalfOpen() != halfOpen {
		r.Fatalf("the zone has %+v, not %d open and %d half-open", s, open, halfOpen)
	}
	return s
}

func TestTheHandshakesNumbersAreChecked(t *testing.T) {
	onBothFamilies(t, func(r *rig) {
		r.is(Invalid, r.in(syn|ack, 500, 0))
		r.is(New, r.out(syn, 1<<32-1, 0))
		r.is(Original, r.out(syn, 1<<32-1, 0))
		r.is(Invalid, r.out(ack, 0, 501))
		for _, wrong := range []uint32{1<<32 - 1, 1} {
			r.is(Invalid, r.in(syn|ack, 500, wrong))
			r.is(Invalid, r.in(rst|ack, 0, wrong))
		}
		r.is(Invalid, r.remote.TCP(r.guest, ack, 500, 0, 10))
		r.now += time.Millisecond
		r.is(Reply, r.in(syn|ack, 500, 0))
		for _, numbers := range [][2]uint32{{0, 500}, {0, 502}, {1, 501}} {
			r.is(Invalid, r.out(ack, numbers[0], numbers[1]))
		}
		r.holds(0, 1)
		r.is(Original, r.out(ack, 0, 501))
		if s := r.holds(1, 0); s.Opened != 1 || s.Handshakes != 1 || s.HandshakeNanoseconds != 1e6 {
			r.Errorf("%+v", s)
		}
		for _, flags := range []uint8{0, fin, syn | fin, syn | rst} {
			r.is(Invalid, r.in(flags, 501, 0))
		}
		r.is(New, r.in(syn, 9, 0)) // it is no reply, and takes nothing away
		r.is(Reply, r.in(ack, 9999, 9999))
	})
}

func TestBothSYNsMayHaveData(t *testing.T) {
	onBothFamilies(t, func(r *rig) {
		r.is(New, r.guest.TCP(r.remote, syn, 100, 0, 20))
		r.is(Reply, r.in(syn|ack, 500, 121))
		r.is(Reply, r.remote.TCP(r.guest, ack, 501, 121, 30))
		r.is(Original, r.out(ack, 121, 531))
		r.holds(1, 0)
	})
}

func TestAClosedConnectionsPortsAreFreeAtOnce(t *testing.T) {
	onBothFamilies(t, func(r *rig) {
		r.limit(1)
		r.connect()
		r.is(Original, r.out(fin|ack, 101, 501))
		r.holds(1, 0)
		r.is(Reply, r.in(fin|ack, 501, 102))
		r.is(Original, r.out(ack, 102, 502))
		r.holds(0, 0)

		r.is(New, r.out(syn, 7, 0))
		r.is(Reply, r.in(ack, 502, 102)) // from TIME-WAIT
		r.is(Original, r.out(rst, 102, 0))
		r.connect()
		r.is(Reply, r.in(rst, 501, 0))
		if s := r.holds(0, 0); s.Resets != 2 || s.Opened != 3 {
			r.Errorf("%+v", s)
		}
		r.is(Original, r.out(ack, 101, 501)) // which was on its way
		r.holds(0, 0)
		r.is(Reply, r.in(ack, 501, 101)) // so the reset was forged
		r.holds(1, 0)
	})
}

func TestAConnectionIsTakenUpInItsMiddle(t *testing.T) {
	onBothFamilies(t, func(r *rig) {
		r.is(Invalid, r.in(rst|ack, 1, 1))
		r.is(Resumed, r.in(ack, 1, 1))
		r.is(Reply, r.in(ack, 1, 1))
		r.holds(0, 1)
		r.is(Original, r.out(ack, 1, 1))
		r.holds(1, 0)
		r.guest.Port++
		r.is(New, r.out(ack, 1, 1))
		r.is(Reply, r.in(ack, 1, 1))
	})
}

func TestTimeouts(t *testing.T) {
	onBothFamilies(t, func(r *rig) {
		g, h := r.guest, r.remote
		for i, c := range []struct {
			timeout time.Duration
			begin   func()
		}{
			{30 * time.Second, func() { r.is(New, r.out(syn, 1, 0)) }},
			{24 * time.Hour, r.connect},
			{15 * time.Minute, func() { r.connect(); r.is(Reply, r.in(fin|ack, 501, 101)) }},
			{5 * time.Second, func() { r.connect(); r.is(Reply, r.in(rst, 501, 0)) }},
			{30 * time.Second, func() { r.is(New, g.UDP(h)) }},
			{3 * time.Minute, func() { r.is(New, g.UDP(h)); r.is(Reply, h.UDP(g)) }},
			{30 * time.Second, func() { r.is(New, g.Ping(h, 7)); r.is(Reply, h.Pong(g, 7)) }},
		} {
			c.begin()
			for want, wait := range []time.Duration{c.timeout, 1} {
				r.now += wait
				if r.Table.Sweep(); r.Table.(*Memory).total.Load() != int64(1-want) {
					r.Fatalf("case %d: after %v more, the zone has %+v", i, wait, r.Table.Stats(r.ID))
				}
			}
		}
		r.is(New, g.UDP(h))
		r.now += time.Hour
		r.is(New, h.UDP(g)) // before any sweep
		r.holds(0, 1)
	})
}

func TestPingsAndErrors(t *testing.T) {
	onBothFamilies(t, func(r *rig) {
		g, h, router := r.guest, r.remote, sample.Guest(9, r.guest.Addr.Is6(), 0)
		r.is(Invalid, h.Pong(g, 7))
		r.is(Invalid, router.Unreachable(g, g.UDP(h)))
		r.is(New, g.Ping(h, 7))
		r.is(Invalid, h.Pong(g, 8))
		r.is(Invalid, g.Pong(h, 7))
		r.is(New, h.Ping(g, 7))
		r.is(Reply, h.Pong(g, 7))
		r.is(Related, router.Unreachable(g, g.Ping(h, 7)))
		r.is(Untracked, h.ICMP(g, 13, 130, 0, nil))

		r.is(New, g.UDP(h))
		r.is(Related, router.Unreachable(g, g.UDP(h)))
		r.is(Related, g.Unreachable(h, h.UDP(g)))
		r.is(Invalid, g.Unreachable(router, h.UDP(g))) // or a guest could send anywhere
		for whole := g.UDP(h); len(whole) > 14; whole = whole[:len(whole)-1] {
			r.send(router.Unreachable(g, whole))
		}
	})
}

func TestAFragmentFollowsItsFirst(t *testing.T) {
	onBothFamilies(t, func(r *rig) {
		g, h := r.guest, r.remote
		r.is(Invalid, g.Fragment(h, 1, true))
		r.is(New, g.Fragment(h, 1, false))
		r.is(Reply, h.Fragment(g, 2, false))
		r.is(Related, g.Fragment(h, 1, true))
		r.is(Related, h.Fragment(g, 2, true))
		r.is(Invalid, h.Fragment(g, 1, true))
		r.is(Invalid, h.Fragment(g, 2+fragmentSlots, true))
	})
}

func TestAFloodEvictsNothingAndLeavesTheGuestItsOwnRoom(t *testing.T) {
	onBothFamilies(t, func(r *rig) {
		r.limit(10)
		r.connect()
		for attacker := r.remote; attacker.Port < 180; {
			attacker.Port++
			if _, reason := r.send(attacker.TCP(r.guest, syn, 1, 0, 0)); (reason == flow.DropConnectionLimit) != (attacker.Port > 89) {
				r.Fatalf("port %d: %v", attacker.Port, reason)
			}
		}
		r.is(Reply, r.in(ack, 501, 101))
		r.guest.Port++
		r.connect()
		if s := r.holds(2, 9); s.Refused != 91 {
			r.Errorf("%+v", s)
		}
	})
}

func TestACrowdedHostKeepsRoomForZonesThatHaveFew(t *testing.T) {
	for held, want := range map[int64]bool{few - 1: true, few: false} {
		if s := (Stats{Limit: DefaultLimit, Count: [classes]int64{open: held}}); s.admits(&connection{}, crowded) != want || !s.admits(&connection{}, crowded-1) {
			t.Errorf("with %d connections", held)
		}
	}
}
