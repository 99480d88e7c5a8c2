// Package offload runs cached flows in the kernel, with an eBPF program on tc.
//
// The kernel holds a copy of the flow cache: for each source of packets its
// masks, and under those the flows. A flow is copied if it drops or has one
// output, and depends only on what the program parses. Floods with several outputs, apps'
// meters, logs, rejections, tags, trunks, ARP and neighbour discovery stay in Go.
package offload

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/cache"
	"github.com/weftnet/weft/datapath/internal/tc"
)

//go:generate sh -c "go tool bpf2go -target bpfel -tags linux -type action_kind -type operation -type key -type loss bpf bpf/forward.c -- -mcpu=v3 -Wall -Werror -fdebug-compilation-dir=. -I/usr/include/$(cc -print-multiarch)"

// Kernel is the eBPF implementation of cache.Offload.
type Kernel struct {
	// Connections is the table that the programs track in.
	Connections *Connections

	// Copier, if it is set before the first flow, is called for the first that has a mirror.
	Copier Copier

	objects bpfObjects

	mu      sync.Mutex
	ports   map[int64]Port
	routes  map[netip.Addr]Route
	sources map[uint64]*source
	flows   map[*cache.Flow]bpfFlowKey
	lastID  uint32              // of a mask
	lost    [len(losses)]uint64 // as of the last call of Losses

	copies       bool // the copier is there
	destinations shared[bpfAction]
	binders      shared[binder]
	held         map[*cache.Flow]holds
}

// A Port is the interface behind a local port.
type Port struct {
	Ifindex int
	MTU     int
	// MissIfindex is the TAP that takes the port's other packets to Go.
	MissIfindex int
	// GuestMAC is set for a veth into another namespace.
	GuestMAC flow.MAC
}

// A Route is the interface through which another host is reached.
type Route struct{ Ifindex, MTU int }

// A source is where packets come from: a port, a host and a label, or a stage, a state and a choice.
type source struct {
	missIfindex uint32
	masks       []*mask
}

type mask struct {
	bits  bpfKey
	id    uint32
	flows int
}

// Load loads the program for a host with the given tunnel address and source
// ports. Its error says why this kernel or this process cannot offload.
func Load(tunnelIP netip.Addr, firstSourcePort uint16) (*Kernel, error) {
	spec, err := loadBpf()
	if err != nil {
		return nil, err
	}
	if err := errors.Join(
		spec.Variables["tunnel_ip"].Set(tunnelIP.As4()),
		spec.Variables["first_source_port"].Set(firstSourcePort),
		spec.Variables["egress_mark"].Set(uint32(tc.Mark)),
	); err != nil {
		return nil, err
	}
	k := &Kernel{
		ports: map[int64]Port{}, routes: map[netip.Addr]Route{},
		sources: map[uint64]*source{}, flows: map[*cache.Flow]bpfFlowKey{},
		held: map[*cache.Flow]holds{},
	}
	_ = rlimit.RemoveMemlock() // matters only before Linux 5.11, and then loading fails
	switch err := spec.LoadAndAssign(&k.objects, nil); {
	case errors.Is(err, unix.EPERM):
		return nil, errors.New("loading eBPF is not permitted: it needs CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN outside any user namespace")
	case err != nil:
		return nil, fmt.Errorf("loading eBPF: %w", err)
	}
	k.destinations.in, k.binders.in = k.objects.WeftCopies, k.objects.WeftBinders
	k.Connections = &Connections{bpfObjects: &k.objects, template: spec.Maps["weft_tables"].InnerMap}
	return k, nil
}

// Close lets go of the program. Where it is attached, it goes on forwarding.
func (k *Kernel) Close() error { return k.objects.Close() }

// PortProgram returns the descriptor of the program for a port's ingress.
func (k *Kernel) PortProgram() int { return k.objects.WeftPort.FD() }

// TunnelProgram returns the descriptor of the program for the underlay's ingress.
func (k *Kernel) TunnelProgram() int { return k.objects.WeftTunnel.FD() }

// SetPort says which interface a port has. The caller evicts the port's flows.
func (k *Kernel) SetPort(id int64, p Port) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.ports[id] = p
	_ = k.objects.WeftVitals.Update(uint32(p.Ifindex), &bpfVitals{}, ebpf.UpdateNoExist) // it may have them, and forwards without
	s := k.source(uint64(p.Ifindex))
	s.missIfindex = uint32(p.MissIfindex)
	return k.store(uint64(p.Ifindex), s)
}

// RemovePort makes the program drop all that comes from a port's interface.
// The caller evicts the port's flows.
func (k *Kernel) RemovePort(id int64) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if p, ok := k.ports[id]; ok {
		delete(k.ports, id)
		_ = k.objects.WeftVitals.Delete(uint32(p.Ifindex))
		s := k.source(uint64(p.Ifindex))
		s.missIfindex = 0
		_ = k.store(uint64(p.Ifindex), s) // at worst its misses go to a TAP that is gone
	}
}

