package fabric

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

func TestAnAbsentNodeIsDown(t *testing.T) {
	inWorld(t, "n1 h1 never", func(w *world) {
		w.connect(1, "n1", "h1")
		w.pass(tickInterval)
		w.expect("n1", "up")
		w.expectNoWrites(func() { // an agent restarts
			w.disconnect("h1")
			w.pass(2900 * time.Millisecond)
			w.connect(1, "h1")
			w.pass(time.Second)
		})
		for _, hold := range []time.Duration{0, time.Second, 2 * time.Second} {
			w.disconnect("h1")
			w.pass(3500 * time.Millisecond)
			if hold == 0 {
				w.expect("h1", absence)
			}
			w.connect(1, "h1")
			if w.pass(hold); hold > 0 {
				w.expect("h1", held(absence, hold))
			}
			w.pass(tickInterval)
			w.expect("h1", "up")
		}
		w.pass(time.Minute)
		w.expect("never", "unseen")
	})
}

func TestOneControllerJudgesAllNodes(t *testing.T) {
	onLink(t, func(w *world) {
		writes := w.during(func() {
			w.start(3) // which is no reason to wait longer
			w.disconnect("n2")
			w.pass(3500 * time.Millisecond)
			w.expect("n2", absence)
			w.pass(time.Minute)
		})
		if w.expect("n1:p1", "up"); len(writes) != 1 {
			w.Errorf("it wrote %+v", writes)
		}
	})
}

func TestAControllersLossMovesNothing(t *testing.T) {
	const backOff = 10 * time.Second
	for name, upset := range map[string]func(*world){
		"the judge dies":   func(w *world) { w.stop(1); w.pass(backOff); w.connect(2, "n1") },
		"the other dies":   func(w *world) { w.stop(2); w.pass(backOff); w.connect(1, "n2") },
		"both start again": func(w *world) { w.stop(1); w.stop(2); w.start(3); w.pass(backOff); w.connect(3, "n1", "n2") },
		"they lose touch": func(w *world) {
			w.change(func() { w.unlinked = true })
			w.disconnect("n2")
			w.pass(time.Minute)
			w.connect(2, "n2")
			w.change(func() { w.unlinked = false })
		},
		"the judge stalls": func(w *world) {
			w.disconnect("n1")
			w.monitors[1].tick(w.Context(), time.Now().Add(-5*time.Second))
			w.pass(backOff)
			w.connect(1, "n1")
		},
	} {
		t.Run(name, func(t *testing.T) {
			onLink(t, func(w *world) {
				w.expectNoWrites(func() {
					upset(w)
					w.pass(time.Minute)
				})
			})
		})
	}
}

func TestANodeThatStaysAwayAfterThatIsDown(t *testing.T) {
	onLink(t, func(w *world) {
		w.stop(1)
		w.pass(16 * time.Second)
		w.expect("n1", absence)
	})
}

func TestAnOlderSessionIsIgnored(t *testing.T) {
	onLink(t, func(w *world) {
		older := *w.boxes["n1"]
		older.ports = nil
		w.expectNoWrites(func() {
			w.connect(1, "n1")
			w.report(&older)
			older.session.Close()
			w.pass(time.Minute)
		})
		w.setPort("n1:p1", "no carrier")
		w.expect("n1:p1", "no carrier")
	})
}

func TestHostsWithoutLinksCostOneWrite(t *testing.T) {
	names := make([]string, 3000)
	for i := range names {
		names[i] = fmt.Sprint("h", i)
	}
	inWorld(t, strings.Join(names, " "), func(w *world) {
		w.change(func() {
			for i := range w.fabric.Nodes {
				w.fabric.Nodes[i].State = "down"
			}
			w.publish()
		})
		writes := w.during(func() {
			w.connect(1, names...)
			w.pass(5 * time.Second)
		})
		if len(writes) != 1 || len(writes[0].Nodes) != len(names) || w.reads > 4 || len(w.monitors[1].wired) > 0 {
			w.Errorf("%d writes, %d reads, and %d hosts to visit at each tick", len(writes), w.reads, len(w.monitors[1].wired))
		}
	})
}
