// Package vitals tells how TCP fares at a port, without tracking its connections.
//
// It counts SYNs, resets and ECN's marks, and times one handshake at a time. A host
// that offloads does so in the kernel, whose program follows this one.
package vitals

import (
	"sync"
	"time"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/packet"
)

// A Sign is what matters of a packet. The kernel's struct sign has the same layout.
type Sign struct {
	Ports, Seq uint32
	Flags      uint8 // TCP's
	Congested  bool
	_          [2]byte
}

// SignOf reports whether a packet has anything to tell.
func SignOf(p *packet.Packet) (s Sign, tells bool) {
	if !p.IsIP() {
		return s, false
	}
	k := &p.Key
	if s.Congested = k.Uint(flow.IPECN) == packet.CongestionExperienced; k.Uint(flow.IPProto) != flow.ProtoTCP || k.Uint(flow.IPFrag) != 0 {
		return s, s.Congested
	}
	seq, _, length := p.Sequence()
	s.Ports, s.Seq, s.Flags = uint32(k.Uint(flow.SrcPort)<<16|k.Uint(flow.DstPort)), seq, uint8(k.Uint(flow.TCPFlags))
	return s, s.Congested || length == 0 || s.Flags&(packet.SYN|packet.RST) != 0
}

// Counts are a port's. The kernel's struct vitals begins with them.
type Counts struct{ Opened, Handshakes, HandshakeNanoseconds, Resets, Congested uint64 }

// A Watch is kept for one port. Its methods may run together.
type Watch interface {
	Observe(Sign)
	Read() Counts
}

// patience is how long a handshake keeps others from being timed.
const patience = time.Second

// Memory is the Watch of a host that does not offload. The zero value is ready.
type Memory struct {
	mu sync.Mutex
	Counts
	began      time.Time // zero unless a handshake is being timed
	ports, seq uint32    // of its last ACK
}

// Observe implements Watch.
func (m *Memory) Observe(s Sign) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if s.Congested {
		m.Congested++
	}
	switch s.Flags & (packet.SYN | packet.ACK | packet.RST) {
	case packet.SYN:
		if m.Opened++; s.Ports == m.ports || time.Since(m.began) > patience {
			m.began, m.ports, m.seq = time.Now(), s.Ports, s.Seq+1
		}
	case packet.ACK:
		if s.Ports == m.ports && s.Seq == m.seq && !m.began.IsZero() {
			m.Handshakes++
			m.HandshakeNanoseconds += uint64(time.Since(m.began))
			m.began = time.Time{}
		}
	case packet.RST, packet.RST | packet.ACK:
		m.Resets++
	}
}

// Read implements Watch.
func (m *Memory) Read() Counts {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.Counts
}
