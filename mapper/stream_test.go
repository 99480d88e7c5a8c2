package mapper_test

import (
	"context"
	"fmt"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/api"
)

const freedLabels = "labels WHERE freed_revision IS NOT NULL"

func TestHostsHearOnlyWhatConcernsThem(t *testing.T) {
	c := newCluster(t)
	h1, h2, h3 := c.join(1), c.join(2), c.join(3)

	c.enforce(c.apply(network("a", "web h1", "db h2")))
	h1.expect("snapshot", "t/a:db@192.0.2.2 t/a:web@here")
	h2.expect("snapshot", "t/a:db@here t/a:web@192.0.2.1")
	h3.expect("", "")

	c.enforce(c.apply(network("a", "web h1", "db h2")))
	c.enforce(c.apply(network("a", "web h1 interface: p0, port_security: false", "db h2")))
	h1.expect("delta", "t/a:db@192.0.2.2 t/a:web@here,open")
	h2.expect("", "t/a:db@here t/a:web@192.0.2.1")

	h1.intercept(func(_ context.Context, u *hostproto.Update) string {
		if len(u.Rules)+len(u.RemovedRules) > 0 || len(u.Ports) != 1 {
			t.Errorf("a move should change one port and no rule, but sent %v", u)
		}
		return ""
	})
	c.enforce(c.apply(network("a", "web h1 interface: p0, port_security: false", "db h3")))
	h1.expect("delta", "t/a:db@192.0.2.3 t/a:web@here,open")
	h2.expect("delete", "")
	h3.expect("snapshot", "t/a:db@here t/a:web@192.0.2.1")

	h1.intercept(nil)
	c.enforce(c.delete("a"))
	h1.expect("delete", "")
	h2.expect("", "")
	h3.expect("delete", "")
}

func TestPeersLearnTunnelIPs(t *testing.T) {
	c := newCluster(t)
	h1 := c.join(1)
	result := c.apply(network("a", "web h1", "db h2"))
	if got, want := c.enforce(result), `no host "h2" has enrolled`; !strings.HasPrefix(got, want) {
		t.Errorf("got warnings %q, want %q", got, want)
	}
	h1.expect("snapshot", "t/a:db@ t/a:web@here")
	h2 := c.join(2)
	c.enforce(result)
	h1.expect("delta", "t/a:db@192.0.2.2 t/a:web@here")
	h2.tunnelIP = "192.0.2.22"
	check(t, h2.connect())
	c.enforce(result)
	h1.expect("delta", "t/a:db@192.0.2.22 t/a:web@here")
}

func TestSQLTakesEffect(t *testing.T) {
	c := newCluster(t)
	h1 := c.join(1)
	result := c.apply(network("a", "web h1"))
	c.enforce(result)
	c.exec("UPDATE ports SET enabled = 0 WHERE id = (SELECT port_id FROM endpoints)")
	c.enforce(result)
	h1.expect("snapshot delta", "t/a:web@here,down")

	c.exec("UPDATE networks SET app = 'other'")
	if state, err := c.admin.Wait(t.Context(), result, patience); err != nil || !strings.Contains(messages(state.Failed), `unknown app "other"`) {
		t.Errorf("waiting gave %+v, %v", state, err)
	}
	c.exec("UPDATE networks SET app = 'default', name = 'b'")
	c.enforce(result)
	h1.expect("snapshot", "t/b:web@here,down")

	// The controller reads everything again when the log has lost a change.
	c.exec(`BEGIN IMMEDIATE; UPDATE ports SET enabled = 1; DELETE FROM revisions; COMMIT`)
	c.enforce(result)
	h1.expect("delta", "t/b:web@here")
}

func TestRestartChangesNothing(t *testing.T) {
	c := newCluster(t)
	h1 := c.join(1)
	result := c.apply(network("a", "web h1", "db h1"))
	c.enforce(result)
	h1.expect("snapshot", "t/a:db@here t/a:web@here")

	release := make(chan struct{})
	c.onPort.Store("db", func() { <-release })
	c.restart()
	check(t, h1.connect())
	c.awaitPending(result, "the app has not answered yet")
	h1.expect("", "t/a:db@here t/a:web@here")
	close(release)
	c.enforce(result)
	h1.expect("snapshot*", "t/a:db@here t/a:web@here")
}

