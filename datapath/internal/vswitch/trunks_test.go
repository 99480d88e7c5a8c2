package vswitch

import (
	"bytes"
	"encoding/binary"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/netio"
	"github.com/weftnet/weft/datapath/internal/packet"
	"github.com/weftnet/weft/datapath/internal/sample"
)

func linkNamed(name string) netlink.Link { return must(netlink.LinkByName(name)) }

// cable returns a hop that has the same trunk at both ends, since only one is looked at.
func cable(trunk string, label uint32) *hostproto.Path_Hop {
	return &hostproto.Path_Hop{Label: label, FromPort: trunk, ToPort: trunk}
}

func tunnel(label uint32) *hostproto.Path_Hop { return &hostproto.Path_Hop{Tunnel: true, Label: label} }

// line returns a network as one of its nodes has it. Endpoint 1 is on p1 of node 1. Its
// path has the given hops, through nodes 2, 3 and so on. The last runs the switch, which
// sends every frame back.
func line(node int64, hops ...*hostproto.Path_Hop) *hostproto.Update {
	path := &hostproto.Path{Hops: hops}
	for i := range int64(len(hops) + 1) {
		path.Stops = append(path.Stops, &hostproto.Path_Stop{Node: i + 1, TunnelIp: "127.0.0." + string(rune('1'+i))})
	}
	u := snapshot(1, "p1")
	if u.Node, u.Ports[0].Paths, u.Switches[0].Nodes = node, []*hostproto.Path{path}, []int64{int64(len(path.Stops))}; node != 1 {
		u.Ports[0].Attachment = nil
	}
	u.Rules[0] = hostproto.EncodeRule(1, flow.Rule{Actions: []flow.Action{flow.Answer(flow.MAC{2, 9}), flow.Output(flow.PortInPort)}})
	return u
}

// work has the switch's worker wait for whatever comes next, and see to it.
func work(s *Switch) {
	var events [8]unix.EpollEvent
	n := -1
	for n < 0 {
		n, _ = unix.EpollWait(s.workers[0].epoll, events[:], 10_000)
	}
	for _, e := range events[:n] {
		s.workers[0].batch(int64(e.Pad)<<32 | int64(uint32(e.Fd)))
	}
}

// A tap is the far end of an interface. It keeps tags and offloads.
type tap struct {
	*netio.Port
	in    *netio.Inbox
	queue []packet.Packet
}

func newTap(t *testing.T, name string) *tap {
	p := must(netio.OpenPort(linkNamed(name), false))
	t.Cleanup(p.Close)
	return &tap{Port: p, in: netio.NewInbox()}
}

func (t *tap) send(frame []byte, offload packet.Offload) {
	out := netio.NewOutbox(nil, func(reason flow.Reason, _ int) { panic(reason.String()) })
	out.ToPort(t.Port, &packet.Packet{Data: frame, Offload: offload}, false)
	out.Flush()
}

// next returns no data if none comes.
func (t *tap) next() (p packet.Packet) {
	for deadline := time.Now().Add(10 * time.Second); len(t.queue) == 0 && time.Now().Before(deadline); {
		_, _ = unix.Poll([]unix.PollFd{{Fd: int32(t.FD()), Events: unix.POLLIN}}, 100)
		for i := range t.in.ReadPort(t.Port) {
			frame, offload := t.in.Frame(i)
			t.queue = append(t.queue, packet.Packet{Data: slices.Clone(frame), Offload: offload})
		}
	}
	if len(t.queue) > 0 {
		p, t.queue = t.queue[0], t.queue[1:]
	}
	return p
}

func tagged(frame []byte, kind, id uint16) []byte {
	return slices.Concat(frame[:12], binary.BigEndian.AppendUint32(nil, uint32(kind)<<16|uint32(id)), frame[12:])
}

func labelled(frame []byte, label uint16) []byte { return tagged(frame, flow.EthVLAN, label) }

func tcpFrame(ipLength int) []byte {
	eth, ip := sample.New(1).Headers(false, layers.IPProtocolTCP)
	return sample.Serialize(eth, ip, &layers.TCP{ACK: true}, gopacket.Payload(sample.New(1).Bytes(ipLength-40)))
}

