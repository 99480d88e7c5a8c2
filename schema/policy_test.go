package schema

import (
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// rules takes each as ruleColumns has it.
func rules(texts ...string) []FirewallRule {
	all := []FirewallRule{}
	for _, text := range texts {
		r, err := parseRule(text)
		if err != nil {
			panic(err)
		}
		all = append(all, r)
	}
	return all
}

func allowPort(port int) FirewallRule {
	return FirewallRule{Verdict: Allow, Protocol: TCP, Ports: []PortRange{{uint16(port), uint16(port)}}}
}

// guardedDoc has a row in every table of the policy. As a first network, it has the ids of
// twoEndpoints. Its firewalls are the group's, the switch's and a's, with rules 1, none, and 2 and 3.
func guardedDoc(name string) Document {
	d := doc(name, EndpointSpec{Name: "a", Policy: PortPolicy{
		Firewall:       Firewall{In: rules("allow|tcp|office,10.9.0.0/24|1-9|web|80,443|1", "reject|icmp|||||0")},
		SecurityGroups: []string{"web"}, AllowedAddresses: subnets("10.0.0.100/32"), MaxConnections: 100,
	}}, EndpointSpec{Name: "b"})
	d.Switches[0].Firewall.Out = rules()
	d.AddressSets = []AddressSet{{Name: "office", Addresses: subnets("2001:db8::1/128", "192.0.2.0/24")}}
	d.SecurityGroups = []SecurityGroup{{Name: "web", Firewall: Firewall{Out: rules("allow|any|||||0")}}}
	return d
}

// policyOf tells nil from empty when it is compared deeply.
func policyOf(n *Network) map[string]any {
	all := map[string]any{"groups": n.SecurityGroups, "sets": n.AddressSets}
	for _, s := range n.Switches {
		all["switch "+s.Name] = s.Firewall
	}
	for _, e := range n.Endpoints {
		all[fmt.Sprint(e.Name, ":", e.Number)] = e.Policy
	}
	return all
}

// hasPolicy compares a document with its version, and with one that is made from the rows.
func (f *fixture) hasPolicy(id int64, d Document) {
	f.t.Helper()
	want := newPlan(&d, &stored{Network: &Network{}}, new(Problems)).outcome()
	for _, from := range []string{"version", "rows"} {
		if n := f.network(id); n.Frozen || !reflect.DeepEqual(policyOf(n), policyOf(want)) {
			f.t.Fatalf("the policy in the %s: %s\n got %+v\nwant %+v", from, n.Problem, policyOf(n), policyOf(want))
		}
		f.sql(`INSERT INTO changes (network_id, table_name, row_id) VALUES (?, 'networks', ?)`, id, id)
	}
	f.sync()
}

func TestAPolicyIsAppliedChangedAndDeleted(t *testing.T) {
	f, d := newFixture(t), guardedDoc("n")
	var dry Result
	f.writesNothing("a dry run", func() { dry, _ = f.Apply(f.ctx, []Document{d}, ApplyOptions{DryRun: true}) })
	f.equal("the dry run", dry, f.apply(d))
	f.hasPolicy(1, d)
	n := f.network(1)
	f.equal("the switch denies all out", n.Switches[0].Firewall.In == nil && n.Switches[0].Firewall.Out != nil, true)
	f.equal("a", *n.Endpoints[0].Policy, d.Endpoints[0].Policy)
	f.equal("b", n.Endpoints[1].Policy == nil, true)
	f.equal("the view", f.column(`SELECT kind || ' ' || name || ' ' || direction || ': ' || COALESCE(rule, '-') || ';' FROM firewall_listing ORDER BY firewall_id, position`),
		"group web out: allow any; switch s out: -; endpoint a in: "+d.Endpoints[0].Policy.Firewall.In[0].String()+"; endpoint a in: reject icmp;")
	f.writesNothing("a second apply", func() { f.apply(d) })

	a := &d.Endpoints[0].Policy
	a.Firewall.In[1], a.SecurityGroups, a.MaxConnections, a.AllowedAddresses = allowPort(22), nil, 0, nil
	d.Switches[0].Firewall = Firewall{In: rules()}
	d.AddressSets, d.SecurityGroups = append(d.AddressSets, AddressSet{Name: "web"}), nil
	d.AddressSets[0].Addresses = subnets("192.0.2.0/24", "10.0.0.0/8", "10.0.0.0/8")
	f.equal("the difference", f.apply(d), `network t/n changed
  ~ address set "office": addresses [- 2001:db8::1; + 10.0.0.0/8]
  + address set "web"
  - security group "web"
  ~ switch "s": firewall in [], firewall out no longer listed
  ~ endpoint "a": max_connections 100 -> (none), firewall in [+ allow tcp port 22; - reject icmp], security_groups [web] -> [], allowed_addresses [- 10.0.0.100]
`)
	f.hasPolicy(1, d)

	f.apply(guardedDoc("n"), guardedDoc("m"))
	f.delete("n")
	f.check(shell(t, f)(`DELETE FROM networks`))
	f.sync()
	f.equal("tables in use", f.tablesInUse(), "[tenants]")
}

func TestOneRuleOfManyIsOneRow(t *testing.T) {
	f, d := newFixture(t), doc("n", EndpointSpec{Name: "a"})
	in := &d.Endpoints[0].Policy.Firewall.In
	for port := range 2000 {
		*in = append(*in, allowPort(port))
	}
	f.apply(d)
	for what, step := range map[string]struct {
		change func()
		rows   int
	}{
		"insert":    {func() { *in = slices.Insert(*in, 0, allowPort(5000)) }, 1},
		"delete":    {func() { *in = slices.Delete(*in, 700, 701) }, 1},
		"far apart": {func() { (*in)[5], (*in)[1900] = allowPort(5001), allowPort(5002) }, 4},
		"move":      {func() { *in = append((*in)[1:], (*in)[0]) }, 2},
	} {
		step.change()
		f.equal("rows written to "+what, f.column(`SELECT COUNT(*) FROM changes WHERE revision = ?`, f.apply(d).Revision), step.rows)
	}
	f.hasPolicy(1, d)
}

func TestRulesFindRoomBetweenAnyPositions(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		list := rapid.SliceOf(rapid.Map(rapid.IntRange(0, 9), allowPort))
		for range 20 {
			f, wanted := firewallRow{rules: list.Draw(t, "old")}, list.Draw(t, "new")
			var position int64
			for i := range f.rules {
				position += rapid.SampledFrom([]int64{0, 0, 1, 1, 2, 3, 1000, maxPosition / 2}).Draw(t, "gap")
				f.rows = append(f.rows, ruleRow{position: position, parsedRule: &parsedRule{FirewallRule: f.rules[i]}})
			}
			positions, kept := f.arrange(wanted)
			var rows []ruleRow // in order of id
			for i, r := range f.rows {
				if kept[i] {
					rows = append(rows, r)
				}
			}
			for i, r := range wanted {
				if positions[i] != 0 {
					rows = append(rows, ruleRow{position: positions[i], parsedRule: &parsedRule{FirewallRule: r}})
				}
			}
			slices.SortStableFunc(rows, func(a, b ruleRow) int { return int(a.position - b.position) })
			if !slices.EqualFunc(rows, wanted, func(a ruleRow, b FirewallRule) bool { return a.Equal(b) }) {
				t.Fatalf("positions %v, kept %v", positions, kept)
			}
		}
	})
}

