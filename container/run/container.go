// Package run runs apps.
//
// A Driver gives one app its events and keeps the promises of container.Network.
// It has no goroutine or clock of its own, so tests drive the code that the
// controller does. The app edits a draft; a Commit moves the draft into the
// Program, which is all that hosts and people ever see. Each new app has a new
// Program, so one that fails or hangs cannot spoil its successor's.
//
// A Container puts a Driver on a goroutine, and contains it: it bounds what waits
// for the app, paces what the app asks of the hosts, reports a stall, and replaces
// an app that fails.
package run

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"sync"
	"time"

	"github.com/weftnet/weft/container"
	"github.com/weftnet/weft/datapath/hostproto"
)

const (
	firstPause = 100 * time.Millisecond // before a failed app is replaced; it doubles
	lastPause  = 30 * time.Second

	maxPacketIns     = 1024
	maxPacketInBytes = 2 << 20
)

// A Factory makes an app that knows nothing yet. ctx ends with that app's life.
//
// An app that has goroutines of its own may call wake from any of them. Its
// method Wake(container.Network) error is then called as Handle is, once for any
// number of wakes. If it has a method Status() (state, problem string), which any
// goroutine may call and which must not block, that adds to the container's Status.
type Factory func(ctx context.Context, wake func()) (container.App, error)

// Config describes a container.
type Config struct {
	NewApp  Factory
	Backend Backend
	// Inherit, if set, returns what a host holds from the same app under an earlier
	// controller, or nil. It is called once, before the first app's first event, and
	// may block. What it returns need not be valid.
	Inherit func(ctx context.Context) *hostproto.Update
	// Log takes the app's lines and failures.
	Log *Log
	// Logger takes its failures too, for the operator. Nil means slog's default.
	Logger *slog.Logger
}

// A Container runs one network's app on a goroutine of its own.
//
// Of topologies its queue holds one, the newest, and the events are the difference
// between that and the one that the app knows. So the queue has a bound, yet never
// blocks its writer or loses a change: a slow app just skips states that no longer
// hold. A new app starts from the empty topology by the same path.
//
// Most apps wait for the next topology and nothing else. Their goroutines end
// meanwhile, since thousands of stacks would weigh as much as their rules.
type Container struct {
	config Config
	hosts  *pacer
	work   chan struct{}

	mu          sync.Mutex
	newest      *tagged
	packetIns   []*hostproto.PacketIn
	packetBytes int
	dropped     uint64
	woken       bool
	refused     *refusal
	resume      func() // set while the app has no goroutine

	app      container.App // nil between lives
	answered bool          // it has answered a topology
	busy     stopwatch     // over the event that it is handling
	failure  error         // of the last app, until a new one answers
	restarts int
}

type tagged struct {
	container.Topology
	tag any
}

// Start starts a container, which runs until ctx ends. It cannot interrupt an
// app: one that never returns keeps the goroutine. A call to the backend that was
// under way when ctx ended may still arrive.
func Start(ctx context.Context, config Config) *Container {
	config.Logger = cmp.Or(config.Logger, slog.Default())
	c := &Container{config: config, work: make(chan struct{}, 1)}
	c.hosts = newPacer(ctx, c)
	go c.begin(ctx, 0)
	return c
}

// Update makes t the network's topology, without waiting for the app. The
// container keeps t's slices. A Commit follows, with this tag or a later one.
func (c *Container) Update(t container.Topology, tag any) {
	c.enqueue(func() { c.newest = &tagged{t, tag} })
}

// PacketIn queues a frame for the app, or drops and counts it.
func (c *Container) PacketIn(in *hostproto.PacketIn) {
	c.enqueue(func() {
		if len(c.packetIns) >= maxPacketIns || c.packetBytes+len(in.Frame) > maxPacketInBytes || c.app == nil && c.failure != nil {
			c.dropped++
			return
		}
		c.packetIns, c.packetBytes = append(c.packetIns, in), c.packetBytes+len(in.Frame)
	})
}

func (c *Container) enqueue(add func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if add(); c.resume != nil {
		go c.resume()
		c.resume = nil
		return
	}
	select {
	case c.work <- struct{}{}:
	default:
	}
}

func (c *Container) locked(f func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f()
}

// A term is one app's time in a container.
type term struct {
	ctx    context.Context
	end    context.CancelFunc
	began  time.Time
	pause  time.Duration // that came before it
	driver *Driver       // nil until the app is made
	known  *tagged

	alarm   *time.Timer
	alarmAt time.Time
}

var (
	errIdle   = errors.New("it has nothing to do until something is enqueued")
	errGoexit = errors.New("it ended its goroutine")
)

