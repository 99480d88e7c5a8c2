package mapper_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/weftnet/weft/datapath/hostproto"
	"github.com/weftnet/weft/mapper"
	"github.com/weftnet/weft/mapper/api"
	"github.com/weftnet/weft/mapper/internal/policy"
	"github.com/weftnet/weft/schema/spec"
)

// A servedNetwork has a on h1 and b on h2. The second controller owns it, and the first is asked.
type servedNetwork struct {
	*testing.T
	asked, owner *cluster
	h1, h2       *simHost
	id           int64
	name         string
	ports        map[string]int64
}

func newServedNetwork(t *testing.T, keys string) *servedNetwork {
	n := &servedNetwork{T: t, ports: map[string]int64{}}
	n.asked, n.owner, n.name = twoOwners(t)
	n.h1, n.h2 = n.asked.join(1), n.owner.join(2)
	for _, h := range []*simHost{n.h1, n.h2} {
		h.with(func() { h.loose = true })
	}
	eventually(t, "the owner knows h1", func() bool { return n.owner.hosts()[0].Connected })
	result := n.asked.apply("tenant: t\nnetwork: " + n.name + "\nswitches: [{name: s, subnets: [10.9.0.0/24]}]\n" + keys)
	n.asked.enforce(result)
	n.id = result.Networks[0].ID
	endpoints, err := n.asked.admin.Endpoints(t.Context())
	check(t, err)
	for _, e := range endpoints {
		n.ports[e.Name] = e.PortID
	}
	return n
}

// reply has both hosts say the same, also of the ports that are not theirs.
func (n *servedNetwork) reply(parts func() []*hostproto.Reply) {
	for _, h := range []*simHost{n.h1, n.h2} {
		h.with(func() { h.reply = func(*hostproto.Query) []*hostproto.Reply { return parts() } })
	}
}

func (n *servedNetwork) lose(h *simHost) {
	h.disconnect()
	eventually(n, "the owner misses "+h.name, func() bool {
		return slices.ContainsFunc(n.owner.hosts(), func(known api.Host) bool { return known.Name == h.name && !known.Connected })
	})
}

func asJSON(t tester, value any) string {
	text, err := json.Marshal(value)
	check(t, err)
	return string(text)
}

// expectListing compares the items of a listing, and the host that it warns of, if any.
func expectListing[T any](n *servedNetwork, list func(context.Context, string, string) (api.Listing[T], error), silent string, want ...T) {
	n.Helper()
	got, err := list(n.Context(), "t", n.name)
	check(n, err)
	if asJSON(n, got.Items) != asJSON(n, want) {
		n.Errorf("got  %s\nwant %s", asJSON(n, got.Items), asJSON(n, want))
	}
	if warnings := strings.Join(got.Warnings, "\n"); (silent == "") != (warnings == "") || !strings.Contains(warnings, silent) {
		n.Errorf("got the warnings %q, want one of %q", warnings, silent)
	}
}

func expectRefusal(t *testing.T, err error, status int, words string) {
	t.Helper()
	if refusal, ok := errors.AsType[*api.Error](err); !ok || refusal.Status != status || !strings.Contains(refusal.Detail, words) {
		t.Errorf("got %#v, want status %d and %q", err, status, words)
	}
}

