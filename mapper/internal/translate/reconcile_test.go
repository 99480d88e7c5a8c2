package translate

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	of "github.com/weftnet/weft/datapath/openflow"
)

// furnished returns a network that has a group and a meter.
func furnished(network int64) *hostproto.Update {
	u := pair(network, flood, flow.Rule{Priority: 9, Match: flow.Match{}.Is(flow.InPort, 1), Meter: 1, Actions: []flow.Action{flow.ToGroup(1)}})
	u.App = "learning"
	u.Groups = append(u.Groups, hostproto.EncodeGroup(network, flow.Group{ID: 1, Buckets: []flow.Bucket{{Actions: []flow.Action{flow.Output(2)}}}}))
	u.Meters = append(u.Meters, hostproto.EncodeMeter(network, flow.Meter{ID: 1, Bands: []flow.Band{{Rate: 1e6}}}))
	return u
}

func (r *rig) expectPair(network int64) {
	r.t.Helper()
	port, label, frame := fmt.Sprint("e", network), uint32(10+network), udp(1, 2, 80)
	r.expect(port, frame, on("t1", tagged(label, frame)))
	r.expect("t1", tagged(label, frame), on(port, frame))
}

// held describes all that is on the bridge.
func (r *rig) held() string {
	lines := strings.Split(r.bridge.Ofctl("dump-flows", "--no-stats")+r.bridge.Ofctl("dump-groups")+r.bridge.Ofctl("dump-meters"), "\n")
	slices.Sort(lines)
	return strings.Join(lines, "\n")
}

func TestReconcilingMendsWhatDiffers(t *testing.T) {
	eachDialect(t, func(t *testing.T, r *rig) {
		r.apply(furnished(1))
		r.apply(furnished(2))
		record := func(k kind, n name) []string {
			return []string{"del-flows", fmt.Sprintf("table=%d,metadata=%#x", recordTable, k.with(uint64(r.networks[1].things[n].id)))}
		}
		group, meter := groupName(keyed{1, 1}, class{}), meterName(keyed{1, 1})
		id := func(n name) uint32 { return r.networks[1].things[n].id }
		for _, damage := range []func() []string{
			func() []string { return []string{"mod-flows", "table=0,in_port=1,actions=output:2"} },
			func() []string {
				return []string{"mod-group", fmt.Sprintf("group_id=%d,type=all,bucket=output:2", id(group))}
			},
			func() []string {
				return []string{"mod-meter", fmt.Sprintf("meter=%d,pktps,band=type=drop,rate=1", id(meter))}
			},
			func() []string { return []string{"del-groups", fmt.Sprint("group_id=", id(group))} },
			func() []string { return []string{"del-meter", fmt.Sprint("meter=", id(meter))} },
			func() []string { return []string{"add-group", "group_id=999,type=all,bucket=output:2"} },
			func() []string { return []string{"add-meter", "meter=999,pktps,band=type=drop,rate=1"} },
			func() []string { return record(kindGroup, group) },
			func() []string { return record(kindMeter, meter) },
		} {
			before, command := r.dump(), damage()
			r.conn.Close()
			r.bridge.Ofctl(command[0], command[1:]...)
			r.connect()
			changes := slices.Concat(r.restart(), r.apply(furnished(1)))
			if len(changes) == 0 || len(changes) > 16 {
				t.Errorf("after %q, %d messages were sent", command, len(changes))
			}
			for _, m := range r.apply(furnished(2)) {
				t.Errorf("after %q, another network is sent %+v", command, m)
			}
			if after := r.dump(); len(after.Flows) != len(before.Flows) || len(after.Groups) != len(before.Groups) || len(after.Meters) != len(before.Meters) {
				t.Fatalf("after %q, the switch holds\n%s", command, r.held())
			}
			r.expectPair(1)
		}
	})
}

// A new owner that has no rules yet leaves those of the last one in force.
func TestRulesOutliveTheirController(t *testing.T) {
	eachDialect(t, func(t *testing.T, r *rig) {
		r.apply(furnished(1))
		want := describeProgram(r.Program(1))
		if r.restart(); r.features.Plain {
			want = describeProgram(&hostproto.Update{})
		}
		if got := describeProgram(r.Program(1)); got != want {
			t.Errorf("the program is read back as\n%s\nand not\n%s", got, want)
		}
		bare := pair(1)
		bare.KeepRules = true
		r.apply(bare)
		r.expectPair(1)
		r.apply(pair(1))
		r.expect("e1", udp(1, 2, 80))
	})
}

func TestUndoLeavesWhatWasThere(t *testing.T) {
	eachDialect(t, func(t *testing.T, r *rig) {
		r.apply(furnished(1))
		before := r.held()
		limit := strings.Count(r.bridge.Ofctl("dump-flows", fmt.Sprint("table=", tenantTable)), "cookie=") + 1
		r.bridge.Run("ovs-vsctl", "--", "--id=@t", "create", "Flow_Table", fmt.Sprint("flow_limit=", limit), "overflow_policy=refuse",
			"--", "set", "bridge", "b", fmt.Sprintf("flow_tables:%d=@t", tenantTable))

		grown := furnished(1)
		grown.Ports, grown.Groups[0].Buckets = append(grown.Ports, edge(1, 3, "e3")), nil
		grown.Rules = append(grown.Rules, rules(1, toMAC(3, flow.Output(3)), toMAC(4, flow.Output(3)), toMAC(5, flow.Output(3)))...)
		for _, u := range []*hostproto.Update{grown, furnished(2)} {
			c, err := r.Apply(u)
			r.check(err)
			_, codes := r.exchange(c.Messages)
			refused := slices.Sorted(maps.Keys(codes))
			if len(refused) == 0 || codes[refused[0]] != of.ErrTableFull {
				t.Fatalf("a full table gives %v", codes)
			}
			if err := c.Explain(refused[0], of.ErrTableFull); !strings.HasPrefix(err.Error(), "rule (") || !strings.Contains(err.Error(), fmt.Sprintf(`switch "s%d"`, u.Network)) {
				t.Errorf("the refusal reads %q", err)
			}
			r.send(r.Undo(c, refused))
			if after := r.held(); after != before || !slices.Equal(r.Networks(), []int64{1}) || r.Entries() != len(r.dump().Flows) {
				t.Fatalf("the switch held\n%s\nand holds\n%s", before, after)
			}
		}
		r.bridge.Sync()
		r.expectPair(1)
	})
}

func TestASwitchOfALaterRestoreIsLeftAlone(t *testing.T) {
	r := newRig(t, false)
	r.apply(pair(1))
	for epoch, ok := range []bool{false, true, true} {
		s, err := Adopt(r.features, r.dump())
		r.check(err)
		if _, err := s.Start(&hostproto.Welcome{Database: welcome.Database, Epoch: uint64(epoch)}); (err == nil) != ok {
			t.Errorf("epoch %d gives %v", epoch, err)
		}
	}
}
