package spec

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"strings"

	"go.yaml.in/yaml/v4"

	"github.com/weftnet/weft/schema"
)

const (
	anIP       = "an IP address"
	anEndpoint = `an endpoint such as web, or a port of one such as "web:2"`
	aPort      = "a port such as 80"
)

var (
	balancerShape = shape{
		kind: "load balancer", example: "a load balancer such as {name: web, address: 10.9.0.100, port: 80, backends: [web1, web2]}",
		keys:     []string{"name", "addresses", "protocol", "port", "backend_port", "direct", "health", "backends"},
		required: []string{"name", "addresses", "port"},
		wants:    map[string]string{"addresses": anIP, "port": aPort},
		synonyms: oneAddress,
		advice: map[string]string{
			"target_port": `did you mean "backend_port"?`, "endpoints": `did you mean "backends"?`, "dsr": `did you mean "direct"?`,
		},
	}
	healthShape = shape{
		example: "true, false, or a check such as {port: 8080, interval: 1s}",
		keys:    []string{"port", "interval", "rise", "fall", "from"},
		advice:  map[string]string{"timeout": `a probe waits for one "interval"`, "protocol": "probes have the balancer's protocol"},
	}
	backendShape = shape{
		example:  "a backend such as web1, or {endpoint: web1, weight: 2}",
		keys:     []string{"endpoint", "weight", "drain"},
		required: []string{"endpoint"},
		advice:   map[string]string{"name": `did you mean "endpoint"?`, "port": `all backends have the balancer's "backend_port"`},
	}
	sourceNATShape = shape{
		kind: "source NAT", example: "a source NAT such as {name: out, address: 10.9.0.200}",
		keys:        []string{"name", "addresses", "to", "ports", "block", "max_blocks"},
		required:    []string{"name", "addresses"},
		evenIfBlank: []string{"to"},
		wants:       map[string]string{"addresses": anIP},
		synonyms:    oneAddress,
		advice:      map[string]string{"endpoints": `an endpoint joins with "source_nat: NAME"`},
	}
	qosGroupShape = shape{
		kind: "QoS group", example: "a QoS group such as {name: gold, in: 1Gbit, out: 1Gbit}",
		keys:     []string{"name", "in", "out"},
		required: []string{"name"},
		advice:   rateAdvice,
	}
	natShape = shape{
		example:  "an address, or a pair such as {inside: 10.9.0.11, outside: 10.9.0.211}",
		keys:     []string{"inside", "outside"},
		required: []string{"outside"},
		wants:    map[string]string{"outside": anIP},
	}
	qosShape = shape{
		example: "limits such as {in: 100Mbit, out: 50Mbit}, or a group as in {group: gold}",
		keys:    []string{"group", "weight", "in", "out", "dscp", "mss"},
		advice:  rateAdvice,
	}
	limitShape = shape{
		example: "a bandwidth such as 100Mbit, or {cap: 100Mbit, reserve: 10Mbit}",
		keys:    []string{"cap", "reserve"},
		advice:  map[string]string{"max": `did you mean "cap"?`, "min": `did you mean "reserve"?`},
	}
	billingShape = shape{
		example:     "a billing class such as {name: office, peers: [192.0.2.0/24]}",
		keys:        []string{"name", "peers"},
		required:    []string{"name"},
		evenIfBlank: []string{"peers"},
	}
	mirrorShape = shape{
		example:  "one endpoint, or a mirror such as {to: collector, direction: in}",
		keys:     []string{"to", "direction"},
		required: []string{"to"},
	}
	oneAddress = map[string]string{"address": "addresses"}
	rateAdvice = map[string]string{
		"ingress": `did you mean "in"?`, "egress": `did you mean "out"?`,
		"cap": perDirection, "reserve": perDirection, "rate": perDirection, "bandwidth": perDirection,
	}
)

const perDirection = `each direction has its own, under "in" and "out"`

// services reads the keys of a network's services.
func (r *reader) services(e entry, s *schema.Services) {
	switch e.key {
	case "load_balancers":
		s.LoadBalancers = objects(r, e, r.balancer)
	case "source_nats":
		s.SourceNATs = objects(r, e, r.sourceNAT)
	case "qos_groups":
		s.QoSGroups = objects(r, e, r.qosGroup)
	}
}

