package trace

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/schema"
)

const (
	echoRequest   = 8
	echoRequestV6 = 128
	tcpSYN        = 2
)

var (
	broadcastMAC = flow.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
	broadcastIP  = netip.AddrFrom4([4]byte{255, 255, 255, 255})
)

// receiver returns the endpoint that has the destination address, or what stands in for one.
func (d *description) receiver(n *schema.Network) *schema.Endpoint {
	for i := range n.Endpoints {
		e := &n.Endpoints[i]
		if d.has(flow.EthDst) && d.values[flow.EthDst].MAC() == flow.MAC(e.MAC) {
			return e
		}
		for _, f := range []flow.Field{flow.IPv4Dst, flow.IPv6Dst} {
			if d.has(f) && (slices.Contains(e.IPs, d.ip(f)) || d.ip(f) == flow.MAC(e.MAC).LinkLocal()) {
				return e
			}
		}
	}
	for _, f := range []flow.Field{flow.IPv4Dst, flow.IPv6Dst} {
		if d.has(f) {
			return standIn(n, d.ip(f))
		}
	}
	return nil
}

// complete fills in what the words left open, towards a ping from one endpoint
// to the other. If to is nil, the packet is for everyone.
func (d *description) complete(from, to *schema.Endpoint) error {
	d.fallback(flow.EthSrc, flow.MAC(from.MAC).Value())
	if d.has(flow.VLANPCP) {
		d.fallback(flow.VLANID, flow.Uint(flow.VLANPresent))
	}
	if d.uint(flow.IPProto) != flow.ProtoICMPv6 && address(from, true).IsValid() && (to == nil || address(to, true).IsValid()) {
		d.fallback(flow.EthType, flow.Uint(flow.EthIPv4))
	}
	d.fallback(flow.EthType, flow.Uint(flow.EthIPv6))

	var err error
	switch d.uint(flow.EthType) {
	case flow.EthARP:
		err = d.completeARP(from, to)
	case flow.EthIPv4:
		err = d.completeIP(from, to, true)
	case flow.EthIPv6:
		err = d.completeIP(from, to, false)
	case flow.EthMPLS, flow.EthMPLSMulticast:
		d.fallback(flow.MPLSBOS, flow.Uint(1))
		d.fallback(flow.MPLSTTL, flow.Uint(64))
	}
	if to != nil {
		d.fallback(flow.EthDst, flow.MAC(to.MAC).Value())
	}
	d.fallback(flow.EthDst, broadcastMAC.Value())
	return err
}

// address returns an endpoint's first address of a family. Every endpoint has an
// IPv6 one, if only the link-local address that derives from its MAC.
func address(e *schema.Endpoint, v4 bool) netip.Addr {
	if i := slices.IndexFunc(e.IPs, func(ip netip.Addr) bool { return ip.Is4() == v4 }); i >= 0 {
		return e.IPs[i]
	}
	if v4 {
		return netip.Addr{}
	}
	return flow.MAC(e.MAC).LinkLocal()
}

// fallbackIP gives a field an endpoint's address, unless it has a value.
func (d *description) fallbackIP(f flow.Field, e *schema.Endpoint, v4 bool) error {
	switch {
	case d.has(f):
	case e == nil:
		return fmt.Errorf("the packet needs a target: give --to ENDPOINT or %v=ADDRESS", f)
	case !address(e, v4).IsValid():
		return fmt.Errorf("endpoint %q has no IPv4 address: give %v=ADDRESS", e.PortName(), f)
	default:
		d.values[f] = flow.IP(address(e, v4))
	}
	return nil
}

func (d *description) completeARP(from, to *schema.Endpoint) error {
	d.fallback(flow.ARPOp, flow.Uint(flow.ARPRequest))
	d.fallback(flow.ARPSenderMAC, flow.MAC(from.MAC).Value())
	if d.uint(flow.ARPOp) == flow.ARPRequest {
		d.fallback(flow.EthDst, broadcastMAC.Value())
	} else if to != nil {
		d.fallback(flow.ARPTargetMAC, flow.MAC(to.MAC).Value())
	}
	if err := d.fallbackIP(flow.ARPSenderIP, from, true); err != nil {
		return err
	}
	return d.fallbackIP(flow.ARPTargetIP, to, true)
}

