// Package packet reads and edits Ethernet frames in place, without allocating.
//
// Parse checks every length once and records where the headers are. The rest
// of the package trusts those offsets, so it must be given only packets that
// Parse accepted.
package packet

import (
	"encoding/binary"

	"github.com/weftnet/weft/datapath/flow"
)

// Header sizes, without options.
const (
	EthLen  = 14
	VLANLen = 4
	mplsLen = 4
	itagLen = 4
	arpLen  = 28
	ipv4Len = 20
	ipv6Len = 40
	tcpLen  = 20
	udpLen  = 8
	icmpLen = 8
	sctpLen = 12
)

// IPv6 extension headers (RFC 8200, section 4, and RFC 7045).
const (
	extHopByHop = 0
	extRouting  = 43
	extFragment = 44
	extESP      = 50
	extAuth     = 51
	extNone     = 59
	extDestOpts = 60
)

// extensionBits gives each header's bit of flow.IPv6ExtHdr, and its place in the
// recommended order.
var extensionBits = [256]struct{ bit, place uint8 }{
	extHopByHop: {0x40, 1}, extDestOpts: {0x08, 2}, extRouting: {0x20, 3}, extFragment: {0x10, 4},
	extAuth: {0x04, 5}, extESP: {0x02, 6}, extNone: {0x01, 8},
}

const (
	extRepeated   = 0x80
	extOutOfOrder = 0x100
)

var be = binary.BigEndian

// A Packet is a frame and what Parse found in it.
type Packet struct {
	Data    []byte
	Offload Offload
	Key     flow.Key

	l3      int  // where the network header starts
	l4      int  // where its payload starts; zero unless the packet is IP
	protoAt int  // where the number of that payload's protocol is
	raw     bool // an edit left the headers after Ethernet's malformed
	end     int  // where the IP packet ends, before any Ethernet padding

	head    int // how much Segment copies; see checkOffload
	innerL3 int // the IP header inside a guest's own tunnel, if that is to be segmented
}

// Parse fills in p from a frame. It returns zero, or why the frame is malformed.
func (p *Packet) Parse(data []byte, offload Offload) flow.Reason {
	*p = Packet{Data: data, Offload: offload, l3: EthLen, end: len(data)}
	if len(data) < EthLen {
		return flow.DropMalformedEthernet
	}
	p.Key.SetUint(flow.EthDst, mac(data))
	p.Key.SetUint(flow.EthSrc, mac(data[6:]))
	ethType := be.Uint16(data[12:])
	if ethType == flow.EthVLAN || ethType == flow.EthQinQ {
		if p.l3 += VLANLen; len(data) < p.l3 {
			return flow.DropMalformedEthernet
		}
		tci := uint64(be.Uint16(data[14:]))
		p.Key.SetUint(flow.VLANID, tci&0xfff|flow.VLANPresent)
		p.Key.SetUint(flow.VLANPCP, tci>>13)
		ethType = be.Uint16(data[16:])
	}
	p.Key.SetUint(flow.EthType, uint64(max(ethType, flow.EthLLC)))

	var bad flow.Reason
	switch ethType {
	case flow.EthIPv4:
		bad = p.parseIPv4(data[p.l3:])
	case flow.EthIPv6:
		bad = p.parseIPv6(data[p.l3:])
	case flow.EthARP:
		bad = p.parseARP(data[p.l3:])
	case flow.EthMPLS, flow.EthMPLSMulticast:
		bad = p.parseMPLS(data[p.l3:])
	case flow.EthPBB:
		bad = p.parsePBB(data[p.l3:])
	}
	if bad == 0 && offload != (Offload{}) && !p.checkOffload() {
		return flow.DropMalformedOffload
	}
	return bad
}

func mac(b []byte) uint64 { return uint64(be.Uint16(b))<<32 | uint64(be.Uint32(b[2:])) }

func ipv6(b []byte) flow.Value { return flow.Value{Hi: be.Uint64(b), Lo: be.Uint64(b[8:])} }

// parseMPLS reads the outermost header (RFC 3032, section 2.1).
func (p *Packet) parseMPLS(b []byte) flow.Reason {
	if len(b) < mplsLen {
		return flow.DropMalformedLabel
	}
	entry := uint64(be.Uint32(b))
	p.Key.SetUint(flow.MPLSLabel, entry>>12)
	p.Key.SetUint(flow.MPLSTC, entry>>9)
	p.Key.SetUint(flow.MPLSBOS, entry>>8)
	p.Key.SetUint(flow.MPLSTTL, entry)
	return 0
}

