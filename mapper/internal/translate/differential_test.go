package translate

import (
	"cmp"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/simhost"
	"github.com/weftnet/weft/mapper/internal/portsec"
)

var (
	firstSeed = flag.Int("seed", 0, "the first random history to compare with the hosts' pipeline")
	seeds     = flag.Int("seeds", 4, "how many of them")
)

// A twin is one network, on the bridge and on a simulated host.
type twin struct {
	id       int64
	switches []int64 // that run on the bridge
	ports    []*hostproto.Port
	sockets  map[int64][]socket         // by port: the first is where it sends
	rules    map[string]*hostproto.Rule // one for each table and priority, so that none tie
	// The scout tells whether a frame is fit to compare, and the host counts those that are.
	scout, host *simhost.Host
}

type socket struct {
	port  string
	label uint32
}

// newTwin makes a switch with two edge ports, two endpoints behind one trunk, and a
// link. That leads over a trunk or, where it can, to a second switch on the bridge.
func newTwin(r *rig, id int64) *twin {
	w := &twin{id: id, switches: []int64{id}, rules: map[string]*hostproto.Rule{}, sockets: map[int64][]socket{}, scout: simhost.New(), host: simhost.New()}
	label, second := uint32(10*id), id+10
	e1, e2 := fmt.Sprint("e", 2*id-1), fmt.Sprint("e", 2*id)
	w.ports = portsOf(
		edge(id, 1, e1, portsec.Layers(mac(1), []netip.Addr{ip(1)})...), edge(id, 2, fmt.Sprint(2*id)),
		remote(id, 3, via("t1", label+1)), remote(id, 4, via("t1", label+2)), remote(second, 2, via("t2", label+1)))
	for i, s := range []socket{{e1, 0}, {e2, 0}, {"t1", label + 1}, {"t1", label + 2}, {"t2", label + 1}} {
		w.sockets[w.ports[i].Id] = []socket{s}
	}
	u := snapshot(id, w.ports)
	link := &hostproto.Link{Id: id, ASwitch: second, ANumber: 1, BSwitch: id, BNumber: 5, Paths: localPath()}
	u.Links = append(u.Links, link)
	if id == 1 && !r.features.Plain {
		u.Switches, w.switches = append(u.Switches, switchOf(second, here)), append(w.switches, second)
	} else { // the second switch is elsewhere, and is only a wire
		u.Switches, link.Paths, w.ports[4].Paths = append(u.Switches, switchOf(second, 2)), w.ports[4].Paths, nil
		u.Rules = rules(second, flood)
	}
	w.ports[2].Paths[0].Bandwidth, w.ports[3].Paths[0].Hops[0].ToCapacity = 1e9, 1e10
	w.apply(r, u)
	return w
}

func (w *twin) apply(r *rig, u *hostproto.Update) {
	r.t.Helper()
	r.apply(proto.CloneOf(u))
	u = proto.CloneOf(u)
	u.Node = 0
	for _, sw := range u.Switches {
		sw.Nodes = nil
	}
	for _, l := range u.Links {
		l.Paths = nil
	}
	for _, p := range u.Ports {
		p.Paths, p.Attachment = nil, cmp.Or(p.Attachment, &hostproto.Attachment{Mac: make([]byte, 6)})
	}
	r.check(w.host.Apply(u))

	// The scout's app sees every frame that has got a tag, and every one that a rule takes.
	u = proto.CloneOf(u)
	show := hostproto.EncodeActions([]flow.Action{flow.Output(flow.PortController)})
	showPushes := func(actions []*hostproto.Action) (all []*hostproto.Action) {
		for _, a := range actions {
			if all = append(all, a); a.Kind == uint32(flow.ActionPushVLAN) {
				all = append(all, show...)
			}
		}
		return all
	}
	for _, msg := range u.Rules {
		msg.Actions = slices.Concat(show, showPushes(msg.Actions))
	}
	for _, g := range u.Groups {
		for _, b := range g.Buckets {
			b.Actions = showPushes(b.Actions)
		}
	}
	for _, s := range u.Settings {
		s.Config &^= uint32(flow.PortNoPacketIn)
	}
	r.check(w.scout.Apply(u))
}

