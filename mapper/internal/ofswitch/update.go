package ofswitch

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/time/rate"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/internal/translate"
	"github.com/weftnet/weft/mapper/internal/wake"
)

var errUndoing = errors.New("the switch has refused an earlier update")

// A network is what a session knows of one beyond its translation. session.mu guards
// all in this file.
type network struct {
	id             int64
	held           bool
	based          bool // a delta can build on version
	version, fence uint64
	floodLabels    map[int64]uint32 // by switch, if packet-ins are looked up

	packetIns, answers *rate.Limiter

	// Updates do not wait for each other. So once the switch has refused one, those behind
	// it must be heard out, and all undone together. The network's acknowledgements and
	// replies are withheld until that is done.
	unanswered int
	failing    bool
	undo       []undo // oldest first
	withheld   []*hostproto.HostMessage
}

type undo struct {
	change  *translate.Change
	refused []int
	wasHeld bool
}

func (d *session) network(id int64) *network {
	n := d.networks[id]
	if n == nil {
		n = &network{
			id: id, fence: d.deleted.of(id),
			packetIns: rate.NewLimiter(packetInRate, packetInBurst), answers: rate.NewLimiter(packetInRate, packetInBurst),
		}
		d.networks[id] = n
	}
	return n
}

func (d *session) forgetIfGone(n *network) {
	if !n.held && !n.failing && n.unanswered == 0 {
		delete(d.networks, n.id)
		d.deleted.keep(n.id, n.fence)
	}
}

// pass returns the messages about a network that can go to the controllers now.
func (n *network) pass(messages ...*hostproto.HostMessage) []*hostproto.HostMessage {
	if n == nil || !n.failing {
		return messages
	}
	n.withheld = append(n.withheld, messages...)
	return nil
}

// update sends an update to the switch, and has it acknowledged after its barrier.
func (d *session) update(u *hostproto.Update) {
	n := d.network(u.Network)
	n.unanswered++
	ack, wasHeld := &hostproto.Ack{Network: u.Network, Version: u.Version}, n.held
	change, err := d.translate(n, u)
	if err == nil {
		err = d.request(change.Messages, func(r *request) []*hostproto.HostMessage {
			if len(r.refused) == 0 && !n.failing {
				return d.acknowledge(n, ack, nil)
			}
			cause := errUndoing
			if !n.failing {
				cause, ack.Refused = change.Explain(r.refused[0], r.codes[0]), blame(change, r)
			}
			n.failing, n.undo = true, append(n.undo, undo{change, r.refused, wasHeld})
			return d.acknowledge(n, ack, cause)
		})
		if err == nil {
			d.commit(n, u, change)
			return
		}
		unsent := make([]int, len(change.Messages))
		for i := range unsent {
			unsent[i] = i
		}
		d.mend(d.tables.Undo(change, unsent))
	}
	_ = d.request(nil, func(*request) []*hostproto.HostMessage { return d.acknowledge(n, ack, err) })
}

// blame returns the app's rules, groups and meters that the switch will never take, or nil.
func blame(change *translate.Change, r *request) *hostproto.Update {
	const most = 256 // the next try finds more
	u := &hostproto.Update{}
	for i, index := range r.refused[:min(len(r.refused), most)] {
		change.Blame(index, r.codes[i], u)
	}
	if len(u.Rules)+len(u.Groups)+len(u.Meters) == 0 {
		return nil
	}
	return u
}

func (d *session) translate(n *network, u *hostproto.Update) (*translate.Change, error) {
	switch {
	case u.Fence < n.fence:
		return nil, fmt.Errorf("the update has fence %d, and the network has an owner with fence %d", u.Fence, n.fence)
	case n.failing:
		return nil, errUndoing
	case u.Kind == hostproto.Update_KIND_DELTA && (!n.based || u.Base != n.version):
		return nil, fmt.Errorf("the update builds on version %d, which this switch does not hold", u.Base)
	}
	return d.tables.Apply(u)
}

func (d *session) commit(n *network, u *hostproto.Update, change *translate.Change) {
	n.held = u.Kind != hostproto.Update_KIND_DELETE
	n.based, n.version, n.fence = n.held, u.Version, u.Fence
	if len(change.Messages) > 0 {
		d.status.changes++
	}
	if d.Mappings != nil {
		n.noteFloodLabels(u)
	}
}

func (d *session) acknowledge(n *network, ack *hostproto.Ack, refusal error) []*hostproto.HostMessage {
	if refusal != nil {
		ack.Error = strings.ToValidUTF8(refusal.Error(), "?")
	}
	out := n.pass(&hostproto.HostMessage{Body: &hostproto.HostMessage_Ack{Ack: ack}})
	if n.unanswered--; n.unanswered == 0 && len(n.undo) > 0 {
		d.rollBack(n)
	}
	d.forgetIfGone(n)
	return out
}

func (d *session) rollBack(n *network) {
	for _, u := range slices.Backward(n.undo) {
		d.mend(d.tables.Undo(u.change, u.refused))
		n.held = u.wasHeld
	}
	n.undo, n.based = nil, false
	_ = d.request(nil, func(*request) []*hostproto.HostMessage {
		out := n.withheld
		n.failing, n.withheld = false, nil
		d.forgetIfGone(n)
		return out
	})
	wake.Nudge(d.conn.due)
}

// maxFences is how many deleted networks a session remembers at least, and half of the most.
const maxFences = 1 << 12

// fences keep a former owner from bringing a deleted network back.
type fences struct{ newer, older map[int64]uint64 }

func (f *fences) keep(network int64, fence uint64) {
	if f.newer == nil || len(f.newer) == maxFences {
		f.newer, f.older = map[int64]uint64{}, f.newer
	}
	f.newer[network] = fence
}

func (f *fences) of(network int64) uint64 { return max(f.newer[network], f.older[network]) }
