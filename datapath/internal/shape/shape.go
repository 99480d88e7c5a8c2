// Package shape holds a host's paths to their bandwidth.
//
// It works below both datapaths: a root qdisc on the trunk or the underlay's
// interface sorts packets by their label, so it cannot tell whether Go or eBPF sent
// them. Each way out that has a capacity of its own is a pipe, and an HTB class:
//
//	pipe             its capacity
//	  reservation    exactly its bandwidth, served first
//	  reservation
//	  rest           what is not reserved, and what the reservations leave unused
//
// What is not a tenant's packet, such as the agent's session, passes unshaped. An
// interface has the qdisc only while something is reserved on it, and keeps it while
// the agent is stopped, as it does the offloaded flows.
package shape

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/vishvananda/netlink"
)

// A Class is one leg on which the host sends.
type Class struct {
	Ifindex  int
	Tunnel   bool       // else the interface is a trunk
	Underlay bool       // Capacity is for all tunnels, and not only that to Peer
	Peer     netip.Addr // of a tunnel
	Label    uint32
	// Link tells the network's links apart. A link's legs the same way share its bandwidth.
	Link string
	// In bits a second. Zero is no reservation, and a capacity that is not known.
	Bandwidth, Capacity uint64
}

// A Shaper keeps the qdiscs of all interfaces. Its methods may run together.
type Shaper struct {
	mu       sync.Mutex
	devices  map[int]*device
	networks map[int64][]int // the interfaces that each sends on
}

// New returns a shaper that shapes nothing, having removed what an earlier agent
// left: its labels may have another meaning by now.
func New(log *slog.Logger) *Shaper {
	qdiscs, err := netlink.QdiscList(nil)
	for _, q := range qdiscs {
		if isOurs(q) {
			err = errors.Join(err, removeRoot(q.Attrs().LinkIndex))
		}
	}
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		log.Warn("could not remove an earlier agent's shaping", "error", err)
	}
	return &Shaper{devices: map[int]*device{}, networks: map[int64][]int{}}
}

// Set replaces a network's classes. An interface that fails is left unshaped, and is
// tried again at the next call that concerns it.
func (s *Shaper) Set(network int64, classes []Class) (failures error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(classes) == 0 && s.networks[network] == nil {
		return nil
	}
	now := map[int][]Class{}
	for _, c := range classes {
		now[c.Ifindex] = append(now[c.Ifindex], c)
	}
	indexes := slices.Concat(s.networks[network], slices.Collect(maps.Keys(now)))
	if s.networks[network] = slices.Collect(maps.Keys(now)); len(now) == 0 {
		delete(s.networks, network)
	}
	slices.Sort(indexes)
	for _, index := range slices.Compact(indexes) {
		d := cmp.Or(s.devices[index], &device{index: index, wanted: map[int64][]Class{}})
		if d.wanted[network] = now[index]; now[index] == nil {
			delete(d.wanted, network)
		}
		if s.devices[index] = d; len(d.wanted) == 0 {
			delete(s.devices, index)
		}
		if err := d.update(layOut(d.wanted, network)); err != nil && now[index] != nil {
			failures = errors.Join(failures, fmt.Errorf("cannot reserve bandwidth on interface %s: %w", nameOf(index), err))
		}
	}
	return failures
}

func nameOf(index int) string {
	if link, err := netlink.LinkByIndex(index); err == nil {
		return link.Attrs().Name
	}
	return fmt.Sprint(index)
}

// unlimited stands for a capacity that is not known. Reservations still go first.
const unlimited = 1e12

// leastRest keeps a full pipe's rest alive, since HTB takes no rate of zero.
const leastRest = 8000

type role uint8

const (
	pipe role = iota // before its parts
	reservation
	rest
)

// A queue names an HTB class.
type queue struct {
	role role
	pipe netip.Addr // the peer of a declared tunnel; zero for the whole interface
	// Of a reservation:
	network int64
	link    string
	peer    netip.Addr
}

type rates struct{ rate, ceil uint64 }

// A layout is what an interface should have. It is empty if nothing is reserved.
type layout struct {
	tunnel bool
	queues map[queue]rates
	labels map[uint32]queue
}

// layOut gives each pipe the capacity that the newest network says it has, or else the least.
func layOut(wanted map[int64][]Class, newest int64) (l layout) {
	l.queues, l.labels = map[queue]rates{}, map[uint32]queue{}
	capacities, current, reserved := map[netip.Addr]uint64{}, map[netip.Addr]uint64{}, map[netip.Addr]uint64{}
	for network, classes := range wanted {
		for _, c := range classes {
			q := queue{role: reservation, network: network, link: c.Link, peer: c.Peer}
			if l.tunnel = c.Tunnel; c.Tunnel && !c.Underlay {
				q.pipe = c.Peer
			}
			capacity := cmp.Or(c.Capacity, unlimited)
			if capacities[q.pipe] = min(capacity, cmp.Or(capacities[q.pipe], capacity)); network == newest {
				current[q.pipe] = cmp.Or(current[q.pipe], capacity)
			}
			if c.Bandwidth == 0 {
				continue
			}
			if _, known := l.queues[q]; !known { // the first is the one in use
				l.queues[q] = rates{c.Bandwidth, c.Bandwidth}
				reserved[q.pipe] += c.Bandwidth
			}
			l.labels[c.Label] = q
		}
	}
	if len(reserved) > 0 {
		reserved[netip.Addr{}] += 0 // all other tunnels yield to the reservations too
	}
	for peer, sum := range reserved {
		capacity := cmp.Or(current[peer], capacities[peer], unlimited)
		l.queues[queue{role: pipe, pipe: peer}] = rates{capacity, capacity}
		l.queues[queue{role: rest, pipe: peer}] = rates{max(capacity-min(sum, capacity), leastRest), max(capacity, leastRest)}
	}
	return l
}
