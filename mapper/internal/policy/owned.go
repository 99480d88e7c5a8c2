package policy

import (
	"fmt"
	"reflect"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/internal/firewall"
	"github.com/weftnet/weft/schema"
)

// An ownedLayer is what each port has of an owner's layer: no rules and no entries, but their names.
type ownedLayer struct {
	name, owner    string
	position       int
	selective      bool
	groups, tables []string
	meters         []flow.LayerMeter
}

// An ownedGroup is the plan of one of its groups.
type ownedGroup struct {
	layer   string
	out, in []schema.LayerRule
	mirrors map[schema.PortRef]int64
}

func (c *compiler) addOwned(l *schema.Layer) {
	o, used := &ownedLayer{name: l.Name, owner: l.Owner, position: l.Position}, false
	what := fmt.Sprintf("layer %q", l.Name)
	for _, ref := range l.Ports {
		if e := c.endpoint(ref); e != nil && c.admits(e, what) {
			p := c.planOf(e)
			p.owned, used = append(p.owned, o), true
		}
	}
	if !used {
		return
	}
	for _, m := range l.Meters {
		o.meters = append(o.meters, flow.LayerMeter{Name: Owned(l.Name, m.Name), Cap: m.Rate})
	}
	for _, t := range l.Tables {
		o.tables = append(o.tables, t.Name)
		c.shareTable(Owned(l.Name, t.Name), t.Entries)
	}
	for _, g := range l.Groups {
		plan := ownedGroup{l.Name, g.Out, g.In, map[schema.PortRef]int64{}}
		for _, rules := range [][]schema.LayerRule{g.Out, g.In} {
			for i := range rules {
				if o.selective = o.selective || rules[i].Stateful; rules[i].Mirror != nil {
					plan.mirrors[*rules[i].Mirror] = c.portID(*rules[i].Mirror)
				}
			}
		}
		o.groups = append(o.groups, g.Name)
		c.share(Owned(l.Name, g.Name), plan)
	}
}

func (c *compiler) shareTable(name string, entries []schema.MappingEntry) {
	t := c.last.tables[name]
	if !reflect.DeepEqual(t.plan, entries) {
		mappings := make([]flow.Mapping, len(entries))
		for i, e := range entries {
			mappings[i] = flow.Mapping{Address: e.Address, Effect: effect(e.Effect)}
		}
		t.msg = hostproto.EncodeMappingTable(name, mappings)
	}
	t.plan = entries
	c.tables[name] = t
}

func (g ownedGroup) rules(sets *firewall.PeerSets) (out, in []flow.LayerRule) {
	for i := range g.out {
		out = expand(out, g.rule(&g.out[i]), &g.out[i], sets)
	}
	for i := range g.in {
		in = expand(in, g.rule(&g.in[i]), &g.in[i], sets)
	}
	return out, in
}

// rule returns all of a rule but what it matches.
func (g ownedGroup) rule(r *schema.LayerRule) flow.LayerRule {
	words := r.String()
	rule := flow.LayerRule{
		Effect: effect(r.Effect), Reject: r.Verdict == schema.Reject, BySource: r.BySource, MSS: r.MSS, Decap: (*flow.Decap)(r.Decap),
		Hairpin: r.Hairpin, Stateful: r.Stateful, Final: r.Final, Log: r.Log,
		Cookie: firewall.Cookie(words), Origin: firewall.Origin("layer "+g.layer, words),
	}
	if r.Verdict != schema.Allow {
		rule.Effect = does(flow.Drop(flow.DropLayer))
	}
	if r.Meter != "" {
		rule.Meter = Owned(g.layer, r.Meter)
	}
	if r.Mirror != nil {
		rule.Mirror = g.mirrors[*r.Mirror]
	}
	if r.Lookup != "" {
		rule.Lookup = Owned(g.layer, r.Lookup)
	}
	for _, c := range r.Pick {
		rule.Pick = append(rule.Pick, flow.Choice{Weight: c.Weight, Effect: effect(c.Effect)})
	}
	return rule
}

func effect(from schema.Effect) (e flow.Effect) {
	for _, h := range from.Set {
		e.Actions = append(e.Actions, flow.Set(fields[h.Name], value(h)))
	}
	if t := from.Encap; t != nil {
		e.Encap = &flow.Tunnel{SrcMAC: flow.MAC(t.SrcMAC), DstMAC: flow.MAC(t.DstMAC), Src: t.Src, Dst: t.Dst, VNI: t.VNI}
	}
	return e
}

// addOwned adds the layers that lie before a position, and returns the rest.
func (b *builder) addOwned(layers []*ownedLayer, before int) []*ownedLayer {
	n := slices.IndexFunc(layers, func(o *ownedLayer) bool { return o.position >= before })
	if n < 0 {
		n = len(layers)
	}
	for _, o := range layers[:n] {
		l := flow.Layer{Name: firewall.Text(OwnedLayer(o.name)), Owner: firewall.Text(o.owner), Selective: o.selective}
		for _, name := range o.groups {
			l.Groups = append(l.Groups, shared(Owned(o.name, name)))
		}
		for _, m := range o.meters {
			b.msg.Meters = append(b.msg.Meters, hostproto.EncodeLayerMeter(m))
		}
		b.add(l)
	}
	return layers[n:]
}
