// Package trace follows a described packet through a network.
//
// It knows nothing of forwarding. It builds a frame, has the sender's host walk
// it through the real pipeline, and hands each copy that would enter a tunnel or a
// link to the node at the other end, as rewritten and under its label. What is left to do
// here is to put names to the numbers in the hosts' answers.
package trace

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/mapper/internal/firewall"
	"github.com/weftnet/weft/schema"
	"github.com/weftnet/weft/schema/spelling"
)

// maxHops is how many walks one trace asks for. A broadcast takes one a host.
const maxHops = 64

// A Tracer traces packets through one network.
type Tracer struct {
	Network *schema.Network
	// Down says, by port id, why an endpoint has no working interface. A walk ends
	// at the port, and so cannot tell.
	Down map[int64]string
	// Walk has a host walk a frame. Calls may run together.
	Walk func(ctx context.Context, hostID int64, query *hostproto.Query_Trace) (*hostproto.Trace, error)
}

// A leg is a walk that is yet to be asked for.
type leg struct {
	host  schema.Host
	from  string
	query *hostproto.Query_Trace
}

// Run traces a packet. An error is a fault in the request: a host that does not
// answer is part of the trace.
func (t *Tracer) Run(ctx context.Context, request api.TraceRequest) (api.Trace, error) {
	from, err := FindEndpoint(t.Network, request.From)
	if err != nil {
		return api.Trace{}, fmt.Errorf("--from: %w", err)
	}
	var to *schema.Endpoint
	if request.To != "" {
		if to, err = findTarget(t.Network, request.To); err != nil {
			return api.Trace{}, fmt.Errorf("--to: %w", err)
		}
	}
	frame, err := buildFrame(t.Network, from, to, request.Packet)
	if err != nil {
		return api.Trace{}, err
	}
	if from.HostID == 0 {
		return api.Trace{}, fmt.Errorf("--from: endpoint %q has no host to send from: give it one", from.PortName())
	}

	r := run{Tracer: t, ports: map[int64]*schema.Endpoint{}, hosts: map[netip.Addr]schema.Host{}, nodes: map[int64]schema.Host{}}
	first := schema.Host{ID: from.HostID, Name: from.Host}
	for i, e := range t.Network.Endpoints {
		r.ports[e.PortID] = &t.Network.Endpoints[i]
	}
	for _, h := range t.Network.Holders {
		if r.nodes[h.ID] = h.Host; h.TunnelIP.IsValid() {
			r.hosts[h.TunnelIP] = h.Host
		}
		if h.ID == first.ID {
			first = h.Host
		}
	}
	r.legs = []leg{{first, "endpoint " + from.PortName(), &hostproto.Query_Trace{Frame: frame, Port: from.PortID}}}
	trace := api.Trace{App: t.Network.App, Packet: describe(frame, nil)}
	if why := t.Down[from.PortID]; why != "" {
		trace.Warning = fmt.Sprintf("endpoint %s cannot send: %s", from.PortName(), why)
	}
	for len(trace.Hops) < len(r.legs) {
		trace.Hops = append(trace.Hops, r.walk(ctx, r.legs[len(trace.Hops):])...)
	}
	trace.Verdict = verdict(trace.Hops)
	return trace, nil
}

// FindEndpoint finds NAME, or NAME:NUMBER for one port of several.
func FindEndpoint(n *schema.Network, text string) (*schema.Endpoint, error) {
	name, number, numbered := strings.Cut(text, ":")
	var names []string
	ports := 0
	for i := range n.Endpoints {
		e := &n.Endpoints[i]
		if names = append(names, e.Name); e.Name != name {
			continue
		}
		if ports = e.Ports; number == strconv.Itoa(int(e.Number)) || !numbered && ports == 1 {
			return e, nil
		}
	}
	switch nearest, found := spelling.Nearest(name, names); {
	case name == "":
		return nil, errors.New("the endpoint's name is missing")
	case ports == 1:
		return nil, fmt.Errorf("endpoint %q has one port: write %[1]s", name)
	case ports > 1:
		return nil, fmt.Errorf("endpoint %q has %d ports: choose one, from %[1]s:1 to %[1]s:%[2]d", name, ports)
	case found:
		return nil, fmt.Errorf("unknown endpoint %.64q: did you mean %q?", name, nearest)
	}
	return nil, fmt.Errorf(`unknown endpoint %.64q: see "weft get endpoints"`, name)
}