func TestAnyPolicyFollowsAnyOther(t *testing.T) {
	f := newFixture(t)
	rapid.Check(t, func(t *rapid.T) {
		f := &fixture{Store: f.Store, database: f.database, ctx: f.ctx, t: t}
		some := func(names ...string) []string {
			return rapid.Permutation(names).Draw(t, "order")[:rapid.IntRange(0, len(names)).Draw(t, "count")]
		}
		prefixes := func() []netip.Prefix { return subnets(some("10.0.0.2/32", "10.0.0.0/8", "fd00::/64")...) }
		names := some("x", "y", "z")
		groups := names[:rapid.IntRange(0, len(names)).Draw(t, "groups")]
		list := func() []FirewallRule {
			if rapid.Bool().Draw(t, "listed") {
				return rules(some("allow|any|||||0", "deny|udp||53||1-2|1", "reject|gre|"+strings.Join(names, ",")+"||::1||0")...)
			}
			return nil
		}
		d := doc("n")
		d.Switches[0].Firewall = Firewall{list(), list()}
		for _, name := range groups {
			d.SecurityGroups = append(d.SecurityGroups, SecurityGroup{Name: name, Firewall: Firewall{list(), list()}})
		}
		for _, name := range names[len(groups):] {
			d.AddressSets = append(d.AddressSets, AddressSet{Name: name, Addresses: prefixes()})
		}
		for _, name := range some("a", "b") {
			e := EndpointSpec{Name: name}
			for range rapid.IntRange(1, 2).Draw(t, "ports") {
				e.Ports = append(e.Ports, EndpointSpec{Switch: "s", Policy: PortPolicy{Firewall{list(), list()}, some(groups...), prefixes(), rapid.IntRange(0, 1).Draw(t, "limit")}})
			}
			d.Endpoints = append(d.Endpoints, e)
		}
		f.hasPolicy(f.apply(d).Networks[0].ID, d)
		f.writesNothing("a second apply", func() { f.apply(d) })
	})
}

