package spec

import (
	"fmt"
	"strings"
	"testing"
)

const twoSwitches = "tenant: t\nnetwork: n\nswitches: [{name: s1}, {name: s2}]\n"

func TestDatapathIDSpellings(t *testing.T) {
	for text, want := range map[string]uint64{
		"17": 17, "017": 17, "17.0": 17, "0x11": 17, "0X0000000000000011": 17, "00:00:00:00:00:00:00:11": 17,
		"02:00:00:00:00:0A": 0x02000000000a, "0000000000000007": 7, "18446744073709551615": 1<<64 - 1,
	} {
		for _, file := range []string{
			"{tenant: t, network: n, switches: [{name: s, dpid: %s}]}", `{"tenant": "t", "network": "n", "switches": {"name": "s", "dpid": "%s"}}`,
		} {
			if docs, err := Parse("f", fmt.Appendf(nil, file, text)); err != nil || docs[0].Switches[0].DPID != want {
				t.Errorf("%s: got %+v, %v, want %d", text, docs, err, want)
			}
		}
	}
}

func TestLinksAndPortsAreRead(t *testing.T) {
	docs, err := Parse("f", []byte(twoSwitches+`links: [{ends: [s1, "s2:7"]}, {ends: [s1:3, s1], enabled: no}]
endpoints: [{name: gw, host: h, ports: [{switch: s1, interface: p0}, {switch: s2, port: 2, enabled: off}]}]`))
	if err != nil {
		t.Fatal(err)
	}
	links, ports := docs[0].Links, docs[0].Endpoints[0].Ports
	got := fmt.Sprintln(&links[0], links[0].Disabled, &links[1], links[1].Disabled, ports[0].Interface, ports[1].Switch, ports[1].Port, ports[1].Disabled)
	if want := "[s1, s2:7] false [s1:3, s1] true p0 s2 2 true\n"; got != want {
		t.Errorf("got %swant %s", got, want)
	}
}

func TestOneSlipInATopologyIsOneProblem(t *testing.T) {
	const head = "tenant: t\nnetwork: n\n"
	for text, want := range map[string]string{
		head + "switches: {name: s, dpid: 0}":                         "is zero",
		head + "switches: {name: s, dpid: -1}":                        "expected a datapath id",
		head + "switches: {name: s, dpid: 18446744073709551616}":      "expected a datapath id",
		head + "switches: {name: s, dpid: 0000000000000010}":          "write 0x10",
		head + "switches: [{name: s, dpid: 1}, {name: t, dpid: 0x1}]": `duplicate dpid: 1 is already used by switch "s"`,
		head + "switches: {name: s, rules: 0}":                        "from 1 to 16777216",
		head + "switches: {name: s, rules: 16777217}":                 "from 1 to 16777216",
		head + "vteps: []": `"vteps" is not supported`,

		twoSwitches + "links: [{}]":                                                          `"ends" is missing`,
		twoSwitches + "links: [{ends: }]":                                                    `"ends" is missing`,
		twoSwitches + "links: [[s1, s2]]":                                                    "expected a link such as {ends: [s1, s2]}",
		twoSwitches + "links: {ends: [s1]}":                                                  "expected two",
		twoSwitches + "links: {ends: [s1, s3]}":                                              `link [s1, s3]: unknown switch "s3"`,
		twoSwitches + `links: {ends: [s1, "\e"]}`:                                            `link [s1, "\x1b"]: unknown switch`,
		twoSwitches + "links: {ends: [s1, s2:0]}":                                            "has a port that is not a number from 1",
		twoSwitches + "links: {ends: [s1, s2: 7]}":                                           `a port of one such as "s2:7", not a mapping`,
		twoSwitches + "links: {ends: [s1:1, s1:1]}":                                          "duplicate port",
		twoSwitches + "links: {ends: [s1, s2], bandwidth: 1Gbit}":                            `"bandwidth" needs a path`,
		twoSwitches + "links: {ends: [s1, s2], max_latency: 1ms}":                            `"max_latency" needs a path`,
		twoSwitches + "links: {ends: [s1:1, s2]}\nendpoints: {name: a, switch: s1, port: 1}": "already used by link [s1:1, s2] (line 4)",

		twoSwitches + "endpoints: {name: a, ports: []}":                                           `"ports" is empty`,
		twoSwitches + "endpoints: {name: a, ports: [s1]}":                                         `endpoint "a": expected a port such as`,
		twoSwitches + "endpoints: {name: a, ports: [{switch: s1}, {}]}":                           `endpoint "a:2": "switch" is missing`,
		twoSwitches + "endpoints: {name: a, ports: [{switch: s1, host: h}]}":                      `endpoint "a": unknown key "host"`,
		twoSwitches + "endpoints: {name: a, switch: s1, ports: {switch: s1}}":                     `"switch" cannot stand beside "ports"`,
		twoSwitches + "endpoints: {name: a, host: h, ports: [&p {switch: s1, interface: p}, *p]}": `already used by endpoint "a:1"`,
		twoSwitches + "endpoints: {name: a, switch: s1, host:h2}":                                 `"host:h2" lacks a space after the colon: write "host: h2"`,
		twoSwitches + "endpoints: {name: a, switch:s1}":                                           `write "switch: s1"`,
		twoSwitches + "endpoints: {name: a, switch: s1, zzz: 1}":                                  `unknown key "zzz": the keys are name,`,
	} {
		if got := problems(t, text); len(got) != 1 || !strings.Contains(got[0].Message, want) {
			t.Errorf("%s\ngot %v\nwant %s", text, got, want)
		}
	}
}