func (r *reader) balancer(item entry) (b schema.LoadBalancer, ok bool) {
	b.Protocol = schema.TCP
	ok = r.object(item, &balancerShape, &b.Source, func(e entry) {
		switch e.key {
		case "name":
			b.Name, _ = r.scalar(e, "a name")
		case "addresses":
			b.Addresses = r.serviceAddresses(e, b.Source)
		case "protocol":
			b.Protocol = parse(r, e, "tcp or udp", parseBalancedProtocol)
		case "port":
			b.Port = r.transportPort(e)
		case "backend_port":
			b.BackendPort = r.transportPort(e)
		case "direct":
			b.Direct = r.flag(e)
		case "health":
			b.Health = r.health(e, b.Source)
		case "backends":
			for _, item := range r.items(e) {
				b.Backends = append(b.Backends, r.backends(item)...)
			}
		}
	})
	return b, ok
}

func parseBalancedProtocol(text string) (schema.Protocol, error) {
	if p, err := schema.ParseProtocol(text); err == nil && (p == schema.TCP || p == schema.UDP) {
		return p, nil
	}
	return 0, errors.New("cannot be balanced: write tcp or udp, whichever carries the service")
}

func parseBackend(text string) (schema.PortRef, error) {
	ref, err := parsePortRef(text)
	if _, notAddress := netip.ParseAddrPort(text); notAddress == nil {
		return ref, errors.New(`is an address and a port: give an endpoint's name, and the port as the balancer's "backend_port"`)
	}
	if _, port, _ := strings.Cut(text, ":"); err != nil && port != "" && strings.Trim(port, "0123456789") == "" {
		return ref, fmt.Errorf(`%w: a TCP or UDP port goes in the balancer's "backend_port"`, err)
	}
	return ref, err
}

func (r *reader) transportPort(e entry) uint16 { return number[uint16](r, e, 1, math.MaxUint16) }

func (r *reader) mss(e entry) uint16 { return number[uint16](r, e, schema.MinMSS, math.MaxUint16) }

func (r *reader) rate(e entry) uint64 { return parse(r, e, aBandwidth, parseRate) }

// serviceAddresses keeps the order in which they are written.
func (r *reader) serviceAddresses(e entry, source schema.Source) []netip.Addr {
	if isEmpty(e.value) {
		r.report(e.line, "%q is empty: give %s", e.key, anIP)
		return nil
	}
	return words(r, e, source, anIP, parseIP)
}

func (r *reader) health(item entry, owner schema.Source) *schema.HealthCheck {
	h := &schema.HealthCheck{}
	if item.value.Kind != yaml.MappingNode {
		if !parse(r, item, healthShape.example, parseBool) {
			return nil
		}
		return h
	}
	r.part(item, &healthShape, owner, func(e entry) {
		switch e.key {
		case "port":
			h.Port = r.transportPort(e)
		case "interval":
			h.Interval = parse(r, e, "a time such as 500ms or 5s", parseInterval)
		case "rise":
			h.Rise = number(r, e, 1, schema.MaxHealthProbes)
		case "fall":
			h.Fall = number(r, e, 1, schema.MaxHealthProbes)
		case "from":
			h.From = parse(r, e, anIP, parseIP)
		}
	})
	return h
}

// backends reads one item of the list, which may be several names with commas between them.
func (r *reader) backends(item entry) (all []schema.Backend) {
	if item.value.Kind == yaml.ScalarNode {
		for _, port := range words(r, item, schema.Source{}, anEndpoint, parseBackend) {
			all = append(all, schema.Backend{Source: schema.Source{Line: item.line}, PortRef: port})
		}
		return all
	}
	var b schema.Backend
	if !r.object(item, &backendShape, &b.Source, func(e entry) {
		switch {
		case e.key == "endpoint":
			b.PortRef = parse(r, e, anEndpoint, parseBackend)
		case e.key == "drain":
			b.Drain = r.flag(e)
		case e.value.Value == "0":
			r.report(e.line, `a backend's weight cannot be 0: write "drain: true" to give it no new connections`)
		default:
			b.Weight = number[uint32](r, e, 1, schema.MaxWeight)
		}
	}) {
		return nil
	}
	return []schema.Backend{b}
}

func (r *reader) sourceNAT(item entry) (n schema.SourceNAT, ok bool) {
	ok = r.object(item, &sourceNATShape, &n.Source, func(e entry) {
		switch e.key {
		case "name":
			n.Name, _ = r.scalar(e, "a name")
		case "addresses":
			n.Addresses = r.serviceAddresses(e, n.Source)
		case "to":
			n.To = choices(r, e, n.Source, aPeer, schema.ParsePeer)
		case "ports":
			n.Ports = parse(r, e, "one range such as 1024-65535", func(s string) (schema.PortRange, error) {
				ports, err := schema.ParsePortRange(s)
				if err == nil && ports.Last == 0 { // which would be taken for the default
					err = errForm
				}
				return ports, err
			})
		case "block":
			n.Block = number(r, e, 1, math.MaxUint16)
		case "max_blocks":
			n.MaxBlocks = number(r, e, 1, math.MaxUint16)
		}
	})
	return n, ok
}

