package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"regexp"
	"strings"

	"github.com/weftnet/weft/bench/internal/lab"
)

// Each firewall guards both guests. It lets pings in, and TCP and UDP to the servers' ports.
const allowedPorts = "5000-5999"

// nftables is kernel VXLAN with a stateful firewall on each bridge.
func nftables(ctx context.Context, w *wire) error {
	if err := kernelVXLAN(ctx, w); err != nil {
		return err
	}
	err := w.bothEnds(func(g *lab.Guest, _ *lab.Host) error {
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
		}`, g.IPv4, allowedPorts)))
		return err
	})
	if err != nil {
		return err
	}
	if _, err := w.client.Ping(ctx, w.server.IPv4, 56); err != nil {
		return err
	}
	rules, err := w.server.Host.Run(ctx, exec.Command("nft", "list", "ruleset"))
	if err == nil && !regexp.MustCompile(`counter packets [1-9]`).MatchString(rules) {
		err = fmt.Errorf("the ping has passed no rule:\n%s", rules)
	}
	return err
}

// firewall returns an endpoint's key, with so many random rules before those that allow.
func firewall(others int) string {
	var b strings.Builder
	random := rand.New(rand.NewPCG(1, 1))
	b.WriteString("firewall: {in: [")
	for range others {
		fmt.Fprintf(&b, "{deny: tcp, from: 10.%d.%d.0/24, port: %d},\n    ", random.IntN(256), random.IntN(256), 6000+random.IntN(20_000))
	}
	fmt.Fprintf(&b, "{allow: icmp}, {allow: tcp, port: %s}, {allow: udp, port: %[1]s}]}", allowedPorts)
	return b.String()
}

// firewalled is Weft with offload, and so many more rules on each port.
func firewalled(others int) func(context.Context, *wire) error {
	return func(ctx context.Context, w *wire) error {
		w.client.Keys, w.server.Keys = firewall(others), firewall(others)
		return weft(lab.OffloadAuto, "ebpf")(ctx, w)
	}
}
