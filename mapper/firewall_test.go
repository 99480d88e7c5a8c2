package mapper_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper/api"
)

func TestFirewallsAreSeenThroughAnyController(t *testing.T) {
	first, second, name := twoOwners(t)
	h1, h2 := first.join(1), second.join(2)
	eventually(t, "the owner knows h1", func() bool { return second.hosts()[0].Connected })
	second.enforce(second.apply(`{tenant: t, network: ` + name + `, switches: [{name: s}],
  security_groups: [{name: web, in: [{allow: tcp, port: 80}]}],
  endpoints: [{name: a, switch: s, host: h1, security_groups: [web], max_connections: 500}, {name: b, switch: s, host: h2}]}`))

	logged := &hostproto.Logged{Inbound: true, Packet: "a packet", Origin: "a rule"}
	var denied uint64 // the cookie of a's default deny
	h1.with(func() {
		for id, n := range h1.networks {
			for _, p := range n.ports {
				if a := p.Attachment; a != nil && a.MaxConnections == 500 {
					groups := a.Layers[len(a.Layers)-1].Groups
					logged.Network, logged.Port, denied = id, p.Id, groups[len(groups)-1].In[0].Cookie
				}
			}
		}
	})
	for _, h := range []*simHost{h1, h2} { // though the port is not h2's
		h.with(func() {
			h.reply = func(*hostproto.Query) []*hostproto.Reply {
				counters := []*hostproto.LayerCounter{{Port: logged.Port, Group: "default", Inbound: true, Cookie: denied, Packets: 2, Bytes: 100}}
				connections := []*hostproto.Connections{{Port: logged.Port, Layer: "firewall", Open: 3, Handshakes: 2, HandshakeNanoseconds: 80}}
				return []*hostproto.Reply{{LayerCounters: counters, Connections: connections}, {LayerCounters: counters}}
			}
		})
	}
	h1.send(&hostproto.HostMessage{Body: &hostproto.HostMessage_Logged{Logged: logged}})

	for _, c := range []*cluster{first, second} {
		firewall, err := c.admin.Firewall(t.Context(), "t", name)
		want := api.FirewallRule{Kind: api.OwnerEndpoint, Owner: "a", Direction: "in", Rule: "deny the rest", Implicit: true, Packets: 4, Bytes: 200}
		if err != nil || !slices.Contains(firewall.Rules, want) {
			t.Errorf("got %+v, %v", firewall, err)
		}
		connections, err := c.admin.Connections(t.Context(), "t", name)
		if err != nil || !slices.Equal(connections.Ports, []api.PortConnections{{Endpoint: "a", Host: "h1", Open: 3, HandshakeNS: 40}}) {
			t.Errorf("got %+v, %v", connections, err)
		}
		eventually(t, "the packet is in the log", func() bool {
			lines, err := c.admin.Logs(t.Context(), "t", name, 0, 0)
			check(t, err)
			return slices.ContainsFunc(lines, func(l api.LogLine) bool { return l.Text == "firewall: a in allowed a packet (a rule)" })
		})
	}

	h2.disconnect()
	if firewall, err := first.admin.Firewall(t.Context(), "t", name); err != nil || !strings.Contains(strings.Join(firewall.Warnings, ""), `host "h2"`) {
		t.Errorf("got %+v, %v", firewall, err)
	}
}
