// Package lab builds hosts and guests in network namespaces, runs the real
// weft binary on them, and sends traffic between them.
//
//	guest   guest     guest          eth0, MTU 1450
//	  |p0     |p1       |p0
//	 [   h1    ]     [  h2  ]        an agent on each
//	      |u0           |u0          192.0.2.N
//	 [        underlay      ]        a bridge, and the controller on 192.0.2.254
//	      |u0           |u0          192.0.2.200+N
//	 [   c1    ]     [  db  ]        other machines, if a test adds them
//
// A lab can also have a fabric: Open vSwitch bridges, each on such a machine, and
// wires between any two switches or hosts.
//
// Nothing in a lab has a name outside it. Its namespaces are held only by
// descriptors, and its processes are killed by the kernel when their parent
// dies. So labs cannot collide, the machine's own namespace is never touched,
// and even SIGKILL leaves only a temporary folder behind.
package lab

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"sync"
)

const (
	// Uplink is each host's interface to the underlay.
	Uplink = "u0"
	// TunnelPort is VXLAN's UDP port.
	TunnelPort = 4789
	// ControllerPort is the TCP port of every controller.
	ControllerPort = 7443
	// OpenFlowPort is where controllers listen for switches.
	OpenFlowPort = 6653
	// MaxHosts is how many hosts the underlay has addresses for.
	MaxHosts = 200

	underlayBridge = "br0"
)

// Config describes a lab.
type Config struct {
	// Binary is the path of weft.
	Binary string
	// Hosts is the number of hosts, which are named h1, h2 and so on.
	Hosts int
	// Direct joins two hosts with one veth instead of a bridge. The controller
	// then runs on the first.
	Direct bool
}

// A Lab is a set of hosts on one underlay.
type Lab struct {
	// Dir is a temporary folder, which holds every process's state.
	Dir   string
	Hosts []*Host
	// Underlay is where the controller and its clients run. Unless the lab is
	// Direct, it has one interface towards each host, named after that host.
	Underlay *Namespace
	// Controller is the controller that was started last.
	Controller *Process
	// Controllers, if there are any, take its place.
	Controllers []*Controller

	// ControllerFlags are added to the command line by StartController.
	ControllerFlags []string

	// Switches and Wires are the fabric.
	Switches []*Switch
	Wires    []*Wire

	duct         *Namespace // holds the middle of every wire
	machines     int        // that AddMachine has made
	binary       string
	controllerIP netip.Addr

	mu        sync.Mutex
	processes []*Process
	cleanups  []func()
}

// A Host is a machine that carries guests.
type Host struct {
	*Machine
	// Agent is the agent that was started last.
	Agent *Process

	// NoUnderlay keeps the host's paths to its wires, in the lab's Fabric.
	NoUnderlay bool

	lab           *Lab
	state         string  // its agent's folder, whatever it is renamed to
	bridge        *Switch // if it is one
	ports, trunks int
}

// New builds the hosts and the underlay. It starts no process.
func New(config Config) (*Lab, error) {
	if config.Direct && config.Hosts != 2 {
		return nil, fmt.Errorf("a direct underlay joins 2 hosts, not %d", config.Hosts)
	}
	if config.Hosts > MaxHosts {
		return nil, fmt.Errorf("a lab has at most %d hosts, not %d", MaxHosts, config.Hosts)
	}
	dir, err := os.MkdirTemp("", "weft-lab-")
	if err != nil {
		return nil, err
	}
	l := &Lab{Dir: dir, binary: config.Binary}
	if err := l.build(config); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

func (l *Lab) build(config Config) error {
	for n := 1; n <= config.Hosts; n++ {
		ns, err := l.addNamespace()
		if err != nil {
			return err
		}
		name := fmt.Sprint("h", n)
		l.Hosts = append(l.Hosts, &Host{Machine: &Machine{ns, name, underlayIP(n)}, lab: l, state: name})
	}
	wire := l.wireBridge
	if config.Direct {
		wire = l.wireDirect
	}
	if err := wire(); err != nil {
		return err
	}
	for _, h := range l.Hosts {
		if err := errors.Join(h.AddAddress(Uplink, h.Prefix()), h.SetUp(Uplink)); err != nil {
			return err
		}
	}
	for _, h := range l.Hosts {
		if err := h.awaitCarrier(Uplink); err != nil {
			return err
		}
		if !config.Direct {
			if err := l.Underlay.awaitCarrier(h.Name); err != nil {
				return err
			}
		}
	}
	return nil
}

func (l *Lab) wireDirect() error {
	l.Underlay, l.controllerIP = l.Hosts[0].Namespace, l.Hosts[0].IP
	return l.Hosts[0].addVeth(Uplink, l.Hosts[1].Namespace, Uplink)
}

func (l *Lab) wireBridge() (err error) {
	if l.Underlay, err = l.addNamespace(); err != nil {
		return err
	}
	var ports []string
	for _, h := range l.Hosts {
		if err := errors.Join(l.Underlay.addVeth(h.Name, h.Namespace, Uplink), l.Underlay.SetUp(h.Name)); err != nil {
			return err
		}
		ports = append(ports, h.Name)
	}
	if err := l.Underlay.AddBridge(underlayBridge, ports...); err != nil {
		return err
	}
	l.controllerIP = underlayIP(254)
	return l.Underlay.AddAddress(underlayBridge, netip.PrefixFrom(l.controllerIP, 24))
}

func underlayIP(n int) netip.Addr { return netip.AddrFrom4([4]byte{192, 0, 2, byte(n)}) }

func (l *Lab) addNamespace() (*Namespace, error) {
	ns, err := newNamespace()
	if err != nil {
		return nil, err
	}
	l.onClose(ns.close)
	// A new namespace inherits these from the machine, and a lab should behave
	// the same on every machine.
	return ns, ns.Sysctl("ipv4/conf/all/rp_filter=0", "ipv4/conf/default/rp_filter=0", "ipv4/ip_forward=0")
}

func (l *Lab) onClose(f func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cleanups = append(l.cleanups, f)
}

// Processes returns every process that Start has started.
func (l *Lab) Processes() []*Process {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.processes)
}

// Close kills the lab's processes and removes all that it made.
func (l *Lab) Close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, p := range slices.Backward(l.processes) {
		p.Kill()
	}
	for _, f := range slices.Backward(l.cleanups) {
		f()
	}
	l.cleanups = nil
	return os.RemoveAll(l.Dir)
}
