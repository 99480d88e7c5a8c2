package run

import (
	"cmp"
	"context"
	"slices"

	"github.com/weftnet/weft/container"
	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
)

// A Reading is one host's counters.
type Reading struct {
	Host     int64
	Counters []*hostproto.Counter
	// Silent says that the host may be forwarding, but did not answer.
	Silent bool
}

// A tally adds up how much each host's counter has grown, so it does not fall
// when a host restarts, is silent or leaves.
type tally struct {
	total  flow.Counters
	shares []share
}

// A share is a host's counter as it was last read.
type share struct {
	host  int64
	round uint64
	last  flow.Counters
}

func (t *tally) read(host int64, round uint64, now flow.Counters) {
	i := slices.IndexFunc(t.shares, func(s share) bool { return s.host == host })
	if i < 0 {
		i, t.shares = len(t.shares), append(t.shares, share{})
	}
	last := t.shares[i].last
	if now.Packets < last.Packets || now.Bytes < last.Bytes { // it started again
		last = flow.Counters{}
	}
	t.total.Packets += now.Packets - last.Packets
	t.total.Bytes += now.Bytes - last.Bytes
	t.shares[i] = share{host, round, now}
}

// total returns one of a life's counters. The caller holds Program.counting.
func (l *life) total(slot int) flow.Counters {
	if slot >= len(l.tallies) {
		return flow.Counters{}
	}
	return l.tallies[slot].total
}

// count brings the tallies of a switch, or with zero of all, up to date. It
// returns the hosts that did not answer. The caller holds p.counting.
func (p *Program) count(ctx context.Context, hosts Backend, sw container.SwitchID) (silent []int64) {
	p.mu.RLock()
	asked := p.commits
	p.mu.RUnlock()
	readings := hosts.Count(ctx, sw)

	p.mu.RLock()
	defer p.mu.RUnlock()
	p.round++
	for _, r := range readings {
		if r.Silent {
			silent = append(silent, r.Host)
			continue
		}
		for _, c := range r.Counters {
			// What was born since the question is not what the host counted.
			if l, slot := p.switches[container.SwitchID(c.Switch)].owner(c); l != nil && l.born <= asked {
				l.tallies = append(l.tallies, make([]tally, max(slot+1-len(l.tallies), 0))...)
				l.tallies[slot].read(r.Host, p.round, flow.Counters{Packets: c.Packets, Bytes: c.Bytes})
			}
		}
	}

	// A host that has left, or that left a counter out, will start from zero.
	forget := func(l *life) {
		for i := range l.tallies {
			t := &l.tallies[i]
			t.shares = slices.DeleteFunc(t.shares, func(s share) bool { return s.round != p.round && !slices.Contains(silent, s.host) })
		}
	}
	for id, s := range p.switches {
		if sw != 0 && id != sw {
			continue
		}
		for _, e := range s.entries {
			forget(e.life)
		}
		for _, l := range s.tables {
			forget(l)
		}
	}
	return silent
}

// owner returns where a host's counter belongs, or nil.
func (s *committed) owner(c *hostproto.Counter) (l *life, slot int) {
	if s == nil {
		return nil, 0
	}
	var k key
	switch c.Kind {
	case hostproto.Counter_KIND_RULE:
		if k = (key{kind: kindRule, table: uint8(c.Id), priority: uint16(c.Index)}); k.match.UnmarshalBinary(c.Match) != nil {
			return nil, 0
		}
	case hostproto.Counter_KIND_TABLE_LOOKUP, hostproto.Counter_KIND_TABLE_MATCH:
		if s.tables[uint8(c.Id)] == nil {
			set(&s.tables, uint8(c.Id), &life{})
		}
		return s.tables[uint8(c.Id)], int(c.Kind - hostproto.Counter_KIND_TABLE_LOOKUP)
	case hostproto.Counter_KIND_PORT_RECEIVE, hostproto.Counter_KIND_PORT_SEND:
		k, slot = portKey(flow.Port(c.Id)), int(c.Kind-hostproto.Counter_KIND_PORT_RECEIVE)
	case hostproto.Counter_KIND_GROUP:
		k = groupKey(flow.GroupID(c.Id))
	case hostproto.Counter_KIND_BUCKET:
		k, slot = groupKey(flow.GroupID(c.Id)), 1+int(min(c.Index, flow.MaxBuckets))
	case hostproto.Counter_KIND_METER:
		k = meterKey(flow.MeterID(c.Id))
	case hostproto.Counter_KIND_BAND:
		k, slot = meterKey(flow.MeterID(c.Id)), 1+int(min(c.Index, flow.MaxBands))
	default:
		return nil, 0
	}
	if e := s.entries[k]; e != nil {
		return e.life, slot
	}
	return nil, 0
}