func TestTheLabelGoesOutsideTheTenantsTags(t *testing.T) {
	enterNamespace(t)
	s := start(t, "127.0.0.1")
	check(s.Apply(line(1, cable("p2", 77))))
	guest, wire, plain := newTap(t, "g1"), newTap(t, "g2"), testFrame()
	for _, frame := range [][]byte{plain, labelled(plain, 0xa005), tagged(labelled(plain, 5), flow.EthQinQ, 6), tcpFrame(1500)} {
		guest.send(frame, packet.Offload{})
		if work(s); !bytes.Equal(wire.next().Data, labelled(frame, 77)) {
			t.Fatalf("%x did not leave under its label: %v", frame[:22], s.Status())
		}
		wire.send(labelled(frame, 77), packet.Offload{})
		if work(s); !bytes.Equal(guest.next().Data, frame) {
			t.Fatalf("%x did not arrive without it: %v", frame[:22], s.Status())
		}
	}

	for _, frame := range [][]byte{plain, labelled(plain, 78), tagged(plain, flow.EthQinQ, 77)} {
		wire.send(frame, packet.Offload{})
	}
	if work(s); s.Status().Drops["unknown-label"] != 2 || s.Status().Packets != 8 {
		t.Errorf("frames without the label: %v", s.Status())
	}
}

func TestAFullFrameWithItsOwnTagNeedsALargerTrunk(t *testing.T) {
	enterNamespace(t)
	s := start(t, "127.0.0.1")
	check(s.Apply(line(1, cable("p2", 77))))
	guest, wire, frame := newTap(t, "g1"), newTap(t, "g2"), labelled(tcpFrame(1500), 5)
	guest.send(frame, packet.Offload{})
	if work(s); s.Status().Drops["too-big"] != 1 {
		t.Errorf("at an MTU of 1500: %v", s.Status())
	}
	check(netlink.LinkSetMTU(linkNamed("p2"), 1504))
	check(netlink.LinkSetMTU(linkNamed("g2"), 1504))
	s.linkChanged(linkNamed("p2").Attrs(), false)
	guest.send(frame, packet.Offload{})
	if work(s); !bytes.Equal(wire.next().Data, labelled(frame, 77)) {
		t.Errorf("at 1504: %v", s.Status())
	}
}

// unsegmented returns a tagged TCP frame as a guest hands it over, and its segments.
func unsegmented() (p packet.Packet, segments [][]byte) {
	if p.Parse(labelled(tcpFrame(3040), 5), packet.Offload{Segments: packet.SegmentTCPv4, Size: 1200}) != 0 {
		panic("the frame is malformed")
	}
	return p, p.Frames()
}

func TestAVethTrunkGetsFinishedFrames(t *testing.T) {
	enterNamespace(t)
	s := start(t, "127.0.0.1")
	check(s.Apply(line(1, cable("p2", 77))))
	guest, wire := newTap(t, "g1"), newTap(t, "g2")
	large, segments := unsegmented()
	guest.send(large.Data, large.Offload)
	work(s)
	for i := range 3 {
		if got := wire.next(); got.Offload != (packet.Offload{}) || !bytes.Equal(got.Data, labelled(segments[i], 77)) {
			t.Fatalf("segment %d has %d bytes and %+v: %v", i, len(got.Data), got.Offload, s.Status())
		}
	}
}

func TestAnotherTrunkIsLeftItsOffloads(t *testing.T) {
	enterNamespace(t)
	nic := &netlink.Macvlan{LinkAttrs: netlink.LinkAttrs{Name: "m0", ParentIndex: linkNamed("p2").Attrs().Index}, Mode: netlink.MACVLAN_MODE_PASSTHRU}
	check(netlink.LinkAdd(nic))
	check(netlink.LinkSetUp(nic))
	s := start(t, "127.0.0.1")
	check(s.Apply(line(1, cable("m0", 77))))
	guest, wire := newTap(t, "g1"), newTap(t, "g2")
	large, segments := unsegmented()
	guest.send(large.Data, large.Offload)
	work(s)
	// The kernel may segment at any device, so each frame is cut up here if it is not yet.
	expect := func(from *tap, want [][]byte) {
		t.Helper()
		for got := [][]byte(nil); !slices.EqualFunc(got, want, bytes.Equal); {
			p := from.next()
			if p.Offload.Partial && p.Data[15] == 77 {
				p.Offload.Start -= packet.VLANLen
			}
			if p.Data != nil && p.Data[15] == 77 {
				p.Data = slices.Delete(p.Data, 12, 16)
			}
			if reason := p.Parse(p.Data, p.Offload); reason != 0 {
				t.Fatalf("after %d segments: %v, %v", len(got), reason, s.Status())
			}
			got = append(got, p.Frames()...)
		}
	}
	expect(wire, segments)
	large.Offload.Start += packet.VLANLen
	wire.send(labelled(large.Data, 77), large.Offload)
	work(s)
	expect(guest, segments)
}

