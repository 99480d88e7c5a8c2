package rest

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/netip"

	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/schema"
	"github.com/weftnet/weft/schema/spec"
)

// bodyName is what messages call a spec that is a request's body.
const bodyName = "<body>"

func (n NamedLayer) String() string { return n.Tenant + "/" + n.Name + "/" + n.Layer }

func (s *Server) putLayer(ctx context.Context, in *struct {
	NamedLayer
	DryRun  bool   `query:"dry_run"`
	WaitMS  int64  `query:"wait_ms" minimum:"0" maximum:"60000"`
	RawBody []byte `contentType:"application/yaml"`
}) (*body[api.Result], error) {
	docs, err := spec.Parse(bodyName, in.RawBody)
	if err == nil {
		err = in.checkDocuments(docs)
	}
	if err != nil {
		return nil, s.refuse(ctx, err)
	}
	return s.store(ctx, docs, in.DryRun, in.WaitMS)
}

// checkDocuments refuses all but the layer's own.
func (n NamedLayer) checkDocuments(docs []schema.Document) error {
	refuse := func(d schema.Document, format string, args ...any) error {
		return schema.Problems{{File: d.File, Line: d.Source.Line, Message: fmt.Sprintf(format, args...)}}
	}
	d := docs[0]
	switch {
	case len(docs) > 1:
		return refuse(docs[1], "this route takes one document: send several to /v1/apply")
	case d.Layer == nil:
		return refuse(d, `the document has no "layer": send a network or the fabric to /v1/apply`)
	}
	if own := (NamedLayer{Named{d.Tenant, d.Network}, d.Layer.Name}); own != n {
		return refuse(d, "the document is of layer %q, and the path names %.200q: make them agree", own, n)
	}
	return nil
}

func (s *Server) deleteLayer(ctx context.Context, in *struct {
	NamedLayer
	Owner string `query:"owner" required:"true"`
}) (*body[api.Result], error) {
	return s.changeLayer(ctx, in.NamedLayer, schema.Deleted, fmt.Sprintf("- layer %q", in.Layer), func() (schema.Revision, error) {
		return s.Store.DeleteLayer(ctx, in.Tenant, in.Name, in.Layer, in.Owner)
	})
}

func (s *Server) changeMappings(ctx context.Context, in *struct {
	NamedLayer
	Table string `path:"table"`
	Body  api.MapRequest
}) (*body[api.Result], error) {
	put, remove, err := readMapRequest(in.Body)
	if err != nil {
		return nil, s.refuse(ctx, err)
	}
	line := fmt.Sprintf("~ layer %q: table %s: %d put, %d removed", in.Layer, in.Table, len(put), len(remove))
	answer, err := s.changeLayer(ctx, in.NamedLayer, schema.Changed, line, func() (schema.Revision, error) {
		return s.Store.ChangeMappings(ctx, in.Tenant, in.Name, in.Layer, in.Body.Owner, in.Table, put, remove)
	})
	if err != nil {
		return nil, err
	}
	return s.awaitStored(ctx, answer, in.Body.WaitMS), nil
}

// changeLayer makes a write, and returns it as one line of the network's difference, for which the caller can wait.
func (s *Server) changeLayer(ctx context.Context, name NamedLayer, action schema.Action, line string, write func() (schema.Revision, error)) (*body[api.Result], error) {
	id, err := s.Store.NetworkID(ctx, name.Tenant, name.Name)
	if err != nil {
		return nil, s.refuse(ctx, err)
	}
	revision, err := write()
	if err != nil {
		return nil, s.refuse(ctx, err)
	}
	s.Log.Info("layer "+string(action), "layer", name.String(), "revision", revision)
	network := schema.NetworkDiff{ID: id, Tenant: name.Tenant, Name: name.Name, Action: schema.Changed, Lines: []string{line}}
	return describe(schema.Result{Networks: []schema.NetworkDiff{network}}), nil
}

func readMapRequest(r api.MapRequest) (put []schema.MappingEntry, remove []netip.Addr, err error) {
	if len(r.Put)+len(r.Remove) == 0 && r.File == nil {
		return nil, nil, schema.Problems{{Message: `there is nothing to put or remove: give "put", "file" or "remove"`}}
	}
	for _, text := range r.Remove {
		address, err := netip.ParseAddr(text)
		if err != nil || address.Zone() != "" {
			return nil, nil, schema.Problems{{Message: fmt.Sprintf("remove: %.64q is not an address such as 172.16.0.2", text)}}
		}
		remove = append(remove, address.Unmap())
	}
	if r.File != nil {
		if put, err = spec.ParseMappings(r.File.Name, r.File.Data); err != nil {
			return nil, nil, err
		}
	}
	if len(r.Put) == 0 {
		return put, remove, nil
	}
	// With an entry a line, a problem's line is its entry's place in the list.
	lines := make([][]byte, len(r.Put))
	for i, e := range r.Put {
		if lines[i], err = json.Marshal(e); err != nil {
			return nil, nil, err
		}
	}
	more, err := spec.ParseMappings("put", fmt.Appendf(nil, "[%s]", bytes.Join(lines, []byte(",\n"))))
	return append(put, more...), remove, err
}
