package main

import (
	"database/sql"
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/weftnet/weft/schema/servertest"
)

const campus = `tenant: acme
network: campus
switches: [{name: left}, {name: right}]
links: [{ends: [left, "right:7"]}]
endpoints:
  - {name: web, switch: left, host: h1, interface: p0}
  - {name: gate, host: h1, ports: [{switch: left, interface: p1}, {switch: right}]}
`

func TestLookups(t *testing.T) {
	s := shell{t, t.TempDir()}
	memcached := servertest.NewMemcached(t, servertest.Options{})
	defer s.startController("--db sqlite:weft.db --memcached " + memcached.Addr)(os.Interrupt)
	s.expect("apply -f -", campus, 0, ".*", ".*")
	db, err := sql.Open("sqlite3", filepath.Join(s.dir, "weft.db")+"?_busy_timeout=60000")
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	write := func(statements string) {
		if _, err := db.Exec(statements); err != nil {
			t.Fatal(err)
		}
	}
	var web, flood string
	if err := db.QueryRow(`SELECT a.label, printf('0x%x', b.label) FROM label_meanings a, label_meanings b
		WHERE a.name = 'web' AND b.name = 'left'`).Scan(&web, &flood); err != nil {
		t.Fatal(err)
	}

	const mappings = `NETWORK +KIND +NAME +HOST +INTERFACE +LABEL\n`
	for _, line := range []string{"label " + web, "interface h1/p0", "endpoint acme/campus/web"} {
		s.expect("lookup "+line, "", 0, mappings+`acme/campus +endpoint +web +h1 +p0 +`+web+`\n`, "")
	}
	for _, line := range []string{"label " + flood, "switch acme/campus/left"} {
		s.expect("lookup "+line, "", 0, mappings+`acme/campus +switch +left +- +- +\d+\n`, "")
	}
	const first, second = `acme/campus +endpoint +gate:1 +h1 +p1 +\d+\n`, `acme/campus +endpoint +gate:2 +h1 +- +\d+\n`
	s.expect("lookup endpoint acme/campus/gate", "", 0, mappings+first+second, "")
	s.expect("lookup endpoint acme/campus/gate:2", "", 0, mappings+second, "")
	s.expect("lookup host h1", "", 0, `NETWORK +KIND +NAME +HOST\nacme/campus +endpoint +gate +h1\nacme/campus +endpoint +web +h1\n`, "")
	s.expect("lookup link acme/campus/right:7 -o json", "", 0, `\[\]\n`, "")

	write(`UPDATE ports SET interface = 'p9' WHERE interface = 'p0'`)
	s.expect("lookup label "+web+" -o json", "", 0, `.*"name": "web",.*"port_id": \d+,.*"interface": "p9",.*`, "")

	write(`DELETE FROM nodes WHERE name = 'web'`)
	for line, want := range map[string]string{
		"label " + web:                  "label " + web + " not found",
		"label " + flood + " --scope a": `not found in scope "a"`,
		"interface h1/p9":               `interface "p9" of host "h1" not found`,
		"interface h1/..":               `interface ".." of host "h1" not found`,
		"host h'--":                     `host "h'--" not found`,
		"endpoint acme/campus/web":      `endpoint "web" not found in network "acme/campus"`,
		"endpoint acme/shop/web":        `network "acme/shop" not found`,
		"switch acme/campus/gate":       `switch "gate" not found`,
		"link acme/campus/right:8":      `"right:8" not found`,
		"phys-link h1:p1":               `"h1:p1" not found`,
		"label 0":                       "not a number from 1 to 16777215",
		"label 16777216":                "not a number from 1 to 16777215",
		"label":                         "LABEL is missing",
		"interface h1":                  "not of the form HOST/INTERFACE",
		"endpoint acme//web":            "not of the form TENANT/NETWORK/NAME",
	} {
		s.expect("lookup "+line, "", 1, "", "weft: [^\n]*"+regexp.QuoteMeta(want)+"[^\n]*\n")
	}

	// On a loaded machine the server may have been taken for down.
	s.expect("get caches", "", 0, `TIER +ADDRESS +STATE +HITS +MISSES +COUNTS +PROBLEM
process +- +up +[1-9]\d* +[1-9]\d* +bytes=[1-9][^\n]*
memcached +- +(up|down) +\d+ +[1-9][^\n]*
memcached +`+memcached.Addr+` [^\n]*junk=0[^\n]*
sql +- +- +[1-9]\d* +[1-9]\d* +primary_reads=[1-9]\d*,queries=[1-9]\d*,replica_reads=0 +-
`, "")
	memcached.Kill()
	s.expect("lookup label 999", "", 1, "", "weft: label 999 not found.*")
	s.expect("get caches -o json", "", 0, `.*"address": "`+memcached.Addr+`",\s+"state": "down",\s+"problem": .*`, "")
}
