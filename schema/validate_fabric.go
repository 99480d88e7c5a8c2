package schema

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/weftnet/weft/schema/spelling"
)

// maxHintWork bounds the bytes of names that are searched for a misspelt one.
const maxHintWork = 1 << 20

// A fabricValidator checks the fabric documents, which together are one fabric.
type fabricValidator struct {
	*validator
	nodes    claims[string]
	names    []string // in the order written
	kinds    map[string]NodeKind
	dpids    claims[uint64]
	cabled   claims[PhysEnd]
	hintWork int
}

// fabric runs after the networks have claimed their interfaces.
func (v *validator) fabric(docs []Document) {
	var parts []*Document
	nodes, links := 0, 0
	for i := range docs {
		d := &docs[i]
		if d.Fabric == nil {
			continue
		}
		parts = append(parts, d)
		r := v.problems.about(d, d.Source, "", "")
		if key := d.networkKey(); key != "" {
			r.add(key, `%q cannot stand beside "fabric": indent it if it is the fabric's, or start a document for the network with "---"`, key)
		}
		if nodes += len(d.Fabric.Nodes); nodes > MaxFabricNodes {
			r.add("fabric", "%d nodes are more than the %d that the fabric may have", nodes, MaxFabricNodes)
			return
		}
		if links += len(d.Fabric.Links); links > MaxFabricLinks {
			r.add("fabric", "%d links are more than the %d that the fabric may have", links, MaxFabricLinks)
			return
		}
	}
	if parts == nil {
		return
	}
	f := fabricValidator{validator: v, nodes: claims[string]{}, kinds: map[string]NodeKind{}, dpids: claims[uint64]{}, cabled: claims[PhysEnd]{}}
	for _, d := range parts {
		for i := range d.Fabric.Nodes {
			f.physNode(d, &d.Fabric.Nodes[i])
		}
	}
	for _, d := range parts {
		for i := range d.Fabric.Links {
			f.physLink(d, &d.Fabric.Links[i])
		}
	}
}

// A setKey says whether a key has a value.
type setKey struct {
	key string
	set bool
}

// networkKey returns a key that only a network's document may have, if d has one.
func (d *Document) networkKey() string {
	for _, k := range []setKey{
		{"tenant", d.Tenant != ""}, {"network", d.Network != ""}, {"app", d.App != ""}, {"spread", d.Spread},
		{"switches", len(d.Switches) > 0}, {"links", len(d.Links) > 0}, {"endpoints", len(d.Endpoints) > 0},
		{"security_groups", len(d.SecurityGroups) > 0}, {"address_sets", len(d.AddressSets) > 0},
		{"load_balancers", len(d.LoadBalancers) > 0}, {"source_nats", len(d.SourceNATs) > 0}, {"qos_groups", len(d.QoSGroups) > 0},
	} {
		if k.set {
			return k.key
		}
	}
	return ""
}

func (f *fabricValidator) physNode(d *Document, n *PhysNodeSpec) {
	r := f.problems.about(d, n.Source, "node", n.Name)
	if n.Name == "" {
		r.missing("name")
	} else if first, taken := f.nodes.take(n.Name, claim{by: r}); taken {
		r.add("name", "duplicate name: there is already a node of that name%s", first.by.where("name"))
	} else if f.kinds[n.Name] = n.Kind; checkName(n.Name, maxHostNameLength) != nil {
		r.add("name", "name %.64q %v", n.Name, checkName(n.Name, maxHostNameLength))
	} else {
		f.names = append(f.names, n.Name)
	}
	if n.Rules < 0 || n.Rules > MaxRules {
		r.add("rules", "a table of %d rules is outside 1 to %d", n.Rules, MaxRules)
	}
	switch n.Kind {
	case SwitchNode:
		if first, taken := f.dpids.take(n.DPID, claim{by: r, key: "dpid"}); taken && n.DPID != 0 {
			r.add("dpid", "duplicate dpid: %s is already used by %s", formatDPID(n.DPID), first)
		}
		for _, k := range []setKey{{"cores", n.Cores != 0}, {"bandwidth", n.Bandwidth != 0}, {"latency", n.Latency != 0}, {"underlay", n.NoUnderlay}} {
			if k.set {
				r.add(k.key, `%q is for a host, and this is a switch: remove it, or write "kind: host"`, k.key)
			}
		}
	case HostNode:
		if n.DPID != 0 {
			r.add("dpid", `"dpid" is for a switch, and this is a host: remove it, or write "kind: switch"`)
		}
		r.checkCores(n.Cores)
		r.checkCapacity(n.Bandwidth, n.Latency)
		if n.NoUnderlay && (n.Bandwidth != 0 || n.Latency != 0) {
			r.add("underlay", `"bandwidth" and "latency" describe the underlay, which is off: state them on the host's links`)
		}
	case "":
		if !n.Source.has("kind") {
			r.add("kind", `"kind" is missing: write host or switch`)
		}
	default:
		r.add("kind", "unknown kind %.64q: write host or switch", n.Kind)
	}
}

