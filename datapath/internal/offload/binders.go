package offload

import (
	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/cache"
	"github.com/weftnet/weft/datapath/internal/conntrack"
	"github.com/weftnet/weft/datapath/internal/packet"
	"github.com/weftnet/weft/datapath/internal/pipeline"
)

// A binder is all that the program needs to open a flow's connections by itself.
type binder struct {
	pipeline.Binding
	ethType uint16
}

// addBinder reports whether the program can open the flow's connections, if it has any to open.
func (k *Kernel) addBinder(f *cache.Flow, a *bpfAction, held *holds) bool {
	if !f.Bind.Needed() {
		return true
	}
	b := binder{f.Bind, uint16(f.Key.Uint(flow.EthType))}
	a.Kind, a.Label, a.Tunnel = bpfActionKindACTION_BIND, stageID(f.In.Stage), tunnelID(f.In.Stage)
	a.Binder = held.add(k.binders.hold(b, b.value))
	return a.Binder != 0
}

func (b binder) value(id uint32) any {
	options, ports := b.Options(b.ethType)
	v := &bpfBinder{Id: uint64(id), Count: uint32(len(options)), Ports: uint32(conntrack.CountPorts(ports))}
	if len(options) == 0 || len(options) > len(v.Options) || len(ports) > len(v.Ranges) || ports != nil && v.Ports == 0 {
		return nil
	}
	for i, r := range ports {
		v.Ranges[i].First, v.Ranges[i].Count = uint32(r.First), uint32(r.Last-r.First)+1
	}
	words := func(e packet.Ends) [5]uint64 {
		return [...]uint64{e.Src.Hi, e.Src.Lo, e.Dst.Hi, e.Dst.Lo, uint64(e.SrcPort)<<48 | uint64(e.DstPort)<<32}
	}
	for i, o := range options {
		to := &v.Options[i]
		to.Hash, to.Weight, to.Choice, to.Keep, to.Value = o.Hash, o.Weight, uint32(o.Choice), words(o.Ones), words(o.Zeros)
	}
	return v
}
