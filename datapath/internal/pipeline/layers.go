package pipeline

import (
	"fmt"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/conntrack"
	"github.com/weftnet/weft/datapath/internal/packet"
)

// This file is the part of a walk that passes a port's layers.
//
// What a stateful layer does depends on the packet's connection, which no flow can know. So
// the walk ends there, with the layer as its target. Whoever runs the verdict looks the
// connection up, and another walk goes on from that stage. Each is cached under its own bits.

// A Stage is a place in a port's layers: just before one of them, which has groups.
type Stage struct {
	Zone    *conntrack.Zone // the layer's; nil in the zero Stage
	Inbound bool
}

func (s Stage) direction() direction {
	if s.Inbound {
		return inbound
	}
	return outbound
}

// A Log is a rule that asks for its packets to be logged.
type Log struct {
	Port    int64
	Inbound bool // the packet is
	Dropped bool // by the layer, though perhaps not by this rule
	*flow.LayerRule
}

// fromGuest takes the packet out through a port's layers, from the i'th on, and into the network.
func (w *walk) fromGuest(p *Port, i int) {
	for w.origin = p; i < len(p.layers); i++ {
		if !w.layer(p, p.layers[i], outbound) {
			return
		}
	}
	if p.hasPaths() {
		w.cross(w.wiring.endpoints[p.ID])
	} else {
		w.enter(p.place())
	}
}

// toGuest takes the copy in through the first n of a port's layers, and delivers it.
func (w *walk) toGuest(p *Port, n int) {
	for _, l := range slices.Backward(p.layers[:n]) {
		if !w.layer(p, l, inbound) {
			return
		}
	}
	w.emit(Target{Port: p.ID})
}

// fromStage goes on with a packet whose connection has been looked up.
func (w *walk) fromStage(p *Port, in Ingress) {
	i := slices.IndexFunc(p.layers, func(l *layer) bool { return l.zone == in.Zone })
	if i < 0 {
		w.drop(flow.DropPortDown)
		return
	}
	l := p.layers[i]
	if w.notes != nil && l.stateful {
		w.noteLayer(p, l, "", explanations[in.State], nil)
	}
	switch w.setContext(0); {
	case in.State == conntrack.Invalid:
		w.Drop = flow.DropNoConnection
	case in.State != conntrack.Related && !w.judge(p, l, in.direction(), in.State):
	case in.Inbound:
		w.Passes = true
		w.toGuest(p, i)
	default:
		w.Passes = true
		w.fromGuest(p, i+1)
	}
}

var explanations = [...]string{
	conntrack.New:       "opens a connection",
	conntrack.Original:  "belongs to a connection that its sender opened",
	conntrack.Reply:     "is a reply, so the rules judge the side that opened the connection",
	conntrack.Resumed:   "seems a reply in a connection that is not known, so the rules judge both sides",
	conntrack.Related:   "is related to a connection, and passes",
	conntrack.Invalid:   "fits no connection, and cannot open one -> drop no-connection",
	conntrack.Untracked: "belongs to no connection",
}

// layer reports whether this walk goes on past a layer.
func (w *walk) layer(p *Port, l *layer, d direction) bool {
	w.setContext(0)
	switch {
	case l.stateful && w.has(flow.IPProto):
		w.emit(Target{Port: p.ID, Stage: Stage{l.zone, d == inbound}})
		return false
	case l.zone != nil:
		return w.judge(p, l, d, conntrack.Untracked)
	case l.tables[d] == nil:
		return true
	}
	r := w.lookup(l.tables[d])
	if w.notes != nil {
		w.noteRule(fmt.Sprintf("layer %s of %s", l.name, p.msg.Endpoint), "provider", r)
	}
	if r == nil {
		w.Drop = flow.DropNoRule
	}
	return r != nil && w.run(r.Actions)
}

