package dataplane

import (
	"sync"
	"sync/atomic"
)

// A Barrier keeps replies back while a device may still serve a value that the
// store no longer has. Workers go on meanwhile.
//
// It holds the replies to reads too. Otherwise a client could get the new value
// from a worker, and after that the old one from the device.
//
// Whoever is about to change an item calls Raise, and Lower once the device has
// dropped its copy. A transport takes a Ticket after it has run some requests,
// and sends their replies when that has Passed. A nil Barrier holds nothing.
type Barrier struct {
	raised, lowered atomic.Uint64

	mu      sync.Mutex
	waiters []waiter
}

type waiter struct {
	ticket uint64
	wake   func()
}

// Raise holds the replies from now on, and returns a ticket for Lower.
func (b *Barrier) Raise() uint64 { return b.raised.Add(1) }

// Lower undoes the Raise that gave ticket, and all earlier ones.
func (b *Barrier) Lower(ticket uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.lowered.Store(max(ticket, b.lowered.Load()))
	waiting := b.waiters[:0]
	for _, w := range b.waiters {
		if b.Passed(w.ticket) {
			w.wake()
		} else {
			waiting = append(waiting, w)
		}
	}
	clear(b.waiters[len(waiting):])
	b.waiters = waiting
}

// Ticket returns 0 if replies may leave now.
func (b *Barrier) Ticket() uint64 {
	if b == nil {
		return 0
	}
	if ticket := b.raised.Load(); !b.Passed(ticket) {
		return ticket
	}
	return 0
}

// Passed reports whether the replies that wait with a ticket may leave.
func (b *Barrier) Passed(ticket uint64) bool { return ticket == 0 || ticket <= b.lowered.Load() }

// Notify calls wake once the ticket has passed. wake must not block.
func (b *Barrier) Notify(ticket uint64, wake func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.Passed(ticket) {
		wake()
	} else {
		b.waiters = append(b.waiters, waiter{ticket, wake})
	}
}
