package packet

import "github.com/weftnet/weft/datapath/flow"

// An Offload is the work that a frame's sender left to the device: the content
// of a virtio_net_hdr (virtio 1.2, section 5.1.6).
type Offload struct {
	// Partial says that the checksum at Start+Offset holds only the
	// pseudo-header's sum, and must still cover everything from Start.
	Partial       bool
	Start, Offset uint16
	// Segments says what kind of segments to cut the payload into, and Size how
	// much of it goes into each.
	Segments SegmentKind
	Size     uint16
}

// A SegmentKind is virtio's gso_type.
type SegmentKind uint8

// The kinds of segment. SegmentECN is added when the frame has CWR set.
const (
	SegmentTCPv4 SegmentKind = 1
	SegmentTCPv6 SegmentKind = 4
	SegmentUDP   SegmentKind = 5
	SegmentECN   SegmentKind = 0x80
)

// MaxHead is the most header bytes that Segment writes.
const MaxHead = 512

const protoGRE = 47

// checkOffload reports whether the offload fits the frame, and works out what
// Segment needs. A guest chooses these numbers, so the checksum must not land
// on anything that a rule may have looked at.
func (p *Packet) checkOffload() bool {
	o, proto := &p.Offload, p.proto()
	if o.Segments != 0 && !o.Partial && !p.makePartial() {
		return false
	}
	if !o.Partial {
		return true
	}
	start := int(o.Start)
	p.head = start + int(o.Offset) + 2
	if p.head > min(p.end, MaxHead) || p.Key.Uint(flow.IPFrag) != 0 || p.Key.Uint(flow.EthType) == flow.EthARP {
		return false
	}

	// The checksum is the packet's own, or lies deeper: in a guest's own tunnel,
	// or behind tags that Parse does not read.
	own := p.l4 != 0 && start == p.l4
	switch known := checksumOffset(proto); {
	case own && known != 0 && int(o.Offset) != known:
		return false
	case own && proto == flow.ProtoSCTP:
		setSCTPChecksum(p.Data[p.l4:p.end], 0) // virtio cannot ask the next device for a CRC
		segmented := o.Segments != 0
		p.head, *o = 0, Offload{}
		return !segmented
	case !own && (start < max(p.l3, p.l4)+udpLen || known != 0 && proto != flow.ProtoUDP):
		return false
	}
	return o.Segments == 0 || p.checkSegments(own)
}

func (p *Packet) checkSegments(own bool) bool {
	o, start := &p.Offload, int(p.Offload.Start)
	var proto uint8
	switch o.Segments &^ SegmentECN {
	case SegmentTCPv4, SegmentTCPv6:
		if start+tcpLen > p.end || tcpHeaderLen(p.Data[start:]) < tcpLen {
			return false
		}
		proto, p.head = flow.ProtoTCP, start+tcpHeaderLen(p.Data[start:])
	case SegmentUDP:
		proto, p.head = flow.ProtoUDP, start+udpLen
	default:
		return false
	}
	if o.Size == 0 || int(o.Offset) != checksumOffset(proto) || p.head > min(p.end, MaxHead) {
		return false
	}
	if own {
		return p.proto() == proto
	}
	if p.proto() == protoGRE && p.Data[p.l4]&0x90 != 0 {
		return false // a checksum or sequence number that we would have to redo
	}
	// The kernel does not say where the inner IP header is, but it ends at start.
	lowest := max(p.l3, p.l4)
	if p.proto() == flow.ProtoUDP {
		lowest += udpLen
	}
	b := p.Data
	if at := start - ipv4Len; at >= lowest && b[at] == 0x45 && b[at+9] == proto && int(be.Uint16(b[at+2:])) == p.end-at {
		p.innerL3 = at
	} else if at := start - ipv6Len; at >= lowest && b[at]>>4 == 6 && b[at+6] == proto && int(be.Uint16(b[at+4:])) == p.end-start {
		p.innerL3 = at
	}
	return p.innerL3 != 0
}

// transport returns a whole TCP or UDP packet's checksum field and the sum of
// its pseudo-header, or nil for any other packet.
func (p *Packet) transport() (field []byte, pseudo uint16) {
	proto := p.proto()
	if proto != flow.ProtoTCP && proto != flow.ProtoUDP || p.Key.Uint(flow.IPFrag) != 0 {
		return nil, 0
	}
	return p.Data[p.l4+checksumOffset(proto):], pseudoSum(p.Data[p.l3:], proto, p.end-p.l4)
}

