package main

import (
	"os"
	"testing"
)

func TestListingAFirewallWhoseHostIsAway(t *testing.T) {
	s := shell{t, t.TempDir()}
	defer s.startController("")(os.Interrupt)
	s.expect("apply -f - --wait", shop, 0, ".*", ".*")
	s.expect("firewall acme/shop -o json", "", 0, `\[\]\n`, "")
	s.expect("apply -f - --wait", shop+"  - {name: db, switch: front, firewall: {in: [{allow: tcp, port: 5432}]}}", 0, ".*", ".*")
	s.expect("firewall acme/shop", "", 0, `KIND +OWNER +DIRECTION +PACKETS +BYTES +RULE
network +shop +in +0 +0 +allow ARP
.*
endpoint +db +in +0 +0 +allow tcp port 5432
endpoint +db +in +0 +0 +deny the rest
`, "")
	s.expect("connections acme/shop", "", 0, "ENDPOINT +HOST +OPEN [^\n]*\n", "")
	s.expect("connections acme/shop -o json", "", 0, `\[\]\n`, "")
	s.expect("firewall acme/none", "", 1, "", `weft: network "acme/none" not found\n`)
}
