package schema

import (
	"context"
	"errors"
)

var errUnbuilt = errors.New("the fabric's tables are not there yet")

// Fabric returns the physical side, with what is reserved on it.
func (s *Store) Fabric(ctx context.Context) (*Fabric, error) { return &Fabric{}, nil }

// Cabling is [Store.Fabric] without what is reserved, and is cheap.
func (s *Store) Cabling(ctx context.Context) (*Fabric, error) { return &Fabric{}, nil }

// Switch returns the OpenFlow switch that is declared with a datapath id, or [ErrNotFound].
func (s *Store) Switch(ctx context.Context, dpid uint64) (Host, error) { return Host{}, ErrNotFound }

// ConnectSwitch records that a switch has connected.
func (s *Store) ConnectSwitch(ctx context.Context, id int64, plain bool) error { return errUnbuilt }

// Observe records what a controller has seen.
func (s *Store) Observe(ctx context.Context, o Observation) error { return nil }

// DrainNode empties a node, or puts it back in use.
func (s *Store) DrainNode(ctx context.Context, name string, drained bool) (DrainResult, error) {
	return DrainResult{}, errUnbuilt
}

// DrainLink does the same for a link.
func (s *Store) DrainLink(ctx context.Context, id int64, drained bool) (DrainResult, error) {
	return DrainResult{}, errUnbuilt
}
