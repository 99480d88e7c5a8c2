package policy

import (
	"encoding/binary"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/weftnet/weft/datapath/flow"
	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/schema"
)

var ip = netip.MustParseAddr

func ips(texts ...string) (all []netip.Addr) {
	for _, text := range texts {
		all = append(all, ip(text))
	}
	return all
}

func ref(port int) schema.PortRef { return schema.PortRef{Endpoint: fmt.Sprint("e", port), Number: 1} }

func peer(prefix string) []schema.Peer { return []schema.Peer{{Prefix: netip.MustParsePrefix(prefix)}} }

func headers(words string) (all []schema.Header) {
	for word := range strings.FieldsSeq(words) {
		name, text, _ := strings.Cut(word, "=")
		h, err := schema.ParseHeader(name, text)
		if err != nil {
			panic(err)
		}
		all = append(all, h)
	}
	return all
}

func allow(protocol schema.Protocol) schema.FirewallRule {
	return schema.FirewallRule{Verdict: schema.Allow, Protocol: protocol}
}

// bare returns a network on host 1. Port 1 is e1, 02:00:00:00:00:01, 10.0.0.1 and fd00::1, and so on.
func bare(ports int) *schema.Network {
	n := &schema.Network{Switches: []schema.Switch{{ID: 1, Name: "s"}}, Holders: []schema.Holder{{Host: schema.Host{ID: 1}}}}
	for i := 1; i <= ports; i++ {
		b := binary.BigEndian.AppendUint16(nil, uint16(i))
		n.Endpoints = append(n.Endpoints, schema.Endpoint{
			PortID: int64(i), Name: fmt.Sprint("e", i), Number: 1, Ports: 1, SwitchID: 1, Port: uint32(i), HostID: 1, Enabled: true, PortSecurity: true,
			MAC: schema.MAC{2, 4: b[0], b[1]}, IPs: []netip.Addr{netip.AddrFrom4([4]byte{10, 0, b[0], b[1]}), netip.AddrFrom16([16]byte{0xfd, 14: b[0], b[1]})},
		})
	}
	return n
}

// An edit changes a network that nothing else has.
type edit = func(*schema.Network)

func servicesOf(n *schema.Network, port int) *schema.PortServices {
	if e := &n.Endpoints[port-1]; e.Services == nil {
		e.Services = &schema.PortServices{}
	}
	return n.Endpoints[port-1].Services
}

// web balances port 80 of 10.0.0.100 and fd00::100 to port 8080 of some backends.
func web(backends ...int) edit {
	return func(n *schema.Network) {
		l := schema.LoadBalancer{Name: "web", Addresses: ips("10.0.0.100", "fd00::100"), Protocol: schema.TCP, Port: 80, BackendPort: 8080}
		l.Health = &schema.HealthCheck{Port: 81, From: l.Addresses[0], Interval: 1e9, Rise: 2, Fall: 3}
		for _, port := range backends {
			l.Backends = append(l.Backends, schema.Backend{PortRef: ref(port), Weight: 1})
		}
		n.LoadBalancers = []schema.LoadBalancer{l}
	}
}

// oneToOne shows port 1 as 10.0.0.201 and fd00::201, and so on.
func oneToOne(port int) edit {
	return func(n *schema.Network) {
		own := n.Endpoints[port-1].IPs
		servicesOf(n, port).NAT = []schema.StaticNAT{
			{Inside: own[0], Outside: ip(fmt.Sprint("10.0.0.", 200+port))}, {Inside: own[1], Outside: ip(fmt.Sprint("fd00::", 200+port))},
		}
	}
}

// masquerade gives port 1 only the source port 1001 of 10.0.0.200 and fd00::200, and so on.
func masquerade(ports ...int) edit {
	return func(n *schema.Network) {
		n.SourceNATs = []schema.SourceNAT{{Name: "out", Addresses: ips("10.0.0.200", "fd00::200")}}
		for _, port := range ports {
			s := servicesOf(n, port)
			s.SourceNAT, s.NATPorts = "out", []schema.PortRange{{First: uint16(1000 + port), Last: uint16(1000 + port)}}
		}
	}
}

