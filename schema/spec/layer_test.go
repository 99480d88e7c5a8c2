package spec

import (
	"fmt"
	"strings"
	"testing"

	"github.com/weftnet/weft/schema"
)

const (
	aLayer      = "tenant: t\nnetwork: n\nlayer: l\nowner: o\n"
	withParts   = aLayer + "meters: {name: slow, rate: 1Mbit}\ntables: {name: hosts}\ngroups:\n- name: g\n"
	outbound    = withParts + "  out:\n  - " // on line 10
	inbound     = withParts + "  in:\n  - "
	withEntries = aLayer + "tables:\n- name: hosts\n  entries:\n  - " // on line 8
	aTunnel     = "{src: 10.0.0.1, dst: 10.0.0.2, vni: 7}"
)

func TestALayerIsRead(t *testing.T) {
	const want = `acme/shop vnet team-a 450 [a b:2] slow 10000000 hosts g
[172.16.0.2 set eth_dst=02:00:00:00:00:02 encap vni 7 10.9.0.11 > 10.9.0.12 dst_mac 02:00:00:00:00:0c]
allow any to 172.16.0.0/16 lookup hosts
allow any from office lookup_source hosts
allow udp port 53 match ip_dscp=10 meter slow mirror collector set dst_port=5353,ip_ttl=9 stateful final
allow tcp port 81 pick (weight 2 set ipv4_dst=10.9.0.12),(weight 1 set ipv4_dst=10.9.0.13),(weight 0)
allow tcp port 82 set ipv4_src=10.9.0.99 mss 1200 hairpin
deny any log match eth_type=0x806,vlan_id=0x1005
[allow udp decap 7 allow udp decap any]
`
	layer := sample(t, "layer.yaml")
	for _, text := range []string{
		layer,
		layer + "---\n" + sample(t, "services.yaml"),
		strings.Replace(layer, "layer: vnet", "<<: {layer: vnet}", 1),
		strings.NewReplacer("ip_dscp: 10", "DSCP: 0xa", "ip_ttl: 9", "ttl: 9.0", `[a, "b:2"]`, "a, b:2", "arp", "0x0806", "decap: any", "decap: Any").Replace(layer),
	} {
		d := parsed(t, text)[0]
		l := d.Layer
		got := fmt.Sprintln(d.Tenant+"/"+d.Network, l.Name, l.Owner, l.Position, l.Ports, l.Meters[0].Name, l.Meters[0].Rate, l.Tables[0].Name, l.Groups[0].Name)
		got += fmt.Sprintln(l.Tables[0].Entries)
		for _, rule := range l.Groups[0].Out {
			got += fmt.Sprintln(rule)
		}
		if got += fmt.Sprintln(l.Groups[0].In); got != want {
			t.Errorf("got\n%swant\n%s", got, want)
		}
	}
}

func TestLayerProblems(t *testing.T) {
	eachHasOneProblem(t,
		"tenant: t\nnetwork: n\nlayer: l", `f:1: layer "l": "owner" is missing`,
		"tenant: t\nnetwork: n\nlayer:\nowner: o", `f:3: "layer" is empty`,
		"tenant: t\nlayer: l\nowner: o", `"network" is missing`,
		"tenant: t\nnetwork: n\nlayer: a/b\nowner: o", `contains '/'`,
		"tenant: t\nnetwork: n\nowner: o", `that belongs to a layer`,
		aLayer+"switches: []", `belongs to the network's document`,
		aLayer+"position: 99", `from 100 to 65535`,
		aLayer+"endpoints: [a, 'a:1']", `"a:1" is there twice`,
		aLayer+"endpoints: [a b]", `contains ' '`,
		aLayer+"meters: {name: m}", `layer "l": meter "m": "rate" is missing`,
		aLayer+"meters: {name: m, rate: }", `"rate" is empty: give a bandwidth`,
		aLayer+"groups: [{name: g}, {name: g}]", `group "g": duplicate name`,
		aLayer+"groups: ["+strings.Repeat("{},", schema.MaxLayerGroups+1)+"]", `65 groups are more than the 64`,
		aLayer+"---\n"+aLayer, `f:8: duplicate layer "t/n/l" (line 3)`,
		repeated(schema.MaxLayers+1, "---\n{tenant: t, network: n, owner: o, layer: l%d}\n"), `layer "l64": the network already has the 64 layers`,
		repeated(schema.MaxPortLayers+1, "---\n{tenant: t, network: n, owner: o, endpoints: a, layer: l%d}\n"), `layer "l16": endpoints: "a" already has the 16 layers`,
		withEntries+`{set: {ttl: 1}}`, `f:8: layer "l": table "hosts": "address" is missing`,
		withEntries+`{address: 10.0.0.0/24}`, `is a prefix`,
		withEntries+`{address: "::ffff:10.0.0.1"}`, `no packet has that address`,
		withEntries+"{address: 10.0.0.1}\n  - {address: 10.0.0.1/32}", `f:9: layer "l": table "hosts": entry 10.0.0.1: duplicate address (line 8)`,
		withEntries+`{address: 10.0.0.1, set: {tcp_flags: 2}}`, `tcp_flags can only be matched`,
	)
}

