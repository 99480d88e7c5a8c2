package hostproto

import (
	"errors"
	"fmt"
	"math"
	"net/netip"

	"github.com/weftnet/weft/datapath/flow"
)

func encodeLayerRule(r *flow.LayerRule) *LayerRule {
	msg := &LayerRule{
		Match: encodeMatch(r.Match), SrcSet: r.SrcSet, DstSet: r.DstSet, Meter: r.Meter, Mirror: r.Mirror,
		Actions: EncodeActions(r.Actions), Encap: encodeTunnel(r.Encap), Reject: r.Reject, Picks: r.Pick != nil,
		Lookup: r.Lookup, BySource: r.BySource, GivesPorts: r.SourcePorts != nil, Mss: uint32(r.MSS), Hairpin: r.Hairpin,
		Stateful: r.Stateful, Final: r.Final, Log: r.Log, Cookie: r.Cookie, Origin: r.Origin,
	}
	for _, c := range r.Pick {
		msg.Pick = append(msg.Pick, &Choice{Weight: c.Weight, Actions: EncodeActions(c.Actions), Encap: encodeTunnel(c.Encap)})
	}
	for _, p := range r.SourcePorts {
		msg.SourcePorts = append(msg.SourcePorts, uint32(p.First)<<16|uint32(p.Last))
	}
	if r.Decap != nil {
		msg.Decap = &Decap{Vni: r.Decap.VNI, AnyVni: r.Decap.AnyVNI}
	}
	return msg
}

func (x *LayerRule) decode(r *flow.LayerRule) error {
	*r = flow.LayerRule{
		SrcSet: x.SrcSet, DstSet: x.DstSet, Meter: x.Meter, Mirror: x.Mirror, Effect: decodeEffect(x.Actions, x.Encap), Reject: x.Reject,
		Lookup: x.Lookup, BySource: x.BySource, MSS: uint16(x.Mss), Hairpin: x.Hairpin,
		Stateful: x.Stateful, Final: x.Final, Log: x.Log, Cookie: x.Cookie, Origin: x.Origin,
	}
	if x.Picks {
		r.Pick = make([]flow.Choice, len(x.Pick))
		for i, c := range x.Pick {
			r.Pick[i] = flow.Choice{Weight: c.Weight, Effect: decodeEffect(c.Actions, c.Encap)}
		}
	}
	if x.GivesPorts {
		r.SourcePorts = make([]flow.PortRange, len(x.SourcePorts))
		for i, p := range x.SourcePorts {
			r.SourcePorts[i] = flow.PortRange{First: uint16(p >> 16), Last: uint16(p)}
		}
	}
	if x.Decap != nil {
		r.Decap = &flow.Decap{VNI: x.Decap.Vni, AnyVNI: x.Decap.AnyVni}
	}
	if x.Mss > math.MaxUint16 {
		return errors.New("an MSS has 16 bits")
	}
	return r.Match.UnmarshalBinary(x.Match)
}

func encodeTunnel(t *flow.Tunnel) *Tunnel {
	if t == nil {
		return nil
	}
	return &Tunnel{SrcMac: t.SrcMAC.Value().Lo, DstMac: t.DstMAC.Value().Lo, Src: t.Src.AsSlice(), Dst: t.Dst.AsSlice(), Vni: t.VNI}
}

func decodeEffect(actions []*Action, t *Tunnel) flow.Effect {
	e := flow.Effect{Actions: DecodeActions(actions)}
	if t != nil {
		e.Encap = &flow.Tunnel{SrcMAC: flow.Uint(t.SrcMac).MAC(), DstMAC: flow.Uint(t.DstMac).MAC(), Src: address(t.Src), Dst: address(t.Dst), VNI: t.Vni}
	}
	return e
}

// address is not valid unless b has 4 or 16 bytes.
func address(b []byte) netip.Addr {
	a, _ := netip.AddrFromSlice(b)
	return a
}

// EncodeMappingTable returns the message for a table of valid entries.
func EncodeMappingTable(name string, entries []flow.Mapping) *MappingTable {
	msg := &MappingTable{Name: name, Entries: make([]*MappingTable_Mapping, len(entries))}
	for i, e := range entries {
		msg.Entries[i] = &MappingTable_Mapping{Address: e.Address.AsSlice(), Actions: EncodeActions(e.Actions), Encap: encodeTunnel(e.Encap)}
	}
	return msg
}

// Decode returns the table's entries, or the reason why one is not valid.
func (x *MappingTable) Decode() ([]flow.Mapping, error) {
	entries := make([]flow.Mapping, len(x.Entries))
	for i, e := range x.Entries {
		entries[i] = flow.Mapping{Address: address(e.Address), Effect: decodeEffect(e.Actions, e.Encap)}
		if err := entries[i].Validate(); err != nil {
			return nil, fmt.Errorf("mapping table %q: %w", x.Name, err)
		}
	}
	return entries, nil
}

// EncodeLayerMeter returns the message for a valid meter.
func EncodeLayerMeter(m flow.LayerMeter) *LayerMeter {
	return &LayerMeter{Name: m.Name, Cap: m.Cap, Pool: m.Pool, PoolCap: m.PoolCap, Reserved: m.Reserved, Weight: m.Weight}
}

// Decode returns the meter, or the reason why it is not valid.
func (x *LayerMeter) Decode() (flow.LayerMeter, error) {
	m := flow.LayerMeter{Name: x.Name, Cap: x.Cap, Pool: x.Pool, PoolCap: x.PoolCap, Reserved: x.Reserved, Weight: x.Weight}
	return m, m.Validate()
}
