package e2e

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/weftnet/weft/bench/internal/lab"
	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/schema"
)

// The rates are low, so that a busy machine can still exceed them. "make bench-firewall" measures how exact they are.
const (
	portCap  = 2 * schema.Mbit
	capBurst = 250 * time.Millisecond
)

// flood offers twice portCap.
func flood(t *testing.T, from, to *lab.Guest, addr netip.Addr) *lab.Pulse {
	t.Helper()
	check(t, errors.Join(from.Learn(to), to.Learn(from)))
	p, err := lab.StartPulse(from.Namespace, to.Namespace, addr, lab.AtRate(2*portCap, datagramSize))
	check(t, err)
	t.Cleanup(p.Close)
	return p
}

// expectCeiling sees that portCap allows so many bytes since a time. The last frame may leave the bucket in debt.
func expectCeiling(t *testing.T, bytes, frame int, began time.Time) {
	t.Helper()
	if allowed := int(float64(portCap)/8*(time.Since(began)+capBurst).Seconds()) + frame; bytes > allowed {
		t.Errorf("%d bytes arrived in %v, and the cap allows %d", bytes, time.Since(began), allowed)
	}
}

// expectPoliced floods over both versions of IP, which must share portCap.
func expectPoliced(t *testing.T, from, to *lab.Guest) {
	t.Helper()
	began := time.Now()
	four, six := flood(t, from, to, to.IPv4), flood(t, from, to, to.IPv6)
	arrived := func() int { return (four.Tally().Received + six.Tally().Received) * datagramSize }
	check(t, lab.Until(t.Context(), func() error {
		if arrived() < int(portCap/8) { // a second's worth, which is several bursts
			return fmt.Errorf("only %d bytes have arrived", arrived())
		}
		return nil
	}))
	four.Close()
	six.Close()
	expectCeiling(t, arrived(), datagramSize, began)
}

// awaitShares waits for a second in which each flood gets about its part of portCap. A busy machine only puts that off.
func awaitShares(t *testing.T, parts map[*lab.Pulse]float64) {
	t.Helper()
	var began time.Time
	var wrong error
	before := map[*lab.Pulse]int{}
	check(t, lab.Until(t.Context(), func() error {
		if time.Since(began) < time.Second {
			return wrong
		}
		seconds := time.Since(began).Seconds()
		began, wrong = time.Now(), nil
		for p, want := range parts {
			n := p.Tally().Received
			if got := float64(n-before[p]) * datagramSize * 8 / seconds / float64(portCap); got < 0.7*want || got > 1.2*want {
				wrong = errors.Join(wrong, fmt.Errorf("a flood gets %.2f of the cap, want %.2f", got, want))
			}
			before[p] = n
		}
		return wrong
	}))
}

// trafficClass returns an IP frame's DSCP and ECN, and its time to live.
func trafficClass(frame []byte) (class, ttl uint8) {
	if ip, ok := decode(frame).NetworkLayer().(*layers.IPv4); ok {
		return ip.TOS, ip.TTL
	}
	ip := decode(frame).NetworkLayer().(*layers.IPv6)
	return ip.TrafficClass, ip.HopLimit
}

// congested marks an IP frame with ECN's "congestion experienced".
func congested(frame []byte) []byte {
	p := decode(frame)
	if ip, ok := p.NetworkLayer().(*layers.IPv4); ok {
		ip.TOS |= 3
		return serialize(p.LinkLayer().(*layers.Ethernet), ip, gopacket.Payload(ip.Payload))
	}
	frame[ethernetSize+1] |= 3 << 4
	return frame
}

// relay sends a frame several times, one after another has arrived, and returns them as they did.
func relay(t *testing.T, from, to *lab.Guest, frame func(mark []byte) []byte) (frames [][]byte) {
	t.Helper()
	arrived, mark := watch(t, to), newMark()
	for i := range repeats {
		check(t, from.Send(lab.NIC, frame(mark)))
		frames = awaitFrames(t, arrived, mark, i+1)
	}
	return frames
}

