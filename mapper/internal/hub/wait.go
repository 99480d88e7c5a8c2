package hub

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/schema"
	"github.com/weftnet/weft/schema/spelling"
)

// recheckEvery is how often a wait looks whether the app has failed or stalled.
const recheckEvery = 100 * time.Millisecond

// Wait waits until every connected host of these networks enforces them as they
// are in the database now, or one cannot, or ctx ends. It says how things stand.
func (h *Hub) Wait(ctx context.Context, networks []int64) (api.Convergence, error) {
	var c api.Convergence
	if err := h.Sync(ctx); err != nil {
		if ctx.Err() == nil {
			return c, err
		}
		c.Pending = []api.Notice{{Message: "the controller has not caught up with the database"}}
		return c, nil
	}

	type target struct {
		*network
		revision schema.Revision
	}
	var targets []target
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, id := range networks {
		if h.fence(id) == 0 {
			return c, ErrNotOwner
		}
		if n := h.networks[id]; n != nil { // else it is deleted everywhere
			targets = append(targets, target{n, n.source.Revision})
		}
	}
	for _, t := range targets {
		for ctx.Err() == nil && len(c.Failed) == 0 && !t.dropped && t.converging(t.revision) {
			changed := t.changed.next()
			h.mu.Unlock()
			select {
			case <-changed:
			case <-time.After(recheckEvery):
			case <-ctx.Done():
			}
			h.mu.Lock()
		}
		if t.dropped {
			return api.Convergence{}, ErrNotOwner
		}
		c.Failed = append(c.Failed, notices(t.id, t.failures(t.revision))...)
		c.Pending = append(c.Pending, notices(t.id, t.pending(t.revision))...)
		c.Warnings = append(c.Warnings, notices(t.id, h.warnings(t.network))...)
	}
	return c, nil
}

func notices(network int64, messages []string) (all []api.Notice) {
	for _, m := range messages {
		all = append(all, api.Notice{Network: network, Message: m})
	}
	return all
}

func displayName(n *schema.Network) string {
	if n.Deleted {
		return fmt.Sprintf("deleted network %d", n.ID)
	}
	return fullName(n)
}

// behind reports whether the host is connected, or expected to be, and has yet to enforce m.
func (r *replica) behind(m mark) bool {
	return (r.host.session != nil || r.host.expected != nil) && (r.settled.oldest() < m.mapped || r.settled.answered < m.answered)
}

func (r *replica) refused(m mark) bool {
	return r.behind(m) && r.rejection != "" && r.rejected.mapped >= m.mapped
}

// goal returns how much of revision the hosts can get, and whether that has been
// published. It is only the mappings if the app has a problem, which it returns.
func (n *network) goal(revision schema.Revision) (m mark, published bool, problem string) {
	if status := n.appStatus(); n.answered < revision && status.Failing {
		return mark{mapped: revision}, n.view != nil && n.view.Revision >= revision, status.Problem
	}
	return inFull(revision), n.view != nil && n.answered >= revision, ""
}

// converging reports whether the network is on its way to revision.
func (n *network) converging(revision schema.Revision) bool {
	m, published, _ := n.goal(revision)
	behind := !published
	for _, r := range n.replicas {
		if r.refused(m) {
			return false
		}
		behind = behind || r.behind(m)
	}
	return behind
}

// failures says why the network cannot reach revision.
func (n *network) failures(revision schema.Revision) (all []string) {
	m, _, problem := n.goal(revision)
	for _, r := range n.replicas {
		if r.refused(m) {
			all = append(all, r.describeRejection())
		}
	}
	slices.Sort(all)
	if n.source.Frozen {
		all = slices.Insert(all, 0, n.source.Problem)
	}
	if problem != "" && !n.converging(revision) {
		all = append(all, problem+"; port changes still take effect, under the last rules")
	}
	return all
}

func (r *replica) describeRejection() string {
	return fmt.Sprintf("%s rejected the update: %s", r.describeHost(), r.rejection)
}

func (r *replica) describeHost() string {
	return describeHost(r.network.source, r.host.id, r.host.name)
}

// describeHost names one of a network's holders.
func describeHost(n *schema.Network, id int64, name string) string {
	if holder, _ := findHolder(n, id); holder.DPID != 0 {
		return fmt.Sprintf("OpenFlow switch %q", name)
	}
	return fmt.Sprintf("host %q", name)
}

// pending says what the network waits for on its way to revision.
func (n *network) pending(revision schema.Revision) (all []string) {
	m, published, problem := n.goal(revision)
	if !published {
		return []string{cmp.Or(problem, "the app has not answered yet")}
	}
	if n.move != nil && !n.move.building {
		return []string{"it has moved, and its old paths are being cleared"}
	}
	for _, r := range n.replicas {
		if r.behind(m) && !r.refused(m) && (n.move == nil || len(r.sent) > 0 || r.stale) {
			all = append(all, fmt.Sprintf("%s has not acknowledged yet", r.describeHost()))
		}
	}
	if n.move != nil && all == nil {
		return []string{"its new paths are being built"}
	}
	slices.Sort(all)
	return all
}

