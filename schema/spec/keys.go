package spec

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"go.yaml.in/yaml/v4"

	"github.com/weftnet/weft/schema"
	"github.com/weftnet/weft/schema/spelling"
)

// A shape is a kind of object and the keys that it takes.
type shape struct {
	kind, example string
	keys          []string
	required      []string
	evenIfBlank   []string          // keys that mean something, or are wrong, without a value
	unsupported   []string          // reserved for features that this version lacks
	advice        map[string]string // for keys that belong elsewhere
	synonyms      map[string]string // other spellings of keys
	wants         map[string]string // what a required key calls for, unless that is a name
}

var (
	documentShape = shape{
		example: `a document with "tenant" and "network"`,
		keys: []string{"tenant", "network", "app", "spread", "switches", "links", "endpoints", "security_groups", "address_sets",
			"load_balancers", "source_nats", "qos_groups", "fabric", "layer"},
		required:    []string{"tenant", "network"},
		unsupported: []string{"routers", "vteps"},
		advice: map[string]string{
			"nodes": `physical nodes go under "fabric"`, "firewall": "a firewall goes on a switch or an endpoint",
			"layers": `a layer is a document of its own, with "layer: NAME"`,
			"nat":    `"nat" goes on an endpoint, and shared addresses under "source_nats"`, "qos": `"qos" goes on an endpoint, and shared caps under "qos_groups"`,
			"owner": onlyInLayers, "position": onlyInLayers, "groups": onlyInLayers, "tables": onlyInLayers, "meters": onlyInLayers,
		},
	}
	switchShape = shape{
		kind: "switch", example: "a switch such as {name: front}",
		keys:        []string{"name", "subnets", "dpid", "rules", "pinned", "node", "firewall"},
		required:    []string{"name"},
		unsupported: []string{"vteps"},
		advice:      map[string]string{"host": `"node" fixes a switch on a host`, "security_groups": `only endpoints join groups, and a switch takes a "firewall"`},
	}
	linkShape = shape{
		kind: "link", example: "a link such as {ends: [s1, s2]}",
		keys:   []string{"ends", "enabled", "bandwidth", "max_latency"},
		advice: latencyAdvice,
	}
	portShape = shape{
		kind: "port", example: "a port such as {switch: front, interface: p0}",
		keys: []string{"switch", "port", "interface", "mac", "ips", "port_security", "enabled", "bandwidth", "max_latency",
			"firewall", "security_groups", "allowed_addresses", "max_connections", "nat", "source_nat", "qos", "billing", "mirror"},
		required: []string{"switch"},
		advice:   portAdvice,
	}
	endpointShape = shape{
		kind: "endpoint", example: "an endpoint such as {name: web, switch: front}",
		keys: []string{"name", "switch", "port", "host", "interface", "mac", "ips", "port_security", "enabled", "bandwidth", "max_latency", "cores", "ports",
			"firewall", "security_groups", "allowed_addresses", "max_connections", "nat", "source_nat", "qos", "billing", "mirror"},
		required: []string{"name", "switch"},
		advice:   portAdvice,
	}
	latencyAdvice = map[string]string{"latency": `did you mean "max_latency"?`}
	portAdvice    = map[string]string{
		"latency": latencyAdvice["latency"], "lb": joinsABalancer, "balancer": joinsABalancer, "load_balancer": joinsABalancer, "load_balancers": joinsABalancer,
		"layer": joinsALayer, "layers": joinsALayer,
	}
)

const (
	joinsABalancer = `list the endpoint in "backends", under the network's "load_balancers"`
	joinsALayer    = `list the endpoint in "endpoints" of the layer's own document`
)

const onlyInLayers = `that belongs to a layer, whose document has "layer: NAME"`

func (r *reader) document(item entry) {
	if r.hasKey(item, "layer") {
		r.layerDocument(item)
		return
	}
	d := schema.Document{File: r.file}
	ok := r.object(item, &documentShape, &d.Source, func(e entry) {
		switch e.key {
		case "tenant":
			d.Tenant, _ = r.scalar(e, "a name")
		case "network":
			d.Network, _ = r.scalar(e, "a name")
		case "app":
			d.App, _ = r.scalar(e, "a name")
		case "spread":
			d.Spread = r.flag(e)
		case "fabric":
			d.Fabric = r.fabricSpec(e)
		case "switches":
			d.Switches = objects(r, e, r.switchSpec)
		case "address_sets":
			d.AddressSets = objects(r, e, r.addressSet)
		case "security_groups":
			d.SecurityGroups = objects(r, e, r.securityGroup)
		case "links":
			d.Links = objects(r, e, r.linkSpec)
		case "endpoints":
			d.Endpoints = objects(r, e, func(item entry) (schema.EndpointSpec, bool) { return r.endpointSpec(item, &endpointShape) })
		default:
			r.services(e, &d.Services)
		}
	})
	// Taken as left out, the key of a file that was cut short would undeclare the whole fabric.
	if line, written := d.Source.Keys["fabric"]; written && d.Fabric == nil {
		r.report(line, `"fabric" is empty: indent "nodes" and "links" under it, or write {nodes: []} to declare none`)
		d.Fabric = &schema.FabricSpec{}
	}
	if ok {
		r.docs = append(r.docs, d)
	}
}

