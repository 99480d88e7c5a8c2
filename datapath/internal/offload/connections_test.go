package offload

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/conntrack"
	"github.com/weftnet/weft/datapath/internal/packet"
	"github.com/weftnet/weft/datapath/internal/pipeline"
	"github.com/weftnet/weft/datapath/internal/sample"
)

// advance moves the kernel's clock of connections on.
func (r *rig) advance(d time.Duration) {
	var host bpfHost
	err := r.kernel.objects.WeftHost.Lookup(uint32(0), &host)
	if host.Ahead += int64(d); err != nil || r.kernel.objects.WeftHost.Put(uint32(0), &host) != nil {
		r.Fatal("cannot set the clock", err)
	}
}

func (r *rig) connections() int64 {
	var host bpfHost
	if err := r.kernel.objects.WeftHost.Lookup(uint32(0), &host); err != nil {
		r.Fatal(err)
	}
	return host.Total
}

func TestTheKernelsTableAgreesWithMemory(t *testing.T) {
	var now time.Duration
	r, states, most := newRig(t), map[conntrack.State]int{}, conntrack.Stats{}
	zones := [2]*conntrack.Zone{conntrack.NewZone(r.kernel.Connections), conntrack.NewZone(&conntrack.Memory{Now: func() time.Duration { return now }})}
	s := sample.New(1)
	for i := range 30_000 {
		// No sum of these steps comes near a timeout, so the time that the test takes does not matter.
		if limit, step := sample.Pick(s, 2, 100, 100), sample.Pick(s, 20*time.Second, 100*time.Second, 2000*time.Second, 30*time.Hour); i%100 == 0 {
			now += step + 7*time.Second/2
			r.advance(step + 7*time.Second/2)
			for _, z := range zones {
				if err := z.Table.Open(z.ID, limit); err != nil {
					t.Fatal(err)
				}
				if i%300 == 0 {
					z.Table.Sweep()
				}
			}
		}
		var p packet.Packet
		inbound, passes := s.OneIn(2), !s.OneIn(10)
		frame := s.Talk(1, 2)
		if inbound {
			frame = s.Talk(2, 1)
		}
		p.Parse(frame, packet.Offload{})
		p.Key.SetUint(flow.IPECN, s.Uint64N(4))
		var got [2]string
		for j, z := range zones {
			var c conntrack.Packet
			var reason flow.Reason
			state := z.Look(&p, inbound, &c)
			if states[state]++; passes && state != conntrack.Invalid {
				reason = z.Pass(&p, inbound, &c, state)
			}
			most = z.Table.Stats(z.ID)
			most.HandshakeNanoseconds = 0
			got[j] = fmt.Sprintf("%v %v %+v", state, reason, most)
		}
		if got[0] != got[1] {
			t.Fatalf("packet %d, %s: the kernel says\n%s, and memory\n%s", i, p.Summary(), got[0], got[1])
		}
	}
	if len(states) < 6 || min(most.Handshakes, most.Refused, most.Resets, most.Congested) < 50 {
		t.Errorf("too few cases: %v, %+v", states, most)
	}
	r.kernel.Connections.Close(zones[0].ID)
	if r.kernel.Connections.Sweep(); r.connections() != 0 {
		t.Errorf("%d connections outlive their zone", r.connections())
	}
}

// A goPath runs packets to their end, and keeps what comes out.
type goPath struct {
	lookup func(pipeline.Ingress, *packet.Packet) *pipeline.Verdict
	sent   [][]byte
	to     byte // the guest that got the last
	logs   int
}

func (g *goPath) Resume(in pipeline.Ingress, p *packet.Packet) *pipeline.Verdict {
	return g.lookup(in, p)
}
func (g *goPath) Log(pipeline.Log, *packet.Packet) { g.logs++ }
func (g *goPath) Miss(pipeline.Miss)               {}
func (g *goPath) Scarce(pipeline.Scarce)           {}
func (g *goPath) MayReject() bool                  { return true }
func (g *goPath) Flush()                           {}

func (g *goPath) Send(to *pipeline.Target, p *packet.Packet, _ bool) flow.Reason {
	g.sent, g.to = append(g.sent, slices.Clone(p.Data)), byte(cmp.Or(to.Port, 3))
	return 0
}

func (g *goPath) run(in pipeline.Ingress, frame []byte) {
	var p packet.Packet
	p.Parse(slices.Clone(frame), packet.Offload{})
	g.sent, g.logs = nil, 0
	(&pipeline.Runner{Stages: g}).Run(g.lookup(in, &p), &p, g)
}

// A host that offloads, with all its caches, must do what plain walks over Memory do.
func TestStatefulLayersAgreeWithPlainWalks(t *testing.T) {
	agree(t, 30, sample.Source.Firewalled)
}

func TestEffectsAgreeWithPlainWalks(t *testing.T) {
	if did := agree(t, 60, sample.Source.Served); min(did["grew: true in the kernel"], did["grew: false in the kernel"]) < 200 {
		t.Errorf("too few tunnels: %v", did)
	}
}

