package ofswitch

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"golang.org/x/time/rate"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/openflow"
	"github.com/weftnet/weft/mapper/internal/translate"
)

const (
	// A second, and at once: a network's packet-ins as on a host, and apart from them its
	// answers to ARP and neighbour discovery.
	packetInRate  = 1000
	packetInBurst = 100
	// The same for the probes that come in on one port.
	probeRate  = 200
	probeBurst = 100

	maxPorts = 1 << 16
)

func (d *session) packetIn(m *openflow.PacketIn) {
	d.mu.Lock()
	up, label := d.admit(d.tables.PacketIn(m))
	d.mu.Unlock()
	switch {
	case up == nil:
	case d.lookups != nil && up.GetPacketIn() != nil:
		d.queueLookup(lookup{up, label})
	default:
		d.link.Load().Receive(up)
	}
}

// admit holds an arrival to its limits, and answers it. It returns what is for the
// controllers, with the flood label of its virtual switch. The caller holds mu.
func (d *session) admit(a translate.Arrival) (up *hostproto.HostMessage, label uint32) {
	if a.Probe != nil {
		if d.probes[a.Probe.Port] == nil {
			d.probes[a.Probe.Port] = rate.NewLimiter(probeRate, probeBurst)
		}
		if !d.probes[a.Probe.Port].Allow() {
			return nil, 0
		}
		return &hostproto.HostMessage{Body: &hostproto.HostMessage_Probe{Probe: a.Probe}}, 0
	}
	n := d.networks[a.Network]
	if n == nil {
		d.status.drop(flow.DropUnknownLabel)
		return nil, 0
	}
	if a.Answer != nil && !n.answers.Allow() {
		d.status.drop(flow.DropPacketInLimit)
	} else if a.Answer != nil && !d.conn.send(a.Answer()...) {
		d.status.drop(flow.DropQueueFull)
	}
	if a.PacketIn == nil {
		return nil, 0
	} else if !n.packetIns.Allow() {
		d.status.drop(flow.DropPacketInLimit)
		return nil, 0
	}
	return &hostproto.HostMessage{Body: &hostproto.HostMessage_PacketIn{PacketIn: a.PacketIn}}, n.floodLabels[a.PacketIn.Switch]
}

// packetOut runs on the writer, with mu held.
func (d *session) packetOut(out *hostproto.PacketOut) {
	messages, err := d.tables.PacketOut(out)
	if err == nil {
		_, err = d.conn.queue(messages...)
	}
	if err != nil {
		d.status.drop(flow.DropSendFailed)
		d.complain("a switch cannot send an app's packet", err)
	}
}

func (d *session) portStatus(m *openflow.PortStatus) {
	d.mu.Lock()
	if d.ports[m.Port.Number] = m.Port; m.Reason == openflow.PortDeleted {
		delete(d.ports, m.Port.Number)
	} else if len(d.ports) > maxPorts {
		d.end(fmt.Errorf("the switch has more than %d ports", maxPorts))
	}
	clear(d.probes)
	d.mend(d.tables.SetPorts(d.sortedPorts()))
	d.mu.Unlock()
	d.reportTrunks()
	d.report(false)
}

func (d *session) sortedPorts() []openflow.Port {
	return slices.SortedFunc(maps.Values(d.ports), func(a, b openflow.Port) int { return cmp.Compare(a.Number, b.Number) })
}

// reportTrunks lists every port, since any may turn out to lead to another node.
func (d *session) reportTrunks() {
	d.mu.Lock()
	ports := d.sortedPorts()
	d.mu.Unlock()
	d.link.Load().Receive(&hostproto.HostMessage{Body: &hostproto.HostMessage_Trunks{Trunks: trunks(ports)}})
}

func trunks(ports []openflow.Port) *hostproto.Trunks {
	all, names := &hostproto.Trunks{}, map[string]int{}
	for _, p := range ports {
		names[p.Name]++
	}
	for _, p := range ports {
		t := &hostproto.Trunks_Trunk{Name: p.Name, Number: uint32(p.Number)}
		// Names are cut at 15 bytes, so two can be the same.
		if p.Name == "" || names[p.Name] > 1 || strings.ToValidUTF8(p.Name, "") != p.Name {
			t.Name = fmt.Sprint(t.Number)
		}
		switch {
		case p.Number > flow.MaxPort:
			continue
		case p.Config&flow.PortDown != 0:
			t.Problem = "it is turned off on the switch"
		case p.State&openflow.StateLinkDown != 0:
			t.Problem = "it has no carrier"
		}
		all.Trunks = append(all.Trunks, t)
	}
	return all
}
