package e2e

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/weftnet/weft/bench/internal/lab"
)

// repeats is how often a test sends the same packet: the first meets the rules,
// and later ones the cache or the kernel.
const repeats = 5

func newMark() []byte { return lab.Random(32) }

func ping(t *testing.T, from, to *lab.Guest) {
	t.Helper()
	for _, addr := range to.IPs() {
		_, err := from.Ping(t.Context(), addr, 56)
		check(t, err)
	}
}

// awaitPing is for changes that nothing acknowledges, such as a new interface.
func awaitPing(t *testing.T, from, to *lab.Guest) {
	t.Helper()
	for _, addr := range to.IPs() {
		check(t, lab.Until(t.Context(), func() error {
			ctx, cancel := context.WithTimeout(t.Context(), 500*time.Millisecond)
			defer cancel()
			_, err := from.Ping(ctx, addr, 56)
			return err
		}))
	}
}

// converse checks ping, UDP and TCP, each way and over both versions of IP.
func converse(t *testing.T, a, b *lab.Guest) {
	t.Helper()
	for _, way := range [][2]*lab.Guest{{a, b}, {b, a}} {
		from, to := way[0], way[1]
		ping(t, from, to)
		for _, addr := range to.IPs() {
			d := datagrams(t, from, to, addr)
			for range repeats {
				check(t, d.Deliver(t.Context(), lab.Random(1000)))
			}
			check(t, lab.Transfer(t.Context(), from.Namespace, to.Namespace, addr, 1<<20))
		}
	}
}

func datagrams(t *testing.T, from, to *lab.Guest, addr netip.Addr) *lab.Datagrams {
	t.Helper()
	d, err := lab.OpenDatagrams(from.Namespace, to.Namespace, addr)
	check(t, err)
	t.Cleanup(d.Close)
	return d
}

// stream starts a slow TCP stream, and returns once it flows.
func stream(t *testing.T, from, to *lab.Guest, addr netip.Addr) *lab.Stream {
	t.Helper()
	s, err := lab.StartStream(t.Context(), from.Namespace, to.Namespace, addr, 50*time.Millisecond)
	check(t, err)
	t.Cleanup(s.Abort)
	check(t, s.Advance(t.Context(), 1<<17))
	return s
}

func capture(t *testing.T, ns *lab.Namespace, name string) *lab.Capture {
	t.Helper()
	c, err := ns.Capture(name)
	check(t, err)
	t.Cleanup(c.Close)
	return c
}

// watch captures a guest's interface.
func watch(t *testing.T, g *lab.Guest) *lab.Capture {
	t.Helper()
	return capture(t, g.Namespace, lab.NIC)
}

func received(t *testing.T, c *lab.Capture, mark []byte) [][]byte {
	t.Helper()
	frames, err := c.Received(mark)
	check(t, err)
	return frames
}

func awaitFrames(t *testing.T, c *lab.Capture, mark []byte, n int) [][]byte {
	t.Helper()
	frames, err := c.Await(t.Context(), mark, n)
	check(t, err)
	return frames
}

// awaitBetween is awaitFrames for a test with several ways, whose failure names the way.
func awaitBetween(t *testing.T, what string, from, to *lab.Guest, arrived *lab.Capture, mark []byte, n int) {
	t.Helper()
	if _, err := arrived.Await(t.Context(), mark, n); err != nil {
		t.Fatalf("%s from %s to %s: %v", what, whereIs(from), whereIs(to), err)
	}
}

// whereIs tells apart the guests that have one name.
func whereIs(g *lab.Guest) string {
	return fmt.Sprintf("%s on %s:%s", g.Name, g.Host.Name, g.Interface)
}

func expectNone(t *testing.T, c *lab.Capture, mark []byte, what string) {
	t.Helper()
	if frames := received(t, c, mark); len(frames) > 0 {
		t.Errorf("%s: %d frames arrived, the first being %.128x", what, len(frames), frames[0])
	}
}

func send(t *testing.T, from *lab.Guest, frame []byte) {
	t.Helper()
	check(t, from.Send(lab.NIC, slices.Repeat([][]byte{frame}, repeats)...))
}

