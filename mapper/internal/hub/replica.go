package hub

import (
	"time"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/schema"
)

// window is how many of a network's updates a host may have yet to acknowledge.
const window = 64

// A host is what the hub knows of one host. Hub.mu guards all in this file.
type host struct {
	id       int64
	name     string
	session  *Session           // nil while it is not connected
	replicas map[int64]*replica // by network
	queries  map[uint64]*query  // that it has yet to answer, by id
	problems map[int64]string   // of its ports, as it last reported them
	expected *time.Timer        // set while it is likely to be on its way to another controller
}

// A replica is one network on one host. It exists while the store lists the
// host as a holder, or the host says that it holds the network.
type replica struct {
	network *network
	host    *host
	listed  bool // the view has the host among its holders
	carries bool // and the host is not leaving
	progress
}

// progress is how far a replica has come in the host's current session.
type progress struct {
	held   bool // the host may hold some version
	stale  bool // it needs the whole, a snapshot or the deletion, ahead of its lane
	lane   lane
	queued bool // it is in the session's queue

	sent     []sent          // await their answers
	version  uint64          // that was sent last
	settled  mark            // the host enforces the network as of this, or later
	recorded schema.Revision // the store has been told of this much

	queries []*query // in the lane, or sent
	overdue bool     // one has timed out, and none has been answered since

	rejection string        // why the host refused the last update, if it did
	rejected  mark          // of that update
	pause     time.Duration // before the last retry
	retry     *time.Timer   // set until the next
}

type sent struct {
	kind    hostproto.Update_Kind
	version uint64
	mark    mark
}

func (h *Hub) host(id int64, name string) *host {
	if h.hosts[id] == nil {
		h.hosts[id] = &host{id: id, replicas: map[int64]*replica{}, queries: map[uint64]*query{}}
	}
	h.hosts[id].name = name
	return h.hosts[id]
}

func (h *Hub) forgetIfIdle(host *host) {
	if host.session == nil && len(host.replicas) == 0 && host.expected == nil && h.hosts[host.id] == host {
		delete(h.hosts, host.id)
	}
}

func (h *Hub) replica(n *network, host *host) *replica {
	r := n.replicas[host.id]
	if r == nil {
		r = &replica{network: n, host: host, progress: progress{stale: true}}
		n.replicas[host.id], host.replicas[n.id] = r, r
	}
	return r
}

func (h *Hub) remove(r *replica) {
	r.reset()
	delete(r.network.replicas, r.host.id)
	delete(r.host.replicas, r.network.id)
	h.forgetIfGone(r.network)
	h.forgetIfIdle(r.host)
}

// reset forgets what happened in a session.
func (r *replica) reset() {
	r.cancelRetry()
	r.failQueries(errNotConnected)
	r.progress = progress{stale: true}
}

func (r *replica) cancelRetry() {
	if r.retry != nil {
		r.retry.Stop()
		r.retry = nil
	}
}

// offer notes what a new version asks of the host, which carried the last one
// or did not.
func (r *replica) offer(d *delta, carried bool) {
	if r.rejected != r.network.mark() {
		r.cancelRetry() // the host may like this one better
	}
	switch {
	case !r.carries:
		r.failQueries(errNotCarried)
		r.stale, r.lane = true, lane{}
	case r.stale || d == nil || !carried || r.lane.deltas.full():
		r.stale = true
		r.lane.dropDeltas()
	case d.concerns(r.host.id):
		r.lane.push(item{delta: d})
	}
}

// needsWhole reports whether a snapshot or the deletion is to be sent next.
func (r *replica) needsWhole() bool { return r.stale && (r.carries || r.held) && r.retry == nil }

// due reports whether the replica has a message that can be sent now. While it
// waits to retry, its lane has only queries.
func (r *replica) due() bool {
	switch {
	case r.network.view == nil:
		return false
	case r.needsWhole():
		return len(r.sent) == 0
	}
	return len(r.lane.items) > 0 && (r.lane.items[0].delta == nil || len(r.sent) < window)
}

// advance takes the replica's next step. It follows every change to one.
func (h *Hub) advance(r *replica) {
	defer r.network.changed.fire()
	s := r.host.session
	if s == nil {
		if !r.listed {
			h.remove(r)
		}
		return
	}
	if r.due() {
		s.enqueue(r)
	}
	if r.network.view != nil && !r.needsWhole() && r.retry == nil && r.lane.deltas.items == 0 && len(r.sent) == 0 {
		h.settle(r, r.network.mark())
		if !r.carries {
			h.remove(r)
		}
	}
}

// settle notes that the host holds nothing of the network from before m.
func (h *Hub) settle(r *replica, m mark) {
	r.settled = m
	if r.listed && m.oldest() > r.recorded && (!r.carries || r.network.view.FreedLabels > 0) {
		r.recorded = m.oldest()
		h.queueAck(schema.Ack{NetworkID: r.network.id, HostID: r.host.id, Revision: r.recorded, Fence: r.network.fence})
	}
}

// startUpdate notes that d is being sent, or if it is nil the whole.
func (r *replica) startUpdate(version uint64, d *delta) *hostproto.Update {
	u, m := &hostproto.Update{Network: r.network.id, Version: version, Fence: r.network.fence}, r.network.mark()
	switch {
	case d != nil:
		u.Kind, u.Base, m = hostproto.Update_KIND_DELTA, r.version, d.mark
	case r.carries:
		u.Kind, u.Node, r.held = hostproto.Update_KIND_SNAPSHOT, r.host.id, true
	default:
		u.Kind = hostproto.Update_KIND_DELETE
	}
	r.stale, r.version, r.sent = false, version, append(r.sent, sent{u.Kind, version, m})
	return u
}

// answer takes the host's answer to the oldest update that awaits one.
func (h *Hub) answer(r *replica, rejection string) {
	update := r.sent[0]
	r.sent, r.rejection = r.sent[1:], rejection
	defer h.advance(r)
	if rejection == "" {
		r.pause, r.held = 0, update.kind != hostproto.Update_KIND_DELETE
		h.settle(r, update.mark)
		return
	}

	// The deltas that were sent after it have lost their base.
	r.stale, r.sent, r.rejected = true, nil, update.mark
	r.lane.dropDeltas()
	r.lane.dropPacketOuts()
	if r.network.view == nil || r.network.mark() != update.mark {
		return // there is already something newer to try
	}
	r.pause = backOff(r.pause, 10*time.Second)
	var retry *time.Timer
	retry = time.AfterFunc(r.pause, func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		if r.retry == retry {
			r.retry = nil
			h.advance(r)
		}
	})
	r.retry = retry
}
