# make build      static bin/wirekv and bin/wirekv-bench; needs only Go
# make install    under PREFIX (/usr/local) and DESTDIR; also uninstall
# make deb        a Debian package in out/; ARCH is amd64 or arm64
# make image      a container image in out/, without a container engine
# make demo       wirekv beside memcached and an echo, in about half a minute
# make fleet-demo three servers behind twemproxy, through a crash and an upgrade
# make test       every test, then those of the assembly's pure-Go twins;
#                 TESTFLAGS go to `go test`
# make bench      out/bench.html, from all of docs/benchmarking.md; ONLY="tcp hot"
#                 picks some, TRACES=dir names cache traces, BENCHFLAGS adds flags
# make bench-diff what has changed in speed since BASE, a commit; ONLY as above
# make figures    a whole run, and from it the figures in the README and the manual
# make profile    a new profile for the compiler, after a change to the request path
# make simulate   2,000 seeds of the store's simulator; FIRST, SEEDS and SIMFLAGS
#                 change that. simulate-release tries it on a faulty release
# make soak       20 minutes of load and faults, as root; SOAKFLAGS adds flags
# make guest-test tests in QEMU guests, on Debian's kernels and real drivers
# make lint       gofmt, go vet and golangci-lint
# make generate   the eBPF objects, after a change to bpf/c
# make fpga-test  the NetFPGA design in simulation; also fpga-demo and fpga-report

# Go's own installer puts it where PATH often does not lead.
GO ?= $(if $(shell command -v go),go,$(or $(wildcard /usr/local/go/bin/go),go))
VERSION = $(shell scripts/version)

# The lab runs the server's code without a wire, so both are optimised by the same profile.
PROFILE = cmd/wirekv/default.pgo

# $(call compile,DIRECTORY,LINKER-FLAGS)
compile = CGO_ENABLED=0 $(GO) build -trimpath -pgo=$(PROFILE) -o $(1) \
	-ldflags "$(2) -X github.com/wirekv/wirekv/ctl/internal/server.stamp=$(VERSION)" ./cmd/wirekv ./tools/wirekv-bench

.PHONY: check-go build demo test lint generate clean

build: check-go
	$(call compile,bin/)

check-go:
	@GO="$(GO)" scripts/check-go

demo: build
	@scripts/install-missing peers
	bin/wirekv-bench demo

test: check-go
	@scripts/install-missing tests
	$(GO) test $(TESTFLAGS) ./...
	GO="$(GO)" scripts/test-purego $(TESTFLAGS)

lint: check-go
	@GO="$(GO)" scripts/lint

generate: check-go
	@scripts/install-missing ebpf
	$(GO) generate ./...

clean:
	rm -rf bin out

include e2e/guest/guest.mk
include fpga/fpga.mk
include tools/bench.mk
include tools/fleet.mk
include tools/simulate.mk
include tools/soak.mk
include packaging/packaging.mk
