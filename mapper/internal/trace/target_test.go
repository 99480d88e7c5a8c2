package trace

import (
	"strings"
	"testing"
)

func TestATargetIsANameBeforeItIsAnAddress(t *testing.T) {
	n := shop()
	n.Endpoints[2].Name = "10.0.0.1"
	for text, want := range map[string]byte{"10.0.0.1": 3, "10.0.0.2": 2, "fd00::5": 5, "gw:2": 5} {
		if e, err := findTarget(n, text); err != nil || e.MAC[5] != want {
			t.Errorf("%s: got %v, %v", text, e, err)
		}
	}
	if _, err := findTarget(n, "10.0.0.9"); err == nil || !strings.Contains(err.Error(), "no endpoint, load balancer or NAT has the address 10.0.0.9") {
		t.Errorf("got %v", err)
	}
}
