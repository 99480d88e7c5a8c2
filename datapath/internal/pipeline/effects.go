package pipeline

import (
	"cmp"
	"net/netip"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/conntrack"
)

// This file carries out a layer's rule. Each function that returns a bool reports whether the walk goes on.

// A Miss is an address that a mapping table lacks.
type Miss struct {
	Port    int64
	Table   string
	Address netip.Addr
}

// applyAlone is for a packet that has no connection to remember a choice.
func (w *walk) applyAlone(c crossing, r *layerRule, v *view) bool {
	if c.hidden && r.Actions[0].Kind == flow.ActionOutput {
		w.emit(Target{Port: c.port.ID, Check: true})
		return false
	}
	if r.SourcePorts != nil {
		w.drop(flow.DropNoConnection)
		return false
	}
	chosen, ok := w.available(c, r, v)
	if ok && r.Pick != nil {
		w.consult(picked)
		key := w.key
		if key.Uint(flow.IPFrag) != 0 { // so that a packet's fragments stay together
			key = key.AndNot(&portsMask)
		}
		chosen = r.pick(&key)
	}
	return ok && w.apply(c, r, chosen, 0)
}

// applyBound is for a packet whose connection has a choice, or needs one.
func (w *walk) applyBound(c crossing, r *layerRule, v *view, in *Ingress) bool {
	if chosen, ok := w.offered(r, v, in.Choice); ok && in.State != conntrack.Reply {
		w.Passes = true
		return w.apply(c, r, chosen, in.Choice)
	}
	chosen, ok := w.available(c, r, v)
	return ok && w.bind(Binding{Layer: c.name, rule: r, chosen: chosen})
}

// bind ends the walk. The packet is counted and logged by the one that follows the binding.
func (w *walk) bind(b Binding) bool {
	w.consult(flow.MaskOf(flow.EthType))
	b.needed, b.logged = true, len(w.Logs) > 0
	w.Bind, w.Counters, w.Logs = b, nil, nil
	return false
}

// available returns what a rule that looks up has for the packet. It drops one that the rule has nothing for.
func (w *walk) available(c crossing, r *layerRule, v *view) (chosen *effect, ok bool) {
	if r.Lookup == "" {
		if ok = r.Pick == nil || len(r.picks) > 0; !ok {
			w.drop(flow.DropNoChoice)
		}
		return nil, ok
	}
	chosen, a, isIP := w.entry(r, v)
	if chosen == nil {
		if w.drop(flow.DropNoMapping); isIP {
			w.Misses = append(w.Misses, Miss{c.port.ID, r.Lookup, a.addr()})
		}
	}
	return chosen, chosen != nil
}

func (w *walk) entry(r *layerRule, v *view) (_ *effect, _ address, isIP bool) {
	var consulted flow.Key
	field := flow.IPv6Dst
	if r.BySource {
		field = flow.IPv6Src
	}
	a, isIP := readAddress(&v.key, field, &consulted)
	if v.consult(consulted); !isIP || w.mappings[r.Lookup] == nil {
		return nil, a, isIP
	}
	return w.mappings[r.Lookup].entries[a], a, true
}

// offered reports whether a rule has the choice for the packet, and returns its part that is not the rule's own.
func (w *walk) offered(r *layerRule, v *view, choice conntrack.Choice) (chosen *effect, ok bool) {
	if r.SourcePorts == nil { // then a port of its own is only for a clash
		choice &^= conntrack.OwnPort
	}
	switch {
	case r.Decap != nil:
		return nil, choice&conntrack.Tunnelled != 0
	case r.Pick != nil:
		chosen = r.byChoice[choice]
	case r.Lookup != "":
		chosen, _, _ = w.entry(r, v)
	default:
		return nil, choice == r.choice(nil)
	}
	return chosen, chosen != nil && choice == r.choice(chosen)
}

// watch does what a rule does whether or not it drops.
func (w *walk) watch(c crossing, r *layerRule) bool {
	if r.Meter != "" {
		m := c.port.meters[r.Meter]
		if m == nil {
			w.drop(flow.DropRateLimit)
			return false
		}
		w.addGate(m)
	}
	if r.Mirror != 0 && !w.mirrored {
		w.mirror(w.ports[r.Mirror])
	}
	return true
}

// mirror sends a copy whose fate is not the packet's.
func (w *walk) mirror(to *Port) {
	fork, drop, passes := *w, w.Drop, w.Passes
	switch fork.mirrored = true; {
	case to == nil || to.msg.Down || to.hasPaths():
	case to.Local:
		fork.toGuest(to, len(to.layers))
	case to.Host.IsValid():
		fork.emit(Target{Host: to.Host, Label: to.Label})
	}
	w.Drop, w.Passes = drop, passes
}

// apply runs a rule that does not drop, with the effect that it has picked or looked up.
func (w *walk) apply(c crossing, r *layerRule, chosen *effect, choice conntrack.Choice) bool {
	if !w.watch(c, r) || !w.translate(r.Actions) {
		return false
	}
	if chosen != nil {
		if w.notes != nil {
			w.noteLayer(c, "", "chooses: "+chosen.String(), r)
		}
		if !w.translate(chosen.Actions) {
			return false
		}
	}
	w.clamp(r.MSS)
	switch t := r.encap(chosen); {
	case choice&conntrack.OwnPort != 0:
		w.emit(Target{Port: c.port.ID, Stage: c.stage(), Step: OwnPort})
		return false
	case t != nil && !w.encap(w.tunnelKey(t)):
		return false
	}
	return !r.Hairpin || w.hairpin(c)
}

// translate runs a layer's actions.
func (w *walk) translate(actions []flow.Action) bool {
	for _, a := range actions {
		if a.Kind == flow.ActionSet && a.Field >= flow.IPv4Src && a.Field <= flow.IPv6Dst && !w.nested {
			w.quoted = true
		}
	}
	return w.run(actions)
}

func (w *walk) clamp(mss uint16) {
	if mss != 0 && !w.nested {
		w.mss = min(cmp.Or(w.mss, mss), mss)
	}
}

// reverse gives a reply the rest of what its connection needs, besides addresses and ports.
func (w *walk) reverse(c crossing, choice conntrack.Choice) bool {
	if choice&conntrack.Hairpin != 0 {
		return w.hairpin(c)
	}
	if choice&conntrack.Tunnelled == 0 {
		return true
	}
	t, known := c.tunnels.find(choice)
	if !known {
		w.drop(flow.DropNoConnection)
	}
	return known && w.encap(t.back())
}

func (w *walk) hairpin(c crossing) bool {
	const groupBit = 1 << 40
	dst := w.read(flow.EthDst)
	switch {
	case !w.has(flow.IPProto) || (dst|w.read(flow.EthSrc))&groupBit != 0: // a flood would multiply
		w.drop(flow.DropLayer)
	case w.hops == maxHops:
		w.cut()
	case c.direction == outbound || w.decrement(flow.IPTTL):
		w.writeUint(flow.EthDst, w.read(flow.EthSrc))
		w.writeUint(flow.EthSrc, dst)
		w.hops++
		w.past(c.turned())
	}
	return false
}
