package pipeline

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/packet"
	"github.com/weftnet/weft/datapath/internal/sample"
)

func update(t *testing.T, n *Network, u *hostproto.Update) {
	t.Helper()
	if u.Kind == 0 {
		u.Kind = hostproto.Update_KIND_DELTA
	}
	c, err := n.Prepare(u)
	if err != nil {
		t.Fatal(err)
	}
	if err := n.Commit(c); err != nil {
		panic(err)
	}
}

// mesh has each of its switches linked to every other, by the port that has the
// other's id plus 10. Endpoint n is on port n of switch n.
func mesh(t *testing.T, size int, rule func(sw int) flow.Rule) *Network {
	u := &hostproto.Update{Kind: hostproto.Update_KIND_SNAPSHOT}
	for a := 1; a <= size; a++ {
		p := port(a, "")
		p.Switch = int64(a)
		u.Switches = append(u.Switches, &hostproto.Switch{Id: p.Switch, Name: fmt.Sprint("s", a), FloodLabel: uint32(a)})
		u.Ports, u.Rules = append(u.Ports, p), append(u.Rules, hostproto.EncodeRule(p.Switch, rule(a)))
		for b := 1; b < a; b++ {
			u.Links = append(u.Links, &hostproto.Link{Id: int64(100*a + b), ASwitch: int64(a), ANumber: uint32(10 + b), BSwitch: int64(b), BNumber: uint32(10 + a)})
		}
	}
	return load(t, u)
}

func udp(port, size int) *packet.Packet {
	eth, ip := sample.New(1).Headers(false, layers.IPProtocolUDP)
	ip.(*layers.IPv4).TOS = 18 << 2 // AF21
	p := new(packet.Packet)
	p.Parse(sample.Serialize(eth, ip, &layers.UDP{SrcPort: layers.UDPPort(port)}, make(gopacket.Payload, size-42)), packet.Offload{})
	return p
}

func TestTaggedTrunkLeavesNoEdit(t *testing.T) {
	n := mesh(t, 2, func(sw int) flow.Rule {
		if sw == 1 {
			return do(flow.PushVLAN(flow.EthVLAN), flow.Set(flow.VLANID, flow.Uint(7)), flow.Set(flow.Metadata, flow.Uint(1)), flow.Output(12))
		}
		match := flow.Match{}.Is(flow.VLANID, flow.VLANPresent|7).Is(flow.InPort, 11).Is(flow.Metadata, 0)
		return flow.Rule{Match: match, Actions: []flow.Action{flow.PopVLAN(), flow.Output(2)}}
	})
	if v := n.Walk(Ingress{Port: 1}, udp(1, 100)); len(v.Outputs) != 1 || v.Outputs[0].Port != 2 || len(v.Outputs[0].Edits) > 0 || v.Uncacheable {
		t.Errorf("got %+v", v)
	}
}

func TestALaterFragmentGetsNoPorts(t *testing.T) {
	n := load(t, snapshot(
		flow.Rule{Actions: []flow.Action{flow.Set(flow.DstPort, flow.Uint(80))}, Goto: 1},
		flow.Rule{Table: 1, Match: ipv4.Is(flow.IPProto, flow.ProtoUDP).Is(flow.DstPort, 80), Actions: []flow.Action{flow.Output(2)}},
	))
	for frag, want := range map[uint64]flow.Reason{flow.FragAny: 0, flow.FragAny | flow.FragLater: flow.DropNoRule} {
		p := udp(0, 100)
		if p.Key.SetUint(flow.IPFrag, frag); n.Walk(Ingress{Port: 1}, p).Drop != want {
			t.Errorf("fragment bits %d: got %+v", frag, n.Walk(Ingress{Port: 1}, p))
		}
	}
}

func TestPopLeavesNoRunt(t *testing.T) {
	n := load(t, snapshot(flow.Rule{Actions: []flow.Action{flow.PopVLAN(), flow.Output(2)}}))
	short := udp(1, 42).Data
	tagged := slices.Concat(short[:12], []byte{0x81, 0, 0, 7}, short[12:56])
	if got := n.Trace(&hostproto.Query_Trace{Port: 1, Frame: tagged}).Exits[0].Frame; !slices.Equal(got, short) || len(got) != 60 {
		t.Errorf("got %x, want %x", got, short)
	}
}

