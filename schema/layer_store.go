package schema

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
)

// ErrOwner refuses a change to a layer that has another owner.
var ErrOwner = errors.New("belongs to another owner")

// ownLayer finds a layer, and fails the transaction unless it has that owner.
func (t *tx) ownLayer(tenant, network, layer, owner string) (networkID, layerID int64) {
	networkID, found := t.networkID(tenant, network)
	var has string
	switch {
	case !found:
		t.fail(fmt.Errorf("network %.128q %w", tenant+"/"+network, ErrNotFound))
	case !t.get(into{&layerID, &has}, `SELECT id, owner FROM layers WHERE network_id = ? AND name = ?`, networkID, layer):
		t.fail(fmt.Errorf("layer %.192q %w", tenant+"/"+network+"/"+layer, ErrNotFound))
	case has != owner:
		t.fail(wrongOwner(layer, has))
	}
	return networkID, layerID
}

// DeleteLayer deletes a layer. The error may be [ErrNotFound] or [ErrOwner].
func (s *Store) DeleteLayer(ctx context.Context, tenant, network, layer, owner string) (Revision, error) {
	return s.publish(ctx, func(w *publication) {
		if networkID, layerID := w.ownLayer(tenant, network, layer, owner); w.err == nil {
			w.begin()
			w.exec(`DELETE FROM layers WHERE id = ?`, layerID)
			w.publishRows([]int64{networkID})
		}
	})
}

// ChangeMappings removes some addresses from a layer's table, and then adds or replaces entries.
// Removing an address that is not there does nothing. The error may be [ErrNotFound], [ErrOwner] or [Problems].
func (s *Store) ChangeMappings(ctx context.Context, tenant, network, layer, owner, table string, put []MappingEntry, remove []netip.Addr) (Revision, error) {
	if err := ValidateMappings("", put).Err(); err != nil {
		return 0, err
	}
	dropped := make(map[netip.Addr]bool, len(put)+len(remove))
	for _, ip := range remove {
		dropped[ip] = true
	}
	for _, e := range put {
		dropped[e.Address] = true
	}
	return s.publish(ctx, func(w *publication) {
		id, _ := w.ownLayer(tenant, network, layer, owner)
		old := w.readNetworks([]int64{id})[0]
		l := old.layerNamed(layer)
		i := slices.IndexFunc(l.Tables, func(t MappingTable) bool { return t.Name == table })
		if i < 0 {
			w.fail(fmt.Errorf("table %.64q of layer %q %w: add it to the layer's document", table, layer, ErrNotFound))
			return
		}
		l.Tables = slices.Clone(l.Tables)
		l.Tables[i].Entries = append(slices.DeleteFunc(slices.Clone(l.Tables[i].Entries), func(e MappingEntry) bool { return dropped[e.Address] }), put...)

		var problems Problems
		p := w.planLayers(old, []*Document{{Tenant: tenant, Network: network, Layer: &l}}, &problems)
		if p != nil && len(p.mended) > 0 { // l lacks those rows, and only a whole document may drop them
			f := p.mended[0]
			problems = Problems{{Message: fmt.Sprintf("layer %q has a wrong row (%s: %s): mend that, or apply the layer again", layer, f.row, f.cause)}}
		}
		if w.fail(problems.Err()); w.err == nil {
			w.carryOut([]*plan{p}, []NetworkDiff{p.diff()}, nil)
		}
	})
}
