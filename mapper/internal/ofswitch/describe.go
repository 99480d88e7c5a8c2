package ofswitch

import (
	"cmp"
	"fmt"
	"reflect"
	"strings"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/openflow"
)

// maxDescription keeps a flow within what a part of a reply allows for one.
const maxDescription = 900

// describeEntries words a network's physical entries, which are to a switch what cached
// flows are to a host. What OpenFlow 1.3 does not define is only named.
func describeEntries(parts []*openflow.MultipartReply) (flows []*hostproto.Flow) {
	for _, part := range parts {
		for _, e := range part.Flows {
			var match, verdict []string
			for _, field := range e.Match {
				match = append(match, describeField(field))
			}
			for _, in := range e.Instructions {
				verdict = append(verdict, describeInstruction(in))
			}
			flows = append(flows, &hostproto.Flow{
				From:  fmt.Sprintf("table %d priority %d", e.Table, e.Priority),
				Match: join(match, "any"), Verdict: join(verdict, "drop"),
				Packets: e.Counters.Packets, Bytes: e.Counters.Bytes,
			})
		}
	}
	return flows
}

func join(words []string, none string) string {
	text := cmp.Or(strings.Join(words, ","), none)
	if len(text) > maxDescription {
		return text[:maxDescription] + "..."
	}
	return text
}

func describeField(o openflow.OXM) string {
	if o.Class != openflow.ClassBasic {
		return fmt.Sprintf("extension_%d_%d=%#x", o.Class, uint8(o.Field), o.Data)
	}
	hex := func(hi, lo uint64) string {
		if hi == 0 {
			return fmt.Sprintf("%#x", lo)
		}
		return fmt.Sprintf("%#x%016x", hi, lo)
	}
	text := fmt.Sprintf("%v=%s", o.Field, hex(o.Value.Hi, o.Value.Lo))
	if o.HasMask {
		text += "/" + hex(o.Mask.Hi, o.Mask.Lo)
	}
	return text
}

func describeInstruction(in openflow.Instruction) string {
	switch in.Type {
	case openflow.GotoTable:
		return fmt.Sprint("goto:", in.Table)
	case openflow.WriteMetadata:
		return fmt.Sprintf("set:metadata=%#x/%#x", in.Metadata, in.Mask)
	case openflow.WriteActions:
		return "defer(" + describeActions(in.Actions) + ")"
	case openflow.ApplyActions:
		return describeActions(in.Actions)
	case openflow.ClearActions:
		return "clear_deferred"
	case openflow.UseMeter:
		return fmt.Sprint("meter:", in.Meter)
	}
	return "extension"
}

var actionNames = map[openflow.ActionType]string{
	openflow.CopyTTLOut: "copy_ttl_out", openflow.CopyTTLIn: "copy_ttl_in", openflow.DecIPTTL: "dec_ttl", openflow.DecMPLSTTL: "dec_mpls_ttl",
	openflow.PushVLAN: "push_vlan", openflow.PushMPLS: "push_mpls", openflow.PushPBB: "push_pbb",
	openflow.PopVLAN: "pop_vlan", openflow.PopMPLS: "pop_mpls", openflow.PopPBB: "pop_pbb",
	openflow.SetIPTTL: "set_ttl", openflow.SetMPLSTTL: "set_mpls_ttl", openflow.SetQueue: "set_queue",
}

func describeActions(actions openflow.Actions) string {
	var words []string
	for _, a := range actions {
		switch a.Type {
		case openflow.Output:
			words = append(words, fmt.Sprint("output:", a.Port))
		case openflow.ToGroup:
			words = append(words, fmt.Sprint("group:", a.Group))
		case openflow.SetField:
			words = append(words, "set:"+describeField(a.Field))
		default:
			words = append(words, cmp.Or(actionNames[a.Type], "extension"))
		}
	}
	return join(words, "nothing")
}

func kindOf(m openflow.Message) string { return reflect.TypeOf(m).Elem().Name() }
