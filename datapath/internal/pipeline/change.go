package pipeline

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
)

// A Change is the checked difference between a network and an update.
// Once it is open, committing it cannot fail, which is what makes an update atomic.
type Change struct {
	// OldPorts go and NewPorts come. A port that changed is in both.
	OldPorts, NewPorts map[int64]*Port
	// OldLabels and NewLabels are the same for the labels of ports, switches and anchors.
	OldLabels, NewLabels []uint32
	// OldWiring and NewWiring are one and the same unless paths may have changed.
	OldWiring, NewWiring *Wiring

	oldNode, node      int64
	oldSwitches        map[int64]bool
	newSwitches        map[int64]*hostproto.Switch
	oldLinks, newLinks map[int64]*hostproto.Link
	program            programChange
	groups             map[string]*ruleGroup // nil for one that goes
	sets               map[string]*addressSet
	mappings           map[string]*mappingTable
}

// Empty reports whether the update said nothing new.
func (c *Change) Empty() bool {
	return !c.rewires() && c.ProgramSize()+len(c.groups)+len(c.sets)+len(c.mappings) == 0
}

// rewires reports whether it changes more than the app's part.
func (c *Change) rewires() bool {
	return len(c.OldPorts)+len(c.NewPorts)+len(c.oldSwitches)+len(c.newSwitches)+len(c.oldLinks)+len(c.newLinks) > 0 || c.node != c.oldNode
}

// Prepare checks an update and works out what it changes. It does the slow
// part of the work, and leaves the network as it is.
func (n *Network) Prepare(u *hostproto.Update) (*Change, error) {
	c := &Change{
		OldPorts: map[int64]*Port{}, NewPorts: map[int64]*Port{}, oldNode: n.node, node: n.node,
		oldSwitches: map[int64]bool{}, newSwitches: map[int64]*hostproto.Switch{},
		oldLinks: map[int64]*hostproto.Link{}, newLinks: map[int64]*hostproto.Link{},
	}
	// First mark what goes. What the update then lists unchanged is unmarked.
	switch u.Kind {
	case hostproto.Update_KIND_SNAPSHOT:
		c.node = u.Node
		n.removeAll(c)
	case hostproto.Update_KIND_DELETE:
		n.removeAll(c)
		u = &hostproto.Update{Kind: u.Kind}
	case hostproto.Update_KIND_DELTA:
		n.removeListed(c, u)
	default:
		return nil, fmt.Errorf("this agent does not know updates of kind %d", u.Kind)
	}
	for _, msg := range u.Switches {
		if msg.Id <= 0 {
			return nil, fmt.Errorf("switch %q: id %d is out of range", msg.Name, msg.Id)
		}
		delete(c.oldSwitches, msg.Id)
		if sw := n.switches[msg.Id]; sw == nil || sw.name != msg.Name || sw.floodLabel != msg.FloodLabel || !slices.Equal(sw.nodes, msg.Nodes) {
			c.newSwitches[msg.Id] = msg
		}
	}
	for _, msg := range u.Ports {
		if err := n.addPort(c, msg); err != nil {
			return nil, fmt.Errorf("endpoint %q: %w", msg.Endpoint, err)
		}
	}
	for _, msg := range u.Links {
		old := n.links[msg.Id]
		same := proto.Equal(old, msg)
		setOrDelete(c.oldLinks, msg.Id, old, !same && old != nil)
		setOrDelete(c.newLinks, msg.Id, msg, !same)
	}
	if err := errors.Join(n.checkLabels(c), n.checkPlaces(c), n.prepareWiring(c), n.prepareProgram(c, u), n.prepareShared(c, u)); err != nil {
		return nil, err
	}
	return c, nil
}

func (n *Network) removeAll(c *Change) {
	for id := range n.switches {
		c.oldSwitches[id] = true
	}
	maps.Copy(c.OldPorts, n.ports)
	maps.Copy(c.oldLinks, n.links)
}

func (n *Network) removeListed(c *Change, u *hostproto.Update) {
	for _, id := range u.RemovedSwitches {
		setOrDelete(c.oldSwitches, id, true, n.switches[id] != nil)
	}
	for _, id := range u.RemovedPorts {
		setOrDelete(c.OldPorts, id, n.ports[id], n.ports[id] != nil)
	}
	for _, id := range u.RemovedLinks {
		setOrDelete(c.oldLinks, id, n.links[id], n.links[id] != nil)
	}
}

// willHave reports whether a switch exists after the change.
func (n *Network) willHave(c *Change, id int64) bool {
	return c.newSwitches[id] != nil || n.switches[id] != nil && !c.oldSwitches[id]
}

func (n *Network) willBePinned(c *Change, id int64) bool {
	if msg := c.newSwitches[id]; msg != nil {
		return len(msg.Nodes) > 0
	}
	return n.switches[id] != nil && len(n.switches[id].nodes) > 0
}

