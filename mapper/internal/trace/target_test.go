package trace

import (
	"bytes"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/weftnet/weft/schema"
)

func TestATargetIsANameBeforeItIsAnAddress(t *testing.T) {
	n := shop()
	n.Endpoints[2].Name = "10.0.0.1"
	for text, want := range map[string]byte{"10.0.0.1": 3, "10.0.0.2": 2, "fd00::5": 5, "gw:2": 5} {
		if e, err := findTarget(n, text); err != nil || e.MAC[5] != want {
			t.Errorf("%s: got %v, %v", text, e, err)
		}
	}
	if _, err := findTarget(n, "10.0.0.9"); err == nil || !strings.Contains(err.Error(), "no endpoint, load balancer or NAT has the address 10.0.0.9") {
		t.Errorf("got %v", err)
	}
}

func balancedShop() *schema.Network {
	n, both := shop(), []netip.Addr{netip.MustParseAddr("10.0.0.100"), netip.MustParseAddr("fd00::100")}
	n.LoadBalancers = []schema.LoadBalancer{
		{Name: "b", Addresses: both, Protocol: schema.TCP, Port: 81}, {Name: "dns", Addresses: both, Protocol: schema.UDP, Port: 53},
		{Name: "six", Addresses: both[1:], Protocol: schema.TCP, Port: 443},
	}
	return n
}

func TestABalancersNameAimsAtItsAddressAndPort(t *testing.T) {
	n := balancedShop()
	build := func(text string) ([]byte, error) {
		words := strings.Fields(text)
		to, err := findTarget(n, words[0])
		if err != nil {
			t.Fatal(err)
		}
		return buildFrame(n, &n.Endpoints[0], to, words[1:])
	}
	for short, long := range map[string]string{
		"dns": "10.0.0.100 udp dst_port=53", "dns ipv6": "fd00::100 udp dst_port=53", "six": "fd00::100 tcp dst_port=443", "b": "10.0.0.2",
		"dns dst_port=54": "10.0.0.100 udp dst_port=54", "dns icmp": "10.0.0.100 icmp", "dns arp": "10.0.0.100 arp", "dns nd": "fd00::100 nd",
	} {
		got, err := build(short)
		if want, _ := build(long); err != nil || !bytes.Equal(got, want) {
			t.Errorf("%s: got %x, %v, want %x", short, got, err, want)
		}
	}
	if _, err := build("six ipv4"); !strings.Contains(fmt.Sprint(err), "has only the address fd00::100") {
		t.Errorf("got %v", err)
	}
}

// Validation derives the MAC on its own, so this holds it to the one that hosts answer with.
func TestNoEndpointMayHaveAVirtualAddressesMAC(t *testing.T) {
	n := balancedShop()
	mac := standIn(n, n.LoadBalancers[0].Addresses[0]).MAC
	docs := []schema.Document{{Tenant: "t", Network: "n", Switches: []schema.SwitchSpec{{Name: "s"}},
		Endpoints: []schema.EndpointSpec{{Name: "a", Switch: "s", MAC: mac}}, Services: schema.Services{LoadBalancers: n.LoadBalancers[:1]}}}
	if got := schema.Validate(docs); len(got) != 1 || !strings.Contains(got.Error(), "hosts answer for 10.0.0.100 with the MAC "+mac.String()) {
		t.Errorf("got %v", got)
	}
	docs[0].Endpoints[0].MAC[5]++
	if got := schema.Validate(docs); got != nil {
		t.Error(got)
	}
}
