package schema

import (
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func headers(text string) []Header {
	all, err := parseHeaders("", text)
	if err != nil {
		panic(err)
	}
	return all
}

func mapTo(address string, mac int) MappingEntry {
	return MappingEntry{Address: ip(address), Effect: Effect{Set: headers(fmt.Sprintf("eth_dst=02:00:00:00:00:%02x", mac))}}
}

// layerDoc is a layer for servedDoc, with a row in every table of layers.
func layerDoc(network string) Document {
	tunnel := &Tunnel{DstMAC: MAC{2, 5: 12}, Src: ip("10.0.0.2"), Dst: ip("10.0.0.3")}
	return Document{Tenant: "t", Network: network, Layer: &Layer{Name: "vnet", Owner: "team",
		Ports:  []PortRef{{"b", 0}, {"a", 1}},
		Meters: []LayerMeter{{Name: "slow", Rate: 1e7}},
		Tables: []MappingTable{{Name: "hosts", Entries: []MappingEntry{mapTo("172.16.0.3", 3), {Address: ip("172.16.0.2"), Effect: Effect{Encap: tunnel}}}}},
		Groups: []LayerGroup{{Name: "g",
			Out: []LayerRule{
				{FirewallRule: rules("allow|any|||office||0")[0], Lookup: "hosts", BySource: true},
				{FirewallRule: allowPort(53), Headers: headers("ip_dscp=10"), Effect: Effect{Set: headers("ip_ttl=9,dst_port=5353")},
					Meter: "slow", Mirror: &PortRef{Endpoint: "c"}, Stateful: true, Final: true},
				{FirewallRule: allowPort(81), Stateful: true, MSS: 1200, Hairpin: true,
					Pick: []Choice{{Weight: 2, Effect: Effect{Set: headers("ipv4_dst=10.0.0.3")}}, {Effect: Effect{Set: headers("ipv4_dst=10.0.0.4")}}}},
			},
			In: []LayerRule{{FirewallRule: rules("allow|udp|||||0")[0], Decap: &Decap{}}, {FirewallRule: rules("allow|udp|||||0")[0], Decap: &Decap{AnyVNI: true}}},
		}},
	}}
}

func (f *fixture) hasLayers(docs ...Document) {
	f.t.Helper()
	f.has(1, func(n *Network) any { return n.Layers }, rowsOf(docs, func(d Document) Layer { return d.Layer.published() }))
}

func (f *fixture) tablesWrittenAt(r Revision) string {
	return f.column(`SELECT table_name FROM changes WHERE revision = ? ORDER BY 1`, r)
}

func TestALayerIsAppliedChangedAndDeleted(t *testing.T) {
	f, d := newFixture(t), layerDoc("n")
	f.refuses(`layer "vnet": there is no network "t/n": apply it first`, d)
	f.apply(servedDoc("n"))
	var dry Result
	f.writesNothing("a dry run", func() { dry, _ = f.Apply(f.ctx, []Document{d}, ApplyOptions{DryRun: true}) })
	result := f.apply(d)
	f.equal("the dry run", []any{dry, result.Networks[0].ID}, []any{result, 1})
	f.equal("the document stays", reflect.DeepEqual(d, layerDoc("n")), true)
	f.hasLayers(d)
	f.hasServices(1, servedDoc("n"))
	l := f.network(1).Layers[0]
	f.equal("what is filled in", []any{l.Position, l.Ports, l.Tables[0].Entries[0].Address, l.Groups[0].Out[1].Mirror}, "[500 [a:1 b:1] 172.16.0.2 c:1]")
	f.equal("the views", f.column(`SELECT layer || ' ' || endpoint FROM port_layers UNION ALL SELECT rule FROM layer_listing WHERE position = 2000
		UNION ALL SELECT address FROM mapping_listing WHERE encap_vni = 0 ORDER BY 1`), "172.16.0.2 allow tcp port 53 match ip_dscp=10 allow udp vnet a vnet b")
	f.writesNothing("a second apply", func() { f.apply(d); f.apply(servedDoc("n")); f.apply(d, servedDoc("n")) })

	g, second := &d.Layer.Groups[0], Document{Tenant: "t", Network: "n", Layer: &Layer{Name: "x", Owner: "other", Position: 150, Ports: []PortRef{{"c", 1}}}}
	g.Out = slices.Insert(g.Out, 1, LayerRule{FirewallRule: allowPort(22)})
	f.equal("written for one rule", f.tablesWrittenAt(f.apply(d).Revision), "layer_rules")
	g.In, d.Layer.Ports, d.Layer.Position, d.Layer.Meters[0].Rate = g.In[1:], d.Layer.Ports[:1], 600, 2e7
	d.Layer.Tables[0].Entries = []MappingEntry{mapTo("172.16.0.3", 4)}
	f.equal("the difference", f.apply(d, second), `network t/n changed
  + layer "x": owner other, position 150, endpoints [c]
  ~ layer "vnet": position 500 -> 600, endpoints [- a], meters [~ slow 20Mbit], `+
		`table hosts [- 172.16.0.2 encap vni 0 10.0.0.2 > 10.0.0.3 dst_mac 02:00:00:00:00:0c; ~ 172.16.0.3 set eth_dst=02:00:00:00:00:04], group g in [- allow udp decap 0]
`)
	f.hasLayers(second, d)

	theirs := layerDoc("n")
	theirs.Layer.Owner = "other"
	f.refuses(`layer "vnet" belongs to another owner, "team"`, theirs)
	for _, c := range []struct {
		network, layer, owner string
		want                  error
	}{{"n", "vnet", "other", ErrOwner}, {"n", "vnte", "team", ErrNotFound}, {"m", "vnet", "team", ErrNotFound}, {"n", "vnet", "team", nil}} {
		_, err := f.DeleteLayer(f.ctx, "t", c.network, c.layer, c.owner)
		f.equal(fmt.Sprint(c, ": ", err), errors.Is(err, c.want), true)
	}
	f.hasLayers(second)
}

func TestANetworkMayNotBreakItsLayers(t *testing.T) {
	f, l := newFixture(t), layerDoc("n")
	f.apply(l, servedDoc("n"))
	bare := func(endpoints ...string) Document {
		d := doc("n", rowsOf(endpoints, func(name string) EndpointSpec { return EndpointSpec{Name: name} })...)
		d.AddressSets = servedDoc("n").AddressSets
		return d
	}
	const broken = `this would break a layer of owner "team", which must first be changed or deleted: layer "vnet": `
	noSet := bare("a", "b", "c")
	noSet.AddressSets = nil
	f.refuses(broken, noSet)
	f.refuses(broken, bare("a", "b"))

	f.contains("the difference", f.apply(bare("b", "c")), `~ layer "vnet": endpoints [- a]`)
	f.apply(bare("a", "c"))
	l.Layer.Ports = nil
	f.hasLayers(l)

	l.Layer.Groups = nil
	f.apply(doc("n"), l)
	f.hasLayers(l)
}

func TestMappingsAreChangedOneByOne(t *testing.T) {
	f, d := newFixture(t), layerDoc("n")
	f.apply(servedDoc("n"), d)
	change := func(owner, table string, put []MappingEntry, remove ...string) (Revision, error) {
		return f.ChangeMappings(f.ctx, "t", "n", "vnet", owner, table, put, ips(remove...))
	}
	put := []MappingEntry{mapTo("fd00::9", 9), mapTo("172.16.0.3", 4)}
	revision, err := change("team", "hosts", put, "172.16.0.2", "172.16.0.77")
	f.check(err)
	f.equal("written", f.tablesWrittenAt(revision), "mapping_entries mapping_entries mapping_entries")
	d.Layer.Tables[0].Entries = put
	f.hasLayers(d)
	f.writesNothing("repeats and mistakes", func() {
		again, err := change("team", "hosts", put)
		f.equal("a repeat", []any{again, err}, []any{revision, nil})
		_, err = change("other", "hosts", nil, "fd00::9")
		f.equal("another owner", errors.Is(err, ErrOwner), true)
		_, err = change("team", "host", put)
		f.equal("another table", errors.Is(err, ErrNotFound), true)
		_, err = change("team", "hosts", append(put, put...))
		f.contains("twice", err, "duplicate address")
	})

	for _, mac := range []int{1, 2} { // more than are changed in place
		put = nil
		for i := range 3 * updatesAtOnce {
			put = append(put, mapTo(netip.AddrFrom4([4]byte{172, 16, 0, byte(i)}).String(), mac))
		}
		_, err = change("team", "hosts", put, "fd00::9")
		f.check(err)
		d.Layer.Tables[0].Entries = put
		f.hasLayers(d)
	}
}

func TestAnyLayerFollowsAnyOther(t *testing.T) {
	f := newFixture(t)
	f.apply(servedDoc("n"), layerDoc("n"))
	rapid.Check(t, func(t *rapid.T) {
		f, d := &fixture{Store: f.Store, database: f.database, ctx: f.ctx, t: t}, layerDoc("n")
		l, all := d.Layer, d.Layer.Groups[0]
		all.Out[2].Pick = append(someOf(t, all.Out[2].Pick...), Choice{Weight: 1, Effect: Effect{Set: headers("ip_ttl=1")}})
		l.Name, l.Groups, l.Ports = "x", nil, someOf(t, l.Ports...)
		l.Meters = append(l.Meters, someOf(t, LayerMeter{Name: "m", Rate: 1e6})...)
		l.Tables[0].Entries = someOf(t, l.Tables[0].Entries...)
		l.Tables = append(l.Tables, someOf(t, MappingTable{Name: "more", Entries: []MappingEntry{mapTo("172.16.0.3", oneOf(t, 1, 2))}})...)
		for _, name := range someOf(t, "g", "h") {
			l.Groups = append(l.Groups, LayerGroup{Name: name, In: someOf(t, all.In...), Out: someOf(t, slices.Concat(all.Out, all.Out)...)})
		}
		if oneOf(t, false, false, true) {
			f.sql(`UPDATE layer_rules SET position = id % 3 WHERE group_id > 1`)
		}
		f.apply(append(someOf(t, servedDoc("n")), d)...)
		f.hasLayers(layerDoc("n"), d)
		f.writesNothing("a second apply", func() { f.apply(d) })
	})
}

func TestALayerWrittenByHand(t *testing.T) {
	f, d := newFixture(t), layerDoc("n")
	run := shell(t, f)
	f.apply(servedDoc("n"))
	f.check(run(`INSERT INTO layers (network_id, name, owner) VALUES (1, 'vnet', 'team');
		INSERT INTO layer_ports (layer_id, port_id) VALUES (1, 3), (1, 1);
		INSERT INTO layer_meters (layer_id, name, rate) VALUES (1, 'slow', 10000000);
		INSERT INTO mapping_tables (layer_id, name) VALUES (1, 'hosts');
		INSERT INTO mapping_entries (table_id, address, set_fields) VALUES (1, '172.16.0.3', 'eth_dst = 02:00:00:00:00:03');
		INSERT INTO mapping_entries (table_id, address, encap_src, encap_dst, encap_vni, encap_dst_mac) VALUES (1, '172.16.0.2', '10.0.0.2', '10.0.0.3', 0, '02:00:00:00:00:0c');
		INSERT INTO layer_groups (layer_id, name) VALUES (1, 'g');
		INSERT INTO layer_rules (group_id, direction, position, verdict, protocol, dst_ports, stateful, mss, hairpin) VALUES (1, 'out', 3, 'allow', 'tcp', '81', 1, 1200, 1);
		INSERT INTO rule_choices (rule_id, weight, set_fields) VALUES (1, 2, 'ipv4_dst=10.0.0.3'), (1, 0, 'ipv4_dst=10.0.0.4');
		INSERT INTO layer_rules (group_id, direction, position, verdict, to_peers, lookup, by_source) VALUES (1, 'out', 1, 'allow', 'office', 'hosts', 1);
		INSERT INTO layer_rules (group_id, direction, position, verdict, protocol, dst_ports, match_fields, set_fields, meter, mirror, stateful, final)
		VALUES (1, 'out', 2, 'allow', 'tcp', '53', 'dscp=10', 'ip_ttl=9, dst_port=5353', 'slow', 'c', 1, 1);
		INSERT INTO layer_rules (group_id, direction, position, verdict, protocol, decap) VALUES (1, 'in', 0, 'allow', 'udp', '0'), (1, 'in', 0, 'allow', 'udp', 'any')`))
	f.hasLayers(d)
	f.writesNothing("an apply of the same", func() { f.apply(d) })
	for _, sql := range []string{
		`UPDATE mapping_entries SET encap_vni = NULL`,
		`UPDATE layers SET owner = ''`,
		`UPDATE layer_rules SET direction = 'both'`,
		`UPDATE layer_rules SET group_id = 9`,
		`INSERT INTO layer_ports (layer_id, port_id) VALUES (1, 1)`,
	} {
		f.equal(sql+" is refused", run(sql) != nil, true)
	}

	// A layer's apply also publishes what is pending, here a port that leaves its place.
	f.check(run(`UPDATE ports SET number = 4, mac = NULL WHERE id = 3`))
	d.Layer.Position = 700
	f.apply(d)
	f.equal("pending", f.column(`SELECT COUNT(*) FROM changes WHERE revision IS NULL`), 0)
	d.Layer.Ports[0].Number = 4
	f.hasLayers(d)
}

func TestAWrongLayerRowFreezesItsNetwork(t *testing.T) {
	f := newFixture(t)
	run := shell(t, f)
	const rule = ` WHERE meter IS NOT NULL`
	cases := map[string]string{
		`UPDATE layers SET position = 5`:                                    `layers: layer "vnet": position 5 is outside`,
		`UPDATE layer_ports SET port_id = 2 WHERE port_id = 1`:              `layer_ports: port 2 is no endpoint's`,
		`DELETE FROM layer_meters`:                                          `layer_rules: layer "vnet": `,
		`DELETE FROM mapping_tables`:                                        `layer_rules: layer "vnet": `,
		`UPDATE layer_rules SET set_fields = 'ip_tll=9'` + rule:             `layer_rules: set_fields: unknown field "ip_tll": did you mean "ip_ttl"?`,
		`UPDATE layer_rules SET mirror = 'c:x'` + rule:                      `layer_rules: mirror: "c:x" is not`,
		`UPDATE layer_rules SET mirror = 'gone'` + rule:                     `layer_rules: layer "vnet": `,
		`UPDATE layer_rules SET decap = 'all' WHERE decap = 'any'`:          `layer_rules: decap: "all" is not`,
		`UPDATE rule_choices SET set_fields = 'ipv4_dst'`:                   `rule_choices: set_fields: ipv4_dst: "" is not an IPv4 address`,
		`UPDATE mapping_entries SET address = '172.16' WHERE encap_vni = 0`: `mapping_entries: address: "172.16" is not an IP address`,
	}
	if !onMariaDB {
		cases[`REPLACE INTO layers (network_id, name, owner) VALUES (1, 'vnet', 'team')`] = `layer_ports: this network has no layer`
	}
	f.freezes(run, cases, servedDoc("n"), layerDoc("n"))

	// Only the layer's own document mends it, and nothing is added to a network that is wrong elsewhere.
	f.check(run(`UPDATE layer_rules SET protocol = 'tpc'` + rule))
	f.refuses(`layer "vnet" of owner "team" has a wrong row (layer_rules row`, servedDoc("n"))
	_, err := f.ChangeMappings(f.ctx, "t", "n", "vnet", "team", "hosts", nil, ips("172.16.0.2"))
	f.contains("a change of mappings", err, `layer "vnet" has a wrong row`)
	f.contains("the difference", f.apply(layerDoc("n")), `~ mended layer_rules row`)
	f.hasLayers(layerDoc("n"))
	f.check(run(`UPDATE networks SET app = 'typo'`))
	f.refuses(`network "t/n" is frozen: networks row 1`, layerDoc("n"))
}
