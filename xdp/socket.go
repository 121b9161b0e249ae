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
	"cmp"
	"errors"
	"fmt"
	"math/bits"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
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

	// BusyPoll, if positive, has the socket's system calls run the driver's
	// receive loop for up to this long, instead of waiting for interrupts.
	BusyPoll time.Duration
}

// A Socket is an AF_XDP socket with its own frame memory. One goroutine at a
// time may use it, except that any may call Interrupt and Stats before Close.
type Socket struct {
	fd, wake int
	umem     umem

	rx, tx           ring[Desc]
	fill, completion ring[uint64]

	zeroCopy, busyPoll bool
	rejected           atomic.Uint64
}

// Open binds a socket to a queue. It needs CAP_NET_RAW, and either
// CAP_IPC_LOCK or room for the frames under RLIMIT_MEMLOCK.
func Open(cfg Config) (*Socket, error) {
	cfg.RxFrames, cfg.TxFrames = cmp.Or(cfg.RxFrames, 2048), cmp.Or(cfg.TxFrames, 2048)
	if !validFrames(cfg.RxFrames, cfg.TxFrames) {
		return nil, fmt.Errorf("xdp: RxFrames (%d) must be a power of two, and it and TxFrames (%d) between 1 and %d",
			cfg.RxFrames, cfg.TxFrames, maxFrames)
	}
	if cfg.Mode > Copy {
		return nil, fmt.Errorf("xdp: unknown mode %d", cfg.Mode)
	}
	if cfg.Mode != Auto {
		return open(cfg)
	}
	// A failed bind can take the rings with it, so the second try starts afresh.
	cfg.Mode = ZeroCopy
	s, err := open(cfg)
	if err != nil && !errors.Is(err, unix.EBUSY) {
		cfg.Mode = Copy
		s, err = open(cfg)
	}
	return s, err
}

func validFrames(rx, tx int) bool {
	return rx > 0 && rx&(rx-1) == 0 && rx <= maxFrames && tx > 0 && tx <= maxFrames
}

func open(cfg Config) (*Socket, error) {
	s := &Socket{fd: -1, wake: -1, umem: umem{fd: -1}}
	if err := s.setUp(cfg); err != nil {
		s.Close()
		return nil, fmt.Errorf("xdp: queue %d: %w", cfg.Queue, err)
	}
	return s, nil
}

func (s *Socket) setUp(cfg Config) (err error) {
	if s.fd, err = unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0); err != nil {
		return explain("open an AF_XDP socket", err, cures{
			unix.EPERM:        "run as root or grant CAP_NET_RAW",
			unix.EAFNOSUPPORT: "the kernel needs CONFIG_XDP_SOCKETS, and a sandbox must allow AF_XDP",
		})
	}
	if err := s.umem.create(cfg.RxFrames, cfg.TxFrames); err != nil {
		return err
	}
	if err := registerMemory(s.fd, s.umem.frames); err != nil {
		return explain(fmt.Sprintf("lock %d KiB of frames", len(s.umem.frames)>>10), err, cures{
			unix.ENOBUFS: "grant CAP_IPC_LOCK or raise RLIMIT_MEMLOCK (ulimit -l)",
		})
	}
	rx, tx := s.ringSizes()
	for option, size := range map[int]uint32{
		unix.XDP_RX_RING: rx, unix.XDP_UMEM_FILL_RING: rx,
		unix.XDP_TX_RING: tx, unix.XDP_UMEM_COMPLETION_RING: tx,
	} {
		if err := unix.SetsockoptInt(s.fd, unix.SOL_XDP, option, int(size)); err != nil {
			return fmt.Errorf("make a ring of %d entries: %w", size, err)
		}
	}
	if err := s.mapRings(); err != nil {
		return err
	}
	s.refill()
	if err := s.bind(cfg); err != nil {
		return err
	}
	if err := s.tune(cfg.BusyPoll); err != nil {
		return err
	}
	return s.finish()
}

// ringSizes makes the transmit side large enough for every frame at once, so
// that Transmit cannot fail.
func (s *Socket) ringSizes() (rx, tx uint32) {
	l := s.umem.ledger
	return l.rxFrames, 1 << bits.Len32(l.rxFrames+l.txFrames-1)
}

