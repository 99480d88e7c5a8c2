package rest

import (
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/mapper/internal/firewall"
)

func describeFirewall(t *tally) api.Firewall {
	counters := make([]*hostproto.LayerCounter, 0, len(t.rules))
	for id, c := range t.rules {
		counters = append(counters, &hostproto.LayerCounter{
			Port: id.port, Group: id.group, Inbound: id.inbound, Cookie: id.cookie, Packets: c.Packets, Bytes: c.Bytes,
		})
	}
	return api.Firewall{Rules: firewall.List(t.Network, counters), Warnings: t.warnings(shareLeftOut)}
}

func describeConnections(t *tally) api.Connections {
	all := api.Connections{Ports: []api.PortConnections{}, Warnings: t.warnings(portsLeftOut)}
	for _, e := range t.ports() {
		if c := t.connections[portPart{e.PortID, firewall.LayerName}]; c != nil {
			all.Ports = append(all.Ports, api.PortConnections{
				Endpoint: e.PortName(), Host: e.Host, Open: c.Open, HalfOpen: c.HalfOpen, Limit: c.Limit, NewPerSecond: c.OpenedLately,
				Opened: c.Opened, Refused: c.Refused, HandshakeNS: c.HandshakeNanoseconds / max(c.Handshakes, 1), Resets: c.Resets, ECNMarks: c.Congested,
			})
		} else if v := t.vitals[e.PortID]; v != nil {
			all.Ports = append(all.Ports, api.PortConnections{
				Endpoint: e.PortName(), Host: e.Host, Untracked: true, NewPerSecond: v.OpenedLately,
				Opened: v.Opened, HandshakeNS: v.HandshakeNanoseconds / max(v.Handshakes, 1), Resets: v.Resets, ECNMarks: v.Congested,
			})
		}
	}
	return all
}
