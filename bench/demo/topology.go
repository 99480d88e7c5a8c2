package demo

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/weftnet/weft/bench/internal/lab"
	"github.com/weftnet/weft/schema"
	"github.com/weftnet/weft/schema/spec"
	"github.com/weftnet/weft/schema/topology"
)

// The largest topology that the demo runs. Each node is a process.
const (
	maxNodes = lab.MaxHosts
	maxLinks = 400
)

// readTopology returns the nodes and links of a GML, GraphML or spec file.
func readTopology(path string) (fabric *schema.FabricSpec, notices []string, err error) {
	fabric, notices, err = topology.ReadFile(path, topology.Options{Kind: schema.HostNode})
	if errors.Is(err, topology.ErrFormat) {
		fabric, err = readSpec(path)
	}
	switch {
	case err != nil:
		return nil, nil, err
	case len(fabric.Nodes) > maxNodes || len(fabric.Links) > maxLinks:
		return nil, nil, fmt.Errorf("%s has %d nodes and %d links, and the demo runs at most %d and %d: \"weft plan\" embeds on a fabric of any size",
			path, len(fabric.Nodes), len(fabric.Links), maxNodes, maxLinks)
	case len(fabric.Links) == 0:
		return nil, nil, fmt.Errorf("%s has no link between two nodes, and the demo needs one for its paths", path)
	}
	return fabric, notices, nil
}

func readSpec(path string) (*schema.FabricSpec, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	documents, err := spec.Parse(path, data)
	if err != nil {
		return nil, err
	}
	var all schema.FabricSpec
	for _, document := range documents {
		if f := document.Fabric; f != nil {
			all.Nodes, all.Links = append(all.Nodes, f.Nodes...), append(all.Links, f.Links...)
		}
	}
	if len(all.Nodes) == 0 {
		return nil, fmt.Errorf("%s declares no fabric: give a GML or GraphML file, or what \"weft import\" prints", path)
	}
	return &all, nil
}

// farthest returns the two nodes that are most hops apart, of those between which a
// path outlasts the loss of any one link. If there are none, it returns the farthest of all.
func farthest(links []schema.PhysLinkSpec) (a, b string, redundant bool) {
	var onCycles []schema.PhysLinkSpec
	for i, link := range links {
		if slices.ContainsFunc(reach(slices.Concat(links[:i], links[i+1:]), link.Ends[0].Node), func(v visit) bool { return v.node == link.Ends[1].Node }) {
			onCycles = append(onCycles, link)
		}
	}
	if redundant = len(onCycles) > 0; redundant {
		links = onCycles
	}
	most := 0
	for _, link := range links {
		for _, end := range link.Ends {
			visits := reach(links, end.Node)
			if last := visits[len(visits)-1]; last.hops > most {
				a, b, most = end.Node, last.node, last.hops
			}
		}
	}
	return a, b, redundant
}

type visit struct {
	node string
	hops int
}

// reach returns the nodes that can be reached from one, the nearest first.
func reach(links []schema.PhysLinkSpec, from string) []visit {
	neighbours := map[string][]string{}
	for _, link := range links {
		a, b := link.Ends[0].Node, link.Ends[1].Node
		neighbours[a], neighbours[b] = append(neighbours[a], b), append(neighbours[b], a)
	}
	visits, seen := []visit{{from, 0}}, map[string]bool{from: true}
	for i := 0; i < len(visits); i++ {
		for _, next := range neighbours[visits[i].node] {
			if !seen[next] {
				visits, seen[next] = append(visits, visit{next, visits[i].hops + 1}), true
			}
		}
	}
	return visits
}
