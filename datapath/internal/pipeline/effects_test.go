package pipeline

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/packet"
	"github.com/weftnet/weft/datapath/internal/police"
	"github.com/weftnet/weft/datapath/internal/sample"
)

// becomes sends a frame, and expects exactly another at a port. Those are built by gopacket, checksums and all.
func (g *guarded) becomes(frame []byte, port int64, want []byte) {
	g.Helper()
	if g.expect(0, frame); !bytes.Equal(g.delivered[port], want) {
		g.Errorf("%x became\n%x, and not\n%x at port %d", frame, g.delivered, want, port)
	}
}

func bothFamilies(t *testing.T, test func(t *testing.T, guest func(n byte, port uint16) sample.Party)) {
	for _, v6 := range []bool{false, true} {
		t.Run(fmt.Sprint("ipv6=", v6), func(t *testing.T) {
			test(t, func(n byte, port uint16) sample.Party { return sample.Guest(n, v6, port) })
		})
	}
}

func selective(out, in []flow.LayerRule) flow.Layer {
	return flow.Layer{Name: "l", Selective: true, Groups: []flow.RuleGroup{{Out: out, In: in}}}
}

func rules(r ...flow.LayerRule) []flow.LayerRule { return r }

func set(actions []flow.Action) flow.Effect { return flow.Effect{Actions: actions} }

// with returns a party that has another's MAC.
func with(mac flow.MAC, p sample.Party) sample.Party {
	p.MAC = mac
	return p
}

func TestOneToOneNATReachesIntoErrors(t *testing.T) {
	bothFamilies(t, func(t *testing.T, guest func(byte, uint16) sample.Party) {
		inside, peer := guest(1, 1000), guest(2, 53)
		outside := with(inside.MAC, guest(7, 1000))
		g := guard(t, flow.Layer{Groups: []flow.RuleGroup{{
			Out: rules(flow.LayerRule{Effect: set(guest(7, 0).As(true))}), In: rules(flow.LayerRule{Effect: set(guest(1, 0).As(false))}),
		}}})
		g.becomes(inside.UDP(peer), 2, outside.UDP(peer))
		g.becomes(peer.Unreachable(outside, outside.UDP(peer)), 1, peer.Unreachable(inside, inside.UDP(peer)))
		g.becomes(inside.Unreachable(peer, peer.SYN(inside, 0, 9)), 2, outside.Unreachable(peer, peer.SYN(outside, 0, 9)))
	})
}

func TestSourceNAT(t *testing.T) {
	bothFamilies(t, func(t *testing.T, guest func(byte, uint16) sample.Party) {
		inside, peer, router := guest(1, 1000), guest(2, 53), with(guest(2, 0).MAC, guest(9, 0))
		outside := with(inside.MAC, guest(7, 5000))
		nat := flow.LayerRule{Effect: set(guest(7, 0).As(true)), Stateful: true, SourcePorts: []flow.PortRange{{First: 5000, Last: 5000}}}
		g := guard(t, selective(rules(nat), rules(flow.LayerRule{Effect: set(deny)})))
		g.expect(flow.DropFirewall, peer.UDP(outside))
		for range 2 {
			g.becomes(inside.UDP(peer), 2, outside.UDP(peer))
			g.becomes(peer.UDP(outside), 1, peer.UDP(inside))
			g.becomes(inside.Ping(peer, 3), 2, outside.Ping(peer, 5000))
			g.becomes(peer.Pong(outside, 5000), 1, peer.Pong(inside, 3))
		}
		g.expect(flow.DropFirewall, peer.UDP(inside))
		for _, from := range []sample.Party{peer, router} {
			g.becomes(from.Unreachable(outside, outside.UDP(peer)), 1, from.Unreachable(inside, inside.UDP(peer)))
		}
		g.becomes(router.Unreachable(outside, outside.Ping(peer, 5000)), 1, router.Unreachable(inside, inside.Ping(peer, 3)))
		g.becomes(inside.Unreachable(peer, peer.UDP(inside)), 2, outside.Unreachable(peer, peer.UDP(outside)))
		for _, later := range []bool{false, true} {
			for _, way := range [][4]sample.Party{{inside, peer, outside, peer}, {peer, outside, peer, inside}} {
				var p packet.Packet
				g.expect(0, way[0].Fragment(way[1], 1, later))
				if p.Parse(g.delivered[int64(way[3].MAC[5])], packet.Offload{}); p.Key.Get(flow.IPv6Src) != flow.IP(way[2].Addr) || p.Key.Get(flow.IPv6Dst) != flow.IP(way[3].Addr) {
					t.Errorf("a fragment became %s", p.Summary())
				}
			}
		}

		// The port is taken towards that peer, but not towards others.
		g.becomes(guest(1, 1001).UDP(guest(2, 54)), 2, outside.UDP(guest(2, 54)))
		g.expect(flow.DropNATExhausted, guest(1, 1001).UDP(peer))
		if _, connections := g.Layers(); !slices.Equal(g.logs, []string{"scarce true"}) || connections[0].Exhausted != 1 {
			t.Errorf("%q, %v", g.logs, connections)
		}
		nat.SourcePorts = append(nat.SourcePorts, flow.PortRange{First: 6000, Last: 6000})
		g.set(selective(rules(nat), nil))
		g.becomes(inside.UDP(peer), 2, outside.UDP(peer))
		g.becomes(guest(1, 1001).UDP(peer), 2, with(inside.MAC, guest(7, 6000)).UDP(peer))
	})
}

