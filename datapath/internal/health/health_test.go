package health

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/packet"
)

const tick = 100 * time.Millisecond

var guestMAC, sourceMAC = flow.MAC{2, 0, 0, 0, 0, 1}, flow.MAC{2, 0, 0, 0, 0, 2}

type header = gopacket.SerializableLayer

// A rig is a checker and one guest, whose frames gopacket reads and writes.
type rig struct {
	*testing.T
	checker        *Checker
	check          *hostproto.Check
	source, target net.IP

	mu     sync.Mutex
	answer func(gopacket.Packet) []header // the guest's behaviour
	sent   []gopacket.Packet
	events []string
}

func newCheck(source, target string, protocol uint32) *hostproto.Check {
	return &hostproto.Check{
		Name: "web", SourceMac: sourceMAC[:], Source: netip.MustParseAddr(source).AsSlice(), Target: netip.MustParseAddr(target).AsSlice(),
		Protocol: protocol, Port: 80, Interval: int64(tick), Rise: 2, Fall: 3,
	}
}

func bothFamilies(t *testing.T, protocol uint32, test func(*rig)) {
	for _, c := range []*hostproto.Check{newCheck("10.0.0.100", "10.0.0.1", protocol), newCheck("fd00::100", "fd00::1", protocol)} {
		t.Run(net.IP(c.Target).String(), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := &rig{T: t, check: c, source: c.Source, target: c.Target}
				r.checker = New(r.send, r.report)
				go r.checker.Run(t.Context())
				test(r)
			})
		})
	}
}

func (r *rig) set(healthy bool) {
	r.check = proto.CloneOf(r.check)
	r.check.Healthy = healthy
	r.checker.Set(7, 9, guestMAC, []*hostproto.Check{r.check})
}

// run lets the guest behave so for a time, and returns what it was sent and what was reported.
func (r *rig) run(d time.Duration, answer func(gopacket.Packet) []header) (sent []gopacket.Packet, events []string) {
	r.mu.Lock()
	r.answer = answer
	r.mu.Unlock()
	time.Sleep(d)
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	sent, events, r.sent, r.events = r.sent, r.events, nil, nil
	return sent, events
}

func (r *rig) expect(d time.Duration, answer func(gopacket.Packet) []header, want ...string) []gopacket.Packet {
	r.Helper()
	sent, got := r.run(d, answer)
	if !slices.Equal(got, want) {
		r.Fatalf("got the events %q, want %q", got, want)
	}
	return sent
}

func (r *rig) report(e *hostproto.Event) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if e.Network != 7 || e.Port != 9 || e.GetHealth().Check != "web" {
		r.Errorf("the event %v names something else", e)
	}
	r.events = append(r.events, strings.TrimSpace(fmt.Sprint(e.GetHealth().Healthy, " ", e.GetHealth().Problem)))
}

func (r *rig) send(port int64, frame []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	p := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
	var headers []header
	for _, l := range gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default).Layers() {
		headers = append(headers, l.(header))
	}
	if again := r.serialize(headers); port != 9 || flow.MAC(frame) != guestMAC || !bytes.HasPrefix(again, frame) {
		r.Errorf("port %d got\n%x, which with right lengths and checksums is\n%x", port, frame, again)
	}
	if r.sent = append(r.sent, p); r.answer == nil {
		return
	}
	if headers := r.answer(p); headers != nil {
		reply := r.fromGuest(headers...)
		if r.action(reply) != "output controller" {
			r.Errorf("no rule takes %x", reply.Data)
		}
		r.checker.Receive(9, reply)
		clear(reply.Data)
	}
}

func (r *rig) serialize(headers []header) []byte {
	for _, h := range headers {
		if l, ok := h.(interface {
			SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
		}); ok {
			_ = l.SetNetworkLayerForChecksum(headers[1].(gopacket.NetworkLayer))
		}
	}
	b := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(b, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, headers...); err != nil {
		r.Error(err)
	}
	return b.Bytes()
}

func (r *rig) fromGuest(headers ...header) *packet.Packet {
	protocol := map[gopacket.LayerType]layers.IPProtocol{
		layers.LayerTypeTCP: 6, layers.LayerTypeUDP: 17, layers.LayerTypeICMPv4: 1, layers.LayerTypeICMPv6: 58,
	}[headers[0].LayerType()]
	eth := &layers.Ethernet{SrcMAC: guestMAC[:], DstMAC: sourceMAC[:], EthernetType: flow.EthIPv6}
	outer := []header{eth, &layers.IPv6{Version: 6, NextHeader: protocol, HopLimit: 255, SrcIP: r.target, DstIP: r.source}}
	if protocol == 0 {
		eth.EthernetType, outer = flow.EthARP, outer[:1]
	} else if len(r.source) == 4 {
		eth.EthernetType, outer[1] = flow.EthIPv4, &layers.IPv4{Version: 4, Protocol: protocol, TTL: 64, SrcIP: r.target, DstIP: r.source}
	}
	p := new(packet.Packet)
	if bad := p.Parse(r.serialize(append(outer, headers...)), packet.Offload{}); bad != 0 {
		r.Error(bad)
	}
	return p
}

