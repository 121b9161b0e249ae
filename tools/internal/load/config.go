package load

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/wirekv/wirekv/tools/internal/workload"
)

// Transport is the way that requests take to the server.
type Transport string

// The transports.
const (
	TCP Transport = "tcp"
	UDP Transport = "udp" // the kernel's sockets
	XDP Transport = "xdp" // UDP through AF_XDP
)

// Config describes a run. A zero field takes the default that its comment names.
type Config struct {
	Target    netip.AddrPort
	Transport Transport
	Items     *workload.Items
	Source    workload.Source

	// A run ends after Duration or Requests, whichever comes first. One of
	// them must be set.
	Duration time.Duration
	Requests uint64

	// Rate is the number of requests a second. At 0 the loop is closed: each
	// reply releases the next request.
	Rate float64

	Flows   int           // TCP connections or UDP source ports; 16
	Depth   int           // unanswered requests on a connection; 1
	Window  int           // unanswered datagrams in all; 96, or MaxWindow at a fixed rate
	Width   int           // keys in a get; 1
	Timeout time.Duration // after which a request is lost; 1 s, or 5 s on TCP

	// Within, if set, runs the function that opens the sockets, for instance
	// inside another network namespace.
	Within func(open func() error) error

	// Echo expects each datagram back as it was sent, in place of a reply.
	Echo bool

	// Command, if set, is sent for each key that Source draws. TCP does not take it.
	Command *Command

	// Progress, if set, gets the figures of each second, on a goroutine of its
	// own so that a slow terminal cannot hold up the load.
	Progress func(at time.Duration, second Result)
}

// MaxWindow is half of the request numbers that the UDP header has room for.
const MaxWindow = 1 << 15

// closedWindow keeps a server busy, and yet small requests do not overflow the
// default receive buffer of its socket, as 128 of them can.
const closedWindow = 96

func (c Config) withDefaults() Config {
	c.Target = netip.AddrPortFrom(c.Target.Addr().Unmap(), c.Target.Port())
	c.Flows, c.Depth, c.Width = cmp.Or(c.Flows, 16), cmp.Or(c.Depth, 1), cmp.Or(c.Width, 1)
	if c.Within == nil {
		c.Within = func(open func() error) error { return open() }
	}
	if c.Rate > 0 {
		c.Window = cmp.Or(c.Window, MaxWindow)
	}
	if c.Transport == TCP {
		c.Timeout = cmp.Or(c.Timeout, 5*time.Second)
	}
	c.Window, c.Timeout = cmp.Or(c.Window, closedWindow), cmp.Or(c.Timeout, time.Second)
	return c
}

// Validate returns what is wrong with c, without sending anything.
func (c Config) Validate() error {
	c = c.withDefaults()
	const maxKeysInFlight = 1 << 26
	inFlight, maxFlows := numbers(c.Window), 60000
	switch c.Transport {
	case TCP:
		inFlight = c.Flows * c.Depth
	case XDP:
		maxFlows = 4096 // the steering program's table of ports
	}
	addr := c.Target.Addr()
	switch {
	case !addr.IsValid() || c.Target.Port() == 0:
		return errors.New("no target: name the server as host:port")
	case addr.IsUnspecified() || addr.IsMulticast() || addr == netip.AddrFrom4([4]byte{255, 255, 255, 255}):
		return fmt.Errorf("the target %v is not the address of one host", addr)
	case c.Transport != TCP && c.Transport != UDP && c.Transport != XDP:
		return fmt.Errorf("unknown transport %q; there are tcp, udp and xdp", c.Transport)
	case c.Command != nil && c.Transport == TCP:
		return errors.New("a Redis command can be sent only in datagrams")
	case c.Duration < 0 || c.Duration == 0 && c.Requests == 0:
		return errors.New("a run needs a positive duration or number of requests")
	case c.Timeout < time.Millisecond:
		return fmt.Errorf("a timeout of %v: it must be 1ms or more", c.Timeout)
	case c.Rate != 0 && !(c.Rate >= 0.01 && c.Rate <= 1e9):
		return fmt.Errorf("a rate of %v: it must be 0.01 to 1e9 a second, or 0 for a closed loop", c.Rate)
	}
	err := errors.Join(
		within("number of flows or connections", c.Flows, maxFlows),
		within("pipeline depth", c.Depth, 1<<16),
		within("window", c.Window, MaxWindow),
		within("multi-get width", c.Width, 1<<14),
	)
	if err == nil && inFlight*c.Width > maxKeysInFlight {
		return fmt.Errorf("%d requests of %d keys in flight: the limit is %d keys", inFlight, c.Width, maxKeysInFlight)
	}
	return err
}

func within(what string, n, most int) error {
	if n < 1 || n > most {
		return fmt.Errorf("the %s is %d: it must be 1 to %d", what, n, most)
	}
	return nil
}
