package hub

import (
	"context"
	"time"

	"github.com/weftnet/weft/mapper/api"
)

// maxMisses is how many of a network's misses are kept.
const maxMisses = 1024

// A missList has the last addresses that a network's mapping tables lacked. Hub.mu guards it.
type missList struct {
	events []api.LayerEvent
	last   uint64
	grown  signal
}

func (n *network) missList() *missList {
	if n.misses == nil {
		n.misses = &missList{}
	}
	return n.misses
}

func (l *missList) add(e api.LayerEvent) {
	if len(l.events) == maxMisses {
		l.events = l.events[1:]
	}
	l.last++
	e.Number, e.Time = l.last, time.Now()
	l.events = append(l.events, e)
	l.grown.fire()
}

// LayerEvents returns the events of a layer, or with no name of all, after a number. If there
// are none, it waits for one, but no longer than wait. A number that the network has not
// reached is from another controller, and counts as zero.
func (h *Hub) LayerEvents(ctx context.Context, network int64, layer string, after uint64, wait time.Duration) ([]api.LayerEvent, error) {
	n, err := h.find(ctx, network)
	if err != nil {
		return nil, err
	}
	limited, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	return h.readMisses(limited, n, layer, after), h.outcome(ctx, n)
}

func (h *Hub) readMisses(ctx context.Context, n *network, layer string, after uint64) []api.LayerEvent {
	events := []api.LayerEvent{}
	for {
		h.mu.Lock()
		l := n.missList()
		if after > l.last {
			after = 0
		}
		for _, e := range l.events[len(l.events)-int(min(l.last-after, uint64(len(l.events)))):] {
			if layer == "" || e.Layer == layer {
				events = append(events, e)
			}
		}
		after = l.last
		grown := l.grown.next()
		h.mu.Unlock()
		if len(events) > 0 {
			return events
		}
		select {
		case <-grown:
		case <-ctx.Done():
			return events
		}
	}
}