func (r reporter) checkCapacity(bandwidth Bandwidth, latency time.Duration) {
	if bandwidth < 0 || bandwidth > MaxBandwidth {
		r.add("bandwidth", "a bandwidth of %s is outside 1bit to %s", bandwidth, MaxBandwidth)
	}
	r.checkLatency("latency", latency)
}

func (f *fabricValidator) physLink(d *Document, l *PhysLinkSpec) {
	r := f.problems.about(d, l.Source, fmt.Sprintf("link [%s, %s]", printable(l.Ends[0]), printable(l.Ends[1])), "")
	r.checkCapacity(l.Bandwidth, l.Latency)
	if node := l.Ends[0].Node; node != "" && node == l.Ends[1].Node {
		r.add("ends", "both ends are on one node, and no path visits a node twice: remove the link")
		return
	}
	for i, end := range l.Ends {
		key := "ends[" + strconv.Itoa(i) + "]"
		switch kind, known := f.kinds[end.Node]; {
		case end.Node == "" && !l.Source.has("ends"):
			r.missing("ends")
			return
		case end.Node == "":
		case !known:
			r.add(key, "unknown node %.64q: %s", end.Node, f.nodeHint(end.Node))
		case end.Port != "":
			f.physPort(r, key, end, kind)
		}
	}
}

// printable returns the end in a form that is safe to print even if it is invalid.
func printable(e PhysEnd) string {
	text := cmp.Or(e.String(), "?")
	if len(text) > 64 || strings.ContainsFunc(text, notGraphic) {
		return fmt.Sprintf("%.64q", text)
	}
	return text
}

func notGraphic(r rune) bool { return r <= ' ' || r > '~' }

func (f *fabricValidator) physPort(r reporter, key string, end PhysEnd, kind NodeKind) {
	check := checkSwitchPort
	if kind == HostNode {
		check = checkInterface
	}
	if err := check(end.Port); err != nil {
		r.add(key, "port %.64q %v", end.Port, err)
	} else if first, taken := f.cabled.take(end, claim{by: r, key: key}); taken {
		r.add(key, "duplicate port: %s is already used by %s", printable(end), first)
	} else if first, taken := f.interfaces[attachment{end.Node, end.Port}]; taken {
		r.add(key, "%s is also the interface of %s of network %.128q: a port has a link or an endpoint, not both",
			printable(end), first, first.network.Tenant+"/"+first.network.Network)
	}
}

// checkSwitchPort checks the number or the name of an OpenFlow switch's port. A number
// has one spelling, so that two links cannot have one port under two.
func checkSwitchPort(port string) error {
	if strings.Trim(port, "0123456789") == "" {
		n, err := strconv.ParseUint(port, 10, 32)
		if err != nil || n == 0 || n > MaxPortNumber {
			return fmt.Errorf("is outside 1 to %d", uint32(MaxPortNumber))
		}
		if port[0] == '0' {
			return fmt.Errorf("has a leading zero: write %d", n)
		}
	}
	if len(port) > maxInterfaceBytes || strings.ContainsFunc(port, notGraphic) {
		return fmt.Errorf("is not up to %d ASCII characters without spaces: give the port's number", maxInterfaceBytes)
	}
	return nil
}

func (f *fabricValidator) nodeHint(unknown string) string {
	if f.hintWork += len(f.names) * len(unknown); f.hintWork <= maxHintWork {
		if nearest, found := spelling.Nearest(unknown, f.names); found {
			return fmt.Sprintf("did you mean %q?", nearest)
		}
	}
	return `add it under "nodes"`
}