func TestLayerRuleProblems(t *testing.T) {
	eachHasOneProblem(t,
		outbound+`{set: {ttl: 1}}`, `f:10: group "g": a rule needs one of`,
		outbound+`{allow: icmp, port: 1}`, `f:10: layer "l": group "g": rule 1 of "out": "port" needs tcp`,
		outbound+`{allow: any, statefull: true}`, `did you mean "stateful"?`,
		outbound+`{allow: any, match: {}}`, `"match" is empty`,
		outbound+`{allow: any, match: ip_dscp=1}`, `match: expected fields such as`,
		outbound+`{allow: any, match: {ip_dcsp: 1}}`, `match: unknown field "ip_dcsp": did you mean "ip_dscp"?`,
		outbound+`{allow: any, match: {in_port: 1}}`, `unknown field "in_port"`,
		outbound+`{allow: any, match: {ip_dscp: 64}}`, `ip_dscp: "64" is not a number from 0 to 63`,
		outbound+`{allow: any, match: {ip_dscp: }}`, `"ip_dscp" needs one value`,
		outbound+`{allow: any, match: {ip_dscp:1}}`, `lacks a space after the colon`,
		outbound+`{allow: any, match: {dscp: 1, ip_dscp: 2}}`, `ip_dscp is there twice`,
		outbound+`{allow: any, match: {dst_port: 1}}`, `dst_port needs tcp, udp or sctp, not any`,
		outbound+`{deny: udp, match: {tcp_flags: 2}}`, `write {deny: tcp}`,
		outbound+`{allow: tcp, match: {icmp_type: 8}}`, `icmp_type needs icmp`,
		outbound+`{allow: icmp, match: {icmp_type: 8, nd_target: "::2"}}`, `needs neighbour discovery`,
		outbound+`{allow: any, match: {vlan_id: 0, vlan_pcp: 1}}`, `vlan_pcp needs a tag`,
		outbound+`{allow: tcp, match: {arp_op: 1}}`, `no packet fits both arp_op=1 and protocol tcp`,
		outbound+`{allow: any, match: {arp_op: 1, ttl: 1}}`, `no packet fits both ip_ttl=1 and arp_op=1`,
		outbound+`{allow: any, match: {eth_type: 0x88cc, mpls_label: 1}}`, `no packet fits both`,
		outbound+`{allow: any, to: 10.0.0.1, match: {ipv6_label: 1}}`, `no packet fits both ipv6_label=0x1 and "to"`,
		outbound+`{allow: any, from: office, match: {eth_type: arp}}`, `and "from"`,
		outbound+`{allow: icmpv6, match: {ipv4_src: 10.0.0.1}}`, `and protocol icmpv6`,
		outbound+`{allow: tcp, match: {ip_proto: udp}}`, `says again what "allow" does`,
		outbound+`{allow: tcp, port: 80, match: {dst_port: 81}}`, `says again what "port" does`,
		outbound+`{allow: any, from: 10.0.0.0/8, match: {ipv4_src: 11.0.0.1}}`, `says again what "from" does`,
		outbound+`{allow: any, set: {ip_frag: 0}}`, `ip_frag can only be matched`,
		outbound+`{deny: any, set: {ttl: 1}}`, `"set" needs "allow"`,
		outbound+`{reject: any, stateful: true}`, `"stateful" needs "allow"`,
		outbound+"allow: any\n    meter: slwo", `f:11: layer "l": group "g": rule 1 of "out": unknown meter "slwo": did you mean "slow"?`,
		outbound+`{allow: any, lookup_source: host}`, `did you mean "hosts"?`,
		outbound+`{allow: any, lookup: hosts, lookup_source: hosts}`, `both "lookup" and "lookup_source"`,
		outbound+`{allow: any, lookup: hosts, pick: {}}`, `"pick" is empty`,
		outbound+`{allow: any, lookup: hosts, pick: [{}]}`, `cannot have both "pick" and "lookup"`,
		outbound+"allow: any\n    pick:\n    - {}\n    - set: {ip_frag: 1}", `f:13: layer "l": group "g": rule 1 of "out": choice 2: set:`,
		outbound+`{allow: any, pick: [`+strings.Repeat("{},", schema.MaxChoices+1)+`]}`, `4097 choices`,
		outbound+`{allow: tcp, port: [`+repeated(65, "%d,")+`], pick: [`+strings.Repeat("{},", schema.MaxChoices)+`]}`, `262144 choices that a layer may have`,
		outbound+`{allow: tcp, port: &p [`+repeated(512, "%d,")+"], src_port: *p}\n  - deny: any", `rule 2 of "out": the rules so far have more than the 262144 combinations`,
		outbound+`{allow: any, mss: 535}`, `from 536 to 65535`,
		outbound+`{allow: any, encap: 7}`, `expected a tunnel such as`,
		outbound+`{allow: any, encap: {src: 10.0.0.1, dst: 10.0.0.2}}`, `"vni" is missing`,
		outbound+`{allow: any, encap: {dst: 10.0.0.2, vni: 0}}`, `encap: "src" is missing`,
		outbound+`{allow: any, encap: {src: 10.0.0.1, dst: "fd00::2", vni: 1}}`, `give both the same family`,
		outbound+`{allow: any, encap: {src: 10.0.0.1, dst: 10.0.0.2, vni: 16777216}}`, `from 0 to 16777215`,
		outbound+`{allow: udp, decap: 7}`, `move the rule to "in"`,
		inbound+`{allow: any, encap: `+aTunnel+`}`, `move the rule to "out"`,
		inbound+`{allow: any, pick: {encap: `+aTunnel+`}}`, `move the rule to "out"`,
		inbound+`{allow: udp, decap: }`, `decap: expected a VNI`,
		inbound+`{allow: tcp, decap: 7}`, `which is udp and not tcp`,
		inbound+`{allow: udp, decap: 7, hairpin: true}`, `"decap" cannot have "hairpin" too`,
	)
}

