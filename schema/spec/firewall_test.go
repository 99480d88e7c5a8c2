package spec

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/weftnet/weft/schema"
)

const (
	guarded  = "tenant: t\nnetwork: n\nswitches: {name: s}\naddress_sets: {name: office}\nsecurity_groups: {name: web}\n"
	withPort = guarded + "endpoints:\n- name: a\n  switch: s\n  "
	withRule = withPort + "firewall:\n    in:\n    - " // on line 11
)

func firstPolicy(t *testing.T, text string) schema.PortPolicy {
	t.Helper()
	docs, err := Parse("f", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return docs[0].Endpoints[0].Policy
}

func TestSpellingsOfARule(t *testing.T) {
	for text, want := range map[string]string{
		`{allow: ALL}`:               "allow any",
		`{deny: ICMP6, log: yes}`:    "deny icmpv6 log",
		`{deny: 58}`:                 "deny icmpv6",
		`{reject: 6, port: 80.0}`:    "reject tcp port 80",
		`{allow: Gre, to: web}`:      "allow gre to web",
		`{allow: 253}`:               "allow 253",
		`{allow: any, from: "::/0"}`: "allow any from ::/0",
		`{allow: sctp, port: "80, 443", src_port: [0 - 1023, "5,6"]}`:       "allow sctp src_port 0-1023,5,6 port 80,443",
		`{allow: udp, from: [office, 10.0.0.1/32, "FD00:0::1"], to: "::1"}`: "allow udp from office,10.0.0.1,fd00::1 to ::1",
	} {
		if got := fmt.Sprint(firstPolicy(t, withRule+text).Firewall.In); got != "["+want+"]" {
			t.Errorf("%s: got %s, want %s", text, got, want)
		}
	}
}

func TestADirectionWithoutRulesIsListed(t *testing.T) {
	for text, listed := range map[string]bool{"{in: []}": true, "{in: }": true, `{in: ""}`: true, "{in: null}": true, "\n    in:\n    # - {allow: any}": true, "{}": false, "": false} {
		if f := firstPolicy(t, withPort+"firewall: "+text).Firewall; (f.In != nil) != listed || len(f.In) > 0 || f.Out != nil {
			t.Errorf("%q: got %#v", text, f)
		}
	}
}

func TestFirewallProblems(t *testing.T) {
	const network = "tenant: t\nnetwork: n\n"
	many := func(n int, format string) string {
		var b strings.Builder
		for i := range n {
			fmt.Fprintf(&b, format+",", i/256, i%256)
		}
		return "[" + b.String() + "]"
	}
	square := "{allow: any, from: " + many(512, "10.0.%d.%d") + ", to: " + many(512, "10.1.%d.%d")
	for text, want := range map[string]string{
		withRule + `{port: 80}`:                                                               `f:11: endpoint "a": a rule needs one of`,
		withRule + `allow tcp`:                                                                `expected a rule such as`,
		withRule + `{alow: tcp}`:                                                              `did you mean "allow"?`,
		withRule + `{allow: tcp, deny: udp}`:                                                  `both "allow" and "deny"`,
		withRule + `{allow: }`:                                                                `"allow" is empty`,
		withRule + `{allow: [tcp, udp]}`:                                                      `expected one protocol`,
		withRule + `{allow: 256, port: 1}`:                                                    `"256" is no protocol`,
		withRule + `{deny: 0}`:                                                                `write "any"`,
		withRule + `{allow: icmp, port: 1}`:                                                   `f:11: endpoint "a": rule 1 of "in": "port" needs tcp, udp or sctp, not icmp`,
		withRule + `{allow: any, src_port: 1}`:                                                `"src_port" needs tcp`,
		withRule + `{allow: tcp, port: 90-80}`:                                                `runs backwards: write 80-90`,
		withRule + `{allow: tcp, port: 65536}`:                                                `is not a port`,
		withRule + `{allow: tcp, port: "80,"}`:                                                `is not a port`,
		withRule + `{allow: tcp, port: []}`:                                                   `"port" is empty`,
		withRule + `{allow: tcp, src_port: }`:                                                 `"src_port" is empty`,
		withRule + `{allow: tcp, from: []}`:                                                   `"from" is empty`,
		withRule + `{allow: tcp, to: ""}`:                                                     `"to" is empty`,
		withRule + `{allow: tcp, to: [null]}`:                                                 `not an empty value`,
		withRule + `{allow: tcp, from: any}`:                                                  `leave "from" out`,
		withRule + `{allow: tcp, from: 10.0.0.256}`:                                           `is not an address`,
		withRule + `{allow: tcp, from: "fe80::1%eth0"}`:                                       `is not an address`,
		withRule + `{allow: tcp, from: "::ffff:10.0.0.1"}`:                                    `write 10.0.0.1`,
		withRule + `{allow: tcp, from: 10.0.0.5/24}`:                                          `write 10.0.0.0/24 for the whole prefix, or 10.0.0.5 for the one address`,
		withRule + `{allow: tcp, from: 10.0.0.5, to: "fd00::/8"}`:                             `"from" is IPv4 and "to" is IPv6`,
		withRule + `{allow: tcp, port: 80,443}`:                                               `put a list in brackets`,
		withRule + `{allow: tcp, from: 10.9.0.1-10.9.0.9}`:                                    `as prefixes`,
		withRule + `{allow: tcp, from: a}`:                                                    `that is an endpoint`,
		withRule + `{allow: icmpv6, from: 10.0.0.5}`:                                          `does not run over IPv4`,
		withRule + "allow: tcp\n      from:\n      - web\n      - ofice":                      `f:14: endpoint "a": rule 1 of "in": from: unknown address set or security group "ofice": did you mean "office"?`,
		withRule + square + "}\n    - {deny: any}":                                            `f:12: endpoint "a": rule 2 of "in": the rules so far`,
		withRule + strings.Replace(square, "any", "tcp", 1) + ", port: [1, 2]}":               `combinations that a rule may have`,
		withRule + strings.Repeat("deny: any\n    - ", schema.MaxFirewallRules) + "deny: any": `65537 rules for "in"`,
		withPort + `firewall: [{allow: any}]`:                                                 `expected a firewall such as`,
		withPort + `security_groups: wbe`:                                                     `f:9: endpoint "a": unknown security group "wbe": did you mean "web"?`,
		withPort + `security_groups: office`:                                                  `is an address set`,
		withPort + `security_groups: [web, web]`:                                              `duplicate security group`,
		withPort + `max_connections: 0`:                                                       `from 1 to 2097152`,
		withPort + `max_connections: 2097153`:                                                 `from 1 to 2097152`,
		withPort + `allowed_addresses: 224.0.0.18`:                                            `use a unicast address`,
		withPort + `allowed_addresses: ` + many(65, "10.0.%d.%d"):                             `65 allowed addresses`,
		withPort + "allowed_addresses: 10.0.0.9\n- {name: b, switch: s, ips: 10.0.0.9}":       `f:9: endpoint "a": allowed address 10.0.0.9 is the own address of endpoint "b" (line 10)`,
		guarded + `endpoints: {name: a, firewall: {in: []}, ports: {switch: s}}`:              `"firewall" cannot stand beside "ports"`,
		network + "address_sets: {name: x}\nsecurity_groups: {name: x}":                       `f:4: security group "x": duplicate name: it is already used by address set "x" (line 3)`,
		network + "address_sets: {name: 10.0.0.1}":                                            `would read that name as an address`,
		network + "address_sets: {name: x, addresses: office}":                                `"office" is not an address`,
		network + "firewall: {}":                                                              `goes on a switch or an endpoint`,
		"fabric: {nodes: []}\naddress_sets: {name: x}":                                        `address_sets`,
	} {
		if got := problems(t, text); len(got) != 1 || !strings.Contains(got.Error(), want) {
			t.Errorf("%.300s:\n got %.600s\nwant %s", text, got.Error(), want)
		}
	}
}

func TestALargeFirewallIsApplied(t *testing.T) {
	var b strings.Builder
	b.WriteString(withRule)
	for i := range 50000 {
		fmt.Fprintf(&b, "{allow: tcp, from: 10.%d.%d.0/24, to: web, port: %d, log: true}\n    - ", i/256, i%256, i+1)
	}
	store, err := schema.Open(t.Context(), schema.Config{URL: "sqlite:" + filepath.Join(t.TempDir(), "weft.db")})
	if err != nil {
		t.Fatal(err)
	}
	defer store.Close()
	for _, step := range [][2]string{{"{deny: udp}", "and 49998 more]"}, {"{deny: sctp}", "firewall in [+ deny sctp; - deny udp]"}} {
		start := time.Now()
		docs, err := Parse("f", []byte(b.String()+step[0]))
		if err != nil {
			t.Fatal(err)
		}
		parsed := time.Now()
		result, err := store.Apply(t.Context(), docs, schema.ApplyOptions{})
		if t.Logf("parsed in %s, applied in %s", parsed.Sub(start), time.Since(parsed)); err != nil || !strings.Contains(result.String(), step[1]) {
			t.Fatalf("got %s, %v", result, err)
		}
		n, err := store.Network(t.Context(), result.Networks[0].ID)
		if err != nil || len(n.Endpoints[0].Policy.Firewall.In) != 50001 {
			t.Fatal(err)
		}
	}
}
