// Package translate holds the state of one physical OpenFlow 1.3 switch, without I/O.
// It turns the host protocol's updates into the messages that bring the switch there,
// and maps what the switch reports back. Its reference is the hosts' pipeline.
//
// A network has two sides. Its model is what the updates said. Its flow entries,
// groups and meters are what the switch holds, kept in their encoding. An update edits
// the model; a build compiles what that touched, and can fail without a trace; its
// commit compares the result with what is held, and orders the difference. Nothing
// else writes to the switch. So reconciling is the same comparison with what a dump
// showed, and undoing is the same build on the earlier model.
//
// All that a new controller needs is on the switch. A cookie has the network's id. A
// group or meter, whose id has no room for one, has a record: an entry, in a table that
// no packet visits, that says whose it is and what for.
//
// A frame has no label while a tenant's rules see it. The label is popped in the first
// table and pushed after the tenant's last action, which no rule can reach past, since
// no tenant's output is ever a physical one. How an output gets there is the only thing
// that depends on the kind of switch: see dialect.
package translate

import (
	"encoding/binary"

	"github.com/weftnet/weft/datapath/flow"
	of "github.com/weftnet/weft/datapath/openflow"
)

// The tables, in the order in which a packet meets them. A dialect's own come last.
const (
	classifyTable = 0 // by port and label
	recordTable   = 1 // which no packet visits
	layerTable    = 2 // the first of maxLayers
	linkTable     = 6 // from an endpoint to its switch, here or down a trunk
	enterTable    = 7 // counts what a virtual port receives
	tenantTable   = 8 // a virtual switch's table 0

	maxLayers      = linkTable - layerTable
	maxTables      = flow.MaxTable + 1
	maxTenantTable = 239
)

// Metadata holds a virtual switch's flood label, which no other switch has, then the
// virtual port on which the packet came in, or zero, then the tenant's own bits.
const (
	tenantBits = 24
	scopeShift = tenantBits + 16

	tenantMask uint64 = 1<<tenantBits - 1
	portMask   uint64 = 0xffff << tenantBits
	scopeMask  uint64 = 0xffffff << scopeShift
)

func scopeOf(floodLabel uint32) uint64 { return uint64(floodLabel) << scopeShift }

func at(scope uint64, in flow.Port) uint64 { return scope | uint64(in)<<tenantBits }

// A tenant's priorities below reservedPriority are raised by one. That frees priority
// zero for the entry that counts a table's misses and empties their action sets.
const reservedPriority = 0xdead

func raised(priority uint16) uint16 {
	if priority < reservedPriority {
		return priority + 1
	}
	return priority
}

// A cookie is a "W", the network's id, and a serial that tells the entry from the
// network's others. Network zero has the entries that all share.
const (
	serialBits = 28
	maxNetwork = 1<<28 - 1

	cookieMark uint64 = 'W' << 56
	serialMask uint64 = 1<<serialBits - 1
)

func cookieOf(network int64, serial uint32) uint64 {
	return cookieMark | uint64(network)<<serialBits | uint64(serial)
}

func splitCookie(cookie uint64) (network int64, serial uint32, ours bool) {
	return int64(cookie >> serialBits & maxNetwork), uint32(cookie & serialMask), cookie>>56 == cookieMark>>56
}

// A kind is the top four bits of a name, and of the metadata that a record matches.
type kind uint64

const (
	kindGroup     kind = iota + 1 // a tenant's, or one that stands for a flood
	kindPortGroup                 // a port, on a plain switch
	kindMeter                     // a tenant's
	kindLimit                     // a link's bandwidth, or a network's packet-ins
	kindShare                     // what a trunk has left for unreserved traffic
	kindSetting
	kindApp
	kindMarker

	kindShift = 60
)

// A name says what a group or meter is for, in a way that a restart does not change.
type name uint64

func (n name) kind() kind { return kind(n >> kindShift) }

func (n name) isMeter() bool { return n.kind() >= kindMeter }

func (k kind) with(low uint64) uint64 { return uint64(k)<<kindShift | low&(1<<kindShift-1) }

func (k kind) name(parts ...uint64) name {
	b := make([]byte, 0, 64)
	for _, p := range parts {
		b = binary.BigEndian.AppendUint64(b, p)
	}
	return name(k.with(hash(b)))
}

// hash is FNV-1a, with its high bits folded into its low ones.
func hash[T string | []byte](data T) uint64 {
	h := uint64(14695981039346656037)
	for i := range len(data) {
		h = (h ^ uint64(data[i])) * 1099511628211
	}
	return h ^ h>>32
}

func exactly(f of.Field, n uint64) of.OXM { return of.Basic(f, flow.Uint(n)) }

func masked(f of.Field, n, mask uint64) of.OXM {
	o := exactly(f, n)
	o.HasMask, o.Mask = true, flow.Uint(mask)
	return o
}

func metadata(n, mask uint64) of.OXM {
	if mask == ^uint64(0) {
		return exactly(of.Metadata, n)
	}
	return masked(of.Metadata, n, mask)
}

// valueOf returns a field of a match, or zero.
func valueOf(m of.Match, f of.Field) uint64 {
	for i := range m {
		if m[i].Class == of.ClassBasic && m[i].Field == f {
			return m[i].Value.Lo
		}
	}
	return 0
}

func output(port flow.Port) of.Action {
	if port == flow.PortController {
		return of.Action{Type: of.Output, Port: port, MaxLength: of.WholeFrame}
	}
	return of.Action{Type: of.Output, Port: port}
}

func toGroup(id uint32) of.Action { return of.Action{Type: of.ToGroup, Group: flow.GroupID(id)} }

func set(f of.Field, n uint64) of.Action { return of.Action{Type: of.SetField, Field: exactly(f, n)} }

func setLabel(label uint32) of.Action { return set(of.VLANID, flow.VLANPresent|uint64(label)) }

var (
	pushTag = of.Action{Type: of.PushVLAN, EthType: flow.EthVLAN}
	popTag  = of.Action{Type: of.PopVLAN}
)

// steps are an entry's instructions.
type steps struct {
	meter          uint32
	apply          of.Actions
	clear          bool
	write          of.Actions
	metadata, mask uint64
	next           uint8
}

// goOn returns the steps that give a packet a virtual port, and take it to a table.
func goOn(place uint64, table uint8) steps {
	return steps{metadata: place, mask: ^uint64(0), next: table}
}

func (s *steps) appendTo(list []of.Instruction) []of.Instruction {
	if s.meter != 0 {
		list = append(list, of.Instruction{Type: of.UseMeter, Meter: flow.MeterID(s.meter)})
	}
	if len(s.apply) > 0 {
		list = append(list, of.Instruction{Type: of.ApplyActions, Actions: s.apply})
	}
	if s.clear {
		list = append(list, of.Instruction{Type: of.ClearActions})
	}
	if len(s.write) > 0 {
		list = append(list, of.Instruction{Type: of.WriteActions, Actions: s.write})
	}
	if s.mask != 0 {
		list = append(list, of.Instruction{Type: of.WriteMetadata, Metadata: s.metadata, Mask: s.mask})
	}
	if s.next != 0 {
		list = append(list, of.Instruction{Type: of.GotoTable, Table: s.next})
	}
	return list
}
