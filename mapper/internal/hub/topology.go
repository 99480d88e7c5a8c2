package hub

import (
	"cmp"
	"context"
	"slices"

	"github.com/weftnet/weft/container"
	"github.com/weftnet/weft/container/run"
	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/internal/wake"
	"github.com/weftnet/weft/schema"
)

func portID(sw int64, number uint32) container.PortID {
	return container.PortID{Switch: container.SwitchID(sw), Number: flow.Port(number)}
}

// switchPort returns the port that an endpoint's is linked to.
func switchPort(e *schema.Endpoint) container.PortID { return portID(e.SwitchID, e.Port) }

// topology returns what an app may know of a network.
func topology(source *schema.Network, dead map[container.PortID]bool) container.Topology {
	t := container.Topology{Ports: make([]container.Port, 0, len(source.Endpoints)+2*len(source.Links))}
	for _, s := range source.Switches {
		t.Switches = append(t.Switches, container.Switch{ID: container.SwitchID(s.ID), Name: s.Name, DPID: s.DPID, MaxRules: s.MaxRules})
	}
	for i := range source.Endpoints {
		e := &source.Endpoints[i]
		at := switchPort(e)
		t.Ports = append(t.Ports, container.Port{
			Switch: at.Switch, Number: at.Number, Up: e.Enabled && !dead[at],
			Endpoint: e.Name, MAC: flow.MAC(e.MAC), AnyAddress: !e.PortSecurity,
			IPs: slices.Clone(e.IPs), // port security is built from the original
		})
	}
	for _, l := range source.Links {
		a, b := portID(l.Ends[0].SwitchID, l.Ends[0].Port), portID(l.Ends[1].SwitchID, l.Ends[1].Port)
		t.Ports = append(t.Ports,
			container.Port{Switch: a.Switch, Number: a.Number, Up: l.Enabled && !dead[a], Peer: b},
			container.Port{Switch: b.Switch, Number: b.Number, Up: l.Enabled && !dead[b], Peer: a})
	}
	slices.SortFunc(t.Ports, func(a, b container.Port) int {
		return cmp.Or(cmp.Compare(a.Switch, b.Switch), cmp.Compare(a.Number, b.Number))
	})
	return t
}

// deadPorts returns the ports whose endpoint is known to have no working
// interface, or whose path is broken. A host's last report stands while it is not connected.
func (h *Hub) deadPorts(n *schema.Network) map[container.PortID]bool {
	dead := map[container.PortID]bool{}
	h.mu.Lock()
	defer h.mu.Unlock()
	for i := range n.Endpoints {
		e := &n.Endpoints[i]
		if host := h.hosts[e.HostID]; e.HostID == 0 || broken(e.Path) || host != nil && host.problems[e.PortID] != "" {
			dead[switchPort(e)] = true
		}
	}
	for _, l := range n.Links {
		if a, b := l.Ends[0], l.Ends[1]; broken(l.Path) {
			dead[portID(a.SwitchID, a.Port)], dead[portID(b.SwitchID, b.Port)] = true, true
		}
	}
	return dead
}

// darkPorts returns the dead ports that hosts need to hear of.
func (h *Hub) darkPorts(v *version) map[container.PortID]bool {
	if !slices.ContainsFunc(v.view.Switches, func(s schema.Switch) bool { return v.program.WatchesPorts(container.SwitchID(s.ID)) }) {
		return nil
	}
	dark := h.deadPorts(v.view)
	for port := range dark {
		if !v.program.WatchesPorts(port.Switch) {
			delete(dark, port)
		}
	}
	return dark
}

func editsGroups(c *run.Commit) bool {
	for _, u := range c.Edits {
		if len(u.Groups)+len(u.RemovedGroups) > 0 {
			return true
		}
	}
	return false
}

// indexPorts keeps h.portOwners in step with a network's new source. The caller
// holds h.mu.
func (h *Hub) indexPorts(n *network, source *schema.Network) {
	for i := range n.source.Endpoints {
		if id := n.source.Endpoints[i].PortID; h.portOwners[id] == n {
			delete(h.portOwners, id)
		}
	}
	for i := range source.Endpoints {
		h.portOwners[source.Endpoints[i].PortID] = n
	}
}

// takeStatus notes what a host says of itself, and which networks' ports have
// come or gone. The caller holds Hub.mu.
func (s *Session) takeStatus(status *hostproto.Status) {
	h, before, now := s.hub, s.host.problems, status.GetPortProblems()
	s.status, s.host.problems = status, now
	for _, problems := range []map[int64]string{before, now} {
		for port := range problems {
			if n := h.portOwners[port]; n != nil && (before[port] == "") != (now[port] == "") && s.host.replicas[n.id] != nil {
				h.carrierChanged[n] = true
				wake.Nudge(h.carrierReady)
			}
		}
	}
}

// followCarriers tells apps, and the hosts that need it, of one batch of ports
// that have come or gone. The hosts do not wait for the app.
func (h *Hub) followCarriers(ctx context.Context) error {
	select {
	case <-h.carrierReady:
	case <-ctx.Done():
		return nil
	}
	h.mu.Lock()
	changed := h.carrierChanged
	h.carrierChanged = map[*network]bool{}
	h.mu.Unlock()
	for n := range changed {
		n.mu.Lock()
		if n.app != nil {
			n.app.Update(topology(n.source, h.deadPorts(n.source)), n.source)
		}
		if n.program != nil {
			h.revise(n, n.view, nil, true)
		}
		n.mu.Unlock()
	}
	return nil
}
