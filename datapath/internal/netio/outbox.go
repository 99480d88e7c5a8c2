package netio

import (
	"net/netip"
	"unsafe"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/packet"
)

const (
	maxMessages = 64
	maxPieces   = 1024 // of all messages; one may have this many (UIO_MAXIOV)

	// What one send with UDP_SEGMENT can take.
	maxSegments = 64
	maxDatagram = 0xffff - 20 - 8
)

// An Outbox gathers packets and sends them in order. It refers to their bytes,
// which must stay as they are until Flush.
type Outbox struct {
	tunnel  *Tunnel
	dropped func(flow.Reason, int)

	headers  [maxMessages]mmsghdr
	messages [maxMessages]message
	count    int
	pieces   []unix.Iovec
	scratch  []byte // headers that the outbox wrote

	// The last message, if it is for a port and more segments may join it.
	train       packet.Train
	trainHeader []byte
}

// A message is one frame for a port or a trunk, or a run of datagrams for one host
// and label: a qdisc sorts the run by its first.
type message struct {
	fd      int
	packets int
	renewer renewer // nil for a port
	// For datagrams.
	label       uint32
	entropy     uint8
	to          unix.RawSockaddrInet4
	size, total int
	control     struct {
		unix.Cmsghdr
		size uint16
		_    [6]byte
	}
}

// A renewer has sockets that all networks share. A packet counts against its socket's
// buffer for as long as it waits in a qdisc, so one network's full queue would leave no
// room for the others' packets. A full socket is therefore swapped for a new one under
// the same descriptor. What it has sent stays queued, and the qdiscs' limits bound that.
type renewer interface{ renew(*message) bool }

// NewOutbox returns an outbox that tells dropped of packets that it could not send.
func NewOutbox(tunnel *Tunnel, dropped func(reason flow.Reason, packets int)) *Outbox {
	return &Outbox{
		tunnel: tunnel, dropped: dropped,
		pieces: make([]unix.Iovec, 0, maxPieces), scratch: make([]byte, 0, 64<<10),
	}
}

// reserve makes room for a message of two pieces, and returns scratch space.
func (o *Outbox) reserve(size int) []byte {
	if o.count == maxMessages || len(o.pieces)+2 > maxPieces || len(o.scratch)+size > cap(o.scratch) {
		o.Flush()
	}
	o.scratch = o.scratch[:len(o.scratch)+size]
	return o.scratch[len(o.scratch)-size:]
}

// begin starts a message.
func (o *Outbox) begin(fd int) *message {
	o.endTrain()
	o.headers[o.count] = mmsghdr{Msghdr: unix.Msghdr{Iov: &o.pieces[:len(o.pieces)+1][len(o.pieces)]}}
	o.messages[o.count] = message{fd: fd}
	o.count++
	return &o.messages[o.count-1]
}

// extend adds one packet's pieces to the last message.
func (o *Outbox) extend(pieces ...[]byte) {
	o.messages[o.count-1].packets++
	for _, b := range pieces {
		if len(b) > 0 {
			iov := unix.Iovec{Base: &b[0]}
			iov.SetLen(len(b))
			o.pieces = append(o.pieces, iov)
			o.headers[o.count-1].Iovlen++
		}
	}
}

// ToPort sends a packet out of a port. If it goes nowhere else, it may be
// joined with its neighbours in a TCP stream.
func (o *Outbox) ToPort(port *Port, p *packet.Packet, only bool) {
	if only && o.trainHeader != nil && o.messages[o.count-1].fd == port.socket && len(o.pieces) < maxPieces {
		if payload := o.train.Join(p); payload != nil {
			o.extend(payload)
			return
		}
	}
	if p.Nested() {
		for i := range p.Segments() {
			header := o.reserve(virtioLen + p.HeadLen())
			putVirtio(header, packet.Offload{}, 0)
			o.begin(port.socket)
			o.extend(header, p.Segment(i, header[virtioLen:]))
		}
		return
	}
	header := o.reserve(virtioLen)
	putVirtio(header, p.Offload, p.HeadLen())
	o.begin(port.socket)
	o.extend(header, p.Data)
	if only {
		o.train.Start(p)
		o.trainHeader = header
	}
}

