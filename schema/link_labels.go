package schema

import (
	"fmt"
	"strconv"
)

// LinkScope returns the scope of the labels on a physical link that is no tunnel.
func LinkScope(physLinkID int64) string { return "link:" + strconv.FormatInt(physLinkID, 10) }

func (h Hop) scope() string {
	if h.Tunnel {
		return TunnelScope
	}
	return LinkScope(h.LinkID)
}

// A labelSet is a set of the labels of a physical link.
type labelSet [MaxLinkLabel/64 + 1]uint64

func (s *labelSet) has(l Label) bool { return s[l/64]&(1<<(l%64)) != 0 }
func (s *labelSet) add(l Label)      { s[l/64] |= 1 << (l % 64) }

// linkLabels is what a publication knows of the labels on physical links.
type linkLabels struct {
	used   map[string]*labelSet // by scope
	shun   *labelSet            // those of the ledger's doubtful scopes
	cursor Label
}

func (t *tx) labelsIn(scopes ...string) *labelSet {
	var set labelSet
	var label int64
	eachOf(t, scopes, into{&label}, func() { set.add(Label(label)) }, `SELECT label FROM labels WHERE scope IN (?)`)
	return &set
}

// nextLinkLabel takes a free label of a link that is not the hop before's. All links
// share one cursor, which starts elsewhere in each revision, so a released label
// seldom comes back soon, and a path's labels differ all along it.
func (w *publication) nextLinkLabel(scope string, before Label) Label {
	l := &w.linkLabels
	if l.used == nil {
		const stride = 17
		l.used, l.shun = map[string]*labelSet{}, w.labelsIn(w.ledger().doubtful...)
		l.cursor = Label(w.next.Revision * stride % Revision(MaxLinkLabel))
	}
	if l.used[scope] == nil {
		l.used[scope] = w.labelsIn(scope)
	}
	used := l.used[scope]
	for tried := range 2 * MaxLinkLabel {
		l.cursor = l.cursor%MaxLinkLabel + 1
		if !used.has(l.cursor) && l.cursor != before && (tried >= MaxLinkLabel || !l.shun.has(l.cursor)) {
			used.add(l.cursor)
			return l.cursor
		}
	}
	w.fail(fmt.Errorf("every label of scope %q is in use, though the embedder found one free", scope))
	return 0
}
