package schema

func (l *Layer) code(c *coder) {
	c.string(1, &l.Name)
	c.string(2, &l.Owner)
	codeInt(c, 3, &l.Position)
	codeList(c, 4, &l.Ports, (*PortRef).code)
	codeList(c, 5, &l.Meters, (*LayerMeter).code)
	codeList(c, 6, &l.Tables, (*MappingTable).code)
	codeList(c, 7, &l.Groups, (*LayerGroup).code)
}

func (m *LayerMeter) code(c *coder) {
	c.string(1, &m.Name)
	codeInt(c, 2, &m.Rate)
}

func (t *MappingTable) code(c *coder) {
	c.string(1, &t.Name)
	codeList(c, 2, &t.Entries, (*MappingEntry).code)
}

func (m *MappingEntry) code(c *coder) {
	m.Effect.code(c) // fields 1 and 2
	c.address(3, &m.Address)
}

func (g *LayerGroup) code(c *coder) {
	c.string(1, &g.Name)
	codeList(c, 2, &g.In, (*LayerRule).code)
	codeList(c, 3, &g.Out, (*LayerRule).code)
}

func (r *LayerRule) code(c *coder) {
	r.Effect.code(c) // fields 1 and 2
	codeMessage(c, 3, &r.FirewallRule, (*FirewallRule).code)
	codeList(c, 4, &r.Headers, (*Header).code)
	c.string(5, &r.Meter)
	codeOptional(c, 6, &r.Mirror, (*PortRef).code)
	codeList(c, 7, &r.Pick, (*Choice).code)
	c.string(8, &r.Lookup)
	c.bool(9, &r.BySource)
	codeInt(c, 10, &r.MSS)
	codeOptional(c, 11, &r.Decap, (*Decap).code)
	c.bool(12, &r.Hairpin)
	c.bool(13, &r.Stateful)
	c.bool(14, &r.Final)
}

func (e *Effect) code(c *coder) {
	codeList(c, 1, &e.Set, (*Header).code)
	codeOptional(c, 2, &e.Encap, (*Tunnel).code)
}

func (h *Header) code(c *coder) {
	c.string(1, &h.Name)
	codeInt(c, 2, &h.Hi)
	codeInt(c, 3, &h.Lo)
}

func (ch *Choice) code(c *coder) {
	ch.Effect.code(c) // fields 1 and 2
	codeInt(c, 3, &ch.Weight)
}

func (t *Tunnel) code(c *coder) {
	codeValue(c, 1, &t.SrcMAC, appendMAC, readMAC)
	codeValue(c, 2, &t.DstMAC, appendMAC, readMAC)
	c.address(3, &t.Src)
	c.address(4, &t.Dst)
	codeInt(c, 5, &t.VNI)
}

func (d *Decap) code(c *coder) {
	codeInt(c, 1, &d.VNI)
	c.bool(2, &d.AnyVNI)
}
