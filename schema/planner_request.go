package schema

import "github.com/weftnet/weft/schema/internal/embed"

// What the store and the [Planner] both put to the embedder.

// embedRequest returns what a plan asks of the fabric, with every Was left to the
// caller. Its nodes are the document's switches, then its endpoints. Its links are
// p.links, each from its document's first end, then p.endpoints. nodeID gives the id of
// a physical node that the document names, and coresDeclared says that some host has cores.
func (p *plan) embedRequest(nodeID func(name string) int64, coresDeclared bool) *embed.Request {
	d := p.doc
	r := &embed.Request{Spread: d.Spread}
	quotas := map[string]int{}
	for _, s := range p.quotas() {
		quotas[s.Name] = s.MaxRules
	}
	switches := make(map[string]int, len(d.Switches))
	for i, s := range d.Switches {
		node := embed.Node{Name: s.Name}
		if s.Pinned || s.Node != "" {
			node.Kind, node.Rules = embed.Pinned, quotas[s.Name]
		}
		if s.Node != "" {
			node.Fixed = nodeID(s.Node)
		}
		r.Nodes, switches[s.Name] = append(r.Nodes, node), i
	}
	link := func(from, to int, g Guarantee) {
		r.Links = append(r.Links, embed.Link{Ends: [2]int{from, to}, Bandwidth: int64(g.Bandwidth), MaxLatency: g.MaxLatency})
	}
	for _, l := range d.Links {
		link(switches[l.Ends[0].Switch], switches[l.Ends[1].Switch], l.Guarantee)
	}
	for i := range d.Endpoints {
		e := &d.Endpoints[i]
		node := embed.Node{Name: e.Name, Kind: embed.Endpoint, Cores: e.Cores}
		if e.Host != "" {
			node.Fixed = nodeID(e.Host)
		} else if coresDeclared {
			node.Cores = max(e.Cores, 1)
		}
		for _, port := range e.ports() {
			link(len(r.Nodes), switches[port.Switch], port.Guarantee)
		}
		r.Nodes = append(r.Nodes, node)
	}
	return r
}

// quotas returns the plan's switches with their default quotas, in any order.
func (p *plan) quotas() []Switch {
	n := &Network{}
	for i, s := range p.switches {
		n.Switches = append(n.Switches, Switch{Name: s.Name, MaxRules: s.MaxRules})
		if spec := p.doc.Switches[i]; spec.Pinned || spec.Node != "" {
			n.Switches[i].Node = &Stop{}
		}
	}
	for _, l := range p.links {
		n.Links = append(n.Links, l.Link)
	}
	for _, e := range p.endpoints {
		n.Endpoints = append(n.Endpoints, e.Endpoint)
	}
	n.setDefaultQuotas()
	return n.Switches
}

// reportRefusal reports why the plan's [plan.embedRequest] was refused, on the line to blame.
func (p *plan) reportRefusal(r *embed.Refusal, problems *Problems) {
	d := p.doc
	var source Source
	switch {
	case r.Node >= len(d.Switches):
		source = d.Endpoints[r.Node-len(d.Switches)].Source
	case r.Node >= 0:
		source = d.Switches[r.Node].Source
	case r.Link >= len(d.Links):
		source = p.endpoints[r.Link-len(d.Links)].spec.Source
	default:
		source = d.Links[r.Link].Source
	}
	problems.about(d, source, "", "").add(r.Key, "%s", r.Reason)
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
