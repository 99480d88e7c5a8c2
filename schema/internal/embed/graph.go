package embed

import (
	"fmt"
	"math"
)

// Nodes, pipes and links are known by their index. These stand in for a node's.
const (
	nowhere = -1
	anyHost = -2 // where a link to a distributed switch may end
)

const unlimited = math.MaxInt64 / 4

// An ailment is a set of reasons to keep off a node or a pipe.
type ailment uint8

const (
	down ailment = 1 << iota
	drained
)

func ailmentOf(state State, isDrained bool) (a ailment) {
	if state == Down {
		a |= down
	}
	if isDrained {
		a |= drained
	}
	return a
}

func (a ailment) String() string {
	if a&down != 0 {
		return "down"
	}
	return "drained"
}

// A node is a physical node, with what the request has put on it so far.
type node struct {
	*PhysNode
	arcs                   []arc
	ailment                ailment
	penalty                float64 // for passing through
	rules, cores, switches int
}

// An arc is a physical link as one of its ends sees it.
type arc struct{ to, pipe int32 }

// A pipe is what has bandwidth: a physical link, or a host's way into the underlay.
type pipe struct {
	free      int64   // after the request's own paths
	scale     float64 // 1/bandwidth, or zero without a limit
	penalty   float64
	surcharge float64 // on a link's weight
	latency   int64
	labels    int32 // free, after the request's own paths
	ailment   ailment
	allLabels int32 // free before them
	allFree   int64
}

// A graph is the fabric in the form that searches want.
type graph struct {
	fabric       *Fabric
	nodeByID     map[int64]int
	linkByID     map[int64]int
	nodes        []node
	pipes        []pipe  // the links, then one for each node
	underlay     []int32 // the hosts that have it
	anchors      []int32 // the hosts that are in service
	anyUp        bool    // else there is nothing to prefer to what is unseen
	usualPipe    float64 // the mean bandwidth of the pipes that have a limit
	usualScale   float64 // one over that
	searchEffort int     // the steps of one search of it all
}

func newGraph(f *Fabric) *graph {
	g := &graph{fabric: f, nodes: make([]node, len(f.Nodes)), pipes: make([]pipe, len(f.Links)+len(f.Nodes))}
	g.nodeByID, g.linkByID = f.index()
	for i := range f.Nodes {
		g.anyUp = g.anyUp || f.Nodes[i].State == Up
	}
	for i := range f.Nodes {
		n := &f.Nodes[i]
		g.nodes[i] = node{PhysNode: n, ailment: ailmentOf(n.State, n.Drained), penalty: g.penaltyOf(n.State)}
		if n.Host && g.nodes[i].ailment == 0 {
			g.anchors = append(g.anchors, int32(i))
		}
		if n.Underlay {
			g.underlay = append(g.underlay, int32(i))
			g.pipes[g.uplink(int32(i))] = newPipe(n.Bandwidth, n.Reserved, int64(n.Latency), math.MaxInt32)
		}
	}
	for i := range f.Links {
		l := &f.Links[i]
		labels := math.MaxInt32
		if !l.Tunnel {
			labels = MaxLabels - l.UsedLabels
		}
		g.pipes[i] = newPipe(l.Bandwidth, l.Reserved, int64(l.Latency), labels)
		g.pipes[i].ailment, g.pipes[i].penalty = ailmentOf(l.State, l.Drained), g.penaltyOf(l.State)
	}
	g.connect()
	g.measure()
	return g
}

func newPipe(bandwidth, reserved, latency int64, labels int) pipe {
	p := pipe{free: unlimited, latency: latency, labels: int32(labels), allLabels: int32(labels)}
	if bandwidth > 0 {
		p.free, p.scale = bandwidth-reserved, 1/float64(bandwidth)
	}
	p.allFree = p.free
	return p
}

// connect gives the nodes their arcs, which lie side by side in memory.
func (g *graph) connect() {
	ends := make([][2]int32, len(g.fabric.Links))
	degrees := make([]int, len(g.nodes))
	for i, l := range g.fabric.Links {
		if a, b := g.node(l.Ends[0]), g.node(l.Ends[1]); a != nowhere && b != nowhere {
			ends[i] = [2]int32{a, b}
			degrees[a]++
			degrees[b]++
		}
	}
	arcs := make([]arc, 2*len(ends))
	for i, degree := range degrees {
		g.nodes[i].arcs, arcs = arcs[:0:degree], arcs[degree:]
	}
	for i, e := range ends {
		if a, b := e[0], e[1]; a != b {
			g.nodes[a].arcs = append(g.nodes[a].arcs, arc{b, int32(i)})
			g.nodes[b].arcs = append(g.nodes[b].arcs, arc{a, int32(i)})
		}
	}
}