// expectMSS sees that each SYN that has arrived announces a size, and that there are some.
func expectMSS(t *testing.T, arrived *lab.Capture, want uint16) {
	t.Helper()
	var got []uint16
	for _, frame := range received(t, arrived, nil) {
		if tcp, ok := decode(frame).TransportLayer().(*layers.TCP); ok && tcp.SYN {
			i := slices.IndexFunc(tcp.Options, func(o layers.TCPOption) bool { return o.OptionType == layers.TCPOptionKindMSS })
			got = append(got, binary.BigEndian.Uint16(tcp.Options[i].OptionData))
		}
	}
	if len(got) == 0 || slices.Min(got) != want || slices.Max(got) != want {
		t.Errorf("the SYNs announce %v, want %d", got, want)
	}
}

func TestQoS(t *testing.T) {
	onBothPaths(t, func(t *testing.T, c *cluster) {
		a, near, far := guest(t, c.h1, "a", 11), guest(t, c.h1, "near", 12), guest(t, c.h2, "far", 13)
		apply := func(t *testing.T, aKeys, nearKeys string) {
			a.Keys, near.Keys = aKeys, nearKeys
			c.guard(t, fmt.Sprintf("qos_groups: [{name: gold, in: %s, out: %[1]s}]\n", portCap), a, near, far)
		}
		c.verifyChecksums(t, far)
		for _, g := range []*lab.Guest{a, far} {
			serve(t, g, 80, g.IPs()...)
		}
		for direction, way := range map[string][2]*lab.Guest{"out": {a, far}, "in": {far, a}} {
			t.Run("a cap "+direction, func(t *testing.T) {
				from, to := way[0], way[1]
				apply(t, fmt.Sprintf("qos: {%s: %s}", direction, portCap), "")
				check(t, errors.Join(from.Learn(to), to.Learn(from)))
				back, err := lab.StartPulse(to.Namespace, from.Namespace, from.IPv4, lab.Pace{Interval: time.Millisecond, Size: datagramSize, Window: 8})
				check(t, err)
				t.Cleanup(back.Close)
				expectPoliced(t, from, to)
				_, err = back.Finish(t.Context())
				check(t, err)
				awaitRow(t, c, "qos", "the cap at work", func(q api.QoS) bool {
					return q.Endpoint == "a" && q.Direction == direction && q.Counters != nil &&
						q.Counters.Rate == uint64(portCap) && q.Counters.PassedBytes >= uint64(portCap/8) && q.Counters.DroppedBytes > 0
				})

				began := time.Now()
				s, err := lab.StartStream(t.Context(), from.Namespace, to.Namespace, to.IPv6, 0)
				check(t, err)
				defer s.Abort()
				check(t, s.Advance(t.Context(), int64(portCap/8)))
				expectCeiling(t, int(s.Received()), 1<<16, began)
				await(t, c.h1, "the excess counted", func(now lab.HostStatus) bool { return now.Drops["rate-limit"] > 0 })
				c.explains(t, from, "--to "+to.Name+" udp", "layer cap-"+direction+" of a", "meter cap "+direction, "verdict: delivered")
			})
		}
		t.Run("a group shares by weight and by reservation", func(t *testing.T) {
			apply(t, "qos: {group: gold}", "qos: {group: gold, weight: 3}")
			aOut, aIn := flood(t, a, far, far.IPv4), flood(t, far, a, a.IPv6)
			nearOut, nearIn := flood(t, near, far, far.IPv6), flood(t, far, near, near.IPv4)
			awaitShares(t, map[*lab.Pulse]float64{aOut: 0.25, aIn: 0.25, nearOut: 0.75, nearIn: 0.75})
			apply(t, fmt.Sprintf("qos: {group: gold, out: {reserve: %s}}", portCap/5*3), "qos: {group: gold, weight: 3}")
			awaitShares(t, map[*lab.Pulse]float64{aOut: 0.7, aIn: 0.25, nearOut: 0.3, nearIn: 0.75})
			// What a port leaves, reserved or not, goes to the other.
			aOut.Close()
			nearIn.Close()
			awaitShares(t, map[*lab.Pulse]float64{aIn: 1, nearOut: 1})
		})
		t.Run("DSCP and MSS, in the kernel", func(t *testing.T) {
			apply(t, "qos: {dscp: 46, mss: 1200, in: 10Gbit, out: 10Gbit}, billing: [{name: all}]", "")
			for _, of := range []func(*lab.Guest) station{v4, v6} {
				for want, way := range map[uint8][2]*lab.Guest{46<<2 | 3: {a, far}, 3: {far, a}} {
					for _, frame := range relay(t, way[0], way[1], func(mark []byte) []byte { return congested(udpFrame(of(way[0]), of(way[1]), mark)) }) {
						if got, _ := trafficClass(frame); got != want {
							t.Errorf("from %s, the traffic class is %#x, want %#x", of(way[0]).ip, got, want)
						}
					}
				}
			}
			atA, atFar := watch(t, a), watch(t, far)
			var conns []net.Conn
			for range 2 {
				conns = slices.Concat(visits(t, a, far.IPs(), 80, far, a.IPs()), visits(t, far, a.IPs(), 80, a, far.IPs()))
			}
			expectMSS(t, atA, 1200)
			expectMSS(t, atFar, 1200)
			c.expectOffloaded(t, conns, a)
			c.explains(t, a, "--to far tcp", "layer qos of a", "set ip_dscp=46", "mss 1200", "verdict: delivered")
		})
		t.Run("billing", func(t *testing.T) {
			apply(t, fmt.Sprintf("billing: [{name: four, peers: %s}, {name: distant, peers: %s}, {name: rest}]", far.IPv4, inSpec(far.IPs()...)), "")
			// These sizes and counts tell the classes and the directions apart. Sockets take the datagrams, so nothing answers.
			for _, g := range []*lab.Guest{near, far} {
				check(t, errors.Join(a.Learn(g), g.Learn(a)))
			}
			deliver := func(from, to *lab.Guest, addr netip.Addr, n uint64) (bytes uint64) {
				d := datagrams(t, from, to, addr)
				for range n {
					check(t, d.Deliver(t.Context(), lab.Random(1000)))
				}
				return n * uint64(ethernetSize+lab.GuestMTU-fullSize(addr)+1000)
			}
			for class, want := range map[string]api.BillingCounters{
				"four":    {OutPackets: 20, OutBytes: deliver(a, far, far.IPv4, 20), InPackets: 30, InBytes: deliver(far, a, a.IPv4, 30)},
				"distant": {OutPackets: 40, OutBytes: deliver(a, far, far.IPv6, 40), InPackets: 50, InBytes: deliver(far, a, a.IPv6, 50)},
				"rest":    {OutPackets: 60, OutBytes: deliver(a, near, near.IPv4, 60), InPackets: 70, InBytes: deliver(near, a, a.IPv6, 70)},
			} {
				// The guests may add a few small packets of their own.
				about := func(got, want, slack uint64) bool { return got >= want && got <= want+slack }
				awaitRow(t, c, "billing", fmt.Sprintf("%+v for %s", want, class), func(b api.BillingClass) bool {
					got := b.Counters
					return b.Class == class && got != nil && about(got.OutPackets, want.OutPackets, 8) && about(got.InPackets, want.InPackets, 8) &&
						about(got.OutBytes, want.OutBytes, 900) && about(got.InBytes, want.InBytes, 900)
				})
			}
			c.explains(t, a, "--to far udp", "layer billing of a", "four", "verdict: delivered")
		})
	})
}
