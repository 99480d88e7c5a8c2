package schema

import (
	"net/netip"
	"time"
)

// Services are those of a network that its endpoints' ports refer to, or are named by. In a
// version, each list is in order of name, and defaults have been filled in.
type Services struct {
	LoadBalancers []LoadBalancer
	SourceNATs    []SourceNAT
	QoSGroups     []QoSGroup
}

// A PortRef names a port of an endpoint.
type PortRef struct {
	Endpoint string
	Number   uint32 // from 1; in a document, zero is the endpoint's only port
}

// A LoadBalancer spreads the connections to a virtual address and port over backends.
// Balancers may share an address, each with its own protocol and port.
type LoadBalancer struct {
	Source      Source // in a document
	Name        string
	Addresses   []netip.Addr // at most one of each family, IPv4 first
	Protocol    Protocol     // TCP or UDP
	Port        uint16
	BackendPort uint16 // in a document, zero is Port
	// Direct leaves addresses and ports as they are: each backend has the virtual address, and answers from it.
	Direct   bool
	Health   *HealthCheck // nil takes every backend for healthy
	Backends []Backend
}

// A HealthCheck probes each backend from its own host, in the balancer's protocol and first family.
// In a document, zeros are the defaults.
type HealthCheck struct {
	Port       uint16        // the balancer's BackendPort
	From       netip.Addr    // the balancer's address; a direct balancer needs another
	Interval   time.Duration // 1 s
	Rise, Fall int           // 2 and 3
}

// A Backend is reached at its first address of the connection's family.
type Backend struct {
	Source Source // in a document
	PortRef
	Weight uint32 // in a document, zero is 1
	// Drain gives it no new connections, and lets those that it has go on.
	Drain bool
	// Unhealthy is what its check has found. It is in no document, and an apply leaves it as it is.
	Unhealthy bool
}

// A SourceNAT lets ports open connections from addresses that they share. Each port is handed
// blocks of source ports: one at first, and more as its host asks.
type SourceNAT struct {
	Source    Source // in a document
	Name      string
	Addresses []netip.Addr // at most one of each family, IPv4 first
	To        []Peer       // the destinations that it is for; empty means all that are unicast
	Ports     PortRange    // in a document, zero is 1024-65535
	Block     int          // ports in a block; in a document, zero is 256
	MaxBlocks int          // of one port; zero for no limit
}

// A QoSGroup caps what its ports on one host take together, in bits a second. Zero is no cap.
type QoSGroup struct {
	Source  Source // in a document
	Name    string
	In, Out uint64
}

// PortServices are those of one port.
type PortServices struct {
	Source Source // in a document
	NAT    []StaticNAT
	// SourceNAT names one of the network's. It is for the connections that NAT leaves as they are.
	SourceNAT string
	// NATPorts are the blocks that it has of that, in order. They are in no document, and an apply leaves them as they are.
	NATPorts []PortRange
	QoS      QoS
	Billing  []BillingClass // a packet counts in the first that has its other end
	Mirror   *Mirror
}

// A StaticNAT shows one of a port's addresses to the network as another of its family.
type StaticNAT struct {
	Source  Source     // in a document
	Inside  netip.Addr // in a document, the zero value is the port's first of that family
	Outside netip.Addr
}

// QoS limits and marks a port's packets.
type QoS struct {
	Group   string // a QoSGroup's name, or empty
	Weight  uint32 // in that group; zero weighs as much as 1
	In, Out Limit  // as the guest sees them
	DSCP    *uint8 // what its outbound packets are marked with
	MSS     uint16 // the most that a TCP SYN may announce, either way; zero for no limit
}

// A Limit is in bits a second. Zero is none.
type Limit struct {
	Cap     uint64
	Reserve uint64 // of its group's cap
}

// A BillingClass counts the bytes that a port exchanges with some peers.
type BillingClass struct {
	Source Source // in a document
	Name   string
	Peers  []Peer // empty means all
}

// A Mirror copies a port's frames, as its guest sees them, to another port.
type Mirror struct {
	To      PortRef
	In, Out bool
}
