package schema

import (
	"fmt"
	"net"
	"net/netip"
)

// A Revision counts the transactions that have published something, so a larger
// one is a later state of the database.
type Revision int64

// A Position is a revision of one history of the database. A primary that fails
// may take its last revisions with it, and their numbers then come again. The
// stamp, which is drawn at random, tells the two apart.
type Position struct {
	Revision Revision
	Stamp    int64
}

// A Label names what receives a packet: a port, a switch's flood set, or one hop of
// a link's path. It is never zero.
type Label uint32

// MaxLabel is the largest label that fits a tunnel's network id.
const MaxLabel Label = 1<<24 - 1

// A MAC is an Ethernet address. The zero value means none.
type MAC [6]byte

// String returns the form that the tables hold: lower case, with colons.
func (m MAC) String() string { return net.HardwareAddr(m[:]).String() }

// A Network is one version of a network and its mappings.
type Network struct {
	ID       int64
	Position // at which it was published

	// Deleted says that the network is gone. Only ID, Position, Holders and
	// FreedLabels are set then.
	Deleted bool

	Tenant, Name, App string
	// PluginDigest is that of the plugin that App names. It is empty if App
	// names none, or one that has not been pushed.
	PluginDigest string

	// Spread says that no two pinned switches share a physical node.
	Spread bool

	Switches  []Switch   // in order of id
	Links     []Link     // between switches, in order of id
	Endpoints []Endpoint // one for each port of an endpoint, in order of id and Number

	SecurityGroups []SecurityGroup // in order of name
	AddressSets    []AddressSet    // in order of name
	Services
	Layers []Layer // in order of position and name

	// Holders are the physical nodes that may hold the network, in order of id.
	Holders []Holder
	// FreedLabels counts the labels that wait for [Store.Acknowledge].
	FreedLabels int

	// Frozen says that a row of the network is wrong. Its app, switches, links and
	// endpoints are then those of the last good version, or empty if there was none.
	Frozen bool
	// Problem says which row that is, and what to do.
	Problem string
}

// A Switch is a virtual switch.
type Switch struct {
	ID      int64 // in nodes
	Name    string
	Subnets []netip.Prefix
	Label   Label  // of its flood set
	DPID    uint64 // its OpenFlow datapath id: unique in the network, and not zero
	// MaxRules is its quota. Unless the document gives one, it follows the
	// number of endpoints, in steps: see [MinDefaultRules].
	MaxRules int
	// Node is where a pinned switch is placed. It is nil for a distributed one.
	Node *Stop
	// Fixed says that the document names that node, so that the switch never moves.
	Fixed bool
	// Firewall guards the port of each of its endpoints, beside that port's own. It is nil if there is none.
	Firewall *Firewall
}

// A Link joins two ports of switches, which may be the same switch.
type Link struct {
	ID      int64 // in links
	Ends    [2]LinkEnd
	Enabled bool // false if the port at either end is down
	// Path runs from the first end to the second. It is nil unless one of the
	// switches is pinned. A distributed end is at a host, its anchor.
	Path *Path
	// Label names the port at that distributed end, if there is one.
	Label Label
}

// A LinkEnd is a switch's port.
type LinkEnd struct {
	SwitchID int64
	Switch   string
	Port     uint32 // its number on the switch
	PortID   int64  // in ports
}

// String returns the end as a spec file writes it.
func (e LinkEnd) String() string { return fmt.Sprintf("%s:%d", e.Switch, e.Port) }

// An Endpoint is one port of an endpoint, linked to a numbered port of a switch.
// The ports of one endpoint have the same ID and Name.
type Endpoint struct {
	ID     int64 // in nodes
	PortID int64 // in ports: the endpoint's own port
	Name   string
	Number uint32 // of this port on the endpoint, from 1
	Ports  int    // how many the endpoint has

	SwitchID int64
	Switch   string
	Port     uint32 // the number of the switch's port, from 1

	// Its host may be an OpenFlow switch, and its interface the name or number of a port.
	HostID    int64  // zero when the endpoint has no host yet
	Host      string // empty when the endpoint has no host yet
	Interface string // may be empty
	Cores     int    // reserved on its host
	// Path runs from its host to its switch, if it has a host and the switch is pinned.
	Path *Path

	MAC          MAC
	IPs          []netip.Addr // sorted, IPv4 first
	PortSecurity bool
	Enabled      bool // false if the port at either end of the link is down
	Label        Label
	Policy       *PortPolicy   // nil if it has none; it may be shared with other endpoints
	Services     *PortServices // nil if it has none
}

// PortName returns the endpoint's name, with ":NUMBER" if it has several ports.
func (e *Endpoint) PortName() string {
	if e.Ports > 1 {
		return fmt.Sprintf("%s:%d", e.Name, e.Number)
	}
	return e.Name
}

// A Host is a physical node that runs an agent, or that an endpoint waits for. To
// the networks that it carries, an OpenFlow switch is a host too.
type Host struct {
	ID             int64
	Name           string
	KeyFingerprint string     // empty until the host enrols
	TunnelIP       netip.Addr // invalid until the host reports one
	DPID           uint64     // of an OpenFlow switch, which has neither of those
}

// A Holder is an enrolled host, or an OpenFlow switch that has connected at some
// time, that may hold a network's labels.
type Holder struct {
	Host
	// Leaving says that no endpoint, switch or path of the network is there any more. It
	// must be told to drop the network, and stays a holder until it has.
	Leaving bool
}

// An Ack says that a host holds nothing of a network that is older than
// Revision: it has applied the network as it was published at that
// revision or, if it was leaving then, has dropped it.
type Ack struct {
	NetworkID, HostID int64
	Revision          Revision
	// Fence is that of the network's lease, or zero if there is no lease. An Ack
	// with any other is ignored.
	Fence uint64
}
