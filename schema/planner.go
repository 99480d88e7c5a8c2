package schema

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/weftnet/weft/schema/internal/embed"
)

// A Planner places networks on a fabric without a database. It takes each document the
// way that [Store.Apply] does, with every node and link of the fabric up. It is not
// safe for concurrent use.
type Planner struct {
	ledger   *ledger
	ids      map[string]int64 // of the physical nodes
	hasCores bool
	networks map[[2]string]planned
	lastID   int64 // of the rows that there would be
}

type planned struct {
	*Network
	reserved *reservation
}

// A Placement says where a [Planner] has put a network.
type Placement struct {
	Switches  map[string]string // the node of each pinned switch
	Paths     [][]string        // of the document's links, from first end to second; empty if neither is pinned
	Endpoints []PlacedEndpoint  // those that have a host, in the document's order
}

// A PlacedEndpoint is an endpoint on its host.
type PlacedEndpoint struct {
	Name, Host string
	Chosen     bool       // its document names no host
	Paths      [][]string // from the host to each port's switch; empty if that is not pinned
}

// A Refusal is the error for a network that is valid, but does not fit.
type Refusal struct{ Reason string }

func (r *Refusal) Error() string { return r.Reason }

// NewPlanner returns a planner for an empty fabric, which is that of the fabric
// documents together. The other documents are ignored.
func NewPlanner(docs []Document) (*Planner, error) {
	docs = slices.DeleteFunc(slices.Clone(docs), func(d Document) bool { return d.Fabric == nil })
	if err := Validate(docs).Err(); err != nil {
		return nil, err
	}
	p := &Planner{ids: map[string]int64{}, networks: map[[2]string]planned{}}
	l := &ledger{Fabric: &Fabric{}, nodes: map[int64]int{}, links: map[int64]int{}, awaited: map[int64]bool{}}
	for _, d := range docs {
		for _, spec := range d.Fabric.Nodes {
			l.Nodes = append(l.Nodes, PhysNode{PhysNodeSpec: spec, ID: p.newID(), State: Up})
		}
	}
	slices.SortFunc(l.Nodes, func(a, b PhysNode) int { return cmp.Compare(a.Name, b.Name) })
	for i, n := range l.Nodes {
		p.ids[n.Name], l.nodes[n.ID], p.hasCores = n.ID, i, p.hasCores || n.Cores > 0
	}
	for _, d := range docs {
		for _, spec := range d.Fabric.Links {
			link := PhysLink{ID: p.newID(), Declared: true, Tunnel: true, Bandwidth: spec.Bandwidth, Latency: spec.Latency}
			for i, end := range spec.Ends {
				link.Ends[i] = PhysPort{PhysEnd: end, NodeID: p.ids[end.Node], State: Up}
				link.Tunnel = link.Tunnel && end.Port == "" && l.stop(p.ids[end.Node]).Kind == HostNode
			}
			l.links[link.ID], l.Links = len(l.Links), append(l.Links, link)
		}
	}
	l.usage, p.ledger = l.forEmbedder(), l
	for _, link := range l.Links {
		p.countPaths(link.ID, 0)
	}
	return p, nil
}

func (p *Planner) newID() int64 {
	p.lastID++
	return p.lastID
}

// Place places a network or, if it has been placed before, changes it. The error is
// [Problems] for an invalid document, or a [*Refusal]. Nothing has changed then.
func (p *Planner) Place(doc Document) (*Placement, error) {
	if doc.Fabric != nil {
		return nil, Problems{{doc.File, doc.Source.Line, "a fabric is no request: give it with the rest of the fabric"}}
	}
	if doc.Layer != nil {
		return nil, Problems{{doc.File, doc.Source.Line, "a layer is no request, and takes nothing of the fabric: leave it out"}}
	}
	problems := Validate([]Document{doc})
	if len(problems) > 0 {
		return nil, problems.Err()
	}
	name := [2]string{doc.Tenant, doc.Network}
	last, known := p.networks[name]
	if !known {
		last = planned{&Network{}, newReservation()}
	}
	pl := newPlan(&doc, &stored{Network: last.Network}, &problems)
	if len(problems) > 0 {
		return nil, problems.Err()
	}
	if err := p.resolve(pl); err != nil {
		return nil, err
	}
	p.number(pl)

	l, d := p.ledger, newDemand(pl.outcome())
	same := d.follow(last.Network)
	l.charge(last.reserved, -1)
	placed, r := d.embed(l.offer(&d.Request), same)
	if r != nil {
		l.charge(last.reserved, 1)
		return nil, &Refusal{r.reason}
	}
	for i, node := range d.nodes {
		for j := range node.ports {
			host := l.stop(placed.Nodes[i].On)
			node.ports[j].HostID, node.ports[j].Host = host.ID, host.Name
		}
	}
	next := planned{d.Network, newReservation()}
	d.take(l, placed, next.reserved)
	next.reserved.count(next.Network)
	l.charge(next.reserved, 1)
	p.countLabels(last.reserved, -1)
	p.countLabels(next.reserved, 1)
	p.networks[name] = next
	return pl.placement(next.Network), nil
}

