package vswitch

import (
	"bytes"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/internal/bucket"
	"github.com/weftnet/weft/datapath/internal/packet"
)

var lldp = append([]byte{0x01, 0x80, 0xc2, 0, 0, 0x0e, 2, 0, 0, 0, 0, 1, 0x88, 0xcc}, make([]byte, 46)...)

// heard returns how many probes have come from each interface.
func heard(t *testing.T, s *Switch) map[string]int {
	counts := map[string]int{}
	for work(s); len(s.Probes()) > 0; {
		probe := <-s.Probes()
		if counts[probe.Port]++; !bytes.Equal(probe.Frame, lldp) {
			t.Errorf("%x was taken for a probe", probe.Frame)
		}
	}
	return counts
}

func TestProbesAreUntaggedLLDPAndLimited(t *testing.T) {
	enterNamespace(t)
	s, wire := start(t, "127.0.0.1"), newTap(t, "g2")
	s.SetCabling(&hostproto.Cabling{Trunks: []string{"p2"}})
	s.probers["p2"].in = bucket.New(0, 3) // so that time does not matter
	for _, frame := range [][]byte{testFrame(), labelled(lldp, 7), lldp[:5], nil, lldp} {
		s.SendProbe(&hostproto.Probe{Port: "p2", Frame: frame})
	}
	if got := wire.next().Data; !bytes.Equal(got, lldp) {
		t.Errorf("the trunk sent %x", got)
	}
	for _, frame := range [][]byte{testFrame(), labelled(lldp, 7), labelled(lldp, 0), lldp} {
		wire.send(frame, packet.Offload{})
	}
	if got := heard(t, s); got["p2"] != 1 {
		t.Errorf("of one probe and three other frames, it heard %v", got)
	}
	for range 5 {
		wire.send(lldp, packet.Offload{})
	}
	if got := heard(t, s); got["p2"] != 2 {
		t.Errorf("with room for two more, it heard %v", got)
	}
}

func TestListeningLeavesInterfacesAloneAndSkipsEndpoints(t *testing.T) {
	enterNamespace(t)
	s, guest, wire := start(t, "127.0.0.1"), newTap(t, "g1"), newTap(t, "g2")
	s.SetCabling(&hostproto.Cabling{Listen: true})
	check(s.Apply(snapshot(1, "p1")))
	s.SendProbe(&hostproto.Probe{Port: "p2", Frame: lldp}) // g2 would hear it
	guest.send(lldp, packet.Offload{})
	wire.send(lldp, packet.Offload{})
	if got := heard(t, s); len(got) != 1 || got["p2"] != 1 {
		t.Errorf("it heard %v", got)
	}
	if filters, _ := netlink.FilterList(linkNamed("p2"), netlink.HANDLE_MIN_INGRESS); len(filters) > 0 {
		t.Errorf("it sealed p2: %v", filters)
	}
	if s.SetCabling(&hostproto.Cabling{}); len(s.probers)+len(s.readers) > 0 {
		t.Errorf("it still listens on %v", s.probers)
	}
}
