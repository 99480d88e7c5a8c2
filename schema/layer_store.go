package schema

import (
	"context"
	"errors"
	"net/netip"
)

// ErrOwner refuses a change to a layer that has another owner.
var ErrOwner = errors.New("belongs to another owner")

// DeleteLayer deletes a layer. The error may be [ErrNotFound] or [ErrOwner].
func (s *Store) DeleteLayer(ctx context.Context, tenant, network, layer, owner string) (Revision, error) {
	return 0, errors.ErrUnsupported
}

// ChangeMappings removes some addresses from a layer's table, and then adds or replaces entries.
// The error may be [ErrNotFound], [ErrOwner] or [Problems].
func (s *Store) ChangeMappings(ctx context.Context, tenant, network, layer, owner, table string, put []MappingEntry, remove []netip.Addr) (Revision, error) {
	return 0, errors.ErrUnsupported
}

// SetHealth records what a backend's check has found. It does nothing if there is no such backend.
func (s *Store) SetHealth(ctx context.Context, networkID int64, balancer string, portID int64, healthy bool) error {
	return errors.ErrUnsupported
}

// GrantNATPorts says whether a port now has more than has ports of its source NAT.
func (s *Store) GrantNATPorts(ctx context.Context, networkID, portID int64, has int) (granted bool, err error) {
	return false, errors.ErrUnsupported
}
