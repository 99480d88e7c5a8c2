package hub

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/weftnet/weft/container"
	"github.com/weftnet/weft/container/run"
	"github.com/weftnet/weft/mapper/internal/policy"
	"github.com/weftnet/weft/schema"
)

// A network is one network's state in the controller. A deleted network stays
// until every host that may hold it has dropped it.
type network struct {
	id    int64
	fence uint64
	log   run.Log

	mu        sync.RWMutex
	grace     *time.Timer     // set while source waits for the app
	life      context.Context // of the hub
	takenOver bool            // hosts may have rules from a former owner

	// These are written under both locks, and may be read under either.
	source  *schema.Network // the newest that was read; never changed in place
	app     *app            // nil if the network is deleted or its app is missing
	missing error           // why it is
	dropped bool            // its lease is lost, and the hub has forgotten it
	version

	// These are guarded by Hub.mu.
	replicas     map[int64]*replica // by host
	loading      bool               // it has yet to be read, or set has it in hand, so it must not be forgotten
	whole        *delta             // the version as a snapshot, for a while after a host has needed it
	changed      signal             // when the version or a replica does
	recorded     schema.Progress    // what the store last heard
	unsettledFor int                // rounds of that
	senders      *senders           // of view; made for the first packet-out
	packetLog    packetLog
	misses       *missList // made for the first, or for who waits for it
	needs        *needs    // made for the first
}

// A version is a network as hosts should have it.
type version struct {
	view     *schema.Network           // the mappings; nil until the app's first answer or its grace
	policy   *policy.Policy            // of view
	program  *run.Program              // nil until that answer
	author   string                    // of the program
	answered schema.Revision           // the newest that the app has answered in full
	dark     map[container.PortID]bool // the ports whose setting says no_carrier
	move     *move                     // set until nodes have only the view's placement
}

// A mark says how new a version's mappings and rules are.
type mark struct {
	mapped, answered schema.Revision
	leaving          schema.Revision // during a move, the oldest placement that it also has
}

func (v *version) mark() mark {
	m := mark{mapped: v.view.Revision, answered: v.answered}
	if v.move != nil {
		m.leaving = v.move.since
	}
	return m
}

// oldest returns the revision before which the version has nothing.
func (m mark) oldest() schema.Revision { return cmp.Or(m.leaving, m.mapped) }

// inFull is the mark of a revision's mappings and the app's answer to them.
func inFull(revision schema.Revision) mark { return mark{mapped: revision, answered: revision} }

func fullName(n *schema.Network) string { return n.Tenant + "/" + n.Name }

// network returns the network with that id, which the hub owns. A new one has no
// source until it is set.
func (h *Hub) network(id int64) *network {
	n := h.networks[id]
	if n == nil {
		n = &network{id: id, fence: h.fence(id), source: &schema.Network{ID: id, Deleted: true}, loading: true, replicas: map[int64]*replica{}}
		h.networks[id] = n
	}
	return n
}

// forgetIfGone drops a deleted network that no host may hold.
func (h *Hub) forgetIfGone(n *network) {
	if n.source.Deleted && len(n.replicas) == 0 && !n.loading && !n.dropped {
		delete(h.networks, n.id)
	}
}

// set takes a version of a network, if the hub owns it. Its app runs until ctx
// ends. takenOver says that it has had another owner until now.
func (h *Hub) set(ctx context.Context, source *schema.Network, takenOver bool) {
	h.mu.Lock()
	if h.fence(source.ID) == 0 {
		h.mu.Unlock()
		return
	}
	n := h.network(source.ID)
	n.loading = true
	h.mu.Unlock()

	n.mu.Lock()
	defer n.mu.Unlock()
	if n.dropped {
		return
	}
	n.life, n.takenOver = ctx, n.takenOver || takenOver
	running, missing := h.ensureApp(ctx, n, source)

	h.mu.Lock()
	h.indexPorts(n, source)
	n.source, n.app, n.missing, n.loading = source, running, missing, false
	switch {
	case source.Deleted: // whatever the app is doing
		h.publish(n, version{view: source, answered: source.Revision}, nil)
	case n.view != nil && n.view.Deleted:
		n.version = version{}
	}
	h.unsettled[n], n.unsettledFor = true, 0
	n.changed.fire()
	h.mu.Unlock()

	switch {
	case running != nil:
		running.Update(topology(source, h.deadPorts(source)), source)
		// Hosts can be asked only about a version. And a repair waits for no app.
		if n.view == nil && n.inherits(source) || hasMoved(n.view, source) {
			h.revise(n, source, nil, false)
		} else {
			h.startGrace(n)
		}
	case missing != nil:
		h.revise(n, source, nil, false)
	}
}

