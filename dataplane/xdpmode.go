package dataplane

import (
	"fmt"
	"slices"
)

// XDPMode says how packets get from the driver to the workers.
type XDPMode uint8

const (
	// XDPAuto is the fastest of the other modes that the driver supports.
	XDPAuto XDPMode = iota
	// XDPZeroCopy has the device read and write the workers' memory.
	XDPZeroCopy
	// XDPNative runs the program in the driver, and copies frames.
	XDPNative
	// XDPGeneric works with any driver, and is the slowest.
	XDPGeneric
)

var xdpModeNames = []string{"auto", "zerocopy", "native", "generic"}

// ParseXDPMode is the inverse of [XDPMode.String].
func ParseXDPMode(name string) (XDPMode, error) {
	i := slices.Index(xdpModeNames, name)
	if i < 0 {
		return 0, fmt.Errorf("unknown XDP mode %q: use auto, zerocopy, native or generic", name)
	}
	return XDPMode(i), nil
}

// String returns "auto", "zerocopy", "native" or "generic".
func (m XDPMode) String() string {
	if int(m) < len(xdpModeNames) {
		return xdpModeNames[m]
	}
	return fmt.Sprintf("XDPMode(%d)", m)
}
