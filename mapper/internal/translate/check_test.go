package translate

import (
	"slices"
	"strings"
	"testing"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	of "github.com/weftnet/weft/datapath/openflow"
)

var (
	isIPv4 = flow.Match{}.Is(flow.EthType, flow.EthIPv4)
	isTCP  = isIPv4.Is(flow.IPProto, flow.ProtoTCP)
)

func expectRefusal(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want a refusal with %q", err, want)
	}
}

func groupOf(id flow.GroupID, actions ...flow.Action) flow.Group {
	return flow.Group{ID: id, Buckets: []flow.Bucket{{Actions: actions}}}
}

func TestWhatNoSwitchCanExpressIsRefused(t *testing.T) {
	mark := flow.Set(flow.Metadata, flow.Uint(1))
	for _, c := range []struct {
		rule flow.Rule
		want string
	}{
		{flow.Rule{Table: 240}, "tables are numbered 0 to 239"},
		{flow.Rule{Goto: 240}, "tables are numbered 0 to 239"},
		{flow.Rule{Priority: 57005}, "priority 57005 is reserved"},
		{flow.Rule{Match: isTCP.Range(flow.DstPort, 10, 20)}, "cannot match a range"},
		{flow.Rule{Match: isTCP.Is(flow.TCPFlags, 2)}, "OpenFlow 1.3 cannot match"},
		{flow.Rule{Match: isIPv4.Is(flow.IPTTL, 2)}, "OpenFlow 1.3 cannot match"},
		{flow.Rule{Match: isIPv4.Is(flow.IPFrag, 0)}, "OpenFlow 1.3 cannot match"},
		{flow.Rule{Match: isTCP.Masked(flow.DstPort, flow.Uint(0), flow.Uint(0xff00))}, "OpenFlow 1.3 cannot match"},
		{flow.Rule{Match: flow.Match{}.Masked(flow.InPort, flow.Uint(1), flow.Uint(1))}, "in_port under a mask"},
		{flow.Rule{Match: flow.Match{}.Is(flow.InPort, maxPort+1)}, "numbered up to 65280"},
		{flow.Rule{Match: flow.Match{}.Is(flow.Metadata, 1<<24)}, "only its low 24 bits"},
		{do(flow.Set(flow.Metadata, flow.Uint(1<<24))), "only its low 24 bits"},
		{do(mark, flow.Output(flow.PortController)), "put that last"},
		{do(mark, flow.ToGroup(1)), "put that last"},
		{flow.Rule{Deferred: []flow.Action{mark}}, "only among a rule's own actions"},
		{do(flow.SetMasked(flow.EthDst, flow.Uint(1), flow.Uint(1))), "sets only whole fields"},
		{flow.Rule{Match: flow.Match{}.Is(flow.EthType, flow.EthPBB).Is(flow.PBBISID, 1)}, "not every OpenFlow switch has that"},
		{flow.Rule{Match: flow.Match{}.Is(flow.EthType, flow.EthIPv6).Is(flow.IPv6ExtHdr, 1)}, "not every OpenFlow switch has that"},
		{do(flow.Action{Kind: flow.ActionPushPBB}), "not every OpenFlow switch has that"},
		{flow.Rule{Deferred: []flow.Action{{Kind: flow.ActionCopyTTLOut}}}, "not every OpenFlow switch has that"},
		{do(flow.DecTTL()), "needs the rule to match on the header"},
		{do(flow.PopVLAN()), "needs the rule to match on the header"},
		{do(slices.Repeat([]flow.Action{flow.Output(1)}, 3000)...), "too large"},
	} {
		expectRefusal(t, Check(c.rule), c.want)
	}
	expectRefusal(t, Check(groupOf(1, flow.Output(1), flow.Output(2))), "as an action set")
	expectRefusal(t, Check(groupOf(1, flow.Set(flow.DstPort, flow.Uint(1)))), "must know the protocol")
	expectRefusal(t, Check(groupOf(1, flow.Answer(mac(1)))), "only among a rule's own actions")
	expectRefusal(t, Check(flow.Meter{ID: 1, Note: strings.Repeat("x", 1<<16)}), "too large")
	expectRefusal(t, CheckPacketOut([]flow.Action{mark}), "only among a rule's own actions")
	if err := CheckPacketOut([]flow.Action{flow.DecTTL(), flow.Output(1)}); err != nil {
		t.Error(err)
	}
}

