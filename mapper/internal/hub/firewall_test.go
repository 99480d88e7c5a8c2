package hub

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/container"
	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/datapath/simhost"
	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/mapper/internal/policy"
	"github.com/weftnet/weft/mapper/internal/trace"
	"github.com/weftnet/weft/schema"
)

// A site is network 1, with e1 and e2 on one real pipeline and e3 and e4 on another.
type site struct {
	*rig
	network   *schema.Network
	pipelines map[int64]*simhost.Host
	held      map[int64]map[string]string // by host, its ports, groups and sets
}

func onSite(t *testing.T, test func(*site)) {
	bubble(t, func(r *rig) {
		s := &site{r, spec(1, 1, 1, 2, 2), map[int64]*simhost.Host{1: simhost.New(), 2: simhost.New()}, map[int64]map[string]string{1: {}, 2: {}}}
		s.network.Switches[0].Label = 1
		var rules []container.Change
		for i := range s.network.Endpoints {
			e := &s.network.Endpoints[i]
			e.Ports, e.Label, e.Host, e.MAC, e.PortSecurity = 1, schema.Label(e.PortID), testHost(e.HostID).Name, schema.MAC{2, 5: byte(e.Port)}, true
			e.IPs = []netip.Addr{netip.MustParseAddr(fmt.Sprint("10.0.0.", e.Port)), netip.MustParseAddr(fmt.Sprint("fd00::", e.Port))}
			to := flow.Match{}.Equal(flow.EthDst, flow.MAC(e.MAC).Value())
			rules = append(rules, container.AddRule(1, flow.Rule{Priority: 200, Match: to, Actions: []flow.Action{flow.Output(flow.Port(e.Port))}}))
		}
		r.load(s.network)
		r.apply(1, append(rules, container.AddRule(1, flow.Rule{Priority: 100, Actions: []flow.Action{flow.Output(flow.PortFlood)}}))...)
		s.change(func(*schema.Network) {})
		test(s)
	})
}

// note applies an update to a record of what a host holds, and says what it touches.
func note(held map[string]string, u *hostproto.Update) (touched []string) {
	put := func(key string, m fmt.Stringer) { held[key], touched = m.String(), append(touched, key) }
	for _, p := range u.Ports {
		put(p.Endpoint, p)
	}
	for _, g := range u.RuleGroups {
		put(g.Name, g)
	}
	for _, set := range u.AddressSets {
		put("set "+set.Name, set)
	}
	for _, name := range u.RemovedRuleGroups {
		delete(held, name)
		touched = append(touched, "-"+name)
	}
	for _, name := range u.RemovedAddressSets {
		delete(held, "set "+name)
		touched = append(touched, "-set "+name)
	}
	slices.Sort(touched)
	return touched
}

// change publishes an edited copy, holds the deltas to a fresh snapshot, and says what each host got.
func (s *site) change(edit func(*schema.Network)) (got [2]string) {
	s.Helper()
	n := *s.network
	n.Switches, n.Endpoints = slices.Clone(n.Switches), slices.Clone(n.Endpoints)
	n.SecurityGroups, n.AddressSets = slices.Clone(n.SecurityGroups), slices.Clone(n.AddressSets)
	edit(&n)
	s.network = &n
	s.load(&n)
	whole := newSnapshot(&version{view: &n, policy: policy.Compile(&n, nil)})
	for id, p := range s.hosts {
		p.read()
		for _, msg := range p.unanswered {
			got[id-1] += strings.Join(note(s.held[id], msg.GetUpdate()), ", ")
			s.equal(s.pipelines[id].Apply(msg.GetUpdate()), nil)
		}
		p.answer()
		msg, fresh := &hostproto.ControllerMessage{}, map[string]string{}
		s.equal(proto.Unmarshal(whole.appendUpdate(nil, &hostproto.Update{}, id)[4:], msg), nil)
		if note(fresh, msg.GetUpdate()); !maps.Equal(s.held[id], fresh) {
			s.equal(s.held[id], fresh)
		}
	}
	return got
}

