package server

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/wirekv/wirekv/ctl/internal/config"
	"github.com/wirekv/wirekv/dataplane/stream"
)

// A plan is what the first start made of the flags on this machine. It is
// handed over, so that a restart neither asks DNS nor changes its mind.
type plan struct {
	Streams   []stream.Endpoint `json:"-"`
	Datagrams []netip.AddrPort  `json:"datagrams"`
	MaxConns  int               `json:"max_conns"`
	Budget    budget            `json:"budget"`
}

func makePlan(cfg *config.Config, log *slog.Logger) (plan, error) {
	p := plan{MaxConns: cfg.MaxConns}
	if cfg.Socket != "" {
		p.Streams = []stream.Endpoint{{Network: "unix", Address: cfg.Socket, Service: plainService, Backlog: cfg.Backlog, Mode: cfg.SocketMode}}
		return p, nil
	}
	listen := cfg.Listen
	if len(listen) == 0 {
		addrs, err := defaultAddrs(cfg.XDP, log)
		if err != nil {
			return p, err
		}
		for _, addr := range addrs {
			listen = append(listen, config.Listen{Host: addr.String()})
		}
	}
	var plain, secure, redis []netip.AddrPort
	for _, l := range listen {
		addrs, err := resolve(l.Host)
		if err != nil {
			return p, fmt.Errorf("-l %s: %w", l.Host, err)
		}
		for _, addr := range addrs {
			switch ap := netip.AddrPortFrom(addr, uint16(cmp.Or(l.Port, cfg.Port))); {
			case cfg.Port == 0:
			case cfg.TLS.Enabled && !l.NoTLS:
				secure = append(secure, ap)
			default:
				plain = append(plain, ap)
			}
			if cfg.RESPPort > 0 {
				redis = append(redis, netip.AddrPortFrom(addr, uint16(cfg.RESPPort)))
			}
			if cfg.UDPPort > 0 {
				p.Datagrams = append(p.Datagrams, netip.AddrPortFrom(addr, uint16(cmp.Or(l.Port, cfg.UDPPort))))
			}
		}
	}
	for _, a := range secure {
		for _, b := range plain {
			if a == b || a == wildcard(b) || b == wildcard(a) {
				return p, fmt.Errorf("-l: %v and %v overlap, and only one is notls: give it another port", a, b)
			}
		}
	}
	add := func(service string, addrs []netip.AddrPort) {
		for _, ap := range distinct(addrs) {
			p.Streams = append(p.Streams, stream.Endpoint{Network: "tcp", Address: ap.String(), Service: service, Backlog: cfg.Backlog})
		}
	}
	add(tlsService, secure)
	add(plainService, plain)
	// There is one port for Redis clients, so notls: cannot apply to it.
	if cfg.TLS.Enabled {
		add(respTLSService, redis)
	} else {
		add(respService, redis)
	}
	if cfg.UDPPort > 0 {
		p.Datagrams = append(p.Datagrams, redis...)
	}
	p.Datagrams = distinct(p.Datagrams)
	return p, nil
}

func wildcard(ap netip.AddrPort) netip.AddrPort {
	if ap.Addr().Is4() {
		return netip.AddrPortFrom(netip.IPv4Unspecified(), ap.Port())
	}
	return netip.AddrPortFrom(netip.IPv6Unspecified(), ap.Port())
}

// distinct drops the addresses that another one in the list covers.
func distinct(list []netip.AddrPort) (kept []netip.AddrPort) {
	for _, ap := range list {
		if !slices.Contains(kept, ap) && (ap == wildcard(ap) || !slices.Contains(list, wildcard(ap))) {
			kept = append(kept, ap)
		}
	}
	return kept
}

// resolve returns the addresses of an item of -l. Of several, it keeps those
// that this machine has: localhost includes ::1 even where IPv6 is off.
func resolve(host string) ([]netip.Addr, error) {
	if addr, err := netip.ParseAddr(host); err == nil {
		return []netip.Addr{addr.Unmap()}, nil
	}
	addrs := []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()}
	if host != "*" {
		var err error
		if addrs, err = net.DefaultResolver.LookupNetIP(context.Background(), "ip", host); err != nil {
			return nil, err
		}
	}
	var local []netip.Addr
	for _, addr := range addrs {
		if bindable(addr.Unmap()) {
			local = append(local, addr.Unmap())
		}
	}
	if local == nil {
		return nil, fmt.Errorf("none of %v is an address of this machine", addrs)
	}
	return local, nil
}

// dadTime covers the duplicate address detection of an interface that has just
// come up, during which its IPv6 addresses cannot be bound.
const dadTime = 3 * time.Second

// defaultAddrs returns loopback and the addresses of the --xdp interface.
func defaultAddrs(xdp string, log *slog.Logger) ([]netip.Addr, error) {
	addrs := []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1})}
	if bindable(netip.IPv6Loopback()) {
		addrs = append(addrs, netip.IPv6Loopback())
	}
	if xdp == "" {
		return addrs, nil
	}
	ifi, err := net.InterfaceByName(xdp)
	if err != nil {
		return nil, fmt.Errorf("--xdp %s: no such interface; `ip link` lists them", xdp)
	}
	nets, err := ifi.Addrs()
	if err != nil {
		return nil, fmt.Errorf("--xdp %s: %w", xdp, err)
	}
	end := time.Now().Add(dadTime)
	for _, n := range nets {
		prefix, err := netip.ParsePrefix(n.String())
		if err != nil {
			continue
		}
		addr := prefix.Addr()
		// Every interface has a link-local address, and hardly any client uses it.
		if addr.Is6() && addr.IsLinkLocalUnicast() {
			if addr = addr.WithZone(xdp); bindable(addr) {
				addrs = append(addrs, addr)
			}
			continue
		}
		for !bindable(addr) && time.Now().Before(end) {
			time.Sleep(50 * time.Millisecond)
		}
		if !bindable(addr) {
			log.Warn("not listening on an address that is still tentative", "address", addr)
			continue
		}
		addrs = append(addrs, addr)
	}
	return addrs, nil
}

func bindable(addr netip.Addr) bool {
	network := "udp6"
	if addr.Is4() {
		network = "udp4"
	}
	c, err := net.ListenUDP(network, net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, 0)))
	if err == nil {
		c.Close()
	}
	return err == nil
}
