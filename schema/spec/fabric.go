package spec

import (
	"strings"

	"github.com/weftnet/weft/schema"
)

var (
	fabricShape = shape{
		example: `a fabric with "nodes" and "links"`,
		keys:    []string{"nodes", "links"},
		advice: map[string]string{
			"switches": `list them under "nodes", with "kind: switch"`,
			"hosts":    `list them under "nodes", with "kind: host"`,
		},
	}
	physNodeShape = shape{
		kind: "node", example: "a node such as {name: n1, kind: switch}",
		keys:     []string{"name", "kind", "dpid", "rules", "cores", "bandwidth", "latency", "underlay"},
		required: []string{"name"},
	}
	physLinkShape = shape{
		kind: "link", example: "a link such as {ends: [n1, n2]}",
		keys:   []string{"ends", "bandwidth", "latency"},
		advice: map[string]string{"max_latency": `did you mean "latency"?`},
	}
)

func (r *reader) fabricSpec(item entry) *schema.FabricSpec {
	f := &schema.FabricSpec{}
	r.object(item, &fabricShape, &schema.Source{}, func(e entry) {
		for _, item := range r.items(e) {
			if e.key == "nodes" {
				if n, ok := r.physNodeSpec(item); ok {
					f.Nodes = append(f.Nodes, n)
				}
			} else if l, ok := r.physLinkSpec(item); ok {
				f.Links = append(f.Links, l)
			}
		}
	})
	return f
}

func (r *reader) physNodeSpec(item entry) (n schema.PhysNodeSpec, ok bool) {
	var stated, forSwitch, forHost bool
	ok = r.object(item, &physNodeShape, &n.Source, func(e entry) {
		switch e.key {
		case "name":
			n.Name, _ = r.scalar(e, "a name")
		case "kind":
			n.Kind, stated = parse(r, e, "host or switch", parseKind), true
		case "rules":
			n.Rules = number(r, e, 1, schema.MaxRules)
		case "dpid":
			n.DPID, forSwitch = parse(r, e, aDPID, parseDPID), true
		case "cores":
			n.Cores, forHost = parse(r, e, coresRange, parseCores), true
		case "bandwidth":
			n.Bandwidth, forHost = parse(r, e, aBandwidth, parseBandwidth), true
		case "latency":
			n.Latency, forHost = parse(r, e, aLatency, parseLatency), true
		case "underlay":
			n.NoUnderlay, forHost = parse(r, e, "true or false", parseFalse), true
		}
	})
	// A key that only one kind takes says which it is. Nothing else is safe to guess from.
	switch {
	case stated:
	case forSwitch:
		n.Kind = schema.SwitchNode
	case forHost:
		n.Kind = schema.HostNode
	default:
		delete(n.Source.Keys, "kind") // so that a blank one is reported as missing
	}
	return n, ok
}

func (r *reader) physLinkSpec(item entry) (l schema.PhysLinkSpec, ok bool) {
	ok = r.link(item, &physLinkShape, &l.Source, `[n1, "n2:3"]`, func(i int, end entry) {
		l.Ends[i] = parse(r, end, `a node such as n2, or a port of one such as "n2:3"`, parsePhysEnd)
	}, func(e entry) {
		switch e.key {
		case "bandwidth":
			l.Bandwidth = parse(r, e, aBandwidth, parseBandwidth)
		case "latency":
			l.Latency = parse(r, e, aLatency, parseLatency)
		}
	})
	return l, ok
}

func parseKind(s string) (schema.NodeKind, error) {
	if kind := schema.NodeKind(strings.ToLower(s)); kind == schema.HostNode || kind == schema.SwitchNode {
		return kind, nil
	}
	return "", errForm
}

// parsePhysEnd reads NODE or NODE:PORT.
func parsePhysEnd(s string) (schema.PhysEnd, error) {
	node, port, hasPort := strings.Cut(s, ":")
	end := schema.PhysEnd{Node: strings.TrimSpace(node), Port: strings.TrimSpace(port)}
	if end.Node == "" || hasPort && end.Port == "" {
		return end, errForm
	}
	return end, nil
}
