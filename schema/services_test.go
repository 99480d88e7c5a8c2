package schema

import (
	"fmt"
	"net/netip"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"pgregory.net/rapid"
)

func ip(text string) netip.Addr { return netip.MustParseAddr(text) }

// servedDoc has a row in every table of services. As a first network, its ports have the ids 1, 3 and 5.
func servedDoc(name string) Document {
	d := doc(name, EndpointSpec{Name: "a", Services: PortServices{
		NAT: []StaticNAT{{Outside: ip("10.0.0.211")}}, SourceNAT: "out",
		QoS:     QoS{Group: "gold", Weight: 2, In: Limit{1e8, 1e7}, Out: Limit{Cap: 5e7}, DSCP: new(uint8(0)), MSS: 1300},
		Billing: []BillingClass{{Name: "office", Peers: []Peer{{Name: "office"}}}, {Name: "all"}},
		Mirror:  &Mirror{To: PortRef{Endpoint: "c"}, In: true},
	}}, EndpointSpec{Name: "b", Services: PortServices{SourceNAT: "out"}}, EndpointSpec{Name: "c"})
	d.AddressSets = []AddressSet{{Name: "office", Addresses: subnets("192.0.2.0/24")}}
	d.LoadBalancers = []LoadBalancer{{Name: "web", Addresses: ips("10.0.0.100"), Port: 80, BackendPort: 8080, Health: &HealthCheck{Interval: time.Minute},
		Backends: []Backend{{PortRef: PortRef{Endpoint: "b"}, Weight: 2, Drain: true}, {PortRef: PortRef{Endpoint: "a"}}}}}
	d.SourceNATs = []SourceNAT{{Name: "out", Addresses: ips("fd00::200", "10.0.0.200"), To: []Peer{{Name: "office"}}, Ports: PortRange{1000, 1049}, Block: 10, MaxBlocks: 3}}
	d.QoSGroups = []QoSGroup{{Name: "gold", In: 1e9}}
	return d
}

// servicesOf leaves out the blocks of source NATs, which depend on what has been before.
func servicesOf(n *Network) map[string]any {
	all := map[string]any{"network": n.Services}
	for _, e := range n.Endpoints {
		if s := e.Services; s != nil {
			all[fmt.Sprint(e.Name, ":", e.Number)] = PortServices{NAT: s.NAT, SourceNAT: s.SourceNAT, QoS: s.QoS, Billing: s.Billing, Mirror: s.Mirror}
		}
	}
	return all
}

// has compares a part of a network's version with want, and with one that is made from the rows.
func (f *fixture) has(id int64, part func(*Network) any, want any) {
	f.t.Helper()
	n := f.network(id)
	if n.Frozen || !reflect.DeepEqual(part(n), want) {
		f.t.Fatalf("the version: %s\n got %+v\nwant %+v", n.Problem, part(n), want)
	}
	if scratch := f.fromScratch(id); !reflect.DeepEqual(servicesOf(scratch), servicesOf(n)) || !reflect.DeepEqual(scratch.Layers, n.Layers) || natBlocks(scratch) != natBlocks(n) {
		f.t.Fatalf("from the rows: %s\n got %+v\nwant %+v", scratch.Problem, scratch, n)
	}
}

func (f *fixture) hasServices(id int64, d Document) {
	f.t.Helper()
	want := newPlan(&d, &stored{Network: f.network(id)}, new(Problems)).outcome()
	f.has(id, func(n *Network) any { return servicesOf(n) }, servicesOf(want))
}

func natBlocks(n *Network) string {
	var all []string
	for _, e := range n.Endpoints {
		if e.Services != nil && e.Services.NATPorts != nil {
			all = append(all, e.Name+" "+commas(e.Services.NATPorts))
		}
	}
	return strings.Join(all, "; ")
}

