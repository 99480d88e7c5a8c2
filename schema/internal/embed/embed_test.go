package embed

import (
	"errors"
	"math/rand/v2"
	"testing"
)

func TestChoices(t *testing.T) {
	for name, c := range map[string]struct {
		build func(s *scene)
		want  string
	}{
		"a switch goes near its endpoints": {func(s *scene) {
			s.cable(100, "n1", "n2", "n3", "n4", "n5")
			s.fix("e1", "n4", "e2", "n4", "e3", "n1")
			s.link("e1", "s1", 0)
			s.link("e2", "s1", 0)
			s.link("e3", "s1", 0)
		}, "e1@n4 e2@n4 e3@n1 s1@n4 n4 n4 n1-n2-n3-n4"},
		"an endpoint goes near its switch": {func(s *scene) {
			s.cable(100, "h1", "n1", "n2", "n3", "h2")
			s.node("h1").Cores, s.node("h2").Cores = 8, 8
			s.fix("s1", "n3")
			s.link("e1", "s1", 0)
		}, "s1@n3 e1@h2 h2-n3"},
		"endpoints of a distributed switch stay together": {func(s *scene) {
			s.node("h1").Cores = 1
			s.node("h2").Cores = 16
			s.node("h3").Cores = 4
			s.link("e1", "d1", 0)
			s.link("e2", "d1", 0)
		}, "e1@h3 e2@h3"},
		"cores are packed": {func(s *scene) {
			s.node("h1").Cores = 7
			s.node("h2").Cores = 6
			for i, cores := range []int{5, 3, 3, 2} {
				s.guest("e" + string(rune('1'+i))).Cores = cores
			}
		}, "e1@h1 e2@h2 e3@h2 e4@h1"},
		"a latency limit takes the longer way": {func(s *scene) {
			s.cable(100, "n1", "n3").Latency = 9 * ms
			s.cable(100, "n1", "n2", "n3")
			s.fix("s1", "n1", "s2", "n3")
			s.link("s1", "s2", 1).MaxLatency = 2 * ms
			s.link("s1", "s2", 1)
		}, "s1@n1 s2@n3 n1-n2-n3 n1-n3"},
		"a link without labels is passed by, unless it is a tunnel": {func(s *scene) {
			s.cable(0, "n1", "h1").UsedLabels = MaxLabels
			s.cable(0, "n1", "n2", "h1")
			tunnel := s.cable(0, "h1", "h2")
			tunnel.Tunnel, tunnel.UsedLabels = true, MaxLabels
			s.fix("s1", "n1", "s2", "h2")
			s.link("s1", "s2", 0)
		}, "s1@n1 s2@h2 n1-n2-h1-h2"},
		"what is up comes before what is unseen": {func(s *scene) {
			s.cable(100, "n1", "n3").State = Unseen
			s.cable(100, "n1", "n2", "n3")
			s.fix("s1", "n1", "s2", "n3")
			s.link("s1", "s2", 80)
			s.link("s1", "s2", 70)
		}, "s1@n1 s2@n3 n1-n2-n3 n1-n3"},
		"a switch shuns an unseen host, even its endpoint's": {func(s *scene) {
			s.cable(0, "h1", "h2")
			s.node("h1").State = Unseen
			s.fix("e1", "h1")
			s.link("e1", "s1", 0)
		}, "e1@h1 s1@h2 h1-h2"},
		"an endpoint on a drained node gets its path": {func(s *scene) {
			s.cable(0, "n1", "n2")
			s.node("n1").Drained = true
			s.fix("e1", "n1")
			s.link("e1", "s1", 0)
		}, "e1@n1 s1@n2 n1-n2"},
		"a declared link takes the underlay's place": {func(s *scene) {
			s.cable(10, "h1", "h2")
			s.node("h3")
			for i := range s.Fabric.Nodes {
				s.Fabric.Nodes[i].Underlay = true
			}
			s.fix("s1", "h1", "s2", "h2", "s3", "h3")
			s.link("s1", "s2", 20)
			s.link("s1", "s3", 20)
		}, "s1@h1 s2@h2 s3@h3 h1-h3-h2 h1-h3"},
		"a distributed end is anchored at the nearest host": {func(s *scene) {
			s.cable(0, "h1", "n1", "n2", "n3", "h2")
			s.fix("s1", "n3", "s2", "h1")
			s.link("d1", "s1", 0)
			s.link("s2", "d1", 0)
		}, "s1@n3 s2@h1 h2-n3 h1"},
		"a plain switch takes no link between two switches": {func(s *scene) {
			s.cable(0, "n1", "n2")
			s.node("n1").Plain = true
			s.fix("s1", "n1")
			s.link("s1", "s2", 0)
			s.link("s3", "s3", 5)
		}, "s1@n1 s2@n2 s3@n2 n1-n2 n2"},
		"parallel links are filled to the last bit": {func(s *scene) {
			s.cable(100, "n1", "n2", "n1")
			s.fix("s1", "n1", "s2", "n2")
			for _, mbits := range []int64{50, 50, 34, 33, 33} {
				s.link("s1", "s2", mbits)
			}
		}, "s1@n1 s2@n2 n1-n2 n1-n2 n1-n2 n1-n2 n1-n2"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t)
			c.build(s)
			s.expectProblems(s.embed())
			s.expect(c.want)
		})
	}
}

