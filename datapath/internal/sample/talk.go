package sample

import (
	"net/netip"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
)

// A Party is one end of a connection.
type Party struct {
	MAC  flow.MAC
	Addr netip.Addr
	Port uint16
}

// Guest returns the party behind a port of the sample networks, with one of its own ports.
func Guest(n byte, v6 bool, port uint16) Party {
	if v6 {
		return Party{flow.MAC{2, 5: n}, netip.AddrFrom16([16]byte{0xfd, 15: n}), port}
	}
	return Party{flow.MAC{2, 5: n}, netip.AddrFrom4([4]byte{10, 0, 0, n}), port}
}

// IP returns a frame to another party.
func (p Party) IP(to Party, proto layers.IPProtocol, rest ...gopacket.SerializableLayer) []byte {
	eth := &layers.Ethernet{SrcMAC: p.MAC[:], DstMAC: to.MAC[:], EthernetType: layers.EthernetTypeIPv4}
	var ip gopacket.SerializableLayer = &layers.IPv4{Version: 4, SrcIP: p.Addr.AsSlice(), DstIP: to.Addr.AsSlice(), Protocol: proto, TTL: 64}
	if p.Addr.Is6() {
		eth.EthernetType, ip = layers.EthernetTypeIPv6, &layers.IPv6{Version: 6, SrcIP: p.Addr.AsSlice(), DstIP: to.Addr.AsSlice(), NextHeader: proto, HopLimit: 64}
	}
	return Serialize(append([]gopacket.SerializableLayer{eth, ip}, rest...)...)
}

// TCP returns a segment with the bits of flow.TCPFlags.
func (p Party) TCP(to Party, flags uint8, seq, ack uint32, length int) []byte {
	return p.IP(to, layers.IPProtocolTCP, &layers.TCP{
		SrcPort: layers.TCPPort(p.Port), DstPort: layers.TCPPort(to.Port), Seq: seq, Ack: ack,
		FIN: flags&1 != 0, SYN: flags&2 != 0, RST: flags&4 != 0, ACK: flags&0x10 != 0,
	}, gopacket.Payload(make([]byte, length)))
}

// UDP returns a datagram.
func (p Party) UDP(to Party) []byte {
	return p.IP(to, layers.IPProtocolUDP, &layers.UDP{SrcPort: layers.UDPPort(p.Port), DstPort: layers.UDPPort(to.Port)}, gopacket.Payload("datagram"))
}

// ICMP returns a message with the type for its version of IP, and the rest of its header and its body.
func (p Party) ICMP(to Party, v4, v6 uint8, id uint16, body []byte) []byte {
	if p.Addr.Is6() {
		return p.IP(to, layers.IPProtocolICMPv6, &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(v6, 0)}, &layers.ICMPv6Echo{Identifier: id}, gopacket.Payload(body))
	}
	return p.IP(to, layers.IPProtocolICMPv4, &layers.ICMPv4{TypeCode: layers.CreateICMPv4TypeCode(v4, 0), Id: id}, gopacket.Payload(body))
}

// Ping returns an echo request.
func (p Party) Ping(to Party, id uint16) []byte { return p.ICMP(to, 8, 128, id, nil) }

// Pong returns an echo reply.
func (p Party) Pong(to Party, id uint16) []byte { return p.ICMP(to, 0, 129, id, nil) }

// Unreachable returns an error about a frame.
func (p Party) Unreachable(to Party, frame []byte) []byte { return p.ICMP(to, 3, 1, 0, frame[14:]) }

// Fragment returns 16 bytes of a datagram: its first, or a later one.
func (p Party) Fragment(to Party, id uint16, later bool) []byte {
	var offset byte
	if later {
		offset = 2
	}
	frame := p.UDP(to)
	if p.Addr.Is6() {
		header := []byte{flow.ProtoUDP, 0, 0, offset<<3 | 1, 0, 0, byte(id >> 8), byte(id)}
		return p.IP(to, layers.IPProtocolIPv6Fragment, gopacket.Payload(append(header, frame[54:]...)))
	}
	copy(frame[18:], []byte{byte(id >> 8), byte(id), 0x20, offset})
	return frame
}

