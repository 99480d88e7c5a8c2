package pipeline

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/packet"
	"github.com/weftnet/weft/datapath/internal/sample"
)

var deny = []flow.Action{flow.Drop(flow.DropFirewall)}

func toPort(n uint64) flow.Match { return ipv4.Is(flow.IPProto, flow.ProtoTCP).Is(flow.DstPort, n) }

// guarded is a network in which ports 1 and 2 reach each other, and port 1 has the layers.
type guarded struct {
	*testing.T
	*Network
	delivered map[int64][]byte
	logs      []string
}

func guard(t *testing.T, guards ...flow.Layer) *guarded {
	g := &guarded{T: t, Network: load(t, snapshot(
		flow.Rule{Match: flow.Match{}.Is(flow.InPort, 1), Actions: []flow.Action{flow.Output(2)}},
		flow.Rule{Match: flow.Match{}.Is(flow.InPort, 2), Actions: []flow.Action{flow.Output(1)}}))}
	g.set(guards...)
	return g
}

func (g *guarded) set(guards ...flow.Layer) {
	p := port(1, "", guards...)
	p.Attachment.Mac = []byte{2, 5: 1}
	g.change(&hostproto.Update{Ports: []*hostproto.Port{p}})
}

func (g *guarded) change(u *hostproto.Update) {
	g.Helper()
	u.Kind = hostproto.Update_KIND_DELTA
	c, err := g.Prepare(u)
	if err != nil || g.Commit(c) != nil {
		g.Fatal(err)
	}
}

func (g *guarded) Resume(in Ingress, p *packet.Packet) *Verdict {
	v := g.Walk(in, p)
	v.Credit(flow.Counters{Packets: 1})
	return &v
}

func (g *guarded) Log(l Log, p *packet.Packet) {
	g.logs = append(g.logs, fmt.Sprint(p.Summary(), " ", l.Dropped))
}
func (g *guarded) Miss(m Miss)     { g.logs = append(g.logs, fmt.Sprint("miss ", m.Table, " ", m.Address)) }
func (g *guarded) Scarce(s Scarce) { g.logs = append(g.logs, fmt.Sprint("scarce ", s.Refused)) }
func (g *guarded) MayReject() bool { return true }
func (g *guarded) Flush()          {}

func (g *guarded) Send(to *Target, p *packet.Packet, _ bool) flow.Reason {
	g.delivered[to.Port] = slices.Clone(p.Data)
	return 0
}

// expect sends a frame from the port that its MAC names.
func (g *guarded) expect(want flow.Reason, frame []byte) {
	g.Helper()
	var p packet.Packet
	p.Parse(slices.Clone(frame), packet.Offload{})
	g.delivered = map[int64][]byte{}
	if got := (&Runner{Stages: g}).Run(g.Resume(Ingress{Port: int64(frame[11])}, &p), &p, g); got != want {
		g.Errorf("%s: %v, and not %v", p.Summary(), got, want)
	}
}

func knock(port uint16) []byte {
	return sample.Guest(2, false, 40000).TCP(sample.Guest(1, false, port), packet.SYN, 100, 0, 0)
}

func TestTheLastGroupDecidesUnlessARuleIsFinal(t *testing.T) {
	g := guard(t, flow.Layer{Groups: []flow.RuleGroup{
		{Name: "a", In: []flow.LayerRule{{Match: toPort(1), Final: true}, {Match: toPort(2), Effect: flow.Effect{Actions: deny}, Final: true}, {Match: toPort(3)}, {Match: toPort(4), Effect: flow.Effect{Actions: deny}}, {Match: toPort(5), Effect: flow.Effect{Actions: deny}}}},
		{Name: "b", In: []flow.LayerRule{{Match: toPort(1), Effect: flow.Effect{Actions: deny}}, {Match: toPort(2)}, {Match: toPort(3), Effect: flow.Effect{Actions: deny}}, {Match: toPort(4)}}},
	}})
	for port, want := range map[uint16]flow.Reason{1: 0, 2: flow.DropFirewall, 3: flow.DropFirewall, 4: 0, 5: flow.DropFirewall, 6: 0} {
		g.expect(want, knock(port))
	}
}