// measure finds the fabric's scales, and lets latency break ties between paths.
func (g *graph) measure() {
	var limited, total, slowest float64
	for _, p := range g.pipes {
		if slowest = max(slowest, float64(p.latency)); p.scale > 0 {
			limited, total = limited+1, total+1/p.scale
		}
	}
	g.usualPipe = total / max(limited, 1)
	g.usualScale = 1 / max(g.usualPipe, 1)
	g.surcharge()
	for i := range g.pipes {
		g.pipes[i].penalty += priceOfLatency * float64(g.pipes[i].latency) / max(slowest, 1)
	}
	g.searchEffort = 1 + 2*len(g.fabric.Links) + len(g.underlay) + stepsPerVisit*len(g.nodes)
}

func (g *graph) node(id int64) int32 {
	if i, ok := g.nodeByID[id]; ok {
		return int32(i)
	}
	return nowhere
}

// uplink returns the pipe that leads from a host into the underlay.
func (g *graph) uplink(host int32) int32 { return int32(len(g.fabric.Links)) + host }

func (g *graph) isUplink(pipe int32) bool { return int(pipe) >= len(g.fabric.Links) }

// tunnels says whether the underlay joins two nodes.
func (g *graph) tunnels(a, b int32) bool {
	if a == b || !g.nodes[a].Underlay || !g.nodes[b].Underlay {
		return false
	}
	for _, arc := range g.nodes[a].arcs {
		if arc.to == b {
			return false
		}
	}
	return true
}

func (g *graph) pipeName(pipe int32) string {
	if g.isUplink(pipe) {
		return fmt.Sprintf("the underlay at %s", g.nodes[int(pipe)-len(g.fabric.Links)].Name)
	}
	ends := g.fabric.Links[pipe].Ends
	return fmt.Sprintf("the link between %s and %s", g.nodes[g.node(ends[0])].Name, g.nodes[g.node(ends[1])].Name)
}

// A path never changes once it is made.
type path struct {
	nodes []int32
	pipes []int32 // one for a hop on a link, and two for one across the underlay
	kept  bool    // it has its labels already
}

// importPath returns nil unless the fabric still has all of the path.
func (g *graph) importPath(was Path) *path {
	if len(was.Nodes) != len(was.Links)+1 {
		return nil
	}
	p := &path{kept: true}
	for _, id := range was.Nodes {
		if p.nodes = append(p.nodes, g.node(id)); g.node(id) == nowhere {
			return nil
		}
	}
	for i, id := range was.Links {
		a, b := was.Nodes[i], was.Nodes[i+1]
		link, found := g.linkByID[id]
		switch {
		case id == 0 && g.tunnels(p.nodes[i], p.nodes[i+1]):
			p.pipes = append(p.pipes, g.uplink(p.nodes[i]), g.uplink(p.nodes[i+1]))
		case found && (g.fabric.Links[link].Ends == [2]int64{a, b} || g.fabric.Links[link].Ends == [2]int64{b, a}):
			p.pipes = append(p.pipes, int32(link))
		default:
			return nil
		}
	}
	return p
}

func (g *graph) exportPath(p *path) (out Path) {
	for _, n := range p.nodes {
		out.Nodes = append(out.Nodes, g.nodes[n].ID)
	}
	for i := 0; i < len(p.pipes); i++ {
		if g.isUplink(p.pipes[i]) {
			out.Links = append(out.Links, 0)
			i++
		} else {
			out.Links = append(out.Links, g.fabric.Links[p.pipes[i]].ID)
		}
	}
	return out
}

func (g *graph) latency(p *path) (sum int64) {
	for _, pipe := range p.pipes {
		sum += g.pipes[pipe].latency
	}
	return sum
}

// crossings returns how often the path has crossed its i-th pipe by then: twice, if it
// comes to a host across the underlay and leaves the same way.
func (p *path) crossings(i int) int64 {
	if i > 0 && p.pipes[i-1] == p.pipes[i] {
		return 2
	}
	return 1
}

// index returns the place of each node and each link, by id.
func (f *Fabric) index() (nodes, links map[int64]int) {
	nodes, links = make(map[int64]int, len(f.Nodes)), make(map[int64]int, len(f.Links))
	for i := range f.Nodes {
		nodes[f.Nodes[i].ID] = i
	}
	for i := range f.Links {
		links[f.Links[i].ID] = i
	}
	return nodes, links
}
