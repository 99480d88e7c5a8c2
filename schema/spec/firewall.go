package spec

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/weftnet/weft/schema"
)

var (
	setShape = shape{
		kind: "address set", example: "an address set such as {name: office, addresses: [192.0.2.0/24]}",
		keys:     []string{"name", "addresses"},
		required: []string{"name"},
	}
	groupShape = shape{
		kind: "security group", example: "a security group such as {name: web, in: [{allow: tcp, port: 80}]}",
		keys:        []string{"name", "in", "out"},
		required:    []string{"name"},
		evenIfBlank: firewallShape.keys,
		advice:      directionAdvice,
	}
	firewallShape = shape{
		example:     "a firewall such as {in: [{allow: tcp, port: 80}]}",
		keys:        []string{"in", "out"},
		evenIfBlank: []string{"in", "out"},
		advice:      directionAdvice,
	}
	ruleShape = shape{
		example:     "a rule such as {allow: tcp, port: 80}",
		keys:        []string{"allow", "deny", "reject", "from", "to", "port", "src_port", "log"},
		evenIfBlank: []string{"allow", "deny", "reject", "from", "to", "port", "src_port"},
		advice: map[string]string{
			"protocol": "the protocol is the verdict's value, as in {allow: tcp}",
			"dst_port": `did you mean "port"?`,
			"drop":     `did you mean "deny"?`,
		},
	}
	directionAdvice = map[string]string{
		"ingress": `did you mean "in"?`, "egress": `did you mean "out"?`, "firewall": `"in" and "out" stand here by themselves`,
	}
)

const (
	aPrefix = "an address, or a prefix such as 10.0.0.0/24"
	aPeer   = "an address, a prefix or a name"
)

func (r *reader) addressSet(item entry) (s schema.AddressSet, ok bool) {
	ok = r.object(item, &setShape, &s.Source, func(e entry) {
		if e.key == "name" {
			s.Name, _ = r.scalar(e, "a name")
		} else {
			s.Addresses = r.prefixes(e, s.Source)
		}
	})
	return s, ok
}

func (r *reader) securityGroup(item entry) (g schema.SecurityGroup, ok bool) {
	ok = r.object(item, &groupShape, &g.Source, func(e entry) {
		if e.key == "name" {
			g.Name, _ = r.scalar(e, "a name")
		} else {
			r.direction(e, &g.Firewall)
		}
	})
	return g, ok
}

// portPolicy reads the keys of a port's policy.
func (r *reader) portPolicy(e entry, source schema.Source, p *schema.PortPolicy) {
	switch e.key {
	case "firewall":
		p.Firewall = r.firewall(e)
	case "security_groups":
		p.SecurityGroups = words(r, e, source, "a name", func(name string) (string, error) { return name, nil })
	case "allowed_addresses":
		p.AllowedAddresses = r.prefixes(e, source)
	case "max_connections":
		p.MaxConnections = number(r, e, 1, schema.MaxConnections)
	}
}

func (r *reader) firewall(item entry) (f schema.Firewall) {
	r.object(item, &firewallShape, new(schema.Source), func(e entry) { r.direction(e, &f) })
	return f
}

// direction reads "in" or "out". Without a value it is listed all the same, so that a
// firewall whose last rule has been commented out stays shut.
func (r *reader) direction(e entry, f *schema.Firewall) {
	var items []entry
	if !isBlank(e.value) {
		items = r.items(e)
	}
	rules := make([]schema.FirewallRule, len(items))
	for i, item := range items {
		r.rule(item, &ruleShape, &rules[i], nil)
	}
	if e.key == "in" {
		f.In = rules
	} else {
		f.Out = rules
	}
}

// rule reads a firewall's rule or a layer's, and calls other for the keys that only a layer's has.
func (r *reader) rule(item entry, s *shape, rule *schema.FirewallRule, other func(entry)) {
	rule.Source.Line = item.line
	problems := len(r.problems)
	r.object(item, s, &rule.Source, func(e entry) {
		switch e.key {
		case "from":
			rule.From = choices(r, e, rule.Source, aPeer, schema.ParsePeer)
		case "to":
			rule.To = choices(r, e, rule.Source, aPeer, schema.ParsePeer)
		case "port":
			rule.Ports = choices(r, e, rule.Source, "a port or a range", schema.ParsePortRange)
		case "src_port":
			rule.SrcPorts = choices(r, e, rule.Source, "a port or a range", schema.ParsePortRange)
		case "log":
			rule.Log = r.flag(e)
		case "allow", "deny", "reject":
			if rule.Verdict != "" {
				r.report(e.line, "a rule has both %q and %q: make two rules of it", rule.Verdict, e.key)
				return
			}
			if rule.Verdict = schema.Verdict(e.key); isBlank(e.value) {
				r.report(e.line, `%q is empty: give a protocol such as tcp, or "any"`, e.key)
				return
			}
			rule.Protocol = parse(r, e, "one protocol such as tcp", schema.ParseProtocol)
		default:
			other(e)
		}
	})
	if rule.Verdict == "" && len(r.problems) == problems {
		r.report(item.line, `a rule needs one of "allow", "deny" and "reject", as in {allow: tcp, port: 80}`)
	}
}

// choices reads one of a rule's lists, which would match all if it were empty.
func choices[T any](r *reader, e entry, source schema.Source, want string, convert func(string) (T, error)) []T {
	if isEmpty(e.value) {
		r.report(e.line, "%q is empty: give %s, or leave the key out to match all", e.key, want)
		return nil
	}
	return words(r, e, source, want, convert)
}

func (r *reader) prefixes(e entry, source schema.Source) []netip.Prefix {
	return words(r, e, source, aPrefix, schema.ParsePrefix)
}

// words reads a list whose items may each hold several values with commas between them.
// It leaves out those that it reports, and notes the lines that are not the key's own.
func words[T any](r *reader, list entry, source schema.Source, want string, convert func(string) (T, error)) (values []T) {
	for _, item := range r.items(list) {
		if isBlank(item.value) {
			r.mismatch(item, want)
			continue
		}
		text, ok := r.scalar(item, want)
		if !ok {
			continue
		}
		r.visited += strings.Count(text, ",")
		if r.checkSize(item.value); r.stopped {
			return nil
		}
		for word := range strings.SplitSeq(text, ",") {
			word = strings.TrimSpace(word)
			value, err := convert(word)
			if errors.Is(err, errForm) {
				r.report(item.line, "%s: expected %s, not %.64q", list.key, want, word)
				continue
			} else if err != nil {
				r.report(item.line, "%s: %.64q %v", list.key, word, err)
				continue
			}
			if item.line != list.line {
				source.Keys[fmt.Sprintf("%s[%d]", list.key, len(values))] = item.line
			}
			values = append(values, value)
		}
	}
	return values
}
