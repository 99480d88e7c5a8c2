package pipeline

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/gopacket/layers"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/packet"
	"github.com/weftnet/weft/datapath/internal/sample"
)

// path takes nodes, and between them hops: "LABEL" is a tunnel and "FROM LABEL TO" a cable.
func path(way ...any) []*hostproto.Path {
	p := &hostproto.Path{}
	for _, step := range way {
		if node, ok := step.(int); ok {
			p.Stops = append(p.Stops, &hostproto.Path_Stop{Node: int64(node), TunnelIp: sample.Address(int64(node)).String()})
			continue
		}
		h := &hostproto.Path_Hop{}
		if _, err := fmt.Sscan(step.(string), &h.Label); err == nil {
			h.Tunnel = true
		} else {
			_, _ = fmt.Sscan(step.(string), &h.FromPort, &h.Label, &h.ToPort)
		}
		p.Hops = append(p.Hops, h)
	}
	return []*hostproto.Path{p}
}

// pinned is a network as node 1 has it. Switch 1 runs here, with endpoint 1 here, 2
// through a tunnel and 3 over a trunk. Switch 2 runs on node 3, with endpoint 4 here and
// two whose paths pass through.
func pinned(rules ...flow.Rule) *hostproto.Update {
	u := snapshot(rules...)
	u.Node, u.Ports = 1, nil
	u.Switches = []*hostproto.Switch{{Id: 1, Nodes: []int64{1}}, {Id: 2, Nodes: []int64{3}}}
	for i, paths := range [][]*hostproto.Path{
		path(1), path(2, "12", 1), path(3, "b 13 t", 1),
		path(1, "t 14 b", 3), path(2, "15", 1, "t 25 b", 3), path(4, "c 16 t", 1, "t 26 b", 3),
	} {
		p := port(i+1, "")
		if p.Switch, p.Paths, p.Label = int64(1+i/3), paths, 0; paths[0].Stops[0].Node != 1 {
			p.Attachment, p.TunnelIp = nil, paths[0].Stops[0].TunnelIp
		}
		u.Ports = append(u.Ports, p)
	}
	return u
}

func onTrunk(name string, label uint32) Ingress {
	return Ingress{Trunk: TrunkNamed(name), Label: label}
}

func flowOf(n *Network, in Ingress) string {
	p := udp(1, 100)
	return n.Describe(in, &p.Key, new(n.Walk(in, p))).Verdict
}

func TestWalkAlongPaths(t *testing.T) {
	for _, c := range []struct {
		in   Ingress
		out  flow.Port
		want string
	}{
		{Ingress{Port: 1}, flow.PortFlood, "to host 172.31.0.2 label 12, to trunk t label 13"},
		{Ingress{Host: hostA, Label: 12}, flow.PortEndpoints, "to e1, to trunk t label 13"},
		{onTrunk("t", 13), flow.PortInPort, "to trunk t label 13"},
		{Ingress{Port: 4}, 1, "to trunk t label 14"},
		{onTrunk("t", 14), 1, "to e4"},
		{Ingress{Host: hostA, Label: 15}, 1, "to trunk t label 25"},
		{onTrunk("t", 25), 1, "to host 172.31.0.2 label 15"},
		{onTrunk("t", 16), 1, "to trunk t label 26"},
		{Ingress{Host: hostB, Label: 12}, 1, "drop unknown-label"},
		{Ingress{Host: hostB, Label: 13}, 1, "drop unknown-label"},
		{Ingress{Host: hostA, Label: 0}, 1, "drop unknown-label"},
		{onTrunk("u", 13), 1, "drop unknown-label"},
		{onTrunk("t", 12), 1, "drop unknown-label"},
	} {
		if got := flowOf(load(t, pinned(do(flow.Output(c.out)))), c.in); got != c.want {
			t.Errorf("%+v: got %q, want %q", c.in, got, c.want)
		}
	}
}

func TestAHopThatIsNotKnownYetDrops(t *testing.T) {
	u := pinned(do(flow.Output(flow.PortFlood)))
	u.Ports[1].Paths[0].Stops[0].TunnelIp, u.Ports[2].Paths[0].Hops[0].ToPort = "", ""
	n := load(t, u)
	if out, in := flowOf(n, Ingress{Port: 1}), flowOf(n, Ingress{Label: 13}); out != "drop path-down" || in != "drop unknown-label" {
		t.Errorf("out: %s; in: %s", out, in)
	}
}

func TestAPacketOutRunsOnlyWhereItsSwitchDoes(t *testing.T) {
	n, flood := load(t, pinned()), hostproto.EncodeActions([]flow.Action{flow.Output(flow.PortFlood)})
	for sw, want := range map[int64]int{1: 2, 2: 0} {
		v := n.WalkPacketOut(&hostproto.PacketOut{Switch: sw, InPort: 2, Actions: flood, Frame: udp(1, 100).Data}, new(packet.Packet))
		if len(v.Outputs) != want {
			t.Errorf("switch %d: %+v", sw, v)
		}
	}
}

