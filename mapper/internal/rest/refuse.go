package rest

import (
	"context"
	"errors"
	"net/http"

	"github.com/danielgtaylor/huma/v2"

	"github.com/weftnet/weft/mapper/internal/hub"
	"github.com/weftnet/weft/mapper/internal/identity"
	"github.com/weftnet/weft/schema"
)

// An unchangedError tells a client that its write has surely not been stored.
type unchangedError struct {
	huma.ErrorModel
	Unchanged bool `json:"unchanged"`
}

func unchanged(status int, message string) *unchangedError {
	return &unchangedError{huma.ErrorModel{Title: http.StatusText(status), Status: status, Detail: message}, true}
}

// refuse gives an error its status, and logs it unless it is the caller's fault.
// 503 tells a client that another controller may do better.
func (s *Server) refuse(ctx context.Context, err error) huma.StatusError {
	if refusal, ok := errors.AsType[huma.StatusError](err); ok {
		return refusal
	}
	status, message := http.StatusInternalServerError, err.Error()
	switch {
	case errors.As(err, &schema.Problems{}):
		status = http.StatusUnprocessableEntity
	case errors.Is(err, schema.ErrNotFound):
		status = http.StatusNotFound
	case errors.Is(err, schema.ErrInUse), errors.Is(err, schema.ErrLocked), errors.Is(err, schema.ErrOwner):
		status = http.StatusConflict
	case errors.Is(err, identity.ErrUnknownToken):
		status = http.StatusUnauthorized
	case errors.Is(err, identity.ErrWrongRole):
		status = http.StatusForbidden
	case errors.Is(context.Cause(ctx), errPaused):
		status, message = http.StatusServiceUnavailable, errPaused.Error()
	case ctx.Err() != nil: // or the caller has gone, and reads nothing
		status, message = http.StatusServiceUnavailable, "the controller is stopping: try again once it is back"
	case errors.Is(err, hub.ErrNotOwner):
		status = http.StatusMisdirectedRequest
	case errors.As(err, &noAnswer{}):
		status = http.StatusServiceUnavailable
	case errors.Is(err, schema.ErrUnavailable):
		status = http.StatusServiceUnavailable
		s.outageLog.Do(func() { s.Log.Warn("requests are being refused", "error", err) })
		if !errors.Is(err, schema.ErrOutcomeUnknown) {
			return unchanged(status, message+"; nothing was changed, and hosts go on forwarding")
		}
	default:
		s.Log.Error("a request failed", "error", err)
	}
	return huma.NewError(status, message)
}
