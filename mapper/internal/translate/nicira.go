package translate

import (
	"encoding/binary"

	of "github.com/weftnet/weft/datapath/openflow"
)

// This file encodes those of Open vSwitch's extensions that the extended dialect uses.
// They are described in ovs-actions(7) and ovs-fields(7).

const (
	nicira        = 0x2320
	classNXM0     = 0 // OpenFlow 1.0's fields
	classNXM1     = 1 // whose first fields are the registers
	experimenter  = of.ActionType(0xffff)
	nxNote        = 8
	nxResubmit    = 14
	nxExit        = 17
	nxOutputTrunc = 39
	nxClone       = 42
)

// nx returns an action from its data, which it pads as a dump would show it.
func nx(data ...byte) of.Action {
	return of.Action{Type: experimenter, Experimenter: nicira, Data: append(data, make([]byte, -len(data)&7)...)}
}

var (
	exit = nx(0, nxExit)
	// clearInPort makes it the controller's. From a port that does not exist, a
	// packet-out would be lost if Open vSwitch started over with it.
	clearInPort = setInPort(0xfffd)
	// truncateNowhere outputs 64 bytes to port 0, which no switch has.
	truncateNowhere = nx(0, nxOutputTrunc, 0, 0, 0, 0, 0, 64)

	resubmits = func() (all [maxTables]of.Action) {
		for table := range all {
			all[table] = nx(0, nxResubmit, 0xff, 0xf8, byte(table)) // with the same in-port
		}
		return all
	}()
)

func setInPort(port uint16) of.Action {
	return of.Action{Type: of.SetField, Field: of.OXM{Class: classNXM0, Data: binary.BigEndian.AppendUint16(nil, port)}}
}

// resubmit runs a table, and comes back.
func resubmit(table uint8) of.Action { return resubmits[table] }

// clone runs actions on a copy of the packet, and then that copy's action set.
func clone(actions ...of.Action) of.Action {
	const actionsAt = 24
	raw, _ := of.Append(nil, 0, &of.PacketOut{Actions: actions}) // they are few
	return nx(append([]byte{0, nxClone, 0, 0, 0, 0, 0, 0}, raw[actionsAt:]...)...)
}

// isolate is a clone without an in-port, whose meters cannot drop the original. Open
// vSwitch has its datapath copy a packet only if the clone itself lists an action that
// cannot be undone, and does not see a meter behind a resubmit. A truncated output is
// such an action, and one to the in-port is skipped without a word.
func isolate(actions ...of.Action) of.Action {
	return clone(append(of.Actions{setInPort(0), truncateNowhere, clearInPort}, actions...)...)
}

func register(number of.Field, value uint32) of.OXM {
	return of.OXM{Class: classNXM1, Field: number, Data: binary.BigEndian.AppendUint32(nil, value)}
}

func load(number of.Field, value uint32) of.Action {
	return of.Action{Type: of.SetField, Field: register(number, value)}
}

func registerOf(m of.Match, number of.Field) uint32 {
	for i := range m {
		if o := &m[i]; o.Class == classNXM1 && o.Field == number && len(o.Data) == 4 {
			return binary.BigEndian.Uint32(o.Data)
		}
	}
	return 0
}

// noteAction does nothing, and holds an encoded Update after its length.
func noteAction(update []byte) of.Action {
	data := append(make([]byte, 0, 4+len(update)+7), 0, nxNote, byte(len(update)>>8), byte(len(update)))
	return nx(append(data, update...)...)
}

// noteOf returns what noteAction put in an entry, or nil.
func noteOf(instructions []of.Instruction) []byte {
	for _, in := range instructions {
		for _, a := range in.Actions {
			if a.Type == experimenter && a.Experimenter == nicira && len(a.Data) >= 4 && binary.BigEndian.Uint16(a.Data) == nxNote {
				return a.Data[4:min(len(a.Data), 4+int(binary.BigEndian.Uint16(a.Data[2:])))]
			}
		}
	}
	return nil
}
