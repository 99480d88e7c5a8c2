// Package container is the API that a network's control program, its app, is
// written against.
//
// An app hears of its network through events, one at a time and in order, and
// answers by changing the rules of the network's switches. All that crosses
// the API is plain data, so the same app runs inside the controller, as a
// plugin (package plugin) and in a test (package apptest). None of it is
// physical: an app cannot tell where an endpoint runs, or when it moves.
package container

import (
	"errors"
	"time"

	"github.com/weftnet/weft/datapath/flow"
)

// An App controls one network.
//
// A new App is told of the whole topology, as if it had just been built. What
// it answers with replaces all earlier rules, groups, meters and port settings,
// in one step. After a change of controller it can keep them: see Inherited.
type App interface {
	// Handle answers an event, and ignores kinds that it does not know. If it
	// fails or panics, a new App takes over after a pause, and until then the
	// network forwards as it did before.
	Handle(net Network, event Event) error
}

// A Network is an app's handle on its network. It may be used only by Handle,
// on the goroutine that called it. Only Weft implements it, and adds methods.
type Network interface {
	// Topology returns the network as the events so far, this one included,
	// have described it.
	Topology() Topology

	// Apply makes the changes in order, as one batch: on each host, no packet
	// sees some of them without the others. If one is refused, it makes none.
	// It does not wait for the hosts.
	Apply(changes ...Change) error

	// PacketOut sends a frame, which meets all changes that were applied before.
	// Like any packet, it may be lost.
	PacketOut(out PacketOut) error

	// Barrier waits until every host that can be reached enforces all changes,
	// and has sent all packet-outs, that came before.
	Barrier() error

	// Stats returns a switch's counters, summed over the hosts.
	Stats(sw SwitchID) (Stats, error)

	// After asks for one Timer event with that name. It replaces an earlier
	// request under the name, and a negative delay cancels that.
	After(delay time.Duration, name string) error

	// Logf adds a line to the log that `weft logs` shows.
	Logf(format string, args ...any)
}

// The errors that an app may want to tell apart, with errors.Is.
var (
	ErrQuota    = errors.New("over the quota")
	ErrNoSwitch = errors.New("no such switch")
	ErrNoGroup  = errors.New("no such group")
	ErrNoMeter  = errors.New("no such meter")
	ErrLoop     = errors.New("groups would form a loop")
	ErrInUse    = errors.New("another group refers to it")
	// ErrUnsupported is for a pinned switch that runs on an OpenFlow switch.
	ErrUnsupported = errors.New("the switch cannot express that")
)

// A PacketOut is a frame, and what a switch is to do with it.
type PacketOut struct {
	Switch SwitchID
	// InPort is the port that the frame counts as coming from, or zero.
	InPort flow.Port
	// Actions may output to flow.PortTable, to have the rules decide.
	Actions []flow.Action
	Frame   []byte
}

// Stats are a switch's counters. What has counted nothing may be left out.
type Stats struct {
	Rules  map[flow.RuleID]flow.Counters
	Tables map[uint8]TableStats
	Ports  map[flow.Port]PortStats
	Groups map[flow.GroupID]PartStats
	Meters map[flow.MeterID]PartStats
}

// TableStats count a table's rules, and the packets that it looked up and matched.
type TableStats struct{ Rules, Lookups, Matches uint64 }

// PortStats count what the switch received from a port, and sent to it.
type PortStats struct{ Received, Sent flow.Counters }

// PartStats count what a group or a meter took, and what each of its buckets or
// bands did.
type PartStats struct {
	flow.Counters
	Parts []flow.Counters
}