func (s *site) trace(from, to, words string) string {
	s.Helper()
	tracer := trace.Tracer{Network: s.network, Walk: func(_ context.Context, host int64, q *hostproto.Query_Trace) (*hostproto.Trace, error) {
		return s.pipelines[host].Trace(proto.CloneOf(q)), nil
	}}
	result, err := tracer.Run(s.Context(), api.TraceRequest{From: from, To: to, Packet: []string{words}})
	s.equal(err, nil)
	return result.Verdict
}

func tcpRule(verdict schema.Verdict, port uint16, from ...schema.Peer) schema.FirewallRule {
	return schema.FirewallRule{Verdict: verdict, Protocol: schema.TCP, Ports: []schema.PortRange{{First: port, Last: port}}, From: from}
}

func inbound(rules ...schema.FirewallRule) schema.Firewall {
	return schema.Firewall{In: append([]schema.FirewallRule{}, rules...)}
}

func TestFirewallWorkFollowsTheChange(t *testing.T) {
	onSite(t, func(s *site) {
		expect := func(h1, h2 string, edit func(*schema.Network)) {
			t.Helper()
			s.equal(s.change(edit), [2]string{h1, h2})
		}
		fromWeb, member := tcpRule(schema.Allow, 80, schema.Peer{Name: "web"}), &schema.PortPolicy{SecurityGroups: []string{"web"}}
		expect("", "", func(n *schema.Network) {
			n.SecurityGroups, n.AddressSets = []schema.SecurityGroup{{Name: "web", Firewall: inbound(fromWeb)}}, []schema.AddressSet{{Name: "unused"}}
		})
		s.equal(s.networks[1].policy == nil, true)
		expect("always, e1, security group web, set web", "always, security group web, set web", func(n *schema.Network) { n.Endpoints[0].Policy = member })
		s.equal(s.trace("e3", "e1", "tcp"), "dropped on h1: firewall of e1, in (default: deny the rest)")
		expect("set web", "e3, set web", func(n *schema.Network) { n.Endpoints[2].Policy = member })
		s.equal(s.trace("e3", "e1", "tcp"), "delivered to endpoint e1 on h1")
		expect("security group web", "security group web", func(n *schema.Network) {
			n.SecurityGroups[0].Firewall = inbound(tcpRule(schema.Reject, 22), fromWeb)
		})
		s.equal(s.trace("e3", "e1", "tcp dst_port=22"), "rejected on h1: firewall of e1, in (security group web: reject tcp port 22)")

		expect("", "e4", func(n *schema.Network) { n.Endpoints[3].Interface = "p4" })
		expect("e1", "", func(n *schema.Network) {
			n.Endpoints[0].Policy = &schema.PortPolicy{SecurityGroups: member.SecurityGroups, MaxConnections: 9}
		})

		expect("e1, e2, switch s", "e3, e4, switch s", func(n *schema.Network) { n.Switches[0].Firewall = new(inbound()) })
		s.equal(s.trace("e3", "e1", "tcp"), "dropped on h1: firewall of e1, in (switch s: deny the rest)")
		expect("-switch s, e1, e2", "-switch s, e3, e4", func(n *schema.Network) { n.Switches[0].Firewall = nil })
		const gone = "-always, -security group web, -set web, "
		expect(gone+"e1", gone+"e3", func(n *schema.Network) { n.Endpoints[0].Policy, n.Endpoints[2].Policy = nil, nil })
	})
}

