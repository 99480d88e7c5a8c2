package rest

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/danielgtaylor/huma/v2"

	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/schema"
)

func (s *Server) drain(ctx context.Context, in *body[api.DrainRequest]) (*body[api.DrainResult], error) {
	subject, result, err := s.storeDrain(ctx, in.Body)
	if err != nil {
		return nil, s.refuse(ctx, err)
	}
	s.Log.Info("drain set", "of", subject, "drained", in.Body.Drained, "moved", len(result.Moved), "stuck", len(result.Stuck))
	answer := api.DrainResult{Subject: subject, Moved: remaps(result.Moved), Stuck: remaps(result.Stuck)}
	if len(answer.Moved) == 0 {
		if answer.Unsettled, err = s.unsettled(ctx); err != nil {
			return nil, huma.Error503ServiceUnavailable("the drain is stored, but the networks cannot be read: " + err.Error())
		}
	}
	return &body[api.DrainResult]{answer}, nil
}

func (s *Server) storeDrain(ctx context.Context, r api.DrainRequest) (subject string, result schema.DrainResult, err error) {
	switch {
	case (r.Node == "") == (len(r.Link) == 0):
		return "", result, huma.Error422UnprocessableEntity("a drain names either a node or a link")
	case r.Node != "":
		result, err = s.Store.DrainNode(ctx, r.Node, r.Drained)
		return "node " + r.Node, result, err
	}
	link, err := s.findLink(ctx, r.Link)
	if err != nil {
		return "", result, err
	}
	result, err = s.Store.DrainLink(ctx, link.ID, r.Drained)
	return "link " + nameOf(link), result, err
}

// unsettled returns the networks with paths whose old labels some node may still use.
func (s *Server) unsettled(ctx context.Context) (found []api.Remap, err error) {
	networks, err := s.allNetworks(ctx)
	for _, n := range networks {
		if hasPinned(n) && (n.FreedLabels > 0 || slices.ContainsFunc(n.Holders, func(h schema.Holder) bool { return h.Leaving })) {
			found = append(found, api.Remap{ID: n.ID, Tenant: n.Tenant, Name: n.Name})
		}
	}
	return found, err
}

// findLink returns the one physical link that has one or two ends, in either order.
// An end without a port stands for any port of its node. A switch's port may be spelt either way.
func (s *Server) findLink(ctx context.Context, ends []api.End) (schema.PhysLink, error) {
	fabric, err := s.Store.Cabling(ctx)
	if err != nil {
		return schema.PhysLink{}, err
	}
	numbers := map[string]schema.PortNumbers{}
	for _, n := range fabric.Nodes {
		if n.PortNumbers != nil {
			numbers[n.Name] = n.PortNumbers
		}
	}
	fits := func(have ...schema.PhysPort) bool {
		for i, want := range ends {
			if want.Node != have[i].Node || want.Port != "" && !numbers[want.Node].Same(want.Port, have[i].Port) {
				return false
			}
		}
		return true
	}
	var found schema.PhysLink
	var names []string
	for _, l := range fabric.Links {
		if fits(l.Ends[0], l.Ends[1]) || fits(l.Ends[1], l.Ends[0]) {
			found, names = l, append(names, nameOf(l))
		}
	}
	place := fmt.Sprintf("at %.320q", ends[0])
	if len(ends) == 2 {
		place = fmt.Sprintf("between %.320q and %.320q", ends[0], ends[1])
	}
	switch len(names) {
	case 0:
		return found, fmt.Errorf(`a physical link %s %w: see "weft get links"`, place, schema.ErrNotFound)
	case 1:
		return found, nil
	}
	return found, huma.Error409Conflict(fmt.Sprintf("there are %d links %s (%.500s): name one as NODE:PORT", len(names), place, strings.Join(names, "; ")))
}

func parseEnds(texts []string) []api.End {
	ends := make([]api.End, len(texts))
	for i, text := range texts {
		ends[i].Node, ends[i].Port, _ = strings.Cut(text, ":")
	}
	return ends
}

func nameOf(l schema.PhysLink) string {
	return l.Ends[0].String() + "," + l.Ends[1].String()
}

func remaps(stored []schema.Remap) (all []api.Remap) {
	for _, r := range stored {
		all = append(all, api.Remap{ID: r.NetworkID, Tenant: r.Tenant, Name: r.Name, Reason: r.Reason})
	}
	return all
}
