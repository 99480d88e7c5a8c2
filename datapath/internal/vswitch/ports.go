package vswitch

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/conntrack"
	"github.com/weftnet/weft/datapath/internal/netio"
	"github.com/weftnet/weft/datapath/internal/offload"
	"github.com/weftnet/weft/datapath/internal/pipeline"
	"github.com/weftnet/weft/datapath/internal/tc"
	"github.com/weftnet/weft/datapath/internal/vitals"
)

// A port is an endpoint's port on this host.
type port struct {
	id      int64
	network *network
	name    string // of the interface that it asks for
	mac     flow.MAC
	zones   []*conntrack.Zone
	problem string  // why it passes nothing
	device  *device // nil until the interface is bound
}

// A device is a bound interface.
type device struct {
	*netio.Port
	link                 netlink.Link
	facts                offload.Port
	worker               *worker
	captures             map[uint64]*capture // by id; under control
	vitals               vitals.Watch
	opened, openedLately uint64      // as of the last sample, and since the one before; under control
	busy                 atomic.Bool // it filled a batch, so its queue may have overflowed
}

// Close closes the interface's sockets.
func (d *device) Close() {
	d.Port.Close()
	for _, c := range d.captures {
		c.Close()
	}
}

// updatePorts binds and lets go of interfaces after a change is committed. In
// between, the network's rules already drop the frames of a port that left.
func (s *Switch) updatePorts(n *network, change *pipeline.Change) {
	for id := range change.OldPorts {
		p, next := s.ports[id], change.NewPorts[id]
		if p == nil || p.network != n || next != nil && next.Local && next.Interface == p.name {
			continue
		}
		s.removePort(p)
	}
	for id, next := range change.NewPorts {
		if !next.Local {
			continue
		}
		p := s.ports[id]
		if p != nil && p.network != n { // the port moved here from another network
			s.removePort(p)
			p = nil
		}
		if p == nil {
			p = &port{id: id, network: n, name: next.Interface}
			s.state.Lock()
			s.ports[id] = p
			s.state.Unlock()
		}
		p.mac, p.zones = next.MAC, next.Zones()
		s.checker.Set(n.id, id, p.mac, next.Checks())
		// Networks are updated one by one, so an interface's new port may come
		// before its old one goes.
		if old := s.claims[p.name]; old != nil && old != p {
			s.unbind(old)
			s.setProblem(old, fmt.Errorf("interface %s went to another endpoint", p.name))
		}
		if p.name != "" {
			s.claims[p.name] = p
		}
		s.refresh(p)
		s.refreshSpare(p.name)
	}
}

func (s *Switch) removePort(p *port) {
	s.checker.Set(p.network.id, p.id, p.mac, nil)
	s.unbind(p)
	s.state.Lock()
	delete(s.ports, p.id)
	s.state.Unlock()
	if s.claims[p.name] != p {
		return
	}
	delete(s.claims, p.name)
	for _, other := range s.ports { // one that had lost the interface to p
		if other.name == p.name {
			s.claims[p.name] = other
			s.refresh(other)
			return
		}
	}
	s.refreshSpare(p.name)
}

// refresh brings a port in line with the interface that has its name now.
func (s *Switch) refresh(p *port) {
	link, err := s.findInterface(p.name)
	if p.device != nil && (err != nil || link.Attrs().Index != p.device.facts.Ifindex) {
		s.unbind(p)
	}
	if err == nil {
		if err = s.bind(p, link); err != nil {
			s.unbind(p)
			err = fmt.Errorf("interface %s: %w", p.name, err)
		} else if link.Attrs().RawFlags&unix.IFF_LOWER_UP == 0 {
			err = fmt.Errorf("interface %s is down, or its other end is", p.name)
		}
	}
	s.setProblem(p, err)
}

func (s *Switch) setProblem(p *port, err error) {
	if problem := describe(err); problem != p.problem {
		if p.problem = problem; err != nil {
			s.config.Log.Info("port passes nothing", "network", p.network.name, "reason", problem)
		}
		s.notify()
	}
}

