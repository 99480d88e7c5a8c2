package schema

import (
	"fmt"
	"net/netip"
	"strings"
)

// ring returns a fabric of switches n1, n2, ..., each with port 2 linked to the next one's port 1.
func ring(size int) Document {
	f := &FabricSpec{}
	for i := 1; i <= size; i++ {
		f.Nodes = append(f.Nodes, PhysNodeSpec{Name: fmt.Sprint("n", i), Kind: SwitchNode, DPID: uint64(i)})
		f.Links = append(f.Links, cable(fmt.Sprintf("n%d:2", i), fmt.Sprintf("n%d:1", i%size+1), Gbit))
	}
	return Document{Fabric: f}
}

func cable(a, b string, bandwidth Bandwidth) PhysLinkSpec {
	l := PhysLinkSpec{Bandwidth: bandwidth}
	for i, end := range []string{a, b} {
		l.Ends[i].Node, l.Ends[i].Port, _ = strings.Cut(end, ":")
	}
	return l
}

// pair returns a network of two linked switches, a and b, that are pinned to the nodes given, if any.
func pair(name, a, b string, bandwidth Bandwidth) Document {
	return Document{Tenant: "t", Network: name, Spread: true,
		Switches: []SwitchSpec{{Name: "a", Pinned: true, Node: a}, {Name: "b", Pinned: true, Node: b}},
		Links:    []LinkSpec{{Ends: [2]EndSpec{{Switch: "a"}, {Switch: "b"}}, Guarantee: Guarantee{Bandwidth: bandwidth}}}}
}

func (f *fixture) tryAsAdmin(docs ...Document) (Result, error) {
	return f.Apply(f.ctx, docs, ApplyOptions{Admin: true})
}

func (f *fixture) administer(docs ...Document) Result {
	f.t.Helper()
	result, err := f.tryAsAdmin(docs...)
	f.check(err)
	return result
}

func (f *fixture) pin(d Document) *Network {
	f.t.Helper()
	return f.network(f.administer(d).Networks[0].ID)
}

// refuses fails unless the documents are refused with a problem that has some text.
func (f *fixture) refuses(text string, docs ...Document) {
	f.t.Helper()
	before := f.sync()
	_, err := f.tryAsAdmin(docs...)
	problems, _ := err.(Problems) //nolint:errorlint // callers rely on its not being wrapped
	f.contains(fmt.Sprintf("problems of %v", err), problems, text)
	f.equal("head after a refusal", f.sync(), before)
}

func (f *fixture) physical() *Fabric {
	f.t.Helper()
	fabric, err := f.Fabric(f.ctx)
	f.check(err)
	return fabric
}

// build applies a fabric, connects its switches, and brings up its links' ports.
func (f *fixture) build(d Document) {
	f.t.Helper()
	f.administer(d)
	fabric := f.physical()
	for _, n := range fabric.Nodes {
		if n.DPID != 0 {
			f.check(f.ConnectSwitch(f.ctx, n.ID, false))
		}
	}
	var o Observation
	for _, l := range fabric.Links {
		for _, end := range l.Ends {
			o.Ports = append(o.Ports, PortSeen{NodeID: end.NodeID, Port: end.Port})
		}
	}
	f.check(f.Observe(f.ctx, o))
}

// startHost enrols a host, and gives it a tunnel IP.
func (f *fixture) startHost(name string) Host {
	f.t.Helper()
	h := f.enrol(name)
	f.check(f.SetTunnelIP(f.ctx, h.ID, netip.AddrFrom4([4]byte{192, 0, 2, byte(h.ID)})))
	return h
}

func (f *fixture) nodeID(name string) int64 {
	f.t.Helper()
	id, err := f.PhysNodeID(f.ctx, name)
	f.check(err)
	return id
}

func (f *fixture) seen(port, problem string) PortSeen {
	node, name, _ := strings.Cut(port, ":")
	return PortSeen{NodeID: f.nodeID(node), Port: name, Problem: problem}
}

// setPort observes NODE:PORT as down or, without a problem, as up.
func (f *fixture) setPort(port, problem string) {
	f.t.Helper()
	f.check(f.Observe(f.ctx, Observation{Ports: []PortSeen{f.seen(port, problem)}}))
}

func (f *fixture) findCable(a, b string) {
	f.t.Helper()
	f.check(f.Observe(f.ctx, Observation{Links: [][2]PortSeen{{f.seen(a, ""), f.seen(b, "")}}}))
}

// cables lists the links, with a question mark after those that are not declared.
func (f *fixture) cables() string {
	var all []string
	for _, l := range f.physical().Links {
		all = append(all, l.Ends[0].String()+"-"+l.Ends[1].String()+map[bool]string{false: "?"}[l.Declared])
	}
	return strings.Join(all, " ")
}

// way returns the stops of the newest path of a network's first link.
func (f *fixture) way(n *Network) string {
	f.t.Helper()
	p := f.network(n.ID).Links[0].Path
	if p.Broken != "" {
		return "broken " + p.stopNames()
	}
	return p.stopNames()
}

// ackAll has every holder acknowledge a network's newest version.
func (f *fixture) ackAll(id int64) {
	f.t.Helper()
	n := f.network(id)
	var acks []Ack
	for _, h := range n.Holders {
		acks = append(acks, Ack{NetworkID: id, HostID: h.ID, Revision: n.Revision})
	}
	f.check(f.Acknowledge(f.ctx, acks))
}

func holderNames(n *Network) (names []string) {
	for _, h := range n.Holders {
		names = append(names, h.Name+map[bool]string{true: "-"}[h.Leaving])
	}
	return names
}
