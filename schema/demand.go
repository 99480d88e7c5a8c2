package schema

import (
	"fmt"
	"slices"

	"github.com/weftnet/weft/schema/internal/embed"
)

// A demand is what a network asks of the fabric, with the way back from each part of
// the request to the network. It reads only what a version holds, so a frozen network
// can be moved though its rows are of no use.
type demand struct {
	*Network
	embed.Request
	nodes []demandedNode // as in the request
	links []demandedLink
}

type demandedNode struct {
	id    int64
	sw    *Switch    // or
	ports []Endpoint // a part of the network's
	was   *Stop      // of a switch
}

type demandedLink struct {
	linkKey
	path **Path // in the network
	was  *Path
	name fmt.Stringer
}

// A linkKey tells a link from one that has its id but other ports, and so needs a new path.
type linkKey struct {
	id    int64
	ports [2]int64
}

// A portName names an endpoint's link.
type portName struct{ *Endpoint }

func (p portName) String() string { return fmt.Sprintf("endpoint %q", p.PortName()) }

// A linkName names a link between switches.
type linkName struct{ *Link }

func (l linkName) String() string { return "link " + l.Link.String() }

// needsFabric says that the network has something for the embedder.
func (n *Network) needsFabric() bool {
	return slices.ContainsFunc(n.Switches, func(s Switch) bool { return s.Node != nil }) ||
		slices.ContainsFunc(n.Endpoints, func(e Endpoint) bool { return e.Cores > 0 })
}

// newDemand takes a version, or what rows amount to: there, a Stop or a Path says
// only that one is wanted, and what is asked of it.
func newDemand(n *Network) *demand {
	d := &demand{Network: n, Request: embed.Request{Spread: n.Spread}}
	switches := make(map[int64]int, len(n.Switches))
	for i := range n.Switches {
		s := &n.Switches[i]
		node := embed.Node{Name: s.Name}
		if s.Node != nil {
			if node.Kind, node.Rules = embed.Pinned, s.MaxRules; s.Fixed {
				node.Fixed = s.Node.ID
			}
		}
		switches[s.ID] = d.addNode(node, demandedNode{id: s.ID, sw: s})
	}
	for i := range n.Links {
		if l := &n.Links[i]; l.Path != nil {
			a, b := l.Ends[0], l.Ends[1]
			d.addLink(switches[a.SwitchID], switches[b.SwitchID], [2]int64{a.PortID, b.PortID}, &l.Path, linkName{l})
		}
	}
	for i := 0; i < len(n.Endpoints); i += n.Endpoints[i].Ports {
		first := &n.Endpoints[i]
		ports := n.Endpoints[i : i+first.Ports]
		if first.Cores == 0 && first.HostID == 0 {
			continue
		}
		at := d.addNode(embed.Node{Name: first.Name, Kind: embed.Endpoint, Cores: first.Cores, Fixed: first.HostID}, demandedNode{id: first.ID, ports: ports})
		for j := range ports {
			if e := &ports[j]; e.Path != nil {
				d.addLink(at, switches[e.SwitchID], [2]int64{e.PortID}, &e.Path, portName{e})
			}
		}
	}
	return d
}

func (d *demand) addNode(node embed.Node, back demandedNode) int {
	d.Nodes, d.nodes = append(d.Nodes, node), append(d.nodes, back)
	return len(d.nodes) - 1
}

func (d *demand) addLink(from, to int, ports [2]int64, path **Path, name fmt.Stringer) {
	p := *path
	d.Request.Links = append(d.Request.Links, embed.Link{Ends: [2]int{from, to}, Bandwidth: int64(p.Bandwidth), MaxLatency: p.MaxLatency})
	d.links = append(d.links, demandedLink{linkKey: linkKey{p.ID, ports}, path: path, name: name})
}

// follow notes where the last version has each part, and says whether that version
// asked for just the same.
func (d *demand) follow(last *Network) (same bool) {
	old := newDemand(last)
	same = d.Request.Spread == old.Request.Spread && slices.Equal(d.Nodes, old.Nodes) &&
		slices.EqualFunc(d.nodes, old.nodes, func(a, b demandedNode) bool { return a.id == b.id }) &&
		slices.EqualFunc(d.links, old.links, func(a, b demandedLink) bool { return a.linkKey == b.linkKey }) &&
		slices.EqualFunc(d.Request.Links, old.Request.Links, func(a, b embed.Link) bool {
			return a.Ends == b.Ends && a.Bandwidth == b.Bandwidth && a.MaxLatency == b.MaxLatency
		})

	nodes := make(map[int64]demandedNode, len(old.nodes))
	for _, n := range old.nodes {
		nodes[n.id] = n
	}
	for i := range d.nodes {
		switch was, isSwitch := nodes[d.nodes[i].id], d.nodes[i].sw != nil; {
		case was.ports != nil && !isSwitch:
			d.Nodes[i].Was = was.ports[0].HostID
		case was.sw != nil && was.sw.Node != nil && d.Nodes[i].Kind == embed.Pinned:
			d.nodes[i].was, d.Nodes[i].Was = was.sw.Node, was.sw.Node.ID
		}
	}
	paths := make(map[linkKey]*Path, len(old.links))
	for _, l := range old.links {
		paths[l.linkKey] = *l.path
	}
	for i := range d.links {
		if p := paths[d.links[i].linkKey]; p != nil {
			d.links[i].was, d.Request.Links[i].Was = p, p.route()
		}
	}
	return same
}

func (p *Path) route() embed.Path {
	r := embed.Path{Nodes: make([]int64, len(p.Stops)), Links: make([]int64, len(p.Hops))}
	for i, s := range p.Stops {
		r.Nodes[i] = s.ID
	}
	for i, h := range p.Hops {
		r.Links[i] = h.LinkID
	}
	return r
}

// stay leaves everything where the last version has it.
func (d *demand) stay() {
	for _, n := range d.nodes {
		if n.was != nil {
			n.sw.Node = n.was
		}
	}
	for _, l := range d.links {
		*l.path = l.was.clone()
	}
}

func (p *Path) clone() *Path {
	c := *p
	c.Hops = slices.Clone(p.Hops)
	return &c
}

// eachPath calls f for every path of a network.
func (n *Network) eachPath(f func(*Path)) {
	for i := range n.Links {
		if p := n.Links[i].Path; p != nil {
			f(p)
		}
	}
	for i := range n.Endpoints {
		if p := n.Endpoints[i].Path; p != nil {
			f(p)
		}
	}
}

// eachStop calls f for every node that has a pinned switch or a part of a path, perhaps repeatedly.
func (n *Network) eachStop(f func(id int64)) {
	for i := range n.Switches {
		if stop := n.Switches[i].Node; stop != nil {
			f(stop.ID)
		}
	}
	n.eachPath(func(p *Path) {
		for _, stop := range p.Stops {
			f(stop.ID)
		}
	})
}

// anchor returns the end of a link with a path whose switch is distributed, if either is.
func (l *Link) anchor(pinned map[int64]bool) (end LinkEnd, found bool) {
	for _, end := range l.Ends {
		if l.Path != nil && !pinned[end.SwitchID] {
			return end, true
		}
	}
	return LinkEnd{}, false
}

// pinnedSwitches returns the ids of the pinned switches, or nil if there are none.
func (n *Network) pinnedSwitches() (pinned map[int64]bool) {
	for i := range n.Switches {
		if s := &n.Switches[i]; s.Node != nil {
			if pinned == nil {
				pinned = map[int64]bool{}
			}
			pinned[s.ID] = true
		}
	}
	return pinned
}