// parsePBB reads an I-tag (IEEE 802.1Q, section 9.7), which a whole frame follows.
func (p *Packet) parsePBB(b []byte) flow.Reason {
	if len(b) < itagLen+EthLen {
		return flow.DropMalformedLabel
	}
	p.Key.SetUint(flow.PBBISID, uint64(be.Uint32(b)))
	return 0
}

// parseARP accepts only Ethernet and IPv4 addresses (RFC 826).
func (p *Packet) parseARP(b []byte) flow.Reason {
	if len(b) < arpLen || string(b[:6]) != "\x00\x01\x08\x00\x06\x04" {
		return flow.DropMalformedARP
	}
	p.Key.SetUint(flow.ARPOp, uint64(be.Uint16(b[6:])))
	p.Key.SetUint(flow.ARPSenderMAC, mac(b[8:]))
	p.Key.SetUint(flow.ARPSenderIP, uint64(be.Uint32(b[14:])))
	p.Key.SetUint(flow.ARPTargetMAC, mac(b[18:]))
	p.Key.SetUint(flow.ARPTargetIP, uint64(be.Uint32(b[24:])))
	return 0
}

// parseIPv4 follows RFC 791, section 3.1.
func (p *Packet) parseIPv4(b []byte) flow.Reason {
	if len(b) < ipv4Len || b[0]>>4 != 4 {
		return flow.DropMalformedIPv4
	}
	headerLen, total := int(b[0]&0xf)*4, int(be.Uint16(b[2:]))
	if headerLen < ipv4Len || total < headerLen || total > len(b) {
		return flow.DropMalformedIPv4
	}
	p.protoAt, p.l4, p.end = p.l3+9, p.l3+headerLen, p.l3+total
	p.setTrafficClass(b[1])
	p.Key.SetUint(flow.IPTTL, uint64(b[8]))
	p.Key.SetUint(flow.IPv4Src, uint64(be.Uint32(b[12:])))
	p.Key.SetUint(flow.IPv4Dst, uint64(be.Uint32(b[16:])))

	var frag uint64
	switch bits := be.Uint16(b[6:]); {
	case bits&0x1fff == 1 && b[9] == flow.ProtoTCP:
		return flow.DropMalformedIPv4 // it would overwrite the flags (RFC 1858, section 3.2)
	case bits&0x1fff != 0:
		frag = flow.FragAny | flow.FragLater
	case bits&0x2000 != 0:
		frag = flow.FragAny
	}
	return p.parseTransport(b[9], frag, flow.ProtoICMP)
}

// parseIPv6 follows RFC 8200. A first fragment must hold the whole chain of
// headers (RFC 7112), so that nothing can hide from a rule in a later one.
func (p *Packet) parseIPv6(b []byte) flow.Reason {
	if len(b) < ipv6Len || b[0]>>4 != 6 || ipv6Len+int(be.Uint16(b[4:])) > len(b) {
		return flow.DropMalformedIPv6
	}
	p.protoAt, p.l4 = p.l3+6, p.l3+ipv6Len
	p.end = p.l4 + int(be.Uint16(b[4:]))
	p.setTrafficClass(uint8(be.Uint16(b) >> 4))
	p.Key.SetUint(flow.IPv6Label, uint64(be.Uint32(b)))
	p.Key.SetUint(flow.IPTTL, uint64(b[7]))
	p.Key.Set(flow.IPv6Src, ipv6(b[8:]))
	p.Key.Set(flow.IPv6Dst, ipv6(b[24:]))

	next, frag := b[6], uint64(0)
	var chain extensionChain
	for isExtension(next) && frag&flow.FragLater == 0 {
		ext := p.Data[p.l4:p.end]
		if len(ext) < 8 {
			return flow.DropMalformedIPv6
		}
		size := extensionLen(next, ext)
		if next == extFragment {
			frag = flow.FragAny
			if be.Uint16(ext[2:])>>3 != 0 {
				frag |= flow.FragLater
			}
		}
		if size > len(ext) {
			return flow.DropMalformedIPv6
		}
		chain.add(next)
		next, p.protoAt, p.l4 = ext[0], p.l4, p.l4+size
	}
	if next == extESP || next == extNone {
		chain.add(next)
	}
	p.Key.SetUint(flow.IPv6ExtHdr, chain.bits)
	return p.parseTransport(next, frag, flow.ProtoICMPv6)
}

// An extensionChain works out flow.IPv6ExtHdr (OpenFlow 1.3, section 7.2.3.7).
type extensionChain struct {
	bits   uint64
	places uint16
	last   uint8
}

