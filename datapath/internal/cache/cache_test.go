package cache

import (
	"testing"
	"time"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/bucket"
	"github.com/weftnet/weft/datapath/internal/packet"
	"github.com/weftnet/weft/datapath/internal/pipeline"
	"github.com/weftnet/weft/datapath/internal/sample"
)

// A fakeOffload stands in for the kernel.
type fakeOffload map[*Flow]flow.Counters

func (o fakeOffload) Install(f *Flow) bool       { o[f] = flow.Counters{}; return true }
func (o fakeOffload) Read(f *Flow) flow.Counters { return o[f] }
func (o fakeOffload) Remove(f *Flow) flow.Counters {
	defer delete(o, f)
	return o[f]
}

func apply(t testing.TB, n *pipeline.Network, u *hostproto.Update) *pipeline.Network {
	t.Helper()
	change, err := n.Prepare(u)
	if err != nil {
		t.Fatal(err)
	}
	if err := n.Commit(change); err != nil {
		panic(err)
	}
	return n
}

// The cache, over a network that was built by deltas and snapshots, must give
// the verdicts of a full walk over one that was built from scratch.
func TestAgreesWithFullWalk(t *testing.T) {
	hits, kept := 0, 0
	for seed := range 40 {
		s := sample.New(seed)
		state := s.Network()
		network, offload := apply(t, pipeline.NewNetwork(), state), fakeOffload{}
		c := New(network, offload, new(Totals))
		c.steps = unlimited
		for range 20 {
			plain := apply(t, pipeline.NewNetwork(), state)
			for range 80 {
				var p packet.Packet
				p.Parse(s.Frame(), packet.Offload{})
				in := pipeline.Ingress{Port: 1 + s.Int64N(3)}
				if s.OneIn(4) {
					in = pipeline.Ingress{Host: sample.Pick(s, sample.Hosts...), Label: sample.FloodLabel + s.Uint32N(4)}
				}
				before := len(offload)
				got, want := c.Lookup(in, &p), plain.Walk(in, &p)
				if !got.SameEffect(&want) || len(got.Counters) != len(want.Counters) {
					t.Fatalf("seed %d: the cache says %+v, a walk %+v", seed, *got, want)
				}
				if len(offload) == before {
					hits++
				}
			}
			apply(t, network, sample.Pick(s, s.Change(state), state))
			if c.Outdate(); s.OneIn(2) {
				c.Revalidate()
			}
			flows, offloaded := c.Len()
			if kept += flows; flows != len(offload) || offloaded != flows {
				t.Fatalf("seed %d: %d flows, %d said to be offloaded, %d in the offload", seed, flows, offloaded, len(offload))
			}
		}
		c.Evict(func(pipeline.Target) bool { return true })
		if len(c.flows)+len(c.tables)+len(offload) > 0 {
			t.Fatalf("seed %d: an emptied cache holds something", seed)
		}
	}
	if hits < 10000 || kept < 10000 {
		t.Errorf("only %d hits, and %d flows that outlived a change", hits, kept)
	}
}

// twoPorts forwards to port 2 what is for MAC 2.
func twoPorts(t testing.TB) (*Cache, fakeOffload, *packet.Packet) {
	u := &hostproto.Update{Kind: hostproto.Update_KIND_SNAPSHOT, Switches: []*hostproto.Switch{{Id: 1, FloodLabel: 9}}}
	for n := range uint32(2) {
		u.Ports = append(u.Ports, &hostproto.Port{Id: int64(n + 1), Switch: 1, Number: n + 1, Label: n + 1, Attachment: &hostproto.Attachment{Mac: make([]byte, 6)}})
	}
	u.Rules = append(u.Rules, hostproto.EncodeRule(1, flow.Rule{Match: flow.Match{}.Is(flow.EthDst, 2), Actions: []flow.Action{flow.Output(2)}}))
	offload, p := fakeOffload{}, &packet.Packet{Data: make([]byte, 100)}
	p.Key.SetUint(flow.EthDst, 2)
	return New(apply(t, pipeline.NewNetwork(), u), offload, new(Totals)), offload, p
}

var unlimited = bucket.New(1e15, 1e15)

var port1 = pipeline.Ingress{Port: 1}

