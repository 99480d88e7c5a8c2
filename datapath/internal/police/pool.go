package police

import (
	"math"
	"time"
)

const (
	// ShareEvery is how often a pool should be shared.
	ShareEvery = 100 * time.Millisecond
	// A meter wants more for this long after a drop. TCP falls silent then, but is not content.
	hunger = time.Second
	// What a pool has taken beyond its cap, or left of it, is evened out over this time.
	repayment = time.Second
	leastRate = 8000
)

// A Pool is meters that share a cap.
type Pool struct {
	Members []*Meter

	shared time.Time
	excess float64 // bits that they have taken beyond the cap
}

// A claim is one member's, in bits a second.
type claim struct{ reserved, weight, demand float64 }

// Share sets each member's rate to its reservation and its weight's part of the rest. What some do
// not use goes to the others, but their own rates stay up, so that they need not wait to use it.
func (p *Pool) Share(now time.Time) {
	seconds, limit := min(now.Sub(p.shared), repayment).Seconds(), float64(p.Members[0].spec.PoolCap)
	if seconds <= 0 {
		return
	}
	claims, reserved := make([]claim, len(p.Members)), 0.0
	for _, m := range p.Members {
		reserved += float64(m.spec.Reserved)
	}
	honoured := limit / max(reserved, limit) // the embedder may put more on one host than fits
	for i, m := range p.Members {
		counts := m.table.Read(m.ID)
		if counts.Dropped != m.counts.Dropped {
			m.refused = now
		}
		bits, most := float64(counts.Passed-m.counts.Passed)*8, float64(ceiling(&m.spec))
		claims[i] = claim{honoured * float64(m.spec.Reserved), float64(max(m.spec.Weight, 1)), min(bits/seconds, most)}
		if now.Sub(m.refused) < hunger {
			claims[i].demand = most
		}
		m.counts, p.excess = counts, p.excess+bits
	}
	p.shared, p.excess = now, min(max(p.excess-limit*seconds, -limit*Burst.Seconds()/2), limit*repayment.Seconds())

	perWeight := level(claims, limit-p.excess/repayment.Seconds())
	for i, m := range p.Members {
		m.setRate(uint64(min(max(claims[i].reserved+perWeight*claims[i].weight, leastRate), float64(ceiling(&m.spec)))))
	}
}

// level returns what each weight can have beyond the reservations, if the demands are to fit a rate.
func level(claims []claim, rate float64) float64 {
	fits := func(perWeight float64) bool {
		var sum float64
		for _, c := range claims {
			sum += min(c.demand, c.reserved+perWeight*c.weight)
		}
		return sum <= rate
	}
	if fits(math.Inf(1)) {
		return math.Inf(1)
	}
	low, high := 0.0, rate
	for range 32 {
		if middle := (low + high) / 2; fits(middle) {
			low = middle
		} else {
			high = middle
		}
	}
	return low
}
