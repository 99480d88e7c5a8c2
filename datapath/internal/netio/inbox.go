package netio

import (
	"encoding/binary"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/weftnet/weft/datapath/internal/packet"
)

// BatchSize is the most frames or datagrams that one read returns.
const BatchSize = 32

const (
	virtioLen    = 10 // struct virtio_net_hdr
	needsCsum    = 1  // VIRTIO_NET_HDR_F_NEEDS_CSUM
	addressesLen = 12 // of an Ethernet header
	bufferSize   = 1<<16 + 512
)

var native = binary.NativeEndian

// mmsghdr is the kernel's struct of that name.
type mmsghdr struct {
	unix.Msghdr
	n uint32
}

// An Inbox holds one batch. Each read overwrites it.
type Inbox struct {
	messages [BatchSize]mmsghdr
	slots    [BatchSize]struct {
		iov     unix.Iovec
		from    unix.RawSockaddrInet4
		control struct {
			unix.Cmsghdr
			data [24]byte // a tpacket_auxdata, or UDP_GRO's int
		}
	}
	buffers [BatchSize][]byte // pages that no packet has reached cost nothing
	used    int
}

// NewInbox returns an empty inbox.
func NewInbox() *Inbox {
	in := &Inbox{used: BatchSize}
	memory := make([]byte, BatchSize*bufferSize)
	for i := range in.slots {
		s, m := &in.slots[i], &in.messages[i]
		in.buffers[i] = memory[i*bufferSize:][:bufferSize:bufferSize]
		s.iov.Base = &in.buffers[i][0]
		s.iov.SetLen(bufferSize - packet.VLANLen)
		m.Iov, m.Iovlen = &s.iov, 1
		m.Name, m.Control = (*byte)(unsafe.Pointer(&s.from)), (*byte)(unsafe.Pointer(&s.control))
	}
	return in
}

// Read reads from a tunnel's receiver, and returns how many datagrams it got.
func (in *Inbox) Read(fd int) int {
	for i := range in.used { // the kernel overwrote these
		in.messages[i].Namelen = unix.SizeofSockaddrInet4
		in.messages[i].SetControllen(int(unsafe.Sizeof(in.slots[i].control)))
	}
	// This cannot block, so the scheduler need not hear of it.
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, uintptr(fd), uintptr(unsafe.Pointer(&in.messages)), BatchSize, 0, 0, 0)
	if in.used = int(n); errno != 0 {
		in.used = 0
	}
	return in.used
}

// ReadPort reads from a port, and returns how many frames it got.
func (in *Inbox) ReadPort(p *Port) int {
	if p.tap < 0 {
		return in.Read(p.socket)
	}
	for i := range BatchSize {
		n, _, errno := unix.RawSyscall(unix.SYS_READ, uintptr(p.tap), uintptr(unsafe.Pointer(in.slots[i].iov.Base)), bufferSize)
		if errno != 0 {
			return i
		}
		in.messages[i].n = uint32(min(n, bufferSize))
		in.messages[i].SetControllen(0)
		in.used = max(in.used, i+1)
	}
	return BatchSize
}

// untagged returns the i'th frame as the kernel has it, and the VLAN tag that it has
// taken out, if any.
func (in *Inbox) untagged(i int) (frame []byte, offload packet.Offload, tag *unix.TpacketAuxdata) {
	m, b := &in.messages[i], in.buffers[i]
	if offload.Segments = packet.SegmentKind(b[1]); offload.Segments != 0 {
		offload.Size = native.Uint16(b[4:])
	}
	if b[0]&needsCsum != 0 {
		offload.Partial, offload.Start, offload.Offset = true, native.Uint16(b[6:]), native.Uint16(b[8:])
	}
	frame = b[virtioLen:max(m.n, virtioLen)]
	aux := (*unix.TpacketAuxdata)(unsafe.Pointer(&in.slots[i].control.data))
	if m.Controllen > 0 && aux.Status&unix.TP_STATUS_VLAN_VALID != 0 && len(frame) >= packet.EthLen {
		tag = aux
	}
	return frame, offload, tag
}

// Frame returns the i'th frame from a port. Call it once for each.
func (in *Inbox) Frame(i int) ([]byte, packet.Offload) {
	frame, offload, tag := in.untagged(i)
	if tag == nil {
		return frame, offload
	}
	// Put the tag back, by moving the addresses over the virtio header.
	tagged := in.buffers[i][virtioLen-packet.VLANLen : in.messages[i].n]
	copy(tagged, frame[:addressesLen])
	binary.BigEndian.PutUint16(tagged[addressesLen:], tag.Vlan_tpid)
	binary.BigEndian.PutUint16(tagged[addressesLen+2:], tag.Vlan_tci)
	if offload.Partial {
		offload.Start += packet.VLANLen
	}
	return tagged, offload
}

// Datagrams returns the i'th read from a tunnel: its sender, and one or more
// UDP payloads in a row, of which all but the last have the given size.
func (in *Inbox) Datagrams(i int) (from netip.Addr, data []byte, size int) {
	m, s := &in.messages[i], &in.slots[i]
	size = int(m.n)
	if m.Controllen > 0 && s.control.Level == unix.IPPROTO_UDP && s.control.Type == unix.UDP_GRO {
		size = int(native.Uint32(s.control.data[:]))
	}
	return netip.AddrFrom4(s.from.Addr), in.buffers[i][:m.n], size
}
