package packet

import (
	"fmt"
	"net/netip"

	"github.com/weftnet/weft/datapath/flow"
)

var protoNames = map[uint8]string{flow.ProtoTCP: "tcp", flow.ProtoUDP: "udp", flow.ProtoSCTP: "sctp"}

// Summary describes the packet in a few words: "tcp 10.9.0.2:40000 > 10.9.0.3:22".
func (p *Packet) Summary() string {
	k := &p.Key
	if !p.IsIP() {
		return fmt.Sprintf("type %#04x %v > %v", k.Uint(flow.EthType), k.Get(flow.EthSrc).MAC(), k.Get(flow.EthDst).MAC())
	}
	both := addresses(p.Data[p.l3:])
	src, _ := netip.AddrFromSlice(both[:len(both)/2])
	dst, _ := netip.AddrFromSlice(both[len(both)/2:])
	switch name := protoNames[p.proto()]; {
	case k.Uint(flow.IPFrag)&flow.FragLater != 0:
		return fmt.Sprintf("fragment %v > %v", src, dst)
	case name != "":
		return fmt.Sprintf("%s %v > %v", name, netip.AddrPortFrom(src, uint16(k.Uint(flow.SrcPort))), netip.AddrPortFrom(dst, uint16(k.Uint(flow.DstPort))))
	case p.proto() == p.icmp():
		return fmt.Sprintf("icmp type %d %v > %v", k.Uint(flow.ICMPType), src, dst)
	}
	return fmt.Sprintf("protocol %d %v > %v", p.proto(), src, dst)
}
