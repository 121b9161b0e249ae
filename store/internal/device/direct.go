package device

import (
	"runtime"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/wirekv/wirekv/internal/sys/eventfd"
	"github.com/wirekv/wirekv/internal/sys/uring"
)

const directDepth = 256

// direct reads through an io_uring that one thread owns, so that submissions and
// completions are batched and no worker is interrupted for either.
type direct struct {
	d     *Flash
	ended chan struct{}

	eventMu sync.Mutex // keeps event open
	event   eventfd.FD // the ring has a read on it

	mu       sync.Mutex
	queue    []*transfer
	sleeping bool // the thread will not look at the queue until it is woken
	closed   bool
}

func newDirect(d *Flash) (*direct, error) {
	event, err := eventfd.NewBlocking()
	if err != nil {
		return nil, err
	}
	e := &direct{d: d, event: event, ended: make(chan struct{})}
	ready := make(chan error)
	go func() {
		runtime.LockOSThread()
		// A thread that ends takes with it any child that was started on it with Pdeathsig.
		defer runtime.UnlockOSThread()
		defer close(e.ended)
		defer e.closeEvent()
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
		e.wake()
	}
}

// wake is called without e.mu, which the thread wants as soon as it runs.
func (e *direct) wake() {
	e.eventMu.Lock()
	defer e.eventMu.Unlock()
	e.event.Signal()
}

func (e *direct) closeEvent() {
	e.eventMu.Lock()
	defer e.eventMu.Unlock()
	e.event.Close()
}

func (e *direct) run(ring *uring.Ring) {
	const eventTag = directDepth - 1
	var inFlight [eventTag]*transfer // keeps their buffers alive
	free := make([]uint64, eventTag)
	for i := range free {
		free[i] = uint64(i)
	}
	fd, count, listening := int(e.d.file.Fd()), Buffer(8), false
	done := func(tag uint64, result int) {
		if tag == eventTag {
			listening = false
			return
		}
		r := inFlight[tag]
		inFlight[tag], free = nil, append(free, tag)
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
			inFlight[tag], free = r, free[:len(free)-1]
			ring.Read(fd, r.buf, r.offset, tag)
		}
		e.queue = slices.Delete(e.queue, 0, n)
		end := e.closed && len(free) == eventTag && !listening
		e.sleeping = !e.closed
		listen := !e.closed && !listening
		e.mu.Unlock()
		if end {
			return
		}
		if listen {
			ring.Read(int(e.event), count, 0, eventTag)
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

// awake spares others the call of wake until the thread next looks at the queue.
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
	e.wake()
	select {
	case <-e.ended:
	case <-time.After(e.d.Timeout):
	}
	return nil
}
