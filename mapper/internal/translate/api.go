// Package translate holds the state of one physical OpenFlow 1.3 switch, without I/O.
package translate

import (
	"errors"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	of "github.com/weftnet/weft/datapath/openflow"
)

var errUnbuilt = errors.New("translation is not built yet")

// Features are what the driver has found out about a switch.
type Features struct {
	Plain  bool   // it refused ExtensionProbe
	Tables uint8  // from its FeaturesReply
	Meters uint32 // MeterFeatures.MaxMeters, or zero if it refused that request
}

// ExtensionProbe returns a message that changes and sends nothing, and that only a
// switch with Open vSwitch's extensions takes without an error.
func ExtensionProbe() of.Message { return &of.BarrierRequest{} }

// A Dump is all that a switch holds, from its multipart replies.
type Dump struct {
	Ports  []of.Port
	Flows  []of.FlowStats
	Groups []of.Group
	Meters []of.Meter
}

// A Switch is one connection's view of a physical switch. Its methods may not run
// together, and the messages that they return must be sent in the order of the calls.
// Those include barriers, whose replies need not be waited for.
type Switch struct{}

// Adopt returns a switch that holds what the dump shows. It fails if the switch has
// too few tables.
func Adopt(f Features, d Dump) (*Switch, error) { return nil, errUnbuilt }

// Networks lists the networks that the switch holds, for Hello.
func (s *Switch) Networks() []int64 { return nil }

// Start comes before any update. It returns the messages that configure the switch
// (SetConfig included), mark it as this database's, let probes in and remove foreign
// entries. It fails if the switch holds networks of another database or a later epoch.
func (s *Switch) Start(w *hostproto.Welcome) ([]of.Message, error) { return nil, errUnbuilt }

// A Change is an update that has been applied.
type Change struct {
	Messages []of.Message // often none
}

// Apply takes an update, wholly or not at all. Versions and fences are the caller's to
// check. The update must not be changed afterwards.
func (s *Switch) Apply(u *hostproto.Update) (*Change, error) { return nil, errUnbuilt }

// Explain words the switch's refusal of Messages[i] for the tenant, naming the virtual rule.
func (c *Change) Explain(i int, code of.Code) error { return code }

// Undo takes a change back, given the indexes of all the messages that the switch
// refused. Later changes of the same network must be undone first, newest first.
func (s *Switch) Undo(c *Change, refused []int) []of.Message { return nil }

// SetPorts replaces the list of ports.
func (s *Switch) SetPorts(ports []of.Port) []of.Message { return nil }

// SetTrunks names the ports that lead to other nodes (Cabling), which no endpoint can take.
func (s *Switch) SetTrunks(trunks []string) []of.Message { return nil }

// PortProblems is for Status. The number changes whenever the map does, which is the
// switch's own: copy it to keep it.
func (s *Switch) PortProblems() (problems map[int64]string, version uint64) { return nil, 0 }

// An Arrival is what a packet-in comes to. Any of its parts may be missing.
type Arrival struct {
	Network  int64               // whose limit it counts against; zero for a probe
	PacketIn *hostproto.PacketIn // for the app
	Answer   []of.Message        // to send back, for flow.Answer
	Probe    *hostproto.Probe    // with the port's name
}

// PacketIn maps a packet-in back.
func (s *Switch) PacketIn(m *of.PacketIn) Arrival { return Arrival{} }

// PacketOut maps a packet-out forward. The switch's errors for these messages can be ignored.
func (s *Switch) PacketOut(m *hostproto.PacketOut) ([]of.Message, error) { return nil, errUnbuilt }

// Probe returns the message that sends a probe, or nil if its port is missing or an endpoint's.
func (s *Switch) Probe(p *hostproto.Probe) of.Message { return nil }

// FlowRemoved keeps a removed entry's counts, and puts back one that somebody else removed.
func (s *Switch) FlowRemoved(m *of.FlowRemoved) []of.Message { return nil }

// StatsRequests returns what to ask the switch for a Query.Stats.
func (s *Switch) StatsRequests(network int64) []*of.MultipartRequest { return nil }

// Counters answers the query from all parts of the replies to those requests.
func (s *Switch) Counters(network int64, q *hostproto.Query_Stats, replies []*of.MultipartReply) []*hostproto.Counter {
	return nil
}

// Program answers Query.Program, as an Update to encode. It is nil for an unknown network.
func (s *Switch) Program(network int64) *hostproto.Update { return nil }

// Snapshot returns a network's whole state, for simhost to trace on, or nil.
func (s *Switch) Snapshot(network int64) *hostproto.Update { return nil }

// Entries returns how many flow entries the switch holds, for Status.Flows.
func (s *Switch) Entries() int { return 0 }

// Check reports why no OpenFlow 1.3 switch can run a valid rule, group or meter, in
// words for its tenant.
func Check[T flow.Rule | flow.Group | flow.Meter](thing T) error { return nil }