func (n *Network) addPort(c *Change, msg *hostproto.Port) error {
	if c.NewPorts[msg.Id] != nil {
		return errors.New("its port is listed twice")
	}
	if old := n.ports[msg.Id]; old != nil {
		same := proto.Equal(old.msg, msg)
		if setOrDelete(c.OldPorts, msg.Id, old, !same); same {
			return nil
		}
	}
	if msg.Id <= 0 {
		return fmt.Errorf("port id %d is out of range", msg.Id)
	}
	p := &Port{ID: msg.Id, Label: msg.Label, Local: msg.Attachment != nil, msg: msg}
	c.NewPorts[p.ID] = p
	if p.Local {
		return n.attach(p, msg.Attachment)
	}
	if msg.TunnelIp != "" && !p.hasPaths() {
		if p.Host, _ = netip.ParseAddr(msg.TunnelIp); !p.Host.Is4() {
			return fmt.Errorf("its host's tunnel address %q is not IPv4", msg.TunnelIp)
		}
	}
	return nil
}

func (n *Network) attach(p *Port, msg *hostproto.Attachment) error {
	if len(msg.Mac) != len(p.MAC) {
		return fmt.Errorf("its MAC has %d bytes", len(msg.Mac))
	}
	p.Interface, p.MAC = msg.Interface, flow.MAC(msg.Mac)
	if err := errors.Join(n.addMeters(p, n.ports[p.ID], msg.Meters), p.addChecks()); err != nil {
		return err
	}
	for _, msg := range msg.Layers {
		if err := n.addLayer(p, n.ports[p.ID], msg); err != nil {
			return err
		}
	}
	return nil
}

// freed returns the switch ports that the change unplugs.
func (c *Change) freed() map[place]bool {
	freed := map[place]bool{}
	for _, p := range c.OldPorts {
		freed[p.place()] = true
	}
	for _, l := range c.oldLinks {
		freed[ends(l)[0]], freed[ends(l)[1]] = true, true
	}
	return freed
}

// plugged returns the switch ports that it plugs in.
func (c *Change) plugged(yield func(int64, *switchPort) bool) {
	for _, p := range c.NewPorts {
		if !yield(p.msg.Switch, &switchPort{number: p.place().number, down: p.msg.Down, endpoint: p}) {
			return
		}
	}
	for _, l := range c.newLinks {
		for i, end := range ends(l) {
			if !yield(end.sw, &switchPort{number: end.number, down: l.Down, peer: ends(l)[1-i]}) {
				return
			}
		}
	}
}

// checkPlaces sees that each switch port will have a switch, and one link.
func (n *Network) checkPlaces(c *Change) error {
	freed, taken := c.freed(), map[place]bool{}
	for id := range c.oldSwitches {
		for number := range n.switches[id].ports {
			if !freed[place{id, number}] {
				return fmt.Errorf("port %d is in use, and its switch is removed", number)
			}
		}
	}
	for id, sp := range c.plugged {
		at, sw := place{id, sp.number}, n.switches[id]
		switch {
		case !n.willHave(c, id):
			return fmt.Errorf("there is no switch %d", id)
		case sp.number == 0 || sp.number > flow.MaxPort:
			return fmt.Errorf("port number %d is out of range", sp.number)
		case taken[at] || sw != nil && sw.ports[sp.number] != nil && !freed[at]:
			return fmt.Errorf("two links are both on port %d of switch %d", sp.number, id)
		}
		taken[at] = true
	}
	return nil
}

// Commit makes a change that Prepare returned for the network as it is now, unless it cannot be opened.
func (n *Network) Commit(c *Change) error {
	if err := c.Open(); err != nil {
		return err
	}
	n.CommitTopology(c)
	n.CommitProgram(c)
	c.Close()
	return nil
}

// CommitTopology is the first half of Commit. Until the second, nothing may walk.
func (n *Network) CommitTopology(c *Change) {
	counters := map[place]*portCounters{} // a port that only changes keeps them
	for at := range c.freed() {
		sw := n.switches[at.sw]
		counters[at] = sw.ports[at.number].portCounters
		n.plug(sw, sw.ports[at.number], -1)
	}
	for id := range c.oldLinks {
		delete(n.links, id)
	}
	for _, label := range c.OldLabels {
		delete(n.labels, label)
	}
	for id := range c.oldSwitches {
		delete(n.switches, id)
	}

	for id, msg := range c.newSwitches {
		if n.switches[id] == nil {
			n.switches[id] = newSwitch(id)
		}
		sw := n.switches[id]
		if sw.name, sw.floodLabel, sw.nodes = msg.Name, msg.FloodLabel, msg.Nodes; len(sw.nodes) == 0 {
			n.labels[msg.FloodLabel] = receiver{flood: id}
		}
	}
	for id, l := range c.newLinks {
		if n.links[id] = l; anchored(l) {
			n.labels[l.Label] = receiver{link: id}
		}
	}
	n.node, n.wiring = c.node, c.NewWiring
	commitNamed(&n.groups, c.groups)
	commitNamed(&n.sets, c.sets)
	commitNamed(&n.mappings, c.mappings)
	for id, sp := range c.plugged {
		if sp.portCounters = counters[place{id, sp.number}]; sp.portCounters == nil {
			sp.portCounters = new(portCounters)
		}
		n.plug(n.switches[id], sp, +1)
	}
	n.commitMeters(c)
}
