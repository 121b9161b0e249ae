// Package eventcount lets a goroutine wait for a condition without missing the
// event that brings it about: read the count, check the condition, and then ask to
// be notified once the count has moved on.
package eventcount

import (
	"sync"
	"sync/atomic"
)

// A Count counts events. The zero value is ready.
type Count struct {
	n       atomic.Uint64
	waiting atomic.Bool

	mu      sync.Mutex
	waiters []func()
}

// A Ticket stands for the next event of a Count.
type Ticket struct {
	count *Count
	n     uint64
}

// Next returns a ticket for the next event.
func (c *Count) Next() Ticket { return Ticket{c, c.n.Load()} }

// Waiting reports whether anybody has asked to be notified.
func (c *Count) Waiting() bool { return c.waiting.Load() }

// Advance is the event. It stores n and then loads waiting, and Notify does the
// reverse, so at least one sees the other.
func (c *Count) Advance() {
	c.n.Add(1)
	if c.waiting.Load() {
		c.wake()
	}
}

func (c *Count) wake() {
	c.mu.Lock()
	waiters := c.waiters
	c.waiters = nil
	c.waiting.Store(false)
	c.mu.Unlock()
	for _, wake := range waiters {
		wake()
	}
}

// Passed reports whether the event has come. It has for the zero Ticket.
func (t Ticket) Passed() bool { return t.count == nil || t.count.n.Load() != t.n }

// Notify calls wake once, when the event has come or a little before. wake must
// not block.
func (t Ticket) Notify(wake func()) {
	c := t.count
	c.mu.Lock()
	c.waiting.Store(true)
	passed := t.Passed()
	if !passed {
		c.waiters = append(c.waiters, wake)
	}
	c.waiting.Store(len(c.waiters) > 0)
	c.mu.Unlock()
	if passed {
		wake()
	}
}
