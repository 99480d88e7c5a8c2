package spec

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v4"

	"github.com/weftnet/weft/schema"
)

const inTheNetwork = `that belongs to the network's document, which has no "layer"`

var (
	layerShape = shape{
		example:  `a layer with "tenant", "network", "layer" and "owner"`,
		keys:     []string{"tenant", "network", "layer", "owner", "position", "endpoints", "meters", "tables", "groups"},
		required: []string{"tenant", "network", "layer", "owner"},
		advice: map[string]string{
			"rules": inAGroup, "in": inAGroup, "out": inAGroup, "ports": `did you mean "endpoints"?`, "priority": `did you mean "position"?`,
			"switches": inTheNetwork, "links": inTheNetwork, "address_sets": inTheNetwork, "security_groups": inTheNetwork,
			"load_balancers": inTheNetwork, "source_nats": inTheNetwork, "qos_groups": inTheNetwork,
		},
	}
	meterShape = shape{
		kind: "meter", example: "a meter such as {name: slow, rate: 10Mbit}",
		keys:     []string{"name", "rate"},
		required: []string{"name", "rate"},
		wants:    map[string]string{"rate": aBandwidth},
	}
	tableShape = shape{
		kind: "table", example: "a table such as {name: hosts, entries: []}",
		keys:     []string{"name", "entries"},
		required: []string{"name"},
	}
	entriesShape = shape{keys: []string{"entries"}, advice: map[string]string{"name": "the file has only entries, and the command names their table"}}
	mappingShape = shape{
		example:  `an entry such as {address: 172.16.0.2, set: {eth_dst: "02:00:00:00:00:02"}}`,
		keys:     []string{"address", "set", "encap"},
		required: []string{"address"},
		wants:    map[string]string{"address": anIP},
	}
	layerGroupShape = shape{
		kind: "group", example: "a group such as {name: main, out: [{allow: any, set: {ip_dscp: 10}}]}",
		keys:     []string{"name", "in", "out"},
		required: []string{"name"},
		advice:   map[string]string{"ingress": `did you mean "in"?`, "egress": `did you mean "out"?`, "rules": `rules go under "in" and "out"`},
	}
	layerRuleShape = shape{
		example: "a rule such as {allow: tcp, port: 80, set: {ip_dscp: 10}}",
		keys: slices.Concat(ruleShape.keys, []string{"match", "meter", "mirror", "set", "encap", "pick", "lookup", "lookup_source",
			"mss", "decap", "hairpin", "stateful", "final"}),
		evenIfBlank: slices.Concat(ruleShape.evenIfBlank, []string{"match", "pick", "decap"}),
		advice:      ruleShape.advice,
	}
	choiceShape = shape{
		example: "a choice such as {weight: 2, set: {ipv4_dst: 10.9.0.12}}",
		keys:    []string{"weight", "set", "encap"},
	}
	tunnelShape = shape{
		example:  "a tunnel such as {src: 10.9.0.11, dst: 10.9.0.12, vni: 7}",
		keys:     []string{"src", "dst", "vni", "src_mac", "dst_mac"},
		required: []string{"src", "dst", "vni"},
		wants:    map[string]string{"src": anIP, "dst": anIP, "vni": "a number"},
	}
)

const inAGroup = `rules go under "in" and "out" of one of the "groups"`

// hasKey looks ahead. What is wrong with the item's keys is reported when they are read.
func (r *reader) hasKey(item entry, key string) bool {
	quiet := reader{visited: r.visited}
	return item.value.Kind == yaml.MappingNode && slices.ContainsFunc(quiet.entries(item, 0), func(e entry) bool { return e.key == key })
}