// startGrace has n.source published soon, whether or not the app answers. The
// caller holds n.mu.
func (h *Hub) startGrace(n *network) {
	if n.grace != nil {
		return
	}
	var timer *time.Timer
	timer = time.AfterFunc(h.grace, func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		if n.grace != timer {
			return
		}
		if n.grace = nil; n.view != n.source {
			h.revise(n, n.source, nil, false)
		}
	})
	n.grace = timer
}

// revise publishes the next version: that view, and the app's commit if there is
// one. carrier says that interfaces have come or gone. The caller holds n.mu.
func (h *Hub) revise(n *network, view *schema.Network, c *run.Commit, carrier bool) {
	next := n.version
	if next.view = view; view != n.view && n.grace != nil {
		n.grace.Stop()
		if n.grace = nil; view != n.source {
			h.startGrace(n) // the app is only one step behind
		}
	}
	if view != n.view {
		next.move, next.policy = n.moveTo(view), policy.Compile(view, n.policy)
	}
	if next.move != nil && next.move != n.move {
		go h.carryOut(n.life, n, next.move) // it begins by waiting for n.mu
	}
	if c != nil {
		c.Publish()
		if next.program, next.author = c.Program, n.app.author; !c.Partial {
			next.answered = c.Tag.(*schema.Network).Revision
		}
	}
	if carrier || view != n.view || next.program != n.program || c != nil && editsGroups(c) {
		next.dark = h.darkPorts(&next)
	}

	// A new app's program goes as a snapshot, of which hosts apply only what
	// differs. And only a snapshot has the name.
	var d *delta
	if n.view != nil && next.program == n.program && n.view.Tenant == view.Tenant && n.view.Name == view.Name {
		d = newDelta(&n.version, &next, c)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.publish(n, next, d)
}

// publish makes v the version that hosts should have. d leads to it from the
// last one, or is nil if every host needs the whole.
func (h *Hub) publish(n *network, v version, d *delta) {
	first, remapped := n.view == nil && n.takenOver, v.view != n.view
	if n.version, n.whole = v, nil; remapped {
		n.senders = nil
		h.stranded.follow(n)
	}
	for _, holder := range v.view.Holders {
		if r := h.replica(n, h.host(holder.ID, holder.Name)); first && r.host.session != nil {
			r.held = true // a former owner may have sent it since the host said hello
		}
	}
	for _, r := range n.replicas {
		holder, listed := findHolder(v.view, r.host.id)
		carried := r.carries
		r.listed, r.carries = listed, listed && (!holder.Leaving || v.move.keeps(holder.ID))
		r.offer(d, carried)
		h.advance(r)
	}
	n.changed.fire()
	h.forgetIfGone(n)
}

func findHolder(n *schema.Network, hostID int64) (schema.Holder, bool) {
	i, found := slices.BinarySearchFunc(n.Holders, hostID, func(h schema.Holder, id int64) int { return cmp.Compare(h.ID, id) })
	if !found {
		return schema.Holder{}, false
	}
	return n.Holders[i], true
}

func hasSwitch(n *schema.Network, id int64) bool {
	return find(n.Switches, id, func(s *schema.Switch) int64 { return s.ID }) != nil
}

// everConnected reports whether a holder may be forwarding.
func everConnected(n *schema.Network, hostID int64) bool {
	holder, _ := findHolder(n, hostID)
	return holder.TunnelIP.IsValid() || holder.DPID != 0
}

// tunnelIP returns where a host ends its tunnels, if that is known.
func tunnelIP(n *schema.Network, hostID int64) netip.Addr {
	holder, _ := findHolder(n, hostID)
	return holder.TunnelIP
}