func (r *reader) qosGroup(item entry) (g schema.QoSGroup, ok bool) {
	ok = r.object(item, &qosGroupShape, &g.Source, func(e entry) {
		switch e.key {
		case "name":
			g.Name, _ = r.scalar(e, "a name")
		case "in":
			g.In = r.rate(e)
		case "out":
			g.Out = r.rate(e)
		}
	})
	return g, ok
}

// portServices reads the keys of a port's services. They share the port's source.
func (r *reader) portServices(e entry, source schema.Source, s *schema.PortServices) {
	switch e.key {
	case "nat":
		for _, item := range r.items(e) {
			s.NAT = append(s.NAT, r.staticNATs(item)...)
		}
	case "source_nat":
		s.SourceNAT, _ = r.scalar(e, "a name")
	case "qos":
		s.QoS = r.qos(e, source)
	case "billing":
		s.Billing = objects(r, e, r.billingClass)
	case "mirror":
		s.Mirror = r.mirror(e, source)
	default:
		return
	}
	s.Source = source
}

// staticNATs reads one item of the list, which may be several outside addresses with commas between them.
func (r *reader) staticNATs(item entry) (all []schema.StaticNAT) {
	if item.value.Kind == yaml.ScalarNode {
		for _, ip := range words(r, item, schema.Source{}, natShape.example, parseIP) {
			all = append(all, schema.StaticNAT{Source: schema.Source{Line: item.line}, Outside: ip})
		}
		return all
	}
	var n schema.StaticNAT
	if !r.object(item, &natShape, &n.Source, func(e entry) {
		if ip := parse(r, e, anIP, parseIP); e.key == "inside" {
			n.Inside = ip
		} else {
			n.Outside = ip
		}
	}) {
		return nil
	}
	return []schema.StaticNAT{n}
}

func (r *reader) qos(item entry, owner schema.Source) (q schema.QoS) {
	r.part(item, &qosShape, owner, func(e entry) {
		switch e.key {
		case "group":
			q.Group, _ = r.scalar(e, "a name")
		case "weight":
			q.Weight = number[uint32](r, e, 1, schema.MaxWeight)
		case "in":
			q.In = r.limit(e)
		case "out":
			q.Out = r.limit(e)
		case "dscp":
			q.DSCP = new(number[uint8](r, e, 0, schema.MaxDSCP))
		case "mss":
			q.MSS = r.mss(e)
		}
	})
	return q
}

func (r *reader) limit(item entry) (l schema.Limit) {
	if item.value.Kind == yaml.ScalarNode {
		return schema.Limit{Cap: r.rate(item)}
	}
	r.object(item, &limitShape, new(schema.Source), func(e entry) {
		if e.key == "cap" {
			l.Cap = r.rate(e)
		} else {
			l.Reserve = r.rate(e)
		}
	})
	return l
}

func (r *reader) billingClass(item entry) (c schema.BillingClass, ok bool) {
	ok = r.object(item, &billingShape, &c.Source, func(e entry) {
		if e.key == "name" {
			c.Name, _ = r.scalar(e, "a name")
		} else {
			c.Peers = choices(r, e, c.Source, aPeer, schema.ParsePeer)
		}
	})
	return c, ok
}

func (r *reader) mirror(item entry, owner schema.Source) *schema.Mirror {
	m := &schema.Mirror{In: true, Out: true}
	if item.value.Kind != yaml.MappingNode {
		owner.Keys["mirror.to"] = item.line
		m.To = parse(r, item, mirrorShape.example, parsePortRef)
		return m
	}
	r.part(item, &mirrorShape, owner, func(e entry) {
		if e.key == "to" {
			m.To = parse(r, e, anEndpoint, parsePortRef)
			return
		}
		direction := parse(r, e, "in, out or both", func(s string) (string, error) {
			if s = strings.ToLower(s); s != "in" && s != "out" && s != "both" {
				return "", errForm
			}
			return s, nil
		})
		m.In, m.Out = direction != "out", direction != "in"
	})
	return m
}
