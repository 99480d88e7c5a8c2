// Package cache remembers the verdicts of one network's walks, and hands them
// to an offload.
//
// A flow is a verdict under only the bits that its walk consulted, so it
// usually serves every connection between two endpoints. Flows from one ingress
// may overlap, but then they agree, so a lookup takes the first that it finds.
//
// When the network changes, every flow is outdated at once. Each has its first
// packet walked again before it is next used, or when Revalidate gets to it.
// Flows that the change did not touch stay where they are, in the kernel too.
package cache

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/bucket"
	"github.com/weftnet/weft/datapath/internal/classifier"
	"github.com/weftnet/weft/datapath/internal/packet"
	"github.com/weftnet/weft/datapath/internal/pipeline"
)

const (
	// IdleTimeout is how long a flow outlives its last packet.
	IdleTimeout = 10 * time.Second
	// MaxFlows bounds one network's flows. Past it, a new flow evicts another.
	MaxFlows = 16384
	// maxMasks bounds the probes of one lookup. Past it, verdicts are not kept.
	maxMasks = 64

	// A network's misses may take this many steps of a walk each second, which is
	// a fraction of one core, so that they cannot crowd out other networks.
	stepsPerSecond = 4_000_000
	stepBurst      = 400_000
	stepsPerMiss   = 40 // for all that a miss costs besides the walk
	// Past that, each port or label still has this many between two calls of Age, so
	// that a flood does not starve the first packets of its network's other ports.
	spareSteps = 20_000
)

// An Offload forwards flows without the Go path.
type Offload interface {
	// Install takes a flow over, or reports that it cannot.
	Install(f *Flow) bool
	// Remove gives a flow back. On return, no new packet is forwarded by it.
	Remove(f *Flow) flow.Counters
	// Read returns what a flow has carried since it was installed.
	Read(f *Flow) flow.Counters
}

// Totals are what happened to a host's packets. All its caches share them.
type Totals struct {
	Offloaded atomic.Uint64
	Drops     [256]atomic.Uint64 // by flow.Reason
}

// A Flow is a cached verdict.
type Flow struct {
	In  pipeline.Ingress
	Key flow.Key // of the packet that was walked
	pipeline.Verdict

	packets, bytes atomic.Uint64 // on the Go path, and not yet credited
	offloaded      bool
	credited       flow.Counters // of the offload's
	total          flow.Counters
	generation     uint64 // of the cache, when the flow was last walked
	used           time.Time
	next           *Flow // with the same hash
}

// A Cache holds one network's flows. Its methods may run together, but Revalidate
// and List not with a change to the network, and Lookup only after Pause.
type Cache struct {
	network *pipeline.Network
	offload Offload // may be nil
	totals  *Totals
	steps   *bucket.Bucket

	mu         sync.RWMutex
	tables     map[pipeline.Ingress][]*table
	flows      map[*Flow]*table
	offloaded  int
	generation uint64
	paused     bool
	spared     map[pipeline.Ingress]int
}

// A table holds the flows of one ingress that have one mask.
type table struct {
	mask    flow.Key
	buckets map[uint64]*Flow
}

// New returns an empty cache.
func New(network *pipeline.Network, offload Offload, totals *Totals) *Cache {
	return &Cache{
		network: network, offload: offload, totals: totals, steps: bucket.New(stepsPerSecond, stepBurst),
		tables: map[pipeline.Ingress][]*table{}, flows: map[*Flow]*table{}, spared: map[pipeline.Ingress]int{},
	}
}

// Lookup returns the verdict for a packet, and counts the packet. It allocates
// only if it has to walk.
func (c *Cache) Lookup(in pipeline.Ingress, p *packet.Packet) *pipeline.Verdict {
	c.mu.RLock()
	if f := c.find(in, &p.Key); f != nil && f.generation == c.generation {
		f.count(len(p.Data))
		c.mu.RUnlock()
		return &f.Verdict
	}
	c.mu.RUnlock()
	return c.miss(in, p)
}

func (c *Cache) find(in pipeline.Ingress, key *flow.Key) *Flow {
	for _, t := range c.tables[in] {
		for f := t.buckets[t.hash(key)]; f != nil; f = f.next {
			if t.agree(&f.Key, key) {
				return f
			}
		}
	}
	return nil
}

