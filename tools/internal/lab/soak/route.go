package soak

import (
	"cmp"
	"errors"
	"net"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// A transport is a way to the server.
type transport int

const (
	overTCP transport = iota // through the veth: the fast path with Config.FastTCP, and otherwise the kernel's
	overXDP                  // UDP through the veth; only fragments reach the sockets
	overUDP                  // UDP from the server's own namespace, which no program sees
	transports
)

// A protocol indexes the dialects.
type protocol int

const (
	inText protocol = iota
	inMeta
	inBinary
	inRESP
	protocols
)

var (
	transportNames = [transports]string{"TCP", "AF_XDP", "UDP"}
	protocolNames  = [protocols]string{"text", "meta", "binary", "RESP"}
)

// A route is a protocol on a transport.
type route struct {
	transport transport
	protocol  protocol
}

func (r route) String() string {
	return protocolNames[r.protocol] + " over " + transportNames[r.transport]
}

func (r route) dialect() dialect {
	return [protocols]dialect{textDialect{}, metaDialect{}, binaryDialect{}, redisDialect{r.transport == overTCP}}[r.protocol]
}

func eachRoute(yield func(route) bool) {
	for t := range transports {
		for p := range protocols {
			if !yield(route{t, p}) {
				return
			}
		}
	}
}

// traffic counts the requests of all clients.
type traffic struct {
	checked                    [transports][protocols]atomic.Int64
	collections                atomic.Int64 // read whole
	unanswered, writesInDoubt  atomic.Int64
	bulksWritten, bulksRefused atomic.Int64
}

func (t *traffic) total() (n int64) {
	for r := range eachRoute {
		n += t.checked[r.transport][r.protocol].Load()
	}
	return n
}

// dial opens a link. It fails while the server or the network is down.
func (s *soak) dial(r route) (l link, err error) {
	addr, from := s.server.Addr, s.pair.Client
	if r.protocol == inRESP {
		addr = s.server.RESP
	}
	if r.transport == overUDP {
		from = s.pair.Server
	}
	err = from.Do(func() error {
		if r.transport == overTCP {
			dialedIn := s.generation.Load()
			conn, err := net.DialTimeout("tcp", addr.String(), replyTimeout)
			if err == nil && s.generation.endedSince(dialedIn) {
				// It may have reached the next server, which would run what its client has given up.
				return cmp.Or(conn.Close(), errUnanswered)
			}
			l = &streamLink{Conn: conn, generation: &s.generation, dialedIn: dialedIn}
			return err
		}
		conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(addr))
		if err != nil {
			return err
		}
		l = newDatagramLink(conn)
		raw, err := conn.SyscallConn()
		if err == nil {
			// With less than this, a burst of replies is partly lost, which is allowed.
			err = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 16<<20) })
		}
		return err
	})
	if err != nil {
		return nil, errors.Join(errUnanswered, err)
	}
	return l, nil
}