func TestServicesAreCountedOnlyByAPortsOwnHost(t *testing.T) {
	n := newServedNetwork(t, `
source_nats: [{name: out, addresses: [10.9.0.200], ports: 2000-2999, block: 100}]
qos_groups: [{name: gold, out: 1Gbit}]
endpoints:
  - {name: b, switch: s, host: h2, ips: [10.9.0.12], source_nat: out, qos: {in: 5Mbit}, billing: [{name: rest}]}
  - name: a
    switch: s
    host: h1
    ips: [10.9.0.11]
    nat: 10.9.0.211
    qos: {group: gold, weight: 2, out: {reserve: 10Mbit}, dscp: 0}
    billing: [{name: near, peers: 10.9.0.0/24}, {name: far}]`)
	a, b, admin := n.ports["a"], n.ports["b"], n.asked.admin
	n.reply(func() []*hostproto.Reply {
		return []*hostproto.Reply{{
			LayerCounters: []*hostproto.LayerCounter{
				{Port: a, Group: policy.BillingGroup, Inbound: true, Cookie: policy.BillingCookie("near"), Packets: 1, Bytes: 60},
				{Port: a, Group: policy.BillingGroup, Cookie: policy.BillingCookie("near"), Packets: 2, Bytes: 3000},
			},
			Connections: []*hostproto.Connections{{Port: b, Layer: policy.SourceNATLayer, Open: 3, HalfOpen: 1, Exhausted: 9}},
		}, {
			MeterCounters: []*hostproto.MeterCounter{
				{Port: a, Meter: policy.CapMeter(false), Rate: 7e8, PassedBytes: 10, DroppedBytes: 20},
				{Port: b, Meter: policy.CapMeter(true), Rate: 5e6, PassedBytes: 30},
			},
			Vitals: []*hostproto.Vitals{{Port: b, OpenedLately: 1, Opened: 5, Handshakes: 2, HandshakeNanoseconds: 80, Resets: 3, Congested: 4}},
		}}
	})
	static := api.NAT{Endpoint: "a", Host: "h1", Kind: api.NATStatic, Inside: []string{"10.9.0.11"}, Outside: []string{"10.9.0.211"}, Blocks: []string{}}
	source := api.NAT{
		Endpoint: "b", Host: "h2", Kind: api.NATSource, Name: "out", Inside: []string{"10.9.0.12"}, Outside: []string{"10.9.0.200"},
		Blocks: []string{"2000-2099"}, Ports: 100, Counters: &api.NATCounters{Connections: 4, Exhausted: 9},
	}
	qos := []api.QoS{
		{Endpoint: "a", Host: "h1", Direction: "in", Group: "gold", Weight: 2},
		{
			Endpoint: "a", Host: "h1", Direction: "out", Group: "gold", GroupCap: 1e9, Reserve: 1e7, Weight: 2, DSCP: new(uint8),
			Counters: &api.MeterCounters{Rate: 7e8, PassedBytes: 10, DroppedBytes: 20},
		},
		{Endpoint: "b", Host: "h2", Direction: "in", Cap: 5e6, Counters: &api.MeterCounters{Rate: 5e6, PassedBytes: 30}},
	}
	billing := []api.BillingClass{
		{Endpoint: "a", Host: "h1", Class: "near", Counters: &api.BillingCounters{InBytes: 60, InPackets: 1, OutBytes: 3000, OutPackets: 2}},
		{Endpoint: "a", Host: "h1", Class: "far", Counters: &api.BillingCounters{}},
		{Endpoint: "b", Host: "h2", Class: "rest", Counters: &api.BillingCounters{}},
	}
	expectListing(n, admin.NAT, "", static, source)
	expectListing(n, admin.QoS, "", qos...)
	expectListing(n, admin.Billing, "", billing...)
	connections, err := admin.Connections(t.Context(), "t", n.name)
	vitals := api.PortConnections{Endpoint: "b", Host: "h2", Untracked: true, NewPerSecond: 1, Opened: 5, HandshakeNS: 40, Resets: 3, ECNMarks: 4}
	if err != nil || !slices.Equal(connections.Ports, []api.PortConnections{vitals}) {
		t.Errorf("got %+v, %v", connections, err)
	}

	n.lose(n.h2)
	source.Counters, qos[2].Counters, billing[2].Counters = nil, nil, nil
	expectListing(n, admin.NAT, `host "h2"`, static, source)
	expectListing(n, admin.QoS, `host "h2"`, qos...)
	expectListing(n, admin.Billing, `host "h2"`, billing...)
}

