package spec

import "testing"

func TestANewcomersGuessesAreAnswered(t *testing.T) {
	const b = withBalancer + "{name: b, address: 10.0.0.100, port: 80, "
	eachHasOneProblem(t,
		withServices+"snat: out", `did you mean "source_nat"?`,
		withServices+"floating-ip: 10.0.0.9", `did you mean "nat"?`,
		withServices+"rate_limit: 1Mbit", `did you mean "qos"?`,
		withServices+"lb: web", `list the endpoint in "backends"`,
		served+"snats: []", `did you mean "source_nats"?`,
		served+"SNAT: []", `did you mean "source_nats"?`,
		served+"lb: []", `did you mean "load_balancers"?`,
		served+"balancers: []", `did you mean "load_balancers"?`,
		withBalancer+"{name: b, vip: 10.0.0.100, port: 80}", `did you mean "addresses"?`,
		b+"servers: [web]}", `did you mean "backends"?`,
		b+"protocol: http}", `"http" cannot be balanced: write tcp or udp`,
		b+"protocol: stcp}", `write tcp or udp`,
		b+"protocol: 0}", `write tcp or udp`,
		b+"backends: 10.0.0.5}", `10.0.0.5 is an address: write its endpoint's name, "web"`,
		b+"backends: 10.0.0.6}", `10.0.0.6 is an address: write its endpoint's name`,
		b+`backends: "10.0.0.5:8080"}`, `"backend_port"`,
		b+`backends: "web:8080"}`, `"backend_port"`,
		b+`backends: {endpoint: "web:22"}}`, `"backend_port"`,
		b+`backends: "web:2"}`, `"backend_port"`,
		withServices+"mirror: 10.0.0.5", `write its endpoint's name, "web"`,
		served+peers+"---\n{tenant: t, network: n, layer: l, owner: o, endpoints: 10.0.0.5}", `write its endpoint's name, "web"`,
	)
}

func TestAServiceCannotHaveASubnetsFirstOrLastAddress(t *testing.T) {
	eachHasOneProblem(t,
		withBalancer+"{name: b, address: 10.0.0.255, port: 80}", "10.0.0.255 is the broadcast address of 10.0.0.0/24",
		withBalancer+"{name: b, address: 10.0.0.9, port: 80, health: {from: 10.0.0.255}}", "broadcast address",
		withSourceNAT+"{name: o, address: 10.1.0.0}", "10.1.0.0 is the network address of 10.1.0.0/24",
		withServices+"nat: 10.0.0.255", "broadcast address",
	)
	parsed(t, "{tenant: t, network: n, switches: {name: s, subnets: [10.0.0.0/23, 10.1.0.0/31]},"+
		"source_nats: [{name: a, address: 10.0.0.255}, {name: b, address: 10.1.0.1}, {name: c, address: 192.0.2.255}]}")
}
