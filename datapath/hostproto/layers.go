package hostproto

import (
	"cmp"
	"fmt"
	"net/netip"

	"github.com/weftnet/weft/datapath/flow"
)

// EncodeLayer returns the message for a valid layer.
func EncodeLayer(l flow.Layer) *Layer {
	encode := func(rules []flow.Rule) (msgs []*Rule) {
		for _, r := range rules {
			msgs = append(msgs, EncodeRule(0, r))
		}
		return msgs
	}
	msg := &Layer{Name: l.Name, Out: encode(l.Out), In: encode(l.In), Stateful: l.Stateful, Selective: l.Selective, Owner: l.Owner}
	for _, g := range l.Groups {
		msg.Groups = append(msg.Groups, EncodeRuleGroup(g))
	}
	return msg
}

// Decode returns the layer, or the reason why it is not valid.
func (x *Layer) Decode() (flow.Layer, error) {
	var failed error
	decode := func(msgs []*Rule) (rules []flow.Rule) {
		for _, msg := range msgs {
			r, err := msg.Decode()
			rules, failed = append(rules, r), cmp.Or(failed, err)
		}
		return rules
	}
	l := flow.Layer{Name: x.Name, Out: decode(x.Out), In: decode(x.In), Stateful: x.Stateful, Selective: x.Selective, Owner: x.Owner}
	for _, msg := range x.Groups {
		g, err := msg.decode()
		l.Groups, failed = append(l.Groups, g), cmp.Or(failed, err)
	}
	if failed != nil {
		return l, fmt.Errorf("layer %q: %w", x.Name, failed)
	}
	return l, l.Validate()
}

// EncodeRuleGroup returns the message for a valid group.
func EncodeRuleGroup(g flow.RuleGroup) *RuleGroup {
	encode := func(rules []flow.LayerRule) (msgs []*LayerRule) {
		for i := range rules {
			msgs = append(msgs, encodeLayerRule(&rules[i]))
		}
		return msgs
	}
	return &RuleGroup{Name: g.Name, Shared: g.Shared, Out: encode(g.Out), In: encode(g.In)}
}

// Decode returns a group that a network's layers share, or the reason why it is not valid.
func (x *RuleGroup) Decode() (flow.RuleGroup, error) {
	g, err := x.decode()
	if err != nil {
		return g, err
	}
	return g, g.Validate()
}

func (x *RuleGroup) decode() (_ flow.RuleGroup, failed error) {
	decode := func(msgs []*LayerRule) []flow.LayerRule {
		rules := make([]flow.LayerRule, len(msgs))
		for i, msg := range msgs {
			if err := msg.decode(&rules[i]); err != nil && failed == nil {
				failed = fmt.Errorf("group %q: %w", x.Name, err)
			}
		}
		return rules
	}
	g := flow.RuleGroup{Name: x.Name, Shared: x.Shared, Out: decode(x.Out), In: decode(x.In)}
	return g, failed
}

// EncodeAddressSet returns the message for a set of valid prefixes.
func EncodeAddressSet(name string, prefixes []netip.Prefix) *AddressSet {
	msg := &AddressSet{Name: name, Prefixes: make([][]byte, len(prefixes))}
	for i, p := range prefixes {
		msg.Prefixes[i], _ = p.MarshalBinary() // it cannot fail
	}
	return msg
}

// Decode returns the set's prefixes, or the reason why one is not valid.
func (x *AddressSet) Decode() ([]netip.Prefix, error) {
	prefixes := make([]netip.Prefix, len(x.Prefixes))
	for i, encoded := range x.Prefixes {
		if prefixes[i].UnmarshalBinary(encoded) != nil || !prefixes[i].IsValid() {
			return nil, fmt.Errorf("address set %q: %x is no prefix", x.Name, encoded)
		}
	}
	return prefixes, nil
}