// A run is one trace in progress.
type run struct {
	*Tracer
	ports map[int64]*schema.Endpoint
	hosts map[netip.Addr]schema.Host
	nodes map[int64]schema.Host
	legs  []leg // one for each hop, done or not
}

// walk asks for some legs at once, and adds those that follow from them.
func (r *run) walk(ctx context.Context, legs []leg) []api.Hop {
	walks, errs := make([]*hostproto.Trace, len(legs)), make([]error, len(legs))
	var group sync.WaitGroup
	for i, l := range legs {
		group.Go(func() { walks[i], errs[i] = r.Walk(ctx, l.host.ID, l.query) })
	}
	group.Wait()

	hops := make([]api.Hop, len(legs))
	for i, l := range legs {
		hop := api.Hop{Host: l.host.Name, OpenFlow: l.host.DPID != 0, From: l.from, Steps: []api.Step{}, Exits: []api.Exit{}, Drop: walks[i].GetDrop()}
		if errs[i] != nil {
			hop.Error = errs[i].Error()
		}
		for _, s := range walks[i].GetSteps() {
			hop.Steps = append(hop.Steps, api.Step{Depth: int(s.Depth), Place: s.Place, Event: s.Event, Owner: s.Owner, Origin: s.Origin})
		}
		for _, e := range walks[i].GetExits() {
			hop.Exits = append(hop.Exits, r.follow(l, e))
		}
		hops[i] = hop
	}
	return hops
}

// follow names an exit, and adds a leg if it leads to another host.
func (r *run) follow(l leg, e *hostproto.Trace_Exit) api.Exit {
	exit := api.Exit{Changes: describe(e.Frame, l.query.Frame)}
	switch {
	case e.PacketIn:
		exit.Kind = api.ExitApp
	case e.Host != "" || e.Node != 0:
		r.cross(l, e, &exit)
	default:
		exit.Kind, exit.To, exit.Problem = api.ExitEndpoint, fmt.Sprint("with port id ", e.Port), r.Down[e.Port]
		if port := r.ports[e.Port]; port != nil {
			exit.To = port.PortName()
		}
		if e.Answer {
			exit.Kind, exit.Changes = api.ExitAnswer, describe(e.Frame, nil)
		}
	}
	return exit
}

// cross adds the leg at the far end of a tunnel or a link.
func (r *run) cross(l leg, e *hostproto.Trace_Exit, exit *api.Exit) {
	next, known := r.nodes[e.Node]
	if e.Node == 0 {
		ip, _ := netip.ParseAddr(e.Host)
		next, known = r.hosts[ip]
	}
	query, from := &hostproto.Query_Trace{Frame: e.Frame, Label: e.Label}, "host "+l.host.Name
	if exit.Kind, exit.To, exit.Label = api.ExitTunnel, next.Name, e.Label; e.Trunk != "" {
		exit.Kind, query.FromTrunk, from = api.ExitLink, e.Trunk, l.host.Name+" on port "+e.Trunk
	} else {
		query.FromHost = l.host.TunnelIP.String()
	}
	switch {
	case !known && e.Node != 0:
		exit.To, exit.Problem = fmt.Sprint("node ", e.Node), "it has never connected"
	case !known:
		exit.To, exit.Problem = e.Host, "no host of the network has this tunnel address"
	case len(r.legs) == maxHops:
		exit.Problem = fmt.Sprintf("not followed, since a trace ends after %d hosts", maxHops)
	default:
		r.legs = append(r.legs, leg{next, fmt.Sprintf("%s, label %d", from, e.Label), query})
	}
}