// Each set of links is two full physical links, cut into pieces.
func TestParallelLinksArePacked(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 100 {
		s := newScene(t)
		s.cable(100, "n1", "n2", "n1")
		s.fix("s1", "n1", "s2", "n2")
		for range 2 {
			a, b := 1+random.Int64N(9), 1+random.Int64N(9)
			for _, piece := range []int64{a, b, 20 - a - b} {
				s.link("s1", "s2", 5*piece)
			}
		}
		s.embed()
	}
}

func TestRefusals(t *testing.T) {
	pair := func(s *scene, mbits int64) *Link {
		s.Spread = true
		return s.link("s1", "s2", mbits)
	}
	for _, c := range []struct {
		key, want string
		build     func(s *scene)
	}{
		{"bandwidth", "link [s1, s2] needs 40Mbit, and the best path has 25Mbit free: 15Mbit short of bandwidth", func(s *scene) {
			s.cable(20, "n1", "n2", "n3", "n4", "n1", "n3")
			s.cable(100, "n5", "n6").Reserved = 75 * mbit
			pair(s, 40)
		}},
		{"bandwidth", "link [s1, s2] needs 60Mbit, and the best path from n1 to n2 has 30Mbit free beside the rest of the network: 30Mbit short of bandwidth", func(s *scene) {
			s.cable(100, "n1", "n2")
			s.fix("s1", "n1", "s2", "n2")
			s.link("s1", "s2", 60)
			s.link("s2", "s1", 70)
		}},
		{"bandwidth", "link [s1, s2] needs 40Mbit, and the best path within its max_latency of 1ms has 10Mbit free: 30Mbit short of bandwidth", func(s *scene) {
			s.cable(10, "n1", "n2")
			s.cable(100, "n1", "n2").Latency = 2 * ms
			pair(s, 40).MaxLatency = ms
		}},
		{"bandwidth", `the link from endpoint "e1" to switch "s1" needs 1.5Gbit, and the best path has 1Gbit free: 500Mbit short of bandwidth`, func(s *scene) {
			s.fix("e1", "h1", "s1", "h2")
			s.node("h1").Underlay, s.node("h2").Underlay, s.node("h2").Bandwidth = true, true, 1000*mbit
			s.link("e1", "s1", 1500)
		}},
		{"", `the links of switch "s1" need 120Mbit in all, and those of the best node have 100Mbit free: 20Mbit short of bandwidth`, func(s *scene) {
			s.cable(50, "n1", "n2", "n3", "n4", "n1")
			pair(s, 40)
			s.link("s1", "s3", 40)
			s.link("s1", "s4", 40)
		}},
		{"max_latency", "link [s1, s2] has a max_latency of 1.5ms, and the fastest path from n1 to n3 takes 2ms: 500µs too slow", func(s *scene) {
			s.cable(100, "n1", "n2", "n3")
			s.fix("s1", "n1", "s2", "n3")
			pair(s, 1).MaxLatency = 3 * ms / 2
		}},
		{"", "link [s1, s2] needs a label on each hop, and every path has a hop with none free, such as the link between n1 and n2, which has all 4094 in use: 1 short", func(s *scene) {
			s.cable(100, "n1", "n2").UsedLabels = MaxLabels
			pair(s, 1)
		}},
		{"", "link [s1, s2] has no path from n1 to n2: nothing in the fabric joins them", func(s *scene) {
			s.fix("s1", "n1", "s2", "n2")
			pair(s, 0)
		}},
		{"", "link [s1, s2] has no path in service from n1 to n3: n2 is drained", func(s *scene) {
			s.cable(100, "n1", "n2", "n3")
			s.node("n2").Drained = true
			s.fix("s1", "n1", "s2", "n3")
			pair(s, 0)
		}},
		{"", "link [s1, d1] needs a host for its distributed end, and the fabric has none in service: pin both switches, or add a host", func(s *scene) {
			s.node("n1")
			s.link("s1", "d1", 0)
		}},
		{"", "link [s1, s2] would have both ends on n1, which cannot join two switches without Open vSwitch's extensions", func(s *scene) {
			s.node("n1").Plain = true
			s.link("s1", "s2", 0)
		}},
		{"rules", `switch "s1" needs 100 rules, and the best node, n2, has 70 free: 30 short (n3 has room, but is down)`, func(s *scene) {
			s.cable(0, "n1", "n2", "n3")
			s.node("n1").Rules, s.node("n2").Rules, s.node("n2").UsedRules, s.node("n3").State = 50, 500, 430, Down
			s.guest("s1")
		}},
		{"rules", `switch "s2" needs 100 rules, and its node n1 has 50 free beside the rest of the network: 50 short`, func(s *scene) {
			s.node("n1").Rules = 150
			s.fix("s1", "n1", "s2", "n1")
		}},
		{"rules", `switch "s2" does not fit: the switches to place need 200 rules in all, and the fabric has 150 free: 50 short`, func(s *scene) {
			s.node("n1").Rules = 150
			s.link("s1", "s2", 0)
		}},
		{"rules", `switch "s2" needs 100 rules, and the best node that spread leaves it, n2, has 60 free: 40 short`, func(s *scene) {
			s.cable(0, "n1", "n2")
			s.node("n2").Rules = 60
			pair(s, 0)
		}},
		{"", `switch "s3" does not fit: spread needs 3 nodes, one for each pinned switch, and the fabric has 2 in service: 1 short`, func(s *scene) {
			s.cable(0, "n1", "n2")
			pair(s, 0)
			s.guest("s3")
		}},
		{"node", `switch "s2" must be on node n1, and spread keeps it from joining switch "s1" there`, func(s *scene) {
			s.fix("s1", "n1", "s2", "n1")
			pair(s, 0)
		}},
		{"node", `switch "s1" must be on node n1, which is drained`, func(s *scene) {
			s.fix("s1", "n1")
			s.node("n1").Drained = true
		}},
		{"pinned", `switch "s1" is pinned, and the fabric has no node in service for it`, func(s *scene) { s.guest("s1") }},
		{"cores", `endpoint "e1" needs 6 cores, and the best host, h1, has 4 free: 2 short`, func(s *scene) {
			s.node("h1").Cores, s.guest("e1").Cores = 4, 6
		}},
		{"cores", `endpoint "e1" needs 6 cores, and its host h1 has 4 free: 2 short`, func(s *scene) {
			s.fix("e1", "h1")
			s.node("h1").Cores, s.guest("e1").Cores = 4, 6
		}},
		{"cores", `endpoint "e1" needs 1 core, and no host in service declares any: 1 short`, func(s *scene) {
			s.node("h1")
			s.guest("e1")
		}},
	} {
		s := newScene(t)
		c.build(s)
		_, err := Embed(&s.Fabric, &s.Request)
		if r, ok := errors.AsType[*Refusal](err); !ok || r.Reason != c.want || r.Key != c.key || (r.Node < 0) == (r.Link < 0) {
			t.Errorf("got  %#v\nwant %q, on key %q", err, c.want, c.key)
		}
	}
}