func TestOneFlowServesEveryConnection(t *testing.T) {
	c, _, p := twoPorts(t)
	c.Lookup(port1, p)
	allocations := testing.AllocsPerRun(100, func() {
		p.Key.SetUint(flow.SrcPort, p.Key.Uint(flow.SrcPort)+1)
		c.Lookup(port1, p)
	})
	if flows, _ := c.Len(); flows != 1 || allocations != 0 {
		t.Errorf("%d flows, %v allocations a hit", flows, allocations)
	}
}

func TestCountersAndAgeingCoverOffloadedFlows(t *testing.T) {
	c, offload, p := twoPorts(t)
	c.Lookup(port1, p)
	c.Lookup(port1, new(packet.Packet)) // no rule matches this one
	now := time.Now()
	for range 3 {
		for f, n := range offload {
			offload[f] = flow.Counters{Packets: n.Packets + 2, Bytes: n.Bytes + 2000}
		}
		now = now.Add(IdleTimeout)
		c.Age(now)
	}
	if flows, _ := c.Len(); flows != 2 {
		t.Fatal("a flow that is busy in the offload aged out")
	}
	rule := c.network.Stats(&hostproto.Query_Stats{})[0]
	if rule.Kind != hostproto.Counter_KIND_RULE || rule.Packets != 7 || rule.Bytes != 6100 || c.totals.Offloaded.Load() != 6 || c.totals.Drops[flow.DropNoRule].Load() != 6 {
		t.Errorf("rule: %v; offloaded: %d", rule, c.totals.Offloaded.Load())
	}
	if c.Age(now.Add(IdleTimeout - 1)); len(offload) != 2 {
		t.Error("a flow aged out early")
	}
	if c.Age(now.Add(IdleTimeout)); len(offload) != 0 {
		t.Error("an idle flow stayed in the offload")
	}
}

func TestSizeIsBounded(t *testing.T) {
	c, offload, p := twoPorts(t)
	c.steps = unlimited
	for mac := range uint64(MaxFlows + 100) {
		p.Key.SetUint(flow.EthDst, mac)
		c.Lookup(port1, p)
	}
	if flows, _ := c.Len(); flows != MaxFlows || len(offload) != MaxFlows {
		t.Errorf("%d flows, %d offloaded", flows, len(offload))
	}
}

func TestMissesAreLimitedAndHitsAreNot(t *testing.T) {
	c, _, p := twoPorts(t)
	c.steps = bucket.New(0, 1)
	c.Lookup(port1, p)
	miss := func(in pipeline.Ingress, mac uint64) flow.Reason {
		var other packet.Packet
		other.Key.SetUint(flow.EthDst, 100+mac)
		return c.Lookup(in, &other).Drop
	}
	for mac := range uint64(spareSteps / stepsPerMiss) {
		miss(port1, mac)
	}
	if own, other := miss(port1, 1<<20), miss(pipeline.Ingress{Port: 2}, 0); own != flow.DropWalkLimit || other != flow.DropNoRule {
		t.Errorf("past the limit, a miss of the flooding port is %v, and another port's is %v", own, other)
	}
	if c.Age(time.Now()); miss(port1, 1<<20) != flow.DropNoRule {
		t.Error("the port's allowance is not renewed")
	}
	if got := c.Lookup(port1, p); len(got.Outputs) != 1 {
		t.Errorf("a hit past the limit: %v", got.Drop)
	}
}

func TestPauseKeepsFlowsAndStopsWalks(t *testing.T) {
	c, _, p := twoPorts(t)
	c.Lookup(port1, p)
	c.Pause()
	if hit, miss := c.Lookup(port1, p).Drop, c.Lookup(port1, new(packet.Packet)).Drop; hit != 0 || miss != flow.DropWalkLimit {
		t.Errorf("paused: a hit is %v and a miss %v", hit, miss)
	}
	if c.Outdate(); c.Lookup(port1, new(packet.Packet)).Drop != flow.DropNoRule {
		t.Error("walks did not resume")
	}
}

func BenchmarkHit(b *testing.B) {
	c, _, p := twoPorts(b)
	for b.Loop() {
		c.Lookup(port1, p)
	}
}