func TestTransitAllocatesNothing(t *testing.T) {
	enterNamespace(t)
	// Node 1 reaches node 2 by tunnel, 2 reaches 3 over the veth p2, and 3 reaches 4 over p3.
	hops := []*hostproto.Path_Hop{tunnel(500), {Label: 6, FromPort: "p2", ToPort: "g2"}, {Label: 7, FromPort: "p3", ToPort: "g3"}}
	var nodes []*Switch
	for i := range 4 {
		nodes = append(nodes, start(t, "127.0.0."+string(rune('1'+i))))
		check(nodes[i].Apply(line(int64(i+1), hops...)))
	}
	end, frame, buffer := guest(t, "g1"), testFrame(), make([]byte, 2000)
	allocations := testing.AllocsPerRun(50, func() {
		must(unix.Write(end, frame))
		for _, i := range [...]int{0, 1, 2, 3, 2, 1, 0} {
			work(nodes[i])
		}
		if !bytes.Equal(receive(end, buffer), frame) {
			t.Fatal("the frame did not come back")
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations there and back", allocations)
	}
	for _, s := range nodes {
		check(s.Apply(&hostproto.Update{Network: 1, Kind: hostproto.Update_KIND_DELETE, Fence: 1}))
		if left := len(s.trunks) + len(s.legs) + len(s.hosts) + len(s.wired) + len(s.reserved) + len(s.readers) + len(s.probers); left > 0 {
			t.Errorf("%d entries outlive their network", left)
		}
	}
}

func TestTransitBackOutOfTheSameTrunk(t *testing.T) {
	enterNamespace(t)
	s, wire := start(t, "127.0.0.2"), newTap(t, "g2")
	check(s.Apply(line(2, cable("p2", 6), cable("p2", 7))))
	wire.send(labelled(testFrame(), 7), packet.Offload{})
	if work(s); !bytes.Equal(wire.next().Data, labelled(testFrame(), 6)) {
		t.Errorf("got %v", s.Status())
	}
}

func TestAPinnedSwitchAnswersDownThePath(t *testing.T) {
	enterNamespace(t)
	s, wire := start(t, "127.0.0.2"), newTap(t, "g2")
	check(s.Apply(line(2, cable("p2", 6))))
	var request packet.Packet
	for source := sample.New(1); request.Key.Uint(flow.EthType) != flow.EthARP || request.Key.Uint(flow.ARPOp) != flow.ARPRequest; {
		request.Parse(source.Frame(), packet.Offload{})
	}
	wire.send(labelled(request.Data, 6), packet.Offload{})
	if work(s); !bytes.Equal(wire.next().Data, labelled(request.Answer(nil, flow.MAC{2, 9}), 6)) {
		t.Errorf("got %v", s.Status())
	}
}

func problemOf(s *Switch, trunk string) string {
	for _, t := range s.Trunks().Trunks {
		if t.Name == trunk {
			return t.Problem
		}
	}
	return "not listed"
}

func TestInterfacesThatCannotBeTrunks(t *testing.T) {
	enterNamespace(t)
	check(netlink.AddrAdd(linkNamed("g1"), must(netlink.ParseAddr("172.31.0.1/24"))))
	check(netlink.AddrAdd(linkNamed("g2"), must(netlink.ParseAddr("172.30.0.1/24"))))
	s := start(t, "172.31.0.1")
	check(s.Apply(snapshot(1, "p1")))
	s.SetCabling(&hostproto.Cabling{Trunks: []string{"g1", "g2", "p1", "p9", "p3"}})
	for trunk, want := range map[string]string{"g1": "host's own traffic", "g2": "172.30.0.1", "p1": "an endpoint has it", "p9": "does not exist"} {
		if got := problemOf(s, trunk); !strings.Contains(got, want) {
			t.Errorf("%s: got %q, want %q", trunk, got, want)
		}
	}

	check(s.Apply(snapshot(1, "p3")))
	if got := s.Status().PortProblems[11]; !strings.Contains(got, "it is a trunk") || problemOf(s, "p3")+problemOf(s, "p1") != "" {
		t.Errorf("an endpoint that moves from p1 to the trunk p3: %q, %v", got, s.Trunks())
	}
	if s.SetCabling(&hostproto.Cabling{}); len(s.Status().PortProblems)+len(s.Trunks().Trunks) > 0 {
		t.Errorf("without the cabling: %v, %v", s.Status(), s.Trunks())
	}
}

func TestACutIsNoticedWithoutAnEvent(t *testing.T) {
	enterNamespace(t)
	s, guest := start(t, "127.0.0.1"), newTap(t, "g1")
	check(s.Apply(line(1, cable("p2", 77))))
	<-s.TrunksChanged()
	check(netlink.LinkSetDown(linkNamed("g2")))
	if s.pollCarriers(); len(s.TrunksChanged()) != 1 || !strings.Contains(problemOf(s, "p2"), "is down") {
		t.Errorf("got %v", s.Trunks())
	}
	guest.send(testFrame(), packet.Offload{})
	if work(s); s.Status().Drops["path-down"] != 1 {
		t.Errorf("got %v", s.Status())
	}
	check(netlink.LinkSetUp(linkNamed("g2")))
	if s.pollCarriers(); problemOf(s, "p2") != "" {
		t.Errorf("once it is mended: %v", s.Trunks())
	}
}

func isShaped(name string) bool {
	return slices.ContainsFunc(must(netlink.QdiscList(linkNamed(name))), func(q netlink.Qdisc) bool { return q.Type() == "htb" })
}

func TestShapingFollowsTheInterfaceAndItsFailureIsReported(t *testing.T) {
	enterNamespace(t)
	s, u := start(t, "127.0.0.1"), line(1, cable("p2", 77))
	u.Ports[0].Paths[0].Bandwidth = 1e8
	foreign := &netlink.Tbf{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: linkNamed("p2").Attrs().Index, Parent: netlink.HANDLE_ROOT, Handle: 1 << 16}, Rate: 1e6, Limit: 1e5, Buffer: 1e5}
	check(netlink.QdiscAdd(foreign))
	if check(s.Apply(u)); !strings.Contains(s.Status().NetworkProblems[1], "root qdisc of its own") {
		t.Errorf("got %v", s.Status())
	}
	check(netlink.QdiscDel(foreign))
	if s.age(time.Now()); len(s.Status().NetworkProblems) > 0 || !isShaped("p2") {
		t.Errorf("once the qdisc is out of the way: %v", s.Status())
	}

	old := linkNamed("p2")
	check(netlink.LinkDel(old))
	check(netlink.LinkAdd(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "p2", Index: old.Attrs().Index, TxQLen: -1}, PeerName: "g2"}))
	if s.linkChanged(old.Attrs(), true); !isShaped("p2") {
		t.Errorf("a new interface of the same name and index: %v", s.Status())
	}

	u.Ports[0] = line(1, tunnel(500)).Ports[0]
	u.Ports[0].Paths[0].Bandwidth, u.Ports[0].Paths[0].Stops[1].TunnelIp = 1e8, "172.31.0.2"
	s.config.TunnelIP = sample.Address(1)
	if check(s.Apply(u)); isShaped("p2") {
		t.Error("a trunk stays shaped without a path")
	}
	check(netlink.AddrAdd(linkNamed("p3"), must(netlink.ParseAddr("172.31.0.1/24"))))
	if s.refreshAll(); !isShaped("p3") {
		t.Errorf("the route to the peer came after its path: %v", s.Status())
	}
}

