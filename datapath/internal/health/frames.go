package health

import (
	"encoding/binary"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/packet"
)

var be = binary.BigEndian

func (s *spec) ports(from uint16) []byte { return be.AppendUint16(be.AppendUint16(nil, from), s.port) }

// segment makes a SYN or a reset.
func (s *spec) segment(guest flow.MAC, from uint16, seq uint32, flags byte) []byte {
	tcp := append(be.AppendUint32(s.ports(from), seq), 0, 0, 0, 0, 5<<4, flags, 0xff, 0xff, 0, 0, 0, 0)
	return s.frame(guest, flow.ProtoTCP, tcp, 16)
}

// datagram makes one without data, which is the least that a service could misread.
func (s *spec) datagram(guest flow.MAC, from uint16) []byte {
	return s.frame(guest, flow.ProtoUDP, append(s.ports(from), 0, 8, 0, 0), 6)
}

// ping makes an echo request that has the token as its id and sequence number.
func (s *spec) ping(guest flow.MAC, token uint32) []byte {
	return s.frame(guest, s.icmp().protocol, be.AppendUint32([]byte{packet.EchoRequestType(s.source.Is6()), 0, 0, 0}, token), 2)
}

// frame finishes a transport header, and puts it into a packet from the source to the target.
func (s *spec) frame(guest flow.MAC, protocol uint8, header []byte, checksumAt int) []byte {
	addresses, size := append(s.source.AsSlice(), s.target.AsSlice()...), byte(len(header))
	sum := checksum(addresses, []byte{0, protocol, 0, size}, header)
	if protocol == flow.ProtoICMP {
		sum = checksum(header)
	} else if protocol == flow.ProtoUDP && sum == 0 {
		sum = 0xffff // zero means "none" (RFC 768)
	}
	be.PutUint16(header[checksumAt:], sum)
	b := append(append(make([]byte, 0, 80), guest[:]...), s.mac[:]...)
	if s.source.Is4() {
		b = append(be.AppendUint16(b, flow.EthIPv4), 0x45, 0, 0, 20+size, 0, 0, 0x40, 0, 64, protocol)
		b = be.AppendUint16(b, checksum(b[packet.EthLen:], addresses))
	} else {
		b = append(be.AppendUint16(b, flow.EthIPv6), 0x60, 0, 0, 0, 0, size, protocol, 64)
	}
	return append(append(b, addresses...), header...)
}

// checksum follows RFC 1071, for parts of even length.
func checksum(parts ...[]byte) uint16 {
	var sum uint32
	for _, b := range parts {
		for ; len(b) > 0; b = b[2:] {
			sum += uint32(be.Uint16(b))
		}
	}
	sum = sum>>16 + sum&0xffff
	return ^uint16(sum>>16 + sum)
}
