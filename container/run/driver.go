package run

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/weftnet/weft/container"
	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
)

// A Backend is a network's hosts. Each host takes what it is given in order.
type Backend interface {
	// Commit and PacketOut do not wait for the hosts.
	Commit(c *Commit)
	PacketOut(out *hostproto.PacketOut)
	// Barrier and Count do, for a limited time.
	Barrier(ctx context.Context) error
	// Count reads the counters of a switch, or with zero of all.
	Count(ctx context.Context, sw container.SwitchID) []Reading
}

// A Vetter is a backend of which some switches can do less than others.
type Vetter interface {
	// Vet says why a switch cannot express a *flow.Rule, *flow.Group, *flow.Meter or a
	// packet-out's []flow.Action, in the topology that has the tag. It does not block.
	Vet(tag any, sw container.SwitchID, value any) error
}

// A Driver runs one app on its caller's goroutine and by its caller's clock. A
// method that returns an error, which is the app's or the context's, must be the
// last that is called.
type Driver struct {
	ctx     context.Context
	app     container.App
	backend Backend
	now     func() time.Time
	log     func(line string)
	draft   draft

	given   container.Topology // the caller's newest
	tag     any
	known   container.Topology // what the app has been told
	lent    bool               // others hold known's slices
	recheck bool               // a link's end was configured, so its peer may have changed

	inheritance *hostproto.Update // until the first topology

	inRun     bool                   // of topology events
	held      []*hostproto.PacketOut // until the run ends
	heldBytes int
	counted   int // how many of the draft's removals have their last counters

	timers                          map[string]timer
	timersSet                       uint64
	nextTimer, nextPoll, nextExpiry deadline
}

// A waker is an app that has goroutines of its own.
type waker interface {
	Wake(net container.Network) error
}

// NewDriver returns a driver of an app that knows nothing yet. Once ctx has
// ended, nothing more reaches the backend.
func NewDriver(ctx context.Context, app container.App, backend Backend, now func() time.Time, log func(line string)) *Driver {
	program := &Program{backend: backend, switches: map[container.SwitchID]*committed{}}
	d := &Driver{ctx: ctx, app: app, backend: backend, now: now, log: log, lent: true, draft: draft{program: program}}
	d.draft.vet = d.vet
	return d
}

func (d *Driver) vet(sw container.SwitchID, value any) error {
	if v, ok := d.backend.(Vetter); ok {
		if err := v.Vet(d.tag, sw, value); err != nil {
			return fmt.Errorf("%w: %w", container.ErrUnsupported, err)
		}
	}
	return nil
}

// Program returns what the app has committed.
func (d *Driver) Program() *Program { return d.draft.program }

// SetTopology tells the app how t differs from what it knows, and commits its
// answer with the tag. It keeps t's slices.
func (d *Driver) SetTopology(t container.Topology, tag any) error {
	if err := d.catchUp(); err != nil {
		return err
	}
	d.given, d.tag = t, tag
	return d.runTopology()
}

// PacketIn gives the app a frame, unless its switch or port has gone.
func (d *Driver) PacketIn(in *hostproto.PacketIn) error {
	if err := d.catchUp(); err != nil {
		return err
	}
	s := d.draft.switches[container.SwitchID(in.Switch)]
	if s == nil || in.InPort != 0 && s.get(portKey(flow.Port(in.InPort))) == nil {
		return nil
	}
	return d.answer(container.PacketIn{
		Switch: s.ID, InPort: flow.Port(in.InPort), Frame: in.Frame,
		Table: uint8(in.Table), Cookie: in.Cookie, TableMiss: in.TableMiss, Metadata: in.Metadata, TunnelID: in.TunnelId,
	})
}

// Wake calls the app's Wake method, if it has one.
func (d *Driver) Wake() error {
	app, ok := d.app.(waker)
	if !ok {
		return nil
	}
	if err := d.catchUp(); err != nil {
		return err
	}
	if err := app.Wake(network{d}); err != nil {
		return err
	}
	return d.flush()
}

