package rest

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/danielgtaylor/huma/v2"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/mapper/internal/trace"
	"github.com/weftnet/weft/schema"
)

func (s *Server) capture(ctx context.Context, in *struct {
	Named
	Body api.CaptureRequest
}) (*body[api.Captured], error) {
	return askOwner(ctx, s, in.Named, sameRequest(ctx, in.Body), func(ctx context.Context, id int64) (api.Captured, error) {
		return s.ownCapture(ctx, id, in.Body)
	})
}

func (s *Server) ownCapture(ctx context.Context, id int64, r api.CaptureRequest) (none api.Captured, err error) {
	n, err := s.network(ctx, id)
	if err != nil {
		return none, err
	}
	e, err := trace.FindEndpoint(n, r.Endpoint)
	if err != nil {
		return none, huma.Error400BadRequest(err.Error())
	}
	conflict := func(why any) error { return huma.Error409Conflict(fmt.Sprintf("endpoint %q: %v", e.PortName(), why)) }
	switch {
	case e.HostID == 0:
		return none, conflict("it has no host")
	case slices.ContainsFunc(n.Holders, func(h schema.Holder) bool { return h.ID == e.HostID && h.DPID != 0 }):
		return none, conflict("it is attached to an OpenFlow switch, which cannot capture")
	}
	answers, err := s.Hub.Query(ctx, id, e.HostID, &hostproto.Query{Body: &hostproto.Query_Capture_{Capture: &hostproto.Query_Capture{
		Id: uint64(r.ID), Port: e.PortID, MostBytes: uint32(cmp.Or(r.Snaplen, api.MaxSnaplen)), First: r.First, Last: r.Last,
	}}})
	if err != nil {
		return none, err
	} else if answers[0].Err != nil {
		return none, conflict(answers[0].Err)
	}
	return api.Captured{Records: append([]byte{}, answers[0].Reply.Captured...), Lost: answers[0].Reply.Uncaptured}, nil
}
