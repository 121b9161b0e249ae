# The lab's targets; the Makefile includes this file.

.PHONY: bench bench-diff profile figures pages

# A part is named after its experiments, so that it does not replace the whole.
REPORT = out/bench$(subst $() ,,$(addprefix -,$(ONLY)))

bench: build
	@scripts/install-missing peers
	bin/wirekv-bench reproduce --json $(REPORT).json --html $(REPORT).html $(if $(ONLY),,--svg out/headline.svg) \
		$(if $(TRACES),--traces "$(TRACES)") $(addprefix --fpga-report ,$(wildcard $(FPGA_OUT)/report.json)) $(BENCHFLAGS) $(or $(ONLY),all)

bench-diff: build
	@scripts/install-missing peers
	GO="$(GO)" scripts/build-base "$(or $(BASE),HEAD)" out/base
	bin/wirekv-bench diff $(BENCHFLAGS) out/base/wirekv $(ONLY)

# To name the program keeps its absolute path out of the profile.
profile: build
	rm -rf out/profiles
	bin/wirekv-bench reproduce --quick --slice 200ms --json "" --html "" --profile out/profiles frames xdp-tcp-frames
	$(GO) tool pprof -proto -symbolize=none -output $(PROFILE) bin/wirekv-bench out/profiles/*.prof

# The report names its command, so the traces get a path that says nothing of this machine.
figures: fpga-report
	@test -d "$(TRACES)" || { echo "name a folder of traces with TRACES=; see docs/benchmarking.md" >&2; exit 1; }
	ln -sfn "$(abspath $(TRACES))" out/traces
	$(MAKE) bench ONLY= TRACES=out/traces
	cp out/bench.json docs/performance.json
	$(MAKE) pages

pages: build
	bin/wirekv-bench report docs/performance.json --svg docs/headline.svg --update docs/performance.md --update README.md >/dev/null
