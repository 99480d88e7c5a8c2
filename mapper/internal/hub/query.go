package hub

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/datapath/hostproto"
)

const (
	queryTimeout = 5 * time.Second
	countTimeout = 2 * time.Second // an app's other events wait meanwhile
	// maxQueries is how many answers a host may owe on one network.
	maxQueries    = 64
	maxReplyBytes = 64 << 20
)

// Why a host gave no reply. Each follows the host's name.
var (
	errNotConnected = errors.New("is not connected")
	errNotCarried   = errors.New("does not carry the network")
	errOverdue      = errors.New("has not answered in time")
)

// An Answer is one host's reply, with its parts joined, or why there is none.
type Answer struct {
	HostID int64
	Host   string
	Reply  *hostproto.Reply
	Err    error // names the host

	outdated bool // the host has refused an update, so it answers for an older version
	unused   bool // the host has never connected, so it forwards nothing
}

// A question is a query for one host of a network, or with zero for all.
type question struct {
	*hostproto.Query
	host        int64
	among       map[int64]bool // if set, no others are asked
	patience    time.Duration
	skipOverdue bool
}

// A query is a question to one host. It lasts until the host has answered, even
// if nobody waits any more. Hub.mu guards it.
type query struct {
	msg       *hostproto.Query
	replica   *replica
	reply     *hostproto.Reply // so far
	bytes     int
	abandoned bool

	done     chan struct{}
	err      error
	outdated bool
}

// ask puts a question behind all that has been published, and returns the answers
// in order of the hosts' names.
func (h *Hub) ask(ctx context.Context, n *network, q question) (answers []Answer) {
	var queries []*query
	n.mu.RLock() // a commit that shows in the program is then in the lanes
	h.mu.Lock()
	for _, r := range n.replicas {
		if n.view != nil && r.carries && (q.host == 0 || q.host == r.host.id) && (q.among == nil || q.among[r.host.id]) {
			answers = append(answers, Answer{HostID: r.host.id, Host: r.host.name, unused: !everConnected(n.view, r.host.id)})
			queries = append(queries, h.startQuery(r, q))
		}
	}
	h.mu.Unlock()
	n.mu.RUnlock()

	limited, cancel := context.WithTimeout(ctx, q.patience)
	defer cancel()
	for _, q := range queries {
		select {
		case <-q.done:
		case <-limited.Done():
		}
	}

	h.mu.Lock()
	defer h.mu.Unlock()
	for i, q := range queries {
		a, err := &answers[i], q.err
		select {
		case <-q.done:
		default:
			err, q.abandoned, q.reply = errOverdue, true, nil
			q.replica.overdue = q.replica.overdue || ctx.Err() == nil
		}
		if a.outdated = q.outdated; err != nil {
			a.Err = fmt.Errorf("host %q %w", a.Host, err)
		} else {
			a.Reply = q.reply
		}
	}
	slices.SortFunc(answers, func(a, b Answer) int { return cmp.Compare(a.Host, b.Host) })
	return answers
}

func (h *Hub) startQuery(r *replica, asked question) *query {
	q := &query{replica: r, reply: &hostproto.Reply{}, done: make(chan struct{})}
	switch s := r.host.session; {
	case s == nil:
		q.finish(errNotConnected)
	case r.overdue && asked.skipOverdue || len(r.queries) >= maxQueries:
		q.finish(errOverdue)
	default:
		s.serial++
		q.msg = &hostproto.Query{Id: s.serial, Network: r.network.id, Body: asked.Body}
		r.host.queries[q.msg.Id], r.queries = q, append(r.queries, q)
		r.lane.push(item{query: q})
		h.advance(r)
	}
	return q
}

func (q *query) finish(err error) {
	r := q.replica
	delete(r.host.queries, q.msg.GetId())
	r.queries = slices.DeleteFunc(r.queries, func(other *query) bool { return other == q })
	q.err, q.outdated = err, r.rejection != ""
	close(q.done)
}

// failQueries ends all that the host has been asked about the network.
func (r *replica) failQueries(err error) {
	for len(r.queries) > 0 {
		r.queries[0].finish(err)
	}
	r.overdue = false
}

// Reply takes one part of the host's reply to a query. It ignores any other.
func (s *Session) Reply(part *hostproto.Reply) {
	size := proto.Size(part)
	s.hub.mu.Lock()
	defer s.hub.mu.Unlock()
	if s.ping != nil && s.ping.id == part.GetId() {
		close(s.ping.answered)
		s.ping = nil
	}
	q := s.host.queries[part.GetId()]
	if s.host.session != s || q == nil {
		return
	}
	if q.bytes += size; q.bytes > maxReplyBytes {
		q.finish(fmt.Errorf("has a reply of more than %d MiB", maxReplyBytes>>20))
		return
	}
	if !q.abandoned {
		q.reply.Counters, q.reply.Flows = append(q.reply.Counters, part.Counters...), append(q.reply.Flows, part.Flows...)
		q.reply.LayerCounters = append(q.reply.LayerCounters, part.LayerCounters...)
		q.reply.Connections = append(q.reply.Connections, part.Connections...)
		q.reply.Vitals, q.reply.MeterCounters = append(q.reply.Vitals, part.Vitals...), append(q.reply.MeterCounters, part.MeterCounters...)
		q.reply.Program = append(q.reply.Program, part.Program...)
		q.reply.Captured, q.reply.Uncaptured = append(q.reply.Captured, part.Captured...), part.Uncaptured
		q.reply.Trace = cmp.Or(part.Trace, q.reply.Trace)
	}
	switch {
	case part.Error != "":
		q.finish(fmt.Errorf("cannot answer: %s", shorten(part.Error)))
	case part.More:
		return
	default:
		q.finish(nil)
	}
	q.replica.overdue = false
}
