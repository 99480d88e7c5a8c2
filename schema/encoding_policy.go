package schema

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"
)

func (f *Firewall) code(c *coder) {
	codeRules(c, 1, 2, &f.In)
	codeRules(c, 3, 4, &f.Out)
}

// codeRules marks a list that is empty and not nil, since that one denies all.
func codeRules(c *coder, number, emptyNumber protowire.Number, rules *[]FirewallRule) {
	codeList(c, number, rules, (*FirewallRule).code)
	empty := *rules != nil && len(*rules) == 0
	if c.bool(emptyNumber, &empty); empty && *rules == nil {
		*rules = []FirewallRule{}
	}
}

func (r *FirewallRule) code(c *coder) {
	if c.at(1, false) {
		if c.damaged = c.varint-1 >= uint64(len(verdicts)); !c.damaged {
			r.Verdict = verdicts[c.varint-1]
		}
	} else if !c.reading {
		verdict := slices.Index(verdicts, r.Verdict) + 1
		codeInt(c, 1, &verdict)
	}
	codeInt(c, 2, &r.Protocol)
	codeList(c, 3, &r.From, (*Peer).code)
	codeList(c, 4, &r.To, (*Peer).code)
	codeValues(c, 5, &r.Ports, appendPortRange, readPortRange)
	codeValues(c, 6, &r.SrcPorts, appendPortRange, readPortRange)
	c.bool(7, &r.Log)
}

func (p *Peer) code(c *coder) {
	if c.reading || p.Prefix.IsValid() {
		codeValue(c, 1, &p.Prefix, netip.Prefix.AppendBinary, (*netip.Prefix).UnmarshalBinary)
	}
	c.string(2, &p.Name)
}

func (g *SecurityGroup) code(c *coder) {
	c.string(1, &g.Name)
	codeMessage(c, 2, &g.Firewall, (*Firewall).code)
}

func (s *AddressSet) code(c *coder) {
	c.string(1, &s.Name)
	codeValues(c, 2, &s.Addresses, netip.Prefix.AppendBinary, (*netip.Prefix).UnmarshalBinary)
}

func (p *PortPolicy) code(c *coder) {
	p.Firewall.code(c) // fields 1 to 4
	codeValues(c, 5, &p.SecurityGroups, appendName, readName)
	codeValues(c, 6, &p.AllowedAddresses, netip.Prefix.AppendBinary, (*netip.Prefix).UnmarshalBinary)
	codeInt(c, 7, &p.MaxConnections)
}

func appendName(name string, b []byte) ([]byte, error) { return append(b, name...), nil }

func readName(name *string, b []byte) error {
	*name = string(b)
	return nil
}

func appendPortRange(r PortRange, b []byte) ([]byte, error) {
	return binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(b, r.First), r.Last), nil
}

func readPortRange(r *PortRange, b []byte) error {
	if len(b) != 4 {
		return errDamaged
	}
	*r = PortRange{binary.BigEndian.Uint16(b), binary.BigEndian.Uint16(b[2:])}
	return nil
}
