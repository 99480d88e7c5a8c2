package offload

import (
	"errors"
	"fmt"
	"runtime"
	"sync"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/weftnet/weft/datapath/internal/conntrack"
)

// Connections is the kernel's conntrack.Table. The forwarding programs use it by
// themselves, and its methods run the same code.
type Connections struct {
	*bpfObjects
	template *ebpf.MapSpec

	mu      sync.Mutex
	made    bool   // the table, whose buckets take 32 MiB
	refused uint64 // as of the last call of Refused
}

// A request is the program's struct of that name.
type request struct {
	conntrack.Packet
	operation bpfOperation
	limit     uint32
}

// ask runs the program without the allocations of ebpf.Program.Run. It returns failure if it cannot.
func (c *Connections) ask(r request, failure uint32) uint32 {
	attr := struct { // of BPF_PROG_TEST_RUN
		program, result uint32
		_               [8]uint32
		contextSize, _  uint32
		context         unsafe.Pointer
	}{program: uint32(c.WeftAsk.FD()), contextSize: uint32(unsafe.Sizeof(r)), context: unsafe.Pointer(&r)}
	_, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_PROG_TEST_RUN, uintptr(unsafe.Pointer(&attr)), unsafe.Sizeof(attr))
	if runtime.KeepAlive(c); errno != 0 {
		return failure
	}
	return attr.result
}

// Open implements conntrack.Table.
func (c *Connections) Open(zone uint32, limit int) error {
	if err := c.makeTable(); err != nil {
		return fmt.Errorf("making the kernel's table of connections: %w", err)
	}
	switch err := c.WeftZones.Update(zone, &conntrack.Stats{Limit: int64(limit)}, ebpf.UpdateNoExist); {
	case errors.Is(err, ebpf.ErrKeyExist):
		c.ask(request{conntrack.Packet{Tuple: conntrack.Tuple{Zone: zone}}, bpfOperationOPERATION_LIMIT, uint32(limit)}, 0)
	case errors.Is(err, unix.E2BIG):
		return fmt.Errorf("a host that offloads has room for %d stateful layers", c.WeftZones.MaxEntries())
	case err != nil:
		return fmt.Errorf("adding a stateful layer in the kernel: %w", err)
	}
	return nil
}

func (c *Connections) makeTable() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.made {
		return nil
	}
	spec := c.template.Copy()
	spec.Name, spec.MaxEntries = "weft_connections", conntrack.Capacity
	table, err := ebpf.NewMap(spec)
	if err != nil {
		return err
	}
	defer table.Close()
	err = c.WeftTables.Put(uint32(0), table)
	c.made = err == nil
	return err
}

// Close implements conntrack.Table.
func (c *Connections) Close(zone uint32) { _ = c.WeftZones.Delete(zone) } // fails only if it is gone already

// Stats implements conntrack.Table.
func (c *Connections) Stats(zone uint32) (s conntrack.Stats) {
	_ = c.WeftZones.Lookup(zone, &s) // a zone that is gone has none
	return s
}

// Look implements conntrack.Table.
func (c *Connections) Look(p *conntrack.Packet) conntrack.State {
	return conntrack.State(c.ask(request{Packet: *p, operation: bpfOperationOPERATION_LOOK}, uint32(conntrack.Invalid)))
}

// Pass implements conntrack.Table.
func (c *Connections) Pass(p *conntrack.Packet) bool {
	return c.ask(request{Packet: *p, operation: bpfOperationOPERATION_PASS}, 0) != 0
}

// Sweep implements conntrack.Table.
func (c *Connections) Sweep() { c.ask(request{operation: bpfOperationOPERATION_SWEEP}, 0) }

// Refused returns how many packets the programs have dropped for a limit since the last call.
func (c *Connections) Refused() uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	var host bpfHost
	if !c.made || c.WeftHost.Lookup(uint32(0), &host) != nil {
		return 0
	}
	before := c.refused
	c.refused = host.Refused
	return c.refused - before
}
