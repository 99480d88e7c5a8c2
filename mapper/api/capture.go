package api

import (
	"context"
	"net/http"
)

// MaxSnaplen is the most of a frame that a capture keeps.
const MaxSnaplen = 1 << 18

// A CaptureRequest asks for an endpoint's frames since the last request with the same ID. Its host
// keeps them from the first request until the last, or until it has had none for 10 s.
type CaptureRequest struct {
	Endpoint string `json:"endpoint"` // NAME, or NAME:NUMBER for one port of several
	ID       uint32 `json:"id"`       // the caller's choice, best a random one
	First    bool   `json:"first,omitempty"`
	Last     bool   `json:"last,omitempty"`
	// Snaplen, in the first, is how many bytes of each frame to keep. Zero means MaxSnaplen.
	Snaplen int `json:"snaplen,omitempty" minimum:"0" maximum:"262144"`
}

// Captured is the answer to a CaptureRequest.
type Captured struct {
	// Records are those of a pcap file of Ethernet frames: little-endian, in nanoseconds.
	Records []byte `json:"records"`
	Lost    uint64 `json:"lost"` // frames for which the host had no room
}

// Capture starts, continues or ends a capture.
func (c *Client) Capture(ctx context.Context, tenant, network string, request CaptureRequest) (captured Captured, err error) {
	err = c.call(ctx, http.MethodPost, networkPath(tenant, network)+"/capture", request, &captured)
	return captured, err
}
