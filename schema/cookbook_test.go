package schema

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
)

// effects holds each recipe that writes to what its network is afterwards.
var effects = map[string]string{
	"Create a network": "front[10.9.0.0/24]",
	"Add an endpoint":  "front[10.9.0.0/24] web=front:1@h1/p0[10.9.0.2] +h1",
	"Add an endpoint with its own MAC and address": "front[10.9.0.0/24] web=front:1@h1/p0[10.9.0.2] db=front:2@h1/p1[10.9.0.50] +h1",

	"Add IPv6":                           dual + " " + web + " db=front:2@h1/p1[10.9.0.50] +h1",
	"Add a switch and link it":           joined + web + " db=front:2@h1/p1[10.9.0.50] +h1",
	"Move an endpoint to another switch": joined + web + " db=back:2@h1/p1[10.9.0.50] +h1",
	"Move an endpoint to another host":   joined + web + " db=back:2@h2/p7[10.9.0.50] +h1 +h2",
	"Take a port down":                   joined + web + " down db=back:2@h2/p7[10.9.0.50] +h1 +h2",
	"Give an endpoint a firewall":        joined + web + " down [allow tcp port 80,443] db=back:2@h2/p7[10.9.0.50] +h1 +h2",
	"Block a set of addresses":           blocked,
	"Add a load balancer":                blocked + " www:80[web]",
	"Drain a backend":                    blocked + " www:80[web drain]",
	"Cap a port":                         blocked + " www:80[web drain] web<=50Mbit",
	"Add a mapping entry":                blocked + served,
	"What has not converged?":            joined + web + " down" + blocking + " db=back:2@h2/p7[10.9.0.50] +h1 +h2 frozen" + served,
	"Have an address allocated again":    joined + web + " down" + blocking + " db=back:2@h2/p7[10.9.0.3 fd09::3] +h1 +h2" + served,
	"Take away an endpoint's addresses":  joined + web + " down" + blocking + " db=back:2@h2/p7[] +h1 +h2" + served,
	"Take away a firewall":               joined + web + " down db=back:2@h2/p7[] +h1 +h2" + served,
	"Delete an endpoint":                 joined + web + " down +h1 -h2" + served,

	"Stop waiting for a host that is gone": joined + web + " down +h1" + served,
	"Delete a network":                     "-h1",

	"Declare switches and links":      "-h1",
	"Pin two switches, and link them": line + "n1, n2 at 0bit",
	"Reserve bandwidth":               line + "n1, n2 at 100Mbit",
	"Drain a link":                    line + "n1, n3, n2 at 100Mbit",
	"Delete physical links":           line + "n1, n3, n2 at 100Mbit broken",
}

const (
	line   = "s1[] s2[] [s1:1, s2:1] over "
	dual   = "front[10.9.0.0/24 fd09::/64]"
	joined = dual + " back[] [back:1, front:3] "
	web    = "web=front:1@h1/p0[10.9.0.2 fd09::2]"

	blocking = " [deny any from blocked allow tcp port 80,443]"
	blocked  = joined + web + " down" + blocking + " db=back:2@h2/p7[10.9.0.50] +h1 +h2"
	served   = " www:80[web drain] web<=50Mbit vnet/hosts[172.16.0.2 encap vni 7 10.9.0.2 > 10.9.0.50]"
)

func summary(n *Network) string {
	var words []string
	add := func(format string, args ...any) { words = append(words, fmt.Sprintf(format, args...)) }
	for _, s := range n.Switches {
		add("%s%v", s.Name, s.Subnets)
	}
	for _, l := range n.Links {
		if add("%s", l); l.Path != nil {
			add("over %s at %s%s", l.Path.stopNames(), l.Path.Bandwidth, map[bool]string{true: " broken"}[l.Path.Broken != ""])
		}
	}
	for _, e := range n.Endpoints {
		if add("%s=%s:%d@%s/%s%v", e.Name, e.Switch, e.Port, e.Host, e.Interface, e.IPs); !e.Enabled {
			add("down")
		}
		if e.Policy != nil {
			add("%s", e.Policy.Firewall.In)
		}
	}
	for _, h := range n.Holders {
		add("%s%s", map[bool]string{false: "+", true: "-"}[h.Leaving], h.Name)
	}
	if n.Frozen {
		add("frozen")
	}
	for _, b := range n.LoadBalancers {
		add("%s:%d%v", b.Name, b.Port, rowsOf(b.Backends, portNames{}.backendText))
	}
	for _, e := range n.Endpoints {
		if e.Services != nil {
			add("%s<=%s", e.Name, Bandwidth(e.Services.QoS.Out.Cap))
		}
	}
	for _, l := range n.Layers {
		for _, t := range l.Tables {
			add("%s/%s%v", l.Name, t.Name, t.Entries)
		}
	}
	return strings.Join(words, " ")
}

// Each block of SQL runs in the real shell. A query must print the table that
// follows it, and anything else must have its effect.
func TestTheCookbook(t *testing.T) {
	f := newFixture(t)
	f.enrol("h1")
	f.enrol("h2")
	page, err := os.ReadFile("../docs/cookbook.md")
	f.check(err)
	blocks := regexp.MustCompile("(?s)```sql\n(.*?)```\n(?:\n\\|[^\n]*\n[-|]+\n((?:\\|[^\n]*\n)+))?")
	unbox := strings.NewReplacer(" | ", "\t", " |\n", "\n", "| ", "")
	checked := 0
	for _, section := range strings.Split(string(page), "\n### ")[1:] {
		title, _, _ := strings.Cut(section, "\n")
		for _, block := range blocks.FindAllStringSubmatch(section, -1) {
			out, err := f.shellCommand(t, f.ctx, block[1]).CombinedOutput()
			f.equal(title, string(out), unbox.Replace(block[2]))
			f.check(err)
			if !strings.HasPrefix(block[1], "SELECT") {
				newest, _ := f.NetworkID(f.ctx, "acme", "line")
				f.equal(title, summary(f.network(max(newest, 1))), effects[title])
				checked++
			}
		}
	}
	f.equal("recipes that write", checked, len(effects))
}
