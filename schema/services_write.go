package schema

import (
	"database/sql"
	"net/netip"
)

// writeServices needs the ids of the plan's ports. Those that are gone have taken their rows along.
func (t *tx) writeServices(p *plan) {
	w, old := &partWriter{tx: t, networkID: p.old.ID}, &p.old.services
	balancers := balancerTable.write(w, old.balancers, rowsOf(p.services.LoadBalancers, newBalancerRow))
	var backends []backendRow
	for _, b := range p.services.LoadBalancers {
		for _, e := range b.Backends {
			backends = append(backends, backendRow{balancers[partKey{text: b.Name}], p.portAt(e.PortRef).PortID, e.Weight, e.Drain, !e.Unhealthy})
		}
	}
	backendTable.write(w, old.backends, backends)

	nats := sourceNATTable.write(w, old.sourceNATs, rowsOf(p.services.SourceNATs, func(s SourceNAT) sourceNATRow {
		ipv4, ipv6 := familyColumns(s.Addresses)
		return sourceNATRow{s.Name, ipv4, ipv6, commas(s.To), s.Ports, s.Block, s.MaxBlocks}
	}))
	groups := qosGroupTable.write(w, old.qosGroups, rowsOf(p.services.QoSGroups, func(g QoSGroup) qosGroupRow { return qosGroupRow{g.Name, g.In, g.Out} }))
	w.writePortServices(p, nats, groups)
	w.writeBlocks(p, nats)
	w.finish()
}

func (w *partWriter) writePortServices(p *plan, nats, groups map[partKey]int64) {
	var members []natMemberRow
	var statics []staticNATRow
	var qos []qosRow
	var classes []classRow
	var mirrors []mirrorRow
	for _, e := range p.endpoints {
		s := e.Services
		if s == nil {
			continue
		}
		if s.SourceNAT != "" {
			members = append(members, natMemberRow{e.PortID, nats[partKey{text: s.SourceNAT}]})
		}
		for _, nat := range s.NAT {
			statics = append(statics, staticNATRow{e.PortID, addressColumn(nat.Inside), nat.Outside.String()})
		}
		if q := s.QoS; q != (QoS{}) {
			qos = append(qos, qosRow{e.PortID, groups[partKey{text: q.Group}], q.Weight, q.In, q.Out, sql.Null[uint8]{V: orZero(q.DSCP), Valid: q.DSCP != nil}, q.MSS})
		}
		for i, c := range s.Billing {
			classes = append(classes, classRow{e.PortID, int64(i + 1), c.Name, commas(c.Peers)})
		}
		if m := s.Mirror; m != nil {
			mirrors = append(mirrors, mirrorRow{e.PortID, p.portAt(m.To).PortID, m.direction()})
		}
	}
	old := &p.old.services
	natMemberTable.write(w, old.natMembers, members)
	staticNATTable.write(w, old.staticNATs, statics)
	qosTable.write(w, old.qos, qos)
	classTable.write(w, old.classes, classes)
	mirrorTable.write(w, old.mirrors, mirrors)
}

func (m *Mirror) direction() string {
	switch {
	case m.In == m.Out:
		return "both"
	case m.In:
		return "in"
	}
	return "out"
}

func rowsOf[T, R any](values []T, row func(T) R) (rows []R) {
	for _, v := range values {
		rows = append(rows, row(v))
	}
	return rows
}

// newBalancerRow leaves out what is the default, so that it follows when a person changes the rest.
func newBalancerRow(b LoadBalancer) balancerRow {
	r := balancerRow{name: b.Name, protocol: b.Protocol.String(), port: b.Port, backendPort: unless(b.BackendPort, b.Port), direct: b.Direct}
	r.ipv4, r.ipv6 = familyColumns(b.Addresses)
	if h := b.Health; h != nil {
		r.health, r.healthPort, r.healthFrom = true, unless(h.Port, b.BackendPort), addressColumn(unless(h.From, b.firstAddress()))
		r.interval, r.rise, r.fall = unless(h.Interval, usualHealth.Interval), unless(h.Rise, usualHealth.Rise), unless(h.Fall, usualHealth.Fall)
	}
	return r
}

// unless returns zero in place of the usual value.
func unless[T comparable](value, usual T) (zero T) {
	if value == usual {
		return zero
	}
	return value
}

func addressColumn(ip netip.Addr) string {
	if !ip.IsValid() {
		return ""
	}
	return ip.String()
}

func familyColumns(ips []netip.Addr) (ipv4, ipv6 string) {
	for _, ip := range ips {
		if ip.Is4() {
			ipv4 = ip.String()
		} else {
			ipv6 = ip.String()
		}
	}
	return ipv4, ipv6
}
