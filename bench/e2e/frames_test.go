package e2e

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/weftnet/weft/bench/internal/lab"
)

// Frames are built and read with gopacket, which shares no code with Weft.

const (
	testPort     = 7777
	ethernetSize = 14
)

var (
	broadcastMAC = net.HardwareAddr{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

	broadcast = station{broadcastMAC, netip.MustParseAddr("255.255.255.255")}
	allNodes  = station{net.HardwareAddr{0x33, 0x33, 0, 0, 0, 1}, netip.MustParseAddr("ff02::1")}
)

// A station is one end of a packet.
type station struct {
	mac net.HardwareAddr
	ip  netip.Addr
}

func v4(g *lab.Guest) station { return station{g.MAC, g.IPv4} }
func v6(g *lab.Guest) station { return station{g.MAC, g.IPv6} }

func serialize(parts ...gopacket.SerializableLayer) []byte {
	buf := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, parts...); err != nil {
		panic(err) // a mistake in a test
	}
	return buf.Bytes()
}

// plainFrame has the EtherType that IEEE 802 sets aside for experiments.
func plainFrame(from, to net.HardwareAddr, payload []byte) []byte {
	return serialize(&layers.Ethernet{SrcMAC: from, DstMAC: to, EthernetType: 0x88b5}, gopacket.Payload(payload))
}

type transport interface {
	gopacket.SerializableLayer
	SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
}

func ipFrame(from, to station, protocol layers.IPProtocol, header transport, rest gopacket.SerializableLayer) []byte {
	ethernet := &layers.Ethernet{SrcMAC: from.mac, DstMAC: to.mac, EthernetType: layers.EthernetTypeIPv4}
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	} = &layers.IPv4{Version: 4, TTL: 64, Protocol: protocol, SrcIP: from.ip.AsSlice(), DstIP: to.ip.AsSlice()}
	if from.ip.Is6() {
		ethernet.EthernetType = layers.EthernetTypeIPv6
		ip = &layers.IPv6{Version: 6, HopLimit: 255, NextHeader: protocol, SrcIP: from.ip.AsSlice(), DstIP: to.ip.AsSlice()}
	}
	if err := header.SetNetworkLayerForChecksum(ip); err != nil {
		panic(err)
	}
	return serialize(ethernet, ip, header, rest)
}

func udpFrame(from, to station, payload []byte) []byte {
	return udpFrameTo(from, to, testPort, payload)
}

func udpFrameTo(from, to station, port layers.UDPPort, payload []byte) []byte {
	return udpBetween(from, to, testPort, uint16(port), payload)
}

func udpBetween(from, to station, src, dst uint16, payload []byte) []byte {
	return ipFrame(from, to, layers.IPProtocolUDP, &layers.UDP{SrcPort: layers.UDPPort(src), DstPort: layers.UDPPort(dst)}, gopacket.Payload(payload))
}

// arpFrame carries its mark as Ethernet padding.
func arpFrame(from, to net.HardwareAddr, operation uint16, sender, target station, mark []byte) []byte {
	return serialize(
		&layers.Ethernet{SrcMAC: from, DstMAC: to, EthernetType: layers.EthernetTypeARP},
		&layers.ARP{
			AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: operation,
			SourceHwAddress: sender.mac, SourceProtAddress: sender.ip.AsSlice(),
			DstHwAddress: target.mac, DstProtAddress: target.ip.AsSlice(),
		},
		gopacket.Payload(mark))
}

// advertFrame is a neighbour advertisement that carries its mark as Ethernet padding.
func advertFrame(from, to, claim station, mark []byte) []byte {
	const override = 0x20
	return append(ipFrame(from, to, layers.IPProtocolICMPv6,
		&layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(layers.ICMPv6TypeNeighborAdvertisement, 0)},
		&layers.ICMPv6NeighborAdvertisement{
			Flags: override, TargetAddress: claim.ip.AsSlice(),
			Options: layers.ICMPv6Options{{Type: layers.ICMPv6OptTargetAddress, Data: claim.mac}},
		}), mark...)
}

// tagged returns the frame with a VLAN tag before any that it has.
func tagged(frame []byte, protocol layers.EthernetType, control uint16) []byte {
	return slices.Concat(frame[:12], binary.BigEndian.AppendUint32(nil, uint32(protocol)<<16|uint32(control)), frame[12:])
}

// vxlan returns the payload of a tunnel packet.
func vxlan(label uint32, frame []byte) []byte {
	return serialize(&layers.VXLAN{ValidIDFlag: true, VNI: label}, gopacket.Payload(frame))
}

// tunnelled returns the frames that have arrived inside tunnel packets.
func tunnelled(t *testing.T, c *lab.Capture) (inner []gopacket.Packet) {
	t.Helper()
	for _, frame := range received(t, c, nil) {
		if tunnel := decode(frame).Layer(layers.LayerTypeVXLAN); tunnel != nil {
			inner = append(inner, decode(tunnel.LayerPayload()))
		}
	}
	return inner
}

func decode(frame []byte) gopacket.Packet {
	return gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
}
