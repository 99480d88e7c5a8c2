package offload

import (
	"testing"
	"time"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/packet"
	"github.com/weftnet/weft/datapath/internal/police"
	"github.com/weftnet/weft/datapath/internal/sample"
	"github.com/weftnet/weft/datapath/internal/vitals"
)

func TestTheKernelsMetersAgreeWithMemory(t *testing.T) {
	r, now := newRig(t), time.Now()
	for name, table := range map[string]police.Table{"kernel": r.kernel.Meters(), "memory": &police.Memory{Now: func() time.Time { return now }}} {
		var want police.Counts
		// The rates are so low that the time the test takes adds less than a packet.
		for _, rate := range []uint64{32, 64} {
			if err := table.Set(1, rate); err != nil {
				t.Fatal(err)
			}
			for range 300 {
				now = now.Add(3 * time.Second)
				r.advance(3 * time.Second)
				table.Take(1, 0)
			}
			if !table.Take(1, 1000) || table.Take(1, 10) {
				t.Errorf("%s: a full bucket must pass one packet, and then be in debt", name)
			}
			if want.Passed, want.Dropped = want.Passed+1000, want.Dropped+10; table.Read(1) != want {
				t.Errorf("%s has counted %+v, want %+v", name, table.Read(1), want)
			}
		}
		var seconds int
		for ; !table.Take(1, 0) && seconds < 1000; seconds++ {
			now = now.Add(time.Second)
			r.advance(time.Second)
		}
		if table.Remove(1); seconds < 115 || seconds > 126 || table.Take(1, 1) {
			t.Errorf("%s took %d s to earn 1000 bytes at 64 bit/s, or passes packets once removed", name, seconds)
		}
	}
}

func TestTheKernelsVitalsAgreeWithMemory(t *testing.T) {
	r, s := newRig(t), sample.New(1)
	watches := [...]vitals.Watch{r.kernel.Watch(1), new(vitals.Memory)}
	for range 2000 {
		var p packet.Packet
		a, b := sample.Guest(1, false, 40000), sample.Guest(2, false, 80)
		flags := sample.Pick[uint8](s, packet.SYN, packet.SYN|packet.ACK, packet.ACK, packet.ACK, packet.RST, packet.RST|packet.ACK)
		p.Parse(sample.Pick(s, a.UDP(b), a.TCP(b, flags, s.Uint32N(3), 0, s.IntN(2))), packet.Offload{})
		p.Key.SetUint(flow.IPECN, s.Uint64N(4))
		if sign, tells := vitals.SignOf(&p); tells {
			watches[0].Observe(sign)
			watches[1].Observe(sign)
		}
	}
	got, want := watches[0].Read(), watches[1].Read()
	if got.HandshakeNanoseconds = min(got.HandshakeNanoseconds, 1); min(want.Opened, want.Handshakes, want.Resets, want.Congested) < 10 {
		t.Errorf("too few cases: %+v", want)
	}
	if want.HandshakeNanoseconds = 1; got != want {
		t.Errorf("the kernel has %+v, and memory %+v", got, want)
	}
}
