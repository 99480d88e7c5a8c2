package e2e

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"testing"

	"github.com/google/gopacket/layers"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weftnet/weft/bench/internal/lab"
)

func TestOverlappingTenants(t *testing.T) {
	onEveryMix(t, func(t *testing.T, c *cluster) {
		// Each tenant has guests 11 and 12 on one host and 13 on another.
		tenants := map[string][]*lab.Guest{}
		for _, name := range []string{"acme", "globex"} {
			tenants[name] = []*lab.Guest{guest(t, c.h1, "a", 11), guest(t, c.h1, "b", 12), guest(t, c.h2, "c", 13)}
		}
		only := guest(t, c.h2, "only", 14)
		c.apply(t, "acme", append(tenants["acme"], only)...)
		c.apply(t, "globex", tenants["globex"]...)

		t.Run("both stream at once", func(t *testing.T) {
			var streams []*lab.Stream
			for _, g := range tenants {
				for _, to := range g[1:] {
					streams = append(streams, stream(t, g[0], to, to.IPv4), stream(t, g[0], to, to.IPv6))
				}
			}
			before := map[*lab.Host]lab.HostStatus{c.h1: status(t, c.h1), c.h2: status(t, c.h2)}
			for _, g := range tenants {
				converse(t, g[0], g[1])
				converse(t, g[0], g[2])
			}
			for _, s := range streams {
				check(t, s.Finish(t.Context()))
			}
			for h, counters := range before {
				c.awaitForwarded(t, h, counters, 100)
			}
		})

		// The tenants' frames differ only in their payload, so a flow cached for
		// one would fit the other's.
		t.Run("nothing crosses", func(t *testing.T) {
			captures := map[*lab.Guest]*lab.Capture{only: watch(t, only)}
			for _, guests := range tenants {
				for _, g := range guests {
					captures[g] = watch(t, g)
				}
			}
			marks := map[string][]byte{"acme": newMark(), "globex": newMark()}
			for name, g := range tenants {
				for _, to := range []station{v4(g[1]), v4(g[2]), v4(only), broadcast} {
					send(t, g[0], udpFrame(v4(g[0]), to, marks[name]))
				}
				for _, to := range []station{v6(g[1]), v6(g[2]), v6(only), allNodes} {
					send(t, g[0], udpFrame(v6(g[0]), to, marks[name]))
				}
			}
			for name, g := range tenants {
				awaitFrames(t, captures[g[1]], marks[name], 4*repeats)
				awaitFrames(t, captures[g[2]], marks[name], 4*repeats)
				flush(t, g[0], g[1], g[2])
			}
			awaitFrames(t, captures[only], marks["acme"], 4*repeats)
			for _, g := range tenants["globex"] {
				expectNone(t, captures[g], marks["acme"], "from acme to globex's "+g.Name)
			}
			for _, g := range append(tenants["acme"], only) {
				expectNone(t, captures[g], marks["globex"], "from globex to acme's "+g.Name)
			}
		})

		t.Run("a host holds only its own networks", func(t *testing.T) {
			for h, want := range map[*lab.Host][2]int{c.h1: {2, 4}, c.h2: {2, 3}, c.h3: {0, 0}} {
				await(t, h, fmt.Sprintf("%d networks and %d endpoints", want[0], want[1]), func(now lab.HostStatus) bool {
					return now.Networks == want[0] && now.Endpoints == want[1]
				})
			}
		})
	})
}

func TestNeighboursAreAnsweredOnTheSendersHost(t *testing.T) {
	onBothPaths(t, func(t *testing.T, c *cluster) {
		a, b := guest(t, c.h1, "a", 11), guest(t, c.h2, "b", 12)
		c.apply(t, "acme", a, b)

		t.Run("nothing crosses the underlay", func(t *testing.T) {
			fromH1, fromH2 := capture(t, c.Underlay, "h1"), capture(t, c.Underlay, "h2")
			ping(t, a, b)
			flush(t, a, b)
			flush(t, b, a)
			for _, wire := range []*lab.Capture{fromH1, fromH2} {
				echoes := 0
				for _, p := range tunnelled(t, wire) {
					if p.Layer(layers.LayerTypeICMPv4) != nil || p.Layer(layers.LayerTypeICMPv6Echo) != nil {
						echoes++
					}
					if p.Layer(layers.LayerTypeARP) != nil || p.Layer(layers.LayerTypeICMPv6NeighborSolicitation) != nil ||
						p.Layer(layers.LayerTypeICMPv6NeighborAdvertisement) != nil {
						t.Errorf("on the underlay: %v", p)
					}
				}
				if echoes == 0 {
					t.Error("the capture of the underlay missed the pings")
				}
			}
		})

		t.Run("a guest's own address is no duplicate", func(t *testing.T) {
			link, err := a.Netlink.LinkByName(lab.NIC)
			check(t, err)
			addr := &netlink.Addr{IPNet: &net.IPNet{IP: a.IPv6.AsSlice(), Mask: net.CIDRMask(64, 128)}}
			check(t, a.Netlink.AddrDel(link, addr))
			check(t, a.Sysctl("ipv6/conf/"+lab.NIC+"/accept_dad=1"))
			check(t, a.Netlink.AddrAdd(link, addr))
			check(t, lab.Until(t.Context(), func() error {
				addrs, err := a.Netlink.AddrList(link, netlink.FAMILY_V6)
				for _, addr := range addrs {
					if addr.Flags&unix.IFA_F_DADFAILED != 0 {
						t.Fatalf("the guest was told that %s is taken", addr.IP)
					}
					if addr.Flags&unix.IFA_F_TENTATIVE != 0 {
						return fmt.Errorf("%s is still tentative", addr.IP)
					}
				}
				return err
			}))
			ping(t, a, b)
		})
	})
}

