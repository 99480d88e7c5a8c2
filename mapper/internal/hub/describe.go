package hub

import (
	"fmt"
	"maps"
	"slices"

	"github.com/weftnet/weft/container"
	"github.com/weftnet/weft/container/run"
	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/schema"
)

// DescribeNetwork joins a network, as the store lists it, with how it stands.
func (h *Hub) DescribeNetwork(stored *schema.Network) api.Network {
	hosts, endpoints := map[int64]bool{}, map[int64]bool{}
	for _, e := range stored.Endpoints {
		if endpoints[e.ID] = true; e.HostID != 0 {
			hosts[e.HostID] = true
		}
	}
	d := api.Network{
		Tenant: stored.Tenant, Name: stored.Name, App: stored.App, State: api.StatePending, AppState: run.Starting,
		Switches: len(stored.Switches), Endpoints: len(endpoints), Hosts: len(hosts),
	}
	var program *run.Program
	h.mu.Lock()
	if n := h.networks[stored.ID]; n != nil && !n.source.Deleted {
		program = n.program
		h.describeState(n, &d)
	}
	h.mu.Unlock()
	for _, s := range stored.Switches {
		rules := program.RuleCount(container.SwitchID(s.ID))
		d.Rules, d.MaxRules = d.Rules+rules, d.MaxRules+s.MaxRules
		if rules > s.MaxRules && d.State == api.StateReady { // the quota was lowered
			d.State = api.StateDegraded
			d.Problem = fmt.Sprintf("switch %q has %d rules and a quota of %d, so its app can add none and may fail to restart", s.Name, rules, s.MaxRules)
		}
	}
	return d
}

func (h *Hub) describeState(n *network, d *api.Network) {
	status := n.appStatus()
	d.AppState, d.AppRestarts, d.DroppedEvents = status.State, status.Restarts, status.DroppedEvents
	var failures []string
	for _, r := range n.replicas {
		if r.rejection != "" {
			failures = append(failures, r.describeRejection())
		}
	}
	slices.Sort(failures)
	if n.source.Frozen {
		d.State, d.Problem = api.StateFailed, n.source.Problem
	} else if status.Failing {
		d.State, d.Problem = api.StateFailed, status.Problem
	} else if len(failures) > 0 {
		d.State, d.Problem = api.StateFailed, summarise(failures)
	} else if pending := n.pending(n.source.Revision); len(pending) > 0 {
		d.State, d.Problem = api.StatePending, summarise(pending)
	} else if warnings := h.warnings(n); len(warnings) > 0 {
		d.State, d.Problem = api.StateDegraded, summarise(warnings)
	} else {
		d.State = api.StateReady
	}
}

func summarise(problems []string) string {
	if len(problems) > 1 {
		return fmt.Sprintf("%s (and %d more)", problems[0], len(problems)-1)
	}
	return problems[0]
}

// DescribeEndpoints does the same for a network's endpoints.
func (h *Hub) DescribeEndpoints(stored *schema.Network) []api.Endpoint {
	all := make([]api.Endpoint, len(stored.Endpoints))
	for i, e := range stored.Endpoints {
		all[i] = api.Endpoint{
			Tenant: stored.Tenant, Network: stored.Name, Name: e.Name, Number: e.Number, Ports: e.Ports,
			Switch: e.Switch, Port: e.Port, PortID: e.PortID,
			Host: e.Host, Interface: e.Interface, MAC: e.MAC.String(), IPs: make([]string, len(e.IPs)), Label: uint32(e.Label),
		}
		for j, ip := range e.IPs {
			all[i].IPs[j] = ip.String()
		}
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	for i := range all {
		all[i].State, all[i].Problem = h.endpointState(stored, &stored.Endpoints[i])
	}
	return all
}

func (h *Hub) endpointState(stored *schema.Network, e *schema.Endpoint) (state api.State, problem string) {
	s := h.session(e.HostID)
	switch {
	case !e.Enabled:
		return api.StateDisabled, ""
	case e.HostID == 0:
		return api.StateDown, "it has no host"
	case broken(e.Path):
		return api.StateDown, e.Path.Broken
	case s == nil && e.Path != nil && e.Path.Stops[0].Kind == schema.SwitchNode:
		return api.StateUnknown, fmt.Sprintf("OpenFlow switch %q %v", e.Host, errNotConnected)
	case s == nil:
		problem, _ = describeAbsence(stored, e.HostID, e.Host)
		return api.StateUnknown, problem
	}
	switch r := s.host.replicas[stored.ID]; {
	case r != nil && r.rejection != "":
		return api.StateFailed, r.describeRejection()
	case r == nil || r.behind(mark{mapped: r.network.source.Revision}):
		return api.StatePending, ""
	case r.behind(inFull(r.network.source.Revision)):
		return api.StatePending, "its host has yet to get the app's rules: see `weft get networks`"
	case s.portProblem(e) != "":
		return api.StateDown, s.portProblem(e)
	case pathProblem(e.Path) != "":
		return api.StateDown, pathProblem(e.Path)
	}
	return api.StateReady, ""
}

// DescribeHosts does the same for hosts, given all networks.
func (h *Hub) DescribeHosts(stored []schema.Host, networks []*schema.Network) []api.Host {
	all := make([]api.Host, len(stored))
	byID := make(map[int64]*api.Host, len(stored))
	h.mu.Lock()
	for i, host := range stored {
		d := api.Host{Name: host.Name, Drops: map[string]uint64{}}
		if host.TunnelIP.IsValid() {
			d.TunnelIP = host.TunnelIP.String()
		}
		if s := h.session(host.ID); s != nil {
			d.Connected, d.Datapath, d.DatapathReason = true, shorten(s.status.GetDatapath()), shorten(s.status.GetDatapathReason())
			d.Flows, d.OffloadedFlows = s.status.GetFlows(), s.status.GetOffloadedFlows()
			d.Packets, d.OffloadedPackets = s.status.GetPackets(), s.status.GetOffloadedPackets()
			d.Changes, d.Controller = s.status.GetChanges(), s.route.Controller
			maps.Copy(d.Drops, s.status.GetDrops())
		}
		all[i], byID[host.ID] = d, &all[i]
	}
	h.mu.Unlock()

	lastCounted := map[int64]*schema.Network{} // by host
	for _, n := range networks {
		for i := range n.Endpoints {
			e := &n.Endpoints[i]
			id := e.HostID
			if d := byID[id]; d != nil {
				if i == 0 || n.Endpoints[i-1].ID != e.ID || n.Endpoints[i-1].HostID != id { // not just another port
					d.Endpoints++
				}
				if lastCounted[id] != n {
					lastCounted[id] = n
					d.Networks++
				}
			}
		}
	}
	return all
}
