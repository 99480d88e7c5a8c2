package topology

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/weftnet/weft/schema"
)

// A link is an edge between two different nodes, with its ends in order of name.
type link struct {
	line      int
	ends      [2]string
	direction int // of a directed edge: 1 from the first end to the second, -1 the other way
	bandwidth schema.Bandwidth
	latency   time.Duration
}

func (l link) String() string { return "[" + l.ends[0] + ", " + l.ends[1] + "]" }

// fabric turns the graph into a fabric whose order owes nothing to the file's.
func (im *importer) fabric() (*schema.FabricSpec, error) {
	if len(im.nodes) == 0 {
		return nil, im.errorf(0, "the file has no nodes, so there is no fabric to describe")
	}
	names := im.names()
	links, err := im.links(names)
	if err != nil {
		return nil, err
	}
	im.fillLatencies(links)
	sortLinks(links)
	links = im.opposites(links)
	sortLinks(links)
	slices.SortFunc(names, compareNames)
	im.checkConnected(names, links)

	f := &schema.FabricSpec{}
	for _, name := range names {
		f.Nodes = append(f.Nodes, im.nodeSpec(name))
	}
	for _, l := range links {
		f.Links = append(f.Links, schema.PhysLinkSpec{
			Ends: [2]schema.PhysEnd{{Node: l.ends[0]}, {Node: l.ends[1]}}, Bandwidth: l.bandwidth, Latency: l.latency,
		})
	}
	return f, nil
}

func (im *importer) links(names []string) ([]link, error) {
	byID := make(map[string]int, len(im.nodes))
	positions := make([]*position, len(im.nodes))
	for i := range im.nodes {
		n := &im.nodes[i]
		if first, taken := byID[n.id]; taken {
			return nil, im.errorf(n.line, "duplicate id %.64q: the node of line %d has it too, so an edge could mean either", n.id, im.nodes[first].line)
		}
		byID[n.id], positions[i] = i, im.position(n)
	}
	links := make([]link, 0, len(im.edges))
	for i := range im.edges {
		e := &im.edges[i]
		for _, id := range e.ends {
			if _, known := byID[id]; !known {
				return nil, im.errorf(e.line, "the edge ends at id %.64q, which no node has: add the node, or remove the edge", id)
			}
		}
		a, b, direction := byID[e.ends[0]], byID[e.ends[1]], 1
		if a == b {
			im.remark(e.line, "self-loop", "dropped", "at "+names[a])
			continue
		}
		if compareNames(names[a], names[b]) > 0 {
			a, b, direction = b, a, -1
		}
		l := link{line: e.line, ends: [2]string{names[a], names[b]}}
		if e.directed {
			l.direction = direction
		}
		l.bandwidth, l.latency = im.bandwidth(e, l.String()), im.latency(e, positions[a], positions[b])
		links = append(links, l)
	}
	return links, nil
}

func sortLinks(links []link) {
	slices.SortFunc(links, func(a, b link) int {
		if a.ends != b.ends {
			return cmp.Or(compareNames(a.ends[0], b.ends[0]), compareNames(a.ends[1], b.ends[1]))
		}
		return cmp.Or(cmp.Compare(b.bandwidth, a.bandwidth), cmp.Compare(a.latency, b.latency), cmp.Compare(a.direction, b.direction))
	})
}

// opposites pairs the directed edges of sorted links that run against each other. A pair
// may be the two halves of one link or, from a drawing program, two links, so only the
// user can have it merged.
func (im *importer) opposites(links []link) []link {
	type way struct {
		ends      [2]string
		direction int
	}
	unpaired := map[way][]int{}
	var kept []link
	for _, l := range links {
		same, opposite := way{l.ends, l.direction}, way{l.ends, -l.direction}
		switch waiting := unpaired[opposite]; {
		case l.direction == 0:
		case len(waiting) == 0:
			unpaired[same] = append(unpaired[same], len(kept))
		case im.MergeOpposite:
			other := &kept[waiting[0]]
			other.bandwidth, other.latency = min(other.bandwidth, l.bandwidth), max(other.latency, l.latency)
			unpaired[opposite] = waiting[1:]
			continue
		default:
			unpaired[opposite] = waiting[1:]
			im.remark(l.line, "pair", "of opposite edges kept as two links, each for both directions: --merge-opposite makes one of them", l.String())
		}
		kept = append(kept, l)
	}
	return kept
}

// checkConnected remarks on nodes that no path can join.
func (im *importer) checkConnected(names []string, links []link) {
	neighbours := map[string][]string{}
	for _, l := range links {
		neighbours[l.ends[0]] = append(neighbours[l.ends[0]], l.ends[1])
		neighbours[l.ends[1]] = append(neighbours[l.ends[1]], l.ends[0])
	}
	seen := map[string]bool{}
	var parts []string // a node of each
	for _, name := range names {
		if seen[name] {
			continue
		}
		parts, seen[name] = append(parts, name), true
		for queue := []string{name}; len(queue) > 0; queue = queue[1:] {
			for _, next := range neighbours[queue[0]] {
				if !seen[next] {
					queue, seen[next] = append(queue, next), true
				}
			}
		}
	}
	if len(parts) > 1 {
		im.remark(0, "", fmt.Sprintf("the fabric is in %d parts: no path leads from %s to %s, for one", len(parts), parts[0], parts[1]), "")
	}
}