func TestFloodsGoOncePerHostAndGuest(t *testing.T) {
	onEveryMix(t, func(t *testing.T, c *cluster) {
		sender := guest(t, c.h1, "sender", 11)
		others := []*lab.Guest{guest(t, c.h1, "b", 12), guest(t, c.h2, "c", 13), guest(t, c.h2, "d", 14), guest(t, c.h2, "e", 15)}
		c.apply(t, "acme", append(others, sender)...)
		c.apply(t, "globex", guest(t, c.h1, "a", 11), guest(t, c.h3, "b", 12))

		expectFloods := func(t *testing.T, remoteHosts int) {
			group := station{net.HardwareAddr{1, 0, 0x5e, 1, 2, 3}, netip.MustParseAddr("239.1.2.3")}
			for name, ends := range map[string][2]station{
				"broadcast": {v4(sender), broadcast}, "IPv4 multicast": {v4(sender), group}, "IPv6 multicast": {v6(sender), allNodes},
			} {
				want := map[*lab.Capture]int{}
				places := map[*lab.Capture]string{}
				expect := func(c *lab.Capture, place string, n int) { want[c], places[c] = n*repeats, place }
				expect(watch(t, sender), "the sender", 0)
				for _, g := range others {
					expect(watch(t, g), "guest "+g.Name, 1)
				}
				expect(capture(t, c.Underlay, "h1"), "the underlay from h1", remoteHosts)
				expect(capture(t, c.Underlay, "h2"), "the underlay from h2", 0)
				expect(capture(t, c.Underlay, "h3"), "the underlay from h3", 0)

				mark := newMark()
				frame := udpFrame(ends[0], ends[1], mark)
				send(t, sender, frame)
				flush(t, sender, others...)
				flush(t, others[len(others)-1], sender)
				for at, n := range want {
					// Equal tunnel packets may be one frame until a NIC cuts them apart.
					got := bytes.Count(bytes.Join(awaitFrames(t, at, mark, min(n, 1)), nil), frame)
					if got != n {
						t.Errorf("%s: %s saw %d copies of %d frames, want %d", name, places[at], got, repeats, n)
					}
				}
			}
		}
		t.Run("one remote host", func(t *testing.T) { expectFloods(t, 1) })

		others = append(others, guest(t, c.h3, "f", 16), guest(t, c.h3, "g", 17))
		c.apply(t, "acme", append(others, sender)...)
		t.Run("a host joins", func(t *testing.T) { expectFloods(t, 2) })

		others = others[:len(others)-2]
		c.apply(t, "acme", append(others, sender)...)
		t.Run("a host leaves", func(t *testing.T) { expectFloods(t, 1) })
	})
}

// Such a flood has one output on each host, so the kernel takes it over.
func TestFloodsToOneGuest(t *testing.T) {
	onEveryMix(t, func(t *testing.T, c *cluster) {
		a, b := guest(t, c.h1, "a", 11), guest(t, c.h2, "b", 12)
		c.apply(t, "acme", a, b)
		arrived := watch(t, b)
		group := station{net.HardwareAddr{1, 0, 0x5e, 1, 2, 3}, netip.MustParseAddr("239.1.2.3")}
		for name, ends := range map[string][2]station{
			"broadcasts": {v4(a), broadcast}, "IPv4 multicasts": {v4(a), group}, "IPv6 multicasts": {v6(a), allNodes},
		} {
			before, mark := c.freshStatus(t, a, b), newMark()
			for n := range repeats { // one at a time: a burst can be past before its flow is in the kernel
				check(t, a.Send(lab.NIC, udpFrame(ends[0], ends[1], mark)))
				awaitBetween(t, name, a, b, arrived, mark, n+1)
			}
			for h, counters := range before {
				c.awaitForwarded(t, h, counters, repeats-1)
			}
		}
	})
}
