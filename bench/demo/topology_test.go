package demo

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/weftnet/weft/schema"
)

func TestFarthest(t *testing.T) {
	for name, c := range map[string]struct{ links, want string }{
		"one link":               {"ab", "a b false"},
		"a tree":                 {"bc ab cd ce", "a e false"},
		"parallel links":         {"ab bc cb cd", "b c true"},
		"a ring with a tail":     {"xy ya ab bc cd da", "a c true"},
		"a ring beside a line":   {"uv vw wx xy ab bc ca", "a c true"},
		"two rings and a bridge": {"xy yz zx za ab bc cd da", "a c true"},
	} {
		var links []schema.PhysLinkSpec
		for _, ends := range strings.Fields(c.links) {
			links = append(links, schema.PhysLinkSpec{Ends: [2]schema.PhysEnd{{Node: ends[:1]}, {Node: ends[1:]}}})
		}
		if got := strings.TrimSpace(fmt.Sprintln(farthest(links))); got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}

func TestTopologiesThatAreRefused(t *testing.T) {
	var many strings.Builder
	for id := range maxNodes + 1 {
		fmt.Fprintf(&many, "node [ id %d ]\n", id)
	}
	for text, want := range map[string]string{
		"graph [ " + many.String() + " edge [ source 0 target 1 ] ]": "201 nodes and 1 links, and the demo runs at most 200",
		"graph [ node [ id 0 ] edge [ source 0 target 0 ] ]":         "no link between two nodes",
		"{tenant: acme, network: net}":                               "declares no fabric",
		"fabric: {nodes: [{name: a}], links: [{ends: [a, b]}]}":      `"b"`,
	} {
		path := filepath.Join(t.TempDir(), "topology")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, _, err := readTopology(path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.50s: got %v, want %s", text, err, want)
		}
	}
}