func TestLabelsOutliveAnAbsentHostAndARestart(t *testing.T) {
	c := newCluster(t)
	h1, h2 := c.join(1), c.join(2)
	c.enforce(c.apply(network("a", "web h1", "db h2", "old h1") + network("b", "web h1", "db h2")))
	h2.disconnect()
	c.enforce(c.apply(network("a", "web h1", "db h2")))
	if got, want := c.enforce(c.delete("b")), `host "h2" is not connected`; got != want {
		t.Errorf("got warnings %q, want %q", got, want)
	}
	c.restart()
	check(t, h1.connect())
	eventually(t, "h1 has left b", func() bool { return c.count("holders") == 3 })
	if got := c.count(freedLabels); got != 4 {
		t.Fatalf("%d labels wait for h2, want old's and b's three", got)
	}
	check(t, h2.connect())
	eventually(t, "the labels are released", func() bool { return c.count(freedLabels) == 0 })
	if got, want := h2.layout(), "t/a:db@here t/a:web@192.0.2.1"; got != want {
		t.Errorf("h2 has %q, want %q", got, want)
	}
}

func TestAnAbsentHostThatWasLeftDegradesNothing(t *testing.T) {
	c := newCluster(t)
	_, h2 := c.join(1), c.join(2)
	result := c.apply(network("a", "web h1", "db h2", "old h2"))
	c.enforce(result)
	h2.disconnect()
	eventually(t, "a is degraded", func() bool { return c.networks()[0].State == api.StateDegraded })
	if got := c.enforce(c.apply(network("a", "web h1", "db h1"))); got != "" {
		t.Errorf("got warnings %q", got)
	}
	if got := c.networks()[0]; got.State != api.StateReady || c.count(freedLabels) == 0 {
		t.Errorf("got %+v and %d labels that wait for h2", got, c.count(freedLabels))
	}
	check(t, h2.connect())
	eventually(t, "the labels are released", func() bool { return c.count(freedLabels) == 0 })
}

func TestHostDropsNetworksThatItDoesNotCarry(t *testing.T) {
	c := newCluster(t)
	h1 := c.join(1)
	live := c.apply(network("a", "web h2")).Networks[0].ID
	h1.disconnect()
	h1.networks[live], h1.networks[999] = &simNetwork{}, &simNetwork{}
	check(t, h1.connect())
	eventually(t, "both are deleted", func() bool { return h1.state() == "" })
	h1.expect("delete delete", "")
}

func TestSilentHostDelaysNobodyAndCatchesUp(t *testing.T) {
	c := newCluster(t)
	h1, h2 := c.join(1), c.join(2)
	c.enforce(c.apply(network("a", "web h1", "db h2")))
	frozen, thaw := h2.freeze()
	var result api.Result
	for i := range 20 {
		result = c.apply(network("a", "web h1", "db h2", fmt.Sprintf("e%d h1", i)))
		c.awaitPending(result, `host "h2" has not acknowledged yet`)
		<-frozen
	}
	h1.expect("snapshot"+strings.Repeat(" delta", 20), "t/a:db@192.0.2.2 t/a:e19@here t/a:web@here")
	if got := c.networks()[0]; got.State != api.StatePending || c.count(freedLabels) != 19 {
		t.Errorf("got %+v and %d freed labels", got, c.count(freedLabels))
	}
	thaw()
	c.enforce(result)
	h2.expect("snapshot"+strings.Repeat(" delta", 20), "t/a:db@here t/a:e19@192.0.2.1 t/a:web@192.0.2.1")
}

func TestWaitIncludesTheHostThatLoses(t *testing.T) {
	c := newCluster(t)
	h1, h2 := c.join(1), c.join(2)
	c.enforce(c.apply(network("a", "web h1")))
	_, thaw := h1.freeze()
	result := c.apply(network("a", "web h2"))
	c.awaitPending(result, `host "h1" has not acknowledged yet`)
	thaw()
	c.enforce(result)

	h2.freeze()
	result = c.delete("a")
	c.awaitPending(result, `host "h2" has not acknowledged yet`)
	h2.disconnect()
	if got, want := c.enforce(result), `host "h2" is not connected`; got != want {
		t.Errorf("got warnings %q, want %q", got, want)
	}
}

// A host that reads nothing leaves the controller's writer blocked.
func TestSessionEndsWhileItsWriterIsBlocked(t *testing.T) {
	c := newCluster(t)
	h1 := c.join(1)
	frozen, _ := h1.freeze()
	var text string
	for n := range 6 { // more than the sockets' buffers hold
		var endpoints []string
		for e := range 500 {
			endpoints = append(endpoints, fmt.Sprintf("e%d h1", e))
		}
		text += network(fmt.Sprint("n", n), endpoints...)
	}
	result := c.apply(text)
	<-frozen
	h2 := c.join(2)
	c.enforce(c.apply(network("small", "web h2")))
	h2.expect("snapshot", "t/small:web@here")

	check(t, c.admin.DeleteHost(t.Context(), "h1"))
	c.enforce(result)
	eventually(t, "no writer is left", func() bool { return strings.Count(goroutines(), "relay.(*host).write(") == 0 })
}

