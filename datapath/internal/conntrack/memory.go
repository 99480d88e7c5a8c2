package conntrack

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Memory is the Table of a host that does not offload. The zero value is empty.
type Memory struct {
	// Now, if set, is its clock.
	Now func() time.Duration

	total atomic.Int64
	mu    sync.RWMutex
	zones map[uint32]*memoryZone
}

// A memoryZone has its own lock, so a busy port delays no other.
type memoryZone struct {
	mu sync.Mutex
	Stats
	connections map[Tuple]*connection
}

var epoch = time.Now()

func (m *Memory) now() time.Duration {
	if m.Now != nil {
		return m.Now()
	}
	return time.Since(epoch)
}

// lock returns a zone with its lock held, or nil.
func (m *Memory) lock(id uint32) *memoryZone {
	m.mu.RLock()
	z := m.zones[id]
	m.mu.RUnlock()
	if z != nil {
		z.mu.Lock()
	}
	return z
}

// Open implements Table.
func (m *Memory) Open(id uint32, limit int) error {
	m.mu.Lock()
	if m.zones == nil {
		m.zones = map[uint32]*memoryZone{}
	}
	if m.zones[id] == nil {
		m.zones[id] = &memoryZone{connections: map[Tuple]*connection{}}
	}
	z := m.zones[id]
	m.mu.Unlock()
	z.mu.Lock()
	defer z.mu.Unlock()
	z.Limit = int64(limit)
	return nil
}

// Close implements Table.
func (m *Memory) Close(id uint32) {
	if z := m.lock(id); z != nil {
		m.total.Add(-int64(len(z.connections)))
		z.connections, z.Limit = nil, 0 // for those who have found it already
		z.mu.Unlock()
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.zones, id)
}

// Stats implements Table.
func (m *Memory) Stats(id uint32) Stats {
	z := m.lock(id)
	if z == nil {
		return Stats{}
	}
	defer z.mu.Unlock()
	return z.Stats
}

// Look implements Table.
func (m *Memory) Look(p *Packet) State {
	z := m.lock(p.Zone)
	if z == nil {
		return Invalid
	}
	defer z.mu.Unlock()
	_, c, by := z.find(p.Tuple)
	if c != nil && c.expired(p.Proto, m.now()) {
		c = nil
	}
	return c.meet(p, by)
}

// find returns the connection that has a tuple, under its own, and the alias if that is what has it.
func (z *memoryZone) find(t Tuple) (own Tuple, c, by *connection) {
	if c = z.connections[t]; c != nil && c.bits&alias != 0 {
		return *c.other, z.connections[*c.other], c
	}
	return t, c, nil
}

// Pass implements Table.
func (m *Memory) Pass(p *Packet) bool {
	z := m.lock(p.Zone)
	if z == nil {
		return false
	}
	defer z.mu.Unlock()
	own, c, by := z.find(p.Tuple)
	now := m.now()
	if c != nil && (c.expired(p.Proto, now) || by == nil && c.yields(p) || by != nil && classOf(c.bits) == closed) {
		m.remove(z, own, c)
		c, by = nil, nil
	}
	if c == nil {
		c = m.add(z, p.Tuple, begin(p, p.seemsReply(), now))
	}
	if c == nil || by != nil {
		z.Refused++
		return false
	}
	if z.change(c, c.advance(p, now), now); p.Congested {
		z.Congested++
	}
	return true
}

// Bind implements Table.
func (m *Memory) Bind(p *Packet) Binding {
	z := m.lock(p.Zone)
	if z == nil {
		return Full
	}
	defer z.mu.Unlock()
	now := m.now()
	for _, t := range [...]Tuple{p.Alias, p.Tuple} {
		own, c, _ := z.find(t)
		if c == nil {
			continue
		}
		// A source port rests until its last packets are over.
		if own != p.Tuple && !c.expired(p.Proto, now) && (classOf(c.bits) != closed || p.Choice&OwnPort != 0) {
			return Taken
		}
		m.remove(z, own, c)
	}
	c := m.add(z, p.Tuple, begin(p, false, now))
	if c == nil {
		z.Refused++
		return Full
	}
	if c.choice = p.Choice; p.Alias != p.Tuple {
		second := &connection{bits: alias, other: new(p.Tuple)}
		if p.repliesInbound() {
			second.bits |= fromRemote
		}
		c.other, z.connections[p.Alias] = new(p.Alias), second
		m.total.Add(1)
	}
	return Bound
}

// add returns nil if there is no room.
func (m *Memory) add(z *memoryZone, t Tuple, first connection) *connection {
	if !z.admits(&first, m.total.Load()) {
		return nil
	}
	c := new(first)
	z.connections[t] = c
	z.Count[classOf(c.bits)]++
	z.Opened++
	m.total.Add(1)
	return c
}

func (m *Memory) remove(z *memoryZone, t Tuple, c *connection) {
	if c.other != nil {
		delete(z.connections, *c.other)
		m.total.Add(-1)
	}
	delete(z.connections, t)
	z.Count[classOf(c.bits)]--
	m.total.Add(-1)
}

// Sweep implements Table.
func (m *Memory) Sweep() {
	m.mu.RLock()
	zones := slices.Collect(maps.Values(m.zones))
	m.mu.RUnlock()
	for _, z := range zones {
		m.sweep(z)
	}
}

func (m *Memory) sweep(z *memoryZone) {
	const atOnce = 256
	z.mu.Lock()
	defer z.mu.Unlock()
	now, visited := m.now(), 0
	for t, c := range z.connections {
		if z.connections == nil {
			return
		}
		if c.bits&alias == 0 && c.expired(t.Proto, now) {
			m.remove(z, t, c)
		}
		if visited++; visited%atOnce == 0 { // lets packets through
			z.mu.Unlock()
			z.mu.Lock()
		}
	}
	if len(z.connections) == 0 && visited > atOnce && z.connections != nil { // a map never shrinks
		z.connections = map[Tuple]*connection{}
	}
}