func (f *Flow) count(size int) {
	f.packets.Add(1)
	f.bytes.Add(uint64(size))
}

func (t *table) hash(key *flow.Key) uint64 {
	hash := classifier.Seed
	for i, mask := range &t.mask {
		if mask != 0 {
			hash = classifier.Mix(hash, key[i]&mask)
		}
	}
	return hash
}

func (t *table) agree(a, b *flow.Key) bool {
	var diff uint64
	for i, mask := range &t.mask {
		diff |= (a[i] ^ b[i]) & mask
	}
	return diff == 0
}

var overLimit = pipeline.Verdict{Drop: flow.DropWalkLimit}

func (c *Cache) miss(in pipeline.Ingress, p *packet.Packet) *pipeline.Verdict {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.paused {
		return &overLimit
	}
	for f := c.find(in, &p.Key); f != nil; f = c.find(in, &p.Key) {
		if stays, _ := c.revalidate(f); stays {
			f.count(len(p.Data))
			return &f.Verdict
		}
	}
	spare, source := !c.steps.Take(time.Now(), stepsPerMiss), pipeline.Ingress{Port: in.Port, Label: in.Label}
	if spare && c.spared[source] >= spareSteps {
		return &overLimit
	}
	f := &Flow{In: in, Key: p.Key, Verdict: c.network.Walk(in, p), generation: c.generation}
	if spare {
		c.spared[source] += stepsPerMiss + f.Steps
	} else {
		c.steps.Charge(float64(f.Steps))
	}
	if f.count(len(p.Data)); f.Uncacheable || !c.add(f) {
		c.credit(f, flow.Counters{})
	}
	return &f.Verdict
}

func (c *Cache) add(f *Flow) bool {
	if len(c.flows) >= MaxFlows {
		for victim := range c.flows {
			c.remove(victim)
			break
		}
	}
	tables := c.tables[f.In]
	i := slices.IndexFunc(tables, func(t *table) bool { return t.mask == f.Mask })
	if i < 0 {
		if len(tables) == maxMasks {
			return false
		}
		i, tables = len(tables), append(tables, &table{f.Mask, map[uint64]*Flow{}})
		c.tables[f.In] = tables
	}
	t := tables[i]
	hash := t.hash(&f.Key)
	f.next, t.buckets[hash] = t.buckets[hash], f
	c.flows[f] = t
	c.install(f)
	return true
}

func (c *Cache) install(f *Flow) {
	if c.offload != nil && !f.offloaded && f.generation == c.generation && c.offload.Install(f) {
		f.offloaded = true
		c.offloaded++
	}
}

func (c *Cache) remove(f *Flow) {
	var last flow.Counters
	if f.offloaded {
		last = c.offload.Remove(f)
		c.offloaded--
	}
	c.credit(f, last)

	t := c.flows[f]
	delete(c.flows, f)
	hash := t.hash(&f.Key)
	head := t.buckets[hash]
	at := &head
	for *at != f {
		at = &(*at).next
	}
	*at = f.next
	if t.buckets[hash] = head; head == nil {
		delete(t.buckets, hash)
	}
	if len(t.buckets) == 0 {
		if c.tables[f.In] = slices.DeleteFunc(c.tables[f.In], func(o *table) bool { return o == t }); len(c.tables[f.In]) == 0 {
			delete(c.tables, f.In)
		}
	}
}

// credit passes a flow's new packets on to its counters and the totals, given the
// offload's counters for it, and reports whether there were any.
func (c *Cache) credit(f *Flow, offload flow.Counters) bool {
	fresh := flow.Counters{Packets: f.packets.Swap(0), Bytes: f.bytes.Swap(0)}
	if offload.Packets > f.credited.Packets {
		packets := offload.Packets - f.credited.Packets
		if f.Drop != 0 {
			c.totals.Drops[f.Drop].Add(packets)
		} else if len(f.Outputs) > 0 && f.Outputs[0].Zone == nil { // the last stage counts the packet
			c.totals.Offloaded.Add(packets)
		}
		f.CreditGates(flow.Counters{Packets: packets, Bytes: offload.Bytes - f.credited.Bytes})
		fresh.Packets += packets
		fresh.Bytes += offload.Bytes - f.credited.Bytes
		f.credited = offload
	}
	if fresh.Packets == 0 {
		return false
	}
	f.Credit(fresh)
	f.total.Packets += fresh.Packets
	f.total.Bytes += fresh.Bytes
	return true
}

