package api

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
)

// A Mapping says where a node or a port is, and what its label is. Name and Kind
// are empty for a row that the network's last good version does not have.
type Mapping struct {
	Tenant    string `json:"tenant"`
	Network   string `json:"network"`
	Kind      string `json:"kind"` // "endpoint", "switch" or "link"
	Name      string `json:"name"` // NAME:N for port N of an endpoint with several; a link has its two ends
	NodeID    int64  `json:"node_id,omitempty"`
	PortID    int64  `json:"port_id,omitempty"`
	LinkID    int64  `json:"link_id,omitempty"`
	Hop       *int   `json:"hop,omitempty"`  // of the link's path, that has the label
	Host      string `json:"host,omitempty"` // or OpenFlow switch
	Interface string `json:"interface,omitempty"`
	Label     uint32 `json:"label,omitempty"` // of the port, the switch's flood set or the hop
}

// A PathHop is one hop on the path of a virtual link.
type PathHop struct {
	Tenant   string    `json:"tenant"`
	Network  string    `json:"network"`
	LinkID   int64     `json:"link_id"`
	Ends     [2]string `json:"ends"` // as in a [Path]
	Hop      int       `json:"hop"`
	PhysEnds [2]string `json:"phys_ends"` // NODE:PORT, or only NODE; in the path's direction
	Label    uint32    `json:"label"`
	Tunnel   bool      `json:"tunnel"` // the label is a VNI, and not a VLAN id
}

// A Tier is what one of a controller's caches has answered since the controller
// started. Each memcached server is listed after the sum of them all.
type Tier struct {
	Tier    string `json:"tier"`              // "process", "memcached" or "sql"
	Address string `json:"address,omitempty"` // of one memcached server
	State   string `json:"state,omitempty"`   // "up", "down" or "off"; none for sql
	Problem string `json:"problem,omitempty"` // why it is down
	Hits    uint64 `json:"hits"`
	Misses  uint64 `json:"misses"`
	// Counts are the tier's own, such as "bytes" or "replica_reads".
	Counts map[string]uint64 `json:"counts,omitempty"`
}

// LookupLabel returns what a label names. An empty scope means "tunnel".
func (c *Client) LookupLabel(ctx context.Context, scope string, label uint32) ([]Mapping, error) {
	path := fmt.Sprint("labels/", label)
	if scope != "" {
		path += "?scope=" + url.QueryEscape(scope)
	}
	return lookup[Mapping](ctx, c, path)
}

// LookupLinkLabel returns the hop that has a label on a physical link, which is named
// as in a [DrainRequest].
func (c *Client) LookupLinkLabel(ctx context.Context, link []End, label uint32) ([]Mapping, error) {
	return lookup[Mapping](ctx, c, fmt.Sprint("labels/", label, linkQuery(link)))
}

// LookupInterface returns the port on a host's interface.
func (c *Client) LookupInterface(ctx context.Context, host, name string) ([]Mapping, error) {
	return lookup[Mapping](ctx, c, "interfaces", host, name)
}

// LookupHost returns the nodes that are placed on a host.
func (c *Client) LookupHost(ctx context.Context, name string) ([]Mapping, error) {
	return lookup[Mapping](ctx, c, "hosts", name)
}

// LookupEndpoint returns an endpoint's ports, or the one that NAME:N names.
func (c *Client) LookupEndpoint(ctx context.Context, tenant, network, name string) ([]Mapping, error) {
	return lookup[Mapping](ctx, c, "endpoints", tenant, network, name)
}

// LookupSwitch returns a switch's place, if it has one, and the label of its flood set.
func (c *Client) LookupSwitch(ctx context.Context, tenant, network, name string) ([]Mapping, error) {
	return lookup[Mapping](ctx, c, "switches", tenant, network, name)
}

// LookupLink returns the path of the link that has an end at SWITCH:PORT.
func (c *Client) LookupLink(ctx context.Context, tenant, network, end string) ([]PathHop, error) {
	return lookup[PathHop](ctx, c, "links", tenant, network, end)
}

// LookupPhysLink returns the virtual links that cross a physical link, which is named
// as in a [DrainRequest].
func (c *Client) LookupPhysLink(ctx context.Context, link []End) ([]PathHop, error) {
	return lookup[PathHop](ctx, c, "phys-links"+linkQuery(link))
}

func linkQuery(link []End) string {
	query := url.Values{}
	for _, end := range link {
		query.Add("end", end.String())
	}
	return "?" + query.Encode()
}

func lookup[T any](ctx context.Context, c *Client, path string, names ...string) (all []T, err error) {
	for _, name := range names {
		path += "/" + segment(name)
	}
	err = c.call(ctx, http.MethodGet, "lookup/"+path, nil, &all)
	return all, err
}

// Caches lists the tiers of the controller that answers, from the nearest.
func (c *Client) Caches(ctx context.Context) (all []Tier, err error) {
	err = c.call(ctx, http.MethodGet, "caches", nil, &all)
	return all, err
}
