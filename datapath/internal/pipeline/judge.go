package pipeline

import (
	"fmt"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/conntrack"
	"github.com/weftnet/weft/datapath/internal/packet"
)

// This file finds the rule that decides at a layer of groups, by what the packet is to its
// connection. Each function that returns a bool reports whether the walk goes on past the layer.

// A Log is a rule that asks for its packets to be logged.
type Log struct {
	Port    int64
	Layer   string
	Inbound bool // the packet is
	Dropped bool // by the layer, though perhaps not by this rule
	*flow.LayerRule
}

// A view is a packet as a layer's rules are to see it.
type view struct {
	direction
	key     flow.Key
	consult func(flow.Key)
}

func (w *walk) asItIs(c crossing) *view { return &view{c.direction, w.key, w.consult} }

// asOpener returns a packet that the other side could have opened the connection with, or nil if its tunnel is forgotten.
func (w *walk) asOpener(c crossing, choice conntrack.Choice) *view {
	v := &view{1 - c.direction, w.opener(), func(consulted flow.Key) { w.consult(turned(consulted)) }}
	if choice&conntrack.Hairpin != 0 {
		v.direction = c.direction
	}
	if choice&conntrack.Tunnelled != 0 {
		t, known := c.tunnels.find(choice)
		if v.key, v.consult = t.outer, func(flow.Key) {}; !known {
			return nil
		}
	}
	return v
}

// judge is for a packet that is no reply. in is nil unless the packet is at a stage.
func (w *walk) judge(c crossing, in *Ingress) bool {
	state, logs, v := conntrack.Untracked, len(w.Logs), w.asItIs(c)
	if in != nil {
		state = in.State
	}
	r, ok := w.classify(c, v, true)
	if ok && state == conntrack.Resumed && c.stateful && (r == nil || !r.Drops() && !r.binds()) {
		if opener, found := w.classify(c, w.asOpener(c, 0), true); !found || opener != nil && opener.Drops() {
			r, ok = opener, found
		} else if opener != nil && opener.binds() { // a reply would have come through that rule's effect
			return w.bind(Binding{Layer: c.name})
		}
	}
	if !w.decided(c, r, ok, logs, state == conntrack.Original) {
		return false
	}
	stateful := c.stateful || r != nil && r.Stateful
	switch {
	case stateful && !c.tracks(), stateful && state == conntrack.Invalid:
		w.drop(flow.DropNoConnection)
		return false
	case !stateful || state == conntrack.Untracked:
		w.Passes = w.Passes || in != nil && stateful
		return r == nil || w.applyAlone(c, r, v)
	case r != nil && r.binds():
		return w.applyBound(c, r, v, in)
	case in.Choice != 0 || c.selective && state > conntrack.Original: // the table has another idea of it
		return w.bind(Binding{Layer: c.name})
	}
	w.Passes = true
	return r == nil || w.apply(c, r, nil, 0)
}

// decided completes the logs since a mark, and carries out a rule that drops.
func (w *walk) decided(c crossing, r *layerRule, ok bool, logs int, continues bool) bool {
	dropped := !ok || r != nil && r.Drops()
	met := slices.DeleteFunc(w.Logs[logs:], func(l Log) bool { return continues && !l.Drops() })
	for i := range met {
		met[i].Inbound, met[i].Dropped = c.direction == inbound, dropped
	}
	if w.Logs = w.Logs[:logs+len(met)]; !ok {
		w.drop(flow.DropNoRule)
	} else if dropped && w.watch(c, r) {
		w.run(r.Actions)
		// A flood also brings a port what is meant for others, who can speak for themselves.
		if r.Reject && w.has(flow.IPProto) && (c.direction == outbound || w.read(flow.EthDst) == c.port.MAC.Value().Lo) {
			w.emit(Target{Port: c.port.ID, Stage: c.turned().stage(), Reject: w.Drop})
		}
	}
	return !dropped
}

