package translate

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	of "github.com/weftnet/weft/datapath/openflow"
)

// A shape is what is known of the headers that a list of actions works on. On a host
// an action on a missing header does nothing. A switch refuses a rule that might have
// one (section 7.2.5), and each switch has its own way with a bucket that does.
type shape struct {
	match    flow.Match // until key and known are needed
	key      flow.Key
	known    flow.Key
	tags     int  // at least
	trusting bool // nothing can be known, as in a bucket
}

var errLacks = errors.New("an OpenFlow switch needs the rule to match on the header that this changes")

func shapeOf(m flow.Match) shape { return shape{match: m} }

func (s *shape) learn(f flow.Field, value uint64) {
	s.key.SetUint(f, value)
	s.known.Set(f, f.Mask())
}

// shapeOfFrame returns the shape of a packet-out. It does not look past IPv6 extension headers.
func shapeOfFrame(frame []byte) (s shape) {
	rest := frame[min(12, len(frame)):]
	for ; len(rest) >= 2; rest = rest[min(4, len(rest)):] {
		ethType := binary.BigEndian.Uint16(rest)
		if s.learn(flow.EthType, uint64(ethType)); ethType == flow.EthVLAN || ethType == flow.EthQinQ {
			s.tags++
			continue
		}
		if ethType == flow.EthIPv4 && len(rest) >= 2+20 {
			s.learn(flow.IPProto, uint64(rest[2+9]))
		} else if ethType == flow.EthIPv6 && len(rest) > 2+40 {
			s.learn(flow.IPProto, uint64(rest[2+6]))
			s.learn(flow.ICMPType, uint64(rest[2+40]))
		}
		break
	}
	return s
}

func (s *shape) has(f flow.Field) bool {
	if f == flow.VLANID || f == flow.VLANPCP {
		return s.tags > 0 || s.trusting
	}
	var needed flow.Key
	return s.key.Has(f, &needed) && needed.AndNot(&s.known) == flow.Key{} || s.trusting
}

func isOutput(a flow.Action) bool {
	return a.Kind == flow.ActionOutput || a.Kind == flow.ActionGroup || a.Kind == flow.ActionAnswer
}

// convert takes any action but a drop.
func (s *shape) convert(a flow.Action) (of.Action, error) {
	switch a.Kind {
	case flow.ActionOutput:
		return output(a.Port), nil
	case flow.ActionAnswer:
		return output(portAnswer), nil
	case flow.ActionGroup:
		return toGroup(uint32(a.Group())), nil
	}
	return s.edit(a)
}

func (s *shape) convertSet(actions []flow.Action) (out list, err error) {
	for _, a := range actions {
		if a.Kind == flow.ActionAnswer || a.Kind == flow.ActionDrop {
			return nil, fmt.Errorf("%v: an OpenFlow switch has that only among a rule's own actions", a)
		}
		converted, err := s.convert(a)
		if err != nil {
			return nil, err
		}
		out = append(out, converted)
	}
	return out, nil
}

// needs is a field of the header on which each action works.
var needs = map[flow.ActionKind]flow.Field{
	flow.ActionDecTTL: flow.IPTTL, flow.ActionPopVLAN: flow.VLANID,
	flow.ActionPopMPLS: flow.MPLSLabel, flow.ActionDecMPLSTTL: flow.MPLSLabel,
}

// What OpenFlow 1.3 has and Open vSwitch lacks is refused at once, and for every switch,
// so that a virtual switch can move to any of them.
var (
	rareActions = []flow.ActionKind{flow.ActionPushPBB, flow.ActionPopPBB, flow.ActionCopyTTLIn, flow.ActionCopyTTLOut}
	rareFields  = []flow.Field{flow.PBBISID, flow.IPv6ExtHdr}

	errRare = errors.New("not every OpenFlow switch has that; do without it, or pin the switch on a host")
)

// edit converts an action that changes the frame, and follows what it does.
func (s *shape) edit(a flow.Action) (none of.Action, err error) {
	if slices.Contains(rareActions, a.Kind) || a.Kind == flow.ActionSet && slices.Contains(rareFields, a.Field) {
		return none, fmt.Errorf("%v: %w", a, errRare)
	}
	for t := range s.match.Terms() {
		s.key.Set(t.Field, t.Value)
		if s.known.Set(t.Field, t.Mask); t.Field == flow.VLANID && t.Value.Lo&flow.VLANPresent != 0 {
			s.tags = 1
		}
	}
	s.match = flow.Match{}
	needed := needs[a.Kind]
	if a.Kind == flow.ActionSet {
		if needed = a.Field; a.Field == flow.VLANID {
			a.Value.Lo, a.Mask.Lo = a.Value.Lo|flow.VLANPresent, a.Mask.Lo|flow.VLANPresent
		}
		switch {
		case a.Field == flow.Metadata:
			return none, fmt.Errorf("%v: an OpenFlow switch has that only among a rule's own actions", a)
		case a.Mask != a.Field.Mask():
			return none, fmt.Errorf("%v: an OpenFlow switch sets only whole fields", a)
		}
	}
	if needed != 0 && !s.has(needed) {
		return none, fmt.Errorf("%v: %w", a, errLacks)
	}
	converted, err := of.ActionsFrom([]flow.Action{a}, of.Match{exactly(of.IPProto, s.key.Uint(flow.IPProto))})
	if err != nil {
		return none, fmt.Errorf("%v: an OpenFlow switch must know the protocol to set that; do it in a rule that matches ip_proto", a)
	}
	switch a.Kind {
	case flow.ActionPushVLAN:
		s.tags++
	case flow.ActionPopVLAN:
		s.tags--
	case flow.ActionPushMPLS, flow.ActionPopMPLS:
		s.known = flow.Key{}
		s.learn(flow.EthType, a.Value.Lo)
	}
	return converted[0], nil
}
