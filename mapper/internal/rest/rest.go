// Package rest serves the API that package api describes. It writes only to the
// store: hosts hear of a change through the change log, whoever made it.
//
// Any controller serves every call. What only a network's owner knows is a
// question, which gather (owners.go) takes to the owners, here or elsewhere.
package rest

import (
	"cmp"
	"context"
	"encoding/json"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"
	"golang.org/x/time/rate"

	"github.com/weftnet/weft/container/wasm"
	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/mapper/internal/cache"
	"github.com/weftnet/weft/mapper/internal/cluster"
	"github.com/weftnet/weft/mapper/internal/hub"
	"github.com/weftnet/weft/mapper/internal/identity"
	"github.com/weftnet/weft/schema"
)

// A Server serves administrators.
type Server struct {
	Store     *schema.Store
	Authority *identity.Authority
	Hub       *hub.Hub
	Cluster   *cluster.Cluster
	Cache     *cache.Cache
	Log       *slog.Logger
	// CheckPlugin says why a module cannot run as a plugin.
	CheckPlugin func(ctx context.Context, module []byte) error

	outageLog rate.Sometimes
	peersOnce sync.Once
	peers     *http.Transport
}

// Run must run for as long as the server serves.
func (s *Server) Run(ctx context.Context) {
	pauses.run(ctx)
	s.transport().CloseIdleConnections()
}

// body is a request or a response that is only its body.
type body[T any] struct{ Body T }

// Named is a path that names a tenant's network or app. It is exported because
// huma fills in no embedded struct that is not.
type Named struct {
	Tenant string `path:"tenant"`
	Name   string `path:"name"`
}

// Handler returns the API. Every path needs the admin token, which is checked
// before a body is read.
func (s *Server) Handler() http.Handler {
	s.outageLog.Interval = time.Minute
	mux := http.NewServeMux()
	config := huma.DefaultConfig("Weft", "1")
	config.OpenAPIPath, config.DocsPath, config.SchemasPath, config.CreateHooks = "/v1/openapi", "", "", nil
	config.RejectUnknownQueryParameters = true
	a := humago.New(mux, config)
	huma.Post(a, "/v1/apply", s.apply, func(o *huma.Operation) {
		o.MaxBodyBytes = api.MaxApplyBytes * 3 / 2 // base64, and the names
		o.BodyReadTimeout = -1                     // the server has one
	})
	huma.Post(a, "/v1/wait", s.wait, func(o *huma.Operation) { o.MaxBodyBytes = 8 << 20 })
	huma.Get(a, "/v1/networks", s.networks)
	huma.Get(a, "/v1/endpoints", s.endpoints)
	huma.Get(a, "/v1/hosts", s.hosts)
	huma.Get(a, "/v1/controllers", s.controllers)
	huma.Delete(a, "/v1/networks/{tenant}/{name}", s.deleteNetwork)
	huma.Delete(a, "/v1/hosts/{name}", s.deleteHost)
	huma.Post(a, "/v1/certificates", s.certificate)
	huma.Get(a, "/v1/apps", s.apps)
	huma.Put(a, "/v1/apps/{tenant}/{name}", s.pushApp, func(o *huma.Operation) {
		o.MaxBodyBytes = wasm.MaxModuleBytes
		o.BodyReadTimeout = -1 // the server has one
	})
	huma.Delete(a, "/v1/apps/{tenant}/{name}", s.deleteApp)
	huma.Get(a, "/v1/networks/{tenant}/{name}/logs", s.logs)
	huma.Get(a, "/v1/networks/{tenant}/{name}/rules", s.rules)
	huma.Get(a, "/v1/networks/{tenant}/{name}/flows", s.flows)
	huma.Get(a, "/v1/networks/{tenant}/{name}/firewall", serveTally(s, describeFirewall))
	huma.Get(a, "/v1/networks/{tenant}/{name}/connections", serveTally(s, describeConnections))
	huma.Get(a, "/v1/networks/{tenant}/{name}/balancers", serveTally(s, s.describeBalancers))
	huma.Get(a, "/v1/networks/{tenant}/{name}/nat", serveTally(s, describeNAT))
	huma.Get(a, "/v1/networks/{tenant}/{name}/qos", serveTally(s, describeQoS))
	huma.Get(a, "/v1/networks/{tenant}/{name}/billing", serveTally(s, describeBilling))
	huma.Post(a, "/v1/networks/{tenant}/{name}/trace", s.trace, func(o *huma.Operation) { o.MaxBodyBytes = 64 << 10 })
	huma.Post(a, "/v1/networks/{tenant}/{name}/capture", s.capture)
	s.registerLayers(a)
	s.registerLookups(a)
	s.registerFabric(a)
	forPeers := func(o *huma.Operation) { o.MaxBodyBytes, o.Hidden = 8<<20, true }
	huma.Post(a, ownedNetworksPath, serveOwned(s, s.describeNetwork), forPeers)
	huma.Post(a, ownedEndpointsPath, serveOwned(s, s.describeEndpoints), forPeers)

	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx := withCaller(r.Context(), r)
		if r.Header.Get(api.RepeatableHeader) != "" {
			var cancel context.CancelFunc
			ctx, cancel = pauses.guard(ctx)
			defer cancel()
		}
		r = r.WithContext(ctx)
		err := cmp.Or(ctx.Err(), s.Authority.Authorize(r, schema.RoleAdmin))
		if err == nil {
			mux.ServeHTTP(w, r)
			return
		}
		refusal := s.refuse(ctx, err)
		if refusal.GetStatus() == http.StatusUnauthorized {
			w.Header().Set("WWW-Authenticate", "Bearer")
		}
		w.Header().Set("Content-Type", "application/problem+json")
		w.WriteHeader(refusal.GetStatus())
		_ = json.NewEncoder(w).Encode(unchanged(refusal.GetStatus(), refusal.Error()))
	})
}
