package main

import (
	"regexp"
	"testing"
)

func TestImport(t *testing.T) {
	const pair = `graph [
  node [ id 0 label "New York" ]
  node [ id 1 label "no" ]
  edge [ source 1 target 0 capacity 40 delay 2 ]
  edge [ source 1 target 0 ]
]`
	s := shell{t, t.TempDir()}
	s.write("pair.txt", pair)
	s.expect("import pair.txt", "", 0, regexp.QuoteMeta(`fabric:
  nodes:
    - {name: New-York, kind: switch}
    - {name: "no", kind: switch}
  links:
    - {ends: [New-York, "no"], bandwidth: 1Gbit, latency: 1ms}
    - {ends: [New-York, "no"], bandwidth: 1Gbit, latency: 1ms}
`), `notice: pair.txt:2: .*\nnotice: pair.txt:4: 2 links without a speed, given the default of 1Gbit.*`)
	s.expect("import - -o json --kind host --rules 500 --cores 8 --bandwidth 2.5G --latency 50us --bandwidth-unit Mbit --latency-unit ms", pair, 0,
		regexp.QuoteMeta(`{"fabric": {
  "nodes": [
    {"name": "New-York", "kind": "host", "rules": 500, "cores": 8, "underlay": false},
    {"name": "no", "kind": "host", "rules": 500, "cores": 8, "underlay": false}
  ],
  "links": [
    {"ends": ["New-York", "no"], "bandwidth": "2.5Gbit", "latency": "50us"},
    {"ends": ["New-York", "no"], "bandwidth": "40Mbit", "latency": "2ms"}
  ]
}}
`), `notice: <stdin>:2: .*default of 2.5Gbit.*`)

	s.expect("import -", "graph [\nedge [ source 1 ] ]", 1, "", `weft: <stdin>:2: the edge lacks .*`)
	for arguments, want := range map[string]string{
		"":                         "FILE is missing",
		"other.gml":                "other.gml: no such file",
		"pair.txt --kind router":   "--kind must be switch or host",
		"pair.txt --cores 4":       "--cores needs --kind host",
		"pair.txt --rules -1":      "--rules must be from 1",
		"pair.txt --bandwidth 100": "has no unit",
		"pair.txt --latency 0":     "must be more than zero",
	} {
		s.expect("import "+arguments, "", 1, "", "weft: .*"+want+".*")
	}
}
