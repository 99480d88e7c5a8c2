package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"testing"

	"github.com/google/gopacket/layers"

	"github.com/weftnet/weft/bench/internal/lab"
	"github.com/weftnet/weft/mapper/api"
)

func (c *cluster) awaitConnections(t *testing.T, endpoint, want string, condition func(api.PortConnections) bool) {
	t.Helper()
	check(t, lab.Until(t.Context(), func() error {
		var ports []api.PortConnections
		check(t, json.Unmarshal([]byte(c.weft(t, "connections", "acme/net", "-o", "json")), &ports))
		if !slices.ContainsFunc(ports, func(p api.PortConnections) bool { return p.Endpoint == endpoint && condition(p) }) {
			return fmt.Errorf("%s has not %s: %+v", endpoint, want, ports)
		}
		return nil
	}))
}

func TestConnectionTracking(t *testing.T) {
	onBothPaths(t, func(t *testing.T, c *cluster) {
		client, server, neighbour, peer := guest(t, c.h1, "client", 11), guest(t, c.h2, "server", 12), guest(t, c.h2, "neighbour", 13), guest(t, c.h1, "peer", 14)
		client.Keys = "firewall: {in: []}"
		server.Keys = "firewall: {in: [{allow: tcp, port: 8080}, {allow: udp, port: 8080-8081}], out: []}"
		neighbour.Keys, peer.Trusted = "firewall: {in: [{allow: tcp, port: 8080}]}", true
		c.guard(t, "", client, server, neighbour, peer)
		echo(t, server, 8080)
		echo(t, neighbour, 8080)

		t.Run("the handshake's numbers", func(t *testing.T) {
			// No guest has the far address, so no stack takes part.
			for _, way := range [][2]station{{v4(client), {peer.MAC, netip.MustParseAddr("10.9.0.99")}}, {v6(client), {peer.MAC, netip.MustParseAddr("fd00:9::99")}}} {
				answer := func(ack uint32) func([]byte) []byte {
					return func(mark []byte) []byte {
						return append(tcpFrame(way[1], way[0], layers.TCP{SrcPort: 80, DstPort: 40000, SYN: true, ACK: true, Seq: 500, Ack: ack}, nil), mark...)
					}
				}
				drops(t, c.h1, "no-connection", peer, client, answer(101))
				opened, arrived, mark := watch(t, peer), watch(t, client), newMark()
				check(t, client.Send(lab.NIC, append(tcpFrame(way[0], way[1], layers.TCP{SrcPort: 40000, DstPort: 80, SYN: true, Seq: 100}, nil), mark...)))
				awaitFrames(t, opened, mark, 1)
				drops(t, c.h1, "no-connection", peer, client, answer(102))
				check(t, peer.Send(lab.NIC, answer(101)(mark)))
				awaitFrames(t, arrived, mark, 1)
			}
		})
		t.Run("fragments and ICMP errors", func(t *testing.T) {
			for _, addr := range server.IPs() {
				check(t, bounce(reach(t, client, "udp", addr, 8080), 10_000))
				closed, err := dialFrom(t.Context(), client, "udp", addr, 8081)
				check(t, err)
				if err := bounce(closed, 100); !errors.Is(err, syscall.ECONNREFUSED) {
					t.Errorf("the port's error has not come back: %v", err)
				}
				closed.Close()
			}
			for _, addr := range peer.IPs() {
				_, err := client.Ping(t.Context(), addr, 5000)
				check(t, err)
			}
		})
		t.Run("a closed connection's ports are used again", func(t *testing.T) {
			for range 20 {
				var conn *net.TCPConn
				check(t, lab.Until(t.Context(), func() error { // a process that is being started may hold the last socket
					return client.Do(func() (err error) {
						conn, err = net.DialTCP("tcp", &net.TCPAddr{Port: 45000}, net.TCPAddrFromAddrPort(netip.AddrPortFrom(server.IPv4, 8080)))
						return err
					})
				}))
				check(t, errors.Join(bounce(conn, 100), conn.SetLinger(0), conn.Close()))
			}
			c.awaitConnections(t, "server", "the handshakes and resets", func(p api.PortConnections) bool { return p.Resets >= 20 && p.HandshakeNS > 0 })
		})
		t.Run("a half-open flood", func(t *testing.T) {
			server.Keys += ", max_connections: 100"
			c.guard(t, "", client, server, neighbour, peer)
			established := reach(t, client, "tcp", server.IPv4, 8080)
			source := netip.MustParseAddr("10.200.0.0")
			stop := repeat(t, func() error {
				var frames [][]byte
				for range 10 {
					source = source.Next()
					frames = append(frames, tcpFrame(station{peer.MAC, source}, v4(server), layers.TCP{SrcPort: 50000, DstPort: 8080, SYN: true}, nil))
				}
				return peer.Send(lab.NIC, frames...)
			})
			await(t, c.h2, "the limit reached", func(now lab.HostStatus) bool { return now.Drops["connection-limit"] > 0 })
			check(t, bounce(established, 1000))
			reach(t, client, "tcp", neighbour.IPv4, 8080)
			stop()
			c.awaitConnections(t, "server", "its limit", func(p api.PortConnections) bool { return p.Open+p.HalfOpen == 100 && p.Refused > 0 })
			check(t, established.(*net.TCPConn).CloseWrite())
			_, err := io.ReadAll(established)
			check(t, err)
			reach(t, client, "tcp", server.IPv4, 8080)
		})
	})
}
