# make build      static bin/wirekv and bin/wirekv-bench; needs only Go
# make demo       a server under load, in about 20 seconds
# make fleet-demo three servers behind twemproxy, through a crash and an upgrade
# make test       every test; TESTFLAGS go to `go test`
# make bench      out/bench.html, from all of docs/benchmarking.md; ONLY="tcp hot"
#                 picks some, TRACES=dir names cache traces, BENCHFLAGS adds flags
# make soak       20 minutes of load and faults, as root; SOAKFLAGS adds flags
# make lint       gofmt, go vet and golangci-lint
# make generate   the eBPF objects, after a change to bpf/c
# make fpga-test  the NetFPGA design in simulation; also fpga-demo and fpga-report

GO ?= go

.PHONY: build demo test bench lint generate clean

build:
	CGO_ENABLED=0 $(GO) build -trimpath -o bin/ ./cmd/wirekv ./tools/wirekv-bench

demo: build
	@scripts/install-missing peers
	bin/wirekv-bench demo

test:
	@scripts/install-missing peers clients proxy
	$(GO) test $(TESTFLAGS) ./...

# A part is named after its experiments, so that it does not replace the whole.
REPORT = out/bench$(subst $() ,,$(addprefix -,$(ONLY)))

bench: build
	@scripts/install-missing peers
	bin/wirekv-bench reproduce --json $(REPORT).json --html $(REPORT).html $(if $(ONLY),,--svg out/headline.svg) \
		$(if $(TRACES),--traces "$(TRACES)") $(BENCHFLAGS) $(or $(ONLY),all)

lint:
	@GO="$(GO)" scripts/lint

generate:
	@scripts/install-missing ebpf
	$(GO) generate ./...

clean:
	rm -rf bin out

include fpga/fpga.mk
include tools/fleet.mk
include tools/soak.mk