// makePartial leaves a TCP or UDP checksum to the next device.
func (p *Packet) makePartial() bool {
	field, pseudo := p.transport()
	if field == nil {
		return false
	}
	be.PutUint16(field, pseudo)
	p.Offload.Partial, p.Offload.Start, p.Offload.Offset = true, uint16(p.l4), uint16(checksumOffset(p.proto()))
	return true
}

// RecoverOffload restores what a UDP socket does not tell about a tunnelled
// frame that has crossed no real wire. Over a veth or virtio underlay the
// sender's kernel may never finish the inner checksum, or cut the inner TCP
// frame to mtu. The sign is a checksum that equals the pseudo-header's sum;
// where that is chance, finishing it gives the same checksum again.
func (p *Packet) RecoverOffload(mtu int) {
	field, pseudo := p.transport()
	if p.isVXLAN() && be.Uint16(field) == 0 {
		p.recoverNested()
		return
	}
	if field == nil || be.Uint16(field) != pseudo || p.l4+60 > MaxHead {
		return
	}
	p.makePartial()
	if p.proto() == flow.ProtoTCP {
		if size := mtu + EthLen - p.l4 - tcpHeaderLen(p.Data[p.l4:]); p.end-EthLen > mtu && size > 0 {
			p.segmentTCP(size)
		}
	}
	p.checkOffload()
}

func (p *Packet) segmentTCP(size int) {
	p.Offload.Segments, p.Offload.Size = SegmentTCPv6, uint16(size)
	if p.isIPv4() {
		p.Offload.Segments = SegmentTCPv4
	}
}

// HeadLen returns the size of the headers that each segment repeats.
func (p *Packet) HeadLen() int { return p.head }

// Nested reports whether the frame is to be segmented inside a guest's own
// tunnel, which virtio cannot ask of the next device.
func (p *Packet) Nested() bool { return p.innerL3 != 0 }

// WireLen returns the size of the largest frame that the packet becomes.
func (p *Packet) WireLen() int {
	if p.Offload.Segments == 0 {
		return len(p.Data)
	}
	return min(p.end, p.head+int(p.Offload.Size))
}

// Segments returns how many frames the packet is on a wire.
func (p *Packet) Segments() int {
	if p.Offload.Segments == 0 {
		return 1
	}
	size := int(p.Offload.Size)
	return max(1, (p.end-p.head+size-1)/size)
}

// Segment makes the i'th of those frames, with its checksums finished. It
// writes the first HeadLen bytes to head and returns the rest, which is part of
// p.Data. The packet itself is not changed, so it can still go elsewhere.
func (p *Packet) Segment(i int, head []byte) (rest []byte) {
	o := &p.Offload
	if !o.Partial {
		return p.Data
	}
	head = head[:copy(head, p.Data[:p.head])]
	start := int(o.Start)
	field := head[start+int(o.Offset):]
	if o.Segments == 0 {
		be.PutUint16(field, finish(sum(p.Data[start:p.end], 0)))
		return p.Data[p.head:]
	}

	skip := i * int(o.Size)
	rest = p.Data[p.head+skip : min(p.head+skip+int(o.Size), p.end)]
	size := len(head) + len(rest)
	if l4 := head[start:]; o.Segments&^SegmentECN == SegmentUDP {
		be.PutUint16(l4[4:], uint16(size-start))
	} else {
		be.PutUint32(l4[4:], be.Uint32(l4[4:])+uint32(skip))
		if i > 0 {
			l4[13] &^= CWR
		}
		if p.head+skip+len(rest) < p.end {
			l4[13] &^= FIN | PSH
		}
	}
	// The field has the pseudo-header's sum for the whole length.
	restSum := sum(rest, 0)
	newLength := add(uint16(size-start), ^uint16(p.end-start))
	be.PutUint16(field, finish(sum(head[start:], add(restSum, newLength))))

	if p.l4 != 0 {
		setIPLength(head[p.l3:], size-p.l3, i)
	}
	if p.Nested() {
		setIPLength(head[p.innerL3:], size-p.innerL3, i)
		if udp := head[p.l4:]; p.proto() == flow.ProtoUDP {
			be.PutUint16(udp[4:], uint16(size-p.l4))
			if be.Uint16(udp[6:]) != 0 {
				be.PutUint16(udp[6:], pseudoSum(head[p.l3:], flow.ProtoUDP, size-p.l4))
				be.PutUint16(udp[6:], finish(sum(udp, restSum)))
			}
		}
	}
	return rest
}
