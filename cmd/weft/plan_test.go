package main

import (
	"bufio"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

const planFabric = `
fabric:
  nodes:
    - {name: n1, kind: switch, rules: 1000}
    - {name: n2, kind: switch, rules: 1000}
    - {name: h1, kind: host, cores: 2, rules: 1}
  links:
    - {ends: [n1, n2], bandwidth: 100Mbit}
    - {ends: [n2, h1]}
`

func planPair(network, bandwidth string) string {
	return `{"tenant": "t", "network": "` + network + `", "switches": [{"name": "a", "node": "n1"}, {"name": "b", "node": "n2"}], ` +
		`"links": [{"ends": ["b", "a"], "bandwidth": "` + bandwidth + `"}]}` + "\n"
}

func planAccepted(network string) string {
	return `{"network":"t/` + network + `","accepted":true,"nodes":{"a":"n1","b":"n2"},"paths":[["n2","n1"]]}` + "\n"
}

func TestPlan(t *testing.T) {
	s := shell{t, t.TempDir()}
	s.write("f.yaml", planFabric)
	requests := "\ufeff" + planPair("v0", "75Mbit") + "\n  \n" + planPair("v1", "40Mbit") + `{"delete": "t/v1"}` + "\n" +
		planPair("v0", "60Mbit") + planPair("v1", "40Mbit") + `{"delete": "t/v0"}` + "\n" + planPair("v2", "60Mbit") +
		`{"tenant": "t", "network": "empty"}` + "\n" +
		`{"tenant": "t", "network": "mixed", "switches": [{"name": "a", "node": "n1"}, {"name": "d"}], "links": [{"ends": ["d", "d"]}, {"ends": ["a", "d"]}],` +
		` "endpoints": [{"name": "web", "switch": "a"}]}`
	answers := regexp.QuoteMeta(planAccepted("v0") +
		`{"network":"t/v1","accepted":false,"reason":"link [b, a] needs 40Mbit, and the best path has 25Mbit free: 15Mbit short of bandwidth"}` + "\n" +
		planAccepted("v0") + planAccepted("v1") + planAccepted("v2") +
		`{"network":"t/empty","accepted":true,"nodes":{},"paths":[]}` + "\n" +
		`{"network":"t/mixed","accepted":true,"nodes":{"a":"n1","web":"h1"},"paths":[[],["n1","n2","h1"]],` +
		`"endpoints":{"web":{"host":"h1","paths":[["h1","n2","n1"]]}}}` + "\n")
	s.write("r.jsonl", strings.ReplaceAll(requests, "\n", "\r\n"))
	s.expect("plan --fabric f.yaml --requests r.jsonl", "", 0, answers, "")
	s.expect("plan --fabric - --requests r.jsonl", planFabric, 0, answers, "")

	s.expect("plan --fabric f.yaml --requests -", strings.ReplaceAll(requests, "\n", "\r"), 0, answers, "")

	// A network in the fabric's file is there from the start.
	s.write("used.yaml", planFabric+"---\n"+planPair("v0", "75Mbit"))
	s.expect("plan --fabric used.yaml --requests -", planPair("v1", "40Mbit"), 0, `.*15Mbit short.*`, "")
}

func TestPlanWarnsOnceOfAnUnknownHost(t *testing.T) {
	s := shell{t, t.TempDir()}
	s.write("f.yaml", planFabric)
	const request = `{"tenant": "t", "network": "n", "switches": [{"name": "s"}], ` +
		`"endpoints": [{"name": "a", "switch": "s", "host": "h1"}, {"name": "b", "switch": "s", "host": "hl"}]}` + "\n"
	s.expect("plan --fabric f.yaml --requests -", request+request, 0, `.*"accepted":true.*`,
		`warning: <stdin>:1: endpoint "b": the fabric has no host "hl"[^\n]*did you mean "h1"\?\n`)
}

func TestPlanStopsAtABadLine(t *testing.T) {
	s := shell{t, t.TempDir()}
	s.write("f.yaml", planFabric)
	for line, want := range map[string]string{
		`{"tenant": "t",`:           `the JSON does not end on this line: write one request a line.*`,
		"{\n  \"tenant\": \"t\"\n}": `the JSON does not end on this line: write one request a line.*`,
		`{"tenant" 1}`:              `the line is not a JSON object \(invalid character .*, at byte \d+\): write a whole network document.*`,
		`[1]`:                       `the line is not a JSON object: write.*`,
		`{"delete": "v0"}`:          `a deletion is written \{"delete": "TENANT/NETWORK"\}, with no other key` + "\n",
		`{"fabric": {}}`:            "a fabric is no request: give it with --fabric\n",
		planPair("v1", "fast"):      `link: .*"fast".*`,
	} {
		s.expect("plan --fabric f.yaml --requests -", planPair("v0", "1Mbit")+"\n"+line, 1, regexp.QuoteMeta(planAccepted("v0")), "weft: <stdin>:3: "+want)
	}
	s.expect("plan --fabric f.yaml --requests -", "\r\n\r\n\r[1]", 1, "", "weft: <stdin>:4: .*")
	s.expect("plan --fabric - --requests f.yaml", "", 1, "", `weft: <stdin>:1: the file is empty: it needs a document with "fabric"\n`)
	s.expect("plan --fabric - --requests f.yaml", "graph [ ]", 1, "", `weft: <stdin>: the file is GML.*"weft import"\n`)
	s.expect("plan --fabric f.yaml", "", 1, "", "weft: --requests FILE is missing.*")
	s.expect("plan --fabric f.yaml --requests gone", "", 1, "", "weft: open gone: no such file or directory\n")
	s.expect("plan --fabric - --requests f.yaml", planPair("v0", "1Mbit"), 1, "", `weft: <stdin> has no document with "fabric".*`)
}

func TestPlanAnswersBeforeItReadsOn(t *testing.T) {
	for _, source := range []string{"fifo", "/dev/stdin"} {
		s := shell{t, t.TempDir()}
		s.write("f.yaml", planFabric)
		check := func(err error) {
			t.Helper()
			if err != nil {
				t.Fatal(err)
			}
		}
		cmd := s.command("plan --fabric f.yaml --requests " + source)
		in, err := cmd.StdinPipe()
		check(err)
		if source == "fifo" {
			check(syscall.Mkfifo(filepath.Join(s.dir, source), 0o600))
			in, err = os.OpenFile(filepath.Join(s.dir, source), os.O_RDWR, 0)
			check(err)
		}
		out, err := cmd.StdoutPipe()
		check(err)
		check(cmd.Start())
		answers := bufio.NewReader(out)
		for i, end := range []string{"\n", "\r", "\r\n", "\r\n", "\n"} {
			network := "v" + strconv.Itoa(i%2)
			_, err := io.WriteString(in, strings.TrimSpace(planPair(network, "1Mbit"))+end)
			check(err)
			if got, err := answers.ReadString('\n'); got != planAccepted(network) {
				t.Fatalf("%s: got %q, %v", source, got, err)
			}
		}
		check(in.Close())
		check(cmd.Wait())
	}
}
