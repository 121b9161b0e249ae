package dataplane

import (
	"errors"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"

	"github.com/wirekv/wirekv/bpf"
)

// applyHost brings the program's rules and the workers' MTU up to date.
func (x *XDP) applyHost(host []hostAddr) error {
	link, err := x.watch.netlink.LinkByIndex(x.ifindex)
	if errors.As(err, new(netlink.LinkNotFoundError)) {
		x.report(&interfaceGone)
		return nil
	}
	if err != nil {
		return err
	}
	attrs := link.Attrs()
	x.mtu.Store(int64(attrs.MTU))

	allow := x.allowList(host)
	rules := bpf.Rules{Services: x.services(host), Allow: allow.subnets, Deny: allow.broadcasts, Hot: x.dialects, MTU: attrs.MTU}
	copy(rules.MAC[:], attrs.HardwareAddr)
	// A request from a served address would have us answer our own answers.
	for _, s := range rules.Services {
		rules.Deny = append(rules.Deny, s.Addr())
	}
	switch {
	case attrs.Flags&net.FlagUp == 0 || attrs.OperState == netlink.OperDown || attrs.OperState == netlink.OperLowerLayerDown:
		x.report(&linkDown)
	case len(rules.Services) == 0:
		x.report(&noAddress)
	default:
		x.report(nil)
	}
	return x.program.SetRules(rules)
}

// services returns those of the configured addresses that the host has now.
func (x *XDP) services(host []hostAddr) (served []netip.AddrPort) {
	for _, want := range x.addrs {
		for _, h := range host {
			wildcard := want.Addr().IsUnspecified() && h.ifindex == x.ifindex && h.addr.Is4() == want.Addr().Is4()
			if wildcard || h.addr == want.Addr() {
				served = append(served, netip.AddrPortFrom(h.addr, want.Port()))
			}
		}
	}
	return served
}

// report logs each change in what keeps the fast path from serving.
func (x *XDP) report(trouble *Trouble) {
	switch trouble {
	case x.trouble.Swap(trouble):
	case nil:
		x.log.Info("XDP can serve again", "interface", x.name)
	default:
		x.log.Warn("XDP cannot serve: "+trouble.Advice, "interface", x.name)
	}
}
