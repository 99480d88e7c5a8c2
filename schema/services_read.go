package schema

import (
	"cmp"
	"fmt"
	"net/netip"
)

// written is what a network's rows of services and layers say, in the form of documents.
// So a PortRef has a port's place in its endpoint, which only rows can make differ from its number.
type written struct {
	Services
	ports  map[int64]*PortServices // by port
	layers []Layer
}

// A describer turns those rows into that, and notes the faults that no document could have.
type describer struct {
	*stored
	written written
	source  func(table string, id int64) Source
	refs    map[int64]PortRef // by port
}

// describe needs the network's endpoints assembled.
func (n *stored) describe(source func(table string, id int64) Source) written {
	if n.roots == 0 {
		return written{}
	}
	d := describer{stored: n, source: source, refs: make(map[int64]PortRef, len(n.Endpoints))}
	d.written.ports = map[int64]*PortServices{}
	for i := 0; i < len(n.Endpoints); i += n.Endpoints[i].Ports {
		for j, e := range n.Endpoints[i : i+n.Endpoints[i].Ports] {
			d.refs[e.PortID] = PortRef{e.Name, uint32(j + 1)}
		}
	}
	d.balancers()
	d.nats()
	d.qos()
	d.billingAndMirrors()
	d.describeLayers()
	return d.written
}

// sound notes the first of a row's errors, and says whether there is none. Writing
// the table mends such a row, so it is not stray.
func (d *describer) sound(table string, id int64, errs ...error) bool {
	err := cmp.Or(errs...)
	if err != nil {
		d.fault(table, id, "", "%v", err)
	}
	return err == nil
}

func (d *describer) checkPort(column string, id int64) error {
	if _, found := d.refs[id]; !found {
		return fmt.Errorf("port %d is no endpoint's in this network: set %s to the id of an endpoint's port", id, column)
	}
	return nil
}

func checkParent[T any](kind string, parents map[int64]T, id int64) error {
	if _, found := parents[id]; !found {
		return fmt.Errorf("this network has no %s %d: delete it", kind, id)
	}
	return nil
}

// servicesOf returns those of a port, and notes that the row gives them the keys.
func (d *describer) servicesOf(portID int64, table string, id int64, keys ...string) *PortServices {
	s := d.written.ports[portID]
	if s == nil {
		s = &PortServices{Source: d.source(table, id)}
		d.written.ports[portID] = s
	}
	for i := 0; s.Source.Keys != nil && i < len(keys); i++ {
		s.Source.Keys[keys[i]] = d.source(table, id).Line
	}
	return s
}

// parseAddressColumn reads an address in its one spelling, or none.
func parseAddressColumn(column, text string) (netip.Addr, error) {
	switch ip, ok := parseIP(text); {
	case ok || text == "":
		return ip, nil
	case ip.IsValid():
		return ip, fmt.Errorf("%s: %s is not in its shortest form: write %s", column, text, ip)
	}
	return netip.Addr{}, fmt.Errorf("%s: %.64q is not an IP address: correct it", column, text)
}

func parseFamilies(ipv4, ipv6 string) (ips []netip.Addr, err error) {
	v4, err4 := parseAddressColumn("ipv4", ipv4)
	v6, err6 := parseAddressColumn("ipv6", ipv6)
	if v6.Is4() {
		err6 = fmt.Errorf("ipv6: %s is an IPv4 address: move it to ipv4", v6)
	}
	return without([]netip.Addr{v4, v6}, []netip.Addr{{}}), cmp.Or(err4, err6)
}