func (r *reader) layerDocument(item entry) {
	l := &schema.Layer{}
	d := schema.Document{File: r.file, Layer: l}
	r.object(item, &layerShape, &d.Source, func(e entry) {
		switch e.key {
		case "tenant":
			d.Tenant, _ = r.scalar(e, "a name")
		case "network":
			d.Network, _ = r.scalar(e, "a name")
		case "layer":
			l.Name, _ = r.scalar(e, "a name")
		case "owner":
			l.Owner, _ = r.scalar(e, "a name")
		case "position":
			l.Position = number(r, e, schema.FirewallPosition, schema.MaxLayerPosition)
		case "endpoints":
			l.Ports = words(r, e, d.Source, anEndpoint, parsePortRef)
		case "meters":
			l.Meters = objects(r, e, r.meter)
		case "tables":
			l.Tables = objects(r, e, r.table)
		case "groups":
			l.Groups = objects(r, e, r.layerGroup)
		}
	})
	l.Source = d.Source
	r.docs = append(r.docs, d)
}

func (r *reader) meter(item entry) (m schema.LayerMeter, ok bool) {
	ok = r.object(item, &meterShape, &m.Source, func(e entry) {
		if e.key == "name" {
			m.Name, _ = r.scalar(e, "a name")
		} else {
			m.Rate = r.rate(e)
		}
	})
	return m, ok
}

func (r *reader) table(item entry) (t schema.MappingTable, ok bool) {
	ok = r.object(item, &tableShape, &t.Source, func(e entry) {
		if e.key == "name" {
			t.Name, _ = r.scalar(e, "a name")
		} else {
			t.Entries = objects(r, e, r.mapping)
		}
	})
	return t, ok
}

// mappings reads an item of a file of entries: one entry, or a list under "entries".
func (r *reader) mappings(item entry) (all []schema.MappingEntry) {
	if r.hasKey(item, "entries") {
		r.object(item, &entriesShape, new(schema.Source), func(e entry) { all = objects(r, e, r.mapping) })
	} else if m, ok := r.mapping(item); ok {
		all = append(all, m)
	}
	return all
}

func (r *reader) mapping(item entry) (m schema.MappingEntry, ok bool) {
	ok = r.object(item, &mappingShape, &m.Source, func(e entry) {
		if e.key == "address" {
			m.Address = parse(r, e, anIP, parseOneIP)
		}
		r.effect(e, m.Source, &m.Effect)
	})
	return m, ok
}

func (r *reader) layerGroup(item entry) (g schema.LayerGroup, ok bool) {
	ok = r.object(item, &layerGroupShape, &g.Source, func(e entry) {
		switch e.key {
		case "name":
			g.Name, _ = r.scalar(e, "a name")
		case "in":
			g.In = objects(r, e, r.layerRule)
		case "out":
			g.Out = objects(r, e, r.layerRule)
		}
	})
	return g, ok
}

// layerRule keeps even a rule that cannot be read, so that the others keep their numbers.
func (r *reader) layerRule(item entry) (rule schema.LayerRule, ok bool) {
	r.rule(item, &layerRuleShape, &rule.FirewallRule, func(e entry) {
		switch e.key {
		case "match":
			if isEmpty(e.value) {
				r.report(e.line, `"match" is empty: give fields such as {ip_dscp: 10}, or leave the key out to match all`)
			} else {
				rule.Headers = r.headers(e)
			}
		case "meter":
			rule.Meter, _ = r.scalar(e, "a name")
		case "mirror":
			if to := parse(r, e, anEndpoint, parsePortRef); to.Endpoint != "" {
				rule.Mirror = &to
			}
		case "pick":
			if isEmpty(e.value) {
				r.report(e.line, `"pick" is empty: list at least %s`, choiceShape.example)
			} else {
				rule.Pick = objects(r, e, r.choice)
			}
		case "lookup", "lookup_source":
			if rule.Lookup != "" {
				r.report(e.line, `a rule has both "lookup" and "lookup_source": put one into another layer`)
				return
			}
			rule.Lookup, _ = r.scalar(e, "a table's name")
			rule.BySource = e.key == "lookup_source"
		case "mss":
			rule.MSS = r.mss(e)
		case "decap":
			rule.Decap = parse(r, e, `a VNI from 0 to 16777215, or "any"`, parseDecap)
		case "hairpin":
			rule.Hairpin = r.flag(e)
		case "stateful":
			rule.Stateful = r.flag(e)
		case "final":
			rule.Final = r.flag(e)
		default:
			r.effect(e, rule.Source, &rule.Effect)
		}
	})
	return rule, true
}