func TestEveryPortOfARangeIsGivenOnce(t *testing.T) {
	nat := flow.LayerRule{Stateful: true, SourcePorts: []flow.PortRange{{First: 100, Last: 199}, {First: 65480, Last: 65535}}}
	g, given := guard(t, selective(rules(nat), nil)), map[string]bool{}
	for port := range uint16(156) {
		g.expect(0, sample.Guest(1, false, 1000+port).UDP(sample.Guest(2, false, 53)))
		given[string(g.delivered[2][34:36])] = true
	}
	if len(given) != 156 || !slices.Contains(g.logs, "scarce false") {
		t.Errorf("%d ports were given, with the events %q", len(given), g.logs)
	}
	another := sample.Guest(1, false, 9).UDP(sample.Guest(2, false, 53))
	if trace := g.Trace(&hostproto.Query_Trace{Port: 1, Frame: another}); trace.Drop != "nat-exhausted" || !strings.Contains(fmt.Sprint(trace.Steps), "give a source port") {
		t.Errorf("a trace finds a port: %v", trace)
	}
	g.expect(flow.DropNATExhausted, another)
}

func balancer(weights map[byte]uint32) flow.Layer {
	r := flow.LayerRule{Match: ipv4.Is(flow.IPProto, flow.ProtoUDP).Is(flow.DstPort, 80), Stateful: true, Pick: []flow.Choice{}}
	for n, weight := range weights {
		r.Pick = append(r.Pick, flow.Choice{Weight: weight, Effect: set(sample.Guest(n, false, 8080).As(false))})
	}
	return selective(rules(r), nil)
}

var virtual = with(flow.MAC{2, 5: 2}, sample.Guest(100, false, 80))

// backends returns where each of some connections goes.
func (g *guarded) backends(first, count uint16) (picks []byte) {
	for port := range count {
		g.expect(0, sample.Guest(1, false, first+port).UDP(virtual))
		picks = append(picks, g.delivered[2][33])
	}
	return picks
}

func TestPicksFollowWeightsAndMoveLittle(t *testing.T) {
	const count = 2000
	before := guard(t, balancer(map[byte]uint32{11: 1, 12: 1, 13: 2})).backends(1, count)
	after := guard(t, balancer(map[byte]uint32{11: 1, 13: 2})).backends(1, count)
	for backend, want := range map[byte]float64{11: 0.25, 12: 0.25, 13: 0.5} {
		if share := float64(bytes.Count(before, []byte{backend})) / count; math.Abs(share-want) > 0.04 {
			t.Errorf("backend %d has %.2f of the connections, want %.2f", backend, share, want)
		}
	}
	for i := range before {
		if before[i] != after[i] && before[i] != 12 {
			t.Fatalf("a connection has moved from %d to %d", before[i], after[i])
		}
	}
}

func TestAConnectionKeepsItsChoiceWhileThatIsOffered(t *testing.T) {
	g := guard(t, balancer(map[byte]uint32{11: 1}))
	client, backend := sample.Guest(1, false, 1), with(virtual.MAC, sample.Guest(11, false, 8080))
	g.backends(1, 20)
	g.set(balancer(map[byte]uint32{11: 0, 12: 1}))
	if old, fresh := g.backends(1, 20), g.backends(21, 20); bytes.Count(old, []byte{11}) != 20 || bytes.Count(fresh, []byte{12}) != 20 {
		t.Errorf("while 11 drains, old connections go to %v and new ones to %v", old, fresh)
	}
	g.becomes(backend.UDP(client), 1, virtual.UDP(client))
	g.becomes(client.Unreachable(virtual, virtual.UDP(client)), 2, client.Unreachable(backend, backend.UDP(client)))

	g.set(balancer(map[byte]uint32{12: 1}))
	g.expect(flow.DropNoConnection, backend.UDP(client))
	if old := g.backends(1, 20); bytes.Count(old, []byte{12}) != 20 {
		t.Errorf("without 11, its connections go to %v", old)
	}
	g.set(balancer(map[byte]uint32{12: 0}))
	g.expect(flow.DropNoChoice, sample.Guest(1, false, 99).UDP(virtual))

	// What no stateful rule matches is neither tracked nor checked.
	g.expect(0, client.TCP(backend, packet.RST, 1, 0, 0))
	if _, connections := g.Layers(); connections[0].Open+connections[0].HalfOpen != 40 {
		t.Errorf("%v", connections)
	}
}

