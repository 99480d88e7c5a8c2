package lab

import (
	"bytes"
	"context"
	"os/exec"
	"slices"
	"testing"
	"time"

	"github.com/weftnet/weft/schema"
)

// wired returns two guests on two switches, whose own rules stand in for Weft's.
func wired(t *testing.T) (w *Wire, a, b *Guest) {
	t.Helper()
	Require(t, "root", Permitted())
	for _, program := range OpenVSwitchPrograms {
		_, err := exec.LookPath(program)
		Require(t, program, err)
	}
	l, err := New(Config{})
	check(t, err)
	t.Cleanup(func() { check(t, l.Close()) })
	var guests []*Guest
	for i := range byte(2) {
		s, err := l.AddSwitch(t.Context())
		check(t, err)
		g, err := s.AddGuest("g", 11+i)
		check(t, err)
		guests = append(guests, g)
	}
	w, err = l.AddWire(guests[0].Host, guests[1].Host)
	check(t, err)
	for _, s := range l.Switches {
		for _, rule := range []string{"in_port=p0,actions=t0", "in_port=t0,actions=p0"} {
			_, err := s.Ofctl(t.Context(), "add-flow", rule)
			check(t, err)
		}
	}
	check(t, Until(t.Context(), func() error {
		ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
		defer cancel()
		_, err := guests[0].Ping(ctx, guests[1].IPv4, 56)
		return err
	}))
	return w, guests[0], guests[1]
}

func TestWire(t *testing.T) {
	w, a, b := wired(t)
	pulse := func(t *testing.T, pace Pace) *Pulse {
		p, err := StartPulse(a.Namespace, b.Namespace, b.IPv4, pace)
		check(t, err)
		t.Cleanup(p.Close)
		check(t, p.Advance(t.Context(), 5))
		return p
	}

	t.Run("carries what a cable does", func(t *testing.T) {
		check(t, Transfer(t.Context(), a.Namespace, b.Namespace, b.IPv4, 1<<20))
		far, err := w.Ends[1].Capture(w.Ends[1].Port)
		check(t, err)
		defer far.Close()
		mark := Random(64)
		for i, frame := range [][]byte{
			slices.Concat([]byte{1, 0x80, 0xc2, 0, 0, 0xe}, a.MAC, []byte{0x88, 0xcc}, mark),
			slices.Concat(a.MAC, a.MAC, []byte{0x81, 0, 0, 7, 0x81, 0, 0, 8, 0x88, 0xb5}, mark),
		} {
			check(t, w.Ends[0].Send(w.Ends[0].Port, frame))
			got, err := far.Await(t.Context(), mark, i+1)
			if check(t, err); !bytes.Equal(got[i], frame) {
				t.Errorf("sent %x, received %x", frame, got[i])
			}
		}
		_, err = pulse(t, Pace{Interval: time.Millisecond, Window: 16}).Finish(t.Context())
		check(t, err)
	})

	for name, fault := range map[string]func() error{"cut": w.Cut, "silenced": w.Silence} {
		t.Run(name, func(t *testing.T) {
			p := pulse(t, Pace{Interval: time.Millisecond})
			check(t, fault())
			for _, end := range w.Ends {
				link, err := end.Netlink.LinkByName(end.Port)
				const lowerUp = 1 << 16
				if check(t, err); (link.Attrs().RawFlags&lowerUp == 0) != (name == "cut") {
					t.Errorf("%s has the flags %#x", end, link.Attrs().RawFlags)
				}
			}
			ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
			defer cancel()
			if p.Advance(ctx, 5) == nil {
				t.Error("the wire still carries datagrams")
			}
			check(t, w.Mend())
			check(t, p.Advance(t.Context(), 5))
			if tally, err := p.Finish(ctx); err == nil || tally.Gap < 50*time.Millisecond {
				t.Errorf("the pulse saw no outage: %+v", tally)
			}
		})
	}

	t.Run("limited", func(t *testing.T) {
		check(t, w.Limit(schema.Mbit))
		began := time.Now()
		p := pulse(t, Pace{Interval: time.Millisecond, Size: 1250}) // ten times that
		check(t, p.Advance(t.Context(), 500))
		if tally, most := p.Tally(), 5+int(100*time.Since(began).Seconds()); tally.Received > most {
			t.Errorf("%d datagrams arrived, want at most %d", tally.Received, most)
		}
	})
}