func TestAPolicyWrittenByHand(t *testing.T) {
	f, d := newFixture(t), guardedDoc("n")
	run := shell(t, f)
	f.apply(doc("n", EndpointSpec{Name: "a"}, EndpointSpec{Name: "b"}))
	f.check(run(`INSERT INTO address_sets (network_id, name) VALUES (1, 'office');
		INSERT INTO set_addresses (set_id, prefix) VALUES (1, '2001:db8:0::1/128'), (1, '192.0.2.0/24');
		INSERT INTO security_groups (network_id, name) VALUES (1, 'web');
		INSERT INTO firewalls (group_id, node_id, port_id, direction) VALUES (1, NULL, NULL, 'out'), (NULL, 1, NULL, 'out'), (NULL, NULL, 1, 'in');
		INSERT INTO firewall_rules (firewall_id, position, verdict, protocol) VALUES (1, 0, 'allow', 'all'), (3, 2, 'reject', 'icmp');
		INSERT INTO firewall_rules (firewall_id, position, verdict, protocol, from_peers, src_ports, to_peers, dst_ports, log)
		VALUES (3, 1, 'allow', '6', 'office, 10.9.0.0/24', '1-9', 'web', '80, 443', 1);
		INSERT INTO group_members (port_id, group_id) VALUES (1, 1);
		INSERT INTO allowed_addresses (port_id, prefix) VALUES (1, '10.0.0.100');
		UPDATE ports SET max_connections = 100 WHERE id = 1`))
	f.hasPolicy(1, d)
	f.writesNothing("an apply of the same", func() { f.apply(d) })

	other := f.deploy(guardedDoc("other"))
	for _, sql := range []string{
		`DELETE FROM security_groups WHERE id = 1`,
		`UPDATE firewall_rules SET from_peers = '' WHERE id = 3`,
		`UPDATE firewall_rules SET to_peers = 'a|b' WHERE id = 3`,
		`UPDATE firewall_rules SET dst_ports = 'http' WHERE id = 3`,
		`UPDATE firewall_rules SET protocol = 'icmp' WHERE id = 3`,
		`UPDATE firewall_rules SET verdict = 'drop' WHERE id = 3`,
		`UPDATE firewall_rules SET firewall_id = 99 WHERE id = 3`,
		`UPDATE ports SET max_connections = 0 WHERE id = 1`,
		`INSERT INTO firewalls (port_id, direction) VALUES (1, 'in')`,
		`INSERT INTO firewalls (port_id, node_id, direction) VALUES (3, 1, 'in')`,
		fmt.Sprintf(`INSERT INTO group_members (port_id, group_id) VALUES (%d, 1)`, other.Endpoints[1].PortID),
	} {
		if run(sql) == nil {
			t.Errorf("%s was accepted", sql)
		}
	}

	f.check(run(`DELETE FROM firewall_rules WHERE firewall_id = 3; DELETE FROM firewalls WHERE id = 2`))
	d.Endpoints[0].Policy.Firewall.In, d.Switches[0].Firewall.Out = rules(), nil
	f.hasPolicy(1, d)
}

