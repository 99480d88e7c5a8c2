package e2e

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/weftnet/weft/bench/internal/lab"
)

// This file has what the tests of services and of owners' layers share.

var transports = []string{"tcp", "udp"}

// spare returns addresses in the guests' subnets that no guest has: 10.9.0.N and fd00:9::N.
func spare(n int) []netip.Addr {
	return []netip.Addr{netip.MustParseAddr(fmt.Sprint("10.9.0.", n)), netip.MustParseAddr(fmt.Sprint("fd00:9::", n))}
}

// inSpec writes addresses as a spec's list.
func inSpec(addrs ...netip.Addr) string {
	return strings.ReplaceAll(fmt.Sprintf("%q", addrs), " ", ", ")
}

// verifyChecksums makes a wrong checksum lose its packet, which a veth alone never does. The
// cluster's hosts finish them, and these guests do so before their packets are rewritten.
func (c *cluster) verifyChecksums(t *testing.T, guests ...*lab.Guest) {
	t.Helper()
	c.useCables(t)
	for _, g := range guests {
		check(t, g.DisableOffloads(lab.NIC))
	}
}

const question, answerSize = "who are you?", 100

// serve is echo for some addresses, whose servers also answer ask. stop leaves TCP's connections open.
func serve(t *testing.T, g *lab.Guest, port uint16, addrs ...netip.Addr) (stop func()) {
	t.Helper()
	reply := func(request []byte, from net.Addr) []byte {
		if string(request) == question {
			return fmt.Appendf(nil, "%-*s", answerSize, g.Name+" "+from.String())
		}
		return request
	}
	var sockets []io.Closer
	stop = func() {
		for _, s := range sockets {
			s.Close()
		}
	}
	t.Cleanup(stop)
	for _, addr := range addrs {
		var listener net.Listener
		var datagrams *net.UDPConn
		at := netip.AddrPortFrom(addr, port)
		// A process that is being started may hold the sockets of an earlier server.
		check(t, lab.Until(t.Context(), func() (err error) {
			datagrams, err = g.ListenUDP(at)
			return err
		}))
		check(t, lab.Until(t.Context(), func() error {
			return g.Do(func() (err error) {
				var config net.ListenConfig
				config.SetMultipathTCP(false)
				listener, err = config.Listen(t.Context(), "tcp", at.String())
				return err
			})
		}))
		sockets = append(sockets, listener, datagrams)
		go func() {
			for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
				go func() {
					defer conn.Close()
					buffer := make([]byte, 1<<14)
					for n, err := conn.Read(buffer); err == nil; n, err = conn.Read(buffer) {
						_, _ = conn.Write(reply(buffer[:n], conn.RemoteAddr()))
					}
				}()
			}
		}()
		go func() {
			buffer := make([]byte, 1<<16)
			for n, from, err := datagrams.ReadFrom(buffer); err == nil; n, from, err = datagrams.ReadFrom(buffer) {
				_, _ = datagrams.WriteTo(reply(buffer[:n], from), from)
			}
		}()
	}
	return stop
}

// A visit is a connection as its server sees it.
type visit struct {
	server string
	client netip.AddrPort
}

func askWithin(conn net.Conn, patience time.Duration) (v visit, err error) {
	answer := make([]byte, answerSize)
	_ = conn.SetDeadline(time.Now().Add(patience))
	if _, err = io.WriteString(conn, question); err == nil {
		_, err = io.ReadFull(conn, answer)
	}
	if err == nil {
		server, client, _ := strings.Cut(strings.TrimSpace(string(answer)), " ")
		v.server = server
		v.client, err = netip.ParseAddrPort(client)
	}
	return v, err
}

func ask(t *testing.T, conn net.Conn) visit {
	t.Helper()
	v, err := askWithin(conn, lab.Patience)
	check(t, err)
	return v
}

// expectVisit checks who answers a connection, and from which address it seems to come.
func expectVisit(t *testing.T, conn net.Conn, server *lab.Guest, client netip.Addr) visit {
	t.Helper()
	v := ask(t, conn)
	if v.server != server.Name || v.client.Addr() != client {
		t.Errorf("%s from %s to %s has reached %s from %s, want %s from %s",
			conn.LocalAddr().Network(), conn.LocalAddr(), conn.RemoteAddr(), v.server, v.client, server.Name, client)
	}
	return v
}

var dialled atomic.Uint32

// dialAnew is dialFrom with a source port that the cluster has not seen. One that the kernel picks may be that of
// a flow which the host still tracks, and then keeps that flow's backend, or clashes with it after translation.
func dialAnew(ctx context.Context, from *lab.Guest, network string, addr netip.Addr, port uint16) (conn net.Conn, err error) {
	own := 10_000 + int(dialled.Add(1)%20_000)
	dialer := net.Dialer{Timeout: lab.Patience, LocalAddr: &net.TCPAddr{Port: own}}
	if network == "udp" {
		dialer.LocalAddr = &net.UDPAddr{Port: own}
	}
	err = from.Do(func() error {
		conn, err = dialer.DialContext(ctx, network, netip.AddrPortFrom(addr, port).String())
		return err
	})
	return conn, err
}

