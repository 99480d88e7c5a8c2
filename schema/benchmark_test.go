package schema

import (
	"fmt"
	"testing"
)

// The workload of the NVP paper, with every network of the mean size.
const (
	benchHosts    = 3000
	benchNetworks = 7000
	benchPorts    = 9
)

func benchHost(endpoint int) int { return endpoint*7919%benchHosts + 1 }

// writeBareTables writes networks as a person would, and leaves them pending.
func (f *fixture) writeBareTables(networks int) {
	f.check(f.exclusive(f.ctx, func(t *tx) {
		t.exec(`INSERT INTO tenants (id, name) VALUES (1, 't')`)
		rows := []*bulk{
			t.bulk(`INSERT INTO phys_nodes (id, name, key_fingerprint, tunnel_ip)`),
			t.bulk(`INSERT INTO networks (id, tenant_id, name)`),
			t.bulk(`INSERT INTO nodes (id, network_id, kind, name, dpid)`),
			t.bulk(`INSERT INTO subnets (network_id, node_id, prefix)`),
			t.bulk(`INSERT INTO ports (id, network_id, node_id, number, mac, host_id, interface)`),
			t.bulk(`INSERT INTO links (network_id, a_port_id, b_port_id)`),
			t.bulk(`INSERT INTO addresses (network_id, port_id, ip)`),
		}
		for h := 1; h <= benchHosts; h++ {
			rows[0].add(h, fmt.Sprint("h", h), fmt.Sprintf("%064x", h), fmt.Sprintf("172.16.%d.%d", h/256, h%256))
		}
		for id := 1; id <= networks; id++ {
			s := id * (benchPorts + 1)
			rows[1].add(id, 1, fmt.Sprint("n", id))
			rows[2].add(s, id, switchKind, "s", dpidColumn(1))
			rows[3].add(id, s, "10.0.0.0/24")
			for i := 1; i <= benchPorts; i++ {
				e := s + i
				rows[2].add(e, id, endpointKind, fmt.Sprint("e", i), nil)
				rows[4].add(2*e, id, e, 1, MAC{2, byte(i)}.String(), benchHost(e), fmt.Sprint("p", e))
				rows[4].add(2*e+1, id, s, i, nil, nil, nil)
				rows[5].add(id, 2*e, 2*e+1)
				rows[6].add(id, 2*e, fmt.Sprint("10.0.0.", 1+i))
			}
			for _, r := range rows {
				r.flush()
			}
		}
	}))
}

func BenchmarkPublishingBareTables(b *testing.B) {
	for range b.N {
		b.StopTimer()
		f := newFixture(b)
		f.writeBareTables(benchNetworks)
		f.restart()
		b.StartTimer()
		f.sync()
		b.StopTimer()
		f.equal("labels", f.column(`SELECT COUNT(*) FROM labels`), benchNetworks*(benchPorts+1))
	}
}

func BenchmarkAddingAPort(b *testing.B) {
	for _, networks := range []int{70, benchNetworks} {
		f := newFixture(b)
		f.writeBareTables(networks)
		f.sync()
		apply := func(id, ports int) {
			d := doc(fmt.Sprint("n", id))
			for i := 1; i <= ports; i++ {
				e := id*(benchPorts+1) + i
				d.Endpoints = append(d.Endpoints, EndpointSpec{Name: fmt.Sprint("e", i), Switch: "s",
					Host: fmt.Sprint("h", benchHost(e)), Interface: fmt.Sprint("p", e), IPs: ips(fmt.Sprint("10.0.0.", 1+i))})
			}
			f.equal("lines", len(f.apply(d).Networks[0].Lines), 1)
		}
		b.Run(fmt.Sprint(networks*benchPorts, " ports"), func(b *testing.B) {
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				id := i*31%networks + 1
				apply(id, benchPorts+1)
				b.StopTimer()
				apply(id, benchPorts)
				b.StartTimer()
			}
		})
	}
}

func BenchmarkEncoding(b *testing.B) {
	f := newFixture(b)
	f.writeBareTables(1)
	n := f.network(1)
	data := n.encode()
	b.Run("marshal", func(b *testing.B) {
		for b.Loop() {
			n.encode()
		}
		b.ReportMetric(float64(len(data)), "bytes")
	})
	b.Run("unmarshal", func(b *testing.B) {
		for b.Loop() {
			f.check(n.UnmarshalBinary(data))
		}
	})
}

// pinMany applies small pinned networks all over a ring.
func (f *fixture) pinMany(networks int) {
	docs := make([]Document, networks)
	for i := range docs {
		docs[i] = pair(fmt.Sprint("n", i), "", "", 100*Kbit)
		docs[i].Endpoints = []EndpointSpec{{Name: "x", Switch: "a", Host: fmt.Sprint("n", i%16+1), Interface: fmt.Sprint(10 + i)}}
	}
	f.administer(docs...)
}

func BenchmarkApplyingTenThousandPinnedNetworks(b *testing.B) {
	for range b.N {
		b.StopTimer()
		f := newFixture(b)
		f.build(ring(16))
		b.StartTimer()
		f.pinMany(10_000)
	}
}

// One network is on the link, and a thousand are not.
func BenchmarkRepairingACutLink(b *testing.B) {
	f := newFixture(b)
	d := ring(16)
	d.Fabric.Nodes = append(d.Fabric.Nodes, PhysNodeSpec{Name: "far", Kind: SwitchNode, DPID: 99})
	f.build(d)
	f.pinMany(1000)
	d.Fabric.Links = append(d.Fabric.Links, cable("far:1", "n1:3", 0), cable("far:2", "n1:4", 0))
	f.build(d)
	n := f.pin(pair("cut", "far", "n1", 0))
	f.restart()
	for b.Loop() {
		b.StopTimer()
		f.ackAll(n.ID)
		port := "far:" + f.network(n.ID).Links[0].Path.Hops[0].Ports[0]
		b.StartTimer()
		f.setPort(port, "no carrier")
		b.StopTimer()
		f.setPort(port, "")
		b.StartTimer()
	}
}
