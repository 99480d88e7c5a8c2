package api

import (
	"context"
	"net/http"
	"slices"
)

// The states of a physical node or link, besides [StateDown].
const (
	StateUp     State = "up"
	StateUnseen State = "unseen" // no controller has seen it yet
)

// A Node is a host or an OpenFlow switch. A capacity of zero means that none is declared.
type Node struct {
	Name       string `json:"name"`
	Kind       string `json:"kind"` // "host" or "switch"
	DPID       uint64 `json:"dpid"` // of a switch
	State      State  `json:"state"`
	Problem    string `json:"problem"`
	Drained    bool   `json:"drained"`
	Connected  bool   `json:"connected"`
	Controller string `json:"controller"` // the name of the one that it is connected to
	Plain      bool   `json:"plain"`      // the switch lacks Open vSwitch's extensions

	Switches      int `json:"switches"` // that are pinned on it
	Rules         int `json:"rules"`
	ReservedRules int `json:"reserved_rules"`
	Cores         int `json:"cores"`
	ReservedCores int `json:"reserved_cores"`

	// The rest is a host's way into the underlay, if paths may use that.
	Underlay          bool  `json:"underlay"`
	Bandwidth         int64 `json:"bandwidth"` // in bits a second
	ReservedBandwidth int64 `json:"reserved_bandwidth"`
	LatencyNS         int64 `json:"latency_ns"`
}

// A Link is a physical link. It is down if a port or a node at either end is.
type Link struct {
	ID       int64  `json:"id"`
	Ends     [2]End `json:"ends"`
	State    State  `json:"state"`
	Problem  string `json:"problem"`
	Drained  bool   `json:"drained"`
	Declared bool   `json:"declared"` // else LLDP has found it
	Tunnel   bool   `json:"tunnel"`   // it joins two hosts, and names no interface

	Paths             int   `json:"paths"`     // that cross it
	Bandwidth         int64 `json:"bandwidth"` // in bits a second each way; zero if none is declared
	ReservedBandwidth int64 `json:"reserved_bandwidth"`
	LatencyNS         int64 `json:"latency_ns"`
}

// An End is one end of a physical link.
type End struct {
	Node string `json:"node"`
	Port string `json:"port,omitempty"` // none in a tunnel, or until LLDP has found it
}

// String returns the end as a spec file writes it.
func (e End) String() string {
	if e.Port == "" {
		return e.Node
	}
	return e.Node + ":" + e.Port
}

// A Path is the way of a virtual link that has a pinned switch at one end at least.
type Path struct {
	Tenant  string `json:"tenant"`
	Network string `json:"network"`
	// Ends are each SWITCH:PORT, but in an endpoint's link the first is the endpoint.
	Ends  [2]string `json:"ends"`
	Stops []string  `json:"stops"` // physical nodes, from the first end to the second
	Hops  []Leg     `json:"hops"`  // one fewer

	Bandwidth    int64 `json:"bandwidth"` // reserved, in bits a second each way
	MaxLatencyNS int64 `json:"max_latency_ns"`
	// Broken says what has failed, and why there is no other way.
	Broken string `json:"broken"`
}

// A Leg is a hop of a path: it leads from one stop to the next.
type Leg struct {
	Ends   [2]End `json:"ends"`
	Link   int64  `json:"link"`   // the ID of a [Link]; zero across the underlay
	Label  uint32 `json:"label"`  // the same in both directions
	Tunnel bool   `json:"tunnel"` // the label is a VNI, and not a VLAN id
}

// A FabricDifference is what a request did to the fabric.
type FabricDifference struct {
	Action string   `json:"action"` // "changed" or "unchanged"
	Lines  []string `json:"lines,omitempty"`
}

// A DrainRequest takes one node or one link out of use, or puts it back.
type DrainRequest struct {
	Node string `json:"node,omitempty"`
	// Link is one end with its port, or both ends. They must fit a single link.
	Link    []End `json:"link,omitempty" maxItems:"2"`
	Drained bool  `json:"drained"`
}

// A DrainResult says what became of the networks on what is drained, or that were
// waiting for what is undrained.
type DrainResult struct {
	Subject string  `json:"subject"` // such as "node n1" or "link n1:2,n2:1"
	Moved   []Remap `json:"moved,omitempty"`
	Stuck   []Remap `json:"stuck,omitempty"` // they stay where they were
	// Unsettled is for a request that moves nothing, and so may be a repeated one. It
	// lists the networks whose earlier moves may still be under way.
	Unsettled []Remap `json:"unsettled,omitempty"`
}

// Result returns what to give [Client.Wait], which then returns once the moves are enforced.
func (d DrainResult) Result() Result { return Result{Moved: slices.Concat(d.Moved, d.Unsettled)} }

// A Remap is a network that was moved, or that could not be.
type Remap struct {
	ID     int64  `json:"id"`
	Tenant string `json:"tenant"`
	Name   string `json:"name"`
	Reason string `json:"reason,omitempty"` // why it could not
}

// Nodes lists the hosts and the OpenFlow switches by name.
func (c *Client) Nodes(ctx context.Context) (all []Node, err error) {
	err = c.call(ctx, http.MethodGet, "nodes", nil, &all)
	return all, err
}

// Links lists the physical links by their ends.
func (c *Client) Links(ctx context.Context) (all []Link, err error) {
	err = c.call(ctx, http.MethodGet, "links", nil, &all)
	return all, err
}

// Paths lists the paths of all networks, by tenant and network.
func (c *Client) Paths(ctx context.Context) (all []Path, err error) {
	err = c.call(ctx, http.MethodGet, "paths", nil, &all)
	return all, err
}

// NetworkPaths lists the paths of one network.
func (c *Client) NetworkPaths(ctx context.Context, tenant, name string) (all []Path, err error) {
	err = c.call(ctx, http.MethodGet, networkPath(tenant, name)+"/paths", nil, &all)
	return all, err
}

// Drain stores a drain or its end, and the moves that follow. It does not wait for them.
func (c *Client) Drain(ctx context.Context, request DrainRequest) (r DrainResult, err error) {
	_, err = c.write(ctx, http.MethodPost, "drain", request, &r)
	return r, err
}