// reply is for a packet that has been given the ends that its connection was opened with.
func (w *walk) reply(c crossing, in *Ingress) bool {
	v := w.asOpener(c, in.Choice)
	if v == nil {
		w.drop(flow.DropNoConnection)
		return false
	}
	if c.selective && in.Choice == 0 && in.Tunnel == 0 {
		if r, ok := w.classify(c, v, false); ok && (r == nil || !r.Stateful && !r.Drops()) {
			return w.judge(c, in) // no rule keeps the connection any more
		}
	}
	logs := len(w.Logs)
	r, ok := w.classify(c, v, true)
	if !w.decided(c, r, ok, logs, true) {
		return false
	}
	var chosen *effect
	if ok = in.Choice == 0; r != nil && r.binds() && (c.stateful || r.Stateful) {
		chosen, ok = w.offered(r, v, in.Choice)
	}
	if !ok || !c.tunnels.admits(in.Tunnel, r.encap(chosen)) {
		if w.notes != nil {
			w.noteLayer(c, "", "the rule does not give the connection this effect", nil)
		}
		w.drop(flow.DropNoConnection)
		return false
	}
	if w.Passes = true; r != nil {
		w.clamp(r.MSS)
	}
	return w.reverse(c, in.Choice)
}

// related is for an ICMP error or a later fragment, neither of which has the ports that rules go by.
func (w *walk) related(c crossing, in *Ingress) bool {
	if w.Passes = true; in.Replies {
		return w.reverse(c, in.Choice)
	}
	if in.Choice == 0 || in.Choice&conntrack.Tunnelled != 0 {
		return true
	}
	v := w.asItIs(c)
	for g := range w.groupsOf(c.layer) {
		for _, r := range g.binders[c.direction] {
			w.Steps++
			if chosen, ok := w.offered(r, v, in.Choice); ok {
				return w.apply(c, r, chosen, 0)
			}
		}
	}
	w.drop(flow.DropNoConnection)
	return false
}

// groupsOf yields an empty group for one that the network lacks.
func (n *Network) groupsOf(l *layer) func(yield func(*ruleGroup) bool) {
	return func(yield func(*ruleGroup) bool) {
		for _, g := range l.groups {
			if g.msg.Shared && n.groups[g.msg.Name] != nil {
				g = n.groups[g.msg.Name]
			}
			if !yield(g) {
				return
			}
		}
	}
}

// classify returns the rule that decides, if any. It fails if the network lacks a group or a set.
// Unless it counts, it leaves no trace but in the mask.
func (w *walk) classify(c crossing, v *view, counts bool) (last *layerRule, ok bool) {
	var consulted flow.Key
	defer func() { v.consult(consulted) }()
	ok = true
	within := func(name string, f flow.Field) bool {
		set := w.sets[name]
		if name == "" || set == nil {
			ok = ok && name == ""
			return true
		}
		w.Steps++
		a, has := readAddress(&v.key, f, &consulted)
		return has && set.has(a)
	}
	for g := range w.groupsOf(c.layer) {
		rules := g.rules[v.direction]
		if g.msg.Shared {
			return nil, false
		} else if len(rules) == 0 {
			continue
		}
		w.Steps += 4
		i := g.lists[v.direction].Lookup(&v.key, &consulted, func(i int) bool {
			r := &rules[i]
			return within(r.SrcSet, flow.IPv6Src) && within(r.DstSet, flow.IPv6Dst) && (r.Decap == nil || decapsulates(r.Decap, &v.key, &consulted))
		})
		if !ok {
			return nil, false
		} else if i < 0 {
			continue
		}
		if last = &rules[i]; counts {
			w.met(c, g, v.direction, last)
		}
		if last.Final {
			break
		}
	}
	if last == nil && counts && w.notes != nil && !c.hidden {
		w.noteLayer(c, "", directionNames[v.direction]+": no rule matches -> allow", nil)
	}
	return last, true
}

func (w *walk) met(c crossing, g *ruleGroup, d direction, r *layerRule) {
	if w.count(r.counter); w.notes != nil {
		w.noteLayer(c, g.msg.Name, fmt.Sprint(directionNames[d], ": ", &r.LayerRule), r)
	}
	if r.Log {
		w.Logs = append(w.Logs, Log{Port: c.port.ID, Layer: c.name, LayerRule: &r.LayerRule})
	}
}

// readAddress reads an IP packet's source or destination, which f names for IPv6.
func readAddress(key *flow.Key, f flow.Field, consulted *flow.Key) (_ address, ok bool) {
	if !key.Has(flow.IPProto, consulted) {
		return address{}, false
	}
	consulted.Set(f, f.Mask())
	return address{key.Uint(flow.EthType) == flow.EthIPv6, key.Get(f)}, true
}

var directionNames = [...]string{outbound: "out", inbound: "in"}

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
