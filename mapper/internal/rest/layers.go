package rest

import (
	"context"
	"encoding/json"

	"github.com/danielgtaylor/huma/v2"

	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/mapper/internal/firewall"
	"github.com/weftnet/weft/mapper/internal/hub"
	"github.com/weftnet/weft/mapper/internal/policy"
	"github.com/weftnet/weft/schema"
	"github.com/weftnet/weft/schema/spec"
)

// NamedLayer is a path that names a network's layer. It is exported as Named is.
type NamedLayer struct {
	Named
	Layer string `path:"layer"`
}

func (s *Server) registerLayers(a huma.API) {
	const layer = "/v1/networks/{tenant}/{name}/layers/{layer}"
	large := func(limit int64) func(*huma.Operation) {
		return func(o *huma.Operation) { o.MaxBodyBytes, o.BodyReadTimeout = limit, -1 } // the server has a timeout
	}
	huma.Get(a, "/v1/networks/{tenant}/{name}/layers", serveTally(s, describeLayers))
	huma.Get(a, layer, s.layer)
	huma.Put(a, layer, s.putLayer, large(spec.MaxFileSize+1))
	huma.Delete(a, layer, s.deleteLayer)
	huma.Patch(a, layer+"/tables/{table}", s.changeMappings, large(spec.MaxFileSize*3/2)) // base64
	huma.Get(a, "/v1/networks/{tenant}/{name}/events", s.events)
}

func findLayer(n *schema.Network, name string) (*schema.Layer, error) {
	names := make([]string, len(n.Layers))
	for i := range n.Layers {
		if names[i] = n.Layers[i].Name; names[i] == name {
			return &n.Layers[i], nil
		}
	}
	return nil, absent("layer", name, names, n)
}

func describeLayers(t *tally) api.Listing[api.Layer] {
	all := api.Listing[api.Layer]{Items: make([]api.Layer, len(t.Layers)), Warnings: t.layerWarnings(t.Layers...)}
	for i := range t.Layers {
		all.Items[i] = t.layer(&t.Layers[i])
	}
	return all
}

func (s *Server) layer(ctx context.Context, in *NamedLayer) (*body[api.WholeLayer], error) {
	return askLayers(ctx, s, in.Named, func(n *schema.Network, answers []hub.Answer) (api.WholeLayer, error) {
		l, err := findLayer(n, in.Layer)
		if err != nil {
			return api.WholeLayer{}, err
		}
		t := newTally(n, answers)
		document, err := json.Marshal(t.document(l))
		return api.WholeLayer{Layer: t.layer(l), Document: document, Warnings: t.layerWarnings(*l)}, err
	})
}

func (t *tally) layerWarnings(layers ...schema.Layer) []string {
	var ports []*schema.Endpoint
	for _, l := range layers {
		for _, ref := range l.Ports {
			if e := t.byRef[ref]; e != nil {
				ports = append(ports, e)
			}
		}
	}
	return t.warnings(shareLeftOut, ports...)
}

func (t *tally) layer(l *schema.Layer) api.Layer {
	described := api.Layer{
		Name: l.Name, Owner: l.Owner, Position: l.Position,
		Ports: []string{}, Rules: []api.LayerRule{}, Meters: []api.LayerMeter{}, Tables: []api.MappingTable{},
	}
	var counted []int64
	for _, ref := range l.Ports {
		described.Ports = append(described.Ports, t.portName(ref))
		switch e := t.byRef[ref]; {
		case e == nil || e.HostID == 0:
		case t.answered[e.HostID]:
			counted = append(counted, e.PortID)
		default:
			described.Uncounted = append(described.Uncounted, e.PortName())
		}
	}
	known := len(counted) > 0 || len(described.Uncounted) == 0
	for _, g := range l.Groups {
		group := policy.Owned(l.Name, g.Name)
		described.Rules = append(described.Rules, t.layerRules(g.Name, group, true, g.In, known)...)
		described.Rules = append(described.Rules, t.layerRules(g.Name, group, false, g.Out, known)...)
	}
	for _, m := range l.Meters {
		meter := api.LayerMeter{Name: m.Name, Rate: m.Rate}
		if known {
			meter.Counters = t.sumMeter(policy.Owned(l.Name, m.Name), m.Rate, counted)
		}
		described.Meters = append(described.Meters, meter)
	}
	for _, table := range l.Tables {
		described.Tables = append(described.Tables, api.MappingTable{Name: table.Name, Entries: len(table.Entries)})
	}
	return described
}

func (t *tally) layerRules(group, onHosts string, inbound bool, rules []schema.LayerRule, known bool) []api.LayerRule {
	all, seen := make([]api.LayerRule, len(rules)), map[uint64]bool{}
	for i := range rules {
		all[i] = api.LayerRule{Group: group, Direction: firewall.Direction(inbound), Rule: rules[i].String()}
		cookie := policy.RuleCookie(&rules[i])
		switch {
		case !known:
		case seen[cookie]: // a second rule with the same text matches nothing
			all[i].Counters = &api.RuleCounters{}
		default:
			all[i].Counters = new(t.rules[ruleID{0, onHosts, inbound, cookie}])
		}
		seen[cookie] = true
	}
	return all
}

func (t *tally) sumMeter(name string, rate uint64, ports []int64) *api.MeterCounters {
	sum := &api.MeterCounters{Rate: rate}
	for _, port := range ports {
		m := t.meters[portPart{port, name}]
		sum.PassedBytes, sum.DroppedBytes = sum.PassedBytes+m.GetPassedBytes(), sum.DroppedBytes+m.GetDroppedBytes()
	}
	return sum
}

func (s *Server) events(ctx context.Context, in *struct {
	Named
	Poll
	Layer string `query:"layer"`
}) (*body[api.LayerEvents], error) {
	return askLog(ctx, s, in.Named, in.Poll, func(ctx context.Context, id int64, p Poll) (api.LayerEvents, error) {
		if in.Layer != "" {
			n, err := s.network(ctx, id)
			if err == nil {
				_, err = findLayer(n, in.Layer)
			}
			if err != nil {
				return api.LayerEvents{}, err
			}
		}
		events, err := s.Hub.LayerEvents(ctx, id, in.Layer, p.After, milliseconds(p.WaitMS))
		return api.LayerEvents{Log: p.Log, Events: events}, err
	})
}