func TestLoopsAreCut(t *testing.T) {
	flood := func(int) flow.Rule { return do(flow.Output(flow.PortFlood)) }
	if v := mesh(t, 3, flood).Walk(Ingress{Port: 1}, udp(1, 100)); !v.Looped || len(v.Outputs) != 6 {
		t.Errorf("a ring: looped %v, with %d outputs; want one round each way", v.Looped, len(v.Outputs))
	}
	if v := mesh(t, 9, flood).Walk(Ingress{Port: 1}, udp(1, 100)); v.Drop != flow.DropHopLimit || v.Steps > 6000 {
		t.Errorf("a mesh: %v after %d steps", v.Drop, v.Steps)
	}
	grow := func(sw int) flow.Rule {
		return flow.Rule{Actions: []flow.Action{flow.PushPBB(), flow.Output(flow.Port(11 + sw%3))}}
	}
	if v := mesh(t, 3, grow).Walk(Ingress{Port: 1}, udp(1, 100)); v.Drop != flow.DropHopLimit {
		t.Errorf("a growing frame: %v", v.Drop)
	}
}

func TestActionSet(t *testing.T) {
	ttl := flow.Set(flow.IPTTL, flow.Uint(9))
	for want, second := range map[string]flow.Rule{
		"port 2 ttl 1": {},
		"port 1 ttl 9": {Deferred: []flow.Action{flow.Output(flow.PortInPort), ttl}},
		"by-rule":      {ClearDeferred: true},
		"no-port":      {Deferred: []flow.Action{flow.ToGroup(1)}},
	} {
		second.Table = 1
		n := load(t, snapshot(flow.Rule{Deferred: []flow.Action{flow.Output(2), flow.DecTTL()}, Goto: 1}, second))
		if got := describe(n, Ingress{Port: 1}); got != want {
			t.Errorf("%v: got %q, want %q", second, got, want)
		}
	}
}

func TestGroups(t *testing.T) {
	n := load(t, snapshot(do(flow.ToGroup(1))))
	set := func(kind flow.GroupType) {
		update(t, n, &hostproto.Update{Groups: []*hostproto.Group{hostproto.EncodeGroup(1, flow.Group{ID: 1, Type: kind, Buckets: []flow.Bucket{
			{Actions: []flow.Action{flow.DecTTL(), flow.Output(3)}, WatchPort: 3, Weight: 1},
			{Actions: []flow.Action{flow.Output(2)}, WatchPort: 2, Weight: 3},
		}})}})
	}
	expect := func(want string) {
		t.Helper()
		if got := describe(n, Ingress{Port: 1}); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	set(flow.GroupAll)
	expect("172.31.0.2 label 103 ttl 1, port 2")
	set(flow.GroupSelect)
	second := 0
	for port := range 4000 {
		if v := n.Walk(Ingress{Port: 1}, udp(port, 100)); len(v.Outputs) == 1 && v.Outputs[0].Port == 2 {
			second++
		}
	}
	if second < 2850 || second > 3150 {
		t.Errorf("three quarters of the weight got %d of 4000 connections", second)
	}
	set(flow.GroupFailover)
	expect("172.31.0.2 label 103 ttl 1")
	update(t, n, &hostproto.Update{Settings: []*hostproto.Setting{{Switch: 1, Number: 3, NoCarrier: true}}})
	expect("port 2")
	update(t, n, &hostproto.Update{Settings: []*hostproto.Setting{{Switch: 1, Number: 3}}})
	expect("172.31.0.2 label 103 ttl 1")
}

// dscps is a Sink that counts copies by their DSCP.
type dscps map[uint64]int

func (dscps) Flush() {}
func (d dscps) Send(_ *Target, p *packet.Packet, _ bool) flow.Reason {
	d[p.Key.Uint(flow.IPDSCP)]++
	return 0
}

func TestMeterHoldsItsRates(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		u := snapshot(flow.Rule{Meter: 1, Actions: []flow.Action{flow.Output(2)}})
		u.Meters = []*hostproto.Meter{hostproto.EncodeMeter(1, flow.Meter{ID: 1, Bands: []flow.Band{{Rate: 4000}, {Rate: 2000, Remark: 1}}})}
		n, got := load(t, u), dscps{}
		v := n.Walk(Ingress{Port: 1}, udp(1, 1000))
		for range 10_000 { // 8000 kbit/s for ten seconds
			new(Runner).Run(&v, udp(1, 1000), got)
			time.Sleep(time.Millisecond)
		}
		if near := func(n int) bool { return n > 2450 && n < 2550 }; !near(got[18]) || !near(got[20]) {
			t.Errorf("got %v, want a quarter untouched and a quarter marked", got)
		}
		if sent := n.switches[1].ports[2].sent.Load().Packets; int(sent) != got[18]+got[20] {
			t.Errorf("the port counted %d packets", sent)
		}
	})
}

