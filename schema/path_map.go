package schema

// A hopRow is a row of path_map.
type hopRow struct {
	linkID, hop          int64
	physLinkID, from, to int64
	label                Label
}

// mapPaths makes path_map show the paths of the networks that have just been placed,
// but for the hops whose virtual link, physical link or nodes have no row any more.
func (w *publication) mapPaths(networks []*stored) {
	var ids []int64
	for _, n := range networks {
		if n.reserves != nil && n.onFabric && !n.Deleted {
			ids = append(ids, n.ID)
		}
	}
	had := map[hopRow]bool{}
	var r hopRow
	eachOf(w.tx, ids, into{&r.linkID, &r.hop, &r.physLinkID, &r.from, &r.to, &r.label}, func() { had[r] = true },
		`SELECT m.link_id, m.hop, COALESCE(m.phys_link_id, 0), m.from_node_id, m.to_node_id, m.label
		FROM links l JOIN path_map m ON m.link_id = l.id WHERE l.network_id IN (?)`)

	var wanted []hopRow
	for _, n := range networks {
		if n.reserves == nil {
			continue
		}
		hasRow := func(int64) bool { return true }
		if n.Frozen {
			hasRow = among(w.ids(`SELECT id FROM links WHERE network_id = ? ORDER BY id`, n.ID))
		}
		n.eachPath(func(p *Path) {
			for i, h := range p.Hops {
				r := hopRow{p.ID, int64(i), h.LinkID, p.Stops[i].ID, p.Stops[i+1].ID, h.Label}
				_, linked := w.fabric.links[h.LinkID]
				if hasRow(p.ID) && (linked || h.LinkID == 0) && w.hosts[r.from] != nil && w.hosts[r.to] != nil {
					wanted = append(wanted, r)
				}
			}
		})
	}
	kept := map[hopRow]bool{}
	for _, r := range wanted {
		kept[r] = had[r]
	}
	stale := map[int64]bool{}
	var staleIDs []int64
	for r := range had {
		if !kept[r] && !stale[r.linkID] {
			stale[r.linkID], staleIDs = true, append(staleIDs, r.linkID)
		}
	}
	w.deleteRows("path_map", "link_id", staleIDs)
	rows := w.bulk(`INSERT INTO path_map (link_id, hop, phys_link_id, from_node_id, to_node_id, label)`)
	for _, r := range wanted {
		if !had[r] || stale[r.linkID] {
			rows.add(r.linkID, r.hop, orNull(r.physLinkID), r.from, r.to, int64(r.label))
		}
	}
	rows.flush()
}
