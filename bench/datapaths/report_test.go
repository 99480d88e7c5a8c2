package main

import (
	"strings"
	"testing"
)

func TestReport(t *testing.T) {
	all := results{}
	for _, gbits := range []float64{30, 9, 11, 8} {
		all.add("vxlan", readings{throughput: gbits, latency: 20})
		all.add("weft-ebpf", readings{throughput: 12, latency: 21, idleMemory: 40})
	}
	chosen, err := choose(paths, "weft-ebpf,vxlan")
	if err != nil {
		t.Fatal(err)
	}
	want := `
path        TCP Gbit/s            one-way µs         idle MiB
vxlan       10.00 (8.00-30.00)    20.0 (20.0-20.0)   -
weft-ebpf   12.00 (12.00-12.00)   21.0 (21.0-21.0)   40.0 (40.0-40.0)

path        measure      result         target   verdict
weft-ebpf   TCP Gbit/s   1.200× vxlan   ≥ 1.0×   met
weft-ebpf   one-way µs   1.050× vxlan   ≤ 1.0×   MISSED
weft-ebpf   idle MiB     40.0           < 40     MISSED
`
	if got := "\n" + all.report(chosen); got != want {
		t.Errorf("got%swant%s", got, want)
	}
}

func TestCapIsMissedOnEitherSide(t *testing.T) {
	for ratio, want := range map[float64]string{0.94: "MISSED", 0.96: "met", 1.04: "met", 1.06: "MISSED"} {
		all := results{}
		all.add("weft-go", readings{cappedUDP.in: ratio})
		if got := all.report(paths); !strings.HasSuffix(got, "1 ± 0.05   "+want+"\n") {
			t.Errorf("at %v of the cap, want %s:\n%s", ratio, want, got)
		}
	}
}

func TestUnknownPathIsRefused(t *testing.T) {
	if _, err := choose(paths, "vxlan,geneve"); err == nil || !strings.Contains(err.Error(), "geneve") {
		t.Errorf("got %v, want an error that names geneve", err)
	}
}