func TestAConnectionWhosePortClashesGetsAnother(t *testing.T) {
	g, client, backend := guard(t, balancer(map[byte]uint32{11: 1})), sample.Guest(1, false, 7), with(virtual.MAC, sample.Guest(11, false, 8080))
	second, renumbered := with(virtual.MAC, sample.Guest(101, false, 80)), client
	g.becomes(client.UDP(virtual), 2, client.UDP(backend))
	g.expect(0, client.UDP(second))
	if renumbered.Port = binary.BigEndian.Uint16(g.delivered[2][34:]); renumbered == client {
		t.Fatal("two connections have one port")
	}
	g.becomes(client.UDP(second), 2, renumbered.UDP(backend))
	g.becomes(backend.UDP(renumbered), 1, second.UDP(client))
	g.becomes(backend.UDP(client), 1, virtual.UDP(client))
}

func TestAHairpinHasItsWayBack(t *testing.T) {
	bothFamilies(t, func(t *testing.T, guest func(byte, uint16) sample.Party) {
		client, server := guest(1, 40000), guest(1, 8080)
		service, mask := guest(100, 80), with(guest(100, 0).MAC, guest(101, 40000))
		turn := flow.LayerRule{Effect: set(append(server.As(false), guest(101, 0).As(true)...)), Hairpin: true, Stateful: true}
		g := guard(t, firewall(flow.LayerRule{}), selective(rules(turn), nil))
		g.becomes(client.TCP(service, packet.SYN, 1, 0, 0), 1, mask.TCP(server, packet.SYN, 1, 0, 0))
		g.becomes(server.TCP(mask, packet.SYN|packet.ACK, 5, 2, 0), 1, service.TCP(client, packet.SYN|packet.ACK, 5, 2, 0))
		g.becomes(client.Ping(service, 3), 1, mask.Ping(server, 3))
		g.becomes(server.Pong(mask, 3), 1, service.Pong(client, 3))
	})
}

func TestHairpinsCannotLoop(t *testing.T) {
	turn := flow.LayerRule{Hairpin: true}
	inner, outer := selective(nil, rules(turn)), selective(rules(turn), nil)
	inner.Name = "inner"
	frame := sample.Guest(1, false, 1).UDP(sample.Guest(2, false, 2))
	g := guard(t, inner, outer)
	g.expect(flow.DropHopLimit, frame)
	inner.Selective, outer.Selective = false, false
	g.set(inner, outer)
	g.expect(flow.DropTTLExpired, frame)
	frame[0] = 1
	g.expect(flow.DropLayer, frame)
}

func TestTunnelsByAMappingTable(t *testing.T) {
	bothFamilies(t, func(t *testing.T, guest func(byte, uint16) sample.Party) {
		a, b, here, there := with(guest(1, 0).MAC, sample.Guest(21, false, 1)), sample.Guest(22, false, 2), guest(1, 0), guest(2, 0)
		g := guard(t, flow.Layer{Groups: []flow.RuleGroup{{Out: rules(flow.LayerRule{Lookup: "t"}), In: rules(flow.LayerRule{Decap: &flow.Decap{VNI: 7}})}}})
		if g.expect(flow.DropNoMapping, a.UDP(b)); !slices.Equal(g.logs, []string{"miss t 10.0.0.22"}) {
			t.Errorf("the events are %q", g.logs)
		}
		entries := []flow.Mapping{{Address: b.Addr, Effect: flow.Effect{Encap: here.Tunnel(there, 7)}}}
		g.change(&hostproto.Update{MappingTables: []*hostproto.MappingTable{hostproto.EncodeMappingTable("t", entries)}})
		g.becomes(a.UDP(b), 2, here.VXLAN(there, 7, a.UDP(b)))
		g.becomes(there.VXLAN(here, 7, b.UDP(a)), 1, b.UDP(a))
		g.becomes(there.VXLAN(here, 8, b.UDP(a)), 1, there.VXLAN(here, 8, b.UDP(a)))
	})
}

