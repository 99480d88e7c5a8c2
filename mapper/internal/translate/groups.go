package translate

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	of "github.com/weftnet/weft/datapath/openflow"
)

func groupName(k keyed, c class) name {
	return kindGroup.name(uint64(k.sw), uint64(k.id), uint64(c.in), uint64(c.port))
}

func meterName(k keyed) name { return kindMeter.name(uint64(k.sw), uint64(k.id)) }

func sortedKeys[T any](m map[keyed]T) []keyed {
	return slices.SortedFunc(maps.Keys(m), func(a, b keyed) int { return cmp.Or(cmp.Compare(a.sw, b.sw), cmp.Compare(a.id, b.id)) })
}

// groupsAndMeters compiles those of every virtual switch that runs here.
func (b *build) groupsAndMeters() {
	n := b.n
	for _, k := range sortedKeys(n.meters) {
		if before := b.err; b.running[k.sw] != nil {
			b.meter(k)
			b.about(before, func() string { return fmt.Sprintf("meter %d of switch %q", k.id, n.switches[k.sw].Name) })
		}
	}
	for _, k := range sortedKeys(n.groups) {
		if before := b.err; b.running[k.sw] != nil {
			(&compiler{build: b, sw: b.running[k.sw]}).group(flow.GroupID(k.id))
			b.about(before, func() string { return fmt.Sprintf("group %d of switch %q", k.id, n.switches[k.sw].Name) })
		}
	}
	if b.keep && b.topology {
		b.keepPortGroups()
	}
}

// meter returns the id of a tenant's meter, or zero if there is none.
func (b *build) meter(k keyed) uint32 {
	m := b.n.meters[k]
	if m == nil {
		return 0
	}
	if id := b.have(meterName(k)); id != 0 {
		return id
	}
	full, least := flow.Meter{ID: m.ID, PerPacket: m.PerPacket, Bands: slices.Clone(m.Bands)}, uint32(minBurst)
	if m.PerPacket {
		least = 1
	}
	if len(m.Bands) == 0 { // it only counts, but switches want a band
		full.Bands = []flow.Band{{Rate: math.MaxInt32}}
	}
	for i, band := range full.Bands {
		full.Bands[i].Burst = cmp.Or(band.Burst, max(band.Rate/10, least))
	}
	converted, err := of.MeterFrom(full)
	if err != nil {
		b.fail(err)
	}
	return b.thing(meterName(k), &of.MeterMod{Meter: converted}, tally{k.sw, k.id, hostproto.Counter_KIND_METER},
		&hostproto.Update{Meters: []*hostproto.Meter{hostproto.EncodeMeter(k.sw, *m)}})
}

func bucket(actions ...of.Action) of.Bucket {
	return of.Bucket{WatchPort: of.AnyPort, WatchGroup: of.AnyGroup, Actions: actions}
}

// idle returns a group that sends nothing. With a bucket it is always live, and
// without one never.
func (b *build) idle(live bool) uint32 {
	name, mod := kindGroup.name(0), &of.GroupMod{}
	if live {
		name, mod.Buckets = kindGroup.name(1), []of.Bucket{bucket()}
	}
	return b.thing(name, mod, tally{}, nil)
}

// group returns the id of a tenant's group, for the compiler's class of frames.
func (c *compiler) group(id flow.GroupID) uint32 {
	c.dependent = true
	k := keyed{c.sw.id, uint32(id)}
	g, name := c.n.groups[k], groupName(k, c.class)
	if g == nil {
		return c.idle(false)
	}
	if id := c.have(name); id != 0 {
		return id
	}
	if id, seen := c.groups[name]; seen {
		if id == 0 {
			c.fail(errors.New("on an OpenFlow switch, groups cannot lead to or watch each other in a ring"))
		}
		return id
	}
	put(&c.groups, name, 0)
	mod, count := &of.GroupMod{Group: of.Group{Type: g.Type, Buckets: c.buckets(g)}}, tally{k.sw, k.id, hostproto.Counter_KIND_GROUP}
	if c.class == (class{}) {
		return c.thing(name, mod, count, &hostproto.Update{Groups: []*hostproto.Group{hostproto.EncodeGroup(k.sw, *g)}})
	}
	// A class has a copy only if it needs one.
	usual := compiler{build: c.build, sw: c.sw}
	if slices.EqualFunc(mod.Buckets, usual.buckets(g), func(a, b of.Bucket) bool { return sameActions(a.Actions, b.Actions) }) {
		c.groups[name] = usual.group(id)
		return c.groups[name]
	}
	return c.thing(name, mod, count, nil)
}

// sameActions compares two translations of one list.
func sameActions(a, b of.Actions) bool {
	return slices.EqualFunc(a, b, func(a, b of.Action) bool { return a.Type == b.Type && a.Port == b.Port && a.Group == b.Group })
}

func (c *compiler) buckets(g *flow.Group) (buckets []of.Bucket) {
	weighted := false
	for i, virtual := range g.Buckets {
		actions, err := draftBucket(virtual.Actions)
		if err != nil {
			c.fail(fmt.Errorf("bucket %d: %w", i, err))
		}
		b := bucket(c.actions(nil, actions, true)...)
		if g.Type == flow.GroupSelect || g.Type == flow.GroupFailover {
			if live := c.watch(&b, &virtual, g.Type); live && g.Type == flow.GroupSelect {
				b.Weight, weighted = virtual.Weight, weighted || virtual.Weight > 0
			}
		}
		buckets = append(buckets, b)
	}
	if g.Type == flow.GroupSelect && !weighted {
		for i := range buckets {
			buckets[i].Weight = 1
		}
	}
	if g.Type == flow.GroupSelect && c.s.keepsNotes() && len(buckets) > 0 {
		return c.hashInPlace(buckets)
	}
	return buckets
}

// watch has a bucket follow the liveness of what the tenant's watches, and reports
// whether it can be live. The switch sees to its own ports, and to groups. A link's
// state is the controller's to tell: it is up while its path is being repaired.
func (c *compiler) watch(b *of.Bucket, virtual *flow.Bucket, t flow.GroupType) bool {
	p := c.sw.port(virtual.WatchPort)
	switch up := p != nil && p.live; {
	case up && p.out.port != 0 && p.out.label == 0:
		b.WatchPort = p.out.port
	case up || virtual.WatchPort == 0 && virtual.WatchGroup == nil:
		if t == flow.GroupFailover { // whose buckets must watch something
			b.WatchGroup = flow.GroupID(c.idle(true))
		}
	case virtual.WatchGroup != nil && c.n.groups[keyed{c.sw.id, uint32(*virtual.WatchGroup)}] != nil:
		b.WatchGroup = flow.GroupID((&compiler{build: c.build, sw: c.sw}).group(*virtual.WatchGroup))
	default:
		b.WatchGroup = flow.GroupID(c.idle(false))
		return false
	}
	return true
}