// Talk returns a frame between two parties, drawn from so few that they often make a connection.
func (s Source) Talk(from, to byte) []byte {
	v6, ports := s.OneIn(4), [2]uint16{Pick[uint16](s, 80, 22), 40000}
	if s.OneIn(6) != (from < to) {
		ports[0], ports[1] = ports[1], ports[0]
	}
	a, b := Guest(from, v6, ports[0]), Guest(to, v6, ports[1])
	switch s.IntN(16) {
	case 0, 1:
		return a.UDP(b)
	case 2:
		return a.Ping(b, 7)
	case 3:
		return a.Pong(b, 7)
	case 4:
		return Pick(s, a.Unreachable(b, b.UDP(a)), a.Fragment(b, 1, false), a.Fragment(b, 1, true))
	}
	const fin, syn, rst, ack = 1, 2, 4, 0x10
	flags := Pick[uint8](s, syn, syn, syn, syn|ack, syn|ack, syn|ack, ack, ack, ack, ack, ack, fin|ack, rst, rst|ack, syn|fin, 0)
	seq := Pick[uint32](s, 0, 0, 0, 0, 0, 1, 9)
	if flags&syn != 0 {
		seq-- // which wraps
	}
	return a.TCP(b, flags, seq, Pick[uint32](s, 0, 0, 0, 0, 0, 1, 9), Pick(s, 0, 0, 0, 9))
}

// Firewalled returns a snapshot in which ports 1 and 2 are here and port 3 is on another host, each
// for the Guest of that number. Those here have layers of groups, mostly stateful.
func (s Source) Firewalled() *hostproto.Update {
	u := &hostproto.Update{Kind: hostproto.Update_KIND_SNAPSHOT, Switches: []*hostproto.Switch{{Id: Switch, FloodLabel: FloodLabel}}}
	for n := range byte(3) {
		mac := Guest(n+1, false, 0).MAC
		p := &hostproto.Port{Id: int64(n + 1), Switch: Switch, Number: uint32(n + 1), Label: FloodLabel + uint32(n+1), TunnelIp: Hosts[0].String()}
		if n < 2 {
			mark := []flow.LayerRule{{Effect: flow.Effect{Actions: []flow.Action{flow.Set(flow.IPDSCP, flow.Uint(s.Uint64N(2)))}}}}
			p.TunnelIp, p.Attachment = "", &hostproto.Attachment{Mac: mac[:], MaxConnections: Pick[uint32](s, 0, 0, 3), Layers: []*hostproto.Layer{
				hostproto.EncodeLayer(flow.Layer{Name: "inner", Stateful: true, Groups: []flow.RuleGroup{s.group("own"), {Name: "common", Shared: true}}}),
				hostproto.EncodeLayer(flow.Layer{Name: "mark", Groups: []flow.RuleGroup{{Out: mark, In: mark}}}),
				hostproto.EncodeLayer(flow.Layer{Name: "outer", Stateful: n == 0, Groups: []flow.RuleGroup{s.group("own")}}),
			}}
		}
		u.Ports = append(u.Ports, p)
		u.Rules = append(u.Rules, hostproto.EncodeRule(Switch, flow.Rule{
			Match: flow.Match{}.Equal(flow.EthDst, mac.Value()), Actions: []flow.Action{flow.DecTTL(), flow.Output(flow.Port(n + 1))},
		}))
	}
	u.RuleGroups = []*hostproto.RuleGroup{hostproto.EncodeRuleGroup(s.group("common"))}
	member := Guest(1+byte(s.IntN(3)), s.OneIn(2), 0).Addr
	u.AddressSets = []*hostproto.AddressSet{hostproto.EncodeAddressSet("some", []netip.Prefix{netip.PrefixFrom(member, member.BitLen()-s.IntN(2))})}
	return u
}

func (s Source) group(name string) flow.RuleGroup {
	rules := func() (all []flow.LayerRule) {
		for i := range s.Uint64N(3) {
			r := flow.LayerRule{
				Match:  flow.Match{}.Is(flow.EthType, Pick[uint64](s, flow.EthIPv4, flow.EthIPv6)).Is(flow.IPProto, Pick[uint64](s, flow.ProtoTCP, flow.ProtoUDP)),
				SrcSet: Pick(s, "", "", "some"), DstSet: Pick(s, "", "", "some"), Final: s.OneIn(2), Log: s.OneIn(12), Cookie: i,
			}
			if r.Match = r.Match.Is(Pick(s, flow.SrcPort, flow.DstPort), Pick[uint64](s, 22, 80)); s.OneIn(2) {
				r.Actions, r.Reject = []flow.Action{flow.Drop(flow.DropFirewall)}, s.OneIn(6)
			}
			all = append(all, r)
		}
		return all
	}
	return flow.RuleGroup{Name: name, Out: rules(), In: rules()}
}
