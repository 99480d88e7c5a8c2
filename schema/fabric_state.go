package schema

import "time"

// A State says whether a physical node or port works, as controllers last saw it.
type State string

// The states. What has never been seen may be reserved, if nothing that is up will do.
const (
	Unseen State = "unseen"
	Up     State = "up"
	Down   State = "down"
)

// A Fabric is the physical side as it stands, with what is reserved on it.
type Fabric struct {
	Nodes []PhysNode // in order of name
	Links []PhysLink // in order of id
}

// A PhysNode is a host or an OpenFlow switch.
type PhysNode struct {
	PhysNodeSpec
	ID      int64
	State   State
	Problem string // why it is down
	Drained bool
	// Plain says that the switch lacks Open vSwitch's extensions, so that no link can
	// join two switches that are pinned on it.
	Plain bool
	// EdgePorts are the ports of a switch that have had an endpoint. LLDP leaves them alone,
	// unless a link has them.
	EdgePorts []string
	// PortNumbers are as the switch last listed them.
	PortNumbers PortNumbers

	// What is placed and reserved here.
	Switches, UsedRules, UsedCores int
	Reserved                       Bandwidth // across the underlay
}

// A PhysLink joins two physical nodes.
type PhysLink struct {
	ID        int64
	Ends      [2]PhysPort
	Declared  bool // else LLDP has found it
	Tunnel    bool // it joins two hosts, and names no interface
	Bandwidth Bandwidth
	Latency   time.Duration
	Drained   bool

	// What crosses it.
	Paths    int
	Reserved Bandwidth
}

// A PhysPort is one end of a physical link.
type PhysPort struct {
	PhysEnd
	NodeID  int64
	State   State
	Problem string // why it is down
}

// An Observation is what a controller has seen of the fabric.
type Observation struct {
	Nodes []NodeSeen
	Ports []PortSeen
	Links [][2]PortSeen // that LLDP has found; both ports are up
}

// NodeSeen says that a node has connected, or has been away for too long.
type NodeSeen struct {
	ID      int64
	Up      bool
	Problem string // why it is down
}

// PortSeen gives the state of a port, which is ignored unless the port is a link's.
type PortSeen struct {
	NodeID  int64
	Port    string // as the link names it
	Problem string // empty if it is up
}

// A DrainResult says what became of the networks on a node or a link that is drained,
// or that were waiting for one that is undrained.
type DrainResult struct {
	Revision Revision
	Moved    []Remap
	Stuck    []Remap // they stay where they were
}

// A Remap is a network that was moved, or that could not be.
type Remap struct {
	NetworkID    int64
	Tenant, Name string
	Reason       string // why it could not
}
