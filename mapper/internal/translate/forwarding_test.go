package translate

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	of "github.com/weftnet/weft/datapath/openflow"
	"github.com/weftnet/weft/mapper/internal/portsec"
)

// pair returns a network with an edge port, and a port under a label on the first trunk.
func pair(network int64, list ...flow.Rule) *hostproto.Update {
	return snapshot(network, portsOf(edge(network, 1, fmt.Sprint("e", network)), remote(network, 2, via("t1", uint32(10+network)))), list...)
}

// transit returns a network that only crosses the switch, from the first trunk to the second.
func transit(network int64, in, out uint32, bandwidth uint64) *hostproto.Update {
	return &hostproto.Update{
		Network: network, Kind: hostproto.Update_KIND_SNAPSHOT, Node: here, Switches: []*hostproto.Switch{switchOf(network, 3)},
		Ports: portsOf(remote(network, 1, &hostproto.Path{
			Stops:     []*hostproto.Path_Stop{{Node: 2}, {Node: here}, {Node: 3}},
			Hops:      []*hostproto.Path_Hop{{Label: in, FromPort: "far", ToPort: "t1"}, {Label: out, FromPort: "t2", ToPort: "far"}},
			Bandwidth: bandwidth,
		})),
	}
}

func TestLabelsArePushedSwappedAndPopped(t *testing.T) {
	eachDialect(t, func(t *testing.T, r *rig) {
		r.apply(pair(1, flood))
		r.apply(pair(2, flood))
		r.apply(transit(3, 13, 23, 0))
		for _, frame := range [][]byte{udp(1, 2, 80), tagged(12, udp(1, 2, 80)), tagged(0xa000|13, arp(1, 2))} {
			r.expect("e1", frame, on("t1", tagged(11, frame)))
			r.expect("t1", tagged(11, frame), on("e1", frame))
			r.expect("t1", tagged(12, frame), on("e2", frame))
			r.expect("t1", tagged(13, frame), on("t2", tagged(23, frame)))
			r.expect("t2", tagged(23, frame), on("t1", tagged(13, frame)))
			r.expect("t2", tagged(11, frame)) // a label is good on one trunk
			r.expect("e3", tagged(11, frame))
		}
		if !r.features.Plain {
			r.expect("e1", tagged(5, tagged(6, udp(1, 2, 80))))
		}
	})
}

func TestAnMPLSPopInOneSwitchSparesAnothersFlood(t *testing.T) {
	r, frame := newRig(t, false), udp(1, 2, 80)
	u := snapshot(1, portsOf(edge(1, 1, "e1"), edge(1, 3, "e3"), edge(2, 2, "e2")), flood)
	u.Switches = append(u.Switches, switchOf(2, here))
	u.Links = append(u.Links, &hostproto.Link{Id: 1, ASwitch: 1, ANumber: 2, BSwitch: 2, BNumber: 1, Paths: localPath()})
	u.Rules = append(u.Rules, rules(2, flow.Rule{
		Match: flow.Match{}.Is(flow.EthType, flow.EthMPLS), Actions: []flow.Action{flow.PopMPLS(flow.EthIPv4), flow.Output(2)},
	})...)
	r.apply(u)
	mpls := slices.Concat(frame[:12], []byte{0x88, 0x47, 0, 1, 1, 200}, frame[14:])
	r.expect("e1", mpls, on("e2", frame), on("e3", mpls))
}

// The deferred actions would end an ovs-vswitchd that started over at the group.
func TestASelectGroupKeepsItsWeights(t *testing.T) {
	r := newRig(t, false)
	u := snapshot(1, portsOf(edge(1, 1, "e1"), edge(1, 2, "e2"), edge(1, 3, "e3"), edge(1, 4, "e4"), edge(1, 5, "e5")),
		flow.Rule{Table: 1, Actions: []flow.Action{flow.ToGroup(1)}})
	u.Groups = append(u.Groups, hostproto.EncodeGroup(1, flow.Group{ID: 1, Type: flow.GroupSelect, Buckets: []flow.Bucket{
		{Weight: 5, Actions: []flow.Action{flow.Output(2)}}, {Weight: 1, Actions: []flow.Action{flow.Output(3)}},
		{Weight: 2, Actions: []flow.Action{flow.Output(4)}}, {Actions: []flow.Action{flow.Output(5)}},
	}}))
	r.apply(u)
	r.apply(delta(1, &hostproto.Update{Rules: rules(1, flow.Rule{Goto: 1, Deferred: []flow.Action{
		flow.Set(flow.EthSrc, mac(8).Value()), flow.Set(flow.EthDst, mac(9).Value()), flow.Output(6),
	}})}))
	for i := range 800 {
		r.bridge.Inject("e1", udp(1+i%4, i/4, 80))
	}
	for port, want := range map[string]int{"e2": 500, "e3": 100, "e4": 200, "e5": 0} {
		if got := len(r.bridge.Sent(port)); got < want*3/4 || got > want*5/4 {
			t.Errorf("%s took %d of 800 connections, and not about %d", port, got, want)
		}
	}
}

