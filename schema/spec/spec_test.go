package spec

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"unicode"
	"unicode/utf16"

	"github.com/weftnet/weft/schema"
)

// meaning returns what a file says, without where it says it.
func meaning(t *testing.T, text string) string {
	t.Helper()
	docs, err := Parse("f", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	var b strings.Builder
	for _, d := range docs {
		fmt.Fprintf(&b, "%s/%s\n", d.Tenant, d.Network)
		for _, s := range d.Switches {
			fmt.Fprintln(&b, s.Name, s.Subnets)
		}
		for _, e := range d.Endpoints {
			fmt.Fprintf(&b, "%s %s:%d %s/%s %s %v allocate=%t secure=%t up=%t\n",
				e.Name, e.Switch, e.Port, e.Host, e.Interface, e.MAC, e.IPs, e.IPs == nil, !e.NoPortSecurity, !e.Disabled)
		}
	}
	return b.String()
}

func problems(t *testing.T, text string) schema.Problems {
	t.Helper()
	docs, err := Parse("f", []byte(text))
	var ps schema.Problems
	if !errors.As(err, &ps) || docs != nil {
		t.Fatalf("got %d documents and error %v, want problems", len(docs), err)
	}
	return ps
}

func inUTF16(order binary.AppendByteOrder, text string) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

const (
	clean = `tenant: acme # café 🧵
network: shop
switches:
  - name: s
    subnets: [10.0.0.0/24]
endpoints:
  - name: a
    switch: s
    port: 10
    host: h1
    interface: p0
    mac: "02:00:00:00:0a:01"
    ips: [10.0.0.5]
    enabled: false
  - {name: b, switch: s, host: h1}
---
tenant: acme
network: empty
`
	cleanMeaning = `acme/shop
s [10.0.0.0/24]
a s:10 h1/p0 02:00:00:00:0a:01 [10.0.0.5] allocate=false secure=true up=false
b s:0 h1/ 00:00:00:00:00:00 [] allocate=true secure=true up=true
acme/empty
`
	shopJSON = "{\n\t\"tenant\": \"\\u0061cme\",\n\t\"network\": \"shop\",\n\t\"switches\": [{\"name\":\"s\",\"subnets\":[\"10.0.0.0\\/24\"]}],\n" +
		`"endpoints": [{"name":"a","switch":"s","port":10,"host":"h1","interface":"p0","mac":"02:00:00:00:0a:01","ips":["10.0.0.5"],"enabled":false},
		{"name":"b","switch":"s","host":"h1","ips":null}]}`
	emptyJSON = `{"tenant": "acme", "network": "empty"}`
)

func TestSpellingsReadLikeACleanFile(t *testing.T) {
	with := func(pairs ...string) string {
		text := strings.NewReplacer(pairs...).Replace(clean)
		if text == clean {
			t.Fatalf("%q changes nothing", pairs)
		}
		return text
	}
	const mac = `"02:00:00:00:0a:01"`
	for name, text := range map[string]string{
		"clean":                clean,
		"mark":                 "\ufeff" + clean,
		"mark in the middle":   with("---", "\ufeff---"),
		"UTF-16LE":             inUTF16(binary.LittleEndian, clean),
		"UTF-16BE":             inUTF16(binary.BigEndian, clean),
		"UTF-16LE, mark, CRLF": inUTF16(binary.LittleEndian, "\ufeff"+with("\n", "\r\n")),
		"UTF-16BE, mark":       inUTF16(binary.BigEndian, "\ufeff"+clean),
		"CR":                   with("\n", "\r"),
		"trailing blanks":      with("\n", " \t\n\t\n"),
		"no-break spaces":      with(" ", "\u00a0"),
		"no last newline":      strings.TrimSpace(clean),
		"empty documents":      "---\n# none\n---\n" + clean + "...\n---\n",
		"directive":            "%YAML 1.2\n---\n" + clean,
		"comment after a tab":  with("switches:", "\t# a note\nswitches:"),
		"upper-case MAC":       with(mac, "02:00:00:00:0A:01"),
		"dashed MAC":           with(mac, "02-00-00-00-0A-01"),
		"dotted MAC":           with(mac, "0200.0000.0a01"),
		"bare MAC":             with(mac, "020000000a01"),
		"short MAC":            with(mac, "2:0:0:0:a:1"),
		"prefix length":        with("10.0.0.5", "10.0.0.5/24"),
		"single values":        with("[", "", "]", "", "  - name: s", "    name: s"),
		"leading zero":         with("port: 10", "port: 010"),
		"decimal point":        with("port: 10", "port: 10.0"),
		"No":                   with("false", "No"),
		"blank values":         with("h1}", `h1, mac: "", ips: , port_security: ~, interface: null}`),
		"default app":          with("switches:", "app: default\nswitches:"),
		"aliases":              with("- name: s", "- name: &s s", "switch: s", "switch: *s "),
		"merges":               with("    switch: s\n", "    <<: &x {switch: s, host: h1, name: overridden}\n", "switch: s, host: h1}", "<<: [*x, {host: h2}]}"),
		"JSON array":           "[" + shopJSON + ",\n" + emptyJSON + "]",
		"JSON in a row":        shopJSON + emptyJSON,
		"JSON with separators": strings.ReplaceAll(shopJSON, `\/`, "/") + "\n---\n" + emptyJSON,
		"JSON in UTF-16":       inUTF16(binary.LittleEndian, shopJSON+"\r\n"+emptyJSON),
	} {
		t.Run(name, func(t *testing.T) {
			if got := meaning(t, text); got != cleanMeaning {
				t.Errorf("got\n%swant\n%s", got, cleanMeaning)
			}
		})
	}
}

func TestScalarsAreTakenAsWritten(t *testing.T) {
	for _, written := range []string{"007", "no", "1e3", "0x1F", "1_000", "1.10", "true", "2024-01-02", `"null"`, "!!str null"} {
		got := meaning(t, strings.ReplaceAll(`{tenant: @, network: @, switches: [{name: @}],
endpoints: [{name: @, switch: @, host: @, interface: @, mac: 10:20:30:40:50:59, ips: []}]}`, "@", written))
		name := strings.Trim(strings.TrimPrefix(written, "!!str "), `"`)
		want := strings.ReplaceAll("@/@\n@ []\n@ @:0 @/@ 10:20:30:40:50:59 [] allocate=false secure=true up=true\n", "@", name)
		if got != want {
			t.Errorf("got\n%swant\n%s", got, want)
		}
	}
}

func TestEveryProblemIsReportedInLineOrder(t *testing.T) {
	text, err := os.ReadFile("testdata/problems.yaml")
	if err != nil {
		t.Fatal(err)
	}
	want, err := os.ReadFile("testdata/problems.txt")
	if err != nil {
		t.Fatal(err)
	}
	if got := problems(t, string(text)).Error() + "\n"; got != string(want) {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}

func TestUnreadableFiles(t *testing.T) {
	const head = "tenant: t\nnetwork: n\n"
	bomb := head + "switches:\n- &a0 {name: s}\n"
	for i := range 25 {
		bomb += fmt.Sprintf("- &a%d {<<: [*a%d, *a%d, *a%d]}\n", i+1, i, i, i)
	}
	for _, c := range []struct{ text, want string }{
		{"", "f:1: the file is empty"},
		{"# nothing\n---\n", "f:1: the file is empty"},
		{"[]", "f:1: the file is empty"},
		{"# caf\xe9\nCreator \"me\"\nVersion 1\ngraph\n[ node [ id 0 ] ]", `f: the file is GML, and not a spec: make a fabric of it with "weft import"`},
		{inUTF16(binary.LittleEndian, "\ufeffgraph [ ]"), "f: the file is GML"},
		{"<graphml/>", "f: the file is GraphML"},
		{"<?xml version='1.0'?>\n<!-- a: b -->\n<g:graphml>", "f: the file is GraphML"},
		{"# graph [\nhello", "f:2: expected a document"},
		{"hello", `f:1: expected a document with "tenant" and "network", not "hello"`},
		{head + "# caf\xe9\n", "f:3: byte 0xe9 is not valid UTF-8"},
		{head + "\x00", "f:3: control character U+0000"},
		{inUTF16(binary.LittleEndian, head) + "x", "f:3: the file starts as UTF-16"},
		{"\xff\xfe\x00\x00t\x00\x00\x00", "f:1: the file is in UTF-32"},
		{head + "switches:\n\t- name: s\n", "f:4: the line is indented with a tab"},
		{head + "switches:\n  - name: s\n\tsubnets: []\n", "f:5: the line is indented with a tab"},
		{head + "switches:\n\u3000- name: s\n", "f:4: the line is indented with U+3000"},
		{head + "app: \"x\n\nswitches: []\n", "that starts on line 3"},
		{head + "app: *x\n", "f:3: invalid YAML: unknown anchor"},
		{"```yaml\n" + head, "in \"```yaml\""},
		{"{\n\"tenant\": \"t\"\n\"network\": \"n\"}", "f:3: invalid JSON"},
		{"{\n// note\n\"tenant\": \"t\"}", "f:2: invalid JSON: comments are not allowed"},
		{"{\"tenant\": \"t\",\n\"network\":", "f:2: invalid JSON: the file ends"},
		{"{\"tenant\": \"t\",\n\"network\": \"n\",\n\"tenant\": \"u\"}", `f:3: duplicate key "tenant": it is already on line 1`},

		{strings.Repeat(" ", MaxFileSize+1), "f: the file is larger than 16 MiB"},
		{"[" + strings.Repeat("a,", maxValues), "f: the file has more than 2000000 keys and values"},
		{strings.Repeat("[", 100_000), "f:1: values are nested more than 32 deep"},
		{strings.Repeat(`{"a":`, 100_000), "f:1: values are nested more than 32 deep"},
		{strings.Repeat("- ", 100_000), "f:1: values are nested more than 32 deep"},
		{bomb, "with its aliases expanded, the file has more than"},
		{head + "switches: &a {<<: *a}", "a mapping merges itself"},
		{head + "switches: &a [*a]", "not a list"},
		{head + "app: " + strings.Repeat("x", 2000), "not a text of more than 1024 bytes"},
		{head + "endpoints: [" + strings.Repeat("{},", schema.MaxEndpoints+1) + "]", "f:3: 65537 endpoints, counting each port, are more than the 65536"},
		{head + strings.Repeat("x: 1\n", 5000), "only the first 1000 are listed"},
	} {
		if got := problems(t, c.text).Error(); !strings.Contains(got, c.want) {
			t.Errorf("%.60q: got %.300q, want %q", c.text, got, c.want)
		}
	}
}

func TestTheLargestNetworkIsRead(t *testing.T) {
	var b strings.Builder
	b.WriteString("tenant: t\nnetwork: n\nswitches: [{name: s, subnets: [10.0.0.0/8]}]\nendpoints:\n")
	for i := range schema.MaxEndpoints {
		fmt.Fprintf(&b, "- {name: e%d, switch: s, port: %d, host: h, interface: p%[1]d, mac: 02%010[1]x, ips: [10.1.%[3]d.%d], port_security: true, enabled: true}\n", i, i+1, i>>8, i&255)
	}
	docs, err := Parse("f", []byte(b.String()))
	if err != nil || len(docs[0].Endpoints) != schema.MaxEndpoints {
		t.Fatalf("%.300v", err)
	}
}

// The reference's examples apply, but for the one that is followed by its problems.
func TestTheDocumentedExamples(t *testing.T) {
	page, err := os.ReadFile("../../docs/spec.md")
	if err != nil {
		t.Fatal(err)
	}
	examples := regexp.MustCompile("(?s)```(?:yaml|json)\n(.*?)```\n(?:\n```text\n(.*?)\n```)?").FindAllStringSubmatch(string(page), -1)
	if len(examples) < 3 {
		t.Fatalf("found %d examples", len(examples))
	}
	for _, example := range examples {
		store, err := schema.Open(t.Context(), schema.Config{URL: "sqlite:" + filepath.Join(t.TempDir(), "weft.db")})
		if err != nil {
			t.Fatal(err)
		}
		var result schema.Result
		docs, err := Parse("shop.yaml", []byte(example[1]))
		if err == nil {
			result, err = store.Apply(t.Context(), docs, schema.ApplyOptions{Admin: true})
		}
		got := strings.TrimSpace(result.String())
		if err != nil {
			got = err.Error()
		}
		if want := example[2]; got != want && (err != nil || want != "") {
			t.Errorf("%s\ngives\n%s\nwant\n%s", example[1], got, want)
		}
		if err := store.Close(); err != nil {
			t.Fatal(err)
		}
	}
}

// Whatever the input, Parse returns documents or messages that are safe to print.
func FuzzParse(f *testing.F) {
	for _, seed := range []string{clean, shopJSON, sample(f, "services.yaml") + "---\n" + sample(f, "layer.yaml"), "tenant: \"\\e[2J\"\n\"\\a\": &a [*a, {<<: *a}]"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		docs, err := Parse("f", data)
		var ps schema.Problems
		if errors.As(err, &ps) == (len(docs) > 0) {
			t.Fatalf("%d documents and error %v", len(docs), err)
		}
		for _, p := range ps {
			if strings.ContainsFunc(p.Message, unicode.IsControl) {
				t.Errorf("control character in %q", p.Message)
			}
		}
	})
}
