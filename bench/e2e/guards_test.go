package e2e

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/weftnet/weft/bench/internal/lab"
)

// This file has what the tests of firewalls share.

// guard applies the guests as acme's network, with more keys for that.
func (c *cluster) guard(t *testing.T, keys string, guests ...*lab.Guest) {
	t.Helper()
	check(t, c.Apply(t.Context(), lab.Spec("acme", "net", guests...)+keys))
}

// echo serves TCP and UDP on some ports of all a guest's addresses.
func echo(t *testing.T, g *lab.Guest, ports ...int) {
	t.Helper()
	for _, port := range ports {
		var listener net.Listener
		var datagrams net.PacketConn
		check(t, g.Do(func() (err error) {
			var config net.ListenConfig
			config.SetMultipathTCP(false)
			if listener, err = config.Listen(t.Context(), "tcp", fmt.Sprint(":", port)); err == nil {
				datagrams, err = config.ListenPacket(t.Context(), "udp", fmt.Sprint(":", port))
			}
			return err
		}))
		t.Cleanup(func() { listener.Close(); datagrams.Close() })
		go func() {
			for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
				go func() { _, _ = io.Copy(conn, conn); conn.Close() }()
			}
		}()
		go func() {
			for buffer := make([]byte, 1<<16); ; {
				n, from, err := datagrams.ReadFrom(buffer)
				if err != nil {
					return
				}
				_, _ = datagrams.WriteTo(buffer[:n], from)
			}
		}()
	}
}

func dialFrom(ctx context.Context, from *lab.Guest, network string, addr netip.Addr, port uint16) (conn net.Conn, err error) {
	err = from.Do(func() error {
		conn, err = (&net.Dialer{Timeout: lab.Patience}).DialContext(ctx, network, netip.AddrPortFrom(addr, port).String())
		return err
	})
	return conn, err
}

// bounce sends so many bytes, and expects them back.
func bounce(conn net.Conn, size int) error {
	sent, back := lab.Random(size), make([]byte, size)
	_ = conn.SetDeadline(time.Now().Add(lab.Patience))
	_, err := conn.Write(sent)
	if err == nil {
		_, err = io.ReadFull(conn, back)
	}
	if err == nil && !slices.Equal(sent, back) {
		err = errors.New("something else has come back")
	}
	return err
}

// reach returns a connection to an echo server, which has worked several times.
func reach(t *testing.T, from *lab.Guest, network string, addr netip.Addr, port uint16) net.Conn {
	t.Helper()
	conn, err := dialFrom(t.Context(), from, network, addr, port)
	check(t, err)
	t.Cleanup(func() { conn.Close() })
	for range repeats {
		check(t, bounce(conn, 1000))
	}
	return conn
}

func tcpFrame(from, to station, header layers.TCP, payload []byte) []byte {
	return ipFrame(from, to, layers.IPProtocolTCP, &header, gopacket.Payload(payload))
}

// drops sends a frame several times, and sees that a host counts each for the reason and that none arrives.
func drops(t *testing.T, on *lab.Host, reason string, from, to *lab.Guest, frame func(mark []byte) []byte) {
	t.Helper()
	arrived, mark, before := watch(t, to), newMark(), status(t, on).Drops[reason]
	send(t, from, frame(mark))
	await(t, on, "drops for "+reason, func(now lab.HostStatus) bool { return now.Drops[reason] >= before+repeats })
	// ARP passes any firewall, and follows the frames.
	end := newMark()
	check(t, from.Send(lab.NIC, arpFrame(from.MAC, to.MAC, layers.ARPReply, v4(from), v4(to), end)))
	awaitFrames(t, arrived, end, 1)
	expectNone(t, arrived, mark, reason)
}

// denies sees that a firewall on a host keeps a port from being reached, over TCP and UDP and both versions of IP.
func denies(t *testing.T, on *lab.Host, from, to *lab.Guest, port uint16) {
	t.Helper()
	drops(t, on, "firewall", from, to, func(mark []byte) []byte {
		return tcpFrame(v4(from), v4(to), layers.TCP{SrcPort: 50000, DstPort: layers.TCPPort(port), SYN: true}, mark)
	})
	drops(t, on, "firewall", from, to, func(mark []byte) []byte { return udpFrameTo(v6(from), v6(to), layers.UDPPort(port), mark) })
}