func (s *Socket) mapRings() error {
	var off unix.XDPMmapOffsets
	if err := getOption(s.fd, unix.XDP_MMAP_OFFSETS, &off); err != nil {
		return fmt.Errorf("locate the rings: %w", err)
	}
	rx, tx := s.ringSizes()
	err := cmp.Or(
		s.rx.mmap(s.fd, unix.XDP_PGOFF_RX_RING, off.Rx, rx),
		s.tx.mmap(s.fd, unix.XDP_PGOFF_TX_RING, off.Tx, tx),
		s.fill.mmap(s.fd, unix.XDP_UMEM_PGOFF_FILL_RING, off.Fr, rx),
		s.completion.mmap(s.fd, unix.XDP_UMEM_PGOFF_COMPLETION_RING, off.Cr, tx),
	)
	return explain("map the rings", err, cures{unix.EBUSY: "adopting a bound socket needs Linux 6.4"})
}

// bindPatience covers the moment for which a queue stays taken after its last
// socket closed: the kernel releases it from a work queue.
const bindPatience = 3 * time.Second

func (s *Socket) bind(cfg Config) error {
	addr := unix.SockaddrXDP{Flags: unix.XDP_USE_NEED_WAKEUP | unix.XDP_COPY, Ifindex: uint32(cfg.Ifindex), QueueID: uint32(cfg.Queue)}
	if cfg.Mode == ZeroCopy {
		addr.Flags = unix.XDP_USE_NEED_WAKEUP | unix.XDP_ZEROCOPY
	}
	err := unix.Bind(s.fd, &addr)
	for start := time.Now(); errors.Is(err, unix.EBUSY) && time.Since(start) < bindPatience; {
		time.Sleep(5 * time.Millisecond)
		err = unix.Bind(s.fd, &addr)
	}
	return explain("bind", err, cures{
		unix.EBUSY:      "another AF_XDP socket holds this queue; stop its process",
		unix.EOPNOTSUPP: "the driver has no zero-copy support; use copy mode",
		unix.EINVAL:     "check that the queue exists (ethtool -l) and that a frame of the MTU fits in 2 KiB",
		unix.ENODEV:     "there is no such interface",
	})
}

func (s *Socket) tune(busyPoll time.Duration) error {
	// Both only save system calls in copy mode, so a refusal is no failure.
	// Kernels before 6.17 send 32 frames a call whatever we ask.
	_ = unix.SetsockoptInt(s.fd, unix.SOL_XDP, optionTxBudget, min(txBudget, len(s.tx.slots)))
	_ = unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_SNDBUF, txBudget*FrameSize)
	if busyPoll <= 0 {
		return nil
	}
	err := cmp.Or(
		unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_PREFER_BUSY_POLL, 1),
		unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_BUSY_POLL, int(max(1, busyPoll.Microseconds()))),
		unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_BUSY_POLL_BUDGET, busyPollBudget),
	)
	return explain("turn on busy polling", err, cures{
		unix.EPERM:       "grant CAP_NET_ADMIN",
		unix.ENOPROTOOPT: "it needs Linux 5.11 with CONFIG_NET_RX_BUSY_POLL",
	})
}

// finish asks the kernel how the socket works, which also serves Adopt.
func (s *Socket) finish() (err error) {
	var flags uint32
	if err := getOption(s.fd, unix.XDP_OPTIONS, &flags); err != nil {
		return fmt.Errorf("read the socket's options: %w", err)
	}
	s.zeroCopy = flags&unix.XDP_OPTIONS_ZEROCOPY != 0
	prefer, err := unix.GetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_PREFER_BUSY_POLL)
	s.busyPoll = err == nil && prefer != 0
	if s.wake, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK); err != nil {
		return fmt.Errorf("make an eventfd: %w", err)
	}
	return nil
}

// FD returns the descriptor to put into an XDP program's socket map.
func (s *Socket) FD() int { return s.fd }

// ZeroCopy reports whether the socket is in zero-copy mode.
func (s *Socket) ZeroCopy() bool { return s.zeroCopy }

// Close releases the socket. Slices of its memory must not be used afterwards.
func (s *Socket) Close() error {
	return errors.Join(s.rx.unmap(), s.tx.unmap(), s.fill.unmap(), s.completion.unmap(),
		closeFD(&s.fd), closeFD(&s.wake), s.umem.close())
}
