package vswitch

import (
	"errors"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/bucket"
	"github.com/weftnet/weft/datapath/internal/netio"
)

const (
	// Each interface's probes, each way: a second, and at once.
	probeRate  = 100
	probeBurst = 20
	// maxProbes is how many of all interfaces may wait for the controller.
	maxProbes = 1024
	// maxProbers bounds the interfaces on which the host only listens.
	maxProbers = 1024
)

// A prober has the probes of a trunk, or of an interface on which the host listens.
type prober struct {
	netio.Prober
	name    string
	index   int
	in, out *bucket.Bucket
	remove  func()
}

// Probes receives those that arrive.
func (s *Switch) Probes() <-chan *hostproto.Probe { return s.probes }

func (p *prober) read(w *worker) {
	for i := range w.in.ReadPort(p.Port) {
		if !p.in.Take(time.Now(), 1) {
			return
		}
		frame, _ := w.in.Frame(i)
		select {
		case w.probes <- &hostproto.Probe{Port: p.name, Frame: slices.Clone(frame)}:
		default:
		}
	}
}

// SendProbe sends a probe out of a trunk. Like any probe, it may be lost.
func (s *Switch) SendProbe(msg *hostproto.Probe) {
	s.state.RLock()
	defer s.state.RUnlock()
	p := s.probers[msg.Port]
	if p == nil || !s.isTrunk(msg.Port) || !p.out.Take(time.Now(), 1) {
		return
	}
	if err := p.Send(msg.Frame); err != nil && !errors.Is(err, unix.ENETDOWN) {
		s.config.Log.Debug("cannot send a probe", "interface", msg.Port, "reason", err)
	}
}

// refreshProber opens or closes the prober of an interface.
func (s *Switch) refreshProber(name string) {
	link, p := s.toProbe(name), s.probers[name]
	if p != nil && link != nil && p.index == link.Attrs().Index {
		return
	}
	if p != nil {
		s.closeProber(p)
	}
	if link == nil {
		return
	}
	if err := s.openProber(link); err != nil {
		s.config.Log.Warn("cannot listen for probes", "interface", name, "reason", err)
	}
}

// toProbe returns the interface of that name, if it is to have a prober.
func (s *Switch) toProbe(name string) netlink.Link {
	if !s.isTrunk(name) && (!s.cabling.GetListen() || s.claims[name] != nil) {
		return nil
	}
	link, err := s.findInterface(name)
	if err != nil || netio.IsMissTAP(link) {
		return nil
	}
	return link
}

func (s *Switch) openProber(link netlink.Link) (err error) {
	p := &prober{
		name: link.Attrs().Name, index: link.Attrs().Index,
		in: bucket.New(probeRate, probeBurst), out: bucket.New(probeRate, probeBurst),
	}
	if len(s.probers) >= maxProbers && !s.isTrunk(p.name) {
		return errors.New("the host has too many interfaces: name the link's interface in the fabric")
	}
	if p.Prober, err = netio.OpenProber(link); err != nil {
		return err
	}
	if p.remove, err = s.addReader(p); err != nil {
		return err
	}
	s.state.Lock()
	defer s.state.Unlock()
	s.probers[p.name] = p
	return nil
}

func (s *Switch) closeProber(p *prober) {
	s.state.Lock()
	delete(s.probers, p.name)
	s.state.Unlock()
	p.remove()
}
