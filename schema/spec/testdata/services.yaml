tenant: acme
network: shop
switches:
  - {name: s, subnets: [10.9.0.0/24, "fd00:9::/64"]}
address_sets:
  - {name: office, addresses: [192.0.2.0/24]}
load_balancers:
  - name: web
    addresses: [10.9.0.100, "fd00:9::100"]
    port: 80
    backend_port: 8080
    health: {port: 8081, interval: 500ms, rise: 4, fall: 5, from: 10.9.0.250}
    backends: [a, "b:2", {endpoint: c, weight: 2, drain: true}]
  - {name: dns, address: 10.9.0.101, protocol: udp, port: 53, direct: true, health: false}
source_nats:
  - {name: out, addresses: [10.9.0.200], to: [10.9.0.0/24, office], ports: 2048-65535, block: 128, max_blocks: 8}
qos_groups:
  - {name: gold, in: 1Gbit, out: 2Gbit}
endpoints:
  - name: a
    switch: s
    ips: [10.9.0.11, "fd00:9::11"]
    nat: [{inside: 10.9.0.11, outside: 10.9.0.211}, "fd00:9::211"]
    source_nat: out
    qos: {group: gold, weight: 2, in: {cap: 100Mbit, reserve: 10Mbit}, out: 50Mbit, dscp: 0, mss: 1300}
    billing: [{name: office, peers: [office, 198.51.100.0/24]}, {name: rest}]
    mirror: {to: collector, direction: in}
  - name: b
    ports: [{switch: s}, {switch: s, nat: 10.9.0.212, mirror: collector}]
  - {name: c, switch: s}
  - {name: collector, switch: s}
