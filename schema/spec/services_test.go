package spec

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/weftnet/weft/schema"
)

const (
	served = "tenant: t\nnetwork: n\nswitches: [{name: s, subnets: [10.0.0.0/24, 'fd00::/64']}, {name: p, pinned: true, subnets: 10.1.0.0/24}]\naddress_sets: {name: office}\n"
	peers  = "endpoints:\n- {name: web, switch: s, ips: 10.0.0.5}\n- {name: gw, ports: [{switch: s}, {switch: s}]}\n- {name: far, switch: p}\n"
	// Each of these is followed by text on line 9, and the last by text on line 13.
	withBalancer  = served + peers + "load_balancers: "
	withSourceNAT = served + peers + "source_nats: "
	withServices  = served + "qos_groups: {name: gold, in: 1Gbit}\nsource_nats: {name: out, address: 10.0.0.200, ports: 1000-1299}\n" + peers +
		"- name: a\n  switch: s\n  "
)

func sample(t testing.TB, name string) string {
	t.Helper()
	text, err := os.ReadFile("testdata/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func parsed(t *testing.T, text string) []schema.Document {
	t.Helper()
	docs, err := Parse("f", []byte(text))
	if err != nil {
		t.Fatalf("%.1000s\ngives %.1000v", text, err)
	}
	return docs
}

// eachHasOneProblem takes texts, each followed by a part of its message.
func eachHasOneProblem(t *testing.T, pairs ...string) {
	t.Helper()
	for i := 0; i < len(pairs); i += 2 {
		text, want := pairs[i], pairs[i+1]
		_, err := Parse("f", []byte(text))
		if got := fmt.Sprint(err); strings.Contains(got, "\n") || !strings.Contains(got, want) {
			t.Errorf("...%s:\n got %.600s\nwant %s", text[max(len(text)-150, 0):], got, want)
		}
	}
}

func repeated(n int, format string) string {
	var b strings.Builder
	for i := range n {
		fmt.Fprintf(&b, format, i)
	}
	return b.String()
}

func TestServicesAreRead(t *testing.T) {
	d := parsed(t, sample(t, "services.yaml"))[0]
	var got strings.Builder
	for _, b := range d.LoadBalancers {
		fmt.Fprintln(&got, b.Name, b.Addresses, b.Protocol, b.Port, b.BackendPort, b.Direct, b.Health)
		for _, e := range b.Backends {
			fmt.Fprintln(&got, e.PortRef, e.Weight, e.Drain)
		}
	}
	n, g := d.SourceNATs[0], d.QoSGroups[0]
	fmt.Fprintln(&got, n.Name, n.Addresses, n.To, n.Ports, n.Block, n.MaxBlocks)
	fmt.Fprintln(&got, g.Name, g.In, g.Out)
	for _, s := range []schema.PortServices{d.Endpoints[0].Services, d.Endpoints[1].Ports[1].Services} {
		for _, nat := range s.NAT {
			fmt.Fprintln(&got, nat.Inside, nat.Outside)
		}
		for _, c := range s.Billing {
			fmt.Fprintln(&got, c.Name, c.Peers)
		}
		q := s.QoS
		fmt.Fprintln(&got, *s.Mirror, s.SourceNAT, q.Group, q.Weight, q.In, q.Out, q.DSCP != nil && *q.DSCP == 0, q.MSS)
	}
	const want = `web [10.9.0.100 fd00:9::100] tcp 80 8080 false &{8081 10.9.0.250 500ms 4 5}
a 0 false
b:2 0 false
c 2 true
dns [10.9.0.101] udp 53 0 true <nil>
out [10.9.0.200] [10.9.0.0/24 office] 2048-65535 128 8
gold 1000000000 2000000000
10.9.0.11 10.9.0.211
invalid IP fd00:9::211
office [office 198.51.100.0/24]
rest []
{collector true false} out gold 2 {100000000 10000000} {50000000 0} true 1300
invalid IP 10.9.0.212
{collector true true}   0 {0 0} {0 0} false 0
`
	if got.String() != want {
		t.Errorf("got\n%swant\n%s", &got, want)
	}
	if s := d.Endpoints[2].Services; s.Source.Keys != nil {
		t.Errorf("a port without services has %+v", s)
	}
}

func TestSpellingsOfAnInterval(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"true": 0, "{}": 0, "{interval: 100ms}": time.Second / 10, "{interval: 0.5 s}": time.Second / 2, "{interval: 90 seconds}": 90 * time.Second,
		"{interval: 1m30s}": 90 * time.Second, "{interval: 5 min}": 5 * time.Minute, "{interval: 1h}": time.Hour,
	} {
		if h := parsed(t, withBalancer+"{name: b, address: 10.0.0.100, port: 80, health: "+text+"}")[0].LoadBalancers[0].Health; h == nil || h.Interval != want {
			t.Errorf("%s: got %v, want %s", text, h, want)
		}
	}
}

