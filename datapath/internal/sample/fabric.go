package sample

import (
	"fmt"
	"net/netip"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
)

// RingPorts is how many endpoints a ring has. Their ids count from 1.
const RingPorts = 9

// Ring returns a snapshot of three switches in a ring, with all endpoints on this
// host. It answers no ARP, since a path between two switches changes where that happens.
func (s Source) Ring() *hostproto.Update {
	u := &hostproto.Update{Kind: hostproto.Update_KIND_SNAPSHOT}
	for sw := int64(1); sw <= 3; sw++ {
		u.Switches = append(u.Switches, &hostproto.Switch{Id: sw, FloodLabel: FloodLabel - uint32(sw)})
		u.Links = append(u.Links, &hostproto.Link{Id: sw, ASwitch: sw, ANumber: 2, BSwitch: sw%3 + 1, BNumber: 6, Down: s.OneIn(12)})
		for _, number := range []uint32{1, 3, 4} {
			p := s.endpoint(len(u.Ports)+1, true)
			p.Switch, p.Number = sw, number
			u.Ports = append(u.Ports, p)
		}
		config := Pick(s, flow.PortDown, flow.PortNoReceive, flow.PortNoForward, flow.PortNoPacketIn)
		u.Settings = append(u.Settings, &hostproto.Setting{Switch: sw, Number: s.Uint32N(12), Config: uint32(config)})
		s.program(u, sw)
	}
	for _, r := range u.Rules {
		r.Actions = slices.DeleteFunc(r.Actions, func(a *hostproto.Action) bool { return a.Kind == uint32(flow.ActionAnswer) })
	}
	return u
}

// Nodes is how many a fabric has. Their ids count from 1.
const Nodes = 4

// Address returns a node's tunnel address. Those of 2 and 3 are the Hosts.
func Address(node int64) netip.Addr { return netip.AddrFrom4([4]byte{172, 31, 0, byte(node)}) }

// Stages is how many a move has: before it, building, turned, and after it.
const Stages = 4

// A Fabric has two placements of a network, and the move from one to the other.
// A node's trunk to node n is named "to" and n.
type Fabric struct {
	Source
	whole *hostproto.Update
	// Hosts has each endpoint's node, by port id.
	Hosts map[int64]int64

	nodes        map[int64][2]int64 // of the pinned switches
	ports, links map[int64][2]*hostproto.Path
	lastLabel    uint32
}

// Fabric spreads a network whose endpoints are all local over the nodes, and pins
// most of its switches.
func (s Source) Fabric(whole *hostproto.Update) *Fabric {
	f := &Fabric{
		Source: s, whole: whole, Hosts: map[int64]int64{}, nodes: map[int64][2]int64{},
		ports: map[int64][2]*hostproto.Path{}, links: map[int64][2]*hostproto.Path{},
	}
	for _, sw := range whole.Switches {
		if !s.OneIn(4) {
			f.nodes[sw.Id] = f.anywhere()
		}
	}
	for _, p := range whole.Ports {
		host := 1 + s.Int64N(Nodes)
		f.Hosts[p.Id] = host
		if to, pinned := f.nodes[p.Switch]; pinned {
			f.ports[p.Id] = f.paths([2]int64{host, host}, to)
		}
	}
	for _, l := range whole.Links {
		a, pinnedA := f.nodes[l.ASwitch]
		b, pinnedB := f.nodes[l.BSwitch]
		switch {
		case pinnedA && pinnedB:
			f.links[l.Id] = f.paths(a, b)
		case pinnedA:
			f.links[l.Id] = f.paths(a, f.anywhere())
		case pinnedB:
			f.links[l.Id] = f.paths(f.anywhere(), b)
		}
	}
	return f
}

// anywhere returns a node before the move and one after it.
func (f *Fabric) anywhere() [2]int64 { return [2]int64{1 + f.Int64N(Nodes), 1 + f.Int64N(Nodes)} }

func (f *Fabric) paths(from, to [2]int64) [2]*hostproto.Path {
	before := f.path(from[0], to[0])
	if from[0] == from[1] && to[0] == to[1] && f.OneIn(2) {
		return [2]*hostproto.Path{before, before}
	}
	return [2]*hostproto.Path{before, f.path(from[1], to[1])}
}

func (f *Fabric) path(from, to int64) *hostproto.Path {
	stops := []int64{from}
	if from != to {
		for _, i := range f.Perm(Nodes) {
			if via := int64(i + 1); via != from && via != to && f.OneIn(3) {
				stops = append(stops, via)
			}
		}
		stops = append(stops, to)
	}
	p := &hostproto.Path{Bandwidth: Pick[uint64](f.Source, 0, 0, 1e12)}
	for i, node := range stops {
		if p.Stops = append(p.Stops, &hostproto.Path_Stop{Node: node, TunnelIp: Address(node).String()}); i == 0 {
			continue
		}
		f.lastLabel++
		hop := &hostproto.Path_Hop{Tunnel: !f.OneIn(3), Label: f.lastLabel}
		if !hop.Tunnel {
			hop.FromPort, hop.ToPort = fmt.Sprint("to", node), fmt.Sprint("to", stops[i-1])
		}
		p.Hops = append(p.Hops, hop)
	}
	return p
}

// at returns what a stage has of something that moves, that in use first.
func at[T comparable](stage int, both [2]T) []T {
	var none T
	if both[0] == none {
		return nil
	}
	return slices.Compact([Stages][]T{{both[0]}, {both[0], both[1]}, {both[1], both[0]}, {both[1]}}[stage])
}

// Snapshot returns what a node is told at a stage of the move.
func (f *Fabric) Snapshot(node int64, stage int) *hostproto.Update {
	u := &hostproto.Update{Kind: f.whole.Kind, Node: node, Rules: f.whole.Rules, Groups: f.whole.Groups, Settings: f.whole.Settings}
	for _, sw := range f.whole.Switches {
		sw = proto.CloneOf(sw)
		sw.Nodes = at(stage, f.nodes[sw.Id])
		u.Switches = append(u.Switches, sw)
	}
	for _, p := range f.whole.Ports {
		p = proto.CloneOf(p)
		if p.Paths = at(stage, f.ports[p.Id]); f.Hosts[p.Id] != node {
			p.Attachment, p.TunnelIp = nil, Address(f.Hosts[p.Id]).String()
		}
		u.Ports = append(u.Ports, p)
	}
	for _, l := range f.whole.Links {
		l = proto.CloneOf(l)
		l.Paths, l.Label = at(stage, f.links[l.Id]), FloodLabel+0x80+uint32(l.Id)
		u.Links = append(u.Links, l)
	}
	return u
}
