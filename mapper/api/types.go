// Package api is the controller's REST API: its messages, and a client.
//
// Fields are only ever added.
package api

// DefaultPort is the TCP port on which a controller serves the API and its hosts.
const DefaultPort = "7470"

// MaxApplyBytes is the most that the files of one request may hold together.
const MaxApplyBytes = 32 << 20

// A State sums up how a network or an endpoint stands. Its Problem says more.
type State string

// The states.
const (
	StateReady    State = "ready"    // enforced as the database has it
	StatePending  State = "pending"  // on its way to the hosts
	StateFailed   State = "failed"   // the app or a host cannot enforce it
	StateDegraded State = "degraded" // a network lacks a host, an interface or a readable row
	StateDown     State = "down"     // an endpoint has no host, or no working interface
	StateDisabled State = "disabled" // an endpoint's port is turned off
	StateUnknown  State = "unknown"  // an endpoint's host is not connected, or a network's owner does not answer
)

// A Network is a tenant's network.
type Network struct {
	Tenant    string `json:"tenant"`
	Name      string `json:"name"`
	App       string `json:"app"`
	Switches  int    `json:"switches"`
	Endpoints int    `json:"endpoints"`
	Hosts     int    `json:"hosts"`
	State     State  `json:"state"`
	Problem   string `json:"problem"`

	// AppState is starting, running, restarting, stalled or missing, or a word of
	// the app's own, such as connecting.
	AppState      string `json:"app_state"`
	AppRestarts   int    `json:"app_restarts"`
	Rules         int    `json:"rules"`          // in use, summed over switches
	MaxRules      int    `json:"max_rules"`      // the quotas, summed likewise
	DroppedEvents uint64 `json:"dropped_events"` // because the app's queue was full

	Controller string `json:"controller"` // the name of its owner, which runs its app
	Standby    string `json:"standby"`    // of the controller that would take it over
}

// An Endpoint is a server in a network. One with several ports has an entry for each.
type Endpoint struct {
	Tenant    string   `json:"tenant"`
	Network   string   `json:"network"`
	Name      string   `json:"name"`
	Number    uint32   `json:"number"` // of this port on the endpoint, from 1
	Ports     int      `json:"ports"`  // how many the endpoint has
	Switch    string   `json:"switch"`
	Port      uint32   `json:"port"` // the number of the switch's port
	PortID    int64    `json:"port_id"`
	Host      string   `json:"host"`
	Interface string   `json:"interface"`
	MAC       string   `json:"mac"`
	IPs       []string `json:"ips"`
	Label     uint32   `json:"label"`
	State     State    `json:"state"`
	Problem   string   `json:"problem"`
}

// A Host is a machine that runs an agent, or that an endpoint waits for.
type Host struct {
	Name      string `json:"name"`
	Connected bool   `json:"connected"`
	TunnelIP  string `json:"tunnel_ip"`
	Networks  int    `json:"networks"`
	Endpoints int    `json:"endpoints"`

	Controller string `json:"controller"` // the name of the one that it is connected to

	// The rest is the agent's own report, and empty while it is not connected.
	Datapath         string            `json:"datapath"`        // "ebpf" or "go"
	DatapathReason   string            `json:"datapath_reason"` // why it is not "ebpf"
	Flows            uint64            `json:"flows"`
	OffloadedFlows   uint64            `json:"offloaded_flows"`
	Packets          uint64            `json:"packets"`           // forwarded in Go
	OffloadedPackets uint64            `json:"offloaded_packets"` // forwarded in the kernel
	Changes          uint64            `json:"changes"`           // updates that changed something
	Drops            map[string]uint64 `json:"drops"`             // by reason
}

// A Controller is one of those that share the database.
type Controller struct {
	Name     string `json:"name"`
	Address  string `json:"address"`  // at which the others reach it
	State    string `json:"state"`    // "joining", "active" or "leaving"
	Networks int    `json:"networks"` // that it owns
	Standby  int    `json:"standby"`  // how many networks it would take over
	Hosts    int    `json:"hosts"`    // that are connected to it
	Self     bool   `json:"self"`     // it is the one that answered
	Reached  bool   `json:"reached"`  // by the one that answered
}

// A File is a spec file, byte for byte. Its name is used only in messages.
type File struct {
	Name string `json:"name" maxLength:"4096"`
	Data []byte `json:"data,omitempty"`
}

// An ApplyRequest asks for the networks, the layers and the fabric in some files, in one transaction.
type ApplyRequest struct {
	Files  []File `json:"files" minItems:"1" nullable:"false"`
	DryRun bool   `json:"dry_run,omitempty"`
	// WaitMS, unless it is zero, has the controller go on as for a [WaitRequest].
	WaitMS int64 `json:"wait_ms,omitempty" minimum:"0" maximum:"60000"`
}

// A Result says what a request changed or, in a dry run, would change.
type Result struct {
	Fabric   *FabricDifference `json:"fabric,omitempty"` // if a document describes it
	Networks []Difference      `json:"networks"`
	// Moved are the other networks that the change has touched. A wait covers them too.
	Moved []Remap `json:"moved,omitempty"`
	// Warnings name the hosts and plugins that the networks need and that are not there.
	Warnings []string `json:"warnings,omitempty"`
	// Convergence answers WaitMS. It is nil if the change is stored but the wait failed.
	Convergence *Convergence `json:"convergence,omitempty"`
	// Repeated says that the client had sent the request to another controller first,
	// which may have carried it out. The differences are then less than the whole.
	Repeated bool `json:"-"`
}

// IDs returns the networks that a wait for the result covers.
func (r Result) IDs() []int64 {
	ids := make([]int64, 0, len(r.Networks)+len(r.Moved))
	for _, n := range r.Networks {
		ids = append(ids, n.ID)
	}
	for _, n := range r.Moved {
		ids = append(ids, n.ID)
	}
	return ids
}

// A Difference is what a request did to one network, with its layers.
type Difference struct {
	ID     int64    `json:"id"` // zero for a network that a dry run would create
	Tenant string   `json:"tenant"`
	Name   string   `json:"name"`
	Action string   `json:"action"` // "created", "changed", "unchanged" or "deleted"
	Lines  []string `json:"lines,omitempty"`
}

// A WaitRequest asks for an answer once the connected hosts enforce some
// networks as they are now, or once the time is up.
type WaitRequest struct {
	Networks  []int64 `json:"networks"` // the IDs in a Result
	TimeoutMS int64   `json:"timeout_ms" minimum:"1" maximum:"60000"`
}

// A Convergence says how far some networks have come. Every connected host
// enforces them when nothing has failed and nothing is pending.
type Convergence struct {
	Failed   []Notice `json:"failed,omitempty"`
	Pending  []Notice `json:"pending,omitempty"`
	Warnings []Notice `json:"warnings,omitempty"` // absent hosts and missing interfaces
}

// A Notice is a remark on a network or, if that is zero, on all of them.
type Notice struct {
	Network int64  `json:"network"`
	Message string `json:"message"`
}
