package schema

import (
	"net/netip"

	"google.golang.org/protobuf/encoding/protowire"
)

func (c *coder) address(number protowire.Number, ip *netip.Addr) {
	codeValue(c, number, ip, netip.Addr.AppendBinary, (*netip.Addr).UnmarshalBinary)
}

func (c *coder) addresses(number protowire.Number, ips *[]netip.Addr) {
	codeValues(c, number, ips, netip.Addr.AppendBinary, (*netip.Addr).UnmarshalBinary)
}

func (r *PortRef) code(c *coder) {
	c.string(1, &r.Endpoint)
	codeInt(c, 2, &r.Number)
}

func (b *LoadBalancer) code(c *coder) {
	c.string(1, &b.Name)
	c.addresses(2, &b.Addresses)
	codeInt(c, 3, &b.Protocol)
	codeInt(c, 4, &b.Port)
	codeInt(c, 5, &b.BackendPort)
	c.bool(6, &b.Direct)
	codeOptional(c, 7, &b.Health, (*HealthCheck).code)
	codeList(c, 8, &b.Backends, (*Backend).code)
}

func (h *HealthCheck) code(c *coder) {
	codeInt(c, 1, &h.Port)
	c.address(2, &h.From)
	codeInt(c, 3, &h.Interval)
	codeInt(c, 4, &h.Rise)
	codeInt(c, 5, &h.Fall)
}

func (b *Backend) code(c *coder) {
	b.PortRef.code(c) // fields 1 and 2
	codeInt(c, 3, &b.Weight)
	c.bool(4, &b.Drain)
	c.bool(5, &b.Unhealthy)
}

func (s *SourceNAT) code(c *coder) {
	c.string(1, &s.Name)
	c.addresses(2, &s.Addresses)
	codeList(c, 3, &s.To, (*Peer).code)
	codeValue(c, 4, &s.Ports, appendPortRange, readPortRange)
	codeInt(c, 5, &s.Block)
	codeInt(c, 6, &s.MaxBlocks)
}

func (g *QoSGroup) code(c *coder) {
	c.string(1, &g.Name)
	codeInt(c, 2, &g.In)
	codeInt(c, 3, &g.Out)
}

func (s *PortServices) code(c *coder) {
	codeList(c, 1, &s.NAT, (*StaticNAT).code)
	c.string(2, &s.SourceNAT)
	codeValues(c, 3, &s.NATPorts, appendPortRange, readPortRange)
	codeMessage(c, 4, &s.QoS, (*QoS).code)
	codeList(c, 5, &s.Billing, (*BillingClass).code)
	codeOptional(c, 6, &s.Mirror, (*Mirror).code)
}

func (n *StaticNAT) code(c *coder) {
	c.address(1, &n.Inside)
	c.address(2, &n.Outside)
}

func (q *QoS) code(c *coder) {
	c.string(1, &q.Group)
	codeInt(c, 2, &q.Weight)
	codeInt(c, 3, &q.In.Cap)
	codeInt(c, 4, &q.In.Reserve)
	codeInt(c, 5, &q.Out.Cap)
	codeInt(c, 6, &q.Out.Reserve)
	codeOptional(c, 7, &q.DSCP, func(dscp *uint8, c *coder) { codeInt(c, 1, dscp) })
	codeInt(c, 8, &q.MSS)
}

func (b *BillingClass) code(c *coder) {
	c.string(1, &b.Name)
	codeList(c, 2, &b.Peers, (*Peer).code)
}

func (m *Mirror) code(c *coder) {
	m.To.code(c) // fields 1 and 2
	c.bool(3, &m.In)
	c.bool(4, &m.Out)
}
