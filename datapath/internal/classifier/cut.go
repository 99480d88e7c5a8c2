package classifier

import (
	"cmp"
	"math/bits"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
)

const (
	// shortLeaf is how many matches are not worth a cut.
	shortLeaf = 16
	// longLeaf is how many are not worth another tree.
	longLeaf = 32
	// specific is how many bits of an address a match must fix to count as naming it.
	specific = 15
	// maxCutBits bounds a node's children.
	maxCutBits = 14
	// A cut may multiply its matches by cutCopies, and all the cuts of a tree by treeCopies.
	cutCopies, treeCopies = 3, 6
	// effort is how often, on average, building an index may look at each match.
	effort = 1000
)

// A window is some adjacent bits of a key's word.
type window struct{ word, shift, width int }

func (w window) mask() uint64 { return (1<<w.width - 1) << w.shift }

// The windows within which a tree may cut.
var (
	serviceWindows = []window{{portWord, portShift(dst), 16}, {portWord, portShift(src), 16}, {protoWord, protoShift, 8}}
	ipv4Windows    = append([]window{{addrWord + 3, 0, 32}, {addrWord + 1, 0, 32}}, serviceWindows...)
	ipv6Windows    = append([]window{{addrWord + 2, 0, 64}, {addrWord + 3, 0, 64}, {addrWord, 0, 64}, {addrWord + 1, 0, 64}}, serviceWindows...)
)

// A ternary is a word in which only the bits under mask are known. The others are zero in value.
type ternary struct{ value, mask uint64 }

// A region is what all the keys that reach a node have in common.
type region [portWord + 1]ternary

// fixed returns what all the keys that a core selects have in common in one word.
func (m *listed) fixed(word int) ternary {
	switch word {
	case protoWord:
		return ternary{uint64(m.proto) << protoShift, uint64(m.protoMask) << protoShift}
	case portWord:
		mask := uint64(m.ports[src].shared())<<portShift(src) | uint64(m.ports[dst].shared())<<portShift(dst)
		return ternary{(uint64(m.ports[src].low)<<portShift(src) | uint64(m.ports[dst].low)<<portShift(dst)) & mask, mask}
	}
	return ternary{m.addr[word-addrWord], m.addrMask[word-addrWord]}
}

// children yields the children of a cut at w that a match belongs to.
func (t ternary) children(w window) func(yield func(int) bool) {
	return func(yield func(int) bool) {
		value, free := t.value&w.mask()>>w.shift, w.mask()&^t.mask>>w.shift
		for some := free; yield(int(value|some)) && some != 0; {
			some = (some - 1) & free
		}
	}
}

// A builder makes an index. It knows matches by their positions, and keeps those in ascending order.
type builder struct {
	*index
	fields   []window
	coreOf   []core  // by position
	effort   int     // what is left of it
	spilled  []int32 // matches that the tree in hand leaves to another; it may keep them in other regions
	canSpill bool
	column   []ternary // scratch space
	counts   []int32   // scratch space
}

func newIndex(matches []listed, ethType uint16, icmp uint8) *index {
	x := &index{matches: matches, ipv6: ethType == flow.EthIPv6, profiles: newProfiles(icmp)}
	b := builder{index: x, fields: ipv4Windows, coreOf: make([]core, len(matches))}
	if x.ipv6 {
		b.fields = ipv6Windows
	}
	shapes, groups := map[shape]uint32{}, make([][]int32, 3)
	for i := range matches {
		m := &matches[i]
		if ethType&m.ethTypeMask != m.ethType {
			continue
		}
		x.profiles.add(m, int32(i))
		s := shapeOf(m)
		if _, known := shapes[s]; !known {
			shapes[s], x.shapes = uint32(len(x.shapes)), append(x.shapes, s)
		}
		b.coreOf[i] = core{narrowOf(&m.addr), rank(i<<1 | min(len(m.rest), 1)), shapes[s]}
		g := groupOf(m)
		groups[g] = append(groups[g], int32(i))
	}
	x.nodes, x.cores = []node{emptyLeaf}, []core{{rank: noRank}}
	for some := range slices.Chunk(b.plant(groups), abreast) {
		trees := [abreast]tree{{root: emptyLeaf}, {root: emptyLeaf}, {root: emptyLeaf}}
		copy(trees[:], some)
		x.trees = append(x.trees, trees)
	}
	x.nodes, x.cores = slices.Clone(x.nodes), slices.Clone(x.cores) // without the room to grow
	return x
}

// plant returns a tree for each group and for what trees spill, by their first match.
func (b *builder) plant(groups [][]int32) (trees []tree) {
	for i, given := 0, len(groups); i < len(groups); i++ {
		members := groups[i]
		if len(members) == 0 {
			continue
		}
		// Each tree has some effort of its own, so that a hard one does not starve the next.
		share := effort
		if i >= given {
			share /= maxTrees
		}
		b.effort = max(b.effort, 0) + share*len(members)
		b.spilled, b.canSpill = nil, len(groups) < maxTrees
		b.nodes = append(b.nodes, node{})
		root := len(b.nodes) - 1
		b.build(root, members, region{}, treeCopies*len(members))
		trees = append(trees, tree{b.nodes[root], b.coreOf[members[0]].rank})
		if b.spilled != nil {
			slices.Sort(b.spilled)
			groups = append(groups, slices.Compact(b.spilled))
		}
	}
	slices.SortFunc(trees, func(a, b tree) int { return cmp.Compare(a.first, b.first) })
	return trees
}

// groupOf tells apart matches that name the destination, only the source, and neither.
func groupOf(m *listed) int {
	for group, end := range [...]int{dst, src} {
		if bits.OnesCount64(m.addrMask[2*end])+bits.OnesCount64(m.addrMask[2*end+1]) >= specific {
			return group
		}
	}
	return 2
}

