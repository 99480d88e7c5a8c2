package spec

import (
	"bytes"
	"encoding/json"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/weftnet/weft/schema"
)

// FabricYAML returns a spec file that declares f, with one node or link a line.
func FabricYAML(f *schema.FabricSpec) []byte {
	var b bytes.Buffer
	b.WriteString("fabric:\n")
	for _, list := range fabricLists(f, yamlText) {
		if len(list.items) == 0 {
			fmt.Fprintf(&b, "  %s: []\n", list.key)
			continue
		}
		fmt.Fprintf(&b, "  %s:\n    - %s\n", list.key, strings.Join(list.items, "\n    - "))
	}
	return b.Bytes()
}

// FabricJSON is [FabricYAML] in JSON.
func FabricJSON(f *schema.FabricSpec) []byte {
	var lists []string
	for _, list := range fabricLists(f, jsonText) {
		items := ""
		if len(list.items) > 0 {
			items = "\n    " + strings.Join(list.items, ",\n    ") + "\n  "
		}
		lists = append(lists, fmt.Sprintf("  %q: [%s]", list.key, items))
	}
	return []byte("{\"fabric\": {\n" + strings.Join(lists, ",\n") + "\n}}\n")
}

type writtenList struct {
	key   string
	items []string
}

// fabricLists writes each node and link in braces, which YAML and JSON have in common.
func fabricLists(f *schema.FabricSpec, text func(string) string) []writtenList {
	var pairs []string
	add := func(stated bool, key, value string) {
		if stated {
			pairs = append(pairs, text(key)+": "+value)
		}
	}
	finish := func(list *writtenList, bandwidth schema.Bandwidth, latency time.Duration) {
		add(bandwidth != 0, "bandwidth", text(bandwidth.String()))
		add(latency != 0, "latency", text(formatLatency(latency)))
		list.items, pairs = append(list.items, "{"+strings.Join(pairs, ", ")+"}"), pairs[:0]
	}
	nodes, links := writtenList{key: "nodes"}, writtenList{key: "links"}
	for _, n := range f.Nodes {
		dpid := strconv.FormatUint(n.DPID, 10)
		if n.DPID > 1<<53 { // which a reader of JSON may round
			dpid = jsonText(fmt.Sprintf("%#x", n.DPID))
		}
		add(true, "name", text(n.Name))
		add(true, "kind", text(string(n.Kind)))
		add(n.DPID != 0, "dpid", dpid)
		add(n.Rules != 0, "rules", strconv.Itoa(n.Rules))
		add(n.Cores != 0, "cores", strconv.Itoa(n.Cores))
		add(n.NoUnderlay, "underlay", "false")
		finish(&nodes, n.Bandwidth, n.Latency)
	}
	for _, l := range f.Links {
		add(true, "ends", "["+text(l.Ends[0].String())+", "+text(l.Ends[1].String())+"]")
		finish(&links, l.Bandwidth, l.Latency)
	}
	return []writtenList{nodes, links}
}

// formatLatency is in ASCII and has one unit, unlike [time.Duration.String].
func formatLatency(d time.Duration) string {
	unit, name := time.Millisecond, "ms"
	if d < unit {
		unit, name = time.Microsecond, "us"
	}
	return strconv.FormatFloat(float64(d)/float64(unit), 'f', -1, 64) + name
}

func jsonText(s string) string {
	quoted, _ := json.Marshal(s) // a string always can be
	return string(quoted)
}

var (
	plainText   = regexp.MustCompile(`^([A-Za-z][\w.-]*|[\d.]+([KMGT]?bit|[um]s))$`)
	yamlKeyword = regexp.MustCompile(`(?i)^(null|true|false|y|yes|n|no|on|off)$`)
)

// yamlText quotes whatever any reader of YAML might take for other than a string.
func yamlText(s string) string {
	if plainText.MatchString(s) && !yamlKeyword.MatchString(s) {
		return s
	}
	return jsonText(s)
}
