package fleet

import (
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/bench/scale/internal/workload"
	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
)

const fence = 7

// A fixture plays a controller that is right, without connections.
type fixture struct {
	*Fleet
	t *testing.T
	n workload.Network // a small one, on two hosts or more
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{Fleet: newFleet(), t: t}
	if err := f.Build(workload.Spec{Switches: 14, Seed: 1}, nil); err != nil {
		t.Fatal(err)
	}
	for _, n := range f.workload.Networks {
		if len(n.Ports) == 3 {
			f.n = n
		}
	}
	return f
}

// newStarted returns a fixture whose hosts hold everything.
func newStarted(t *testing.T) *fixture {
	f := newFixture(t)
	for _, n := range f.workload.Networks {
		f.tellAll(workload.Variant{Network: n.Index}, nil)
	}
	f.wantReached()
	return f
}

func switchID(n workload.Network) int64 { return int64(n.Index)*100 + 99 }

func portID(n workload.Network, i int) int64 { return int64(n.Index)*100 + int64(i) + 1 }

func portMessage(n workload.Network, i int, p workload.Port, told int) *hostproto.Port {
	m := &hostproto.Port{
		Id: portID(n, i), Label: uint32(portID(n, i)), Endpoint: workload.EndpointName(i), Switch: switchID(n), Number: uint32(workload.Number(i)),
	}
	if p.Host != told {
		m.TunnelIp = workload.TunnelIP(p.Host).String()
		return m
	}
	mac := n.MAC(i)
	own := flow.Match{}.Equal(flow.EthSrc, mac.Value())
	m.Attachment = &hostproto.Attachment{Interface: p.Interface, Mac: mac[:], Layers: []*hostproto.Layer{
		hostproto.EncodeLayer(flow.Layer{Name: "port-security", Out: []flow.Rule{
			{Match: own.Is(flow.EthType, flow.EthIPv4).Equal(flow.IPv4Src, flow.IP(workload.IP(i)))},
		}}),
		hostproto.EncodeLayer(flow.Layer{Name: "port-security-nd", Out: []flow.Rule{{Match: own}}}),
	}}
	var rules []flow.LayerRule
	if p.Guarded {
		rules = []flow.LayerRule{{Match: flow.Match{}.Is(flow.EthType, flow.EthIPv4).Is(flow.IPProto, flow.ProtoTCP).Is(flow.DstPort, 22)}}
	}
	if p.Guarded || n.Guarded {
		m.Attachment.Layers = append(m.Attachment.Layers, hostproto.EncodeLayer(flow.Layer{Name: "firewall", Groups: []flow.RuleGroup{{In: rules}}}))
	}
	return m
}

// portRules returns the rules that forward to a port, and answer ARP and ND for it.
func portRules(n workload.Network, i int) (rules []*hostproto.Rule) {
	mac, all := n.MAC(i), flow.Match{}
	solicitation := all.Is(flow.EthType, flow.EthIPv6).Is(flow.IPProto, flow.ProtoICMPv6).Is(flow.ICMPType, flow.NDNeighbourSolicit)
	for _, r := range []flow.Rule{
		{Table: 1, Match: all.Equal(flow.EthDst, mac.Value()), Actions: []flow.Action{flow.Output(flow.Port(workload.Number(i)))}},
		{Match: all.Is(flow.EthType, flow.EthARP).Equal(flow.ARPTargetIP, flow.IP(workload.IP(i))), Actions: []flow.Action{flow.Answer(mac)}},
		{Match: solicitation.Equal(flow.NDTarget, flow.IP(mac.LinkLocal())), Actions: []flow.Action{flow.Answer(mac)}},
	} {
		rules = append(rules, hostproto.EncodeRule(switchID(n), r))
	}
	return rules
}

func (f *fixture) snapshot(v workload.Variant, told int) *hostproto.Update {
	n := f.workload.Networks[v.Network]
	u := &hostproto.Update{
		Network: int64(n.Index) + 1, Kind: hostproto.Update_KIND_SNAPSHOT, Version: 1, Fence: fence, Name: n.FullName(),
		Switches: []*hostproto.Switch{{Id: switchID(n), Name: workload.SwitchName, FloodLabel: uint32(switchID(n))}},
		Rules:    []*hostproto.Rule{hostproto.EncodeRule(switchID(n), flow.Rule{Table: 1, Actions: []flow.Action{flow.Output(flow.PortEndpoints)}})},
	}
	for i, p := range f.workload.PortsOf(v) {
		u.Ports, u.Rules = append(u.Ports, portMessage(n, i, p, told)), append(u.Rules, portRules(n, i)...)
	}
	return u
}

// delta returns one that changes nothing of f.n.
func (f *fixture) delta() *hostproto.Update {
	return &hostproto.Update{Network: int64(f.n.Index) + 1, Kind: hostproto.Update_KIND_DELTA, Version: 1, Base: 1, Fence: fence}
}

func (f *fixture) encode(u *hostproto.Update) []byte {
	encoded, err := proto.Marshal(u)
	if err != nil {
		f.t.Fatal(err)
	}
	return encoded
}

func (f *fixture) send(host int, u *hostproto.Update) error {
	_, finished, err := f.hosts[host].take(f.encode(u))
	if finished {
		f.settle(1)
	}
	return err
}

func (f *fixture) tell(host int, u *hostproto.Update) {
	f.t.Helper()
	if err := f.send(host, u); err != nil {
		f.t.Fatal(err)
	}
}

// tellAll sends a variant's snapshots to its hosts, after edit if there is one.
func (f *fixture) tellAll(v workload.Variant, edit func(*hostproto.Update)) {
	f.t.Helper()
	for _, p := range f.workload.PortsOf(v) {
		u := f.snapshot(v, p.Host)
		if edit != nil {
			edit(u)
		}
		f.tell(p.Host, u)
	}
}

func (f *fixture) expect(v workload.Variant) {
	f.t.Helper()
	if err := f.Expect(v, nil); err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) wantReached() (o Outcome) {
	f.t.Helper()
	if err := f.Await(time.Minute, &o); err != nil {
		f.t.Fatal(err)
	}
	return o
}

func (f *fixture) wantPending(lack string) {
	f.t.Helper()
	wantError(f.t, f.Await(time.Millisecond, new(Outcome)), "lacks "+lack)
}

// stranger returns a host that does not carry f.n.
func (f *fixture) stranger() int {
	for _, h := range f.hosts {
		if f.networks[f.n.Index].replicaOn(h) == nil {
			return h.index
		}
	}
	panic("every host carries the network")
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Fatalf("have error %v, want one that says %q", err, want)
	}
}
