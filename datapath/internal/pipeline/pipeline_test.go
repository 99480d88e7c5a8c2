package pipeline

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/packet"
)

var (
	hostA = netip.MustParseAddr("172.31.0.2")
	hostB = netip.MustParseAddr("172.31.0.3")
	ipv4  = flow.Match{}.Is(flow.EthType, flow.EthIPv4)
)

func port(n int, host string, layers ...flow.Layer) *hostproto.Port {
	p := &hostproto.Port{Id: int64(n), Endpoint: fmt.Sprint("e", n), Switch: 1, Number: uint32(n), Label: uint32(100 + n), TunnelIp: host}
	if host == "" {
		p.Attachment = &hostproto.Attachment{Mac: make([]byte, 6)}
		for _, l := range layers {
			p.Attachment.Layers = append(p.Attachment.Layers, hostproto.EncodeLayer(l))
		}
	}
	return p
}

// snapshot has ports 1 and 2 here, 3 and 4 on host A, and 5 on host B.
func snapshot(rules ...flow.Rule) *hostproto.Update {
	u := &hostproto.Update{
		Kind: hostproto.Update_KIND_SNAPSHOT, Switches: []*hostproto.Switch{{Id: 1, FloodLabel: 100}},
		Ports: []*hostproto.Port{port(1, ""), port(2, ""), port(3, hostA.String()), port(4, hostA.String()), port(5, hostB.String())},
	}
	for _, r := range rules {
		u.Rules = append(u.Rules, hostproto.EncodeRule(1, r))
	}
	return u
}

func load(t *testing.T, u *hostproto.Update) *Network {
	t.Helper()
	n := NewNetwork()
	c, err := n.Prepare(u)
	if err != nil {
		t.Fatal(err)
	}
	if err := n.Commit(c); err != nil {
		panic(err)
	}
	return n
}

func do(actions ...flow.Action) flow.Rule { return flow.Rule{Match: ipv4, Actions: actions} }

// describe walks an IPv4 packet with a TTL of 2.
func describe(n *Network, in Ingress) string {
	var p packet.Packet
	p.Key.SetUint(flow.EthType, flow.EthIPv4)
	p.Key.SetUint(flow.IPTTL, 2)
	v := n.Walk(in, &p)
	if v.Drop != 0 {
		return v.Drop.String()
	}
	var outputs []string
	for _, o := range v.Outputs {
		text := fmt.Sprint("port ", o.Port)
		if o.Port == 0 {
			text = fmt.Sprint(o.Host, " label ", o.Label)
		}
		for _, e := range o.Edits {
			text += fmt.Sprint(" ttl ", e.Value.Uint(flow.IPTTL))
		}
		outputs = append(outputs, text)
	}
	return strings.Join(outputs, ", ")
}

func TestWalk(t *testing.T) {
	local := Ingress{Port: 1}
	for _, c := range []struct {
		in    Ingress
		rules []flow.Rule
		want  string
	}{
		{local, nil, "no-rule"},
		{local, []flow.Rule{do()}, "by-rule"},
		{local, []flow.Rule{do(flow.Output(1))}, "no-port"},
		{local, []flow.Rule{do(flow.Output(9))}, "no-port"},
		{local, []flow.Rule{do(flow.Output(flow.PortInPort))}, "port 1"},
		{local, []flow.Rule{do(flow.Output(flow.PortFlood))}, "port 2, 172.31.0.2 label 100, 172.31.0.3 label 100"},
		{local, []flow.Rule{do(flow.Output(2), flow.DecTTL(), flow.Output(4))}, "port 2, 172.31.0.2 label 104 ttl 1"},
		{local, []flow.Rule{do(flow.DecTTL(), flow.DecTTL(), flow.Output(2))}, "ttl-expired"},
		{local, []flow.Rule{do(flow.Answer(flow.MAC{2}), flow.Output(2))}, "port 2"},
		{local, []flow.Rule{
			{Actions: []flow.Action{flow.Set(flow.Metadata, flow.Uint(7))}, Goto: 5},
			{Table: 5, Match: flow.Match{}.Is(flow.Metadata, 7).Is(flow.InPort, 1), Actions: []flow.Action{flow.Output(2)}},
		}, "port 2"},
		{Ingress{Port: 3}, []flow.Rule{do(flow.Output(2))}, "port-down"},
		{Ingress{Host: hostA, Label: 102}, nil, "port 2"},
		{Ingress{Host: hostA, Label: 100}, nil, "port 1, port 2"},
		{Ingress{Host: hostA, Label: 105}, nil, "unknown-label"},
		{Ingress{Host: hostB.Next(), Label: 102}, nil, "foreign-label"},
	} {
		if got := describe(load(t, snapshot(c.rules...)), c.in); got != c.want {
			t.Errorf("%+v through %v: got %q, want %q", c.in, c.rules, got, c.want)
		}
	}
}

func TestLayersRunInOrderOutAndInReverseIn(t *testing.T) {
	setTTL := func(ttl uint64) []flow.Rule { return []flow.Rule{do(flow.Set(flow.IPTTL, flow.Uint(ttl)))} }
	u := snapshot(do(flow.Output(3)))
	u.Ports[0] = port(1, "", flow.Layer{Out: setTTL(10), In: setTTL(11)}, flow.Layer{Out: setTTL(20), In: setTTL(21)})
	n := load(t, u)
	if got := describe(n, Ingress{Port: 1}); got != "172.31.0.2 label 103 ttl 20" {
		t.Errorf("out: %s", got)
	}
	if got := describe(n, Ingress{Host: hostA, Label: 100}); got != "port 1 ttl 11, port 2" {
		t.Errorf("in: %s", got)
	}
}

func TestSameSnapshotChangesNothing(t *testing.T) {
	c, err := load(t, snapshot(do(flow.Output(2)))).Prepare(snapshot(do(flow.Output(2))))
	if err != nil || !c.Empty() {
		t.Errorf("got %+v, %v", c, err)
	}
}

func TestBadUpdatesAreRefusedWhole(t *testing.T) {
	edit := func(f func(*hostproto.Port)) *hostproto.Update {
		p := port(6, "")
		f(p)
		return &hostproto.Update{Ports: []*hostproto.Port{p}}
	}
	for want, u := range map[string]*hostproto.Update{
		"label 101 is in use":     edit(func(p *hostproto.Port) { p.Label = 101 }),
		"label 16777216":          edit(func(p *hostproto.Port) { p.Label = 1 << 24 }),
		"are both on port 1":      edit(func(p *hostproto.Port) { p.Number = 1 }),
		"there is no switch 7":    edit(func(p *hostproto.Port) { p.Switch = 7 }),
		"MAC has 0 bytes":         edit(func(p *hostproto.Port) { p.Attachment.Mac = nil }),
		"is not IPv4":             {Ports: []*hostproto.Port{port(6, "fd00::1")}},
		"only rewrites and drops": {Ports: []*hostproto.Port{port(6, "", flow.Layer{Out: []flow.Rule{do(flow.Output(1))}})}},
		"its switch is removed":   {RemovedSwitches: []int64{1}},
		"does not know":           {Rules: []*hostproto.Rule{hostproto.EncodeRule(1, flow.Rule{Match: ipv4.Is(63, 0)})}},
	} {
		n := load(t, snapshot(do(flow.Output(2))))
		u.Kind, u.RemovedPorts = hostproto.Update_KIND_DELTA, []int64{2}
		if _, err := n.Prepare(u); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
		if got := describe(n, Ingress{Port: 1}); got != "port 2" {
			t.Errorf("after %q: %s", want, got)
		}
	}
}
