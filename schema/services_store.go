package schema

import "context"

// SetHealth records what the check of a balancer's backend has found, and publishes the network
// if that is news. It does nothing if there is no such backend or no check, as after an apply
// that the report has crossed.
func (s *Store) SetHealth(ctx context.Context, networkID int64, balancer string, portID int64, healthy bool) error {
	find := func(t *tx) (id int64, found bool) {
		found = t.get(into{&id}, `SELECT b.id FROM load_balancers l JOIN backends b ON b.network_id = l.network_id AND b.balancer_id = l.id
			WHERE l.network_id = ? AND l.name = ? AND l.health = 1 AND b.port_id = ? AND b.healthy <> ?`, networkID, balancer, portID, healthy)
		return id, found
	}
	// Most reports repeat what is known, and need no lock.
	var news bool
	if err := s.look(ctx, func(t *tx) { _, news = find(t) }); err != nil || !news {
		return err
	}
	_, err := s.publish(ctx, func(w *publication) {
		if id, found := find(w.tx); found {
			w.begin()
			w.exec(`UPDATE backends SET healthy = ? WHERE id = ?`, healthy, id)
			w.publishRows([]int64{networkID})
		}
	})
	return err
}

// A BackendID names one port of one balancer.
type BackendID struct {
	Balancer string
	PortID   int64
}

// FailBackends makes some ports unhealthy in every balancer that checks them, with one version.
// It returns the backends that were healthy until then, and publishes nothing if there are none.
func (s *Store) FailBackends(ctx context.Context, networkID int64, ports []int64) (failed []BackendID, err error) {
	wanted := make(map[int64]bool, len(ports))
	for _, port := range ports {
		wanted[port] = true
	}
	_, err = s.publish(ctx, func(w *publication) {
		var ids []int64
		var id int64
		var b BackendID
		failed = nil
		w.each(into{&id, &b.Balancer, &b.PortID}, func() {
			if wanted[b.PortID] {
				ids, failed = append(ids, id), append(failed, b)
			}
		}, `SELECT b.id, l.name, b.port_id FROM load_balancers l JOIN backends b ON b.network_id = l.network_id AND b.balancer_id = l.id
			WHERE l.network_id = ? AND l.health = 1 AND b.healthy = 1 ORDER BY b.id`, networkID)
		if len(ids) == 0 {
			return
		}
		w.begin()
		inChunks(ids, `UPDATE backends SET healthy = 0 WHERE id IN (?)`, nil, func(query string, args ...any) { w.exec(query, args...) })
		w.publishRows([]int64{networkID})
	})
	if err != nil {
		return nil, err
	}
	return failed, nil
}

// GrantNATPorts gives a port another block of its source NAT, unless it already has more than
// has ports. It returns false if the port needs one and cannot have it: none is free, it has
// MaxBlocks, it has no source NAT, or its network is frozen.
func (s *Store) GrantNATPorts(ctx context.Context, networkID, portID int64, has int) (granted bool, err error) {
	_, err = s.publish(ctx, func(w *publication) {
		var block blockRow
		if block, granted = w.nextBlock(networkID, portID, has); block.natID == 0 {
			return
		}
		w.begin()
		blockTable.insert(&partWriter{tx: w.tx, networkID: networkID}, []blockRow{block})
		w.publishRows([]int64{networkID})
	})
	return granted && err == nil, err
}

// nextBlock returns the block to add, if any, and whether the port then has more than has ports.
func (t *tx) nextBlock(networkID, portID int64, has int) (next blockRow, enough bool) {
	var natID int64
	var nat SourceNAT
	if !t.get(into{&natID, &nat.Ports.First, &nat.Ports.Last, &nat.Block, null(&nat.MaxBlocks)},
		`SELECT s.id, s.first_port, s.last_port, s.block_size, s.max_blocks FROM nat_members m
		JOIN source_nats s ON s.id = m.nat_id JOIN versions v ON v.network_id = m.network_id
		WHERE m.network_id = ? AND m.port_id = ? AND v.problem IS NULL`, networkID, portID) {
		return next, false
	}
	var taken []PortRange
	var b blockRow
	own := 0
	t.each(into{&b.portID, &b.First, &b.Last}, func() {
		if taken = append(taken, b.PortRange); b.portID == portID && nat.fits(b.PortRange) {
			own++
		}
	}, `SELECT port_id, first_port, last_port FROM nat_blocks WHERE network_id = ? AND nat_id = ?`, networkID, natID)
	if own*nat.Block > has {
		return next, true
	}
	free := nat.freeBlocks(taken, 1)
	if len(free) == 0 || nat.MaxBlocks > 0 && own >= nat.MaxBlocks {
		return next, false
	}
	return blockRow{natID, portID, free[0]}, true
}
