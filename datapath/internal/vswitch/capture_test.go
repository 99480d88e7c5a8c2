package vswitch

import (
	"bytes"
	"encoding/binary"
	"strings"
	"testing"
	"time"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/packet"
)

func TestACaptureLastsWhileItIsAskedFor(t *testing.T) {
	enterNamespace(t)
	s, wire := start(t, "127.0.0.1"), newTap(t, "g1")
	check(s.Apply(snapshot(1, "p1", "p2")))
	check(s.Apply(snapshot(2, "p3")))
	ask := func(network int64, q *hostproto.Query_Capture) *hostproto.Reply {
		q.Port, q.MostBytes = 11, 20
		return s.Query(&hostproto.Query{Network: network, Body: &hostproto.Query_Capture_{Capture: q}})
	}
	for id := range uint64(maxCaptures + 1) {
		if r := ask(1, &hostproto.Query_Capture{Id: id, First: true}); strings.Contains(r.Error, "already") != (id == maxCaptures) {
			t.Fatalf("capture %d: %v", id, r)
		}
	}
	frame := labelled(testFrame(), 5)
	wire.send(frame, packet.Offload{})
	work(s)
	if r := ask(2, &hostproto.Query_Capture{}); r.Error == "" {
		t.Error("another network has read the port")
	}
	record := ask(1, &hostproto.Query_Capture{Last: true}).Captured
	if le := binary.LittleEndian; len(record) != 16+20 || !bytes.Equal(record[16:], frame[:20]) || int(le.Uint32(record[12:])) != len(frame) ||
		time.Since(time.Unix(int64(le.Uint32(record)), 0)) > time.Minute {
		t.Errorf("%x is recorded as %x", frame, record)
	}
	if ended, other := ask(1, &hostproto.Query_Capture{}), ask(1, &hostproto.Query_Capture{Id: 1}); ended.Error == "" || !bytes.Equal(other.Captured, record) {
		t.Errorf("after the last query: %v, and another capture has %v", ended, other)
	}
	if s.age(time.Now().Add(2 * captureTimeout)); len(s.ports[11].device.captures) > 0 {
		t.Error("captures outlive their readers")
	}
}
