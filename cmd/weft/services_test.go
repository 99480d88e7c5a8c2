package main

import (
	"os"
	"testing"
)

const hostAway = `warning: [^\n]*"h1"[^\n]*\n`

func TestListingServicesWhoseHostIsAway(t *testing.T) {
	s := shell{t, t.TempDir()}
	defer s.startController("")(os.Interrupt)
	s.expect("apply -f - --wait", shop, 0, ".*", ".*")
	for _, command := range []string{"balancers", "nat", "qos", "billing", "layers", "events"} {
		s.expect(command+" acme/shop -o json", "", 0, `\[\]\n`, "")
		s.expect(command+" acme/none", "", 1, "", `weft: network "acme/none" not found\n`)
	}
	s.expect("apply -f - --wait", shop+`  - {name: db, switch: front, host: h1, ips: [10.9.0.12, 10.9.0.13], nat: 10.9.0.212, source_nat: out,
     qos: {out: 50Mbit, dscp: 0, mss: 1300}, billing: [{name: rest}]}
source_nats: [{name: out, addresses: [10.9.0.200]}]
load_balancers: [{name: www, addresses: [10.9.0.100], port: 80, backends: [{endpoint: web, weight: 2, drain: true}]}]`, 0, ".*", ".*")
	s.expect("balancers acme/shop", "", 0, `BALANCER  PROTOCOL  ADDRESS        BACKEND  WEIGHT  STATE     PROBLEM
www       tcp       10.9.0.100:80  web      2       draining  [^\n]*"h1"[^\n]*
`, "")
	s.expect("nat acme/shop", "", 0, `ENDPOINT  KIND    INSIDE     OUTSIDE     BLOCKS     CONNECTIONS  EXHAUSTED
db        static  10.9.0.12  10.9.0.212  -          -            -
db        source  10.9.0.13  10.9.0.200  1024-1279  \?            \?
`, hostAway)
	s.expect("qos acme/shop", "", 0, `ENDPOINT +DIRECTION +GROUP +CAP +RESERVE +WEIGHT +DSCP +MSS +RATE +PASSED +DROPPED
db +in +- +- +- +- +- +1300 +- +- +-
db +out +- +50Mbit +- +- +0 +1300 +\? +\? +\?
`, hostAway)
	s.expect("billing acme/shop", "", 0, `ENDPOINT +CLASS +IN-BYTES +IN-PACKETS +OUT-BYTES +OUT-PACKETS\ndb +rest +\? +\? +\? +\?\n`, hostAway)
	s.expect("billing acme/shop -o json", "", 0, `.*"counters": null.*`, hostAway)
}

const vnet = `tenant: acme
network: shop
layer: vnet
owner: team-a
endpoints: [web]
meters: [{name: slow, rate: 10Mbit}]
tables: [{name: hosts}]
groups: [{name: g, out: [{allow: any, lookup: hosts, meter: slow}]}]
`

func TestALayerOwnersDay(t *testing.T) {
	s := shell{t, t.TempDir()}
	defer s.startController("")(os.Interrupt)
	s.write("vnet.yaml", vnet)
	s.expect("apply -f - --wait", shop, 0, ".*", ".*")
	s.expect("apply -f vnet.yaml --dry-run", "", 0, `network acme/shop changed \(dry run\)\n  \+ layer "vnet": owner team-a[^\n]*\n`, ".*")
	s.expect("layers acme/shop --layer vnet", "", 1, "", `weft: layer "vnet" not found in network "acme/shop"\n`)
	s.expect("apply -f vnet.yaml --wait", "", 0, `network acme/shop changed\n  \+ layer "vnet"[^\n]*\n`, hostAway)

	const change = "map acme/shop/vnet --owner team-a --table hosts "
	s.expect(change+"-f - --wait", "- {address: 172.16.0.2, set: {ip_ttl: 9}}\n- {address: 172.16.0.3, set: {ip_ttl: 9}}", 0,
		`network acme/shop changed\n  ~ layer "vnet": table hosts: 2 put, 0 removed\n`, hostAway)
	s.expect(change+"-f -", "- {address: 172.16.0.4, set: {ip_ttl: 9}}\n- {address: 172.16.0.5, sett: {}}", 1, "",
		`<stdin>:2: [^\n]*"sett"[^\n]*\nweft: nothing was changed\n`)
	s.expect(change+"--remove 172.16.0.2,172.16.0.9", "", 0, ".*0 put, 2 removed\n", "")
	s.expect("layers acme/shop", "", 0, `LAYER  OWNER   POSITION  PORTS
vnet   team-a  500       web

LAYER  GROUP  DIRECTION  PACKETS  BYTES  RULE
vnet   g      out        \?        \?      allow any meter slow lookup hosts

LAYER  METER  RATE    PASSED  DROPPED
vnet   slow   10Mbit  \?       \?

LAYER  TABLE  ENTRIES
vnet   hosts  1
`, hostAway)
	s.expect("layers acme/shop --layer vnet -o json", "", 0, `\{\n  "name": "vnet",.*"document": \{\n.*"address": "172.16.0.3".*`, hostAway)
	s.expect("events acme/shop --layer vnet", "", 0, "", "")

	for line, problem := range map[string]string{
		change:                                   "-f FILE or --remove ADDR is missing",
		change + "-f a -f b":                     "-f takes one file",
		"map acme/shop/vnet --owner team-a -f -": "--table TABLE is missing",
		"delete layer acme/shop --owner team-a":  `"acme/shop" is not of the form TENANT/NETWORK/LAYER`,
		"delete layer acme/shop/vnet":            "--owner OWNER is missing",
		"delete layer acme/shop/vnet --owner b":  `.*"team-a"`,
	} {
		s.expect(line, "", 1, "", "weft: "+problem+".*")
	}
	s.expect("delete layer acme/shop/vnet --owner team-a --wait", "", 0, `network acme/shop changed\n  - layer "vnet"\n`, hostAway)
	s.expect("layers acme/shop", "", 0, "LAYER +OWNER +POSITION +PORTS\n", "")
}
