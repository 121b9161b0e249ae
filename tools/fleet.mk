.PHONY: fleet-demo

fleet-demo: build
	@scripts/install-missing proxy
	$(if $(filter 0,$(shell id -u)),,sudo )bin/wirekv-bench fleet-demo
