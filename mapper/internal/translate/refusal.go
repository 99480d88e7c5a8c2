package translate

import (
	"github.com/weftnet/weft/datapath/hostproto"
	of "github.com/weftnet/weft/datapath/openflow"
)

// Blame adds to u the tenant's rule, group or meter for which the switch refused
// Messages[i], unless the switch may take it another time. Call it before Undo.
func (c *Change) Blame(i int, code of.Code, u *hostproto.Update) {
	if i < 0 || i >= len(c.effects) || !lasting(code) {
		return
	}
	e := c.effects[i]
	if e.entry != nil && e.entry.rule != nil {
		u.Rules = append(u.Rules, hostproto.EncodeRule(e.entry.rule.sw, e.entry.rule.Rule))
	}
	if e.thing == nil {
		return
	}
	t := e.thing.tally
	if g := c.network.groups[keyed{t.sw, t.id}]; g != nil && t.kind == hostproto.Counter_KIND_GROUP {
		u.Groups = append(u.Groups, hostproto.EncodeGroup(t.sw, *g))
	}
	if m := c.network.meters[keyed{t.sw, t.id}]; m != nil && t.kind == hostproto.Counter_KIND_METER {
		u.Meters = append(u.Meters, hostproto.EncodeMeter(t.sw, *m))
	}
}

// lasting reports whether an error is about what a message says, and not about what the
// switch holds or has room for (section 7.4.4).
func lasting(code of.Code) bool {
	const (
		badAction, badInstruction, badMatch, groupFailed, meterFailed = 2, 3, 4, 6, 12

		outOfMeters of.Code = meterFailed<<16 | 10
	)
	switch code {
	case of.ErrActionGroup, of.ErrGroupExists, of.ErrOutOfGroups, of.ErrGroupUnknown, of.ErrGroupChained,
		of.ErrMeterExists, of.ErrMeterInvalid, of.ErrMeterUnknown, outOfMeters:
		return false
	}
	switch code >> 16 {
	case badAction, badInstruction, badMatch, groupFailed, meterFailed:
		return true
	}
	return false
}