func TestRejectedUpdateIsReportedAndRetried(t *testing.T) {
	c := newCluster(t)
	h1 := c.join(1)
	c.enforce(c.apply(network("a", "web h1")))
	var attempts atomic.Int32
	h1.intercept(func(context.Context, *hostproto.Update) string {
		attempts.Add(1)
		return "the table is full"
	})
	result := c.apply(network("a", "web h1", "db h1"))
	const want = `host "h1" rejected the update: the table is full`
	if state, err := c.admin.Wait(t.Context(), result, patience); err != nil || messages(state.Failed) != want {
		t.Errorf("waiting gave %+v, %v; want %q", state, err, want)
	}
	if got := c.networks()[0]; got.State != api.StateFailed || got.Problem != want {
		t.Errorf("got %+v", got)
	}
	eventually(t, "it is tried again", func() bool { return attempts.Load() >= 2 })
	h1.intercept(nil)
	eventually(t, "the network is ready", func() bool { return c.networks()[0].State == api.StateReady })
	h1.expect("snapshot snapshot", "t/a:db@here t/a:web@here")
}

func TestFailingAppKeepsItsRulesAndStopsNoOther(t *testing.T) {
	c := newCluster(t)
	h1 := c.join(1)
	c.enforce(c.apply(network("a", "web h1") + network("b", "web h1")))
	release := make(chan struct{})
	defer close(release)
	c.onPort.Store("panics", func() { panic("boom") })
	c.onPort.Store("stalls", func() { <-release })
	panicking := c.apply(network("a", "web h1", "panics h1"))
	c.awaitPending(c.apply(network("b", "web h1", "stalls h1")), "the app has not answered yet")
	c.awaitPending(panicking, "the app failed and is being restarted: panic: boom")
	c.enforce(c.apply(network("c", "web h1")))
	h1.expect("snapshot snapshot snapshot", "t/a:web@here t/b:web@here t/c:web@here")
	if got := c.networks()[0]; got.State != api.StateFailed || !strings.Contains(got.Problem, "boom") {
		t.Errorf("got %+v", got)
	}

	c.enforce(c.delete("b"))
	c.onPort.Delete("panics")
	c.enforce(panicking)
	h1.expect("delete snapshot", "t/a:panics@here t/a:web@here t/c:web@here")
}

func TestListsJoinTheDatabaseAndTheHosts(t *testing.T) {
	c := newCluster(t)
	h1 := c.join(1)
	h1.intercept(func(_ context.Context, u *hostproto.Update) string {
		status := &hostproto.Status{Datapath: "go", DatapathReason: "not root", Flows: 3, Drops: map[string]uint64{"too-big": 2}}
		for _, p := range u.Ports {
			if p.Endpoint == "b" {
				status.PortProblems = map[int64]string{p.Id: "interface p1 does not exist"}
			}
		}
		h1.send(&hostproto.HostMessage{Body: &hostproto.HostMessage_Status{Status: status}})
		return ""
	})
	warnings := c.enforce(c.apply(network("n", "d H1", "c h1 enabled: false", "b h1 interface: p1", "a h1")))
	if want := `no host "H1" has enrolled: did you mean "h1"?; endpoint "b" on host "h1": interface p1 does not exist`; warnings != want {
		t.Errorf("got warnings %q, want %q", warnings, want)
	}
	endpoints, err := c.admin.Endpoints(t.Context())
	check(t, err)
	var states []string
	for _, e := range endpoints {
		states = append(states, fmt.Sprintf("%s %s %s", e.Name, e.State, e.Problem))
	}
	for got, want := range map[string]string{
		strings.Join(states, "|"): `a ready |b down interface p1 does not exist|c disabled |d unknown no host "H1" has enrolled`,
		fmt.Sprint(c.networks()):  `[{t n default 1 4 2 degraded no host "H1" has enrolled: did you mean "h1"? (and 1 more) running 0 5 16384 0 ` + c.address + ` }]`,
		fmt.Sprint(c.hosts()):     `[{H1 false  1 1    0 0 0 0 0 map[]} {h1 true 192.0.2.1 1 3 ` + c.address + ` go not root 3 0 0 0 0 map[too-big:2]}]`,
	} {
		if got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
}

func TestNothingIsLeftRunning(t *testing.T) {
	c := newCluster(t)
	c.join(1)
	c.enforce(c.apply(network("a", "web h1") + network("b", "web h1")))
	c.enforce(c.delete("a"))
	c.stop()
	eventually(t, "all has stopped", func() bool {
		return !strings.Contains(goroutines(), "weft/container/") && !strings.Contains(goroutines(), "mapper/internal/")
	})
}

func goroutines() string {
	b := make([]byte, 1<<20)
	return string(b[:runtime.Stack(b, true)])
}
