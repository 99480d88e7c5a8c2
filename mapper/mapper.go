// Package mapper is the controller. It follows the database, runs the apps of its
// share of the networks, and serves hosts, administrators and other controllers on
// one TLS listener, and OpenFlow switches on another.
package mapper

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/weftnet/weft/container"
	"github.com/weftnet/weft/container/wasm"
	"github.com/weftnet/weft/mapper/internal/cache"
	"github.com/weftnet/weft/mapper/internal/cluster"
	"github.com/weftnet/weft/mapper/internal/ofswitch"
	"github.com/weftnet/weft/mapper/internal/wake"
	"github.com/weftnet/weft/schema"
)

// Config describes a controller.
type Config struct {
	// StateDir is the controller's own folder. It is made if it is missing.
	StateDir string
	// Listen is the IP:PORT to serve on. With port 0, see AddressFile.
	Listen string
	// OpenFlow is where physical switches connect: IP:PORT with TLS, or tcp:IP:PORT
	// without. Empty means nowhere. With port 0, see OpenFlowAddressFile.
	OpenFlow string
	// Advertise is the HOST or HOST:PORT at which other controllers reach this one.
	// Empty means Listen or, if that is every address, the one that reaches the database.
	Advertise string
	// Name is what lists and logs call the controller. Empty means its advertised address.
	Name string
	// Database is sqlite:PATH or mysql://USER:PASSWORD@HOST:PORT/NAME. Empty means
	// weft.db in StateDir.
	Database string
	// Replicas are the HOST:PORT addresses of MySQL replicas that reads may go to.
	Replicas []string
	// Memcached are the HOST:PORT addresses of memcached servers.
	Memcached []string
	// CacheBytes bounds the in-process cache. Zero means 32 MiB, and less turns it off.
	CacheBytes int
	// Apps holds the built-in apps by name. Plugins and OpenFlow controllers need no entry.
	Apps map[string]func() container.App
	// Log takes the controller's log. Nil means slog's default.
	Log *slog.Logger

	grace time.Duration // zero means appGrace
	ttl   time.Duration // zero means cluster.DefaultTTL
}

// appGrace is how long a change of mappings waits for the app's rules.
const appGrace = 500 * time.Millisecond

// rejoinPause is the time between attempts to join again.
const rejoinPause = 500 * time.Millisecond

// A controller is what lasts as long as the process.
type controller struct {
	Config
	instance string
	store    *schema.Store
	plugins  *wasm.Runtime
	server   *server
	openFlow *ofswitch.Listener          // or nil
	cache    atomic.Pointer[cache.Cache] // the current member's
}

// Run runs a controller until ctx ends. It then hands its networks over to any
// other controller on the database, and returns nil.
func Run(ctx context.Context, config Config) error {
	if err := serve(ctx, config); ctx.Err() == nil {
		return err
	}
	return nil
}

func serve(ctx context.Context, config Config) error {
	if config.StateDir == "" {
		return errors.New("the state folder has no name: give --state DIR")
	}
	config.Database = cmp.Or(config.Database, "sqlite:"+filepath.Join(config.StateDir, databaseFile))
	config.Log, config.grace, config.ttl = cmp.Or(config.Log, slog.Default()), cmp.Or(config.grace, appGrace), cmp.Or(config.ttl, cluster.DefaultTTL)
	if err := cache.CheckAddresses(config.Memcached); err != nil {
		return err
	}
	c := &controller{Config: config}
	lock, err := lockState(c.StateDir)
	if err != nil {
		return err
	}
	defer func() { _ = lock.Close() }()
	if c.instance, err = instanceOf(lock); err != nil {
		return err
	}
	listener, err := net.Listen("tcp", c.Listen)
	if err != nil {
		return fmt.Errorf("%w: give --listen a free IP:PORT of this machine", err)
	}
	defer func() { _ = listener.Close() }()
	if c.OpenFlow != "" {
		if c.openFlow, err = ofswitch.Listen(c.OpenFlow); err != nil {
			return err
		}
		defer func() { _ = c.openFlow.Close() }()
	}
	if c.store, err = schema.Open(ctx, schema.Config{URL: c.Database, Replicas: c.Replicas, Published: c.published, Log: c.Log}); err != nil {
		return err
	}
	defer func() { _ = c.store.Close() }()
	if c.Advertise, err = advertised(c.Advertise, listener.Addr(), c.store.LocalIP()); err != nil {
		return err
	}
	if c.Name = cmp.Or(c.Name, c.Advertise); config.Name != "" {
		if err := schema.CheckHostName(c.Name); err != nil {
			return fmt.Errorf("--name: %w", err)
		}
	}
	if c.plugins, err = wasm.NewRuntime(context.WithoutCancel(ctx)); err != nil {
		return err
	}
	defer c.plugins.Close()
	c.server = newServer(listener, c.Log)
	defer c.server.close()
	return c.run(ctx)
}

// published saves reading what the controller has just written.
func (c *controller) published(networks []*schema.Network) {
	if current := c.cache.Load(); current != nil {
		current.Put(networks)
	}
}

// run serves one membership after another. Only the first must start at once.
func (c *controller) run(ctx context.Context) error {
	m, err := c.join(ctx)
	if err != nil {
		return err
	}
	for {
		cause := m.run(ctx)
		if ctx.Err() != nil || !errors.As(cause, &rejoinError{}) {
			return cause
		}
		c.Log.Warn("dropping every network and host, to join afresh", "cause", cause)
		c.server.refuse()
		for said := ""; ; {
			if m, cause = c.join(ctx); cause == nil {
				break
			}
			if ctx.Err() == nil && cause.Error() != said {
				said = cause.Error()
				c.Log.Error("cannot join; trying again", "error", cause)
			}
			if !wake.After(ctx, rejoinPause) {
				return nil
			}
		}
	}
}
