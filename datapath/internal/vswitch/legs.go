package vswitch

import (
	"errors"
	"slices"

	"github.com/weftnet/weft/datapath/internal/netio"
	"github.com/weftnet/weft/datapath/internal/pipeline"
	"github.com/weftnet/weft/datapath/internal/shape"
)

// holdLegs readies the routes, trunks and shaping of a wiring that is about to be committed.
func (s *Switch) holdLegs(n *network, w *pipeline.Wiring) {
	s.holdHosts(slices.Values(w.Hosts()))
	for _, l := range w.Legs {
		s.holdTrunk(l.Ingress.Trunk)
	}
	if len(n.legs)+len(w.Legs) == 0 {
		return
	}
	if n.legs, s.wired[n.id] = w.Legs, n; len(n.legs) == 0 {
		delete(s.wired, n.id)
	}
	s.shape(n)
}

// commitLegs says whose the packets of each leg are.
func (s *Switch) commitLegs(n *network, change *pipeline.Change) {
	for _, l := range change.OldWiring.Legs {
		if s.legs[l.Ingress] == n {
			delete(s.legs, l.Ingress)
		}
	}
	for _, l := range change.NewWiring.Legs {
		s.legs[l.Ingress] = n
	}
}

func (s *Switch) releaseLegs(w *pipeline.Wiring) {
	s.releaseHosts(slices.Values(w.Hosts()))
	for _, l := range w.Legs {
		s.releaseTrunk(l.Ingress.Trunk)
	}
}

// shape tells the shaper of a network's legs, as far as they have interfaces.
func (s *Switch) shape(n *network) {
	var classes []shape.Class
	for _, l := range n.legs {
		if index := s.interfaceOf(l); index != 0 {
			classes = append(classes, shape.Class{
				Ifindex: index, Tunnel: l.Tunnel, Underlay: l.Underlay, Peer: l.Ingress.Host, Label: l.Label,
				Link: l.Link, Bandwidth: l.Bandwidth, Capacity: l.Capacity,
			})
		}
	}
	problem := describe(errors.Join(s.shaper().Set(n.id, classes), s.expedite(n)))
	if problem == n.problem {
		return
	}
	if n.problem = problem; problem != "" {
		s.config.Log.Warn("bandwidth is not enforced", "network", n.name, "reason", problem)
	}
	s.notify()
}

// expedite has what comes in on a network's reserved legs pass the queue of the rest.
func (s *Switch) expedite(n *network) (err error) {
	now := map[pipeline.Trunk][]uint32{}
	for _, l := range n.legs {
		if l.Bandwidth > 0 {
			now[l.Ingress.Trunk] = append(now[l.Ingress.Trunk], l.Label)
		}
	}
	for name := range now {
		if s.reserved[name] == nil {
			s.reserved[name] = map[int64][]uint32{}
		}
	}
	for name, networks := range s.reserved {
		if now[name] == nil && networks[n.id] == nil {
			continue
		}
		if networks[n.id] = now[name]; now[name] == nil {
			delete(networks, n.id)
		}
		if len(networks) == 0 {
			delete(s.reserved, name)
		}
		var labels netio.Labels
		for _, some := range networks {
			for _, label := range some {
				labels.Add(label)
			}
		}
		if name == (pipeline.Trunk{}) {
			err = errors.Join(err, s.tunnel.SetExpress(labels))
		} else if t := s.trunks[name]; t != nil && t.device != nil {
			err = errors.Join(err, t.device.SetExpress(labels))
		}
	}
	return err
}

// interfaceOf returns the index of the interface on which a leg sends, or zero.
func (s *Switch) interfaceOf(l *pipeline.Leg) int {
	if h := s.hosts[l.Ingress.Host]; h != nil {
		return h.route.Ifindex
	}
	if t := s.trunks[l.Ingress.Trunk]; t != nil && t.device != nil {
		return t.device.index
	}
	return 0
}

// reshape follows a change of interface for some legs.
func (s *Switch) reshape(changed func(*pipeline.Leg) bool) {
	for _, n := range s.wired {
		if slices.ContainsFunc(n.legs, changed) {
			s.shape(n)
		}
	}
}

// describe returns an error as a problem, which is empty if there is none.
func describe(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}
