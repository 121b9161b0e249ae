package stream

import (
	"golang.org/x/sys/unix"

	"github.com/wirekv/wirekv/dataplane"
)

func (c *conn) parked() bool { return c.next == dataplane.Parked || c.next == dataplane.Delayed }

// disturb handles the events of a parked connection. Parking leaves the epoll
// set as it is, because most clients send nothing until they have their reply;
// an event is muted only once it has come.
func (c *conn) disturb(events uint32) {
	c.broken = c.next == dataplane.Parked && events&unix.EPOLLRDHUP != 0
	c.muted |= events
}

// askBarrier finds out whether the reply that c is about to send must wait.
func (w *worker) askBarrier(c *conn) {
	if c.ticket = w.s.cfg.Barrier.Ticket(); c.ticket != 0 {
		w.s.cfg.Barrier.Notify(c.ticket, func() { w.wake(c) })
	}
}

// wake is dataplane.Peer.Wake. It stores anyWoken and then loads asleep, and
// the worker does the reverse, so at least one sees the other: a worker that is
// awake needs no bell, and one that sleeps gets only one.
func (w *worker) wake(c *conn) {
	if c.woken.Swap(true) {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.woken = append(w.woken, c)
	w.anyWoken.Store(true)
	if w.asleep.CompareAndSwap(true, false) {
		w.bell.ring()
	}
}

// serveWoken runs after the round's events, so that a client which has gone is
// dropped before its command can take anything.
func (w *worker) serveWoken() {
	if !w.anyWoken.Load() {
		return
	}
	w.mu.Lock()
	w.served, w.woken = w.woken, w.served[:0]
	w.anyWoken.Store(false)
	w.mu.Unlock()
	for _, c := range w.served {
		c.woken.Store(false)
		w.endDoomed()
		switch {
		case c.closed:
		case c.next != dataplane.Hangup:
			c.next = dataplane.NeedRoom
			w.turn(c, 0)
		case c.ticket != 0:
			w.turn(c, 0)
		}
	}
	clear(w.served)
}
