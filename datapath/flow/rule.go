package flow

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// MaxTable is the number of a switch's last table.
const MaxTable = 253

// A Rule is one entry of a table. Of the rules that match a packet, the one
// with the highest priority runs; when none matches, the packet is dropped.
//
// Its instructions run in the order of the fields below, as in OpenFlow.
type Rule struct {
	Table    uint8
	Priority uint16
	Match    Match

	// Meter, unless it is zero, may drop or mark the packet.
	Meter MeterID
	// Actions run at once, in order.
	Actions []Action
	// ClearDeferred empties the packet's action set, and Deferred adds to it. The
	// set holds one action of each kind, or for Set of each field. It runs when a
	// rule has no Goto, in OpenFlow's order: TTL inwards, pops, pushes, TTL
	// outwards, decrements, sets, then the group or else the output.
	ClearDeferred bool
	Deferred      []Action
	// Goto is a later table in which the packet goes on, or zero to end here.
	Goto uint8

	// The controller removes a rule that no host has used for IdleTimeout, or
	// that is older than HardTimeout, and tells the app. Zero means never.
	IdleTimeout, HardTimeout time.Duration
	// Cookie is the app's own. It comes back with the rule's packet-ins.
	Cookie uint64
	// Origin says, for people, why the rule exists: "endpoint web".
	Origin string
	// Note is any bytes that the app wants back when it inherits the rule.
	Note string
}

// A RuleID is what tells a rule from the others of its switch or layer. Adding
// a rule replaces the one that has the same ID.
type RuleID struct {
	Table    uint8
	Priority uint16
	Match    Match
}

// ID returns the rule's identity.
func (r Rule) ID() RuleID { return RuleID{r.Table, r.Priority, r.Match} }

// Equal reports whether two rules are the same in every field.
func (r Rule) Equal(o Rule) bool {
	return r.ID() == o.ID() && r.Meter == o.Meter && r.ClearDeferred == o.ClearDeferred && r.Goto == o.Goto &&
		r.IdleTimeout == o.IdleTimeout && r.HardTimeout == o.HardTimeout && r.Cookie == o.Cookie && r.Origin == o.Origin &&
		r.Note == o.Note && slices.Equal(r.Actions, o.Actions) && slices.Equal(r.Deferred, o.Deferred)
}

// Validate reports why a switch would refuse the rule.
func (r Rule) Validate() error {
	switch {
	case r.Table > MaxTable || r.Goto > MaxTable:
		return fmt.Errorf("tables are numbered 0 to %d", MaxTable)
	case r.Goto != 0 && r.Goto <= r.Table:
		return fmt.Errorf("a rule in table %d can go only to a later table, not %d", r.Table, r.Goto)
	case r.Meter > MaxMeter:
		return fmt.Errorf("no meter can have the number %d", r.Meter)
	case r.IdleTimeout < 0 || r.HardTimeout < 0:
		return errors.New("a timeout is negative")
	}
	if err := r.Match.Validate(); err != nil {
		return err
	}
	return errors.Join(validateActions(r.Actions, false), validateActions(r.Deferred, false))
}

// Instructions describes what the rule does.
func (r Rule) Instructions() string {
	var steps []string
	if r.Meter != 0 {
		steps = append(steps, fmt.Sprint("meter ", r.Meter))
	}
	for _, a := range r.Actions {
		steps = append(steps, a.String())
	}
	if r.ClearDeferred {
		steps = append(steps, "clear")
	}
	for _, a := range r.Deferred {
		steps = append(steps, "defer "+a.String())
	}
	if r.Goto != 0 {
		steps = append(steps, fmt.Sprint("goto ", r.Goto))
	}
	if steps == nil {
		return "no action"
	}
	return strings.Join(steps, ", ")
}

func (r Rule) String() string {
	return fmt.Sprintf("table %d priority %d: %v -> %s", r.Table, r.Priority, r.Match, r.Instructions())
}
