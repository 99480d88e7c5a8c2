package translate

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/mapper/internal/portsec"
)

func TestASwitchChecksAllowedAddressesButForAPrefixOfTargets(t *testing.T) {
	for text, want := range map[string]int{"10.7.0.9/32": 0, "10.7.0.0/24": 0, "fd07::9/128": 0, "fd07::/48": 2} {
		leftOut := 0
		for _, l := range portsec.Layers(flow.MAC{2}, nil, netip.MustParsePrefix(text)) {
			for _, r := range l.Out {
				if _, whole := checkable(r.Match); !whole && strings.HasPrefix(r.Origin, "allowed") {
					leftOut++
				}
			}
		}
		if leftOut != want {
			t.Errorf("%s: %d rules are left out, want %d", text, leftOut, want)
		}
	}
}
