package fabric

import (
	"context"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/weftnet/weft/mapper/internal/wake"
	"github.com/weftnet/weft/schema"
)

// cabling is the fabric as the store last gave it, by node. It never changes.
type cabling map[int64]*site

// A site is a physical node with its links, tunnels aside.
type site struct {
	*schema.PhysNode
	ends []*end
}

// An end is a link as one of its nodes sees it. Either port may be unknown.
type end struct {
	schema.PhysPort
	peer schema.PhysPort
	link *schema.PhysLink
}

func index(f *schema.Fabric) cabling {
	c, sites := make(cabling, len(f.Nodes)), make([]site, len(f.Nodes))
	for i := range f.Nodes {
		sites[i].PhysNode = &f.Nodes[i]
		c[f.Nodes[i].ID] = &sites[i]
	}
	for i := range f.Links {
		l := &f.Links[i]
		if a, b := c[l.Ends[0].NodeID], c[l.Ends[1].NodeID]; !l.Tunnel && a != nil && b != nil {
			a.ends = append(a.ends, &end{l.Ends[0], l.Ends[1], l})
			b.ends = append(b.ends, &end{l.Ends[1], l.Ends[0], l})
		}
	}
	return c
}

// downNodes returns the problem of each node that is down.
func downNodes(f *schema.Fabric) map[int64]string {
	down := map[int64]string{}
	for i := range f.Nodes {
		if n := &f.Nodes[i]; n.State == schema.Down {
			down[n.ID] = n.Problem
		}
	}
	return down
}

// endAt returns the end of a link that is on a port, or nil.
func (s *site) endAt(p portID) *end {
	if i := slices.IndexFunc(s.ends, func(e *end) bool { return p.is(e.Port) }); i >= 0 {
		return s.ends[i]
	}
	return nil
}

// isEdge reports whether a port has or has had an endpoint, and is no link's. LLDP gives
// no link such a port, so a link that has one was declared so, or had it first.
func (s *site) isEdge(p portID) bool {
	return slices.ContainsFunc(s.EdgePorts, p.is) && s.endAt(p) == nil
}

// A portID is a host's interface, or a switch's port, which also has a number.
type portID struct {
	name   string
	number uint32
}

// is reports whether a link or an endpoint that has that spelling is on the port.
func (p portID) is(spelling string) bool {
	if number, ok := portNumber(spelling); ok && p.number != 0 {
		return number == p.number
	}
	return spelling == p.name
}

// spelling is what a new link calls the port. A name outlasts a number, which a switch
// may give out anew when it restarts, but not every name can be written in a spec file.
func (p portID) spelling() string {
	_, ambiguous := portNumber(p.name)
	if (ambiguous || strings.ContainsFunc(p.name, func(r rune) bool { return r <= ' ' || r > '~' })) && p.number != 0 {
		return strconv.FormatUint(uint64(p.number), 10)
	}
	return p.name
}

func portNumber(spelling string) (uint32, bool) {
	if spelling == "" || spelling[0] > '9' { // spares most names an error's allocation
		return 0, false
	}
	number, err := strconv.ParseUint(spelling, 10, 32)
	return uint32(number), err == nil
}

// read takes the cabling from the store, and returns when it is to be read again.
func (m *Monitor) read(ctx context.Context) error {
	changed, began := m.config.Hub.FabricChanged(), time.Now()
	m.mu.Lock()
	m.ledger.reads++
	m.mu.Unlock()
	f, err := m.config.Store.Cabling(ctx)
	if err != nil {
		return err
	}
	m.recable(index(f))
	m.config.Hub.SetDown(downNodes(f))

	// While thousands of hosts enrol, reading takes a tenth of the time at most.
	wake.After(ctx, min(9*time.Since(began), time.Second))
	select {
	case <-changed:
	case <-m.reread:
	case <-ctx.Done():
	}
	return nil
}

func (m *Monitor) recable(c cabling) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.cabling = c
	m.ledger.settle()
	maps.DeleteFunc(m.watches, func(key watchKey, _ *watch) bool {
		return c[key.node] == nil || !slices.ContainsFunc(c[key.node].ends, func(e *end) bool { return keyOf(e) == key })
	})
	for _, n := range m.nodes {
		n.bind()
	}
}
