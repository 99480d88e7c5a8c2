package hostproto

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/weftnet/weft/datapath/flow"
)

var errRange = errors.New("a number is out of range")

// EncodeActions returns the messages for a list of actions.
func EncodeActions(actions []flow.Action) (msgs []*Action) {
	for _, a := range actions {
		msgs = append(msgs, &Action{
			Kind: uint32(a.Kind), Field: uint32(a.Field), Reason: uint32(a.Reason), Port: uint32(a.Port),
			ValueHi: a.Value.Hi, ValueLo: a.Value.Lo, MaskHi: a.Mask.Hi, MaskLo: a.Mask.Lo,
		})
	}
	return msgs
}

// DecodeActions returns the actions, which are still to be validated.
func DecodeActions(msgs []*Action) (actions []flow.Action) {
	for _, a := range msgs {
		action := flow.Action{
			Kind: flow.ActionKind(a.Kind), Field: flow.Field(a.Field), Reason: flow.Reason(a.Reason), Port: flow.Port(a.Port),
			Value: flow.Value{Hi: a.ValueHi, Lo: a.ValueLo}, Mask: flow.Value{Hi: a.MaskHi, Lo: a.MaskLo},
		}
		if max(a.Kind, a.Field, a.Reason) > math.MaxUint8 {
			action.Kind = 0 // which is not valid
		}
		actions = append(actions, action)
	}
	return actions
}

func encodeMatch(m flow.Match) []byte {
	match, err := m.MarshalBinary()
	if err != nil {
		return []byte{0} // no host accepts this, whereas an empty match selects everything
	}
	return match
}

// EncodeRule returns the message for a valid rule of the given switch.
func EncodeRule(switchID int64, r flow.Rule) *Rule {
	return &Rule{
		Switch: switchID, Table: uint32(r.Table), Priority: uint32(r.Priority), Match: encodeMatch(r.Match),
		Meter: uint32(r.Meter), Actions: EncodeActions(r.Actions), ClearDeferred: r.ClearDeferred,
		Deferred: EncodeActions(r.Deferred), Goto: uint32(r.Goto), Cookie: r.Cookie, Origin: r.Origin,
		IdleTimeout: int64(r.IdleTimeout), HardTimeout: int64(r.HardTimeout), Note: []byte(r.Note),
	}
}

// Decode returns the rule, or the reason why it is not valid.
func (x *Rule) Decode() (flow.Rule, error) {
	r := flow.Rule{
		Table: uint8(x.Table), Priority: uint16(x.Priority),
		Meter: flow.MeterID(x.Meter), Actions: DecodeActions(x.Actions), ClearDeferred: x.ClearDeferred,
		Deferred: DecodeActions(x.Deferred), Goto: uint8(x.Goto), Cookie: x.Cookie, Origin: x.Origin,
		IdleTimeout: time.Duration(x.IdleTimeout), HardTimeout: time.Duration(x.HardTimeout), Note: string(x.Note),
	}
	err := r.Match.UnmarshalBinary(x.Match)
	if max(x.Table, x.Goto) > math.MaxUint8 || x.Priority > math.MaxUint16 {
		err = errRange
	}
	if err = errors.Join(err, r.Validate()); err != nil {
		return r, fmt.Errorf("rule (%v): %w", r, err)
	}
	return r, nil
}

// EncodeGroup returns the message for a group of the given switch.
func EncodeGroup(switchID int64, g flow.Group) *Group {
	msg := &Group{Switch: switchID, Id: uint32(g.ID), Type: uint32(g.Type), Note: []byte(g.Note)}
	for _, b := range g.Buckets {
		msg.Buckets = append(msg.Buckets, &Group_Bucket{
			Actions: EncodeActions(b.Actions), Weight: uint32(b.Weight), WatchPort: uint32(b.WatchPort), WatchGroup: (*uint32)(b.WatchGroup),
		})
	}
	return msg
}

// Decode returns the group, or the reason why it is not valid.
func (x *Group) Decode() (flow.Group, error) {
	g := flow.Group{ID: flow.GroupID(x.Id), Type: flow.GroupType(min(x.Type, math.MaxUint8)), Note: string(x.Note)}
	for _, b := range x.Buckets {
		if b.Weight > math.MaxUint16 {
			return g, fmt.Errorf("group %d: %w", g.ID, errRange)
		}
		g.Buckets = append(g.Buckets, flow.Bucket{
			Actions: DecodeActions(b.Actions), Weight: uint16(b.Weight), WatchPort: flow.Port(b.WatchPort), WatchGroup: (*flow.GroupID)(b.WatchGroup),
		})
	}
	if err := g.Validate(); err != nil {
		return g, fmt.Errorf("group %d: %w", g.ID, err)
	}
	return g, nil
}

// EncodeMeter returns the message for a meter of the given switch.
func EncodeMeter(switchID int64, m flow.Meter) *Meter {
	msg := &Meter{Switch: switchID, Id: uint32(m.ID), PerPacket: m.PerPacket, Note: []byte(m.Note)}
	for _, b := range m.Bands {
		msg.Bands = append(msg.Bands, &Meter_Band{Rate: b.Rate, Burst: b.Burst, Remark: uint32(b.Remark)})
	}
	return msg
}

// Decode returns the meter, or the reason why it is not valid.
func (x *Meter) Decode() (flow.Meter, error) {
	m := flow.Meter{ID: flow.MeterID(x.Id), PerPacket: x.PerPacket, Note: string(x.Note)}
	for _, b := range x.Bands {
		m.Bands = append(m.Bands, flow.Band{Rate: b.Rate, Burst: b.Burst, Remark: uint8(min(b.Remark, math.MaxUint8))})
	}
	if err := m.Validate(); err != nil {
		return m, fmt.Errorf("meter %d: %w", m.ID, err)
	}
	return m, nil
}
