package lab

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"strings"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weftnet/weft/schema"
)

// configure calls f with the interface of that name.
func (ns *Namespace) configure(name string, f func(netlink.Link) error) error {
	link, err := ns.Netlink.LinkByName(name)
	if err == nil {
		err = f(link)
	}
	if err != nil {
		return fmt.Errorf("interface %s: %w", name, err)
	}
	return nil
}

// SetUp brings an interface up.
func (ns *Namespace) SetUp(name string) error {
	return ns.configure(name, ns.Netlink.LinkSetUp)
}

// SetDown takes an interface down.
func (ns *Namespace) SetDown(name string) error {
	return ns.configure(name, ns.Netlink.LinkSetDown)
}

// Limit makes an interface send no faster than a cable of that speed, from a queue
// of 20 ms or 128 KiB that drops what does not fit. Zero lifts the limit.
func (ns *Namespace) Limit(name string, speed schema.Bandwidth) error {
	rate := uint64(speed / 8)
	burst := max(uint32(rate/200), 3200) // a busy machine's timers are late
	return ns.configure(name, func(link netlink.Link) error {
		root := netlink.QdiscAttrs{LinkIndex: link.Attrs().Index, Parent: netlink.HANDLE_ROOT}
		if speed == 0 {
			return ns.Netlink.QdiscDel(&netlink.GenericQdisc{QdiscAttrs: root, QdiscType: "tbf"})
		}
		return ns.Netlink.QdiscReplace(&netlink.Tbf{
			QdiscAttrs: root, Rate: rate, Buffer: netlink.Xmittime(rate, burst), Limit: max(uint32(rate/50), 128<<10),
		})
	})
}

// SetMTU sets an interface's MTU.
func (ns *Namespace) SetMTU(name string, mtu int) error {
	return ns.configure(name, func(link netlink.Link) error { return ns.Netlink.LinkSetMTU(link, mtu) })
}

// AddAddress gives an interface an address that is usable at once.
func (ns *Namespace) AddAddress(name string, prefix netip.Prefix) error {
	return ns.configure(name, func(link netlink.Link) error {
		return ns.Netlink.AddrAdd(link, &netlink.Addr{IPNet: ipNet(prefix), Flags: unix.IFA_F_NODAD})
	})
}

// RemoveAddress takes an address from an interface.
func (ns *Namespace) RemoveAddress(name string, prefix netip.Prefix) error {
	return ns.configure(name, func(link netlink.Link) error {
		return ns.Netlink.AddrDel(link, &netlink.Addr{IPNet: ipNet(prefix)})
	})
}

func ipNet(prefix netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: prefix.Addr().AsSlice(), Mask: net.CIDRMask(prefix.Bits(), prefix.Addr().BitLen())}
}

// AddNeighbour makes an interface send to addr without asking for its MAC.
func (ns *Namespace) AddNeighbour(name string, addr netip.Addr, mac net.HardwareAddr) error {
	return ns.configure(name, func(link netlink.Link) error {
		return ns.Netlink.NeighSet(&netlink.Neigh{
			LinkIndex: link.Attrs().Index, State: netlink.NUD_PERMANENT, IP: addr.AsSlice(), HardwareAddr: mac,
		})
	})
}

// DisableOffloads makes the kernel finish checksums and cut segments before an
// interface sends them, so that its peer sees what a cable would carry.
func (ns *Namespace) DisableOffloads(name string) error {
	return ns.setFeatures(name, false, func(feature string) bool {
		if feature == "tx-generic-segmentation" { // the kernel's own, which does the cutting
			return false
		}
		return strings.HasPrefix(feature, "tx-checksum-") || strings.HasSuffix(feature, "-segmentation") || feature == "tx-gso-list"
	})
}

// EnableGRO makes an interface merge the packets it receives, as a NIC's driver does.
func (ns *Namespace) EnableGRO(name string) error {
	return ns.setFeatures(name, true, func(feature string) bool { return feature == "rx-gro" })
}

func (ns *Namespace) setFeatures(name string, on bool, chosen func(feature string) bool) error {
	err := ns.Do(func() error {
		tool, err := ethtool.NewEthtool()
		if err != nil {
			return err
		}
		defer tool.Close()
		features, err := tool.Features(name)
		if err != nil {
			return err
		}
		changes := map[string]bool{}
		for feature, state := range features {
			if chosen(feature) && state != on {
				changes[feature] = on
			}
		}
		return tool.Change(name, changes)
	})
	if err != nil {
		return fmt.Errorf("interface %s: set offloads: %w", name, err)
	}
	return nil
}

// AddBridge makes a kernel bridge of the given interfaces.
func (ns *Namespace) AddBridge(name string, members ...string) error {
	// Without an address of its own, a bridge changes it as members join.
	bridge := &netlink.Bridge{LinkAttrs: linkAttrs(name), MulticastSnooping: new(false)}
	bridge.HardwareAddr = append(net.HardwareAddr{2}, Random(5)...)
	if err := ns.Netlink.LinkAdd(bridge); err != nil {
		return fmt.Errorf("add bridge %s: %w", name, err)
	}
	for _, member := range members {
		err := ns.configure(member, func(link netlink.Link) error { return ns.Netlink.LinkSetMaster(link, bridge) })
		if err != nil {
			return err
		}
	}
	return ns.SetUp(name)
}

// AddVXLAN makes a kernel VXLAN interface that tunnels through the interface
// named over to one remote address.
func (ns *Namespace) AddVXLAN(name, over string, vni int, remote netip.Addr) error {
	err := ns.configure(over, func(link netlink.Link) error {
		return ns.Netlink.LinkAdd(&netlink.Vxlan{
			LinkAttrs: linkAttrs(name), VtepDevIndex: link.Attrs().Index, VxlanId: vni,
			Group: remote.AsSlice(), Port: TunnelPort, Learning: true, UDPCSum: true, UDP6ZeroCSumRx: remote.Is6(),
		})
	})
	if err != nil {
		return err
	}
	return ns.SetUp(name)
}

func linkAttrs(name string) netlink.LinkAttrs {
	attrs := netlink.NewLinkAttrs()
	attrs.Name = name
	return attrs
}

// addVeth joins two namespaces with a veth pair, and leaves both ends down.
func (ns *Namespace) addVeth(name string, peer *Namespace, peerName string) error {
	veth := netlink.NewVeth(linkAttrs(name))
	veth.PeerName, veth.PeerNamespace = peerName, netlink.NsFd(peer.fd)
	if err := ns.Netlink.LinkAdd(veth); err != nil {
		return fmt.Errorf("add veth %s: %w", name, err)
	}
	return nil
}

// awaitCarrier returns once an interface can send. The kernel may take up to a
// second to notice that both ends of a veth are up, and drops frames until then.
func (ns *Namespace) awaitCarrier(name string) error {
	return Until(context.Background(), func() error {
		return ns.configure(name, func(link netlink.Link) error {
			if state := link.Attrs().OperState; state != netlink.OperUp {
				return fmt.Errorf("it is %s", state)
			}
			return nil
		})
	})
}

// steps runs each function in turn, up to the first that fails.
func steps(fs ...func() error) error {
	for _, f := range fs {
		if err := f(); err != nil {
			return err
		}
	}
	return nil
}