// Delete frees what a network has, if it has been placed.
func (p *Planner) Delete(tenant, network string) {
	if last, known := p.networks[[2]string{tenant, network}]; known {
		p.ledger.charge(last.reserved, -1)
		p.countLabels(last.reserved, -1)
		delete(p.networks, [2]string{tenant, network})
	}
}

// countLabels takes it that nodes let go of a freed label at once.
func (p *Planner) countLabels(r *reservation, sign int) {
	for id, share := range r.links {
		p.countPaths(id, sign*share.paths)
	}
}

func (p *Planner) countPaths(linkID int64, more int) {
	l, i := p.ledger, p.ledger.links[linkID]
	l.Links[i].Paths += more
	l.usage.Links[i].UsedLabels = l.Links[i].Paths + 1 // with the store's spare
}

// resolve finds the physical nodes that a plan names.
func (p *Planner) resolve(pl *plan) error {
	l := p.ledger
	for _, s := range pl.switches {
		if !s.Fixed {
			continue
		}
		if s.Node.ID = p.ids[s.Node.Name]; s.Node.ID == 0 {
			return &Refusal{fmt.Sprintf("%s: the fabric has no node %q", s, s.Node.Name)}
		}
	}
	pl.askForHosts(func(id int64) bool { return l.stop(id).Kind == HostNode }, func() bool { return p.hasCores })
	pinned := map[string]bool{}
	for _, s := range pl.switches {
		pinned[s.Name] = s.Node != nil
	}
	for _, e := range pl.endpoints {
		if e.Host != "" && p.ids[e.Host] == 0 { // as in the store, it is a host that has yet to enrol
			id := p.newID()
			p.ids[e.Host], l.nodes[id], l.awaited[id] = id, len(l.Nodes), true
			l.Nodes = append(l.Nodes, PhysNode{PhysNodeSpec: PhysNodeSpec{Name: e.Host, Kind: HostNode}, ID: id, State: Unseen})
			l.usage.Nodes = append(l.usage.Nodes, embed.PhysNode{ID: id, Name: e.Host, Host: true, Underlay: true})
		}
		if e.HostID = p.ids[e.Host]; l.stop(e.HostID).Kind == SwitchNode && !pinned[e.Switch] {
			return &Refusal{fmt.Sprintf("%s: %q is an OpenFlow switch, which runs no distributed switch: pin switch %q, or name a host", e, e.Host, e.Switch)}
		}
		if l.stop(e.HostID).Kind == SwitchNode {
			if _, reason := pl.untrackable(e); reason != "" {
				return &Refusal{fmt.Sprintf("%s: %s", e, reason)}
			}
		}
	}
	return nil
}

// number gives a plan the ids that writing it would.
func (p *Planner) number(pl *plan) {
	orNew := func(id int64) int64 {
		if id == 0 {
			return p.newID()
		}
		return id
	}
	switches := map[string]int64{}
	for _, s := range pl.switches {
		s.ID = orNew(s.ID)
		switches[s.Name] = s.ID
	}
	for _, l := range pl.links {
		l.ID = orNew(l.ID)
		for i := range l.Ends {
			end := &l.Ends[i]
			if end.SwitchID = switches[end.Switch]; l.renumbered(i) {
				end.PortID = p.newID()
			} else {
				end.PortID = l.old.Ends[i].PortID
			}
		}
	}
	for _, e := range pl.endpoints {
		e.ID, e.PortID, e.SwitchID = orNew(pl.keptNodes[e.Name]), orNew(e.PortID), switches[e.Switch]
		if pl.keptNodes[e.Name] = e.ID; !e.relinked() && e.old.Path != nil {
			e.linkID = e.old.Path.ID
		}
		e.linkID = orNew(e.linkID)
	}
}

// placement describes the network that a plan has become, in its document's order.
func (p *plan) placement(n *Network) *Placement {
	out := &Placement{Switches: map[string]string{}, Paths: [][]string{}}
	for _, s := range n.Switches {
		if s.Node != nil {
			out.Switches[s.Name] = s.Node.Name
		}
	}
	stops := map[int64][]string{} // by link
	n.eachPath(func(path *Path) {
		for _, stop := range path.Stops {
			stops[path.ID] = append(stops[path.ID], stop.Name)
		}
	})
	for _, l := range p.links {
		names := append([]string{}, stops[l.ID]...)
		if l.inOrder().Ends != l.Ends {
			slices.Reverse(names)
		}
		out.Paths = append(out.Paths, names)
	}
	hosts := map[int64]string{}
	for _, e := range n.Endpoints {
		hosts[e.ID] = e.Host
	}
	for _, e := range p.endpoints {
		if hosts[e.ID] == "" {
			continue
		}
		if e.Number == 1 {
			out.Endpoints = append(out.Endpoints, PlacedEndpoint{Name: e.Name, Host: hosts[e.ID], Chosen: e.spec.Host == ""})
		}
		last := &out.Endpoints[len(out.Endpoints)-1]
		last.Paths = append(last.Paths, append([]string{}, stops[e.linkID]...))
	}
	return out
}
