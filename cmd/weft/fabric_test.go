package main

import (
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/weftnet/weft/mapper/api"
)

// ring has a quick way from n1 to n3, and a slow one.
const ring = `fabric:
  nodes:
    - {name: n1, kind: switch, dpid: 1, rules: 5000}
    - {name: n2, kind: switch, dpid: 2}
    - {name: n3, kind: switch, dpid: 3}
    - {name: n4, kind: switch, dpid: 4}
    - {name: h1, kind: host, cores: 16}
    - {name: h2, kind: host}
  links:
    - {ends: ["n1:1", "n2:eth1/1"], bandwidth: 1Gbit, latency: 50us}
    - {ends: ["n2:2", "n3:1"], bandwidth: 1Gbit, latency: 50us}
    - {ends: ["n3:2", "n4:1"], bandwidth: 1Gbit, latency: 9ms}
    - {ends: ["n4:2", "n1:2"], bandwidth: 1Gbit, latency: 9ms}
    - {ends: ["n4:3", "n1:3"], bandwidth: 1Mbit}
    - {ends: [n1, "h1:eth1"]}
`

const line = `tenant: lab
network: line
switches: [{name: s1, node: n1, rules: 1000}, {name: s2, node: n3}]
links: [{ends: ["s1:7", "s2:7"], bandwidth: 100Mbit, max_latency: 5ms}]
endpoints:
  - {name: a, switch: s1, port: 1, host: h1, interface: p1, cores: 2}
  - {name: b, switch: s2, port: 1, host: n3, interface: "9"}
  - {name: c, switch: s1, port: 2, host: h2, interface: p1}
`

func (s shell) paths() (paths []api.Path) {
	s.Helper()
	out, err := s.command("get paths lab/line -o json").Output()
	if err == nil {
		err = json.Unmarshal(out, &paths)
	}
	if err != nil || len(paths) != 4 {
		s.Fatalf("the paths are %s, %v", out, err)
	}
	return paths
}

func TestFabricIsShown(t *testing.T) {
	s := shell{t, t.TempDir()}
	defer s.startController("")(os.Interrupt)
	s.expect("apply -f - --dry-run", ring, 0, `fabric changed \(dry run\)\n  \+ node "n1".*`, "")
	for _, kind := range []string{"nodes", "links", "paths"} {
		s.expect("get -o json "+kind, "", 0, `\[\]\n`, "")
	}
	s.expect("apply -f - --wait", ring+"---\n"+line, 0, "fabric changed\n.*network lab/line created\n.*", "(warning: lab/line: [^\n]*\n)+")
	s.expect("apply -f - --wait", ring, 0, "fabric unchanged\n", "")

	s.expect("get hosts", "", 0, "NAME [^\n]*\nh1 [^\n]*\nh2 [^\n]*\n", "")
	s.expect("get nodes", "", 0, `NAME +KIND +DPID +CONNECTED +SWITCHES +RULES +CORES +BANDWIDTH +STATE +PROBLEM
h1 +host +- +no +0 +- +2/16 +- +unseen +-
h2 [^\n]*
n1 +switch +1 +no +1 +1000/5000 +- +- +unseen +-
.*`, "")
	s.expect("get links", "", 0, `FROM +TO +KIND +PATHS +BANDWIDTH +LATENCY +STATE +PROBLEM
n1 +h1:eth1 +declared +2 +- +- +unseen [^\n]*
n1:1 +n2:eth1/1 +declared +1 +100Mbit/1Gbit +50us +unseen +n1 has not connected; n2 has not connected
.*`, "")
	s.expect("get paths", "", 0, `NETWORK +LINK +BANDWIDTH +MAX-LATENCY +PATH +PROBLEM
lab/line +s1:7,s2:7 +100Mbit +5ms +n1 -\[vlan \d+\]- n2 -\[vlan \d+\]- n3 +-
lab/line +a,s1:1 +- +- +h1 -\[vlan \d+\]- n1 +-
lab/line +b,s2:1 +- +- +n3 +-
lab/line +c,s1:2 +- +- +h2 -\[vni \d+\]- h1 -\[vlan \d+\]- n1 +-
`, "")

	paths := s.paths()
	vlans, vni := paths[0].Hops, paths[3].Hops[0].Label
	const hops, mappings = `NETWORK +LINK +HOP +PHYS-LINK +LABEL\n`, `NETWORK +KIND +NAME +HOST +INTERFACE +LABEL\n`
	first := fmt.Sprintf(`lab/line +s1:7,s2:7 +0 +n1:1,n2:eth1/1 +vlan %d\n`, vlans[0].Label)
	for line, want := range map[string]string{
		"link lab/line/s2:7":  hops + first + fmt.Sprintf(`lab/line +s1:7,s2:7 +1 +n2:2,n3:1 +vlan %d\n`, vlans[1].Label),
		"link lab/line/s1:2":  hops + `lab/line +c,s1:2 +0 +h2,h1 +vni \d+\nlab/line +c,s1:2 +1 +h1:eth1,n1 +vlan \d+\n`,
		"phys-link n2:eth1/1": hops + first,
		"phys-link n2 n1":     hops + first,
		"switch lab/line/s2":  mappings + `lab/line +switch +s2 +n3 +- +\d+\n`,
		"interface n3/9":      mappings + `lab/line +endpoint +b +n3 +9 +\d+\n`,
		"host n3":             `NETWORK +KIND +NAME +HOST\nlab/line +endpoint +b +n3\nlab/line +switch +s2 +n3\n`,

		fmt.Sprint("label --link n3,n2 ", vlans[1].Label): mappings + `lab/line +link +s1:7,s2:7 hop 1 +- +- +\d+\n`,
		fmt.Sprint("label ", vni):                         mappings + `lab/line +link +c,s1:2 hop 0 +- +- +\d+\n`,
	} {
		s.expect("lookup "+line, "", 0, want, "")
	}

	for line, want := range map[string]string{
		"get paths lab/other":         `network "lab/other" not found`,
		"get paths lab":               "not of the form TENANT/NETWORK",
		"lookup label 9 --link n4:1":  "label 9 not found on link n3:2,n4:1",
		"drain node n9":               `node "n9" not found`,
		"drain node n1 --timeout 0":   "must be more than zero",
		"drain link n1 n3":            `a physical link between "n1" and "n3" not found`,
		"drain link n1:9":             `a physical link at "n1:9" not found`,
		"drain link n1 n4":            "(n4:2,n1:2; n4:3,n1:3): name one as NODE:PORT",
		"undrain link n1":             "name the link by a port",
		"undrain link n1: n2":         "not of the form NODE or NODE:PORT",
		"lookup phys-link n1 n2 n3:1": "name the link by a port",
	} {
		s.expect(line, "", 1, "", "weft: [^\n]*"+regexp.QuoteMeta(want)+"[^\n]*\n")
	}
}