func TestWhatALayerSharesFailsClosedAndChangesAlone(t *testing.T) {
	g := guard(t, flow.Layer{Groups: []flow.RuleGroup{{Name: "common", Shared: true}}})
	g.expect(flow.DropNoRule, knock(80))
	g.change(&hostproto.Update{RuleGroups: []*hostproto.RuleGroup{hostproto.EncodeRuleGroup(flow.RuleGroup{Name: "common", In: []flow.LayerRule{{SrcSet: "bad", Effect: flow.Effect{Actions: deny}}}})}})
	g.expect(flow.DropNoRule, knock(80))
	for prefix, want := range map[string]flow.Reason{"10.0.0.0/30": flow.DropFirewall, "10.0.0.0/31": 0, "::/0": 0} {
		g.change(&hostproto.Update{AddressSets: []*hostproto.AddressSet{hostproto.EncodeAddressSet("bad", []netip.Prefix{netip.MustParsePrefix(prefix)})}})
		g.expect(want, knock(80))
	}
	g.change(&hostproto.Update{RemovedRuleGroups: []string{"common"}})
	g.expect(flow.DropNoRule, knock(80))
}

func TestAnAddressSetAgreesWithItsPrefixes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	addr := func() netip.Addr {
		b := [16]byte{0: byte(random.IntN(2)), 3: byte(random.IntN(8)), 7: byte(random.IntN(2)), 15: byte(random.IntN(4))}
		a, _ := netip.AddrFromSlice(b[:4+12*random.IntN(2)])
		return a
	}
	for range 500 {
		var prefixes []netip.Prefix
		for range random.IntN(6) {
			a := addr()
			prefixes = append(prefixes, netip.PrefixFrom(a, max(0, a.BitLen()-[]int{0, 1, 2, 30, 64, 65, 128}[random.IntN(7)])))
		}
		set, err := newSet(hostproto.EncodeAddressSet("s", prefixes))
		for range 20 {
			a := addr()
			if err != nil || set.has(address{a.Is6(), flow.IP(a)}) != slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(a) }) {
				t.Fatalf("%v in %v (%v)", a, prefixes, err)
			}
		}
	}
}

func firewall(in ...flow.LayerRule) flow.Layer {
	return flow.Layer{Name: "fw", Stateful: true, Groups: []flow.RuleGroup{{Name: "own", In: append(in, flow.LayerRule{Effect: flow.Effect{Actions: deny}, Cookie: 99})}}}
}

func TestConnectionsAndCountersOutliveAChangeOfRules(t *testing.T) {
	web := flow.LayerRule{Match: toPort(80), Cookie: 7, Log: true}
	g, reply := guard(t, firewall(web)), sample.Guest(1, false, 80).TCP(sample.Guest(2, false, 40000), packet.SYN|packet.ACK, 5, 101, 0)
	g.expect(0, knock(80))
	g.set(firewall())
	g.expect(flow.DropFirewall, reply)
	g.set(firewall(flow.LayerRule{Match: toPort(22)}, web))
	g.expect(0, reply)
	g.set(firewall(web))
	g.expect(0, knock(80))
	counters, connections := g.Layers()
	slices.SortFunc(counters, func(a, b *hostproto.LayerCounter) int { return int(a.Cookie) - int(b.Cookie) })
	if len(counters) != 2 || counters[0].Packets != 2 || !counters[0].Inbound || counters[1].Packets != 1 || connections[0].HalfOpen != 1 {
		t.Errorf("%v, %v", counters, connections)
	}
	if !slices.Equal(g.logs, []string{"tcp 10.0.0.2:40000 > 10.0.0.1:80 false"}) {
		t.Errorf("logged %q", g.logs)
	}
	g.set()
	g.set(firewall(web))
	g.expect(flow.DropNoConnection, reply)
}

func TestARuleThatDoesNotDecideLogsToo(t *testing.T) {
	l := firewall(flow.LayerRule{Match: toPort(80)})
	l.Groups = slices.Insert(l.Groups, 0, flow.RuleGroup{Name: "first", In: []flow.LayerRule{{Log: true}}})
	g := guard(t, l)
	g.expect(0, knock(80))
	g.expect(0, knock(80))
	g.expect(flow.DropFirewall, knock(22))
	if len(g.logs) != 2 || !strings.HasSuffix(g.logs[0], ":80 false") || !strings.HasSuffix(g.logs[1], ":22 true") {
		t.Errorf("logged %q", g.logs)
	}
}