func TestServicesThatAreSound(t *testing.T) {
	for _, text := range []string{
		withBalancer + `[{name: a, address: 192.0.2.1, port: 80}, {name: b, address: 192.0.2.1, port: 81}, {name: c, address: 192.0.2.1, port: 80, protocol: udp}]`,
		withBalancer + `{name: b, addresses: ["fd00::100", 10.0.0.100], port: 80, backends: "gw:1, gw:2", health: {from: 10.0.0.100}}`,
		withBalancer + `[&a {name: a, address: 10.0.0.100, port: 80, direct: true, backends: web, health: {from: 10.0.0.250}}, {<<: *a, name: b, port: 81}]`,
		withServices + "allowed_addresses: 10.0.0.100\nload_balancers: {name: b, address: 10.0.0.100, port: 80, direct: true, backends: a}",
		withServices + "ips: [10.0.0.7, 10.0.0.6]\n  nat: [192.0.2.1, {inside: 10.0.0.7, outside: 192.0.2.2}]",
		withServices + "host: h1\n  qos: &q {group: gold, in: {reserve: 1Gbit}}\n- {name: b, switch: s, host: h2, qos: *q}\n- {name: c, switch: s, qos: *q}",
		withServices + "mirror: web\n- {name: b, switch: s, mirror: web}",
		served + "links: {ends: [s, bare]}\nendpoints: {name: a, switch: bare, nat: '2001:db8::1'}",
	} {
		parsed(t, strings.Replace(text, "switches: [", "switches: [{name: bare}, ", 1))
	}
}

func TestBalancerProblems(t *testing.T) {
	const b = withBalancer + "{name: b, address: 10.0.0.100, port: 80, "
	eachHasOneProblem(t,
		withBalancer+`web`, `expected a load balancer such as`,
		withBalancer+`{name: b, port: 80}`, `f:9: load balancer "b": "addresses" is missing`,
		withBalancer+`{name: b, address: [], port: 80}`, `"addresses" is empty: give an IP address`,
		withBalancer+`{name: b, address: , port: 80}`, `"addresses" is empty: give an IP address`,
		withBalancer+`{name: b, address: 10.0.0.300, port: 80}`, `addresses: expected an IP address, not "10.0.0.300"`,
		withBalancer+`{name: b, address: 10.0.0.100}`, `"port" is missing`,
		withBalancer+`{name: b, address: 10.0.0.100, port: }`, `"port" is empty: give a port`,
		withBalancer+`{name: b, address: 10.0.0.100, port: 0}`, `from 1 to 65535`,
		withBalancer+`{name: b, address: 224.0.0.1, port: 80}`, `use a unicast address`,
		withBalancer+`{name: b, address: 10.0.0.5, port: 80}`, `10.0.0.5 is the own address of endpoint "web" (line 6)`,
		withBalancer+`{name: b, addresses: [10.0.0.100, 10.0.0.101], port: 80}`, `10.0.0.101 is a second IPv4 address`,
		withBalancer+"\n- &b {name: b, address: 10.0.0.100, port: 80}\n- {<<: *b, name: c}", `f:11: load balancer "c": tcp port 80 of 10.0.0.100 is already that of load balancer "b" (line 10)`,
		withBalancer+"\n- &b {name: b, address: 10.0.0.100, port: 80}\n- {<<: *b, port: 81}", `duplicate name`,
		withBalancer+`{name: b, address: "fd00::100", port: 80, backends: web}`, `backend "web" has no IPv6 address`,
		withBalancer+`{name: b, address: "fd00::100", port: 80, backends: far}`, `backend "far" has no IPv6 address`,
		b+`addresses: 10.0.0.101}`, `duplicate key "addresses"`,
		b+`protocol: sctp}`, `write tcp or udp`,
		b+`protocol: tpc}`, `write tcp or udp`,
		b+`direct: true, backend_port: 8080}`, `"backend_port" must be 80`,
		b+"backends: [web,\n wbe]}", `f:10: load balancer "b": backends: unknown endpoint "wbe": did you mean "web"?`,
		b+`backends: gw}`, `endpoint "gw" has 2 ports: name one, as in "gw:1"`,
		b+`backends: "gw:3"}`, `has no port 3`,
		b+`backends: "web:8080"}`, `one of the endpoint's own ports`,
		b+`backends: "10.0.0.5:80"}`, `is an address and a port: give an endpoint's name`,
		b+`backends: [web, "web:1"]}`, `duplicate backend "web"`,
		b+`backends: [{weight: 2}]}`, `"endpoint" is missing`,
		b+`backends: [{endpoint: web, weight: 0}]}`, `write "drain: true"`,
		b+`backends: [{endpoint: web, weight: 65536}]}`, `from 1 to 65535`,
		b+`backends: [`+strings.Repeat("web,", schema.MaxBackends+1)+`]}`, `4097 backends are more than the 4096`,
		b+`health: http}`, `health: expected true, false, or a check`,
		b+`health: {interval: 99ms}}`, `outside 100ms to 1h`,
		b+`health: {interval: 61m}}`, `outside 100ms to 1h`,
		b+`health: {interval: 5}}`, `has no unit`,
		b+`health: {rise: 0}}`, `from 1 to 100`,
		b+`health: {from: "fd00::9"}}`, `give an IPv4 address`,
		b+"health: {\n from: 10.0.0.5}}", `f:10: load balancer "b": 10.0.0.5 is the own address`,
		b+`direct: true, health: true}`, `its probes need "from"`,
		b+`direct: true, health: {from: }}`, `"from"`,
		b+`direct: true, health: {from: 10.0.0.100}}`, `probes cannot come from a direct balancer's address`,
		b+`direct: true, backends: web, health: {from: 10.1.0.9}}`, `outside the backends' subnets (10.0.0.0/24, fd00::/64)`,
		withServices+"allowed_addresses: 10.0.0.100\nload_balancers: {name: b, address: 10.0.0.100, port: 80}", `is an allowed address of endpoint "a" (line 13)`,
		served+"load_balancers: ["+strings.Repeat("{},", schema.MaxLoadBalancers+1)+"]", `4097 load balancers`,
		"fabric: {nodes: []}\nload_balancers: {name: b}", `"load_balancers" cannot stand beside "fabric"`,
	)
}

