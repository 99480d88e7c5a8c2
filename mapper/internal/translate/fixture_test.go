package translate

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	of "github.com/weftnet/weft/datapath/openflow"
	"github.com/weftnet/weft/mapper/internal/ovstest"
)

// here is the node that the switch under test is.
const here = 1

var (
	portNames = []string{"e1", "e2", "e3", "e4", "e5", "e6", "t1", "t2"}
	welcome   = &hostproto.Welcome{Database: "test", Epoch: 1}
)

// A rig is a Switch that drives a real bridge, as simply as can be.
type rig struct {
	*Switch
	t         *testing.T
	bridge    *ovstest.Bridge
	conn      net.Conn
	features  Features
	packetIns []Arrival
}

func eachDialect(t *testing.T, test func(t *testing.T, r *rig)) {
	for _, dialect := range []string{"extended", "plain"} {
		t.Run(dialect, func(t *testing.T) { test(t, newRig(t, dialect == "plain")) })
	}
}

func newRig(t *testing.T, plain bool) *rig {
	r := &rig{t: t, bridge: ovstest.Start(t).Bridge("b", 1, portNames...), features: Features{Plain: plain, Tables: 254, Meters: 1000}}
	r.connect()
	r.restart()
	return r
}

func (r *rig) connect() {
	r.conn = r.bridge.Dial()
	r.write(0, of.NewHello())
}

func (r *rig) check(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) write(xid uint32, m of.Message) {
	r.t.Helper()
	if r.features.Plain && !isStandard(m) {
		r.t.Fatalf("a plain switch is sent an extension: %+v", m)
	}
	raw, err := of.Append(nil, xid, m)
	r.check(err)
	_, err = r.conn.Write(raw)
	r.check(err)
}

func isStandard(m of.Message) bool {
	var actions of.Actions
	switch m := m.(type) {
	case *of.Experimenter:
		return false
	case *of.SetConfig:
		return m.Flags == 0
	case *of.PacketOut:
		actions = m.Actions
	case *of.GroupMod:
		for _, b := range m.Buckets {
			actions = append(actions, b.Actions...)
		}
	case *of.FlowMod:
		if slices.ContainsFunc(m.Match, func(o of.OXM) bool { return o.Class != of.ClassBasic }) {
			return false
		}
		for _, in := range m.Instructions {
			actions = append(actions, in.Actions...)
		}
	}
	return !slices.ContainsFunc(actions, func(a of.Action) bool {
		return a.Type > of.PopPBB || a.Type == of.SetField && (a.Field.Class != of.ClassBasic || a.Field.Field <= of.Metadata)
	})
}

// exchange sends messages, and returns the replies, and the errors by index.
func (r *rig) exchange(messages []of.Message) (replies []*of.MultipartReply, refused map[int]of.Code) {
	r.t.Helper()
	const last = 1 << 30
	r.check(r.conn.SetDeadline(time.Now().Add(time.Minute)))
	for i, m := range messages {
		r.write(uint32(i), m)
	}
	r.write(last, &of.BarrierRequest{})
	var more []of.Message
	for {
		raw, err := of.Read(r.conn)
		r.check(err)
		xid, m, err := of.Decode(raw)
		r.check(err)
		switch m := m.(type) {
		case *of.Error:
			put(&refused, int(xid), m.Code)
		case *of.MultipartReply:
			replies = append(replies, m)
		case *of.EchoRequest:
			r.write(xid, &of.EchoReply{Data: m.Data})
		case *of.FlowRemoved:
			more = append(more, r.FlowRemoved(m)...)
		case *of.PacketIn:
			a := r.PacketIn(m)
			if r.packetIns = append(r.packetIns, a); a.Answer != nil {
				more = append(more, a.Answer()...)
			}
		case *of.BarrierReply:
			if xid != last {
				continue
			}
			if len(more) > 0 {
				r.send(more)
			}
			return replies, refused
		}
	}
}

