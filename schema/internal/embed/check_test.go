package embed

import (
	"fmt"
	"slices"
	"time"
)

// check holds a placement to every constraint, and shares no code with the embedder.
// What has a Problem may break one, but only if it has stayed or is broken.
func check(f *Fabric, r *Request, p *Placement) error {
	c := checker{f, r, p, map[int64]*PhysNode{}, map[int64]*PhysLink{}, map[[2]int64]bool{}}
	for i, n := range f.Nodes {
		c.nodes[n.ID] = &f.Nodes[i]
	}
	for i, l := range f.Links {
		c.links[l.ID], c.joined[l.Ends], c.joined[[2]int64{l.Ends[1], l.Ends[0]}] = &f.Links[i], true, true
	}
	if err := c.guests(); err != nil {
		return err
	}
	for i := range r.Links {
		if err := c.path(&r.Links[i], &p.Links[i]); err != nil {
			return fmt.Errorf("link %d, %+v: %w", i, p.Links[i], err)
		}
	}
	return c.capacity()
}

type checker struct {
	f      *Fabric
	r      *Request
	p      *Placement
	nodes  map[int64]*PhysNode
	links  map[int64]*PhysLink
	joined map[[2]int64]bool
}

func (c *checker) guests() error {
	rules, cores, switches := map[int64]int{}, map[int64]int{}, map[int64]int{}
	for i, v := range c.r.Nodes {
		at := c.p.Nodes[i]
		n := c.nodes[at.On]
		wrong := ""
		switch placeable := v.Kind == Pinned || v.Kind == Endpoint && (v.Fixed != 0 || v.Cores > 0); {
		case at.Problem != "":
			if at.On != v.Was {
				wrong = "has a problem, but has moved"
			}
		case placeable != (n != nil):
			wrong = "is placed though it should not be, or the reverse"
		case n == nil:
		case v.Fixed != 0 && at.On != v.Fixed:
			wrong = "is not on the node that it names"
		case (n.State == Down || n.Drained) && (v.Kind == Pinned || v.Fixed == 0 && at.On != v.Was):
			wrong = "is on a node that is out of service"
		case v.Kind == Endpoint && v.Fixed == 0 && (!n.Host || n.Cores == 0):
			wrong = "is on a node without cores"
		}
		if wrong != "" {
			return fmt.Errorf("%s %s: %+v", v.Name, wrong, at)
		}
		if rules[at.On], cores[at.On] = rules[at.On]+v.Rules, cores[at.On]+v.Cores; v.Kind == Pinned {
			switches[at.On]++
		}
	}
	for i, v := range c.r.Nodes {
		at := c.p.Nodes[i]
		n := c.nodes[at.On]
		if n == nil || at.Problem != "" || at.On == v.Was && slices.ContainsFunc(c.p.Nodes, func(p Placed) bool { return p.On == at.On && p.Problem != "" }) {
			continue
		}
		if v.Rules > 0 && n.Rules > 0 && n.UsedRules+rules[n.ID] > n.Rules || v.Cores > 0 && n.Cores > 0 && n.UsedCores+cores[n.ID] > n.Cores {
			return fmt.Errorf("%s overfills %s", v.Name, n.Name)
		}
		if v.Kind == Pinned && c.r.Spread && switches[n.ID] > 1 {
			return fmt.Errorf("%s shares %s in spite of spread", v.Name, n.Name)
		}
	}
	return nil
}

