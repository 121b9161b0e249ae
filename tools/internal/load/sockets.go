package load

import (
	"context"
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"
)

const (
	maxPayload = 65507
	// socketBatch is how many datagrams share a system call, and so a flow.
	socketBatch = 32
)

// sockets is a link over connected UDP sockets, one for each flow.
type sockets struct {
	poller       *poller
	fds          []int
	turn         int
	out, in      *messages
	sent, queued int // of out
	payloads     [][]byte
}

func openSockets(target netip.AddrPort, flows int) (link, error) {
	p, err := newPoller(4)
	if err != nil {
		return nil, err
	}
	s := &sockets{poller: p, out: newMessages(socketBatch, maxPayload), in: newMessages(4*socketBatch, maxPayload)}
	for i := range flows {
		fd, err := p.dial(context.Background(), "udp", target, i)
		if err != nil {
			s.close()
			return nil, err
		}
		s.fds = append(s.fds, fd)
		// Replies dropped here would be blamed on the server. Without the
		// privilege to force the size, the kernel grants up to rmem_max.
		const size = 16 << 20
		if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, size) != nil {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, size)
		}
	}
	return s, nil
}

func (s *sockets) buffer() []byte {
	if s.queued == socketBatch {
		return nil
	}
	return s.out.buffers[s.queued][:0]
}

func (s *sockets) push(n int) {
	s.out.setLength(s.queued, n)
	s.queued++
}

func (s *sockets) flush() error {
	if s.queued == 0 {
		return nil
	}
	s.turn = (s.turn + 1) % len(s.fds)
	n, err := s.out.send(s.fds[s.turn], s.sent, s.queued)
	if err != nil && !passing(err) {
		return fmt.Errorf("sending: %w", err)
	}
	if s.sent += n; s.sent == s.queued {
		s.sent, s.queued = 0, 0
	}
	return nil
}

func (s *sockets) receive() ([][]byte, error) {
	s.payloads = s.payloads[:0]
	for _, event := range s.poller.ready() {
		from := len(s.payloads)
		n, err := s.in.receive(s.fds[event.Fd], from, from+socketBatch)
		if err != nil && !passing(err) {
			return nil, fmt.Errorf("receiving: %w", err)
		}
		for i := range n {
			s.payloads = append(s.payloads, s.in.received(from+i))
		}
	}
	return s.payloads, nil
}

// passing reports errors that a run outlives. The last two are news of an
// earlier datagram, which will be counted as lost.
func passing(err error) bool {
	return errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.ENOBUFS) ||
		errors.Is(err, unix.ECONNREFUSED) || errors.Is(err, unix.EHOSTUNREACH)
}

func (s *sockets) nap() { s.poller.nap() }

func (s *sockets) close() {
	for _, fd := range s.fds {
		s.poller.hangUp(fd)
	}
	s.poller.close()
}