func agree(t *testing.T, seeds int, network func(sample.Source) *hostproto.Update) map[string]int {
	r, did := newRig(t), map[string]int{}
	for seed := range seeds {
		s, plain := sample.New(seed), pipeline.NewNetwork()
		r.network.Connections, r.network.Meters = r.kernel.Connections, r.kernel.Meters()
		r.apply(&hostproto.Update{Kind: hostproto.Update_KIND_DELETE})
		cached, walked := &goPath{lookup: r.cache.Lookup}, &goPath{lookup: func(in pipeline.Ingress, p *packet.Packet) *pipeline.Verdict {
			v := plain.Walk(in, p)
			return &v
		}}
		for range 3 {
			u := network(s)
			r.apply(u)
			if change, err := plain.Prepare(u); err != nil || plain.Commit(change) != nil {
				t.Fatal(err)
			}
			r.cache.Age(time.Time{}) // which renews the allowance of walks
			for i := range 150 {
				from, to := sample.Pick[byte](s, 1, 1, 2, 3), sample.Pick[byte](s, 2, 3)
				if from != 1 {
					to = 1
				}
				frame := s.Talk(from, to)
				if v6 := s.OneIn(4); s.OneIn(10) {
					frame = sample.Guest(from, v6, 40000).SYN(sample.Guest(to, v6, 80), sample.Pick(s, 0, 0, 1), 1100)
				} else if from == 3 && s.OneIn(3) {
					frame = sample.Guest(from, v6, 0).VXLAN(sample.Guest(to, v6, 0), 7, frame)
				}
				if len(walked.sent) == 1 && len(walked.sent[0]) < 500 && !s.OneIn(4) {
					if answer := s.Answer(walked.sent[0]); answer != nil {
						from, frame = walked.to, answer
					}
				}
				in := pipeline.Ingress{Port: int64(from)}
				if from == 3 {
					in = pipeline.Ingress{Host: sample.Hosts[0], Label: sample.FloodLabel + 1}
				}
				walked.run(in, frame)
				what := "in the kernel"
				if cached.sent, cached.logs = nil, 0; from == 2 || !r.runToEnd(in, frame, walked.to == 3, cached) {
					what = "in Go"
					cached.run(in, frame)
				}
				if !slices.EqualFunc(cached.sent, walked.sent, sameFrame) || cached.logs > walked.logs || what == "in the kernel" && walked.logs > 0 {
					for _, n := range []*pipeline.Network{r.network, plain} {
						t.Log(n.Trace(&hostproto.Query_Trace{Frame: slices.Clone(frame), Port: in.Port, FromHost: in.Host.String(), Label: in.Label}))
					}
					t.Fatalf("seed %d, packet %d, %s:\n%x became\n%x, and not\n%x; %d logs, and not %d", seed, i, what, frame, cached.sent, walked.sent, cached.logs, walked.logs)
				}
				did[fmt.Sprint(len(walked.sent), " sent ", what)]++
				if len(walked.sent) == 1 && len(walked.sent[0]) != len(frame) {
					did[fmt.Sprint("grew: ", len(walked.sent[0]) > len(frame), " ", what)]++
				}
			}
		}
	}
	if min(did["0 sent in the kernel"], did["1 sent in the kernel"], did["1 sent in Go"]) < 500 {
		t.Errorf("too few cases: %v", did)
	}
	r.apply(&hostproto.Update{Kind: hostproto.Update_KIND_DELETE})
	r.cache.Evict(func(pipeline.Target) bool { return true })
	r.kernel.Connections.Sweep()
	for _, m := range []*ebpf.Map{r.kernel.objects.WeftBinders, r.kernel.objects.WeftMeters, r.kernel.objects.WeftZones} {
		if key, err := m.NextKeyBytes(nil); key != nil || err != nil || r.connections() != 0 {
			t.Errorf("%v still holds %x (%v), and there are %d connections", m, key, err, r.connections())
		}
	}
	return did
}

func TestTheKernelOpensWhatIsRewritten(t *testing.T) {
	r, u := newRig(t), sample.New(1).Firewalled()
	rule := flow.LayerRule{Stateful: true, SourcePorts: []flow.PortRange{{First: 100, Last: 1099}, {First: 5000, Last: 5999}}}
	for n := range byte(40) {
		rule.Pick = append(rule.Pick, flow.Choice{Weight: uint32(n % 4), Effect: flow.Effect{Actions: sample.Guest(10+n, false, 8080).As(false)}})
	}
	u.Ports[0].Attachment = &hostproto.Attachment{Mac: make([]byte, 6), Layers: []*hostproto.Layer{
		hostproto.EncodeLayer(flow.Layer{Selective: true, Groups: []flow.RuleGroup{{Out: []flow.LayerRule{rule}}}}),
	}}
	r.network.Connections = r.kernel.Connections
	r.apply(u)
	in, g, inKernel, taken := pipeline.Ingress{Port: 1}, &goPath{lookup: r.cache.Lookup}, 0, map[string]bool{}
	for port := range uint16(600) {
		frame := sample.Guest(1, false, 1+port).UDP(sample.Guest(3, false, 80))
		want := r.network.Trace(&hostproto.Query_Trace{Port: 1, Frame: slices.Clone(frame)}).Exits[0].Frame
		if r.runToEnd(in, frame, true, g) {
			inKernel++
		} else {
			g.run(in, frame)
		}
		got := g.sent[0]
		ends, given := string(got[30:38]), binary.BigEndian.Uint16(got[34:])
		if got[33] != want[33] || taken[ends] || given < 100 || given > 1099 && given < 5000 || given > 5999 {
			t.Fatalf("connection %d became %x, where Go picks %d", port, got, want[33])
		}
		taken[ends] = true
	}
	if inKernel < 500 {
		t.Errorf("the kernel has opened only %d", inKernel)
	}
}

// runToEnd reports whether the program has seen to a frame, and gives what it has sent to g.
func (r *rig) runToEnd(in pipeline.Ingress, frame []byte, tunnelled bool, g *goPath) bool {
	result, out := r.run(in, frame)
	if result == netlink.TC_ACT_REDIRECT && tunnelled {
		out = out[packet.VXLANOverhead:]
	}
	if result == netlink.TC_ACT_REDIRECT {
		g.sent = [][]byte{out}
	}
	return result != missed
}
