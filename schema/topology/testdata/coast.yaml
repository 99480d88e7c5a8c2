fabric:
  nodes:
    - {name: AT-T-1, kind: switch}
    - {name: London, kind: switch}
    - {name: London-2, kind: switch}
    - {name: Sao-Paulo, kind: switch}
    - {name: Zurich, kind: switch}
    - {name: n3, kind: switch}
  links:
    - {ends: [AT-T-1, n3], bandwidth: 100Mbit, latency: 2ms}
    - {ends: [London, London-2], bandwidth: 2.5Gbit, latency: 29.372ms}
    - {ends: [London, Zurich], bandwidth: 10Gbit, latency: 3.851ms}
    - {ends: [London, Zurich], bandwidth: 2.48832Gbit, latency: 3.851ms}
    - {ends: [London-2, n3], bandwidth: 1Gbit, latency: 3.851ms}
    - {ends: [Sao-Paulo, Zurich], bandwidth: 10Gbit, latency: 48.073ms}
