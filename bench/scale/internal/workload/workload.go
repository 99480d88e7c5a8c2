// Package workload derives hosts, switches and ports from a seed, in the
// proportions of "Network Virtualization in Multi-tenant Datacenters" (Koponen
// and others, NSDI 2014), section 6.1.
package workload

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strconv"

	"github.com/weftnet/weft/datapath/flow"
)

// The paper's proportions.
const (
	FullSwitches = 7000
	MinPorts     = 2 // of a switch
	MeanPorts    = 9
	MaxPorts     = 64
	PortsPerHost = 21
	// How many of the full workload's have a firewall.
	guardedPorts, guardedSwitches = 49_188, 1553
)

// Every network has this one switch.
const (
	SwitchName = "lan"
	Subnet     = "10.0.0.0/24"
)

const networksPerTenant = 10

// A Spec is all that a workload depends on.
type Spec struct {
	Switches int
	Seed     uint64
}

// Ports returns how many ports the workload has.
func (s Spec) Ports() int { return s.Switches * MeanPorts }

// Hosts returns how many hosts it has.
func (s Spec) Hosts() int { return (s.Ports() + PortsPerHost - 1) / PortsPerHost }

// A Workload is some networks on some hosts. All are numbered from zero.
type Workload struct {
	Spec
	Networks []Network
	bySize   []int
}

// A Network has one switch, with an endpoint on each port.
type Network struct {
	Index        int
	Tenant, Name string
	Ports        []Port
	Guarded      bool // its switch lets in pings and SSH
}

// A Port says where an endpoint is.
type Port struct {
	Host      int
	Interface string
	Guarded   bool // it lets in SSH
}

// New returns the workload of a spec.
func New(spec Spec) *Workload {
	random := rand.New(rand.NewPCG(spec.Seed, 0))
	w := &Workload{Spec: spec, Networks: make([]Network, spec.Switches), bySize: random.Perm(spec.Switches)}
	for rank, size := range sizes(spec.Switches) {
		i := w.bySize[rank]
		w.Networks[i] = Network{i, fmt.Sprint("t", i/networksPerTenant), fmt.Sprint("n", i), make([]Port, size), among(i, guardedSwitches, FullSwitches)}
	}
	w.place(random)
	return w
}

// among spreads some evenly over all.
func among(i, some, all int) bool { return i*some%all < some }

// sizes returns, in rising order, evenly spaced quantiles of a geometric
// distribution. Unlike random draws, they have the same median at every scale.
func sizes(switches int) []int {
	sizes := make([]int, switches)
	for low, high := 0.0, float64(MaxPorts*MaxPorts); ; {
		spread, total := (low+high)/2, 0
		for i := range sizes {
			above := 1 - (float64(i)+0.5)/float64(switches)
			sizes[i] = min(MinPorts+int(-math.Log(above)*spread), MaxPorts)
			total += sizes[i]
		}
		switch {
		case total == switches*MeanPorts || spread == low || spread == high:
			return sizes
		case total < switches*MeanPorts:
			low = spread
		default:
			high = spread
		}
	}
}

// place deals the ports out evenly, and a network's to different hosts while it can.
func (w *Workload) place(random *rand.Rand) {
	var deck []int
	for range PortsPerHost {
		deck = append(deck, random.Perm(w.Hosts())...)
	}
	used, placed := make([]int, w.Hosts()), 0
	for _, n := range w.Networks {
		for i := range n.Ports {
			fresh := max(slices.IndexFunc(deck, func(host int) bool { return !isOn(n.Ports[:i], host) }), 0)
			host := deck[fresh]
			deck[fresh], deck = deck[0], deck[1:]
			n.Ports[i] = Port{host, fmt.Sprint("p", used[host]), among(placed, guardedPorts, FullSwitches*MeanPorts)}
			placed++
			used[host]++
		}
	}
}

func isOn(ports []Port, host int) bool {
	return slices.ContainsFunc(ports, func(p Port) bool { return p.Host == host })
}

// Draw returns a random network. The same source gives networks of about the
// same sizes at every scale.
func (w *Workload) Draw(random *rand.Rand) Network {
	return w.Networks[w.bySize[int(random.Float64()*float64(len(w.bySize)))]]
}

// DrawPort returns a port to add to a network, on a host that is new to it if there is one.
func (w *Workload) DrawPort(n Network, random *rand.Rand) *Port {
	first := int(random.Float64() * float64(w.Hosts()))
	host := first
	for i := 1; i < w.Hosts() && isOn(n.Ports, host); i++ {
		host = (first + i) % w.Hosts()
	}
	return &Port{Host: host, Interface: "added"}
}

// A Variant is how one network departs from the workload. With only Network set, it does not.
type Variant struct {
	Network  int
	Added    *Port // comes after the network's own
	Disabled []int
}

// PortsOf returns the ports of a variant.
func (w *Workload) PortsOf(v Variant) []Port {
	ports := slices.Clip(w.Networks[v.Network].Ports)
	if v.Added != nil {
		ports = append(ports, *v.Added)
	}
	return ports
}

// FullName returns the name by which hosts know the network.
func (n Network) FullName() string { return n.Tenant + "/" + n.Name }

// MAC returns the MAC of one of the network's ports.
func (n Network) MAC(port int) flow.MAC {
	return flow.MAC{2, 0, byte(n.Index >> 16), byte(n.Index >> 8), byte(n.Index), byte(port)}
}

// IP returns the address of a port, which is the same in every network.
func IP(port int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, byte(2 + port)}) }

// Number returns a port's number on its switch.
func Number(port int) int { return port + 1 }

// EndpointName returns the name of a port's endpoint.
func EndpointName(port int) string { return "e" + strconv.Itoa(port) }

// HostName returns the name of a host.
func HostName(host int) string { return "h" + strconv.Itoa(host) }

// TunnelIP returns the address that a host claims, from the range for
// benchmarks (RFC 2544). Nothing is ever sent to it.
func TunnelIP(host int) netip.Addr {
	return netip.AddrFrom4([4]byte{198, 18 + byte((host+1)>>16), byte((host + 1) >> 8), byte(host + 1)})
}