var emptyLeaf = node{0, ^0}

// build makes a node for the members in a region, with at most room copies of them under it.
func (b *builder) build(at int, members []int32, in region, room int) {
	if len(members) == 0 {
		b.nodes[at] = emptyLeaf
		return
	}
	if len(members) > shortLeaf && b.effort > 0 {
		w, left := b.choose(members, &in, min(room, cutCopies*len(members)))
		if len(members) > longLeaf && left > 0.5 && b.canSpill {
			if kept := b.spill(members, &in); len(kept) < len(members) {
				b.build(at, kept, in, room)
				return
			}
		}
		if left < 0.9 {
			b.cut(at, members, in, w, room)
			return
		}
	}
	b.nodes[at] = node{uint32(at), ^int32(len(b.cores))}
	for _, m := range members {
		b.cores = append(b.cores, b.coreOf[m])
	}
	b.cores = append(b.cores, core{rank: noRank})
}

// gather returns one word of each member, as far as it lies in a region, and the
// bits on which some two disagree. The words last until the next call.
func (b *builder) gather(members []int32, in *region, word int) (column []ternary, telling uint64) {
	var ones, zeros uint64
	b.column, b.effort = b.column[:0], b.effort-len(members)
	for _, at := range members {
		t := b.matches[at].fixed(word)
		t = ternary{t.value | in[word].value, t.mask | in[word].mask}
		ones, zeros = ones|t.value, zeros|t.mask&^t.value
		b.column = append(b.column, t)
	}
	return b.column, ones & zeros
}

// choose returns the best cut that makes at most room copies, and the share of the members that it leaves a packet.
func (b *builder) choose(members []int32, in *region, room int) (best window, left float64) {
	left = 1
	for _, f := range b.fields {
		column, telling := b.gather(members, in, f.word)
		// Try the widest window that fits below every few bits.
		for telling &= f.mask(); telling != 0; {
			top := bits.Len64(telling)
			width := min(bits.Len(uint(len(members))), maxCutBits, top-bits.TrailingZeros64(telling))
			w := window{f.word, top - width, width}
			for w.width > 0 && !b.fits(column, w, room) {
				w.shift, w.width = w.shift+1, w.width-1
			}
			if w.width > 0 {
				if share := b.rate(column, w); share < left {
					best, left = w, share
				}
			}
			telling &= 1<<max(top-max(f.width/8, 4), 0) - 1
		}
	}
	return best, left
}

func (b *builder) fits(column []ternary, w window, room int) bool {
	mask := w.mask()
	for i, t := range column {
		if room -= 1 << bits.OnesCount64(mask&^t.mask); room < len(column)-1-i {
			b.effort -= i
			return false
		}
	}
	return true
}

// count returns how many members each child of a cut gets, until the next call, and the sum.
func (b *builder) count(column []ternary, w window) (counts []int32, copies int) {
	counts = slices.Grow(b.counts[:0], 1<<w.width)[:1<<w.width]
	clear(counts)
	for _, t := range column {
		for child := range t.children(w) {
			counts[child]++
			copies++
		}
	}
	b.counts, b.effort = counts, b.effort-copies-len(counts)
	return counts, copies
}

// rate returns the share of the members that lie in the same child as the average copy.
func (b *builder) rate(column []ternary, w window) float64 {
	counts, copies := b.count(column, w)
	var squares int64
	for _, n := range counts {
		squares += int64(n) * int64(n)
	}
	return float64(squares) / float64(copies) / float64(len(column))
}

func (b *builder) cut(at int, members []int32, in region, w window, room int) {
	column, _ := b.gather(members, &in, w.word)
	counts, copies := b.count(column, w)
	children, all := make([][]int32, len(counts)), make([]int32, copies)
	for i, n := range counts {
		children[i], all = all[:0:n], all[n:]
	}
	for i, t := range column {
		for child := range t.children(w) {
			children[child] = append(children[child], members[i])
		}
	}
	start, outer := len(b.nodes), in[w.word]
	b.nodes, b.effort = append(b.nodes, make([]node, len(children))...), b.effort-16*len(children)
	for i, child := range children {
		if len(child) <= shortLeaf && i > 0 && slices.Equal(child, children[i-1]) {
			b.nodes[start+i] = b.nodes[start+i-1]
			continue
		}
		in[w.word] = ternary{outer.value | uint64(i)<<w.shift, outer.mask | w.mask()}
		b.build(start+i, child, in, int(int64(room)*int64(len(child))/int64(copies)))
	}
	b.nodes[at] = node{uint32(start), int32((1<<w.width-1)<<9 | w.word<<6 | w.shift)}
}

// spill finds the bit that best divides the members, and leaves those that do not fix it to
// another tree. It returns the others, or all if no bit divides many.
func (b *builder) spill(members []int32, in *region) (kept []int32) {
	var best window
	most := len(members) / 16
	for _, f := range b.fields {
		column, telling := b.gather(members, in, f.word)
		for telling &= f.mask(); telling != 0; telling &= telling - 1 {
			bit, ones, fixed := bits.TrailingZeros64(telling), 0, 0
			for _, t := range column {
				ones, fixed = ones+int(t.value>>bit&1), fixed+int(t.mask>>bit&1)
			}
			if b.effort -= len(column) / 2; min(ones, fixed-ones) > most {
				best, most = window{f.word, bit, 1}, min(ones, fixed-ones)
			}
		}
	}
	if best.width == 0 {
		return members
	}
	for _, at := range members {
		if b.matches[at].fixed(best.word).mask&best.mask() != 0 {
			kept = append(kept, at)
		} else {
			b.spilled = append(b.spilled, at)
		}
	}
	return kept
}
