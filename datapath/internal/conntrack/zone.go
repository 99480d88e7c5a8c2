package conntrack

import (
	"encoding/binary"
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/packet"
)

// MaxZone is the largest id of a zone.
const MaxZone = 1<<27 - 1

// A Zone is one layer's part of a table. It reads packets for the table, and sees to what
// the kernel leaves to Go: ICMP errors and fragments. Its methods may run together.
type Zone struct {
	ID    uint32
	Table Table

	opened, lately atomic.Uint64 // as of the last sample, and since the one before

	exhausted, unreported atomic.Uint64

	mu        sync.Mutex
	fragments *[fragmentSlots]passed // made for the first
}

var lastZone atomic.Uint32

// NewZone returns a zone that has yet to be opened. Its id does not come again for 134 million zones.
func NewZone(table Table) *Zone { return &Zone{ID: lastZone.Add(1) & MaxZone, Table: table} }

// Sample notes how many connections have opened since the last sample.
func (z *Zone) Sample() {
	opened := z.Table.Stats(z.ID).Opened
	z.lately.Store(opened - z.opened.Swap(opened))
}

// Lately returns that number.
func (z *Zone) Lately() uint64 { return z.lately.Load() }

// Look says what an IP packet is, and fills in c for Pass.
func (z *Zone) Look(p *packet.Packet, inbound bool, c *Packet) State {
	k := &p.Key
	*c = Packet{Tuple: Tuple{Zone: z.ID, VLAN: uint16(k.Uint(flow.VLANID))}, Inbound: inbound, Congested: k.Uint(flow.IPECN) == packet.CongestionExperienced}
	if !p.IsIP() {
		return Invalid
	}
	if k.Uint(flow.EthType) == flow.EthIPv6 {
		c.Kind = kindIPv6
	}
	if k.Uint(flow.IPFrag)&flow.FragLater != 0 {
		return z.laterFragment(fragmentOf(p, inbound), c)
	}
	q := packet.Quote{Src: k.Get(flow.IPv6Src), Dst: k.Get(flow.IPv6Dst), Proto: uint8(k.Uint(flow.IPProto)), Transport: p.Transport()}
	if c.kindOfICMP(&q) == packet.ICMPError {
		// It is about a packet that went the other way, and that its receiver sent.
		to, ok := q.Dst, false
		if q, ok = p.Quote(); !ok || q.Src != to || !c.read(&q, !inbound) {
			return Invalid
		}
		c.Role = Quoted
	} else if !c.read(&q, inbound) {
		return Untracked
	} else if q.Proto == flow.ProtoTCP {
		c.Seq, c.Ack, c.Length = p.Sequence()
		c.Flags = uint8(k.Uint(flow.TCPFlags))
	}
	return z.Table.Look(c)
}

func (c *Packet) isICMP(proto uint8) bool {
	return proto == flow.ProtoICMP && c.Kind&kindIPv6 == 0 || proto == flow.ProtoICMPv6 && c.Kind&kindIPv6 != 0
}

func (c *Packet) kindOfICMP(q *packet.Quote) packet.ICMPKind {
	if !c.isICMP(q.Proto) {
		return packet.OtherICMP
	}
	return packet.KindOfICMP(c.Kind&kindIPv6 != 0, q.Transport[0])
}

// read completes the tuple, and reports whether such packets have connections.
func (c *Packet) read(q *packet.Quote, inbound bool) bool {
	var from, to uint16
	switch kind := c.kindOfICMP(q); {
	case kind == packet.EchoRequest || kind == packet.EchoReply:
		if from = binary.BigEndian.Uint16(q.Transport[4:]); inbound {
			from, to = to, from
		}
		if inbound == (kind == packet.EchoRequest) {
			c.Kind |= kindPinged
		}
		if kind == packet.EchoReply {
			c.Role = Answer
		}
	case c.isICMP(q.Proto):
		return false
	case packet.HasPorts(q.Proto):
		from, to = binary.BigEndian.Uint16(q.Transport), binary.BigEndian.Uint16(q.Transport[2:])
	}
	if c.Proto, c.Guest, c.Remote, c.GuestPort, c.RemotePort = q.Proto, q.Src, q.Dst, from, to; inbound {
		c.Guest, c.Remote, c.GuestPort, c.RemotePort = q.Dst, q.Src, to, from
	}
	return true
}

// Pass follows a packet that the layer's rules have let through, and that is still as Look found
// it. It returns zero, or why the packet is dropped all the same.
func (z *Zone) Pass(p *packet.Packet, inbound bool, c *Packet, state State) flow.Reason {
	if state <= Resumed && !z.Table.Pass(c) {
		return flow.DropConnectionLimit
	}
	if p.Key.Uint(flow.IPFrag) == flow.FragAny {
		z.firstFragment(fragmentOf(p, inbound), c)
	}
	return 0
}

// WouldPass is Pass for a trace: it changes nothing.
func (z *Zone) WouldPass(c *Packet, state State) flow.Reason {
	if s, first := z.Table.Stats(z.ID), begin(c, c.seemsReply(), 0); (state == New || state == Resumed) && !s.admits(&first, 0) {
		return flow.DropConnectionLimit
	}
	return 0
}

// Nothing is reassembled or held back, so a fragment passes only after its packet's first.
// That is remembered until another takes its slot.
const (
	fragmentSlots   = 1024
	fragmentTimeout = 5 * time.Second
)

type fragment struct {
	src, dst flow.Value
	id       uint32
	vlan     uint16
	inbound  bool
}

type passed struct {
	fragment
	until time.Duration
	bound *Packet // the first, if its connection is
}

func fragmentOf(p *packet.Packet, inbound bool) fragment {
	return fragment{p.Key.Get(flow.IPv6Src), p.Key.Get(flow.IPv6Dst), p.FragmentID(), uint16(p.Key.Uint(flow.VLANID)), inbound}
}

var seed = maphash.MakeSeed()

// slot gives a sender's consecutive ids different slots.
func (z *Zone) slot(f fragment) *passed {
	id := f.id
	f.id = 0
	return &z.fragments[(maphash.Comparable(seed, f)+uint64(id))%fragmentSlots]
}

func (z *Zone) firstFragment(f fragment, c *Packet) {
	z.mu.Lock()
	defer z.mu.Unlock()
	if z.fragments == nil {
		z.fragments = new([fragmentSlots]passed)
	}
	slot := z.slot(f)
	if *slot = (passed{fragment: f, until: time.Since(epoch) + fragmentTimeout}); c.Choice != 0 {
		slot.bound = new(*c)
	}
}

func (z *Zone) laterFragment(f fragment, c *Packet) State {
	z.mu.Lock()
	defer z.mu.Unlock()
	if z.fragments != nil {
		if first := z.slot(f); first.fragment == f && time.Since(epoch) < first.until {
			if first.bound != nil {
				*c = *first.bound
			}
			return Related
		}
	}
	return Invalid
}
