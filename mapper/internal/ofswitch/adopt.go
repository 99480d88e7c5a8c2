package ofswitch

import (
	"errors"
	"fmt"

	"golang.org/x/time/rate"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/openflow"
	"github.com/weftnet/weft/mapper/internal/translate"
)

// maxEarlyEvents is how many ports and entries may change before a session has begun.
const maxEarlyEvents = 1 << 16

// A survey is what a switch can do and holds.
type survey struct {
	plain  bool
	ports  []openflow.Port
	tables *translate.Switch
	start  []openflow.Message // that make it ready for updates
	events []openflow.Message // that came meanwhile
}

func (s *survey) note(m openflow.Message) {
	switch m.(type) {
	case *openflow.PortStatus, *openflow.FlowRemoved:
		if len(s.events) <= maxEarlyEvents {
			s.events = append(s.events, m)
		}
	}
}

// survey changes nothing. It fails for a switch that this cluster must leave alone.
func (d *session) survey(features *openflow.FeaturesReply) (*survey, error) {
	s := &survey{}
	everything := openflow.FlowFilter{Table: openflow.AllTables, OutPort: openflow.AnyPort, OutGroup: openflow.AnyGroup}
	const probe, ports, flows = 0, 1, 2 // a switch may lack what the others ask for
	replies, err := d.conn.ask(s.note,
		translate.ExtensionProbe(),
		&openflow.MultipartRequest{Type: openflow.MultipartPorts},
		&openflow.MultipartRequest{Type: openflow.MultipartFlows, Filter: everything},
		&openflow.MultipartRequest{Type: openflow.MultipartGroups},
		&openflow.MultipartRequest{Type: openflow.MultipartMeters, Meter: openflow.AllMeters},
		&openflow.MultipartRequest{Type: openflow.MultipartMeterFeatures})
	if err != nil {
		return nil, err
	}
	for _, i := range []int{ports, flows} {
		if find[*openflow.MultipartReply](replies[i]) == nil {
			return nil, errors.New("it does not list its ports and flow entries, as every OpenFlow 1.3 switch must")
		}
	}
	s.plain = find[*openflow.Error](replies[probe]) != nil
	can := translate.Features{Plain: s.plain, Tables: features.Tables}
	var dump translate.Dump
	for _, parts := range replies[ports:] {
		for _, part := range parts {
			if p, ok := part.(*openflow.MultipartReply); ok {
				dump.Ports, dump.Flows = append(dump.Ports, p.Ports...), append(dump.Flows, p.Flows...)
				dump.Groups, dump.Meters = append(dump.Groups, p.Groups...), append(dump.Meters, p.Meters...)
				can.Meters = max(can.Meters, p.MeterFeatures.MaxMeters)
			}
		}
	}
	s.ports = dump.Ports
	if s.tables, err = translate.Adopt(can, dump); err != nil {
		return nil, err
	}
	s.start, err = s.tables.Start(&hostproto.Welcome{Database: d.Database.DatabaseID, Epoch: uint64(d.Database.RestoreEpoch)})
	return s, err
}

// adopt makes the switch ready for updates, and returns its hello.
func (d *session) adopt(s *survey) (*hostproto.Hello, error) {
	replies, err := d.conn.ask(s.note, s.start...)
	if err != nil {
		return nil, err
	}
	for i := range replies {
		if refusal := find[*openflow.Error](replies[i]); refusal != nil {
			return nil, fmt.Errorf("it refuses a %s that Weft cannot do without: %w", kindOf(s.start[i]), refusal.Code)
		}
	}
	if len(s.events) > maxEarlyEvents {
		return nil, errors.New("its ports or entries keep changing: see that no other controller writes to it")
	}

	d.tables, d.networks = s.tables, map[int64]*network{}
	d.ports, d.probes = map[flow.Port]openflow.Port{}, map[string]*rate.Limiter{}
	for _, p := range s.ports {
		d.ports[p.Number] = p
	}
	hello := &hostproto.Hello{Networks: d.tables.Networks()}
	for _, id := range hello.Networks {
		d.network(id).held = true
	}
	d.status.plain = s.plain
	hello.Status = d.newStatus(true)
	return hello, nil
}
