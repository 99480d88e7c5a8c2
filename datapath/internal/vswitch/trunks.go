package vswitch

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/netio"
	"github.com/weftnet/weft/datapath/internal/pipeline"
	"github.com/weftnet/weft/datapath/internal/tc"
)

// A trunk is an interface that the cabling or some paths name. All networks share it.
type trunk struct {
	name    pipeline.Trunk
	users   int
	problem string       // why it passes nothing
	device  *trunkDevice // nil until the interface is bound
}

// A trunkDevice is a trunk's bound interface.
type trunkDevice struct {
	*netio.Trunk
	name       pipeline.Trunk
	index, mtu int
	up         bool
	remove     func()
}

// SetCabling says which interfaces are trunks even while no path uses them, and
// whether to listen for probes on the others.
func (s *Switch) SetCabling(c *hostproto.Cabling) {
	s.control.Lock()
	defer s.control.Unlock()
	old := s.cabling
	s.cabling = c
	for _, name := range c.GetTrunks() {
		s.holdTrunk(pipeline.TrunkNamed(name))
	}
	for _, name := range old.GetTrunks() {
		s.releaseTrunk(pipeline.TrunkNamed(name))
	}
	if old.GetListen() != c.GetListen() {
		s.refreshSpares()
	}
}

// Trunks returns the trunks and their problems, in order of name.
func (s *Switch) Trunks() *hostproto.Trunks {
	s.control.Lock()
	defer s.control.Unlock()
	all := &hostproto.Trunks{}
	for _, t := range s.trunks {
		all.Trunks = append(all.Trunks, &hostproto.Trunks_Trunk{Name: t.name.String(), Problem: t.problem})
	}
	slices.SortFunc(all.Trunks, func(a, b *hostproto.Trunks_Trunk) int { return cmp.Compare(a.Name, b.Name) })
	return all
}

// TrunksChanged receives when Trunks may have something new.
func (s *Switch) TrunksChanged() <-chan struct{} { return s.trunksChanged }

func (s *Switch) holdTrunk(name pipeline.Trunk) {
	if name == (pipeline.Trunk{}) {
		return
	}
	if s.trunks[name] == nil {
		s.state.Lock()
		s.trunks[name] = &trunk{name: name}
		s.state.Unlock()
		s.refreshTrunk(s.trunks[name])
		signal(s.trunksChanged)
		signal(s.trunkAdded)
	}
	s.trunks[name].users++
}

func (s *Switch) releaseTrunk(name pipeline.Trunk) {
	t := s.trunks[name]
	if t == nil {
		return
	}
	if t.users--; t.users > 0 {
		return
	}
	s.unbindTrunk(t)
	s.state.Lock()
	delete(s.trunks, name)
	s.state.Unlock()
	if p := s.claims[name.String()]; p != nil {
		s.refresh(p)
	}
	s.refreshProber(name.String())
	signal(s.trunksChanged)
}

// refreshTrunk brings a trunk in line with the interface that has its name now.
func (s *Switch) refreshTrunk(t *trunk) {
	name := t.name.String()
	link, err := s.findInterface(name)
	if t.device != nil && (err != nil || link.Attrs().Index != t.device.index) {
		s.unbindTrunk(t)
	}
	if err == nil && t.device == nil {
		if err = s.bindTrunk(t, link); err != nil {
			err = fmt.Errorf("interface %s: %w", name, err)
		}
	}
	if err == nil {
		s.state.Lock()
		t.device.mtu, t.device.up = link.Attrs().MTU, link.Attrs().RawFlags&unix.IFF_LOWER_UP != 0
		s.state.Unlock()
		if !t.device.up {
			err = fmt.Errorf("interface %s is down, or its other end is", name)
		}
	}
	if problem := describe(err); problem != t.problem {
		if t.problem = problem; err != nil {
			s.config.Log.Info("trunk passes nothing", "reason", problem)
		}
		signal(s.trunksChanged)
	}
	s.refreshProber(name)
}

// retryTrunks follows a change of routes or addresses, for which a trunk may have been refused.
func (s *Switch) retryTrunks() {
	for _, t := range s.trunks {
		if t.device == nil {
			s.refreshTrunk(t)
		}
	}
}

// bindTrunk opens an interface. Of a trunk and an endpoint that name the same one, the
// first keeps it.
func (s *Switch) bindTrunk(t *trunk, link netlink.Link) error {
	if s.claims[t.name.String()] != nil {
		return errors.New("an endpoint has it, so it cannot be a trunk")
	}
	if s.hostNeeds(link) {
		return errors.New("it carries the host's own traffic, which a trunk would cut off")
	}
	if addresses, _ := netlink.AddrList(link, netlink.FAMILY_V4); len(addresses) > 0 {
		return fmt.Errorf("it has the host's address %v, which a trunk would cut off: remove that first", addresses[0].IP)
	}
	if err := tc.Seal(link); err != nil {
		return err
	}
	io, err := netio.OpenTrunk(link)
	if err != nil {
		return err
	}
	d := &trunkDevice{Trunk: io, name: t.name, index: link.Attrs().Index}
	removeRest, err := s.addReader(d)
	if err != nil {
		return err
	}
	removeExpress, err := s.addReader(express{d})
	if err != nil {
		removeRest()
		return err
	}
	d.remove = func() { removeExpress(); removeRest() }
	s.setTrunkDevice(t, d)
	return nil
}

// unbindTrunk lets go of a trunk's interface, and leaves it sealed.
func (s *Switch) unbindTrunk(t *trunk) {
	if d := t.device; d != nil {
		s.setTrunkDevice(t, nil)
		d.remove()
	}
}

func (s *Switch) setTrunkDevice(t *trunk, d *trunkDevice) {
	s.state.Lock()
	t.device = d
	s.state.Unlock()
	s.reshape(func(l *pipeline.Leg) bool { return l.Ingress.Trunk == t.name })
}

// isTrunk reports whether a trunk is bound to the interface of that name.
func (s *Switch) isTrunk(name string) bool {
	t := s.trunks[pipeline.TrunkNamed(name)]
	return t != nil && t.device != nil
}

// refreshSpare looks again at an interface as a trunk, or as one to listen on.
func (s *Switch) refreshSpare(name string) {
	if len(s.trunks) == 0 && !s.cabling.GetListen() {
		return
	}
	if t := s.trunks[pipeline.TrunkNamed(name)]; t != nil {
		s.refreshTrunk(t)
	} else {
		s.refreshProber(name)
	}
}

// refreshSpares does that for all interfaces.
func (s *Switch) refreshSpares() {
	for _, t := range s.trunks {
		s.refreshTrunk(t)
	}
	for name := range s.probers {
		s.refreshProber(name)
	}
	if !s.cabling.GetListen() {
		return
	}
	links, err := netlink.LinkList()
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) { // the watcher hears of what interrupts
		s.config.Log.Warn("cannot listen for probes", "reason", err)
	}
	for _, link := range links {
		s.refreshProber(link.Attrs().Name)
	}
}

// spareChanged lets go of an interface that is gone or has another name, before
// anything binds it anew.
func (s *Switch) spareChanged(link *netlink.LinkAttrs, gone bool) {
	for name, p := range s.probers {
		if p.index == link.Index && (gone || name != link.Name) {
			s.closeProber(p)
		}
	}
	for _, t := range s.trunks {
		if t.device != nil && t.device.index == link.Index && (gone || t.name.String() != link.Name) {
			s.unbindTrunk(t) // it may be back by now, with its index but not its filters
			s.refreshTrunk(t)
		}
	}
	s.refreshSpare(link.Name)
}