func TestAStatefulTunnelHasItsWayBack(t *testing.T) {
	bothFamilies(t, func(t *testing.T, guest func(byte, uint16) sample.Party) {
		a, b, here, there := with(guest(1, 0).MAC, guest(21, 1)), guest(22, 2), guest(1, 0), guest(2, 0)
		elsewhere, closed := with(there.MAC, guest(3, 0)), rules(flow.LayerRule{Effect: set(deny)})

		g := guard(t, selective(closed, rules(flow.LayerRule{Decap: &flow.Decap{AnyVNI: true}, Stateful: true})))
		g.expect(flow.DropFirewall, a.UDP(b))
		for _, peer := range []sample.Party{there, elsewhere} {
			g.becomes(peer.VXLAN(here, 7, b.UDP(a)), 1, b.UDP(a))
			g.becomes(a.UDP(b), 2, here.VXLAN(peer, 7, a.UDP(b)))
			g.becomes(a.Unreachable(b, b.UDP(a)), 2, here.VXLAN(peer, 7, a.Unreachable(b, b.UDP(a))))
		}

		g = guard(t, selective(rules(flow.LayerRule{Effect: flow.Effect{Encap: here.Tunnel(there, 7)}, Stateful: true}), closed))
		g.expect(flow.DropNoConnection, there.VXLAN(here, 7, b.UDP(a)))
		g.becomes(a.UDP(b), 2, here.VXLAN(there, 7, a.UDP(b)))
		g.becomes(there.VXLAN(here, 7, b.UDP(a)), 1, b.UDP(a))
		g.expect(flow.DropNoConnection, elsewhere.VXLAN(here, 7, b.UDP(a)))
		g.expect(flow.DropNoConnection, with(there.MAC, b).UDP(a))
		g.expect(flow.DropFirewall, there.VXLAN(here, 8, b.UDP(a)))
	})
}

func TestMSSIsOnlyLowered(t *testing.T) {
	bothFamilies(t, func(t *testing.T, guest func(byte, uint16) sample.Party) {
		g, a, b := guard(t, flow.Layer{Groups: []flow.RuleGroup{{Out: rules(flow.LayerRule{MSS: 1200})}}}), guest(1, 1), guest(2, 2)
		for padding := range 3 {
			g.becomes(a.SYN(b, padding, 1460), 2, a.SYN(b, padding, 1200))
			g.becomes(a.SYN(b, padding, 900), 2, a.SYN(b, padding, 900))
		}
	})
}

func TestAMirrorHidesNoDrop(t *testing.T) {
	copies := rules(flow.LayerRule{Mirror: 2})
	g := guard(t, flow.Layer{Name: "mirror", Groups: []flow.RuleGroup{{Out: copies}}}, flow.Layer{Groups: []flow.RuleGroup{{Out: rules(flow.LayerRule{Effect: set(deny)})}}})
	frame := sample.Guest(1, false, 1).UDP(sample.Guest(3, false, 2))
	if g.expect(flow.DropFirewall, frame); !bytes.Equal(g.delivered[2], frame) {
		t.Errorf("the copy is %x", g.delivered)
	}
}

func TestAMeterOutlivesAChangeOfItsPort(t *testing.T) {
	g, now, frame := guard(t), time.Now(), sample.Guest(1, false, 1).UDP(sample.Guest(2, false, 2))
	g.Meters = &police.Memory{Now: func() time.Time { return now }}
	limit := func(rate uint64) {
		p := port(1, "", flow.Layer{Groups: []flow.RuleGroup{{Out: rules(flow.LayerRule{Meter: "m"})}}})
		p.Attachment.Meters = []*hostproto.LayerMeter{{Name: "m", Cap: rate}}
		g.change(&hostproto.Update{Ports: []*hostproto.Port{p}})
	}
	for _, burst := range []uint64{2, 5} {
		limit(burst * 60 * 8 * 4)
		now = now.Add(time.Second)
		for range burst {
			g.expect(0, frame)
		}
		g.expect(flow.DropRateLimit, frame)
	}
	if c := g.MeterCounters(); len(c) != 1 || c[0].PassedBytes != 7*60 || c[0].DroppedBytes != 2*60 {
		t.Errorf("%v", c)
	}
}

func TestATraceNamesTheChoiceAndBindsNothing(t *testing.T) {
	l := balancer(map[byte]uint32{11: 1})
	l.Owner = "team"
	g := guard(t, l)
	trace := g.Trace(&hostproto.Query_Trace{Port: 1, Frame: sample.Guest(1, false, 1).UDP(virtual)})
	text := fmt.Sprint(trace.Steps)
	if _, connections := g.Layers(); len(trace.Exits) != 1 || trace.Exits[0].Frame[33] != 11 || connections[0].Opened != 0 ||
		strings.Count(text, "pick from 1") != 1 || !strings.Contains(text, "10.0.0.11") || !strings.Contains(text, `"team"`) {
		t.Errorf("%v, %v", trace, connections)
	}
}
