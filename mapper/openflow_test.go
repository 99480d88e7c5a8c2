package mapper_test

import (
	"bytes"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/weftnet/weft/container"
	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/mapper"
	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/mapper/internal/ovstest"
)

// entries returns a bridge's flow entries in order, without their counters.
func entries(b *ovstest.Bridge) string {
	lines := strings.Split(b.Ofctl("dump-flows", "--no-stats"), "\n")
	slices.Sort(lines)
	return strings.Join(lines, "\n")
}

// entryTo returns the table, age and packets of the entry that forwards to a MAC.
func entryTo(t *testing.T, b *ovstest.Bridge, last int) (table string, age time.Duration, packets int) {
	t.Helper()
	b.Sync()
	all := b.Ofctl("dump-flows")
	m := regexp.MustCompile(fmt.Sprintf(`duration=(\S+), table=(\d+), n_packets=(\d+),.*dl_dst=02:00:00:00:00:%02x`, last)).FindStringSubmatch(all)
	if m == nil {
		t.Fatalf("no entry forwards to MAC %d:\n%s", last, all)
	}
	age, _ = time.ParseDuration(m[1])
	packets, _ = strconv.Atoi(m[3])
	return m[2], age, packets
}

// learn sends a frame to a new MAC, and checks that the app's packet-out and rule follow.
func (r *rig) learn(b *ovstest.Bridge, last byte) {
	r.t.Helper()
	frame, before := frameTo(last), r.app.packetIns.Load()
	b.Inject("p1", frame)
	eventually(r.t, "the app's packet-out has left", func() bool { return sent(b, "p2", frame) })
	if in := r.app.last.Load(); in.InPort != 11 || !in.TableMiss || in.Cookie != 77 || !bytes.Equal(in.Frame, frame) {
		r.t.Errorf("the app got %+v", in)
	}
	if !crosses(b, frame) || r.app.packetIns.Load() != before+1 {
		r.t.Errorf("the app's rule does not forward:\n%s", b.Ofctl("dump-flows"))
	}
}

func (r *rig) sqlLookups() uint64 {
	tiers, err := r.admin.Caches(r.t.Context())
	check(r.t, err)
	return tiers[len(tiers)-1].Hits
}

func TestASwitchRunsANetwork(t *testing.T) {
	t.Parallel()
	r, b := runningRig(t)
	r.learn(b, 9)

	request := slices.Concat(bytes.Repeat([]byte{0xff}, 6), []byte{2, 0, 0, 0, 0, 1, 8, 6, 0, 1, 8, 0, 6, 4, 0, 1, 2, 0, 0, 0, 0, 1, 10, 0, 0, 1, 0, 0, 0, 0, 0, 0, 10, 0, 0, 2})
	b.Inject("p1", request)
	eventually(t, "ARP is answered", func() bool {
		return slices.ContainsFunc(b.Sent("p1"), func(f []byte) bool { return bytes.Contains(f, []byte{0, 2, 2, 0, 0, 0, 0, 2, 10, 0, 0, 2}) })
	})

	b.Sync()
	rules, err := r.admin.Rules(t.Context(), "t", "lab", "")
	check(t, err)
	if !slices.ContainsFunc(rules.Entries, func(e api.Entry) bool { return e.Origin == "02:00:00:00:00:09" && e.Packets == 1 }) {
		t.Errorf("the rules are %+v", rules)
	}
	flows, err := r.admin.Flows(t.Context(), "t", "lab", "")
	check(t, err)
	if !slices.ContainsFunc(flows.Flows, func(f api.Flow) bool {
		return f.Host == "n1" && strings.Contains(f.Match, "eth_dst=0x20000000009") && f.Packets == 1 && f.Datapath == "switch" && !f.Offloaded
	}) {
		t.Errorf("the flows are %+v", flows)
	}
	trace, err := r.admin.Trace(t.Context(), "t", "lab", api.TraceRequest{From: "a", To: "b"})
	if err != nil || !strings.Contains(trace.Verdict, "delivered to endpoint b") {
		t.Errorf("the trace is %+v, %v", trace, err)
	}

	for _, up := range []bool{false, true} {
		b.SetUp("p2", up)
		eventually(t, fmt.Sprint("b is up: ", up), func() bool {
			all, err := r.admin.Endpoints(t.Context())
			return err == nil && (all[1].Problem == "") == up && all[0].Problem == ""
		})
	}

	before := entries(b)
	b.Ofctl("del-flows", "dl_dst=02:00:00:00:00:02")
	eventually(t, "a deleted entry is back", func() bool { return entries(b) == before })

	r.enforce(r.delete("lab"))
	if left := entries(b); strings.Contains(left, "02:00:00:00:00") {
		t.Errorf("a deleted network leaves\n%s", left)
	}
}

