package conntrack

import (
	"math/rand/v2"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/packet"
)

// This file is about connections whose rule rewrites them.
//
// Such a connection is bound: it has a choice, which names its effect and is all that the
// flows need to know of it. If its replies arrive with other addresses or ports than its own
// turned round, it also has an alias, a second entry under that tuple. The two come and go together.

// A Choice is a hash of an effect above these bits. Zero is that of a connection that is not bound.
type Choice uint32

// The bits of a Choice.
const (
	OwnPort   Choice = 1 << iota // the connection has been given a source port
	Hairpin                      // its replies come from the side that it was opened from
	Tunnelled                    // it came out of a tunnel, which the hash names
	bound
)

// NewChoice returns one that is not zero.
func NewChoice(hash uint64, bits Choice) Choice { return Choice(hash>>32)&^(bound-1) | bound | bits }

// A Binding is what came of Table.Bind.
type Binding uint32

// The results. The kernel program has the same numbers.
const (
	Full  Binding = iota // the zone or the host has no room
	Taken                // another connection has one of the tuples
	Bound
)

func (b Binding) reason() flow.Reason {
	if b == Full {
		return flow.DropConnectionLimit
	}
	return 0
}

// ends returns those of a packet that has the tuple.
func (t *Tuple) ends(inbound bool) packet.Ends {
	e := packet.Ends{Src: t.Guest, Dst: t.Remote, SrcPort: t.GuestPort, DstPort: t.RemotePort}
	if inbound {
		return e.Turned(t.Proto)
	}
	return e
}

// Ends returns those that the packet has, as far as its connection goes. For a reply that
// was found by an alias, they are those that it must be given.
func (c *Packet) Ends() packet.Ends { return c.ends(c.Inbound) }

// repliesInbound is for a packet from the side that opened its connection.
func (c *Packet) repliesInbound() bool { return c.Inbound == (c.Choice&Hairpin != 0) }

// Translated returns the ends that a packet from the side that opened its bound connection leaves the layer with.
func (c *Packet) Translated() packet.Ends { return c.Alias.ends(!c.repliesInbound()) }

// translateTo is the reverse of that.
func (c *Packet) translateTo(e packet.Ends) {
	if !c.repliesInbound() {
		e = e.Turned(c.Proto)
	}
	c.Alias = c.Tuple
	c.Alias.Guest, c.Alias.Remote, c.Alias.GuestPort, c.Alias.RemotePort = e.Src, e.Dst, e.SrcPort, e.DstPort
	if c.isICMP(c.Proto) && c.Choice&Hairpin != 0 {
		c.Alias.Kind ^= kindPinged
	}
}

const (
	// maxProbes bounds the search for a source port. It misses a free one only among thousands that are taken.
	maxProbes = 1024
	// scarceProbes in vain mean that most are.
	scarceProbes = 16
)

// Bind opens a connection for a packet that Look has read and not turned, in place of any that it had. The
// connection gets the choice and those ends. With OwnPort, or if another has them and there are ranges, it
// gets a source port from those. If dry, the table stays as it is. It returns zero or why the packet is dropped, and whether more ports would help.
func (z *Zone) Bind(c *Packet, choice Choice, to packet.Ends, ports []flow.PortRange, dry bool) (_ flow.Reason, scarce bool) {
	c.Choice, c.Replies = choice, false
	bind := z.Table.Bind
	if dry {
		bind = z.wouldBind
	}
	if choice&OwnPort == 0 {
		c.translateTo(to)
		if result := bind(c); result != Taken {
			return result.reason(), false
		}
		if c.Choice |= OwnPort; !packet.HasPorts(c.Proto) && !c.isICMP(c.Proto) {
			ports = nil
		}
	}
	count := CountPorts(ports)
	// Ports that are drawn at random cannot be guessed (RFC 6056), and leave no long runs to search.
	start, step := rand.IntN(max(count, 1)), 65537
	if choice&OwnPort == 0 { // the guest has drawn its own
		start = int(to.SrcPort) + 1
	}
	for i := range min(count, maxProbes) {
		to.SrcPort = nthPort(ports, (start+i*step)%count)
		c.translateTo(to)
		if result := bind(c); result != Taken {
			return result.reason(), i >= scarceProbes && choice&OwnPort != 0 && !dry
		}
	}
	if !dry {
		z.exhausted.Add(1)
		z.unreported.Add(1)
	}
	return flow.DropNATExhausted, choice&OwnPort != 0 && !dry
}

// wouldBind asks about the alias as an ICMP error would. It leaves the limit to WouldPass.
func (z *Zone) wouldBind(c *Packet) Binding {
	probe := Packet{Tuple: c.Alias, Inbound: c.repliesInbound(), Role: Quoted}
	if z.Table.Look(&probe) == Related && probe.Tuple != c.Tuple {
		return Taken
	}
	return Bound
}

// Exhausted returns how many packets Bind has found no free ends for.
func (z *Zone) Exhausted() uint64 { return z.exhausted.Load() }

// NewlyExhausted returns how many of those there have been since the last call.
func (z *Zone) NewlyExhausted() uint64 {
	return z.unreported.Swap(0)
}

// CountPorts returns how many the ranges have.
func CountPorts(ranges []flow.PortRange) (n int) {
	for _, r := range ranges {
		n += int(r.Last-r.First) + 1
	}
	return n
}

func nthPort(ranges []flow.PortRange, n int) uint16 {
	for ; n > int(ranges[0].Last-ranges[0].First); ranges = ranges[1:] {
		n -= int(ranges[0].Last-ranges[0].First) + 1
	}
	return ranges[0].First + uint16(n)
}
