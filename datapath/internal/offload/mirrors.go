package offload

import (
	"slices"

	"github.com/weftnet/weft/datapath/internal/cache"
	"github.com/weftnet/weft/datapath/internal/pipeline"
)

// The program copies a frame at two moments: as its guest has sent it, and as its guest gets it.
// The copy reaches another program with only a mark, so flows share where it goes under a number.

// A Copier attaches a program to the ingress of a device that nothing else arrives on, and returns its index.
type Copier func(program int) (ifindex int, err error)

// addMirrors reports whether the program can make a flow's copies.
func (k *Kernel) addMirrors(f *cache.Flow, a *bpfAction, held *holds) bool {
	for i := range f.Mirrors {
		m := &f.Mirrors[i]
		to, ok := k.actionFor(&m.Target)
		slot := moment(f, m, a)
		if !ok || m.Zone != nil || slot == nil || !k.copying() {
			return false
		}
		if *slot = held.add(k.destinations.hold(to, func(uint32) any { return &to })); *slot == 0 {
			return false
		}
	}
	return true
}

// moment returns the place in the action that is free for a mirror, if there is one.
func moment(f *cache.Flow, m *pipeline.Output, a *bpfAction) *uint32 {
	switch delivers := a.Kind == bpfActionKindACTION_PORT || a.Kind == bpfActionKindACTION_PEER; {
	case a.CopyBefore == 0 && f.In.Port != 0 && f.In.Zone == nil && len(m.Edits) == 0 && m.Metered() == 0:
		return &a.CopyBefore
	case a.CopyAfter == 0 && delivers && slices.Equal(m.Edits, f.Outputs[0].Edits) && m.Metered() == f.Outputs[0].Metered():
		return &a.CopyAfter
	}
	return nil
}

func (k *Kernel) copying() bool {
	if k.Copier != nil {
		ifindex, err := k.Copier(k.objects.WeftCopy.FD())
		k.Copier, k.copies = nil, err == nil && k.objects.CopierIfindex.Set(uint32(ifindex)) == nil
	}
	return k.copies
}