// action returns what the check's rules do with a packet.
func (r *rig) action(p *packet.Packet) string {
	for _, rule := range Group([]*hostproto.Check{r.check}).Out {
		if err := rule.Match.Validate(); err != nil {
			r.Error(err)
		} else if rule.Match.Matches(&p.Key) {
			return rule.Actions[0].String()
		}
	}
	return ""
}

// onSYN answers with the flags of reply, and with a number that is off by its Ack.
func onSYN(reply layers.TCP) func(gopacket.Packet) []header {
	return func(p gopacket.Packet) []header {
		syn, tcp := p.TransportLayer().(*layers.TCP), reply
		if !syn.SYN {
			return nil
		}
		tcp.SrcPort, tcp.DstPort, tcp.ACK, tcp.Ack = syn.DstPort, syn.SrcPort, true, syn.Seq+1+reply.Ack
		return []header{&tcp}
	}
}

var listens, refuses = onSYN(layers.TCP{SYN: true}), onSYN(layers.TCP{RST: true})

func (r *rig) icmp(v4 layers.ICMPv4TypeCode, v6 layers.ICMPv6TypeCode, body []byte) []header {
	if len(r.source) == 4 {
		return []header{&layers.ICMPv4{TypeCode: v4, Id: be.Uint16(body), Seq: be.Uint16(body[2:])}, gopacket.Payload(body[4:])}
	}
	return []header{&layers.ICMPv6{TypeCode: v6}, gopacket.Payload(body)}
}

func (r *rig) pongs(p gopacket.Packet) []header {
	if p.TransportLayer() != nil {
		return nil
	}
	return r.icmp(0, 129<<8, p.NetworkLayer().LayerPayload()[4:])
}

func (r *rig) unreachable(p gopacket.Packet) []header {
	return r.icmp(3<<8|3, 1<<8|4, append(make([]byte, 4), p.LinkLayer().LayerPayload()...))
}

func TestTCPRisesAndFalls(t *testing.T) {
	bothFamilies(t, flow.ProtoTCP, func(r *rig) {
		r.set(false)
		sent := r.expect(tick, listens)
		if len(sent) != 2 {
			r.Fatalf("one probe took %d segments", len(sent))
		}
		syn, reset := sent[0].TransportLayer().(*layers.TCP), sent[1].TransportLayer().(*layers.TCP)
		if !reset.RST || reset.Seq != syn.Seq+1 || reset.SrcPort != syn.SrcPort || syn.DstPort != 80 {
			r.Errorf("%+v does not reset %+v", reset, syn)
		}
		r.set(false) // keeps the streak
		r.expect(tick, listens, "true")
		r.expect(2*time.Second, listens, "true", "true")
		r.set(true)
		r.expect(5*time.Second, listens)

		r.expect(2*tick, refuses)
		r.expect(tick, listens)
		r.expect(2*tick, refuses)
		r.expect(tick, refuses, "false connection refused")
		r.expect(2*tick, listens) // which is what the controller believes
		r.expect(3*tick, nil)
		r.expect(tick, nil, "false no answer")

		r.checker.Set(7, 9, guestMAC, nil)
		if sent := r.expect(time.Hour, listens); len(sent)+len(r.checker.guests)+len(r.checker.schedule) > 0 {
			r.Error("a removed check lives on")
		}
	})
}

func TestWrongNumberIsResetAndNotHealthy(t *testing.T) {
	bothFamilies(t, flow.ProtoTCP, func(r *rig) {
		r.set(true)
		sent := r.expect(4*tick, onSYN(layers.TCP{SYN: true, Ack: 5}), "false no answer")
		if syn, reset := sent[0].TransportLayer().(*layers.TCP), sent[1].TransportLayer().(*layers.TCP); !reset.RST || reset.Seq != syn.Seq+6 {
			r.Errorf("%+v does not reset the answer to %+v", reset, syn)
		}
		// A guest that answers resets too gets no more for that.
		sent = r.expect(2*tick, func(gopacket.Packet) []header { return listens(sent[0]) })
		if len(sent) != 4 {
			r.Errorf("two probes took %d segments", len(sent))
		}
	})
}

func TestChangedCheckStartsFromTheControllersResult(t *testing.T) {
	bothFamilies(t, flow.ProtoTCP, func(r *rig) {
		r.set(true)
		r.expect(3*tick, refuses, "false connection refused")
		r.check.Port++
		r.set(true)
		r.expect(2*tick, refuses)
		r.expect(tick, refuses, "false connection refused")
	})
}

