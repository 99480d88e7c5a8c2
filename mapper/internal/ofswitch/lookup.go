package ofswitch

import (
	"context"
	"time"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/schema"
)

// A controller without a cache of its own asks memcached or SQL whose each packet-in
// is, as FlowN's does. A goroutine of its own does that, so that a slow database
// delays no acknowledgement and no port's news.
const (
	maxLookups    = 256
	lookupTimeout = time.Second
)

// A lookup is a packet-in, and the flood label of the virtual switch that it came from.
type lookup struct {
	message *hostproto.HostMessage
	label   uint32
}

func (n *network) noteFloodLabels(u *hostproto.Update) {
	if u.Kind != hostproto.Update_KIND_DELTA {
		n.floodLabels = map[int64]uint32{}
	}
	for _, id := range u.RemovedSwitches {
		delete(n.floodLabels, id)
	}
	for _, s := range u.Switches {
		n.floodLabels[s.Id] = s.FloodLabel
	}
}

func (d *session) queueLookup(l lookup) {
	select {
	case d.lookups <- l:
	default:
		d.drop(flow.DropQueueFull)
	}
}

func (d *session) lookUp() {
	for {
		select {
		case <-d.ctx.Done():
			return
		case l := <-d.lookups:
			d.resolve(l)
		}
	}
}

func (d *session) resolve(l lookup) {
	ctx, cancel := context.WithTimeout(d.ctx, lookupTimeout)
	defer cancel()
	owners, err := d.Mappings.Lookup(ctx, schema.Lookup{Kind: schema.OwnerOfLabel, ID: int64(l.label), Name: schema.TunnelScope})
	if err != nil && d.ctx.Err() == nil {
		d.complain("dropping packet-ins that cannot be looked up; without --cache-size 0 they need no database", err)
	}
	// A label that has been given out again must not take one tenant's packet to another.
	in := l.message.GetPacketIn()
	if len(owners) == 0 || owners[0].NetworkID != in.Network || owners[0].NodeID == 0 {
		d.drop(flow.DropUnknownLabel)
		return
	}
	in.Switch = owners[0].NodeID
	d.link.Load().Receive(l.message)
}

func (d *session) drop(reason flow.Reason) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.status.drop(reason)
}
