package netio

import (
	"errors"
	"net/netip"
	"os"
	"runtime"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/internal/packet"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

var here, peer = netip.MustParseAddr("172.31.0.1"), netip.MustParseAddr("172.31.0.2")

// stalled moves the test's thread to a network of its own, and returns an interface
// that leads to the peer, with a long queue that all but stands still.
func stalled(t *testing.T) netlink.Link {
	runtime.LockOSThread()
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil && os.Getenv("CI") == "" {
		t.Skipf("making a network namespace needs root: %v", err)
	} else if err != nil {
		t.Fatal(err)
	}
	link := &netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "near", TxQLen: -1}, PeerName: "far"}
	must(0, netlink.LinkAdd(link))
	must(0, errors.Join(
		netlink.LinkSetUp(link), netlink.LinkSetUp(must(netlink.LinkByName("far"))),
		netlink.AddrAdd(link, must(netlink.ParseAddr("172.31.0.1/24"))),
		netlink.NeighAdd(&netlink.Neigh{LinkIndex: link.Index, IP: peer.AsSlice(), HardwareAddr: []byte{2, 0, 0, 0, 0, 2}, State: netlink.NUD_PERMANENT}),
		netlink.QdiscAdd(&netlink.Tbf{
			QdiscAttrs: netlink.QdiscAttrs{LinkIndex: link.Index, Parent: netlink.HANDLE_ROOT, Handle: 1 << 16},
			Rate:       2000, Buffer: netlink.Xmittime(2000, 2000), Limit: 1 << 20,
		}),
	))
	return link
}

func TestAQueueDoesNotUseUpASharedSocket(t *testing.T) {
	const entropy = 7
	trunk, tunnel := must(OpenTrunk(stalled(t))), must(OpenTunnel(here, 1))
	defer trunk.Close()
	defer tunnel.Close()
	out := NewOutbox(tunnel, func(reason flow.Reason, _ int) { t.Fatalf("a packet for which the queue has room is %v", reason) })
	p := &packet.Packet{Data: make([]byte, 1000)}
	for fd, send := range map[int]func(){
		trunk.sender:            func() { out.ToTrunk(trunk, 5, p) },
		tunnel.senders[entropy]: func() { out.ToHost(peer, 5, entropy, p) },
	} {
		for range 3 {
			must(0, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, 4096))
			for range 20 {
				send()
				out.Flush()
			}
			if size := must(unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF)); size <= 2*4096 {
				t.Fatal("the socket never filled")
			}
		}
	}
	if from := must(unix.Getsockname(tunnel.senders[entropy])).(*unix.SockaddrInet4); from.Port != int(tunnel.FirstSourcePort)+entropy {
		t.Errorf("the source port is now %d", from.Port)
	}
}

func TestARunOfDatagramsHasOneLabel(t *testing.T) {
	out := NewOutbox(&Tunnel{senders: []int{-1}}, nil)
	for _, label := range []uint32{5, 5, 6} {
		out.ToHost(peer, label, 0, &packet.Packet{Data: make([]byte, 100)})
	}
	if out.count != 2 || out.messages[0].packets != 2 {
		t.Errorf("%d runs, and %d datagrams in the first", out.count, out.messages[0].packets)
	}
}