func (w *twin) change(d dice) *hostproto.Update {
	u, sw := delta(w.id, &hostproto.Update{}), pick(d, w.switches...)
	for range 1 + d.IntN(5) {
		r := hostproto.EncodeRule(sw, d.rule(pick[uint8](d, 0, 0, 1, 2), pick[uint16](d, 0, 0, 1, 2, 3, reservedPriority-1, reservedPriority+1, 0xffff)))
		slot := fmt.Sprint(sw, r.Table, r.Priority)
		if old := w.rules[slot]; slices.Contains(u.Rules, old) {
			continue
		} else if old != nil {
			u.RemovedRules = append(u.RemovedRules, old)
		}
		if delete(w.rules, slot); !d.oneIn(5) {
			w.rules[slot], u.Rules = r, append(u.Rules, r)
		}
	}
	switch d.IntN(8) {
	case 0, 1, 2:
		u.Groups = append(u.Groups, hostproto.EncodeGroup(sw, d.group(d.IntN(someGroups))))
		if d.oneIn(3) {
			u.RemovedGroups = append(u.RemovedGroups, &hostproto.Group{Switch: sw, Id: d.Uint32N(someGroups)})
		}
	case 3:
		if m := hostproto.EncodeMeter(sw, flow.Meter{ID: flow.MeterID(1 + d.IntN(2)), Bands: []flow.Band{{Rate: 1e6 + d.Uint32N(9)}}}); d.oneIn(4) {
			u.RemovedMeters = append(u.RemovedMeters, m)
		} else {
			u.Meters = append(u.Meters, m)
		}
	case 4:
		config := pick(d, 0, 0, 0, flow.PortDown, flow.PortNoReceive, flow.PortNoForward, flow.PortNoPacketIn)
		u.Settings = append(u.Settings, &hostproto.Setting{Switch: sw, Number: uint32(d.port()), Config: uint32(config), NoCarrier: d.oneIn(3)})
	case 5:
		p := pick(d, w.ports[:4]...)
		p.Down, u.Ports = !p.Down && d.oneIn(2), append(u.Ports, p)
	case 6: // the next step of a move
		p := w.ports[3]
		switch s := w.sockets[p.Id]; {
		case len(s) == 1:
			next := socket{pick(d, "t1", "t2"), s[0].label + 100}
			p.Paths, w.sockets[p.Id] = append(p.Paths, via(next.port, next.label)), append(s, next)
		case s[0].label < s[1].label:
			slices.Reverse(p.Paths)
			slices.Reverse(s)
		default:
			p.Paths, w.sockets[p.Id] = p.Paths[:1], s[:1]
		}
		u.Ports = append(u.Ports, p)
	}
	return u
}

// fit leaves out what a switch is known to do otherwise: loops, and a second tag.
func fit(result simhost.Result) bool {
	tags := []string{"\x81\x00", "\x88\xa8"}
	twoTags := func(f []byte) bool {
		return slices.Contains(tags, string(f[12:14])) && slices.Contains(tags, string(f[16:18]))
	}
	return !result.Looped && !slices.ContainsFunc(result.Deliveries, func(d simhost.Delivery) bool { return twoTags(d.Frame) }) &&
		!slices.ContainsFunc(result.PacketIns, func(in *hostproto.PacketIn) bool { return twoTags(in.Frame) })
}

// try sends a frame through both, and returns how many copies came out.
func (w *twin) try(r *rig, d dice) int {
	p := pick(d, w.ports...)
	frame, in := d.frame(int(p.Number)), pick(d, w.sockets[p.Id]...)
	simulate := func(h *simhost.Host) simhost.Result { return h.Receive(p.Id, slices.Clone(frame)) }
	what, send := on(in.port, tagged(in.label, frame)), func() { r.bridge.Inject(in.port, tagged(in.label, frame)) }
	if d.oneIn(5) {
		actions := append(d.set(true, 0), flow.DecTTL(), d.output(0))
		out := &hostproto.PacketOut{Network: w.id, Switch: pick(d, w.switches...), InPort: d.Uint32N(somePorts), Frame: frame}
		if !d.plain && d.oneIn(2) {
			actions = append(actions, flow.Output(flow.PortTable), d.output(0))
		}
		if frame[12] == 0x81 && actions[0].Kind == flow.ActionPushVLAN { // a second tag, which the scout would not see
			return 0
		}
		out.Actions = hostproto.EncodeActions(actions)
		simulate = func(h *simhost.Host) simhost.Result {
			result := h.PacketOut(proto.CloneOf(out))
			if d.plain && h == w.host { // which cannot tell whose frame comes straight back
				result.PacketIns = nil
			}
			return result
		}
		what, send = fmt.Sprintf("packet-out %v from %d:%d of %x", actions, out.Switch, out.InPort, frame), func() {
			messages, err := r.PacketOut(out)
			r.check(err)
			r.send(messages)
		}
	}
	if !fit(simulate(w.scout)) {
		return 0
	}
	result := simulate(w.host)
	describe := func(in *hostproto.PacketIn) string {
		if d.plain { // which does not know the rule behind a group or an action set
			return fmt.Sprintf("app %d %d %x", in.Switch, in.InPort, in.Frame)
		}
		return fmt.Sprintf("app %d %d %d %x %v %d %x", in.Switch, in.InPort, in.Table, in.Cookie, in.TableMiss, in.Metadata, in.Frame)
	}
	var got, want []string
	for _, delivery := range result.Deliveries {
		out := w.sockets[delivery.Port][0]
		want = append(want, on(out.port, tagged(out.label, delivery.Frame)))
	}
	for _, in := range result.PacketIns {
		want = append(want, describe(in))
	}
	send()
	r.send(nil)
	r.await(func() bool {
		r.packetIns = slices.DeleteFunc(r.packetIns, func(a Arrival) bool { return a.PacketIn == nil })
		return len(r.packetIns) >= len(result.PacketIns)
	})
	for _, a := range r.packetIns {
		if got = append(got, describe(a.PacketIn)); a.PacketIn.Network != w.id {
			r.t.Errorf("network %d gets a packet-in of network %d", a.PacketIn.Network, w.id)
		}
	}
	got, r.packetIns = append(got, r.sent()...), nil
	slices.Sort(got)
	if slices.Sort(want); !slices.Equal(got, want) {
		r.t.Log("cached:", r.bridge.Control("dpctl/dump-flows"))
		r.t.Fatalf("network %d, %s:\n got %s\nwant %s\n%s",
			w.id, what, strings.Join(got, "\n     "), strings.Join(want, "\n     "), describeProgram(r.Snapshot(w.id)))
	}
	return len(want)
}

