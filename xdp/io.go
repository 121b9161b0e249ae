package xdp

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

// A Desc locates a frame in a socket's memory.
type Desc struct {
	Addr uint64 // offset of the first byte
	Len  uint32
	_    uint32 // the kernel's options, which we leave zero
}

// In returns the frame's bytes. Their capacity reaches to the end of its chunk.
func (d Desc) In(memory []byte) []byte {
	return memory[d.Addr : d.Addr+uint64(d.Len) : d.Addr|(FrameSize-1)+1]
}

// Memory returns all the socket's chunks, for use with [Desc.In].
func (s *Socket) Memory() []byte { return s.umem.frames }

// Frame is short for d.In(s.Memory()).
func (s *Socket) Frame(d Desc) []byte { return d.In(s.umem.frames) }

// Receive fills descs with frames that have arrived and returns their number.
// It makes no system call.
func (s *Socket) Receive(descs []Desc) int {
	first, n := s.rx.filled()
	n = min(n, uint32(len(descs)))
	if n == 0 {
		return 0
	}
	for i := range n {
		descs[i] = *s.rx.slot(first + i)
	}
	s.rx.consumeTo(first + n)
	return int(n)
}

// Alloc fills descs with free frames of length zero and returns their number.
// When frames run out, Flush brings back those that have been sent.
func (s *Socket) Alloc(descs []Desc) int {
	n := min(len(descs), int(s.umem.header.free))
	for i := range n {
		descs[i] = Desc{Addr: s.umem.pop()}
	}
	return n
}

// Free gives frames back unsent.
func (s *Socket) Free(descs ...Desc) {
	for _, d := range descs {
		s.umem.push(d.Addr)
	}
}

// Transmit queues frames for the next Flush. There is always room. A frame that
// is empty or runs past its chunk is freed and counted as rejected, for the
// kernel might never return it.
func (s *Socket) Transmit(descs []Desc) {
	if len(descs) == 0 {
		return
	}
	next := s.tx.producer.Load()
	for _, d := range descs {
		if d.Len == 0 || d.Addr%FrameSize+uint64(d.Len) > FrameSize {
			s.rejected.Add(1)
			s.umem.push(d.Addr)
			continue
		}
		*s.tx.slot(next) = d
		next++
	}
	s.tx.produceTo(next)
}

// Flush sends the queued frames, takes back those that have been sent, and
// supplies the kernel with frames to receive into. Call it once in each turn
// of a loop. It never blocks, and makes system calls only if the kernel needs
// them.
//
// Frames that cannot be sent yet stay queued; see Pending. That includes the
// time when the link is down, for which the error is [unix.ENETDOWN], and a
// tenth of a millisecond after the driver has dropped a frame.
func (s *Socket) Flush() error {
	err := s.send()
	s.reclaim()
	s.refill()
	if s.busyPoll || s.fill.needsWakeup() {
		kick(unix.SYS_RECVFROM, s.fd)
	}
	return err
}

// Pending returns the number of transmitted frames that are not yet free again.
// While there are any, Wait with a timeout and call Flush.
func (s *Socket) Pending() int {
	return int(s.tx.producer.Load() - s.completion.consumer.Load())
}

// dropPause is how long a device that has dropped a frame is left to make room.
const dropPause = 100 * time.Microsecond

func (s *Socket) send() error {
	if !s.droppedAt.IsZero() {
		if time.Since(s.droppedAt) < dropPause {
			return nil
		}
		s.droppedAt = time.Time{}
	}
	for {
		first, n := s.tx.filled()
		if n == 0 || s.zeroCopy && !s.tx.needsWakeup() {
			return nil
		}
		switch errno := kick(unix.SYS_SENDTO, s.fd); errno {
		case unix.EBUSY: // the driver dropped one frame, as a full veth does, and would drop the rest
			s.rejected.Add(1)
			s.droppedAt = time.Now()
			return nil
		case 0, unix.EAGAIN, unix.ENOBUFS, unix.EINTR: // done, out of budget, or the device is full
		default:
			return errno
		}
		if s.zeroCopy || s.tx.consumer.Load() == first {
			return nil
		}
	}
}

func (s *Socket) reclaim() {
	first, n := s.completion.filled()
	if n == 0 {
		return
	}
	for i := range n {
		s.umem.push(*s.completion.slot(first + i))
	}
	s.completion.consumeTo(first + n)
}

// receiving counts the frames in the fill ring, the driver and the RX ring.
func (s *Socket) receiving() uint32 { return s.fill.producer.Load() - s.rx.consumer.Load() }

// refill tops the receive side up to RxFrames. Counting the frames that the
// driver holds leaves Alloc its share, and means that neither ring overflows.
func (s *Socket) refill() {
	n := min(s.umem.header.rxFrames-s.receiving(), s.umem.header.free)
	if n == 0 {
		return
	}
	// The kernel may publish its progress on the fill ring late.
	first, used := s.fill.filled()
	n = min(n, uint32(len(s.fill.slots))-used)
	for i := range n {
		*s.fill.slot(first + used + i) = s.umem.pop()
	}
	s.fill.produceTo(first + used + n)
}

// Wait sleeps until a frame arrives, Interrupt is called, or the timeout
// passes; a negative one never does. It may return early.
func (s *Socket) Wait(timeout time.Duration) error {
	fds := [...]unix.PollFd{{Fd: int32(s.fd), Events: unix.POLLIN}, {Fd: int32(s.wake), Events: unix.POLLIN}}
	var limit *unix.Timespec
	if timeout >= 0 {
		ts := unix.NsecToTimespec(int64(timeout))
		limit = &ts
	}
	if _, err := unix.Ppoll(fds[:], limit, nil); err != nil && !errors.Is(err, unix.EINTR) {
		return fmt.Errorf("xdp: wait: %w", err)
	}
	if fds[1].Revents != 0 {
		s.wake.Reset()
	}
	return nil
}

// Interrupt ends the current Wait, or else the next one.
func (s *Socket) Interrupt() { s.wake.Signal() }

// Held returns the number of frames that the caller owns. It is zero between
// the batches of a loop that leaks none.
func (s *Socket) Held() int {
	return len(s.umem.stack) - int(s.umem.header.free) - int(s.receiving()) - s.Pending()
}
