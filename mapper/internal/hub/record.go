package hub

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/weftnet/weft/mapper/internal/wake"
	"github.com/weftnet/weft/schema"
)

// The hub tells the store two things, each in batches. If a batch is lost in a
// crash, the hosts acknowledge everything again.

// Each batch takes the write lock, for which changes then wait. So they are few.
const (
	acksEvery     = 250 * time.Millisecond
	progressEvery = time.Second
	explainEvery  = 3 // rounds of progress, for a network that is not enforced
)

// recordAcks tells the store of the acknowledgements that let it release labels
// and forget holders.
func (h *Hub) recordAcks(ctx context.Context) error {
	select {
	case <-h.acksReady:
	case <-ctx.Done():
		return nil
	}
	if !wake.After(ctx, acksEvery) {
		return nil
	}
	h.mu.Lock()
	acks := slices.Collect(maps.Values(h.acks))
	h.acks = map[holding]schema.Ack{}
	h.mu.Unlock()

	err := h.store.Acknowledge(ctx, acks)
	if err != nil {
		h.mu.Lock()
		defer h.mu.Unlock()
		for _, a := range acks {
			h.queueAck(a)
		}
	}
	return err
}

func (h *Hub) queueAck(a schema.Ack) {
	key := holding{a.NetworkID, a.HostID}
	if queued := h.acks[key]; a.Fence > queued.Fence || a.Fence == queued.Fence && a.Revision > queued.Revision {
		h.acks[key] = a
	}
	wake.Nudge(h.acksReady)
}

// recordProgress feeds the view of what has not converged.
func (h *Hub) recordProgress(ctx context.Context) error {
	if !wake.After(ctx, progressEvery) {
		return nil
	}
	var networks []*network
	var news []schema.Progress
	h.mu.Lock()
	unsettled := h.unsettled
	h.unsettled = map[*network]bool{}
	for n := range unsettled {
		if n.dropped {
			continue
		}
		p := schema.Progress{NetworkID: n.id, Fence: n.fence, Enforced: n.source.Revision}
		if !n.enforced() {
			h.unsettled[n] = true
			if n.unsettledFor++; n.unsettledFor%explainEvery != 2 { // most get there before anyone asks why not
				continue
			}
			p.Enforced, p.Waiting = 0, n.waiting()
		}
		if p != n.recorded {
			networks, news = append(networks, n), append(news, p)
		}
	}
	h.mu.Unlock()
	if len(news) == 0 {
		return nil
	}

	err := h.store.RecordProgress(ctx, news)
	h.mu.Lock()
	defer h.mu.Unlock()
	for i, n := range networks {
		if err != nil {
			h.unsettled[n] = true
		} else {
			n.recorded = news[i]
		}
	}
	return err
}

// enforced reports whether every host has the network's source. Unlike a wait, it
// counts the hosts that are not connected.
func (n *network) enforced() bool {
	revision := n.source.Revision
	for _, r := range n.replicas {
		if r.host.session == nil || r.behind(inFull(revision)) {
			return false
		}
	}
	return n.view != nil && n.answered >= revision
}

// waiting says why not.
func (n *network) waiting() string {
	var absent []string
	for _, r := range n.replicas {
		if r.host.session == nil {
			absent = append(absent, fmt.Sprintf("%s %v", r.describeHost(), errNotConnected))
		}
	}
	slices.Sort(absent)
	failures := n.failures(n.source.Revision)
	if n.source.Frozen {
		failures = failures[1:] // the view has a row of its own for that
	}
	if all := slices.Concat(failures, n.pending(n.source.Revision), absent); len(all) > 0 {
		return summarise(all)
	}
	return ""
}