func TestWhatOneSwitchCannotDoIsRefusedWithoutATrace(t *testing.T) {
	extended, plain := Features{Tables: 254, Meters: 10}, Features{Plain: true, Tables: 254, Meters: 10}
	groups := func(u *hostproto.Update, list ...flow.Group) {
		for _, g := range list {
			u.Groups = append(u.Groups, hostproto.EncodeGroup(1, g))
		}
	}
	with := func(list ...flow.Rule) func(*hostproto.Update) {
		return func(u *hostproto.Update) { u.Rules = rules(1, list...) }
	}
	layered := func(layers ...flow.Layer) func(*hostproto.Update) {
		return func(u *hostproto.Update) { u.Ports[0] = edge(1, 1, "e1", layers...) }
	}
	deferring, pop := flow.Rule{Goto: 1, Deferred: flood.Actions}, flow.PopMPLS(flow.EthIPv4)
	adopt := func(f Features) (*Switch, error) {
		return Adopt(f, Dump{Ports: []of.Port{{Number: 1, Name: "e1"}, {Number: 2, Name: "t1"}}})
	}
	for _, c := range []struct {
		features Features
		change   func(u *hostproto.Update)
		want     string
	}{
		{Features{Tables: 17}, with(flow.Rule{Table: 4}), "only the tables 0 to 3"},
		{Features{Tables: 254}, func(u *hostproto.Update) { u.Ports[1].Paths[0].Bandwidth = 1e6 }, "no meter left"},
		{extended, func(u *hostproto.Update) { u.Ports[1].Paths[0].Hops[0].Tunnel = true }, "cannot end a tunnel"},
		{extended, with(flood, flow.Rule{Match: flow.Match{}.Masked(flow.Metadata, flow.Uint(0), flow.Uint(1<<30))}), "selects the same packets"},
		{extended, func(u *hostproto.Update) { groups(u, groupOf(1, flow.ToGroup(2)), groupOf(2, flow.ToGroup(1))) }, "in a ring"},
		{extended, with(deferring, flow.Rule{Table: 1, Match: flow.Match{}.Is(flow.EthType, flow.EthMPLS), Actions: []flow.Action{pop}}), "cannot both pop"},
		{extended, func(u *hostproto.Update) { with(deferring)(u); groups(u, groupOf(1, pop)) }, "cannot both pop"},
		{extended, layered(flow.Layer{Name: "in", In: []flow.Rule{{}}}), "checks frames to the guest"},
		{extended, layered(flow.Layer{Name: "state", Stateful: true}), "tracks connections"},
		{extended, layered(flow.Layer{Name: "groups", Groups: []flow.RuleGroup{{Name: "g", Shared: true}}}), "has groups of rules"},
		{extended, layered(slices.Repeat([]flow.Layer{{Name: "out", Out: []flow.Rule{{}}}}, 5)...), "room for 4 layers"},
		{plain, with(flow.Rule{Match: flow.Match{}.Is(flow.TunnelID, 1)}), "no tunnel_id to spare"},
		{plain, with(do(flow.Set(flow.TunnelID, flow.Uint(1)))), "no tunnel_id to spare"},
		{plain, with(flow.Rule{Goto: 1, Deferred: []flow.Action{flow.ToGroup(1)}}), "without a goto can defer a group"},
		{plain, func(u *hostproto.Update) {
			u.Switches = append(u.Switches, switchOf(2, here))
			u.Links = append(u.Links, &hostproto.Link{Id: 1, ASwitch: 1, ANumber: 3, BSwitch: 2, BNumber: 1, Paths: localPath()})
		}, "cannot run two linked switches"},
	} {
		s, err := adopt(c.features)
		if err != nil {
			t.Fatal(err)
		}
		if _, err := s.Apply(pair(1, flood)); err != nil {
			t.Fatal(err)
		}
		bad := pair(1, flood)
		c.change(bad)
		_, err = s.Apply(bad)
		expectRefusal(t, err, c.want)
		if again, err := s.Apply(pair(1, flood)); err != nil || len(again.Messages) > 0 {
			t.Errorf("after %q, the same network again gives %+v, %v", c.want, again, err)
		}
		_, err = s.PacketOut(&hostproto.PacketOut{Network: 1, Switch: 1, Frame: udp(1, 2, 80), Actions: hostproto.EncodeActions([]flow.Action{flow.Output(flow.PortTable)})})
		if c.features.Plain {
			expectRefusal(t, err, "needs an in-port that is up")
		}
	}
	_, err := adopt(Features{Tables: 13})
	expectRefusal(t, err, "needs at least 14")
	_, err = adopt(Features{Plain: true, Tables: 9})
	expectRefusal(t, err, "needs at least 10")
}
