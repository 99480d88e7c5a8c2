package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/weftnet/weft/bench/internal/lab"
)

// A wire is two hosts joined by a veth, with one guest behind each.
type wire struct {
	*lab.Lab
	client, server *lab.Guest
	servers        int    // how many have been started
	keys           string // more of the network's document
	// change, if the path has many rules, gives one of them another port.
	change func(ctx context.Context, port int) error
}

// A path is one way to carry frames between a wire's guests.
type path struct {
	name  string
	build func(context.Context, *wire) error
}

func (p path) String() string { return p.name }

var weftEBPF, weftGo = weft(lab.OffloadAuto, "ebpf"), weft(lab.OffloadOff, "go")

var paths = []path{
	{"bridge", plainBridge},
	{"vxlan", kernelVXLAN},
	{"ovs", openVSwitch},
	{"weft-ebpf", weftEBPF},
	{"weft-go", weftGo},
	{"nftables", nftables},
	{"weft-firewall", firewalled(weftEBPF, 0)},
	{"weft-50k", firewalled(weftEBPF, manyRules)},
	{"weft-go-50k", firewalled(weftGo, manyRules)},
	{"nftables-nat", nftablesNAT},
	{"weft-layers", layered},
}

const vni = 7

// newWire returns once the path carries a ping.
func newWire(ctx context.Context, l *lab.Lab, p path) (*wire, error) {
	client, err1 := l.Hosts[0].AddGuest("client", 11)
	server, err2 := l.Hosts[1].AddGuest("server", 12)
	if err := errors.Join(err1, err2); err != nil {
		return nil, err
	}
	w := &wire{Lab: l, client: client, server: server}
	if err := p.build(ctx, w); err != nil {
		return nil, err
	}
	return w, lab.Until(ctx, func() error {
		ctx, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
		defer cancel()
		_, err := client.Ping(ctx, server.IPv4, 56)
		return err
	})
}

// bothEnds calls f for each guest, with the host at the far end.
func (w *wire) bothEnds(f func(g *lab.Guest, far *lab.Host) error) error {
	if err := f(w.client, w.server.Host); err != nil {
		return err
	}
	return f(w.server, w.client.Host)
}

func plainBridge(_ context.Context, w *wire) error {
	return w.bothEnds(func(g *lab.Guest, _ *lab.Host) error {
		return errors.Join(g.Host.RemoveAddress(lab.Uplink, g.Host.Prefix()), g.Host.AddBridge("br0", lab.Uplink, g.Interface))
	})
}

func kernelVXLAN(_ context.Context, w *wire) error {
	return w.bothEnds(func(g *lab.Guest, far *lab.Host) error {
		if err := g.Host.AddVXLAN("vx0", lab.Uplink, vni, far.IP); err != nil {
			return err
		}
		return g.Host.AddBridge("br0", "vx0", g.Interface)
	})
}

func (w *wire) apply(ctx context.Context, others ...*lab.Guest) error {
	return w.Apply(ctx, lab.Spec("bench", "wire", append(others, w.client, w.server)...)+w.keys)
}

func weft(offload lab.Offload, datapath string) func(context.Context, *wire) error {
	return func(ctx context.Context, w *wire) error {
		if err := w.StartWeft(ctx, offload); err != nil {
			return err
		}
		if err := w.apply(ctx); err != nil {
			return err
		}
		return w.bothEnds(func(g *lab.Guest, _ *lab.Host) error {
			status, err := g.Host.Status(ctx)
			if err == nil && status.Datapath != datapath {
				err = fmt.Errorf("%s runs the %s datapath: %s", status.Name, status.Datapath, status.DatapathReason)
			}
			return err
		})
	}
}

// openVSwitch runs the userspace datapath. Its tunnels start on one bridge and
// leave by another, which takes over the uplink and its address.
func openVSwitch(ctx context.Context, w *wire) error {
	// A host's stack must never answer ARP on the uplink itself: the far switch
	// would learn that MAC and keep it.
	err := w.bothEnds(func(g *lab.Guest, _ *lab.Host) error {
		return errors.Join(g.Host.RemoveAddress(lab.Uplink, g.Host.Prefix()), g.Host.Sysctl("ipv4/conf/all/arp_ignore=1"))
	})
	if err != nil {
		return err
	}
	return w.bothEnds(func(g *lab.Guest, far *lab.Host) error {
		h := g.Host
		ovs, err := w.StartOpenVSwitch(ctx, h.Machine)
		if err != nil {
			return err
		}
		_, err = ovs.Run(ctx, "ovs-vsctl", strings.Fields(fmt.Sprintf(`
			-- add-br outer -- set bridge outer datapath_type=netdev -- add-port outer %s
			-- add-br inner -- set bridge inner datapath_type=netdev -- add-port inner %s
			-- add-port inner tunnel -- set interface tunnel type=vxlan options:key=%d options:remote_ip=%s`,
			lab.Uplink, g.Interface, vni, far.IP))...)
		if err != nil {
			return err
		}
		return errors.Join(
			h.AddAddress("outer", h.Prefix()), h.SetUp("outer"),
			// It would tunnel a guest's frames with their checksums unfinished.
			g.DisableOffloads(lab.NIC),
		)
	})
}
