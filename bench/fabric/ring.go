package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/weftnet/weft/bench/internal/lab"
	"github.com/weftnet/weft/schema"
)

const ringSize = 4

// A ring is four switches or hosts, with two tenants from the first to the third.
type ring struct {
	*lab.Lab
	nodes        []*lab.Host
	acme, globex lab.Line
	length       time.Duration
	congestion   string
	cable        schema.Bandwidth
	record       func(quantity, float64)
}

// start builds the ring of switches, or of hosts that run the datapath of that name.
func (r *ring) start(ctx context.Context, name string) error {
	for _, h := range r.Hosts {
		h.NoUnderlay, r.nodes = true, append(r.nodes, h)
	}
	for len(r.nodes) < ringSize {
		s, err := r.AddSwitch(ctx)
		if err != nil {
			return err
		}
		r.nodes = append(r.nodes, s.Host)
	}
	offload, target := lab.OffloadOff, "tcp:"+r.OpenFlowAddr()
	if name == "ebpf" {
		offload = lab.OffloadAuto
	}
	r.ControllerFlags = []string{"--openflow", target}
	if err := errors.Join(r.AddRing(r.nodes...), r.StartWeft(ctx, offload)); err != nil {
		return err
	}
	err := errors.Join(r.Apply(ctx, r.Fabric()), r.addTenant(&r.acme, "acme"), r.addTenant(&r.globex, "globex"))
	for _, s := range r.Switches {
		err = errors.Join(err, s.Dial(ctx, target))
	}
	for _, h := range r.Hosts {
		if status, failure := h.Status(ctx); status.Datapath != name {
			err = errors.Join(err, failure, fmt.Errorf("%s runs the %s datapath: %s", h.Name, status.Datapath, status.DatapathReason))
		}
	}
	if err != nil {
		return err
	}
	if err := r.AwaitFabric(ctx); err != nil {
		return err
	}
	return r.Apply(ctx, r.acme.Spec(), r.globex.Spec())
}

// addTenant gives a tenant three switches, of which the middle one is free to move.
func (r *ring) addTenant(l *lab.Line, name string) error {
	a, err1 := r.nodes[0].AddGuest("a", 11)
	b, err2 := r.nodes[2].AddGuest("b", 12)
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	*l = lab.Line{Tenant: name, A: a, B: b, Nodes: []string{a.Host.Name, lab.Anywhere, b.Host.Name}, Spread: true}
	return errors.Join(a.Learn(b), b.Learn(a))
}

// firstWire returns the wire by which acme's packets leave the first node.
func (r *ring) firstWire(ctx context.Context) (*lab.Wire, error) {
	paths, err := r.Paths(ctx, r.acme.Tenant)
	for _, p := range paths {
		if p.Ends[0] == "s1:2" {
			return r.WireOf(p.Hops[0]), nil
		}
	}
	return nil, errors.Join(err, errors.New("acme has no path from s1"))
}

// sleep waits, unless ctx ends.
func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
