package rest

import (
	"context"
	"net/http"
	"strconv"
	"time"

	"github.com/weftnet/weft/mapper/api"
)

// A Poll asks for what follows a place in a log that each of a network's owners starts afresh.
// It is exported as Named is.
type Poll struct {
	Log    uint64 `query:"log"`
	After  uint64 `query:"after"`
	WaitMS int64  `query:"wait_ms" minimum:"0" maximum:"60000"`
}

func milliseconds(n int64) time.Duration { return time.Duration(n) * time.Millisecond }

// askLog puts a poll to a network's owner. read gets it with that owner's log, and the time that is left.
func askLog[T any](ctx context.Context, s *Server, path Named, p Poll, read func(context.Context, int64, Poll) (T, error)) (*body[T], error) {
	deadline := time.Now().Add(milliseconds(p.WaitMS))
	left := func() int64 { return max(time.Until(deadline).Milliseconds(), 0) }
	remote := func() peerRequest {
		asked := callerOf(ctx).url
		query := asked.Query()
		query.Set("wait_ms", strconv.FormatInt(left(), 10))
		return peerRequest{http.MethodGet, asked.EscapedPath() + "?" + query.Encode(), nil}
	}
	return askOwner(ctx, s, path, remote, func(ctx context.Context, id int64) (T, error) {
		here := Poll{Log: s.Cluster.View().Of(id).Fence, After: p.After, WaitMS: left()}
		if p.Log != 0 && p.Log != here.Log {
			here.After = 0
		}
		return read(ctx, id, here)
	})
}

func (s *Server) logs(ctx context.Context, in *struct {
	Named
	Poll
}) (*body[[]api.LogLine], error) {
	return askLog(ctx, s, in.Named, in.Poll, func(ctx context.Context, id int64, p Poll) ([]api.LogLine, error) {
		lines, err := s.Hub.Logs(ctx, id, p.After, milliseconds(p.WaitMS))
		all := make([]api.LogLine, len(lines))
		for i, l := range lines {
			all[i] = api.LogLine{Log: p.Log, Seq: l.Seq, Time: l.Time, Text: l.Text}
		}
		return all, err
	})
}
