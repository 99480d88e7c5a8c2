package schema

import (
	"errors"
	"math"
	"slices"
)

// A labelTarget is what a label names: a port, a switch's flood set, or a hop of a link.
type labelTarget struct{ portID, nodeID, linkID int64 }

// A labeller gives one network after another the labels of its next version.
type labeller struct {
	w    *publication
	free labelAllocator
	rows *bulk

	n      *stored
	unused map[labelKey]int64
}

// A labelKey finds a label by its target. A hop's must also be the one that its path has.
type labelKey struct {
	labelTarget
	scope string
	label int64
}

func (l labelRow) key() labelKey {
	if l.linkID == 0 {
		return labelKey{labelTarget: l.labelTarget}
	}
	return labelKey{l.labelTarget, l.scope, l.label}
}

func (a *labeller) labelOf(t labelTarget) Label {
	if label, found := a.unused[labelKey{labelTarget: t}]; found {
		delete(a.unused, labelKey{labelTarget: t})
		return Label(label)
	}
	label := a.free.next()
	a.rows.add(TunnelScope, int64(label), a.n.ID, orNull(t.portID), orNull(t.nodeID), nil, nil)
	return label
}

// labelPath keeps a path's labels if it has them all, and otherwise gives it new ones.
func (a *labeller) labelPath(p *Path) {
	key := func(h Hop) labelKey { return labelKey{labelTarget{linkID: p.ID}, h.scope(), int64(h.Label)} }
	kept := !slices.ContainsFunc(p.Hops, func(h Hop) bool { return a.unused[key(h)] == 0 })
	var before Label
	for i := range p.Hops {
		h := &p.Hops[i]
		if kept {
			delete(a.unused, key(*h))
			continue
		}
		if !h.Tunnel {
			h.Label = a.w.nextLinkLabel(h.scope(), before)
		} else if h.Label = a.free.next(); h.Label == before {
			h.Label = a.free.next()
		}
		before = h.Label
		a.rows.add(h.scope(), int64(h.Label), a.n.ID, nil, nil, p.ID, i)
	}
}

func (a *labeller) labelNetwork(n *stored) {
	a.n, a.unused = n, make(map[labelKey]int64, len(n.labels))
	for _, l := range n.labels {
		a.unused[l.key()] = l.label
	}
	for i := range n.Switches {
		n.Switches[i].Label = a.labelOf(labelTarget{nodeID: n.Switches[i].ID})
	}
	for i := range n.Endpoints {
		n.Endpoints[i].Label = a.labelOf(labelTarget{portID: n.Endpoints[i].PortID})
	}
	if pinned := n.pinnedSwitches(); pinned != nil {
		for i := range n.Links {
			if end, found := n.Links[i].anchor(pinned); found {
				n.Links[i].Label = a.labelOf(labelTarget{portID: end.PortID})
			}
		}
		n.eachPath(a.labelPath)
	}
}

// updateLabels makes the labels those of the networks' next versions. It frees
// the others, and deletes the freed ones that no holder can have any longer.
func (w *publication) updateLabels(networks []*stored) {
	freed, released := map[string][]int64{}, map[string][]int64{}
	a := labeller{w: w, free: labelAllocator{w: w}, rows: w.bulk(`INSERT INTO labels (scope, label, network_id, port_id, node_id, link_id, hop)`)}
	for _, n := range networks {
		a.labelNetwork(n)
		droppedByAll := Revision(math.MaxInt64)
		for _, h := range n.holders {
			droppedByAll = min(droppedByAll, h.acked)
		}
		n.FreedLabels = 0
		for _, l := range n.labels {
			switch _, isUnused := a.unused[l.key()]; {
			case !isUnused:
			case l.freed == 0 && w.next.Revision > droppedByAll:
				freed[l.scope] = append(freed[l.scope], l.label)
				n.FreedLabels++
			case l.freed > droppedByAll:
				n.FreedLabels++
			default:
				released[l.scope] = append(released[l.scope], l.label)
			}
		}
	}
	a.rows.flush()
	for scope, labels := range freed {
		w.execOf(labels, `UPDATE labels SET port_id = NULL, node_id = NULL, link_id = NULL, hop = NULL, freed_revision = ?
			WHERE scope = ? AND label IN (?)`, w.next.Revision, scope)
	}
	for scope, labels := range released {
		w.execOf(labels, `DELETE FROM labels WHERE scope = ? AND label IN (?)`, scope)
		w.freedLinkLabels = w.freedLinkLabels || scope != TunnelScope
	}
}

// A labelAllocator goes round the label space from where the last one stopped,
// so it seldom meets a used label, and comes back to a released one last.
type labelAllocator struct {
	w     *publication
	used  Label // the labels from the cursor up to this one are free
	tried Label
}

func (a *labelAllocator) next() Label {
	for w := a.w; a.tried < MaxLabel && w.err == nil; {
		label := w.nextLabel
		if label > a.used {
			a.used = MaxLabel + 1
			w.get(into{&a.used}, `SELECT label FROM labels WHERE scope = 'tunnel' AND label >= ? ORDER BY label LIMIT 1`, label)
		}
		isFree := label < a.used
		a.tried++
		if w.nextLabel++; w.nextLabel > MaxLabel {
			w.nextLabel, a.used = 1, 0
		}
		if isFree {
			return label
		}
	}
	a.w.fail(errors.New("every label is in use: delete networks, or hosts that are gone for good"))
	return 0
}
