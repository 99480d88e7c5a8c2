package schema

import (
	"cmp"
	"fmt"
	"slices"
)

func compareHeaders(a, b Header) int       { return cmp.Compare(a.Name, b.Name) }
func compareTables(a, b MappingTable) int  { return cmp.Compare(a.Name, b.Name) }
func compareEntries(a, b MappingEntry) int { return a.Address.Compare(b.Address) }

func sortedHeaders(headers []Header) []Header {
	return slices.SortedFunc(slices.Values(headers), compareHeaders)
}

// published returns the layer in the one form that a version has.
func (l Layer) published() Layer {
	l.Source, l.Position = Source{}, cmp.Or(l.Position, DefaultLayerPosition)
	l.Ports = publishedList(l.Ports, PortRef.numbered, PortRef.compare)
	l.Meters = publishedList(l.Meters, func(m LayerMeter) LayerMeter { return LayerMeter{Name: m.Name, Rate: m.Rate} },
		func(a, b LayerMeter) int { return cmp.Compare(a.Name, b.Name) })
	l.Tables = publishedList(l.Tables, func(t MappingTable) MappingTable {
		return MappingTable{Name: t.Name, Entries: publishedList(t.Entries, func(e MappingEntry) MappingEntry {
			return MappingEntry{Address: e.Address, Effect: e.published()}
		}, compareEntries)}
	}, compareTables)
	l.Groups = publishedList(l.Groups, func(g LayerGroup) LayerGroup {
		return LayerGroup{Name: g.Name, In: publishedList(g.In, LayerRule.published, nil), Out: publishedList(g.Out, LayerRule.published, nil)}
	}, nil)
	return l
}

func (r LayerRule) published() LayerRule {
	r.FirewallRule, r.Headers, r.Effect = r.FirewallRule.published(), sortedHeaders(r.Headers), r.Effect.published()
	r.Pick = publishedList(r.Pick, func(c Choice) Choice { return Choice{Weight: c.Weight, Effect: c.published()} }, nil)
	if r.BySource = r.BySource && r.Lookup != ""; r.Mirror != nil {
		r.Mirror = new(r.Mirror.numbered())
	}
	if r.Decap != nil && r.Decap.AnyVNI {
		r.Decap = &Decap{AnyVNI: true}
	} else if r.Decap != nil {
		r.Decap = new(*r.Decap)
	}
	return r
}

func (e Effect) published() Effect {
	if e.Set = sortedHeaders(e.Set); e.Encap != nil {
		e.Encap = new(*e.Encap)
	}
	return e
}

// layerNamed returns a layer as its rows have it, or the zero value.
func (n *stored) layerNamed(name string) Layer {
	if i := slices.IndexFunc(n.written.layers, func(l Layer) bool { return l.Name == name }); i >= 0 {
		return n.written.layers[i]
	}
	return Layer{}
}

// listsOf returns the rules of a group, which has none if there is no such group.
func (l *Layer) listsOf(group string) (lists [2][]LayerRule) {
	if i := slices.IndexFunc(l.Groups, func(g LayerGroup) bool { return g.Name == group }); i >= 0 {
		lists = l.Groups[i].ruleLists()
	}
	return lists
}

// unreplaced returns those of the network's layers that no document is being applied to.
func (n *stored) unreplaced(layers []Layer) (kept []*Layer) {
	for _, l := range layers {
		if !n.layerRows.replaced[l.Name] {
			kept = append(kept, &l)
		}
	}
	return kept
}

// setLayers gives the plan its layers, and returns what checks them.
func (w *publication) setLayers(p *plan, layers []*Layer) *layerCheck {
	p.layers = rowsOf(layers, func(l *Layer) Layer { return l.published() })
	slices.SortFunc(p.layers, func(a, b Layer) int { return cmp.Or(cmp.Compare(a.Position, b.Position), cmp.Compare(a.Name, b.Name)) })
	if len(layers) == 0 {
		return nil
	}
	return newLayerCheck(p.doc, layers, func(host string) bool {
		h := w.hostsByName[host]
		return h != nil && !h.isHost
	})
}