// flush sends a broadcast and waits for it at each receiver. Whatever was on the
// same way before it has then arrived or been dropped, so a test can look for
// frames that must not come without waiting for a fixed time.
func flush(t *testing.T, from *lab.Guest, to ...*lab.Guest) {
	t.Helper()
	var captures []*lab.Capture
	for _, g := range to {
		c, err := g.Capture(lab.NIC)
		check(t, err)
		defer c.Close()
		captures = append(captures, c)
	}
	mark := newMark()
	check(t, from.Send(lab.NIC, plainFrame(from.MAC, broadcastMAC, mark)))
	for i, c := range captures {
		awaitBetween(t, "a flush", from, to[i], c, mark, 1)
	}
}

// repeat calls f every few milliseconds until the function it returns is called,
// or the test ends. It fails the test with f's first error.
func repeat(t *testing.T, f func() error) (stop func()) {
	done := make(chan struct{})
	var worker sync.WaitGroup
	worker.Go(func() {
		for {
			if err := f(); err != nil {
				t.Error(err)
				return
			}
			select {
			case <-done:
				return
			case <-time.After(2 * time.Millisecond):
			}
		}
	})
	stop = sync.OnceFunc(func() {
		close(done)
		worker.Wait()
	})
	t.Cleanup(stop)
	return stop
}

// A chatter sends one flow of datagrams for as long as its test runs, whether or
// not they arrive. Each holds the mark that was current when it was sent.
type chatter struct {
	name    string
	arrived *lab.Capture
	mark    atomic.Pointer[[]byte]
	sent    atomic.Int64
}

// chat returns once the flow is well under way.
func chat(t *testing.T, from, to *lab.Guest, addr netip.Addr) *chatter {
	t.Helper()
	check(t, errors.Join(from.Learn(to), to.Learn(from)))
	d := datagrams(t, from, to, addr)
	c := &chatter{name: fmt.Sprintf("from %s to %s at %s", from.Name, to.Name, addr), arrived: watch(t, to)}
	c.mark.Store(new(newMark()))
	repeat(t, func() error {
		_, err := d.Sender.Write(*c.mark.Load())
		if errors.Is(err, syscall.ECONNREFUSED) { // the address has moved to a guest with no socket for this
			return nil
		}
		c.sent.Add(1)
		return err
	})
	c.expectFlowing(t)
	return c
}

// remark gives later datagrams a new mark, and returns it.
func (c *chatter) remark() []byte {
	mark := newMark()
	c.mark.Store(&mark)
	return mark
}

func (c *chatter) expectFlowing(t *testing.T) {
	t.Helper()
	awaitFrames(t, c.arrived, c.remark(), 4*repeats)
}

// silence returns an error if a datagram arrives that any chatter sends from now
// on. flush must flush the way between their hosts.
func silence(t *testing.T, flush func(), chatters ...*chatter) (heard error) {
	t.Helper()
	marks, goals := map[*chatter][]byte{}, map[*chatter]int64{}
	for _, c := range chatters {
		marks[c], goals[c] = c.remark(), c.sent.Load()+4*repeats
	}
	for _, c := range chatters {
		check(t, lab.Until(t.Context(), func() error {
			if c.sent.Load() < goals[c] {
				return fmt.Errorf("the sender %s has stopped", c.name)
			}
			return nil
		}))
	}
	flush()
	for _, c := range chatters {
		if n := len(received(t, c.arrived, marks[c])); n > 0 {
			heard = errors.Join(heard, fmt.Errorf("%d datagrams arrived %s", n, c.name))
		}
	}
	return heard
}

// witness adds a tenant with a guest on every host, and returns a function that
// flushes the ways between the hosts, for tests whose own guests are cut off.
func (c *cluster) witness(t *testing.T) func() {
	t.Helper()
	x, y, z := guest(t, c.h1, "x", 101), guest(t, c.h2, "y", 102), guest(t, c.h3, "z", 103)
	c.apply(t, "witness", x, y, z)
	return func() {
		t.Helper()
		flush(t, x, y, z)
		flush(t, y, x, z)
		flush(t, z, x, y)
	}
}