// Answer sends a port the reply to its ARP request or neighbour solicitation.
func (o *Outbox) Answer(port *Port, request *packet.Packet, owner flow.MAC) {
	b := o.reserve(virtioLen + packet.MaxAnswer)
	putVirtio(b, packet.Offload{}, 0)
	o.begin(port.socket)
	o.extend(request.Answer(b[:virtioLen], owner))
}

func (o *Outbox) endTrain() {
	if o.trainHeader == nil {
		return
	}
	if offload, head, joined := o.train.Finish(); joined {
		putVirtio(o.trainHeader, offload, head)
	}
	o.trainHeader = nil
}

func putVirtio(b []byte, offload packet.Offload, head int) {
	b[0], b[1] = 0, byte(offload.Segments)
	if offload.Partial {
		b[0] = needsCsum
	}
	native.PutUint16(b[2:], uint16(head))
	native.PutUint16(b[4:], offload.Size)
	native.PutUint16(b[6:], offload.Start)
	native.PutUint16(b[8:], offload.Offset)
}

// ToHost sends a packet through the tunnel, as the segments that it stands for.
func (o *Outbox) ToHost(host netip.Addr, label uint32, entropy uint8, p *packet.Packet) {
	fd := o.tunnel.senders[entropy]
	to := unix.RawSockaddrInet4{Family: unix.AF_INET, Port: nl.Swap16(packet.VXLANPort), Addr: host.As4()}
	for i := range p.Segments() {
		header := o.reserve(packet.VXLANLen + p.HeadLen())
		packet.PutVXLAN(header, label)
		rest := p.Segment(i, header[packet.VXLANLen:])
		size := len(header) + len(rest)

		m := &o.messages[max(o.count-1, 0)]
		if o.count == 0 || m.fd != fd || m.to != to || m.label != label || !m.takes(size) {
			m = o.begin(fd)
			m.to, m.label, m.entropy, m.size, m.renewer = to, label, entropy, size, o.tunnel
		}
		m.total += size
		o.extend(header, rest)
	}
}

// takes reports whether a datagram can join the run, in which only the last
// may be shorter than the first.
func (m *message) takes(size int) bool {
	return size <= m.size && m.total == m.packets*m.size && m.packets < maxSegments && m.total+size <= maxDatagram
}

// Flush sends what has been gathered.
func (o *Outbox) Flush() {
	o.endTrain()
	for i := range o.count {
		m, h := &o.messages[i], &o.headers[i]
		if m.size == 0 {
			continue
		}
		h.Name, h.Namelen = (*byte)(unsafe.Pointer(&m.to)), unix.SizeofSockaddrInet4
		if m.packets > 1 {
			m.control.Level, m.control.Type, m.control.size = unix.IPPROTO_UDP, unix.UDP_SEGMENT, uint16(m.size)
			m.control.SetLen(unix.CmsgLen(2))
			h.Control = (*byte)(unsafe.Pointer(&m.control))
			h.SetControllen(unix.CmsgSpace(2))
		}
	}
	for i := 0; i < o.count; {
		m, run := &o.messages[i], 1
		for i+run < o.count && o.messages[i+run].fd == m.fd {
			run++
		}
		sent, errno := o.send(i, run)
		if errno == unix.EAGAIN && m.renewer != nil && m.renewer.renew(m) {
			sent, errno = o.send(i, run)
		}
		if errno != 0 {
			sent = 1
			o.dropped(reasonFor(errno), m.packets)
		}
		i += sent
	}
	o.count, o.pieces, o.scratch = 0, o.pieces[:0], o.scratch[:0]
}

// send sends some messages that have one descriptor, up to the first that fails.
func (o *Outbox) send(first, count int) (int, unix.Errno) {
	fd := o.messages[first].fd
	sent, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, uintptr(fd), uintptr(unsafe.Pointer(&o.headers[first])), uintptr(count), 0, 0, 0)
	return int(sent), errno
}

func reasonFor(errno unix.Errno) flow.Reason {
	switch errno {
	case unix.EAGAIN, unix.ENOBUFS:
		return flow.DropQueueFull
	case unix.EMSGSIZE:
		return flow.DropTooBig
	case unix.ENETDOWN, unix.ENXIO:
		return flow.DropPortDown
	}
	return flow.DropSendFailed
}
