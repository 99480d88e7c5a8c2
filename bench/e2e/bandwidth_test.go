package e2e

import (
	"regexp"
	"testing"
	"time"

	"github.com/weftnet/weft/bench/internal/lab"
	"github.com/weftnet/weft/schema"
)

// The rates are low, so that a busy machine can still exceed them. Only ceilings are
// asserted, which no load can break; "make bench-fabric" measures the rest.
const (
	capacity     = 4 * schema.Mbit
	reservation  = 2 * schema.Mbit
	datagramSize = 1250
	burst        = 50 // datagrams that a meter or a shaper may let through at once
)

// offer sends at a rate from a line's first guest to its second.
func offer(t *testing.T, l lab.Line, rate schema.Bandwidth) *lab.Pulse {
	t.Helper()
	check(t, l.A.Learn(l.B))
	p, err := lab.StartPulse(l.A.Namespace, l.B.Namespace, l.B.IPv4, lab.AtRate(rate, datagramSize))
	check(t, err)
	t.Cleanup(p.Close)
	return p
}

// expectCapped offers four times a rate, and checks that no more than it arrives.
func expectCapped(t *testing.T, l lab.Line, limit schema.Bandwidth) {
	t.Helper()
	began := time.Now()
	p := offer(t, l, 4*limit)
	check(t, p.Advance(t.Context(), 20*burst))
	p.Close()
	got, allowed := p.Tally().Received, float64(limit)*time.Since(began).Seconds()/8/datagramSize
	t.Logf("measured: %s got %.0f%% of %s", l.Tenant, 100*float64(got)/allowed, limit)
	if float64(got) > allowed+burst {
		t.Errorf("%d datagrams of %s arrived, and %s allows %.0f", got, l.Tenant, limit, allowed)
	}
}

func (f *fabric) testBandwidth(t *testing.T) {
	// The other way round the ring is closed, so both tenants cross the first two wires.
	for _, w := range f.Wires[:2] {
		check(t, w.Limit(capacity))
	}
	check(t, f.Apply(t.Context(), f.Fabric()))
	f.weft(t, "drain", "node", f.nodes[3].Name)
	reserved, flooder := line(t, "acme", f.nodes[0], f.nodes[2], f.names(0, 2)...), line(t, "globex", f.nodes[0], f.nodes[2], f.names(0, 2)...)
	local := line(t, "initech", f.nodes[0], f.nodes[0], f.names(0, 0)...)
	reserved.Bandwidth, local.Bandwidth = reservation, reservation
	f.applyLines(t, reserved, flooder, local)

	greedy := line(t, "hooli", f.nodes[0], f.nodes[2], f.names(0, 2)...)
	greedy.Bandwidth = 3 * schema.Mbit
	path, err := f.WriteSpec(greedy.Spec())
	check(t, err)
	expectWords(t, f.refused(t, "apply", "-f", path), "3Mbit", "1Mbit")

	expectCapped(t, reserved, reservation)
	reserved.A, reserved.B = reserved.B, reserved.A
	expectCapped(t, reserved, reservation)
	reserved.A, reserved.B = reserved.B, reserved.A
	expectCapped(t, local, reservation)

	// Were the flood not held back before the wire, it would fill the wire's queue.
	flood := offer(t, flooder, 4*capacity)
	check(t, flood.Advance(t.Context(), 10*burst))
	within, err := lab.StartPulse(reserved.A.Namespace, reserved.B.Namespace, reserved.B.IPv4, lab.Pace{Interval: 10 * time.Millisecond, Size: datagramSize, Window: 4})
	check(t, err)
	t.Cleanup(within.Close)
	check(t, within.Advance(t.Context(), 2*burst))
	_, err = within.Finish(t.Context())
	check(t, err)
	flood.Close()
	if tally := flood.Tally(); tally.Lost() < tally.Received {
		t.Errorf("the flood was not held back: %+v", tally)
	}
	if len(f.Switches) > 0 {
		stats, err := f.Switches[0].Ofctl(t.Context(), "meter-stats")
		check(t, err)
		// A later hop's meter may drop the odd packet too.
		if dropping := regexp.MustCompile(`(?m)^0: packet_count:\d{3}`).FindAllString(stats, -1); len(dropping) != 3 {
			t.Errorf("want the meters of the two reservations and of the rest to have dropped:\n%s", stats)
		}
	}

	for _, w := range f.Wires[:2] {
		check(t, w.Limit(0))
	}
	check(t, f.Apply(t.Context(), f.Fabric()))
}
