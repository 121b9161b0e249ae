// Package xdp sends and receives Ethernet frames through AF_XDP sockets.
//
// A [Socket] serves one queue of one interface, and receives what an XDP
// program redirects to it. Its frames go round like this:
//
//	free ─► fill ring ─► RX ring ─► Receive ─┐
//	 ▲ └───────────────────────────► Alloc ──┤ the caller's
//	 ├─────────────────────────────── Free ◄─┤
//	 └─ completion ring ◄─ TX ring ◄─ Transmit
//
// The caller owns a frame from Receive or Alloc until it passes the frame to
// Transmit or Free, exactly once. Flush drives the rest of the cycle.
package xdp

import (
	"errors"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/wirekv/wirekv/internal/sys/eventfd"
)

const (
	// FrameSize is the size and alignment of the chunks that hold frames.
	FrameSize = 2048
	// MaxReceive is the longest frame that a socket can receive. The kernel
	// keeps the start of each chunk as headroom.
	MaxReceive = FrameSize - unix.XDP_PACKET_HEADROOM

	maxFrames = 1 << 20
)

// Mode says how frames get between the driver and the socket's memory.
type Mode uint8

const (
	// Auto is ZeroCopy where the driver can, and Copy elsewhere.
	Auto Mode = iota
	// ZeroCopy has the device read and write the socket's memory.
	ZeroCopy
	// Copy works with any driver.
	Copy
)

// Config describes a socket.
type Config struct {
	Ifindex int
	Queue   int
	Mode    Mode

	// RxFrames is how many frames can wait to be received: a power of two, or
	// 0 for 2048.
	RxFrames int
	// TxFrames is how many more are kept for Alloc; 0 means 2048.
	TxFrames int

	// BusyPoll, if positive, has each of the socket's system calls run the driver's
	// receive loop once, instead of waiting for interrupts. Its length has no effect.
	BusyPoll time.Duration
	// Source, if not nil, supplies each fresh AF_XDP socket, which Open then owns. Making
	// one is the only step that needs CAP_NET_RAW.
	Source interface{ Socket() (fd int, err error) }
}

// A Socket is an AF_XDP socket with its own frame memory. One goroutine at a
// time may use it, except that any may call Interrupt and Stats before Close.
type Socket struct {
	fd   int
	wake eventfd.FD // ends a Wait
	umem umem

	rx, tx           ring[Desc]
	fill, completion ring[uint64]

	zeroCopy, busyPoll bool
	rejected           atomic.Uint64
	droppedAt          time.Time // zero unless sending has paused
}

// newSocket returns a socket that holds nothing yet, and is safe to close.
func newSocket() *Socket { return &Socket{fd: -1, wake: eventfd.Closed, umem: umem{fd: -1}} }

// FD returns the descriptor to put into an XDP program's socket map.
func (s *Socket) FD() int { return s.fd }

// ZeroCopy reports whether the socket is in zero-copy mode.
func (s *Socket) ZeroCopy() bool { return s.zeroCopy }

// Close releases the socket. Slices of its memory must not be used afterwards.
func (s *Socket) Close() error {
	s.wake.Close()
	return errors.Join(s.rx.unmap(), s.tx.unmap(), s.fill.unmap(), s.completion.unmap(), closeFD(&s.fd), s.umem.close())
}
