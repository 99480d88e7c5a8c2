package schema

import (
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"testing"
)

// twoEndpoints deploys network 1, with switch s as node 1, and endpoints a and b
// as nodes 2 and 3. Their ports are 1 and 3, and the switch's are 2 and 4.
func (f *fixture) twoEndpoints() (Document, *Network) {
	f.enrol("h1")
	f.enrol("h2")
	f.sync()
	d := doc("n", on("a", "h1", "p0"), on("b", "h1", "p1"))
	return d, f.deploy(d)
}

// content is a version without what publishing it again may change.
func content(n *Network) string {
	c := *n
	c.Position, c.Frozen, c.Problem = Position{}, false, ""
	text, _ := json.Marshal(c) // which follows pointers
	return string(text)
}

// meaning is what a network's guests would notice of it.
func meaning(n *Network) string {
	var b strings.Builder
	for _, s := range n.Switches {
		fmt.Fprintln(&b, s.Name, s.DPID, s.Subnets, s.MaxRules, s.Label != 0)
	}
	for _, l := range n.Links {
		fmt.Fprintln(&b, l, l.Enabled)
	}
	for _, e := range n.Endpoints {
		fmt.Fprintln(&b, e.PortName(), endpointFields(&e, Guarantee{}), e.Label != 0)
	}
	return b.String()
}

func TestSQLTakesEffectAsAnApplyWould(t *testing.T) {
	const addC = `INSERT INTO nodes (id, network_id, name) VALUES (10, 1, 'c');`
	const addSwitch = `INSERT INTO nodes (id, network_id, kind, name) VALUES (20, 1, 'switch', 's2');`
	add := func(e EndpointSpec) func(*Document) {
		return func(d *Document) { d.Endpoints = append(d.Endpoints, e) }
	}
	for _, c := range []struct {
		name, sql string
		same      func(*Document)
	}{
		{"connect_to", addC + `INSERT INTO ports (node_id, connect_to, host_id, interface) VALUES (10, 1, 2, 'p0')`,
			add(EndpointSpec{Name: "c", Switch: "s", Host: "h2", Interface: "p0"})},
		{"ports and a link", addC + `INSERT INTO ports (id, node_id) VALUES (10, 10), (11, 1); INSERT INTO links (a_port_id, b_port_id) VALUES (11, 10)`,
			add(EndpointSpec{Name: "c", Switch: "s"})},
		{"no address", addC + `INSERT INTO ports (node_id, connect_to, auto_ip) VALUES (10, 1, 0)`,
			add(EndpointSpec{Name: "c", Switch: "s", IPs: ips()})},
		{"two ports", addC + `INSERT INTO ports (node_id, connect_to) VALUES (10, 1), (10, 1)`,
			add(EndpointSpec{Name: "c", Ports: []EndpointSpec{{Switch: "s"}, {Switch: "s"}}})},
		{"a deleted endpoint's port number and address", `DELETE FROM nodes WHERE id = 2;` + addC + `INSERT INTO ports (node_id, connect_to) VALUES (10, 1)`,
			func(d *Document) { d.Endpoints[0] = EndpointSpec{Name: "c", Switch: "s"} }},
		{"a chosen address stays alone", `UPDATE addresses SET ip = '10.0.0.9' WHERE port_id = 1; INSERT INTO subnets (node_id, prefix) VALUES (1, 'fd00::/64')`,
			func(d *Document) {
				d.Endpoints[0].IPs, d.Switches[0].Subnets = ips("10.0.0.9"), subnets("10.0.0.0/24", "fd00::/64")
			}},
		{"another subnet", `UPDATE subnets SET prefix = '10.5.0.0/24'`, func(d *Document) { d.Switches[0].Subnets = subnets("10.5.0.0/24") }},
		{"no address any more", `UPDATE ports SET auto_ip = 0 WHERE id = 1`, func(d *Document) { d.Endpoints[0].IPs = ips() }},
		{"values taken away", `UPDATE ports SET mac = NULL, number = NULL; UPDATE nodes SET dpid = NULL; DELETE FROM addresses`, func(*Document) {}},
		{"a linked switch", addSwitch + `INSERT INTO ports (node_id, connect_to) VALUES (20, 1)`, func(d *Document) {
			d.Switches, d.Links = append(d.Switches, SwitchSpec{Name: "s2"}), []LinkSpec{link("s2", "s")}
		}},
		{"a move to another switch", addSwitch + `INSERT INTO subnets (node_id, prefix) VALUES (20, '10.2.0.0/24'); UPDATE ports SET connect_to = 20 WHERE id = 1`,
			func(d *Document) {
				d.Switches, d.Endpoints[0].Switch = append(d.Switches, SwitchSpec{Name: "s2", Subnets: subnets("10.2.0.0/24")}), "s2"
			}},
	} {
		t.Run(c.name, func(t *testing.T) {
			f, twin := newFixture(t), newFixture(t)
			f.twoEndpoints()
			f.check(shell(t, f)(c.sql))
			d, _ := twin.twoEndpoints()
			c.same(&d)
			n := f.network(1)
			f.equal("problem", n.Problem, "")
			f.equal("network", meaning(n), meaning(twin.deploy(d)))
			f.agreesWithTheRows(n)
			f.writesNothing("an apply of the same", func() { f.apply(d) })
		})
	}
}

