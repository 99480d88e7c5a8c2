package mapper

import (
	"context"
	"crypto/tls"
	"net/http"
	"sync"
	"time"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/internal/cache"
	"github.com/weftnet/weft/mapper/internal/cluster"
	"github.com/weftnet/weft/mapper/internal/fabric"
	"github.com/weftnet/weft/mapper/internal/hostapi"
	"github.com/weftnet/weft/mapper/internal/hub"
	"github.com/weftnet/weft/mapper/internal/identity"
	"github.com/weftnet/weft/mapper/internal/ofswitch"
	"github.com/weftnet/weft/mapper/internal/relay"
	"github.com/weftnet/weft/mapper/internal/rest"
)

// The longest that a controller which is stopping waits for the others to take
// its networks, and then for the database to note that it has gone.
const (
	handOverTime = 5 * time.Second
	leaveTime    = time.Second
)

// A member is a controller from when it joins the others until it stops, loses its
// leases, or finds the database restored. Nothing that it holds outlasts that, so
// there is only one way to start.
type member struct {
	*controller
	ctx  context.Context
	stop context.CancelCauseFunc

	authority *identity.Authority
	files     []stateFile
	tls       *tls.Config
	mappings  *cache.Cache
	cluster   *cluster.Cluster
	hub       *hub.Hub
	monitor   *fabric.Monitor
	relay     *relay.Relay
	hosts     *hostapi.Server
	switches  *ofswitch.Server
	rest      *rest.Server
	handler   http.Handler
}

// A rejoinError ends a member but not its controller.
type rejoinError struct{ error }

func (c *controller) join(ctx context.Context) (_ *member, err error) {
	m := &member{controller: c}
	database, err := c.store.Identity(ctx)
	if err != nil {
		return nil, err
	}
	if m.authority, err = identity.Load(ctx, c.store); err != nil {
		return nil, err
	}
	var calling *tls.Config
	if m.tls, calling, err = m.authority.TLSConfigs(); err != nil {
		return nil, err
	}
	if m.files, err = stateFiles(ctx, c.StateDir, m.authority, c.server.listener.Addr(), c.openFlow); err != nil {
		return nil, err
	}
	caching := cache.Config{Memcached: c.Memcached, Secret: m.authority.Secret("memcached"), MaxBytes: c.CacheBytes, Log: c.Log}
	if m.mappings, err = cache.New(c.store, caching); err != nil {
		return nil, err
	}
	m.cluster, err = cluster.Join(ctx, cluster.Config{
		Store: c.store, Name: c.Name, Address: c.Advertise, Instance: c.instance, TLS: calling, TTL: c.ttl, Log: c.Log,
	})
	if err != nil {
		m.mappings.Close()
		return nil, err
	}

	c.cache.Store(m.mappings)
	m.ctx, m.stop = context.WithCancelCause(context.WithoutCancel(ctx))
	apps := &apps{config: c.Config, store: c.store, plugins: c.plugins}
	m.hub = hub.New(hub.Config{
		Store: c.store, Database: database, Cache: m.mappings, Cluster: m.cluster,
		Apps: apps.find, HoldPlugin: apps.hold, Grace: c.grace, Log: c.Log,
	})
	m.monitor = fabric.New(fabric.Config{Store: c.store, Hub: m.hub, Cluster: m.cluster, Secret: m.authority.Secret("probes"), Log: c.Log})
	m.relay = relay.New(m.ctx, c.Name, m.hub, m.cluster, m.monitor, c.Log)
	m.hosts = &hostapi.Server{
		Store: c.store, Authority: m.authority, Relay: m.relay, Log: c.Log,
		Welcome: &hostproto.Welcome{Database: database.DatabaseID, Epoch: uint64(database.RestoreEpoch)},
	}
	m.switches = &ofswitch.Server{
		Store: c.store, Database: database, Authority: m.authority, TLS: m.tls.Clone(), Cluster: m.cluster, Relay: m.relay, Log: c.Log,
	}
	m.switches.TLS.MinVersion = tls.VersionTLS12 // many switches have nothing newer
	if c.CacheBytes < 0 {
		m.switches.Mappings = m.mappings
	}
	mux := http.NewServeMux()
	m.hosts.Register(mux)
	m.rest = &rest.Server{
		Store: c.store, Authority: m.authority, Hub: m.hub, Cluster: m.cluster, Cache: m.mappings, CheckPlugin: c.plugins.Check, Log: c.Log,
	}
	mux.Handle("/", m.rest.Handler())
	m.handler = mux
	return m, nil
}

// run returns why the member has ended, or nil if that is because ctx has.
func (m *member) run(ctx context.Context) error {
	var wg sync.WaitGroup
	defer func() {
		m.stop(nil)
		wg.Wait()
		m.mappings.Close()
		limited, cancel := context.WithTimeout(context.WithoutCancel(ctx), leaveTime)
		defer cancel()
		_ = m.cluster.Leave(limited) // else its lease runs out
	}()
	rejoinAfter := func(part func(context.Context) error) {
		wg.Go(func() {
			if err := part(m.ctx); err != nil {
				m.stop(rejoinError{err})
			}
		})
	}
	rejoinAfter(m.cluster.Run)
	rejoinAfter(m.hub.Run)
	wg.Go(func() { m.store.RunPublisher(m.ctx) })
	wg.Go(m.relay.Run)
	wg.Go(func() { m.monitor.Run(m.ctx) })
	wg.Go(func() { m.rest.Run(m.ctx) })
	if m.openFlow != nil {
		wg.Go(func() { m.switches.Serve(m.ctx, m.openFlow) })
	}

	m.server.serve(m)
	if err := announce(m.files); err != nil {
		return err
	}
	m.Log.Info("controller ready", "name", m.Name, "listen", m.server.listener.Addr().String(), "state", m.StateDir)
	select {
	case <-m.ctx.Done():
		return context.Cause(m.ctx)
	case <-ctx.Done():
		m.handOver()
		return nil
	}
}

// handOver goes on relaying the member's hosts until the others run its networks.
func (m *member) handOver() {
	if len(m.cluster.View().Controllers) == 1 {
		return
	}
	ctx, cancel := context.WithTimeout(m.ctx, handOverTime)
	defer cancel()
	err := m.cluster.HandOver(ctx)
	if err == nil {
		m.relay.AwaitOthers(ctx)
		err = ctx.Err()
	}
	if err != nil {
		m.Log.Warn("could not hand the networks over; the others take them when the leases run out", "error", err)
	} else {
		m.Log.Info("the networks are handed over")
	}
}

func (m *member) servePeer(conn *tls.Conn) {
	defer func() { _ = conn.NetConn().Close() }()
	state := conn.ConnectionState()
	if err := m.authority.VerifyController(&state); err != nil {
		m.Log.Warn("refused a caller that is no controller of this cluster", "from", conn.RemoteAddr().String(), "error", err)
		return
	}
	err := m.relay.ServePeer(m.ctx, conn)
	m.Log.Debug("another controller's link has ended", "from", conn.RemoteAddr().String(), "cause", err)
}

// ServeHTTP ends a request when the member ends.
func (m *member) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	defer context.AfterFunc(m.ctx, cancel)()
	m.handler.ServeHTTP(w, r.WithContext(ctx))
}
