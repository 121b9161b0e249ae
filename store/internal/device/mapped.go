package device

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/wirekv/wirekv/store/internal/mem"
)

// maxReaders is the device's queue depth: each read in flight takes a thread.
const maxReaders = 32

// mapped reads through a mapping of the file. Its readers take the page faults,
// and empty the page cache whenever they have filled their share of it.
type mapped struct {
	d      *Flash
	data   []byte
	cached atomic.Int64

	mu      sync.Mutex
	more    sync.Cond
	queue   []*transfer
	idle    int
	started int
	closed  bool
	readers sync.WaitGroup
}

func newMapped(d *Flash) (*mapped, error) {
	data, _, err := mem.Map(d.file, d.Size)
	if err != nil {
		return nil, err
	}
	_ = unix.Madvise(data, unix.MADV_RANDOM) // no read-ahead
	e := &mapped{d: d, data: data}
	e.more.L = &e.mu
	return e, nil
}

func (e *mapped) depth() int { return maxReaders }

func (e *mapped) add(t *transfer) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.queue = append(e.queue, t)
	if e.idle > 0 {
		e.idle--
		e.more.Signal()
	} else if e.started < maxReaders && !e.closed {
		e.started++
		e.readers.Go(e.run)
	}
}

func (e *mapped) submit() {}

func (e *mapped) run() {
	for {
		e.mu.Lock()
		for len(e.queue) == 0 && !e.closed {
			e.idle++
			e.more.Wait()
		}
		if len(e.queue) == 0 {
			e.mu.Unlock()
			return
		}
		r := e.queue[0]
		e.queue[0], e.queue = nil, e.queue[1:]
		e.mu.Unlock()
		e.d.arrived(r, len(r.buf), e.read(r))
	}
}

func (e *mapped) read(r *transfer) error {
	pages := e.data[r.offset:][:len(r.buf)]
	if len(pages) > Page {
		_ = unix.Madvise(pages, unix.MADV_WILLNEED) // one request, not one a page
	}
	// Faulting inside a system call lets Go run other goroutines meanwhile. Before
	// Linux 5.14 this fails, and the copy takes the fault.
	if err := unix.Madvise(pages, unix.MADV_POPULATE_READ); errors.Is(err, unix.EFAULT) {
		return errFault
	}
	err := Guard(func() { copy(r.buf, pages) })
	if n := e.cached.Add(int64(len(pages))); n > e.d.Cache && e.cached.CompareAndSwap(n, 0) {
		_ = unix.Madvise(e.data, unix.MADV_DONTNEED)
		e.d.dropCache(0, 0)
	}
	return err
}

// close leaves the mapping to readers that a stalled device holds.
func (e *mapped) close() error {
	e.mu.Lock()
	e.closed = true
	e.more.Broadcast()
	e.mu.Unlock()
	ended := make(chan error, 1)
	go func() {
		e.readers.Wait()
		ended <- mem.Unmap(e.data)
	}()
	select {
	case err := <-ended:
		return err
	case <-time.After(e.d.Timeout):
		return nil
	}
}
