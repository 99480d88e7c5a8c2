package topology

import (
	"bytes"
	"cmp"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/weftnet/weft/schema"
	"github.com/weftnet/weft/schema/spec"
)

// Each file of the Internet Topology Zoo keeps its nodes and links, gives the same
// fabric in both formats, and applies.
func TestTheTopologyZoo(t *testing.T) {
	dir := cmp.Or(os.Getenv("WEFT_TESTDATA"), "../shared/data")
	if !filepath.IsAbs(dir) {
		dir = filepath.Join("../..", dir)
	}
	if _, err := os.Stat(dir); err != nil {
		t.Skipf("set WEFT_TESTDATA to the folder that holds topologies: %v", err)
	}
	paths, _ := filepath.Glob(filepath.Join(dir, "topologies/*.gml"))
	if len(paths) == 0 {
		t.Fatalf("%s has no topologies/*.gml", dir)
	}
	store, err := schema.Open(t.Context(), schema.Config{URL: "sqlite:" + filepath.Join(t.TempDir(), "weft.db")})
	if err != nil {
		t.Fatal(err)
	}
	defer store.Close()

	edges := regexp.MustCompile(`source (\d+)\s+target (\d+)`)
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			var texts [][]byte
			for _, path := range []string{path, strings.TrimSuffix(path, "gml") + "graphml"} {
				f, _, err := ReadFile(path, Options{})
				if err != nil {
					t.Fatal(err)
				}
				texts = append(texts, spec.FabricYAML(f))
			}
			if !bytes.Equal(texts[0], texts[1]) {
				t.Errorf("GML gives\n%s\nGraphML gives\n%s", texts[0], texts[1])
			}
			docs, err := spec.Parse("f", texts[0])
			if err == nil {
				_, err = store.Apply(t.Context(), docs, schema.ApplyOptions{Admin: true})
			}
			if err != nil {
				t.Fatal(err)
			}
			stored, err := store.Cabling(t.Context())
			if err != nil {
				t.Fatal(err)
			}

			data, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			nodes, links := bytes.Count(data, []byte("  node [")), 0
			for _, ends := range edges.FindAllSubmatch(data, -1) {
				if !bytes.Equal(ends[1], ends[2]) {
					links++
				}
			}
			if len(stored.Nodes) != nodes || len(stored.Links) != links {
				t.Errorf("stored %d nodes and %d links, want %d and %d", len(stored.Nodes), len(stored.Links), nodes, links)
			}
		})
	}
}
