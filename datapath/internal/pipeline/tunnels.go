package pipeline

import (
	"slices"
	"sync"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/conntrack"
	"github.com/weftnet/weft/datapath/internal/packet"
)

// This file is the tunnels that layers put frames into and take them out of.
//
// A layer that tracks does so for the frames within. It keeps the outer headers that they came
// with under a hash, which is then their connections' choice, and so their way back.

// A tunnel is the outer headers of packets that have arrived.
type tunnel struct {
	outer flow.Key
	opens bool // a rule takes them; without one, they can only be replies
}

var outerMask = func() flow.Key {
	return flow.MaskOf(flow.EthType, flow.EthSrc, flow.EthDst, flow.IPProto, flow.IPv6Src, flow.IPv6Dst, flow.DstPort).Or(&packet.VNIMask)
}()

// back returns the key of the packets that go the other way.
func (t tunnel) back() flow.Key {
	vni, _ := packet.VNI(&t.outer)
	v6 := t.outer.Uint(flow.EthType) == flow.EthIPv6
	return packet.TunnelKey(&flow.Tunnel{
		SrcMAC: t.outer.Get(flow.EthDst).MAC(), DstMAC: t.outer.Get(flow.EthSrc).MAC(), VNI: vni,
		Src: address{v6, t.outer.Get(flow.IPv6Dst)}.addr(), Dst: address{v6, t.outer.Get(flow.IPv6Src)}.addr(),
	})
}

// maxTunnels bounds one layer's. Past it one is forgotten, until its packets are next walked.
const maxTunnels = 4096

// tunnels are one layer's. Its methods may run together.
type tunnels struct {
	mu    sync.Mutex
	known map[conntrack.Choice]tunnel
}

func (ts *tunnels) keep(t tunnel) conntrack.Choice {
	var hash uint64
	if t.opens {
		hash = 1
	}
	for _, word := range t.outer.And(&outerMask) {
		hash = mix(hash, word)
	}
	id := conntrack.NewChoice(hash, conntrack.Tunnelled)
	ts.mu.Lock()
	defer ts.mu.Unlock()
	if ts.known == nil {
		ts.known = map[conntrack.Choice]tunnel{}
	}
	ts.known[id] = t
	for other := range ts.known {
		if len(ts.known) <= maxTunnels {
			break
		} else if other != id {
			delete(ts.known, other)
		}
	}
	return id
}

func (ts *tunnels) find(id conntrack.Choice) (tunnel, bool) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	t, known := ts.known[id]
	return t, known
}

// admits reports whether a reply has come the right way, given the tunnel that its connection went into, or nil.
func (ts *tunnels) admits(arrived conntrack.Choice, sent *flow.Tunnel) bool {
	if arrived == 0 {
		return sent == nil
	}
	t, known := ts.find(arrived)
	if !known || sent == nil {
		return t.opens
	}
	vni, _ := packet.VNI(&t.outer)
	return vni == sent.VNI && t.outer.Get(flow.IPv6Src) == flow.IP(sent.Dst)
}

// vniOf reads that of a VXLAN packet.
func vniOf(key, consulted *flow.Key) (vni uint32, ok bool) {
	if !key.Has(flow.DstPort, consulted) || key.Uint(flow.IPProto) != flow.ProtoUDP {
		return 0, false
	}
	*consulted = consulted.Or(&packet.VNIMask)
	return packet.VNI(key)
}

func decapsulates(d *flow.Decap, key, consulted *flow.Key) bool {
	vni, ok := vniOf(key, consulted)
	return ok && (d.AnyVNI || vni == d.VNI)
}

// leavesTunnel sees to an inbound packet that the layer takes out of a tunnel, and reports whether it is one.
func (w *walk) leavesTunnel(c crossing) bool {
	var consulted flow.Key
	decaps, sends := false, false
	for g := range w.groupsOf(c.layer) {
		if !g.decaps && len(g.vnis)+len(g.lookups) == 0 {
			continue
		}
		vni, ok := vniOf(&w.key, &consulted)
		if w.consult(consulted); !ok {
			return false
		}
		decaps = decaps || g.decaps
		sends = sends || g.vnis[vni] || slices.ContainsFunc(g.lookups, func(name string) bool { return w.mappings[name] != nil && w.mappings[name].vnis[vni] })
	}
	var r *layerRule
	if decaps {
		r, _ = w.classify(c, w.asItIs(c), false)
	}
	opens := r != nil && r.Decap != nil
	if sends = sends && c.tracks(); !opens && !sends {
		return false
	}
	if logs := len(w.Logs); opens {
		w.classify(c, w.asItIs(c), true)
		if w.decided(c, r, true, logs, false); !w.watch(c, r) {
			return true
		}
	}
	to := Target{Port: c.port.ID, Stage: c.stage(), Step: Onward}
	if c.tracks() && (sends || c.stateful || r.Stateful) {
		w.consult(outerMask)
		to.Step, to.Tunnel = Track, c.tunnels.keep(tunnel{w.key, opens})
	}
	w.decap()
	w.emit(to)
	return true
}

// fromTunnelled is for a frame that has come out of a tunnel, and is no reply. It reports whether the walk goes on.
func (w *walk) fromTunnelled(c crossing, in *Ingress) bool {
	t, _ := c.tunnels.find(in.Tunnel)
	var r *layerRule
	if t.opens {
		r, _ = w.classify(c, &view{inbound, t.outer, func(flow.Key) {}}, false)
	}
	switch {
	case r == nil || r.Decap == nil:
	case !c.stateful && !r.Stateful || in.State == conntrack.Untracked || !w.has(flow.IPProto):
		return true
	case in.State == conntrack.Invalid:
	case in.Choice != in.Tunnel:
		return w.bind(Binding{Layer: c.name, tunnel: in.Tunnel})
	default:
		w.Passes = true
		return true
	}
	w.drop(flow.DropNoConnection)
	return false
}

func (w *walk) tunnelKey(t *flow.Tunnel) flow.Key {
	key := packet.TunnelKey(t)
	for _, f := range [...]flow.Field{flow.EthSrc, flow.EthDst} {
		if key.Uint(f) == 0 {
			key.SetUint(f, w.read(f))
		}
	}
	return key
}

// encap reports whether the walk goes on. All of the new key is known, so nothing that follows narrows the verdict.
func (w *walk) encap(outer flow.Key) bool {
	edits := append(slices.Clip(w.allEdits()), packet.Edit{Kind: packet.Encap, Rewrite: packet.Rewrite{Value: outer}})
	if len(edits) > maxEdits {
		w.cut()
		return false
	}
	w.headers = headers{edits: edits, base: outer, key: outer, written: contextMask, nested: true}
	return true
}

// decap leaves the key as it is, so the walk must end.
func (w *walk) decap() {
	edits := w.allEdits()
	if n := len(edits); n > 0 && edits[n-1].Kind == packet.Encap {
		edits = edits[:n-1]
	} else {
		edits = append(slices.Clip(edits), packet.Edit{Kind: packet.Decap})
	}
	w.headers = headers{edits: edits, key: w.key, written: contextMask}
}
