package sample

import (
	"net/netip"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
)

// As returns the actions that set a packet's source, or else its destination, to a party's address, and port unless that is zero.
func (p Party) As(source bool) (actions []flow.Action) {
	addr, port := flow.IPv4Dst, flow.DstPort
	if p.Addr.Is6() {
		addr = flow.IPv6Dst
	}
	if source {
		addr, port = addr-1, flow.SrcPort
	}
	if actions = append(actions, flow.Set(addr, flow.IP(p.Addr))); p.Port != 0 {
		actions = append(actions, flow.Set(port, flow.Uint(uint64(p.Port))))
	}
	return actions
}

// Tunnel returns the one to another party.
func (p Party) Tunnel(to Party, vni uint32) *flow.Tunnel {
	return &flow.Tunnel{SrcMAC: p.MAC, DstMAC: to.MAC, Src: p.Addr, Dst: to.Addr, VNI: vni}
}

// VXLAN returns a frame as a layer puts it into that tunnel.
func (p Party) VXLAN(to Party, vni uint32, frame []byte) []byte {
	eth := &layers.Ethernet{SrcMAC: p.MAC[:], DstMAC: to.MAC[:], EthernetType: layers.EthernetTypeIPv4}
	var ip gopacket.SerializableLayer = &layers.IPv4{
		Version: 4, SrcIP: p.Addr.AsSlice(), DstIP: to.Addr.AsSlice(), Protocol: layers.IPProtocolUDP, TTL: 64, Flags: layers.IPv4DontFragment,
	}
	if p.Addr.Is6() {
		eth.EthernetType, ip = layers.EthernetTypeIPv6, &layers.IPv6{Version: 6, SrcIP: p.Addr.AsSlice(), DstIP: to.Addr.AsSlice(), NextHeader: layers.IPProtocolUDP, HopLimit: 64}
	}
	b := Serialize(eth, ip, &layers.UDP{SrcPort: layers.UDPPort(0xc000 | vni), DstPort: 4789}, &layers.VXLAN{ValidIDFlag: true, VNI: vni}, gopacket.Payload(frame))
	clear(b[len(b)-len(frame)-10:][:2])
	return b
}

// SYN returns one that announces an MSS, after some padding.
func (p Party) SYN(to Party, padding int, mss uint16) []byte {
	options := make([]layers.TCPOption, padding, padding+1)
	for i := range options {
		options[i].OptionType = layers.TCPOptionKindNop
	}
	options = append(options, layers.TCPOption{OptionType: layers.TCPOptionKindMSS, OptionData: []byte{byte(mss >> 8), byte(mss)}})
	return p.IP(to, layers.IPProtocolTCP, &layers.TCP{SrcPort: layers.TCPPort(p.Port), DstPort: layers.TCPPort(to.Port), Seq: 1<<32 - 1, SYN: true, Options: options})
}

// Answer returns what the receiver of a frame might send back, or nil.
func (s Source) Answer(frame []byte) []byte {
	decoded := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
	if decoded.NetworkLayer() == nil {
		return nil
	}
	src, dst := decoded.NetworkLayer().NetworkFlow().Endpoints()
	me, peer := Party{MAC: flow.MAC(frame)}, Party{MAC: flow.MAC(frame[6:])}
	me.Addr, _ = netip.AddrFromSlice(dst.Raw())
	peer.Addr, _ = netip.AddrFromSlice(src.Raw())
	if s.OneIn(10) {
		return me.Unreachable(peer, frame)
	}
	if tunnel, is := decoded.Layer(layers.LayerTypeVXLAN).(*layers.VXLAN); is {
		if inner := s.Answer(tunnel.Payload); inner != nil {
			return me.VXLAN(peer, tunnel.VNI, inner)
		}
		return nil
	}
	switch l := decoded.TransportLayer().(type) {
	case *layers.UDP:
		me.Port, peer.Port = uint16(l.DstPort), uint16(l.SrcPort)
		return me.UDP(peer)
	case *layers.TCP:
		const fin, syn, ack = 1, 2, 0x10
		if me.Port, peer.Port = uint16(l.DstPort), uint16(l.SrcPort); l.SYN && !l.ACK {
			return me.TCP(peer, syn|ack, 1<<32-1, l.Seq+1, 0)
		}
		return me.TCP(peer, Pick[uint8](s, ack, ack, ack, fin|ack), 0, 0, Pick(s, 0, 9))
	}
	return me.Pong(peer, 7)
}

