package api

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/weftnet/weft/datapath/trust"
)

// RepeatableHeader, with any value, says that the client gives a write up after 2 s
// of silence, and sends it to another controller. A controller that has been paused
// then refuses it, since by now it could undo a later write.
const RepeatableHeader = "Weft-Repeatable"

var (
	// ErrOutcomeUnknown is in the error of a write that may have been stored all the
	// same. Every write is safe to repeat.
	ErrOutcomeUnknown = errors.New("the change may or may not be stored")
	// ErrGone is in the error of a delete that was repeated, and found nothing.
	ErrGone = errors.New("another controller was asked first, and may have deleted it")
)

// An Error is a controller's refusal.
type Error struct {
	Status int    `json:"status"` // of HTTP
	Detail string `json:"detail"` // for people; one problem a line
	// Unchanged comes with a status from 500 up if the request surely changed
	// nothing. With a lower status it never did.
	Unchanged bool `json:"unchanged,omitempty"`
}

func (e *Error) Error() string { return e.Detail }

// newTransport pings a connection that has been quiet, and gives it up after silence more.
func newTransport(token trust.Token, connect, quiet, silence time.Duration) *http.Transport {
	return &http.Transport{
		DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := (&net.Dialer{Timeout: connect}).DialContext(ctx, network, address)
			if tcp, ok := conn.(*net.TCPConn); ok {
				_ = tcp.SetLinger(0) // or the kernel would deliver a write long after it was given up
			}
			return conn, err
		},
		TLSClientConfig:     token.TLSConfig(),
		TLSHandshakeTimeout: connect,
		ForceAttemptHTTP2:   true,
		DisableCompression:  true,
		HTTP2:               &http.HTTP2Config{SendPingTimeout: quiet, PingTimeout: silence},
	}
}

// A request is one call of the API.
type request struct {
	method, path string
	// in is nil, a rawBody, a value to send as JSON, or a func() any that gives
	// such a value for each controller asked. out, unless it is nil, takes the answer.
	in, out any
	writes  bool
}

// A rawBody is sent as it is.
type rawBody struct {
	contentType string
	data        []byte
}

// call makes a request that changes nothing.
func (c *Client) call(ctx context.Context, method, path string, in, out any) error {
	_, err := c.askInTurn(ctx, request{method, path, in, out, false})
	return err
}

// write makes a request that changes something. Each says what should be, not what
// to do, so it can be repeated. Only the answer may then differ.
func (c *Client) write(ctx context.Context, method, path string, in, out any) (repeated bool, err error) {
	doubt, err := c.askInTurn(ctx, request{method, path, in, out, true})
	refusal, refused := errors.AsType[*Error](err)
	switch {
	case err == nil || !doubt:
		return doubt, err
	case refused && refusal.Status == http.StatusNotFound:
		return true, fmt.Errorf("%w: %w", err, ErrGone)
	}
	return true, fmt.Errorf("%w\n%w: it is safe to try again", err, ErrOutcomeUnknown)
}

// askInTurn asks each controller at most once, until one serves or refuses the
// request. doubt says that an attempt which failed may have had its effect.
func (c *Client) askInTurn(ctx context.Context, r request) (doubt bool, err error) {
	if len(c.addresses) == 0 {
		return false, errors.New("the client has no controller's address")
	}
	var failures []error
	first := int(c.first.Load())
	for turn := range c.addresses {
		i, transport := (first+turn)%len(c.addresses), c.hasty
		if turn == len(c.addresses)-1 {
			transport = c.patient
		}
		sent, err := c.ask(ctx, transport, c.addresses[i], r)
		refusal, refused := errors.AsType[*Error](err)
		if refused {
			sent = refusal.Status >= http.StatusInternalServerError && !refusal.Unchanged
		}
		doubt = doubt || sent && err != nil
		switch {
		case err == nil, refused && refusal.Status != http.StatusServiceUnavailable:
			c.first.Store(int64(i))
			return doubt, err
		case ctx.Err() != nil:
			// A caller whose deadlines are short must not meet the same silence every time.
			if errors.Is(ctx.Err(), context.DeadlineExceeded) {
				c.first.Store(int64((i + 1) % len(c.addresses)))
			}
			return doubt, err
		case refused && len(c.addresses) > 1:
			err = fmt.Errorf("controller at %s: %w", c.addresses[i], err)
		}
		failures = append(failures, err)
	}
	if len(failures) == 1 {
		return doubt, failures[0]
	}
	return doubt, fmt.Errorf("none of the %d controllers can serve:\n%w", len(failures), errors.Join(failures...))
}

// ask makes a request of one controller. sent says that it may have arrived.
func (c *Client) ask(ctx context.Context, transport *http.Transport, address string, r request) (sent bool, err error) {
	body, contentType, err := encode(r.in)
	if err != nil {
		return false, err
	}
	var connected atomic.Bool
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { connected.Store(true) }})
	base := url.URL{Scheme: "https", Host: address, Path: "/v1/"}
	request, err := http.NewRequestWithContext(ctx, r.method, base.String()+r.path, bytes.NewReader(body))
	if err != nil {
		return false, fmt.Errorf("controller address %q: %w", address, err)
	}
	request.Header.Set("Authorization", "Bearer "+c.token.Secret)
	request.Header.Set("Content-Type", contentType)
	if r.writes && transport == c.hasty {
		request.Header.Set(RepeatableHeader, "true")
	}
	response, err := transport.RoundTrip(request)
	if dial, ok := errors.AsType[*net.OpError](err); ok && dial.Op == "dial" {
		return connected.Load(), fmt.Errorf("cannot reach the controller at %s (%w): check the address, and that it is running", address, dial.Err)
	} else if err != nil {
		return connected.Load(), fmt.Errorf("controller at %s: %w", address, err)
	}
	defer func() { _ = response.Body.Close() }()

	if response.StatusCode >= http.StatusMultipleChoices {
		refusal := &Error{}
		if json.NewDecoder(io.LimitReader(response.Body, MaxApplyBytes)).Decode(refusal) != nil || refusal.Detail == "" {
			refusal.Detail = fmt.Sprintf("the controller at %s answered %s", address, response.Status)
		}
		refusal.Status = response.StatusCode
		return true, refusal
	}
	// Reading to the end keeps the stream from being reset, and a broken answer out of out.
	answer, err := io.ReadAll(response.Body)
	if err == nil && r.out != nil {
		err = json.Unmarshal(answer, r.out)
	}
	if err != nil {
		return true, fmt.Errorf("reading the answer of the controller at %s: %w", address, err)
	}
	return true, nil
}

func encode(in any) (body []byte, contentType string, err error) {
	switch in := in.(type) {
	case nil:
	case rawBody:
		return in.data, in.contentType, nil
	case func() any:
		body, err = json.Marshal(in())
	default:
		body, err = json.Marshal(in)
	}
	return body, "application/json", err
}
