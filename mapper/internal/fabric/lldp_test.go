package fabric

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
)

var example = probe{node: 1<<40 + 7, port: portID{"eth1/1", 9}, sent: time.Unix(1_800_000_000, 5), ask: true}

func TestAProbeIsLLDP(t *testing.T) {
	for _, name := range []string{"n", strings.Repeat("h", 253)} {
		frame := example.frame(name, secret)
		packet := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
		lldp, _ := packet.Layer(layers.LayerTypeLinkLayerDiscovery).(*layers.LinkLayerDiscovery)
		if packet.ErrorLayer() != nil || lldp == nil || len(frame) < 60 || packet.LinkLayer().LinkFlow().Dst().String() != "01:80:c2:00:00:0e" ||
			string(lldp.ChassisID.ID) != name || string(lldp.PortID.ID) != "eth1/1" || lldp.TTL == 0 {
			t.Errorf("the frame is %v", packet)
		}
		if got, authentic := parseProbe(append(frame, 0, 0, 0, 0), secret); !authentic || got != example {
			t.Errorf("with padding it reads %+v, %v", got, authentic)
		}
	}
}

func TestAChangedProbeIsRefused(t *testing.T) {
	frame := example.frame("n1", secret)
	for i := range len(frame) - 2 { // all but the closing TLV
		if _, authentic := parseProbe(frame[:i], secret); authentic {
			t.Errorf("its first %d bytes pass", i)
		}
		for bit := range 8 {
			changed := slices.Clone(frame)
			changed[i] ^= 1 << bit
			if _, authentic := parseProbe(changed, secret); authentic && i >= 12 { // the addresses say nothing
				t.Errorf("it passes with bit %d of byte %d changed", bit, i)
			}
		}
	}
}
