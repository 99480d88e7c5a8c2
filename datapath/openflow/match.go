package openflow

import (
	"fmt"

	"github.com/weftnet/weft/datapath/flow"
)

// A Match selects the packets that agree with all of its fields (section 7.2.3).
type Match []OXM

func (m *Match) wire(c *coder) {
	const typeOXM = 1
	c.record(2, paddedAfter, ErrMatchLength, func() {
		kind := uint16(typeOXM)
		if c.fields(&kind, lengthField); kind != typeOXM {
			c.fail(ErrMatchType.because("a match has type 1, not %d", kind))
		}
		list(c, (*[]OXM)(m), (*OXM).wire)
	})
}

// find returns a basic field of the match, or nil.
func (m Match) find(f Field) *OXM {
	for i := range m {
		if m[i].Class == ClassBasic && m[i].Field == f {
			return &m[i]
		}
	}
	return nil
}

// meets reports whether the match pins down the protocol that carries a field.
func (m Match) meets(p prerequisite) bool {
	if p.values == nil {
		return true
	}
	o := m.find(p.field)
	return o != nil && p.metBy(o.Value)
}

// excludes reports whether no packet that the match selects has the field.
func (m Match) excludes(f Field) bool {
	for p := basicFields[f].needs; p.values != nil; p = basicFields[p.field].needs {
		if o := m.find(p.field); o != nil && !p.metBy(o.Value) {
			return true
		}
	}
	return false
}

// Flow converts the match. Its fields may come in any order.
func (m Match) Flow() (flow.Match, error) {
	var out flow.Match
	for i := range m {
		o := &m[i]
		if err := m.check(o); err != nil {
			return flow.Match{}, err
		}
		f := basicFields[o.Field].field
		switch {
		case f == flow.InPort && o.Value.Lo == uint64(flow.PortController):
			out = out.Is(f, 0) // a packet-out from no port
		case o.HasMask:
			out = out.Masked(f, o.Value, o.Mask)
		default:
			out = out.Equal(f, o.Value)
		}
	}
	for _, o := range m {
		if p := basicFields[o.Field].needs; !m.meets(p) {
			return flow.Match{}, ErrMatchPrerequisite.because("%v needs a match on %v, as one of %#x", o.Field, p.field, p.values)
		}
	}
	if err := out.Validate(); err != nil {
		return flow.Match{}, ErrMatchPrerequisite.because("%v", err)
	}
	return out, nil
}

func (m Match) check(o *OXM) error {
	if !o.isBasic() {
		return ErrMatchField.because("field %d of class %#04x is an extension", uint8(o.Field), o.Class)
	}
	switch info := &basicFields[o.Field]; {
	case m.find(o.Field) != o:
		return ErrMatchDuplicate.because("%v comes twice", o.Field)
	case o.HasMask && !info.maskable:
		return ErrMatchMask.because("%v takes no mask", o.Field)
	case o.HasMask && !isWithin(o.Value, o.Mask):
		return ErrMatchWildcards.because("%v has bits set outside its mask", o.Field)
	case !isWithin(o.Value, info.field.Mask()), o.Field == InPort && o.Value.Lo == 0:
		return ErrMatchValue.because("%v cannot be %#x", o.Field, o.Value.Lo)
	case o.Field != InPhyPort:
	case m.find(InPort) == nil:
		return ErrMatchPrerequisite.because("in_phy_port needs a match on in_port")
	case m.find(InPort).Value != o.Value:
		return ErrMatchValue.because("in_phy_port is always the same as in_port")
	}
	return nil
}

func isWithin(v, mask flow.Value) bool { return v.Hi&^mask.Hi == 0 && v.Lo&^mask.Lo == 0 }

// MatchFrom is the reverse of [Match.Flow]. It fails on what OpenFlow 1.3 cannot
// say, such as a range of ports.
func MatchFrom(m flow.Match) (Match, error) {
	if err := m.Validate(); err != nil {
		return nil, err
	}
	var room [8]OXM
	out := Match(room[:0])
	for t := range m.Terms() { // in an order that has each prerequisite first
		f, ok := out.fieldFor(t.Field)
		o := Basic(f, t.Value)
		if t.Mask != t.Field.Mask() {
			o.HasMask, o.Mask = true, t.Mask
		}
		if !ok || t.IsRange() || o.HasMask && !basicFields[f].maskable || !out.meets(basicFields[f].needs) {
			return nil, fmt.Errorf("OpenFlow 1.3 cannot match %v as in %q", t.Field, m)
		}
		if f == InPort && t.Value.Lo == 0 {
			o.Value = flow.Uint(uint64(flow.PortController))
		}
		out = append(out, o)
	}
	return append(Match(nil), out...), nil
}

// fieldFor returns OpenFlow's name for a field. Where it has one for each
// protocol, as for ports, the match must tell which.
func (m Match) fieldFor(f flow.Field) (Field, bool) {
	for candidate := range fieldCount {
		if info := &basicFields[candidate]; info.field == f && (info.needs.field != IPProto || m.meets(info.needs)) {
			return candidate, true
		}
	}
	return 0, false
}
