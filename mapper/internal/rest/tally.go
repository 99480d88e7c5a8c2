package rest

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/mapper/internal/hub"
	"github.com/weftnet/weft/schema"
)

// A tally is a network, and what its hosts have counted in its ports' layers. A host is
// believed only about the ports that are its own.
type tally struct {
	*schema.Network
	byRef    map[schema.PortRef]*schema.Endpoint
	answered map[int64]bool // by host
	switches map[int64]bool // the hosts that are OpenFlow switches
	silent   []hub.Answer

	rules       map[ruleID]api.RuleCounters
	meters      map[portPart]*hostproto.MeterCounter
	connections map[portPart]*hostproto.Connections
	vitals      map[int64]*hostproto.Vitals // by port
}

type ruleID struct {
	port    int64 // zero in a shared group
	group   string
	inbound bool
	cookie  uint64
}

// A portPart is a port's meter or layer.
type portPart struct {
	port int64
	name string
}

// askLayers has a network's owner ask the hosts about their ports' layers, and describe what they say.
func askLayers[T any](ctx context.Context, s *Server, path Named, describe func(*schema.Network, []hub.Answer) (T, error)) (*body[T], error) {
	return askOwner(ctx, s, path, sameRequest(ctx, nil), func(ctx context.Context, id int64) (none T, err error) {
		n, err := s.network(ctx, id)
		if err != nil {
			return none, err
		}
		answers, err := s.Hub.Query(ctx, id, 0, &hostproto.Query{Body: &hostproto.Query_Layers_{Layers: &hostproto.Query_Layers{}}})
		if err != nil {
			return none, err
		}
		return describe(n, answers)
	})
}

// serveTally returns the handler that answers with a description of a network's tally.
func serveTally[T any](s *Server, describe func(*tally) T) func(context.Context, *Named) (*body[T], error) {
	return func(ctx context.Context, in *Named) (*body[T], error) {
		return askLayers(ctx, s, *in, func(n *schema.Network, answers []hub.Answer) (T, error) {
			return describe(newTally(n, answers)), nil
		})
	}
}

func newTally(n *schema.Network, answers []hub.Answer) *tally {
	t := &tally{
		Network: n, byRef: make(map[schema.PortRef]*schema.Endpoint, len(n.Endpoints)), answered: map[int64]bool{}, switches: map[int64]bool{},
		rules: map[ruleID]api.RuleCounters{}, meters: map[portPart]*hostproto.MeterCounter{},
		connections: map[portPart]*hostproto.Connections{}, vitals: map[int64]*hostproto.Vitals{},
	}
	hosts := make(map[int64]int64, len(n.Endpoints)) // by port
	for i := range n.Endpoints {
		e := &n.Endpoints[i]
		t.byRef[schema.PortRef{Endpoint: e.Name, Number: e.Number}], hosts[e.PortID] = e, e.HostID
	}
	for _, a := range answers {
		if a.Err != nil {
			t.silent = append(t.silent, a)
		} else {
			t.add(a, hosts)
		}
	}
	for _, h := range n.Holders {
		if h.DPID != 0 { // an OpenFlow switch counts none of this, so its silence is no zero
			delete(t.answered, h.ID)
			t.switches[h.ID] = true
		}
	}
	return t
}

func (t *tally) add(a hub.Answer, hosts map[int64]int64) {
	t.answered[a.HostID] = true
	for _, c := range a.Reply.GetLayerCounters() {
		if id := (ruleID{c.Port, c.Group, c.Inbound, c.Cookie}); c.Port == 0 || hosts[c.Port] == a.HostID {
			t.rules[id] = api.RuleCounters{Packets: t.rules[id].Packets + c.Packets, Bytes: t.rules[id].Bytes + c.Bytes}
		}
	}
	for _, m := range a.Reply.GetMeterCounters() {
		if hosts[m.Port] == a.HostID {
			t.meters[portPart{m.Port, m.Meter}] = m
		}
	}
	for _, c := range a.Reply.GetConnections() {
		if hosts[c.Port] == a.HostID {
			t.connections[portPart{c.Port, c.Layer}] = c
		}
	}
	for _, v := range a.Reply.GetVitals() {
		if hosts[v.Port] == a.HostID {
			t.vitals[v.Port] = v
		}
	}
}

// What a warning says of a host that has not answered.
const (
	shareLeftOut   = "its share of the counters is left out"
	portsLeftOut   = "its ports are left out"
	portsUncounted = "the counters of its ports are not known"
)

// warnings names the hosts that have not answered, and those of some ports that could not be asked at all.
func (t *tally) warnings(consequence string, ports ...*schema.Endpoint) (all []string) {
	named := map[int64]bool{0: true}
	for _, a := range t.silent {
		all, named[a.HostID] = append(all, fmt.Sprintf("%v: %s", a.Err, consequence)), true
	}
	for _, e := range ports {
		if t.answered[e.HostID] || named[e.HostID] {
			continue
		}
		cause := "has not enrolled"
		if t.switches[e.HostID] {
			cause = "is an OpenFlow switch"
		}
		all, named[e.HostID] = append(all, fmt.Sprintf("host %q %s: %s", e.Host, cause, consequence)), true
	}
	return all
}

// ports returns the network's, by endpoint and number.
func (t *tally) ports() []*schema.Endpoint {
	all := make([]*schema.Endpoint, len(t.Endpoints))
	for i := range all {
		all[i] = &t.Endpoints[i]
	}
	slices.SortFunc(all, func(a, b *schema.Endpoint) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Number, b.Number))
	})
	return all
}

// portName returns a port as a spec writes it.
func (t *tally) portName(ref schema.PortRef) string {
	if e := t.byRef[ref]; e != nil {
		return e.PortName()
	}
	return ref.String()
}