func TestRulesThatAreSound(t *testing.T) {
	for _, rule := range []string{
		`{allow: any, match: {arp_op: 1, eth_type: arp}}`,
		`{allow: any, match: {eth_type: 0x8848, mpls_label: 1, vlan_pcp: 3}}`,
		`{allow: any, match: {ip_proto: 0}, to: [10.0.0.1, "::2"]}`,
		`{allow: icmp, match: {icmp_type: 135, nd_target: "::2"}}`,
		`{allow: tcp, from: elsewhere, match: {ipv4_src: 10.0.0.1, tcp_flags: 0x2}, set: {ipv6_dst: "::2"}}`,
		`{deny: any, meter: slow, mirror: elsewhere, final: true}`,
	} {
		parsed(t, outbound+rule)
	}
}

func TestALayerIsCheckedAgainstItsNetworkInTheSameFile(t *testing.T) {
	layer := func(name, endpoints, rule string) string {
		return fmt.Sprintf("\n---\n{tenant: t, network: n, owner: o, layer: %s, endpoints: %q, groups: {name: g, in: {allow: any, %s}}}", name, endpoints, rule)
	}
	eachHasOneProblem(t,
		withServices+layer("l", "wbe", ""), `f:15: layer "l": endpoints: unknown endpoint "wbe": did you mean "web"?`,
		withServices+layer("l", "gw", ""), `has 2 ports`,
		withServices+layer("l", "web", "from: ofice"), `did you mean "office"?`,
		withServices+layer("l", "web", "mirror: nobody"), `mirror: unknown endpoint "nobody"`,
		withServices+layer("l", "web", "mirror: web"), `"web" has this layer itself`,
		withServices+layer("l", "web", "mirror: far"), `mirror: "far" is on pinned switch`,
		withServices+layer("l", "far", "mirror: web"), `endpoints: "far" is on pinned switch`,
		withServices+"mirror: 'gw:1'"+layer("l", "web", "mirror: a"), `"a" has a mirror itself`,
		withServices+"mirror: web"+layer("l", "web", "mirror: 'gw:1'"), `"web" gets copies from endpoint "a"`,
	)
	chain := problems(t, withServices+layer("l", "web", "mirror: a")+layer("m", "a", "mirror: 'gw:1'")).Error()
	if !strings.Contains(chain, `"a" is mirrored by layer "m"`) || !strings.Contains(chain, `"a" gets copies from layer "l"`) {
		t.Errorf("a chain of mirrors gives %s", chain)
	}
	parsed(t, withServices+layer("l", "web,gw:2", "mirror: a, from: office")+layer("m", "a,far", ""))
}