// collect brings a flow's counters up to date.
func (c *Cache) collect(f *Flow) {
	var offload flow.Counters
	if f.offloaded {
		offload = c.offload.Read(f)
	}
	if c.credit(f, offload) {
		f.used = time.Time{} // for Age to stamp
	}
}

// each calls visit with the lock held, but lets packets through between flows.
func (c *Cache) each(visit func(*Flow)) {
	c.mu.RLock()
	flows := slices.Collect(maps.Keys(c.flows))
	c.mu.RUnlock()
	for _, f := range flows {
		c.mu.Lock()
		if c.flows[f] != nil {
			visit(f)
		}
		c.mu.Unlock()
	}
}

// Age brings the counters up to date, drops the flows that have been idle for
// IdleTimeout, and offers the offload again the busy flows that it refused.
func (c *Cache) Age(now time.Time) {
	c.mu.Lock()
	clear(c.spared)
	c.mu.Unlock()
	c.each(func(f *Flow) {
		switch c.collect(f); {
		case f.used.IsZero():
			f.used = now
			c.install(f)
		case now.Sub(f.used) >= IdleTimeout:
			c.remove(f)
		}
	})
}

// Collect brings the counters up to date.
func (c *Cache) Collect() { c.each(c.collect) }

// Pause stops walks until Outdate, for a change too large to hold packets up
// for. Flows go on by the old rules, and misses are dropped.
func (c *Cache) Pause() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.paused = true
}

// Outdate goes with each change to the network. From then on Lookup follows the
// new rules, and after Revalidate the offload does.
func (c *Cache) Outdate() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.generation, c.paused = c.generation+1, false
}

// Revalidate drops each flow that the network, as it is now, would not make.
// Past a burst's worth of steps, it drops the rest without asking.
func (c *Cache) Revalidate() {
	spent := 0
	c.each(func(f *Flow) {
		if spent > stepBurst && f.generation != c.generation {
			c.remove(f)
			return
		}
		_, steps := c.revalidate(f)
		spent += steps
	})
}

// revalidate reports whether the flow stays, and the steps that it took to tell.
func (c *Cache) revalidate(f *Flow) (stays bool, steps int) {
	if f.generation == c.generation {
		return true, 0
	}
	now := c.network.Walk(f.In, &packet.Packet{Key: f.Key})
	if now.Uncacheable || now.Mask.AndNot(&f.Mask) != (flow.Key{}) || !now.SameEffect(&f.Verdict) {
		c.remove(f)
		return false, now.Steps
	}
	if f.generation = c.generation; !slices.Equal(now.Counters, f.Counters) {
		c.collect(f)
		f.Counters = now.Counters
	}
	return true, now.Steps
}

// List describes the flows.
func (c *Cache) List() (flows []*hostproto.Flow) {
	c.each(func(f *Flow) {
		c.collect(f)
		msg := c.network.Describe(f.In, &f.Key, &f.Verdict)
		msg.Packets, msg.Bytes, msg.Offloaded = f.total.Packets, f.total.Bytes, f.offloaded
		flows = append(flows, msg)
	})
	return flows
}

// Evict drops the flows that come from or go to any port or host for which
// changed returns true: the offload's copies name interfaces and routes.
func (c *Cache) Evict(changed func(pipeline.Target) bool) {
	c.each(func(f *Flow) {
		leads := func(o pipeline.Output) bool { return changed(o.Target) }
		if changed(pipeline.Target{Port: f.In.Port, Host: f.In.Host}) || slices.ContainsFunc(f.Outputs, leads) || slices.ContainsFunc(f.Mirrors, leads) {
			c.remove(f)
		}
	})
}

// Len returns how many flows there are, and how many of them are offloaded.
func (c *Cache) Len() (flows, offloaded int) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return len(c.flows), c.offloaded
}
