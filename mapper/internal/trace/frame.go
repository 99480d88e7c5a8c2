package trace

import (
	"encoding/binary"
	"fmt"
	"strings"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/header"
	"github.com/weftnet/weft/schema"
)

const (
	minFrame       = 60 // without the frame check sequence
	ipv6Fragment   = 44
	fragmentOffset = 185 // in units of 8 bytes: the second fragment at an MTU of 1500
)

var be = binary.BigEndian

// buildFrame returns the frame that the words describe. It reads the frame back
// with the switch's own parser, so no word is silently without effect.
func buildFrame(n *schema.Network, from, to *schema.Endpoint, words []string) ([]byte, error) {
	d, err := parseWords(words)
	if err != nil {
		return nil, err
	}
	if to == nil {
		to = d.receiver(n)
	}
	if to, err = d.aimAtBalancer(n, from, to); err != nil {
		return nil, err
	}
	if err := d.complete(from, to); err != nil {
		return nil, err
	}
	frame := d.ethernet()
	key, err := header.Parse(frame)
	if err != nil {
		return nil, fmt.Errorf("no valid packet fits the description: %w", err)
	}
	if d.icmp != "" && !key.Has(flow.ICMPType, new(flow.Key)) {
		return nil, fmt.Errorf("%.80q does not fit the rest of the packet (%s)", d.icmp, describe(frame, nil))
	}
	for _, f := range flow.Fields() {
		switch word, given := d.causes[f]; {
		case !given || key.Has(f, new(flow.Key)) && key.Get(f) == d.values[f]:
		case (f == flow.SrcPort || f == flow.DstPort) && d.causes[flow.IPProto] == "":
			return nil, fmt.Errorf("%.80q needs a protocol: add tcp, udp or sctp", word)
		default:
			return nil, fmt.Errorf("%.80q does not fit the rest of the packet (%s)", word, describe(frame, nil))
		}
	}
	return frame, nil
}

// append adds the last size bytes of a field's value to b.
func (d *description) append(b []byte, f flow.Field, size int) []byte {
	whole := be.AppendUint64(be.AppendUint64(nil, d.values[f].Hi), d.values[f].Lo)
	return append(b, whole[len(whole)-size:]...)
}

// ethernet writes the frame. Checksums stay zero, since no rule can see them and
// the frame is never sent.
func (d *description) ethernet() []byte {
	b := d.append(d.append(nil, flow.EthDst, 6), flow.EthSrc, 6)
	if id := d.uint(flow.VLANID); id != 0 {
		b = be.AppendUint32(b, uint32(flow.EthVLAN<<16|d.uint(flow.VLANPCP)<<13|id&^flow.VLANPresent))
	}
	b = d.append(b, flow.EthType, 2)
	switch d.uint(flow.EthType) {
	case flow.EthARP:
		b = d.append(append(b, 0, 1, 8, 0, 6, 4), flow.ARPOp, 2)
		b = d.append(d.append(b, flow.ARPSenderMAC, 6), flow.ARPSenderIP, 4)
		b = d.append(d.append(b, flow.ARPTargetMAC, 6), flow.ARPTargetIP, 4)
	case flow.EthIPv4:
		b = d.ipv4(b)
	case flow.EthIPv6:
		b = d.ipv6(b)
	case flow.EthMPLS, flow.EthMPLSMulticast:
		b = be.AppendUint32(b, uint32(d.uint(flow.MPLSLabel)<<12|d.uint(flow.MPLSTC)<<9|d.uint(flow.MPLSBOS)<<8|d.uint(flow.MPLSTTL)))
	case flow.EthPBB:
		b = d.append(d.append(d.append(b, flow.PBBISID, 4), flow.EthDst, 6), flow.EthSrc, 6)
	}
	return append(b, make([]byte, max(0, minFrame-len(b)))...)
}

func (d *description) trafficClass() uint64 { return d.uint(flow.IPDSCP)<<2 | d.uint(flow.IPECN) }