func TestServicesAreAppliedChangedAndDeleted(t *testing.T) {
	f, d := newFixture(t), servedDoc("n")
	var dry Result
	f.writesNothing("a dry run", func() { dry, _ = f.Apply(f.ctx, []Document{d}, ApplyOptions{DryRun: true}) })
	f.equal("the dry run", dry, f.apply(d))
	f.equal("the document stays", reflect.DeepEqual(d, servedDoc("n")), true)
	f.has(1, func(n *Network) any { return []any{n.Services, n.Endpoints[0].Services, n.Endpoints[2].Services} }, []any{
		Services{
			[]LoadBalancer{{Name: "web", Addresses: ips("10.0.0.100"), Protocol: TCP, Port: 80, BackendPort: 8080,
				Health:   &HealthCheck{8080, ip("10.0.0.100"), time.Minute, 2, 3},
				Backends: []Backend{{PortRef: PortRef{"a", 1}, Weight: 1}, {PortRef: PortRef{"b", 1}, Weight: 2, Drain: true}}}},
			[]SourceNAT{{Name: "out", Addresses: ips("10.0.0.200", "fd00::200"), To: []Peer{{Name: "office"}}, Ports: PortRange{1000, 1049}, Block: 10, MaxBlocks: 3}},
			d.QoSGroups},
		&PortServices{NAT: []StaticNAT{{Inside: ip("10.0.0.2"), Outside: ip("10.0.0.211")}}, SourceNAT: "out", NATPorts: []PortRange{{1000, 1009}},
			QoS: d.Endpoints[0].Services.QoS, Billing: d.Endpoints[0].Services.Billing, Mirror: &Mirror{PortRef{"c", 1}, true, false}},
		(*PortServices)(nil)})
	f.equal("the views", f.column(`SELECT balancer || ' ' || endpoint || ' ' || healthy FROM balancer_backends
		UNION ALL SELECT source_nat || ' ' || endpoint || ' ' || first_port FROM nat_ports
		UNION ALL SELECT qos_group || ' ' || endpoint || ' ' || dscp FROM qos_listing ORDER BY 1`), "gold a 0 out a 1000 out b 1010 web a 1 web b 1")
	f.writesNothing("a second apply", func() { f.apply(d) })

	d.LoadBalancers[0].Backends[0].Drain = false
	f.equal("rows written for one backend", f.column(`SELECT table_name FROM changes WHERE revision = ?`, f.apply(d).Revision), "backends")

	a, web := &d.Endpoints[0].Services, &d.LoadBalancers[0]
	a.NAT[0].Inside, a.QoS, a.Billing, a.Mirror.To.Endpoint = ip("10.0.0.2"), QoS{Out: Limit{Cap: 5e7}}, a.Billing[1:], "b"
	web.Health, web.Backends = nil, []Backend{{PortRef: PortRef{Endpoint: "a"}, Weight: 3}}
	d.SourceNATs[0].Ports.First, d.QoSGroups, d.Endpoints = 1005, nil, d.Endpoints[:2]
	f.equal("the difference", f.apply(d), `network t/n changed
  - endpoint "c"
  ~ endpoint "a": nat [~ 10.0.0.2 as 10.0.0.211], qos group gold -> (none), qos weight 2 -> (none), qos in 100Mbit -> (none), `+
		`qos in reserve 10Mbit -> (none), qos dscp 0 -> (none), qos mss 1300 -> (none), mirror in to c -> in to b, billing [- office office], loses NAT ports 1000-1009
  ~ load balancer "web": health {port 8080 from 10.0.0.100 interval 1m0s rise 2 fall 3} -> (none), backends [~ a weight 3; - b weight 2]
  ~ source NAT "out": ports 1000-1049 -> 1005-1049
  - QoS group "gold"
`)
	f.hasServices(1, d)
	f.equal("blocks", natBlocks(f.network(1)), "a 1020-1029; b 1010-1019")

	f.apply(servedDoc("n"), servedDoc("m"), layerDoc("n"), layerDoc("m"))
	f.delete("n")
	f.check(shell(t, f)(`DELETE FROM networks`))
	f.sync()
	f.equal("tables in use", f.tablesInUse(), "[tenants]")
}

func TestAServicesAddressIsNotAllocated(t *testing.T) {
	f, d := newFixture(t), servedDoc("n")
	f.apply(d)
	d.LoadBalancers[0].Addresses, d.LoadBalancers[0].Health.From = ips("10.0.0.2"), ip("10.0.0.5")
	d.SourceNATs[0].Addresses, d.Endpoints[0].Services.NAT[0].Outside = ips("10.0.0.6"), ip("10.0.0.7")
	f.contains("the difference", f.apply(d), `(10.0.0.2 is now given to load balancer "web")`)
	f.equal("a's NAT", f.network(1).Endpoints[0].Services.NAT[0].Inside, "10.0.0.8")
	f.sql(`UPDATE load_balancers SET ipv4 = '10.0.0.3'`)
	f.equal("b's address", f.network(1).Endpoints[1].IPs, "[10.0.0.2]")
}

