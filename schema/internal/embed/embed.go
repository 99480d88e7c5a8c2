// Package embed places a virtual network on the physical fabric. It is pure: the same
// fabric and request give the same answer, and neither is changed.
package embed

import (
	"fmt"
	"slices"
)

// Embed places all that is new or changed in the request, or returns a [*Refusal].
// What is in place on something down or drained, and cannot move, does not refuse the
// request: it stays, with a Problem.
func Embed(f *Fabric, r *Request) (*Placement, error) {
	p := Mend(f, r)
	for i, n := range p.Nodes {
		if n.Problem != "" && n.On == 0 {
			return nil, &Refusal{Node: i, Link: -1, Reason: n.Problem}
		}
	}
	for i, l := range p.Links {
		if l.Problem != "" && !l.Kept {
			return nil, &Refusal{Node: -1, Link: i, Reason: l.Problem}
		}
	}
	return p, nil
}

// Mend moves what must move and can. The rest stays where it was, with its
// reservation and a Problem.
func Mend(f *Fabric, r *Request) *Placement {
	p := &Placement{make([]Placed, len(r.Nodes)), make([]Routed, len(r.Links))}
	nodes, links := slices.Clone(f.Nodes), slices.Clone(f.Links)
	usable, taken := map[int64]bool{}, map[int64]bool{}
	for _, n := range nodes {
		usable[n.ID] = n.State != Down && !n.Drained
	}
	for i, v := range r.Nodes {
		if v.Kind == Distributed || v.Kind == Endpoint && v.Cores == 0 {
			p.Nodes[i].On = v.Fixed
			continue
		}
		fits := func(n PhysNode) bool {
			if v.Fixed != 0 && v.Fixed != n.ID {
				return false
			}
			if v.Kind == Endpoint {
				return n.UsedCores+v.Cores <= n.Cores || v.Fixed != 0 && n.Cores == 0
			}
			return usable[n.ID] && !(r.Spread && taken[n.ID]) && (n.Rules == 0 || n.UsedRules+v.Rules <= n.Rules)
		}
		at := slices.IndexFunc(nodes, func(n PhysNode) bool { return n.ID == v.Was && fits(n) })
		if at < 0 {
			at = slices.IndexFunc(nodes, fits)
		}
		if at < 0 {
			p.Nodes[i] = Placed{v.Was, fmt.Sprintf("no node has room for %q", v.Name)}
			continue
		}
		nodes[at].UsedRules += v.Rules
		nodes[at].UsedCores += v.Cores
		p.Nodes[i].On = nodes[at].ID
		taken[nodes[at].ID] = taken[nodes[at].ID] || v.Kind == Pinned
	}
	for i, l := range r.Links {
		a, b := r.Nodes[l.Ends[0]], r.Nodes[l.Ends[1]]
		from, to := p.Nodes[l.Ends[0]].On, p.Nodes[l.Ends[1]].On
		if a.Kind == Distributed {
			from = to
		} else if b.Kind == Distributed {
			to = from
		}
		if a.Kind != Pinned && b.Kind != Pinned || from == 0 || to == 0 {
			continue
		}
		paths := map[int64]Path{from: {Nodes: []int64{from}}}
		for queue := []int64{from}; len(queue) > 0; queue = queue[1:] {
			u := queue[0]
			step := func(v, link int64) {
				if paths[v].Nodes == nil && (usable[v] || v == to) {
					paths[v] = Path{append(slices.Clone(paths[u].Nodes), v), append(slices.Clone(paths[u].Links), link)}
					queue = append(queue, v)
				}
			}
			for _, e := range links {
				if slices.Contains(e.Ends[:], u) && e.State != Down && !e.Drained && (e.Bandwidth == 0 || e.Reserved+l.Bandwidth <= e.Bandwidth) {
					step(e.Ends[0]+e.Ends[1]-u, e.ID)
				}
			}
			for _, n := range nodes {
				if n.Underlay && slices.ContainsFunc(nodes, func(m PhysNode) bool { return m.ID == u && m.Underlay }) {
					step(n.ID, 0)
				}
			}
		}
		out := &p.Links[i]
		if out.Path = paths[to]; out.Nodes == nil {
			*out = Routed{Path: l.Was, Broken: true, Problem: fmt.Sprintf("link [%s, %s] has no path", a.Name, b.Name)}
		}
		out.Kept = len(l.Was.Nodes) > 0 && slices.Equal(out.Nodes, l.Was.Nodes) && slices.Equal(out.Links, l.Was.Links)
		for e := range links {
			if slices.Contains(out.Links, links[e].ID) {
				links[e].Reserved += l.Bandwidth
			}
		}
	}
	return p
}