// warnings says what keeps endpoints from working, or hosts from being told.
func (h *Hub) warnings(n *network) []string {
	var ports []string
	absent := map[string]int64{}
	for _, r := range n.replicas {
		if r.host.session == nil {
			// A network that lives on needs nothing of a host that it has left.
			if holder, _ := findHolder(n.source, r.host.id); !holder.Leaving || n.source.Deleted {
				absent[r.host.name] = r.host.id
			}
		} else if problem := r.host.session.status.GetNetworkProblems()[n.id]; problem != "" {
			ports = append(ports, r.describeHost()+": "+shorten(problem))
		}
	}
	slices.Sort(ports)
	switches := map[int64]bool{}
	visit := func(stops ...schema.Stop) {
		for _, s := range stops {
			if switches[s.ID] = s.Kind == schema.SwitchNode; h.session(s.ID) == nil {
				absent[s.Name] = s.ID
			}
		}
	}
	for _, s := range n.source.Switches {
		if s.Node != nil {
			visit(*s.Node)
		}
	}
	eachPath(n.source, func(p *schema.Path, _ func(*schema.Network) *schema.Path) { visit(p.Stops...) })
	for i := range n.source.Endpoints {
		e := &n.source.Endpoints[i]
		if s := h.session(e.HostID); s == nil && e.HostID != 0 {
			absent[e.Host] = e.HostID
		} else if problem := s.portProblem(e); problem != "" {
			ports = append(ports, fmt.Sprintf("endpoint %q on host %q: %s", e.PortName(), e.Host, problem))
		}
	}
	all := slices.Concat(pathProblems(n.source), n.policy.Problems(), n.shortageProblems())
	if status := n.appStatus(); status.Problem != "" && (!status.Failing || n.answered >= n.source.Revision) {
		all = append(all, status.Problem) // else it is a failure
	}
	for _, name := range slices.Sorted(maps.Keys(absent)) {
		message, enrolled := describeAbsence(n.source, absent[name], name)
		if !enrolled && switches[absent[name]] {
			message = fmt.Sprintf("OpenFlow switch %q has never connected: check its dpid, and the controller's --openflow", name)
		} else if !enrolled && len(all) < maxHints {
			message += h.hint(name)
		}
		all = append(all, message)
	}
	return append(all, ports...)
}

// pathProblems says which links pass nothing, because of the fabric.
func pathProblems(n *schema.Network) (all []string) {
	for _, l := range n.Links {
		if problem := pathProblem(l.Path); problem != "" {
			all = append(all, fmt.Sprintf("link [%v, %v]: %s", l.Ends[0], l.Ends[1], problem))
		}
	}
	for i := range n.Endpoints {
		if problem := pathProblem(n.Endpoints[i].Path); problem != "" {
			all = append(all, fmt.Sprintf("endpoint %q: %s", n.Endpoints[i].PortName(), problem))
		}
	}
	return all
}

func pathProblem(p *schema.Path) string {
	if p == nil {
		return ""
	}
	for i, h := range p.Hops {
		if p.Broken == "" && !h.Tunnel && (h.Ports[0] == "" || h.Ports[1] == "") {
			return fmt.Sprintf("LLDP has not found the link between %s and %s: check the cable, or declare its ports", p.Stops[i].Name, p.Stops[i+1].Name)
		}
	}
	return p.Broken
}

// describeAbsence says why one of a network's hosts has no session.
func describeAbsence(n *schema.Network, hostID int64, name string) (message string, enrolled bool) {
	if _, enrolled := findHolder(n, hostID); enrolled {
		return fmt.Sprintf("%s %v", describeHost(n, hostID, name), errNotConnected), true
	}
	return fmt.Sprintf("no host %q has enrolled", name), false
}

// maxHints bounds the searches through every host's name for one network.
const maxHints = 3

// hint suggests the host that an unknown name may have meant.
func (h *Hub) hint(unknown string) string {
	var names []string
	for _, host := range h.hosts {
		if host.name != unknown {
			names = append(names, host.name)
		}
	}
	slices.Sort(names)
	if nearest, found := spelling.Nearest(unknown, names); found {
		return fmt.Sprintf(": did you mean %q?", nearest)
	}
	return ": start an agent with that name"
}

// portProblem says why an endpoint that should be up has no working interface
// on the session's host. The session may be nil.
func (s *Session) portProblem(e *schema.Endpoint) string {
	if s == nil || !e.Enabled {
		return ""
	}
	return shorten(s.status.GetPortProblems()[e.PortID])
}
