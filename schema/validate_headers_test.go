package schema

import (
	"fmt"
	"strings"
	"testing"
)

func TestEveryHeaderReadsBackItsText(t *testing.T) {
	for _, name := range HeaderNames() {
		bits := headerFields[name].bits
		full := Header{Name: name, Lo: ^uint64(0) >> max(64-bits, 0)}
		if bits > 64 {
			full.Hi = 0x20010db8 << 32
		}
		for _, h := range []Header{{Name: name}, full} {
			name, text, _ := strings.Cut(h.String(), "=")
			if got, err := ParseHeader(name, text); got != h || err != nil {
				t.Errorf("%#v is %s, which reads as %#v, %v", h, h, got, err)
			}
		}
	}
}

func TestSpellingsOfAHeader(t *testing.T) {
	for text, want := range map[string]string{
		"TTL=010":                   "ip_ttl=10",
		"eth_type=IPv6":             "eth_type=0x86dd",
		"eth_type=2048":             "eth_type=0x800",
		"ip_proto=gre":              "ip_proto=47",
		"ip_proto=icmp":             "ip_proto=1",
		"vlan_id=4095":              "vlan_id=0x1fff",
		"vlan_id=0x1000":            "vlan_id=0x1000",
		"dst_mac=02-00-00-00-0A-01": "eth_dst=02:00:00:00:0a:01",
		"ipv6_src=FD00:0::1":        "ipv6_src=fd00::1",

		"eth_type=0800":       `eth_type: "0800" looks like hex without its 0x: write 0x0800`,
		"vlan_id=4096":        `vlan_id: "4096" is not a tag's id from 1 to 4095, or 0 for no tag`,
		"ip_proto=any":        `ip_proto: "any" is not a protocol such as tcp, or a number from 0 to 255`,
		"dst_port=-1":         `dst_port: "-1" is not a number from 0 to 65535`,
		"ipv4_src=::1":        `ipv4_src: "::1" is not an IPv4 address`,
		"nd_target=fe80::1%a": `nd_target: "fe80::1%a" is not an IPv6 address`,
		"ipv4_dst=10.0.0.0/8": `ipv4_dst: "10.0.0.0/8" is a prefix, and a field has one address: "from" and "to" match prefixes`,
		"eth_src=02:00":       `eth_src: "02:00" is not a MAC such as 02:00:00:00:00:01`,
	} {
		name, value, _ := strings.Cut(text, "=")
		h, err := ParseHeader(name, value)
		got := h.String()
		if err != nil {
			got = fmt.Sprint(err)
		}
		if got != want {
			t.Errorf("%s: got %s, want %s", text, got, want)
		}
	}
}
