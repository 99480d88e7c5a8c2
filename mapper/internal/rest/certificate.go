package rest

import (
	"context"
	"errors"
	"fmt"

	"github.com/danielgtaylor/huma/v2"

	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/mapper/internal/identity"
	"github.com/weftnet/weft/schema"
)

func (s *Server) certificate(ctx context.Context, in *body[api.CertificateRequest]) (*body[api.Certificate], error) {
	if len(in.Body.Switches) == 0 {
		return nil, huma.Error422UnprocessableEntity("the request names no switch")
	}
	for _, name := range in.Body.Switches {
		switch node, err := s.Store.Host(ctx, name); {
		case errors.Is(err, schema.ErrNotFound):
			return nil, huma.Error404NotFound(fmt.Sprintf("the fabric has no switch %.80q: declare it, with its dpid, in a fabric document", name))
		case err != nil:
			return nil, s.refuse(ctx, err)
		case node.DPID == 0:
			return nil, huma.Error422UnprocessableEntity(fmt.Sprintf(
				"node %q is not a switch with a dpid: declare its dpid or, if it is a host, enrol it with the host token", name))
		}
	}
	certificate, authority, err := s.Authority.CertifySwitches(in.Body.Switches, in.Body.Request)
	if errors.Is(err, identity.ErrBadRequest) {
		return nil, huma.Error422UnprocessableEntity(err.Error())
	} else if err != nil {
		return nil, s.refuse(ctx, err)
	}
	s.Log.Info("signed a certificate", "switches", in.Body.Switches)
	return &body[api.Certificate]{api.Certificate{Certificate: string(certificate), Authority: string(authority)}}, nil
}
