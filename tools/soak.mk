.PHONY: soak

soak: build
	bin/wirekv-bench soak $(SOAKFLAGS)
