package schema

import "testing"

func TestADiffNumbersOnlyThePortsOfEndpointsWithSeveral(t *testing.T) {
	f := newFixture(t)
	d := doc("n", on("a", "", ""), on("b", "", ""))
	d.Endpoints = append(d.Endpoints, EndpointSpec{Name: "gw", Ports: []EndpointSpec{{Switch: "s"}, {Switch: "s"}}})
	d.LoadBalancers = []LoadBalancer{{Name: "web", Addresses: ips("10.0.0.100"), Port: 80, Backends: []Backend{{PortRef: PortRef{"a", 1}}, {PortRef: PortRef{"gw", 1}}}}}
	layer := Document{Tenant: "t", Network: "n", Layer: &Layer{Name: "l", Owner: "o", Ports: []PortRef{{"a", 0}, {"gw", 1}},
		Groups: []LayerGroup{{Name: "g", In: []LayerRule{{FirewallRule: FirewallRule{Verdict: Allow, Protocol: UDP}, Mirror: &PortRef{"b", 0}}}}}}}
	created := f.apply(d, layer)
	for _, want := range []string{"backends [a; gw:1]", "endpoints [a; gw:1]", "mirror b]"} {
		f.contains("the difference", created, want)
	}
	f.equal("the same again", f.apply(d, layer).Networks[0].Action, Unchanged)
	f.contains("the difference", f.apply(doc("n", on("a", "", ""), on("b", "", ""))), "endpoints [- gw:1]")
}
