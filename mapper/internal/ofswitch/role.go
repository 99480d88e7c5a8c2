package ofswitch

import (
	"errors"
	"math/rand/v2"
	"time"

	"github.com/weftnet/weft/datapath/openflow"
)

// A switch calls all of its controllers at once, and must be driven by one. The
// switch itself is the arbiter: it takes a master only under a generation that is not
// lower than any before (section 6.3.4), and tells anyone the last.
//
// The master counts the generation up as a heartbeat. The others are slaves, and watch it.
// One claims the next term when no controller has a session of the switch, and the master
// has left the cluster, has closed its session, or has stopped beating. So controllers that
// cannot reach each other still do not take turns. Of two claims to one term the
// higher controller's wins, in whichever order they come.
const (
	beatEvery   = 500 * time.Millisecond
	missedBeats = 2500 * time.Millisecond
	watchEvery  = 100 * time.Millisecond
)

var errDeposed = errors.New("another controller has become the switch's master")

// A generation has a term, the low bits of the master's id, and its beats.
type generation uint64

const beatBits, holderBits = 20, 16

func (g generation) holder() uint16 { return uint16(g >> beatBits) }

func (g generation) claimedBy(controller uint16) generation {
	return ((g>>(beatBits+holderBits)+1)<<holderBits | generation(controller)) << beatBits
}

func (g generation) beat() generation {
	if next := g + 1; next.holder() == g.holder() {
		return next
	}
	return g.claimedBy(g.holder())
}

// A watch is what a controller that stands by has seen of the master.
type watch struct {
	last       generation
	moved      time.Time
	hadSession bool // under this term
}

// vacant takes one look at the switch and the cluster, and reports whether to claim.
func (w *watch) vacant(now time.Time, g generation, holderRuns, hasSession bool) bool {
	if w.moved.IsZero() || g != w.last {
		w.hadSession = w.hadSession && g>>beatBits == w.last>>beatBits
		w.last, w.moved = g, now
	}
	w.hadSession = w.hadSession || hasSession
	return !hasSession && (!holderRuns || w.hadSession || now.Sub(w.moved) > missedBeats)
}

// standBy returns once this connection is the one to drive the switch, which it
// must then release. check is called ahead of a claim.
func (d *session) standBy(check func() error) error {
	var w watch
	for said := false; ; {
		current, err := d.askRole(openflow.RoleNoChange, 0)
		if err != nil {
			return err
		}
		view := d.Cluster.View()
		var g generation
		if current != nil {
			g = generation(current.Generation)
		} else if len(view.Controllers) > 1 {
			// Without roles only the sessions show who drives, and two that look at once both would.
			d.pause(rand.N(beatEvery))
		}
		holderRuns := false
		for _, other := range view.Controllers {
			holderRuns = holderRuns || current != nil && other.ID != view.Self && uint16(other.ID) == g.holder()
		}
		if w.vacant(time.Now(), g, holderRuns, d.Relay.Elsewhere(d.node.ID)) && d.take(d.node.ID) {
			won, err := false, check()
			if won = err == nil; won && current != nil {
				won, err = d.claim(g.claimedBy(uint16(view.Self)))
			}
			if won {
				return nil
			}
			d.release(d.node.ID)
			if err != nil {
				return err
			}
		} else if current != nil && current.Role != openflow.RoleSlave {
			// If the master has beaten meanwhile, this is stale, and is tried again.
			if _, err := d.askRole(openflow.RoleSlave, g); err != nil {
				return err
			}
		}
		if !said {
			said = true
			d.Log.Info("standing by for a switch that another connection drives", "switch", d.node.Name, "from", d.conn.RemoteAddr().String())
		}
		d.pause(watchEvery)
	}
}

func (d *session) claim(g generation) (won bool, err error) {
	reply, err := d.askRole(openflow.RoleMaster, g)
	if reply == nil || reply.Role != openflow.RoleMaster {
		return false, err
	}
	d.conn.master, d.generation = true, g
	return true, nil
}

// askRole returns nil if the switch refuses, or knows no roles.
func (d *session) askRole(role openflow.Role, g generation) (*openflow.RoleReply, error) {
	replies, err := d.conn.ask(nil, &openflow.RoleRequest{Role: role, Generation: uint64(g)})
	if err != nil {
		return nil, err
	}
	return find[*openflow.RoleReply](replies[0]), nil
}

// beat shows the others that the master is alive. If it has been deposed, the switch says so.
func (d *session) beat() {
	for d.pause(beatEvery) {
		d.generation = d.generation.beat()
		d.conn.send(&openflow.RoleRequest{Role: openflow.RoleMaster, Generation: uint64(d.generation)})
	}
}

// deposes reports whether a message says that the switch has another master.
func deposes(m openflow.Message) bool {
	refusal, ok := m.(*openflow.Error)
	return ok && (refusal.Code == openflow.ErrRoleStale || refusal.Code == openflow.ErrIsSlave)
}
