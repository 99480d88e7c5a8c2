package fabric

import (
	"slices"
	"testing"
	"time"
)

func TestLinksAreFoundAtOnce(t *testing.T) {
	for name, c := range map[string]struct {
		declared, cable [2]string
		want            []string
	}{
		"undeclared":            {cable: [2]string{"n1:p1", "n2:p2"}, want: []string{"n1:p1 n2:p2"}},
		"no ports":              {[2]string{"n1", "n2"}, [2]string{"n1:p1", "n2:p2"}, []string{"n1:p1 n2:p2"}},
		"one port, by number":   {[2]string{"n1", "n2:2"}, [2]string{"n1:p1", "n2:p2"}, []string{"n1:p1 n2:2"}},
		"both ports":            {[2]string{"n1:1", "n2:p2"}, [2]string{"n1:p1", "n2:p2"}, nil},
		"a host, no ports":      {[2]string{"n1", "h1"}, [2]string{"n1:p1", "h1:p2"}, []string{"n1:p1 h1:p2"}},
		"a host's port missing": {[2]string{"n1:1", "h1"}, [2]string{"n1:p1", "h1:p2"}, []string{"n1:1 h1:p2"}},
		"only a host's port":    {[2]string{"n1", "h1:p2"}, [2]string{"n1:p1", "h1:p2"}, []string{"n1:p1 h1:p2"}},
		"two hosts":             {[2]string{"h1:p1", "h2"}, [2]string{"h1:p1", "h2:p3"}, []string{"h1:p1 h2:p3"}},
		"a host, undeclared":    {cable: [2]string{"n1:p1", "h1:p2"}},
		"a host, another peer":  {[2]string{"n2", "h1"}, [2]string{"n1:p1", "h1:p2"}, nil},
		"a loop":                {cable: [2]string{"n1:p1", "n1:p2"}},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, "n1 n2 h1 h2", func(w *world) {
				w.start(2)
				if w.cable(c.cable[:]...); c.declared[0] != "" {
					w.addLink(c.declared[0], c.declared[1], true)
				}
				w.connect(2, "n2", "h2")
				w.connect(1, "h1")
				w.connect(1, "n1")
				w.expectFound(c.want...)
			})
		})
	}
}

func TestAHostIsToldItsTrunks(t *testing.T) {
	inWorld(t, "n1 h1", func(w *world) {
		expect := func(listen bool, trunks ...string) {
			w.Helper()
			if c := w.boxes["h1"].cabling; c == nil || c.Listen != listen || !slices.Equal(c.Trunks, trunks) {
				w.Errorf("the host has %v, want %v and %q", c, listen, trunks)
			}
		}
		w.connect(1, "h1")
		expect(false)
		w.addLink("n1:1", "h1:p2", true)
		expect(false, "p2")
		w.addLink("n1:2", "h1", true)
		expect(true, "p2")
		w.addLink("n1:3", "h1:late", true)
		w.pass(time.Second)
		w.expect("h1:p2", "up")
		w.expect("h1:late", "unseen") // the host has yet to list it
		w.change(func() { w.fabric.Links = nil; w.publish() })
		expect(false)
	})
}

func TestProbesGoOutEachSecond(t *testing.T) {
	inWorld(t, "n1", func(w *world) {
		expect := func(want int) {
			w.Helper()
			if got := len(w.probesOf("n1:p1")); got != want {
				w.Errorf("%d probes, want %d", got, want)
			}
		}
		w.connect(1, "n1")
		expect(1)
		w.pass(10 * time.Second)
		expect(10)
		w.setPort("n1:p1", "no carrier")
		w.pass(10 * time.Second)
		expect(0)
		w.setPort("n1:p1", "")
		expect(1)
	})
}

func TestEdgePortsAreLeftAlone(t *testing.T) {
	inWorld(t, "n1 n2", func(w *world) {
		w.connect(1, "n1", "n2")
		before := w.probesOf("n1:p1")[0]
		w.probesOf("n1:p2")
		w.change(func() { w.fabric.Nodes[0].EdgePorts = []string{"p1", "2"}; w.publish() })
		w.cable("n1:p1", "n2:p1")
		w.cable("n1:p2", "n2:p2")
		w.deliver("n2:p3", before)
		w.pass(5 * time.Second)
		w.expectFound()
		if sent := len(w.probesOf("n1:p1")) + len(w.probesOf("n1:p2")); sent > 0 {
			w.Errorf("%d probes went to endpoints", sent)
		}
	})
}

