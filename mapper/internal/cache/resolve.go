package cache

import (
	"context"
	"errors"

	"github.com/weftnet/weft/schema"
)

// A request asks for a key as of the head or, for a network, as of its version.
// Only equal requests share a flight: one that left before a change may not see it.
type request struct {
	key
	schema.Head
}

// A flight is a request on its way through the lower tiers.
type flight struct {
	request
	landed chan struct{}
	entry  *entry
	err    error
}

// errAbandoned tells those who wait for a flight that its caller gave up.
var errAbandoned = errors.New("abandoned")

// resolve returns an entry for each key. It calls read, which fills in flights
// from SQL, for those that no other tier has and no other caller is fetching.
func (c *Cache) resolve(ctx context.Context, keys []key, read func(context.Context, []*flight) error) ([]*entry, error) {
	entries := make([]*entry, len(keys))
	for again := len(keys) > 0; again; {
		awaited, own, err := c.board(keys, entries)
		if err == nil && len(own) > 0 {
			err = c.fly(ctx, own, read)
		}
		if err != nil {
			return nil, err
		}
		again = false
		for i, f := range awaited {
			if f == nil {
				continue
			}
			select {
			case <-f.landed:
			case <-ctx.Done():
				return nil, ctx.Err()
			}
			if entries[i] = f.entry; f.entry == nil {
				if !errors.Is(f.err, errAbandoned) {
					return nil, f.err
				}
				again = true
			}
		}
	}
	return entries, nil
}

// board fills in the missing entries that this process has. For each of the
// others it returns a flight, and lists those which the caller has to fly.
func (c *Cache) board(keys []key, entries []*entry) (awaited, own []*flight, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.started() {
		return nil, nil, errNotStarted
	}
	awaited = make([]*flight, len(keys))
	for i, k := range keys {
		if entries[i] != nil {
			continue
		}
		r := request{k, c.head}
		if k.isNetwork() {
			var exists bool
			if r.Position, exists = c.versions[k.network]; !exists {
				entries[i] = &entry{network: &schema.Network{ID: k.network, Position: c.head.Position, Deleted: true}}
				continue
			}
		}
		if entries[i] = c.hit(k); entries[i] != nil {
			continue
		}
		if c.local.on() {
			c.stats.Process.Misses++
		}
		if awaited[i] = c.flights[r]; awaited[i] != nil {
			c.stats.Shared++
			continue
		}
		f := &flight{request: r, landed: make(chan struct{})}
		c.flights[r], awaited[i], own = f, f, append(own, f)
	}
	return awaited, own, nil
}

// fly takes flights through memcached and SQL, and lands them whatever happens.
func (c *Cache) fly(ctx context.Context, flights []*flight, read func(context.Context, []*flight) error) error {
	failure := errAbandoned
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, f := range flights {
			if f.entry == nil {
				f.err = failure
			} else if f.entry.lasting() {
				c.local.put(f.entry)
			}
			delete(c.flights, f.request)
			close(f.landed)
		}
	}()

	missed := c.remote.get(flights, func(b schema.Basis) bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		return c.current(b)
	})
	if len(missed) == 0 {
		return nil
	}
	if err := read(ctx, missed); err != nil {
		if ctx.Err() == nil {
			failure = err
		}
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stats.Queries++
	for _, f := range missed {
		if f.entry.network != nil || len(f.entry.mappings) > 0 {
			c.stats.SQL.Hits++
		} else {
			c.stats.SQL.Misses++
		}
		if f.entry.lasting() {
			c.remote.put(f.entry)
		}
	}
	return nil
}

func (c *Cache) readNetworks(ctx context.Context, flights []*flight) error {
	versions := make([]schema.Version, len(flights))
	for i, f := range flights {
		versions[i] = schema.Version{NetworkID: f.network, Position: f.Position}
	}
	networks, err := c.store.Published(ctx, versions)
	if err != nil {
		return err
	}
	for i, f := range flights {
		f.entry = networkEntry(f.Identity, networks[i])
	}
	return nil
}

func (c *Cache) readMappings(ctx context.Context, flights []*flight) error {
	for _, f := range flights {
		var answer schema.Answer
		var err error
		if c.local.on() || len(c.remote.servers) > 0 {
			answer, err = c.store.Lookup(ctx, f.Position, f.lookup)
		} else {
			answer.Mappings, err = c.store.Mappings(ctx, f.Position, f.lookup)
		}
		if err != nil {
			return err
		}
		f.entry = &entry{key: f.key, basis: answer.Basis, mappings: answer.Mappings}
	}
	return nil
}