// judge runs a layer's groups, and reports whether the packet passes.
func (w *walk) judge(p *Port, l *layer, d direction, state conntrack.State) bool {
	var r *layerRule
	ok, logs := true, len(w.Logs)
	if state != conntrack.Reply {
		r, ok = w.classify(p, l, d, &w.key, w.consult)
	}
	if ok && (state == conntrack.Reply || state == conntrack.Resumed && (r == nil || !r.Drops())) {
		opener := w.opener()
		r, ok = w.classify(p, l, 1-d, &opener, func(consulted flow.Key) { w.consult(turned(consulted)) })
	}
	dropped, continues := !ok || r != nil && r.Drops(), state == conntrack.Original || state == conntrack.Reply
	met := slices.DeleteFunc(w.Logs[logs:], func(l Log) bool { return continues && !l.Drops() })
	for i := range met {
		met[i].Inbound, met[i].Dropped = d == inbound, dropped
	}
	if w.Logs = w.Logs[:logs+len(met)]; !ok {
		w.drop(flow.DropNoRule)
	}
	if !ok || r == nil {
		return ok
	}
	passes := w.run(r.Actions)
	// A flood also brings a port what is meant for others, who can speak for themselves.
	if r.Reject && w.has(flow.IPProto) && (d == outbound || w.read(flow.EthDst) == p.MAC.Value().Lo) {
		w.emit(Target{Port: p.ID, Stage: Stage{l.zone, d == outbound}, Reject: w.Drop})
	}
	return passes
}

// classify returns the rule that decides, if any. It fails if the network lacks a group or a set.
func (w *walk) classify(p *Port, l *layer, d direction, key *flow.Key, consult func(flow.Key)) (last *layerRule, ok bool) {
	var consulted flow.Key
	defer func() { consult(consulted) }()
	ok = true
	within := func(name string, f flow.Field) bool {
		set := w.sets[name]
		if name == "" || set == nil {
			ok = ok && name == ""
			return true
		}
		if w.Steps++; !key.Has(flow.IPProto, &consulted) {
			return false
		}
		consulted.Set(f, f.Mask())
		return set.has(address{key.Uint(flow.EthType) == flow.EthIPv6, key.Get(f)})
	}
	for _, g := range l.groups {
		name := g.msg.Name
		if g.msg.Shared {
			if g = w.groups[name]; g == nil {
				return nil, false
			}
		}
		rules := g.rules[d]
		if len(rules) == 0 {
			continue
		}
		w.Steps += 4
		i := g.lists[d].Lookup(key, &consulted, func(i int) bool {
			return within(rules[i].SrcSet, flow.IPv6Src) && within(rules[i].DstSet, flow.IPv6Dst)
		})
		if !ok {
			return nil, false
		} else if i < 0 {
			continue
		}
		last = &rules[i]
		if w.count(last.counter); w.notes != nil {
			w.noteLayer(p, l, name, fmt.Sprint(directionNames[d], ": ", &last.LayerRule), last)
		}
		if last.Log {
			w.Logs = append(w.Logs, Log{Port: p.ID, LayerRule: &last.LayerRule})
		}
		if last.Final {
			break
		}
	}
	if last == nil && w.notes != nil {
		w.noteLayer(p, l, "", directionNames[d]+": no rule matches -> allow", nil)
	}
	return last, true
}

var directionNames = [...]string{outbound: "out", inbound: "in"}

// opener returns the key of a packet that the other side could have opened the connection with.
func (w *walk) opener() flow.Key {
	key := turned(w.key)
	if w.has(flow.ICMPType) {
		key.SetUint(flow.ICMPType, uint64(packet.EchoRequestType(key.Uint(flow.EthType) == flow.EthIPv6)))
	}
	return key
}

// turned swaps sources and destinations.
func turned(k flow.Key) flow.Key {
	for _, pair := range [...][2]flow.Field{{flow.EthSrc, flow.EthDst}, {flow.IPv6Src, flow.IPv6Dst}, {flow.SrcPort, flow.DstPort}} {
		src, dst := k.Get(pair[0]), k.Get(pair[1])
		k.Set(pair[0], dst)
		k.Set(pair[1], src)
	}
	return k
}