func TestDrains(t *testing.T) {
	s := shell{t, t.TempDir()}
	defer s.startController("")(os.Interrupt)
	const warnings = "(warning: lab/line: [^\n]*\n)+" // no node is connected
	expectWay := func(want string) {
		t.Helper()
		if p := s.paths()[0]; strings.Join(p.Stops, " ") != want || p.Broken != "" {
			t.Errorf("the path is %+v, want %s", p, want)
		}
	}
	s.expect("apply -f -", ring+"---\n"+line, 0, ".*", ".*")
	s.expect("drain node n2", "", 1, "node n2 partly drained\n", "weft: node n2 [^\n]*cannot leave it:\n  lab/line: [^\n]*latency.*")
	expectWay("n1 n2 n3")
	s.expect("get nodes", "", 0, ".*\nn2 [^\n]* unseen,drained .*", "")
	s.expect("undrain node n2", "", 0, "node n2 undrained\n", "")
	s.expect("drain node h2", "", 0, "node h2 drained\n  endpoint lab/line/c remains on it\n", ".*")
	s.expect("undrain node h2", "", 0, "node h2 undrained\n", ".*")

	s.expect("apply -f -", strings.Replace(line, "5ms", "50ms", 1), 0, ".*", ".*")
	s.expect("drain link n3 n2", "", 0, "link n2:2,n3:1 drained\n  network lab/line moved\n", warnings)
	s.expect("drain link n2:2", "", 0, "link n2:2,n3:1 drained\n", ".*")
	s.expect("get links", "", 0, ".*\nn2:2 [^\n]* unseen,drained .*", "")
	s.expect("undrain link n3:1", "", 0, "link n2:2,n3:1 undrained\n", ".*")
	expectWay("n1 n4 n3")

	// The wait covers a network that the file does not name.
	s.expect("apply -f - --wait", regexp.MustCompile(`.*"n3:2".*\n`).ReplaceAllString(ring, ""), 0, "fabric changed\n.*lab/line.*", warnings)
	expectWay("n1 n2 n3")
}
