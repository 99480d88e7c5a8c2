package conntrack

import (
	"time"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/packet"
)

// This file is the life of a connection. bpf/track.h in package offload follows it line by line.
//
// Sequence numbers are checked in the handshake, and not afterwards. A connection whose
// handshake was not seen, as when a firewall is new, is taken up like UDP: it is
// established once both sides have been heard.

// A connection's sides are numbered: 0 opened it, and 1 replies.
type connection struct {
	began, seen time.Duration
	// Of each side's handshake: its first sequence number, and the one after its last.
	first, end [2]uint32
	bits       uint32
	choice     Choice
	other      *Tuple // its alias, or an alias's connection
}

// Its bits. Those that come in pairs are shifted by the side.
const (
	heard       = 1 << 0
	finished    = 1 << 2
	reset       = 1 << 4
	fromRemote  = 1 << 6
	handshaking = 1 << 7
	established = 1 << 8
	alias       = 1 << 10 // whose fromRemote is about the replies

	both = 3
)

// A class is what a connection counts as.
type class int

const (
	halfOpenOut class = iota
	halfOpenIn
	open
	closed
	classes
)

func classOf(bits uint32) class {
	switch {
	case bits&(reset*both) != 0 || bits&(finished*both) == finished*both:
		return closed
	case bits&established != 0:
		return open
	case bits&fromRemote != 0:
		return halfOpenIn
	}
	return halfOpenOut
}

func (c *connection) expired(proto uint8, now time.Duration) bool {
	timeout := establishedTimeout
	switch class := classOf(c.bits); {
	case class == closed:
		timeout = closedTimeout
	case class != open || proto == flow.ProtoICMP || proto == flow.ProtoICMPv6:
		timeout = halfOpenTimeout
	case proto != flow.ProtoTCP:
		timeout = datagramTimeout
	case c.bits&(finished*both) != 0:
		timeout = halfClosedTimeout
	}
	return now-c.seen > timeout
}

func (c *connection) side(p *Packet) int {
	if p.Inbound == (c.bits&fromRemote != 0) {
		return 0
	}
	return 1
}

func (p *Packet) has(flags uint8) bool { return p.Flags&flags != 0 }

func (p *Packet) opens() bool { return p.Flags&(packet.SYN|packet.ACK) == packet.SYN }

// firstEphemeral is where Linux starts its clients' ports. Other systems start higher.
const firstEphemeral = 32768

// seemsReply guesses, for TCP without a known connection.
func (p *Packet) seemsReply() bool {
	from, to := p.GuestPort, p.RemotePort
	if p.Inbound {
		from, to = to, from
	}
	return p.Proto == flow.ProtoTCP && !p.opens() && from < firstEphemeral && to >= firstEphemeral
}

// yields reports whether a SYN takes the place of the connection that has its ports.
func (c *connection) yields(p *Packet) bool {
	retransmitted := c.bits&handshaking != 0 && c.side(p) == 0 && p.Seq == c.first[0]
	return p.opens() && (classOf(c.bits) == closed || c.bits&established == 0 && !retransmitted)
}

// look takes nil if the packet has no connection.
func (c *connection) look(p *Packet) State {
	switch {
	case p.Role == Quoted && c != nil:
		return Related
	case p.Role != Ordinary && c == nil:
		return Invalid
	case p.Proto == flow.ProtoTCP && (!p.has(packet.SYN|packet.ACK|packet.RST) || p.has(packet.SYN) && p.has(packet.FIN|packet.RST)):
		return Invalid
	case p.opens() && (c == nil || c.yields(p) || c.side(p) == 1):
		return New
	case c == nil && p.has(packet.SYN|packet.RST):
		return Invalid
	case c == nil && p.seemsReply():
		return Resumed
	case c == nil:
		return New
	case c.bits&handshaking != 0 && !p.opens() && !c.fits(p):
		return Invalid
	}
	return Original + State(c.side(p))
}

