package packet

import (
	"slices"

	"github.com/weftnet/weft/datapath/flow"
)

// An Edit is one step in changing a packet: a Rewrite if Kind is
// flow.ActionSet, and otherwise a push, a pop, a copy of a TTL, Encap or Decap.
type Edit struct {
	Kind    flow.ActionKind
	EthType uint16
	// With a rewrite: the most that a TCP SYN may announce, unless it is zero, and
	// whether the addresses change in what an ICMP error quotes too.
	MSS    uint16
	Quoted bool
	Rewrite
}

// InPlace reports whether the edits are at most one plain rewrite. Any others
// may grow Data into its capacity, so they need a packet made by CopyFrom.
func InPlace(edits []Edit) bool {
	return len(edits) == 0 || len(edits) == 1 && edits[0].Kind == flow.ActionSet && edits[0].Plain()
}

// CopyFrom makes p a copy of another packet, in the buffer that p had.
func (p *Packet) CopyFrom(other *Packet) {
	buffer := p.Data
	*p = *other
	p.Data = append(buffer[:0], other.Data...)
}

// Edit changes the packet, as OpenFlow 1.3 says in section 5.12. It returns
// zero, or why the result cannot be sent.
func (p *Packet) Edit(e *Edit) flow.Reason {
	switch ethType := p.Key.Uint(flow.EthType); {
	case e.Kind == Encap:
		return p.encap(&e.Value)
	case e.Kind == Decap:
		return p.decap()
	case e.Kind == flow.ActionSet:
		if e.MSS != 0 {
			p.clampMSS(e.MSS)
		}
		if e.Quoted {
			p.followAddresses(&e.Rewrite)
		}
		if p.rewrite(&e.Rewrite); !e.Retypes() {
			return 0
		}
	case e.Kind == flow.ActionPushVLAN:
		tci := uint32(p.Key.Uint(flow.VLANPCP)<<13 | p.Key.Uint(flow.VLANID)&0xfff)
		be.PutUint32(p.resize(12, VLANLen), uint32(e.EthType)<<16|tci)
	case e.Kind == flow.ActionPopVLAN && p.tagged():
		p.resize(12, -VLANLen)
	case e.Kind == flow.ActionPushMPLS:
		p.pushMPLS(e.EthType)
	case e.Kind == flow.ActionPopMPLS && p.isMPLS():
		be.PutUint16(p.Data[p.l3-2:], e.EthType)
		p.resize(p.l3, -mplsLen)
	case e.Kind == flow.ActionPushPBB:
		itag := uint32(p.Key.Uint(flow.VLANPCP) << 29)
		if ethType == flow.EthPBB {
			itag |= uint32(p.Key.Uint(flow.PBBISID))
		}
		outer := p.resize(0, EthLen+itagLen)
		copy(outer, p.Data[len(outer):][:12])
		be.PutUint16(outer[12:], flow.EthPBB)
		be.PutUint32(outer[EthLen:], itag)
	case e.Kind == flow.ActionPopPBB && ethType == flow.EthPBB && !p.raw:
		p.resize(0, -p.l3-itagLen)
	case (e.Kind == flow.ActionCopyTTLIn || e.Kind == flow.ActionCopyTTLOut) && p.isMPLS():
		p.copyTTL(e.Kind == flow.ActionCopyTTLIn)
	}
	return p.reparse()
}

func (p *Packet) tagged() bool { return p.Key.Uint(flow.VLANID) != 0 }

func (p *Packet) isMPLS() bool {
	ethType := p.Key.Uint(flow.EthType)
	return !p.raw && (ethType == flow.EthMPLS || ethType == flow.EthMPLSMulticast)
}

// resize inserts n bytes ahead of the network header and returns them, or
// removes -n, and moves every offset with what it points to.
func (p *Packet) resize(at, n int) (inserted []byte) {
	if size := len(p.Data); n > 0 {
		p.Data = slices.Grow(p.Data, n)[:size+n]
		copy(p.Data[at+n:], p.Data[at:size])
		inserted = p.Data[at : at+n]
	} else {
		p.Data = slices.Delete(p.Data, at, at-n)
	}
	for _, offset := range [...]*int{&p.l3, &p.protoAt, &p.l4, &p.end, &p.head, &p.innerL3} {
		if *offset != 0 {
			*offset += n
		}
	}
	if p.Offload.Partial {
		p.Offload.Start += uint16(n)
	}
	return inserted
}

func (p *Packet) pushMPLS(ethType uint16) {
	const bottom = 0x100
	entry := uint32(bottom)
	if p.isMPLS() {
		entry = be.Uint32(p.Data[p.l3:]) &^ bottom
	} else if p.l4 != 0 {
		entry |= uint32(p.Key.Uint(flow.IPTTL))
	}
	be.PutUint16(p.Data[p.l3-2:], ethType)
	be.PutUint32(p.resize(p.l3, mplsLen), entry)
}

// copyTTL copies between the outermost MPLS header and the next header. Only
// its first bits tell that an IP header follows the last label.
func (p *Packet) copyTTL(inwards bool) {
	outer, next := &p.Data[p.l3+3], p.Data[p.l3+mplsLen:]
	var at int
	switch last := p.Key.Uint(flow.MPLSBOS) == 1; {
	case !last && len(next) >= mplsLen:
		at = 3
	case last && len(next) >= ipv4Len && next[0]>>4 == 4:
		if at = 8; inwards {
			change := add(uint16(*outer)<<8, ^(uint16(next[at]) << 8))
			be.PutUint16(next[10:], ^add(^be.Uint16(next[10:]), change))
		}
	case last && len(next) >= ipv6Len && next[0]>>4 == 6:
		at = 7
	default:
		return
	}
	if inwards {
		next[at] = *outer
	} else {
		*outer = next[at]
	}
}

var ethernetFields = flow.MaskOf(flow.EthDst, flow.EthSrc, flow.EthType, flow.VLANID, flow.VLANPCP)

// reparse reads the packet again. A rule may ask for a frame that makes no
// sense, and gets it, but from then on only its Ethernet header is believed.
func (p *Packet) reparse() flow.Reason {
	offload := p.Offload
	reason := p.Parse(p.Data, offload)
	if reason == 0 || reason == flow.DropMalformedEthernet || offload != (Offload{}) {
		return reason
	}
	*p = Packet{Data: p.Data, Key: p.Key.And(&ethernetFields), l3: p.l3, end: len(p.Data), raw: true}
	return 0
}

// Remark raises an IP packet's drop precedence, if its DSCP is one of assured
// forwarding's (RFC 2597, section 6). It works in place.
func (p *Packet) Remark(levels uint8) {
	dscp := p.Key.Uint(flow.IPDSCP)
	class, precedence := dscp>>3, dscp>>1&3
	if p.l4 == 0 || class < 1 || class > 4 || precedence == 0 || dscp&1 != 0 {
		return
	}
	var r Rewrite
	r.Mask.Set(flow.IPDSCP, flow.IPDSCP.Mask())
	r.Value.SetUint(flow.IPDSCP, class<<3|min(precedence+uint64(levels), 3)<<1)
	p.rewrite(&r)
}

// Frames returns the frames that the packet is on a wire, in new memory.
func (p *Packet) Frames() (frames [][]byte) {
	for i := range p.Segments() {
		head := make([]byte, p.head, p.WireLen())
		frames = append(frames, append(head, p.Segment(i, head)...))
	}
	return frames
}