// addLayers gives a plan that is made from the rows their layers.
func (w *publication) addLayers(p transcript, problems *Problems) {
	layers := p.old.unreplaced(p.written.layers)
	c := w.setLayers(p.plan, layers)
	for _, l := range layers {
		*problems = append(*problems, c.check(&Document{Layer: l, rows: p.doc.rows})...)
	}
}

// replaceLayers notes which of the network's layers the documents replace. It takes the
// faults of those out of the network's, and returns them.
func (n *stored) replaceLayers(docs []*Document) (mended []fault) {
	if len(docs) == 0 {
		return nil
	}
	n.layerRows.replaced = map[string]bool{}
	for _, d := range docs {
		n.layerRows.replaced[d.Layer.Name] = true
	}
	isMended := func(f fault) bool { return n.layerRows.replaced[f.layer] }
	mended = slices.DeleteFunc(slices.Clone(n.faults), func(f fault) bool { return !isMended(f) })
	n.faults = slices.DeleteFunc(n.faults, isMended)
	return mended
}

// applyLayers adds the documents' layers to those that the plan's network keeps. It
// blames the document cause for what goes wrong in those.
func (w *publication) applyLayers(p *plan, docs []*Document, cause *Document, problems *Problems) {
	blame := problems.about(cause, cause.Source, "", "")
	if i := slices.IndexFunc(p.old.faults, func(f fault) bool { return f.layer != "" }); i >= 0 {
		f := p.old.faults[i]
		blame.add("", "layer %q of owner %q has a wrong row (%s: %s): mend that, or apply or delete the layer", f.layer, p.old.layerNamed(f.layer).Owner, f.row, f.cause)
		return
	}
	layers := p.old.unreplaced(p.old.written.layers)
	kept := len(layers)
	if !p.layersOnly {
		p.keepPorts(layers)
	}
	for _, d := range docs {
		if old := p.old.layerNamed(d.Layer.Name); old.Name != "" && old.Owner != d.Layer.Owner {
			problems.about(d, d.Source, "", "").at(d.Layer.Source).add("owner", "%v", wrongOwner(old.Name, old.Owner))
		}
		layers = append(layers, d.Layer)
	}
	c := w.setLayers(p, layers)
	for _, d := range docs {
		*problems = append(*problems, c.check(d)...)
	}
	for _, l := range layers[:kept] {
		if broken := c.check(&Document{Layer: l}); len(broken) > 0 {
			blame.add("", "this would break a layer of owner %q, which must first be changed or deleted: %s", l.Owner, broken[0].Message)
		}
	}
}

func wrongOwner(layer, owner string) error {
	return fmt.Errorf("layer %q %w, %q: only that one may change or delete it", layer, ErrOwner, owner)
}

// keepPorts leaves stored layers the ports that stay in the network.
func (p *plan) keepPorts(layers []*Layer) {
	if len(layers) == 0 {
		return
	}
	staying, names, ports := map[int64]PortRef{}, map[int64]string{}, map[string][]PortRef{}
	for _, e := range p.endpoints {
		if e.old != nil {
			staying[e.PortID] = PortRef{e.Name, e.Number}
		}
	}
	for _, l := range p.old.layerRows.layers {
		names[l.id] = l.is.name
	}
	for _, row := range p.old.layerRows.ports {
		if ref, stays := staying[row.is.portID]; stays {
			ports[names[row.is.layerID]] = append(ports[names[row.is.layerID]], ref)
		}
	}
	for _, l := range layers {
		l.Ports = ports[l.Name]
	}
}

// planLayers plans the layers of a network that has no document. It returns nil if it cannot.
func (w *publication) planLayers(old *stored, docs []*Document, problems *Problems) *plan {
	first := docs[0]
	r, name := problems.about(first, first.Source, "layer", first.Layer.Name), first.Tenant+"/"+first.Network
	if old == nil {
		r.add("network", "there is no network %q: apply it first, or in the same file", name)
		return nil
	}
	mended := old.replaceLayers(docs)
	p, problem := w.check(old)
	if p == nil {
		r.add("network", "network %q is frozen: %s", name, problem)
		return nil
	}
	p.layersOnly, p.mended = true, mended
	w.applyLayers(p, docs, first, problems)
	return p
}
