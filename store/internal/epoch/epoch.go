// Package epoch tells when memory that was taken out of the index can no
// longer be in any reader's hands.
//
// A reader pins the current epoch before it loads slots. A recycler removes
// the slots, calls Advance, and reuses the memory once Oldest has reached the
// returned epoch. All atomics are sequentially consistent: a reader that Oldest
// saw unpinned loads its slots after the removal.
package epoch

import (
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Domain is a set of readers. The zero value is ready.
type Domain struct {
	now     atomic.Uint64
	mu      sync.Mutex
	readers []*Reader
}

// Reader is one goroutine's pin.
type Reader struct {
	domain *Domain
	pinned atomic.Uint64 // the epoch plus one, or zero
	_      [112]byte     // keeps other readers off this pair of cache lines
}

// Join adds a reader.
func (d *Domain) Join() *Reader {
	r := &Reader{domain: d}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.readers = append(d.readers, r)
	return r
}

// Leave removes the reader.
func (r *Reader) Leave() {
	d := r.domain
	d.mu.Lock()
	defer d.mu.Unlock()
	d.readers = slices.DeleteFunc(d.readers, func(other *Reader) bool { return other == r })
}

// Pin holds back all memory that is in the index from now on.
func (r *Reader) Pin() { r.pinned.Store(r.domain.now.Load() + 1) }

// Unpin lets it go.
func (r *Reader) Unpin() { r.pinned.Store(0) }

// Advance starts a new epoch and returns it.
func (d *Domain) Advance() uint64 { return d.now.Add(1) }

// Oldest returns the earliest epoch that a reader may still be in.
func (d *Domain) Oldest() uint64 {
	oldest := d.now.Load()
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, r := range d.readers {
		if pinned := r.pinned.Load(); pinned != 0 {
			oldest = min(oldest, pinned-1)
		}
	}
	return oldest
}

// Await returns once no reader is in an epoch before e. The caller must not be
// pinned in one, nor hold a lock that a pinned reader may want.
func (d *Domain) Await(e uint64) {
	for spins := 0; d.Oldest() < e; spins++ {
		backOff(spins)
	}
}

// AwaitBriefly is Await that gives up after a time, and reports whether it did not.
func (d *Domain) AwaitBriefly(e uint64, limit time.Duration) bool {
	for spins, start := 0, time.Now(); d.Oldest() < e; spins++ {
		if time.Since(start) > limit {
			return false
		}
		backOff(spins)
	}
	return true
}

func backOff(spins int) {
	if spins < 32 {
		runtime.Gosched()
	} else {
		time.Sleep(20 * time.Microsecond) // the reader may need this very core
	}
}