func (r *reader) switchSpec(item entry) (s schema.SwitchSpec, ok bool) {
	distributed := false
	ok = r.object(item, &switchShape, &s.Source, func(e entry) {
		switch e.key {
		case "name":
			s.Name, _ = r.scalar(e, "a name")
		case "dpid":
			s.DPID = parse(r, e, aDPID, parseDPID)
		case "rules":
			s.Rules = number(r, e, 1, schema.MaxRules)
		case "pinned":
			distributed = parse(r, e, "true or false", func(text string) (_ bool, err error) {
				s.Pinned, err = parseBool(text)
				return !s.Pinned, err
			})
		case "node":
			s.Node, _ = r.scalar(e, "a name")
		case "firewall":
			s.Firewall = r.firewall(e)
		case "subnets":
			for i, item := range r.items(e) {
				s.Source.Keys[fmt.Sprintf("subnets[%d]", i)] = item.line
				s.Subnets = append(s.Subnets, parse(r, item, "a subnet such as 10.0.0.0/24", parseSubnet))
			}
		}
	})
	if distributed && s.Node != "" {
		r.report(s.Source.Keys["pinned"], `switch %.64q: "pinned" is false, but "node" pins it: remove one of the two`, s.Name)
	}
	s.Pinned = s.Pinned || s.Node != ""
	return s, ok
}

func (r *reader) linkSpec(item entry) (l schema.LinkSpec, ok bool) {
	ok = r.link(item, &linkShape, &l.Source, `[s1, "s2:7"]`, func(i int, end entry) {
		l.Ends[i] = parse(r, end, `a switch such as s2, or a port of one such as "s2:7"`, parseEnd)
	}, func(e entry) {
		if e.key == "enabled" {
			l.Disabled = parse(r, e, "true or false", parseFalse)
		}
		r.guarantee(e, &l.Guarantee)
	})
	return l, ok
}

// link reads a virtual or a physical link. It calls setEnd for each end, and set for the other keys.
func (r *reader) link(item entry, s *shape, source *schema.Source, example string, setEnd func(int, entry), set func(entry)) bool {
	read := false
	ok := r.object(item, s, source, func(e entry) {
		if e.key != "ends" {
			set(e)
			return
		}
		read = true
		ends := r.items(e)
		if len(ends) != 2 {
			r.report(e.line, "ends: expected two, such as %s, not %d", example, len(ends))
			return
		}
		for i, end := range ends {
			source.Keys[fmt.Sprintf("ends[%d]", i)] = end.line
			setEnd(i, end)
		}
	})
	if ok && !read {
		r.report(item.line, `link: "ends" is missing: give two, such as %s`, example)
	}
	return ok && read
}

// endpointSpec reads an endpoint, or one of the ports that it lists.
func (r *reader) endpointSpec(item entry, s *shape) (p schema.EndpointSpec, ok bool) {
	ok = r.object(item, s, &p.Source, func(e entry) {
		switch e.key {
		case "ports":
			for _, item := range r.items(e) {
				port, ok := r.endpointSpec(item, &portShape)
				if !ok { // it keeps its place, and is not reported again
					port.Source.Keys = map[string]int{"switch": item.line}
				}
				p.Ports = append(p.Ports, port)
			}
		case "name":
			p.Name, _ = r.scalar(e, "a name")
		case "switch":
			p.Switch, _ = r.scalar(e, "a name")
		case "host":
			p.Host, _ = r.scalar(e, "a name")
		case "interface":
			p.Interface, _ = r.scalar(e, "a name")
		case "port":
			p.Port = parse(r, e, portRange, parsePort)
		case "mac":
			p.MAC = parse(r, e, "a MAC such as 02:00:00:00:00:01", parseMAC)
		case "port_security":
			p.NoPortSecurity = parse(r, e, "true or false", parseFalse)
		case "enabled":
			p.Disabled = parse(r, e, "true or false", parseFalse)
		case "ips":
			p.IPs = []netip.Addr{}
			for i, item := range r.items(e) {
				p.Source.Keys[fmt.Sprintf("ips[%d]", i)] = item.line
				p.IPs = append(p.IPs, parse(r, item, "an IP address", parseIP))
			}
		case "cores":
			p.Cores = parse(r, e, coresRange, parseCores)
		default:
			r.guarantee(e, &p.Guarantee)
			r.portPolicy(e, p.Source, &p.Policy)
			r.portServices(e, p.Source, &p.Services)
		}
	})
	return p, ok
}

