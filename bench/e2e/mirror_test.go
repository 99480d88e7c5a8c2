package e2e

import (
	"bytes"
	"errors"
	"net"
	"slices"
	"testing"

	"github.com/weftnet/weft/bench/internal/lab"
	"github.com/weftnet/weft/mapper/api"
)

// expectCopies sends datagrams between two guests, and sees that a collector gets each once as it was sent, or none.
func expectCopies(t *testing.T, from, to, collector *lab.Guest, copied bool) {
	t.Helper()
	for _, of := range []func(*lab.Guest) station{v4, v6} {
		collected := watch(t, collector)
		var sent, mark []byte
		relay(t, from, to, func(m []byte) []byte {
			sent, mark = udpBetween(of(from), of(to), testPort, 90, m), m
			return sent
		})
		var want [][]byte
		if copied {
			want = slices.Repeat([][]byte{sent}, repeats)
			awaitFrames(t, collected, mark, repeats)
		}
		flush(t, from, collector)
		flush(t, to, collector)
		if got := received(t, collected, mark); !slices.EqualFunc(got, want, bytes.Equal) {
			t.Errorf("from %s to %s, %s got\n%x, want\n%x", from.Name, to.Name, collector.Name, got, want)
		}
	}
}

// sink takes datagrams on a port, so that no ICMP error quotes them.
func sink(t *testing.T, port uint16, guests ...*lab.Guest) {
	t.Helper()
	for _, g := range guests {
		check(t, g.Do(func() error {
			conn, err := net.ListenUDP("udp", &net.UDPAddr{Port: int(port)})
			t.Cleanup(func() { conn.Close() })
			return err
		}))
	}
}

func TestMirrorsAndVitals(t *testing.T) {
	onBothPaths(t, func(t *testing.T, c *cluster) {
		a, peer, near, far := guest(t, c.h1, "a", 11), guest(t, c.h2, "peer", 12), guest(t, c.h1, "near", 13), guest(t, c.h3, "far", 14)
		apply := func(t *testing.T, keys string) {
			a.Keys = keys
			c.apply(t, "acme", a, peer, near, far)
		}
		sink(t, 90, a, peer)
		serve(t, peer, 80, peer.IPs()...)

		t.Run("a port without a firewall reports its TCP and ECN", func(t *testing.T) {
			apply(t, "")
			const each = 10
			for _, addr := range peer.IPs() {
				for range each {
					conn := reach(t, a, "tcp", addr, 80).(*net.TCPConn)
					check(t, errors.Join(conn.SetLinger(0), conn.Close()))
				}
			}
			for _, of := range []func(*lab.Guest) station{v4, v6} {
				relay(t, a, peer, func(mark []byte) []byte { return congested(udpFrameTo(of(a), of(peer), 90, mark)) })
			}
			for _, g := range []*lab.Guest{a, peer} {
				c.awaitConnections(t, g.Name, "its vitals", func(p api.PortConnections) bool {
					// A busy machine may make TCP send a segment again.
					return p.Untracked && p.Opened >= 2*each && p.Opened < 3*each && p.Resets >= 2*each && p.HandshakeNS > 0 && p.ECNMarks == 2*repeats
				})
			}
			c.awaitConnections(t, "near", "nothing", func(p api.PortConnections) bool { return p.Opened+p.Resets+p.ECNMarks+p.NewPerSecond == 0 })
			stop := repeat(t, func() error {
				conn, err := dialFrom(t.Context(), a, "tcp", peer.IPv4, 80)
				if err == nil {
					conn.Close()
				}
				return err
			})
			c.awaitConnections(t, "a", "a rate", func(p api.PortConnections) bool { return p.NewPerSecond > 0 })
			stop()
		})
		for _, collector := range []*lab.Guest{near, far} {
			t.Run("a mirror to "+collector.Name+", in the kernel", func(t *testing.T) {
				apply(t, "mirror: "+collector.Name)
				expectCopies(t, a, peer, collector, true)
				expectCopies(t, peer, a, collector, true)
				conns := visits(t, a, peer.IPs(), 80, peer, a.IPs())
				c.expectOffloaded(t, conns, a, collector)
				collected, mark := watch(t, collector), newMark()
				_, err := conns[0].Write(mark)
				check(t, err)
				awaitFrames(t, collected, mark, 2) // with its echo
				c.explains(t, a, "--to peer udp", "layer mirror of a", "mirror", "verdict: 2 copies delivered to endpoints [^\n]*"+collector.Name)
			})
		}
		t.Run("a mirror in one direction, and none", func(t *testing.T) {
			for _, direction := range []string{"in", "out", ""} {
				if direction == "" {
					apply(t, "")
				} else {
					apply(t, "mirror: {to: far, direction: "+direction+"}")
				}
				expectCopies(t, a, peer, far, direction == "out")
				expectCopies(t, peer, a, far, direction == "in")
			}
		})
	})
}