// Served is Firewalled with layers that rewrite, pick, look up, meter, tunnel and turn packets round.
func (s Source) Served() *hostproto.Update {
	u := s.Firewalled()
	var entries []flow.Mapping
	for n := range byte(6) {
		if to := Guest(1+n/2, n%2 == 0, 0); !s.OneIn(4) {
			entries = append(entries, flow.Mapping{Address: to.Addr, Effect: s.effect(to.Addr.Is6(), false)})
		}
	}
	u.MappingTables = []*hostproto.MappingTable{hostproto.EncodeMappingTable("table", entries)}
	for n, p := range u.Ports[:2] {
		p.Attachment.Layers, p.Attachment.MaxConnections = p.Attachment.Layers[:Pick(s, 0, 0, 0, 1)], Pick[uint32](s, 0, 0, 0, 5)
		p.Attachment.Meters = []*hostproto.LayerMeter{{Name: "wide", Cap: flow.MaxMeterRate}}
		for _, name := range []string{"a", "b", "c"}[:1+s.IntN(3)] {
			l, g := flow.Layer{Name: name, Selective: !s.OneIn(3)}, flow.RuleGroup{}
			l.Stateful = !l.Selective && s.OneIn(3)
			for range s.IntN(4) {
				g.Out = append(g.Out, s.servingRule(byte(n+1), &l, true))
			}
			for range s.IntN(3) {
				g.In = append(g.In, s.servingRule(byte(n+1), &l, false))
			}
			l.Groups = append(l.Groups, g)
			p.Attachment.Layers = append(p.Attachment.Layers, hostproto.EncodeLayer(l))
		}
	}
	return u
}

func (s Source) effect(v6, encaps bool) flow.Effect {
	to := Guest(1+byte(s.IntN(3)), v6, Pick[uint16](s, 0, 22, 8080))
	e := flow.Effect{Actions: to.As(s.OneIn(3))}
	if s.OneIn(3) {
		e.Actions = append(e.Actions, flow.Set(flow.EthDst, to.MAC.Value()))
	}
	if v6 = s.OneIn(3); encaps && s.OneIn(3) {
		e.Encap = Guest(9, v6, 0).Tunnel(Guest(1+byte(s.IntN(3)), v6, 0), 7)
	}
	return e
}

func (s Source) servingRule(port byte, l *flow.Layer, outbound bool) flow.LayerRule {
	v6 := s.OneIn(4)
	r := flow.LayerRule{
		Match:    flow.Match{}.IPDst(netip.PrefixFrom(Guest(1, v6, 0).Addr, 8)),
		Stateful: l.Selective && !s.OneIn(4), Meter: Pick(s, "", "", "", "wide"), MSS: Pick[uint16](s, 0, 0, 1000, 1200),
	}
	if s.OneIn(2) {
		r.Match = r.Match.Is(flow.IPProto, Pick[uint64](s, flow.ProtoTCP, flow.ProtoUDP)).Is(flow.DstPort, Pick[uint64](s, 22, 80))
	}
	switch kind := s.IntN(8); {
	case kind == 0:
		r.Effect = s.effect(v6, outbound)
	case kind == 1:
		r.Pick = []flow.Choice{{Weight: 1, Effect: s.effect(v6, outbound)}, {Weight: s.Uint32N(3), Effect: s.effect(v6, outbound)}}
	case kind == 2:
		r.Lookup, r.BySource = "table", s.OneIn(2)
	case kind == 3 && r.Stateful: // one port, since more would be drawn at random
		r.Actions, r.SourcePorts = Guest(7, v6, 0).As(true), []flow.PortRange{{First: 5000, Last: 5000}}
	case kind == 4:
		r.Effect, r.Hairpin = s.effect(v6, false), true
	case kind >= 6 && outbound:
		v6 = s.OneIn(3)
		r.Encap = Guest(port, v6, 0).Tunnel(Guest(Pick(s, 3-port, 3), v6, 0), 7)
	case kind >= 5 && !outbound:
		r.Match, r.MSS, r.Decap = flow.Match{}, 0, &flow.Decap{VNI: Pick[uint32](s, 7, 7, 8), AnyVNI: s.OneIn(3)}
	}
	return r
}
