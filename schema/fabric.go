package schema

import (
	"strconv"
	"time"
)

// Limits on the fabric, and on what is pinned to it.
const (
	MaxFabricNodes = 65536
	MaxFabricLinks = 262144
	// MaxLinkLabel is the largest label on a physical link, where it is a VLAN id.
	MaxLinkLabel Label = 4094
	// MaxPinnedPort is the highest number of a pinned switch's port.
	MaxPinnedPort = 0xff00
	// MinPinnedRules takes the place of [MinDefaultRules] for a pinned switch, whose
	// quota is reserved.
	MinPinnedRules = 256
)

// A Bandwidth is in bits a second, in each direction. Zero means that none is stated.
type Bandwidth int64

// Units of bandwidth.
const (
	Kbit Bandwidth = 1000
	Mbit           = 1000 * Kbit
	Gbit           = 1000 * Mbit
	Tbit           = 1000 * Gbit
)

// String returns the bandwidth as a spec file writes it, and rounds nothing.
func (b Bandwidth) String() string {
	unit, name := Bandwidth(1), "bit"
	for _, larger := range []string{"Kbit", "Mbit", "Gbit", "Tbit"} {
		if b >= 1000*unit {
			unit, name = 1000*unit, larger
		}
	}
	return strconv.FormatFloat(float64(b)/float64(unit), 'f', -1, 64) + name
}

// A Guarantee is what a virtual link asks of its path. Zero asks for nothing.
type Guarantee struct {
	Bandwidth  Bandwidth // is reserved, and is also the most that the link carries
	MaxLatency time.Duration
}

// A NodeKind says what a physical node is.
type NodeKind string

// The kinds of physical node.
const (
	HostNode   NodeKind = "host"   // it runs an agent
	SwitchNode NodeKind = "switch" // an OpenFlow 1.3 switch
)

// A FabricSpec is all that is declared about the physical nodes and links.
type FabricSpec struct {
	Nodes []PhysNodeSpec
	Links []PhysLinkSpec
}

// A PhysNodeSpec is a physical node as a document declares it.
type PhysNodeSpec struct {
	Source Source
	Name   string
	Kind   NodeKind
	DPID   uint64 // of a switch, which needs one only to connect
	Rules  int    // what pinned switches may reserve; zero means any number

	// The rest is for a host.
	Cores int // what endpoints may reserve; with zero, the embedder gives it no endpoint
	// Bandwidth and Latency are those of its way into the underlay, over which it
	// reaches the hosts to which it has no link. Zero means no limit.
	Bandwidth  Bandwidth
	Latency    time.Duration
	NoUnderlay bool // paths use its links alone
}

// A PhysLinkSpec is a physical link as a document declares it. One between two hosts
// that names no interface is the tunnel between them. In any other, LLDP finds the
// ports that are left out.
type PhysLinkSpec struct {
	Source    Source
	Ends      [2]PhysEnd
	Bandwidth Bandwidth // zero means no limit
	Latency   time.Duration
}

// A PhysEnd is one end of a physical link.
type PhysEnd struct {
	Node string
	Port string // a host's interface, or the name or number of a switch's port; may be empty
}

// String returns the end as a spec file writes it.
func (e PhysEnd) String() string {
	if e.Port == "" {
		return e.Node
	}
	return e.Node + ":" + e.Port
}

// A Path is the way of a virtual link across the fabric, in both directions.
type Path struct {
	ID    int64  // of its link, in links
	Stops []Stop // at least one, and no node twice
	Hops  []Hop  // one fewer
	Guarantee
	// Broken says what has failed, and why there is no other way. The path stays in
	// place meanwhile, and the app sees the link's ports down.
	Broken string
}

// A Stop is a physical node on which a switch is placed, or that a path visits.
type Stop struct {
	ID   int64 // in phys_nodes
	Name string
	Kind NodeKind
}

// A Hop leads from one stop of a path to the next.
type Hop struct {
	LinkID int64 // in phys_links; zero across the underlay
	Tunnel bool  // the label is a tunnel's network id, and not a VLAN id
	Label  Label // the same in both directions
	// At the stop before the hop and the one after it: the port, unless this is a tunnel
	// or LLDP has yet to find it, and what that stop can send this way in all.
	Ports    [2]string
	Capacity [2]Bandwidth
}
