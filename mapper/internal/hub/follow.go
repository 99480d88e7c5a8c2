package hub

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/weftnet/weft/mapper/internal/cluster"
	"github.com/weftnet/weft/mapper/internal/wake"
	"github.com/weftnet/weft/schema"
)

const notLoaded schema.Revision = -1

// networksAtOnce is how many networks are read with one query.
const networksAtOnce = 256

// ErrRestored says that the database is no longer the one that the hub has followed.
var ErrRestored = errors.New("the database has been restored or replaced")

// backOff returns the pause that follows the given one, or the first after zero.
func backOff(pause, most time.Duration) time.Duration {
	return min(max(2*pause, 100*time.Millisecond), most)
}

// repeat runs step until ctx ends. After a failure it pauses, and logs it if it is news.
func (h *Hub) repeat(ctx context.Context, doing string, step func(context.Context) error) {
	var pause time.Duration
	for said := ""; ctx.Err() == nil; {
		err := step(ctx)
		if err == nil || ctx.Err() != nil {
			pause, said = 0, ""
			continue
		}
		if pause = backOff(pause, time.Second); err.Error() != said {
			said = err.Error()
			h.log.Error(doing+" failed; trying again", "error", err)
		}
		wake.After(ctx, pause)
	}
}

// A follower is the only writer of each network's source. What it has yet to read
// stays with it, so a step that fails loses nothing.
type follower struct {
	*Hub
	position schema.Position
	taken    uint64         // the last term whose slots it has taken
	unread   map[int64]bool // networks, each with whether it is taken over
	suspects map[int64]bool // hosts whose sessions are to be checked
	failed   bool
}

// step waits for changes or new leases, and acts on them.
func (f *follower) step(ctx context.Context) (err error) {
	defer func() { f.failed = err != nil }()
	if !f.failed {
		if err := f.idle(ctx); err != nil {
			return err
		}
	}
	// A network that a host had before this read, and that the read lacks, is deleted.
	view := f.cluster.View()
	f.mu.Lock()
	needsHead := f.failed || view.Term != f.taken || len(f.claimed) > 0
	for _, id := range f.claimed {
		f.note(id, false)
	}
	f.claimed = nil
	f.mu.Unlock()

	changes, known := f.store.OwnChanges(f.position)
	if !known || needsHead {
		if changes, err = f.store.Changes(ctx, f.position); err != nil {
			return err
		}
	}
	if changes.Identity != f.database {
		return ErrRestored
	}
	f.noteChanges(changes)
	if view.Term != f.taken {
		f.noteLeases(view)
	}
	if err := f.read(ctx); err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.followed, f.term = f.position.Revision, view.Term
	f.advanced.fire()
	return nil
}

// idle returns when there is something to do.
func (f *follower) idle(ctx context.Context) error {
	waiting, interrupt := context.WithCancel(ctx)
	defer interrupt()
	f.mu.Lock()
	busy := f.taken != f.cluster.View().Term || len(f.claimed) > 0
	f.interrupt = interrupt
	f.mu.Unlock()
	if busy {
		return nil
	}
	if err := f.store.Wait(waiting, f.position); waiting.Err() == nil {
		return err
	}
	return ctx.Err()
}

func (f *follower) note(id int64, takenOver bool) { f.unread[id] = f.unread[id] || takenOver }

func (f *follower) noteChanges(changes schema.Changes) {
	if changes.All && f.position.Revision > 0 {
		f.log.Warn("the change log no longer leads on from where this controller was; reading every network again")
	}
	f.cache.Advance(changes)
	f.position = changes.Position
	f.mu.Lock()
	defer f.mu.Unlock()
	if changes.Fabric || changes.All {
		f.recabled.fire()
	}
	for _, id := range changes.Hosts {
		f.suspects[id] = true
	}
	if changes.All {
		for id := range f.hosts {
			f.suspects[id] = true
		}
		for id := range f.networks { // some may have gone unseen
			f.note(id, false)
		}
		for id := range f.standby.networks {
			f.standby.outdate(id)
		}
	}
	for _, v := range changes.Networks {
		if f.standby.outdate(v.NetworkID); f.fence(v.NetworkID) != 0 {
			f.note(v.NetworkID, false)
		}
	}
}

func (f *follower) noteLeases(view *cluster.View) {
	gained, ids := f.take(view), f.cache.IDs()
	f.taken = view.Term
	for _, id := range ids {
		if gained[schema.SlotOf(id)] {
			f.note(id, true)
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.standby.assign(view, ids)
}

// read checks the suspects, and sets the unread networks.
func (f *follower) read(ctx context.Context) error {
	for id := range f.suspects {
		if err := f.checkSession(ctx, id); err != nil {
			return err
		}
		delete(f.suspects, id)
	}
	var cold []int64
	for _, id := range slices.Sorted(maps.Keys(f.unread)) {
		f.mu.Lock()
		source, release := f.standby.promote(id)
		f.mu.Unlock()
		if source == nil {
			cold = append(cold, id)
			continue
		}
		f.setUnread(ctx, source)
		time.AfterFunc(inheritTime, release) // by when the app holds its plugin itself
	}
	for ids := range slices.Chunk(cold, networksAtOnce) {
		sources, err := f.cache.Networks(ctx, ids)
		if err != nil {
			return err
		}
		for _, source := range sources {
			f.setUnread(ctx, source)
		}
	}
	if len(cold) > networksAtOnce {
		f.unread = map[int64]bool{} // an empty map keeps its size, and is as slow to go through
	}
	return nil
}

func (f *follower) setUnread(ctx context.Context, source *schema.Network) {
	takenOver := f.unread[source.ID]
	delete(f.unread, source.ID)
	f.mu.Lock()
	n := f.networks[source.ID]
	f.mu.Unlock()
	if n != nil && n.source.Revision > 0 && n.source.Revision >= source.Revision {
		if n.source.Position == source.Position {
			return
		}
		f.drop(n) // a failover has lost its version, and revisions no longer compare
		takenOver = true
	}
	f.set(ctx, source, takenOver)
}

// FabricChanged returns a channel that is closed when the fabric next changes.
func (h *Hub) FabricChanged() <-chan struct{} {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.recabled.next()
}

// Sync returns once the hub has read all that was committed before the call.
func (h *Hub) Sync(ctx context.Context) error {
	term := h.cluster.View().Term
	head, err := h.store.Sync(ctx)
	if err != nil {
		return err
	}
	return h.await(ctx, func() bool { return h.followed >= head.Revision && h.term >= term })
}

// await returns once the follower has come far enough. done is called under h.mu.
func (h *Hub) await(ctx context.Context, done func() bool) error {
	for {
		h.mu.Lock()
		if done() {
			h.mu.Unlock()
			return nil
		}
		advanced := h.advanced.next()
		h.mu.Unlock()
		select {
		case <-advanced:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
