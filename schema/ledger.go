package schema

import (
	"slices"

	"github.com/weftnet/weft/schema/internal/embed"
)

// A ledger is the fabric as one publication sees it. It is read once, and then kept in
// step with what the publication reserves.
type ledger struct {
	*Fabric
	usage        *embed.Fabric // in the same order
	nodes, links map[int64]int
	awaited      map[int64]bool // see physNodeRow
	// doubtful are the scopes of links that have gone or lost a port, and still have
	// labels. Another link may have that port by now.
	doubtful []string
}

func (w *publication) ledger() *ledger {
	if w.fabric != nil {
		return w.fabric
	}
	f, rows := w.cabling()
	f.Nodes = slices.DeleteFunc(f.Nodes, func(n PhysNode) bool { return w.retired[n.ID] })
	w.readUsage(f)
	l := &ledger{Fabric: f, usage: f.forEmbedder(), nodes: map[int64]int{}, links: map[int64]int{}, awaited: map[int64]bool{}}
	for _, n := range rows {
		if n.awaited() {
			l.awaited[n.ID] = true
		}
	}
	for i, n := range f.Nodes {
		l.nodes[n.ID] = i
	}
	labels := map[string]int{}
	var scope string
	var count int
	w.each(into{&scope, &count}, func() { labels[scope] = count }, `SELECT scope, COUNT(*) FROM labels WHERE scope < 'tunnel' GROUP BY scope`)
	for i, link := range f.Links {
		// With one label to spare, a hop can always differ from the one before it.
		l.links[link.ID], l.usage.Links[i].UsedLabels = i, labels[LinkScope(link.ID)]+1
		if link.Ends[0].Port != "" && link.Ends[1].Port != "" || link.Ends[0].State != Down && link.Ends[1].State != Down {
			delete(labels, LinkScope(link.ID))
		}
	}
	for scope := range labels {
		l.doubtful = append(l.doubtful, scope)
	}
	w.fabric = l
	return l
}

// charge adds a reservation to what is used or, with a sign of -1, takes it away.
func (l *ledger) charge(r *reservation, sign int) {
	for id, share := range r.nodes {
		if i, found := l.nodes[id]; found {
			n := &l.usage.Nodes[i]
			n.UsedRules += sign * share.rules
			n.UsedCores += sign * share.cores
			n.Reserved += int64(sign) * share.bandwidth
		}
	}
	for id, share := range r.links {
		if i, found := l.links[id]; found {
			l.usage.Links[i].Reserved += int64(sign) * share.bandwidth
		}
	}
}

// offer returns the fabric for a request. A host that may be no more than a slip of
// the pen is offered only to the networks that name it.
func (l *ledger) offer(r *embed.Request) *embed.Fabric {
	if len(l.awaited) == 0 {
		return l.usage
	}
	named := map[int64]bool{}
	for _, n := range r.Nodes {
		named[n.Fixed] = true
	}
	hidden := func(id int64) bool { return l.awaited[id] && !named[id] }
	return &embed.Fabric{
		Nodes: slices.DeleteFunc(slices.Clone(l.usage.Nodes), func(n embed.PhysNode) bool { return hidden(n.ID) }),
		Links: slices.DeleteFunc(slices.Clone(l.usage.Links), func(e embed.PhysLink) bool { return hidden(e.Ends[0]) || hidden(e.Ends[1]) }),
	}
}

// stop returns a node or, if it is gone, what the last version knew of it.
func (l *ledger) stop(id int64, known ...Stop) Stop {
	if i, found := l.nodes[id]; found {
		return Stop{id, l.Nodes[i].Name, l.Nodes[i].Kind}
	}
	if i := slices.IndexFunc(known, func(s Stop) bool { return s.ID == id }); i >= 0 {
		return known[i]
	}
	return Stop{ID: id}
}

// path fills in a path along a route. One that is kept has the labels of was. A new
// one has none yet, and is charged for them.
func (l *ledger) path(p *Path, route embed.Routed, was *Path) {
	if was == nil {
		was = &Path{}
	}
	p.Stops, p.Hops = make([]Stop, len(route.Nodes)), nil
	for i, id := range route.Nodes {
		p.Stops[i] = l.stop(id, was.Stops...)
	}
	for i, id := range route.Links {
		hop := l.hop(id, route.Nodes[i], route.Nodes[i+1])
		if at, found := l.links[id]; !found && id != 0 && route.Kept {
			hop.Tunnel, hop.Label = was.Hops[i].Tunnel, was.Hops[i].Label
		} else if route.Kept && hop.Tunnel == was.Hops[i].Tunnel {
			hop.Label = was.Hops[i].Label
		} else if !hop.Tunnel {
			l.usage.Links[at].UsedLabels++
		}
		p.Hops = append(p.Hops, hop)
	}
}

func (l *ledger) hop(linkID, from, to int64) Hop {
	hop := Hop{LinkID: linkID, Tunnel: linkID == 0}
	for i, id := range []int64{from, to} {
		if at, found := l.links[linkID]; found {
			link := &l.Links[at]
			hop.Tunnel, hop.Capacity[i] = link.Tunnel, link.Bandwidth
			for _, end := range link.Ends {
				if end.NodeID == id {
					hop.Ports[i] = end.Port
				}
			}
		} else if at, found := l.nodes[id]; found && linkID == 0 {
			hop.Capacity[i] = l.Nodes[at].Bandwidth
		}
	}
	return hop
}

// forEmbedder returns the fabric with all that is reserved on it. The caller takes
// away what the network that is to be placed has itself. Each path counts as one label.
func (f *Fabric) forEmbedder() *embed.Fabric {
	states := map[State]embed.State{Up: embed.Up, Down: embed.Down}
	out := &embed.Fabric{Nodes: make([]embed.PhysNode, len(f.Nodes)), Links: make([]embed.PhysLink, len(f.Links))}
	for i, n := range f.Nodes {
		out.Nodes[i] = embed.PhysNode{
			ID: n.ID, Name: n.Name, Host: n.Kind == HostNode, State: states[n.State], Drained: n.Drained, Plain: n.Plain,
			Rules: n.Rules, UsedRules: n.UsedRules, Cores: n.Cores, UsedCores: n.UsedCores,
			Underlay:  n.Kind == HostNode && !n.NoUnderlay,
			Bandwidth: int64(n.Bandwidth), Reserved: int64(n.Reserved), Latency: n.Latency,
		}
	}
	for i, l := range f.Links {
		a, b := states[l.Ends[0].State], states[l.Ends[1].State]
		state := min(a, b)
		if a == embed.Down || b == embed.Down {
			state = embed.Down
		} else if l.Tunnel {
			state = embed.Up // it is as good as its hosts
		}
		out.Links[i] = embed.PhysLink{
			ID: l.ID, Ends: [2]int64{l.Ends[0].NodeID, l.Ends[1].NodeID}, Tunnel: l.Tunnel, State: state, Drained: l.Drained,
			Bandwidth: int64(l.Bandwidth), Reserved: int64(l.Reserved), Latency: l.Latency, UsedLabels: l.Paths,
		}
	}
	return out
}