func TestAWrongPolicyRowFreezesItsNetwork(t *testing.T) {
	f, d := newFixture(t), guardedDoc("n")
	run, good := shell(t, f), f.deploy(d)
	const rule = ` WHERE verdict = 'reject'`
	cases := map[string]string{
		`UPDATE firewall_rules SET protocol = 'tpc'` + rule:                       `firewall_rules row: protocol: "tpc" is no protocol: did you mean "tcp"?`,
		`UPDATE firewall_rules SET from_peers = ' '` + rule:                       `firewall_rules row: from_peers: "" is not an address`,
		`UPDATE firewall_rules SET to_peers = 'wbe'` + rule:                       `firewall_rules row: endpoint "a": rule 2 of "in": to: unknown address set or security group "wbe"`,
		`UPDATE firewall_rules SET dst_ports = '9-1' WHERE log = 1`:               `firewall_rules row: dst_ports: "9-1" runs backwards: write 1-9. The`,
		`DELETE FROM address_sets`:                                                `firewall_rules row: endpoint "a": rule 1 of "in": from: unknown`,
		`UPDATE set_addresses SET prefix = '10.0.0.1/8' WHERE prefix LIKE '192%'`: `set_addresses row: "10.0.0.1/8" has host bits set`,
		`INSERT INTO address_sets (network_id, name) VALUES (1, 'web')`:           `security_groups row: security group "web": duplicate name`,
		`UPDATE firewalls SET node_id = 2 WHERE node_id = 1`:                      `firewalls row: node 2 is no switch`,
		`UPDATE firewalls SET port_id = 2 WHERE port_id = 1`:                      `firewalls row: port 2 is no endpoint's`,
		`UPDATE group_members SET port_id = 2`:                                    `group_members row: port 2 is no endpoint's`,
		`UPDATE addresses SET ip = '10.0.0.100' WHERE port_id = 3`:                `allowed_addresses row: endpoint "a": allowed address 10.0.0.100 is the own address of endpoint "b"`,
	}
	if !onMariaDB {
		cases[`REPLACE INTO firewalls (network_id, port_id, direction) VALUES (1, 1, 'in')`] = `firewall_rules row: this network has no firewall`
		cases[`REPLACE INTO security_groups (network_id, name) VALUES (1, 'web')`] = `group_members row: this network has no security group`
	}
	for sql, problem := range cases {
		f.check(run(sql))
		n := f.network(1)
		table, cause, _ := strings.Cut(problem, ":")
		f.equal(sql+": "+n.Problem, strings.HasPrefix(n.Problem, table) && strings.Contains(n.Problem, cause), true)
		f.equal("the policy stays", reflect.DeepEqual(policyOf(n), policyOf(good)), true)
		f.apply(d)
		f.hasPolicy(1, d)
		f.writesNothing("a second apply", func() { f.apply(d) })
	}
}

func TestAnAllowedAddressIsNotAllocated(t *testing.T) {
	f, d := newFixture(t), doc("n", EndpointSpec{Name: "a"}, EndpointSpec{Name: "b"})
	f.apply(d)
	for i := range d.Endpoints {
		d.Endpoints[i].Policy.AllowedAddresses = subnets("10.0.0.2/32", "10.0.0.4/32", "10.0.0.0/24")
	}
	f.contains("the difference", f.apply(d), `(10.0.0.2 is now given to endpoint "b" as an allowed address)`)
	f.equal("addresses", f.column(`SELECT ips FROM endpoints ORDER BY name`), "10.0.0.5 10.0.0.3")
	f.sql(`INSERT INTO allowed_addresses (port_id, prefix) VALUES (1, '10.0.0.3')`)
	f.equal("b's address", f.network(1).Endpoints[1].IPs, "[10.0.0.6]")
}

func TestAnOpenFlowSwitchTracksNoConnections(t *testing.T) {
	f := newFixture(t)
	fabric := Document{Fabric: &FabricSpec{Nodes: []PhysNodeSpec{{Name: "n1", Kind: SwitchNode}}}}
	f.administer(fabric)
	planner, err := NewPlanner([]Document{fabric})
	f.check(err)
	d := guardedDoc("n")
	a := &d.Endpoints[0]
	d.Switches[0].Node, a.Host, a.Interface = "n1", "n1", "1"
	for _, step := range []struct {
		what   string
		remove func()
	}{
		{`"firewall"`, func() { a.Policy.Firewall = Firewall{} }},
		{`"security_groups"`, func() { a.Policy.SecurityGroups = nil }},
		{`"max_connections"`, func() { a.Policy.MaxConnections = 0 }},
		{`the firewall of switch "s"`, func() { d.Switches[0].Firewall = Firewall{} }},
	} {
		want := `endpoint "a": "n1" is an OpenFlow switch, which cannot track connections: remove ` + step.what
		f.refuses(want, d)
		_, err := planner.Place(d)
		f.contains("the plan", err, want)
		step.remove()
	}
	_, err = planner.Place(d)
	f.check(err)
	id := f.administer(d).Networks[0].ID
	f.sql(`INSERT INTO firewalls (node_id, direction) SELECT id, 'in' FROM nodes WHERE kind = 'switch'`)
	f.contains("the problem", f.network(id).Problem, "cannot track connections")
}

func TestAPolicyIsRestoredAndCopied(t *testing.T) {
	f, d := newFixture(t), guardedDoc("n")
	f.apply(d)
	path := f.backup(t)
	d.Endpoints[1].Policy.SecurityGroups = []string{"web"}
	f.apply(d)
	db := newDatabase(t, onMariaDB)
	_, err := Copy(f.ctx, f.url, db.url)
	f.check(err)
	fixtureOn(t, db).hasPolicy(1, d)
	f.check(Restore(f.ctx, f.url, path, RestoreOptions{}))
	f.hasPolicy(1, guardedDoc("n"))
}