func TestBackendsHaveEveryState(t *testing.T) {
	n := newServedNetwork(t, `
load_balancers:
  - {name: web, addresses: [10.9.0.100], port: 80, backend_port: 8080, health: true, backends: [a, {endpoint: b, weight: 3, drain: true}, c, d]}
  - {name: idle, addresses: [10.9.0.100], protocol: udp, port: 53}
endpoints: [{name: a, switch: s, host: h1}, {name: b, switch: s, host: h2}, {name: c, switch: s, host: h1}, {name: d, switch: s}]`)
	n.reply(func() []*hostproto.Reply {
		return []*hostproto.Reply{{LayerCounters: []*hostproto.LayerCounter{{Group: policy.BalancerGroup, Cookie: policy.BalancerCookie("web"), Packets: 2, Bytes: 100}}}}
	})
	eventually(t, "c is unhealthy", func() bool {
		health := &hostproto.Event{Network: n.id, Port: n.ports["c"], Body: &hostproto.Event_Health_{Health: &hostproto.Event_Health{Check: "web"}}}
		n.h1.send(&hostproto.HostMessage{Body: &hostproto.HostMessage_Event{Event: health}})
		all, err := n.asked.admin.Balancers(t.Context(), "t", n.name)
		check(t, err)
		return slices.ContainsFunc(all.Items, func(b api.Backend) bool { return b.State == api.BackendUnhealthy })
	})
	n.asked.enforce(api.Result{Networks: []api.Difference{{ID: n.id}}})
	web := func(backend, host string, weight uint32, state, problem string) api.Backend {
		return api.Backend{
			Balancer: "web", Addresses: []string{"10.9.0.100"}, Protocol: "tcp", Port: 80, Backend: backend, BackendPort: 8080,
			Host: host, Weight: weight, State: state, Problem: problem, BalancerCounters: &api.RuleCounters{Packets: 4, Bytes: 200},
		}
	}
	idle := api.Backend{
		Balancer: "idle", Addresses: []string{"10.9.0.100"}, Protocol: "udp", Port: 53, BackendPort: 53,
		State: api.BackendDown, Problem: "the balancer has no backends", BalancerCounters: &api.RuleCounters{},
	}
	expectListing(n, n.asked.admin.Balancers, "", idle, web("a", "h1", 1, api.BackendHealthy, ""), web("b", "h2", 3, api.BackendDraining, ""),
		web("c", "h1", 1, api.BackendUnhealthy, ""), web("d", "", 1, api.BackendDown, "it has no host"))

	n.lose(n.h1)
	all, err := n.asked.admin.Balancers(t.Context(), "t", n.name)
	if err != nil || len(all.Warnings) != 1 || !strings.Contains(all.Items[1].Problem, `host "h1"`) {
		t.Errorf("got %+v, %v", all, err)
	}
}

const layeredEndpoints = `endpoints:
  - {name: a, switch: s, host: h1}
  - {name: b, host: h2, ports: [{switch: s}, {switch: s}]}
`

// put stores the layer vnet with some further keys, and waits for it in the same call.
func (n *servedNetwork) put(keys string) (name api.LayerName, document []byte) {
	n.Helper()
	name = api.LayerName{Tenant: "t", Network: n.name, Layer: "vnet"}
	document = fmt.Appendf(nil, "tenant: t\nnetwork: %s\nlayer: vnet\nowner: team-a\n%s", n.name, keys)
	result, err := n.asked.admin.PutLayer(n.Context(), name, document, api.PutOptions{WaitMS: patience.Milliseconds()})
	check(n, err)
	if c := result.Convergence; c == nil || len(c.Failed)+len(c.Pending) > 0 {
		n.Fatalf("the wait gave %+v", c)
	}
	return name, document
}

func TestALayersDocumentCanBePutBack(t *testing.T) {
	n := newServedNetwork(t, layeredEndpoints+"address_sets: [{name: office, addresses: [192.0.2.0/24]}]")
	name, _ := n.put(`position: 250
endpoints: [a, "b:2"]
meters: [{name: slow, rate: 1234567891bit}]
tables:
  - {name: empty}
  - name: hosts
    entries:
      - {address: 172.16.0.2, set: {eth_dst: "02:00:00:00:00:02"}, encap: {src: 10.9.0.11, dst: 10.9.0.12, vni: 7, dst_mac: "02:00:00:00:00:0c"}}
      - {address: "fd00::2", encap: {src: "fd00:9::1", dst: "fd00:9::2", vni: 0, src_mac: "02:00:00:00:00:0d"}}
groups:
  - name: g
    out:
      - {allow: any, to: [172.16.0.0/16, office], lookup: hosts}
      - {allow: any, from: 172.17.0.1, lookup_source: hosts}
      - {allow: udp, port: [53, 100-200], src_port: 9, match: {ip_dscp: 0}, set: {ip_ttl: 9, dst_port: 5353}, meter: slow, mirror: "b:1", stateful: true, final: true}
      - {allow: tcp, port: 81, stateful: true, pick: [{weight: 0, set: {ipv4_dst: 10.9.0.12}}, {set: {ipv4_dst: 10.9.0.13}}]}
      - {allow: tcp, port: 82, set: {ipv4_src: 10.9.0.99, ipv4_dst: 10.9.0.11}, hairpin: true, stateful: true, mss: 1200}
      - {deny: any, match: {eth_type: arp, vlan_id: 5}, mirror: "b:1", log: true}
      - {reject: 200}
    in: [{allow: udp, decap: 0}, {allow: udp, decap: any}]
  - {name: none}`)
	whole, err := n.asked.admin.Layer(t.Context(), name)
	check(t, err)
	result, err := n.asked.admin.PutLayer(t.Context(), name, whole.Document, api.PutOptions{})
	if err != nil || result.Networks[0].Action != "unchanged" {
		t.Errorf("%s gave %+v, %v", whole.Document, result, err)
	}
}

