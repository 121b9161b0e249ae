package load

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The calls in this file never block, but for nap, so they bypass the Go
// scheduler.

// A poller owns non-blocking sockets and tells which have input.
type poller struct {
	fd     int
	events []unix.EpollEvent
}

func newPoller(batch int) (*poller, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("epoll_create1: %w", err)
	}
	return &poller{fd, make([]unix.EpollEvent, batch)}, nil
}

// dial returns a connected socket whose events carry index in their Fd field.
func (p *poller) dial(ctx context.Context, network string, target netip.AddrPort, index int) (fd int, local netip.AddrPort, err error) {
	dialer := net.Dialer{Timeout: 10 * time.Second, KeepAlive: -1}
	c, err := dialer.DialContext(ctx, network, target.String())
	if err != nil {
		return -1, local, err
	}
	// Closing the original takes the socket out of the runtime's own poller.
	defer c.Close()
	raw, err := c.(syscall.Conn).SyscallConn()
	if err != nil {
		return -1, local, err
	}
	if cerr := raw.Control(func(original uintptr) { fd, err = unix.FcntlInt(original, unix.F_DUPFD_CLOEXEC, 0) }); cerr != nil {
		return -1, local, cerr
	}
	if err != nil {
		return -1, local, fmt.Errorf("socket %d: %w", index+1, err)
	}
	if err := unix.EpollCtl(p.fd, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(index)}); err != nil {
		unix.Close(fd)
		return -1, local, fmt.Errorf("epoll_ctl: %w", err)
	}
	local = c.LocalAddr().(interface{ AddrPort() netip.AddrPort }).AddrPort()
	return fd, netip.AddrPortFrom(local.Addr().Unmap(), local.Port()), nil
}

// hangUp removes the socket first: a child between fork and exec may share it,
// and would keep its events coming.
func (p *poller) hangUp(fd int) {
	_ = unix.EpollCtl(p.fd, unix.EPOLL_CTL_DEL, fd, nil)
	unix.Close(fd)
}

func (p *poller) ready() []unix.EpollEvent {
	n, _ := outcome(unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(p.fd), uintptr(unsafe.Pointer(&p.events[0])), uintptr(len(p.events)), 0, 0, 0))
	return p.events[:n]
}

// nap leaves the events for ready to find: they are level-triggered.
func (p *poller) nap() { _, _ = unix.EpollWait(p.fd, p.events, 1) }

func (p *poller) close() { unix.Close(p.fd) }

func send(fd int, b []byte) (int, error) {
	return outcome(unix.RawSyscall6(unix.SYS_SENDTO, uintptr(fd), uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)), unix.MSG_NOSIGNAL, 0, 0))
}

func recv(fd int, b []byte) (int, error) {
	return outcome(unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(fd), uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)), 0, 0, 0))
}

// drops returns how many datagrams a socket has had no room for.
func drops(fd int) uint64 {
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	_, _, _ = unix.RawSyscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_MEMINFO, uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
	return uint64(info[unix.SK_MEMINFO_DROPS])
}

func outcome(n, _ uintptr, errno syscall.Errno) (int, error) {
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

// messages is a vector for sendmmsg or recvmmsg, with a buffer for each entry.
type messages struct {
	headers []mmsghdr
	buffers [][]byte
}

type mmsghdr struct {
	unix.Msghdr
	length uint32
}

func newMessages(n, size int) *messages {
	m := &messages{make([]mmsghdr, n), make([][]byte, n)}
	// An odd number of cache lines apart, the buffers do not share cache sets.
	stride := (size/128+1)*128 + 64
	memory := make([]byte, n*stride)
	for i := range n {
		m.buffers[i] = memory[i*stride:][:size:size]
		m.headers[i].Iov = &unix.Iovec{Base: &m.buffers[i][0]}
		m.headers[i].SetIovlen(1)
		m.setLength(i, size)
	}
	return m
}

func (m *messages) setLength(i, n int) { m.headers[i].Iov.SetLen(n) }

// moved returns what the last call sent or received in an entry.
func (m *messages) moved(i int) []byte { return m.buffers[i][:m.headers[i].length] }

func (m *messages) send(fd, from, to int) (int, error) {
	return outcome(unix.RawSyscall6(unix.SYS_SENDMMSG, uintptr(fd), uintptr(unsafe.Pointer(&m.headers[from])), uintptr(to-from), 0, 0, 0))
}

func (m *messages) receive(fd, from, to int) (int, error) {
	return outcome(unix.RawSyscall6(unix.SYS_RECVMMSG, uintptr(fd), uintptr(unsafe.Pointer(&m.headers[from])), uintptr(to-from), 0, 0, 0))
}
