package offload

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"os"
	"slices"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/vishvananda/netlink"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/cache"
	"github.com/weftnet/weft/datapath/internal/packet"
	"github.com/weftnet/weft/datapath/internal/pipeline"
	"github.com/weftnet/weft/datapath/internal/sample"
)

const (
	firstPort = 60000
	mtu       = 1400 // so that the largest sample frames do not fit the tunnel
	missed    = netlink.TC_ACT_UNSPEC
)

var tunnelIP = netip.MustParseAddr("172.31.0.1")

// A rig runs the real program on frames, without sending them anywhere. The
// kernel says that they came from interface 1.
type rig struct {
	*testing.T
	kernel  *Kernel
	network *pipeline.Network
	cache   *cache.Cache
}

func newRig(t *testing.T) *rig {
	k, err := Load(tunnelIP, firstPort)
	if err != nil && os.Geteuid() != 0 && os.Getenv("CI") == "" {
		t.Skip(err)
	} else if err != nil {
		t.Fatalf("%+v", err)
	}
	t.Cleanup(func() { k.Close() })
	for id := 1; id <= sample.Ports; id++ {
		port := Port{Ifindex: id, MTU: mtu, MissIfindex: 100, GuestMAC: flow.MAC{2, 0, 0, 0, 0, byte(id)}}
		if err := k.SetPort(int64(id), port); err != nil {
			t.Fatal(err)
		}
	}
	for _, host := range sample.Hosts {
		k.SetRoute(host, Route{Ifindex: 200, MTU: mtu})
	}
	r := &rig{T: t, kernel: k, network: pipeline.NewNetwork()}
	r.cache = cache.New(r.network, k, new(cache.Totals))
	return r
}

func (r *rig) apply(u *hostproto.Update) *pipeline.Change {
	change, err := r.network.Prepare(u)
	if err != nil {
		r.Fatal(err)
	}
	if err := r.network.Commit(change); err != nil {
		panic(err)
	}
	r.cache.Outdate()
	r.cache.Revalidate()
	return change
}

func encapsulate(from, to netip.Addr, id, sourcePort uint16, label uint32, frame []byte) []byte {
	b := sample.Serialize(
		&layers.Ethernet{SrcMAC: make([]byte, 6), DstMAC: make([]byte, 6), EthernetType: layers.EthernetTypeIPv4},
		&layers.IPv4{Version: 4, TTL: 64, Id: id, Protocol: layers.IPProtocolUDP, SrcIP: from.AsSlice(), DstIP: to.AsSlice()},
		&layers.UDP{SrcPort: layers.UDPPort(sourcePort), DstPort: 4789},
		&layers.VXLAN{ValidIDFlag: true, VNI: label}, gopacket.Payload(frame),
	)
	clear(b[40:42]) // no UDP checksum
	return b
}

// run returns the program's verdict and output, or missed if it left the frame
// to Go, which it must do without touching it.
func (r *rig) run(in pipeline.Ingress, frame []byte) (netlink.TcAct, []byte) {
	if in.Port != 0 {
		return r.runProgram(r.kernel.objects.WeftPort, frame)
	}
	return r.runProgram(r.kernel.objects.WeftTunnel, encapsulate(in.Host, tunnelIP, 1, 50000, in.Label, frame))
}

func (r *rig) runProgram(program *ebpf.Program, data []byte) (netlink.TcAct, []byte) {
	before := r.packets()
	options := &ebpf.RunOptions{Data: data, DataOut: make([]byte, len(data)+256)}
	result, err := program.Run(options)
	if err != nil {
		r.Fatalf("%v on %x", err, data)
	}
	if r.packets() > before || len(r.kernel.Losses()) > 0 {
		return netlink.TcAct(result), options.DataOut
	}
	want := missed
	if program == r.kernel.objects.WeftPort {
		want = netlink.TC_ACT_REDIRECT // to the TAP
	}
	if netlink.TcAct(result) != want || !bytes.Equal(options.DataOut, data) {
		r.Fatalf("a miss ended with %d, and\n%x became\n%x", int32(result), data, options.DataOut)
	}
	return missed, nil
}

func (r *rig) packets() (total uint64) {
	for f := range r.kernel.flows {
		total += r.kernel.Read(f).Packets
	}
	return total
}

