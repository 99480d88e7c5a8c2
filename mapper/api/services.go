package api

import (
	"context"
	"net/http"
)

// A Listing describes one service of a network, with what its hosts have counted.
type Listing[T any] struct {
	Items    []T      `json:"items"`
	Warnings []string `json:"warnings,omitempty"` // of hosts that did not answer
}

// The states of a [Backend]. It is in the first that is true of it.
const (
	BackendDown      = "down"      // its port is turned off, or has no host or no working interface
	BackendDraining  = "draining"  // it gets no new connections
	BackendUnhealthy = "unhealthy" // its check fails, or its host is down
	BackendHealthy   = "healthy"
)

// A Backend is one port behind a load balancer. A balancer that has none is listed once, as down, with no Backend.
type Backend struct {
	Balancer  string   `json:"balancer"`
	Addresses []string `json:"addresses"` // the balancer's
	Protocol  string   `json:"protocol"`
	Port      uint16   `json:"port"`

	Backend     string `json:"backend"` // NAME, or NAME:NUMBER for one port of several
	BackendPort uint16 `json:"backend_port"`
	Host        string `json:"host"`
	Weight      uint32 `json:"weight"`
	State       string `json:"state"`
	Problem     string `json:"problem"` // why it is down, or why its host cannot vouch for the state

	// BalancerCounters are the whole balancer's, at its clients' hosts. It is nil if no host has answered.
	BalancerCounters *RuleCounters `json:"balancer_counters"`
}

// The kinds of [NAT].
const (
	NATStatic = "static"
	NATSource = "source"
)

// A NAT is one address of a port that is translated one to one, or a port's share of a source NAT.
type NAT struct {
	Endpoint string   `json:"endpoint"` // NAME, or NAME:NUMBER for one port of several
	Host     string   `json:"host"`
	Kind     string   `json:"kind"`
	Name     string   `json:"name"` // of a source NAT
	Inside   []string `json:"inside"`
	Outside  []string `json:"outside"`
	Blocks   []string `json:"blocks"` // of source ports, each FIRST-LAST
	Ports    int      `json:"ports"`  // in those blocks
	// Counters is nil for a static NAT, which tracks nothing, and if the port's host has not told them.
	Counters *NATCounters `json:"counters"`
}

// NATCounters are those of a port's source NAT.
type NATCounters struct {
	Connections uint64 `json:"connections"` // that are open, or half-open
	Exhausted   uint64 `json:"exhausted"`   // packets that got no source port, since the NAT came to the host
}

// A QoS is how one direction of a port is limited and marked. Rates are in bits a second, and zero is none.
type QoS struct {
	Endpoint  string `json:"endpoint"` // NAME, or NAME:NUMBER for one port of several
	Host      string `json:"host"`
	Direction string `json:"direction"` // "in" or "out", as the guest sees it
	Group     string `json:"group"`
	GroupCap  uint64 `json:"group_cap"`
	Cap       uint64 `json:"cap"`
	Reserve   uint64 `json:"reserve"`
	Weight    uint32 `json:"weight"` // zero outside a group
	DSCP      *uint8 `json:"dscp"`
	MSS       uint16 `json:"mss"`
	// Counters is nil if nothing limits the rate, and if the port's host has not told them.
	Counters *MeterCounters `json:"counters"`
}

// MeterCounters describe a meter, since it came to its port's host.
type MeterCounters struct {
	Rate         uint64 `json:"rate"` // that it allows now: its cap, or its share of its group's
	PassedBytes  uint64 `json:"passed_bytes"`
	DroppedBytes uint64 `json:"dropped_bytes"`
}

// A BillingClass is what a port has exchanged with some peers.
type BillingClass struct {
	Endpoint string           `json:"endpoint"` // NAME, or NAME:NUMBER for one port of several
	Host     string           `json:"host"`
	Class    string           `json:"class"`
	Counters *BillingCounters `json:"counters"` // nil if the port's host has not told them
}

// BillingCounters count from when the class came to the port's host. Directions are as the guest sees them.
type BillingCounters struct {
	InBytes    uint64 `json:"in_bytes"`
	InPackets  uint64 `json:"in_packets"`
	OutBytes   uint64 `json:"out_bytes"`
	OutPackets uint64 `json:"out_packets"`
}

// Balancers lists the backends of a network's load balancers, by balancer.
func (c *Client) Balancers(ctx context.Context, tenant, network string) (all Listing[Backend], err error) {
	err = c.call(ctx, http.MethodGet, networkPath(tenant, network)+"/balancers", nil, &all)
	return all, err
}

// NAT lists how the addresses of a network's ports are translated, by endpoint.
func (c *Client) NAT(ctx context.Context, tenant, network string) (all Listing[NAT], err error) {
	err = c.call(ctx, http.MethodGet, networkPath(tenant, network)+"/nat", nil, &all)
	return all, err
}

// QoS lists the limits and marks of a network's ports, by endpoint.
func (c *Client) QoS(ctx context.Context, tenant, network string) (all Listing[QoS], err error) {
	err = c.call(ctx, http.MethodGet, networkPath(tenant, network)+"/qos", nil, &all)
	return all, err
}

// Billing lists the billing classes of a network's ports, by endpoint.
func (c *Client) Billing(ctx context.Context, tenant, network string) (all Listing[BillingClass], err error) {
	err = c.call(ctx, http.MethodGet, networkPath(tenant, network)+"/billing", nil, &all)
	return all, err
}