// A Listing is what a switch holds, with what each thing has counted on all hosts.
type Listing struct {
	Rules  []Counted[flow.Rule] // in the order of Program.Rules
	Groups []Counted[flow.Group]
	Meters []Counted[flow.Meter]
}

// Counted is a rule, group or meter, which is read only, with its counters.
type Counted[T any] struct {
	Value T
	container.PartStats
}

// Count reads the hosts' counters now, so that what one has counted outlasts its part
// in the network.
func (p *Program) Count(ctx context.Context) {
	if p != nil {
		p.counting.Lock()
		defer p.counting.Unlock()
		p.count(ctx, p.backend, 0)
	}
}

// List asks the hosts for their counters. It also returns those that did not answer.
func (p *Program) List(ctx context.Context) (listings map[container.SwitchID]Listing, silent []int64) {
	if p == nil {
		return nil, nil
	}
	p.counting.Lock()
	silent = p.count(ctx, p.backend, 0)
	listings = map[container.SwitchID]Listing{}
	p.mu.RLock()
	for id, s := range p.switches {
		var l Listing
		for _, e := range s.entries {
			switch v := e.value.(type) {
			case *flow.Rule:
				l.Rules = append(l.Rules, Counted[flow.Rule]{*v, e.life.withParts(0)})
			case *flow.Group:
				l.Groups = append(l.Groups, Counted[flow.Group]{*v, e.life.withParts(len(v.Buckets))})
			case *flow.Meter:
				l.Meters = append(l.Meters, Counted[flow.Meter]{*v, e.life.withParts(len(v.Bands))})
			}
		}
		listings[id] = l
	}
	p.mu.RUnlock()
	p.counting.Unlock()
	for _, l := range listings {
		slices.SortFunc(l.Rules, func(a, b Counted[flow.Rule]) int { return compareRules(&a.Value, &b.Value) })
		slices.SortFunc(l.Groups, func(a, b Counted[flow.Group]) int { return cmp.Compare(a.Value.ID, b.Value.ID) })
		slices.SortFunc(l.Meters, func(a, b Counted[flow.Meter]) int { return cmp.Compare(a.Value.ID, b.Value.ID) })
	}
	return listings, silent
}

// stats returns the switch's tallies. The caller holds Program.counting.
func (s *switchDraft) stats() container.Stats {
	stats := container.Stats{
		Rules: map[flow.RuleID]flow.Counters{}, Tables: map[uint8]container.TableStats{}, Ports: map[flow.Port]container.PortStats{},
		Groups: map[flow.GroupID]container.PartStats{}, Meters: map[flow.MeterID]container.PartStats{},
	}
	for id, l := range s.base.tables {
		stats.Tables[id] = container.TableStats{Lookups: l.total(0).Packets, Matches: l.total(1).Packets}
	}
	for k, e := range s.all() {
		switch v := e.value.(type) {
		case *flow.Rule:
			table := stats.Tables[v.Table]
			table.Rules++
			if stats.Tables[v.Table] = table; e.life.tallies != nil {
				stats.Rules[v.ID()] = e.life.total(0)
			}
		case *flow.Group:
			stats.Groups[v.ID] = e.life.withParts(len(v.Buckets))
		case *flow.Meter:
			stats.Meters[v.ID] = e.life.withParts(len(v.Bands))
		case flow.PortConfig:
			stats.Ports[flow.Port(k.id)] = container.PortStats{Received: e.life.total(0), Sent: e.life.total(1)}
		}
	}
	return stats
}

func (l *life) withParts(n int) container.PartStats {
	stats := container.PartStats{Counters: l.total(0), Parts: make([]flow.Counters, n)}
	for i := range n {
		stats.Parts[i] = l.total(1 + i)
	}
	return stats
}