func TestHealthOutlastsAnApplyAndAFreeze(t *testing.T) {
	f, d := newFixture(t), servedDoc("n")
	f.apply(d)
	unhealthy := func(what string, want bool) {
		t.Helper()
		backends := f.network(1).LoadBalancers[0].Backends
		f.equal(what, []bool{backends[0].Unhealthy, backends[1].Unhealthy}, []bool{want, false})
	}
	f.check(f.SetHealth(f.ctx, 1, "web", 1, false))
	f.equal("pending", f.column(`SELECT COUNT(*) FROM changes WHERE revision IS NULL`), 0)
	unhealthy("after the report", true)
	f.writesNothing("reports that are no news", func() {
		f.check(f.SetHealth(f.ctx, 1, "web", 1, false))
		f.check(f.SetHealth(f.ctx, 1, "web", 5, false))
		f.check(f.SetHealth(f.ctx, 1, "gone", 3, false))
		f.check(f.SetHealth(f.ctx, 2, "web", 3, false))
		f.apply(d)
	})
	d.LoadBalancers[0].Backends[1].Weight = 9
	f.apply(d)
	unhealthy("after an apply", true)

	f.sql(`UPDATE networks SET app = 'typo'`)
	unhealthy("frozen", true)
	f.check(f.SetHealth(f.ctx, 1, "web", 1, true))
	unhealthy("frozen and well again", false)

	f.check(f.SetHealth(f.ctx, 1, "web", 1, false))
	f.sql(`DELETE FROM backends WHERE port_id = 1`)
	unhealthy("frozen, and its row is gone", true)

	f.apply(d)
	f.check(f.SetHealth(f.ctx, 1, "web", 1, false))
	d.LoadBalancers[0].Health = nil
	f.apply(d)
	f.check(f.SetHealth(f.ctx, 1, "web", 1, false))
	unhealthy("without a check", false)
	f.apply(servedDoc("n"))
	unhealthy("with a new check", false)
}

func TestBackendsFailTogether(t *testing.T) {
	f, d := newFixture(t), servedDoc("n")
	f.apply(d)
	fail := func(network int64, ports ...int64) []BackendID {
		t.Helper()
		failed, err := f.FailBackends(f.ctx, network, ports)
		f.check(err)
		return failed
	}
	f.writesNothing("what is no backend", func() { f.equal("failed", append(fail(1, 5), fail(2, 1)...), "[]") })
	f.equal("failed", fail(1, 1, 3, 5), []BackendID{{"web", 1}, {"web", 3}})
	backends := f.network(1).LoadBalancers[0].Backends
	f.equal("unhealthy", []bool{backends[0].Unhealthy, backends[1].Unhealthy}, []bool{true, true})
	f.writesNothing("a repeat", func() { f.equal("failed again", fail(1, 1, 3), "[]") })

	d.LoadBalancers[0].Health = nil
	f.apply(d)
	f.writesNothing("without a check", func() { f.equal("failed unchecked", fail(1, 1, 3), "[]") })
}

