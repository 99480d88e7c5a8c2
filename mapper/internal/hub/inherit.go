package hub

import (
	"context"
	"slices"
	"time"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/internal/firewall"
	"github.com/weftnet/weft/schema"
)

// inheritTime is how long a network's new owner looks for a host that has its rules. It
// waits longer for an OpenFlow switch, which may pause 8 s between calls to a controller.
const (
	inheritTime       = 5 * time.Second
	switchInheritTime = 10 * time.Second
)

// author names the app that a version asks for, so that none inherits another's rules.
func author(source *schema.Network) string {
	return firewall.Text(fullName(source) + " " + source.App + " " + source.PluginDigest)
}

// inherits reports whether a network's next app should start from what the hosts
// hold. The default app has no need: it comes to the same rules by itself. The
// caller holds n.mu.
func (n *network) inherits(source *schema.Network) bool {
	return n.takenOver && n.program == nil && source.App != schema.DefaultApp
}

// inherit returns what the app's forerunner, on this controller or another, left on
// the hosts. It leaves out the switches that none of those that answer in time has.
func (a *app) inherit(ctx context.Context) (found *hostproto.Update) {
	h, n := a.hub, a.network
	h.mu.Lock()
	source, patience := n.source, inheritTime
	h.mu.Unlock()
	missing := map[int64]bool{}
	for _, s := range source.Switches {
		if missing[s.ID] = true; s.Node != nil && s.Node.Kind == schema.SwitchNode {
			patience = switchInheritTime
		}
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	query := &hostproto.Query{Body: &hostproto.Query_Program_{Program: &hostproto.Query_Program{}}}
	for asked := map[*Session]bool{}; ctx.Err() == nil; {
		h.mu.Lock()
		next, absent := n.nextToAsk(asked)
		changed := n.changed.next()
		h.mu.Unlock()
		switch {
		case next != nil:
			asked[next] = true
			for _, answer := range h.ask(ctx, n, question{Query: query, host: next.host.id, patience: countTimeout}) {
				if u, err := answer.Reply.DecodeProgram(); answer.Err == nil && err == nil && u.App == a.author {
					found = adopt(found, u, next.identity, source, missing)
				}
			}
			if found != nil && len(missing) == 0 {
				return found
			}
		case !absent:
			return found
		default:
			select {
			case <-changed:
			case <-ctx.Done():
			}
		}
	}
	return found
}

// adopt adds to what has been found a node's part of what is missing. A host has every
// switch's rules. An OpenFlow switch whose controller has died has only those that it runs.
func adopt(found, u *hostproto.Update, node schema.Host, source *schema.Network, missing map[int64]bool) *hostproto.Update {
	if found == nil {
		found = &hostproto.Update{App: u.App}
	}
	taken := map[int64]bool{}
	for id := range missing {
		if at := placeOf(source, id); node.DPID == 0 || at != nil && at.ID == node.ID {
			taken[id] = true
			delete(missing, id)
		}
	}
	found.Rules, found.Groups = appendOf(found.Rules, u.Rules, taken), appendOf(found.Groups, u.Groups, taken)
	found.Meters, found.Settings = appendOf(found.Meters, u.Meters, taken), appendOf(found.Settings, u.Settings, taken)
	return found
}

func appendOf[T interface{ GetSwitch() int64 }](to, from []T, switches map[int64]bool) []T {
	return append(to, slices.DeleteFunc(from, func(part T) bool { return !switches[part.GetSwitch()] })...)
}

// nextToAsk returns the session of one of the network's hosts that has not been
// asked, or else whether one may yet connect.
func (n *network) nextToAsk(asked map[*Session]bool) (next *Session, absent bool) {
	for _, r := range n.replicas {
		switch s := r.host.session; {
		case !r.carries:
		case s == nil:
			absent = absent || everConnected(n.view, r.host.id)
		case !asked[s]:
			return s, false
		}
	}
	return nil, absent || n.view == nil
}
