package police

import (
	"math"
	"testing"
	"time"

	"github.com/weftnet/weft/datapath/flow"
)

func TestPoolsShareByReservationAndWeight(t *testing.T) {
	const mega = 1e6
	type member struct {
		flow.LayerMeter
		offers, gets float64 // in Mbit/s
	}
	for name, members := range map[string][]member{
		"alone":            {{offers: 400, gets: 100}, {}},
		"by weight":        {{flow.LayerMeter{Weight: 3}, 400, 75}, {offers: 400, gets: 25}},
		"reserved":         {{flow.LayerMeter{Reserved: 60 * mega}, 400, 80}, {offers: 400, gets: 20}},
		"all reserved":     {{flow.LayerMeter{Reserved: 100 * mega}, 400, 100}, {offers: 400, gets: 0}},
		"oversold":         {{flow.LayerMeter{Reserved: 90 * mega}, 400, 60}, {flow.LayerMeter{Reserved: 60 * mega}, 400, 40}},
		"what one leaves":  {{flow.LayerMeter{Reserved: 60 * mega}, 10, 10}, {offers: 400, gets: 90}},
		"a cap of its own": {{flow.LayerMeter{Cap: 20 * mega, Weight: 9}, 400, 20}, {offers: 400, gets: 40}, {offers: 400, gets: 40}},
	} {
		now := time.Now()
		table, pool := &Memory{Now: func() time.Time { return now }}, Pool{}
		for _, m := range members {
			m.Pool, m.PoolCap = "p", 100*mega
			pool.Members = append(pool.Members, NewMeter(table))
			if err := pool.Members[len(pool.Members)-1].Open(m.LayerMeter); err != nil {
				t.Fatal(err)
			}
		}
		passed := make([]float64, len(members))
		for ms := range 15_000 {
			if now = now.Add(time.Millisecond); ms%100 == 0 {
				pool.Share(now)
			}
			for i, m := range pool.Members {
				for range int(members[i].offers / 10) {
					if m.Take(1250) && ms >= 5000 {
						passed[i] += 1250 * 8 / mega / 10
					}
				}
			}
		}
		for i, m := range members {
			if math.Abs(passed[i]-m.gets) > 1 {
				t.Errorf("%s: member %d gets %.1f Mbit/s, want %v", name, i, passed[i], m.gets)
			}
		}
	}
}
