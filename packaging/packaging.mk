# Installation and the Debian package; the Makefile includes this file.

PREFIX ?= /usr/local
SYSCONFDIR ?= $(if $(filter /usr /usr/,$(PREFIX)),/etc,$(PREFIX)/etc)
ARCH ?= $(shell $(GO) env GOARCH)
INSTALL_FILES = DESTDIR="$(DESTDIR)" PREFIX="$(PREFIX)" SYSCONFDIR="$(SYSCONFDIR)" packaging/install

.PHONY: install uninstall deb

# After `make`, `sudo make install` finds this up to date, and needs no Go.
bin/wirekv: go.mod $(shell find bpf client cmd ctl dataplane internal store tools xdp -type f)
	@$(MAKE) --no-print-directory build

install: bin/wirekv
	@$(INSTALL_FILES) add bin

uninstall:
	@$(INSTALL_FILES) remove

deb: build
	@case "$(ARCH)" in amd64 | arm64) ;; *) echo "ARCH must be amd64 or arm64" >&2; exit 1 ;; esac
	GOOS=linux GOARCH=$(ARCH) $(call compile,out/$(ARCH)/,-s)
	@GO="$(GO)" packaging/build-deb "$(VERSION)" $(ARCH) out/$(ARCH) out