func TestASparePortKeepsItsNumber(t *testing.T) {
	f := newFixture(t)
	f.twoEndpoints()
	f.check(shell(t, f)(`INSERT INTO ports (node_id, number) VALUES (1, 3);
		INSERT INTO nodes (id, network_id, name) VALUES (10, 1, 'c'); INSERT INTO ports (node_id, connect_to) VALUES (10, 1)`))
	f.equal("the new endpoint's port", f.network(1).Endpoints[2].Port, 4)
}

func TestConstraintsHoldInTheShell(t *testing.T) {
	f := newFixture(t)
	run := shell(t, f)
	f.twoEndpoints()
	f.deploy(doc("other", on("a", "", "")))
	f.sql(`UPDATE phys_nodes SET tunnel_ip = '192.0.2.1' WHERE id = 1`)
	const duplicate, reference = "UNIQUE|Duplicate entry", "must be the id of a row|foreign key|cannot be null"
	address := func(ip string) string { return `INSERT INTO addresses (port_id, ip) VALUES (1, '` + ip + `')` }
	for sql, want := range map[string]string{
		`UPDATE ports SET mac = '02:00:00:00:00:01' WHERE mac IS NOT NULL`: duplicate,
		`UPDATE ports SET interface = 'p0' WHERE id = 3`:                   duplicate,
		`UPDATE phys_nodes SET tunnel_ip = '192.0.2.1' WHERE id = 2`:       duplicate,
		address("10.0.0.3"): duplicate,

		`UPDATE ports SET mac = '01:00:00:00:00:01' WHERE id = 1`: "mac_is_unicast",
		`UPDATE ports SET mac = '02:00:00:00:00:0A' WHERE id = 1`: "in_lower_case_with_colons",
		`UPDATE ports SET mac = '02-00-00-00-00-01' WHERE id = 1`: "in_lower_case_with_colons",

		address("10.0.0.03"):          "without_leading_zeros",
		address("10.0.0.256"):         "four_numbers_to_255",
		address("10.0.0"):             "four_numbers",
		address("10.0.0.9/24"):        "four_numbers",
		address("FD00::1"):            "lower_case",
		address("fd00::01"):           "shortest_form",
		address("fd00:0:0:0:0:0:0:1"): "shortest_form",

		`UPDATE phys_nodes SET tunnel_ip = 'h1' WHERE id = 1`:        "tunnel_ip_is",
		`UPDATE phys_nodes SET tunnel_ip = '224.0.0.1' WHERE id = 1`: "tunnel_ip_is_unicast",
		`UPDATE subnets SET prefix = '10.0.0.0'`:                     "a_slash_and_a_length",
		`UPDATE nodes SET name = 'a b' WHERE id = 2`:                 "name_has_up_to_63",
		`UPDATE ports SET enabled = 2`:                               "enabled",

		`INSERT INTO networks (tenant_id, name) VALUES (99, 'x')`:        reference,
		`INSERT INTO nodes (network_id, name) VALUES (99, 'x')`:          reference,
		`INSERT INTO ports (node_id) VALUES (99)`:                        reference,
		`INSERT INTO ports (network_id, node_id) VALUES (2, 1)`:          reference,
		`UPDATE ports SET host_id = 99 WHERE id = 1`:                     reference,
		`UPDATE links SET b_port_id = 5 WHERE id = 1`:                    reference,
		`INSERT INTO addresses (port_id, ip) VALUES (99, '10.0.0.9')`:    reference,
		`INSERT INTO subnets (node_id, prefix) VALUES (99, '1.0.0.0/8')`: reference,
		`UPDATE node_map SET phys_node_id = 99`:                          reference,

		`UPDATE nodes SET network_id = 2 WHERE id = 3`:   "keeps its id and its network|foreign key",
		`UPDATE networks SET id = 9 WHERE id = 1`:        "keeps its id|foreign key",
		`UPDATE phys_nodes SET name = 'h9' WHERE id = 1`: "set key_fingerprint to NULL too",
		`DELETE FROM phys_nodes`:                         "endpoints still name the host",
		`DELETE FROM phys_ports`:                         "the port is in use|foreign key",
		`DELETE FROM tenants`:                            "still has networks",
		`DELETE FROM labels`:                             "kept by the controller",
		`UPDATE labels SET label = 99 WHERE label = 1`:   "kept by the controller",
		`INSERT INTO holders VALUES (1, 2, 1, NULL)`:     "kept by the controller",
		`DELETE FROM holders`:                            "kept by the controller",
		`DELETE FROM changes`:                            "a pending change cannot be deleted",
		`DELETE FROM meta`:                               "cannot be deleted",
	} {
		if err := run(sql); err == nil || !regexp.MustCompile(want).MatchString(strings.Replace(err.Error(), sql, "", 1)) {
			t.Errorf("%s: got %v, want %s", sql, err, want)
		}
	}
	for _, ip := range []string{"0.0.0.1", "199.249.250.255", "::2", "fd00::", "fd00:0:0:1::2", "1:0:2:0:3:0:4:0", "1::2:0:0:3:4"} {
		f.check(run(address(ip)))
	}
}