// meet is look for a packet that has found its connection, or nil, perhaps by an alias. It fills in the packet.
func (c *connection) meet(p *Packet, by *connection) State {
	switch {
	case c == nil:
		return c.look(p)
	case by != nil && (p.opens() || by.side(p) != 0):
		if classOf(c.bits) == closed {
			return (*connection)(nil).look(p)
		}
		return Invalid
	case by != nil:
		p.Turned, p.Tuple, p.Inbound = true, *by.other, c.bits&fromRemote == 0
	case c.other != nil && c.side(p) == 1 && !c.yields(p):
		return Invalid // a reply that has not been translated
	}
	state := c.look(p)
	if state == Original || state == Reply || state == Related {
		if p.Choice, p.Replies, p.Alias = c.choice, c.side(p) == 1, p.Tuple; c.other != nil {
			p.Alias = *c.other
		}
	}
	return state
}

// covers reports whether a number follows a side's SYN, and is no further than that side has sent.
func (c *connection) covers(side int, number uint32) bool {
	return number-c.first[side]-1 < c.end[side]-c.first[side]
}

// fits checks a packet of a handshake. Either SYN may have data (RFC 7413).
func (c *connection) fits(p *Packet) bool {
	side := c.side(p)
	acks, follows, answered := p.has(packet.ACK) && c.covers(1-side, p.Ack), c.covers(side, p.Seq), c.bits&(heard<<1) != 0
	switch {
	case side == 0:
		return p.has(packet.RST) || answered && acks && (follows || p.has(packet.SYN))
	case p.has(packet.SYN):
		return acks
	case answered:
		return follows && (acks || p.has(packet.RST))
	case p.has(packet.RST):
		return acks
	}
	// A peer that has an old connection on these ports answers with an empty ACK. The reset
	// that this draws clears the way (RFC 9293, section 3.5.1).
	return p.Length == 0 && !p.has(packet.FIN)
}

func begin(p *Packet, replies bool, now time.Duration) connection {
	c := connection{began: now, seen: now}
	if p.Inbound != replies {
		c.bits = fromRemote
	}
	if p.opens() {
		c.bits, c.first[0], c.end[0] = c.bits|handshaking, p.Seq, p.Seq+1+p.Length
	}
	return c
}

// admits reports whether a zone has room for a connection that has just begun.
func (s *Stats) admits(c *connection, total int64) bool {
	held := s.Count[open] + s.Count[classOf(c.bits)]
	return held < s.Limit && s.Count[closed] < maxClosed && (total < crowded || held < few)
}

// advance follows a packet that has passed, and returns the connection's new bits.
func (c *connection) advance(p *Packet, now time.Duration) uint32 {
	bits, side := c.bits, c.side(p)
	if p.opens() {
		if bits&handshaking != 0 {
			c.began, c.seen = now, now
		}
		return bits
	}
	if c.seen = now; p.has(packet.RST) {
		return bits | reset<<side
	}
	bits &^= reset << side // that side goes on, so its reset was forged
	if p.has(packet.FIN) {
		bits |= finished << side
	}
	switch {
	case bits&handshaking == 0 || side == 0:
		bits |= heard << side
	case p.has(packet.SYN):
		bits, c.first[1], c.end[1] = bits|heard<<1, p.Seq, p.Seq+1+p.Length
	case bits&(heard<<1) != 0 && !c.covers(1, p.Seq+p.Length):
		c.end[1] = p.Seq + p.Length
	}
	if bits&(heard*both) == heard*both {
		bits = bits&^handshaking | established
	}
	return bits
}

// change counts what a connection's new bits say.
func (s *Stats) change(c *connection, bits uint32, now time.Duration) {
	s.Count[classOf(c.bits)]--
	s.Count[classOf(bits)]++
	if c.bits&^bits&handshaking != 0 {
		s.Handshakes++
		s.HandshakeNanoseconds += uint64(now - c.began)
	}
	if c.bits&(reset*both) == 0 && bits&(reset*both) != 0 {
		s.Resets++
	}
	c.bits = bits
}
