package offload

import (
	"errors"
	"fmt"
	"sync"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/weftnet/weft/datapath/internal/conntrack"
)

// Connections is the kernel's conntrack.Table. The forwarding programs use it by
// themselves, and its methods run the same code.
type Connections struct {
	*bpfObjects
	template *ebpf.MapSpec

	mu   sync.Mutex
	made bool // the table, whose buckets take 32 MiB
}

// Open implements conntrack.Table.
func (c *Connections) Open(zone uint32, limit int) error {
	if err := c.makeTable(); err != nil {
		return fmt.Errorf("making the kernel's table of connections: %w", err)
	}
	switch err := c.WeftZones.Update(zone, &conntrack.Stats{Limit: int64(limit)}, ebpf.UpdateNoExist); {
	case errors.Is(err, ebpf.ErrKeyExist):
		c.ask(&request{operation: bpfOperationOPERATION_LIMIT, id: zone, amount: uint64(limit)}, 0)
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
	r := request{Packet: *p, operation: bpfOperationOPERATION_LOOK}
	state := c.ask(&r, uint32(conntrack.Invalid))
	*p = r.Packet
	return conntrack.State(state)
}

// Bind implements conntrack.Table.
func (c *Connections) Bind(p *conntrack.Packet) conntrack.Binding {
	return conntrack.Binding(c.ask(&request{Packet: *p, operation: bpfOperationOPERATION_BIND}, uint32(conntrack.Full)))
}

// Pass implements conntrack.Table.
func (c *Connections) Pass(p *conntrack.Packet) bool {
	return c.ask(&request{Packet: *p, operation: bpfOperationOPERATION_PASS}, 0) != 0
}

// Sweep implements conntrack.Table.
func (c *Connections) Sweep() { c.ask(&request{operation: bpfOperationOPERATION_SWEEP}, 0) }