func TestAWrongRowFreezesItsNetwork(t *testing.T) {
	const addSwitch = `INSERT INTO nodes (id, network_id, kind, name) VALUES (20, 1, 'switch', 's2');`
	for sql, problem := range map[string]string{
		`UPDATE networks SET app = 'other' WHERE id = 1`:                                      `networks row 1: unknown app "other": use default`,
		`INSERT INTO nodes (id, network_id, kind, name) VALUES (9, 1, 'router', 'r')`:         `nodes row 9: router "r"`,
		`INSERT INTO nodes (id, network_id, name) VALUES (9, 1, 'c')`:                         `nodes row 9: endpoint "c" has no port: insert one`,
		`DELETE FROM links WHERE network_id = 1`:                                              `ports row 1: endpoint "a" is not linked to a switch: set connect_to to a switch's id (and 1 more)`,
		`DELETE FROM nodes WHERE id = 1`:                                                      `ports row 1: endpoint "a" is not linked`,
		`UPDATE ports SET connect_to = 3 WHERE id = 1`:                                        `ports row 1: connect_to is 3, which is no switch`,
		`UPDATE ports SET connect_to = 1 WHERE id = 2`:                                        `ports row 2: a port of switch "s" has both a link and connect_to`,
		`UPDATE ports SET host_id = 2 WHERE id = 2`:                                           `ports row 2: a port of switch "s" has a mac, host_id or interface`,
		`UPDATE ports SET interface = 'a/b' WHERE id = 1`:                                     `ports row 1: endpoint "a": interface "a/b" contains '/'`,
		`INSERT INTO links (id, a_port_id, b_port_id) VALUES (9, 2, 3)`:                       `links row 9: port 2 or 3 already has a link`,
		`DELETE FROM links WHERE id = 2; UPDATE links SET b_port_id = 3 WHERE id = 1`:         `links row 1: it joins endpoints "a" and "b"`,
		`UPDATE addresses SET ip = '10.9.7.4' WHERE id = 2`:                                   `addresses row 2: endpoint "b": 10.9.7.4 is outside switch "s" (10.0.0.0/24)`,
		`UPDATE addresses SET ip = 'fd00::1:0:0:0:2' WHERE id = 1`:                            `addresses row 1: fd00::1:0:0:0:2 is not in its shortest form: write fd00:0:0:1::2`,
		`UPDATE addresses SET port_id = 2 WHERE id = 1`:                                       `addresses row 1: port 2 is no endpoint's`,
		`UPDATE subnets SET prefix = '10.0.0.1/24' WHERE id = 1`:                              `subnets row 1: 10.0.0.1/24 has host bits set, or is not in its shortest form: write 10.0.0.0/24`,
		`UPDATE subnets SET prefix = '10.0.0.0/99' WHERE id = 1`:                              `subnets row 1: "10.0.0.0/99" is not a subnet`,
		`UPDATE subnets SET prefix = '10.0.0.0/30' WHERE id = 1`:                              `ports row 3: endpoint "b": switch "s" has no free address left`,
		`UPDATE subnets SET node_id = 2 WHERE id = 1`:                                         `subnets row 1: node 2 is no switch`,
		addSwitch + `INSERT INTO subnets (id, node_id, prefix) VALUES (9, 20, '10.0.0.0/16')`: `subnets row 9: switch "s2": subnet 10.0.0.0/16 overlaps 10.0.0.0/24 of switch "s" (subnets row 1)`,
	} {
		t.Run(problem, func(t *testing.T) {
			f := newFixture(t)
			d, good := f.twoEndpoints()
			bystander := f.deploy(doc("bystander", on("a", "h2", "p0")))
			f.check(shell(t, f)(sql + fmt.Sprint(`; UPDATE ports SET enabled = 0 WHERE id = `, bystander.Endpoints[0].PortID)))
			f.equal("the bystander's port is up", f.network(bystander.ID).Endpoints[0].Enabled, false)
			f.restart()
			n := f.network(good.ID)
			f.contains("problem", n.Problem, problem)
			f.equal("frozen, and newer", n.Frozen && n.Revision > good.Revision, true)
			f.equal("version", content(n), content(good))
			f.equal("view", f.column(`SELECT reason FROM unconverged WHERE state = 'problem'`), n.Problem)

			n = f.deploy(d)
			f.equal("after an apply", []any{n.Frozen, n.Problem, n.Endpoints[0].Label}, []any{false, "", good.Endpoints[0].Label})
			f.equal("after an apply", meaning(n), meaning(good))
			f.agreesWithTheRows(n)
			f.writesNothing("a second apply", func() { f.apply(d) })
		})
	}
}

