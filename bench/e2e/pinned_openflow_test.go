package e2e

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/google/gopacket/layers"

	"github.com/weftnet/weft/bench/internal/lab"
	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/openflow"
)

// Two tenants' controllers run the same ports, cookies and addresses on the same
// bridges. Each must hear of its own alone.
func (f *fabric) testTenantController(t *testing.T) {
	l, twin := line(t, "acme", f.nodes[0], f.nodes[3], "n2", "n3"), line(t, "globex", f.nodes[0], f.nodes[3], "n2", "n3")
	own, others := f.controlLine(t, l), f.controlLine(t, twin)
	s2, atB := own[1], watch(t, l.B)
	// The frame has the tenant's tag, and no label wherever the tenant sees it.
	marked := func() (frame, mark []byte) {
		mark = newMark()
		return tagged(udpFrame(v4(l.A), v4(l.B), mark), layers.EthernetTypeDot1Q, 42), mark
	}

	// Statistics.
	frame, mark := marked()
	send(t, l.A, frame)
	awaitFrames(t, atB, mark, repeats)
	s2.awaitCount(1, repeats)
	want := flow.Counters{Packets: repeats, Bytes: uint64(repeats * len(frame))}
	if got := s2.rules(); len(got) != 2 || got[1].Counters != want || got[2].Counters.Packets != 0 {
		t.Errorf("the rules are %+v, want two, and %+v for the first", got, want)
	}
	check(t, lab.Until(t.Context(), func() error {
		ports := s2.ask(&openflow.MultipartRequest{Type: openflow.MultipartPortStats, Port: openflow.AnyPort}).PortStats
		if len(ports) != 2 || ports[0].Received != want || ports[1].Sent != want {
			return fmt.Errorf("the ports are %+v, want %+v in at the first and out at the second", ports, want)
		}
		return nil
	}))
	others[1].awaitCount(1, 0)

	// A packet-in, and a packet-out that sends it on.
	s2.must(ruleFrom(1, outputTo(flow.PortController)))
	frame, mark = marked()
	check(t, l.A.Send(lab.NIC, frame))
	in := awaitNews[*openflow.PacketIn](s2, 1)[0]
	if !bytes.Equal(in.Frame, frame) || in.Cookie != 1 || in.Table != 0 || in.Match[0].Field != openflow.InPort || in.Match[0].Value != flow.Uint(1) {
		t.Errorf("sent %x to port 1, and the app got %+v", frame, in)
	}
	s2.must(&openflow.PacketOut{Buffer: openflow.NoBuffer, InPort: 1, Actions: openflow.Actions{outputTo(flow.PortFlood)}, Frame: frame})
	if got := awaitFrames(t, atB, mark, 1)[0]; !bytes.Equal(got, frame) {
		t.Errorf("the app sent %x, and %x arrived", frame, got)
	}

	// A meter and a group, which rewrites the tenant's tag.
	rule := ruleFrom(1, openflow.Action{Type: openflow.ToGroup, Group: 1})
	rule.Instructions = append(rule.Instructions, openflow.Instruction{Type: openflow.UseMeter, Meter: 1})
	rule.Cookie, rule.Priority = 3, 3
	rule.Match = append(rule.Match, openflow.Basic(openflow.VLANID, flow.Uint(flow.VLANPresent|42)))
	retag := openflow.Bucket{WatchPort: openflow.AnyPort, WatchGroup: openflow.AnyGroup,
		Actions: openflow.Actions{setField(openflow.VLANID, flow.VLANPresent|43), outputTo(2)}}
	s2.must(
		&openflow.MeterMod{Meter: openflow.Meter{ID: 1, Flags: openflow.MeterPackets, Bands: []openflow.Band{{Type: openflow.BandDrop, Rate: 10000}}}},
		&openflow.GroupMod{Group: openflow.Group{ID: 1, Type: flow.GroupAll, Buckets: []openflow.Bucket{retag}}}, rule)
	frame, mark = marked()
	send(t, l.A, frame)
	if got := awaitFrames(t, atB, mark, repeats)[0]; !bytes.Equal(got, tagged(udpFrame(v4(l.A), v4(l.B), mark), layers.EthernetTypeDot1Q, 43)) {
		t.Errorf("sent %x through the group, and %x arrived", frame, got)
	}
	s2.awaitCount(3, repeats)
	check(t, lab.Until(t.Context(), func() error {
		groups := s2.ask(&openflow.MultipartRequest{Type: openflow.MultipartGroupStats, Group: openflow.AllGroups}).GroupStats
		meters := s2.ask(&openflow.MultipartRequest{Type: openflow.MultipartMeterStats, Meter: openflow.AllMeters}).MeterStats
		if len(groups) != 1 || groups[0].Counters.Packets != repeats || len(meters) != 1 || meters[0].Counters.Packets != repeats {
			return fmt.Errorf("want %d packets counted, have the groups %+v and the meters %+v", repeats, groups, meters)
		}
		return nil
	}))

	// The rule times out, and takes its count along.
	rule.Flags, rule.IdleTimeout = openflow.SendFlowRemoved, 1
	s2.must(rule)
	if gone := awaitNews[*openflow.FlowRemoved](s2, 1)[0]; gone.Cookie != 3 || gone.Reason != openflow.RemovedIdle || gone.Counters.Packets != repeats {
		t.Errorf("the app was told %+v, want rule 3 idle after %d packets", gone, repeats)
	}

	// What the bridge cannot do is refused, and the rule before it stays.
	s2.must(ruleFrom(1, outputTo(2)))
	if refusals := only[*openflow.Error](s2.exchange(ruleFrom(1, openflow.Action{Type: openflow.PushPBB, EthType: 0x88e7}, outputTo(2)))); len(refusals) != 1 {
		t.Errorf("a rule that pushes PBB got the errors %+v", refusals)
	}
	f.awaitPrinted(t, "OpenFlow switch", "logs", "acme/net")
	flush(t, l.A, l.B)

	// Port status.
	check(t, l.B.SetDown(lab.NIC))
	s2.awaitPort(2, false)
	check(t, l.B.SetUp(lab.NIC))
	s2.awaitPort(2, true)
	expectNoNews(own[0], others[0], others[1])
}

// awaitPort checks the next port status that the switch sends.
func (s *tenantController) awaitPort(number flow.Port, up bool) {
	s.t.Helper()
	if got := awaitNews[*openflow.PortStatus](s, 1); len(got) != 1 || got[0].Port.Number != number || isUp(got[0].Port) != up {
		s.t.Errorf("got %d port statuses, the first being %+v; want port %d up: %t", len(got), got[0], number, up)
	}
}