func TestAReservedPacketDoesNotWaitBehindAFlood(t *testing.T) {
	for name, hop := range map[string]*hostproto.Path_Hop{"trunk": cable("p2", 1077), "tunnel": tunnel(70_077)} {
		t.Run(name, func(t *testing.T) {
			enterNamespace(t)
			s, u, wire := start(t, "127.0.0.2"), line(2, hop), newTap(t, "g2")
			udp := must(net.DialUDP("udp", &net.UDPAddr{IP: net.IP{127, 0, 0, 1}}, &net.UDPAddr{IP: net.IP{127, 0, 0, 2}, Port: packet.VXLANPort}))
			defer udp.Close()
			send := func(label uint32) {
				if datagram := append(make([]byte, packet.VXLANLen), testFrame()...); hop.Tunnel {
					packet.PutVXLAN(datagram, label)
					must(udp.Write(datagram))
				} else {
					wire.send(labelled(testFrame(), uint16(label)), packet.Offload{})
				}
			}
			for _, bandwidth := range []uint64{1e8, 0, 1e8} {
				u.Ports[0].Paths[0].Bandwidth = bandwidth
				check(s.Apply(proto.CloneOf(u)))
				const batches = 4
				for i := range uint32(batches * netio.BatchSize) {
					send(hop.Label + 1 + i)
				}
				send(hop.Label)
				turns, before := 0, s.forwarded.Load()
				for ; s.forwarded.Load() == before && turns <= batches; turns++ {
					work(s)
				}
				if s.forwarded.Load() != before+1 || (turns < batches) != (bandwidth > 0) {
					t.Fatalf("with a bandwidth of %d, after %d turns: %v", bandwidth, turns, s.Status())
				}
				for ; turns < batches; turns++ {
					work(s)
				}
			}
		})
	}
}
