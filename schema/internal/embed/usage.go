package embed

// Charge adds what a placed request uses to the fabric's rules, cores and bandwidth,
// or with a sign of -1 takes it away. It goes by each Was, and leaves labels alone.
func (f *Fabric) Charge(r *Request, sign int) {
	nodes, links := f.index()
	for _, v := range r.Nodes {
		if n, ok := nodes[v.Was]; ok {
			f.Nodes[n].UsedRules += sign * v.Rules
			f.Nodes[n].UsedCores += sign * v.Cores
		}
	}
	for _, l := range r.Links {
		amount := int64(sign) * l.Bandwidth
		for i, id := range l.Was.Links {
			if e, ok := links[id]; ok {
				f.Links[e].Reserved += amount
			} else if id == 0 {
				for _, end := range l.Was.Nodes[i : i+2] {
					if n, ok := nodes[end]; ok {
						f.Nodes[n].Reserved += amount
					}
				}
			}
		}
	}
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
