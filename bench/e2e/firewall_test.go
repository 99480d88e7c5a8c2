package e2e

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/weftnet/weft/bench/internal/lab"
)

func (c *cluster) awaitOutput(t *testing.T, pattern string, args ...string) {
	t.Helper()
	check(t, lab.Until(t.Context(), func() error {
		out, err := c.Weft(t.Context(), args...)
		if err == nil && !regexp.MustCompile(pattern).MatchString(out) {
			err = fmt.Errorf("weft %s has nothing like %s:\n%s", strings.Join(args, " "), pattern, out)
		}
		return err
	}))
}

func TestFirewall(t *testing.T) {
	onBothPaths(t, func(t *testing.T, c *cluster) {
		db, near, far := guest(t, c.h1, "db", 11), guest(t, c.h1, "near", 12), guest(t, c.h2, "far", 13)
		apply := func(t *testing.T, keys string) { c.guard(t, keys, db, near, far) }
		for _, g := range []*lab.Guest{db, near, far} {
			echo(t, g, 22, 8080)
		}
		apply(t, "")
		older := stream(t, db, far, far.IPv4)

		db.Keys = `firewall: {in: [{allow: tcp, port: 8000-8100}, {allow: udp, port: 8080}, {allow: icmp, from: [10.9.0.13, "fd00:9::d"]}]}`
		far.Keys = `firewall: {in: [{allow: tcp, from: 10.9.0.11, port: 1024-65535}]}`
		near.Keys = `firewall: {in: []}`
		apply(t, "")
		t.Run("a new firewall takes up a connection that it allows", func(t *testing.T) {
			check(t, older.Advance(t.Context(), 1<<20))
			check(t, older.Finish(t.Context()))
		})
		t.Run("what is allowed passes, with its replies", func(t *testing.T) {
			for _, from := range []*lab.Guest{near, far} {
				for _, addr := range db.IPs() {
					reach(t, from, "tcp", addr, 8080)
					reach(t, from, "udp", addr, 8080)
				}
				denies(t, c.h1, from, db, 22)
			}
			denies(t, c.h2, db, far, 22)
			ping(t, far, db)
		})
		t.Run("new connections stay on the host's own path", func(t *testing.T) {
			const connections = 100
			before := c.freshStatus(t, db)[c.h1]
			for range connections {
				reach(t, far, "tcp", db.IPv4, 8080).Close()
			}
			c.awaitForwarded(t, c.h1, before, 10*connections)
			if now := c.freshStatus(t, db)[c.h1]; c.paths[c.h1] == inKernel && now.Packets-before.Packets > connections/2 {
				t.Errorf("%d packets went through Go", now.Packets-before.Packets)
			}
		})
		t.Run("a changed rule applies to open connections", func(t *testing.T) {
			stays, cut := reach(t, near, "tcp", db.IPv6, 8080), reach(t, far, "tcp", db.IPv4, 8080)
			datagrams := reach(t, far, "udp", db.IPv4, 8080)
			was := db.Keys
			db.Keys = `firewall: {in: [{allow: any, from: [10.9.0.12, "fd00:9::c"]}]}`
			apply(t, "")
			arrived, mark := watch(t, db), newMark()
			_, err := cut.Write(mark)
			check(t, err)
			// The guest may send anything, but not as a reply to what is no longer allowed.
			drops(t, c.h1, "firewall", db, far, func(mark []byte) []byte {
				return udpBetween(v4(db), v4(far), 8080, uint16(datagrams.LocalAddr().(*net.UDPAddr).Port), mark)
			})
			check(t, bounce(stays, 1000))
			expectNone(t, arrived, mark, "on a connection that is no longer allowed")
			db.Keys = was
			apply(t, "")
			awaitFrames(t, arrived, mark, 1)
		})
		t.Run("reject, counters, logs and traces", func(t *testing.T) {
			db.Keys = `firewall: {in: [{reject: any, log: true}], out: [{reject: tcp, port: 22}, {reject: udp, port: 22}]}`
			apply(t, "")
			for _, way := range [][2]*lab.Guest{{far, db}, {near, db}, {db, far}} {
				for _, addr := range way[1].IPs() {
					if _, err := dialFrom(t.Context(), way[0], "tcp", addr, 22); !errors.Is(err, syscall.ECONNREFUSED) {
						t.Errorf("TCP from %s to %s: %v", way[0].Name, addr, err)
					}
					conn, err := dialFrom(t.Context(), way[0], "udp", addr, 22)
					check(t, err)
					if err := bounce(conn, 100); !errors.Is(err, syscall.EHOSTUNREACH) && !errors.Is(err, syscall.EACCES) {
						t.Errorf("UDP from %s to %s: %v", way[0].Name, addr, err)
					}
					conn.Close()
				}
			}
			c.awaitOutput(t, `db +out +2 +\d+ +reject tcp port 22`, "firewall", "acme/net")
			c.awaitOutput(t, `db.*dropped.*tcp 10.9.0.13:\d+ > 10.9.0.11:22.*reject any`, "logs", "acme/net")
			c.awaitOutput(t, `(?s)firewall of far.*opens a connection.*firewall of db.*verdict: rejected on h1`, "trace", "acme/net", "--from", "far", "--to", "db", "tcp", "dst_port=22")
		})
		t.Run("security groups and address sets", func(t *testing.T) {
			const groups = "address_sets: [{name: office, addresses: [%s]}]\n" +
				"security_groups: [{name: web}, {name: data, in: [{allow: tcp, from: web, port: 8080}, {allow: udp, from: office}]}]\n"
			db.Keys, near.Keys, far.Keys = "security_groups: [data]", "security_groups: [web]", ""
			apply(t, fmt.Sprintf(groups, "192.0.2.0/24"))
			reach(t, near, "tcp", db.IPv4, 8080)
			denies(t, c.h1, far, db, 8080)
			near.Keys, far.Keys = "", "security_groups: [web]"
			apply(t, fmt.Sprintf(groups, `"fd00:9::d"`))
			reach(t, far, "tcp", db.IPv6, 8080)
			reach(t, far, "udp", db.IPv6, 22)
			denies(t, c.h1, near, db, 8080)
		})
		t.Run("a switch's firewall and a port's must both allow", func(t *testing.T) {
			db.Keys, far.Keys = "firewall: {in: [{allow: tcp}]}", ""
			check(t, c.Apply(t.Context(), strings.Replace(lab.Spec("acme", "net", db, near, far), "name: lan,", "name: lan, firewall: {in: [{allow: tcp, port: 8080}, {allow: udp, port: 8080}]},", 1)))
			reach(t, far, "tcp", db.IPv4, 8080)
			reach(t, db, "udp", far.IPv6, 8080)
			denies(t, c.h1, far, db, 22)
			denies(t, c.h2, db, far, 22)
			drops(t, c.h1, "firewall", far, db, func(mark []byte) []byte { return udpFrameTo(v4(far), v4(db), 8080, mark) })
		})
	})
}

