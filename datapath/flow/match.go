package flow

import (
	"errors"
	"fmt"
	"iter"
	"net/netip"
	"strings"
)

// A Match selects packets. The zero Match selects all of them, and each method
// returns a copy with a condition added, replacing any on the same field:
//
//	flow.Match{}.IPDst(subnet).Is(flow.IPProto, flow.ProtoTCP).Range(flow.DstPort, 8000, 8080)
//
// Matches with the same conditions are ==, whatever order they were built in.
type Match struct {
	// The terms in field order, a few bytes each: a controller holds millions.
	// Each is the field's number plus a form, then one or two big-endian
	// numbers of the field's width. This is also the form on the wire.
	terms string
	// What was wrong with the first bad term, for Validate.
	problem *string
}

// A term's form, in the top bits of its first byte.
const (
	formExact  = 0x00
	formMasked = 0x40
	formRange  = 0x80
	formBits   = 0xc0
)

// A Term is a condition on one field: its bits under Mask equal Value or, when
// Max is not zero, it lies between Min and Max inclusive.
type Term struct {
	Field       Field
	Value, Mask Value
	Min, Max    uint16
}

// IsRange reports whether the term is a port range.
func (t Term) IsRange() bool { return t.Max != 0 }

// Is requires a numeric field to equal n.
func (m Match) Is(f Field, n uint64) Match { return m.Equal(f, Uint(n)) }

// Equal requires a field to equal v.
func (m Match) Equal(f Field, v Value) Match { return m.Masked(f, v, f.Mask()) }

// Masked requires a field's bits under mask to equal those of v.
func (m Match) Masked(f Field, v, mask Value) Match {
	switch {
	case !f.valid():
		return m.spoil("there is no %v", f)
	case v.andNot(f.Mask()) != Value{}:
		return m.spoil("%v has only %d bits", f, fields[f].bits)
	}
	mask = mask.and(f.Mask())
	return m.with(Term{Field: f, Value: v.and(mask), Mask: mask})
}

// Range requires SrcPort or DstPort to lie between lo and hi inclusive.
func (m Match) Range(f Field, lo, hi uint16) Match {
	switch {
	case f != SrcPort && f != DstPort:
		return m.spoil("%v takes no range; only ports do", f)
	case lo > hi:
		return m.spoil("%v range %d-%d is empty", f, lo, hi)
	case lo == hi:
		return m.Is(f, uint64(lo))
	case lo == 0 && hi == 0xffff:
		return m.with(Term{Field: f})
	}
	return m.with(Term{Field: f, Min: lo, Max: hi})
}

// IPSrc requires an IPv4 or IPv6 packet from within prefix.
func (m Match) IPSrc(prefix netip.Prefix) Match { return m.prefix(IPv4Src, IPv6Src, prefix) }

// IPDst requires an IPv4 or IPv6 packet to within prefix.
func (m Match) IPDst(prefix netip.Prefix) Match { return m.prefix(IPv4Dst, IPv6Dst, prefix) }

func (m Match) prefix(v4, v6 Field, p netip.Prefix) Match {
	if !p.IsValid() {
		return m.spoil("the IP prefix is not valid")
	}
	const ones = ^uint64(0)
	if p.Addr().Is4() {
		return m.Is(EthType, EthIPv4).Masked(v4, IP(p.Addr()), Uint(ones<<(32-p.Bits())))
	}
	mask := Value{Hi: ones << max(64-p.Bits(), 0), Lo: ones << (128 - p.Bits())}
	return m.Is(EthType, EthIPv6).Masked(v6, IP(p.Addr()), mask)
}

func (m Match) spoil(format string, args ...any) Match {
	if m.problem == nil {
		m.problem = new(fmt.Sprintf(format, args...))
	}
	return m
}

// with replaces the term on t's field. A term that says nothing is left out.
func (m Match) with(t Term) Match {
	rest := m.terms
	for rest != "" && Field(rest[0]&^formBits) < t.Field {
		_, rest, _ = cutTerm(rest)
	}
	b := append(make([]byte, 0, 128), m.terms[:len(m.terms)-len(rest)]...)
	if rest != "" && Field(rest[0]&^formBits) == t.Field {
		_, rest, _ = cutTerm(rest)
	}
	put := func(form byte, values ...Value) {
		b = append(b, form|byte(t.Field))
		for _, v := range values {
			bytes := v.bytes()
			b = append(b, bytes[16-t.Field.width():]...)
		}
	}
	switch {
	case t.IsRange():
		put(formRange, Uint(uint64(t.Min)), Uint(uint64(t.Max)))
	case t.Mask == t.Field.Mask():
		put(formExact, t.Value)
	case t.Mask != Value{}:
		put(formMasked, t.Value, t.Mask)
	}
	m.terms = string(append(b, rest...))
	return m
}

