package spec

import (
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/weftnet/weft/schema"
)

// readFabric returns the fabric of a file's one document, without its lines.
func readFabric(t rapid.TB, text []byte) *schema.FabricSpec {
	t.Helper()
	docs, err := Parse("f", text)
	if err != nil {
		t.Fatalf("%v, in\n%s", err, text)
	}
	f := docs[0].Fabric
	for i := range f.Nodes {
		f.Nodes[i].Source = schema.Source{}
	}
	for i := range f.Links {
		f.Links[i].Source = schema.Source{}
	}
	return f
}

func TestAFabricIsRead(t *testing.T) {
	got := readFabric(t, []byte(`fabric:
  nodes:
    - {name: n1, kind: Switch, rules: 5000}
    - {name: n2, dpid: 0x11}
    - {name: h1, cores: 16, bandwidth: 25G, latency: 20us}
    - {name: h2, kind: host, underlay: no}
  links:
    - {ends: [n1, h1], bandwidth: 10Gbit, latency: 50us}
    - {ends: [n1, h1], latency: 0}
    - {ends: [n1:Gi1/0/1, "n2: 3"]}
`))
	want := &schema.FabricSpec{
		Nodes: []schema.PhysNodeSpec{
			{Name: "n1", Kind: schema.SwitchNode, Rules: 5000},
			{Name: "n2", Kind: schema.SwitchNode, DPID: 17},
			{Name: "h1", Kind: schema.HostNode, Cores: 16, Bandwidth: 25 * schema.Gbit, Latency: 20 * time.Microsecond},
			{Name: "h2", Kind: schema.HostNode, NoUnderlay: true},
		},
		Links: []schema.PhysLinkSpec{
			{Ends: [2]schema.PhysEnd{{Node: "n1"}, {Node: "h1"}}, Bandwidth: 10 * schema.Gbit, Latency: 50 * time.Microsecond},
			{Ends: [2]schema.PhysEnd{{Node: "n1"}, {Node: "h1"}}},
			{Ends: [2]schema.PhysEnd{{Node: "n1", Port: "Gi1/0/1"}, {Node: "n2", Port: "3"}}},
		},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestPlacementsAndGuaranteesAreRead(t *testing.T) {
	docs, err := Parse("f", []byte(`fabric: {links: {ends: [n1, n2]}}
---
tenant: t
network: n
spread: true
switches: [{name: s1, pinned: true}, {name: s2, node: n1}, {name: s3, pinned: false}]
links: {ends: [s3, s2], bandwidth: 100Mbit, max_latency: 5ms}
endpoints:
  - {name: a, switch: s1, cores: 2, bandwidth: 1Gbit}
  - {name: b, cores: 4, ports: [{switch: s3}, {switch: s2, max_latency: 80us}]}
---
fabric: {nodes: [{name: n1, kind: switch}, {name: n2, kind: switch}]}
`))
	if err != nil {
		t.Fatal(err)
	}
	d := docs[1]
	got := fmt.Sprint(d.Spread, d.Links[0].Guarantee, d.Endpoints[0].Cores, d.Endpoints[0].Guarantee, d.Endpoints[1].Cores, d.Endpoints[1].Ports[1].Guarantee)
	for _, s := range d.Switches {
		got += fmt.Sprintf(" %t@%s", s.Pinned, s.Node)
	}
	if want := "true {100Mbit 5ms} 2 {1Gbit 0s} 4 {0bit 80µs} true@ true@n1 false@"; got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestUnits(t *testing.T) {
	for want, spellings := range map[schema.Bandwidth]string{
		100 * schema.Mbit:  "100Mbit|100 Mbit/s|100mbit|100MBit|100Mbps|100mbps|100 Mb/s|100Mb|100M|100m|0.1G|.1Gbit|100000kbit|1e8bit|0100Mbit|100 Mbits/sec|100\u202fMbit|100000000bps",
		2500 * schema.Mbit: "2.5G|2.5gbit|2.50 Gbps|0.0025T",
		1544 * schema.Kbit: "1.544Mbit",
	} {
		for s := range strings.SplitSeq(spellings, "|") {
			if got, err := ParseBandwidth(s); got != want || err != nil {
				t.Errorf("%q: got %s, %v, want %s", s, got, err, want)
			}
		}
	}
	for want, spellings := range map[time.Duration]string{
		50 * time.Microsecond: "50us|50\u00b5s|50\u03bcs|50 usec|0.05ms|50000ns|5e-5s|50 microseconds",
		5 * time.Millisecond:  "5ms|5 ms|5MS|5msec|0.005s",
		0:                     "0|0ms|0.0",
	} {
		for s := range strings.SplitSeq(spellings, "|") {
			if got, err := ParseLatency(s); got != want || err != nil {
				t.Errorf("%q: got %s, %v, want %s", s, got, err, want)
			}
		}
	}
	for want, spellings := range map[string]string{
		"has no unit":          "100|1e9|2.5",
		"could be bytes":       "100MB|100MB/s|100MBps|100MBPS|1GiB|5 Mbytes",
		"has a comma":          "2,5G|1,000Mbit",
		"is zero":              "0|0Mbit",
		"is outside":           "101T|1e99G|0.1bit",
		"expected a bandwidth": "fast|-1G|5ms|1Gibit|1Pbit|1/2G|0x10G|5 é|",
	} {
		for s := range strings.SplitSeq(spellings, "|") {
			if _, err := ParseBandwidth(s); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%q: got %v, want %q", s, err, want)
			}
		}
	}
	for s, want := range map[string]string{"5": "has no unit", "5m": "expected a time", "-1ms": "expected a time", "61s": "longer than 60s", "0,5ms": "comma"} {
		if _, err := ParseLatency(s); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", s, err, want)
		}
	}
}

func TestEachMistakeInAFabricOrAPlacementIsOneProblem(t *testing.T) {
	const (
		nodes   = "fabric:\n  nodes:\n  - {name: spine, dpid: 1}\n  - {name: h1, kind: host}\n"
		links   = nodes + "  links:\n  - "
		network = "tenant: t\nnetwork: n\nswitches:\n- {name: d}\n- {name: p, node: n1}\n"
	)
	for _, c := range [][2]string{
		{"fabric:", `f:1: "fabric" is empty`},
		{"fabric: [n1]", `f:1: expected a fabric with "nodes" and "links", not a list`},
		{"fabric: {switches: []}", `list them under "nodes"`},
		{nodes + "tenant: t", `f:5: "tenant" cannot stand beside "fabric"`},
		{nodes + "links: [{ends: [spine, h1]}]", `f:5: "links" cannot stand beside "fabric": indent it`},
		{nodes + "  - {name: h1, kind: host}", `f:5: node "h1": duplicate name: there is already a node of that name (line 4)`},
		{nodes + "---\nfabric: {nodes: {name: n2, dpid: 0x1}}", `f:6: node "n2": duplicate dpid: 1 is already used by node "spine" (line 3)`},
		{nodes + "  - {kind: host}", `f:5: node: "name" is missing`},
		{nodes + "  - {name: a b, kind: host}", `name "a b" contains ' '`},
		{nodes + "  - {name: x, rules: 5}", `node "x": "kind" is missing`},
		{nodes + "  - {name: x, kind: }", `node "x": "kind" is missing`},
		{nodes + "  - {name: x, kind: router}", `kind: expected host or switch, not "router"`},
		{nodes + "  - {name: x, kind: host, dpid: 2}", `"dpid" is for a switch`},
		{nodes + "  - {name: x, dpid: 2, cores: 2}", `"cores" is for a host`},
		{nodes + "  - {name: x, kind: switch, bandwidth: 1G}", `"bandwidth" is for a host`},
		{nodes + "  - {name: x, underlay: maybe, latency: 1ms}", `underlay: expected true or false`},
		{nodes + "  - {name: x, underlay: false, latency: 1ms}", `describe the underlay, which is off`},
		{nodes + "  - {name: x, cores: 1.5}", `cores: expected a whole number`},
		{links + "{ends: [spien, h1]}", `f:6: link [spien, h1]: unknown node "spien": did you mean "spine"?`},
		{links + `{ends: ["\e[2J", h1]}`, `link ["\x1b[2J", h1]: unknown node "\x1b[2J": add it under "nodes"`},
		{links + "{ends: [spine:1, spine:2]}", "both ends are on one node"},
		{links + "{ends: [spine]}", "ends: expected two"},
		{links + "{latency: 1ms}", `"ends" is missing`},
		{links + `{ends: ["spine:", h1]}`, `expected a node such as n2`},
		{links + "{ends: [spine:1, h1]}\n  - {ends: [h1, spine:1]}", "f:7: link [h1, spine:1]: duplicate port: spine:1 is already used by link [spine:1, h1] (line 6)"},
		{links + "{ends: [spine:01, h1]}", "has a leading zero: write 1"},
		{links + "{ends: [spine:0, h1]}", "is outside 1 to"},
		{links + "{ends: [spine:GigabitEthernet1/1, h1]}", "give the port's number"},
		{links + "{ends: [spine, h1:a/b]}", "which an interface's name cannot"},
		{links + "{ends: [spine, h1], bandwidth: 100}", `f:6: link: bandwidth: "100" has no unit`},
		{links + "{ends: [spine, h1], max_latency: 1ms}", `did you mean "latency"?`},
		{links + "{ends: [spine, h1:p0]}\n---\n" + network + "endpoints: {name: a, switch: d, host: h1, interface: p0}", `h1:p0 is also the interface of endpoint "a" (line 13) of network "t/n"`},

		{network + "- {name: x, pinned: false, node: n2}", `f:6: switch "x": "pinned" is false, but "node" pins it`},
		{network + "- {name: x, pinned: maybe, node: n2}", `pinned: expected true or false`},
		{network + "- {name: x, node: n/2}", `node "n/2" contains '/'`},
		{network + "- {name: x, node: n1}\nspread: true", `f:6: switch "x": node "n1" already has switch "p" (line 5), and "spread"`},
		{network + "links: {ends: [d, d], bandwidth: 1G}", `"bandwidth" needs a path`},
		{network + "links: {ends: [d, x], bandwidth: 1G}", `unknown switch "x"`},
		{network + "links: {ends: [d, p], bandwidth: 5T}", "outside the 1Kbit to 4Tbit"},
		{network + "links: {ends: [d, p], max_latency: 0ms}", "is zero"},
		{network + "links: {ends: [d, p], latency: 1ms}", `did you mean "max_latency"?`},
		{network + "links: {ends: [d:65281, p:65281]}", "port 65281 is above the highest of a pinned switch, 65280"},
		{network + "endpoints: {name: a, switch: d, max_latency: 1ms}", `add "pinned: true" to switch "d"`},
		{network + "endpoints: {name: a, bandwidth: 1G, ports: {switch: p}}", `"bandwidth" cannot stand beside "ports"`},
		{network + "endpoints: {name: a, ports: {switch: p, cores: 1}}", `unknown key "cores"`},
	} {
		if got := problems(t, c[0]); len(got) != 1 || !strings.Contains(got.Error(), c[1]) {
			t.Errorf("%s\ngives %v\nwant  %s", c[0], got, c[1])
		}
	}
}

func TestLimitsOfDocumentsBuiltInGo(t *testing.T) {
	crowded := schema.Document{Tenant: "t", Network: "n", Switches: []schema.SwitchSpec{{Name: "s", Pinned: true}}}
	for i := range schema.MaxPinnedPort + 2 {
		crowded.Endpoints = append(crowded.Endpoints, schema.EndpointSpec{Name: fmt.Sprint("e", i), Switch: "s"})
	}
	for want, d := range map[string]schema.Document{
		"already has the 65280 ports": crowded,
		"65537 nodes are more":        {Fabric: &schema.FabricSpec{Nodes: make([]schema.PhysNodeSpec, schema.MaxFabricNodes+1)}},
		"262145 links are more":       {Fabric: &schema.FabricSpec{Links: make([]schema.PhysLinkSpec, schema.MaxFabricLinks+1)}},
		`"ends" is missing`:           {Fabric: &schema.FabricSpec{Links: make([]schema.PhysLinkSpec, 1)}},
		"-1 cores are outside":        {Fabric: &schema.FabricSpec{Nodes: []schema.PhysNodeSpec{{Name: "h", Kind: schema.HostNode, Cores: -1}}}},
	} {
		if got := schema.Validate([]schema.Document{d}); len(got) != 1 || !strings.Contains(got.Error(), want) {
			t.Errorf("got %.300v, want %q", got, want)
		}
	}
}

func TestAWrittenFabricReadsTheSame(t *testing.T) {
	names := rapid.OneOf(rapid.StringMatching(`[a-z0-9][\w.-]{0,5}`), rapid.SampledFrom([]string{"null", "NULL", "No", "007", "1e3"}))
	bandwidths := rapid.Int64Range(0, int64(schema.MaxBandwidth))
	latencies := rapid.Int64Range(0, int64(schema.MaxLatency))
	rapid.Check(t, func(t *rapid.T) {
		f := &schema.FabricSpec{}
		for i, name := range rapid.SliceOfNDistinct(names, 0, 5, rapid.ID).Draw(t, "names") {
			n := schema.PhysNodeSpec{Name: name, Kind: schema.HostNode, Rules: i}
			switch rapid.IntRange(0, 2).Draw(t, "kind") {
			case 0:
				n.Kind, n.DPID = schema.SwitchNode, rapid.Uint64().Draw(t, "dpid")&^7|uint64(i)
			case 1:
				n.Cores, n.NoUnderlay = i, true
			default:
				n.Bandwidth, n.Latency = schema.Bandwidth(bandwidths.Draw(t, "bandwidth")), time.Duration(latencies.Draw(t, "latency"))
			}
			if f.Nodes = append(f.Nodes, n); i > 0 {
				f.Links = append(f.Links, schema.PhysLinkSpec{
					Ends:      [2]schema.PhysEnd{{Node: name, Port: "3"}, {Node: f.Nodes[0].Name}},
					Bandwidth: schema.Bandwidth(bandwidths.Draw(t, "bandwidth")), Latency: time.Duration(latencies.Draw(t, "latency")),
				})
			}
		}
		for _, text := range [][]byte{FabricYAML(f), FabricJSON(f)} {
			if got := readFabric(t, text); !reflect.DeepEqual(got, f) {
				t.Fatalf("%s\nreads as %+v", text, got)
			}
		}
	})
}
