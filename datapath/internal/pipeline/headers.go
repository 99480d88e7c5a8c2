package pipeline

import (
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/packet"
)

var (
	// contextMask covers the fields that are not in the packet.
	contextMask = flow.MaskOf(flow.InPort, flow.Metadata, flow.TunnelID)
	tagMask     = flow.MaskOf(flow.VLANID, flow.VLANPCP)
)

// headers are what has become of one copy of the packet. Rewrites, and the push
// and pop of a lone VLAN tag, change only the key, and so compose into one
// edit. Anything else is done to a copy of the bytes, which are parsed again.
type headers struct {
	edits []packet.Edit // up to that last parse
	base  flow.Key      // as of that parse
	key   flow.Key
	// The bits of key that were set since. Looking at them does not narrow the
	// verdict.
	written flow.Key
	// What goes with those: see packet.Edit.
	mss    uint16
	quoted bool
	nested bool // the last edit is a layer's tunnel, whose key owes nothing to the packet
}

// setContext starts a switch or a layer, which pass nothing on to each other.
func (w *walk) setContext(port flow.Port) {
	w.key = w.key.AndNot(&contextMask)
	w.key.SetUint(flow.InPort, uint64(port))
}

func (w *walk) consult(mask flow.Key) {
	if w.nested {
		return
	}
	if mask = mask.AndNot(&w.written); len(w.edits) == 0 {
		w.Mask = w.Mask.Or(&mask)
	} else if mask != (flow.Key{}) {
		w.Uncacheable = true
	}
}

// read returns a field that decides the packet's fate.
func (w *walk) read(f flow.Field) uint64 {
	w.consult(flow.MaskOf(f))
	return w.key.Uint(f)
}

// has reports whether the packet has a field.
func (w *walk) has(f flow.Field) bool {
	var consulted flow.Key
	defer func() { w.consult(consulted) }()
	return w.key.Has(f, &consulted)
}

func (w *walk) tagged() bool { return w.has(flow.VLANPCP) }

func (w *walk) write(f flow.Field, value, mask flow.Value) {
	var v, m flow.Key
	v.Set(f, value)
	m.Set(f, mask)
	v = v.And(&m)
	w.key, w.written = w.key.AndNot(&m).Or(&v), w.written.Or(&m)
}

func (w *walk) writeUint(f flow.Field, n uint64) { w.write(f, flow.Uint(n), f.Mask()) }

// set carries out flow.Set, and reports whether the walk goes on.
func (w *walk) set(a flow.Action) bool {
	switch a.Field {
	case flow.VLANID:
		if w.tagged() {
			w.write(a.Field, a.Value, flow.Uint(a.Mask.Lo&^flow.VLANPresent))
		}
	case flow.NDSourceMAC, flow.NDTargetMAC:
		if w.has(a.Field) && w.read(a.Field) != 0 {
			w.write(a.Field, a.Value, a.Mask)
		}
	case flow.SrcPort, flow.DstPort, flow.ICMPCode:
		// A later fragment has none, so the next table must not see them either.
		if w.has(a.Field) && w.read(flow.IPFrag)&flow.FragLater == 0 {
			w.write(a.Field, a.Value, a.Mask)
		}
	case flow.EthType, flow.IPProto, flow.ICMPType:
		if w.has(a.Field) {
			w.write(a.Field, a.Value, a.Mask)
			return w.reshape()
		}
	default:
		if w.has(a.Field) {
			w.write(a.Field, a.Value, a.Mask)
		}
	}
	return true
}

func (w *walk) pushVLAN(e packet.Edit) bool {
	// A rewrite cannot say what type a tag has, or that it is a new one.
	if e.EthType != flow.EthVLAN || w.tagged() || w.base.Uint(flow.VLANID) != 0 {
		return w.reshape(e)
	}
	w.writeUint(flow.VLANID, flow.VLANPresent)
	w.writeUint(flow.VLANPCP, 0)
	return true
}

func (w *walk) popVLAN(e packet.Edit) bool {
	if !w.tagged() {
		return true
	}
	if next := w.read(flow.EthType); next == flow.EthVLAN || next == flow.EthQinQ {
		return w.reshape(e)
	}
	w.key, w.written = w.key.AndNot(&tagMask), w.written.Or(&tagMask)
	if w.base.Uint(flow.VLANID) == 0 {
		// The tag was ours, as over a trunk between two switches. Leave no trace of
		// it, so that the flow can be offloaded.
		w.written = w.written.AndNot(&tagMask)
	}
	return true
}

// allEdits returns what turns the packet that came in into this copy.
func (w *walk) allEdits() []packet.Edit {
	mask := w.written.AndNot(&contextMask)
	if mask == (flow.Key{}) && w.mss == 0 {
		return w.edits
	}
	set := packet.Edit{Kind: flow.ActionSet, MSS: w.mss, Quoted: w.quoted, Rewrite: packet.Rewrite{Value: w.key.And(&mask), Mask: mask}}
	if w.nested && set.Plain() { // the tunnel can have those headers from the start
		edits := slices.Clone(w.edits)
		edits[len(edits)-1].Value = w.key.AndNot(&contextMask)
		return edits
	}
	return append(slices.Clip(w.edits), set)
}

// maxEdits bounds the work that each output of a cached flow can ask for.
const maxEdits = 32

// reshape makes edits whose outcome the key alone cannot tell, and reports
// whether the walk goes on.
func (w *walk) reshape(more ...packet.Edit) bool {
	edits := slices.Concat(w.allEdits(), more)
	if len(edits) > maxEdits {
		w.cut()
		return false
	}
	w.Steps += (1 + len(edits)) * (1 + len(w.packet.Data)/4096)
	if w.packet.Data == nil {
		w.Uncacheable = true
		return false
	}
	var p packet.Packet
	p.CopyFrom(w.packet)
	for i := range edits {
		if reason := p.Edit(&edits[i]); reason != 0 {
			w.Uncacheable = true
			w.drop(reason)
			return false
		}
	}
	context := w.key.And(&contextMask)
	w.headers = headers{edits: edits, base: p.Key, key: p.Key.Or(&context), written: contextMask}
	return true
}
