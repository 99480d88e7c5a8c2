package hub

import (
	"context"
	"time"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/schema"
)

// inheritTime is how long a network's new owner looks for a host that has its rules.
const inheritTime = 5 * time.Second

// author names the app that a version asks for, so that none inherits another's rules.
func author(source *schema.Network) string {
	return text(fullName(source) + " " + source.App + " " + source.PluginDigest)
}

// inherits reports whether a network's next app should start from what the hosts
// hold. The default app has no need: it comes to the same rules by itself. The
// caller holds n.mu.
func (n *network) inherits(source *schema.Network) bool {
	return n.takenOver && n.program == nil && source.App != schema.DefaultApp
}

// inherit returns what the app's forerunner, on this controller or another, left on
// the hosts. It returns nil if none of those that answer in time has that.
func (a *app) inherit(ctx context.Context) *hostproto.Update {
	ctx, cancel := context.WithTimeout(ctx, inheritTime)
	defer cancel()
	h, n := a.hub, a.network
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
					return u
				}
			}
		case !absent:
			return nil
		default:
			select {
			case <-changed:
			case <-ctx.Done():
			}
		}
	}
	return nil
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
