package process

import (
	"fmt"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Capabilities is a set of the kernel's CAP_ numbers.
type Capabilities uint64

// Has reports whether the set holds a capability.
func (c Capabilities) Has(capability int) bool { return c>>capability&1 != 0 }

// OwnCapabilities returns those that are in effect.
func OwnCapabilities() Capabilities {
	var sets [2]unix.CapUserData
	_ = unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) // a failure leaves none
	return Capabilities(sets[1].Effective)<<32 | Capabilities(sets[0].Effective)
}

// DropCapabilities is Become for a process that was started as its user, with
// capabilities. The ambient ones go with the rest, so exec brings none back.
func DropCapabilities() error {
	if unix.Geteuid() == 0 || OwnCapabilities() == 0 {
		return nil
	}
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var none [2]unix.CapUserData
	switch _, _, errno := syscall.AllThreadsSyscall(unix.SYS_CAPSET, uintptr(unsafe.Pointer(&header)), uintptr(unsafe.Pointer(&none)), 0); errno {
	case 0:
		return nil
	case unix.ENOTSUP:
		return fmt.Errorf("%w in a binary that uses cgo: build it with CGO_ENABLED=0", errno)
	default:
		return errno
	}
}
