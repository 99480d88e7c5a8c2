package packet

import "github.com/weftnet/weft/datapath/flow"

// This file reads what connection tracking needs beyond the key.

// Bits of flow.TCPFlags.
const (
	FIN = 0x01
	SYN = 0x02
	RST = 0x04
	PSH = 0x08
	ACK = 0x10
	CWR = 0x80
)

// CongestionExperienced is flow.IPECN's mark (RFC 3168, section 5).
const CongestionExperienced = 3

// IsIP reports whether the packet has an IP header that can be read.
func (p *Packet) IsIP() bool { return p.l4 != 0 && !p.raw }

// Transport returns an IP packet's payload.
func (p *Packet) Transport() []byte { return p.Data[p.l4:p.end] }

// Sequence returns the numbers of a TCP segment that is no later fragment, and the length of its data.
func (p *Packet) Sequence() (seq, ack, length uint32) {
	b := p.Transport()
	return be.Uint32(b[4:]), be.Uint32(b[8:]), uint32(len(b) - tcpHeaderLen(b))
}

// FragmentID returns what tells the fragments of one packet from others between the same addresses.
func (p *Packet) FragmentID() uint32 {
	ip := p.Data[p.l3:p.l4]
	if p.isIPv4() {
		return uint32(ip[9])<<16 | uint32(be.Uint16(ip[4:]))
	}
	next, rest := ip[6], ip[ipv6Len:]
	for next != extFragment {
		next, rest = rest[0], rest[extensionLen(next, rest):]
	}
	return be.Uint32(rest[4:])
}

// An ICMPKind is what an ICMP message is to a connection.
type ICMPKind uint8

// The kinds.
const (
	OtherICMP ICMPKind = iota
	EchoRequest
	EchoReply
	ICMPError
)

// KindOfICMP returns the kind of a type of ICMP (RFC 792) or ICMPv6 (RFC 4443).
func KindOfICMP(ipv6 bool, icmpType uint8) ICMPKind {
	switch {
	case icmpType == EchoRequestType(ipv6):
		return EchoRequest
	case ipv6 && icmpType == 129, !ipv6 && icmpType == 0:
		return EchoReply
	case ipv6 && icmpType < 128, !ipv6 && (icmpType == 3 || icmpType == 11 || icmpType == 12):
		return ICMPError
	}
	return OtherICMP
}

// EchoRequestType returns the ICMP type of a ping.
func EchoRequestType(ipv6 bool) uint8 {
	if ipv6 {
		return 128
	}
	return 8
}

// A Quote is the start of the packet that an ICMP error is about.
type Quote struct {
	Src, Dst  flow.Value
	Proto     uint8
	Transport []byte // at least 8 bytes
}

// Quote reads an ICMP error. It fails if that quotes too little, or a later fragment.
func (p *Packet) Quote() (q Quote, ok bool) {
	b := p.Transport()[icmpLen:]
	if p.isIPv4() {
		if len(b) < ipv4Len || b[0]>>4 != 4 || b[0]&0xf < ipv4Len/4 || be.Uint16(b[6:])&0x1fff != 0 {
			return q, false
		}
		q = Quote{flow.Uint(uint64(be.Uint32(b[12:]))), flow.Uint(uint64(be.Uint32(b[16:]))), b[9], b[min(int(b[0]&0xf)*4, len(b)):]}
		return q, len(q.Transport) >= 8
	}
	if len(b) < ipv6Len || b[0]>>4 != 6 {
		return q, false
	}
	q = Quote{ipv6(b[8:]), ipv6(b[24:]), b[6], b[ipv6Len:]}
	for b = q.Transport; isExtension(q.Proto); b = q.Transport {
		if len(b) < 8 || q.Proto == extFragment && be.Uint16(b[2:])>>3 != 0 {
			return q, false
		}
		q.Proto, q.Transport = b[0], b[min(extensionLen(q.Proto, b), len(b)):]
	}
	return q, len(q.Transport) >= 8
}
