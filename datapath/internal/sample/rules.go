package sample

import (
	"net/netip"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
)

// Match returns a valid match.
func (s Source) Match() (m flow.Match) {
	if s.OneIn(5) {
		m = m.Is(Pick(s, flow.InPort, flow.Metadata), s.Uint64N(3))
	}
	if s.OneIn(3) {
		m = m.Masked(Pick(s, flow.EthSrc, flow.EthDst), s.MAC().Value(), Pick(s, flow.EthDst.Mask(), flow.MAC{1}.Value()))
	}
	v6 := s.OneIn(2)
	switch s.IntN(8) {
	case 0, 1:
		return m
	case 2:
		if v6 {
			return m.Is(flow.EthType, flow.EthIPv6).Is(flow.IPProto, flow.ProtoICMPv6).
				Is(flow.ICMPType, flow.NDNeighbourSolicit).Equal(flow.NDTarget, flow.IP(s.IP(true)))
		}
		return m.Is(flow.EthType, flow.EthARP).Equal(flow.ARPTargetIP, flow.IP(s.IP(false)))
	}
	addr := s.IP(v6)
	m = Pick(s, m.IPSrc, m.IPDst)(netip.PrefixFrom(addr, addr.BitLen()*Pick(s, 0, 0, 1, 3, 4)/4))
	if s.OneIn(8) {
		m = m.Is(Pick(s, flow.IPFrag, flow.IPECN, flow.IPTTL), 1)
	}
	if s.OneIn(2) {
		return m
	}
	m = m.Is(flow.IPProto, Pick[uint64](s, flow.ProtoTCP, flow.ProtoUDP))
	for _, f := range []flow.Field{flow.SrcPort, flow.DstPort} {
		if a, b := s.port(), s.port(); s.OneIn(2) {
			m = m.Range(f, min(a, b), max(a, b))
		}
	}
	return m
}

// Rewrites returns actions that set fields.
func (s Source) Rewrites() (actions []flow.Action) {
	for range s.IntN(4) {
		actions = append(actions, Pick(s,
			flow.Set(Pick(s, flow.EthSrc, flow.EthDst), s.MAC().Value()),
			flow.Set(Pick(s, flow.IPv4Src, flow.IPv4Dst), flow.IP(s.IP(false))),
			flow.SetMasked(flow.IPv4Dst, flow.IP(s.IP(false)), flow.Uint(0xffffff00)),
			flow.Set(Pick(s, flow.IPv6Src, flow.IPv6Dst), flow.IP(s.IP(true))),
			flow.Set(Pick(s, flow.SrcPort, flow.DstPort), flow.Uint(uint64(s.port()))),
			flow.Set(Pick(s, flow.IPDSCP, flow.IPECN, flow.IPTTL, flow.Metadata), flow.Uint(s.Uint64N(3))),
			flow.DecTTL(),
		))
	}
	return actions
}

// Reshape returns an action that the kernel program leaves to Go.
func (s Source) Reshape() flow.Action {
	return Pick(s,
		flow.PushVLAN(flow.EthVLAN), flow.PushVLAN(flow.EthVLAN), flow.PushVLAN(flow.EthQinQ), flow.PopVLAN(), flow.PopVLAN(),
		flow.PushMPLS(flow.EthMPLS), flow.PopMPLS(Pick[uint16](s, flow.EthIPv4, flow.EthMPLS)), flow.PushPBB(), flow.PopPBB(),
		flow.CopyTTLIn(), flow.CopyTTLOut(), flow.DecMPLSTTL(),
		flow.Set(flow.VLANID, flow.Uint(flow.VLANPresent|9)), flow.Set(flow.EthType, flow.Uint(Pick[uint64](s, flow.EthARP, flow.EthVLAN, flow.EthPBB))),
		flow.Set(Pick(s, flow.VLANPCP, flow.IPProto, flow.ICMPType, flow.ICMPCode, flow.ARPOp, flow.ARPSenderMAC, flow.NDSourceMAC,
			flow.NDTarget, flow.IPv6Label, flow.MPLSLabel, flow.MPLSBOS, flow.PBBISID, flow.TunnelID), flow.Uint(1)),
	)
}

func (s Source) output() flow.Action {
	return flow.Output(Pick(s, 1+flow.Port(s.IntN(7)), 1+flow.Port(s.IntN(7)), 2, 2, 3, 3, flow.PortFlood, flow.PortInPort))
}

// rule returns a rule for a switch with three tables.
func (s Source) rule(table uint8, priority uint16, m flow.Match) flow.Rule {
	r := flow.Rule{Table: table, Priority: priority, Match: m, Actions: s.Rewrites()}
	for s.OneIn(7) {
		r.Actions = append(r.Actions, s.Reshape())
	}
	if s.OneIn(12) {
		r.Deferred = append(s.Rewrites(), s.output())
	}
	if table < 2 && s.OneIn(2) {
		r.Goto = table + 1
	}
	if r.Goto == 0 || s.OneIn(6) {
		r.Actions = append(r.Actions, Pick(s,
			s.output(), s.output(), s.output(), s.output(), s.output(), s.output(), flow.ToGroup(flow.GroupID(s.IntN(4))),
			Pick(s, flow.Output(flow.PortController), flow.Answer(s.MAC())), flow.Drop(flow.DropUnknownDestination),
		))
	}
	return r
}

