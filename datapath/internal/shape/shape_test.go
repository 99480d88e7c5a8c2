package shape

import (
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

func must[T any](v T, err error) T {
	check(err)
	return v
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// A wire is a veth in a namespace that ends with the test.
type wire struct {
	*testing.T
	netlink.Link
	index int
}

var peers = []netip.Addr{netip.MustParseAddr("192.0.2.2"), netip.MustParseAddr("192.0.2.3")}

func newWire(t *testing.T) (*wire, *Shaper) {
	runtime.LockOSThread()
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil && os.Getenv("CI") == "" {
		t.Skipf("making a network namespace needs root: %v", err)
	} else if err != nil {
		t.Fatal(err)
	}
	check(netlink.LinkAdd(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "u0", TxQLen: -1}, PeerName: "far"}))
	for _, link := range must(netlink.LinkList()) {
		check(netlink.LinkSetUp(link))
	}
	link := must(netlink.LinkByName("u0"))
	check(netlink.AddrAdd(link, must(netlink.ParseAddr("192.0.2.1/24"))))
	for _, peer := range peers {
		check(netlink.NeighAdd(&netlink.Neigh{LinkIndex: link.Attrs().Index, IP: peer.AsSlice(), State: netlink.NUD_PERMANENT, HardwareAddr: net.HardwareAddr{2, 0, 0, 0, 0, 9}}))
	}
	return &wire{t, link, link.Attrs().Index}, New(slog.New(slog.DiscardHandler))
}

func (w *wire) udp(to netip.Addr, port uint16, label uint32) {
	conn := must(net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(to, port))))
	defer conn.Close()
	must(conn.Write([]byte{8, 0, 0, 0, byte(label >> 16), byte(label >> 8), byte(label), 0, 1, 2, 3, 4}))
}

func (w *wire) frame(ethType, label uint16) {
	fd := must(unix.Socket(unix.AF_PACKET, unix.SOCK_RAW, 0))
	defer unix.Close(fd)
	frame := make([]byte, 64)
	copy(frame[12:], []byte{byte(ethType >> 8), byte(ethType), 0xe0 | byte(label>>8), byte(label), 8, 6})
	check(unix.Sendto(fd, frame, 0, &unix.SockaddrLinklayer{Ifindex: w.index}))
}

// expect compares the kernel's leaf classes, as RATE/CEIL:PACKETS in Mbit/s.
func (w *wire) expect(want ...string) {
	w.Helper()
	var got []string
	for _, c := range must(netlink.ClassList(w, classID(0))) {
		if htb := c.(*netlink.HtbClass); htb.Parent != netlink.HANDLE_ROOT {
			got = append(got, fmt.Sprintf("%d/%d:%d", htb.Rate*8/1e6, htb.Ceil*8/1e6, htb.Statistics.Basic.Packets))
		}
	}
	slices.Sort(got)
	if slices.Sort(want); !slices.Equal(got, want) {
		w.Fatalf("got classes %v, want %v", got, want)
	}
}

func (w *wire) trunk(link string, label uint32, mbit uint64) Class {
	return Class{Ifindex: w.index, Link: link, Label: label, Bandwidth: mbit * 1e6, Capacity: 1000e6}
}

func TestATrunksLabelsFindTheirClasses(t *testing.T) {
	w, s := newWire(t)
	check(s.Set(1, []Class{w.trunk("a", 7, 0)}))
	w.expect()
	check(s.Set(2, []Class{w.trunk("a", 8, 100)}))
	check(s.Set(3, []Class{w.trunk("a", 4094, 200)}))
	for _, label := range []uint16{7, 8, 8, 4094, 4094, 4094} {
		w.frame(unix.ETH_P_8021Q, label)
	}
	w.frame(unix.ETH_P_LLDP, 8)
	w.expect("700/1000:1", "100/100:2", "200/200:3")

	// A link that is moving has two labels and one reservation, which keeps its class.
	check(s.Set(2, []Class{w.trunk("a", 9, 100), w.trunk("a", 8, 100)}))
	check(s.Set(3, nil))
	for _, label := range []uint16{8, 9, 4094} {
		w.frame(unix.ETH_P_8021Q, label)
	}
	w.expect("900/1000:2", "100/100:4")

	check(s.Set(2, nil))
	if slices.ContainsFunc(must(netlink.QdiscList(w)), isOurs) {
		t.Fatal("the qdisc outlasts the last reservation")
	}
}

func TestTunnelsFindTheirClassesAndTheHostsOwnTrafficNone(t *testing.T) {
	w, s := newWire(t)
	check(s.Set(1, []Class{
		{Ifindex: w.index, Tunnel: true, Underlay: true, Peer: peers[0], Link: "a", Label: 0xabcdef, Bandwidth: 100e6, Capacity: 1000e6},
		{Ifindex: w.index, Tunnel: true, Peer: peers[1], Link: "b", Label: 5, Bandwidth: 10e6, Capacity: 50e6},
	}))
	for packets, send := range []func(){
		func() { w.udp(peers[0], 4789, 0xabcdef) }, func() { w.udp(peers[0], 4789, 6) },
		func() { w.udp(peers[1], 4789, 5) }, func() { w.udp(peers[1], 4789, 6) },
		func() { w.udp(peers[1], 4790, 5) },
	} {
		for range packets + 1 {
			send()
		}
	}
	w.expect("100/100:1", "900/1000:2", "10/10:3", "40/50:4")
}

func TestMoreLabelsThanOneFilterHolds(t *testing.T) {
	w, s := newWire(t)
	var classes []Class
	for label := range uint32(4094) {
		classes = append(classes, w.trunk("a", label+1, 100))
	}
	check(s.Set(1, classes))
	w.frame(unix.ETH_P_8021Q, 4094)
	w.expect("900/1000:0", "100/100:1")
	check(s.Set(1, classes[:1]))
	w.frame(unix.ETH_P_8021Q, 4094)
	w.expect("900/1000:1", "100/100:1")
}

func TestOtherQdiscsAreLeftAloneAndOursIsMended(t *testing.T) {
	w, s := newWire(t)
	theirs := &netlink.Tbf{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: w.index, Parent: netlink.HANDLE_ROOT, Handle: 1 << 16}, Rate: 1e6, Limit: 1e5, Buffer: 1e6}
	check(netlink.QdiscAdd(theirs))
	if err := s.Set(1, []Class{w.trunk("a", 8, 100)}); err == nil || !strings.Contains(err.Error(), "tc qdisc del dev u0 root") {
		t.Fatalf("got %v", err)
	}
	check(netlink.QdiscDel(theirs)) // so it was still there
	check(s.Set(1, []Class{w.trunk("a", 8, 100)}))

	check(removeRoot(w.index))
	check(s.Set(2, []Class{w.trunk("a", 9, 200)}))
	w.expect("700/1000:0", "100/100:0", "200/200:0")

	New(slog.New(slog.DiscardHandler))
	w.expect()
}
