package pipeline

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
)

// An addressSet is ranges of addresses in order, which do not overlap.
type addressSet struct {
	msg    *hostproto.AddressSet
	ranges []addressRange
}

type addressRange struct{ first, last address }

type address struct {
	ipv6 bool
	flow.Value
}

func (a address) compare(b address) int {
	if a.ipv6 != b.ipv6 {
		if a.ipv6 {
			return 1
		}
		return -1
	}
	return cmp.Or(cmp.Compare(a.Hi, b.Hi), cmp.Compare(a.Lo, b.Lo))
}

func rangeOf(p netip.Prefix) addressRange {
	first, free := address{p.Addr().Is6(), flow.IP(p.Masked().Addr())}, p.Addr().BitLen()-p.Bits()
	last := first
	last.Hi, last.Lo = last.Hi|(1<<max(free-64, 0)-1), last.Lo|(1<<free-1)
	return addressRange{first, last}
}

func newSet(msg *hostproto.AddressSet) (*addressSet, error) {
	prefixes, err := msg.Decode()
	all := make([]addressRange, len(prefixes))
	for i, p := range prefixes {
		all[i] = rangeOf(p)
	}
	// Two prefixes overlap only if one holds the other, which then comes first.
	slices.SortFunc(all, func(a, b addressRange) int { return cmp.Or(a.first.compare(b.first), b.last.compare(a.last)) })
	s := &addressSet{msg: msg, ranges: all[:0]}
	for _, r := range all {
		if n := len(s.ranges); n == 0 || r.first.compare(s.ranges[n-1].last) > 0 {
			s.ranges = append(s.ranges, r)
		}
	}
	return s, err
}

func (s *addressSet) has(a address) bool {
	i, _ := slices.BinarySearchFunc(s.ranges, a, func(r addressRange, a address) int { return r.last.compare(a) })
	return i < len(s.ranges) && s.ranges[i].first.compare(a) <= 0
}
