package cache

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/packet"
	"github.com/weftnet/weft/datapath/internal/pipeline"
	"github.com/weftnet/weft/datapath/internal/sample"
)

// A cluster is some nodes in memory, each with its cache.
type cluster struct {
	t     *testing.T
	nodes map[int64]*Cache

	// Of the frame in hand.
	at        int64
	queue     []arrival
	delivered []string
	malformed bool // between two nodes, where only a rule can have made it so
	crossings int
}

type arrival struct {
	node  int64
	in    pipeline.Ingress
	frame []byte
}

func (c *cluster) apply(node int64, u *hostproto.Update) {
	if c.nodes[node] == nil {
		c.nodes[node] = New(pipeline.NewNetwork(), nil, new(Totals))
		c.nodes[node].steps = unlimited
	}
	apply(c.t, c.nodes[node].network, u)
	c.nodes[node].Outdate()
}

func (c *cluster) Flush() {}

func (c *cluster) Send(to *pipeline.Target, p *packet.Packet, _ bool) flow.Reason {
	next := arrival{in: pipeline.Ingress{Label: to.Label}, frame: slices.Clone(p.Data)}
	switch {
	case to.Host.IsValid():
		next.node, next.in.Host = int64(to.Host.As4()[3]), sample.Address(c.at)
	case to.Trunk != pipeline.Trunk{}:
		next.node, next.in.Trunk = int64(to.Trunk.String()[2]-'0'), pipeline.TrunkNamed(fmt.Sprint("to", c.at))
	default:
		// Whether a pop pads depends on how long the frame was when its node got it.
		c.delivered = append(c.delivered, fmt.Sprintf("%v %x", *to, bytes.TrimRight(p.Data, "\x00")))
		return 0
	}
	c.queue = append(c.queue, next)
	c.crossings++
	return 0
}

// carry returns what endpoints and the app get of a frame.
func (c *cluster) carry(node, port int64, frame []byte) []string {
	c.queue, c.delivered = []arrival{{node, pipeline.Ingress{Port: port}, slices.Clone(frame)}}, nil
	for c.crossings = 0; len(c.queue) > 0; c.queue = c.queue[1:] {
		var p packet.Packet
		a := c.queue[0]
		if c.crossings > 5000 {
			c.t.Fatal("a frame goes round and round")
		} else if p.Parse(a.frame, packet.Offload{}) != 0 {
			c.malformed = true
			continue
		}
		v := c.nodes[a.node].Lookup(a.in, &p)
		if want := c.nodes[a.node].network.Walk(a.in, &p); !v.SameEffect(&want) {
			c.t.Fatalf("the cache says %+v, a walk %+v", *v, want)
		}
		c.at = a.node
		new(pipeline.Runner).Run(v, &p, c)
	}
	slices.Sort(c.delivered)
	return c.delivered
}

// counts returns the packets of each counter, over all nodes.
func (c *cluster) counts() map[string]uint64 {
	sums := map[string]uint64{}
	for _, node := range c.nodes {
		node.Collect()
		for _, n := range node.network.Stats(&hostproto.Query_Stats{}) {
			sums[fmt.Sprint(n.Kind, n.Switch, n.Id, n.Index)] += n.Packets
		}
	}
	return sums
}

// Nodes take each step of the move one at a time, with frames in between.
func TestADividedNetworkDoesWhatTheWholeDoes(t *testing.T) {
	far, counted := 0, 0
	for seed := range 30 {
		s := sample.New(seed)
		ring := s.Ring()
		fabric, scout := s.Fabric(ring), apply(t, pipeline.NewNetwork(), ring)
		whole, divided := &cluster{t: t, nodes: map[int64]*Cache{}}, &cluster{t: t, nodes: map[int64]*Cache{}}
		whole.apply(1, ring)
		spoilt := false
		for stage := range sample.Stages {
			for _, i := range s.Perm(sample.Nodes) {
				if divided.apply(int64(i+1), fabric.Snapshot(int64(i+1), stage)); len(divided.nodes) < sample.Nodes {
					continue
				}
				for range 12 {
					var p packet.Packet
					port, frame := 1+s.Int64N(sample.RingPorts), s.Frame()
					p.Parse(frame, packet.Offload{})
					if v := scout.Walk(pipeline.Ingress{Port: port}, &p); v.Looped || v.Drop == flow.DropHopLimit {
						continue // no one node sees a loop across several
					}
					divided.malformed = false
					want, got := whole.carry(1, port, frame), divided.carry(fabric.Hosts[port], port, frame)
					if spoilt = spoilt || divided.malformed; !divided.malformed && !slices.Equal(got, want) {
						t.Fatalf("seed %d, stage %d: from port %d\n%x\nbecame\n%v\nand undivided\n%v", seed, stage, port, frame, got, want)
					}
					if len(got) > 0 && divided.crossings > 1 {
						far++
					}
				}
			}
		}
		if spoilt {
			continue
		}
		counted++
		if got, want := divided.counts(), whole.counts(); !maps.Equal(got, want) {
			t.Fatalf("seed %d: the nodes counted\n%v\nand the undivided network\n%v", seed, got, want)
		}
	}
	if far < 600 || counted < 15 {
		t.Errorf("only %d frames were delivered over several hops, and %d networks' counters compared", far, counted)
	}
}

func TestAMoveOutdatesOnlyItsOwnFlows(t *testing.T) {
	path := func(label uint32) *hostproto.Path {
		return &hostproto.Path{Stops: []*hostproto.Path_Stop{{Node: 2}, {Node: 1}}, Hops: []*hostproto.Path_Hop{{Label: label, ToPort: "t"}}}
	}
	far := func(paths ...*hostproto.Path) []*hostproto.Port {
		return []*hostproto.Port{{Id: 2, Switch: 1, Number: 2, Paths: paths}}
	}
	near := &hostproto.Port{
		Id: 1, Switch: 1, Number: 1, Attachment: &hostproto.Attachment{Mac: make([]byte, 6)},
		Paths: []*hostproto.Path{{Stops: []*hostproto.Path_Stop{{Node: 1}}, Bandwidth: 1e9}},
	}
	c := New(apply(t, pipeline.NewNetwork(), &hostproto.Update{
		Kind: hostproto.Update_KIND_SNAPSHOT, Node: 1, Switches: []*hostproto.Switch{{Id: 1, Nodes: []int64{1}}}, Ports: append(far(path(5)), near),
		Rules: []*hostproto.Rule{hostproto.EncodeRule(1, flow.Rule{Actions: []flow.Action{flow.Output(flow.PortFlood)}})},
	}), nil, new(Totals))
	c.Lookup(port1, new(packet.Packet))
	c.Lookup(pipeline.Ingress{Trunk: pipeline.TrunkNamed("t"), Label: 5}, new(packet.Packet))
	for i, paths := range [][]*hostproto.Path{{path(5), path(6)}, {path(6), path(5)}, {path(6)}} {
		apply(t, c.network, &hostproto.Update{Kind: hostproto.Update_KIND_DELTA, Ports: far(paths...)})
		c.Outdate()
		if c.Revalidate(); len(c.List()) != 2-i {
			t.Errorf("after step %d the flows are %v", i+1, c.List())
		}
	}
}
