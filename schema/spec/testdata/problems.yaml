tenant: acme
network: shop
app: lerning
routers: []
switches:
  - {name: front, subnets: [10.9.0.0/24], dpid: 1, vteps: []}
  - {name: back, subnet: 10.9.1.0/24}
  - {name: wide, subnets: [10.9.0.128/25, 10.8.0.1/24]}
  - {name: odd, subnets: [10.7.0.0, 224.0.0.0/24]}
  - {name: twice}
  - {name: twice}
  - plain
endpoints:
  - name: web
    switch: front
    port: 1
    host: h1
    interface: p0
    mac: 02:00:00:00:00:01
    ips: [10.9.0.11]
  - name: db
    swtich: back
    ips:
      - 10.9.1.0
      - 10.9.1.255
      - 10.9.7.4
      - 10.9.1.010
      - ff02::1
      - nonsense
    firewall: {in: {allow: tpc}}
    colour: blue
  - name: web
    switch: front
    port: 1
    host: h1
    interface: p0
    mac: 02-00-00-00-00-01
    ips: 10.9.0.11/24
    host: h2
  - {name: a, switch: frnt, mac: "01:00:5e:00:00:01", port: 0}
  - {name: b, switch: [front], mac: "00:00:00:00:00:00", enabled: maybe}
  - {name: c d, switch: odd, mac: "02:00", host: -h, interface: sixteen-letters0}
  - {name: null, switch: !env front}
  - {host: h1}
---
tenant: acme
network: shop
---
tenant: other
network: shop
switches: {name: s}
endpoints: {name: x, switch: s, host: h1, interface: p0}
---
fabric: {nodes: [{name: n1}]}
---
tenant:
network: [
