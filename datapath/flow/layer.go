package flow

import (
	"errors"
	"fmt"
	"slices"
)

// A Layer is the provider's policy on an endpoint's port, outside the reach of
// the tenant's app. A port's layers run in order on packets from the guest,
// and in reverse order on packets to it. Their rules may rewrite and drop, but not output.
type Layer struct {
	Name string
	// Out and In are one table each, for packets from the guest and to it. A packet
	// passes unless its rule drops it or no rule matches. A table without rules passes all.
	Out, In []Rule

	// Groups come after those tables, seen from the guest. In either direction a packet is
	// looked up in each group in turn, until its rule there is final. The last rule that it
	// has met then runs. One that has met none passes.
	Groups []RuleGroup
	// Stateful has the groups judge connections: a reply passes if a packet from the side
	// that opened its connection would pass now. So do ICMP errors about a connection, and
	// the later fragments of a packet that has passed. A stateful layer's groups cannot rewrite.
	Stateful bool
}

// A RuleGroup is a list of rules for each direction, of which the first that matches counts.
type RuleGroup struct {
	Name string
	// Shared says that the rules are those of the network's group of that name, which cannot
	// rewrite. While the network has none, the layer drops what reaches the group.
	Shared  bool
	Out, In []LayerRule
}

// A LayerRule is one rule of a group.
type LayerRule struct {
	Match Match
	// SrcSet and DstSet, unless they are empty, name address sets of the network that must
	// have an IP packet's source and destination. A set that is missing drops the packet.
	SrcSet, DstSet string

	Actions []Action
	// Reject answers a packet that the actions drop with a TCP reset or an ICMP error.
	Reject bool
	// Final spares the later groups.
	Final bool
	// Log reports each packet that meets the rule. Unless the rule drops, that is only those
	// that would open a connection, or belong to none.
	Log bool

	// Cookie names the counter that the rule adds to, within its group and direction.
	Cookie uint64
	// Origin says, for people, why the rule exists.
	Origin string
}

// Drops reports whether the rule drops its packets.
func (r *LayerRule) Drops() bool {
	return slices.ContainsFunc(r.Actions, func(a Action) bool { return a.Kind == ActionDrop })
}

// Validate reports why a host would refuse the layer.
func (l *Layer) Validate() error {
	err := l.validateTables()
	for i := 0; err == nil && i < len(l.Groups); i++ {
		g := &l.Groups[i]
		if g.Shared && len(g.Out)+len(g.In) > 0 {
			err = fmt.Errorf("group %q is shared, and has rules of its own", g.Name)
		} else {
			err = g.Validate(!l.Stateful)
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

// Validate reports why a host would refuse the group, in a place where it may rewrite or not.
func (g *RuleGroup) Validate(rewrites bool) error {
	for _, rules := range [][]LayerRule{g.Out, g.In} {
		for i := range rules {
			if err := rules[i].validate(rewrites); err != nil {
				return fmt.Errorf("group %q: rule (%v): %w", g.Name, &rules[i], err)
			}
		}
	}
	return nil
}

func (r *LayerRule) validate(rewrites bool) error {
	switch edits := slices.ContainsFunc(r.Actions, func(a Action) bool { return a.Kind != ActionDrop }); {
	case slices.ContainsFunc(r.Actions, sends):
		return errors.New("a layer only rewrites and drops")
	case edits && !rewrites:
		return errors.New("a group that is shared, or in a stateful layer, cannot rewrite")
	case r.Reject && (edits || len(r.Actions) == 0):
		return errors.New("a rule that rejects must drop, and do nothing else")
	}
	return errors.Join(r.Match.Validate(), validateActions(r.Actions, false))
}

func (r *LayerRule) String() string {
	text, does := r.Match.String(), "allow"
	if r.SrcSet != "" {
		text += " src in " + r.SrcSet
	}
	if r.DstSet != "" {
		text += " dst in " + r.DstSet
	}
	if r.Reject {
		does = "reject"
	} else if len(r.Actions) > 0 {
		does = Rule{Actions: r.Actions}.Instructions()
	}
	return text + " -> " + does
}