func (r *rig) send(messages []of.Message) []*of.MultipartReply {
	r.t.Helper()
	replies, refused := r.exchange(messages)
	for i, code := range refused {
		r.t.Fatalf("the switch refuses %+v: %v", messages[i], code)
	}
	return replies
}

// await reads from the switch until a condition holds, and reports whether it came to.
func (r *rig) await(holds func() bool) bool {
	r.t.Helper()
	for end := time.Now().Add(3 * time.Second); !holds(); r.send(nil) {
		if time.Now().After(end) {
			return false
		}
	}
	return true
}

func (r *rig) until(what string, holds func() bool) {
	r.t.Helper()
	if !r.await(holds) {
		r.t.Fatalf("gave up waiting for %s", what)
	}
}

func (r *rig) dump() (d Dump) {
	for _, reply := range r.send([]of.Message{
		&of.MultipartRequest{Type: of.MultipartPorts},
		&of.MultipartRequest{Type: of.MultipartFlows, Filter: of.FlowFilter{Table: of.AllTables, OutPort: of.AnyPort, OutGroup: of.AnyGroup}},
		&of.MultipartRequest{Type: of.MultipartGroups},
		&of.MultipartRequest{Type: of.MultipartMeters, Meter: of.AllMeters},
	}) {
		d.Ports, d.Flows = append(d.Ports, reply.Ports...), append(d.Flows, reply.Flows...)
		d.Groups, d.Meters = append(d.Groups, reply.Groups...), append(d.Meters, reply.Meters...)
	}
	return d
}

// restart forgets everything, as a new controller would, and returns Start's changes.
func (r *rig) restart() (changes []of.Message) {
	r.t.Helper()
	s, err := Adopt(r.features, r.dump())
	r.check(err)
	r.Switch = s
	messages, err := s.Start(welcome)
	r.check(err)
	r.send(messages)
	return messages[1:]
}

func (r *rig) apply(u *hostproto.Update) []of.Message {
	r.t.Helper()
	c, err := r.Apply(u)
	r.check(err)
	r.bridge.Sync() // or what cached flows have counted goes to the new entries
	r.send(c.Messages)
	r.bridge.Sync()
	return c.Messages
}

func (r *rig) counters(network int64) []*hostproto.Counter {
	r.bridge.Sync()
	var requests []of.Message
	for _, m := range r.StatsRequests(network) {
		requests = append(requests, m)
	}
	return r.Counters(network, &hostproto.Query_Stats{}, r.send(requests))
}

// sent describes the frames that have left, in order of port and content.
func (r *rig) sent() (all []string) {
	for _, port := range portNames {
		for _, frame := range r.bridge.Sent(port) {
			all = append(all, on(port, frame))
		}
	}
	slices.Sort(all)
	return all
}

func on(port string, frame []byte) string { return fmt.Sprintf("%s %x", port, frame) }

// expect injects a frame, and checks what leaves.
func (r *rig) expect(port string, frame []byte, want ...string) {
	r.t.Helper()
	r.bridge.Inject(port, frame)
	slices.Sort(want)
	if got := r.sent(); !slices.Equal(got, want) {
		r.t.Fatalf("from %s:\n got %q\nwant %q", on(port, frame), got, want)
	}
}

// tagged returns a frame with one more tag, or for zero the frame.
func tagged(tag uint32, frame []byte) []byte {
	if tag == 0 {
		return slices.Clone(frame)
	}
	return slices.Concat(frame[:12], []byte{0x81, 0, byte(tag >> 8), byte(tag)}, frame[12:])
}

func mac(n int) flow.MAC  { return flow.MAC{2, 0, 0, 0, 0, byte(n)} }
func ip(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, byte(n)}) }

func frameOf(from, to flow.MAC, ethType layers.EthernetType, rest ...gopacket.SerializableLayer) []byte {
	buf := gopacket.NewSerializeBuffer()
	all := append([]gopacket.SerializableLayer{&layers.Ethernet{SrcMAC: from[:], DstMAC: to[:], EthernetType: ethType}}, rest...)
	if err := gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, all...); err != nil {
		panic(err)
	}
	return buf.Bytes()
}