func (d *describer) balancers() {
	places := map[int64]int{}
	for _, row := range d.services.balancers {
		r := row.is
		b := LoadBalancer{Source: d.source("load_balancers", row.id), Name: r.name, Port: r.port, BackendPort: r.backendPort, Direct: r.direct}
		var errs [3]error
		b.Addresses, errs[0] = parseFamilies(r.ipv4, r.ipv6)
		if b.Protocol, errs[1] = ParseProtocol(r.protocol); r.health {
			b.Health = &HealthCheck{Port: r.healthPort, Interval: r.interval, Rise: r.rise, Fall: r.fall}
			b.Health.From, errs[2] = parseAddressColumn("health_from", r.healthFrom)
		}
		d.sound("load_balancers", row.id, errs[:]...)
		places[row.id], d.written.LoadBalancers = len(d.written.LoadBalancers), append(d.written.LoadBalancers, b)
	}
	for _, row := range d.services.backends {
		if r := row.is; d.sound("backends", row.id, checkParent(balancerKind, places, r.balancerID), d.checkPort("port_id", r.portID)) {
			b := &d.written.LoadBalancers[places[r.balancerID]]
			b.Backends = append(b.Backends, Backend{Source: d.source("backends", row.id), PortRef: d.refs[r.portID], Weight: r.weight, Drain: r.drain})
		}
	}
}

func (d *describer) nats() {
	names := map[int64]string{}
	for _, row := range d.services.sourceNATs {
		r := row.is
		addresses, addressErr := parseFamilies(r.ipv4, r.ipv6)
		to, toErr := parseCommas("to_peers", r.to, ParsePeer)
		d.sound("source_nats", row.id, addressErr, toErr)
		names[row.id] = r.name
		d.written.SourceNATs = append(d.written.SourceNATs, SourceNAT{d.source("source_nats", row.id), r.name, addresses, to, r.ports, r.block, r.maxBlocks})
	}
	for _, row := range d.services.natMembers {
		if r := row.is; d.sound("nat_members", row.id, checkParent(sourceNATKind, names, r.natID), d.checkPort("port_id", r.portID)) {
			d.servicesOf(r.portID, "nat_members", row.id, "source_nat").SourceNAT = names[r.natID]
		}
	}
	for _, row := range d.services.staticNATs {
		inside, insideErr := parseAddressColumn("inside", row.is.inside)
		outside, outsideErr := parseAddressColumn("outside", row.is.outside)
		if d.sound("static_nats", row.id, d.checkPort("port_id", row.is.portID), insideErr, outsideErr) {
			s := d.servicesOf(row.is.portID, "static_nats", row.id, "nat")
			s.NAT = append(s.NAT, StaticNAT{d.source("static_nats", row.id), inside, outside})
		}
	}
}

func (d *describer) qos() {
	names := map[int64]string{0: ""}
	for _, row := range d.services.qosGroups {
		names[row.id] = row.is.name
		d.written.QoSGroups = append(d.written.QoSGroups, QoSGroup{d.source("qos_groups", row.id), row.is.name, row.is.in, row.is.out})
	}
	for _, row := range d.services.qos {
		if r := row.is; d.sound("port_qos", row.id, checkParent(qosGroupKind, names, r.groupID), d.checkPort("port_id", r.portID)) {
			s := d.servicesOf(r.portID, "port_qos", row.id, "qos", "qos.group", "qos.weight", "qos.in", "qos.out", "qos.dscp", "qos.mss")
			if s.QoS = (QoS{Group: names[r.groupID], Weight: r.weight, In: r.in, Out: r.out, MSS: r.mss}); r.dscp.Valid {
				s.QoS.DSCP = new(r.dscp.V)
			}
		}
	}
}

func (d *describer) billingAndMirrors() {
	for _, row := range inPosition(d.services.classes, func(r classRow) int64 { return r.position }) {
		peers, err := parseCommas("peers", row.is.peers, ParsePeer)
		if d.sound("billing_classes", row.id, d.checkPort("port_id", row.is.portID), err) {
			s := d.servicesOf(row.is.portID, "billing_classes", row.id, "billing")
			s.Billing = append(s.Billing, BillingClass{d.source("billing_classes", row.id), row.is.name, peers})
		}
	}
	for _, row := range d.services.mirrors {
		if r := row.is; d.sound("mirrors", row.id, d.checkPort("port_id", r.portID), d.checkPort("to_port_id", r.toPortID)) {
			d.servicesOf(r.portID, "mirrors", row.id, "mirror", "mirror.to").Mirror = &Mirror{d.refs[r.toPortID], r.direction != "out", r.direction != "in"}
		}
	}
}