// findInterface returns the interface of that name, if it can be a port or a trunk.
func (s *Switch) findInterface(name string) (netlink.Link, error) {
	if name == "" {
		return nil, errors.New("the endpoint names no interface")
	}
	link, err := netlink.LinkByName(name)
	switch {
	case errors.As(err, &netlink.LinkNotFoundError{}):
		return nil, fmt.Errorf("interface %s does not exist", name)
	case err != nil:
		return nil, fmt.Errorf("interface %s: %w", name, err)
	case link.Attrs().Name != name:
		return nil, fmt.Errorf("%s is another name of interface %s: use that", name, link.Attrs().Name)
	case link.Attrs().EncapType != "ether":
		return nil, fmt.Errorf("interface %s is not Ethernet", name)
	case link.Attrs().MasterIndex != 0:
		return nil, fmt.Errorf("interface %s belongs to a bridge or a bond: take it out first", name)
	}
	if m, ok := link.(*netlink.Macvlan); ok && m.Mode != netlink.MACVLAN_MODE_PASSTHRU {
		return nil, fmt.Errorf("interface %s is a macvlan, which hears only its own MAC unless its mode is passthru", name)
	}
	return link, nil
}

// bind opens the interface if it is new, and tells the offload what changed.
func (s *Switch) bind(p *port, link netlink.Link) error {
	d, fresh := p.device, p.device == nil
	if fresh {
		if s.hostNeeds(link) {
			return errors.New("it carries the host's own traffic, which a port would cut off")
		}
		if s.isTrunk(p.name) {
			return errors.New("it is a trunk, which leads to another physical node")
		}
		for _, other := range s.ports { // the interface was just renamed
			if other.device != nil && other.device.facts.Ifindex == link.Attrs().Index {
				s.refresh(other)
			}
		}
		if err := tc.Seal(link); err != nil {
			return err
		}
		io, err := netio.OpenPort(link, s.kernel != nil)
		if err != nil {
			return err
		}
		d = &device{Port: io, link: link, worker: s.workers[p.id%int64(len(s.workers))], vitals: new(vitals.Memory)}
		if s.kernel != nil {
			d.vitals = s.kernel.Watch(link.Attrs().Index)
		}
	}

	facts := offload.Port{Ifindex: link.Attrs().Index, MTU: link.Attrs().MTU}
	if s.kernel != nil {
		facts.MissIfindex = d.TAPIndex()
		// A frame that goes straight into the guest's namespace would pass no capture.
		if link.Type() == "veth" && link.Attrs().NetNsID >= 0 && len(d.captures) == 0 {
			facts.GuestMAC = p.mac
		}
	}
	if facts == d.facts {
		return nil
	}
	var err error
	s.state.Lock()
	if p.device, d.facts = d, facts; s.kernel != nil {
		err = s.kernel.SetPort(p.id, facts)
	}
	p.evictFlows()
	s.state.Unlock()
	if err != nil || !fresh {
		return err
	}
	if s.kernel != nil {
		if err := s.owner.AttachPort(link, s.kernel.PortProgram()); err != nil {
			return err
		}
	}
	return d.worker.watch(d.FD(), p.id)
}

func (p *port) evictFlows() {
	p.network.cache.Evict(func(t pipeline.Target) bool { return t.Port == p.id })
}

// unbind lets go of a port's interface, and leaves it sealed.
func (s *Switch) unbind(p *port) {
	d := p.device
	if d == nil {
		return
	}
	s.state.Lock()
	if p.device = nil; s.kernel != nil {
		s.kernel.RemovePort(p.id)
	}
	p.evictFlows()
	s.state.Unlock()
	if s.kernel != nil {
		_ = tc.Seal(d.link) // the interface may be gone; if not, the program drops all too
	}
	d.worker.forget(d.FD())
	s.closing.Go(d.Close)
}

// hostNeeds reports whether an interface, or one stacked on it, has the tunnel
// address, the default route, or the route to another host.
func (s *Switch) hostNeeds(link netlink.Link) bool {
	var needed []int
	for index := range s.underlay {
		needed = append(needed, index)
	}
	addresses, _ := netlink.AddrList(nil, netlink.FAMILY_V4)
	for _, a := range addresses {
		if a.IP.Equal(s.config.TunnelIP.AsSlice()) {
			needed = append(needed, a.LinkIndex)
		}
	}
	defaults, _ := netlink.RouteListFiltered(netlink.FAMILY_V4, &netlink.Route{}, netlink.RT_FILTER_DST)
	for _, r := range defaults {
		needed = append(needed, r.LinkIndex)
		for _, hop := range r.MultiPath {
			needed = append(needed, hop.LinkIndex)
		}
	}
	return slices.ContainsFunc(needed, func(index int) bool {
		if index == link.Attrs().Index {
			return true
		}
		upper, err := netlink.LinkByIndex(index)
		return err == nil && upper.Type() != "veth" && upper.Attrs().NetNsID < 0 && upper.Attrs().ParentIndex == link.Attrs().Index
	})
}
