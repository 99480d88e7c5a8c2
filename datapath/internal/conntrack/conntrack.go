// Package conntrack follows the connections of stateful layers.
//
// It holds no policy and remembers no verdict. It says what a packet is to its
// connection, and the layer's rules then judge the side that opened it. So a changed rule
// applies to open connections as soon as the flows are revised, and no connection is visited.
//
// A packet takes two steps. Look reads the table. If the rules then let the packet through,
// Pass opens or advances its connection. What is denied thus leaves no trace.
//
// A host has one Table: the kernel's if it offloads, which the Go path then asks too, and
// else Memory. The two are twins, and tcp.go has the state machine that both run.
//
// A connection whose rule rewrites it is opened by Bind instead: see bind.go.
//
// Nothing is ever evicted. A connection ends by its timeout, and past a zone's limit new ones
// are refused. Those that are half-open count only against others from the same side, so a
// flood from outside does not keep a guest from connecting.
package conntrack

import (
	"time"

	"github.com/weftnet/weft/datapath/flow"
)

// Limits on connections.
const (
	DefaultLimit = 1 << 19 // of one zone
	// Capacity is a host's. Once it is crowded, the rest is kept for zones that have few.
	Capacity = 1 << 21
	crowded  = Capacity / 4 * 3
	few      = 4096
	// maxClosed, in one zone, bounds those that only wait for their last packets.
	maxClosed = 1 << 19
)

// How long a connection outlives its last packet.
const (
	closedTimeout      = 5 * time.Second
	halfOpenTimeout    = 30 * time.Second // also for a ping
	datagramTimeout    = 3 * time.Minute
	halfClosedTimeout  = 15 * time.Minute
	establishedTimeout = 24 * time.Hour
)

// A State is what a packet is to its connection. The kernel program has the same numbers.
type State uint8

// The states.
const (
	New      State = iota // it would open one
	Original              // it comes from the side that opened one
	Reply
	// Resumed is from the middle of a TCP connection that is not known, and its ports say that
	// it is a reply. That is a guess, so it must be allowed both as a reply and as it is.
	Resumed
	Related   // it is an ICMP error about one, or a later fragment of a packet that has passed
	Invalid   // it fits none, and can open none
	Untracked // it is of a kind that has none
	Onward    // it has been seen to, and is on its way out of the layer
)

func (s State) String() string {
	return [...]string{"new", "original", "reply", "resumed", "related", "invalid", "untracked", "onward"}[s]
}

// A Tuple names a connection as its guest sees it, for both directions.
type Tuple struct {
	Guest, Remote flow.Value
	Zone          uint32
	// A ping has its id in place of the guest's port.
	GuestPort, RemotePort uint16
	VLAN                  uint16
	Proto                 uint8
	Kind                  uint8
	_                     uint32
}

// Bits of Tuple.Kind.
const (
	kindIPv6   = 1 << iota
	kindPinged // the echo requests are the remote side's
)

// A Packet is all that a table needs of one. The kernel's struct query has the same layout.
type Packet struct {
	Tuple
	Seq, Ack, Length uint32
	Flags            uint8 // TCP's
	Inbound          bool  // it goes to the guest
	Role             Role
	Congested        bool

	// Of its connection, from Look and for Bind:
	Choice  Choice
	Replies bool // the packet is from the side that did not open it
	// Turned says that it was found by its alias. Tuple and Inbound are then those of a reply that needs none.
	Turned bool
	_      [6]byte
	Alias  Tuple // if it is bound; Tuple itself if it needs none
}

// A Role limits what a packet can be.
type Role uint8

// The roles.
const (
	Ordinary Role = iota
	Answer        // an echo reply, which opens nothing
	Quoted        // in an ICMP error: it is Related if its connection exists, and else Invalid
)

// Stats describe a zone. The kernel's struct zone has the same layout.
type Stats struct {
	Limit int64
	Count [classes]int64 // of connections now
	// Since it was opened:
	Opened, Refused, Resets, Congested uint64
	Handshakes, HandshakeNanoseconds   uint64
}

// Open returns how many connections are established.
func (s *Stats) Open() int64 { return s.Count[open] }

// HalfOpen returns how many are not yet.
func (s *Stats) HalfOpen() int64 { return s.Count[halfOpenOut] + s.Count[halfOpenIn] }

// A Table holds a host's connections. Its methods may run together.
type Table interface {
	// Open starts a zone, or changes its limit.
	Open(zone uint32, limit int) error
	// Close ends a zone, whose connections go with the next sweep.
	Close(zone uint32)
	Stats(zone uint32) Stats

	Look(p *Packet) State
	// Pass reports whether there was room for the packet's connection.
	Pass(p *Packet) bool
	// Bind opens a connection with the packet's choice and alias.
	Bind(p *Packet) Binding
	// Sweep frees the room of the connections that have ended.
	Sweep()
}
