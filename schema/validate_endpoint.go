package schema

import (
	"fmt"
	"net/netip"
	"slices"
)

const besidePorts = `%q cannot stand beside "ports": move it into the port that it is for`

func (v *validator) endpoint(e *EndpointSpec) {
	r := v.problems.about(v.doc, e.Source, "endpoint", e.Name)
	r.checkName("name", e.Name)
	if first, taken := v.endpoints.take(e.Name, claim{by: r}); taken && e.Name != "" {
		r.add("name", "duplicate name: there is already an endpoint of that name%s", first.by.where("name"))
	}
	if err := CheckHostName(e.Host); err != nil && e.Host != "" {
		r.add("host", "%v", err)
	}
	r.checkCores(e.Cores)
	if len(e.Ports) == 0 {
		if e.Switch != "" || !e.Source.has("ports") || e.Source.has("switch") {
			v.port(r, e)
		} else {
			r.add("ports", `"ports" is empty: list at least one, such as {switch: s1}`)
		}
		return
	}
	if len(e.Ports) > MaxEndpointPorts {
		r.add("ports", "%d ports are more than the %d that an endpoint may have", len(e.Ports), MaxEndpointPorts)
		return
	}
	for _, misplaced := range []struct {
		key string
		set bool
	}{
		{"switch", e.Switch != ""}, {"port", e.Port != 0}, {"interface", e.Interface != ""}, {"mac", e.MAC != MAC{}},
		{"ips", e.IPs != nil}, {"port_security", e.NoPortSecurity}, {"enabled", e.Disabled},
		{"bandwidth", e.Bandwidth != 0}, {"max_latency", e.MaxLatency != 0},
		{"firewall", e.Policy.Firewall.listed()}, {"security_groups", len(e.Policy.SecurityGroups) > 0},
		{"allowed_addresses", len(e.Policy.AllowedAddresses) > 0}, {"max_connections", e.Policy.MaxConnections != 0},
	} {
		if misplaced.set {
			r.add(misplaced.key, besidePorts, misplaced.key)
		}
	}
	for _, key := range e.Services.specKeys() {
		r.add(key, besidePorts, key)
	}
	for i, p := range e.ports() {
		v.port(v.problems.about(v.doc, p.Source, "endpoint", fmt.Sprintf("%.64s:%d", e.Name, i+1)), &p)
	}
}

// port checks one port of an endpoint.
func (v *validator) port(r reporter, e *EndpointSpec) {
	v.switchPort(r, "switch", "port", switchPort{e.Switch, e.Port})
	v.guarantee(r, e.Guarantee, e.Switch)
	if e.MAC[0]&1 != 0 {
		r.add("mac", "%s is a multicast MAC: the first byte must be even, as in 02", e.MAC)
	} else if e.MAC != (MAC{}) {
		if first, taken := v.macs.take(e.MAC, claim{by: r, key: "mac"}); taken {
			r.add("mac", "duplicate MAC: %s is already used by %s", e.MAC, first)
		}
	}

	v.attachment(r, e)
	v.portPolicy(r, &e.Policy)
	if len(e.IPs) > MaxEndpointIPs {
		r.add("ips", "%d addresses are more than the %d that an endpoint may have", len(e.IPs), MaxEndpointIPs)
		return
	}
	for i, ip := range e.IPs {
		v.address(r, fmt.Sprintf("ips[%d]", i), ip, e.Switch)
	}
}

func (v *validator) attachment(r reporter, e *EndpointSpec) {
	if err := checkInterface(e.Interface); err != nil {
		r.add("interface", "interface %.64q %v", e.Interface, err)
	}
	if e.Host == "" || e.Interface == "" {
		return
	}
	if first, taken := v.interfaces.take(attachment{e.Host, e.Interface}, claim{r, "interface", v.doc}); taken {
		other := ""
		if first.network != v.doc {
			other = fmt.Sprintf(" of network %.128q", first.network.Tenant+"/"+first.network.Network)
		}
		r.add("interface", "duplicate interface: %.64q on host %.64q is already used by %s%s", e.Interface, e.Host, first, other)
	}
}

func (v *validator) address(r reporter, key string, ip netip.Addr, switchName string) {
	if !ip.IsValid() {
		r.missing(key)
		return
	}
	if !isPlainUnicast(ip) {
		r.add(key, "%.64q is not an address that an endpoint can have: use a unicast address without a zone", ip)
		return
	}
	if first, taken := v.ips.take(ip, claim{by: r, key: key}); taken {
		r.add(key, "duplicate address: %s is already used by %s", ip, first)
	}
	segment := v.segments.of(switchName)
	pool := v.pools[segment]
	if pool == nil || len(pool.listed) == 0 || v.unsure[segment] || ip.Is6() && ip.IsLinkLocalUnicast() {
		return
	}
	switch subnet, found := pool.find(ip); {
	case !found && len(pool.listed) == len(v.subnets[switchName]):
		r.add(key, "%s is outside switch %.64q (%s)", ip, switchName, list(pool.listed))
	case !found:
		r.add(key, "%s is outside switch %.64q and the switches linked to it (%s)", ip, switchName, list(pool.listed))
	default:
		r.checkNotEdge(key, ip, subnet)
	}
}

// checkNotEdge refuses the network and broadcast addresses of the subnet that holds ip.
func (r reporter) checkNotEdge(key string, ip netip.Addr, subnet netip.Prefix) {
	switch {
	case subnet.Bits() >= ip.BitLen()-1: // both addresses are usable: RFC 3021, RFC 6164
	case ip == subnet.Addr():
		r.add(key, "%s is the network address of %s: choose another", ip, subnet)
	case isBroadcast(ip, subnet):
		r.add(key, "%s is the broadcast address of %s: choose another", ip, subnet)
	}
}

func isPlainUnicast(ip netip.Addr) bool {
	return ip.Zone() == "" && !slices.ContainsFunc(notForEndpoints, func(p netip.Prefix) bool { return p.Contains(ip) })
}

// isBroadcast says whether ip, which is in p, is its IPv4 broadcast address.
func isBroadcast(ip netip.Addr, p netip.Prefix) bool {
	return ip.Is4() && !p.Contains(ip.Next())
}