func icmpv6(from flow.MAC, source netip.Addr, kind uint8, body ...[]byte) []byte {
	header := &layers.IPv6{Version: 6, HopLimit: 255, NextHeader: layers.IPProtocolICMPv6, SrcIP: source.AsSlice(), DstIP: mac(2).LinkLocal().AsSlice()}
	icmp := &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(kind, 0)}
	_ = icmp.SetNetworkLayerForChecksum(header)
	return frameOf(from, mac(2), layers.EthernetTypeIPv6, header, icmp, gopacket.Payload(slices.Concat(make([]byte, 4), slices.Concat(body...))))
}

func TestPortSecurityHolds(t *testing.T) {
	eachDialect(t, func(t *testing.T, r *rig) {
		r.apply(snapshot(1, portsOf(edge(1, 1, "e1", portsec.Layers(mac(1), []netip.Addr{ip(1)})...), edge(1, 2, "e2")), flood))
		own, other := mac(1).LinkLocal(), mac(3).LinkLocal()
		option := func(kind byte, n int) []byte { m := mac(n); return append([]byte{kind, 1}, m[:]...) }
		solicit := func(options ...[]byte) []byte {
			return icmpv6(mac(1), own, flow.NDNeighbourSolicit, other.AsSlice(), slices.Concat(options...))
		}
		advertise := func(target netip.Addr, n int) []byte {
			return icmpv6(mac(1), own, flow.NDNeighbourAdvert, target.AsSlice(), option(2, n))
		}
		underOwnMAC := func(frame []byte) []byte { frame[11] = 1; return frame }
		for _, frame := range [][]byte{udp(1, 2, 80), tagged(7, udp(1, 2, 80)), arp(1, 2), solicit(), solicit(option(1, 1)), advertise(own, 1)} {
			r.expect("e1", frame, on("e2", frame))
		}
		for _, frame := range [][]byte{
			udp(3, 2, 80), underOwnMAC(udp(3, 2, 80)), underOwnMAC(arp(3, 2)), tagged(7, underOwnMAC(udp(3, 2, 80))),
			tagged(7, tagged(8, underOwnMAC(udp(3, 2, 80)))),
			solicit(option(1, 3)), solicit(option(1, 1), option(1, 3)), advertise(own, 3), advertise(other, 1),
			icmpv6(mac(1), other, 128), icmpv6(mac(1), own, flow.NDRouterAdvert, make([]byte, 8)),
			icmpv6(mac(1), own, flow.NDRouterSolicit, option(1, 1)), // whose option OpenFlow cannot check
		} {
			r.expect("e1", frame)
		}
	})
}

func TestALayerPassesWhatNoRuleMatches(t *testing.T) {
	r := newRig(t, true)
	noARP := flow.Layer{Name: "no-arp", Out: []flow.Rule{{Match: flow.Match{}.Is(flow.EthType, flow.EthARP), Actions: []flow.Action{flow.Drop(flow.DropByRule)}}}}
	r.apply(snapshot(1, portsOf(edge(1, 1, "e1", noARP), edge(1, 2, "e2")), flood))
	r.expect("e1", arp(1, 2))
	r.expect("e1", udp(1, 2, 80), on("e2", udp(1, 2, 80)))
}