// guarantee reads the keys that a link and an endpoint's port have in common.
func (r *reader) guarantee(e entry, g *schema.Guarantee) {
	switch e.key {
	case "bandwidth":
		g.Bandwidth = parse(r, e, aBandwidth, parseBandwidth)
	case "max_latency":
		g.MaxLatency = parse(r, e, aLatency, parseMaxLatency)
	}
}

// objects reads a list, and leaves out the items that are no objects.
func objects[T any](r *reader, list entry, read func(entry) (T, bool)) (all []T) {
	for _, item := range r.items(list) {
		if value, ok := read(item); ok {
			all = append(all, value)
		}
	}
	return all
}

// part reads an object that has no source of its own. It notes the lines of its keys in its owner's, as "qos.group".
func (r *reader) part(item entry, s *shape, owner schema.Source, set func(entry)) bool {
	var source schema.Source
	ok := r.object(item, s, &source, set)
	for key, line := range source.Keys {
		owner.Keys[item.key+"."+key] = line
	}
	return ok
}

// object checks the keys of a mapping against its shape, notes their lines in
// source, and calls set for each that has a value.
func (r *reader) object(item entry, s *shape, source *schema.Source, set func(entry)) bool {
	if item.value.Kind != yaml.MappingNode {
		r.report(item.line, "expected %s, not %s", s.example, describe(item.value))
		return false
	}
	entries := r.entries(item, 0)
	for i := range entries {
		if key, found := s.synonyms[entries[i].key]; found {
			entries[i].key = key
		}
	}
	find := func(key string) int { return slices.IndexFunc(entries, func(e entry) bool { return e.key == key }) }
	if s.kind != "" && r.subject == "" { // a port goes by its endpoint
		defer func() { r.subject = "" }()
		r.subject = s.kind + ": "
		if i := find("name"); i >= 0 && entries[i].value.Kind == yaml.ScalarNode && !isBlank(entries[i].value) {
			r.subject = fmt.Sprintf("%s %.64q: ", s.kind, entries[i].value.Value)
		}
	}

	*source = schema.Source{Line: item.line, Keys: make(map[string]int, min(len(entries), len(s.keys)))}
	for _, e := range entries {
		if r.stopped {
			break
		}
		if slices.Contains(s.unsupported, e.key) {
			r.report(e.line, "%q is not supported by this version", e.key)
			source.Keys[e.key] = e.line
			continue
		}
		if !slices.Contains(s.keys, e.key) {
			e = r.unknownKey(e, s)
			if _, seen := source.Keys[e.key]; e.key == "" || seen || find(e.key) >= 0 {
				continue
			}
		}
		if first, seen := source.Keys[e.key]; seen {
			r.report(e.line, "duplicate key %q: it is already on line %d", e.key, first)
			continue
		}
		source.Keys[e.key] = e.line
		switch {
		case !isBlank(e.value) || slices.Contains(s.evenIfBlank, e.key):
			set(e)
		case !slices.Contains(s.required, e.key):
		case s.wants[e.key] != "":
			r.report(e.line, "%q is empty: give %s", e.key, s.wants[e.key])
		case isNull(e.value) && e.value.Value != "":
			r.report(e.line, "%q is null: give a name, in quotes if it is %.64q", e.key, e.value.Value)
		default:
			r.report(e.line, "%q is empty: give a name", e.key)
		}
	}
	return true
}

// unknownKey reports a key that the shape lacks. It returns the entry that was
// plainly meant, if any, so that one slip is one problem and not also a missing key.
func (r *reader) unknownKey(e entry, s *shape) entry {
	// YAML reads {host:h2} as a key without a value.
	if key, value, found := strings.Cut(e.key, ":"); found && value != "" && isNull(e.value) && slices.Contains(s.keys, key) {
		r.report(e.line, "%.64q lacks a space after the colon: write %.64q", e.key, key+": "+value)
		return entry{key, e.line, &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: value}}
	}
	// And {port: 80,443} as two keys.
	if e.key != "" && e.key[0] >= '0' && e.key[0] <= '9' && isNull(e.value) {
		r.report(e.line, "%.64q stands alone after a comma: put a list in brackets, as in [80, 443]", e.key)
		return entry{}
	}
	if advice, found := s.advice[e.key]; found {
		r.report(e.line, "unknown key %q: %s", e.key, advice)
		return entry{}
	}
	meant, guessed := s.guess(e.key)
	found := guessed
	if !found {
		meant, found = spelling.Nearest(e.key, s.keys)
	}
	if !found {
		r.report(e.line, "unknown key %.64q: the keys are %s", e.key, strings.Join(s.keys, ", "))
		return entry{}
	}
	r.report(e.line, "unknown key %.64q: did you mean %q?", e.key, meant)
	if guessed && !slices.Contains(s.required, meant) { // its value may have another form too
		return entry{}
	}
	return entry{meant, e.line, e.value}
}
