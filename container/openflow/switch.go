package openflow

import (
	"errors"
	"fmt"

	"github.com/weftnet/weft/container"
	"github.com/weftnet/weft/datapath/flow"
	of "github.com/weftnet/weft/datapath/openflow"
)

// turn is the most messages that a switch serves in one Wake.
const turn = 256

// A vswitch is a virtual switch as its controller sees it. All but the session
// outlasts a connection.
type vswitch struct {
	container.Switch
	network string
	net     container.Network // of the Handle or Wake that is running

	inherited []container.Change // until the first TopologyChanged

	dialer  *dialer  // nil until the switch has its ports
	session *session // nil while it has no controller

	ports      map[flow.Port]*port
	rules      rules
	groups     map[flow.GroupID]*group
	meters     map[flow.MeterID]*meter
	config     of.SetConfig
	generation *uint64 // the latest that a master or a slave has shown
}

func newSwitch(sw container.Switch, network string) *vswitch {
	return &vswitch{
		Switch: sw, network: network, config: of.SetConfig{MissSendLength: 128},
		ports: map[flow.Port]*port{}, groups: map[flow.GroupID]*group{}, meters: map[flow.MeterID]*meter{},
	}
}

func (s *vswitch) hangUp() {
	if s.dialer != nil {
		s.dialer.stop()
	}
}

// quota returns MaxRules as it is now, since it changes without an event.
func (s *vswitch) quota() uint32 {
	for _, sw := range s.net.Topology().Switches {
		if sw.ID == s.ID {
			return uint32(sw.MaxRules)
		}
	}
	return 0
}

// serve takes a turn at the controller's messages, and reports whether more may wait.
func (s *vswitch) serve() (more bool) {
	c, why := s.dialer.state()
	if s.session != nil && s.session.conn != c {
		if s.session = nil; why != nil {
			s.net.Logf("switch %s lost its controller, and keeps its rules: %v", s.Name, why)
		}
	}
	if c == nil {
		return false
	}
	if s.session == nil {
		s.session = newSession(c)
		s.net.Logf("switch %s is connected to its controller", s.Name)
	}
	for range turn {
		if !c.next(s.receive) {
			return false
		}
	}
	return true
}

// receive answers one message.
func (s *vswitch) receive(raw []byte) {
	xid, m, err := of.Decode(raw)
	var reply of.Message
	if err == nil {
		reply, err = s.do(m, len(raw))
	}
	if err != nil {
		s.net.Logf("switch %s refused message %#x: %v", s.Name, xid, err)
		code, ok := errors.AsType[of.Code](err)
		if !ok {
			code = of.ErrNotPermitted
		}
		// Controllers decode what comes back, so they get all of it that fits.
		const errorHeader = 12
		reply = &of.Error{Code: code, Data: raw[:min(len(raw), of.MaxLength-errorHeader)]}
	}
	if reply != nil {
		s.session.send(xid, reply)
	}
}

func (s *vswitch) do(m of.Message, length int) (reply of.Message, err error) {
	if s.session.role == of.RoleSlave && modifies(m) {
		return nil, of.ErrIsSlave
	}
	switch m := m.(type) {
	case *of.Hello, *of.EchoReply:
		return nil, nil
	case *of.Error:
		s.net.Logf("switch %s was sent an error: %v", s.Name, m.Code)
		return nil, nil
	case *of.EchoRequest:
		return &of.EchoReply{Data: m.Data}, nil
	case *of.Experimenter:
		return nil, refuse(of.ErrBadExperimenter, "the messages of experimenter %#x are unknown", m.ID)
	case *of.FeaturesRequest:
		return &of.FeaturesReply{
			DPID: s.DPID, Tables: flow.MaxTable + 1,
			Capabilities: of.HasFlowStats | of.HasTableStats | of.HasPortStats | of.HasGroupStats | of.HasQueueStats,
		}, nil
	case *of.GetConfigRequest:
		return new(of.GetConfigReply(s.config)), nil
	case *of.SetConfig:
		return nil, s.setConfig(m)
	case *of.GetAsyncRequest:
		return new(of.GetAsyncReply(s.session.async)), nil
	case *of.SetAsync:
		s.session.async = *m
		return nil, nil
	case *of.RoleRequest:
		return s.setRole(m)
	case *of.BarrierRequest:
		return &of.BarrierReply{}, s.net.Barrier()
	case *of.PacketOut:
		return nil, s.packetOut(m)
	case *of.FlowMod:
		if length > of.MaxEntry {
			return nil, refuse(of.ErrActionCount, "a flow-mod can have %d bytes", of.MaxEntry)
		}
		return nil, s.flowMod(m)
	case *of.GroupMod:
		if length > of.MaxEntry {
			return nil, refuse(of.ErrOutOfBuckets, "a group-mod can have %d bytes", of.MaxEntry)
		}
		return nil, s.groupMod(m)
	case *of.MeterMod:
		return nil, s.meterMod(m)
	case *of.PortMod:
		return nil, s.portMod(m)
	case *of.TableMod:
		return nil, tableMod(m)
	case *of.QueueConfigRequest:
		return s.queues(m)
	case *of.MultipartRequest:
		return s.multipart(m)
	}
	return nil, refuse(of.ErrBadType, "only a switch sends that")
}

func refuse(code of.Code, format string, args ...any) error {
	return fmt.Errorf("%w: %s", code, fmt.Sprintf(format, args...))
}

// coded gives an error of the app API its OpenFlow code.
func coded(err error, overQuota of.Code) error {
	code := overQuota
	switch {
	case errors.Is(err, container.ErrQuota):
	case errors.Is(err, container.ErrNoGroup):
		code = of.ErrActionGroup
	case errors.Is(err, container.ErrNoMeter):
		code = of.ErrMeterUnknown
	case errors.Is(err, container.ErrUnsupported):
		code = of.ErrInstructionUnsupported
	case errors.Is(err, container.ErrLoop):
		code = of.ErrGroupLoop
	case errors.Is(err, container.ErrInUse):
		code = of.ErrGroupChained
	default:
		return err
	}
	return refuse(code, "%v", err)
}

func (s *vswitch) setConfig(m *of.SetConfig) error {
	const longest = 0xffe5
	switch {
	case m.Flags != 0:
		return refuse(of.ErrConfigFlags, "fragments can be neither dropped nor reassembled")
	case m.MissSendLength > longest && m.MissSendLength != of.WholeFrame:
		return of.ErrConfigLength
	}
	s.config = *m
	return nil
}

func tableMod(m *of.TableMod) error {
	const deprecated = 3 // bits that older versions gave a meaning
	switch {
	case m.Table > flow.MaxTable && m.Table != of.AllTables:
		return of.ErrTableUnknown
	case m.Config&^deprecated != 0:
		return of.ErrTableConfig
	}
	return nil
}