func (d *description) completeIP(from, to *schema.Endpoint, v4 bool) error {
	src, dst, icmp, echo, everyone := flow.IPv4Src, flow.IPv4Dst, uint64(flow.ProtoICMP), uint64(echoRequest), broadcastIP
	if !v4 {
		src, dst, icmp, echo, everyone = flow.IPv6Src, flow.IPv6Dst, flow.ProtoICMPv6, echoRequestV6, netip.IPv6LinkLocalAllNodes()
	}
	if d.icmp != "" {
		if err := d.give(flow.IPProto, flow.Uint(icmp), d.icmp); err != nil {
			return err
		}
	}
	d.fallback(flow.IPProto, flow.Uint(icmp))
	d.fallback(flow.ICMPType, flow.Uint(echo))
	d.fallback(flow.SrcPort, flow.Uint(49152))
	d.fallback(flow.DstPort, flow.Uint(80))
	d.fallback(flow.TCPFlags, flow.Uint(tcpSYN))
	if !v4 && d.isND() {
		if err := d.completeND(from, to); err != nil {
			return err
		}
	}
	d.fallback(flow.IPTTL, flow.Uint(64))
	if err := d.fallbackIP(src, from, v4); err != nil {
		return err
	}
	if to == nil {
		d.fallback(dst, flow.IP(everyone))
	}
	if err := d.fallbackIP(dst, to, v4); err != nil {
		return err
	}
	switch ip := d.ip(dst); {
	case ip.IsMulticast() && v4: // RFC 1112, section 6.4
		d.fallback(flow.EthDst, flow.Uint(0x01005e<<24|d.uint(dst)&0x7fffff))
	case ip.IsMulticast(): // RFC 2464, section 7
		d.fallback(flow.EthDst, flow.Uint(0x3333<<32|d.uint(dst)&0xffffffff))
	case ip == broadcastIP:
		d.fallback(flow.EthDst, broadcastMAC.Value())
	case to == nil && !d.has(flow.EthDst):
		return fmt.Errorf("no endpoint has the address %v: give the next hop with --to ENDPOINT or eth_dst=MAC", ip)
	}
	return nil
}

func (d *description) isND() bool {
	kind := d.uint(flow.ICMPType)
	return d.uint(flow.IPProto) == flow.ProtoICMPv6 && kind >= flow.NDRouterSolicit && kind <= flow.NDRedirect
}

// completeND follows RFC 4861, sections 4.3 and 4.4.
func (d *description) completeND(from, to *schema.Endpoint) error {
	d.fallback(flow.IPTTL, flow.Uint(255))
	switch d.uint(flow.ICMPType) {
	case flow.NDNeighbourSolicit:
		if err := d.fallbackIP(flow.NDTarget, to, false); err != nil {
			return err
		}
		d.fallback(flow.NDSourceMAC, flow.MAC(from.MAC).Value())
		d.fallback(flow.IPv6Dst, flow.Value{Hi: 0xff02 << 48, Lo: 0x1ff<<24 | d.uint(flow.NDTarget)&0xffffff})
	case flow.NDNeighbourAdvert:
		d.fallback(flow.NDTargetMAC, flow.MAC(from.MAC).Value())
		return d.fallbackIP(flow.NDTarget, from, false)
	}
	return nil
}

// ip returns the value of IPv4Dst or IPv6Dst.
func (d *description) ip(f flow.Field) netip.Addr {
	if f == flow.IPv4Dst {
		return netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, uint32(d.uint(f)))))
	}
	return netip.AddrFrom16([16]byte(d.append(nil, f, 16)))
}