// udp returns a frame of 100 bytes.
func udp(from, to int, port uint16) []byte {
	header := &layers.IPv4{Version: 4, TTL: 200, Protocol: layers.IPProtocolUDP, SrcIP: ip(from).AsSlice(), DstIP: ip(to).AsSlice()}
	datagram := &layers.UDP{SrcPort: 7, DstPort: layers.UDPPort(port)}
	_ = datagram.SetNetworkLayerForChecksum(header)
	return frameOf(mac(from), mac(to), layers.EthernetTypeIPv4, header, datagram, gopacket.Payload(make([]byte, 58)))
}

func arp(from, to int) []byte {
	sender := mac(from)
	return frameOf(sender, flow.MAC{255, 255, 255, 255, 255, 255}, layers.EthernetTypeARP, &layers.ARP{
		AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: layers.ARPRequest,
		SourceHwAddress: sender[:], SourceProtAddress: ip(from).AsSlice(), DstHwAddress: make([]byte, 6), DstProtAddress: ip(to).AsSlice(),
	})
}

// via returns a path from another node to this one.
func via(trunk string, label uint32) *hostproto.Path {
	return &hostproto.Path{
		Stops: []*hostproto.Path_Stop{{Node: 2}, {Node: here}},
		Hops:  []*hostproto.Path_Hop{{Label: label, FromPort: "far", ToPort: trunk}},
	}
}

func localPath() []*hostproto.Path {
	return []*hostproto.Path{{Stops: []*hostproto.Path_Stop{{Node: here}}}}
}

// A network's first switch has the network's id, and so has its label.
func switchOf(id int64, nodes ...int64) *hostproto.Switch {
	return &hostproto.Switch{Id: id, Name: fmt.Sprint("s", id), FloodLabel: uint32(id), Nodes: nodes}
}

// remote returns an endpoint's port on another node.
func remote(sw int64, number int, paths ...*hostproto.Path) *hostproto.Port {
	id := sw*100 + int64(number)
	return &hostproto.Port{Id: id, Endpoint: fmt.Sprint("p", number), Switch: sw, Number: uint32(number), Label: uint32(id), Paths: paths}
}

// edge returns an endpoint's port on this node.
func edge(sw int64, number int, name string, layers ...flow.Layer) *hostproto.Port {
	p, address := remote(sw, number, localPath()...), mac(number)
	p.Attachment = &hostproto.Attachment{Interface: name, Mac: address[:]}
	for _, l := range layers {
		p.Attachment.Layers = append(p.Attachment.Layers, hostproto.EncodeLayer(l))
	}
	return p
}

func portsOf(ports ...*hostproto.Port) []*hostproto.Port { return ports }

func rules(sw int64, list ...flow.Rule) (msgs []*hostproto.Rule) {
	for _, r := range list {
		msgs = append(msgs, hostproto.EncodeRule(sw, r))
	}
	return msgs
}

func do(actions ...flow.Action) flow.Rule { return flow.Rule{Actions: actions} }

var flood = do(flow.Output(flow.PortFlood))

func toMAC(n int, actions ...flow.Action) flow.Rule {
	return flow.Rule{Priority: 5, Match: flow.Match{}.Equal(flow.EthDst, mac(n).Value()), Actions: actions}
}

// snapshot returns a network of one switch.
func snapshot(network int64, ports []*hostproto.Port, list ...flow.Rule) *hostproto.Update {
	return &hostproto.Update{
		Network: network, Kind: hostproto.Update_KIND_SNAPSHOT, Node: here,
		Switches: []*hostproto.Switch{switchOf(network, here)}, Ports: ports, Rules: rules(network, list...),
	}
}

func delta(network int64, u *hostproto.Update) *hostproto.Update {
	u.Network, u.Kind = network, hostproto.Update_KIND_DELTA
	return u
}

func deletion(network int64) *hostproto.Update {
	return &hostproto.Update{Network: network, Kind: hostproto.Update_KIND_DELETE}
}