func TestAnchors(t *testing.T) {
	u := snapshot(do(flow.Output(9)))
	u.Node, u.Switches = 1, append(u.Switches, &hostproto.Switch{Id: 2, Nodes: []int64{5}})
	n, here, there := load(t, u), path(1, "t 7 b", 5), path(4, "a 8 b", 5)
	for _, c := range []struct {
		paths                   []*hostproto.Path
		own, others, fromAnchor string
	}{
		{here, "to trunk t label 7", "to trunk t label 7", "drop foreign-label"},
		{slices.Concat(here, there), "to trunk t label 7", "to trunk t label 7", "to e1"},
		{slices.Concat(there, here), "to host 172.31.0.4 label 99", "to trunk t label 7", "to e1"},
		{there, "to host 172.31.0.4 label 99", "drop unknown-label", "to e1"},
	} {
		update(t, n, &hostproto.Update{Links: []*hostproto.Link{{Id: 1, ASwitch: 1, ANumber: 9, BSwitch: 2, BNumber: 1, Label: 99, Paths: c.paths}}})
		for in, want := range map[Ingress]string{
			{Port: 1}: c.own, {Host: hostA, Label: 99}: c.others, {Host: sample.Address(4), Label: 101}: c.fromAnchor,
			{Host: sample.Address(5), Label: 99}: "drop foreign-label",
		} {
			if got := flowOf(n, in); got != want {
				t.Errorf("%+v with %v: got %q, want %q", in, c.paths, got, want)
			}
		}
	}
}

type tally map[int64]int

func (tally) Flush() {}

func (t tally) Send(to *Target, _ *packet.Packet, _ bool) flow.Reason {
	t[to.Port]++
	return 0
}

func TestLinksWithinANodeKeepToTheirBandwidth(t *testing.T) {
	const ports = maxMeters + 8
	u := pinned(do(flow.Output(flow.PortFlood)))
	u.Ports = nil
	for id := 1; id <= ports; id++ {
		p := port(id, "")
		if p.Paths = path(1); id > 1 {
			p.Paths[0].Bandwidth = 800_000 // 100 frames a second
		}
		u.Ports = append(u.Ports, p)
	}
	n, now := load(t, u), time.Now()
	runner := Runner{Now: func() time.Time { return now }}
	for _, way := range [][2]int64{{1, ports}, {2, 1}} {
		got, v := tally{}, n.Walk(Ingress{Port: way[0]}, udp(1, 1000))
		var last flow.Reason
		for range 1000 {
			now = now.Add(time.Millisecond)
			if reason := runner.Run(&v, udp(1, 1000), got); reason != 0 {
				last = reason
			}
		}
		if count := got[way[1]]; count < 100 || count > 111 || last != flow.DropBandwidth {
			t.Errorf("from %d to %d, %d frames passed in a second, and the others were dropped as %v", way[0], way[1], count, last)
		}
	}
}

func TestATraceNamesTheNextNode(t *testing.T) {
	n := load(t, pinned(flow.Rule{Actions: []flow.Action{flow.Answer(flow.MAC{2, 9}), flow.Output(flow.PortFlood)}}))
	arp := sample.Serialize(
		&layers.Ethernet{SrcMAC: make([]byte, 6), DstMAC: make([]byte, 6), EthernetType: layers.EthernetTypeARP},
		&layers.ARP{
			AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: 1,
			SourceHwAddress: make([]byte, 6), SourceProtAddress: make([]byte, 4), DstHwAddress: make([]byte, 6), DstProtAddress: make([]byte, 4),
		})
	frame := udp(1, 100).Data
	for want, query := range map[string]*hostproto.Query_Trace{
		"2 172.31.0.2  12 false; 3  b 13 false": {Frame: frame, Port: 1},
		"4  c 16 false":                         {Frame: frame, FromTrunk: "t", Label: 26},
		"3  b 13 true":                          {Frame: arp, FromTrunk: "t", Label: 13},
	} {
		var exits []string
		for _, e := range n.Trace(query).Exits {
			exits = append(exits, fmt.Sprintf("%d %s %s %d %v", e.Node, e.Host, e.Trunk, e.Label, e.Answer))
		}
		if got := strings.Join(exits, "; "); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestBadPathsAreRefused(t *testing.T) {
	ipv6 := path(2, "40", 1)
	ipv6[0].Stops[0].TunnelIp = "fd00::1"
	for want, paths := range map[string][]*hostproto.Path{
		"trunk t label 13 is in use twice": path(3, "b 13 t", 1),
		"cannot have the label 4095":       path(3, "b 4095 t", 1),
		"one stop more":                    path(),
		"is not IPv4":                      ipv6,
	} {
		u := &hostproto.Update{Kind: hostproto.Update_KIND_DELTA, Ports: []*hostproto.Port{{Id: 9, Switch: 1, Number: 9, Paths: paths}}}
		if _, err := load(t, pinned()).Prepare(u); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
