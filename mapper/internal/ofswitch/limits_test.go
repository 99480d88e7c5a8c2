package ofswitch

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/time/rate"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/openflow"
	"github.com/weftnet/weft/mapper/internal/translate"
)

func TestOnlyASilentSwitchIsGivenUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		c := newConn(near)
		go func() {
			for range c.due {
				_ = c.flush()
			}
		}()
		defer close(c.due)
		defer far.Close()
		var answered time.Time
		go func() {
			for range 20 {
				_, _ = openflow.Read(far)
				reply, _ := openflow.Append(nil, 0, &openflow.EchoReply{})
				answered = time.Now()
				_, _ = far.Write(reply)
			}
			_, _ = io.Copy(io.Discard, far)
		}()
		began := time.Now()
		_, _, _, err := c.receive()
		if silence := time.Since(answered); !errors.Is(err, errSilent) || answered.Sub(began) < 20*time.Second || silence < 3*time.Second || silence > 3500*time.Millisecond {
			t.Errorf("%v after %v of echoes and %v of silence", err, answered.Sub(began), silence)
		}
	})
}

func TestWhatWaitsForASwitchIsBounded(t *testing.T) {
	c := newConn(nil)
	for range 100 {
		c.answer(1, &openflow.EchoReply{Data: make([]byte, 60000)})
	}
	if c.waiting() > maxWaiting+openflow.MaxLength || c.send(&openflow.EchoRequest{}) {
		t.Errorf("%d bytes wait", c.waiting())
	}
	before := c.waiting()
	if _, err := c.queue(&openflow.BarrierRequest{}, &openflow.PacketOut{Frame: make([]byte, 65535)}); err == nil || c.waiting() != before {
		t.Errorf("a message that is too long gave %v, and left %d bytes", err, c.waiting()-before)
	}
}

func TestAFloodCostsOnlyItsOwnNetworkOrPort(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := &session{conn: newConn(nil), networks: map[int64]*network{}, probes: map[string]*rate.Limiter{}}
		passed := func(a translate.Arrival) (n int) {
			for range 1000 {
				if up, _ := d.admit(a); up != nil {
					n++
				}
			}
			return n
		}
		for id := range int64(2) {
			d.network(id)
			ins := passed(translate.Arrival{Network: id, PacketIn: &hostproto.PacketIn{}})
			probes := passed(translate.Arrival{Probe: &hostproto.Probe{Port: fmt.Sprint(id)}})
			if ins != packetInBurst || probes != probeBurst {
				t.Errorf("flood %d passed %d packet-ins and %d probes", id, ins, probes)
			}
		}
		made := 0
		passed(translate.Arrival{Answer: func() []openflow.Message { made++; return barrier }})
		if answers, dropped := d.conn.waiting()/8, d.status.drops["packet-in-limit"]; answers != packetInBurst || made != answers || dropped != 3*(1000-packetInBurst) {
			t.Errorf("%d answers were made and %d sent, and %d drops counted", made, answers, dropped)
		}
	})
}

func TestComplaintsAreNotRepeated(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var text strings.Builder
		var c complaints
		log := slog.New(slog.NewTextHandler(&text, nil))
		lines := func(causes int) int {
			text.Reset()
			for i := range 1000 {
				from := &net.TCPAddr{IP: net.IPv4(192, 0, 2, 1), Port: i}
				c.warn(log, "refused", from, &net.OpError{Source: from, Err: fmt.Errorf("cause %d", i%causes)})
			}
			time.Sleep(complaintPeriod + time.Second)
			return strings.Count(text.String(), "\n")
		}
		if two, again, many := lines(2), lines(2), lines(1000); two != 2 || again != 2 || many != maxComplaints+1 {
			t.Errorf("the log got %d, %d and %d lines", two, again, many)
		}
	})
}
