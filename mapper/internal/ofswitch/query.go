package ofswitch

import (
	"fmt"

	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/openflow"
	"github.com/weftnet/weft/datapath/simhost"
)

const notHeld = "this switch does not hold the network"

// query has a question answered once the switch has done all that came before it. The
// caller holds mu.
func (d *session) query(q *hostproto.Query) {
	var asked []openflow.Message
	if q.GetStats() != nil || q.GetFlows() != nil {
		for _, m := range d.tables.StatsRequests(q.Network) {
			if q.GetStats() != nil || m.Type == openflow.MultipartFlows {
				asked = append(asked, m)
			}
		}
	}
	err := d.request(asked, func(r *request) []*hostproto.HostMessage {
		n, reply := d.networks[q.Network], &hostproto.Reply{Id: q.Id}
		switch {
		case q.Network == 0 && q.Body == nil: // asks only whether the switch is there
		case n == nil || !n.held:
			reply.Error = notHeld
		case len(r.refused) > 0 && len(r.parts) == 0:
			reply.Error = fmt.Sprintf("the switch refuses to give its counters: %v", r.codes[0])
		case q.GetStats() != nil:
			reply.Counters = d.tables.Counters(q.Network, q.GetStats(), r.parts)
		case q.GetFlows() != nil:
			reply.Flows = describeEntries(r.parts)
		case q.GetProgram() != nil:
			var err error
			if reply.Program, err = proto.Marshal(d.tables.Program(q.Network)); err != nil {
				reply.Error = err.Error()
			}
		case q.GetTrace() != nil:
			d.workers.Go(func() { d.trace(q) })
			return nil
		}
		return n.pass(parts(reply)...)
	})
	if err != nil {
		d.end(err)
	}
}

func parts(reply *hostproto.Reply) (messages []*hostproto.HostMessage) {
	for part := range reply.Parts() {
		messages = append(messages, &hostproto.HostMessage{Body: &hostproto.HostMessage_Reply{Reply: part}})
	}
	return messages
}

// trace builds the network in a host's pipeline, which takes too long for the reader.
func (d *session) trace(q *hostproto.Query) {
	d.tracing.Lock()
	defer d.tracing.Unlock()
	if d.ctx.Err() != nil {
		return
	}
	d.mu.Lock()
	whole := d.tables.Snapshot(q.Network)
	d.mu.Unlock()
	reply, host := &hostproto.Reply{Id: q.Id}, simhost.New()
	if whole == nil {
		reply.Error = notHeld
	} else if err := host.Apply(whole); err != nil {
		reply.Error = err.Error()
	} else {
		reply.Trace = host.Trace(q.GetTrace())
	}
	for _, m := range parts(reply) {
		d.link.Load().Receive(m)
	}
}
