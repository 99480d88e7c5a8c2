package translate

import (
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	of "github.com/weftnet/weft/datapath/openflow"
)

const (
	labelBytes = 4
	// maxLeaving bounds the departures of which a switch has not told yet.
	maxLeaving = 1 << 16
	// maxSingles is how many groups or meters are asked about one by one.
	maxSingles = 32
)

// A departure is an entry that has been deleted, and whose last counts are still to come.
type departure struct {
	tally tally
	rule  *rule // if that lives on in other entries
}

func (s *Switch) depart(n *network, e *entry) {
	if len(s.leaving) >= maxLeaving {
		clear(s.leaving)
	}
	d := departure{tally: e.tally}
	if e.rule != nil {
		if r := n.rules[e.rule.key()]; r != nil && !r.afresh && len(r.entries) > 0 {
			d.rule = r
		}
	}
	put(&s.leaving, cookieOf(n.id, e.serial), d)
}

// FlowRemoved keeps a removed entry's counts, and puts back one that somebody else removed.
func (s *Switch) FlowRemoved(m *of.FlowRemoved) []of.Message {
	id, serial, ours := splitCookie(m.Cookie)
	d, expected := s.leaving[m.Cookie]
	delete(s.leaving, m.Cookie)
	n := s.networks[id]
	if id == 0 {
		n = s.own
	}
	if !ours || n == nil {
		return nil
	}
	var again []of.Message
	if e := n.serials[serial]; !expected && e != nil {
		d, again = departure{e.tally, e.rule}, []of.Message{e.message(id, of.FlowAdd)}
	}
	if d.rule != nil {
		d.rule = n.rules[d.rule.key()]
	}
	switch count := counted(m.Counters); {
	case d.rule != nil:
		d.rule.carried = sum(d.rule.carried, count)
	case count.Packets > 0 && n.hasCounter(d.tally):
		put(&n.carried, d.tally, sum(n.carried[d.tally], count))
	}
	return again
}

func (n *network) hasCounter(t tally) bool {
	sw := n.running[t.sw]
	isPort := t.kind == hostproto.Counter_KIND_PORT_RECEIVE || t.kind == hostproto.Counter_KIND_PORT_SEND
	return sw != nil && (!isPort || sw.port(flow.Port(t.id)) != nil)
}

func sum(a, b flow.Counters) flow.Counters {
	return flow.Counters{Packets: a.Packets + b.Packets, Bytes: a.Bytes + b.Bytes}
}

func counted(c flow.Counters) flow.Counters {
	if c.Packets == of.Uncounted {
		return flow.Counters{}
	}
	if c.Bytes == of.Uncounted {
		c.Bytes = 0
	}
	return c
}

// StatsRequests returns what to ask the switch for a Query.Stats.
func (s *Switch) StatsRequests(network int64) []*of.MultipartRequest {
	n := s.networks[network]
	if n == nil || len(n.running) == 0 {
		return nil
	}
	var groups, meters []*of.MultipartRequest
	for _, t := range n.things {
		switch {
		case t.tally.sw == 0 || t.wire == "":
		case t.name.isMeter():
			meters = append(meters, &of.MultipartRequest{Type: of.MultipartMeterStats, Meter: flow.MeterID(t.id)})
		default:
			groups = append(groups, &of.MultipartRequest{Type: of.MultipartGroupStats, Group: flow.GroupID(t.id)})
		}
	}
	if len(groups) > maxSingles {
		groups = []*of.MultipartRequest{{Type: of.MultipartGroupStats, Group: of.AllGroups}}
	}
	if len(meters) > maxSingles {
		meters = []*of.MultipartRequest{{Type: of.MultipartMeterStats, Meter: of.AllMeters}}
	}
	flows := of.FlowFilter{Table: of.AllTables, OutPort: of.AnyPort, OutGroup: of.AnyGroup, Cookie: cookieOf(network, 0), CookieMask: ^serialMask}
	return slices.Concat([]*of.MultipartRequest{{Type: of.MultipartFlows, Filter: flows}}, groups, meters)
}

// A counter is a tally, or a rule's, a bucket's or a band's.
type counter struct {
	tally
	index uint32
	rule  *rule
}

type counters map[counter]flow.Counters

