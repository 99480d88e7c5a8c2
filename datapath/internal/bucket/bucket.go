// Package bucket is a token bucket that may go into debt, so that it can charge
// for work whose cost is known only afterwards, or exceeds the burst.
package bucket

import (
	"sync"
	"time"
)

// A Bucket limits a rate. Its methods may run together.
type Bucket struct {
	mu          sync.Mutex
	rate, burst float64
	tokens      float64
	filled      time.Time
}

// New returns a full bucket that gains rate tokens a second, up to burst.
func New(rate, burst float64) *Bucket { return &Bucket{rate: rate, burst: burst, tokens: burst} }

// Set changes the rate and the burst.
func (b *Bucket) Set(rate, burst float64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.rate, b.burst = rate, burst
}

// Take takes n tokens, unless the bucket is empty or in debt.
func (b *Bucket) Take(now time.Time, n float64) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if now.After(b.filled) {
		b.tokens, b.filled = min(b.burst, b.tokens+b.rate*now.Sub(b.filled).Seconds()), now
	}
	if b.tokens <= 0 {
		return false
	}
	b.tokens -= n
	return true
}

// Charge takes n tokens, whatever is left.
func (b *Bucket) Charge(n float64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.tokens -= n
}
