package api

import (
	"context"
	"net/http"
)

// The kinds of a [FirewallRule]'s owner.
const (
	OwnerNetwork       = "network" // of the rules that every firewall starts with
	OwnerSwitch        = "switch"
	OwnerSecurityGroup = "group"
	OwnerEndpoint      = "endpoint"
)

// A FirewallRule is one rule of a firewall, with its counters summed over hosts.
// They include the replies in the connections that it allows.
type FirewallRule struct {
	Kind      string `json:"kind"`
	Owner     string `json:"owner"`
	Direction string `json:"direction"` // "in" or "out", as the guest sees it
	Rule      string `json:"rule"`
	Implicit  bool   `json:"implicit"` // no spec has it: it is always allowed, or a default deny
	Packets   uint64 `json:"packets"`
	Bytes     uint64 `json:"bytes"`
}

// Firewall is the rules of a network's firewalls.
type Firewall struct {
	Rules    []FirewallRule `json:"rules"`
	Warnings []string       `json:"warnings,omitempty"` // of hosts that did not answer
}

// PortConnections describes the connections of one port: those that its firewall tracks or,
// if it has none, the TCP that has passed its interface.
type PortConnections struct {
	Endpoint string `json:"endpoint"` // NAME, or NAME:NUMBER for one port of several
	Host     string `json:"host"`
	// Untracked says that it has no firewall, so that Open, HalfOpen, Limit and Refused are not known.
	Untracked    bool   `json:"untracked"`
	Open         uint64 `json:"open"`
	HalfOpen     uint64 `json:"half_open"`
	Limit        uint32 `json:"limit"`
	NewPerSecond uint64 `json:"new_per_second"`

	// These count from when the firewall, or else the interface, came to that host.
	Opened      uint64 `json:"opened"`
	Refused     uint64 `json:"refused"`      // packets, for the limit
	HandshakeNS uint64 `json:"handshake_ns"` // the mean from a SYN to the last ACK; zero if there was none
	Resets      uint64 `json:"resets"`
	ECNMarks    uint64 `json:"ecn_marks"`
}

// Connections describes a network's ports.
type Connections struct {
	Ports    []PortConnections `json:"ports"`
	Warnings []string          `json:"warnings,omitempty"` // of hosts that did not answer
}

// Firewall lists the rules of a network's firewalls.
func (c *Client) Firewall(ctx context.Context, tenant, network string) (f Firewall, err error) {
	err = c.call(ctx, http.MethodGet, networkPath(tenant, network)+"/firewall", nil, &f)
	return f, err
}

// Connections counts the connections of each port.
func (c *Client) Connections(ctx context.Context, tenant, network string) (all Connections, err error) {
	err = c.call(ctx, http.MethodGet, networkPath(tenant, network)+"/connections", nil, &all)
	return all, err
}