func describeProgram(u *hostproto.Update) string {
	var lines []string
	for _, msg := range u.Rules {
		r, _ := msg.Decode()
		lines = append(lines, fmt.Sprint(msg.Switch, " ", r, " ", r.Cookie, r.Note, r.IdleTimeout))
	}
	for _, msg := range u.Groups {
		lines = append(lines, fmt.Sprint("group ", msg))
	}
	for _, msg := range u.Meters {
		lines = append(lines, fmt.Sprint("meter ", msg))
	}
	for _, msg := range u.Settings {
		lines = append(lines, fmt.Sprint("setting ", msg))
	}
	slices.Sort(lines)
	return strings.Join(append(lines, "app "+u.App), "\n")
}

// compareCounters compares packets, once the switch has told of the entries that it removed.
func (w *twin) compareCounters(r *rig, kinds ...hostproto.Counter_Kind) {
	describe := func(counters []*hostproto.Counter) (lines []string) {
		for _, c := range counters {
			if slices.Contains(w.switches, c.Switch) && slices.Contains(kinds, c.Kind) {
				lines = append(lines, fmt.Sprintf("%v %d %d %d %x: %d\n", c.Kind, c.Switch, c.Id, c.Index, c.Match, c.Packets))
			}
		}
		slices.Sort(lines)
		return lines
	}
	var got []string
	want := describe(w.host.Stats(&hostproto.Query_Stats{}))
	if !r.await(func() bool { got = describe(r.counters(w.id)); return slices.Equal(got, want) }) {
		r.t.Fatalf("network %d counts\n%s\nand not\n%s\n%s", w.id, got, want, describeProgram(r.Snapshot(w.id)))
	}
}

func TestBridgeForwardsAsHostsDo(t *testing.T) {
	eachDialect(t, func(t *testing.T, r *rig) {
		empty, copies := r.dump(), 0
		for i := range *seeds {
			t.Log("seed", *firstSeed+i)
			d := dice{rand.New(rand.NewPCG(uint64(*firstSeed+i), 0)), r.features.Plain}
			twins := []*twin{newTwin(r, 1), newTwin(r, 2), newTwin(r, 3)}
			for range 50 {
				w := pick(d, twins...)
				if w.apply(r, w.change(d)); d.oneIn(5) { // one that fails late leaves no trace
					bad := snapshot(w.id, portsOf(edge(w.id, 1, "e1"), remote(w.id, 2, via("t2", 999))), flood, flow.Rule{Table: 250})
					if _, err := r.Apply(bad); err == nil {
						t.Fatal("a rule in table 250 is taken")
					}
				}
				for range 6 {
					copies += w.try(r, d)
				}
			}
			var snapshots []*hostproto.Update
			for _, w := range twins {
				if w.compareCounters(r, hostproto.Counter_KIND_RULE, hostproto.Counter_KIND_PORT_RECEIVE); !d.plain {
					w.compareCounters(r, hostproto.Counter_KIND_PORT_SEND)
				}
				snapshots = append(snapshots, r.Snapshot(w.id))
				r.apply(r.Snapshot(w.id)) // which sweeps up what no rule needs any more
			}

			// A controller that starts from scratch comes to the very same entries.
			changes := r.restart()
			for _, u := range snapshots {
				changes = append(changes, r.apply(u)...)
			}
			for _, m := range changes {
				t.Fatalf("after a restart: %+v", m)
			}
			for _, w := range twins {
				c, err := r.Apply(deletion(w.id))
				r.check(err)
				r.send(c.Messages)
				r.send(r.Undo(c, nil))
				r.bridge.Sync()
				for range 10 {
					w.try(r, d)
				}
				r.apply(deletion(w.id))
			}
			if left := r.dump(); len(left.Flows) != len(empty.Flows) || len(left.Groups)+len(left.Meters) > 0 || r.Entries() != len(left.Flows) {
				t.Fatalf("with no network, the switch has %d groups, %d meters, and of %d entries\n%s",
					len(left.Groups), len(left.Meters), r.Entries(), r.bridge.Ofctl("dump-flows"))
			}
		}
		if copies < 100**seeds {
			t.Errorf("only %d copies were compared", copies)
		}
	})
}
