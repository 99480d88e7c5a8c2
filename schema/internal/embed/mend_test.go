package embed

import "testing"

// ring has a link from n1 to n2 on a ring of four.
func ring(t *testing.T) *scene {
	s := newScene(t)
	s.cable(100, "n1", "n2", "n3", "n4", "n1")
	s.Spread = true
	s.link("s1", "s2", 60)
	s.start("s1", "n1", "s2", "n2")
	return s
}

func TestLinksMoveBeforeSwitchesAndNothingMovesBack(t *testing.T) {
	s := ring(t)
	s.Fabric.Links[0].State = Down
	s.expectProblems(s.mend())
	s.expect("s1@n1 s2@n2 n1-n4-n3-n2")
	s.Fabric.Links[0].State = Up
	s.mend()
	s.embed()
	s.expect("s1@n1 s2@n2 n1-n4-n3-n2")
}

func TestOneSwitchMovesWhenNoPathIsLeft(t *testing.T) {
	s := ring(t)
	s.Fabric.Links[0].State, s.Fabric.Links[1].Reserved = Down, 50*mbit
	s.expectProblems(s.mend())
	s.expect("s1@n1 s2@n4 n1-n4")
}

func TestWhatCannotMoveStaysAndSaysWhy(t *testing.T) {
	s := ring(t)
	s.fix("s1", "n1", "s2", "n2")
	s.Fabric.Links[2].Reserved = 75 * mbit
	const why = "; link [s1, s2] needs 60Mbit, and the best path has 25Mbit free: 35Mbit short of bandwidth"
	s.Fabric.Links[0].Drained = true
	s.expectProblems(s.mend(), "the link between n1 and n2 is drained"+why)
	s.Fabric.Links[0].State = Down
	s.expectProblems(s.mend(), "!the link between n1 and n2 is down"+why)

	// That does not hold up another change.
	s.link("s2", "s3", 10)
	s.expectProblems(s.embed(), "!the link between n1 and n2 is down"+why)
	s.expect("s1@n1 s2@n2 s3@n3 n1-n2 n2-n3")

	s.Fabric.Links[2].Reserved = 0
	s.expectProblems(s.mend())
	s.expect("s1@n1 s2@n2 s3@n3 n1-n4-n3-n2 n2-n3")
}

func TestMendingDoesWhatItCan(t *testing.T) {
	s := ring(t)
	s.link("s1", "s2", 30)
	s.fix("s1", "n1", "s2", "n2")
	s.embed()
	s.Fabric.Links[0].State, s.Fabric.Links[2].Reserved = Down, 50*mbit
	s.expectProblems(s.mend(), "!the link between n1 and n2 is down; link [s1, s2] needs 60Mbit, and the best path has 50Mbit free: 10Mbit short of bandwidth")
	s.expect("s1@n1 s2@n2 n1-n2 n1-n4-n3-n2")
}

func TestASwitchPrefersItsKindOfNode(t *testing.T) {
	s := newScene(t)
	s.cable(0, "n1", "h1", "n2", "n3")
	s.link("e1", "s1", 0)
	s.fix("e1", "h1")
	s.start("s1", "n1")
	s.node("n1").Drained = true
	s.expectProblems(s.mend())
	s.expect("e1@h1 s1@n2 h1-n2")

	s.node("n2").Drained, s.node("n3").Drained, s.node("h1").Rules = true, true, 40
	s.expectProblems(s.mend(), `n2 is drained; switch "s1" needs 100 rules, and the best node, h1, has 40 free: 60 short (n3 has room, but is drained)`)
	s.node("h1").Rules = 0
	s.expectProblems(s.mend())
	s.expect("e1@h1 s1@h1 h1")
}

func TestASwitchLeavesADeadNodeOnlyIfThatHelps(t *testing.T) {
	s := newScene(t)
	s.cable(0, "h1", "h2")
	s.link("e1", "s1", 0)
	s.fix("e1", "h1")
	s.start("s1", "h1")
	s.node("h1").State = Down
	const waits = `!h1 is down; the link from endpoint "e1" to switch "s1" waits for it`
	s.expectProblems(s.mend(), `h1 is down; switch "s1" would have no working link on any other node`, waits)
	s.expect("e1@h1 s1@h1 h1")

	s.link("e2", "s1", 0)
	s.fix("e2", "h2")
	s.expectProblems(s.embed(), waits)
	s.expect("e1@h1 s1@h2 e2@h2 h1-h2 h2")
}

func TestANewLinkPushesAsideAsFewAsItCan(t *testing.T) {
	s := ring(t)
	s.link("s1", "s2", 10)
	s.link("s1", "s2", 10)
	s.embed()
	s.link("s1", "s2", 70).MaxLatency = ms
	s.embed()
	s.expect("s1@n1 s2@n2 n1-n4-n3-n2 n1-n2 n1-n2 n1-n2")
}

func TestAnEndpointKeepsItsHost(t *testing.T) {
	s := newScene(t)
	s.cable(0, "h1", "h2")
	s.node("h1").Cores, s.node("h2").Cores = 2, 8
	s.guest("e1")
	s.embed()
	s.node("h1").Drained = true
	s.expectProblems(s.mend())
	s.node("h1").UsedCores = 2
	s.expectProblems(s.mend(), `endpoint "e1" needs 1 core, and its host h1 has 0 free: 1 short`)
	s.expect("e1@h1")
}

func TestWhatIsGoneFromTheFabricIsLeft(t *testing.T) {
	s := ring(t)
	s.Fabric.Nodes, s.Fabric.Links = s.Fabric.Nodes[1:], s.Fabric.Links[1:3]
	p := Mend(&s.Fabric, &s.Request)
	if s.expectProblems(p); check(&s.Fabric, &s.Request, p) != nil || p.Nodes[0].On != 3 || p.Nodes[1].On != 2 {
		t.Errorf("placed as %+v, want s1 on n3", *p)
	}
	s.Fabric.Nodes, s.Fabric.Links = s.Fabric.Nodes[:1], nil
	s.expectProblems(Mend(&s.Fabric, &s.Request),
		`spread needs a node for switch "s1" alone, and each has another of the network's switches: 1 short`,
		"!link [s1, s2] has an end without a place")
}
