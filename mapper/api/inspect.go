package api

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"time"
)

// A LogLine is one entry of an app's log. Its text is the tenant's, and may hold
// control characters.
type LogLine struct {
	Log  uint64    `json:"log"` // differs for each owner of the network, which starts a log of its own
	Seq  uint64    `json:"seq"` // rises by one a line of that log
	Time time.Time `json:"time"`
	Text string    `json:"text"`
}

// The kinds of [Entry].
const (
	KindRule  = "rule"
	KindGroup = "group"
	KindMeter = "meter"
)

// An Entry is a rule, a group or a meter of a switch, with its counters summed
// over hosts.
type Entry struct {
	Kind    string `json:"kind"`
	Switch  string `json:"switch"`
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`

	// These are a rule's.
	Table         uint8  `json:"table"`
	Priority      uint16 `json:"priority"`
	Match         string `json:"match"`
	Actions       string `json:"actions"`
	Origin        string `json:"origin"`
	Cookie        uint64 `json:"cookie"`
	IdleTimeoutMS int64  `json:"idle_timeout_ms"`
	HardTimeoutMS int64  `json:"hard_timeout_ms"`

	// These are a group's or a meter's.
	ID    uint32 `json:"id"`
	Type  string `json:"type"`            // all, select, indirect or failover; kbps or pps
	Parts []Part `json:"parts,omitempty"` // its buckets or bands
}

// A Part is a group's bucket or a meter's band.
type Part struct {
	Does    string `json:"does"`
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
}

// Rules is what an app has installed: rules, then groups, then meters.
type Rules struct {
	Entries  []Entry  `json:"entries"`
	Warnings []string `json:"warnings,omitempty"` // of hosts that did not answer
}

// A Flow is a verdict that a host has cached, or an entry of an OpenFlow switch.
type Flow struct {
	Host      string `json:"host"`
	From      string `json:"from"`
	Match     string `json:"match"`
	Verdict   string `json:"verdict"`
	Packets   uint64 `json:"packets"`
	Bytes     uint64 `json:"bytes"`
	Datapath  string `json:"datapath"` // go, ebpf or switch
	Offloaded bool   `json:"offloaded"`
}

// Flows is what a network's hosts have cached.
type Flows struct {
	Flows    []Flow   `json:"flows"`
	Warnings []string `json:"warnings,omitempty"` // of hosts that did not answer
}

// A TraceRequest describes a packet. An endpoint is NAME, or NAME:NUMBER for one
// port of several.
type TraceRequest struct {
	From   string   `json:"from"`
	To     string   `json:"to,omitempty"`
	Packet []string `json:"packet,omitempty"` // protocols such as tcp, and FIELD=VALUE
}

// A Trace is the way that a packet would take.
type Trace struct {
	App     string `json:"app"`
	Packet  string `json:"packet"` // its fields that are not zero
	Hops    []Hop  `json:"hops"`   // the sender's host first
	Verdict string `json:"verdict"`
	Warning string `json:"warning,omitempty"`
}

// A Hop is a packet's walk on one host, or OpenFlow switch.
type Hop struct {
	Host     string `json:"host"`
	OpenFlow bool   `json:"openflow,omitempty"` // Host is an OpenFlow switch
	From     string `json:"from"`
	Steps    []Step `json:"steps"`
	Exits    []Exit `json:"exits"`
	Drop     string `json:"drop,omitempty"`  // the reason, if there are no exits
	Error    string `json:"error,omitempty"` // why the host could not be asked
}

// A Step is a lookup in a layer or a table, or another thing that happened.
type Step struct {
	Depth  int    `json:"depth"` // how many links and groups lie before it
	Place  string `json:"place"`
	Event  string `json:"event"`
	Owner  string `json:"owner,omitempty"` // of the rule: "provider" or "app"
	Origin string `json:"origin,omitempty"`
}

// The kinds of [Exit].
const (
	ExitEndpoint = "endpoint" // to the endpoint To
	ExitTunnel   = "tunnel"   // to the host To, under Label
	ExitLink     = "link"     // across a physical link to the node To, under Label
	ExitApp      = "app"      // as a packet-in
	ExitAnswer   = "answer"   // the host's reply, to the endpoint To
)

// An Exit is a copy of the packet that leaves a walk.
type Exit struct {
	Kind    string `json:"kind"`
	To      string `json:"to,omitempty"`
	Label   uint32 `json:"label,omitempty"`
	Changes string `json:"changes,omitempty"` // the fields that this host rewrote, or all of an answer's
	Problem string `json:"problem,omitempty"` // why the copy gets no further, or was not followed
}

// Logs returns the lines of an app's log whose Seq is above after. If there are
// none, it waits for some for at most wait, which may be up to a minute.
func (c *Client) Logs(ctx context.Context, tenant, network string, after uint64, wait time.Duration) ([]LogLine, error) {
	return c.logs(ctx, tenant, network, LogLine{Seq: after}, wait)
}

// FollowLogs gives take the lines of an app's log as they come, whichever
// controller runs the app, until ctx ends or there is an error.
func (c *Client) FollowLogs(ctx context.Context, tenant, network string, take func([]LogLine) error) error {
	var last LogLine
	poll := func(wait time.Duration) ([]LogLine, error) { return c.logs(ctx, tenant, network, last, wait) }
	return follow(ctx, poll, func(lines []LogLine) error {
		if len(lines) == 0 {
			return nil
		}
		last = lines[len(lines)-1]
		return take(lines)
	})
}

// follow gives take each answer of a long poll. After the first, it outlasts a controller that cannot serve for now.
func follow[T any](ctx context.Context, poll func(wait time.Duration) (T, error), take func(T) error) error {
	for wait := time.Duration(0); ; wait = longestPoll {
		answer, err := poll(wait)
		if err == nil {
			err = take(answer)
		} else if wait != 0 && rest(ctx, err) {
			continue
		}
		if err != nil {
			return err
		}
	}
}

func (c *Client) logs(ctx context.Context, tenant, network string, last LogLine, wait time.Duration) (lines []LogLine, err error) {
	query := fmt.Sprintf("log=%d&after=%d&wait_ms=%d", last.Log, last.Seq, wait.Milliseconds())
	err = c.call(ctx, http.MethodGet, networkPath(tenant, network)+"/logs?"+query, nil, &lines)
	return lines, err
}

// Rules lists the rules, groups and meters of one switch or, if that is empty, of all.
func (c *Client) Rules(ctx context.Context, tenant, network, switchName string) (r Rules, err error) {
	err = c.call(ctx, http.MethodGet, networkPath(tenant, network)+"/rules?switch="+url.QueryEscape(switchName), nil, &r)
	return r, err
}

// Flows lists the flows of one host or, if that is empty, of all.
func (c *Client) Flows(ctx context.Context, tenant, network, host string) (f Flows, err error) {
	err = c.call(ctx, http.MethodGet, networkPath(tenant, network)+"/flows?host="+url.QueryEscape(host), nil, &f)
	return f, err
}

// Trace walks a packet through the hosts' pipelines, and sends and counts nothing.
func (c *Client) Trace(ctx context.Context, tenant, network string, request TraceRequest) (t Trace, err error) {
	err = c.call(ctx, http.MethodPost, networkPath(tenant, network)+"/trace", request, &t)
	return t, err
}