func TestWhatEveryFirewallAllows(t *testing.T) {
	onSite(t, func(s *site) {
		closed := &schema.PortPolicy{Firewall: schema.Firewall{In: []schema.FirewallRule{}, Out: []schema.FirewallRule{}}}
		s.change(func(n *schema.Network) { n.Endpoints[0].Policy = closed })
		for words, want := range map[string][2]bool{ // out, in
			"arp arp_op=2": {true, true}, "nd": {true, true}, "ipv6 icmp_type=143": {true, true}, "ip_proto=2": {true, true},
			"udp src_port=68 dst_port=67": {true, false}, "ipv6 udp src_port=546 dst_port=547": {true, false},
			"udp src_port=67 dst_port=68": {false, true}, "ipv6 udp src_port=547 dst_port=546": {false, true},
			"icmp": {}, "ipv6 icmp": {}, "eth_type=0x88b5": {},
		} {
			reaches := func(from, to string) bool {
				return strings.HasPrefix(s.trace(from, to, words+fmt.Sprint(" eth_dst=02:00:00:00:00:0", to[1:])), "delivered")
			}
			if got := [2]bool{reaches("e1", "e3"), reaches("e3", "e1")}; got != want {
				t.Errorf("%s passes out and in: %v, want %v", words, got, want)
			}
		}
	})
}

func TestAllowedAddressesReachPortSecurity(t *testing.T) {
	onSite(t, func(s *site) {
		packets := []string{
			"ipv4_src=10.7.0.9", "arp arp_op=2 arp_sender_ip=10.7.0.9", "ipv6_src=fd07::9", "nd icmp_type=136 nd_target=fd07::9",
		}
		for _, words := range packets {
			s.equal(s.trace("e1", "e3", words), "dropped on h1: port-security")
		}
		allowed := []netip.Prefix{netip.MustParsePrefix("10.7.0.0/24"), netip.MustParsePrefix("fd07::/48"), netip.MustParsePrefix("10.0.0.1/32")}
		s.equal(s.change(func(n *schema.Network) { n.Endpoints[0].Policy = &schema.PortPolicy{AllowedAddresses: allowed} }), [2]string{"e1", ""})
		for _, words := range packets {
			s.equal(s.trace("e1", "e3", words), "delivered to endpoint e3 on h2")
			s.equal(s.trace("e1", "e3", strings.NewReplacer("7.0.9", "7.1.9", "fd07::", "fd07:0:1::").Replace(words)), "dropped on h1: port-security")
		}
	})
}

func TestLoggedPacketsAreCheckedAndLimited(t *testing.T) {
	bubble(t, func(r *rig) {
		r.ready(spec(1, 1, 2))
		r.ready(spec(2, 2))
		lines := func(network int64) (all []string) {
			for _, l := range r.networks[network].log.Read(t.Context(), 0)[1:] {
				all = append(all, l.Text)
			}
			return all
		}
		h1 := r.hosts[1]
		for _, other := range []*hostproto.Logged{{Network: 1, Port: 12}, {Network: 1, Port: 21}, {Network: 2, Port: 21}, {Network: 3}} {
			h1.Logged(other)
		}
		h1.Logged(&hostproto.Logged{Network: 1, Port: 11, Inbound: true, Dropped: true, Packet: "tcp\n\x1b", Origin: "why", Skipped: 3})
		r.equal(append(lines(1), lines(2)...), []string{"firewall: e1 in dropped tcp?? (why); 3 skipped before it"})

		pass(time.Minute)
		m := &hostproto.Logged{Network: 1, Port: 11, Packet: "udp", Origin: "why"}
		for range loggedBurst + 7 {
			h1.Logged(m)
		}
		pass(time.Second)
		h1.Logged(m)
		r.equal(lines(1)[1+loggedBurst:], []string{"firewall: e1 out allowed udp (why); 7 skipped before it"})
		h1.Logged(&hostproto.Logged{Network: 1, Port: 11, Layer: "vnet", Packet: "udp", Origin: "why"})
		r.equal(lines(1)[2+loggedBurst:], []string{"vnet: e1 out allowed udp (why)"})
	})
}

// A probe is the first packet of a connection.
type probe struct {
	protocol         schema.Protocol
	src, dst         netip.Addr
	srcPort, dstPort uint16
}

