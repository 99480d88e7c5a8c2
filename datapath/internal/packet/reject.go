package packet

import (
	"math/bits"

	"github.com/weftnet/weft/datapath/flow"
)

// The most that an ICMP error may be long (RFC 1812, section 4.3.2.3, and RFC 4443, section 2.4).
const maxErrorIPv4, maxErrorIPv6 = 576, 1280

// Reject appends to b what tells the sender that the packet is refused: a reset for TCP, and
// else an ICMP error. It appends nothing for a packet that must not be answered so (RFC 1122, section 3.2.2).
func (p *Packet) Reject(b []byte) []byte {
	if !p.answerable() {
		return b
	}
	ip, proto := p.Data[p.l3:p.end], p.icmp()
	if p.proto() == flow.ProtoTCP {
		proto = flow.ProtoTCP
	}
	b = append(append(append(b, p.Data[6:12]...), p.Data[:6]...), p.Data[12:p.l3]...)
	l3, both := len(b), addresses(ip)
	if p.isIPv4() {
		b = append(b, 0x45, 0, 0, 0, 0, 0, 0x40, 0, 64, proto, 0, 0)
	} else {
		b = append(b, 0x60, 0, 0, 0, 0, 0, proto, 64)
	}
	b = append(append(b, both[len(both)/2:]...), both[:len(both)/2]...)
	l4 := len(b)
	switch proto {
	case flow.ProtoTCP:
		b = p.appendReset(b)
	case flow.ProtoICMP: // communication administratively prohibited
		b = append(append(b, 3, 13, 0, 0, 0, 0, 0, 0), ip[:min(len(ip), maxErrorIPv4-ipv4Len-icmpLen)]...)
	default: // the same
		b = append(append(b, 1, 1, 0, 0, 0, 0, 0, 0), ip[:min(len(ip), maxErrorIPv6-ipv6Len-icmpLen)]...)
	}
	setIPLength(b[l3:], len(b)-l3, 0)
	var pseudo uint16
	if proto != flow.ProtoICMP {
		pseudo = pseudoSum(b[l3:], proto, len(b)-l4)
	}
	be.PutUint16(b[l4+checksumOffset(proto):], ^sum(b[l4:], pseudo))
	return b
}

func (p *Packet) icmp() uint8 {
	if p.isIPv4() {
		return flow.ProtoICMP
	}
	return flow.ProtoICMPv6
}

func (p *Packet) answerable() bool {
	if !p.IsIP() || (p.Data[0]|p.Data[6])&1 != 0 || p.Key.Uint(flow.IPFrag)&flow.FragLater != 0 {
		return false
	}
	for _, addr := range [...]flow.Value{p.Key.Get(flow.IPv6Src), p.Key.Get(flow.IPv6Dst)} {
		if addr == (flow.Value{}) || addr.Hi>>56 == 0xff || p.isIPv4() && addr.Lo>>29 == 7 {
			return false
		}
	}
	if p.proto() == p.icmp() {
		return KindOfICMP(!p.isIPv4(), uint8(p.Key.Uint(flow.ICMPType))) == EchoRequest
	}
	return p.Key.Uint(flow.TCPFlags)&RST == 0
}

// appendReset follows RFC 9293, section 3.10.7.1.
func (p *Packet) appendReset(b []byte) []byte {
	tcp, had := p.Transport(), uint32(p.Key.Uint(flow.TCPFlags))
	theirSeq, theirAck, length := p.Sequence()
	seq, ack, flags := theirAck, uint32(0), byte(RST)
	if had&ACK == 0 {
		// SYN and FIN each take a sequence number.
		seq, ack, flags = 0, theirSeq+length+uint32(bits.OnesCount32(had&(SYN|FIN))), RST|ACK
	}
	b = be.AppendUint32(be.AppendUint32(append(b, tcp[2], tcp[3], tcp[0], tcp[1]), seq), ack)
	return append(b, tcpLen/4<<4, flags, 0, 0, 0, 0, 0, 0)
}