func (s Source) layer() (rules []flow.Rule) {
	if s.OneIn(2) {
		return nil
	}
	return []flow.Rule{
		{},
		{Priority: 1, Match: s.Match(), Actions: s.Rewrites()},
		{Priority: 2, Match: s.Match().Equal(flow.EthSrc, s.MAC().Value()), Actions: []flow.Action{flow.Drop(flow.DropPortSecurity)}},
	}
}

// Hosts are the other hosts of the sample networks.
var Hosts = []netip.Addr{netip.MustParseAddr("172.31.0.2"), netip.MustParseAddr("172.31.0.3")}

// A sample network has one switch. Port n has id and number n, and label
// FloodLabel+n. Ports 1 and 2 start on this host. A link joins ports 6 and 7.
const (
	Switch     = 9
	FloodLabel = 0xabcd00
	Ports      = 5
)

func (s Source) endpoint(n int, local bool) *hostproto.Port {
	p := &hostproto.Port{Id: int64(n), Switch: Switch, Number: uint32(n), Label: FloodLabel + uint32(n), Down: s.OneIn(12)}
	if mac := s.MAC(); local {
		layer := hostproto.EncodeLayer(flow.Layer{Out: s.layer(), In: s.layer()})
		p.Attachment = &hostproto.Attachment{Mac: mac[:], Layers: []*hostproto.Layer{layer}}
	} else {
		p.TunnelIp = Pick(s, Hosts...).String()
	}
	return p
}

// Network returns a snapshot. No two rules of a table have one priority, so
// there is only one right walk.
func (s Source) Network() *hostproto.Update {
	u := &hostproto.Update{Kind: hostproto.Update_KIND_SNAPSHOT, Switches: []*hostproto.Switch{{Id: Switch, FloodLabel: FloodLabel}}}
	for n := 1; n <= Ports; n++ {
		u.Ports = append(u.Ports, s.endpoint(n, n <= 2))
	}
	u.Links = []*hostproto.Link{{Id: 1, ASwitch: Switch, ANumber: 6, BSwitch: Switch, BNumber: 7}}
	s.program(u, Switch)
	return u
}

// program gives a switch groups and rules.
func (s Source) program(u *hostproto.Update, sw int64) {
	for kind := range flow.GroupFailover + 1 {
		g := flow.Group{ID: flow.GroupID(kind), Type: kind}
		for len(g.Buckets) == 0 || len(g.Buckets) < 3 && kind != flow.GroupIndirect {
			g.Buckets = append(g.Buckets, flow.Bucket{Actions: append(s.Rewrites(), s.output()), Weight: 1, WatchPort: flow.Port(s.IntN(Ports))})
		}
		u.Groups = append(u.Groups, hostproto.EncodeGroup(sw, g))
	}
	for table := range uint8(3) {
		u.Rules = append(u.Rules, hostproto.EncodeRule(sw, s.rule(table, 0, flow.Match{})))
		for priority := range uint16(6) {
			u.Rules = append(u.Rules, hostproto.EncodeRule(sw, s.rule(table, 1+priority, s.Match())))
		}
	}
}

// Change edits a snapshot, and returns the edit as a delta.
func (s Source) Change(u *hostproto.Update) *hostproto.Update {
	delta := &hostproto.Update{Kind: hostproto.Update_KIND_DELTA}
	if n := 1 + s.IntN(Ports); s.OneIn(3) {
		u.Ports = slices.DeleteFunc(u.Ports, func(p *hostproto.Port) bool { return p.Id == int64(n) })
		if s.OneIn(4) {
			delta.RemovedPorts = []int64{int64(n)}
		} else {
			delta.Ports = []*hostproto.Port{s.endpoint(n, s.OneIn(2))}
		}
	}
	table, priority := uint8(s.IntN(3)), uint16(1+s.IntN(9))
	if i := slices.IndexFunc(u.Rules, func(r *hostproto.Rule) bool { return r.Table == uint32(table) && r.Priority == uint32(priority) }); i >= 0 {
		delta.RemovedRules = []*hostproto.Rule{u.Rules[i]}
		u.Rules = slices.Delete(u.Rules, i, i+1)
	}
	if !s.OneIn(4) {
		delta.Rules = []*hostproto.Rule{hostproto.EncodeRule(Switch, s.rule(table, priority, s.Match()))}
	}
	u.Ports, u.Rules = append(u.Ports, delta.Ports...), append(u.Rules, delta.Rules...)
	return delta
}