func TestCountersOutliveAReplacement(t *testing.T) {
	n := load(t, snapshot(do(flow.Output(2))))
	v := n.Walk(Ingress{Port: 1}, udp(1, 100))
	v.Credit(flow.Counters{Packets: 5})
	counted := func() bool {
		return slices.ContainsFunc(n.Stats(&hostproto.Query_Stats{}), func(c *hostproto.Counter) bool {
			return c.Kind == hostproto.Counter_KIND_RULE && c.Packets == 5
		})
	}
	rules := snapshot(do(flow.Output(3))).Rules
	keep := snapshot()
	keep.KeepRules = true
	update(t, n, keep)
	if update(t, n, &hostproto.Update{Rules: rules}); !counted() {
		t.Error("a replaced rule lost its counters")
	}
	if update(t, n, &hostproto.Update{RemovedRules: rules, Rules: rules}); counted() {
		t.Error("a rule that was removed and added kept its counters")
	}
}

func TestPacketOutFloodSparesItsPortOnAnotherHost(t *testing.T) {
	msg := &hostproto.PacketOut{Switch: 1, InPort: 3, Frame: udp(1, 100).Data, Actions: hostproto.EncodeActions([]flow.Action{flow.Output(flow.PortFlood)})}
	var got []string
	for _, o := range load(t, snapshot()).WalkPacketOut(msg, new(packet.Packet)).Outputs {
		got = append(got, fmt.Sprint(o.Port, "/", o.Label))
	}
	if want := "1/0 2/0 0/104 0/100"; strings.Join(got, " ") != want {
		t.Errorf("got ports and labels %v, want %s", got, want)
	}
}

// Whatever its rules do, a packet stays among its network's ports and labels,
// and one that the sender's layers refuse goes nowhere, not even to the app.
func TestNoProgramEscapesItsNetworkOrTheLayers(t *testing.T) {
	own, outputs := flow.MAC{2, 0, 0, 0, 0, 1}, 0
	for seed := range 300 {
		s := sample.New(seed)
		u := s.Network()
		u.Ports[0].Attachment.Layers = []*hostproto.Layer{hostproto.EncodeLayer(flow.Layer{Out: []flow.Rule{
			{Priority: 1, Match: flow.Match{}.Equal(flow.EthSrc, own.Value())},
		}})}
		n := load(t, u)
		for range 30 {
			var p packet.Packet
			p.Parse(s.Frame(), packet.Offload{})
			v := n.Walk(Ingress{Port: 1}, &p)
			if flow.MAC(p.Data[6:]) != own && len(v.Outputs)+len(v.Counters) > 0 {
				t.Fatalf("seed %d: a refused packet reached the switch: %+v", seed, v)
			}
			actions := []flow.Action{s.Reshape(), flow.Set(flow.TunnelID, flow.Uint(s.Uint64N(1<<24))), flow.Output(flow.MaxPort + flow.Port(0xf0+s.IntN(16)))}
			out := n.WalkPacketOut(&hostproto.PacketOut{Switch: sample.Switch, InPort: s.Uint32N(9), Frame: s.Frame(), Actions: hostproto.EncodeActions(actions)}, &p)
			for _, o := range append(v.Outputs, out.Outputs...) {
				outputs++
				if _, known := n.labels[o.Label]; !o.ToApp() && n.ports[o.Port] == nil && (!known || !n.Admits(o.Host)) {
					t.Fatalf("seed %d: a copy left for %+v", seed, o.Target)
				}
			}
		}
	}
	if outputs < 2000 {
		t.Errorf("only %d copies were checked", outputs)
	}
}

func TestTraceExplainsAndCountsNothing(t *testing.T) {
	n := mesh(t, 2, func(sw int) flow.Rule {
		return flow.Rule{Actions: []flow.Action{flow.Output([]flow.Port{12, 2}[sw-1])}, Origin: "test"}
	})
	trace := n.Trace(&hostproto.Query_Trace{Port: 1, Frame: udp(1, 100).Data})
	if len(trace.Steps) != 2 || trace.Steps[1].Place != "switch s2 port 11 table 0" || trace.Steps[1].Origin != "test" ||
		len(trace.Exits) != 1 || trace.Exits[0].Port != 2 || len(n.Stats(&hostproto.Query_Stats{})) > 0 {
		t.Errorf("got %v", trace)
	}
}
