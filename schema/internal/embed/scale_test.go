package embed

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
)

// A largeCase is benchmarked as it is named. It is tested at a quarter of that size, and
// held to a number of steps, which is the same on any machine.
type largeCase struct {
	name  string
	steps int
	build func(s *scene, size func(int) int)
}

func name(prefix string, i int) string { return fmt.Sprint(prefix, i) }

func hosts(s *scene, n int) {
	for i := range n {
		h := s.node(name("h", i))
		h.Underlay, h.Cores, h.Bandwidth = true, 32, 10_000*mbit
	}
}

// backbone is as large and as sparse as the largest graph of the Topology Zoo.
func backbone(n int, join func(a, b int)) {
	random := rand.New(rand.NewPCG(1, 2))
	for i := 1; i < n; i++ {
		if join(i, max(0, i-1-random.IntN(4))); i%5 == 0 {
			join(i, random.IntN(i))
		}
	}
}

var largeCases = []largeCase{
	{"a few switches on 3,000 hosts", 3_000_000, func(s *scene, size func(int) int) {
		hosts(s, 3000)
		s.Spread = true
		for i := range 10 {
			s.link(name("s", i), name("s", (i+1)%10), 100).MaxLatency = ms
			s.link(name("e", i), name("s", i), 100)
		}
	}},
	{"60,000 endpoints in need of hosts", 2_000_000, func(s *scene, size func(int) int) {
		hosts(s, size(3000))
		for i := range size(60_000) {
			s.link(name("e", i), "d1", 0)
		}
	}},
	{"60,000 endpoints of one pinned switch", 3_000_000, func(s *scene, size func(int) int) {
		hosts(s, size(3000))
		for i := range size(60_000) {
			s.fix(name("e", i), name("h", i%size(3000)))
			s.link(name("e", i), "s1", 0)
		}
	}},
	{"a backbone on itself", 20_000_000, func(s *scene, size func(int) int) {
		s.Spread = true
		backbone(size(754), func(a, b int) {
			s.cable(1000, name("n", a), name("n", b))
			s.link(name("s", a), name("s", b), 1)
		})
	}},
	{"4,096 switches on a backbone", 4_000_000, func(s *scene, size func(int) int) {
		backbone(size(754), func(a, b int) {
			s.cable(1000, name("n", a), name("n", b))
			s.node(name("n", a)).Rules, s.node(name("n", b)).Rules = 600, 600
		})
		backbone(size(4096), func(a, b int) { s.link(name("s", a), name("s", b), 1) })
	}},
}

func TestLargeNetworksTakeBoundedWork(t *testing.T) {
	for _, c := range largeCases {
		t.Run(c.name, func(t *testing.T) {
			s := newScene(t)
			c.build(s, func(n int) int { return n / 4 })
			for _, what := range []string{"placing", "mending"} {
				solver := newSolver(&s.Fabric, &s.Request)
				if what == "mending" {
					s.Fabric.Nodes[s.Request.Nodes[1].Was%int64(len(s.Fabric.Nodes))].State = Down
					solver = newSolver(&s.Fabric, &s.Request)
					solver.mend()
				} else if r := solver.embed(); r != nil {
					t.Fatal(r)
				}
				if s.adopt(solver.result()); solver.steps > c.steps {
					t.Errorf("%s took %d steps, want at most %d", what, solver.steps, c.steps)
				}
			}
		})
	}
}

func TestASearchThatRunsOutSaysSo(t *testing.T) {
	s := newScene(t)
	s.cable(0, "n1", "n2")
	s.link("s1", "s2", 0)
	solver := newSolver(&s.Fabric, &s.Request)
	solver.steps = maxSteps
	const want = `the search gave up at switch "s1", at its limit of work: split the network, or give some switches a node`
	if r := solver.embed(); r == nil || r.Reason != want {
		t.Errorf("got %v, want %s", r, want)
	}
}

func BenchmarkLarge(b *testing.B) {
	for _, c := range largeCases {
		b.Run(c.name, func(b *testing.B) {
			s := newScene(nil)
			c.build(s, func(n int) int { return n })
			for b.Loop() {
				if _, err := Embed(&s.Fabric, &s.Request); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

// A churn is a fabric of 100 switches, joined the more often the nearer they are, on
// which networks of 2 to 10 switches come and go.
type churn struct {
	*scene
	random   *rand.Rand
	now      int
	leaving  map[int][]*Request
	accepted int
}

func newChurn() *churn {
	c := &churn{scene: newScene(nil), random: rand.New(rand.NewPCG(3, 4)), leaving: map[int][]*Request{}}
	var places [100]complex128
	for i := range places {
		places[i] = complex(c.random.Float64(), c.random.Float64())
		c.node(name("n", i)).Rules = 5000 + c.random.IntN(5000)
		for j, other := range places[:i] {
			if d := places[i] - other; c.random.Float64() < math.Exp(-4*math.Hypot(real(d), imag(d)))/2 {
				c.cable(50+c.random.Int64N(50), name("n", i), name("n", j))
			}
		}
	}
	return c
}

// next lets some networks leave, and offers one more.
func (c *churn) next() (*Request, *Placement) {
	c.now++
	for _, r := range c.leaving[c.now] {
		c.charge(r, -1)
	}
	delete(c.leaving, c.now)
	r := &Request{Spread: true}
	for i := range 2 + c.random.IntN(9) {
		r.Nodes = append(r.Nodes, Node{Name: name("s", i), Kind: Pinned, Rules: 100 + c.random.IntN(1900)})
		parent := c.random.IntN(max(i, 1))
		for j := range i {
			if j == parent || c.random.IntN(3) == 0 {
				r.Links = append(r.Links, Link{Ends: [2]int{i, j}, Bandwidth: (1 + c.random.Int64N(50)) * mbit})
			}
		}
	}
	p, _ := Embed(&c.Fabric, r)
	return r, p
}

func (c *churn) admit(r *Request, p *Placement) {
	end := c.now + 1 + int(100*c.random.ExpFloat64())
	adopt(r, p)
	c.charge(r, 1)
	c.leaving[end], c.accepted = append(c.leaving[end], r), c.accepted+1
}

func (c *churn) charge(r *Request, sign int) {
	for _, v := range r.Nodes {
		c.Fabric.Nodes[v.Was-1].UsedRules += sign * v.Rules
	}
	for _, l := range r.Links {
		for _, id := range l.Was.Links {
			c.Fabric.Links[id-1].Reserved += int64(sign) * l.Bandwidth
		}
	}
}

func TestLinksStayShortAsAFabricFills(t *testing.T) {
	c := newChurn()
	var asked, reserved int64
	for range 60 {
		r, p := c.next()
		if p == nil {
			t.Fatalf("network %d was refused", c.now)
		} else if err := check(&c.Fabric, r, p); err != nil {
			t.Fatal(err)
		}
		c.admit(r, p)
		for _, l := range r.Links {
			asked, reserved = asked+l.Bandwidth, reserved+l.Bandwidth*int64(len(l.Was.Links))
		}
	}
	if hops := float64(reserved) / float64(asked); hops > 1.2 {
		t.Errorf("a reserved bit makes %.2f hops, want at most 1.2", hops)
	}
}

// Run it with -benchtime 1000x, since the share accepted falls as the fabric fills.
func BenchmarkChurn(b *testing.B) {
	c := newChurn()
	for b.Loop() {
		if r, p := c.next(); p != nil {
			c.admit(r, p)
		}
	}
	b.ReportMetric(100*float64(c.accepted)/float64(c.now), "%accepted")
}
