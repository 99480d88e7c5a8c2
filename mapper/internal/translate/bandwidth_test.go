package translate

import (
	"slices"
	"testing"
	"time"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
)

// A meter this slow passes its burst of udp's frames, and then ten a second.
const slow, slowBurst = 8000, minBurst * 1000 / 800

func burst(frame []byte, n int) [][]byte { return slices.Repeat([][]byte{frame}, n) }

// expectSlow sends more than a slow meter takes, and checks that one is in the way.
func (r *rig) expectSlow(in string, frame []byte, out string) {
	r.t.Helper()
	start := time.Now()
	r.bridge.Inject(in, burst(frame, 3*slowBurst)...)
	most := slowBurst + 1 + int(10*time.Since(start).Seconds())
	if got := len(r.bridge.Sent(out)); got < slowBurst*9/10 || got > most {
		r.t.Errorf("from %s to %s passed %d frames, and not about %d", in, out, got, slowBurst)
	}
}

func (r *rig) expectCount(port string, want int) {
	r.t.Helper()
	if got := len(r.bridge.Sent(port)); got != want {
		r.t.Errorf("%s sent %d frames, and not %d", port, got, want)
	}
}

func (r *rig) expectRates(want ...uint32) {
	r.t.Helper()
	var got []uint32
	for _, m := range r.dump().Meters {
		got = append(got, m.Bands[0].Rate)
	}
	if slices.Sort(got); !slices.Equal(got, want) {
		r.t.Errorf("the meters have the rates %v, and not %v", got, want)
	}
}

func TestALinkIsHeldToItsBandwidth(t *testing.T) {
	eachDialect(t, func(t *testing.T, r *rig) {
		frame := udp(1, 2, 80)
		u := pair(1, flood, toMAC(2, flow.Output(2)))
		u.Ports[1].Paths[0].Bandwidth = slow
		r.apply(u)
		r.expectSlow("e1", frame, "t1")
		r.expectSlow("t1", tagged(11, udp(2, 1, 80)), "e1")

		r.apply(transit(2, 12, 22, slow))
		r.expectSlow("t1", tagged(12, frame), "t2")
		r.expectSlow("t2", tagged(22, frame), "t1")
	})
}

func TestAFloodLosesOnlyTheCopiesOfAFullLink(t *testing.T) {
	r := newRig(t, false)
	u := pair(1, flood)
	u.Ports, u.Ports[1].Paths[0].Bandwidth = append(u.Ports, edge(1, 3, "e3")), slow
	r.apply(u)
	r.expectSlow("e1", udp(1, 2, 80), "t1")
	r.expectCount("e3", 3*slowBurst)
}

func TestATenantsMeterIsItsOwn(t *testing.T) {
	eachDialect(t, func(t *testing.T, r *rig) {
		for network := range int64(2) {
			u := pair(network+1, flow.Rule{Meter: 1, Actions: []flow.Action{flow.Output(2)}})
			u.Meters = append(u.Meters, hostproto.EncodeMeter(u.Network, flow.Meter{ID: 1, Bands: []flow.Band{{Rate: slow / 1000}}}))
			r.apply(u)
		}
		r.expectSlow("e1", udp(1, 2, 80), "t1")
		r.expectSlow("e2", udp(1, 2, 80), "t1")
	})
}

func TestUnreservedTrafficSharesWhatIsLeft(t *testing.T) {
	eachDialect(t, func(t *testing.T, r *rig) {
		const reserved = 100e6
		crossing := func(network int64, bandwidth uint64) *hostproto.Update {
			u := transit(network, uint32(10+network), uint32(20+network), bandwidth)
			u.Ports[0].Paths[0].Hops[1].FromCapacity = reserved + slow
			return u
		}
		r.apply(crossing(1, reserved))
		r.apply(crossing(2, 0))
		r.apply(crossing(3, 0))
		frame, start := udp(1, 2, 80), time.Now()
		r.expectSlow("t1", tagged(12, frame), "t2")
		r.bridge.Inject("t1", burst(tagged(13, frame), slowBurst)...)
		if got := len(r.bridge.Sent("t2")); got > 1+int(10*time.Since(start).Seconds()) {
			t.Errorf("a second network got %d frames past a share that was used up", got)
		}
		r.bridge.Inject("t1", burst(tagged(11, frame), 3*slowBurst)...)
		r.expectCount("t2", 3*slowBurst)

		// A new controller does not hand out a reservation of which it has yet to hear.
		r.restart()
		r.apply(crossing(2, 0))
		r.apply(crossing(3, 0))
		r.expectRates(slow/1000, reserved/1000, reserved/1000)
		r.apply(deletion(1))
		r.expectRates((reserved + slow) / 1000)
		r.apply(deletion(2))
		r.apply(deletion(3))
		r.expectRates()
	})
}