func (c *checker) path(l *Link, got *Routed) error {
	a, b := c.r.Nodes[l.Ends[0]], c.r.Nodes[l.Ends[1]]
	same := len(l.Was.Nodes) > 0 && slices.Equal(got.Nodes, l.Was.Nodes) && slices.Equal(got.Links, l.Was.Links)
	switch wanted := (a.Kind == Pinned || b.Kind == Pinned) && (a.Kind != Endpoint || c.p.Nodes[l.Ends[0]].On != 0); {
	case wanted != (len(got.Nodes) > 0):
		return fmt.Errorf("it should have a path: %v", wanted)
	case !wanted:
		return nil
	case same != got.Kept:
		return fmt.Errorf("Kept should be %v", same)
	case got.Problem != "" && !same && !got.Broken:
		return fmt.Errorf("it has moved to a path with a problem")
	case got.Broken && got.Problem == "":
		return fmt.Errorf("it is broken for no reason")
	case len(got.Links) != len(got.Nodes)-1 || len(slices.Compact(slices.Sorted(slices.Values(got.Nodes)))) != len(got.Nodes):
		return fmt.Errorf("it is no simple path")
	}
	last := len(got.Nodes) - 1
	for end, stop := range []int64{got.Nodes[0], got.Nodes[last]} {
		if c.r.Nodes[l.Ends[end]].Kind != Distributed {
			if stop != c.p.Nodes[l.Ends[end]].On {
				return fmt.Errorf("it does not reach end %d", end)
			}
		} else if !c.nodes[stop].Host || last > 0 && c.nodes[c.p.Nodes[l.Ends[1-end]].On].Host {
			return fmt.Errorf("it has the wrong anchor")
		}
	}
	if last == 0 && a.Kind == Pinned && b.Kind == Pinned && c.nodes[got.Nodes[0]].Plain {
		return fmt.Errorf("it joins two switches on a plain node")
	}
	var isDown, isDrained bool
	for i, id := range got.Nodes {
		isDown = isDown || c.nodes[id].State == Down
		isDrained = isDrained || c.nodes[id].Drained && (i > 0 || a.Kind == Distributed) && (i < last || b.Kind == Distributed) && last > 0
	}
	var latency time.Duration
	for i, id := range got.Links {
		from, to := c.nodes[got.Nodes[i]], c.nodes[got.Nodes[i+1]]
		if e := c.links[id]; e != nil && (e.Ends == [2]int64{from.ID, to.ID} || e.Ends == [2]int64{to.ID, from.ID}) {
			latency, isDown, isDrained = latency+e.Latency, isDown || e.State == Down, isDrained || e.Drained
		} else if id == 0 && from.Underlay && to.Underlay && !c.joined[[2]int64{from.ID, to.ID}] {
			latency += from.Latency + to.Latency
		} else {
			return fmt.Errorf("hop %d does not exist", i)
		}
	}
	if isDown != got.Broken {
		return fmt.Errorf("Broken should be %v", isDown)
	}
	if got.Problem == "" && (isDrained || l.MaxLatency > 0 && latency > l.MaxLatency) {
		return fmt.Errorf("it is drained, or too slow at %v", latency)
	}
	return nil
}

// capacity checks that only paths that have stayed overbook anything, and that one of
// those on it says so.
func (c *checker) capacity() error {
	type load struct {
		bandwidth        int64
		labels           int
		grown, confessed bool
	}
	links, uplinks := map[int64]load{}, map[int64]load{}
	for i, got := range c.p.Links {
		add := func(to map[int64]load, id int64) {
			l, bandwidth := to[id], c.r.Links[i].Bandwidth
			if l.bandwidth += bandwidth; !got.Kept {
				l.labels++
			}
			l.grown, l.confessed = l.grown || !got.Kept && bandwidth > 0, l.confessed || got.Problem != ""
			to[id] = l
		}
		for j, id := range got.Links {
			if id != 0 {
				add(links, id)
			} else {
				add(uplinks, got.Nodes[j])
				add(uplinks, got.Nodes[j+1])
			}
		}
	}
	over := func(l load, bandwidth, reserved int64) bool {
		return bandwidth > 0 && l.bandwidth > 0 && reserved+l.bandwidth > bandwidth && (l.grown || !l.confessed)
	}
	for id, l := range links {
		if e := c.links[id]; over(l, e.Bandwidth, e.Reserved) || !e.Tunnel && l.labels > 0 && e.UsedLabels+l.labels > MaxLabels {
			return fmt.Errorf("physical link %d is overbooked: %+v", id, l)
		}
	}
	for id, l := range uplinks {
		if n := c.nodes[id]; over(l, n.Bandwidth, n.Reserved) {
			return fmt.Errorf("the underlay at %s is overbooked: %+v", n.Name, l)
		}
	}
	return nil
}
