tenant: acme
network: shop
layer: vnet
owner: team-a
position: 450
endpoints: [a, "b:2"]
meters: [{name: slow, rate: 10Mbit}]
tables:
  - name: hosts
    entries:
      - {address: 172.16.0.2, set: {eth_dst: "02:00:00:00:00:02"}, encap: {src: 10.9.0.11, dst: 10.9.0.12, vni: 7, dst_mac: "02:00:00:00:00:0c"}}
groups:
  - name: g
    out:
      - {allow: any, to: 172.16.0.0/16, lookup: hosts}
      - {allow: any, from: office, lookup_source: hosts}
      - {allow: udp, port: 53, match: {ip_dscp: 10}, set: {ip_ttl: 9, dst_port: 5353}, meter: slow, mirror: collector, stateful: true, final: true}
      - {allow: tcp, port: 81, pick: [{weight: 2, set: {ipv4_dst: 10.9.0.12}}, {set: {ipv4_dst: 10.9.0.13}}, {weight: 0}]}
      - {allow: tcp, port: 82, set: {ipv4_src: 10.9.0.99}, hairpin: true, mss: 1200}
      - {deny: any, match: {eth_type: arp, vlan_id: 5}, log: true}
    in:
      - {allow: udp, decap: 7}
      - {allow: udp, decap: any}