func TestHandEditsOfWhatIsDerivedAreUndone(t *testing.T) {
	for _, sql := range []string{
		`DELETE FROM node_map`,
		`UPDATE node_map SET phys_node_id = 2`,
		`INSERT INTO node_map VALUES (1, 2)`,
		`DELETE FROM port_map`,
		`DELETE FROM port_map WHERE port_id = 3; UPDATE port_map SET port_id = 3`,
		`UPDATE port_map SET port_id = 2 WHERE port_id = 1`,
		`UPDATE phys_ports SET name = 'x' WHERE name = 'p0'`,
		`DELETE FROM versions`,
		`UPDATE versions SET body = 'junk'`,
		`UPDATE versions SET revision = 1, problem = 'none'`,
		`INSERT INTO changes (network_id, table_name, row_id) VALUES (1, 'networks', 1)`,
	} {
		t.Run(sql, func(t *testing.T) {
			f := newFixture(t)
			_, before := f.twoEndpoints()
			f.check(shell(t, f)(sql))
			f.equal("changes", f.sync().Revision, before.Revision+1)
			n := f.network(1)
			f.equal("version", []any{n.Revision, content(n)}, []any{before.Revision + 1, content(before)})
			f.agreesWithTheRows(n)
			f.equal("interfaces", f.column(`SELECT name FROM phys_ports ORDER BY name`), "p0 p1")
		})
	}
}

