// Package pipeline holds what a host knows of one network, and walks packets
// through it: the sender's port layers, the tables of every switch on the way,
// then a tunnel or the receiver's layers.
//
// A walk touches no device. Its verdict is a list of outputs, each with the
// edits that lead to it, and the bits of the packet's key that decided them.
// That is all that the flow cache and the kernel program need. A trace is the
// same walk taking notes, so it cannot disagree with forwarding.
//
// Distributed switches run on the host where the packet enters. The label in the
// tunnel names the receiving port or flood set, so the other host only checks
// the sender and runs its own ports' layers.
//
// A pinned switch runs on one node, and its links have paths. A walk ends where a
// path leaves the node, and the next node's begins with the hop's label: at a
// switch, at an endpoint's layers, or straight on to the next hop. Every node holds
// the whole network, so a move changes the wiring and no rule.
package pipeline

import (
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/classifier"
	"github.com/weftnet/weft/datapath/internal/conntrack"
	"github.com/weftnet/weft/datapath/internal/police"
)

// A Network is one tenant network as this host sees it. All methods may run
// together, except those that commit.
type Network struct {
	// Where layers keep their connections and meters. They may be replaced before the first change.
	Connections conntrack.Table
	Meters      police.Table

	switches map[int64]*virtualSwitch
	ports    map[int64]*Port
	links    map[int64]*hostproto.Link
	labels   map[uint32]receiver
	hosts    map[netip.Addr]int // how many ports each other host has
	node     int64              // that this is
	wiring   *Wiring
	// What its ports' layers share, by name.
	groups   map[string]*ruleGroup
	sets     map[string]*addressSet
	mappings map[string]*mappingTable
	pools    map[string]*police.Pool
	layers   int // how many its ports have
}

// NewNetwork returns an empty network.
func NewNetwork() *Network {
	return &Network{
		Connections: new(conntrack.Memory), Meters: new(police.Memory),
		switches: map[int64]*virtualSwitch{}, ports: map[int64]*Port{}, links: map[int64]*hostproto.Link{},
		labels: map[uint32]receiver{}, hosts: map[netip.Addr]int{}, wiring: unwired,
	}
}

// A receiver is what a label names: a port, a switch's flood set or a link's anchor, by id.
type receiver struct{ port, flood, link int64 }

type virtualSwitch struct {
	id         int64
	name       string
	floodLabel uint32
	nodes      []int64 // that run it, if it is pinned
	ports      map[flow.Port]*switchPort
	// What a flood reaches: the ports that are up and lead to an endpoint, here or by
	// a path, or to a switch; and how many other endpoints each other host has.
	local, links map[flow.Port]*switchPort
	remote       map[netip.Addr]int

	// The app's.
	tables   map[uint8]*table
	rules    map[flow.RuleID]*rule
	groups   map[flow.GroupID]*group
	meters   map[flow.MeterID]*meter
	settings map[flow.Port]setting
}

func newSwitch(id int64) *virtualSwitch {
	return &virtualSwitch{
		id: id, ports: map[flow.Port]*switchPort{},
		local: map[flow.Port]*switchPort{}, links: map[flow.Port]*switchPort{}, remote: map[netip.Addr]int{},
		tables: map[uint8]*table{0: {}}, rules: map[flow.RuleID]*rule{},
		groups: map[flow.GroupID]*group{}, meters: map[flow.MeterID]*meter{}, settings: map[flow.Port]setting{},
	}
}

func (n *Network) runs(sw *virtualSwitch) bool {
	return len(sw.nodes) == 0 || slices.Contains(sw.nodes, n.node)
}

// A place is a numbered port of a switch.
type place struct {
	sw     int64
	number flow.Port
}

// A switchPort leads to an endpoint's port, or else to another switch's.
type switchPort struct {
	number   flow.Port
	down     bool
	endpoint *Port
	peer     place
	*portCounters
}

type portCounters struct{ received, sent Counter }

type setting struct {
	config    flow.PortConfig
	noCarrier bool
}

// A Port is an endpoint's port.
type Port struct {
	ID    int64
	Label uint32
	// Host is the tunnel address of the port's host, if that is another one and
	// the port has no paths.
	Host netip.Addr
	// Local says that the port is on this host, where it has these two.
	Local     bool
	Interface string
	MAC       flow.MAC

	msg        *hostproto.Port
	layers     []*layer // from the guest outwards
	meters     map[string]*meter
	meterSpecs []flow.LayerMeter
}

// Checks returns those of a port that is on this host.
func (p *Port) Checks() []*hostproto.Check { return p.msg.GetAttachment().GetChecks() }

func (p *Port) place() place { return place{p.msg.Switch, flow.Port(p.msg.Number)} }

func (p *Port) hasPaths() bool { return len(p.msg.Paths) > 0 }

// anchored reports whether hosts send to one of a link's ends under its label.
func anchored(l *hostproto.Link) bool { return len(l.Paths) > 0 && l.Label != 0 }

func ends(l *hostproto.Link) [2]place {
	return [2]place{{l.ASwitch, flow.Port(l.ANumber)}, {l.BSwitch, flow.Port(l.BNumber)}}
}

type table struct {
	rules            classifier.Table[*rule]
	lookups, matches Counter
}

type rule struct {
	flow.Rule
	counter *Counter // shared with the rule that it replaced
}

type group struct {
	flow.Group
	msg     *hostproto.Group
	counter *Counter
	buckets []Counter
}

// A Counter counts packets. Its methods may run together.
type Counter struct{ packets, bytes atomic.Uint64 }

// Add counts more packets.
func (c *Counter) Add(more flow.Counters) {
	c.packets.Add(more.Packets)
	c.bytes.Add(more.Bytes)
}

// Load returns the count.
func (c *Counter) Load() flow.Counters {
	return flow.Counters{Packets: c.packets.Load(), Bytes: c.bytes.Load()}
}

// Admits reports whether a host runs the network's distributed switches, and so may
// send to their ports. A hop's label is for its peer alone.
func (n *Network) Admits(host netip.Addr) bool { return n.hosts[host] > 0 || n.wiring.anchors[host] }

// ReceivesHere reports whether a label names a port on this host, a flood set or an anchor.
func (n *Network) ReceivesHere(label uint32) bool {
	r, ok := n.labels[label]
	return ok && (r.port == 0 || n.ports[r.port].Local)
}

// plug adds a port to its switch's lookup tables, or with -1 takes it out.
func (n *Network) plug(sw *virtualSwitch, sp *switchPort, delta int) {
	add, p := delta > 0, sp.endpoint
	setOrDelete(sw.ports, sp.number, sp, add)
	if p == nil {
		setOrDelete(sw.links, sp.number, sp, add && !sp.down)
		return
	}
	setOrDelete(n.ports, p.ID, p, add)
	n.layers += delta * len(p.layers)
	if p.hasPaths() {
		setOrDelete(sw.local, sp.number, sp, add && !sp.down)
		return
	}
	setOrDelete(n.labels, p.Label, receiver{port: p.ID}, add)
	setOrDelete(sw.local, sp.number, sp, add && p.Local && !sp.down)
	if p.Host.IsValid() {
		setOrDelete(n.hosts, p.Host, n.hosts[p.Host]+delta, n.hosts[p.Host]+delta > 0)
		if !sp.down {
			setOrDelete(sw.remote, p.Host, sw.remote[p.Host]+delta, sw.remote[p.Host]+delta > 0)
		}
	}
}

func setOrDelete[K comparable, V any](m map[K]V, key K, value V, set bool) {
	if set {
		m[key] = value
	} else {
		delete(m, key)
	}
}