// Next returns when Tick may next have work, if ever.
func (d *Driver) Next() (at time.Time, ok bool) {
	if d.recheck || len(d.draft.removals) > 0 {
		return d.now(), true
	}
	var next deadline
	for _, other := range [...]deadline{d.nextTimer, d.nextPoll, d.nextExpiry} {
		if other.set {
			next.noLaterThan(other.at)
		}
	}
	return next.at, next.set
}

// Tick does one round of what is due: timeouts, the events that the app's own
// changes have caused, and timers.
func (d *Driver) Tick() error {
	now := d.now()
	if err := d.expire(now); err != nil {
		return err
	}
	if err := d.catchUp(); err != nil {
		return err
	}
	return d.fireTimers(now)
}

// catchUp delivers the events that wait. Those that they cause wait in turn.
func (d *Driver) catchUp() error {
	p := d.draft.program
	for range len(d.draft.removals) {
		r := d.draft.removals[0]
		d.draft.removals[0], d.draft.removals = removal{}, d.draft.removals[1:]
		d.draft.bytes -= r.entry.size
		d.counted--
		if d.draft.switches[r.sw] == nil {
			continue
		}
		event := container.RuleRemoved{Switch: r.sw, Rule: *r.entry.rule(), Cause: r.cause}
		event.Rule.Actions, event.Rule.Deferred = clone(event.Rule.Actions), clone(event.Rule.Deferred)
		p.counting.Lock()
		event.Counters = r.entry.life.total(0)
		p.counting.Unlock()
		if err := d.answer(event); err != nil {
			return err
		}
	}
	if d.recheck {
		return d.runTopology()
	}
	return nil
}

func (d *Driver) handle(event container.Event) error {
	return cmp.Or(d.app.Handle(network{d}, event), d.ctx.Err())
}

func (d *Driver) answer(event container.Event) error {
	if err := d.handle(event); err != nil {
		return err
	}
	return d.flush()
}

// flush commits the draft, if it has anything.
func (d *Driver) flush() error {
	if len(d.draft.touched) == 0 && len(d.held) == 0 {
		return d.ctx.Err()
	}
	return d.commit(d.inRun)
}

// commit tells the backend only of edits, unless it answers a topology.
func (d *Driver) commit(topology bool) error {
	d.countRemovals()
	if err := d.ctx.Err(); err != nil {
		return err
	}
	c := d.draft.commit()
	if c.Tag, c.Partial = d.tag, d.inRun; topology || len(c.Edits) > 0 || c.Program.commits == 0 {
		d.backend.Commit(c)
	}
	c.Publish()
	for _, out := range d.held {
		d.backend.PacketOut(out)
	}
	d.held, d.heldBytes = nil, 0
	return nil
}

// countRemovals reads the counters of rules that went with a group or a meter,
// while the hosts still have them.
func (d *Driver) countRemovals() {
	p := d.draft.program
	var switches []container.SwitchID
	for _, r := range d.draft.removals[d.counted:] {
		if r.entry.life.born <= p.commits {
			switches = append(switches, r.sw)
		}
	}
	if d.counted = len(d.draft.removals); switches != nil {
		p.counting.Lock()
		defer p.counting.Unlock()
		p.count(d.ctx, d.backend, oneOrAll(switches))
	}
}

// Stats is Network.Stats. A host that does not answer counts as it last did.
func (d *Driver) Stats(sw container.SwitchID) (container.Stats, error) {
	s, err := d.draft.find(sw)
	if err == nil && !d.inRun {
		err = d.flush()
	}
	if err != nil {
		return container.Stats{}, err
	}
	p := d.draft.program
	p.counting.Lock()
	defer p.counting.Unlock()
	p.count(d.ctx, d.backend, sw)
	return s.stats(), d.ctx.Err()
}
