package api

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/weftnet/weft/datapath/trust"
)

const (
	longestPoll = 30 * time.Second
	// retryPause is how long a wait or a log rests while no controller can serve it.
	retryPause = 200 * time.Millisecond
)

// A Client calls the controllers of one cluster. It is safe for concurrent use.
type Client struct {
	addresses []string
	token     trust.Token
	first     atomic.Int64 // the index of the address that a call starts at
	// hasty is for a controller that has another after it, and patient for the last.
	hasty, patient *http.Transport
}

// NewClient returns a client of the controller at address, which is HOST:PORT.
// It sends the token to no server but one of the token's own cluster.
func NewClient(address string, token trust.Token) *Client {
	return NewClusterClient([]string{address}, token)
}

// NewClusterClient is like NewClient, for several controllers. A call goes to the
// one that answered last, and on to the next if that cannot be reached, is silent
// for 2 to 3 s, is stopping or has lost the database.
func NewClusterClient(addresses []string, token trust.Token) *Client {
	return &Client{
		addresses: slices.Clone(addresses), token: token,
		hasty:   newTransport(token, 2*time.Second, time.Second, 2*time.Second),
		patient: newTransport(token, 5*time.Second, 10*time.Second, 10*time.Second),
	}
}

// Close closes the client's idle connections.
func (c *Client) Close() {
	c.hasty.CloseIdleConnections()
	c.patient.CloseIdleConnections()
}

// Apply makes each document in the files the whole state of its network or layer, and
// those of the fabric together all that is declared of it.
func (c *Client) Apply(ctx context.Context, request ApplyRequest) (Result, error) {
	return c.change(ctx, http.MethodPost, "apply", request, request.DryRun)
}

// change makes a request that is answered with a difference.
func (c *Client) change(ctx context.Context, method, path string, in any, dryRun bool) (r Result, err error) {
	if dryRun {
		err = c.call(ctx, method, path, in, &r)
		return r, err
	}
	repeated, err := c.write(ctx, method, path, in, &r)
	r.Repeated = repeated
	return r, err
}

// DeleteNetwork deletes a network.
func (c *Client) DeleteNetwork(ctx context.Context, tenant, name string) (r Result, err error) {
	_, err = c.write(ctx, http.MethodDelete, networkPath(tenant, name), nil, &r)
	return r, err
}

// DeleteHost forgets a host's key and tunnel IP, so that it can enrol anew.
func (c *Client) DeleteHost(ctx context.Context, name string) error {
	_, err := c.write(ctx, http.MethodDelete, "hosts/"+segment(name), nil, nil)
	return err
}

// Networks lists the networks by tenant and name.
func (c *Client) Networks(ctx context.Context) (all []Network, err error) {
	err = c.call(ctx, http.MethodGet, "networks", nil, &all)
	return all, err
}

// Endpoints lists the endpoints by tenant, network and name.
func (c *Client) Endpoints(ctx context.Context) (all []Endpoint, err error) {
	err = c.call(ctx, http.MethodGet, "endpoints", nil, &all)
	return all, err
}

// Hosts lists the hosts by name.
func (c *Client) Hosts(ctx context.Context) (all []Host, err error) {
	err = c.call(ctx, http.MethodGet, "hosts", nil, &all)
	return all, err
}

// Controllers lists the controllers in the order in which they joined.
func (c *Client) Controllers(ctx context.Context) (all []Controller, err error) {
	err = c.call(ctx, http.MethodGet, "controllers", nil, &all)
	return all, err
}

// Wait returns once every connected host enforces the networks of a result, or
// one cannot, or the time is up. The Convergence says which. If the result has
// that answer already, no controller is asked.
func (c *Client) Wait(ctx context.Context, result Result, timeout time.Duration) (Convergence, error) {
	if state := result.Convergence; state != nil && (state.final() || timeout <= 0) {
		return *state, nil
	}
	request := WaitRequest{Networks: result.IDs()}
	deadline := time.Now().Add(timeout)
	// A controller that is asked after a silent one gets only the time that is left.
	remaining := func() any {
		request.TimeoutMS = max(min(time.Until(deadline), longestPoll).Milliseconds(), 1)
		return request
	}
	for {
		var state Convergence
		err := c.call(ctx, http.MethodPost, "wait", remaining, &state)
		if err == nil && state.final() || time.Until(deadline) < time.Millisecond || err != nil && !rest(ctx, err) {
			return state, err
		}
	}
}

func (c *Convergence) final() bool { return len(c.Failed) > 0 || len(c.Pending) == 0 }

// rest reports whether a call is worth making again, and if so pauses first. It is
// while some controller runs, but cannot serve for now.
func rest(ctx context.Context, err error) bool {
	if refusal, ok := errors.AsType[*Error](err); !ok || refusal.Status != http.StatusServiceUnavailable {
		return false
	}
	select {
	case <-time.After(retryPause):
		return true
	case <-ctx.Done():
		return false
	}
}

func networkPath(tenant, name string) string {
	return "networks/" + segment(tenant) + "/" + segment(name)
}

// segment keeps a name to one segment of a path, even if it is "..".
func segment(name string) string { return strings.ReplaceAll(url.PathEscape(name), ".", "%2E") }
