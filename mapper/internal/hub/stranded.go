package hub

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/weftnet/weft/mapper/internal/policy"
	"github.com/weftnet/weft/mapper/internal/wake"
	"github.com/weftnet/weft/schema"
)

// A backend's checks run on its own host, so they cannot report that host's death. The network's
// owner fails them instead, once the store has the host as down. It compares states whenever the
// network or the down hosts change, so it does not matter which came first, or under which owner.

// stranded finds the checked backends whose hosts are down. Hub.mu guards it.
type stranded struct {
	down    map[int64]string  // why, by node; never changed in place
	checked map[*network]bool // those that have a health check
	due     map[*network]bool // those of them that are to be looked at
	ready   chan struct{}
}

func newStranded() stranded {
	return stranded{checked: map[*network]bool{}, due: map[*network]bool{}, ready: make(chan struct{}, 1)}
}

// follow takes a network whose view has changed.
func (s *stranded) follow(n *network) {
	if n.view == nil || !slices.ContainsFunc(n.view.LoadBalancers, func(l schema.LoadBalancer) bool { return l.Health != nil }) {
		delete(s.checked, n)
		delete(s.due, n)
		return
	}
	s.checked[n] = true
	s.review(n)
}

func (s *stranded) review(n *network) {
	if s.checked[n] && len(s.down) > 0 {
		s.due[n] = true
		wake.Nudge(s.ready)
	}
}

// SetDown takes the nodes that the store has as down, each with why. It keeps the map.
func (h *Hub) SetDown(nodes map[int64]string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if s := &h.stranded; !maps.Equal(s.down, nodes) {
		s.down = nodes
		for n := range s.checked {
			s.review(n)
		}
	}
}

// HostDown says that an endpoint's host is down and why, or returns nothing.
func (h *Hub) HostDown(e *schema.Endpoint) string {
	h.mu.Lock()
	defer h.mu.Unlock()
	if problem, down := h.stranded.down[e.HostID]; down {
		return describeDown(e, problem)
	}
	return ""
}

func describeDown(e *schema.Endpoint, problem string) string {
	return fmt.Sprintf("host %q is down: %s", e.Host, oneLine(problem))
}

// failStranded looks at the next network that is due. No host would repeat this need, so it is kept if the write fails.
func (h *Hub) failStranded(ctx context.Context) error {
	s := &h.stranded
	select {
	case <-s.ready:
	case <-ctx.Done():
		return nil
	}
	var n *network
	h.mu.Lock()
	for n = range s.due {
		break
	}
	if delete(s.due, n); len(s.due) > 0 {
		wake.Nudge(s.ready)
	}
	if n == nil || n.view == nil {
		h.mu.Unlock()
		return nil
	}
	view, compiled, down := n.view, n.policy, s.down
	h.mu.Unlock()

	ports := strandedPorts(view, compiled, down)
	if len(ports) == 0 {
		return nil
	}
	failed, err := h.eventStore.FailBackends(ctx, n.id, slices.Sorted(maps.Keys(ports)))
	for _, b := range failed {
		e := ports[b.PortID]
		n.log.Note(unhealthyLine(b.Balancer, e.PortName(), describeDown(e, down[e.HostID])))
	}
	if err == nil || errors.Is(err, schema.ErrNotFound) {
		return nil
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	s.review(n)
	return err
}

// strandedPorts returns the ports on down hosts that some check still takes for healthy, by id.
func strandedPorts(view *schema.Network, compiled *policy.Policy, down map[int64]string) map[int64]*schema.Endpoint {
	ports := map[int64]*schema.Endpoint{}
	for i := range view.Endpoints {
		e := &view.Endpoints[i]
		if _, isDown := down[e.HostID]; !isDown {
			continue
		}
		port, _ := compiled.Sender(e.PortID)
		for j := range view.LoadBalancers {
			if healthy, _ := port.Healthy(view.LoadBalancers[j].Name); healthy {
				ports[e.PortID] = e
			}
		}
	}
	return ports
}