func (r *reader) choice(item entry) (c schema.Choice, ok bool) {
	c.Weight = 1
	ok = r.object(item, &choiceShape, &c.Source, func(e entry) {
		if e.key == "weight" {
			c.Weight = number[uint32](r, e, 0, schema.MaxWeight)
		}
		r.effect(e, c.Source, &c.Effect)
	})
	return c, ok
}

// effect reads "set" and "encap".
func (r *reader) effect(e entry, source schema.Source, effect *schema.Effect) {
	switch e.key {
	case "set":
		effect.Set = r.headers(e)
	case "encap":
		effect.Encap = r.tunnel(e, source)
	}
}

func (r *reader) tunnel(item entry, owner schema.Source) *schema.Tunnel {
	t, problems := &schema.Tunnel{}, len(r.problems)
	if !r.part(item, &tunnelShape, owner, func(e entry) {
		switch e.key {
		case "src":
			t.Src = parse(r, e, anIP, parseOneIP)
		case "dst":
			t.Dst = parse(r, e, anIP, parseOneIP)
		case "vni":
			t.VNI = number[uint32](r, e, 0, schema.MaxVNI)
		case "src_mac":
			t.SrcMAC = parse(r, e, "a MAC", schema.ParseMAC)
		case "dst_mac":
			t.DstMAC = parse(r, e, "a MAC", schema.ParseMAC)
		}
	}) {
		return nil
	}
	if _, given := owner.Keys["encap.vni"]; !given && len(r.problems) == problems {
		r.report(item.line, `encap: "vni" is missing: give the tunnel's network id, from 0 to %d`, schema.MaxVNI)
	}
	return t
}

// headers reads a mapping from fields to their values, and returns them in order of name.
func (r *reader) headers(item entry) (headers []schema.Header) {
	if item.value.Kind != yaml.MappingNode {
		r.mismatch(item, "fields such as {ip_dscp: 10}")
		return nil
	}
	for _, e := range r.entries(item, 0) {
		if name, value, found := strings.Cut(e.key, ":"); found && value != "" && isNull(e.value) {
			r.report(e.line, "%s: %.64q lacks a space after the colon: write %.64q", item.key, e.key, name+": "+value)
			continue
		}
		if e.value.Kind != yaml.ScalarNode || isBlank(e.value) || len(e.value.Value) > maxScalarLength {
			r.report(e.line, "%s: %.64q needs one value, not %s", item.key, e.key, describe(e.value))
			continue
		}
		switch h, err := schema.ParseHeader(e.key, strings.TrimSpace(e.value.Value)); {
		case err != nil:
			r.report(e.line, "%s: %v", item.key, err)
		case slices.ContainsFunc(headers, func(o schema.Header) bool { return o.Name == h.Name }):
			r.report(e.line, "%s: %s is there twice: give it once", item.key, h.Name)
		default:
			headers = append(headers, h)
		}
	}
	slices.SortFunc(headers, func(a, b schema.Header) int { return cmp.Compare(a.Name, b.Name) })
	return headers
}

func parseDecap(s string) (*schema.Decap, error) {
	if strings.EqualFold(s, "any") {
		return &schema.Decap{AnyVNI: true}, nil
	}
	vni, err := strconv.ParseUint(strings.TrimSuffix(s, ".0"), 10, 24)
	if err != nil {
		return nil, errForm
	}
	return &schema.Decap{VNI: uint32(vni)}, nil
}