func TestBlocksAreGrantedKeptAndTakenBack(t *testing.T) {
	f, d := newFixture(t), servedDoc("n")
	run := shell(t, f)
	f.apply(d)
	grant := func(port int64, has int, want bool, blocks string) {
		t.Helper()
		granted, err := f.GrantNATPorts(f.ctx, 1, port, has)
		f.check(err)
		f.equal("granted, and the blocks", []any{granted, natBlocks(f.network(1))}, []any{want, blocks})
	}
	const two, three, all = "a 1000-1009,1020-1029; b 1010-1019", "a 1000-1009,1020-1029,1030-1039; b 1010-1019", ",1040-1049"
	grant(1, 10, true, two)
	f.writesNothing("a repeat", func() { grant(1, 10, true, two) })
	grant(5, 0, false, two)
	grant(1, 20, true, three)
	grant(1, 30, false, three)
	grant(3, 10, true, three+all)
	grant(3, 20, false, three+all)
	f.writesNothing("an apply", func() { f.apply(d) })

	f.check(run(`INSERT INTO nat_members (port_id, nat_id) VALUES (5, 1)`))
	f.equal("c joins", natBlocks(f.network(1)), two+all+"; c 1030-1039")
	for _, sql := range []string{`INSERT INTO nat_blocks (network_id, nat_id, port_id, first_port, last_port) VALUES (1, 1, 5, 1005, 1014)`,
		`UPDATE nat_blocks SET last_port = 1049`, `DELETE FROM source_nats`} {
		f.equal(sql+" is refused", run(sql) != nil, true)
	}
	f.check(run(`DELETE FROM nat_members WHERE port_id = 1; UPDATE source_nats SET max_blocks = 1`))
	f.equal("a leaves", natBlocks(f.network(1)), "b 1010-1019; c 1030-1039")
	f.check(run(`UPDATE source_nats SET block_size = 20, max_blocks = NULL`))
	f.equal("larger blocks", natBlocks(f.network(1)), "b 1000-1019; c 1020-1039")
	f.equal("rows", f.column(`SELECT first_port FROM nat_blocks ORDER BY 1`), "1000 1020")
	f.check(run(`UPDATE source_nats SET last_port = 2000; UPDATE networks SET app = 'typo'`))
	f.sync()
	grant(3, 20, false, "b 1000-1019; c 1020-1039")
}

func TestEveryPortIsDealtABlockOfItsOwn(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		draw := func(low, high int) int { return rapid.IntRange(low, high).Draw(t, "number") }
		var blocks [][]PortRange
		for range 30 {
			s := SourceNAT{Ports: PortRange{uint16(draw(65500, 65510)), uint16(draw(65530, 65535))}, Block: draw(4, 9)/3 + 3, MaxBlocks: draw(0, 3)}
			count := draw(1, 5)
			blocks = append(blocks, make([][]PortRange, count)...)[:count]
			if room := (int(s.Ports.Last-s.Ports.First) + 1) / s.Block; s.deal(blocks) != (count <= room) {
				t.Fatalf("%d ports of %+v", count, s)
			} else if count > room {
				continue
			}
			var taken []PortRange
			used := map[int]bool{}
			for _, own := range blocks {
				for _, b := range own {
					for port := int(b.First); port <= int(b.Last); port++ {
						if used[port] || !s.fits(b) {
							t.Fatalf("%v of %+v", blocks, s)
						}
						used[port] = true
					}
				}
				if taken = append(taken, own...); len(own) == 0 || s.MaxBlocks > 0 && len(own) > s.MaxBlocks {
					t.Fatalf("%v of %+v", blocks, s)
				}
			}
			blocks[0] = append(blocks[0], s.freeBlocks(taken, draw(0, 3))...)
		}
	})
}

// someOf draws some of the values, in any order.
func someOf[T any](t *rapid.T, values ...T) []T {
	return rapid.Permutation(values).Draw(t, "order")[:rapid.IntRange(0, len(values)).Draw(t, "count")]
}

func oneOf[T any](t *rapid.T, values ...T) T { return rapid.SampledFrom(values).Draw(t, "one") }

