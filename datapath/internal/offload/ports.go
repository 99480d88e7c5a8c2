package offload

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/weftnet/weft/datapath/internal/police"
	"github.com/weftnet/weft/datapath/internal/vitals"
)

// This file is what the kernel keeps for ports, besides their connections.

// Meters returns the kernel's police.Table.
func (k *Kernel) Meters() police.Table { return meters{&k.objects} }

type meters struct{ *bpfObjects }

func (m meters) Set(id uint32, rate uint64) error {
	switch err := m.WeftMeters.Update(id, &bpfMeter{Rate: int64(rate)}, ebpf.UpdateNoExist); {
	case errors.Is(err, ebpf.ErrKeyExist):
		m.ask(&request{operation: bpfOperationOPERATION_RATE, id: id, amount: rate}, 0)
	case errors.Is(err, unix.E2BIG):
		return fmt.Errorf("a host that offloads has room for %d meters", m.WeftMeters.MaxEntries())
	case err != nil:
		return fmt.Errorf("adding it in the kernel: %w", err)
	}
	return nil
}

func (m meters) Remove(id uint32) { _ = m.WeftMeters.Delete(id) } // fails only if it is gone already

func (m meters) Take(id uint32, bytes int) bool {
	return m.ask(&request{operation: bpfOperationOPERATION_TAKE, id: id, amount: uint64(bytes)}, 0) != 0
}

func (m meters) Read(id uint32) police.Counts {
	var value bpfMeter
	_ = m.WeftMeters.Lookup(id, &value) // one that is gone has none
	return police.Counts{Passed: value.Passed, Dropped: value.Dropped}
}

// Watch returns the vitals of an interface, which count while a port has it.
func (k *Kernel) Watch(ifindex int) vitals.Watch { return watch{&k.objects, uint32(ifindex)} }

type watch struct {
	*bpfObjects
	ifindex uint32
}

func (w watch) Observe(s vitals.Sign) {
	w.ask(&request{operation: bpfOperationOPERATION_OBSERVE, id: w.ifindex, sign: s}, 0)
}

func (w watch) Read() vitals.Counts {
	var v bpfVitals
	_ = w.WeftVitals.Lookup(w.ifindex, &v) // one that is gone has none
	return vitals.Counts{Opened: v.Opened, Handshakes: v.Handshakes, HandshakeNanoseconds: v.HandshakeNs, Resets: v.Resets, Congested: v.Congested}
}
