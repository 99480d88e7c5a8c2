LINT_VERSION := v2.15.0
TOOLS        ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/weft
LINT         := $(TOOLS)/golangci-lint-$(LINT_VERSION)/golangci-lint

TEST_PACKAGES     := gcc libc6-dev tshark sqlite3 mariadb-server memcached iproute2 procps keepalived python3-os-ken openvswitch-switch openvswitch-testcontroller
BENCH_PACKAGES    := gcc libc6-dev iperf3 sockperf nftables openvswitch-switch
FABRIC_PACKAGES   := gcc libc6-dev openvswitch-switch
CBENCH_PACKAGES   := gcc libc6-dev mariadb-server memcached
SCALE_PACKAGES    := gcc libc6-dev mariadb-server memcached python3 ovn-central
GENERATE_PACKAGES := clang llvm libbpf-dev protobuf-compiler

# Tests and benchmarks load eBPF, which needs root. They are built as the user.
AS_ROOT := $(if $(filter 0,$(shell id -u)),,sudo --preserve-env=CI,WEFT_BINARY,WEFT_TESTDATA)
GO_TEST := go test -count=1 $(if $(AS_ROOT),-exec '$(AS_ROOT)')

.PHONY: build demo test test-packages lint unit e2e conformance bench bench-apps bench-cbench bench-fabric bench-firewall bench-scale generate clean
.NOTPARALLEL:

build:
	go build -o bin/weft ./cmd/weft

demo: build
	@bin/weft demo

test: test-packages lint unit e2e

test-packages:
	@.ci/install-packages $(TEST_PACKAGES)

lint: $(LINT)
	$(LINT) run ./...
	GOOS=wasip1 GOARCH=wasm $(LINT) run ./container/plugin

$(LINT):
	GOBIN=$(@D) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

unit:
	$(GO_TEST) -race $$(go list ./... | grep -v /bench/e2e)

# The end-to-end tests mostly wait, so more of them run at once than there are cores.
# Those that compile plugins get a turn of their own: beside the busy tests of several
# controllers, compiling can outlast their patience.
E2E          := WEFT_BINARY=$(CURDIR)/bin/weft $(GO_TEST) -parallel 8 ./bench/e2e
PLUGIN_TESTS := '^Test.*Plugin'
e2e:
	go build -o bin/ ./cmd/weft ./bench/conformance
	$(E2E) $(or $(ARGS),-skip $(PLUGIN_TESTS))
	$(if $(ARGS),,$(E2E) -run $(PLUGIN_TESTS))

bench:
	@.ci/install-packages $(BENCH_PACKAGES)
	go build -o bin/ ./cmd/weft ./bench/datapaths
	$(AS_ROOT) bin/datapaths -weft bin/weft $(ARGS)

bench-firewall:
	$(MAKE) bench ARGS='-paths vxlan,weft-ebpf,nftables,weft-firewall,weft-50k,nftables-nat,weft-layers -measures tcp,connect $(ARGS)'
	$(MAKE) bench ARGS='-paths weft-ebpf,weft-go -measures hold -rounds 1'
	$(MAKE) bench ARGS='-paths weft-ebpf,weft-go -measures hold-nat -rounds 1'
	$(MAKE) bench ARGS='-paths weft-50k,weft-go-50k,weft-layers -measures change -rounds 3 -seconds 5'
	$(MAKE) bench ARGS='-paths weft-ebpf,weft-go -measures caps -rounds 1 -seconds 10'

bench-apps:
	go build -o bin/ ./cmd/weft ./bench/apps
	GOOS=wasip1 GOARCH=wasm go build -buildmode=c-shared -o bin/bench.wasm ./bench/apps/plugin
	$(AS_ROOT) bin/apps -weft bin/weft -plugin bin/bench.wasm $(ARGS)

bench-cbench:
	@.ci/install-packages $(CBENCH_PACKAGES)
	go build -o bin/ ./cmd/weft ./bench/cbench
	bin/cbench -weft bin/weft $(ARGS)

bench-fabric:
	@.ci/install-packages $(FABRIC_PACKAGES)
	go build -o bin/ ./cmd/weft ./bench/fabric
	$(AS_ROOT) bin/fabric -weft bin/weft $(ARGS)

bench-scale:
	@.ci/install-packages $(SCALE_PACKAGES)
	go build -o bin/ ./cmd/weft ./bench/scale
	bin/scale -weft bin/weft $(ARGS)

conformance: test-packages
	go build -o bin/ ./cmd/weft ./bench/conformance
	$(AS_ROOT) bin/conformance $(ARGS)

generate:
	@.ci/install-packages $(GENERATE_PACKAGES)
	go generate ./...

clean:
	rm -rf bin
