package lab

import (
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
)

const (
	// NIC is each guest's interface.
	NIC = "eth0"
	// GuestMTU leaves room for VXLAN's 50 bytes on an underlay of MTU 1500.
	GuestMTU = 1450
)

var (
	subnet4 = netip.MustParsePrefix("10.9.0.0/24")
	subnet6 = netip.MustParsePrefix("fd00:9::/64")
)

// A Guest is a tenant's server: a namespace with one interface, which keeps
// the kernel's default offload settings.
type Guest struct {
	*Namespace
	Name string
	Host *Host
	// Interface is the host's end of the guest's link.
	Interface  string
	MAC        net.HardwareAddr
	IPv4, IPv6 netip.Addr
	// Trusted turns port security off in the guest's Spec.
	Trusted bool
	// Keys, unless empty, are added to its Spec: "security_groups: [web]".
	Keys string
}

// AddGuest makes a guest and plugs it in. Guests of the same number have the
// same addresses: number 11 is 02:00:00:00:00:0b, 10.9.0.11 and fd00:9::b.
func (h *Host) AddGuest(name string, number byte) (*Guest, error) {
	g, err := h.NewGuest(name, number)
	if err != nil {
		return nil, err
	}
	return g, g.Plug()
}

// NewGuest is AddGuest for a guest whose interface is yet to appear.
func (h *Host) NewGuest(name string, number byte) (*Guest, error) {
	ns, err := h.lab.addNamespace()
	if err != nil {
		return nil, err
	}
	v4, v6 := subnet4.Addr().As4(), subnet6.Addr().As16()
	v4[3], v6[15] = number, number
	g := &Guest{
		Namespace: ns, Name: name, Host: h, Interface: h.nextPort(),
		MAC: net.HardwareAddr{2, 0, 0, 0, 0, number}, IPv4: netip.AddrFrom4(v4), IPv6: netip.AddrFrom16(v6),
	}
	// An idle guest should be silent, so that tests can count packets and flows.
	return g, ns.Sysctl("ipv6/conf/default/disable_ipv6=0", "ipv6/conf/default/router_solicitations=0", "ipv6/conf/default/accept_dad=0")
}

func (h *Host) nextPort() string {
	h.lab.mu.Lock()
	defer h.lab.mu.Unlock()
	h.ports++
	return fmt.Sprint("p", h.ports-1)
}

// Plug joins the guest to its host with a new veth pair.
func (g *Guest) Plug() error {
	return steps(
		func() error { return g.Host.addVeth(g.Interface, g.Namespace, NIC) },
		g.bringUp,
		func() error { return g.Host.awaitCarrier(g.Interface) },
		func() error { return g.awaitCarrier(NIC) },
		func() error { return g.Host.connect(g.Interface, g.Namespace, NIC) },
	)
}

// Unplug deletes the host's end of the guest's link.
func (g *Guest) Unplug() error {
	return g.Host.configure(g.Interface, g.Host.Netlink.LinkDel)
}

// MoveTo unplugs the guest and plugs it into another host. Its sockets stay open.
func (g *Guest) MoveTo(h *Host) error {
	if err := g.Unplug(); err != nil {
		return err
	}
	g.Host, g.Interface = h, h.nextPort()
	return g.Plug()
}

func (g *Guest) bringUp() error {
	setMAC := func(link netlink.Link) error { return g.Netlink.LinkSetHardwareAddr(link, g.MAC) }
	return steps(
		func() error { return g.configure(NIC, setMAC) },
		func() error { return g.SetMTU(NIC, GuestMTU) },
		func() error { return g.Host.SetUp(g.Interface) },
		func() error { return g.SetUp(NIC) },
		func() error { return g.AddAddress(NIC, netip.PrefixFrom(g.IPv4, subnet4.Bits())) },
		func() error { return g.AddAddress(NIC, netip.PrefixFrom(g.IPv6, subnet6.Bits())) },
	)
}

// IPs returns the guest's IPv4 and IPv6 addresses.
func (g *Guest) IPs() []netip.Addr { return []netip.Addr{g.IPv4, g.IPv6} }

// Learn gives the guest permanent neighbour entries for another, so that it
// sends to that one even when nothing answers ARP or neighbour discovery.
func (g *Guest) Learn(other *Guest) error {
	for _, addr := range other.IPs() {
		if err := g.AddNeighbour(NIC, addr, other.MAC); err != nil {
			return err
		}
	}
	return nil
}

// Spec returns the document of a network whose one switch joins the guests.
func Spec(tenant, network string, guests ...*Guest) string {
	doc := fmt.Sprintf("tenant: %s\nnetwork: %s\nswitches:\n  - {name: lan, subnets: [%s, %q]}\nendpoints:\n", tenant, network, subnet4, subnet6)
	for _, g := range guests {
		doc += fmt.Sprintf("  - {%s}\n", g.Endpoint("lan"))
	}
	return doc
}

// Endpoint returns the keys that declare the guest as an endpoint of a switch.
func (g *Guest) Endpoint(virtualSwitch string) string {
	keys := fmt.Sprintf("name: %s, switch: %s, host: %q, interface: %s, mac: %q, ips: [%s, %q]",
		g.Name, virtualSwitch, g.Host.Name, g.Interface, g.MAC, g.IPv4, g.IPv6)
	if g.Trusted {
		keys += ", port_security: false"
	}
	if g.Keys != "" {
		keys += ", " + g.Keys
	}
	return keys
}