func drawServices(t *rapid.T) Document {
	d, collector := doc("n"), oneOf(t, "x", "y")
	nats, groups := []string{""}, []string{""}
	for i, name := range someOf(t, "p", "q") {
		nats = append(nats, name)
		d.SourceNATs = append(d.SourceNATs, SourceNAT{Name: name, Addresses: ips(fmt.Sprint("10.0.0.", 2+i)), Block: oneOf(t, 0, 7)})
	}
	for _, name := range someOf(t, "p", "q") {
		groups, d.QoSGroups = append(groups, name), append(d.QoSGroups, QoSGroup{Name: name, In: oneOf[uint64](t, 1e6, 1e12)})
	}
	var backends []Backend
	for i, name := range someOf(t, "a", "b") {
		e := EndpointSpec{Name: name}
		for j := range oneOf(t, 1, 2) {
			e.Ports = append(e.Ports, EndpointSpec{Switch: "s", Services: PortServices{
				NAT: someOf(t, StaticNAT{Outside: ip(fmt.Sprint("10.0.0.", 4+2*i+j))}), SourceNAT: oneOf(t, nats...),
				QoS:     QoS{Group: oneOf(t, groups...), DSCP: oneOf(t, nil, new(uint8(0)), new(uint8(46)))},
				Billing: someOf(t, BillingClass{Name: "k", Peers: []Peer{{Prefix: subnets("10.0.0.0/8")[0]}}}, BillingClass{Name: "l", Peers: []Peer{{Prefix: subnets("fd00::/8")[0]}}}),
				Mirror:  oneOf(t, nil, &Mirror{PortRef{Endpoint: collector}, true, true}, &Mirror{PortRef{collector, 1}, false, true}),
			}})
			backends = append(backends, Backend{PortRef: PortRef{name, uint32(j + 1)}, Weight: oneOf[uint32](t, 0, 5), Drain: oneOf(t, false, true)})
		}
		d.Endpoints = append(d.Endpoints, e)
	}
	d.Endpoints = append(d.Endpoints, EndpointSpec{Name: collector, Switch: "s"})
	for i, name := range someOf(t, "p", "q") {
		d.LoadBalancers = append(d.LoadBalancers, LoadBalancer{Name: name, Addresses: ips("10.0.0.9"), Protocol: oneOf(t, 0, UDP), Port: uint16(80 + i),
			BackendPort: oneOf[uint16](t, 0, 80), Health: oneOf(t, nil, &HealthCheck{}, &HealthCheck{80, ip("10.0.0.10"), time.Hour, 2, 9}), Backends: someOf(t, backends...)})
	}
	return d
}

func TestAnyServicesFollowAnyOthers(t *testing.T) {
	f := newFixture(t)
	rapid.Check(t, func(t *rapid.T) {
		f, d := &fixture{Store: f.Store, database: f.database, ctx: f.ctx, t: t}, drawServices(t)
		f.hasServices(f.apply(d).Networks[0].ID, d)
		f.writesNothing("a second apply", func() { f.apply(d) })
	})
}

func TestServicesWrittenByHand(t *testing.T) {
	f, d := newFixture(t), servedDoc("n")
	run := shell(t, f)
	f.apply(doc("n", EndpointSpec{Name: "a"}, EndpointSpec{Name: "b"}, EndpointSpec{Name: "c"}))
	f.check(run(`INSERT INTO address_sets (network_id, name) VALUES (1, 'office');
		INSERT INTO set_addresses (set_id, prefix) VALUES (1, '192.0.2.0/24');
		INSERT INTO load_balancers (network_id, name, ipv4, port, backend_port, health, health_interval_ns, health_rise) VALUES (1, 'web', '10.0.0.100', 80, 8080, 1, 60000000000, 2);
		INSERT INTO backends (balancer_id, port_id, weight, drain) VALUES (1, 3, 2, 1), (1, 1, 1, 0);
		INSERT INTO source_nats (network_id, name, ipv4, ipv6, to_peers, first_port, last_port, block_size, max_blocks) VALUES (1, 'out', '10.0.0.200', 'fd00::200', 'office', 1000, 1049, 10, 3);
		INSERT INTO nat_members (port_id, nat_id) VALUES (1, 1), (3, 1);
		INSERT INTO static_nats (port_id, outside) VALUES (1, '10.0.0.211');
		INSERT INTO qos_groups (network_id, name, in_cap) VALUES (1, 'gold', 1000000000);
		INSERT INTO port_qos (port_id, group_id, weight, in_cap, in_reserve, out_cap, dscp, mss) VALUES (1, 1, 2, 100000000, 10000000, 50000000, 0, 1300);
		INSERT INTO billing_classes (port_id, position, name, peers) VALUES (1, 7, 'all', NULL), (1, 0, 'office', 'office');
		INSERT INTO mirrors (port_id, to_port_id, direction) VALUES (1, 5, 'in')`))
	f.hasServices(1, d)
	f.writesNothing("an apply of the same", func() { f.apply(d) })

	other := f.deploy(servedDoc("other"))
	for _, sql := range []string{
		`DELETE FROM qos_groups WHERE id = 1`,
		`UPDATE load_balancers SET ipv4 = NULL`,
		`UPDATE load_balancers SET protocol = 'sctp'`,
		`UPDATE load_balancers SET port = 'http'`,
		`UPDATE backends SET weight = 0`,
		`UPDATE port_qos SET dscp = 64`,
		`UPDATE source_nats SET first_port = 2000`,
		`INSERT INTO mirrors (port_id, to_port_id) VALUES (1, 3)`,
		fmt.Sprintf(`INSERT INTO backends (balancer_id, port_id) VALUES (1, %d)`, other.Endpoints[2].PortID),
	} {
		f.equal(sql+" is refused", run(sql) != nil, true)
	}

	f.check(run(`UPDATE ports SET number = 7 WHERE id = 1; DELETE FROM nodes WHERE network_id = 1 AND name IN ('b', 'c')`))
	f.has(1, func(n *Network) any {
		return []any{n.LoadBalancers[0].Backends, n.Endpoints[0].Services.Mirror, natBlocks(n)}
	},
		[]any{[]Backend{{PortRef: PortRef{"a", 7}, Weight: 1}}, (*Mirror)(nil), "a 1000-1009"})
}

