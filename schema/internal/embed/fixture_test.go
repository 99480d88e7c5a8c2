package embed

import (
	"flag"
	"os"
	"slices"
	"strings"
	"testing"
	"time"
)

// TestMain fixes the seed of the property tests, unless -rapid.seed gives another.
func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1")
	_ = flag.Set("rapid.nofailfile", "true")
	os.Exit(m.Run())
}

const (
	mbit = 1_000_000
	ms   = time.Millisecond
)

// A scene is a fabric and a request that are built by name. A node whose name begins
// with h is a host, and any other is an OpenFlow switch.
type scene struct {
	*testing.T
	Fabric
	Request
	nodeIndex, guestIndex map[string]int
}

func newScene(t *testing.T) *scene {
	return &scene{T: t, nodeIndex: map[string]int{}, guestIndex: map[string]int{}}
}

// node returns a physical node, which it adds if need be.
func (s *scene) node(name string) *PhysNode {
	if _, known := s.nodeIndex[name]; !known {
		s.nodeIndex[name] = len(s.Fabric.Nodes)
		s.Fabric.Nodes = append(s.Fabric.Nodes, PhysNode{ID: int64(len(s.Fabric.Nodes) + 1), Name: name, Host: name[0] == 'h', State: Up})
	}
	return &s.Fabric.Nodes[s.nodeIndex[name]]
}

// cable adds a physical link between each two names in a row, and returns the last.
func (s *scene) cable(mbits int64, names ...string) *PhysLink {
	for i := 1; i < len(names); i++ {
		s.Fabric.Links = append(s.Fabric.Links, PhysLink{ID: int64(len(s.Fabric.Links) + 1), State: Up,
			Ends: [2]int64{s.node(names[i-1]).ID, s.node(names[i]).ID}, Bandwidth: mbits * mbit, Latency: ms})
	}
	return &s.Fabric.Links[len(s.Fabric.Links)-1]
}

// guest returns a virtual node, which it adds if need be: an endpoint if its name begins
// with e, a distributed switch if with d, and else a pinned one.
func (s *scene) guest(name string) *Node {
	if _, known := s.guestIndex[name]; !known {
		node := Node{Name: name, Kind: Pinned, Rules: 100}
		switch name[0] {
		case 'e':
			node = Node{Name: name, Kind: Endpoint, Cores: 1}
		case 'd':
			node = Node{Name: name}
		}
		s.guestIndex[name], s.Request.Nodes = len(s.Request.Nodes), append(s.Request.Nodes, node)
	}
	return &s.Request.Nodes[s.guestIndex[name]]
}

// fix takes pairs of a guest and the node that it names.
func (s *scene) fix(pairs ...string) {
	for pair := range slices.Chunk(pairs, 2) {
		id := s.node(pair[1]).ID
		s.guest(pair[0]).Fixed = id
	}
}

func (s *scene) link(a, b string, mbits int64) *Link {
	s.guest(a)
	s.guest(b)
	s.Request.Links = append(s.Request.Links, Link{Ends: [2]int{s.guestIndex[a], s.guestIndex[b]}, Bandwidth: mbits * mbit})
	return &s.Request.Links[len(s.Request.Links)-1]
}

// start places the request with some guests on the nodes that follow them, and then
// leaves them free to move.
func (s *scene) start(pairs ...string) {
	s.Helper()
	s.fix(pairs...)
	s.embed()
	for pair := range slices.Chunk(pairs, 2) {
		s.guest(pair[0]).Fixed = 0
	}
}

// embed places the request, which must fit, and makes that its present place.
func (s *scene) embed() *Placement {
	s.Helper()
	p, err := Embed(&s.Fabric, &s.Request)
	if err != nil {
		s.Fatalf("refused: %v", err)
	}
	return s.adopt(p)
}

func (s *scene) mend() *Placement {
	s.Helper()
	return s.adopt(Mend(&s.Fabric, &s.Request))
}

func (s *scene) adopt(p *Placement) *Placement {
	s.Helper()
	if err := check(&s.Fabric, &s.Request, p); err != nil {
		s.Fatal(err)
	}
	adopt(&s.Request, p)
	return p
}

func adopt(r *Request, p *Placement) {
	for i := range r.Nodes {
		r.Nodes[i].Was = p.Nodes[i].On
	}
	for i := range r.Links {
		r.Links[i].Was = p.Links[i].Path
	}
}

// expect compares the present place with one written as "s1@n1 s2@n3 n1-n2-n3".
func (s *scene) expect(want string) {
	s.Helper()
	var words []string
	for _, v := range s.Request.Nodes {
		if v.Was != 0 {
			words = append(words, v.Name+"@"+s.Fabric.Nodes[v.Was-1].Name)
		}
	}
	for _, l := range s.Request.Links {
		var names []string
		for _, id := range l.Was.Nodes {
			names = append(names, s.Fabric.Nodes[id-1].Name)
		}
		if len(names) > 0 {
			words = append(words, strings.Join(names, "-"))
		}
	}
	if got := strings.Join(words, " "); got != want {
		s.Errorf("placed as %q, want %q", got, want)
	}
}

// expectProblems compares all that a placement says is wrong. A broken link's begins with "!".
func (s *scene) expectProblems(p *Placement, want ...string) {
	s.Helper()
	var got []string
	for _, v := range p.Nodes {
		got = append(got, v.Problem)
	}
	for _, l := range p.Links {
		if l.Broken {
			l.Problem = "!" + l.Problem
		}
		got = append(got, l.Problem)
	}
	if got = slices.DeleteFunc(got, func(text string) bool { return text == "" }); !slices.Equal(got, want) {
		s.Errorf("problems:\n%s\nwant:\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}