func TestUDPNeedsEitherAnswer(t *testing.T) {
	bothFamilies(t, flow.ProtoUDP, func(r *rig) {
		r.set(false)
		r.expect(3*tick, r.pongs, "true")
		r.set(true)
		r.expect(4*tick, nil, "false no answer")
		r.set(false)
		r.expect(2*tick, func(p gopacket.Packet) []header {
			if udp, ok := p.TransportLayer().(*layers.UDP); ok {
				return []header{&layers.UDP{SrcPort: udp.DstPort, DstPort: udp.SrcPort}}
			}
			return nil
		}, "true")
	})
}

func TestRareUnreachablesHoldUDPDown(t *testing.T) {
	bothFamilies(t, flow.ProtoUDP, func(r *rig) {
		var last time.Time
		closed := func(p gopacket.Packet) []header {
			if p.TransportLayer() == nil || time.Since(last) < 2*time.Second {
				return r.pongs(p)
			}
			last = time.Now()
			return r.unreachable(p)
		}
		r.set(true)
		r.expect(4*tick, closed, "false port unreachable")
		r.set(false)
		r.expect(time.Minute, closed)
		r.expect(holdDown-time.Second, r.pongs)
		r.expect(time.Second, r.pongs, "true")
	})
}

func TestUnreachableAboutOtherTrafficIsIgnored(t *testing.T) {
	bothFamilies(t, flow.ProtoUDP, func(r *rig) {
		r.set(true)
		r.expect(time.Second, func(p gopacket.Packet) []header {
			if p.TransportLayer() == nil {
				return r.pongs(p)
			}
			be.PutUint16(p.TransportLayer().LayerContents(), 53)
			return r.unreachable(p)
		})
	})
}

func TestLongIntervalDoesNotDelayAnAnsweredProbe(t *testing.T) {
	bothFamilies(t, flow.ProtoUDP, func(r *rig) {
		r.check.Interval, r.check.Rise = int64(time.Hour), 1
		r.set(false)
		r.expect(time.Second+settle, r.pongs, "true")
	})
}

func TestGroupLeavesTheGuestsOwnTraffic(t *testing.T) {
	bothFamilies(t, flow.ProtoTCP, func(r *rig) {
		ask := func(about net.IP) string {
			if len(about) == 16 {
				return r.action(r.fromGuest(r.icmp(0, 135<<8, append(make([]byte, 4), about...))...))
			}
			return r.action(r.fromGuest(&layers.ARP{
				AddrType: 1, Protocol: flow.EthIPv4, Operation: 1,
				SourceHwAddress: guestMAC[:], SourceProtAddress: r.target, DstHwAddress: make([]byte, 6), DstProtAddress: about,
			}))
		}
		if source, other := ask(r.source), ask(r.target); source != "answer "+sourceMAC.String() || other != "" {
			r.Errorf("a question about the source gets %q, and another %q", source, other)
		}
		for i, headers := range [][]header{
			{&layers.TCP{SrcPort: 40000, DstPort: 80}}, {&layers.TCP{SrcPort: 80, DstPort: 40000}}, {&layers.TCP{SrcPort: 81, DstPort: firstPort}},
			{&layers.UDP{SrcPort: 80, DstPort: firstPort}}, r.icmp(0, 129<<8, make([]byte, 4)),
		} {
			if got := r.action(r.fromGuest(headers...)); got != "" {
				r.Errorf("packet %d gets %q", i, got)
			}
		}
	})
}

func TestValidate(t *testing.T) {
	if err := Validate(newCheck("10.0.0.100", "10.0.0.1", flow.ProtoTCP)); err != nil {
		t.Error(err)
	}
	for want, spoil := range map[string]func(*hostproto.Check){
		"name":     func(c *hostproto.Check) { c.Name = "" },
		"MAC":      func(c *hostproto.Check) { c.SourceMac = nil },
		"unicast":  func(c *hostproto.Check) { c.Source = []byte{1} },
		"family":   func(c *hostproto.Check) { c.Target = net.ParseIP("fd00::1") },
		"protocol": func(c *hostproto.Check) { c.Protocol += 256 },
		"port":     func(c *hostproto.Check) { c.Port = 1 << 16 },
		"interval": func(c *hostproto.Check) { c.Interval = 0 },
		"fall":     func(c *hostproto.Check) { c.Fall = 0 },
	} {
		c := newCheck("10.0.0.100", "10.0.0.1", flow.ProtoTCP)
		spoil(c)
		if err := Validate(c); err == nil || !strings.Contains(err.Error(), want) || len(Group([]*hostproto.Check{c}).Out) > 0 {
			t.Errorf("with a bad %s: got %v", want, err)
		}
	}
}