func TestALayerIsCountedOverItsHosts(t *testing.T) {
	n := newServedNetwork(t, layeredEndpoints)
	_, document := n.put(`endpoints: [a, "b:2"]
meters: [{name: slow, rate: 1Mbit}]
groups: [{name: g, in: [{deny: tcp}], out: [{allow: udp, meter: slow}, {allow: udp, meter: slow}]}]`)
	docs, err := spec.Parse("vnet.yaml", document)
	check(t, err)
	n.reply(func() []*hostproto.Reply {
		return []*hostproto.Reply{{
			LayerCounters: []*hostproto.LayerCounter{{Group: policy.Owned("vnet", "g"), Cookie: policy.RuleCookie(&docs[0].Layer.Groups[0].Out[0]), Packets: 2, Bytes: 100}},
			MeterCounters: []*hostproto.MeterCounter{
				{Port: n.ports["a"], Meter: policy.Owned("vnet", "slow"), PassedBytes: 1, DroppedBytes: 10},
				{Port: n.ports["b"], Meter: policy.Owned("vnet", "slow"), PassedBytes: 2, DroppedBytes: 20},
			},
		}}
	})
	want := api.Layer{
		Name: "vnet", Owner: "team-a", Position: 500, Ports: []string{"a", "b:2"}, Tables: []api.MappingTable{},
		Meters: []api.LayerMeter{{Name: "slow", Rate: 1e6, Counters: &api.MeterCounters{Rate: 1e6, PassedBytes: 3, DroppedBytes: 30}}},
		Rules: []api.LayerRule{
			{Group: "g", Direction: "in", Rule: "deny tcp", Counters: &api.RuleCounters{}},
			{Group: "g", Direction: "out", Rule: "allow udp meter slow", Counters: &api.RuleCounters{Packets: 4, Bytes: 200}},
			{Group: "g", Direction: "out", Rule: "allow udp meter slow", Counters: &api.RuleCounters{}},
		},
	}
	expectListing(n, n.asked.admin.Layers, "", want)

	n.lose(n.h2)
	want.Uncounted, want.Rules[1].Counters = []string{"b:2"}, &api.RuleCounters{Packets: 2, Bytes: 100}
	want.Meters[0].Counters = &api.MeterCounters{Rate: 1e6, PassedBytes: 1, DroppedBytes: 10}
	expectListing(n, n.asked.admin.Layers, `host "h2"`, want)

	n.lose(n.h1)
	want.Uncounted, want.Meters[0].Counters = want.Ports, nil
	for i := range want.Rules {
		want.Rules[i].Counters = nil
	}
	expectListing(n, n.asked.admin.Layers, `host "h1"`, want)
}

const lookupLayer = "endpoints: [a]\ntables: [{name: hosts}]\ngroups: [{name: g, out: [{allow: any, lookup: hosts}]}]\n"

func (n *servedNetwork) miss(address string) {
	miss := &hostproto.Event_Miss{Table: policy.Owned("vnet", "hosts"), Address: netip.MustParseAddr(address).AsSlice()}
	n.h1.send(&hostproto.HostMessage{Body: &hostproto.HostMessage_Event{
		Event: &hostproto.Event{Network: n.id, Port: n.ports["a"], Body: &hostproto.Event_Miss_{Miss: miss}},
	}})
}

