package packet

import (
	"bytes"

	"github.com/weftnet/weft/datapath/flow"
)

// A Train joins consecutive segments of a TCP stream back into one large
// frame, so that the guest's stack runs once for all of them. It joins only
// what segmenting would turn into the same segments again.
type Train struct {
	first   Packet
	head    int // the size of the headers
	size    int // the payload of each segment but the last
	payload int // of all segments
	count   int
	open    bool
}

// Start begins a new train with p. If others join, Finish edits p's headers.
func (t *Train) Start(p *Packet) {
	t.count, t.open = 1, joinable(p) && p.Key.Uint(flow.TCPFlags) == ACK
	if t.open {
		t.first, t.head = *p, p.l4+tcpHeaderLen(p.Data[p.l4:])
		t.size = p.end - t.head
		t.payload = t.size
	}
}

func joinable(p *Packet) bool {
	return p.proto() == flow.ProtoTCP && p.Key.Uint(flow.IPFrag) == 0 && p.Key.Uint(flow.TCPFlags)&^PSH == ACK &&
		p.Offload == Offload{} && p.end == len(p.Data)
}

// Join adds p if it is the next segment, and returns its payload, which is to
// follow the bytes so far. Otherwise it returns nil.
func (t *Train) Join(p *Packet) []byte {
	f := &t.first
	size := p.end - t.head
	if !t.open || !joinable(p) || p.l4 != f.l4 || size <= 0 || size > t.size || t.head-f.l3+t.payload+size > 0xffff {
		return nil
	}
	same := func(from, to int) bool { return bytes.Equal(f.Data[from:to], p.Data[from:to]) }
	l3, l4 := f.l3, f.l4
	if f.isIPv4() {
		id := be.Uint16(f.Data[l3+4:]) + uint16(t.count)
		if !same(0, l3+2) || be.Uint16(p.Data[l3+4:]) != id || !same(l3+6, l3+10) || !same(l3+12, l4+4) {
			return nil
		}
	} else if !same(0, l3+4) || !same(l3+6, l4+4) {
		return nil
	}
	seq := be.Uint32(f.Data[l4+4:]) + uint32(t.payload)
	if be.Uint32(p.Data[l4+4:]) != seq || !same(l4+8, l4+13) || !same(l4+14, l4+16) || !same(l4+18, t.head) {
		return nil
	}
	// Nobody will check these checksums again.
	if t.count == 1 && !f.intact() || !p.intact() {
		return nil
	}
	t.count++
	t.payload += size
	f.Data[l4+13] = p.Data[l4+13]
	t.open = size == t.size && p.Data[l4+13] == ACK
	return p.Data[t.head:]
}

func (p *Packet) intact() bool {
	_, pseudo := p.transport()
	return sum(p.Data[p.l4:p.end], pseudo) == 0xffff && (!p.isIPv4() || sum(p.Data[p.l3:p.l4], 0) == 0xffff)
}

// Finish ends the train. If segments were joined, it makes the first one's
// headers describe them all, and returns the frame's offload and header size.
func (t *Train) Finish() (offload Offload, head int, joined bool) {
	joined = t.count > 1
	t.count, t.open = 0, false
	if !joined {
		return Offload{}, 0, false
	}
	f := &t.first
	f.end = t.head + t.payload
	setIPLength(f.Data[f.l3:], f.end-f.l3, 0)
	f.makePartial()
	f.segmentTCP(t.size)
	return f.Offload, t.head, true
}