// dial returns a connection that has yet to be used.
func dial(t *testing.T, from *lab.Guest, network string, addr netip.Addr, port uint16) net.Conn {
	t.Helper()
	conn, err := dialAnew(t.Context(), from, network, addr, port)
	check(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn
}

// tryVisit is for a server that may not be there yet.
func tryVisit(ctx context.Context, from *lab.Guest, network string, addr netip.Addr, port uint16) (visit, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	conn, err := dialAnew(ctx, from, network, addr, port)
	if err != nil {
		return visit{}, err
	}
	defer conn.Close()
	return askWithin(conn, 2*time.Second)
}

// visits opens TCP and UDP to an IPv4 and an IPv6 address, and expects the server to see them come from
// seenAs. TCP then carries unsegmented frames, and UDP fragments.
func visits(t *testing.T, from *lab.Guest, to []netip.Addr, port uint16, server *lab.Guest, seenAs []netip.Addr) (conns []net.Conn) {
	t.Helper()
	for i, addr := range to {
		for _, network := range transports {
			conn := dial(t, from, network, addr, port)
			expectVisit(t, conn, server, seenAs[i])
			for range repeats {
				check(t, bounce(conn, 1000))
				check(t, bounce(conn, 20_000))
			}
			conns = append(conns, conn)
		}
	}
	return conns
}

// expectClosed sees that a port's refusals come back: TCP's reset, and the ICMP error that quotes a datagram.
func expectClosed(t *testing.T, from *lab.Guest, to []netip.Addr, port uint16) {
	t.Helper()
	for _, addr := range to {
		if _, err := dialAnew(t.Context(), from, "tcp", addr, port); !errors.Is(err, syscall.ECONNREFUSED) {
			t.Errorf("TCP from %s to a closed port of %s: %v", from.Name, addr, err)
		}
		if err := bounce(dial(t, from, "udp", addr, port), 100); !errors.Is(err, syscall.ECONNREFUSED) {
			t.Errorf("UDP from %s to a closed port of %s: %v", from.Name, addr, err)
		}
	}
}

// pings sends pings that fit a packet, and pings that do not.
func pings(t *testing.T, from *lab.Guest, to []netip.Addr) {
	t.Helper()
	for _, addr := range to {
		for _, size := range []int{56, 56, 56, 5000} {
			_, err := from.Ping(t.Context(), addr, size)
			check(t, err)
		}
	}
}

// expectOffloaded sees that the guests' hosts keep all these connections to echo servers in the
// kernel, if they offload. The first guest's host must carry each of them.
func (c *cluster) expectOffloaded(t *testing.T, conns []net.Conn, guests ...*lab.Guest) {
	t.Helper()
	first := guests[0].Host
	if c.paths[first] != inKernel {
		return
	}
	exchange := func(rounds int) {
		for range rounds {
			for _, conn := range conns {
				check(t, bounce(conn, 500))
			}
		}
	}
	const rounds = 200
	exchange(repeats)
	before := c.freshStatus(t, guests...)
	exchange(rounds)
	for h, now := range c.freshStatus(t, guests...) {
		if n := now.Packets - before[h].Packets; n >= rounds && c.paths[h] == inKernel {
			t.Errorf("%d packets went through Go on %s, in %d rounds of %d connections", n, h.Name, rounds, len(conns))
		}
	}
	c.awaitForwarded(t, first, before[first], rounds*len(conns))
}

// expectOpenedInKernel sees the same of the first packets of new connections, at their client's host.
func (c *cluster) expectOpenedInKernel(t *testing.T, from *lab.Guest, to []netip.Addr, port uint16) {
	t.Helper()
	if c.paths[from.Host] != inKernel {
		return
	}
	const each = 6 // few enough for a small block of source ports
	before := c.freshStatus(t, from)[from.Host]
	for _, addr := range to {
		for _, network := range transports {
			for range each {
				check(t, bounce(dial(t, from, network, addr, port), 100))
			}
		}
	}
	// The first of each kind makes the flows again if they have aged out, and neighbours may be asked for.
	if n := c.freshStatus(t, from)[from.Host].Packets - before.Packets; n >= each*len(to)*len(transports) {
		t.Errorf("%d packets went through Go, for %d new connections", n, each*len(to)*len(transports))
	}
}

// awaitRow returns the first row that meets a condition, of a command about acme's network.
func awaitRow[T any](t *testing.T, c *cluster, command, want string, condition func(T) bool) (row T) {
	t.Helper()
	check(t, lab.Until(t.Context(), func() error {
		rows := list[T](t, c, command, "acme/net")
		i := slices.IndexFunc(rows, condition)
		if i < 0 {
			return fmt.Errorf("weft %s does not show %s:\n%s", command, want, c.weft(t, command, "acme/net"))
		}
		row = rows[i]
		return nil
	}))
	return row
}

// explains sees that the trace of a packet from a guest has the patterns, in that order.
func (c *cluster) explains(t *testing.T, from *lab.Guest, packet string, patterns ...string) {
	t.Helper()
	out := c.weft(t, append([]string{"trace", "acme/net", "--from", from.Name}, strings.Fields(packet)...)...)
	if !regexp.MustCompile("(?s)" + strings.Join(patterns, ".*")).MatchString(out) {
		t.Errorf("the trace lacks %q:\n%s", patterns, out)
	}
}
