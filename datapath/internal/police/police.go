// Package police holds ports' packets to their meters' rates, by dropping the rest.
//
// A meter is a token bucket, in the kernel if the host offloads, so that both paths draw on the
// same one. It is deep enough to fill during TCP's shortest timeout, which lets a stream that
// stalls make the time up. The meters of a pool stay plain buckets: Share sets their rates
// from what each has lately taken.
package police

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/bucket"
)

// Burst is how long a bucket takes to fill. The kernel program has the same.
const Burst = 250 * time.Millisecond

// Counts are a meter's, in bytes.
type Counts struct{ Passed, Dropped uint64 }

// A Table holds a host's buckets. Its methods may run together.
type Table interface {
	// Set starts a full bucket, or changes its rate, which is in bits a second.
	Set(id uint32, rate uint64) error
	Remove(id uint32)
	// Take reports whether a packet passes. It may leave the bucket in debt.
	Take(id uint32, bytes int) bool
	Read(id uint32) Counts
}

// Memory is the Table of a host that does not offload. The zero value is empty.
type Memory struct {
	// Now, if set, is its clock.
	Now     func() time.Time
	buckets sync.Map
}

type counted struct {
	*bucket.Bucket
	passed, dropped atomic.Uint64
}

func (m *Memory) now() time.Time {
	if m.Now != nil {
		return m.Now()
	}
	return time.Now()
}

func (m *Memory) find(id uint32) *counted {
	found, _ := m.buckets.Load(id)
	b, _ := found.(*counted)
	return b
}

// Set implements Table.
func (m *Memory) Set(id uint32, rate uint64) error {
	bytes := float64(rate) / 8
	if b := m.find(id); b != nil {
		b.Set(bytes, bytes*Burst.Seconds())
	} else {
		m.buckets.Store(id, &counted{Bucket: bucket.New(bytes, bytes*Burst.Seconds())})
	}
	return nil
}

// Remove implements Table.
func (m *Memory) Remove(id uint32) { m.buckets.Delete(id) }

// Take implements Table.
func (m *Memory) Take(id uint32, bytes int) bool {
	switch b := m.find(id); {
	case b == nil:
	case b.Take(m.now(), float64(bytes)):
		b.passed.Add(uint64(bytes))
		return true
	default:
		b.dropped.Add(uint64(bytes))
	}
	return false
}

// Read implements Table.
func (m *Memory) Read(id uint32) Counts {
	if b := m.find(id); b != nil {
		return Counts{b.passed.Load(), b.dropped.Load()}
	}
	return Counts{}
}

// A Meter is one bucket of a table. Take may run together with all else.
type Meter struct {
	ID    uint32
	table Table

	spec flow.LayerMeter
	rate uint64 // zero until it is open

	// As of the last Share.
	counts  Counts
	refused time.Time // when it last dropped
}

var lastMeter atomic.Uint32

// NewMeter returns a meter that has yet to be opened.
func NewMeter(table Table) *Meter { return &Meter{ID: lastMeter.Add(1), table: table} }

// Open makes room for the meter, unless it has some.
func (m *Meter) Open(spec flow.LayerMeter) error {
	if m.rate != 0 {
		return nil
	}
	m.spec, m.rate = spec, ceiling(&spec)
	return m.table.Set(m.ID, m.rate)
}

// Change gives an open meter other terms. In a pool, the next Share completes that.
func (m *Meter) Change(spec flow.LayerMeter) {
	if spec != m.spec {
		m.spec = spec
		m.setRate(ceiling(&spec))
	}
}

func (m *Meter) setRate(rate uint64) {
	if rate != m.rate {
		m.rate = rate
		_ = m.table.Set(m.ID, rate) // only a new bucket can fail
	}
}

func ceiling(spec *flow.LayerMeter) uint64 {
	if spec.Cap == 0 || spec.PoolCap == 0 {
		return max(spec.Cap, spec.PoolCap)
	}
	return min(spec.Cap, spec.PoolCap)
}

// Close ends the meter, which then drops all.
func (m *Meter) Close() { m.table.Remove(m.ID) }

// Take reports whether a packet passes.
func (m *Meter) Take(bytes int) bool { return m.table.Take(m.ID, bytes) }

// Read returns its rate now, and its counts.
func (m *Meter) Read() (rate uint64, _ Counts) { return m.rate, m.table.Read(m.ID) }