// verdict sums up the fate of every copy.
func verdict(hops []api.Hop) string {
	var delivered, others, drops []string
	for _, hop := range hops {
		if hop.Error != "" {
			others = append(others, "unknown: "+hop.Error)
		}
		if hop.Drop != "" {
			drops = append(drops, describeDrop(hop))
		}
		for _, e := range hop.Exits {
			switch {
			case e.Kind == api.ExitApp:
				others = append(others, "sent to the app as a packet-in")
			case e.Kind == api.ExitAnswer:
				others = append(others, "answered by host "+hop.Host)
			case (e.Kind == api.ExitTunnel || e.Kind == api.ExitLink) && e.Problem != "":
				others = append(others, fmt.Sprintf("unknown beyond the %s: %s", e.Kind, e.Problem))
			case e.Kind == api.ExitEndpoint && e.Problem != "":
				others = append(others, fmt.Sprintf("lost at endpoint %s: %s", e.To, e.Problem))
			case e.Kind == api.ExitEndpoint:
				delivered = append(delivered, e.To+" on "+hop.Host)
			}
		}
	}
	var parts []string
	if len(delivered) == 1 {
		parts = []string{"delivered to endpoint " + delivered[0]}
	} else if len(delivered) > 1 {
		parts = []string{fmt.Sprintf("%d copies delivered to endpoints %s", len(delivered), brief(delivered, ", "))}
	}
	return brief(slices.Concat(parts, slices.Compact(others), drops), "; ")
}

// layerDrops are the reasons for which a rule of another layer than the firewall drops.
var layerDrops = []flow.Reason{flow.DropLayer, flow.DropNoConnection, flow.DropNoChoice, flow.DropNoMapping, flow.DropNATExhausted}

// describeDrop also says which layer dropped a packet, and by which rule.
func describeDrop(hop api.Hop) string {
	plain := fmt.Sprintf("dropped on %s: %s", hop.Host, hop.Drop)
	byFirewall := hop.Drop == flow.DropFirewall.String()
	if !byFirewall && !slices.ContainsFunc(layerDrops, func(r flow.Reason) bool { return r.String() == hop.Drop }) {
		return plain
	}
	for _, step := range slices.Backward(hop.Steps) {
		place, inLayer := strings.CutPrefix(step.Place, "layer ")
		place, _, _ = strings.Cut(place, ",") // "firewall of web"
		direction, _, _ := strings.Cut(step.Event, ":")
		_, does, _ := strings.Cut(step.Event, " -> ")
		switch {
		case !inLayer || step.Owner == "" || byFirewall != strings.HasPrefix(place, firewall.LayerName+" of "):
		case strings.HasSuffix(does, "reject"):
			return fmt.Sprintf("rejected on %s: %s, %s (%s)", hop.Host, place, direction, step.Origin)
		case !mayDrop(does, hop.Drop):
		case byFirewall:
			return fmt.Sprintf("dropped on %s: %s, %s (%s)", hop.Host, place, direction, step.Origin)
		default:
			return fmt.Sprintf("%s at %s, %s (%s)", plain, place, direction, step.Origin)
		}
	}
	return plain
}

// mayDrop reports whether a rule that does something can drop for a reason.
func mayDrop(does, reason string) bool {
	switch reason {
	case flow.DropNoChoice.String():
		return strings.Contains(does, "pick from")
	case flow.DropNoMapping.String():
		return strings.Contains(does, "look up")
	case flow.DropNATExhausted.String():
		return strings.Contains(does, "give a source port")
	}
	return strings.Contains(does, "drop "+reason)
}

// brief joins the first few items.
func brief(items []string, separator string) string {
	const most = 8
	if len(items) > most {
		items = append(items[:most:most], fmt.Sprintf("and %d more", len(items)-most))
	}
	return strings.Join(items, separator)
}
