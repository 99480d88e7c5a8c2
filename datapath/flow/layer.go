package flow

import (
	"errors"
	"fmt"
	"slices"
)

// A Layer is the provider's policy on an endpoint's port, outside the reach of
// the tenant's app. A port's layers run in order on packets from the guest,
// and in reverse order on packets to it.
type Layer struct {
	Name string
	// Owner says, for people, who made it. Empty is the provider.
	Owner string
	// Out and In are one table each, for packets from the guest and to it. Their rules rewrite
	// and drop. A packet that matches none is dropped, but a table without rules passes all.
	Out, In []Rule

	// Groups come after those tables, seen from the guest. In either direction a packet is
	// looked up in each group in turn, until its rule there is final. The last rule that it
	// has met then runs. One that has met none passes.
	Groups []RuleGroup
	// Stateful has the groups judge all connections: a reply passes if a packet from the side
	// that opened its connection would pass now. So do ICMP errors about a connection, and
	// the later fragments of a packet that has passed. What fits no connection is dropped.
	Stateful bool
	// Selective tracks only the connections that the layer's stateful rules open, and judges
	// all other packets one by one. In a layer that is neither, such a rule drops its packets.
	Selective bool
}

// A RuleGroup is a list of rules for each direction, of which the first that matches counts.
type RuleGroup struct {
	Name string
	// Shared says that the rules are those of the network's group of that name. While the
	// network has none, the layer drops what reaches the group.
	Shared  bool
	Out, In []LayerRule
}

// Validate reports why a host would refuse the layer.
func (l *Layer) Validate() error {
	err := l.validateTables()
	if l.Stateful && l.Selective {
		err = errors.New("it cannot be both stateful and selective")
	}
	for i := 0; err == nil && i < len(l.Groups); i++ {
		g := &l.Groups[i]
		if g.Shared && len(g.Out)+len(g.In) > 0 {
			err = fmt.Errorf("group %q is shared, and has rules of its own", g.Name)
		} else {
			err = g.Validate()
		}
	}
	if err != nil {
		return fmt.Errorf("layer %q: %w", l.Name, err)
	}
	return nil
}

func (l *Layer) validateTables() error {
	for _, rules := range [][]Rule{l.Out, l.In} {
		for _, r := range rules {
			err := r.Validate()
			if err == nil && (r.Table != 0 || r.Goto != 0 || r.Meter != 0 || len(r.Deferred) > 0 || slices.ContainsFunc(r.Actions, sends)) {
				err = errors.New("a layer has one table, and only rewrites and drops")
			}
			if err != nil {
				return fmt.Errorf("rule (%v): %w", r, err)
			}
		}
	}
	return nil
}

func sends(a Action) bool {
	return a.Kind == ActionOutput || a.Kind == ActionAnswer || a.Kind == ActionGroup
}

// Validate reports why a host would refuse the group.
func (g *RuleGroup) Validate() error {
	for i, rules := range [][]LayerRule{g.Out, g.In} {
		for j := range rules {
			if err := rules[j].validate(i == 1); err != nil {
				return fmt.Errorf("group %q: rule (%v): %w", g.Name, &rules[j], err)
			}
		}
	}
	return nil
}

// A LayerMeter holds the packets of the rules that name it to a rate, by dropping the rest.
// Rates are in bits a second, and count Ethernet headers.
type LayerMeter struct {
	Name string
	Cap  uint64 // zero for none of its own
	// Pool, unless it is empty, names what the meter shares with the network's others on its
	// host. They all give it the same PoolCap. Each gets what is Reserved for it, if it can use
	// that, and of the rest a share by its Weight. Zero weighs as much as one.
	Pool              string
	PoolCap, Reserved uint64
	Weight            uint32
}

// Validate reports why a host would refuse the meter.
func (m *LayerMeter) Validate() error {
	switch {
	case m.Name == "":
		return errors.New("a meter needs a name")
	case m.Pool == "" && (m.Cap == 0 || m.PoolCap != 0 || m.Reserved != 0), m.Pool != "" && m.PoolCap == 0:
		return fmt.Errorf("meter %q needs a cap, or a pool that has one", m.Name)
	case max(m.Cap, m.PoolCap, m.Reserved) > MaxMeterRate:
		return fmt.Errorf("meter %q has a rate above %d bit/s", m.Name, uint64(MaxMeterRate))
	}
	return nil
}

// MaxMeterRate is the highest rate of a LayerMeter.
const MaxMeterRate = 1e12