// The tenants have the same rule, group and meter, and each sees only its own counts.
func TestCountersBelongToTheirTenant(t *testing.T) {
	eachDialect(t, func(t *testing.T, r *rig) {
		for network := range int64(2) {
			u := pair(network+1, flow.Rule{Priority: 5, Meter: 1, Actions: []flow.Action{flow.ToGroup(1)}})
			u.Groups = append(u.Groups, hostproto.EncodeGroup(u.Network, flow.Group{ID: 1, Buckets: []flow.Bucket{{Actions: []flow.Action{flow.Output(2)}}}}))
			u.Meters = append(u.Meters, hostproto.EncodeMeter(u.Network, flow.Meter{ID: 1}))
			r.apply(u)
		}
		r.bridge.Inject("e1", burst(udp(1, 2, 80), 3)...)
		r.bridge.Inject("e2", burst(udp(1, 2, 80), 5)...)
		for network, packets := range map[int64]uint64{1: 3, 2: 5} {
			var kinds []hostproto.Counter_Kind
			for _, c := range r.counters(network) {
				if kinds = append(kinds, c.Kind); c.Switch != network || c.Packets != packets || c.Bytes != 100*packets {
					t.Errorf("network %d, after %d packets, has %v", network, packets, c)
				}
			}
			if slices.Sort(kinds); !slices.Equal(kinds, []hostproto.Counter_Kind{1, 2, 3, 4, 5, 6, 7, 8}) {
				t.Errorf("network %d counts %v", network, kinds)
			}
		}

		// An entry that somebody else removes comes back, and its counts go on.
		r.bridge.Ofctl("del-flows", fmt.Sprintf("table=%d,cookie=%#x/%#x", tenantTable, cookieOf(1, 0), ^serialMask))
		r.until("the entries to be back", func() bool { return len(r.dump().Flows) == r.Entries() })
		r.bridge.Sync()
		r.bridge.Inject("e1", udp(1, 2, 80))
		if all := r.counters(1); !slices.ContainsFunc(all, func(c *hostproto.Counter) bool { return c.Kind == hostproto.Counter_KIND_RULE && c.Packets == 4 }) {
			t.Errorf("no rule has counted 4 packets: %v", all)
		}
	})
}

// A switch that let a rule time out would do so behind the back of its app.
func TestTimeoutsAreLeftToTheController(t *testing.T) {
	eachDialect(t, func(t *testing.T, r *rig) {
		brief := toMAC(2, flow.Output(2))
		brief.IdleTimeout, brief.HardTimeout = 1e9, 1e9
		r.apply(pair(1, brief))
		r.apply(pair(2, brief))
		if slices.ContainsFunc(r.dump().Flows, func(f of.FlowStats) bool { return f.IdleTimeout+f.HardTimeout != 0 }) {
			t.Error("an entry has a timeout")
		}
		r.apply(delta(1, &hostproto.Update{RemovedRules: rules(1, brief)}))
		frame := udp(1, 2, 80)
		r.expect("e1", frame)
		r.expect("e2", frame, on("t1", tagged(12, frame)))
	})
}

func TestALinkTakesItsPortFromAnEndpoint(t *testing.T) {
	r, frame := newRig(t, false), udp(1, 2, 80)
	r.apply(pair(1, flood))
	r.send(r.SetTrunks([]string{"1"}))
	r.bridge.Sync()
	if problems, _ := r.PortProblems(); fmt.Sprint(problems) != `map[101:port "e1" leads to another node, so no endpoint can have it]` {
		t.Errorf("the problems are %v", problems)
	}
	r.expect("e1", frame)
	r.send(r.SetTrunks(nil))
	r.bridge.Sync()
	r.expect("e1", frame, on("t1", tagged(11, frame)))
}

func TestAPortGoesToOneEndpointAtATime(t *testing.T) {
	r, frame := newRig(t, false), udp(1, 2, 80)
	r.send(r.SetTrunks([]string{"t2"}))
	r.apply(pair(1, flood))
	r.apply(snapshot(2, portsOf(edge(2, 1, "1"), remote(2, 2, via("t1", 12)), edge(2, 3, "t2"), edge(2, 4, "late")), flood))
	expectProblems := func(want string) {
		t.Helper()
		if problems, _ := r.PortProblems(); fmt.Sprint(problems) != want {
			t.Errorf("the problems are %v", problems)
		}
	}
	const trunk = `203:port "t2" leads to another node, so no endpoint can have it`
	expectProblems(`map[201:port "1" belongs to another endpoint ` + trunk + ` 204:its switch has no port "late"]`)
	r.expect("e1", frame, on("t1", tagged(11, frame)))

	r.apply(deletion(1))
	r.expect("e1", frame, on("t1", tagged(12, frame)))
	r.bridge.AddPort("late", 20)
	r.bridge.SetUp("late", true)
	r.send(r.SetPorts(r.dump().Ports))
	r.bridge.Sync()
	expectProblems("map[" + trunk + "]")
	r.expect("late", frame, on("e1", frame), on("t1", tagged(12, frame)))
}
