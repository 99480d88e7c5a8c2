package packet

import "github.com/weftnet/weft/datapath/flow"

// This file is VXLAN within a tenant's network, which layers put frames into and take them out of.

// Kinds of Edit that are no action. Encap's Value is the key of the outer headers.
const (
	Encap flow.ActionKind = 0x80 + iota
	Decap
)

// A VXLAN packet's key has its VNI, under a flag, in bits that UDP leaves free.
const (
	vniWord = 7
	vniFlag = 1 << 24
)

// VNIMask covers them.
var VNIMask = flow.Key{vniWord: vniFlag | flow.MaxVNI}

// VNI returns that of a UDP packet's key, if the packet is VXLAN.
func VNI(k *flow.Key) (vni uint32, ok bool) {
	return uint32(k[vniWord] & flow.MaxVNI), k[vniWord]&vniFlag != 0
}

func (p *Packet) parseVNI(udp []byte) {
	if vni, frame, ok := ParseVXLAN(udp[udpLen:]); ok && len(frame) >= EthLen {
		p.Key[vniWord] |= vniFlag | uint64(vni)
	}
}

// TunnelKey returns the key of a tunnel's packets. Their source port is fixed, so that they are one flow.
func TunnelKey(t *flow.Tunnel) (k flow.Key) {
	if k.SetUint(flow.EthType, flow.EthIPv6); t.Src.Is4() {
		k.SetUint(flow.EthType, flow.EthIPv4)
	}
	k.Set(flow.EthSrc, t.SrcMAC.Value())
	k.Set(flow.EthDst, t.DstMAC.Value())
	k.Set(flow.IPv6Src, flow.IP(t.Src))
	k.Set(flow.IPv6Dst, flow.IP(t.Dst))
	k.SetUint(flow.IPTTL, 64)
	k.SetUint(flow.IPProto, flow.ProtoUDP)
	k.SetUint(flow.SrcPort, 0xc000|uint64(t.VNI))
	k.SetUint(flow.DstPort, VXLANPort)
	k[vniWord] |= vniFlag | uint64(t.VNI)
	return k
}

// encap leaves the UDP checksum out, over IPv6 too (RFC 6935).
func (p *Packet) encap(k *flow.Key) flow.Reason {
	v4, size := k.Uint(flow.EthType) == flow.EthIPv4, ipv6Len
	if v4 {
		size = ipv4Len
	}
	if size+udpLen+VXLANLen+len(p.Data) > 0xffff {
		return flow.DropTooBig
	}
	b := p.resize(0, EthLen+size+udpLen+VXLANLen)
	clear(b)
	*(*flow.MAC)(b), *(*flow.MAC)(b[6:]) = k.Get(flow.EthDst).MAC(), k.Get(flow.EthSrc).MAC()
	be.PutUint16(b[12:], uint16(k.Uint(flow.EthType)))

	ip, udp := b[EthLen:], b[EthLen+size:]
	class, ttl := uint8(k.Uint(flow.IPDSCP)<<2|k.Uint(flow.IPECN)), uint8(k.Uint(flow.IPTTL))
	if v4 {
		const dontFragment = 0x40
		ip[0], ip[1], ip[6], ip[8], ip[9] = 0x45, class, dontFragment, ttl, flow.ProtoUDP
	} else {
		ip[0], ip[1], ip[6], ip[7] = 0x60|class>>4, class<<4, flow.ProtoUDP, ttl
	}
	putAddresses(addresses(ip), k.Get(flow.IPv6Src), k.Get(flow.IPv6Dst))
	setIPLength(ip, len(p.Data)-EthLen, 0)
	be.PutUint32(udp, uint32(k.Uint(flow.SrcPort)<<16|k.Uint(flow.DstPort)))
	be.PutUint16(udp[4:], uint16(len(p.Data)-EthLen-size))
	vni, _ := VNI(k)
	PutVXLAN(udp[udpLen:], vni)
	return p.reparse()
}

func (p *Packet) isVXLAN() bool {
	_, flagged := VNI(&p.Key)
	return flagged && p.IsIP() && p.proto() == flow.ProtoUDP
}

func (p *Packet) decap() flow.Reason {
	at, offload := p.l4+udpLen+VXLANLen, p.Offload
	switch outer := int(offload.Start) < at; {
	case !p.isVXLAN():
		return flow.DropMalformedTunnel
	case outer && offload.Segments != 0:
		return flow.DropMalformedOffload
	case outer:
		offload = Offload{}
	default:
		offload.Start -= uint16(at)
	}
	return p.Parse(p.Data[:copy(p.Data, p.Data[at:p.end])], offload)
}

// recoverNested is RecoverOffload for the frame within. It is never too large.
func (p *Packet) recoverNested() {
	var inner Packet
	at := p.l4 + udpLen + VXLANLen
	if inner.Parse(p.Data[at:p.end], Offload{}) != 0 {
		return
	}
	if field, pseudo := inner.transport(); field != nil && be.Uint16(field) == pseudo && at+inner.l4+60 <= MaxHead {
		p.Offload = Offload{Partial: true, Start: uint16(at + inner.l4), Offset: uint16(checksumOffset(inner.proto()))}
		p.checkOffload()
	}
}
