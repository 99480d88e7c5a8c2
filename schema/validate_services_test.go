package schema

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"
)

// soundServices returns a network and its layer, as Go or the tables would give them: without lines.
func soundServices() (network, layer *Document) {
	ip := netip.MustParseAddr
	network = &Document{Tenant: "t", Network: "n", Switches: []SwitchSpec{{Name: "s", Subnets: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/24")}}},
		Endpoints: []EndpointSpec{{Name: "a", Switch: "s", Host: "n1"}, {Name: "b", Switch: "s", Host: "h1"}},
		Services: Services{
			LoadBalancers: []LoadBalancer{{Name: "web", Addresses: []netip.Addr{ip("10.0.0.100")}, Port: 80, Health: &HealthCheck{}, Backends: []Backend{{PortRef: PortRef{"a", 1}}}}},
			SourceNATs:    []SourceNAT{{Name: "out", Addresses: []netip.Addr{ip("10.0.0.200")}}},
			QoSGroups:     []QoSGroup{{Name: "gold"}},
		}}
	return network, &Document{Tenant: "t", Network: "n", Layer: &Layer{Name: "l", Owner: "o", Ports: []PortRef{{"a", 0}},
		Groups: []LayerGroup{{Name: "g", In: []LayerRule{{FirewallRule: FirewallRule{Verdict: Allow, Protocol: UDP}}}}}}}
}

// A file's reader stops these before validation sees them.
func TestServicesFromGoOrTablesAreValidated(t *testing.T) {
	type parts struct {
		network, layer *Document
		balancer       *LoadBalancer
		port           *PortServices
		rule           *LayerRule
	}
	for want, spoil := range map[string]func(parts){
		`"addresses" is missing`:            func(p parts) { p.balancer.Addresses = nil },
		`address 1 is empty`:                func(p parts) { p.balancer.Addresses[0] = netip.Addr{} },
		`a weight of 65536`:                 func(p parts) { p.balancer.Backends[0].Weight = MaxWeight + 1 },
		`has no port 4294967295`:            func(p parts) { p.balancer.Backends[0].Number = 1<<32 - 1 },
		`an interval of 1ms`:                func(p parts) { p.balancer.Health.Interval = time.Millisecond },
		`a "fall" of -1`:                    func(p parts) { p.balancer.Health.Fall = -1 },
		`runs backwards`:                    func(p parts) { p.network.SourceNATs[0].Ports = PortRange{9, 1} },
		`a block of -1`:                     func(p parts) { p.network.SourceNATs[0].Block = -1 },
		`a limit of -1 blocks`:              func(p parts) { p.network.SourceNATs[0].MaxBlocks = -1 },
		`QoS group "gold": in: the rate`:    func(p parts) { p.network.QoSGroups[0].In = 1 << 63 },
		`qos: out: the rate`:                func(p parts) { p.port.QoS.Out.Cap = uint64(MaxRate) + 1 },
		`a DSCP of 64`:                      func(p parts) { p.port.QoS.DSCP = new(uint8(64)) },
		`endpoint "a": an MSS of 1`:         func(p parts) { p.port.QoS.MSS = 1 },
		`it has no direction`:               func(p parts) { p.port.Mirror = &Mirror{To: PortRef{"b", 0}} },
		`has only the layer`:                func(p parts) { p.layer.Endpoints = p.network.Endpoints },
		`position 99`:                       func(p parts) { p.layer.Layer.Position = 99 },
		`131073 rules`:                      func(p parts) { p.layer.Layer.Groups[0].Out = make([]LayerRule, MaxLayerRules) },
		`262145 entries`:                    func(p parts) { p.layer.Layer.Tables = []MappingTable{{Entries: make([]MappingEntry, MaxMappings+1)}} },
		`unknown field "metadata"`:          func(p parts) { p.rule.Set = []Header{{Name: "metadata"}} },
		`does not fit the 8 bits of ip_ttl`: func(p parts) { p.rule.Headers = []Header{{Name: "ip_ttl", Lo: 256}} },
		`ip_ttl is there twice`:             func(p parts) { p.rule.Set = []Header{{Name: "ip_ttl"}, {Name: "ip_ttl"}} },
		`write 0x1005`:                      func(p parts) { p.rule.Set = []Header{{Name: "vlan_id", Lo: 5}} },
		`VNI 16777216`:                      func(p parts) { p.rule.Decap = &Decap{VNI: MaxVNI + 1} },
		`rule 1 of "in": an MSS of 535`:     func(p parts) { p.rule.MSS = MinMSS - 1 },
	} {
		network, layer := soundServices()
		if got := Validate([]Document{*network, *layer}); got != nil {
			t.Fatal(got)
		}
		spoil(parts{network, layer, &network.LoadBalancers[0], &network.Endpoints[0].Services, &layer.Layer.Groups[0].In[0]})
		if got := Validate([]Document{*network, *layer}); len(got) != 1 || !strings.Contains(got.Error(), want) {
			t.Errorf("got %.600s, want %s", got.Error(), want)
		}
	}
}

func TestAnOpenFlowSwitchRunsNoLayers(t *testing.T) {
	network, layer := soundServices()
	layer.Layer.Ports = []PortRef{{"a", 0}, {"b", 0}}
	got := newLayerCheck(network, []*Layer{layer.Layer}, func(host string) bool { return host == "n1" }).check(layer)
	if len(got) != 1 || !strings.Contains(got.Error(), `layer "l": endpoints: "a" is on "n1", an OpenFlow switch`) {
		t.Errorf("got %v", got)
	}
}

func TestANetworksLayersHaveALimitTogether(t *testing.T) {
	wide := LayerRule{FirewallRule: FirewallRule{Verdict: Allow, Protocol: TCP, Ports: make([]PortRange, 512), SrcPorts: make([]PortRange, 512)}}
	for i := range wide.Ports {
		wide.Ports[i] = PortRange{uint16(i + 1), uint16(i + 1)}
	}
	copy(wide.SrcPorts, wide.Ports)
	var docs []Document
	for _, name := range []string{"a", "b", "c"} {
		docs = append(docs, Document{Tenant: "t", Network: "n", Layer: &Layer{Name: name, Owner: "o", Groups: []LayerGroup{{Name: "g", In: []LayerRule{wide}}}}})
	}
	if problems := Validate(docs[:2]); problems != nil {
		t.Error(problems)
	}
	if text := fmt.Sprint(Validate(docs)); !strings.Contains(text, `layer "c"`) || !strings.Contains(text, "may have together") {
		t.Error(text)
	}
}