func TestMappingsAreRead(t *testing.T) {
	const first, second = `{"address": "10.0.0.2", "set": {"ttl": 3}}`, `{"address": "fd00::1"}`
	for _, text := range []string{
		"- " + first + "\n- " + second, "[" + first + "," + second + "]", first + "\n" + second, first + "\n---\n" + second,
		"entries:\n- " + first + "\n- " + second, `{"entries": [` + first + "," + second + "]}",
	} {
		if entries, err := ParseMappings("f", []byte(text)); fmt.Sprint(entries) != "[10.0.0.2 set ip_ttl=3 fd00::1]" {
			t.Errorf("%s: got %v, %v", text, entries, err)
		}
	}
	for text, want := range map[string]string{
		"[]":                        "f:1: the file has no entries",
		"10.0.0.2":                  "f:1: expected an entry such as",
		first + "\n" + first:        "f:2: entry 10.0.0.2: duplicate address (line 1)",
		"- {adress: 10.0.0.2}":      `did you mean "address"?`,
		"name: hosts\nentries: []":  "the command names their table",
		"- address: ::1\n  set: [a": "f:2: invalid YAML",
	} {
		if entries, err := ParseMappings("f", []byte(text)); entries != nil || !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v, want %s", text, err, want)
		}
	}
}

func TestLargeLayersAreRead(t *testing.T) {
	const size = 100_000
	var rules, entries strings.Builder
	for i := range size {
		ip := fmt.Sprintf("10.%d.%d.%d", i>>16, i>>8&255, i&255)
		fmt.Fprintf(&rules, `{"allow":"tcp","to":%q,"port":80,"set":{"dscp":10}},`, ip)
		fmt.Fprintf(&entries, `{"address":%q,"set":{"eth_dst":"02:00:00:00:00:01"},"encap":{"src":"10.9.0.1","dst":%[1]q,"vni":7,"dst_mac":"02:00:00:00:00:02"}},`, ip)
	}
	layer := func(key, list, items string) *schema.Layer {
		return parsed(t, fmt.Sprintf(`{"tenant":"t","network":"n","layer":"l","owner":"o",%q:{"name":"x",%q:[%s]}}`, key, list, strings.TrimSuffix(items, ",")))[0].Layer
	}
	if got := len(layer("groups", "out", rules.String()).Groups[0].Out); got != size {
		t.Errorf("got %d rules", got)
	}
	if got := len(layer("tables", "entries", entries.String()).Tables[0].Entries); got != size {
		t.Errorf("got %d entries", got)
	}
}
