package stream

import (
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// tightRead is the most that a tight worker reads of a command that may
	// turn out to be long.
	tightRead = 4 << 10
	// maxPasses is how many long commands a tight worker takes in at a time.
	maxPasses = 4
	// passEvery is how often a pass is made, to replace those that slow
	// clients are sitting on.
	passEvery = 10 * time.Millisecond
	// progressBytes is what a connection must move to count as not stalled,
	// so that a trickle does not.
	progressBytes = 16 << 10
)

// A budget bounds the buffers of one worker's connections, in two steps.
//
// Above an eighth of the limit it is tight. Long commands are then taken in a
// few at a time while the rest wait in the kernel, and connections that have
// stalled on a large buffer are closed. Short commands are served as ever.
//
// The size of a reply is not known until it has been made, so replies cannot
// be paced without delaying everybody. Above the limit itself, the connection
// that has held the most for the longest is closed.
type budget struct {
	limit   int64
	held    atomic.Int64
	pool    pool
	holders []*conn
	waiting []*conn // in order of arrival; some may have stopped waiting
	passes  int
	minted  time.Duration
}

func (b *budget) tight() bool { return b.held.Load() > b.limit/8 }

// hold appends p to one of c's buffers.
func (w *worker) hold(c *conn, buf *buffer, p []byte) {
	if len(p) > 0 && w.reserve(c, buf, len(p)) {
		buf.end += copy(buf.room(), p)
	}
}

// reserve makes room for n more bytes, or else marks c as broken.
func (w *worker) reserve(c *conn, buf *buffer, n int) bool {
	if len(buf.room()) >= n {
		return true
	}
	b := &w.budget
	mem, err := b.pool.get(buf.len() + n)
	if err != nil {
		w.s.cfg.Logger.Warn("closing a connection: no memory for its buffer", "peer", c.peer, "err", err)
		c.broken = true
		return false
	}
	b.held.Add(int64(len(mem) - len(buf.mem)))
	end := copy(mem, buf.bytes())
	if buf.mem != nil {
		b.pool.put(buf.mem)
	}
	*buf = buffer{mem: mem, end: end}
	if c.holder == 0 {
		b.holders = append(b.holders, c)
		c.holder, c.progress, c.moved = len(b.holders), w.now, 0
	}
	return true
}

// release gives back one of c's buffers, with whatever it holds.
func (w *worker) release(c *conn, buf *buffer) {
	if buf.mem == nil {
		return
	}
	b := &w.budget
	b.held.Add(-int64(len(buf.mem)))
	b.pool.put(buf.mem)
	*buf = buffer{}
	if buf == &c.in && c.hasPass {
		c.hasPass = false
		b.passes = min(b.passes+1, maxPasses)
	}
	if c.in.mem == nil && c.out.mem == nil {
		last := len(b.holders) - 1
		moved := b.holders[last]
		b.holders[c.holder-1], moved.holder = moved, c.holder
		b.holders[last], b.holders, c.holder = nil, b.holders[:last], 0
	}
}

func (w *worker) noteProgress(c *conn, n int) {
	if c.moved += n; c.moved >= progressBytes {
		c.progress, c.moved = w.now, 0
	}
}

// mayGrow decides whether c's input buffer may grow now. If not, c waits.
func (w *worker) mayGrow(c *conn) bool {
	b := &w.budget
	switch {
	case c.hasPass || !b.tight() && !c.waiting:
	case c.waiting:
		// Only a hang-up or an error wakes a waiting connection, and epoll
		// repeats those until they are read.
		c.waiting, c.hasPass = false, true
	case len(b.waiting) == 0 && w.takePass():
		c.hasPass = true
	default:
		c.waiting = true
		b.waiting = append(b.waiting, c)
		return false
	}
	return true
}

func (w *worker) takePass() bool {
	b := &w.budget
	if due := (w.now - b.minted) / passEvery; due > 0 {
		b.passes, b.minted = int(min(time.Duration(b.passes)+due, maxPasses)), w.now
	}
	if b.passes == 0 {
		return false
	}
	b.passes--
	return true
}

// admitWaiting lets waiting connections go on, as far as passes allow.
func (w *worker) admitWaiting() {
	b := &w.budget
	for admitted := 0; len(b.waiting) > 0 && admitted < maxPasses; b.waiting = b.waiting[1:] {
		c := b.waiting[0]
		if c.waiting && !c.closed {
			if b.tight() && !w.takePass() {
				return
			}
			c.waiting, c.hasPass, c.progress = false, true, w.now
			c.active.Store(int64(w.now))
			w.watch(c, unix.EPOLL_CTL_MOD)
			admitted++
		}
		b.waiting[0] = nil
	}
}

func (c *conn) held() int { return len(c.in.mem) + len(c.out.mem) }

// excused reports whether c stands still through no fault of its client.
func (c *conn) excused() bool { return c.waiting || c.parked() && c.out.len() == 0 }

// shedStalled closes stalled connections for as long as the budget is tight.
func (w *worker) shedStalled() {
	if !w.budget.tight() {
		return
	}
	for _, c := range slices.Clone(w.budget.holders) {
		if w.budget.tight() && !c.excused() && c.held() > smallBuffer && w.now-c.progress > w.s.cfg.StallTimeout {
			w.shed(c)
		}
	}
}

// enforceLimit closes connections until the budget is met. It spares the last
// one, whose buffers the protocol's own limits bound.
func (w *worker) enforceLimit() {
	b := &w.budget
	for b.held.Load() > b.limit && len(b.holders) > 1 {
		var worst *conn
		var most float64
		for _, c := range b.holders {
			age := time.Millisecond
			if !c.excused() {
				age += max(w.now-c.progress, 0)
			}
			if cost := float64(c.held()) * float64(age); cost > most {
				worst, most = c, cost
			}
		}
		w.shed(worst)
	}
}

func (w *worker) shed(c *conn) {
	w.counters[shed].Add(1)
	w.s.cfg.Logger.Warn("closing a slow client: connection buffers are short", "peer", c.peer, "held", c.held(), "limit", w.s.cfg.BufferLimit)
	w.drop(c, "too slow")
}