func (cs counters) add(c counter, count flow.Counters) {
	if count = counted(count); count.Packets == 0 {
		return
	}
	cs[c] = sum(cs[c], count)
	switch c.kind {
	case hostproto.Counter_KIND_RULE:
		cs.add(counter{tally: tally{c.sw, c.id, hostproto.Counter_KIND_TABLE_MATCH}}, count)
	case hostproto.Counter_KIND_TABLE_MATCH:
		cs.add(counter{tally: tally{c.sw, c.id, hostproto.Counter_KIND_TABLE_LOOKUP}}, count)
	}
}

func (cs counters) addRule(r *rule, count flow.Counters) {
	cs.add(counter{tally{r.sw, uint32(r.Table), hostproto.Counter_KIND_RULE}, uint32(r.Priority), r}, count)
}

func (cs counters) addThing(t *thing, count flow.Counters, parts []flow.Counters, kind hostproto.Counter_Kind) {
	if t == nil {
		return
	}
	if cs.add(counter{tally: t.tally}, count); t.tally.kind != hostproto.Counter_KIND_PORT_SEND {
		for i, part := range parts {
			cs.add(counter{tally: tally{t.tally.sw, t.tally.id, kind}, index: uint32(i)}, part)
		}
	}
}

// Counters answers the query from all parts of the replies to those requests.
func (s *Switch) Counters(network int64, q *hostproto.Query_Stats, replies []*of.MultipartReply) (all []*hostproto.Counter) {
	n := s.networks[network]
	if n == nil {
		return nil
	}
	cs, groups, meters := counters{}, map[uint32]*thing{}, map[uint32]*thing{}
	for _, t := range n.things {
		if t.name.isMeter() {
			meters[t.id] = t
		} else {
			groups[t.id] = t
		}
	}
	for t, count := range n.carried {
		cs.add(counter{tally: t}, count)
	}
	for _, r := range n.rules {
		cs.addRule(r, r.carried)
	}
	for _, reply := range replies {
		for i := range reply.Flows {
			id, serial, ours := splitCookie(reply.Flows[i].Cookie)
			if e := n.serials[serial]; !ours || id != network || e == nil {
				continue
			} else if e.rule != nil {
				cs.addRule(e.rule, reply.Flows[i].Counters)
			} else {
				cs.add(counter{tally: e.tally}, reply.Flows[i].Counters)
			}
		}
		for _, g := range reply.GroupStats {
			cs.addThing(groups[uint32(g.Group)], g.Counters, g.Buckets, hostproto.Counter_KIND_BUCKET)
		}
		for _, m := range reply.MeterStats {
			cs.addThing(meters[uint32(m.Meter)], m.Counters, m.Bands, hostproto.Counter_KIND_BAND)
		}
	}
	labelledOnly := map[int64]bool{}
	for id, sw := range n.running {
		labelledOnly[id] = !slices.ContainsFunc(sw.ports, func(p *virtualPort) bool { return !p.isLabelled() })
	}
	for c, count := range cs {
		if !n.hasCounter(c.tally) || q.GetSwitch() != 0 && q.GetSwitch() != c.sw {
			continue
		}
		if !n.reparses && (labelledOnly[c.sw] || n.running[c.sw].port(c.inPort()).isLabelled()) {
			count.Bytes -= min(count.Bytes, labelBytes*count.Packets)
		}
		msg := &hostproto.Counter{Kind: c.kind, Switch: c.sw, Id: c.id, Index: c.index, Packets: count.Packets, Bytes: count.Bytes}
		if c.rule != nil {
			msg.Match, _ = c.rule.Match.MarshalBinary() // it was validated
		}
		all = append(all, msg)
	}
	return all
}

// inPort returns the port on which all that a counter counts came in, or zero. A switch
// counts a frame at the length that it last parsed, so with its label, if it had one.
func (c counter) inPort() flow.Port {
	if c.kind == hostproto.Counter_KIND_PORT_RECEIVE {
		return flow.Port(c.id)
	}
	if c.rule != nil {
		for t := range c.rule.Match.Terms() {
			if t.Field == flow.InPort {
				return flow.Port(t.Value.Lo)
			}
		}
	}
	return 0
}

func (p *virtualPort) isLabelled() bool { return p != nil && len(p.in) > 0 && p.in[0].label != 0 }