var rowNumber = regexp.MustCompile(` row \d+`)

// freezes runs each statement, checks the problem that it causes, and applies the documents again.
func (f *fixture) freezes(run func(string) error, cases map[string]string, docs ...Document) {
	f.t.Helper()
	good := f.network(f.apply(docs...).Networks[0].ID)
	part := func(n *Network) any { return []any{servicesOf(n), n.Layers} }
	for sql, problem := range cases {
		f.check(run(sql))
		n := f.network(good.ID)
		f.contains(sql, rowNumber.ReplaceAllString(n.Problem, ""), problem)
		f.equal("the version stays", reflect.DeepEqual(part(n), part(good)), true)
		f.apply(docs...)
		f.has(good.ID, part, part(good))
		f.writesNothing("a second apply", func() { f.apply(docs...) })
	}
}

func TestAWrongServiceRowFreezesItsNetwork(t *testing.T) {
	f := newFixture(t)
	cases := map[string]string{
		`UPDATE load_balancers SET ipv4 = '10.0.0.256'`:        `load_balancers: ipv4: "10.0.0.256" is not an IP address`,
		`UPDATE load_balancers SET ipv6 = '10.0.0.1'`:          `load_balancers: ipv6: 10.0.0.1 is an IPv4 address`,
		`UPDATE load_balancers SET direct = 1`:                 `load_balancers: load balancer "web": a direct balancer changes no port`,
		`UPDATE backends SET port_id = 2 WHERE port_id = 1`:    `backends: port 2 is no endpoint's`,
		`UPDATE backends SET weight = 70000`:                   `backends: load balancer "web": a weight of 70000`,
		`UPDATE source_nats SET ipv6 = 'fd00:0::200'`:          `source_nats: ipv6: fd00:0::200 is not in its shortest form: write fd00::200`,
		`UPDATE source_nats SET block_size = 50`:               `nat_members: endpoint "b"`,
		`UPDATE static_nats SET inside = '10.0.0.77'`:          `static_nats: endpoint "a": nat: `,
		`UPDATE static_nats SET outside = '10.0.0.100'`:        `static_nats: endpoint "a": duplicate address`,
		`UPDATE port_qos SET mss = 5`:                          `port_qos: endpoint "a": `,
		`UPDATE billing_classes SET peers = 'offcie'`:          `billing_classes: endpoint "a": `,
		`UPDATE billing_classes SET peers = '10.0.0.1/8'`:      `billing_classes: peers: "10.0.0.1/8" has host bits set`,
		`UPDATE mirrors SET to_port_id = 1`:                    `mirrors: endpoint "a": `,
		`UPDATE mirrors SET to_port_id = 2`:                    `mirrors: port 2 is no endpoint's in this network: set to_port_id`,
		`INSERT INTO port_qos (port_id, dscp) VALUES (2, 4)`:   `port_qos: port 2 is no endpoint's`,
		`UPDATE nat_members SET port_id = 2 WHERE port_id = 3`: `nat_members: port 2 is no endpoint's`,
	}
	if !onMariaDB {
		cases[`REPLACE INTO load_balancers (network_id, name, ipv4, port) VALUES (1, 'web', '10.0.0.100', 80)`] = `backends: this network has no load balancer`
		cases[`REPLACE INTO source_nats (network_id, name, ipv4) VALUES (1, 'out', '10.0.0.200')`] = `nat_members: this network has no source NAT`
	}
	f.freezes(shell(t, f), cases, servedDoc("n"))
}

