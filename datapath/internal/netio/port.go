// Package netio moves batches of packets between the kernel and the Go switch.
//
// Ports are read and written with virtio headers, so a guest's TCP arrives and
// leaves in frames of up to 64 KiB with its checksums unfinished. Tunnels use
// UDP_SEGMENT and UDP_GRO, so a run of standard VXLAN packets costs one trip
// through the host's stack. Payloads are gathered from where they were read,
// and never copied in user space.
package netio

import (
	"errors"
	"fmt"
	"strings"
	"unsafe"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/weftnet/weft/datapath/internal/tc"
)

// socketBuffer holds a few milliseconds of a fast stream.
const socketBuffer = 4 << 20

// A Port is the Go switch's way in and out of a sealed interface.
type Port struct {
	socket int
	// With offload, the eBPF program sends its misses to a TAP, because a packet
	// socket would get a copy of every frame. Each port has its own, so that one
	// guest cannot fill the queue of another.
	tap     int
	tapLink netlink.Link
	lost    uint64 // what the TAP had dropped at the last Overflows
}

// OpenPort opens an interface. With useTAP, only frames that are redirected to
// TAPIndex can be read.
func OpenPort(link netlink.Link, useTAP bool) (_ *Port, err error) {
	p := &Port{tap: -1}
	if p.socket, err = packetSocket(link, !useTAP, nil); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			p.Close()
		}
	}()
	if err := hearAll(p.socket, link, unix.PACKET_MR_PROMISC); err != nil {
		return nil, err
	}
	if useTAP {
		if err := p.openTAP(); err != nil {
			return nil, fmt.Errorf("making a TAP for the port's misses: %w", err)
		}
	}
	return p, nil
}

// packetSocket returns a socket that sends on an interface, past its seal and through
// its qdisc. If it reads, it gets the frames that pass the filter, or without one all.
func packetSocket(link netlink.Link, reads bool, filter []bpf.Instruction) (int, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, fmt.Errorf("opening a packet socket, which needs CAP_NET_RAW: %w", err)
	}
	growBuffers(fd)
	address := &unix.SockaddrLinklayer{Ifindex: link.Attrs().Index}
	if reads {
		address.Protocol = nl.Swap16(unix.ETH_P_ALL)
	}
	err = errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1),
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1),
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, tc.Mark),
		attachFilter(fd, filter),
		unix.Bind(fd, address),
	)
	if err != nil {
		closeAll(fd)
		return -1, fmt.Errorf("setting up a packet socket: %w", err)
	}
	return fd, nil
}

func attachFilter(fd int, filter []bpf.Instruction) error {
	return setProgram(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, filter)
}

func setProgram(fd, level, option int, filter []bpf.Instruction) error {
	raw, err := bpf.Assemble(filter)
	if err != nil || len(raw) == 0 {
		return err
	}
	program := unix.SockFprog{Len: uint16(len(raw)), Filter: (*unix.SockFilter)(unsafe.Pointer(&raw[0]))}
	return unix.SetsockoptSockFprog(fd, level, option, &program)
}

// hearAll stops a NIC from filtering by destination. The kernel undoes it with the socket.
func hearAll(fd int, link netlink.Link, membership uint16) error {
	if kind := link.Type(); kind == "veth" || kind == "tuntap" {
		return nil
	}
	request := unix.PacketMreq{Ifindex: int32(link.Attrs().Index), Type: membership}
	if err := unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &request); err != nil {
		return fmt.Errorf("turning off its address filter: %w", err)
	}
	return nil
}

// OpenTAP returns a port that is only a sealed TAP.
func OpenTAP() (*Port, error) {
	p := &Port{socket: -1, tap: -1}
	if err := p.openTAP(); err != nil {
		p.Close()
		return nil, fmt.Errorf("making a TAP with /dev/net/tun: %w", err)
	}
	return p, nil
}

// ProbeTAP reports why ports could not have a TAP.
func ProbeTAP() error {
	p, err := OpenTAP()
	if err == nil {
		p.Close()
	}
	return err
}

const tapPrefix = "weft"

// IsMissTAP reports whether an interface is the TAP of some port.
func IsMissTAP(link netlink.Link) bool {
	number, ours := strings.CutPrefix(link.Attrs().Name, tapPrefix)
	return ours && link.Type() == "tuntap" && strings.Trim(number, "0123456789") == ""
}

func (p *Port) openTAP() (err error) {
	if p.tap, err = unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0); err != nil {
		return err
	}
	req, err := unix.NewIfreq(tapPrefix + "%d")
	if err != nil {
		return err
	}
	req.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI | unix.IFF_VNET_HDR)
	if err := unix.IoctlIfreq(p.tap, unix.TUNSETIFF, req); err != nil {
		return err
	}
	const tcp = unix.TUN_F_CSUM | unix.TUN_F_TSO4 | unix.TUN_F_TSO6 | unix.TUN_F_TSO_ECN
	if unix.IoctlSetInt(p.tap, unix.TUNSETOFFLOAD, tcp|unix.TUN_F_USO4|unix.TUN_F_USO6) != nil { // since Linux 6.2
		if err := unix.IoctlSetInt(p.tap, unix.TUNSETOFFLOAD, tcp); err != nil {
			return err
		}
	}
	if p.tapLink, err = netlink.LinkByName(req.Name()); err != nil {
		return err
	}
	// The host's own packets must not be read as the guest's.
	if err := tc.Seal(p.tapLink); err != nil {
		return err
	}
	_ = netlink.LinkSetIP6AddrGenMode(p.tapLink, nl.IN6_ADDR_GEN_MODE_NONE) // the host may lack IPv6
	return netlink.LinkSetUp(p.tapLink)
}

// growBuffers settles for the system's limit where it may not exceed it.
func growBuffers(fd int) {
	for force, plain := range map[int]int{unix.SO_RCVBUFFORCE: unix.SO_RCVBUF, unix.SO_SNDBUFFORCE: unix.SO_SNDBUF} {
		if unix.SetsockoptInt(fd, unix.SOL_SOCKET, force, socketBuffer) != nil {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, plain, socketBuffer)
		}
	}
}

// TAP returns the port's TAP.
func (p *Port) TAP() netlink.Link { return p.tapLink }

// TAPIndex returns the interface index of the port's TAP.
func (p *Port) TAPIndex() int { return p.tapLink.Attrs().Index }

// FD returns the descriptor that becomes readable when the port has frames.
func (p *Port) FD() int {
	if p.tap >= 0 {
		return p.tap
	}
	return p.socket
}

// Overflows returns how many frames were lost to a full queue since the last call.
func (p *Port) Overflows() uint64 {
	if p.tap < 0 {
		stats, err := unix.GetsockoptTpacketStats(p.socket, unix.SOL_PACKET, unix.PACKET_STATISTICS)
		if err != nil {
			return 0
		}
		return uint64(stats.Drops)
	}
	link, err := netlink.LinkByIndex(p.TAPIndex())
	if err != nil || link.Attrs().Statistics == nil {
		return 0
	}
	before := p.lost
	p.lost = link.Attrs().Statistics.TxDropped
	return p.lost - before
}

// Close removes the TAP and the socket. The kernel takes milliseconds over it.
func (p *Port) Close() { closeAll(p.socket, p.tap) }

func closeAll(fds ...int) {
	for _, fd := range fds {
		if fd >= 0 {
			_ = unix.Close(fd)
		}
	}
}
