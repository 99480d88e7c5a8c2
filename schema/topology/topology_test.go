package topology

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/simplifiedchinese"

	"github.com/weftnet/weft/schema"
	"github.com/weftnet/weft/schema/spec"
)

func sample(t testing.TB, name string) string {
	t.Helper()
	data, err := os.ReadFile("testdata/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

// summary returns a file's nodes and links on one line, and its notices on one each.
func summary(t *testing.T, text string, opts Options) (fabric, notices string) {
	t.Helper()
	f, said, err := Read("f", []byte(text), opts)
	if err != nil {
		t.Fatal(err)
	}
	for _, n := range f.Nodes {
		fabric += n.Name + " "
	}
	for _, l := range f.Links {
		fabric += fmt.Sprintf("%s=%s/%s/%s ", l.Ends[0], l.Ends[1], l.Bandwidth, l.Latency)
	}
	return strings.TrimSpace(fabric), strings.Join(said, "\n")
}

func TestEveryEncodingOfBothFormatsGivesOneFabric(t *testing.T) {
	inUTF16 := func(order binary.AppendByteOrder, text string) string {
		var b []byte
		for _, unit := range utf16.Encode([]rune(text)) {
			b = order.AppendUint16(b, unit)
		}
		return string(b)
	}
	for _, name := range []string{"coast.gml", "coast.graphml"} {
		text := sample(t, name)
		latin1, _ := charmap.ISO8859_1.NewEncoder().String(text)
		mac, _ := charmap.Macintosh.NewEncoder().String(text)
		gb, _ := simplifiedchinese.GB18030.NewEncoder().String(text)
		variants := map[string]string{
			"clean":            text,
			"mark":             "\ufeff" + text,
			"blank lines":      "\n\n" + text,
			"CRLF":             strings.ReplaceAll(text, "\n", "\r\n"),
			"CR":               strings.ReplaceAll(text, "\n", "\r"),
			"no-break spaces":  strings.ReplaceAll(text, " ", "\u00a0"),
			"combining accent": strings.ReplaceAll(text, "ü", "u\u0308"),
			"entity":           strings.ReplaceAll(text, "ü", "&uuml;"),
			"escaped twice":    strings.ReplaceAll(text, "ü", "&amp;#252;"),
			"UTF-16LE":         inUTF16(binary.LittleEndian, "\ufeff"+text),
			"UTF-16BE":         inUTF16(binary.BigEndian, text),
			"Latin-1":          latin1,
			"one stray byte":   strings.Replace(text, "network", "r\xe9seau", 1),
			"declared Latin-1": strings.Replace(latin1, "utf-8", "ISO-8859-1", 1),
		}
		if strings.HasSuffix(name, "graphml") {
			variants["declared page"] = strings.Replace(mac, "utf-8", "macintosh", 1)
			variants["declared GB18030"] = strings.Replace(gb, "utf-8", "GB18030", 1)
			variants["declared by Python"] = strings.Replace(latin1, "utf-8", "latin-1", 1)
			variants["XML 1.1"] = strings.Replace(text, "1.0", "1.1", 1)
		}
		for variant, text := range variants {
			f, notices, err := Read("f", []byte(text), Options{})
			if err != nil {
				t.Errorf("%s, %s: %v", name, variant, err)
			} else if got := string(spec.FabricYAML(f)); got != sample(t, "coast.yaml") {
				t.Errorf("%s, %s: got\n%s", name, variant, got)
			} else if variant == "Latin-1" && !strings.Contains(notices[0], "read as Latin-1") {
				t.Errorf("%s: the guess goes unsaid: %q", name, notices)
			}
		}
	}
}

func TestNoticesSayWhatWasAssumed(t *testing.T) {
	const want = `f:6: 3 labels respelt as a valid name (first: "São Paulo" is Sao-Paulo)
f:9: 1 node without a usable label, named by id (n3)
f:10: 1 repeated name numbered (London-2)
f:13: 2 speeds read from a description ("OC-48" is 2.48832Gbit, "< 10 Gbps" is 10Gbit)
f:15: 1 self-loop dropped (at London)
f:17: 1 link without a speed, given the default of 1Gbit: --bandwidth changes it ([London-2, n3])
f:17: 1 link without coordinates at both ends, given the others' median latency of 3.851ms: --latency changes it ([London-2, n3])`
	if _, got := summary(t, sample(t, "coast.gml"), Options{}); got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

// Each file imitates what a program writes, or has one oddity.
func TestDialects(t *testing.T) {
	const (
		plain  = "a b a=b/1Gbit/1ms"
		gml    = `graph [ node [ id 0 label "a" ] node [ id 1 label "b" ] `
		nodes  = `<node id="a"/><node id="b"/>`
		oneWay = `edge [ source 0 target 1 bw "1G" delay "1ms" ] `
		twoWay = gml + "directed 1 " + oneWay + oneWay + `edge [ source 1 target 0 bw "100M" delay "3ms" ] ]`
	)
	for _, c := range []struct {
		name, text, want, notice string
		opts                     Options
	}{
		{name: "igraph GML", want: plain, text: "Creator \"igraph\"\nVersion 1\ngraph\n[\n node\n [\n id 0\n name \"a\"\n Latitude NaN\n ]\n" +
			" node\n [\n id 1\n name \"b\"\n ]\n edge\n [\n source 1\n target 0\n LinkSpeedRaw NaN\n LinkLabel \"\"\n ]\n]"},
		{name: "string ids, bare words, no spaces", want: plain, text: `GRAPH[Edge[source a target "b"]node[id "a"]node[ID b]# end` + "\n]"},
		{name: "ids as decimals", want: plain, text: gml + "edge [ source 0.0 target 1.0 ] ]"},
		{name: "quotes, paths and lines in strings", want: "a-x b-y",
			text: "graph [ node [ id 0 label \"a \\\"x\\\"\" path \"C:\\\"\n] node [ id 1 label \"b\n  &quot;y&quot;\" ] ]"},
		{name: "yEd GML", want: "a b a=b/10Gbit/1ms", text: `graph [ directed 1 node [ id 0 label "" LabelGraphics [ text "a" ] ]
			node [ id 1 label "b" graphics [ x 1.0 y 2.0 ] ] edge [ source 1 target 0 label "10G" graphics [ Line [ point [ x 1 ] ] ] ] ]`},
		{name: "TopoHub", want: "a b a=b/1Gbit/1.5ms", text: `graph [ stats [ nodes 2 ] node [ id 0 label "a" lon 10 lat 50 ]
			node [ id 1 label "b" lon 11 lat 50 ] edge [ source 0 target 1 dist 300 ] ]`},
		{name: "over the date line", want: "n0 n1 n0=n1/1Gbit/1.112ms",
			text: `graph [ node [ id 0 lat 0 lng 179 ] node [ id 1 lat "0,0" lng -179 ] edge [ source 0 target 1 ] ]`},
		{name: "one place", want: "n0 n1 n0=n1/1Gbit/1µs", text: `graph [ node [ id 0 lat 1 lon 1 ] node [ id 1 lat 1 lon 1 ] edge [ source 0 target 1 ] ]`},
		{name: "pixels for degrees", want: "n0 n1 n0=n1/1Gbit/1ms", notice: `1 position not in degrees of latitude and longitude, not used ("400", "1")`,
			text: `graph [ node [ id 0 lat 400 lon 1 ] node [ id 1 lat 1 lon 1 ] edge [ source 0 target 1 ] ]`},
		{name: "units in keys", want: "a b a=b/2.5Gbit/250µs", text: gml + "edge [ source 0 target 1 capacityGbps 2.5 delay_us 250 ] ]"},
		{name: "units in GraphML keys", want: "a b a=b/10Gbit/20ms a=b/100Mbit/1.5ms", text: `<graphml>
			<key id="b" attr.name="bandwidth_mbps"/><key id="l" attr.name="Latency (ms)"><default>20</default></key><graph>` + nodes +
			`<edge source="a" target="b"><data key="b">100</data><data key="l">1.5</data></edge>
			<edge source="a" target="b"><data key="b">10G</data></edge></graph></graphml>`},
		{name: "unread speed", want: plain, notice: `bandwidth_mbps ("max_bw")`, text: gml + "edge [ source 0 target 1 max_bw 40 ] ]"},
		{name: "unread delay", want: plain, notice: `latency_ms ("rtt_ms")`, text: gml + "edge [ source 0 target 1 rtt_ms 40 ] ]"},
		{name: "bare speed", want: plain, notice: "give it with --bandwidth-unit", text: gml + "edge [ source 0 target 1 capacity 40 ] ]"},
		{name: "bare delay", want: plain, notice: "give it with --latency-unit", text: gml + "edge [ source 0 target 1 delay 7 ] ]"},
		{name: "bad delay", want: plain, notice: "not a time", text: gml + `edge [ source 0 target 1 delay "-7ms" ] ]`},
		{name: "units given", want: "a b a=b/40Mbit/7.5ms", opts: Options{BandwidthUnit: schema.Mbit, LatencyUnit: time.Millisecond},
			text: gml + "edge [ source 0 target 1 capacity 40 delay 7.5 ] ]"},
		{name: "defaults given", want: "a b a=b/1Gbit/1ms a=b/5Mbit/2s", opts: Options{Bandwidth: 5 * schema.Mbit, Latency: 2 * time.Second},
			text: gml + oneWay + "edge [ source 0 target 1 LinkSpeedRaw 0 ] ]"},
		{name: "directed", want: "a b a=b/1Gbit/1ms a=b/1Gbit/1ms a=b/100Mbit/3ms", notice: "1 pair of opposite edges kept", text: twoWay},
		{name: "directed, merged", want: "a b a=b/1Gbit/1ms a=b/100Mbit/3ms", opts: Options{MergeOpposite: true}, text: twoWay},
		{name: "undirected, not merged", want: plain + " a=b/1Gbit/1ms", opts: Options{MergeOpposite: true},
			text: gml + oneWay + "edge [ source 1 target 0 ] ]"},
		{name: "apart", want: "a b", notice: "f: the fabric is in 2 parts: no path leads from a to b", text: gml + "]"},

		{name: "networkx GraphML", want: plain, text: `<graphml><graph>` + nodes + `<edge source="a" target="b"/></graph></graphml>`},
		{name: "directed GraphML, merged", want: plain + " a=b/1Gbit/1ms", opts: Options{MergeOpposite: true},
			text: `<graphml><graph edgedefault="directed">` + nodes + `<edge source="a" target="b"/><edge source="b" target="a"/>
			<edge source="a" target="b" directed="false"/></graph></graphml>`},
		{name: "key defaults", want: "a b a=b/10Gbit/4ms a=b/5Mbit/4ms", text: `<graphml>
			<key id="k" for="edge" attr.name="Link Speed Raw"><desc>bit/s</desc><default>5000000</default></key>
			<key id="l" attr.name="delay"><default>4ms</default></key><key id="m" for="graph" attr.name="label"><default>x</default></key>
			<graph>` + nodes + `<edge source="a" target="b"/><edge source="a" target="b"><data key="k">1e10</data></edge></graph></graphml>`},
		{name: "a default under a more exact value", want: "a b a=b/10Gbit/1ms", text: `<graphml>
			<key id="k" for="edge" attr.name="bandwidth"><default>1M</default></key><graph>` + nodes +
			`<edge source="a" target="b"><data key="LinkSpeedRaw">1e10</data></edge></graph></graphml>`},
		{name: "Gephi", want: "a b a=b/155.52Mbit/1ms", text: `<g:graphml xmlns:g="x"><g:key id="label" attr.name="label" for="node"/>
			<g:key id="edgelabel" attr.name="Edge Label" for="edge"/><g:graph><g:node id="0"><g:data key="label">a</g:data></g:node>
			<g:node id="1" label="b"/><g:edge source="0" target="1"><g:data key="edgelabel">STM-1</g:data></g:edge></g:graph></g:graphml>`},
		{name: "yEd GraphML", want: "a b rack a=b/40Gbit/1ms", text: `<graphml xmlns:y="y"><key for="node" id="d6" yfiles.type="nodegraphics"/><graph>
			<node id="n0"><data key="d6"><y:GroupNode><y:NodeLabel>rack</y:NodeLabel></y:GroupNode></data><graph id="n0:">
			<node id="n0::n0"><port name="p"/><data key="d6"><y:ShapeNode><y:NodeLabel hasText="false"/><y:NodeLabel>a<y:LabelModel/>
			</y:NodeLabel></y:ShapeNode></data></node></graph></node>
			<node id="n1"><data key="d6"><y:Label Text="b"/></data></node>
			<edge source="n1" target="n0::n0"><data key="d9"><y:PolyLineEdge><y:EdgeLabel>4x10G</y:EdgeLabel></y:PolyLineEdge></data></edge>
			</graph></graphml>`},
		{name: "hyperedges", want: "a b c junction1 a=b/1Gbit/1ms a=junction1/1Gbit/1ms b=junction1/1Gbit/1ms c=junction1/1Gbit/1ms",
			notice: "1 hyperedge became a node", text: `<graphml><graph>` + nodes + `<node id="c"/>
			<hyperedge><endpoint node="a"/><endpoint node="b"/></hyperedge>
			<hyperedge><endpoint node="a"/><endpoint node="b"/><endpoint node="c"/></hyperedge></graph></graphml>`},
	} {
		t.Run(c.name, func(t *testing.T) {
			if got, notices := summary(t, c.text, c.opts); got != c.want || !strings.Contains(notices, c.notice) {
				t.Errorf("got  %s\nwant %s\nwith %q in\n%s", got, c.want, c.notice, notices)
			}
		})
	}
}

func TestNames(t *testing.T) {
	for label, want := range map[string]string{
		"core_1.ams-2": "core_1.ams-2", "xn--p1ai": "xn--p1ai", " Washington, DC ": "Washington-DC", "St. John's": "St-Johns", "a - b": "a-b",
		"Łódź": "Lodz", "Tromsø": "Tromso", "Gießen": "Giessen", "İzmir": "Izmir", "ＮＴＴ": "NTT", "Ports&copper": "Ports-copper",
		"-x-": "x", "7": "n7", "10.0.0.1": "10.0.0.1", "NA": "NA", "Tokyo 東京": "Tokyo",
		"": "n5", "?": "n5", "None": "n5", "Москва 2": "n5",
		strings.Repeat("long ", 100): strings.Repeat("long-", 11) + "l",
	} {
		if got, _ := summary(t, `graph [ node [ id 5 label "`+label+`" ] ]`, Options{}); got != want {
			t.Errorf("%q: got %s, want %s", label, got, want)
		}
	}

	// A label that is a valid name keeps it, wherever its node stands in the file.
	labels := []string{"a b", "a-b", "a-b", "a-b-2", "", "n4", "a b"}
	want := []string{"a-b-4", "a-b", "a-b-3", "a-b-2", "n4-2", "n4", "a-b-5"}
	im := importer{}
	for i, label := range labels {
		im.nodes = append(im.nodes, node{id: fmt.Sprint(i), attributes: attributes{attrLabel: label}})
	}
	for range 2 {
		if got := im.names(); !slices.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
		slices.Reverse(im.nodes)
		slices.Reverse(want)
	}
}

func TestSpeedsInDescriptions(t *testing.T) {
	for want, texts := range map[string]string{
		"10Gbit":      "<10 Gbps|< 10Gbps|>= 10 Gb/s|10GE|10GbE|10 GigE|10-Gigabit Ethernet|N*10Gbit/s|Nx10G|10 GB/s|Peering, 10 Gbps|10-40G|10GBit",
		"1Gbit":       "GE|GigE|Gigabit Ethernet|1,000 Mbps|1-2.5 Gb/s|0-1 Gbps|SMfiber/1Gbps|1G Ethernet",
		"20Gbit":      "2x10G|2 X 10 Gbps|10Gbps x 2|2×10GE",
		"100Gbit":     "100GBASE-LR4|100G-LR4|Te1/1 - 100G|Et1/1 to Et2/1, 100GBase-SR4|10x10GBASE-SR|10GBASE-SR x 10",
		"50Mbit":      "4G backup, 50 Mbps|5G (50M)|5x10BASE-T|Eth10/50 Mbps",
		"4Gbit":       "4 Gbps|4GE|4x1G|1G x 4|2 x 2G|4-10G|4x1000BaseT|4 x 1000 Base-LX",
		"8Gbit":       "8*GbE",
		"2.5Gbit":     "2,5 Gbit/s|2,500 Gbps|OC-48 - 2.5G|STM-16 (2.5 Gbps)",
		"155Mbit":     "OC-3 - 155 Mbps",
		"622Mbit":     "OC-12 - 622Mbps",
		"300Mbit":     "300M-1Gb/s|300 Mbps to 1 Gbps",
		"100Mbit":     "Fast Ethernet|FE|100 megabits",
		"68Mbit":      "2 x E3 (68Mbps)",
		"64Kbit":      "64 Kbit/s|64k|DS0|64000 bps",
		"2.48832Gbit": "OC-48|POS OC48c|oc 48|STM-16|STM-4 x 4|4xOC-12",
		"44.736Mbit":  "DS-3|T3|internet T-3",
		"4.096Mbit":   "2xE1|Se0/0 2xE1",
		"0bit": "Te1/1 to E1/1|E1/1|T1 0/0/0|E1-0/1|E1 to E2|GigabitEthernet 0/1|FE 0/1|10GE1/0/1|" +
			"4G backup|5G|3G/4G|2G/3G|2.4G WiFi|4G base station||Dark fibre|KreoNet2|e1|100m|12 km|Completion 2007-2008|GE0/1|ge-0/0/1|E9|T12|5 Tunnels|10 May|9999999 Gbps",
	} {
		for text := range strings.SplitSeq(texts, "|") {
			if got := speedIn(text).String(); got != want {
				t.Errorf("%q: got %s, want %s", text, got, want)
			}
		}
	}
}

func TestDistinctGuessesAreListed(t *testing.T) {
	text := "graph [ node [ id 0 ] node [ id 1 ] "
	for i := range 40 {
		text += fmt.Sprintf(`edge [ source 0 target 1 label "%dM" ] `, 1+i/2)
	}
	_, got := summary(t, text+"]", Options{})
	if !strings.Contains(got, `40 speeds read from a description ("1M" is 1Mbit, "2M" is 2Mbit, `) || !strings.Contains(got, `"10M" is 10Mbit, and others)`) {
		t.Errorf("got %s", got)
	}
}

func TestBrokenFiles(t *testing.T) {
	const gml, xml = "graph [\nnode [ id 1 ]\n", "<?xml version='1.0'\n?><graphml>\n<graph>\n<node id='a'/>\n"
	for _, c := range [][2]string{
		{"\x1f\x8b\x08", "f: the file is compressed"},
		{"graph [ ]", "f: the file has no nodes"},
		{gml, `f:1: the file ends before this "graph" list has its "]"`},
		{gml + "]\n]", `f:4: expected a key, not "]"`},
		{gml + "]\nnode [ id 2 ]", "f:4: the node is outside the graph"},
		{gml + "]\ngraph [ ]", "f:4: a second graph"},
		{gml + "node [ id 2\nnode [ id 3 ] ]", `f:4: the node of line 3 is still open`},
		{gml + "node [ label \"x\" ] ]", "f:3: the node has no id"},
		{gml + "node [ id ] ]", `f:3: "id" has no value`},
		{gml + "node [ label\nid 2 ] ]", `f:4: expected a key, not "2"`},
		{gml + "node [ id 1 ] ]", `f:3: duplicate id "1": the node of line 2`},
		{gml + "node [ id 2 label \"x ]\nnode [ id 3 label \"y\" ] ]", "f:3: the string that starts here lacks its closing quote"},
		{gml + "node [ id 2 label \"x ] ]", "f:3: the string that starts here has no closing quote"},
		{gml + "edge [ source 1 ] ]", "f:3: the edge lacks its source or its target"},
		{gml + "edge [ source 1 target 1\nsource 1 ] ]", "f:4: the edge of line 3 has a second source"},
		{gml + "edge [ source 1 target 2 ] ]", `f:3: the edge ends at id "2", which no node has`},
		{gml + strings.Repeat("a [ ", 100_000), "f:3: lists are nested more than 64 deep"},
		{gml + strings.Repeat("node[id 1]", schema.MaxFabricNodes), "f:3: there are more than the 65536 nodes"},
		{gml + strings.Repeat("edge[source 1 target 1]", schema.MaxFabricLinks+1), "f:3: there are more than the 262144 links"},
		{strings.Repeat(" ", MaxFileSize+1), "f: the file is larger than 64 MiB"},

		{"<graphml/>", "f: the file has no nodes"},
		{xml, "f:5: invalid XML: the file ends before"},
		{xml + "</graphml>", "f:5: invalid XML: element <graph> closed by </graphml>"},
		{xml + "<node id='AT&T'/>", "write & as &amp;"},
		{xml + "<node/>", "f:5: the node has no id"},
		{xml + "<node id='b'>\n<node id='c'/>", "f:6: the node of line 5 is still open"},
		{xml + "<edge source='a' target='b'/></graph></graphml>", `f:5: the edge ends at id "b"`},
		{xml + "<hyperedge><endpoint node='a'/></hyperedge>", "f:5: the hyperedge has fewer than two"},
		{xml + "<locator/>", "f:5: the graph is in another file"},
		{xml + "</graph><graph>", "f:5: a second graph"},
		{xml + "</graph><edge/>", "f:5: the edge is outside the graph"},
		{xml + "</graph><key id='d0' attr.name='label'/>", `f:5: key "d0" comes after`},
		{xml + strings.Repeat("<a>", 100_000), "f:5: elements are nested more than 64 deep"},
		{"<!DOCTYPE graphml [<!ENTITY e 'x'>]>\n<graphml>&e;</graphml>", "f:2: invalid XML: invalid character entity &e;"},
		{"<?xml version='1.0' encoding='x-unknown'?><graphml>\x93\x8c", `f:1: encoding "x-unknown" is not supported`},
	} {
		if _, _, err := Read("f", []byte(c[0]), Options{}); err == nil || !strings.Contains(err.Error(), c[1]) || errors.Is(err, ErrFormat) {
			t.Errorf("%.100q: got %v, want %q", c[0], err, c[1])
		}
	}
	for _, text := range []string{"", "<!DOCTYPE html>\n<html>", "<gexf/>", sample(t, "coast.yaml"), `{"fabric": {}}`, "graph G { a -- b }", "\x00\x01\x02"} {
		if _, _, err := Read("f", []byte(text), Options{}); !errors.Is(err, ErrFormat) {
			t.Errorf("%.60q: got %v, want ErrFormat", text, err)
		}
	}
	if _, _, err := ReadFile("testdata/coast.gml", Options{Cores: 1}); err == nil || !strings.Contains(err.Error(), `"cores" is for a host`) {
		t.Errorf("cores on switches: got %v", err)
	}
}

func TestTheDocumentedExample(t *testing.T) {
	blocks := regexp.MustCompile("(?s)```\\w+\n(.*?)```").FindAllStringSubmatch(sample(t, "../../../docs/import.md"), 3)
	f, notices, err := Read("east.gml", []byte(blocks[0][1]), Options{})
	if err != nil {
		t.Fatal(err)
	}
	got := string(spec.FabricYAML(f)) + "notice: " + strings.Join(notices, "\nnotice: ") + "\n"
	if want := blocks[1][1] + blocks[2][1]; got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}
