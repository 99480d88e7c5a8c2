package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os/exec"
	"regexp"
	"strings"

	"github.com/weftnet/weft/bench/internal/lab"
)

const (
	// Each firewall lets pings in, and TCP and UDP to the servers' ports.
	allowedPorts = "5000-5999"
	firstDenied  = 6000

	manyRules, manyLayers = 50_000, 10
)

// The address that source NAT gives the client.
var translated = netip.MustParseAddr("10.9.0.200")

// nftables is kernel VXLAN with a stateful firewall on each bridge.
func nftables(ctx context.Context, w *wire) error {
	if err := kernelVXLAN(ctx, w); err != nil {
		return err
	}
	if err := w.bothEnds(func(g *lab.Guest, _ *lab.Host) error { return netfilter(ctx, g, "") }); err != nil {
		return err
	}
	return w.expectCounted(ctx, w.server.Host)
}

// nftablesNAT has that firewall, and source NAT, on the client's bridge alone.
func nftablesNAT(ctx context.Context, w *wire) error {
	if err := kernelVXLAN(ctx, w); err != nil {
		return err
	}
	h := w.client.Host
	err := errors.Join(
		netfilter(ctx, w.client, fmt.Sprintf(`chain translate {
			type nat hook postrouting priority srcnat
			ip saddr %s counter snat ip to %s
		}`, w.client.IPv4, translated)),
		w.server.AddNeighbour(lab.NIC, translated, w.client.MAC),
		// The bridge needs a route and a neighbour when it has changed a reply's destination.
		h.Sysctl("ipv4/ip_forward=1"), h.AddAddress("br0", netip.MustParsePrefix("10.9.0.1/24")), h.AddNeighbour("br0", w.client.IPv4, w.client.MAC),
	)
	if err != nil {
		return err
	}
	return w.expectCounted(ctx, h)
}

func netfilter(ctx context.Context, g *lab.Guest, chains string) error {
	if err := g.Host.Sysctl("bridge/bridge-nf-call-iptables=1"); err != nil {
		return fmt.Errorf("%w: the kernel needs br_netfilter", err)
	}
	_, err := g.Host.Run(ctx, exec.Command("nft", fmt.Sprintf(`table inet bench {
		chain forward {
			type filter hook forward priority 0; policy drop
			ct state established,related accept
			ct state invalid drop
			ip saddr %s accept
			ip protocol icmp counter accept
			meta l4proto { tcp, udp } th dport %s accept
		}
		%s
	}`, g.IPv4, allowedPorts, chains)))
	return err
}

// expectCounted makes sure that bridged packets meet a host's rules.
func (w *wire) expectCounted(ctx context.Context, h *lab.Host) error {
	if _, err := w.client.Ping(ctx, w.server.IPv4, 56); err != nil {
		return err
	}
	rules, err := h.Run(ctx, exec.Command("nft", "list", "ruleset"))
	if err == nil && !regexp.MustCompile(`counter packets [1-9]`).MatchString(rules) {
		err = fmt.Errorf("the ping has passed no rule:\n%s", rules)
	}
	return err
}

// rules returns a list of so many random rules, each of which denies a /24 a port, and then those that
// allow. side is "from" or "to". Unless changed is zero, it is the port of the random rule in the middle.
func rules(n int, seed uint64, side string, changed int) string {
	var b strings.Builder
	random := rand.New(rand.NewPCG(seed, 1))
	for i := range n {
		x, y, port := random.IntN(256), random.IntN(256), firstDenied+random.IntN(20_000)
		if i == n/2 && changed != 0 {
			port = changed
		}
		fmt.Fprintf(&b, "{deny: tcp, %s: 10.%d.%d.0/24, port: %d},\n    ", side, x, y, port)
	}
	return fmt.Sprintf("[%s{allow: icmp}, {allow: tcp, port: %s}, {allow: udp, port: %[2]s}]", &b, allowedPorts)
}

// firewall returns an endpoint's key.
func firewall(others, changed int) string {
	return "firewall: {in: " + rules(others, 1, "from", changed) + "}"
}

// firewalled is a path of Weft's with a firewall on each port, which has so many more rules.
func firewalled(build func(context.Context, *wire) error, others int) func(context.Context, *wire) error {
	return func(ctx context.Context, w *wire) error {
		w.client.Keys, w.server.Keys = firewall(others, 0), firewall(others, 0)
		if others > 0 {
			w.change = func(ctx context.Context, port int) error {
				w.server.Keys = firewall(others, port)
				return w.apply(ctx)
			}
		}
		return build(ctx, w)
	}
}

// firstSourceNAT gives the client all ports at once, as the kernel's NAT has them.
func (w *wire) firstSourceNAT() *lab.Guest {
	w.keys = fmt.Sprintf("source_nats: [{name: out, addresses: %s, ports: 1024-65535, block: 64512}]\n", translated)
	w.client.Keys = "source_nat: out"
	return w.client
}

// layered is Weft with offload, whose client's port has source NAT, and owners' layers that share the rules.
func layered(ctx context.Context, w *wire) error {
	layer := func(i, changed int) string {
		return fmt.Sprintf("tenant: bench\nnetwork: wire\nlayer: l%d\nowner: o%[1]d\nendpoints: [client]\ngroups: [{name: g, out: %s}]\n",
			i, rules(manyRules/manyLayers, uint64(i), "to", changed))
	}
	w.change = func(ctx context.Context, port int) error { return w.Apply(ctx, layer(0, port)) }
	w.firstSourceNAT()
	if err := weftEBPF(ctx, w); err != nil {
		return err
	}
	var layers []string
	for i := range manyLayers {
		layers = append(layers, layer(i, 0))
	}
	return w.Apply(ctx, layers...)
}