// fragment returns the offset and the "more fragments" flag.
func (d *description) fragment() (offset, more uint16) {
	if d.uint(flow.IPFrag)&flow.FragLater != 0 {
		return fragmentOffset, 0
	}
	return 0, uint16(d.uint(flow.IPFrag))
}

func (d *description) ipv4(b []byte) []byte {
	payload := d.transport()
	offset, more := d.fragment()
	b = be.AppendUint16(append(b, 0x45, byte(d.trafficClass())), uint16(20+len(payload)))
	b = be.AppendUint16(append(b, 0, 0), more<<13|offset)
	b = append(b, byte(d.uint(flow.IPTTL)), byte(d.uint(flow.IPProto)), 0, 0)
	return append(d.append(d.append(b, flow.IPv4Src, 4), flow.IPv4Dst, 4), payload...)
}

func (d *description) ipv6(b []byte) []byte {
	payload, next := d.transport(), byte(d.uint(flow.IPProto))
	if offset, more := d.fragment(); offset|more != 0 {
		extension := be.AppendUint32(be.AppendUint16([]byte{next, 0}, offset<<3|more), 0)
		payload, next = append(extension, payload...), ipv6Fragment
	}
	b = be.AppendUint32(b, uint32(6<<28|d.trafficClass()<<20|d.uint(flow.IPv6Label)))
	b = append(be.AppendUint16(b, uint16(len(payload))), next, byte(d.uint(flow.IPTTL)))
	return append(d.append(d.append(b, flow.IPv6Src, 16), flow.IPv6Dst, 16), payload...)
}

func (d *description) transport() []byte {
	ports := d.append(d.append(nil, flow.SrcPort, 2), flow.DstPort, 2)
	switch d.uint(flow.IPProto) {
	case flow.ProtoTCP:
		b := be.AppendUint16(append(ports, make([]byte, 8)...), uint16(5<<12|d.uint(flow.TCPFlags)))
		return append(b, 0xff, 0xff, 0, 0, 0, 0)
	case flow.ProtoUDP:
		return append(ports, 0, 8, 0, 0)
	case flow.ProtoSCTP:
		return append(ports, make([]byte, 8)...)
	case flow.ProtoICMP, flow.ProtoICMPv6:
		b := append(d.append(d.append(nil, flow.ICMPType, 1), flow.ICMPCode, 1), make([]byte, 6)...)
		if d.isND() {
			return d.neighbourDiscovery(b)
		}
		return b
	}
	return make([]byte, 8)
}

// neighbourDiscovery adds what follows the first 8 bytes (RFC 4861, section 4).
func (d *description) neighbourDiscovery(b []byte) []byte {
	switch d.uint(flow.ICMPType) {
	case flow.NDRouterAdvert:
		b = append(b, make([]byte, 8)...)
	case flow.NDNeighbourSolicit, flow.NDNeighbourAdvert:
		b = d.append(b, flow.NDTarget, 16)
	case flow.NDRedirect:
		b = d.append(d.append(b, flow.NDTarget, 16), flow.NDTarget, 16)
	}
	for i, f := range []flow.Field{flow.NDSourceMAC, flow.NDTargetMAC} {
		if d.uint(f) != 0 {
			b = d.append(append(b, byte(i+1), 1), f, 6)
		}
	}
	return b
}

// describe lists the fields of a frame that are not zero or, given the frame that
// it was before, those that differ.
func describe(frame, before []byte) string {
	key, err := header.Parse(frame)
	if err != nil {
		return err.Error()
	}
	old, _ := header.Parse(before) // without one, every field was zero
	var words []string
	for _, f := range flow.Fields() {
		var was flow.Value
		if old.Has(f, new(flow.Key)) {
			was = old.Get(f)
		}
		if key.Has(f, new(flow.Key)) && key.Get(f) != was {
			words = append(words, flow.Match{}.Equal(f, key.Get(f)).String())
		}
	}
	return strings.Join(words, " ")
}
