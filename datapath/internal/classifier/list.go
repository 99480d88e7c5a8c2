package classifier

import "github.com/weftnet/weft/datapath/flow"

// A List finds the first of some matches that selects a packet. It never changes, so
// lookups may run together.
type List struct{ entries []listed }

type listed struct {
	key, mask flow.Key
	ranges    []flow.Term
}

// NewList returns a list of valid matches, which need not differ.
func NewList(matches []flow.Match) *List {
	l := &List{}
	for _, m := range matches {
		key, mask, ranges := compile(m)
		l.entries = append(l.entries, listed{key, mask, ranges})
	}
	return l
}

// Lookup returns the index of the first match that selects key and that accept agrees to,
// or -1. It adds the bits that it looked at to consulted: any key that agrees on them gets
// the same answer, if accept does. accept may be nil, and is asked only about matches that select key.
func (l *List) Lookup(key, consulted *flow.Key, accept func(index int) bool) int {
	for i := range l.entries {
		e := &l.entries[i]
		*consulted = consulted.Or(&e.mask)
		if key.And(&e.mask) == e.key && inRanges(e.ranges, key, consulted) && (accept == nil || accept(i)) {
			return i
		}
	}
	return -1
}
