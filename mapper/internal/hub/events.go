package hub

import (
	"context"
	"errors"
	"fmt"
	"net/netip"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/mapper/internal/policy"
	"github.com/weftnet/weft/mapper/internal/wake"
	"github.com/weftnet/weft/schema"
)

// A host's event is met by a write to the store, whose new version then reaches hosts like any
// other. Sessions only queue those writes. A host repeats its event while the need lasts, so one
// that finds no room, or whose write fails, is simply forgotten.

// maxWrites is how many may wait, for all networks together.
const maxWrites = 4096

// An eventStore is the part of the store that events write to.
type eventStore interface {
	SetHealth(ctx context.Context, networkID int64, balancer string, portID int64, healthy bool) error
	FailBackends(ctx context.Context, networkID int64, ports []int64) ([]schema.BackendID, error)
	GrantNATPorts(ctx context.Context, networkID, portID int64, has int) (granted bool, err error)
}

// A need is a port's health in one balancer, or with no balancer its want of source ports.
type need struct {
	port     int64
	balancer string
}

// A write meets a need.
type write struct {
	network *network
	need
	do func(context.Context) error
}

// needs is what a network's hosts have asked for. Hub.mu guards it.
type needs struct {
	// asked has what has been queued under the view of one revision, and whether it was refused.
	// Until the next, the store would only say the same again.
	asked    map[need]bool
	revision schema.Revision
	shortages
}

// currentNeeds is for a network that has a view.
func (n *network) currentNeeds() *needs {
	if n.needs == nil {
		n.needs = &needs{}
	}
	if n.needs.asked == nil || n.needs.revision != n.view.Revision {
		n.needs.asked, n.needs.revision = map[need]bool{}, n.view.Revision
		n.needs.prune(n.policy)
	}
	return n.needs
}

// carried returns a network if the session is current, and its host carries that. The caller holds Hub.mu.
func (s *Session) carried(id int64) *network {
	if r := s.host.replicas[id]; s.host.session == s && r != nil && r.carries && r.network.view != nil {
		return r.network
	}
	return nil
}

// Event takes what the layers of one of the host's own ports need. It ignores any other.
func (s *Session) Event(m *hostproto.Event) {
	h := s.hub
	h.mu.Lock()
	defer h.mu.Unlock()
	n := s.carried(m.GetNetwork())
	if n == nil {
		return
	}
	from, own := n.policy.Sender(m.Port)
	if !own || from.Host != s.host.id {
		return
	}
	switch body := m.Body.(type) {
	case *hostproto.Event_Miss_:
		layer, owner, table, found := from.Table(body.Miss.GetTable())
		if address, valid := netip.AddrFromSlice(body.Miss.GetAddress()); found && valid {
			n.missList().add(api.LayerEvent{Layer: layer, Owner: owner, Table: table, Address: address.String(), Endpoint: from.Name})
		}
	case *hostproto.Event_Health_:
		h.takeHealth(n, from, body.Health)
	case *hostproto.Event_Scarce_:
		h.takeScarce(n, from, body.Scarce)
	}
}

func (h *Hub) takeHealth(n *network, from policy.Sender, m *hostproto.Event_Health) {
	balancer, healthy := m.GetCheck(), m.GetHealthy()
	if was, checked := from.Healthy(balancer); !checked || was == healthy {
		return
	}
	if _, down := h.stranded.down[from.Host]; down && healthy { // it would only be failed again
		return
	}
	line := fmt.Sprintf("balancer %s: backend %s is healthy", balancer, from.Name)
	if !healthy {
		line = unhealthyLine(balancer, from.Name, oneLine(m.Problem))
	}
	h.queueWrite(write{n, need{from.Port, balancer}, func(ctx context.Context) error {
		err := h.eventStore.SetHealth(ctx, n.id, balancer, from.Port, healthy)
		if err == nil {
			n.log.Note(line)
		}
		return err
	}})
}

func unhealthyLine(balancer, backend, problem string) string {
	return fmt.Sprintf("balancer %s: backend %s is unhealthy: %s", balancer, backend, problem)
}

func (h *Hub) takeScarce(n *network, from policy.Sender, m *hostproto.Event_Scarce) {
	_, has, member := from.SourceNAT()
	if !member || m.GetLayer() != policy.SourceNATLayer {
		return
	}
	needs, want := n.currentNeeds(), need{port: from.Port}
	if refused := needs.asked[want]; refused || m.Refused > 0 {
		needs.note(&n.log, from, refused, m.Refused)
	}
	if int(m.Ports) < has { // its last grant is on the way
		return
	}
	asked := needs.asked
	h.queueWrite(write{n, want, func(ctx context.Context) error {
		granted, err := h.eventStore.GrantNATPorts(ctx, n.id, from.Port, has)
		if err == nil && !granted {
			h.mu.Lock()
			defer h.mu.Unlock()
			asked[want] = true
			needs.note(&n.log, from, true, 0)
		}
		return err
	}})
}

func (h *Hub) queueWrite(w write) {
	asked := w.network.currentNeeds().asked
	if _, repeated := asked[w.need]; !repeated && len(h.writes) < maxWrites {
		asked[w.need], h.writes = false, append(h.writes, w)
		wake.Nudge(h.writesReady)
	}
}

// meetNeed does the next write.
func (h *Hub) meetNeed(ctx context.Context) error {
	select {
	case <-h.writesReady:
	case <-ctx.Done():
		return nil
	}
	h.mu.Lock()
	if len(h.writes) == 0 { // the nudge was for one that has been done
		h.mu.Unlock()
		return nil
	}
	w := h.writes[0]
	if h.writes[0], h.writes = (write{}), h.writes[1:]; len(h.writes) > 0 {
		wake.Nudge(h.writesReady)
	} else {
		h.writes = nil
	}
	dropped := w.network.dropped
	h.mu.Unlock()
	if dropped {
		return nil
	}
	err := w.do(ctx)
	if err == nil || errors.Is(err, schema.ErrNotFound) {
		return nil
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(w.network.needs.asked, w.need)
	return err
}
