package container

import "github.com/weftnet/weft/datapath/flow"

// An Event is one of the types in this file. More may be added.
type Event interface{ event() }

// SwitchUp announces a switch, which has no ports or rules yet.
type SwitchUp struct{ Switch Switch }

// SwitchDown says that a switch is gone, with all that it held. Its ports were
// removed before.
type SwitchDown struct{ Switch Switch }

// PortAdded announces a port. A link between switches is announced at each end.
type PortAdded struct{ Port Port }

// PortChanged gives a port's old and new description, as when its link goes up
// or down. Its switch and number are the same in both.
type PortChanged struct{ Old, Port Port }

// PortRemoved says that a port is gone, with its configuration. Rules that name
// it stay until the app deletes them.
type PortRemoved struct{ Port Port }

// TopologyChanged follows each run of the five events above, once the topology
// is whole again. It is the time to work out paths. All that the app applies
// from the first event of the run to this one reaches the hosts in one step.
type TopologyChanged struct{}

// Inherited offers what the hosts hold from the same app under an earlier
// controller, as the changes that would install it: meters, groups, port settings
// and rules, each after what it names. The app keeps a thing by applying its
// change, and the counters go on. What it does not apply or set anew goes with its
// first answer.
//
// It comes just before the first TopologyChanged, several times if there is much.
// The changes are valid and fit the quotas, but may have been made for another
// topology.
type Inherited struct{ Changes []Change }

// PacketIn brings a frame that was output to flow.PortController. Package
// header reads its fields.
type PacketIn struct {
	Switch SwitchID
	InPort flow.Port // zero if it began as a packet-out from no port
	Frame  []byte

	// Of the rule that sent it. Cookie is all ones if no rule did.
	Table     uint8
	Cookie    uint64
	TableMiss bool // the rule has priority 0 and matches everything

	Metadata, TunnelID uint64
}

// RuleRemoved says that a rule went without the app deleting it.
type RuleRemoved struct {
	Switch   SwitchID
	Rule     flow.Rule
	Cause    Cause
	Counters flow.Counters
}

// A Cause says why a rule was removed.
type Cause uint8

// The causes.
const (
	IdleTimeout Cause = iota + 1
	HardTimeout
	GroupDeleted // it used the group
	MeterDeleted
	Refused // the physical switch cannot run it, or its group or meter; the app's log says why
)

// Timer answers Network.After.
type Timer struct{ Name string }

func (SwitchUp) event()        {}
func (SwitchDown) event()      {}
func (PortAdded) event()       {}
func (PortChanged) event()     {}
func (PortRemoved) event()     {}
func (TopologyChanged) event() {}
func (Inherited) event()       {}
func (PacketIn) event()        {}
func (RuleRemoved) event()     {}
func (Timer) event()           {}
