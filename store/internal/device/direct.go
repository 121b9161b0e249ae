package device

import (
	"os"
	"runtime"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/wirekv/wirekv/store/internal/uring"
)

const directDepth = 256

// direct reads through an io_uring that one thread owns, so that submissions and
// completions are batched and no worker is interrupted for either.
type direct struct {
	d     *Flash
	bell  int // an eventfd that the ring has a read on
	ended chan struct{}

	ringing sync.Mutex // keeps the bell open

	mu       sync.Mutex
	queue    []*transfer
	sleeping bool // the thread will not look at the queue until the bell rings
	closed   bool
}

func newDirect(d *Flash) (*direct, error) {
	bell, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("eventfd", err)
	}
	e := &direct{d: d, bell: bell, ended: make(chan struct{})}
	ready := make(chan error)
	go func() {
		runtime.LockOSThread()
		// A thread that ends takes with it any child that was started on it with Pdeathsig.
		defer runtime.UnlockOSThread()
		defer close(e.ended)
		defer e.closeBell()
		defer waitForTurns()()
		ring, err := uring.New(directDepth)
		ready <- err
		if err == nil {
			defer ring.Close()
			e.run(ring)
		}
	}()
	return e, <-ready
}

// waitForTurns keeps this thread from taking a CPU from a worker whenever it is
// woken. Where they share one, the worker then finishes its batch first, and all
// the batch's reads go to the device together. It returns what undoes that.
func waitForTurns() (undo func()) {
	usual, err := unix.SchedGetAttr(0, 0)
	if err != nil || usual.Policy != unix.SCHED_NORMAL {
		return func() {}
	}
	_ = unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_BATCH, Nice: usual.Nice}, 0) // advice
	return func() { _ = unix.SchedSetAttr(0, &unix.SchedAttr{Policy: usual.Policy, Nice: usual.Nice}, 0) }
}

func (e *direct) depth() int { return directDepth - 1 } // one is the eventfd's

func (e *direct) add(t *transfer) {
	e.mu.Lock()
	e.queue = append(e.queue, t)
	e.mu.Unlock()
}

func (e *direct) submit() {
	e.mu.Lock()
	wake := e.sleeping && len(e.queue) > 0
	if wake {
		e.sleeping = false
	}
	e.mu.Unlock()
	if wake {
		e.ring()
	}
}

// ring is called without e.mu, which the thread wants as soon as it wakes.
func (e *direct) ring() {
	e.ringing.Lock()
	defer e.ringing.Unlock()
	one := [8]byte{1}
	_, _ = unix.Write(e.bell, one[:]) // an eventfd takes it, unless it is closed
}

func (e *direct) closeBell() {
	e.ringing.Lock()
	defer e.ringing.Unlock()
	_ = unix.Close(e.bell)
	e.bell = -1
}

func (e *direct) run(ring *uring.Ring) {
	const bellTag = directDepth - 1
	var flying [bellTag]*transfer // keeps their buffers alive
	free := make([]uint64, bellTag)
	for i := range free {
		free[i] = uint64(i)
	}
	fd, rung, listening := int(e.d.file.Fd()), Buffer(8), false
	done := func(tag uint64, result int) {
		if tag == bellTag {
			listening = false
			return
		}
		r := flying[tag]
		flying[tag], free = nil, append(free, tag)
		if result < 0 {
			e.d.arrived(r, 0, unix.Errno(-result))
		} else {
			e.d.arrived(r, result, nil)
		}
	}
	for {
		e.mu.Lock()
		n := min(len(e.queue), len(free))
		for _, r := range e.queue[:n] {
			tag := free[len(free)-1]
			flying[tag], free = r, free[:len(free)-1]
			ring.Read(fd, r.buf, r.offset, tag)
		}
		e.queue = slices.Delete(e.queue, 0, n)
		end := e.closed && len(free) == bellTag && !listening
		e.sleeping = !e.closed
		listen := !e.closed && !listening
		e.mu.Unlock()
		if end {
			return
		}
		if listen {
			ring.Read(e.bell, rung, 0, bellTag)
			listening = true
		}
		first := true
		err := ring.Wait(func(tag uint64, result int) {
			if first {
				first = false
				e.awake()
			}
			done(tag, result)
		})
		if err != nil {
			time.Sleep(10 * time.Millisecond) // the reads time out, which reports it
		}
	}
}

// awake spares others the bell until the thread next looks at the queue.
func (e *direct) awake() {
	e.mu.Lock()
	e.sleeping = false
	e.mu.Unlock()
}

// close waits for the reads in flight, unless the device has stalled.
func (e *direct) close() error {
	e.mu.Lock()
	e.closed = true
	e.mu.Unlock()
	e.ring()
	select {
	case <-e.ended:
	case <-time.After(e.d.Timeout):
	}
	return nil
}
