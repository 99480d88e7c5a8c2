package classifier

import "github.com/weftnet/weft/datapath/flow"

// A List finds the first of some matches that selects a packet. It never changes, so
// lookups may run together.
//
// Each match is split into a core (EtherType, protocol, addresses and port ranges) and
// the rest, which few firewall rules have. A short list is scanned, and so is any list for
// a packet that is not IP. A long one has an index of the cores for each IP family.
//
// An index is a few decision trees: one for the matches that name the destination, one for
// those that name only the source, and one for the others. A node picks a child by some
// adjacent bits of the key, and a leaf is a short list to scan. A match that leaves a node's
// bits open is copied to several children. Tenants write the matches, so the copies and the
// work of building are both rationed in proportion to the list. Where that leaves no good cut,
// the matches in the way spill to a further tree. When trees run out too, leaves are long,
// and the worst lookup is a scan of each tree's matches.
//
// What a lookup consults becomes the mask of a flow, and the kernel takes few masks. So an
// address is consulted whole or not at all, and a port by a prefix of 0, 1, 4, 8 or 16 bits.
// A scan goes through each match from the outer header inwards and stops at the first
// difference, so a match on UDP or ARP costs a TCP packet nothing but the protocol.
//
// An index does not report the bits that it cut on, which say more about the trees than
// about the packet. If the answer is match i, it is enough to consult what settles the cores
// of the matches up to i that are for the packet's protocol, and a profile made in advance
// gives that in constant time. The rest of a match is looked at only once its core has
// selected the packet, in the list's order, just as in a scan.
type List struct {
	matches    []listed
	ipv4, ipv6 *index // nil if the list is short
}

const (
	// maxScanned is the length up to which a list has no index.
	maxScanned = 32
	// none is a position after every match in an index.
	none = maxIndexed
)

// NewList returns a list of valid matches, which need not differ.
func NewList(matches []flow.Match) *List {
	l := &List{matches: make([]listed, len(matches))}
	for i, m := range matches {
		l.matches[i] = newListed(m)
	}
	if len(matches) > maxScanned && len(matches) < maxIndexed {
		l.ipv4 = newIndex(l.matches, flow.EthIPv4, flow.ProtoICMP)
		l.ipv6 = newIndex(l.matches, flow.EthIPv6, flow.ProtoICMPv6)
	}
	return l
}

// Lookup returns the index of the first match that selects key and that accept agrees to,
// or -1. It adds the bits that it looked at to consulted: any key that agrees on them gets
// the same answer, if accept does. accept may be nil, and is asked only about matches that
// select key, in ascending order.
func (l *List) Lookup(key, consulted *flow.Key, accept func(index int) bool) int {
	var x *index
	switch ethTypeOf(key) {
	case flow.EthIPv4:
		x = l.ipv4
	case flow.EthIPv6:
		x = l.ipv6
	}
	if x == nil {
		return l.scan(key, consulted, accept)
	}
	best := x.first(key)
	if best != noRank && !x.admits(best, key, consulted, accept) {
		best = x.after(best, key, consulted, accept)
	}
	at := best.at()
	x.profiles.consult(key, consulted, min(at, none-1))
	if at == none {
		return -1
	}
	return int(at)
}

func (l *List) scan(key, consulted *flow.Key, accept func(index int) bool) int {
	for i := range l.matches {
		m := &l.matches[i]
		if m.coreSelects(key, consulted) && m.restSelects(key, consulted) && (accept == nil || accept(i)) {
			return i
		}
	}
	return -1
}