func TestNATProblems(t *testing.T) {
	const n = withSourceNAT + "{name: out, address: 10.0.0.200, "
	eachHasOneProblem(t,
		withSourceNAT+`{name: out}`, `f:9: source NAT "out": "addresses" is missing`,
		n+`to: []}`, `"to" is empty`,
		n+`to: ofice}`, `did you mean "office"?`,
		n+`to: "fd00::/8"}`, `the NAT has no such address`,
		n+`ports: 0-1023}`, `begin at 1`,
		n+`ports: 0}`, `expected one range`,
		n+`ports: 9-1}`, `runs backwards`,
		n+`ports: 1000-1099}`, `a block of 256 ports does not fit in ports 1000-1099`,
		n+`block: 0}`, `from 1 to 65535`,
		n+"}\nload_balancers: {name: b, address: 10.0.0.200, port: 80}", `duplicate address: 10.0.0.200 is already used by load balancer "b" (line 10)`,
		withServices+`source_nat: otu`, `f:13: endpoint "a": unknown source NAT "otu": did you mean "out"?`,
		withServices+"source_nat: out\n- {name: b, switch: s, source_nat: out}", `f:14: endpoint "b": source NAT "out" has no block of ports left`,
		withServices+`nat: 10.0.0.200`, `already used by source NAT "out" (line 6)`,
		withServices+`nat: 10.0.0.5`, `the own address of endpoint "web"`,
		withServices+`nat: true`, `nat: expected an address, or a pair`,
		withServices+`nat: {inside: 10.0.0.9}`, `"outside" is missing`,
		withServices+`nat: {inside: x, outside: 192.0.2.1}`, `inside: expected an IP address`,
		withServices+`nat: {inside: "fd00::9", outside: 192.0.2.1}`, `give both the same family`,
		withServices+`nat: {inside: 10.0.0.5, outside: 192.0.2.1}`, `is the address of endpoint "web"`,
		withServices+`nat: [192.0.2.1, 192.0.2.2]`, `already has an outside one`,
		withServices+"ips: [10.0.0.7, 10.0.0.6]\n  nat: [192.0.2.1, {inside: 10.0.0.6, outside: 192.0.2.2}]", `already has an outside one`,
		withServices+"ips: 10.0.0.6\n  nat: {inside: 10.0.0.7, outside: 192.0.2.1}", `not one of the port's addresses (10.0.0.6)`,
		withServices+"ips: []\n  nat: 192.0.2.1", `has no IPv4 address`,
		served+`endpoints: {name: a, nat: 192.0.2.1, ports: {switch: s}}`, `"nat" cannot stand beside "ports"`,
		served+`endpoints: {name: a, ports: [{switch: s, nat: 192.0.2.1}, {switch: s, nat: 192.0.2.1}]}`, `endpoint "a:2": duplicate address`,
	)
}