func TestPacketInsAreLookedUpOnlyWithoutTheCache(t *testing.T) {
	t.Parallel()
	for cacheBytes, want := range map[int]uint64{0: 0, -1: 3} {
		r, b := runningRig(t, func(c *mapper.Config) { c.CacheBytes = cacheBytes })
		before := r.sqlLookups()
		for i := range byte(3) {
			r.learn(b, 9+i)
		}
		if got := r.sqlLookups() - before; got != want {
			t.Errorf("with a cache of %d, 3 packet-ins took %d lookups in SQL", cacheBytes, got)
		}
	}
}

func TestARestartMendsOnlyWhatIsWrong(t *testing.T) {
	t.Parallel()
	r, b := runningRig(t)
	want := entries(b)
	r.stop()
	stopped := time.Now()
	if !crosses(b, frameTo(2)) {
		t.Error("the switch does not forward without its controller")
	}
	b.Ofctl("del-flows", "dl_dst=02:00:00:00:00:01")
	b.Ofctl("add-flow", "priority=60000,dl_type=0x1234,actions=drop")
	r.start()
	b.SetController(r.openFlow())
	r.awaitForwarding(b)
	least := time.Since(stopped)
	if _, age, packets := entryTo(t, b, 2); age < least || packets != 3 {
		t.Errorf("an entry that was right is %v old, of at least %v, and has counted %d of 3 packets", age, least, packets)
	}
	if got := entries(b); got != want {
		t.Errorf("the switch had\n%s\nand has\n%s", want, got)
	}
}

func TestAFullTableRefusesAnUpdateWhole(t *testing.T) {
	t.Parallel()
	r, b := runningRig(t)
	table, _, _ := entryTo(t, b, 2)
	before := entries(b)
	room := strings.Count(b.Ofctl("dump-flows", "table="+table), "cookie=") + 2
	b.Run("ovs-vsctl", "--", "--id=@t", "create", "Flow_Table", fmt.Sprint("flow_limit=", room), "overflow_policy=refuse",
		"--", "set", "bridge", "n1", "flow_tables:"+table+"=@t")

	// The updates behind the one that is too large are on their way before it is refused.
	barrier := make(chan error, 1)
	r.app.hook.Store(new(func(net container.Network, in container.PacketIn) (err error) {
		for batch := range byte(4) {
			var changes []container.Change
			for i := range byte(3) {
				changes = append(changes, container.AddRule(in.Switch, forwardRule(flow.MAC{2, 0, 0, 1, batch, i}, 12)))
			}
			if err := net.Apply(changes...); err != nil {
				return err
			}
			if err := net.PacketOut(container.PacketOut{Switch: in.Switch, Frame: in.Frame}); err != nil {
				return err
			}
		}
		barrier <- net.Barrier()
		return nil
	}))
	b.Inject("p1", frameTo(9))
	if err := <-barrier; err == nil {
		t.Error("a barrier passed rules that the switch has refused")
	}
	eventually(t, "the network says why", func() bool { return strings.Contains(r.networks()[0].Problem, "full") })
	eventually(t, "nothing is left of the updates", func() bool { return entries(b) == before })
	if !crosses(b, frameTo(2)) {
		t.Error("the earlier rules do not forward")
	}

	b.Run("ovs-vsctl", "clear", "bridge", "n1", "flow_tables")
	eventually(t, "all are taken once there is room", func() bool { return strings.Count(entries(b), "dl_dst=02:00:00:01:") == 12 })
	if r.log.count("switch disconnected") > 0 {
		t.Error("the session has not lasted")
	}
}