// begin starts a new app after a pause.
func (c *Container) begin(ctx context.Context, pause time.Duration) {
	if !sleep(ctx, pause) {
		return
	}
	if pause > 0 {
		c.config.Log.Note("restarting the app")
	}
	t := &term{began: time.Now(), pause: pause}
	t.ctx, t.end = context.WithCancel(ctx)
	c.run(ctx, t)
}

// run runs an app until it is idle or fails. Its successor gets a new goroutine,
// since there is no recovering from runtime.Goexit.
func (c *Container) run(ctx context.Context, t *term) {
	err, pause := errGoexit, t.pause
	defer func() {
		if err == errIdle {
			return
		}
		t.end()
		logger := c.config.Logger
		if p := recover(); p != nil {
			err, logger = fmt.Errorf("panic: %v", p), logger.With("stack", string(debug.Stack()))
		}
		if ctx.Err() != nil {
			return
		}
		if time.Since(t.began) > lastPause {
			pause = 0
		}
		pause = min(max(2*pause, firstPause), lastPause)
		cause := cut(err.Error(), maxLine)
		logger.Error("the app failed; its rules stay until it restarts", "error", cause, "pause", pause)
		c.config.Log.Note(fmt.Sprintf("the app failed, and restarts in %v: %s", pause, cause))
		c.locked(func() {
			c.app, c.answered, c.busy, c.failure = nil, false, stopwatch{}, errors.New(cause)
			c.restarts++
			c.dropped += uint64(len(c.packetIns))
			c.packetIns, c.packetBytes = nil, 0
		})
		go c.begin(ctx, pause)
	}()
	for {
		if failed := c.serve(t); failed != errIdle || c.park(func() { c.run(ctx, t) }) {
			err = failed
			return
		}
	}
}

// park leaves it to the next enqueue to resume the app, unless one has just come.
func (c *Container) park(resume func()) (parked bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	select {
	case <-c.work:
		return false
	default:
		c.resume = resume
		return true
	}
}

// sleep reports whether ctx has lasted.
func sleep(ctx context.Context, pause time.Duration) bool {
	if pause > 0 {
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
	return ctx.Err() == nil
}

// serve runs an app until it is idle or fails, or its term ends. Each kind of work
// gets a turn in every round, so none can starve another.
func (c *Container) serve(t *term) (err error) {
	ctx := t.ctx
	if t.driver == nil {
		app, err := c.config.NewApp(ctx, func() { c.enqueue(func() { c.woken = true }) })
		if err != nil {
			return err
		}
		c.locked(func() { c.app = app })
		t.driver = NewDriver(ctx, timedApp{c, app}, c.hosts, time.Now, c.config.Log.print)
		t.driver.Program().backend = c.config.Backend // what people ask of it is not paced
	}
	d := t.driver
	for err == nil && ctx.Err() == nil {
		newest, woken, in, refused := c.dequeue()
		at, timed := d.Next()
		due := timed && !at.After(time.Now())
		if newest == t.known && !woken && in == nil && refused == nil && !due {
			if !timed {
				return errIdle
			}
			t.wait(c.work, at)
			continue
		}
		if inherit := c.config.Inherit; inherit != nil {
			c.config.Inherit = nil
			d.Inherit(inherit(ctx))
			c.locked(func() { newest = c.newest }) // time has passed
		}
		if newest != t.known {
			if t.known, err = newest, d.SetTopology(newest.Topology, newest.tag); err == nil {
				c.locked(func() { c.answered, c.failure = true, nil })
			}
		}
		if err == nil && refused != nil {
			err = d.refuse(refused)
		}
		if err == nil && due {
			err = d.Tick()
		}
		if err == nil && woken {
			err = d.Wake()
		}
		if err == nil && in != nil {
			err = d.PacketIn(in)
		}
	}
	return cmp.Or(err, ctx.Err())
}

// dequeue takes a round's work. All waits for the first topology.
func (c *Container) dequeue() (newest *tagged, woken bool, in *hostproto.PacketIn, refused *refusal) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.newest == nil {
		return nil, false, nil, nil
	}
	if woken, c.woken = c.woken, false; len(c.packetIns) > 0 {
		in, c.packetIns[0], c.packetIns = c.packetIns[0], nil, c.packetIns[1:]
		c.packetBytes -= len(in.Frame)
	}
	refused, c.refused = c.refused, nil
	return c.newest, woken, in, refused
}

// wait leaves the alarm as it is between events, since most do not move it.
func (t *term) wait(work <-chan struct{}, until time.Time) {
	if t.alarm == nil {
		t.alarm = time.NewTimer(time.Until(until))
	} else if until != t.alarmAt {
		t.alarm.Reset(time.Until(until))
	}
	t.alarmAt = until
	select {
	case <-work:
	case <-t.alarm.C:
		t.alarmAt = time.Time{}
	case <-t.ctx.Done():
	}
}