// check holds one run of the program to the Go path, and says what it did.
func (r *rig) check(in pipeline.Ingress, frame []byte) string {
	result, got := r.run(in, frame)
	if result == missed {
		return "miss"
	}
	var p packet.Packet
	if reason := p.Parse(slices.Clone(frame), packet.Offload{}); reason != 0 {
		r.Fatalf("the program took a frame that is %v: %x", reason, frame)
	}
	verdict := r.network.Walk(in, &p)
	if len(verdict.Outputs) == 0 && result == netlink.TC_ACT_SHOT {
		return "drop"
	}
	if len(verdict.Outputs) != 1 || verdict.Metered() || verdict.Outputs[0].Trunk != (pipeline.Trunk{}) || result != netlink.TC_ACT_REDIRECT {
		r.Fatalf("the program returned %d where Go says %+v, on %x", result, verdict, frame)
	}
	out, entropy, did := verdict.Outputs[0], p.Entropy(), "forward"
	if in.Port == 0 {
		did = "decapsulate"
	}
	for _, e := range out.Edits {
		p.Edit(&e)
	}
	want := p.Data
	if out.Port == 0 {
		if got[0]&1 != 0 {
			r.Fatalf("bpf_redirect_neigh would drop a tunnel packet to the group address %x", got[:6])
		}
		id := binary.BigEndian.Uint16(got[18:])
		want = encapsulate(tunnelIP, out.Host, id, firstPort+uint16(entropy), out.Label, want)[packet.EthLen:]
		if got, did = got[packet.EthLen:], "encapsulate"; len(got) > mtu {
			r.Fatalf("the program sent %d bytes into the tunnel", len(got))
		}
		if in.Port == 0 {
			did = "relay"
		}
	}
	if !sameFrame(got, want) {
		r.Fatalf("%s: from\n%x the program made\n%x and Go\n%x", did, frame, got, want)
	}
	if len(out.Edits) > 0 {
		did += " and rewrite"
	}
	return did
}

// sameFrame allows for a checksum that is zero, which can be written two ways.
func sameFrame(a, b []byte) bool {
	for i := 0; i < len(a) && len(a) == len(b); i++ {
		if a[i] != b[i] {
			pair := string(a[i:min(i+2, len(a))]) + string(b[i:min(i+2, len(a))])
			return (pair == "\x00\x00\xff\xff" || pair == "\xff\xff\x00\x00") && bytes.Equal(a[i+2:], b[i+2:])
		}
	}
	return len(a) == len(b)
}

func TestProgramAgreesWithGo(t *testing.T) {
	r, did := newRig(t), map[string]int{}
	for seed := range 170 {
		s := sample.New(seed)
		state := s.Network()
		r.cache.Evict(func(pipeline.Target) bool { return true })
		r.apply(state)
		for range 3 {
			for range 25 {
				in := pipeline.Ingress{Port: 1}
				if s.OneIn(3) {
					in = pipeline.Ingress{Host: sample.Pick(s, sample.Hosts...), Label: sample.FloodLabel + s.Uint32N(3)}
				}
				frame := s.Frame()
				did[r.check(in, frame)]++ // by flows that other packets made, under older rules too
				var p packet.Packet
				p.Parse(frame, packet.Offload{})
				r.cache.Lookup(in, &p)
				did[r.check(in, frame)]++
				if frame = s.Damage(frame); len(frame) >= 54 { // the kernel will not test a shorter one
					did[r.check(in, frame)]++
				}
			}
			r.apply(s.Change(state))
		}
	}
	for _, what := range []string{"forward", "encapsulate", "decapsulate"} {
		if did[what] < 100 || did[what+" and rewrite"] < 100 || did["drop"] < 100 {
			t.Fatalf("too few cases ran in the kernel: %v", did)
		}
	}

	r.cache.Evict(func(pipeline.Target) bool { return true })
	for id := range int64(sample.Ports) {
		r.kernel.RemovePort(id + 1)
	}
	for _, m := range []*ebpf.Map{r.kernel.objects.WeftFlows, r.kernel.objects.WeftSources} {
		if key, err := m.NextKeyBytes(nil); key != nil || err != nil {
			t.Errorf("%v still holds %x (%v)", m, key, err)
		}
	}
	if result, _, err := r.kernel.objects.WeftPort.Test(sample.New(0).Frame()); err != nil || netlink.TcAct(result) != netlink.TC_ACT_SHOT {
		t.Errorf("a frame from an interface without a port got verdict %d (%v)", result, err)
	}
}

func TestProgramAgreesWithGoOnPaths(t *testing.T) {
	r, did := newRig(t), map[string]int{}
	for seed := range 50 {
		s := sample.New(seed)
		fabric := s.Fabric(s.Ring())
		r.cache.Evict(func(pipeline.Target) bool { return true })
		for stage := range sample.Stages {
			from := []pipeline.Ingress{{Port: 1}}
			for _, leg := range r.apply(fabric.Snapshot(1, stage)).NewWiring.Legs {
				if leg.Tunnel {
					from = append(from, leg.Ingress)
				}
			}
			for range 20 {
				in, frame := sample.Pick(s, from...), s.Frame()
				did[r.check(in, frame)]++
				var p packet.Packet
				p.Parse(frame, packet.Offload{})
				r.cache.Lookup(in, &p)
				did[r.check(in, frame)]++
			}
		}
	}
	for _, what := range []string{"encapsulate", "decapsulate", "relay", "relay and rewrite"} {
		if did[what] < 20 {
			t.Errorf("too few cases ran in the kernel: %v", did)
		}
	}
}