func (c *extensionChain) add(header uint8) {
	info := extensionBits[header]
	if header == extDestOpts && c.last >= info.place {
		info.place = 7 // options may come a second time, last
	}
	if c.places&(1<<info.place) != 0 {
		c.bits |= extRepeated
	}
	if info.place < c.last {
		c.bits |= extOutOfOrder
	}
	c.bits, c.places, c.last = c.bits|uint64(info.bit), c.places|1<<info.place, info.place
}

func isExtension(next uint8) bool {
	return next == extHopByHop || next == extRouting || next == extFragment || next == extAuth || next == extDestOpts
}

func extensionLen(kind uint8, header []byte) int {
	switch kind {
	case extAuth:
		return (int(header[1]) + 2) * 4
	case extFragment:
		return 8
	}
	return (int(header[1]) + 1) * 8
}

func (p *Packet) setTrafficClass(class uint8) {
	p.Key.SetUint(flow.IPDSCP, uint64(class>>2))
	p.Key.SetUint(flow.IPECN, uint64(class))
}

// parseTransport reads the header at l4. icmp is the ICMP of this IP version.
func (p *Packet) parseTransport(proto uint8, frag uint64, icmp uint8) flow.Reason {
	p.Key.SetUint(flow.IPProto, uint64(proto))
	p.Key.SetUint(flow.IPFrag, frag)
	if frag&flow.FragLater != 0 {
		return 0
	}
	b := p.Data[p.l4:p.end]
	switch proto {
	case flow.ProtoTCP:
		if len(b) < tcpLen || tcpHeaderLen(b) < tcpLen || tcpHeaderLen(b) > len(b) {
			return flow.DropMalformedTransport
		}
		p.Key.SetUint(flow.TCPFlags, uint64(be.Uint16(b[12:])))
	case flow.ProtoUDP:
		if len(b) < udpLen {
			return flow.DropMalformedTransport
		}
		if be.Uint16(b[2:]) == VXLANPort && frag == 0 {
			p.parseVNI(b)
		}
	case flow.ProtoSCTP:
		if len(b) < sctpLen {
			return flow.DropMalformedTransport
		}
	case icmp:
		if len(b) < icmpLen {
			return flow.DropMalformedTransport
		}
		p.Key.SetUint(flow.ICMPType, uint64(b[0]))
		p.Key.SetUint(flow.ICMPCode, uint64(b[1]))
		if icmp == flow.ProtoICMPv6 && b[0] >= flow.NDRouterSolicit && b[0] <= flow.NDRedirect {
			return p.parseND(b, frag)
		}
		return 0
	default:
		return 0
	}
	p.Key.SetUint(flow.SrcPort, uint64(be.Uint16(b)))
	p.Key.SetUint(flow.DstPort, uint64(be.Uint16(b[2:])))
	return 0
}

func tcpHeaderLen(tcp []byte) int { return int(tcp[12]>>4) * 4 }

// The link-layer address options of neighbour discovery.
const (
	optSourceMAC = 1
	optTargetMAC = 2
)

// ndLen returns the size of a neighbour discovery message without its options.
func ndLen(icmpType uint8) int { return [...]int{8, 16, 24, 24, 40}[icmpType-flow.NDRouterSolicit] }

// parseND follows RFC 4861, section 4. It refuses fragments (RFC 6980) and
// ambiguous address options, which could show a rule one address and the
// receiver another.
func (p *Packet) parseND(b []byte, frag uint64) flow.Reason {
	fixed := ndLen(b[0])
	if frag != 0 || len(b) < fixed {
		return flow.DropMalformedND
	}
	if b[0] >= flow.NDNeighbourSolicit {
		p.Key.Set(flow.NDTarget, ipv6(b[8:]))
	}
	for opts := b[fixed:]; len(opts) > 0; {
		if len(opts) < 8 || opts[1] == 0 || int(opts[1])*8 > len(opts) {
			return flow.DropMalformedND
		}
		if opts[0] == optSourceMAC || opts[0] == optTargetMAC {
			field := flow.NDSourceMAC
			if opts[0] == optTargetMAC {
				field = flow.NDTargetMAC
			}
			if opts[1] != 1 || mac(opts[2:]) == 0 || p.Key.Uint(field) != 0 {
				return flow.DropMalformedND
			}
			p.Key.SetUint(field, mac(opts[2:]))
		}
		opts = opts[int(opts[1])*8:]
	}
	return 0
}

func (p *Packet) isIPv4() bool { return p.Key.Uint(flow.EthType) == flow.EthIPv4 }

func (p *Packet) proto() uint8 { return uint8(p.Key.Uint(flow.IPProto)) }