func TestKeepalivedMovesAVirtualIP(t *testing.T) {
	onBothPaths(t, func(t *testing.T, c *cluster) {
		_, err := exec.LookPath("keepalived")
		lab.Require(t, "keepalived", err)
		virtual := []netip.Addr{netip.MustParseAddr("10.9.0.100"), netip.MustParseAddr("fd00:9::100")}
		first, second, client := guest(t, c.h1, "first", 11), guest(t, c.h2, "second", 12), guest(t, c.h3, "client", 13)
		first.Keys = fmt.Sprintf("allowed_addresses: [%s, %q], firewall: {in: [{allow: vrrp}, {allow: tcp, port: 8080}]}", virtual[0], virtual[1])
		second.Keys = first.Keys
		c.guard(t, "", first, second, client)
		start := func(g *lab.Guest, priority int) *lab.Process {
			echo(t, g, 8080)
			dir := t.TempDir()
			config := fmt.Sprintf("vrrp_instance v {\ninterface %s\nversion 3\nvirtual_router_id 1\npriority %d\nadvert_int 0.2\n"+
				"virtual_ipaddress {\n%s/24\n}\nvirtual_ipaddress_excluded {\n%s/64\n}\n}\n", lab.NIC, priority, virtual[0], virtual[1])
			check(t, os.WriteFile(filepath.Join(dir, "config"), []byte(config), 0o600))
			p, err := c.Start(g.Namespace, "keepalived of "+g.Name, exec.Command("keepalived", "--dont-fork", "--log-console", "--no-syslog", "--vrrp",
				"--use-file", filepath.Join(dir, "config"), "--pid", filepath.Join(dir, "pid"), "--vrrp_pid", filepath.Join(dir, "vrrp")))
			check(t, err)
			t.Cleanup(func() { _ = p.Stop() })
			return p
		}
		answers := func(g *lab.Guest) {
			arrived := watch(t, g)
			for _, addr := range virtual {
				check(t, lab.Until(t.Context(), func() error {
					conn, err := dialFrom(t.Context(), client, "tcp", addr, 8080)
					if err != nil {
						return err
					}
					defer conn.Close()
					mark := newMark()
					_ = conn.SetDeadline(time.Now().Add(time.Second))
					if _, err = conn.Write(mark); err == nil {
						_, err = conn.Read(make([]byte, 1))
					}
					if err == nil && len(received(t, arrived, mark)) == 0 {
						err = fmt.Errorf("%s does not have %s", g.Name, addr)
					}
					return err
				}))
			}
		}
		master := start(first, 200)
		answers(first)
		start(second, 100)
		check(t, master.Stop())
		answers(second)
		drops(t, c.h3, "port-security", client, second, func(mark []byte) []byte { return udpFrame(station{client.MAC, virtual[0]}, v4(second), mark) })
	})
}
