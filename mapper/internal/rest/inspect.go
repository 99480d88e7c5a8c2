package rest

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/danielgtaylor/huma/v2"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/mapper/internal/hub"
	"github.com/weftnet/weft/mapper/internal/trace"
	"github.com/weftnet/weft/schema"
	"github.com/weftnet/weft/schema/spelling"
)

// network returns one of this controller's networks, once the hub has had a moment to catch up.
func (s *Server) network(ctx context.Context, id int64) (*schema.Network, error) {
	ids := []int64{id}
	if err := s.checkOwned(ids); err != nil {
		return nil, err
	}
	if err := s.catchUp(ctx); err != nil {
		return nil, err
	}
	networks, err := s.stored(ctx, ids)
	if err != nil {
		return nil, err
	} else if len(networks) == 0 {
		return nil, fmt.Errorf("network %d %w", id, schema.ErrNotFound)
	}
	return networks[0], nil
}

// absent says that a network has no switch, host or layer of some name.
func absent(kind, name string, names []string, n *schema.Network) error {
	hint := ""
	if nearest, found := spelling.Nearest(name, names); found {
		hint = fmt.Sprintf(": did you mean %q?", nearest)
	}
	return fmt.Errorf("%s %.64q %w in network %q%s", kind, name, schema.ErrNotFound, n.Tenant+"/"+n.Name, hint)
}

func (s *Server) flows(ctx context.Context, in *struct {
	Named
	Host string `query:"host"`
}) (*body[api.Flows], error) {
	return askOwner(ctx, s, in.Named, sameRequest(ctx, nil), func(ctx context.Context, id int64) (api.Flows, error) {
		return s.ownFlows(ctx, id, in.Host)
	})
}

func (s *Server) ownFlows(ctx context.Context, id int64, host string) (all api.Flows, err error) {
	n, err := s.network(ctx, id)
	if err != nil {
		return all, err
	}
	var hostID int64
	if host != "" {
		hosts := make([]string, len(n.Endpoints))
		for i, e := range n.Endpoints {
			hosts[i] = e.Host
		}
		i := slices.Index(hosts, host)
		if i < 0 {
			return all, absent("host", host, hosts, n)
		}
		hostID = n.Endpoints[i].HostID
	}
	answers, err := s.Hub.Query(ctx, id, hostID, &hostproto.Query{Body: &hostproto.Query_Flows_{Flows: &hostproto.Query_Flows{}}})
	if err != nil {
		return all, err
	}
	all.Flows = []api.Flow{}
	for _, a := range answers {
		if a.Err != nil && host != "" {
			return all, huma.Error502BadGateway(a.Err.Error())
		} else if a.Err != nil {
			all.Warnings = append(all.Warnings, fmt.Sprintf("%v: its flows are left out", a.Err))
		}
		isSwitch := slices.ContainsFunc(n.Holders, func(h schema.Holder) bool { return h.ID == a.HostID && h.DPID != 0 })
		for _, f := range a.Reply.GetFlows() {
			datapath := "go"
			if isSwitch {
				datapath = "switch"
			} else if f.Offloaded {
				datapath = "ebpf"
			}
			all.Flows = append(all.Flows, api.Flow{
				Host: a.Host, From: f.From, Match: f.Match, Verdict: f.Verdict, Packets: f.Packets, Bytes: f.Bytes,
				Datapath: datapath, Offloaded: f.Offloaded,
			})
		}
	}
	return all, nil
}

func (s *Server) trace(ctx context.Context, in *struct {
	Named
	Body api.TraceRequest
}) (*body[api.Trace], error) {
	return askOwner(ctx, s, in.Named, sameRequest(ctx, in.Body), func(ctx context.Context, id int64) (api.Trace, error) {
		return s.ownTrace(ctx, id, in.Body)
	})
}

func (s *Server) ownTrace(ctx context.Context, id int64, request api.TraceRequest) (api.Trace, error) {
	n, err := s.network(ctx, id)
	if err != nil {
		return api.Trace{}, err
	}
	tracer := trace.Tracer{Network: n, Down: map[int64]string{}}
	for _, e := range s.Hub.DescribeEndpoints(n) {
		if e.State == api.StateDown {
			tracer.Down[e.PortID] = e.Problem
		}
	}
	var lost atomic.Bool
	tracer.Walk = func(ctx context.Context, host int64, query *hostproto.Query_Trace) (*hostproto.Trace, error) {
		answers, err := s.Hub.Query(ctx, id, host, &hostproto.Query{Body: &hostproto.Query_Trace_{Trace: query}})
		if err != nil {
			lost.CompareAndSwap(false, errors.Is(err, hub.ErrNotOwner))
			return nil, err
		}
		return answers[0].Reply.GetTrace(), answers[0].Err
	}
	result, err := tracer.Run(ctx, request)
	switch {
	case lost.Load():
		return result, hub.ErrNotOwner
	case err != nil && ctx.Err() == nil:
		return result, huma.Error400BadRequest(err.Error())
	}
	return result, ctx.Err()
}
