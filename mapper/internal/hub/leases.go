package hub

import (
	"context"
	"errors"

	"github.com/weftnet/weft/mapper/internal/cluster"
	"github.com/weftnet/weft/schema"
)

// ErrNotOwner says that a network is another controller's.
var ErrNotOwner = errors.New("another controller runs the network")

// Owns reports whether the leases give a network to this controller.
func (h *Hub) Owns(network int64) bool {
	view := h.cluster.View()
	return view.Of(network).Owner == view.Self
}

// fence returns the fence under which the hub runs a network, or zero if it does
// not. The caller holds h.mu.
func (h *Hub) fence(network int64) uint64 { return h.fences[schema.SlotOf(network)] }

// followLeases drops the networks that are lost, which needs no database, and
// leaves those that are gained to the follower.
func (h *Hub) followLeases(ctx context.Context) {
	for ctx.Err() == nil {
		view := h.cluster.View()
		h.release(view)
		h.mu.Lock()
		h.interrupt()
		h.mu.Unlock()
		select {
		case <-view.Outdated:
		case <-ctx.Done():
		}
	}
}

// release gives up the slots that have had another owner since the hub took them.
func (h *Hub) release(view *cluster.View) {
	var lost []*network
	h.mu.Lock()
	for slot, lease := range view.Slots {
		if lease.Fence > h.fences[slot] {
			h.fences[slot] = 0
		}
	}
	for _, n := range h.networks {
		if n.fence != h.fence(n.id) {
			lost = append(lost, n)
		}
	}
	h.mu.Unlock()
	for _, n := range lost {
		h.drop(n)
	}
}

// drop forgets a network and stops its app. Hosts keep what they have.
func (h *Hub) drop(n *network) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.app != nil {
		n.app.stop()
	}
	n.log.Note("another controller takes the network over")
	if n.grace != nil {
		n.grace.Stop()
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.networks[n.id] == n {
		delete(h.networks, n.id)
	}
	h.indexPorts(n, &schema.Network{})
	n.app, n.grace, n.version, n.dropped = nil, nil, version{}, true
	h.stranded.follow(n)
	for _, r := range n.replicas {
		h.remove(r)
	}
	n.changed.fire()
}

// take starts on the slots that the view gives the hub, and returns those that
// are new. The caller has read the database since the view was made, so it knows
// all that a former owner can have had confirmed.
func (h *Hub) take(view *cluster.View) (gained [schema.Slots]bool) {
	h.release(view)
	h.mu.Lock()
	defer h.mu.Unlock()
	newest := h.cluster.View() // a slot that is lost by now may have been released already
	for slot, lease := range view.Slots {
		if lease.Owner == view.Self && h.fences[slot] == 0 && newest.Slots[slot].Fence == lease.Fence {
			h.fences[slot], gained[slot] = lease.Fence, true
		}
	}
	for _, host := range h.hosts {
		if s := host.session; s != nil {
			for _, id := range s.claims {
				if gained[schema.SlotOf(id)] {
					h.claim(host, id)
				}
			}
		}
	}
	return gained
}

// claim notes that a host may hold a network. If the database has no such
// network, the host will be told to drop it.
func (h *Hub) claim(host *host, id int64) {
	if h.networks[id] == nil {
		h.claimed = append(h.claimed, id)
		h.interrupt()
	}
	h.replica(h.network(id), host).held = true
}

// AwaitTerm returns once the hub runs the networks that a term, or a later one, gives it.
func (h *Hub) AwaitTerm(ctx context.Context, term uint64) error {
	return h.await(ctx, func() bool { return h.term >= term })
}
