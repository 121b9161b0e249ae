package load

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
)

// nextHop asks the kernel through which interface, and to which Ethernet
// address, it would send the datagrams of a connected socket.
func nextHop(c *net.UDPConn, target netip.Addr) (*net.Interface, net.HardwareAddr, error) {
	routes, err := netlink.RouteGetWithOptions(target.AsSlice(), &netlink.RouteGetOptions{Oif: target.Zone()})
	if err != nil {
		return nil, nil, fmt.Errorf("no route to %v: %w", target, err)
	}
	if len(routes) == 0 {
		return nil, nil, fmt.Errorf("no route to %v", target)
	}
	iface, err := net.InterfaceByIndex(routes[0].LinkIndex)
	if err != nil {
		return nil, nil, err
	}
	if iface.Flags&net.FlagLoopback != 0 || len(iface.HardwareAddr) != 6 {
		return nil, nil, fmt.Errorf("%v is reached through %s, and AF_XDP needs an Ethernet link; use the udp transport", target, iface.Name)
	}
	hop := routes[0].Gw
	if hop == nil {
		hop = target.AsSlice()
	}

	for attempt := range 300 {
		neighbours, err := netlink.NeighList(iface.Index, netlink.FAMILY_ALL)
		if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
			return nil, nil, err
		}
		for _, n := range neighbours {
			if n.IP.Equal(hop) && len(n.HardwareAddr) == 6 && n.State&(netlink.NUD_INCOMPLETE|netlink.NUD_FAILED) == 0 {
				return iface, n.HardwareAddr, nil
			}
		}
		if attempt == 0 {
			// A harmless request makes the kernel look the neighbour up.
			if _, err := c.Write([]byte("\xff\xff\x00\x00\x00\x01\x00\x00version\r\n")); err != nil {
				return nil, nil, err
			}
		}
		time.Sleep(10 * time.Millisecond)
	}
	return nil, nil, fmt.Errorf("%v does not answer ARP or neighbour discovery on %s", hop, iface.Name)
}

// awaitCarrier waits out the reset with which many drivers greet an XDP program.
func awaitCarrier(iface *net.Interface) error {
	for range 1000 {
		now, err := net.InterfaceByIndex(iface.Index)
		if err != nil || now.Flags&net.FlagRunning != 0 {
			return err
		}
		time.Sleep(10 * time.Millisecond)
	}
	return fmt.Errorf("%s has no carrier", iface.Name)
}
