package vswitch

import (
	"context"
	"sync"
	"time"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/bucket"
	"github.com/weftnet/weft/datapath/internal/conntrack"
	"github.com/weftnet/weft/datapath/internal/netio"
	"github.com/weftnet/weft/datapath/internal/packet"
	"github.com/weftnet/weft/datapath/internal/pipeline"
	"github.com/weftnet/weft/datapath/internal/police"
	"github.com/weftnet/weft/datapath/internal/vitals"
)

// This file is what the host does for layers, besides forwarding.

const (
	// Of each network's misses on this host, and apart from those its calls for ports: a second, and at once.
	eventRate, eventBurst = 100, 100
	// maxEvents is how many of all networks may wait for the controller.
	maxEvents = 1024
)

// Events receives what layers need of their networks' owners.
func (s *Switch) Events() <-chan *hostproto.Event { return s.events }

func (s *Switch) raise(e *hostproto.Event) {
	select {
	case s.events <- e:
	default: // it is raised again while the need lasts
	}
}

// needs lets each be raised once between two calls of forget.
type needs[K comparable] struct {
	mu     sync.Mutex
	limit  *bucket.Bucket
	raised map[K]bool
}

func (n *needs[K]) isNews(need K) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.limit == nil {
		n.limit, n.raised = bucket.New(eventRate, eventBurst), map[K]bool{}
	}
	if n.raised[need] || !n.limit.Take(time.Now(), 1) {
		return false
	}
	n.raised[need] = true
	return true
}

func (n *needs[K]) forget() {
	n.mu.Lock()
	defer n.mu.Unlock()
	clear(n.raised)
}

// Miss implements pipeline.Stages.
func (s *sender) Miss(m pipeline.Miss) {
	if s.from.misses.isNews(m) {
		miss := &hostproto.Event_Miss{Table: m.Table, Address: m.Address.AsSlice()}
		s.raise(&hostproto.Event{Network: s.from.id, Port: m.Port, Body: &hostproto.Event_Miss_{Miss: miss}})
	}
}

// Scarce implements pipeline.Stages. A rule that has got more ports is another, so it can ask again at once.
func (s *sender) Scarce(need pipeline.Scarce) {
	if s.from.scarce.isNews(need) {
		s.raise(&hostproto.Event{Network: s.from.id, Port: need.Port, Body: &hostproto.Event_Scarce_{Scarce: &hostproto.Event_Scarce{
			Layer: need.Layer, Cookie: need.Rule.Cookie, Ports: uint32(conntrack.CountPorts(need.Rule.SourcePorts)), Refused: need.Zone.NewlyExhausted(),
		}}})
	}
}

// probe sends a health check's frame straight to a guest.
func (s *Switch) probe(id int64, frame []byte) {
	injector := s.injectors.Get().(*sender)
	defer s.injectors.Put(injector)
	s.state.RLock()
	defer s.state.RUnlock()
	if p := s.ports[id]; p != nil && p.device != nil && injector.packet.Parse(frame, packet.Offload{}) == 0 {
		injector.out.ToPort(p.device.Port, &injector.packet, false)
		injector.Flush()
	}
}

// sharePools sleeps while no network has any.
func (s *Switch) sharePools(ctx context.Context) {
	for {
		var again <-chan time.Time
		s.pooled.Range(func(key, _ any) bool {
			if n := key.(*network); n.mu.TryLock() { // else it is being changed, which others need not wait for
				n.SharePools(time.Now())
				n.mu.Unlock()
			}
			if again == nil {
				again = time.After(police.ShareEvery)
			}
			return true
		})
		select {
		case <-ctx.Done():
			return
		case <-again:
		case <-s.poolAdded:
		}
	}
}

// notePools follows a change. The caller holds n.mu.
func (s *Switch) notePools(n *network) {
	if !n.HasPools() {
		s.pooled.Delete(n)
	} else if _, known := s.pooled.LoadOrStore(n, nil); !known {
		signal(s.poolAdded)
	}
}

// openCopier implements offload.Copier.
func (s *Switch) openCopier(program int) (ifindex int, err error) {
	if s.copier, err = netio.OpenTAP(); err == nil {
		err = s.owner.AttachPort(s.copier.TAP(), program)
	}
	if err != nil {
		s.config.Log.Warn("cannot offload mirrors; copying in Go", "reason", err)
		return 0, err
	}
	return s.copier.TAPIndex(), nil
}

func (d *device) observe(p *packet.Packet) {
	if sign, tells := vitals.SignOf(p); tells {
		d.vitals.Observe(sign)
	}
}

// sampleVitals is called each second, under control.
func (d *device) sampleVitals() {
	opened := d.vitals.Read().Opened
	d.opened, d.openedLately = opened, opened-d.opened
}

func (s *Switch) vitalsOf(n *network) (all []*hostproto.Vitals) {
	s.control.Lock()
	defer s.control.Unlock()
	for id, p := range s.ports {
		if d := p.device; p.network == n && d != nil {
			c := d.vitals.Read()
			all = append(all, &hostproto.Vitals{
				Port: id, OpenedLately: d.openedLately, Opened: c.Opened, Resets: c.Resets, Congested: c.Congested,
				Handshakes: c.Handshakes, HandshakeNanoseconds: c.HandshakeNanoseconds,
			})
		}
	}
	return all
}
