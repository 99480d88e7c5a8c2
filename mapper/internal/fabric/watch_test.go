package fabric

import (
	"fmt"
	"strings"
	"testing"
	"time"
	"unicode/utf8"
)

// onLink runs a test with a working link, whose ends have different controllers.
func onLink(t *testing.T, test func(*world)) {
	inWorld(t, "n1 n2", func(w *world) {
		w.start(2)
		w.join("n1:p1", "n2:p1")
		w.connect(1, "n1")
		w.connect(2, "n2")
		w.pass(16*time.Second + tickInterval/2) // until no node is excused
		w.expect("n1:p1", "up")
		w.expect("n2:p1", "up")
		test(w)
	})
}

func held(cause string, hold time.Duration) string {
	return fmt.Sprintf("it flaps (%s), and is held down until it has worked for %v", cause, hold)
}

func TestAFailedPortIsWrittenAtOnce(t *testing.T) {
	onLink(t, func(w *world) {
		w.expectNoWrites(func() {
			w.setPort("n1:p2", "no carrier") // which is no link's
			w.pass(time.Minute)
		})
		w.setPort("n1:p1", "no carrier")
		w.expect("n1:p1", "no carrier")
		w.setPort("n1:p1", "")
		w.expect("n1:p1", "up")

		w.change(func() { delete(w.boxes["n2"].ports, "p1") })
		w.setPort("n2:p2", "")
		w.expect("n2:p1", "the switch has no such port")
	})
}

func TestAPortCannotHaveTwoLinks(t *testing.T) {
	onLink(t, func(w *world) {
		w.addLink("n1:1", "n2:2", true)
		w.expect("n1:1", "it is the same port as n1:p1, which has another link")
		w.expect("n1:p1", "up")
	})
}

func TestANodesWordsAreBounded(t *testing.T) {
	onLink(t, func(w *world) {
		for range 10 {
			w.setPort("n1:p1", strings.Repeat("é", 1000))
			w.setPort("n1:p1", "")
		}
		if problem := w.end("n1:p1").Problem; len(problem) > 255 || len(problem) < 200 || !utf8.ValidString(problem) {
			w.Errorf("the problem is %q", problem)
		}
	})
}

func TestAFailureOutlastsAnOutageOfTheDatabase(t *testing.T) {
	onLink(t, func(w *world) {
		w.change(func() { w.outage = true })
		w.setPort("n1:p1", "no carrier")
		w.pass(time.Minute)
		w.change(func() { w.outage = false })
		w.pass(2 * time.Second)
		w.expect("n1:p1", "no carrier")
	})
}

func TestWhatAnotherWroteIsPutRight(t *testing.T) {
	onLink(t, func(w *world) {
		w.change(func() { w.end("n1:p1").State, w.end("n1:p1").Problem = "down", "late news"; w.publish() })
		w.pass(tickInterval)
		w.expect("n1:p1", "up")
	})
}

func TestASilentLinkIsDown(t *testing.T) {
	onLink(t, func(w *world) {
		probes := w.probesOf("n2:p1")
		w.cable("n2:p1") // one way only
		w.expectNoWrites(func() { w.pass(1750 * time.Millisecond) })
		for range 7 { // nor do replays keep it up
			w.deliver("n1:p1", probes[0])
			w.pass(tickInterval)
		}
		w.expect("n1:p1", silence)
		w.expect("n2:p1", "up")

		w.expectNoWrites(func() {
			w.stop(1)
			w.connect(2, "n1")
			w.pass(time.Minute)
		})
		w.cable("n1:p1", "n2:p1")
		w.pass(time.Second)
		w.expect("n1:p1", "up")
	})
}

func TestALinkThatNeverPassedProbesStaysUp(t *testing.T) {
	inWorld(t, "n1 n2", func(w *world) {
		w.addLink("n1:1", "n2:1", true)
		w.addLink("n1:2", "n2:2", false) // which did, or it would not have been found
		w.connect(1, "n1", "n2")
		w.pass(time.Minute)
		w.expect("n1:1", "up")
		w.expect("n1:2", silence)
	})
}

func TestLostProbesAreMadeUpFor(t *testing.T) {
	onLink(t, func(w *world) {
		w.expectNoWrites(func() {
			w.connect(1, "n1") // both ends have just heard each other
			for range 20 {     // and now do so only for a moment, when no probe need be due
				w.cable("n1:p1")
				w.cable("n2:p1")
				w.pass(9 * tickInterval)
				w.cable("n1:p1", "n2:p1")
				w.pass(tickInterval)
			}
		})
	})
}

func TestAStallIsNoSilence(t *testing.T) {
	for stall := time.Second; stall < 10*time.Second; stall += 900 * time.Millisecond {
		onLink(t, func(w *world) {
			w.expectNoWrites(func() {
				w.change(func() { w.boxes["n2"].stalled = true })
				w.pass(stall)
				w.change(func() { w.boxes["n2"].stalled = false })
				w.pass(time.Minute)
			})
		})
	}
}

func TestANodeThatReturnsHasTimeToProbe(t *testing.T) {
	onLink(t, func(w *world) {
		w.expectNoWrites(func() {
			w.stop(2)
			w.cable("n2:p1")
			w.pass(8 * time.Second)
			w.connect(1, "n2")
			w.pass(2500 * time.Millisecond)
		})
		w.pass(time.Second)
		w.expect("n1:p1", silence)
	})
}

func TestClocksThatDifferKeepALinkUp(t *testing.T) {
	onLink(t, func(w *world) {
		w.cable("n2:p1")
		w.expectNoWrites(func() {
			for range 10 {
				w.deliver("n1:p1", probe{node: 2, port: portID{"p1", 1}, sent: time.Now().Add(time.Hour)}.frame("n2", secret))
				w.pass(time.Second)
			}
			w.cable("n1:p1", "n2:p1") // the clock is set right
			w.pass(time.Minute)
		})
	})
}

func TestAFlappingPortIsHeldDown(t *testing.T) {
	onLink(t, func(w *world) {
		flap := func() {
			w.setPort("n1:p1", "no carrier")
			w.setPort("n1:p1", "")
		}
		flap()
		w.expect("n1:p1", "up")
		for _, hold := range []time.Duration{time.Second, 2 * time.Second, 4 * time.Second, 8 * time.Second} {
			flap()
			w.pass(hold - tickInterval)
			w.expect("n1:p1", held("no carrier", hold))
			w.pass(2 * tickInterval)
			w.expect("n1:p1", "up")
		}

		if writes := w.during(func() {
			for range 300 {
				flap()
				w.pass(100 * time.Millisecond)
			}
		}); len(writes) > 4 {
			w.Errorf("300 flaps took %d writes", len(writes))
		}
		w.expectNoWrites(func() {
			w.stop(1)
			w.connect(2, "n1")
			w.pass(time.Minute)
		})
		w.expect("n1:p1", held("no carrier", 64*time.Second))
		w.pass(5 * time.Second)
		w.expect("n1:p1", "up")

		w.pass(5 * time.Minute)
		flap()
		w.expect("n1:p1", "up")
	})
}
