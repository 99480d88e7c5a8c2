package schema

import (
	"fmt"
	"strings"
)

// String returns "web:2", or "web" for an endpoint's only port.
func (p PortRef) String() string {
	if p.Number == 0 {
		return p.Endpoint
	}
	return fmt.Sprintf("%s:%d", p.Endpoint, p.Number)
}

// String describes the tunnel: "vni 7 10.9.0.11 > 10.9.0.12 dst_mac 02:00:00:00:00:0c".
func (t Tunnel) String() string {
	text := fmt.Sprintf("vni %d %s > %s", t.VNI, t.Src, t.Dst)
	if t.SrcMAC != (MAC{}) {
		text += " src_mac " + t.SrcMAC.String()
	}
	if t.DstMAC != (MAC{}) {
		text += " dst_mac " + t.DstMAC.String()
	}
	return text
}

// String describes the effect: "set ip_ttl=9,ipv4_dst=10.9.0.12 encap vni 7 10.9.0.11 > 10.9.0.12".
// It is empty for one that does nothing.
func (e Effect) String() string {
	text := choice("set", e.Set)
	if e.Encap != nil {
		text += " encap " + e.Encap.String()
	}
	return strings.TrimPrefix(text, " ")
}

// String describes the choice: "(weight 2 set ipv4_dst=10.9.0.12)".
func (c Choice) String() string {
	return "(" + strings.TrimSpace(fmt.Sprint("weight ", c.Weight, " ", c.Effect)) + ")"
}

// String describes the entry: "172.16.0.2 set eth_dst=02:00:00:00:00:02".
func (m MappingEntry) String() string { return strings.TrimSpace(fmt.Sprint(m.Address, " ", m.Effect)) }

// String describes the rule: "allow udp port 53 match ip_dscp=10 meter slow set ip_ttl=9 stateful".
// Rules that differ have different texts.
func (r LayerRule) String() string {
	words := []string{r.FirewallRule.String() + choice("match", r.Headers)}
	add := func(is bool, text string) {
		if is {
			words = append(words, text)
		}
	}
	add(r.Meter != "", "meter "+r.Meter)
	if r.Mirror != nil {
		add(true, "mirror "+r.Mirror.String())
	}
	add(len(r.Set) > 0 || r.Encap != nil, r.Effect.String())
	add(len(r.Pick) > 0, "pick "+commas(r.Pick))
	add(r.Lookup != "" && !r.BySource, "lookup "+r.Lookup)
	add(r.Lookup != "" && r.BySource, "lookup_source "+r.Lookup)
	add(r.MSS != 0, fmt.Sprint("mss ", r.MSS))
	if r.Decap != nil {
		add(r.Decap.AnyVNI, "decap any")
		add(!r.Decap.AnyVNI, fmt.Sprint("decap ", r.Decap.VNI))
	}
	add(r.Hairpin, "hairpin")
	add(r.Stateful, "stateful")
	add(r.Final, "final")
	return strings.Join(words, " ")
}
