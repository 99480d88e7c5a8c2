package api

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"time"
)

// A Layer is policy that one owner has put on some ports of a network.
type Layer struct {
	Name     string         `json:"name"`
	Owner    string         `json:"owner"`
	Position int            `json:"position"`
	Ports    []string       `json:"ports"` // each NAME, or NAME:NUMBER for one port of several
	Rules    []LayerRule    `json:"rules"` // group by group, inbound first
	Meters   []LayerMeter   `json:"meters"`
	Tables   []MappingTable `json:"tables"`
	// Uncounted are those of its ports whose hosts did not answer, and which the counters therefore leave out.
	Uncounted []string `json:"uncounted,omitempty"`
}

// A LayerRule is one rule of a [Layer].
type LayerRule struct {
	Group     string `json:"group"`
	Direction string `json:"direction"` // "in" or "out", as the guest sees it
	Rule      string `json:"rule"`
	// Counters is nil if the layer has ports on hosts, and none of those answered.
	Counters *RuleCounters `json:"counters"`
}

// RuleCounters are summed over hosts, and include the replies in a rule's connections.
type RuleCounters struct {
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
}

// A LayerMeter is one meter of a [Layer]. Each port has the rate to itself.
type LayerMeter struct {
	Name     string         `json:"name"`
	Rate     uint64         `json:"rate"`     // in bits a second
	Counters *MeterCounters `json:"counters"` // summed over ports, and nil if its rules' are
}

// A MappingTable is one table of a [Layer]. Its entries are in the layer's document.
type MappingTable struct {
	Name    string `json:"name"`
	Entries int    `json:"entries"`
}

// A WholeLayer is a layer with all that is stored of it.
type WholeLayer struct {
	Layer
	// Document is the layer as a spec in JSON. Putting it back changes nothing.
	Document json.RawMessage `json:"document"`
	Warnings []string        `json:"warnings,omitempty"` // of hosts that did not answer
}

// A LayerName names a layer of a tenant's network.
type LayerName struct{ Tenant, Network, Layer string }

func (n LayerName) String() string { return n.Tenant + "/" + n.Network + "/" + n.Layer }

func (n LayerName) path() string {
	return networkPath(n.Tenant, n.Network) + "/layers/" + segment(n.Layer)
}

// PutOptions are those of an [ApplyRequest].
type PutOptions struct {
	DryRun bool
	WaitMS int64
}

// A MapRequest changes some entries of a mapping table, in one transaction, and leaves the others.
type MapRequest struct {
	Owner  string         `json:"owner" minLength:"1"` // the layer's
	Put    []MappingEntry `json:"put,omitempty"`       // added, or replaced by address
	File   *File          `json:"file,omitempty"`      // more to put: a list of entries, as a spec has them
	Remove []string       `json:"remove,omitempty"`    // addresses, which the table need not have
	// WaitMS, unless it is zero, has the controller go on as for a [WaitRequest].
	WaitMS int64 `json:"wait_ms,omitempty" minimum:"0" maximum:"60000"`
}

// A MappingEntry is one address of a mapping table, as a spec has it.
type MappingEntry struct {
	Address string         `json:"address"`
	Set     map[string]any `json:"set,omitempty"` // by header, a string or a number
	Encap   *Tunnel        `json:"encap,omitempty"`
}

// A Tunnel is VXLAN within a tenant's network. A MAC that is left out is the inner frame's.
type Tunnel struct {
	Src    string `json:"src"`
	Dst    string `json:"dst"`
	VNI    uint32 `json:"vni"`
	SrcMAC string `json:"src_mac,omitempty"`
	DstMAC string `json:"dst_mac,omitempty"`
}

// Layers lists a network's layers, from the guest outwards. The built-in ones are not among them.
func (c *Client) Layers(ctx context.Context, tenant, network string) (all Listing[Layer], err error) {
	err = c.call(ctx, http.MethodGet, networkPath(tenant, network)+"/layers", nil, &all)
	return all, err
}

// Layer returns one layer.
func (c *Client) Layer(ctx context.Context, name LayerName) (l WholeLayer, err error) {
	err = c.call(ctx, http.MethodGet, name.path(), nil, &l)
	return l, err
}

// PutLayer makes a document in YAML or JSON, which must be that layer's, the whole state of a layer.
func (c *Client) PutLayer(ctx context.Context, name LayerName, document []byte, options PutOptions) (Result, error) {
	path := fmt.Sprintf("%s?dry_run=%t&wait_ms=%d", name.path(), options.DryRun, options.WaitMS)
	return c.change(ctx, http.MethodPut, path, rawBody{"application/yaml", document}, options.DryRun)
}

// DeleteLayer deletes a layer, if that is its owner.
func (c *Client) DeleteLayer(ctx context.Context, name LayerName, owner string) (r Result, err error) {
	_, err = c.write(ctx, http.MethodDelete, name.path()+"?owner="+url.QueryEscape(owner), nil, &r)
	return r, err
}

// Map changes entries of one of a layer's mapping tables.
func (c *Client) Map(ctx context.Context, name LayerName, table string, request MapRequest) (Result, error) {
	return c.change(ctx, http.MethodPatch, name.path()+"/tables/"+segment(table), request, false)
}

// LayerEvents are some of the events that a network's owner has seen.
type LayerEvents struct {
	Log    uint64       `json:"log"` // differs for each owner of the network, which numbers events afresh
	Events []LayerEvent `json:"events"`
}

// An EventCursor has the Log and the Number of the last event that its holder has had. The zero value comes before all.
type EventCursor struct{ Log, After uint64 }

// Events returns the events of a layer or, if its name is empty, of all the network's. If none
// follows the cursor, it waits for some for at most wait, which may be up to a minute.
func (c *Client) Events(ctx context.Context, name LayerName, cursor EventCursor, wait time.Duration) (all LayerEvents, err error) {
	query := fmt.Sprintf("layer=%s&log=%d&after=%d&wait_ms=%d", url.QueryEscape(name.Layer), cursor.Log, cursor.After, wait.Milliseconds())
	err = c.call(ctx, http.MethodGet, networkPath(name.Tenant, name.Network)+"/events?"+query, nil, &all)
	return all, err
}

// FollowEvents gives take a layer's events as they come, whichever controller owns
// the network, until ctx ends or there is an error.
func (c *Client) FollowEvents(ctx context.Context, name LayerName, take func(LayerEvents) error) error {
	var cursor EventCursor
	poll := func(wait time.Duration) (LayerEvents, error) { return c.Events(ctx, name, cursor, wait) }
	return follow(ctx, poll, func(more LayerEvents) error {
		if len(more.Events) == 0 {
			return nil
		}
		cursor = EventCursor{more.Log, more.Events[len(more.Events)-1].Number}
		return take(more)
	})
}
