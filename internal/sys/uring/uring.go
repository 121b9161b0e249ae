// Package uring is as much of io_uring as reading a device, and batching the calls of sockets, need.
package uring

import (
	"errors"
	"fmt"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The kernel's structures, from linux/io_uring.h.
type (
	params struct {
		sqEntries, cqEntries, flags, _, _, features uint32
		_                                           [4]uint32
		sq                                          struct{ head, tail, mask, _, _, _, array, _, _, _ uint32 }
		cq                                          struct{ head, tail, mask, _, _, cqes, _, _, _, _ uint32 }
	}
	submission struct {
		opcode, _     uint8
		_             uint16
		fd            int32
		offset, addr  uint64
		length, flags uint32
		tag           uint64
		_             [3]uint64
	}
	completion struct {
		tag    uint64
		result int32
		_      uint32
	}
)

const (
	opRead         = 22
	opSend         = 26
	opRecv         = 27
	enterGetEvents = 1
	offsetSQEs     = 0x1000_0000

	// With these, completions are processed in a batch when the owner asks for
	// them, and never interrupt it. They need Linux 6.1.
	setupSingleIssuer = 1 << 12
	setupDeferTaskrun = 1 << 13

	featureSingleMmap = 1 << 0
	featureReadOp     = 1 << 3 // came with opRead, in Linux 5.6
)

// A Ring belongs to the OS thread that made it.
type Ring struct {
	fd                             int
	rings, entries                 []byte
	submissions                    []submission
	completions                    []completion
	sqHead, sqTail, cqHead, cqTail *atomic.Uint32
}

// New makes a ring for so many operations at once, a power of two.
func New(depth int) (*Ring, error) {
	p := params{flags: setupSingleIssuer | setupDeferTaskrun}
	fd, _, errno := unix.Syscall(unix.SYS_IO_URING_SETUP, uintptr(depth), uintptr(unsafe.Pointer(&p)), 0)
	if errno == unix.EINVAL {
		p = params{}
		fd, _, errno = unix.Syscall(unix.SYS_IO_URING_SETUP, uintptr(depth), uintptr(unsafe.Pointer(&p)), 0)
	}
	if errno != 0 {
		return nil, fmt.Errorf("io_uring_setup: %w", errno)
	}
	r := &Ring{fd: int(fd)}
	if err := r.mapRings(&p); err != nil {
		r.Close()
		return nil, fmt.Errorf("io_uring: %w", err)
	}
	// A filter of system calls may allow the one and not the other.
	if _, _, errno = unix.RawSyscall6(unix.SYS_IO_URING_ENTER, fd, 0, 0, 0, 0, 0); errno != 0 {
		r.Close()
		return nil, fmt.Errorf("io_uring_enter: %w", errno)
	}
	return r, nil
}

func (r *Ring) mapRings(p *params) (err error) {
	if p.features&featureSingleMmap == 0 || p.features&featureReadOp == 0 {
		return errors.New("the kernel is older than 5.6")
	}
	const prot, flags = unix.PROT_READ | unix.PROT_WRITE, unix.MAP_SHARED | unix.MAP_POPULATE
	size := max(p.sq.array+4*p.sqEntries, p.cq.cqes+uint32(unsafe.Sizeof(completion{}))*p.cqEntries)
	if r.rings, err = unix.Mmap(r.fd, 0, int(size), prot, flags); err != nil {
		return err
	}
	if r.entries, err = unix.Mmap(r.fd, offsetSQEs, int(p.sqEntries)*int(unsafe.Sizeof(submission{})), prot, flags); err != nil {
		return err
	}
	word := func(at uint32) *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&r.rings[at])) }
	r.sqHead, r.sqTail, r.cqHead, r.cqTail = word(p.sq.head), word(p.sq.tail), word(p.cq.head), word(p.cq.tail)
	r.submissions = unsafe.Slice((*submission)(unsafe.Pointer(&r.entries[0])), p.sqEntries)
	r.completions = unsafe.Slice((*completion)(unsafe.Pointer(&r.rings[p.cq.cqes])), p.cqEntries)
	for i := range p.sqEntries {
		word(p.sq.array + 4*i).Store(i)
	}
	return nil
}

// Read queues a read. The caller keeps buf, which must be on the heap, alive
// until the completion, and keeps to the ring's depth.
func (r *Ring) Read(fd int, buf []byte, offset int64, tag uint64) {
	r.queue(submission{opcode: opRead, fd: int32(fd), offset: uint64(offset), tag: tag}, buf)
}

// Recv is like Read, for a socket. It does not wait for bytes.
func (r *Ring) Recv(fd int, buf []byte, tag uint64) {
	r.queue(submission{opcode: opRecv, fd: int32(fd), flags: unix.MSG_DONTWAIT, tag: tag}, buf)
}

// Send is the reverse, and does not wait for room.
func (r *Ring) Send(fd int, buf []byte, tag uint64) {
	r.queue(submission{opcode: opSend, fd: int32(fd), flags: unix.MSG_DONTWAIT | unix.MSG_NOSIGNAL, tag: tag}, buf)
}

func (r *Ring) queue(s submission, buf []byte) {
	s.addr, s.length = uint64(uintptr(unsafe.Pointer(&buf[0]))), uint32(len(buf))
	tail := r.sqTail.Load()
	r.submissions[int(tail)&(len(r.submissions)-1)] = s
	r.sqTail.Store(tail + 1) // pairs with the kernel's acquiring load
}

// Wait submits what is queued, waits for a completion, and calls done for all
// that there are, with the bytes read or a negative errno.
func (r *Ring) Wait(done func(tag uint64, result int)) error {
	_, _, errno := unix.Syscall6(unix.SYS_IO_URING_ENTER, uintptr(r.fd), uintptr(r.sqTail.Load()-r.sqHead.Load()), 1, enterGetEvents, 0, 0)
	if errno != 0 && errno != unix.EINTR && errno != unix.EAGAIN && errno != unix.EBUSY {
		return fmt.Errorf("io_uring_enter: %w", errno)
	}
	r.reap(done)
	return nil
}

// Finish is Wait for all of n operations that do not block. It bypasses Go's scheduler, and
// cannot fail, since New has tried the call.
func (r *Ring) Finish(n int, done func(tag uint64, result int)) {
	for n > 0 {
		_, _, errno := unix.RawSyscall6(unix.SYS_IO_URING_ENTER, uintptr(r.fd), uintptr(r.sqTail.Load()-r.sqHead.Load()), uintptr(n), enterGetEvents, 0, 0)
		if errno != 0 && errno != unix.EINTR && errno != unix.EAGAIN && errno != unix.EBUSY {
			panic(fmt.Sprintf("io_uring_enter: %v", errno))
		}
		n -= r.reap(done)
	}
}

func (r *Ring) reap(done func(tag uint64, result int)) (n int) {
	head := r.cqHead.Load()
	for ; head != r.cqTail.Load(); head++ { // pairs with the kernel's releasing store
		c := r.completions[int(head)&(len(r.completions)-1)]
		done(c.tag, int(c.result))
		n++
	}
	r.cqHead.Store(head)
	return n
}

// Close frees the ring.
func (r *Ring) Close() {
	for _, b := range [][]byte{r.rings, r.entries} {
		if b != nil {
			_ = unix.Munmap(b)
		}
	}
	_ = unix.Close(r.fd)
}