func TestAnEdgeMarkSilencesNoLink(t *testing.T) {
	inWorld(t, "n1 n2", func(w *world) {
		w.cable("n1:p1", "n2:p1")
		w.addLink("n1:1", "n2:1", true)
		w.cable("n1:p2", "n2:p2")
		w.addLink("n1:p2", "n2:p2", false)
		w.connect(1, "n1", "n2")
		w.change(func() { w.fabric.Nodes[0].EdgePorts = []string{"p1", "2"}; w.publish() })
		w.pass(10 * time.Second)
		for _, end := range []string{"n1:1", "n2:1", "n1:p2", "n2:p2"} {
			w.expect(end, "up")
		}
		if c := w.boxes["n1"].cabling; !slices.Equal(c.GetTrunks(), []string{"1", "p2"}) {
			w.Errorf("the switch's driver has %v", c)
		}
		w.cable("n2:p1")
		w.pass(10 * time.Second)
		w.expect("n1:1", silence)
	})
}

func TestPortNumbersReachTheStore(t *testing.T) {
	inWorld(t, "n1", func(w *world) {
		w.change(func() { w.outage = true })
		w.connect(1, "n1")
		w.change(func() { w.outage = false })
		w.pass(2 * time.Second)
		w.change(func() {
			if got := w.fabric.Nodes[0].PortNumbers; len(got) != 3 || !got.Same("p2", "2") {
				w.Errorf("the store has %v", got)
			}
		})
	})
}

func TestOnlyFreshProbesOfTheClusterAreBelieved(t *testing.T) {
	inWorld(t, "n1 n2", func(w *world) {
		w.connect(1, "n1", "n2")
		old := w.probesOf("n1:p1")[0]
		w.pass(freshTime + time.Second)
		w.deliver("n2:p1", old)
		p := probe{node: 1, port: portID{"p1", 1}, sent: time.Now()}
		w.deliver("n2:p2", p.frame("n1", []byte("another cluster's")))
		w.deliver("n2:p3", p.frame("n1", secret))
		w.pass(time.Second)
		w.expectFound("n1:p1 n2:p3")
	})
}

func TestMiscabling(t *testing.T) {
	const wrong = "miscabled: it leads to n3:p1, and not to n2:1"
	inWorld(t, "n1 n2 n3", func(w *world) {
		w.addLink("n1:1", "n2:1", true)
		w.cable("n1:p1", "n3:p1")
		w.connect(1, "n1", "n2", "n3")
		w.expect("n1:1", wrong)
		w.expectFound()

		w.pass(time.Second)
		w.stop(1)
		w.start(2)
		w.connect(2, "n1", "n2", "n3")
		w.pass(time.Minute)
		w.expect("n1:1", wrong)

		w.setPort("n1:p1", "no carrier")
		w.cable("n3:p1")
		w.cable("n1:p1", "n2:p1")
		w.setPort("n1:p1", "")
		w.expect("n1:1", "up")
	})
}

func TestASharedSegmentStaysDown(t *testing.T) {
	inWorld(t, "n1 n2 n3", func(w *world) {
		w.addLink("n1:p1", "n2:p1", false)
		w.cable("n1:p1", "n2:p1", "n3:p1")
		w.connect(1, "n1", "n2", "n3")
		w.pass(time.Second)
		w.expectNoWrites(func() { w.pass(time.Minute) })
		w.expect("n1:p1", "miscabled: it leads to n3:p1, and not to n2:p1")
	})
}

func TestAMovedCableIsReported(t *testing.T) {
	inWorld(t, "n1 n2 n3", func(w *world) {
		w.addLink("n1:p1", "n2:p1", false)
		w.cable("n1:p1", "n2:p1")
		w.connect(1, "n1", "n2", "n3")
		w.cable("n2:p1")
		w.cable("n1:p1", "n3:p2")
		w.pass(5 * time.Second)
		w.expectFound("n1:p1 n3:p2")
		w.expect("n2:p1", silence)
	})
}

func TestHowANewLinkSpellsAPort(t *testing.T) {
	for p, want := range map[portID]string{{"eth1/1", 7}: "eth1/1", {"3", 7}: "7", {"Port 3", 7}: "7", {"3", 0}: "3"} {
		if got := p.spelling(); got != want || !p.is(got) {
			t.Errorf("%v is spelt %q, want %q", p, got, want)
		}
	}
}
