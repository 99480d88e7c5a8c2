package schema

import "net/netip"

// The positions of the built-in layers, from the guest outwards. A Layer lies beyond the firewall,
// and beyond any built-in layer that has its position.
const (
	FirewallPosition = 100
	QoSPosition      = 200
	BalancerPosition = 300
	NATPosition      = 400

	DefaultLayerPosition = 500
	MaxLayerPosition     = 65535
)

// A Layer is policy that one owner puts on some ports of a network. It is a document of its own,
// and is replaced whole. Applying the network's document leaves it as it is.
type Layer struct {
	Source      Source // in a document
	Name, Owner string
	// Position orders a port's layers from the guest outwards, and then their names do. In a document, zero is the default.
	Position int
	// Ports are those that have it. One that leaves the network leaves the layer too.
	Ports  []PortRef
	Meters []LayerMeter   // in order of name
	Tables []MappingTable // in order of name
	// A packet is looked up in each group in turn, until its rule there is final. The last rule
	// that it has met then runs. One that has met none passes.
	Groups []LayerGroup
}

// A LayerMeter holds the rules that name it to a rate, at each port on its own.
type LayerMeter struct {
	Source Source // in a document
	Name   string
	Rate   uint64 // in bits a second
}

// A LayerGroup has a list of rules for each direction, of which the first that matches counts.
type LayerGroup struct {
	Source  Source // in a document
	Name    string
	In, Out []LayerRule
}

// A LayerRule selects packets as a firewall's rule does. One that does not allow them can only meter and mirror.
// It does its parts in the order in which they stand here, and enters a tunnel just before a hairpin.
type LayerRule struct {
	FirewallRule
	Headers []Header // that the packet must have too, in order of name

	Meter  string   // one of the layer's, or empty
	Mirror *PortRef // that gets a copy
	Effect
	Pick []Choice // by a hash of the connection's addresses and ports
	// Lookup names one of the layer's tables, which has the effect for the packet's destination, or
	// with BySource its source. A miss drops the packet, and is an event for the layer's owner.
	Lookup   string
	BySource bool
	MSS      uint16 // zero for no limit
	Decap    *Decap // only inbound, and with no other effect
	Hairpin  bool

	Stateful bool // it opens a connection, whose replies pass with the reverse effect
	Final    bool // it spares the later groups
}

// An Effect rewrites a packet.
type Effect struct {
	Set   []Header // in order of name
	Encap *Tunnel  // only outbound
}

// A Header is a field, under the name that `weft rules` gives it, and its value. Only an IPv6 address uses Hi.
type Header struct {
	Name   string
	Hi, Lo uint64
}

// A Choice is an effect that a rule may pick.
type Choice struct {
	Source Source // in a document
	Weight uint32 // zero keeps the connections that it has, and gets no more
	Effect
}

// A Tunnel is VXLAN within a tenant's network. A MAC that is zero is the inner frame's.
type Tunnel struct {
	SrcMAC, DstMAC MAC
	Src, Dst       netip.Addr
	VNI            uint32
}

// A Decap has a rule match only VXLAN, and take the frame out.
type Decap struct {
	VNI    uint32
	AnyVNI bool
}

// A MappingTable gives addresses their effects.
type MappingTable struct {
	Source  Source // in a document
	Name    string
	Entries []MappingEntry // in order of address
}

// A MappingEntry is one address of a table.
type MappingEntry struct {
	Source  Source // in a document
	Address netip.Addr
	Effect
}
