package e2e

import (
	"net"
	"testing"

	"github.com/google/gopacket/layers"

	"github.com/weftnet/weft/bench/internal/lab"
)

// honestFrames returns frames from a that port security passes.
func honestFrames(a, to *lab.Guest, mark []byte) map[string][]byte {
	return map[string][]byte{
		"IPv4":          udpFrame(v4(a), v4(to), mark),
		"IPv6":          udpFrame(v6(a), v6(to), mark),
		"not IP":        plainFrame(a.MAC, to.MAC, mark),
		"ARP":           arpFrame(a.MAC, to.MAC, layers.ARPReply, v4(a), v4(to), mark),
		"advertisement": advertFrame(v6(a), v6(to), v6(a), mark),
	}
}

// forgedFrames returns frames in which a poses as another.
func forgedFrames(a, victim, to *lab.Guest, mark []byte) map[string][]byte {
	stranger := net.HardwareAddr{2, 0xba, 0xd0, 0, 0, 1}
	stolen4, stolen6 := station{a.MAC, victim.IPv4}, station{a.MAC, victim.IPv6}
	return map[string][]byte{
		"another's MAC":           udpFrame(station{victim.MAC, a.IPv4}, v4(to), mark),
		"unknown MAC":             udpFrame(station{stranger, a.IPv6}, v6(to), mark),
		"MAC, not IP":             plainFrame(victim.MAC, to.MAC, mark),
		"IPv4":                    udpFrame(stolen4, v4(to), mark),
		"IPv6":                    udpFrame(stolen6, v6(to), mark),
		"IPv4 behind a tag":       tagged(udpFrame(stolen4, v4(to), mark), layers.EthernetTypeDot1Q, 0),
		"IPv4 behind two tags":    tagged(tagged(udpFrame(stolen4, v4(to), mark), layers.EthernetTypeDot1Q, 0), layers.EthernetTypeDot1Q, 0),
		"ARP sender's IP":         arpFrame(a.MAC, to.MAC, layers.ARPReply, stolen4, v4(to), mark),
		"ARP sender's MAC":        arpFrame(a.MAC, to.MAC, layers.ARPReply, station{victim.MAC, a.IPv4}, v4(to), mark),
		"advertisement's target":  advertFrame(v6(a), v6(to), stolen6, mark),
		"advertisement's address": advertFrame(v6(a), v6(to), station{victim.MAC, a.IPv6}, mark),
	}
}

func TestPortSecurity(t *testing.T) {
	onBothPaths(t, func(t *testing.T, c *cluster) {
		a, near, far := guest(t, c.h1, "a", 11), guest(t, c.h1, "near", 12), guest(t, c.h2, "far", 13)
		victim := guest(t, c.h2, "victim", 14)
		c.apply(t, "acme", a, near, far, victim)

		honest := func(to *lab.Guest, mark []byte) map[string][]byte { return honestFrames(a, to, mark) }
		forged := func(to *lab.Guest, mark []byte) map[string][]byte { return forgedFrames(a, victim, to, mark) }
		// try sends each kind of frame to both receivers, and returns how many it sent.
		try := func(t *testing.T, frames func(*lab.Guest, []byte) map[string][]byte, passes bool) (sent int) {
			for _, to := range []*lab.Guest{near, far} {
				arrived := watch(t, to)
				for kind := range frames(to, nil) {
					mark := newMark()
					send(t, a, frames(to, mark)[kind])
					sent += repeats
					if !passes {
						flush(t, a, to)
						expectNone(t, arrived, mark, kind+" to "+to.Name)
					} else if _, err := arrived.Await(t.Context(), mark, repeats); err != nil {
						t.Fatalf("%s to %s: %v", kind, to.Name, err)
					}
				}
			}
			return sent
		}

		dropped := 0
		t.Run("on by default", func(t *testing.T) {
			try(t, honest, true)
			dropped += try(t, forged, false)
			awaitDrops(t, c.h1, map[string]int{"port-security": dropped})
		})
		t.Run("turned off", func(t *testing.T) {
			a.Trusted = true
			c.apply(t, "acme", a, near, far, victim)
			try(t, forged, true)
		})
		t.Run("turned on over cached flows", func(t *testing.T) {
			a.Trusted = false
			c.apply(t, "acme", a, near, far, victim)
			dropped += try(t, forged, false)
			awaitDrops(t, c.h1, map[string]int{"port-security": dropped})
		})
		t.Run("from a port's first moment", func(t *testing.T) {
			late, arrived, mark := guest(t, c.h1, "late", 15), watch(t, far), newMark()
			frame := udpFrame(station{late.MAC, victim.IPv4}, v4(far), mark)
			stop := repeat(t, func() error { return late.Send(lab.NIC, frame) })
			c.apply(t, "acme", a, near, far, victim, late)
			await(t, c.h1, "the new port's frames dropped", func(now lab.HostStatus) bool { return now.Drops["port-security"] > dropped })
			stop()
			flush(t, late, far)
			expectNone(t, arrived, mark, "forged while the port was added")
		})
	})
}
