package lab

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
)

// BridgeName is the name of each Switch's bridge.
const BridgeName = "br0"

// A Switch is a physical OpenFlow 1.3 switch: an Open vSwitch bridge with the
// userspace datapath, on a machine of its own. It takes guests and wires as a host
// does, and runs no agent.
type Switch struct {
	*Host
	OVS  *OpenVSwitch
	DPID uint64
}

// AddSwitch adds a switch that has no controller yet. They are named n1, n2 and so
// on, and the datapath id of n1 is 101.
func (l *Lab) AddSwitch(ctx context.Context) (*Switch, error) {
	n := len(l.Switches) + 1
	m, err := l.AddMachine(fmt.Sprint("n", n))
	if err != nil {
		return nil, err
	}
	// The machine's own stack shares the ports with the bridge, and must say nothing on them.
	if err := m.Sysctl("ipv6/conf/default/disable_ipv6=1", "ipv4/conf/all/arp_ignore=1"); err != nil {
		return nil, err
	}
	s := &Switch{Host: &Host{Machine: m, lab: l}, DPID: uint64(100 + n)}
	s.bridge = s
	if s.OVS, err = l.StartOpenVSwitch(ctx, m); err != nil {
		return nil, err
	}
	l.Switches = append(l.Switches, s)
	return s, s.OVS.vsctl(ctx, strings.Fields(fmt.Sprintf(`
		-- set Open_vSwitch . other_config:vlan-limit=2 other_config:n-handler-threads=1 other_config:n-revalidator-threads=1
		-- add-br %[1]s -- set bridge %[1]s datapath_type=netdev protocols=OpenFlow13 fail_mode=secure
		other_config:datapath-id=%016x other_config:disable-in-band=true`, BridgeName, s.DPID))...)
}

// connect makes an interface, whose other end is given, a port of the host's bridge if it has one.
func (h *Host) connect(port string, far *Namespace, farName string) error {
	if h.bridge == nil {
		return nil
	}
	// The userspace datapath would pass frames on with their checksums unfinished.
	if err := far.DisableOffloads(farName); err != nil {
		return err
	}
	return h.bridge.OVS.vsctl(context.Background(), "--may-exist", "add-port", BridgeName, port)
}

// OpenFlowAddr returns where the lab's one controller can listen for switches.
func (l *Lab) OpenFlowAddr() string {
	return netip.AddrPortFrom(l.controllerIP, OpenFlowPort).String()
}

// OpenFlowAddr returns where the controller can listen for switches.
func (c *Controller) OpenFlowAddr() string { return netip.AddrPortFrom(c.IP, OpenFlowPort).String() }

// Dial gives the switch its controllers, each as "tcp:IP:PORT" or "ssl:IP:PORT". It
// tries each once a second.
func (s *Switch) Dial(ctx context.Context, targets ...string) error {
	var args, ids []string
	for i, target := range targets {
		ids = append(ids, fmt.Sprint("@c", i))
		args = append(args, "--", "--id="+ids[i], "create", "controller", fmt.Sprintf("target=%q", target), "max_backoff=1000")
	}
	return s.OVS.vsctl(ctx, append(args, "--", "set", "bridge", BridgeName, "controller="+strings.Join(ids, ","))...)
}

// UseCertificate gives the switch the files with which it dials "ssl:" targets.
func (s *Switch) UseCertificate(ctx context.Context, key, certificate, authority string) error {
	return s.OVS.vsctl(ctx, "set-ssl", key, certificate, authority)
}

// Redial makes the switch hang up on its controllers and connect again. Its tables stay.
func (s *Switch) Redial(ctx context.Context) error {
	_, err := s.OVS.Run(ctx, "ovs-appctl", "bridge/reconnect", BridgeName)
	return err
}

// Ofctl runs a command of ovs-ofctl on the bridge, such as "dump-flows".
func (s *Switch) Ofctl(ctx context.Context, command string, args ...string) (string, error) {
	return s.OVS.Run(ctx, "ovs-ofctl", append([]string{"-O", "OpenFlow13", command, BridgeName}, args...)...)
}