func TestServicesAndLayersAreRestoredAndCopied(t *testing.T) {
	f := newFixture(t)
	f.apply(servedDoc("n"), layerDoc("n"))
	f.check(f.SetHealth(f.ctx, 1, "web", 1, false))
	_, err := f.GrantNATPorts(f.ctx, 1, 3, 10)
	f.check(err)
	part := func(n *Network) any { return []any{servicesOf(n), n.Layers, natBlocks(n)} }
	want, path, db := part(f.network(1)), f.backup(t), newDatabase(t, onMariaDB)
	_, err = Copy(f.ctx, f.url, db.url)
	f.check(err)
	fixtureOn(t, db).has(1, part, want)
	f.delete("n")
	f.apply(servedDoc("m"), layerDoc("m"))
	f.check(Restore(f.ctx, f.url, path, RestoreOptions{}))
	f.has(1, part, want)
}

func TestADatabaseFromBeforeServicesIsMigrated(t *testing.T) {
	f := newFixture(t)
	before := f.deploy(guardedDoc("n"))
	undo := []string{`DELETE FROM goose_db_version WHERE version_id > 4`}
	made := regexp.MustCompile(`(?m)^CREATE (TABLE|VIEW|TRIGGER) (\w+)`)
	for _, file := range []string{"00005_services.sql", "00006_layers.sql"} {
		text, err := migrations.ReadFile("migrations/sqlite/" + file)
		f.check(err)
		for _, m := range made.FindAllStringSubmatch(string(text), -1) {
			undo = append(undo, "DROP "+m[1]+" IF EXISTS "+m[2])
		}
	}
	slices.Reverse(undo)
	f.check(shell(t, f)(strings.Join(undo, ";\n")))
	f.equal("the tables are gone", slices.Contains(f.tables(), "layers"), false)

	f.restart()
	f.equal("the version", content(f.fromScratch(1)), content(before))
	f.apply(servedDoc("n"), layerDoc("n"))
	f.hasServices(1, servedDoc("n"))
	f.hasLayers(layerDoc("n"))
}

func TestSQLite_AReplacedNetworkLeavesNoServices(t *testing.T) {
	f := newFixture(t)
	f.apply(servedDoc("n"), layerDoc("n"))
	f.check(shell(t, f)(`REPLACE INTO networks (tenant_id, name) VALUES (1, 'n')`))
	f.sync()
	f.delete("n")
	f.equal("tables in use", f.tablesInUse(), "[tenants]")
}

func TestConcurrentGrantsNeverOverlap(t *testing.T) {
	f, d := newFixture(t), servedDoc("n")
	d.SourceNATs[0].Ports.Last, d.SourceNATs[0].MaxBlocks = 1119, 0
	f.apply(d)
	var g errgroup.Group
	for _, s := range []*Store{f.Store, fixtureOn(t, f.database).Store} {
		for _, port := range []int64{1, 3} {
			g.Go(func() error {
				for has := 10; ; has += 10 {
					if granted, err := s.GrantNATPorts(f.ctx, 1, port, has); !granted {
						return err
					}
				}
			})
		}
	}
	f.check(g.Wait())
	f.equal("blocks", f.column(`SELECT first_port - 1000 FROM nat_blocks ORDER BY 1`), "0 10 20 30 40 50 60 70 80 90 100 110")
	f.agreesWithTheRows(f.network(1))
}

func TestALayerAndAnOpenFlowSwitchExcludeEachOther(t *testing.T) {
	f, d := newFixture(t), doc("n", on("a", "n1", "1"))
	d.Switches[0].Node = "n1"
	f.administer(Document{Fabric: &FabricSpec{Nodes: []PhysNodeSpec{{Name: "n1", Kind: SwitchNode}}}}, d)
	l := Document{Tenant: "t", Network: "n", Layer: &Layer{Name: "x", Owner: "o", Ports: []PortRef{{Endpoint: "a"}}}}
	f.refuses("an OpenFlow switch, which runs no layers", l)

	d.Endpoints[0].Host = "h1"
	d.Switches[0].Node = ""
	d.Switches[0].Pinned = true
	placed := f.network(f.administer(d).Networks[0].ID)
	f.apply(l)
	f.equal("a layer moves nothing", *f.network(1).Switches[0].Node, *placed.Switches[0].Node)
	d.Endpoints[0].Host = "n1"
	f.refuses("this would break a layer", d)
}
