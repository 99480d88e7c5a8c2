package pipeline

import (
	"cmp"
	"fmt"
	"time"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/police"
)

// This file is the life of the meters that layers' rules name.

// addMeters takes over those of the port that p replaces, which may be nil.
func (n *Network) addMeters(p, old *Port, msgs []*hostproto.LayerMeter) error {
	for _, msg := range msgs {
		spec, err := msg.Decode()
		if err != nil {
			return err
		} else if p.meters[spec.Name] != nil {
			return fmt.Errorf("it has two meters named %q", spec.Name)
		} else if p.meters == nil {
			p.meters = map[string]*meter{}
		}
		p.meterSpecs = append(p.meterSpecs, spec)
		if p.meters[spec.Name] = old.meterNamed(spec.Name); p.meters[spec.Name] == nil {
			p.meters[spec.Name] = &meter{reason: flow.DropRateLimit, name: spec.Name, policer: police.NewMeter(n.Meters)}
		}
	}
	return nil
}

// meterNamed returns one or nil. So may the port be.
func (p *Port) meterNamed(name string) *meter {
	if p == nil {
		return nil
	}
	return p.meters[name]
}

func (p *Port) openMeters() error {
	for _, spec := range p.meterSpecs {
		if err := p.meters[spec.Name].policer.Open(spec); err != nil {
			return fmt.Errorf("meter %q: %w", spec.Name, err)
		}
	}
	return nil
}

func (p *Port) closeMeters(but *Port) {
	for name, m := range p.meters {
		if but.meterNamed(name) != m {
			m.policer.Close()
		}
	}
}

// commitMeters follows the commit of a change's ports.
func (n *Network) commitMeters(c *Change) {
	changed := false
	for _, p := range c.OldPorts {
		changed = changed || p.meters != nil
	}
	for _, p := range c.NewPorts {
		for _, spec := range p.meterSpecs {
			p.meters[spec.Name].policer.Change(spec)
			changed = true
		}
	}
	if !changed {
		return
	}
	old := n.pools
	n.pools = map[string]*police.Pool{}
	for _, p := range n.ports {
		for _, spec := range p.meterSpecs {
			if spec.Pool == "" {
				continue
			}
			if n.pools[spec.Pool] == nil {
				n.pools[spec.Pool] = cmp.Or(old[spec.Pool], new(police.Pool))
				n.pools[spec.Pool].Members = nil
			}
			n.pools[spec.Pool].Members = append(n.pools[spec.Pool].Members, p.meters[spec.Name].policer)
		}
	}
}

// HasPools reports whether any meters share a cap.
func (n *Network) HasPools() bool { return len(n.pools) > 0 }

// SharePools sets the rates of those meters. It may not run together with itself or MeterCounters.
func (n *Network) SharePools(now time.Time) {
	for _, pool := range n.pools {
		pool.Share(now)
	}
}

// MeterCounters describes the ports' meters.
func (n *Network) MeterCounters() (all []*hostproto.MeterCounter) {
	for _, p := range n.ports {
		for name, m := range p.meters {
			rate, counts := m.policer.Read()
			all = append(all, &hostproto.MeterCounter{Port: p.ID, Meter: name, Rate: rate, PassedBytes: counts.Passed, DroppedBytes: counts.Dropped})
		}
	}
	return all
}
