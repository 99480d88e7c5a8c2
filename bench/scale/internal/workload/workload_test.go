package workload

import (
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
)

func TestFullSizeIsThePapers(t *testing.T) {
	w := New(Spec{FullSwitches, 1})
	onHost, smallest, largest, shared := map[int]int{}, MaxPorts, 0, 0
	interfaces := map[Port]bool{}
	for _, n := range w.Networks {
		smallest, largest = min(smallest, len(n.Ports)), max(largest, len(n.Ports))
		for i, p := range n.Ports {
			onHost[p.Host]++
			interfaces[p] = true
			if isOn(n.Ports[:i], p.Host) {
				shared++
			}
		}
	}
	have := []int{len(w.Networks), len(onHost), len(interfaces), smallest, largest, shared}
	if want := []int{7000, 3000, 63000, 2, 64, 0}; !slices.Equal(have, want) {
		t.Errorf("switches, hosts, ports, least and most ports, ports that share a host: have %v, want %v", have, want)
	}
	for host, ports := range onHost {
		if ports != 21 {
			t.Fatalf("host %d has %d ports", host, ports)
		}
	}
}

func TestEveryScaleHasTheMean(t *testing.T) {
	for switches := 1; switches <= 500; switches++ {
		total := 0
		for _, size := range sizes(switches) {
			total += size
		}
		if total != 9*switches {
			t.Errorf("%d switches have %d ports", switches, total)
		}
	}
}

func TestTheSeedDecides(t *testing.T) {
	if !reflect.DeepEqual(New(Spec{70, 1}), New(Spec{70, 1})) {
		t.Error("one seed gave two workloads")
	}
	if reflect.DeepEqual(New(Spec{70, 1}).Networks, New(Spec{70, 2}).Networks) {
		t.Error("two seeds gave one workload")
	}
}

func TestAddingAPortTellsAsManyHostsAtEveryScale(t *testing.T) {
	medianTold := func(switches int) int {
		w, random := New(Spec{switches, 1}), rand.New(rand.NewPCG(1, 1))
		var told []int
		for range 1001 {
			n, hosts := w.Draw(random), map[int]bool{}
			for _, p := range w.PortsOf(Variant{Network: n.Index, Added: w.DrawPort(n, random)}) {
				hosts[p.Host] = true
			}
			told = append(told, len(hosts))
		}
		slices.Sort(told)
		return told[len(told)/2]
	}
	if small, full := medianTold(70), medianTold(FullSwitches); small != full {
		t.Errorf("the median is %d hosts at 630 ports, and %d at 63,000", small, full)
	}
}

func TestThePapersFirewalls(t *testing.T) {
	guarded := map[bool][2]int{}
	for _, n := range New(Spec{Switches: FullSwitches, Seed: 1}).Networks {
		guarded[n.Guarded] = [2]int{guarded[n.Guarded][0] + 1, guarded[n.Guarded][1]}
		for _, p := range n.Ports {
			guarded[p.Guarded] = [2]int{guarded[p.Guarded][0], guarded[p.Guarded][1] + 1}
		}
	}
	if guarded[true] != [2]int{1553, 49_188} {
		t.Errorf("%v switches and ports have a firewall", guarded[true])
	}
}
