package netio

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/weftnet/weft/datapath/internal/packet"
)

const (
	// sourcePorts is how many source ports flows are spread over. Only a socket
	// of its own can send segmented from a port.
	sourcePorts = 256
	// They are the highest free block of the range that RFC 7348 recommends,
	// which is usually above the ports that Linux hands out.
	lowestSourcePort = 49152
)

// A Tunnel is the host's VXLAN sockets.
type Tunnel struct {
	// Receivers share the incoming flows, one socket for each worker. Express does
	// likewise with those that SetExpress names.
	Receivers, Express []int
	express            Labels

	FirstSourcePort uint16
	ip              netip.Addr
	senders         []int
	lost            uint32
}

// OpenTunnel opens the sockets on one of the host's IPv4 addresses.
func OpenTunnel(ip netip.Addr, receivers int) (*Tunnel, error) {
	// A socket that does not share its port finds out whether another has it.
	fd, err := udpSocket(ip, packet.VXLANPort, nil)
	switch {
	case errors.Is(err, unix.EADDRNOTAVAIL):
		return nil, fmt.Errorf("tunnel address %s is not an address of this host", ip)
	case errors.Is(err, unix.EADDRINUSE):
		return nil, fmt.Errorf("UDP port %d on %s is in use, by another agent or a VXLAN device", packet.VXLANPort, ip)
	case err != nil:
		return nil, fmt.Errorf("opening the tunnel socket: %w", err)
	}
	closeAll(fd)

	t := &Tunnel{ip: ip}
	if err := errors.Join(t.openReceivers(ip, receivers), t.openSenders(ip)); err != nil {
		t.Close()
		return nil, fmt.Errorf("opening the tunnel sockets: %w", err)
	}
	return t, nil
}

func (t *Tunnel) openReceivers(ip netip.Addr, n int) error {
	for _, sockets := range []*[]int{&t.Receivers, &t.Express} {
		for range n {
			fd, err := udpSocket(ip, packet.VXLANPort, sharePort)
			if err != nil {
				return err
			}
			*sockets = append(*sockets, fd)
		}
	}
	return t.steer(Labels{})
}

func (t *Tunnel) openSenders(ip netip.Addr) error {
	for first := 1<<16 - sourcePorts; first >= lowestSourcePort; {
		fd, err := udpSocket(ip, first+len(t.senders), configureSender)
		if errors.Is(err, unix.EADDRINUSE) {
			closeAll(t.senders...)
			first, t.senders = first-sourcePorts, nil
			continue
		}
		if err != nil {
			return err
		}
		if t.senders = append(t.senders, fd); len(t.senders) == sourcePorts {
			t.FirstSourcePort = uint16(first)
			return nil
		}
	}
	return fmt.Errorf("no %d UDP ports in a row are free above %d", sourcePorts, lowestSourcePort)
}

func configureSender(fd int) error {
	return errors.Join(
		// Neither fragment (RFC 7348, section 4.3) nor forbid routers to.
		unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_INTERFACE),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 0), // nobody reads it
	)
}

// renew implements renewer. The two sockets have the same port for a moment, which
// only the same user's may.
func (t *Tunnel) renew(m *message) bool {
	if sharePort(m.fd) != nil {
		return false
	}
	fresh, err := udpSocket(t.ip, int(t.FirstSourcePort)+int(m.entropy), func(fd int) error {
		return errors.Join(sharePort(fd), configureSender(fd))
	})
	defer closeAll(fresh)
	return err == nil && unix.Dup3(fresh, m.fd, unix.O_CLOEXEC) == nil
}

func sharePort(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEPORT, 1) }

func udpSocket(ip netip.Addr, port int, configure func(fd int) error) (int, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	growBuffers(fd)
	if configure != nil {
		err = configure(fd)
	}
	if err == nil {
		err = unix.Bind(fd, &unix.SockaddrInet4{Addr: ip.As4(), Port: port})
	}
	if err != nil {
		closeAll(fd)
		return -1, err
	}
	return fd, nil
}

// Coalesce lets the kernel join a flow's packets before they are read. With
// offload it must stay off: they would be joined before the program saw them.
func (t *Tunnel) Coalesce() {
	for _, fd := range slices.Concat(t.Receivers, t.Express) {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_GRO, 1) // without it, only slower
	}
}

// Overflows returns how many datagrams were lost to a full queue since the last call.
func (t *Tunnel) Overflows() uint64 {
	before := t.lost
	t.lost = 0
	for _, fd := range slices.Concat(t.Receivers, t.Express) {
		var info [unix.SK_MEMINFO_VARS]uint32
		size := uint32(unsafe.Sizeof(info))
		_, _, _ = unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_MEMINFO,
			uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
		t.lost += info[unix.SK_MEMINFO_DROPS]
	}
	return uint64(t.lost - before)
}

// Close closes the sockets.
func (t *Tunnel) Close() {
	closeAll(t.Receivers...)
	closeAll(t.Express...)
	closeAll(t.senders...)
}
