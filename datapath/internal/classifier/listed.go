package classifier

import (
	"math/bits"

	"github.com/weftnet/weft/datapath/flow"
)

// Where a key holds the fields of a core. Key.Uint reads the layout from a table, which is
// too slow here; a test holds these to it.
const (
	ethTypeWord, ethTypeShift = 0, 16
	protoWord, protoShift     = 2, 8
	addrWord                  = 3 // two words of the source, then two of the destination
	portWord                  = 7
)

// The ends of a connection, which index addresses and ports.
const (
	src = iota
	dst
)

func portShift(end int) int { return 48 - 16*end }

func ethTypeOf(key *flow.Key) uint16       { return uint16(key[ethTypeWord] >> ethTypeShift) }
func protoOf(key *flow.Key) uint8          { return uint8(key[protoWord] >> protoShift) }
func portOf(key *flow.Key, end int) uint16 { return uint16(key[portWord] >> portShift(end)) }

// portPrefixes are the lengths by which a port may be consulted, short of all its bits.
var portPrefixes = [...]int{0, 1, 4, 8}

func portPrefix(length int) uint16 { return ^(uint16(0xffff) >> length) }

// A listed is a match as a List keeps it.
type listed struct {
	addr, addrMask       [4]uint64
	ports                [2]portRange
	ethType, ethTypeMask uint16
	proto, protoMask     uint8 // the mask is all or nothing; any other belongs to the rest
	// In the key's order, which puts the ICMP type before the fields of neighbour discovery.
	rest []condition
}

// A condition is what a match requires of one word of a key, beyond its core.
type condition struct {
	word                  int
	value, mask, consults uint64
}

func newListed(match flow.Match) listed {
	key, mask, ranges := compile(match)
	m := listed{
		addr: [4]uint64(key[addrWord:]), addrMask: [4]uint64(mask[addrWord:]),
		ethType: ethTypeOf(&key), ethTypeMask: ethTypeOf(&mask),
	}
	clear(mask[addrWord:portWord])
	mask[ethTypeWord] &^= 0xffff << ethTypeShift
	if protoOf(&mask) == 0xff {
		m.proto, m.protoMask = protoOf(&key), 0xff
		mask[protoWord] &^= 0xff << protoShift
	}
	consults := mask
	for end := range m.ports {
		// A mask's leading ones are a range. Any other bits belong to the rest.
		prefix := portPrefix(bits.LeadingZeros16(^portOf(&mask, end)))
		m.ports[end] = portRange{portOf(&key, end) & prefix, ^prefix}
		mask[portWord] &^= uint64(prefix) << portShift(end)
		consults[portWord] &^= 0xffff << portShift(end)
		consults[portWord] |= uint64(coveringPrefix(portOf(&mask, end))) << portShift(end)
	}
	for _, r := range ranges {
		end := src
		if r.Field == flow.DstPort {
			end = dst
		}
		m.ports[end] = portRange{r.Min, r.Max - r.Min}
	}
	for i := range mask {
		if mask[i] != 0 {
			m.rest = append(m.rest, condition{i, key[i] & mask[i], mask[i], consults[i]})
		}
	}
	return m
}

// coveringPrefix returns the shortest prefix that may be consulted and has all of mask's bits.
func coveringPrefix(mask uint16) uint16 {
	for _, length := range portPrefixes {
		if mask&^portPrefix(length) == 0 {
			return portPrefix(length)
		}
	}
	return 0xffff
}

func (m *listed) hasAddr(end int) bool { return m.addrMask[2*end]|m.addrMask[2*end+1] != 0 }

func (m *listed) addrSelects(key *flow.Key, end int) bool {
	hi, lo := 2*end, 2*end+1
	return key[addrWord+hi]&m.addrMask[hi] == m.addr[hi] && key[addrWord+lo]&m.addrMask[lo] == m.addr[lo]
}

func (m *listed) coreSelects(key, consulted *flow.Key) bool {
	if m.ethTypeMask != 0 {
		consulted[ethTypeWord] |= 0xffff << ethTypeShift
		if ethTypeOf(key)&m.ethTypeMask != m.ethType {
			return false
		}
	}
	if m.protoMask != 0 {
		consulted[protoWord] |= 0xff << protoShift
		if protoOf(key)&m.protoMask != m.proto {
			return false
		}
	}
	for end := range m.ports {
		if m.hasAddr(end) {
			consulted[addrWord+2*end], consulted[addrWord+2*end+1] = ^uint64(0), ^uint64(0)
			if !m.addrSelects(key, end) {
				return false
			}
		}
	}
	// The source port comes last, because it is what differs between a client's connections.
	for end := dst; end >= src; end-- {
		r, port := m.ports[end], portOf(key, end)
		consulted[portWord] |= uint64(r.settledBy(port)) << portShift(end)
		if port < r.low || port > r.high() {
			return false
		}
	}
	return true
}

func (m *listed) restSelects(key, consulted *flow.Key) bool {
	for _, c := range m.rest {
		if consulted[c.word] |= c.consults; key[c.word]&c.mask != c.value {
			return false
		}
	}
	return true
}

// A portRange holds the ports from low to low+span.
type portRange struct{ low, span uint16 }

func (r portRange) high() uint16 { return r.low + r.span }

// splits reports whether the range has some but not all of the ports that share a prefix with port.
func (r portRange) splits(port, prefix uint16) bool {
	first, last := port&prefix, port|^prefix
	return first < r.low && r.low <= last || first <= r.high() && r.high() < last
}

// settledBy returns the shortest prefix that may be consulted and tells whether port is in the range.
func (r portRange) settledBy(port uint16) uint16 {
	for _, length := range portPrefixes {
		if !r.splits(port, portPrefix(length)) {
			return portPrefix(length)
		}
	}
	return 0xffff
}

// shared returns the prefix on which all the range's ports agree.
func (r portRange) shared() uint16 { return portPrefix(bits.LeadingZeros16(r.low ^ r.high())) }