// SQLite's REPLACE deletes the rows that are in its way, and fires no trigger for them.
func TestSQLite_WhatReplaceRemovesIsNoticed(t *testing.T) {
	for sql, want := range map[string]string{
		`REPLACE INTO tenants (name) VALUES ('t')`:                                            "networks row 1: its tenant is gone",
		`REPLACE INTO phys_nodes (name) VALUES ('h1')`:                                        "host_id is 1, which is no host",
		`UPDATE OR REPLACE ports SET host_id = 1, interface = 'p0' WHERE id = 5`:              "ports 1 and 2 are not both ports of this network",
		`REPLACE INTO ports (node_id, connect_to, host_id, interface) VALUES (5, 4, 1, 'p0')`: "ports 1 and 2 are not both",
		`REPLACE INTO networks (tenant_id, name) VALUES (1, 'n')`:                             "Deleted:true",
	} {
		t.Run(sql, func(t *testing.T) {
			f := newFixture(t)
			d, _ := f.twoEndpoints()
			f.deploy(doc("other", on("a", "", "")))
			f.check(shell(t, f)(sql))
			f.contains("network", fmt.Sprintf("%+v", f.network(1)), want)
			f.sql(`DELETE FROM networks WHERE id = 2 OR id = 1 AND tenant_id NOT IN (SELECT id FROM tenants)`)
			n := f.deploy(d)
			f.equal("after an apply", []any{n.Problem, len(n.Endpoints)}, []any{"", 2})
			f.agreesWithTheRows(n)
		})
	}
}

func TestHostsEditedByHand(t *testing.T) {
	f := newFixture(t)
	run := shell(t, f)
	f.twoEndpoints()
	f.check(run(`UPDATE phys_nodes SET tunnel_ip = 'fd00:0:0:1::2' WHERE id = 1`))
	f.equal("tunnel IP", f.network(1).Holders[0].TunnelIP, "fd00:0:0:1::2")
	f.check(run(`UPDATE phys_nodes SET tunnel_ip = 'fd00::1:0:0:0:2' WHERE id = 1`))
	f.equal("another spelling counts", f.network(1).Holders[0].TunnelIP.IsValid(), false)

	f.check(run(`UPDATE ports SET host_id = 2 WHERE host_id = 1`))
	f.equal("holders", len(f.network(1).Holders), 2)
	since := f.sync()
	f.check(run(`DELETE FROM phys_nodes WHERE id = 1`))
	f.equal("holders without the deleted host", len(f.network(1).Holders), 1)
	f.equal("hosts that changed", f.since(since).Hosts, "[1]")

	f.check(run(`UPDATE phys_nodes SET name = 'h3', key_fingerprint = NULL`))
	n := f.network(1)
	f.equal("renamed", []any{n.Endpoints[0].Host, n.Holders}, "[h3 []]")

	f.check(run(`UPDATE phys_nodes SET kind = 'switch'`))
	f.contains("problem", f.network(1).Problem, `"h3" is an OpenFlow switch`)
	_, err := f.Apply(f.ctx, []Document{doc("n", on("a", "h3", ""))}, ApplyOptions{})
	f.equal("apply", err, `endpoint "a": "h3" is an OpenFlow switch, which runs no distributed switch: pin switch "s", or name a host`)
	_, err = f.EnrolHost(f.ctx, "h3", "key")
	f.contains("enrolment", err, "is the name of a physical switch")
}
