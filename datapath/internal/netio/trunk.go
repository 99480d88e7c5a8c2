package netio

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/packet"
)

// A Trunk is the Go switch's way in and out of a sealed interface on which every
// frame has a label: an 802.1Q tag outside all of the tenant's.
type Trunk struct {
	// Port reads the tagged frames, but for those that SetExpress gives to Express.
	*Port
	Express *Port
	express Labels
	paired  bool

	link   netlink.Link
	sender int
	// A veth claims every offload and does none. Its other end may be a switch in
	// user space, which reads without virtio headers.
	finishes bool
	closing  sync.WaitGroup // senders that were renewed
}

var onlyTagged = []bpf.Instruction{
	bpf.LoadExtension{Num: bpf.ExtVLANTagPresent},
	bpf.JumpIf{Cond: bpf.JumpEqual, Val: 0, SkipTrue: 1},
	bpf.RetConstant{Val: bufferSize},
	bpf.RetConstant{},
}

// OpenTrunk opens an interface.
func OpenTrunk(link netlink.Link) (*Trunk, error) {
	t := &Trunk{Port: &Port{tap: -1}, Express: &Port{socket: -1, tap: -1}, link: link, sender: -1, finishes: link.Type() == "veth"}
	var err error
	if t.socket, err = packetSocket(link, true, onlyTagged); err == nil {
		err = hearAll(t.socket, link, unix.PACKET_MR_PROMISC)
	}
	if err == nil {
		t.Express.socket, err = packetSocket(link, true, nothing)
	}
	if err == nil {
		t.sender, err = packetSocket(link, false, nil)
	}
	if err != nil {
		t.Close()
		return nil, err
	}
	return t, nil
}

// renew implements renewer.
func (t *Trunk) renew(*message) bool {
	fresh, err := packetSocket(t.link, false, nil)
	if err != nil {
		return false
	}
	// The last close of a packet socket takes milliseconds, which a worker cannot spare.
	old, err := unix.FcntlInt(uintptr(t.sender), unix.F_DUPFD_CLOEXEC, 0)
	if err == nil {
		err = unix.Dup3(fresh, t.sender, unix.O_CLOEXEC)
	}
	t.closing.Go(func() { closeAll(old, fresh) })
	return err == nil
}

// Carrier asks the driver whether the link is up, which takes a microsecond or two.
func (t *Trunk) Carrier() (up bool, err error) {
	value := struct{ command, up uint32 }{command: unix.ETHTOOL_GLINK}
	request := struct {
		name  [unix.IFNAMSIZ]byte
		value unsafe.Pointer
		_     [16]byte
	}{value: unsafe.Pointer(&value)}
	copy(request.name[:], t.link.Attrs().Name)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(t.socket), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return false, errno
	}
	return value.up != 0, nil
}

// Close closes the sockets, once nothing sends any more.
func (t *Trunk) Close() {
	t.Port.Close()
	t.Express.Close()
	closeAll(t.sender)
	t.closing.Wait()
}

// Labelled returns the i'th frame from a trunk, and the label that the kernel has
// taken out of it. That is zero if its tag is of another type.
func (in *Inbox) Labelled(i int) (label uint32, frame []byte, offload packet.Offload) {
	frame, offload, tag := in.untagged(i)
	if tag != nil && tag.Vlan_tpid == flow.EthVLAN {
		label = uint32(tag.Vlan_tci & 0xfff)
	}
	return label, frame, offload
}

// ToTrunk sends a packet out of a trunk, under a label.
func (o *Outbox) ToTrunk(t *Trunk, label uint32, p *packet.Packet) {
	if !t.finishes && !p.Nested() {
		offload, head := p.Offload, p.HeadLen()
		if offload.Partial {
			offload.Start, head = offload.Start+packet.VLANLen, head+packet.VLANLen
		}
		header := o.reserve(virtioLen + addressesLen + packet.VLANLen)
		putVirtio(header, offload, head)
		putLabel(header[virtioLen:], p.Data, label)
		o.begin(t.sender).renewer = t
		o.extend(header, p.Data[addressesLen:])
		return
	}
	for i := range p.Segments() {
		header := o.reserve(virtioLen + packet.VLANLen + max(p.HeadLen(), addressesLen))
		putVirtio(header, packet.Offload{}, 0)
		rest := p.Segment(i, header[virtioLen+packet.VLANLen:])
		if p.HeadLen() == 0 {
			rest = rest[addressesLen:]
		}
		putLabel(header[virtioLen:], p.Data, label)
		o.begin(t.sender).renewer = t
		o.extend(header, rest)
	}
}

// putLabel writes a frame's addresses, and a tag after them.
func putLabel(b, frame []byte, label uint32) {
	copy(b, frame[:addressesLen])
	binary.BigEndian.PutUint32(b[addressesLen:], flow.EthVLAN<<16|label)
}

// MaxProbe is the size of the largest probe.
const MaxProbe = 1500 + packet.EthLen

// A Prober sends and receives an interface's untagged LLDP frames. It has a queue of
// its own, so that a busy trunk does not look dead.
type Prober struct{ *Port }

var onlyProbes = []bpf.Instruction{
	bpf.LoadExtension{Num: bpf.ExtVLANTagPresent},
	bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: 0, SkipTrue: 5},
	bpf.LoadAbsolute{Off: addressesLen, Size: 2},
	bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: unix.ETH_P_LLDP, SkipTrue: 3},
	bpf.LoadExtension{Num: bpf.ExtLen},
	bpf.JumpIf{Cond: bpf.JumpGreaterThan, Val: MaxProbe, SkipTrue: 1},
	bpf.RetConstant{Val: MaxProbe},
	bpf.RetConstant{},
}

// OpenProber opens an interface, and takes nothing away from the host's stack.
func OpenProber(link netlink.Link) (Prober, error) {
	fd, err := packetSocket(link, true, onlyProbes)
	if err == nil {
		const room = 64 << 10
		err = errors.Join(hearAll(fd, link, unix.PACKET_MR_ALLMULTI), unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, room))
	}
	if err != nil {
		closeAll(fd)
		return Prober{}, err
	}
	return Prober{&Port{socket: fd, tap: -1}}, nil
}

// Send sends a probe, and refuses any other frame.
func (p Prober) Send(frame []byte) error {
	if len(frame) < packet.EthLen || len(frame) > MaxProbe || binary.BigEndian.Uint16(frame[addressesLen:]) != unix.ETH_P_LLDP {
		return fmt.Errorf("a probe is an untagged LLDP frame of at most %d bytes", MaxProbe)
	}
	_, err := unix.Write(p.socket, append(make([]byte, virtioLen), frame...))
	return err
}
