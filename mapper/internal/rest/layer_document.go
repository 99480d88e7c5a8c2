package rest

import (
	"reflect"
	"strings"

	"github.com/weftnet/weft/schema"
)

// An object is one of a spec's mappings.
type object map[string]any

// with adds a key, unless its value is zero or empty.
func (o object) with(key string, value any) object {
	v := reflect.ValueOf(value)
	if kind := v.Kind(); !v.IsZero() && (kind != reflect.Slice && kind != reflect.Map || v.Len() > 0) {
		o[key] = value
	}
	return o
}

// each never returns nil, so that JSON has a list.
func each[T, U any](values []T, write func(T) U) []U {
	all := make([]U, len(values))
	for i, v := range values {
		all[i] = write(v)
	}
	return all
}

// document returns the spec of which a layer is the result.
func (t *tally) document(l *schema.Layer) object {
	return object{
		"tenant": t.Tenant, "network": t.Name, "layer": l.Name, "owner": l.Owner, "position": l.Position, "endpoints": each(l.Ports, t.portName),
	}.with("meters", each(l.Meters, func(m schema.LayerMeter) object {
		return object{"name": m.Name, "rate": schema.Bandwidth(m.Rate).String()}
	})).with("tables", each(l.Tables, func(table schema.MappingTable) object {
		return object{"name": table.Name}.with("entries", each(table.Entries, func(e schema.MappingEntry) object {
			return object{"address": e.Address.String()}.withEffect(e.Effect)
		}))
	})).with("groups", each(l.Groups, func(g schema.LayerGroup) object {
		return object{"name": g.Name}.with("in", each(g.In, t.writeRule)).with("out", each(g.Out, t.writeRule))
	}))
}

func (t *tally) writeRule(r schema.LayerRule) object {
	o := object{string(r.Verdict): r.Protocol.String()}
	o.with("from", texts(r.From)).with("to", texts(r.To)).with("port", texts(r.Ports)).with("src_port", texts(r.SrcPorts))
	o.with("match", writeHeaders(r.Headers)).with("meter", r.Meter).withEffect(r.Effect).with("mss", r.MSS)
	o.with("pick", each(r.Pick, func(c schema.Choice) object { return object{"weight": c.Weight}.withEffect(c.Effect) }))
	if r.Mirror != nil {
		o["mirror"] = t.portName(*r.Mirror)
	}
	if r.BySource {
		o.with("lookup_source", r.Lookup)
	} else {
		o.with("lookup", r.Lookup)
	}
	if r.Decap != nil && r.Decap.AnyVNI {
		o["decap"] = "any"
	} else if r.Decap != nil {
		o["decap"] = r.Decap.VNI
	}
	return o.with("log", r.Log).with("hairpin", r.Hairpin).with("stateful", r.Stateful).with("final", r.Final)
}

func (o object) withEffect(e schema.Effect) object {
	if t := e.Encap; t != nil {
		encap := object{"src": t.Src.String(), "dst": t.Dst.String(), "vni": t.VNI}
		for key, mac := range map[string]schema.MAC{"src_mac": t.SrcMAC, "dst_mac": t.DstMAC} {
			if mac != (schema.MAC{}) {
				encap[key] = mac.String()
			}
		}
		o["encap"] = encap
	}
	return o.with("set", writeHeaders(e.Set))
}

func writeHeaders(headers []schema.Header) object {
	o := object{}
	for _, h := range headers {
		o[h.Name] = strings.TrimPrefix(h.String(), h.Name+"=")
	}
	return o
}