func (f Field) width() int { return int(fields[f].bits+7) / 8 }

// cutTerm decodes the first term of s, which is not empty.
func cutTerm(s string) (t Term, rest string, ok bool) {
	form, f := s[0]&formBits, Field(s[0]&^formBits)
	if !f.valid() || form == formBits {
		return t, "", false
	}
	rest, ok = s[1:], true
	next := func() (v Value) {
		width := f.width()
		if ok = ok && len(rest) >= width; ok {
			for i := range width {
				v = Value{v.Hi<<8 | v.Lo>>56, v.Lo<<8 | uint64(rest[i])}
			}
			rest = rest[width:]
		}
		return v
	}
	t.Field = f
	switch form {
	case formExact:
		t.Value, t.Mask = next(), f.Mask()
	case formMasked:
		t.Value, t.Mask = next(), next()
	case formRange:
		t.Min, t.Max = uint16(next().Lo), uint16(next().Lo)
	}
	return t, rest, ok
}

// Terms returns the match's conditions in field order.
func (m Match) Terms() iter.Seq[Term] {
	return func(yield func(Term) bool) {
		for rest := m.terms; rest != ""; {
			var t Term
			if t, rest, _ = cutTerm(rest); !yield(t) {
				return
			}
		}
	}
}

// Matches reports whether the packet with the given key meets every condition.
func (m Match) Matches(key *Key) bool {
	for t := range m.Terms() {
		v := key.Get(t.Field)
		if v.and(t.Mask) != t.Value || t.IsRange() && (v.Lo < uint64(t.Min) || v.Lo > uint64(t.Max)) {
			return false
		}
	}
	return true
}

// Compare orders valid matches by their encoding.
func (m Match) Compare(o Match) int { return strings.Compare(m.terms, o.terms) }

// MarshalBinary returns the match as the host protocol carries it.
func (m Match) MarshalBinary() ([]byte, error) { return m.AppendBinary(nil) }

// AppendBinary adds that to b.
func (m Match) AppendBinary(b []byte) ([]byte, error) {
	if m.problem != nil {
		return nil, errors.New(*m.problem)
	}
	return append(b, m.terms...), nil
}

// UnmarshalBinary reads what MarshalBinary wrote.
func (m *Match) UnmarshalBinary(data []byte) error {
	terms, last := string(data), -1
	for rest := terms; rest != ""; {
		form := rest[0] & formBits
		t, after, ok := cutTerm(rest)
		if !ok {
			return errors.New("the match is cut short, or has a field that this version does not know")
		} else if int(t.Field) <= last || !t.hasForm(form) {
			return errors.New("the match has a repeated, misplaced or impossible term")
		}
		rest, last = after, int(t.Field)
	}
	*m = Match{terms: terms}
	return nil
}

// hasForm reports whether a Match's methods can make the term, and would put it in that form.
func (t Term) hasForm(form byte) bool {
	if form == formRange {
		return (t.Field == SrcPort || t.Field == DstPort) && t.Min < t.Max && t.Max-t.Min < 0xffff
	}
	all := t.Field.Mask()
	return t.Value.andNot(t.Mask) == Value{} && t.Mask.andNot(all) == Value{} && t.Mask != Value{} && (form == formExact) == (t.Mask == all)
}

func (m Match) String() string {
	var parts []string
	for t := range m.Terms() {
		if t.IsRange() {
			parts = append(parts, fmt.Sprintf("%v=%d-%d", t.Field, t.Min, t.Max))
		} else {
			parts = append(parts, fmt.Sprintf("%v=%s", t.Field, t.Field.format(t.Value, t.Mask)))
		}
	}
	if parts == nil {
		return "any"
	}
	return strings.Join(parts, " ")
}

// Validate reports a term that was given wrongly, or whose field the selected
// packets need not have: a port, say, without a protocol.
func (m Match) Validate() error {
	if m.problem != nil {
		return errors.New(*m.problem)
	}
	var key, mask Key
	for t := range m.Terms() {
		if t.Field <= IPProto || t.Field == ICMPType { // all that a prerequisite can name
			key.Set(t.Field, t.Value)
			mask.Set(t.Field, t.Mask)
		}
	}
	for t := range m.Terms() {
		var needed Key
		if !key.Has(t.Field, &needed) || needed.AndNot(&mask) != (Key{}) {
			return fmt.Errorf("%v needs a match on %s", t.Field, fields[t.Field].needs)
		}
	}
	return nil
}

// MatchOf returns the match that selects the packets which agree with key on
// the bits in mask, as far as those are in fields that the packet has.
func MatchOf(key, mask *Key) (m Match) {
	for f := InPort; f < fieldCount; f++ {
		if key.Has(f, new(Key)) {
			m = m.Masked(f, key.Get(f), mask.Get(f))
		}
	}
	return m
}