func TestQoSBillingAndMirrorProblems(t *testing.T) {
	eachHasOneProblem(t,
		served+`qos_groups: {name: g, in: 100}`, `has no unit`,
		served+`qos_groups: {name: g, out: 2Tbit}`, `above the 1Tbit`,
		withServices+`qos: gold`, `or a group as in {group: gold}`,
		withServices+`qos: {cap: 1Mbit}`, `each direction has its own`,
		withServices+"qos:\n    mss: 600\n    group: glod", `f:15: endpoint "a": qos: unknown group "glod": did you mean "gold"?`,
		withServices+`qos: {weight: 2}`, `add "group"`,
		withServices+`qos: {dscp: 64}`, `from 0 to 63`,
		withServices+`qos: {mss: 535}`, `from 536 to 65535`,
		withServices+`qos: {in: {reserve: 1Mbit}}`, `add "group", or remove "reserve"`,
		withServices+`qos: {group: gold, out: {reserve: 1Mbit}}`, `group "gold" has no cap for "out"`,
		strings.Replace(withServices, "1Gbit}", "1Gbit, out: }", 1)+`qos: {group: gold, out: {reserve: 1Mbit}}`, `"out"`,
		withServices+`qos: {group: gold, in: {cap: 1Mbit, reserve: 2Mbit}}`, `above its cap of 1Mbit`,
		withServices+`qos: {group: gold, in: {reserve: 2Gbit}}`, `above the 1Gbit of group "gold"`,
		withServices+"host: h\n  qos: &q {group: gold, in: {reserve: 600Mbit}}\n- {name: b, host: h, ports: {switch: s, qos: *q}}", `f:15: endpoint "b": qos: with it, the ports of group "gold" on host "h" reserve 1.2Gbit`,
		withServices+`billing: {peers: office}`, `endpoint "a": billing class: "name" is missing`,
		withServices+`billing: {name: x, peers: []}`, `"peers" is empty`,
		withServices+`billing: {name: x, peers: ofice}`, `billing class "x": peers: unknown address set or security group "ofice"`,
		withServices+`billing: [{name: x, peers: office}, {name: x}]`, `duplicate name`,
		withServices+`billing: [{name: rest}, {name: x, peers: office}]`, `put it last`,
		withServices+`billing: [`+repeated(65, "{name: c%d, peers: office},")+`]`, `65 billing classes`,
		withServices+`mirror: wbe`, `f:13: endpoint "a": mirror: unknown endpoint "wbe": did you mean "web"?`,
		withServices+`mirror: [web, far]`, `expected one endpoint`,
		withServices+`mirror: {direction: in}`, `mirror: "to" is missing`,
		withServices+`mirror: {to: web, direction: up}`, `expected in, out or both`,
		withServices+`mirror: a`, `the port itself`,
		withServices+`mirror: far`, `"far" is on pinned switch "p"`,
		withServices+"\n- {name: b, switch: p, mirror: a}", `"b" is on pinned switch "p"`,
		withServices+"mirror: b\n- {name: b, switch: s, mirror: web}", `"b" has a mirror itself`,
	)
}

func TestAnOpenFlowSwitchRunsNoServices(t *testing.T) {
	const file = "fabric: {nodes: [{name: n1, kind: switch}, {name: h1, kind: host}], links: {ends: [n1, h1]}}\n---\n" +
		"tenant: t\nnetwork: n\nswitches: {name: s, node: n1, subnets: 10.0.0.0/24}\nendpoints:\n- name: a\n  switch: s\n  host: n1\n"
	const balancer = "load_balancers: {name: b, address: 10.0.0.100, port: 80, backends: a"
	for text, want := range map[string]string{
		"  nat: 192.0.2.1":           `runs no services: remove "nat"`,
		"  qos: {dscp: 0}":           `runs no services: remove "qos"`,
		balancer + ", health: true}": `remove "health" from load balancer "b"`,
		balancer + "}":               "<nil>",
	} {
		docs := parsed(t, file+text)
		planner, err := schema.NewPlanner(docs)
		if err != nil {
			t.Fatal(err)
		}
		if _, err := planner.Place(docs[1]); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v, want %s", text, err, want)
		}
	}
}
