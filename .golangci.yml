version: "2"

run:
  tests: true
  allow-parallel-runners: true

linters:
  default: none
  enable: [depguard, errcheck, govet, ineffassign, staticcheck, unused]
  exclusions:
    # Errors from Close, Flush, Print and Remove may go unchecked.
    presets: [std-error-handling]
  settings:
    # What each top-level folder may import of the others. cmd and bench may import anything.
    depguard:
      rules:
        schema:
          list-mode: lax
          files: ["${base-path}/schema/**"]
          allow: [github.com/weftnet/weft/schema]
          deny:
            - pkg: github.com/weftnet/weft
              desc: schema imports nothing else of ours
        datapath:
          list-mode: lax
          files: ["${base-path}/datapath/**"]
          allow: [github.com/weftnet/weft/datapath]
          deny:
            - pkg: github.com/weftnet/weft
              desc: datapath imports nothing else of ours
        container:
          list-mode: lax
          files: ["${base-path}/container/**"]
          allow:
            - github.com/weftnet/weft/container
            - github.com/weftnet/weft/datapath/flow
            - github.com/weftnet/weft/datapath/header
            - github.com/weftnet/weft/datapath/hostproto
            - github.com/weftnet/weft/datapath/openflow
            - github.com/weftnet/weft/datapath/simhost
          deny:
            - pkg: github.com/weftnet/weft
              desc: container imports only the datapath's vocabulary, codecs and in-memory host
        tenants:
          list-mode: lax
          files: ["${base-path}/tenants/**"]
          allow:
            - github.com/weftnet/weft/container
            - github.com/weftnet/weft/datapath/flow
            - github.com/weftnet/weft/datapath/header
            - github.com/weftnet/weft/tenants
          deny:
            - pkg: github.com/weftnet/weft
              desc: tenants imports only container, datapath/flow and datapath/header
        mapper:
          list-mode: lax
          # One test runs ports' layers together with the default app.
          files: ["${base-path}/mapper/**", "!${base-path}/mapper/internal/policy/packets_test.go"]
          allow:
            - github.com/weftnet/weft/container
            - github.com/weftnet/weft/datapath
            - github.com/weftnet/weft/mapper
            - github.com/weftnet/weft/schema
          deny:
            - pkg: github.com/weftnet/weft
              desc: mapper imports only schema, container and datapath

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
