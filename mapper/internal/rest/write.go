package rest

import (
	"context"
	"errors"

	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/schema"
	"github.com/weftnet/weft/schema/spec"
)

func (s *Server) apply(ctx context.Context, in *body[api.ApplyRequest]) (*body[api.Result], error) {
	var docs []schema.Document
	var problems schema.Problems
	for _, file := range in.Body.Files {
		parsed, err := spec.Parse(file.Name, file.Data)
		if found, ok := errors.AsType[schema.Problems](err); ok {
			problems = append(problems, found...)
		} else if err != nil {
			return nil, s.refuse(ctx, err)
		}
		if docs = append(docs, parsed...); len(problems) > schema.MaxProblems {
			break
		}
	}
	if err := problems.Err(); err != nil {
		return nil, s.refuse(ctx, err)
	}
	return s.store(ctx, docs, in.Body.DryRun, in.Body.WaitMS)
}

func (s *Server) store(ctx context.Context, docs []schema.Document, dryRun bool, waitMS int64) (*body[api.Result], error) {
	// Handler lets only the admin token through.
	result, err := s.Store.Apply(ctx, docs, schema.ApplyOptions{DryRun: dryRun, Admin: true})
	if err != nil {
		return nil, s.refuse(ctx, err)
	}
	answer := describe(result)
	if dryRun {
		return answer, nil
	}
	s.logResult(result)
	return s.awaitStored(ctx, answer, waitMS), nil
}

// awaitStored adds to an answer how far its change has come after a wait, unless that is zero.
func (s *Server) awaitStored(ctx context.Context, answer *body[api.Result], waitMS int64) *body[api.Result] {
	if waitMS > 0 {
		// The change is stored, and the caller must hear that whatever becomes of the wait.
		if state, err := s.converge(ctx, answer.Body.IDs(), milliseconds(waitMS)); err == nil {
			answer.Body.Convergence = &state
		}
	}
	return answer
}

func (s *Server) deleteNetwork(ctx context.Context, in *Named) (*body[api.Result], error) {
	result, err := s.Store.DeleteNetwork(ctx, in.Tenant, in.Name)
	if err != nil {
		return nil, s.refuse(ctx, err)
	}
	s.logResult(result)
	return describe(result), nil
}

func (s *Server) deleteHost(ctx context.Context, in *struct {
	Name string `path:"name"`
}) (*struct{}, error) {
	if _, err := s.Store.DeleteHost(ctx, in.Name); err != nil {
		return nil, s.refuse(ctx, err)
	}
	s.Log.Info("host deleted", "host", in.Name)
	return nil, nil
}

func (s *Server) logResult(result schema.Result) {
	if result.Fabric != nil && result.Fabric.Action != schema.Unchanged {
		s.Log.Info("fabric "+string(result.Fabric.Action), "revision", result.Revision)
	}
	for _, n := range result.Networks {
		if n.Action != schema.Unchanged {
			s.Log.Info("network "+string(n.Action), "network", n.Tenant+"/"+n.Name, "revision", result.Revision)
		}
	}
}

func describe(result schema.Result) *body[api.Result] {
	networks := make([]api.Difference, len(result.Networks))
	for i, n := range result.Networks {
		networks[i] = api.Difference{ID: n.ID, Tenant: n.Tenant, Name: n.Name, Action: string(n.Action), Lines: n.Lines}
	}
	answer := api.Result{Networks: networks, Warnings: result.Warnings}
	if f := result.Fabric; f != nil {
		answer.Fabric = &api.FabricDifference{Action: string(f.Action), Lines: f.Lines}
		answer.Moved = remaps(f.Moved)
	}
	return &body[api.Result]{answer}
}
