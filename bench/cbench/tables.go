package main

import (
	"encoding/binary"
	"slices"

	"github.com/weftnet/weft/datapath/flow"
	of "github.com/weftnet/weft/datapath/openflow"
)

// tables hold the rules that look at no more than a frame's port and metadata. A frame
// from an unknown source meets no others on its way to the controller.
type tables map[uint8]map[pattern]map[pattern]*of.FlowMod // by mask, then value

type pattern struct{ port, metadata uint64 }

func (t tables) take(m *of.FlowMod) {
	var value, mask pattern
	for _, o := range m.Match {
		bits := ^uint64(0)
		if o.HasMask {
			bits = o.Mask.Lo
		}
		switch {
		case o.Class == of.ClassBasic && o.Field == of.InPort:
			value.port, mask.port = o.Value.Lo, bits
		case o.Class == of.ClassBasic && o.Field == of.Metadata:
			value.metadata, mask.metadata = o.Value.Lo, bits
		default:
			return
		}
	}
	if t[m.Table] == nil {
		t[m.Table] = map[pattern]map[pattern]*of.FlowMod{}
	}
	if t[m.Table][mask] == nil {
		t[m.Table][mask] = map[pattern]*of.FlowMod{}
	}
	if old := t[m.Table][mask][value]; m.Command <= of.FlowModifyStrict && (old == nil || old.Priority <= m.Priority) {
		t[m.Table][mask][value] = m
	}
}

func (t tables) lookUp(table uint8, p pattern) (best *of.FlowMod) {
	for mask, rules := range t[table] {
		if m := rules[pattern{p.port & mask.port, p.metadata & mask.metadata}]; m != nil && (best == nil || m.Priority > best.Priority) {
			best = m
		}
	}
	return best
}

// walk returns the packet-in, without its frame, that the rules make for a port, or nil.
func (t tables) walk(port flow.Port) *of.PacketIn {
	p := pattern{port: uint64(port)}
	for m := t.lookUp(0, p); m != nil; {
		rule := m
		m = nil
		for _, in := range rule.Instructions {
			switch in.Type {
			case of.ApplyActions:
				if registers, ok := toController(in.Actions); ok {
					match := of.Match{of.Basic(of.InPort, flow.Uint(p.port)), of.Basic(of.Metadata, flow.Uint(p.metadata))}
					return &of.PacketIn{Reason: of.ReasonAction, Table: rule.Table, Cookie: rule.Cookie, Match: append(match, registers...)}
				}
			case of.WriteMetadata:
				p.metadata = p.metadata&^in.Mask | in.Metadata&in.Mask
			case of.GotoTable:
				m = t.lookUp(in.Table, p)
			}
		}
	}
	return nil
}

// toController reports whether actions put the controller's port into one of Open
// vSwitch's registers, as Weft's outputs do, and returns the registers that they set.
func toController(actions of.Actions) (registers of.Match, ok bool) {
	for _, a := range actions {
		if a.Type == of.SetField && a.Field.Class != of.ClassBasic {
			registers = append(registers, a.Field)
		}
	}
	return registers, slices.ContainsFunc(registers, func(o of.OXM) bool {
		return len(o.Data) == 4 && flow.Port(binary.BigEndian.Uint32(o.Data)) == flow.PortController
	})
}
