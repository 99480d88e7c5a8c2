package translate

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	of "github.com/weftnet/weft/datapath/openflow"
)

// Check reports why no OpenFlow 1.3 switch can run a valid rule, group or meter, in
// words for its tenant.
func Check[T flow.Rule | flow.Group | flow.Meter](thing T) error {
	switch t := any(&thing).(type) {
	case *flow.Rule:
		if _, err := draftRule(t); err != nil {
			return err
		}
		if actions := len(t.Actions) + len(t.Deferred); actions > 100 || len(t.Note)+len(t.Origin) > 1000 {
			return checkSize(proto.Size(hostproto.EncodeRule(0, *t)) + actions*maxActionBytes)
		}
	case *flow.Group:
		size := 0
		for i, b := range t.Buckets {
			if _, err := draftBucket(b.Actions); err != nil {
				return fmt.Errorf("bucket %d: %w", i, err)
			}
			size += 16 + len(b.Actions)*maxActionBytes
		}
		return checkSize(max(size, proto.Size(hostproto.EncodeGroup(0, *t))))
	case *flow.Meter:
		return checkSize(len(t.Note))
	}
	return nil
}

// CheckPacketOut is Check for a packet-out's valid actions.
func CheckPacketOut(actions []flow.Action) error {
	_, err := draftPacketOut(actions, nil)
	return err
}

const maxActionBytes = 32

func checkSize(size int) error {
	const rest = 1024 // headers, the match and the other instructions
	if size+rest > of.MaxEntry {
		return errTooLarge
	}
	return nil
}

// A draft is a rule in OpenFlow's words, but for where it is and where it sends.
type draft struct {
	match          of.Match // on the frame alone
	metadata, mask uint64   // the in-port and the tenant's bits
	apply, write   list
	set, setMask   uint64 // the metadata that it writes
	drops          bool
}

// A list is converted actions. Its outputs and groups are still virtual.
type list = of.Actions

// portAnswer stands for flow.Answer among outputs.
const portAnswer = flow.PortController &^ 0x10

func draftRule(r *flow.Rule) (d draft, err error) {
	switch {
	case max(r.Table, r.Goto) > maxTenantTable:
		return d, fmt.Errorf("on an OpenFlow switch, tables are numbered 0 to %d", maxTenantTable)
	case r.Priority == reservedPriority:
		return d, fmt.Errorf("on an OpenFlow switch, priority %d is reserved; use any other", reservedPriority)
	}
	if err := d.convertMatch(r.Match); err != nil {
		return d, err
	}
	shape := shapeOf(r.Match)
	for _, a := range r.Actions {
		switch {
		case a.Kind == flow.ActionDrop:
			d.drops = true
			return d, nil
		case a.Kind == flow.ActionSet && a.Field == flow.Metadata:
			if a.Value.Lo&a.Mask.Lo&^tenantMask != 0 {
				return d, fmt.Errorf("%v: %w", a, errMetadata)
			}
			d.set, d.setMask = d.set&^a.Mask.Lo|a.Value.Lo&a.Mask.Lo, (d.setMask|a.Mask.Lo)&tenantMask
			continue
		case d.setMask != 0 && (a.Kind == flow.ActionGroup || a.Port == flow.PortController):
			return d, fmt.Errorf("%v: an OpenFlow switch sets metadata only after a rule's other actions; put that last", a)
		}
		converted, err := shape.convert(a)
		if err != nil {
			return d, err
		}
		d.apply = append(d.apply, converted)
	}
	if len(r.Deferred) > 0 {
		d.write, err = shape.convertSet(asSet(r.Deferred))
	}
	return d, err
}

var errMetadata = fmt.Errorf("on an OpenFlow switch, metadata has only its low %d bits", tenantBits)

func (d *draft) convertMatch(m flow.Match) (err error) {
	for t := range m.Terms() {
		switch {
		case t.IsRange():
			return fmt.Errorf("an OpenFlow switch cannot match a range of %v; use a rule for each port", t.Field)
		case slices.Contains(rareFields, t.Field):
			return fmt.Errorf("matching %v: %w", t.Field, errRare)
		case t.Field == flow.Metadata && t.Value.Lo&^tenantMask != 0:
			return errMetadata
		case t.Field == flow.Metadata:
			d.metadata, d.mask = d.metadata|t.Value.Lo, d.mask|t.Mask.Lo&tenantMask
		case t.Field != flow.InPort:
		case t.Mask != t.Field.Mask():
			return errors.New("an OpenFlow switch cannot match in_port under a mask; use a rule for each port")
		case t.Value.Lo == uint64(flow.PortController): // a packet-out from no port
			d.mask |= portMask
		case t.Value.Lo > maxPort:
			return fmt.Errorf("a pinned switch's ports are numbered up to %d", maxPort)
		default:
			d.metadata, d.mask = at(d.metadata, flow.Port(t.Value.Lo)), d.mask|portMask
		}
	}
	if d.match, err = of.MatchFrom(m); err != nil {
		return fmt.Errorf("%w; match without that field or its mask, or do not pin the switch", err)
	}
	d.match = slices.DeleteFunc(d.match, func(o of.OXM) bool { return o.Field == of.InPort || o.Field == of.Metadata })
	return nil
}

func draftPacketOut(actions []flow.Action, frame []byte) (list, error) {
	shape, converted := shapeOfFrame(frame), make(list, 0, len(actions))
	for _, a := range actions {
		if a.Kind == flow.ActionDrop {
			break
		}
		if a.Kind == flow.ActionAnswer { // which is only for an endpoint's own frames
			continue
		}
		if action, err := shape.convert(a); err == nil {
			converted = append(converted, action)
		} else if !errors.Is(err, errLacks) { // an action on a missing header does nothing
			return nil, err
		}
	}
	return converted, nil
}

// draftBucket converts a bucket, which on a switch is an action set.
func draftBucket(actions []flow.Action) (list, error) {
	if i := slices.IndexFunc(actions, func(a flow.Action) bool { return a.Kind == flow.ActionDrop }); i >= 0 {
		actions = actions[:i]
	}
	if !slices.Equal(actions, asSet(actions)) {
		return nil, errors.New("an OpenFlow switch runs a bucket as an action set; give it each action once, " +
			"in the order pop, push, decrement, set, and then one output or group")
	}
	return (&shape{trusting: true}).convertSet(actions)
}

// setOrder is the order in which an action set runs (section 5.10).
var setOrder = []flow.ActionKind{
	flow.ActionCopyTTLIn, flow.ActionPopVLAN, flow.ActionPopMPLS, flow.ActionPopPBB, flow.ActionPushMPLS, flow.ActionPushPBB,
	flow.ActionPushVLAN, flow.ActionCopyTTLOut, flow.ActionDecTTL, flow.ActionDecMPLSTTL, flow.ActionSet,
	flow.ActionAnswer, flow.ActionDrop, flow.ActionGroup, flow.ActionOutput,
}

// asSet returns what runs, in order, when the actions are written to an empty set.
func asSet(actions []flow.Action) (set []flow.Action) {
	for _, a := range actions {
		set = append(slices.DeleteFunc(set, func(o flow.Action) bool { return o.Kind == a.Kind && o.Field == a.Field }), a)
	}
	slices.SortStableFunc(set, func(a, b flow.Action) int {
		return cmp.Compare(slices.Index(setOrder, a.Kind), slices.Index(setOrder, b.Kind))
	})
	if i := slices.IndexFunc(set, func(a flow.Action) bool { return a.Kind == flow.ActionGroup }); i >= 0 {
		return set[:i+1] // a group takes the output's place
	}
	return set
}