// isAmong and what follows read the model plainly.
func isAmong(n *schema.Network, ip netip.Addr, peers []schema.Peer) bool {
	return len(peers) == 0 || slices.ContainsFunc(peers, func(p schema.Peer) bool {
		for _, set := range n.AddressSets {
			if set.Name == p.Name {
				return slices.ContainsFunc(set.Addresses, func(p netip.Prefix) bool { return p.Contains(ip) })
			}
		}
		return p.Prefix.Contains(ip) || slices.ContainsFunc(n.Endpoints, func(e schema.Endpoint) bool {
			return e.Policy != nil && slices.Contains(e.Policy.SecurityGroups, p.Name) &&
				(slices.Contains(e.IPs, ip) || slices.Contains(e.Policy.AllowedAddresses, netip.PrefixFrom(ip, ip.BitLen())))
		})
	})
}

func (p probe) verdictOf(n *schema.Network, lists ...[]schema.FirewallRule) schema.Verdict {
	within := func(port uint16, ranges []schema.PortRange) bool {
		return len(ranges) == 0 || slices.ContainsFunc(ranges, func(r schema.PortRange) bool { return r.First <= port && port <= r.Last })
	}
	for _, r := range slices.Concat(lists...) {
		if (r.Protocol == schema.AnyProtocol || r.Protocol == p.protocol) && isAmong(n, p.src, r.From) && isAmong(n, p.dst, r.To) &&
			within(p.srcPort, r.SrcPorts) && within(p.dstPort, r.Ports) {
			return r.Verdict
		}
	}
	if slices.ContainsFunc(lists, func(l []schema.FirewallRule) bool { return l != nil }) {
		return schema.Deny
	}
	return schema.Allow
}

func (p probe) verdictAt(n *schema.Network, e *schema.Endpoint, side func(schema.Firewall) []schema.FirewallRule) schema.Verdict {
	if f := n.Switches[0].Firewall; f != nil && p.verdictOf(n, side(*f)) != schema.Allow {
		return p.verdictOf(n, side(*f))
	} else if e.Policy == nil {
		return schema.Allow
	}
	lists := [][]schema.FirewallRule{side(e.Policy.Firewall)}
	for _, name := range e.Policy.SecurityGroups {
		lists = append(lists, side(n.SecurityGroups[slices.IndexFunc(n.SecurityGroups, func(g schema.SecurityGroup) bool { return g.Name == name })].Firewall))
	}
	return p.verdictOf(n, lists...)
}

// dice draw from few values, so that rules often match. The names are those of other kinds of group.
type dice struct{ *rand.Rand }

var groupNames = []string{"always", "s"}

func pick[T any](d dice, from ...T) T { return from[d.IntN(len(from))] }

func some[T any](n int, draw func() T) []T {
	all := make([]T, n)
	for i := range all {
		all[i] = draw()
	}
	return all
}

func (d dice) prefix() netip.Prefix {
	return netip.MustParsePrefix(pick(d, "10.0.0.1/32", "10.0.0.2/31", "10.0.0.9/32", "10.0.0.8/30", "0.0.0.0/0", "fd00::4/128", "fd00::/126", "::/0"))
}

func (d dice) firewall() (f schema.Firewall) {
	peer := func() schema.Peer {
		return pick(d, schema.Peer{Prefix: d.prefix()}, schema.Peer{Name: pick(d, "office", groupNames[0], groupNames[1])})
	}
	ports := func() schema.PortRange {
		return pick(d, schema.PortRange{First: 80, Last: 80}, schema.PortRange{First: 81, Last: 82}, schema.PortRange{Last: 81})
	}
	rule := func() schema.FirewallRule {
		r := schema.FirewallRule{
			Verdict:  pick(d, schema.Allow, schema.Allow, schema.Allow, schema.Deny, schema.Reject),
			Protocol: pick(d, schema.TCP, schema.UDP, schema.ICMP, schema.VRRP, schema.AnyProtocol, schema.AnyProtocol),
			From:     some(pick(d, 0, 0, 1, 2, 9), peer), To: some(pick(d, 0, 0, 1, 2, 9), peer),
		}
		if r.Protocol == schema.TCP || r.Protocol == schema.UDP {
			r.Ports, r.SrcPorts = some(d.IntN(3), ports), some(d.IntN(2), ports)
		}
		return r
	}
	for _, list := range []*[]schema.FirewallRule{&f.In, &f.Out} {
		if d.IntN(2) == 0 {
			*list = some(d.IntN(6), rule)
		}
	}
	return f
}