func TestAnOwnerAnswersMisses(t *testing.T) {
	n := newServedNetwork(t, layeredEndpoints)
	name, _ := n.put(lookupLayer)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	admin, finished := n.asked.admin, errors.New("finished")
	var last api.LayerEvents
	n.miss("172.16.0.1")
	err := admin.FollowEvents(ctx, name, func(more api.LayerEvents) error {
		e := more.Events[0]
		if last = more; len(more.Events) != 1 || e.Address != fmt.Sprint("172.16.0.", e.Number) || e.Table != "hosts" || e.Endpoint != "a" {
			t.Errorf("got %+v", more)
		}
		entry := api.MappingEntry{Address: e.Address, Set: map[string]any{"ip_ttl": 9}, Encap: &api.Tunnel{Src: "10.9.0.1", Dst: "10.9.0.2", VNI: 1 << 23}}
		result, err := admin.Map(ctx, name, e.Table, api.MapRequest{Owner: e.Owner, Put: []api.MappingEntry{entry}, Remove: []string{"172.16.0.1"}})
		check(t, err)
		if n.asked.enforce(result); e.Number == 2 {
			return finished
		}
		n.miss("172.16.0.2")
		return nil
	})
	if err != finished {
		t.Fatal(err)
	}
	whole, err := admin.Layer(ctx, name)
	const entries = `"entries":[{"address":"172.16.0.2","encap":{"dst":"10.9.0.2","src":"10.9.0.1","vni":8388608},"set":{"ip_ttl":"9"}}]`
	if err != nil || !strings.Contains(string(whole.Document), entries) {
		t.Errorf("got %s, %v", whole.Document, err)
	}
	for cursor, want := range map[api.EventCursor]int{{Log: last.Log, After: 2}: 0, {Log: last.Log, After: 1}: 1, {Log: last.Log + 1, After: 2}: 2} {
		if got, err := admin.Events(ctx, name, cursor, 0); err != nil || len(got.Events) != want {
			t.Errorf("after %+v got %+v, %v", cursor, got, err)
		}
	}
}

func TestALayersRoutesRefuseMistakes(t *testing.T) {
	n := newServedNetwork(t, layeredEndpoints)
	name, document := n.put(lookupLayer)
	ctx, admin, other := t.Context(), n.asked.admin, api.LayerName{Tenant: "t", Network: n.name, Layer: "vnat"}
	put := func(name api.LayerName, text string) error {
		_, err := admin.PutLayer(ctx, name, []byte(text), api.PutOptions{})
		return err
	}
	change := func(table string, request api.MapRequest) error {
		_, err := admin.Map(ctx, name, table, request)
		return err
	}
	expectRefusal(t, put(other, string(document)), http.StatusUnprocessableEntity, `the path names "`+other.String())
	expectRefusal(t, put(name, network(n.name)), http.StatusUnprocessableEntity, `no "layer"`)
	expectRefusal(t, put(name, string(document)+"---\n{tenant: t, network: more}"), http.StatusUnprocessableEntity, "one document")
	expectRefusal(t, put(name, strings.Replace(string(document), "team-a", "team-b", 1)), http.StatusUnprocessableEntity, `"team-a"`)
	remove := []string{"172.16.0.1"}
	expectRefusal(t, change("hosts", api.MapRequest{Owner: "team-b", Remove: remove}), http.StatusConflict, `"team-a"`)
	expectRefusal(t, change("host", api.MapRequest{Owner: "team-a", Remove: remove}), http.StatusNotFound, `"host"`)
	expectRefusal(t, change("hosts", api.MapRequest{Owner: "team-a"}), http.StatusUnprocessableEntity, "nothing to put or remove")
	expectRefusal(t, change("hosts", api.MapRequest{Owner: "team-a", Remove: []string{"172.16.0.0/24"}}), http.StatusUnprocessableEntity, "is not an address")
	expectRefusal(t, change("hosts", api.MapRequest{Owner: "team-a", Put: []api.MappingEntry{{Address: "172.16.0.1"}, {Address: "x"}}}), http.StatusUnprocessableEntity, "put:2: address: ")
	_, err := admin.Layer(ctx, other)
	expectRefusal(t, err, http.StatusNotFound, `did you mean "vnet"?`)
	_, err = admin.Events(ctx, other, api.EventCursor{}, patience)
	expectRefusal(t, err, http.StatusNotFound, `layer "vnat"`)
	_, err = admin.DeleteLayer(ctx, name, "team-b")
	expectRefusal(t, err, http.StatusConflict, `"team-a"`)

	path, token := "/v1/networks/t/"+n.name+"/layers/vnet", n.asked.token(mapper.AdminTokenFile).Secret
	moved := append(document, "position: 700"...)
	if status, text := n.asked.request(http.MethodPut, path+"?dry_run=true", token, moved); status != http.StatusOK || !strings.Contains(text, "position") {
		t.Errorf("a dry run gave %d %s", status, text)
	}
	if whole, err := admin.Layer(ctx, name); err != nil || whole.Position != 500 || whole.Owner != "team-a" {
		t.Errorf("got %+v, %v", whole.Layer, err)
	}
	result, err := admin.DeleteLayer(ctx, name, "team-a")
	check(t, err)
	n.asked.enforce(result)
	expectListing(n, admin.Layers, "", []api.Layer{}...)
}
