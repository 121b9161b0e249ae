package doctor

import (
	"encoding/binary"
	"errors"
	"unsafe"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// xdpFeatures is enum netdev_xdp_act of linux/netdev.h.
type xdpFeatures uint64

const (
	xdpBasic       xdpFeatures = 1 << 0
	xdpRedirect    xdpFeatures = 1 << 1
	xdpZeroCopy    xdpFeatures = 1 << 3
	xdpMultiBuffer xdpFeatures = 1 << 5
)

func (f xdpFeatures) has(all xdpFeatures) bool { return f&all == all }

// readXDPFeatures asks what a driver can do, which before Linux 6.3 only an
// attempt to attach would tell.
func readXDPFeatures(ifindex int) (xdpFeatures, error) {
	const cmdDevGet, version, attrIfindex, attrFeatures = 1, 1, 1, 3
	family, err := netlink.GenlFamilyGet("netdev")
	if err != nil {
		return 0, err
	}
	request := nl.NewNetlinkRequest(int(family.ID), 0)
	// nl.Genlmsg would leave garbage in the header's reserved half, which this family refuses.
	request.AddRawData([]byte{cmdDevGet, version, 0, 0})
	request.AddRawData(nl.NewRtAttr(attrIfindex, nl.Uint32Attr(uint32(ifindex))).Serialize())
	replies, err := request.Execute(unix.NETLINK_GENERIC, 0)
	if err != nil {
		return 0, err
	}
	for _, reply := range replies {
		attrs, _ := nl.ParseRouteAttr(reply[min(nl.SizeofGenlmsg, len(reply)):])
		for _, a := range attrs {
			if a.Attr.Type == attrFeatures && len(a.Value) == 8 {
				return xdpFeatures(binary.NativeEndian.Uint64(a.Value)), nil
			}
		}
	}
	return 0, errors.New("the reply names no features")
}

// hashesUDPPorts is `ethtool -n IFACE rx-flow-hash udp4`, which the library lacks.
func hashesUDPPorts(name string) (bool, error) {
	const sourcePort = 1 << 6 // RXH_L4_B_0_1
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return false, err
	}
	defer unix.Close(fd)
	// For this command the kernel copies just these fields of ethtool_rxnfc.
	query := struct {
		cmd, flow uint32
		fields    uint64
	}{cmd: unix.ETHTOOL_GRXFH, flow: unix.UDP_V4_FLOW}
	request := struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [16]byte
	}{data: unsafe.Pointer(&query)}
	copy(request.name[:], name)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return false, errno
	}
	return query.fields&sourcePort != 0, nil
}