func (d dice) edit(n *schema.Network) {
	switch e := &n.Endpoints[d.IntN(len(n.Endpoints))]; d.IntN(7) {
	case 0:
		n.Switches[0].Firewall = pick(d, nil, new(d.firewall()))
	case 1:
		n.SecurityGroups[d.IntN(2)].Firewall = d.firewall()
	case 2:
		n.AddressSets[0].Addresses = some(d.IntN(3), d.prefix)
	case 3:
		e.Policy = nil
	default:
		e.Policy = &schema.PortPolicy{
			Firewall: pick(d, schema.Firewall{}, d.firewall()), AllowedAddresses: some(d.IntN(2), d.prefix),
			SecurityGroups: pick(d, nil, groupNames, groupNames[:1], groupNames[1:], []string{groupNames[1], groupNames[0]}),
		}
	}
}

func TestHostsEnforceWhatTheModelSays(t *testing.T) {
	seen := map[schema.Verdict]int{}
	for seed := range uint64(10) {
		onSite(t, func(s *site) {
			d := dice{rand.New(rand.NewPCG(seed, 0))}
			s.change(func(n *schema.Network) {
				n.SecurityGroups, n.AddressSets = []schema.SecurityGroup{{Name: groupNames[0]}, {Name: groupNames[1]}}, []schema.AddressSet{{Name: "office"}}
			})
			for step := range 50 {
				s.change(d.edit)
				for range 20 {
					n, order, family := s.network, d.Perm(4), d.IntN(2)
					from, to := &n.Endpoints[order[0]], &n.Endpoints[order[1]]
					p := probe{pick(d, schema.TCP, schema.UDP, schema.ICMP, schema.VRRP), from.IPs[family], to.IPs[family], uint16(80 + d.IntN(4)), uint16(80 + d.IntN(4))}
					if family == 0 && d.IntN(4) == 0 {
						p.dst = netip.MustParseAddr("10.0.0.9")
					}
					words := fmt.Sprintf("%s_dst=%v ", []string{"ipv4", "ipv6"}[family], p.dst)
					switch p.protocol {
					case schema.TCP, schema.UDP:
						words += fmt.Sprintf("%v src_port=%d dst_port=%d", p.protocol, p.srcPort, p.dstPort)
					case schema.VRRP:
						words += "ip_proto=112"
					}
					at, verdict := from, p.verdictAt(n, from, func(f schema.Firewall) []schema.FirewallRule { return f.Out })
					if verdict == schema.Allow {
						at, verdict = to, p.verdictAt(n, to, func(f schema.Firewall) []schema.FirewallRule { return f.In })
					}
					want := fmt.Sprintf(map[schema.Verdict]string{
						schema.Allow: "delivered to endpoint %[2]s on %[1]s", schema.Deny: "dropped on %s: firewall of %s", schema.Reject: "rejected on %s: firewall of %s",
					}[verdict], at.Host, at.Name)
					if got := s.trace(from.Name, to.Name, words); !strings.HasPrefix(got, want) {
						s.Fatalf("seed %d, step %d: %s from %s to %s: got %q, want %q", seed, step, words, from.Name, to.Name, got, want)
					}
					seen[verdict]++
				}
			}
		})
	}
	if min(seen[schema.Allow], seen[schema.Deny], seen[schema.Reject]) < 100 {
		t.Errorf("some verdict is hardly tried: %v", seen)
	}
}
