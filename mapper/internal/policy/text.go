package policy

import (
	"fmt"
	"strings"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/schema"
)

// fields finds a header's field by its name.
var fields = func() map[string]flow.Field {
	all := map[string]flow.Field{}
	for _, f := range flow.Fields() {
		all[f.String()] = f
	}
	return all
}()

func value(h schema.Header) flow.Value { return flow.Value{Hi: h.Hi, Lo: h.Lo} }

// RuleText describes a rule of an owner's layer: "allow udp port 53 match ip_dscp=10 set ip_ttl=9 stateful".
func RuleText(r *schema.LayerRule) string {
	words := []string{r.FirewallRule.String()}
	add := func(is bool, more ...any) {
		if is {
			words = append(words, fmt.Sprint(more...))
		}
	}
	add(len(r.Headers) > 0, "match ", headersText(r.Headers))
	add(r.Meter != "", "meter ", r.Meter)
	if r.Mirror != nil {
		add(true, fmt.Sprintf("mirror %s:%d", r.Mirror.Endpoint, r.Mirror.Number))
	}
	words = append(words, effectWords(r.Effect)...)
	for _, c := range r.Pick {
		add(true, "pick (", strings.Join(append([]string{fmt.Sprint("weight ", c.Weight)}, effectWords(c.Effect)...), " "), ")")
	}
	add(r.Lookup != "" && !r.BySource, "lookup ", r.Lookup)
	add(r.Lookup != "" && r.BySource, "lookup_source ", r.Lookup)
	add(r.MSS != 0, "mss ", r.MSS)
	if r.Decap != nil {
		add(r.Decap.AnyVNI, "decap any")
		add(!r.Decap.AnyVNI, "decap ", r.Decap.VNI)
	}
	add(r.Hairpin, "hairpin")
	add(r.Stateful, "stateful")
	add(r.Final, "final")
	return strings.Join(words, " ")
}

func effectWords(e schema.Effect) (words []string) {
	if len(e.Set) > 0 {
		words = append(words, "set "+headersText(e.Set))
	}
	if t := e.Encap; t != nil {
		words = append(words, fmt.Sprintf("encap vni %d %v > %v", t.VNI, t.Src, t.Dst))
		if t.SrcMAC != (schema.MAC{}) {
			words = append(words, "src_mac "+t.SrcMAC.String())
		}
		if t.DstMAC != (schema.MAC{}) {
			words = append(words, "dst_mac "+t.DstMAC.String())
		}
	}
	return words
}

func headersText(headers []schema.Header) string {
	all := make([]string, len(headers))
	for i, h := range headers {
		all[i] = flow.Match{}.Equal(fields[h.Name], value(h)).String()
	}
	return strings.Join(all, ",")
}
