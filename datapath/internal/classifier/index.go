package classifier

import "github.com/weftnet/weft/datapath/flow"

// An index finds the matches of one IP family whose cores select a packet.
type index struct {
	trees    [][abreast]tree // by their first match, padded with empty ones
	nodes    []node
	cores    []core // by leaf, then by rank; one of noRank ends each leaf
	shapes   []shape
	matches  []listed // of the whole list
	ipv6     bool
	profiles profiles
}

const (
	// maxTrees bounds the leaves that a lookup reads.
	maxTrees = 3 * abreast
	// abreast is how many trees are walked together.
	abreast = 3
	// maxIndexed bounds the length of a list that has an index, so that a node can point to any core.
	maxIndexed = 1 << 22
)

type tree struct {
	root  node
	first rank
}

// A node either cuts, choosing a child by some adjacent bits of the key, or is a leaf.
// A leaf is its own only child, so a walk may overshoot. The first node is an empty leaf.
type node struct {
	children uint32 // where they start in nodes
	// For a cut, a mask of the bits, then their word in 3 bits and their shift in 6.
	// For a leaf, the complement of where its cores start, which is negative.
	how int32
}

// child returns where in nodes key goes next.
func (n node) child(key *flow.Key) uint32 {
	return n.children + uint32(key[n.how>>6&7]>>(n.how&63))&uint32(n.how>>9&^(n.how>>31))
}

// leaves returns where in cores key's leaves start, for some trees. It walks them in step,
// so that the processor waits for their nodes together and has one loop's end to guess.
func (x *index) leaves(trees *[abreast]tree, key *flow.Key) (int32, int32, int32) {
	nodes, a, b, c := x.nodes, trees[0].root, trees[1].root, trees[2].root
	for a.how&b.how&c.how >= 0 {
		a, b, c = nodes[a.child(key)], nodes[b.child(key)], nodes[c.child(key)]
	}
	return ^a.how, ^b.how, ^c.how
}

// A core is that of a match, less the first 96 bits of its addresses. It is small so that
// a long list stays in the processor's cache.
type core struct {
	narrow uint64
	rank   rank
	shape  uint32
}

// A rank is a match's position in the list, above a bit that says whether it has a rest.
type rank uint32

const noRank rank = none << 1

func (r rank) hasRest() bool { return r&1 != 0 }
func (r rank) at() int32     { return int32(r >> 1) }

// A shape is the part of a core that many have in common.
type shape struct {
	narrowMask uint64
	low, high  uint64 // of the service
}

func shapeOf(m *listed) shape {
	return shape{
		narrowOf(&m.addrMask),
		serviceOf(m.ports[src].low, m.ports[dst].low, m.proto),
		serviceOf(m.ports[src].high(), m.ports[dst].high(), m.proto|^m.protoMask),
	}
}

// differs returns zero if the core, whose shape is s, selects a packet.
func (c *core) differs(s *shape, narrow, service uint64) uint64 {
	return (narrow^c.narrow)&s.narrowMask | ((service-s.low)|(s.high-service))&spareBits
}

// narrowOf returns the last 32 bits of each address, which is all that IPv4 has.
func narrowOf(addr *[4]uint64) uint64 { return addr[1]<<32 | uint64(uint32(addr[3])) }

// serviceOf packs ports and a protocol into a word with a spare bit above each, so that one
// subtraction compares all three: a spare bit is set only if one of them borrowed.
func serviceOf(srcPort, dstPort uint16, proto uint8) uint64 {
	return uint64(srcPort)<<40 | uint64(dstPort)<<16 | uint64(proto)
}

const spareBits = 1<<56 | 1<<32 | 1<<8

// project returns what a core is compared with.
func project(key *flow.Key) (narrow, service uint64) {
	ports := key[portWord]
	return key[addrWord+1]<<32 | uint64(uint32(key[addrWord+3])), serviceOf(uint16(ports>>48), uint16(ports>>32), protoOf(key))
}

// first returns the rank of the first match whose core selects key, or noRank.
func (x *index) first(key *flow.Key) rank {
	if x.ipv6 {
		return x.firstWide(key)
	}
	best := noRank
	narrow, service := project(key)
	for i := 0; i < len(x.trees) && x.trees[i][0].first < best; i++ {
		a, b, c := x.leaves(&x.trees[i], key)
		// Reading the heads of all the leaves now overlaps the waits for them.
		headB, headC := x.cores[b].rank, x.cores[c].rank
		if best = x.search(a, narrow, service, best); headB < best {
			best = x.search(b, narrow, service, best)
		}
		if headC < best {
			best = x.search(c, narrow, service, best)
		}
	}
	return best
}

// search improves on best from a leaf of IPv4.
func (x *index) search(i int32, narrow, service uint64, best rank) rank {
	cores, shapes := x.cores, x.shapes
	for j := int(i); cores[j].rank < best; j++ {
		if c := &cores[j]; c.differs(&shapes[c.shape], narrow, service) == 0 {
			return c.rank
		}
	}
	return best
}

// firstWide is first for IPv6. It is apart so that the loops for IPv4 stay tight.
func (x *index) firstWide(key *flow.Key) rank {
	best := noRank
	for i := 0; i < len(x.trees) && x.trees[i][0].first < best; i++ {
		a, b, c := x.leaves(&x.trees[i], key)
		for _, leaf := range [...]int32{a, b, c} {
			best = min(best, x.cores[x.seek(leaf, key, 0, best)].rank)
		}
	}
	return best
}

func (x *index) wideSelects(c *core, key *flow.Key) bool {
	m := &x.matches[c.rank.at()]
	for i, mask := range &m.addrMask {
		if key[addrWord+i]&mask != m.addr[i] {
			return false
		}
	}
	return true
}

// seek returns the first core of a leaf, from i on, that selects key and ranks from least to
// before limit. Failing that it returns 0, the end of the empty leaf.
func (x *index) seek(i int32, key *flow.Key, least, limit rank) int32 {
	narrow, service := project(key)
	for ; x.cores[i].rank < limit; i++ {
		c := &x.cores[i]
		if c.rank >= least && c.differs(&x.shapes[c.shape], narrow, service) == 0 && (!x.ipv6 || x.wideSelects(c, key)) {
			return i
		}
	}
	return 0
}

// after goes on with a lookup once a match has been passed over. It merges the key's
// leaves, so it reads each of them once however many more accept refuses.
func (x *index) after(passed rank, key, consulted *flow.Key, accept func(index int) bool) rank {
	heads := make([]int32, 0, maxTrees)
	for i := range x.trees {
		a, b, c := x.leaves(&x.trees[i], key)
		heads = append(heads, a, b, c)
	}
	for {
		best := noRank
		for i := range heads {
			if heads[i] != 0 {
				heads[i] = x.seek(heads[i], key, passed+1, noRank)
				best = min(best, x.cores[heads[i]].rank)
			}
		}
		if best == noRank || x.admits(best, key, consulted, accept) {
			return best
		}
		passed = best
	}
}

// admits reports whether a match whose core selects key is the answer.
func (x *index) admits(r rank, key, consulted *flow.Key, accept func(index int) bool) bool {
	return (!r.hasRest() || x.matches[r.at()].restSelects(key, consulted)) && (accept == nil || accept(int(r.at())))
}
