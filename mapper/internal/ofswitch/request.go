package ofswitch

import (
	"fmt"
	"slices"
	"time"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/openflow"
)

// barrierTimeout is long enough for slow hardware to take a large network.
const barrierTimeout = 5 * time.Minute

// A request is some messages and a barrier, which the switch has yet to answer.
type request struct {
	first, count uint32 // transaction ids; the barrier's follows them
	// done is called under session.mu, and returns what to tell the controllers.
	done func(*request) []*hostproto.HostMessage

	refused []int           // indexes of the messages
	codes   []openflow.Code // of each of those
	parts   []*openflow.MultipartReply
	bytes   int
}

// request queues messages and a barrier. It can fail only if there are messages.
// The caller holds mu.
func (d *session) request(messages []openflow.Message, done func(*request) []*hostproto.HostMessage) error {
	first, err := d.conn.queueWithBarrier(messages)
	if err == nil {
		d.requests = append(d.requests, &request{first: first, count: uint32(len(messages)), done: done})
	}
	return err
}

// requestOf returns the request that a transaction id belongs to, and the index of its
// message there. That is the oldest, unless the switch answers out of turn.
func (d *session) requestOf(xid uint32) (*request, uint32) {
	for _, r := range d.requests {
		if i := xid - r.first; i <= r.count {
			return r, i
		} else if int32(i) < 0 {
			break
		}
	}
	return nil, 0
}

// complete takes a barrier's reply, which answers for all that came before.
func (d *session) complete(xid uint32) {
	var out []*hostproto.HostMessage
	d.mu.Lock()
	for len(d.requests) > 0 && int32(xid-(d.requests[0].first+d.requests[0].count)) >= 0 {
		r := d.requests[0]
		if len(d.requests) == 1 {
			d.requests[0], d.requests = nil, d.requests[:0]
		} else {
			d.requests[0], d.requests = nil, d.requests[1:]
		}
		out = append(out, r.done(r)...)
	}
	d.mu.Unlock()
	d.report(false)
	for _, m := range out {
		d.link.Load().Receive(m)
	}
}

func (d *session) takePart(xid uint32, part *openflow.MultipartReply, size int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if r, _ := d.requestOf(xid); r != nil {
		if r.bytes += size; r.bytes > maxReplyBytes {
			d.end(errLongReply)
		}
		r.parts = append(r.parts, part)
	}
}

func (d *session) takeRefusal(xid uint32, m *openflow.Error) {
	const packetOut = 13 // an error starts with the header of what was refused
	d.mu.Lock()
	defer d.mu.Unlock()
	switch r, i := d.requestOf(xid); {
	case len(m.Data) > 1 && m.Data[1] == packetOut:
		d.status.drop(flow.DropSendFailed)
	case r == nil:
		d.complain("a switch refuses to be mended, and may forward wrongly until it connects again", m.Code)
	case i == r.count:
		d.end(fmt.Errorf("the switch refuses barriers: %w", m.Code))
	case len(r.refused) == 0 || int(i) > r.refused[len(r.refused)-1] || !slices.Contains(r.refused, int(i)):
		r.refused, r.codes = append(r.refused, int(i)), append(r.codes, m.Code)
	}
}