// The wire makes the switch one that cannot decrement a TTL.
func TestWhatASwitchWillNeverTakeHoldsNothingUp(t *testing.T) {
	t.Parallel()
	b := ovstest.Start(t).Bridge("n1", 1, "p1", "p2")
	r := newRig(t, "tcp:127.0.0.1:0")
	r.apply(oneSwitch + onSwitch)
	b.SetController(newWire(t, r.openFlow(), func(message []byte) {
		copy(message[8:], bytes.ReplaceAll(message[8:], []byte{0, 24, 0, 8, 0, 0, 0, 0}, []byte{0, 99, 0, 8, 0, 0, 0, 0}))
	}).address)
	r.awaitForwarding(b)

	r.app.hook.Store(new(func(net container.Network, in container.PacketIn) error {
		ip, route := flow.Match{}.Is(flow.EthType, flow.EthIPv4), []flow.Action{{Kind: flow.ActionDecTTL}, flow.Output(12)}
		return net.Apply(
			container.SetGroup(in.Switch, flow.Group{ID: 1, Type: flow.GroupIndirect, Buckets: []flow.Bucket{{Actions: route}}}),
			container.AddRule(in.Switch, flow.Rule{Priority: 1, Match: ip, Actions: []flow.Action{flow.ToGroup(1)}, Origin: "through a group"}),
			container.AddRule(in.Switch, flow.Rule{Priority: 2, Match: ip, Actions: route, Origin: "by itself"}),
			container.AddRule(in.Switch, forwardRule(flow.MAC(in.Frame), 12)))
	}))
	b.Inject("p1", frameTo(9))
	for _, origin := range []string{"through a group", "by itself"} {
		eventually(t, "the app hears of the rule that routes "+origin, func() bool {
			cause, _ := r.app.removed.Load(origin)
			return cause == container.Refused
		})
	}
	eventually(t, "the good rule is taken", func() bool { return strings.Contains(entries(b), "dl_dst=02:00:00:00:00:09") })
	eventually(t, "the network has no problem", func() bool { return r.networks()[0].Problem == "" })
}

func TestASwitchWithoutExtensionsOrRoles(t *testing.T) {
	t.Parallel()
	b := ovstest.Start(t).Bridge("n1", 1, "p1", "p2")
	r := newRig(t, "tcp:127.0.0.1:0")
	r.apply(oneSwitch + onSwitch)
	b.SetController(newWire(t, r.openFlow(), func(message []byte) {
		const roleRequest, unknownType = 24, 99
		if message[1] == roleRequest {
			message[1] = unknownType
		}
		copy(message[8:], bytes.ReplaceAll(message[8:], []byte{0, 0, 0x23, 0x20}, []byte{0, 0, 0x23, 0x21})) // Nicira's id
	}).address)
	r.awaitForwarding(b)
	r.learn(b, 9)
	if !r.node("n1").Plain {
		t.Error("the switch is not listed as plain")
	}
}

func TestOneControllerDrivesASwitch(t *testing.T) {
	t.Parallel()
	b := ovstest.Start(t).Bridge("n1", 1, "p1", "p2")
	r := newRig(t, "tcp:127.0.0.1:0")
	r.apply(oneSwitch + onSwitch)
	controllers, wires := map[string]*cluster{}, map[string]*wire{}
	var targets []string
	for _, c := range []*cluster{r.cluster, r.addController(), r.addController()} {
		controllers[c.address], wires[c.address] = c, newWire(t, c.openFlow(), nil)
		targets = append(targets, wires[c.address].address)
	}
	b.SetController(targets...)

	// settle returns the master, once the others that are left are slaves.
	settle := func(last byte) (master string) {
		t.Helper()
		eventually(t, "the switch has one master", func() bool {
			roles := b.Run("ovs-vsctl", "--bare", "--columns=role", "find", "controller", "is_connected=true")
			master = r.node("n1").Controller
			return controllers[master] != nil && strings.Count(roles, "master") == 1 && strings.Count(roles, "slave") >= len(controllers)-1
		})
		r.awaitForwarding(b)
		r.learn(b, last)
		return master
	}
	first := settle(9)
	sessions := r.log.count("switch connected")

	// Its connection goes silent, and the controller stays.
	wires[first].dead.Store(true)
	delete(controllers, first)
	r.awaitLog("the switch has been silent for 3s")
	second := settle(10)

	// The next controller stops.
	controllers[second].stop()
	delete(controllers, second)
	for _, r.cluster = range controllers {
		settle(11)
	}
	// Two that claim at once may each have a short session.
	if n := r.log.count("switch connected") - sessions; n < 2 || n > 4 {
		t.Errorf("two failures led to %d sessions", n)
	}
	if _, _, packets := entryTo(t, b, 2); packets != 3 {
		t.Errorf("an entry has counted %d of 3 packets", packets)
	}
}
