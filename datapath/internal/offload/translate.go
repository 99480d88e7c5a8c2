package offload

import (
	"encoding/binary"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/cache"
	"github.com/weftnet/weft/datapath/internal/conntrack"
	"github.com/weftnet/weft/datapath/internal/packet"
	"github.com/weftnet/weft/datapath/internal/pipeline"
)

// This file gives a flow the kernel's form. Each function that returns a bool reports whether there is one.

func kernelKey(k flow.Key) (words bpfKey) {
	copy(words.W[:], k[:])
	return words
}

// visible reports whether the program can tell that a packet belongs to f.
func visible(f *cache.Flow) bool {
	if slices.Max(f.Mask[len(bpfKey{}.W):]) != 0 {
		return false
	}
	// A flow that only packets the program leaves to Go can match would waste a mask.
	ethType := f.Key.Uint(flow.EthType)
	return f.Mask.Uint(flow.EthType) != flow.EthType.Mask().Lo || ethType == flow.EthIPv4 || ethType == flow.EthIPv6
}

// stageID leaves the low bits for a state. No interface's index has the top one.
func stageID(s pipeline.Stage) uint32 {
	if s.Inbound {
		return 1<<31 | s.Zone.ID<<4 | 1<<3
	}
	return 1<<31 | s.Zone.ID<<4
}

// tunnelID is what a stage's tunnel adds to a choice. Both are hashes, and may be the same one.
func tunnelID(s pipeline.Stage) uint32 { return uint32(uint64(s.Tunnel) * 0x9e3779b97f4a7c15 >> 32) }

func (k *Kernel) sourceOf(in *pipeline.Ingress) (id uint64, ok bool) {
	switch {
	case in.Trunk != pipeline.Trunk{} || in.State == conntrack.Related || in.State == conntrack.Untracked:
	case in.Zone != nil:
		id = uint64(uint32(in.Choice)+tunnelID(in.Stage))<<32 | uint64(stageID(in.Stage)|uint32(in.State))
	case in.Port != 0:
		id = uint64(k.ports[in.Port].Ifindex)
	default:
		id = flow.IP(in.Host).Lo<<32 | uint64(in.Label)
	}
	return id, id != 0
}

// translate leaves out what flows share: see shared.go.
func (k *Kernel) translate(f *cache.Flow) (value bpfFlow, ok bool) {
	meters, metered := f.Policers()
	value.Source, ok = k.sourceOf(&f.In)
	if !ok || !metered || len(meters) > len(value.Action.Meters) || len(f.Outputs) > 1 || len(f.Logs)+len(f.Misses) > 0 || !visible(f) {
		return value, false
	}
	if len(f.Outputs) == 1 {
		if value.Action, ok = k.actionFor(&f.Outputs[0].Target); !ok || f.Looped || !addEdits(&value, f.Outputs[0].Edits) {
			return value, false
		}
	}
	a := &value.Action
	copy(a.Meters[:], meters)
	a.Passes, a.Extra = f.Passes, a.Encaps || a.Decaps || a.Mss != 0 || len(meters)+len(f.Mirrors) > 0
	return value, true
}

func addEdits(value *bpfFlow, edits []packet.Edit) bool {
	a := &value.Action
	if n := len(edits) - 1; n >= 0 && (edits[n].Kind == packet.Encap || edits[n].Kind == packet.Decap) {
		a.Encaps, a.Decaps, value.Outer = edits[n].Kind == packet.Encap, edits[n].Kind == packet.Decap, kernelKey(edits[n].Value)
		value.Outer.W[0] |= 0xffffffff << 32 // as the program parses a key
		edits = edits[:n]
	}
	for _, e := range edits {
		a.Rewrites, a.Quoted, a.Mss = e.Mask != flow.Key{}, e.Quoted, uint32(e.MSS)
		value.SetMask, value.SetValue = kernelKey(e.Mask), kernelKey(e.Value)
	}
	return packet.InPlace(edits)
}

func (k *Kernel) actionFor(to *pipeline.Target) (a bpfAction, ok bool) {
	switch {
	case to.ToApp() || to.Trunk != pipeline.Trunk{} || to.Answer != flow.MAC{} || to.Reject != 0 || to.Check:
		return a, false
	case to.Zone != nil:
		return bpfAction{Kind: bpfActionKindACTION_STAGE, Label: stageID(to.Stage), Tunnel: tunnelID(to.Stage), Step: uint8(to.Step)}, true
	case to.Port == 0:
		route, host := k.routes[to.Host], to.Host.As4()
		a.Kind, a.Host, a.Label = bpfActionKindACTION_TUNNEL, binary.NativeEndian.Uint32(host[:]), to.Label
		a.Ifindex, a.MaxFrame = uint32(route.Ifindex), uint32(route.MTU-packet.VXLANOverhead+packet.EthLen)
	default:
		port := k.ports[to.Port]
		a.Kind, a.Ifindex, a.MaxFrame = bpfActionKindACTION_PORT, uint32(port.Ifindex), uint32(port.MTU+packet.EthLen)
		if port.GuestMAC != (flow.MAC{}) {
			a.Kind, a.GuestMac = bpfActionKindACTION_PEER, port.GuestMAC.Value().Lo
		}
	}
	return a, a.Ifindex != 0
}