// owned adds a layer whose one group has some outbound rules.
func owned(name string, position, port int, out ...schema.LayerRule) edit {
	return func(n *schema.Network) {
		n.Layers = append(n.Layers, schema.Layer{
			Name: name, Owner: "team", Position: position, Ports: []schema.PortRef{ref(port)}, Groups: []schema.LayerGroup{{Name: "g", Out: out}},
		})
	}
}

// A history is the versions of a network of four ports. Each is built afresh, as the store's are.
type history struct {
	*testing.T
	edits   []edit
	network *schema.Network
	policy  *Policy
	held    map[string]proto.Message // what the updates so far have left on a host
}

func newHistory(t *testing.T, edits ...edit) *history {
	h := &history{T: t, held: map[string]proto.Message{}}
	h.change(edits...)
	return h
}

func (h *history) equal(got, want any) {
	h.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		h.Fatalf("got  %v\nwant %v", got, want)
	}
}

// update is what the hub would send, with every port if it is whole.
func (h *history) update(p, from *Policy, whole bool) *hostproto.Update {
	u := &hostproto.Update{Kind: hostproto.Update_KIND_DELTA}
	p.AddShared(u, from)
	for i := range h.network.Endpoints {
		e := &h.network.Endpoints[i]
		if a := p.Attachment(e.PortID); whole || !a.Equal(from.Attachment(e.PortID)) {
			msg := &hostproto.Attachment{}
			h.equal(proto.Unmarshal(a.Append(nil, e), msg), nil)
			msg.Mac = e.MAC[:]
			u.Ports = append(u.Ports, &hostproto.Port{Id: e.PortID, Endpoint: e.Name, Switch: 1, Number: e.Port, Label: 10 + e.Port, Attachment: msg})
		}
	}
	return u
}

// note applies an update to a record of what a host holds, checks that it is valid, and says what it touches.
func (h *history) note(held map[string]proto.Message, u *hostproto.Update) string {
	h.Helper()
	var touched []string
	put := func(key string, m proto.Message, err error) {
		h.equal(err, nil)
		held[key], touched = m, append(touched, key)
	}
	for _, p := range u.Ports {
		put(p.Endpoint, p.Attachment, nil)
		for _, l := range p.Attachment.Layers {
			h.equal(second(l.Decode()), nil)
		}
		for _, m := range p.Attachment.Meters {
			h.equal(second(m.Decode()), nil)
		}
	}
	for _, g := range u.RuleGroups {
		put(g.Name, g, second(g.Decode()))
	}
	for _, s := range u.AddressSets {
		put(s.Name, s, second(s.Decode()))
	}
	for _, t := range u.MappingTables {
		put(t.Name, t, second(t.Decode()))
	}
	for _, name := range slices.Concat(u.RemovedRuleGroups, u.RemovedAddressSets, u.RemovedMappingTables) {
		delete(held, name)
		touched = append(touched, "-"+name)
	}
	slices.Sort(touched)
	return strings.Join(touched, ", ")
}

func second[T any](_ T, err error) error { return err }

// change makes the next version, and holds what its update leaves to a compilation from scratch.
func (h *history) change(edits ...edit) (u *hostproto.Update, touched string) {
	h.Helper()
	h.edits, h.network = append(h.edits, edits...), bare(4)
	for _, edit := range h.edits {
		edit(h.network)
	}
	last, fresh := h.policy, map[string]proto.Message{}
	h.policy = Compile(h.network, last)
	u = h.update(h.policy, last, len(h.held) == 0)
	touched = h.note(h.held, u)
	if h.note(fresh, h.update(Compile(h.network, nil), nil, true)); !maps.EqualFunc(h.held, fresh, proto.Equal) {
		h.Fatalf("a host holds\n%v\nand from scratch would get\n%v", h.held, fresh)
	}
	return u, touched
}

func (h *history) attachment(port string) *hostproto.Attachment {
	return h.held[port].(*hostproto.Attachment)
}

func (h *history) layers(port string) string {
	var names []string
	for _, l := range h.attachment(port).Layers {
		names = append(names, l.Name)
	}
	return strings.Join(names, " ")
}

func (h *history) group(name string) flow.RuleGroup {
	g, _ := h.held[name].(*hostproto.RuleGroup).Decode()
	return g
}
