package hub

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/weftnet/weft/container"
	"github.com/weftnet/weft/container/run"
	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/internal/translate"
	"github.com/weftnet/weft/schema"
)

// Apps returns the factory of a network's app, or why there is none. It does not block.
type Apps func(n *schema.Network) (run.Factory, error)

// appMissing is the state of a network that has no app to run.
const appMissing = "missing"

// An app is a running container, and its backend. Once it has been replaced, it
// changes and sends nothing.
type app struct {
	hub          *Hub
	network      *network
	name, digest string
	author       string // marks its rules on the hosts
	*run.Container
	stop context.CancelFunc
}

// ensureApp returns the app that source asks for, and stops any other. The
// caller holds n.mu.
func (h *Hub) ensureApp(ctx context.Context, n *network, source *schema.Network) (*app, error) {
	if a := n.app; a != nil {
		if !source.Deleted && a.name == source.App && a.digest == source.PluginDigest {
			return a, nil
		}
		a.stop()
	}
	if source.Deleted {
		return nil, nil
	}
	factory, err := h.apps(source)
	if err != nil {
		if n.missing == nil || n.missing.Error() != err.Error() {
			n.log.Note(err.Error())
		}
		return nil, err
	}
	if source.PluginDigest != "" {
		n.log.Note(fmt.Sprintf("starting app %s (%.12s)", source.App, source.PluginDigest))
	} else {
		n.log.Note("starting app " + source.App)
	}
	a := &app{hub: h, network: n, name: source.App, digest: source.PluginDigest, author: author(source)}
	ctx, a.stop = context.WithCancel(ctx)
	config := run.Config{NewApp: factory, Backend: a, Log: &n.log, Logger: h.log.With("network", fullName(source))}
	if n.inherits(source) {
		config.Inherit = a.inherit
	}
	a.Container = run.Start(ctx, config)
	return a, nil
}

// appStatus says how the network's app stands. The caller holds either lock.
func (n *network) appStatus() run.Status {
	switch {
	case n.missing != nil:
		return run.Status{State: appMissing, Problem: n.missing.Error(), Failing: true}
	case n.app == nil:
		return run.Status{}
	}
	return n.app.Status()
}

// Commit publishes the app's answer, with the mappings that it was told of unless
// newer ones have gone ahead.
func (a *app) Commit(c *run.Commit) {
	n := a.network
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.app != a {
		return
	}
	view := c.Tag.(*schema.Network)
	if n.view != nil && (n.view.Revision > view.Revision || n.view == n.source) {
		view = n.view
	}
	a.hub.revise(n, view, c, false)
}

// PacketOut queues a frame behind the updates of the host that is to send it.
func (a *app) PacketOut(out *hostproto.PacketOut) {
	h, n := a.hub, a.network
	out.Network = n.id
	h.mu.Lock()
	defer h.mu.Unlock()
	if n.app != a || n.view == nil || !hasSwitch(n.view, out.Switch) {
		return
	}
	if r := n.senderOf(out); r != nil && r.lane.addPacketOut(out) {
		h.advance(r)
	}
}

// Vet refuses what an OpenFlow switch could not express, so that the app hears of it, and
// the switch does not refuse the network's every update.
func (a *app) Vet(tag any, sw container.SwitchID, value any) error {
	if at := placeOf(tag.(*schema.Network), int64(sw)); at == nil || at.Kind != schema.SwitchNode {
		return nil
	}
	switch v := value.(type) {
	case *flow.Rule:
		return translate.Check(*v)
	case *flow.Group:
		return translate.Check(*v)
	case *flow.Meter:
		return translate.Check(*v)
	case []flow.Action:
		return translate.CheckPacketOut(v)
	}
	return nil
}

// senders are the hosts that run a network's distributed switches.
type senders struct {
	byPort map[container.PortID]int64
	all    []int64 // in order of id
}

func findSenders(n *schema.Network) *senders {
	s := &senders{byPort: map[container.PortID]int64{}}
	for i := range n.Endpoints {
		if e := &n.Endpoints[i]; e.Path == nil {
			s.byPort[switchPort(e)] = e.HostID
		}
	}
	for _, l := range n.Links {
		for i, end := range l.Ends {
			if l.Path != nil && placeOf(n, end.SwitchID) == nil {
				s.byPort[portID(end.SwitchID, end.Port)] = l.Path.Stops[i*len(l.Path.Hops)].ID // the anchor
			}
		}
	}
	s.all = slices.Compact(slices.Sorted(maps.Values(s.byPort)))
	return s
}

// senderOf chooses a node for a packet-out. For a distributed switch that is the host
// where the frame came in, so that it keeps its place among its guest's; or else one
// that saves a tunnel.
func (n *network) senderOf(out *hostproto.PacketOut) *replica {
	candidates := n.nodesOf(out.Switch)
	if candidates == nil {
		if n.senders == nil {
			n.senders = findSenders(n.view)
		}
		candidates = []int64{n.senders.byPort[portID(out.Switch, out.InPort)]}
		for _, action := range out.Actions {
			if action.Kind == uint32(flow.ActionOutput) {
				candidates = append(candidates, n.senders.byPort[portID(out.Switch, action.Port)])
			}
		}
		if r := n.firstFit(candidates); r != nil {
			return r
		}
		candidates = n.senders.all // always the same, to keep frames in order
	}
	return n.firstFit(candidates)
}

func (n *network) firstFit(hosts []int64) *replica {
	for _, id := range hosts {
		if r := n.replicas[id]; r != nil && r.carries && r.host.session != nil && r.rejection == "" {
			return r
		}
	}
	return nil
}

// Barrier's errors are for the app, so they name no host.
func (a *app) Barrier(ctx context.Context) error {
	for _, answer := range a.hub.ask(ctx, a.network, question{Query: &hostproto.Query{}, patience: queryTimeout}) {
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case answer.outdated:
			return errors.New("barrier: a host has refused the network's changes")
		case answer.Err != nil && !errors.Is(answer.Err, errNotConnected) && !errors.Is(answer.Err, errNotCarried):
			return fmt.Errorf("barrier: a host has not confirmed the changes within %v", queryTimeout)
		}
	}
	return nil
}

// Count does not wait again for a host that still owes an answer.
func (a *app) Count(ctx context.Context, sw container.SwitchID) (readings []run.Reading) {
	stats := &hostproto.Query{Body: &hostproto.Query_Stats_{Stats: &hostproto.Query_Stats{Switch: int64(sw)}}}
	for _, answer := range a.hub.ask(ctx, a.network, question{Query: stats, patience: countTimeout, skipOverdue: true}) {
		if !answer.unused {
			readings = append(readings, run.Reading{
				Host: answer.HostID, Counters: answer.Reply.GetCounters(), Silent: answer.Err != nil || answer.outdated,
			})
		}
	}
	return readings
}

// PacketIn gives a frame to its network's app, if the host has any business
// sending it. It does not wait for the app.
func (s *Session) PacketIn(in *hostproto.PacketIn) {
	var to *app
	s.hub.mu.Lock()
	if r := s.host.replicas[in.GetNetwork()]; s.host.session == s && r != nil && r.carries && r.network.view != nil && hasSwitch(r.network.view, in.Switch) {
		to = r.network.app
	}
	s.hub.mu.Unlock()
	if to != nil && in.Table <= flow.MaxTable {
		in.ProtoReflect().SetUnknown(nil) // the queue counts only the frame
		to.PacketIn(in)
	}
}
