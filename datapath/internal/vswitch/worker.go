package vswitch

import (
	"context"
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/netio"
	"github.com/weftnet/weft/datapath/internal/packet"
	"github.com/weftnet/weft/datapath/internal/pipeline"
)

// A worker is the Go path for some ports and trunks, and a share of the tunnel. It takes a
// batch from each in turn, and sees it through to the end. This file and then
// sender.go follow a packet in order.
type worker struct {
	*sender
	epoll             int
	stop              int // an eventfd
	receiver, express int // of the tunnel

	in *netio.Inbox
}

// What an epoll event stands for, other than a port's id. Readers have those below.
const (
	eventTunnel  = 0
	eventExpress = -1
	eventStop    = -2
)

// A reader is a trunk's device or a prober.
type reader interface {
	read(*worker)
	FD() int
	Close()
}

// addReader gives a reader to a worker, and returns what takes it away and closes it.
func (s *Switch) addReader(r reader) (remove func(), err error) {
	s.state.Lock()
	s.lastEvent--
	id, w := s.lastEvent, s.workers[int(-s.lastEvent)%len(s.workers)]
	s.readers[id] = r
	s.state.Unlock()
	remove = func() {
		s.state.Lock()
		delete(s.readers, id)
		s.state.Unlock()
		w.forget(r.FD())
		s.closing.Go(r.Close)
	}
	if err := w.watch(r.FD(), id); err != nil {
		remove()
		return nil, err
	}
	return remove, nil
}

func newWorker(s *Switch, receiver, express int) (*worker, error) {
	w := &worker{sender: newSender(s), receiver: receiver, express: express, in: netio.NewInbox()}
	var epollErr, stopErr error
	w.epoll, epollErr = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	w.stop, stopErr = unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err := errors.Join(epollErr, stopErr, w.watch(receiver, eventTunnel), w.watch(express, eventExpress), w.watch(w.stop, eventStop)); err != nil {
		w.close()
		return nil, fmt.Errorf("starting a worker: %w", err)
	}
	return w, nil
}

func (w *worker) watch(fd int, id int64) error {
	return unix.EpollCtl(w.epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(id), Pad: int32(id >> 32)})
}

func (w *worker) forget(fd int) { _ = unix.EpollCtl(w.epoll, unix.EPOLL_CTL_DEL, fd, nil) }

func (w *worker) close() {
	_ = unix.Close(w.epoll)
	_ = unix.Close(w.stop)
}

func (w *worker) run(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { _, _ = unix.Write(w.stop, []byte{1, 7: 0}) })()
	events := make([]unix.EpollEvent, 64)
	for {
		n, err := unix.EpollWait(w.epoll, events, -1)
		if err != nil && !errors.Is(err, unix.EINTR) {
			return fmt.Errorf("waiting for packets: %w", err)
		}
		for _, e := range events[:max(n, 0)] {
			id := int64(e.Pad)<<32 | int64(uint32(e.Fd))
			if id == eventStop {
				return nil
			}
			w.batch(id)
		}
	}
}

func (w *worker) batch(id int64) {
	w.state.RLock()
	defer w.state.RUnlock()
	if id == eventTunnel {
		w.readTunnel(w.receiver)
	} else if id == eventExpress {
		w.readTunnel(w.express)
	} else if p := w.ports[id]; p != nil && p.device != nil {
		w.readPort(p)
	} else if r := w.readers[id]; r != nil {
		r.read(w)
	}
	w.finish()
}

func (w *worker) readPort(p *port) {
	n := w.in.ReadPort(p.device.Port)
	if n == netio.BatchSize {
		p.device.busy.Store(true)
	}
	for i := range n {
		if reason := w.packet.Parse(w.in.Frame(i)); reason != 0 {
			w.Drop(reason, 1)
			continue
		}
		p.device.observe(&w.packet)
		w.forward(p.network, p.network.cache.Lookup(pipeline.Ingress{Port: p.id}, &w.packet))
	}
}

func (d *trunkDevice) read(w *worker) { w.readTrunk(d.name, d.Port) }

// An express reader has a trunk's reserved labels.
type express struct{ *trunkDevice }

func (e express) read(w *worker) { w.readTrunk(e.name, e.Express) }
func (e express) FD() int        { return e.Express.FD() }
func (express) Close()           {} // the trunk does

func (w *worker) readTrunk(name pipeline.Trunk, from *netio.Port) {
	for i := range w.in.ReadPort(from) {
		label, frame, offload := w.in.Labelled(i)
		in := pipeline.Ingress{Trunk: name, Label: label}
		if n := w.legs[in]; n == nil {
			w.Drop(flow.DropUnknownLabel, 1)
		} else if reason := w.packet.Parse(frame, offload); reason != 0 {
			w.Drop(reason, 1)
		} else {
			w.forward(n, n.cache.Lookup(in, &w.packet))
		}
	}
}

func (w *worker) readTunnel(fd int) {
	for i := range w.in.Read(fd) {
		sender, data, size := w.in.Datagrams(i)
		h := w.hosts[sender]
		for more := true; more; more = len(data) > 0 {
			datagram := data[:min(size, len(data))]
			data = data[len(datagram):]
			if reason := w.decapsulate(sender, h, datagram); reason != 0 {
				w.Drop(reason, 1)
			}
		}
	}
}

// decapsulate checks the sender and the label before the cache sees them, so
// that strangers cannot fill it.
func (w *worker) decapsulate(sender netip.Addr, h *host, datagram []byte) flow.Reason {
	if h == nil {
		return flow.DropUnknownSender
	}
	label, frame, ok := packet.ParseVXLAN(datagram)
	if !ok {
		return flow.DropMalformedTunnel
	}
	in := pipeline.Ingress{Host: sender, Label: label}
	n := w.legs[in]
	if n == nil {
		if n = w.labels[label]; n == nil {
			return flow.DropUnknownLabel
		}
		if !n.Admits(sender) {
			return flow.DropForeignLabel
		}
	}
	if reason := w.packet.Parse(frame, packet.Offload{}); reason != 0 {
		return reason
	}
	w.packet.RecoverOffload(h.route.MTU - packet.VXLANOverhead)
	w.forward(n, n.cache.Lookup(in, &w.packet))
	return 0
}