func TestATraceOpensNoConnection(t *testing.T) {
	g := guard(t, firewall(flow.LayerRule{Match: toPort(80), Origin: "web"}))
	for range 2 {
		trace := g.Trace(&hostproto.Query_Trace{Port: 2, Frame: knock(80)})
		if text := fmt.Sprint(trace.Steps); len(trace.Exits) != 1 || !strings.Contains(text, "opens a connection") || !strings.Contains(text, `"web"`) {
			t.Errorf("%v", trace)
		}
	}
	full := proto.CloneOf(g.ports[1].msg)
	full.Attachment.MaxConnections = 1
	g.change(&hostproto.Update{Ports: []*hostproto.Port{full}})
	g.expect(0, sample.Guest(2, false, 40001).TCP(sample.Guest(1, false, 80), packet.SYN, 1, 0, 0))
	if trace := g.Trace(&hostproto.Query_Trace{Port: 2, Frame: knock(80)}); len(trace.Exits) > 0 || trace.Drop != "connection-limit" {
		t.Errorf("at the limit: %v", trace)
	}
}

func TestRejections(t *testing.T) {
	reject := []flow.LayerRule{{Effect: flow.Effect{Actions: deny}, Reject: true}}
	g := guard(t, flow.Layer{Stateful: true, Groups: []flow.RuleGroup{{In: reject, Out: reject}}})
	for _, v6 := range []bool{false, true} {
		for from := range byte(2) {
			a, b := sample.Guest(1+from, v6, 40000), sample.Guest(2-from, v6, 80)
			for frame, want := range map[*[]byte][]byte{
				new(a.TCP(b, packet.SYN, 100, 0, 3)):  b.TCP(a, packet.RST|packet.ACK, 0, 104, 0),
				new(a.TCP(b, packet.ACK, 100, 50, 3)): b.TCP(a, packet.RST, 50, 0, 0),
				new(a.UDP(b)):                         prohibited(b, a, a.UDP(b)),
			} {
				g.expect(flow.DropFirewall, *frame)
				got := g.delivered[int64(1+from)]
				if start := map[bool]int{false: 34, true: 54}[v6]; len(g.delivered) != 1 || string(got[:14]) != string(want[:14]) || !strings.HasPrefix(string(want[start:]), string(got[start:])) {
					t.Errorf("%x\nis answered with %x,\nand not %x", *frame, g.delivered, want)
				}
			}
		}
		a, everyone, another := sample.Guest(2, v6, 1), sample.Guest(1, v6, 1), sample.Guest(3, v6, 1)
		everyone.Addr = netip.MustParseAddr(map[bool]string{false: "224.0.0.1", true: "ff02::1"}[v6])
		for _, frame := range [][]byte{a.UDP(everyone), a.UDP(another), a.ICMP(sample.Guest(1, v6, 1), 13, 130, 0, nil)} {
			if g.expect(flow.DropFirewall, frame); len(g.delivered) > 0 {
				t.Errorf("%x is answered", frame)
			}
		}
	}
}

func prohibited(from, to sample.Party, frame []byte) []byte {
	if from.Addr.Is6() {
		return from.IP(to, layers.IPProtocolICMPv6, &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(1, 1)}, gopacket.Payload(append(make([]byte, 4), frame[14:]...)))
	}
	return from.IP(to, layers.IPProtocolICMPv4, &layers.ICMPv4{TypeCode: layers.CreateICMPv4TypeCode(3, 13)}, gopacket.Payload(frame[14:14+20+16]))
}

func TestLayersThatAHostRefuses(t *testing.T) {
	group := func(r flow.LayerRule) []flow.RuleGroup { return []flow.RuleGroup{{In: []flow.LayerRule{r}}} }
	for want, guards := range map[string][]flow.Layer{
		"has no outputs":   {{Groups: group(flow.LayerRule{Effect: flow.Effect{Actions: []flow.Action{flow.Output(1)}}})}},
		"must drop":        {{Groups: group(flow.LayerRule{Reject: true})}},
		"rules of its own": {{Groups: []flow.RuleGroup{{Shared: true, In: make([]flow.LayerRule, 1)}}}},
		"two layers named": {firewall(), firewall()},
	} {
		u := snapshot()
		u.Ports[0] = port(1, "", guards...)
		if _, err := NewNetwork().Prepare(u); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}
