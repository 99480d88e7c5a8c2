package embed

import "time"

// MaxLabels is how many paths a physical link can carry, unless it is a tunnel.
const MaxLabels = 4094

// A State says whether a physical node or link works.
type State uint8

// The states. What is unseen is used only if nothing that is up will do.
const (
	Unseen State = iota
	Up
	Down
)

// A Fabric is the physical side. What it shows as used is what the other networks
// use: the request's own rules, cores and bandwidth are left out. Ties go to what
// comes first, so the order must not be left to chance.
type Fabric struct {
	Nodes []PhysNode
	Links []PhysLink
}

// A PhysNode is a host or an OpenFlow switch.
type PhysNode struct {
	ID      int64 // not zero
	Name    string
	Host    bool
	State   State
	Drained bool
	Plain   bool // no link can join two switches on it

	Rules, UsedRules int // zero Rules means any number
	Cores, UsedCores int // with zero Cores it is never chosen for an endpoint, and limits none that names it

	// Underlay says that it reaches, in one hop, each other such host to which it has no link.
	Underlay            bool
	Bandwidth, Reserved int64 // into the underlay, in bits a second; zero Bandwidth means no limit
	Latency             time.Duration
}

// A PhysLink joins two physical nodes.
type PhysLink struct {
	ID      int64 // not zero
	Ends    [2]int64
	Tunnel  bool  // it has any number of labels
	State   State // the worse of its ports'
	Drained bool

	Bandwidth, Reserved int64 // zero Bandwidth means no limit
	Latency             time.Duration
	// UsedLabels counts all that cannot be given out: the request's own too, and those
	// that wait to be freed. A path that is kept needs none.
	UsedLabels int
}

// A Request is one network, with where its parts are now.
type Request struct {
	Spread bool
	Nodes  []Node
	Links  []Link
}

// A Kind says what a virtual node is.
type Kind uint8

// The kinds of virtual node.
const (
	Distributed Kind = iota // a switch that is placed nowhere
	Pinned                  // a switch that is placed on one physical node
	Endpoint
)

// A Node is a switch or an endpoint. An endpoint is given a host if it has Cores and is
// not Fixed. With neither it has no host, and its links have no path.
type Node struct {
	Name  string
	Kind  Kind
	Rules int   // of a pinned switch
	Cores int   // of an endpoint
	Fixed int64 // the physical node that it names, or zero
	Was   int64 // where it is now, or zero; it may be gone from the fabric
}

// A Link joins two switches, or an endpoint (its first end) and a switch. It gets a
// path if a switch of it is pinned. The others may be left out.
type Link struct {
	Ends       [2]int // in Request.Nodes
	Bandwidth  int64
	MaxLatency time.Duration
	Was        Path // its path now, if any; parts of it may be gone from the fabric
}

// A Path runs from a link's first end to its second.
type Path struct {
	Nodes []int64 // empty if there is no path
	Links []int64 // one fewer; zero is a hop across the underlay
}

// A Placement answers a request, in the request's order.
type Placement struct {
	Nodes []Placed
	Links []Routed
}

// Placed says where a node is.
type Placed struct {
	On int64 // zero for one that is placed nowhere
	// Problem says why it should move and cannot. On is then Was.
	Problem string
}

// Routed says which way a link goes.
type Routed struct {
	Path
	Kept bool // it is Was, and keeps its labels
	// Problem says why it should move and cannot. Path is then Was, unless the link is
	// new or an end of it has moved: a link that nothing can mend still joins its ends.
	Problem string
	// Broken says that the path carries nothing. One that has a Problem and is not
	// broken crosses what is drained or overbooked, or is too slow.
	Broken bool
}

// A Refusal says why a request does not fit.
type Refusal struct {
	Node, Link int    // what does not fit, in the request; the other is -1
	Key        string // the spec key of the constraint, such as "bandwidth"; may be empty
	Reason     string // a whole sentence, which names the node or link
}

func (r *Refusal) Error() string { return r.Reason }