func TestAPacketWithATunnelChecksumIsRelayedByGo(t *testing.T) {
	r, from, to := newRig(t), sample.Hosts[0], sample.Hosts[1]
	r.apply(&hostproto.Update{
		Kind: hostproto.Update_KIND_SNAPSHOT, Node: 1, Switches: []*hostproto.Switch{{Id: 1, Nodes: []int64{3}}},
		Ports: []*hostproto.Port{{Id: 1, Switch: 1, Number: 1, Paths: []*hostproto.Path{{
			Stops: []*hostproto.Path_Stop{{Node: 2, TunnelIp: from.String()}, {Node: 1}, {Node: 3, TunnelIp: to.String()}},
			Hops:  []*hostproto.Path_Hop{{Tunnel: true, Label: 7}, {Tunnel: true, Label: 8}},
		}}}},
	})
	r.cache.Lookup(pipeline.Ingress{Host: from, Label: 7}, new(packet.Packet))
	eth, ip := sample.New(0).Headers(false, layers.IPProtocolUDP)
	data := encapsulate(from, tunnelIP, 1, 50000, 7, sample.Serialize(eth, ip, &layers.UDP{}))
	for checksum, want := range []netlink.TcAct{netlink.TC_ACT_REDIRECT, missed} {
		data[41] = byte(checksum)
		if got, _ := r.runProgram(r.kernel.objects.WeftTunnel, data); got != want {
			t.Errorf("with the checksum %d the program returned %d, want %d", checksum, got, want)
		}
	}
}

func TestTunnelHeadersAreChecked(t *testing.T) {
	r := newRig(t)
	r.apply(&hostproto.Update{
		Kind: hostproto.Update_KIND_SNAPSHOT, Switches: []*hostproto.Switch{{Id: 1, FloodLabel: 9}},
		Ports: []*hostproto.Port{
			{Id: 1, Switch: 1, Number: 1, Label: 1, Attachment: &hostproto.Attachment{Mac: make([]byte, 6)}},
			{Id: 2, Switch: 1, Number: 2, Label: 2, TunnelIp: sample.Hosts[0].String()},
		},
	})
	eth, ip := sample.New(0).Headers(false, layers.IPProtocolUDP)
	frame := sample.Serialize(eth, ip, &layers.UDP{})
	r.cache.Lookup(pipeline.Ingress{Host: sample.Hosts[0], Label: 1}, new(packet.Packet))
	good := encapsulate(sample.Hosts[0], tunnelIP, 1, 50000, 1, frame)
	if result, _ := r.runProgram(r.kernel.objects.WeftTunnel, good); result == missed {
		t.Fatal("the program left a good packet to Go")
	}
	flip := func(at int, bits byte) []byte {
		b := slices.Clone(good)
		b[at] ^= bits
		return b
	}
	for name, data := range map[string][]byte{
		"another sender":   encapsulate(sample.Hosts[1], tunnelIP, 1, 50000, 1, frame),
		"no sender":        encapsulate(netip.IPv4Unspecified(), tunnelIP, 1, 50000, 1, frame),
		"another receiver": encapsulate(sample.Hosts[0], sample.Hosts[1], 1, 50000, 1, frame),
		"another label":    encapsulate(sample.Hosts[0], tunnelIP, 1, 50000, 2, frame),
		"another MAC":      flip(5, 2),
		"bad checksum":     flip(24, 1),
		"another port":     flip(37, 1),
		"bad length":       flip(39, 1),
		"no VNI flag":      flip(42, 8),
	} {
		if result, _ := r.runProgram(r.kernel.objects.WeftTunnel, data); result != missed {
			t.Errorf("%s: the program took the packet", name)
		}
	}
}

func TestARunOfTunnelPacketsIsNotDroppedForItsFirst(t *testing.T) {
	r, in := newRig(t), pipeline.Ingress{Host: sample.Hosts[0], Label: 7}
	r.cache.Lookup(in, new(packet.Packet)) // which the empty network drops
	frame := sample.Guest(1, false, 1).UDP(sample.Guest(2, false, 2))
	const gsoSizeAt = 176 // in struct __sk_buff
	context := binary.NativeEndian.AppendUint32(make([]byte, gsoSizeAt), uint32(packet.VXLANLen+len(frame)))
	run := encapsulate(in.Host, tunnelIP, 1, 50000, in.Label, slices.Concat(frame, make([]byte, packet.VXLANLen), frame))
	for want, context := range map[netlink.TcAct][]byte{netlink.TC_ACT_SHOT: make([]byte, len(context)), missed: context} {
		if got, err := r.kernel.objects.WeftTunnel.Run(&ebpf.RunOptions{Data: run, Context: context}); err != nil || netlink.TcAct(got) != want {
			t.Errorf("the program returned %d (%v), want %d", int32(got), err, want)
		}
	}
}