// SetRoute says how a host is reached, or with the zero Route that the program
// cannot reach it. The caller evicts the host's flows.
func (k *Kernel) SetRoute(host netip.Addr, r Route) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.routes[host] = r; r == (Route{}) {
		delete(k.routes, host)
	}
}

func (k *Kernel) source(id uint64) *source {
	if k.sources[id] == nil {
		k.sources[id] = &source{}
	}
	return k.sources[id]
}

// store copies a source to the kernel, or deletes it if nothing needs it.
func (k *Kernel) store(id uint64, s *source) error {
	if s.missIfindex == 0 && len(s.masks) == 0 {
		delete(k.sources, id)
		return k.objects.WeftSources.Delete(id)
	}
	value := bpfSource{MissIfindex: s.missIfindex, MaskCount: uint32(len(s.masks))}
	for i, m := range s.masks {
		value.Masks[i] = m.bits
		value.Masks[i].W[0] |= uint64(m.id) << 32
	}
	return k.objects.WeftSources.Put(id, &value)
}

// Install implements cache.Offload.
func (k *Kernel) Install(f *cache.Flow) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	value, ok := k.translate(f)
	if !ok {
		return false
	}
	var held holds
	if !k.addMirrors(f, &value.Action, &held) || !k.addBinder(f, &value.Action, &held) || !k.install(f, &value) {
		held.release()
		return false
	}
	if held != nil {
		k.held[f] = held
	}
	return true
}

func (k *Kernel) install(f *cache.Flow, value *bpfFlow) bool {
	s, bits := k.source(value.Source), kernelKey(f.Mask)
	i := slices.IndexFunc(s.masks, func(m *mask) bool { return m.bits == bits })
	if i < 0 {
		if i = len(s.masks); i == len(bpfSource{}.Masks) {
			return false
		}
		k.lastID++
		s.masks = append(s.masks, &mask{bits: bits, id: k.lastID})
	}
	m := s.masks[i]
	m.flows++
	key := bpfFlowKey{Source: value.Source, Masked: kernelKey(f.Key.And(&f.Mask))}
	key.Masked.W[0] |= uint64(m.id) << 32
	if m.flows == 1 && k.store(value.Source, s) != nil || k.objects.WeftFlows.Update(&key, value, ebpf.UpdateNoExist) != nil {
		k.releaseMask(key) // the maps are full, and the flow stays in Go
		return false
	}
	k.flows[f] = key
	return true
}

func (k *Kernel) releaseMask(key bpfFlowKey) {
	s := k.sources[key.Source]
	i := slices.IndexFunc(s.masks, func(m *mask) bool { return m.id == uint32(key.Masked.W[0]>>32) })
	if s.masks[i].flows--; s.masks[i].flows == 0 {
		s.masks = slices.Delete(s.masks, i, i+1)
		_ = k.store(key.Source, s) // a mask left behind finds no flows
	}
}

// Remove implements cache.Offload.
func (k *Kernel) Remove(f *cache.Flow) flow.Counters {
	k.mu.Lock()
	defer k.mu.Unlock()
	key := k.flows[f]
	delete(k.flows, f)
	defer k.releaseMask(key)
	defer k.held[f].release()
	delete(k.held, f)
	// In one step, so that no packet passes uncounted in between. That needs Linux 5.14.
	if value := new(bpfFlow); k.objects.WeftFlows.LookupAndDelete(&key, value) == nil {
		return flow.Counters{Packets: value.Packets, Bytes: value.Bytes}
	}
	counters := k.read(&key)
	_ = k.objects.WeftFlows.Delete(&key) // fails only if it is gone already
	return counters
}

// Read implements cache.Offload.
func (k *Kernel) Read(f *cache.Flow) flow.Counters {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.read(new(k.flows[f]))
}

func (k *Kernel) read(key *bpfFlowKey) flow.Counters {
	var value bpfFlow
	if k.objects.WeftFlows.Lookup(key, &value) != nil {
		return flow.Counters{} // the flow then looks idle, ages out and is made again
	}
	return flow.Counters{Packets: value.Packets, Bytes: value.Bytes}
}

var losses = [bpfLossLOSSES]flow.Reason{
	bpfLossLOSS_CONNECTION_LIMIT: flow.DropConnectionLimit, bpfLossLOSS_RATE_LIMIT: flow.DropRateLimit, bpfLossLOSS_SEND_FAILED: flow.DropSendFailed,
}

// Losses returns the packets that the programs have dropped since the last call, though their flows do not.
func (k *Kernel) Losses() map[flow.Reason]uint64 {
	k.mu.Lock()
	defer k.mu.Unlock()
	var host bpfHost
	if k.objects.WeftHost.Lookup(uint32(0), &host) != nil || host.Dropped == k.lost {
		return nil
	}
	counts := map[flow.Reason]uint64{}
	for i, reason := range losses {
		counts[reason] = host.Dropped[i] - k.lost[i]
	}
	k.lost = host.Dropped
	return counts
}
