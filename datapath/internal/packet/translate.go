package packet

import "github.com/weftnet/weft/datapath/flow"

// This file has the rewrites that reach beyond the key.

// Ends are a packet's addresses and ports. A ping has its id as the source port.
type Ends struct {
	Src, Dst         flow.Value
	SrcPort, DstPort uint16
}

// Turned returns the ends of a reply, in a protocol.
func (e Ends) Turned(proto uint8) Ends {
	if e.Src, e.Dst = e.Dst, e.Src; HasPorts(proto) {
		e.SrcPort, e.DstPort = e.DstPort, e.SrcPort
	}
	return e
}

// HasPorts reports whether an IP protocol's header begins with them.
func HasPorts(proto uint8) bool {
	return proto == flow.ProtoTCP || proto == flow.ProtoUDP || proto == flow.ProtoSCTP
}

func (p *Packet) isLaterFragment() bool { return p.Key.Uint(flow.IPFrag)&flow.FragLater != 0 }

func (p *Packet) kindOfICMP() ICMPKind {
	if !p.IsIP() || p.proto() != p.icmp() || p.isLaterFragment() {
		return OtherICMP
	}
	return KindOfICMP(!p.isIPv4(), uint8(p.Key.Uint(flow.ICMPType)))
}

// Translate gives an IP packet of a connection other ends. An ICMP error about the connection
// gets the destination, and the source if it came from the connection's end.
func (p *Packet) Translate(to Ends) {
	r := Rewrite{Mask: flow.MaskOf(flow.IPv6Src, flow.IPv6Dst)}
	r.Value.Set(flow.IPv6Src, to.Src)
	r.Value.Set(flow.IPv6Dst, to.Dst)
	switch kind := p.kindOfICMP(); {
	case kind == ICMPError:
		if q, ok := p.Quote(); ok && q.Dst != p.Key.Get(flow.IPv6Src) {
			r.Value.Set(flow.IPv6Src, p.Key.Get(flow.IPv6Src))
		}
		p.Requote(to)
	case kind != OtherICMP:
		p.SetSourcePort(to.SrcPort)
	case HasPorts(p.proto()) && !p.isLaterFragment():
		r.Mask.SetUint(flow.SrcPort, 0xffff)
		r.Mask.SetUint(flow.DstPort, 0xffff)
		r.Value.SetUint(flow.SrcPort, uint64(to.SrcPort))
		r.Value.SetUint(flow.DstPort, uint64(to.DstPort))
	}
	p.rewrite(&r)
}

// SetSourcePort changes that, or a ping's id.
func (p *Packet) SetSourcePort(port uint16) {
	if kind := p.kindOfICMP(); kind == EchoRequest || kind == EchoReply {
		id := p.Transport()[4:]
		p.adjust(add(port, ^be.Uint16(id)))
		be.PutUint16(id, port)
	} else if HasPorts(p.proto()) && !p.isLaterFragment() {
		r := Rewrite{Mask: flow.MaskOf(flow.SrcPort)}
		r.Value.SetUint(flow.SrcPort, uint64(port))
		p.rewrite(&r)
	}
}

// adjust tells a TCP or ICMP checksum how the sum of its message has changed.
func (p *Packet) adjust(change uint16) {
	if !p.Offload.Partial || int(p.Offload.Start) != p.l4 {
		adjustField(p.Transport()[checksumOffset(p.proto()):], change)
	}
}

func adjustField(checksum []byte, change uint16) {
	if change != 0 && change != 0xffff {
		be.PutUint16(checksum, finish(add(^be.Uint16(checksum), change)))
	}
}

// Requote has an ICMP error quote a reply to a packet that has these ends. It leaves other packets as they are.
func (p *Packet) Requote(to Ends) {
	if p.kindOfICMP() != ICMPError {
		return
	}
	if q, ok := p.Quote(); ok {
		p.requote(&q, to.Turned(q.Proto), true)
	}
}

// followAddresses makes an ICMP error's quote fit the addresses that the error is about to get.
func (p *Packet) followAddresses(r *Rewrite) {
	if p.kindOfICMP() != ICMPError {
		return
	}
	q, ok := p.Quote()
	to, k := Ends{Src: q.Src, Dst: q.Dst}, p.Key.AndNot(&r.Mask).Or(&r.Value)
	if q.Src == p.Key.Get(flow.IPv6Dst) {
		to.Src = k.Get(flow.IPv6Dst)
	}
	if q.Dst == p.Key.Get(flow.IPv6Src) {
		to.Dst = k.Get(flow.IPv6Src)
	}
	if ok {
		p.requote(&q, to, false)
	}
}

// requote keeps the quoted checksums right too, as RFC 5508 asks.
func (p *Packet) requote(q *Quote, to Ends, withPorts bool) {
	ip, l4 := p.Transport()[icmpLen:], q.Transport
	whole, change := sum(ip, 0), ^sum(addresses(ip), 0)
	putAddresses(addresses(ip), to.Src, to.Dst)
	if change = add(change, sum(addresses(ip), 0)); p.isIPv4() {
		adjustField(ip[10:], change)
	}
	if q.Proto == flow.ProtoICMP {
		change = 0 // it has no pseudo-header
	}
	change = add(change, ^sum(l4[:8], 0))
	if withPorts && HasPorts(q.Proto) {
		be.PutUint32(l4, uint32(to.SrcPort)<<16|uint32(to.DstPort))
	} else if withPorts && q.Proto == p.icmp() {
		be.PutUint16(l4[4:], to.SrcPort)
	}
	at := checksumOffset(q.Proto)
	if at != 0 && at+2 <= len(l4) && q.Proto != flow.ProtoSCTP && (q.Proto != flow.ProtoUDP || be.Uint16(l4[at:]) != 0) {
		adjustField(l4[at:], add(change, sum(l4[:8], 0)))
	}
	p.adjust(add(sum(ip, 0), ^whole))
}

func putAddresses(b []byte, src, dst flow.Value) {
	if len(b) == 8 {
		be.PutUint64(b, src.Lo<<32|dst.Lo)
	} else {
		putIPv6(b, src)
		putIPv6(b[16:], dst)
	}
}

// clampMSS lowers what a TCP SYN announces (RFC 9293, section 3.2).
func (p *Packet) clampMSS(most uint16) {
	if !p.IsIP() || p.proto() != flow.ProtoTCP || p.Key.Uint(flow.TCPFlags)&SYN == 0 {
		return
	}
	const end, padding, mss = 0, 1, 2
	header := p.Transport()[:tcpHeaderLen(p.Transport())]
	before := sum(header, 0)
	for b := header[tcpLen:]; len(b) >= 4 && b[0] != end; {
		size := max(int(b[1]), 2)
		if b[0] == padding {
			size = 1
		} else if b[0] == mss && size == 4 {
			be.PutUint16(b[2:], min(be.Uint16(b[2:]), most))
		}
		b = b[min(size, len(b)):]
	}
	p.adjust(add(sum(header, 0), ^before))
}
